"""The part of a source that a figure is asked to show."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from momos.errors import MomosError
from momos.reduction.request import interval
from momos.simulation.truth import Truth, read_truth


@dataclass(frozen=True)
class View:
    """The options of `momos.plots.plot`, as they were given."""

    fiber: int = 0
    pixel: int | None = None
    order: int | None = None
    band: Any = None
    truth: Any = None
    calibration: Any = None
    instrument: Any = None
    resids: Any = None

    @property
    def band_nm(self) -> tuple[float, float]:
        """The ends of the band asked for."""
        return interval(self.band, "nm", "band")

    def choose_pixel(self, usable: np.ndarray) -> int:
        """Return the pixel asked for, or else the usable one nearest the middle."""
        if self.pixel is not None:
            return _check_whole("pixel", self.pixel, 0, len(usable) - 1)
        distance = np.abs(np.arange(len(usable)) - len(usable) // 2)
        return int(np.argmin(distance + len(usable) * ~usable))

    def choose_orders(self, orders: np.ndarray) -> np.ndarray:
        """Return the index of the order asked for, or else those of all."""
        if self.order is None:
            return np.arange(len(orders))
        return np.flatnonzero(orders == _check_whole("order", self.order, orders[0], orders[-1]))

    def in_band(self, wavelength: np.ndarray) -> np.ndarray:
        """Return which wavelengths in nm lie in the band asked for."""
        if self.band is None:
            return np.ones(wavelength.shape, dtype=bool)
        low, high = self.band_nm
        inside = (wavelength >= low) & (wavelength <= high)
        if inside.sum() < 2:
            raise MomosError(
                f"There is too little to draw from {low:g} to {high:g} nm. Choose a wider band "
                f"within {wavelength.min():.0f} to {wavelength.max():.0f} nm."
            )
        return inside

    def read_truth(self, shape: tuple[int, ...]) -> Truth | None:
        """Return the truth asked for, which must have this many fibers, orders and pixels."""
        if self.truth is None:
            return None
        truth = self.truth if isinstance(self.truth, Truth) else read_truth(self.truth)
        if truth.counts.shape != shape:
            raise MomosError(
                f"The truth has {truth.counts.shape} fibers, orders and pixels, not {shape}. "
                "Give the photon table that the spectrum came from."
            )
        return truth


def _check_whole(name: str, value: Any, first: int, last: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not first <= int(value) <= last
    ):
        raise MomosError(
            f"The {name} must be a whole number from {first} to {last}, not {value!r}."
        )
    return int(value)
