"""An extracted exposure and what has been done to it, on bare arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from momos.errors import MomosError
from momos.instrument import Instrument
from momos.quality import Quality
from momos.response.sorting import LEAST_VARIANCE
from momos.spectra.smoothing import Estimate
from momos.storage.formats import Provenance
from momos.units import vacuum_to_air

COUNT_UNIT = "ct"
RATE_UNIT = "ct / s"
FLUX_UNIT = "erg / (Angstrom s cm2)"


@dataclass(frozen=True, eq=False)
class Extraction:
    """Counts by (fiber, order, pixel), and the corrections that turn them into flux.

    The counts never change. Each operation only adds its correction, and its name and details to
    `steps`, so the operations may come in any order.

    Attributes
    ----------
    wavelength : ndarray
        Vacuum nm at each pixel's centre.
    covariance : ndarray
        Of the counts, shaped (fiber, pixel, order, order).
    flat : Estimate
        The model of the flat, 1 at its brightest.
    start : float
        The Unix time from which times count.
    sky : Estimate, optional
        The counts that are due to the sky.
    sensitivity : Estimate, optional
        The flat-divided count rate that a unit of flux gives.
    """

    instrument: Instrument
    wavelength: np.ndarray
    counts: np.ndarray
    covariance: np.ndarray
    quality: np.ndarray
    flat: Estimate
    exposure: float
    live_time: float
    bursts: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    nan_rows: int = 0
    unknown_rows: int = 0
    start: float = 0.0
    provenance: Provenance = field(default_factory=Provenance)
    steps: Mapping[str, str] = field(default_factory=dict)
    sky: Estimate | None = None
    sensitivity: Estimate | None = None

    @property
    def variance(self) -> np.ndarray:
        """The variance of the counts."""
        return np.einsum("fpoo->fop", self.covariance)

    @property
    def error(self) -> np.ndarray:
        """The 1σ error of each sample taken alone."""
        return np.sqrt(np.maximum(self.variance, LEAST_VARIANCE))

    @property
    def medium(self) -> str:
        """Whether wavelengths are shown in "air" or in "vacuum"."""
        return "air" if "air" in self.steps else "vacuum"

    @property
    def unit(self) -> str:
        """The unit of `flux`."""
        if self.sensitivity is not None:
            return FLUX_UNIT
        return RATE_UNIT if "flat" in self.steps else COUNT_UNIT

    @property
    def input_names(self) -> list[str]:
        """The files that this came from, which no output may replace."""
        return [name for names in self.provenance.inputs.values() for name in names]

    @cached_property
    def net(self) -> Estimate:
        """The counts less the sky."""
        if self.sky is None:
            return Estimate(self.counts, self.variance)
        return Estimate(self.counts - self.sky.value, self.variance + self.sky.variance)

    @cached_property
    def response(self) -> Estimate:
        """The counts that one `unit` of flux gives."""
        value, relative = np.ones(self.counts.shape), np.zeros(self.counts.shape)
        if "flat" in self.steps:
            value *= self.exposure or np.nan  # A time bin between files has none.
            for factor in filter(None, [self.flat, self.sensitivity]):
                value *= factor.value
                relative += factor.variance / factor.value**2
        return Estimate(value, relative * value**2)

    @cached_property
    def flux(self) -> Estimate:
        """The spectrum after all the steps."""
        value = self.net.value / self.response.value
        variance = np.maximum(self.net.variance, LEAST_VARIANCE) + value**2 * self.response.variance
        return Estimate(value, variance / self.response.value**2)

    @cached_property
    def flux_quality(self) -> np.ndarray:
        """The quality bits of `flux`."""
        quality = self.quality.astype(np.int32)
        quality[np.isnan(self.response.value)] |= Quality.NO_RESPONSE
        if self.sky is not None:
            quality[np.isnan(self.sky.value)] |= Quality.NO_SKY
        return quality

    def shown(self, vacuum_nm: np.ndarray) -> np.ndarray:
        """Return wavelengths in the medium that was asked for."""
        return vacuum_to_air(vacuum_nm) if self.medium == "air" else vacuum_nm

    def divide_flat(self) -> "Extraction":
        """Divide out the blaze and the pixels' response, unless that is done."""
        return self if "flat" in self.steps else self.with_step("flat", "divided by the flat")

    def to_air(self) -> "Extraction":
        """Show wavelengths in standard air."""
        return self if "air" in self.steps else self.with_step("air", "standard air")

    def with_step(self, name: str, details: str, **corrections: Any) -> "Extraction":
        """Return a copy with one more step, which may be taken only once."""
        if name in self.steps:
            raise MomosError(
                f"The {name} step has been applied already ({self.steps[name]}). "
                "Start from the spectra as they were extracted."
            )
        return replace(self, steps={**self.steps, name: details}, **corrections)


def check_fiber(fiber: Any, fibers: int, name: str = "fiber") -> int:
    """Return the number of a fiber that is one of `fibers`."""
    if isinstance(fiber, bool) or not isinstance(fiber, Integral) or not 0 <= int(fiber) < fibers:
        choice = f"a whole number from 0 to {fibers - 1}" if fibers > 1 else "0, the only fiber"
        raise MomosError(f"The {name} must be {choice}, not {fiber!r}.")
    return int(fiber)
