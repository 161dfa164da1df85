"""An exposure's histograms, and their sorting by a calibration's MSF."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from momos.errors import MomosWarning
from momos.events.exposure import Exposure
from momos.events.grid import HeightGrid
from momos.events.heights import UNCORRECTED, HeightCorrection
from momos.events.histograms import Histograms, histogram
from momos.events.pixels import pixel_map
from momos.instrument import Instrument
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response.counting_losses import Clock
from momos.response.sorting import OrderCounts, sort_histograms
from momos.response.spread_function import SpreadFunction


@dataclass(frozen=True)
class BinnedExposure:
    """An exposure with its histograms, its instrument, and its beam-map flags (fiber, pixel).

    `count` makes the histograms again, given a ``correction`` other than the one that they have.
    """

    exposure: Exposure
    histograms: Histograms
    instrument: Instrument
    flagged: np.ndarray
    correction: HeightCorrection
    count: Callable[..., Histograms]

    def recount(self, correction: HeightCorrection) -> "BinnedExposure":
        """Read the photons again with another correction, and repeat no warning."""
        with warnings.catch_warnings(action="ignore", category=MomosWarning):
            histograms = self.count(correction=correction)
        return replace(self, histograms=histograms, correction=correction)

    @property
    def clock(self) -> Clock:
        """The times that set the counting losses."""
        return exposure_clock(self.exposure, self.instrument, self.histograms.live_time)

    def sort(
        self,
        msf: SpreadFunction,
        workers: Workers,
        method: str = "likelihood",
        fibers: slice = slice(None),
    ) -> OrderCounts:
        """Sort the histograms of the fibers that `msf` is for."""
        counts, triggers = self.histograms.counts[fibers], self.histograms.total[fibers]
        orders = self.instrument.orders
        nan_share = self.histograms.nan_rows / max(self.histograms.total.sum(), 1)
        result = sort_histograms(
            msf, counts, triggers, orders, self.clock, method, workers, nan_share
        )
        flags = np.where(self.flagged[fibers, np.newaxis], Quality.BEAM_MAP, 0).astype(np.int32)
        return replace(result, quality=result.quality | flags)


def count_exposure(
    exposure: Exposure, instrument: Instrument, resids: np.ndarray, grid: HeightGrid, **options: Any
) -> BinnedExposure:
    """Histogram an exposure, with the options of `momos.events.histograms.histogram`."""
    flagged = pixel_map(exposure, instrument, resids).flagged
    count = partial(histogram, exposure, resids, grid, **options)
    correction = options.get("correction", UNCORRECTED)
    counted = BinnedExposure(exposure, count(), instrument, flagged, correction, count)
    loss = counted.clock.correction(np.quantile(counted.histograms.total, 0.999)) - 1
    if exposure.dead_time is None and loss > 0.005:
        warnings.warn(
            f"{exposure.name} does not give its dead time, so the instrument's "
            f"{instrument.detector.dead_time} is used. It raises the brightest pixels' counts by "
            f"{loss:.1%}; check detector.dead_time.",
            MomosWarning,
            stacklevel=2,
        )
    return counted


def exposure_clock(exposure: Exposure, instrument: Instrument, live_time: float) -> Clock:
    """Return an exposure's clock; a table's own dead time comes before the design's."""
    detector, dead_time = instrument.detector, exposure.dead_time
    if dead_time is None:
        dead_time = detector.dead_time.to_value("s")
    return Clock(live_time, dead_time, detector.pileup_time.to_value("s"))
