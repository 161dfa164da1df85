"""The bins that photons are counted in: of pulse height, and of time."""

import math
from dataclasses import dataclass

import numpy as np

from momos.errors import MomosError
from momos.events.axes import Axis, EvenBins, Fold

#: The most counters in a set of histograms (8 bytes each), and in a time series (4 bytes each).
MAX_HISTOGRAM_CELLS = 2**29
MAX_SERIES_CELLS = 2**28


@dataclass(frozen=True)
class HeightGrid:
    """Equal bins of pulse height, which is minus the phase, in the table's own unit.

    Bin ``b`` covers heights from ``b * step`` up to ``(b + 1) * step``.
    """

    step: float
    bins: int

    def __post_init__(self) -> None:
        if not (math.isfinite(self.step) and self.step > 0 and self.bins >= 1):
            raise MomosError(f"{self} needs a positive step and at least one bin.")

    @property
    def edges(self) -> np.ndarray:
        """The heights that bound the bins."""
        return np.arange(self.bins + 1) * self.step


@dataclass(frozen=True)
class TimeBins:
    """Bins of time, and the class that each bin of height counts towards in them.

    Attributes
    ----------
    edges_s : ndarray
        Evenly spaced seconds from the exposure's start.
    classes : ndarray
        For each (fiber, pixel, height bin), a class from 0, or -1 for none.
    n_classes : int
        The number of classes.
    fold : Fold, optional
        If given, the bins are of phase, and the edges are its own.
    """

    edges_s: np.ndarray
    classes: np.ndarray
    n_classes: int
    fold: Fold | None = None

    def __post_init__(self) -> None:
        edges = np.asarray(self.edges_s, float)
        fibers, pixels, _ = self.classes.shape
        check_series_size(edges.size - 1, fibers * self.n_classes * pixels)
        if edges.size < 2 or not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
            raise MomosError("Time bins need two or more edges, finite and ascending.")
        object.__setattr__(self, "edges_s", edges)
        object.__setattr__(self, "classes", np.ascontiguousarray(self.classes, np.int8))

    @classmethod
    def along(cls, axis: Axis, classes: np.ndarray, n_classes: int) -> "TimeBins":
        """Return the bins of an axis."""
        return cls(axis.edges, classes, n_classes, axis if isinstance(axis, Fold) else None)

    @property
    def axis(self) -> Axis:
        """The bins, without the classes."""
        return self.fold or EvenBins(self.edges_s)

    @property
    def series_shape(self) -> tuple[int, int, int, int]:
        """The numbers of times, fibers, classes and pixels."""
        fibers, pixels, _ = self.classes.shape
        return len(self.edges_s) - 1, fibers, self.n_classes, pixels


def check_series_size(times: float, samples: int) -> None:
    """Refuse a series of `times` spectra, each of `samples` samples, that is too large to hold."""
    if times * samples > MAX_SERIES_CELLS:
        raise MomosError(
            f"{times:,.0f} time bins are too many: with {samples:,} samples in each spectrum, the "
            f"limit is {MAX_SERIES_CELLS // samples:,}. Use wider bins or a shorter time range."
        )
