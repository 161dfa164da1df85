"""An exposure's histograms, and their sorting by a calibration's MSF."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypedDict, Unpack

import numpy as np

from momos.errors import MomosWarning
from momos.events.exposure import Exposure
from momos.events.grid import HeightGrid, TimeBins
from momos.events.heights import UNCORRECTED, HeightCorrection
from momos.events.histograms import Histograms, histogram
from momos.events.lost_time import Coverage
from momos.events.pixels import pixel_map
from momos.events.timing import TimeRange
from momos.instrument import Instrument
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response.background import Background
from momos.response.counting_losses import Clock
from momos.response.sorting import OrderCounts, sort_histograms
from momos.response.spread_function import SpreadFunction
from momos.units import FWHM_PER_SIGMA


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
        return replace(self, histograms=histograms, correction=correction).mended()

    def mended(self) -> "BinnedExposure":
        """Undo in the histograms the riding that could not be undone in each photon."""
        riding, clock, found = self.correction.riding, self.clock, self.histograms
        if riding is None:
            return self
        rate = found.total / np.maximum(clock.live_time, 1e-9)
        # A photon within the pile-up time is in its pulse's height, and so is seen.
        blind = max(clock.dead_time - clock.pileup_time, 0)
        counts = riding.without_unseen(found.counts, rate, blind)
        return replace(self, histograms=replace(found, counts=counts))

    @property
    def clock(self) -> Clock:
        """The times that set the counting losses."""
        return exposure_clock(self.exposure, self.instrument, self.histograms.pixel_live_time)

    def sort(
        self,
        msf: SpreadFunction,
        workers: Workers,
        method: str = "likelihood",
        fibers: slice = slice(None),
    ) -> OrderCounts:
        """Sort the histograms of the fibers that `msf` is for, as if all pixels had been live."""
        counts, triggers = self.histograms.counts[fibers], self.histograms.total[fibers]
        orders = self.instrument.orders
        nan_share = self.histograms.nan_rows / max(self.histograms.total.sum(), 1)
        how = self.clock[fibers], method, workers, nan_share, self.exposure.copies
        result = sort_histograms(msf, counts, triggers, orders, *how)
        flags = np.where(self.flagged[fibers, np.newaxis], Quality.BEAM_MAP, 0).astype(np.int32)
        coverage = Coverage(*(part[fibers] for part in self.histograms.coverage))
        coverage = coverage.of_source(self.false_share(result.background, fibers))
        return _filled(replace(result, quality=result.quality | flags), coverage)

    def false_share(self, background: Background | None, fibers: slice = slice(None)) -> np.ndarray:
        """Return the share of each fiber's triggers that the background accounts for."""
        triggers = self.histograms.total[fibers].sum(axis=1)
        if background is None:
            return np.zeros(len(triggers))
        false = np.einsum("fpb,fp->f", background.rate, self.histograms.pixel_live_time[fibers])
        # Beyond this, too little light is left to follow in time.
        return np.clip(false / np.maximum(triggers, 1), 0, 0.8)


def _filled(result: OrderCounts, coverage: Coverage) -> OrderCounts:
    """Scale each pixel from its own live time to the array's."""
    counts = result.counts * coverage.scale[:, np.newaxis]
    off = counts.transpose(0, 2, 1) * coverage.light_error[..., np.newaxis]
    covariance = result.covariance * coverage.scale[..., np.newaxis, np.newaxis] ** 2
    covariance += off[..., np.newaxis] * off[..., np.newaxis, :]
    quality = result.quality | coverage.quality[:, np.newaxis]
    return replace(result, counts=counts, covariance=covariance, quality=quality)


def design_line_sigma(instrument: Instrument) -> float:
    """Return the σ in pixels that the design gives an unresolved line."""
    step = np.median(np.abs(np.diff(np.log(instrument.wavelength.value))))
    return float(1 / (instrument.spectrograph.resolving_power * FWHM_PER_SIGMA * step))


class Counting(TypedDict, total=False):
    """The options of `momos.events.histograms.histogram` that an instrument does not settle."""

    time_range: TimeRange | None
    reject_bursts: bool
    check_live_time: bool
    time_bins: TimeBins | None
    correction: HeightCorrection
    workers: Workers


def count_exposure(
    exposure: Exposure,
    instrument: Instrument,
    resids: np.ndarray,
    grid: HeightGrid,
    **options: Unpack[Counting],
) -> BinnedExposure:
    """Histogram an exposure."""
    flagged = pixel_map(exposure, instrument, resids).flagged
    line_sigma = design_line_sigma(instrument)
    count = partial(histogram, exposure, resids, grid, line_sigma=line_sigma, **options)
    correction = options.get("correction", UNCORRECTED)
    counted = BinnedExposure(exposure, count(), instrument, flagged, correction, count).mended()
    loss = np.quantile(counted.clock.correction(counted.histograms.total), 0.999) - 1
    if exposure.dead_time is None and loss > 0.005:
        warnings.warn(
            f"{exposure.name} does not give its dead time, so the instrument's "
            f"{instrument.detector.dead_time} is used. It raises the brightest pixels' counts by "
            f"{loss:.1%}; check detector.dead_time.",
            MomosWarning,
            stacklevel=2,
        )
    return counted


def exposure_clock(
    exposure: Exposure, instrument: Instrument, live_time: float | np.ndarray
) -> Clock:
    """Return an exposure's clock; a table's own dead time comes before the design's."""
    detector, dead_time = instrument.detector, exposure.dead_time
    if dead_time is None:
        dead_time = detector.dead_time.to_value("s")
    return Clock(live_time, dead_time, detector.pileup_time.to_value("s"))
