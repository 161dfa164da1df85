"""An exposure's photons by order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from momos.calibration import checks
from momos.calibration.calibration import Calibration
from momos.calibration.disagreement import Comparison
from momos.calibration.exposures import count_exposure
from momos.calibration.tracking import follow_gain
from momos.errors import MomosError
from momos.events.axes import Axis
from momos.events.exposure import Exposure, open_exposure
from momos.events.good_times import GoodTimes
from momos.events.grid import TimeBins
from momos.events.heights import UNCORRECTED, HeightCorrection
from momos.events.histograms import Histograms
from momos.events.lost_time import Coverage
from momos.events.timing import TimeRange
from momos.parallel.workers import Workers
from momos.reduction.boundaries import Boundaries
from momos.reduction.pixel_faults import flag_pixels
from momos.response.background import Background
from momos.response.counting_losses import Clock
from momos.response.gain.records import Drift
from momos.response.sorting import check_method
from momos.response.spread_function import SpreadFunction


@dataclass(frozen=True)
class SortedExposure:
    """Photons over an exposure, corrected for bleed, dead time and lost time.

    Attributes
    ----------
    counts, quality : ndarray
        Shaped (fiber, order, pixel). Counts are NaN in a pixel that has no MSF.
    covariance : ndarray
        Between orders, (fiber, pixel, order, order).
    exposure : Exposure
        The photon tables, which now yield no repeated rows and none in lost time, bursts apart.
    exptime, live_time : float
        The seconds observed, which `counts` are for, and those in which the array was live.
    good_times, coverage
        When the array and its pixels were live, and what share each pixel caught.
    clock : Clock
        The times that set the counting losses.
    bursts : ndarray
        The start and end of each burst in seconds.
    nan_rows, unknown_rows : int
        Rows that were left out.
    found, msf, background
        The histograms that were sorted, the MSF that fits them, and their false counts.
    correction : HeightCorrection
        What brings the heights to the calibration's scale.
    drift : Drift, optional
        The gains that were followed, if they had moved.
    """

    counts: np.ndarray
    covariance: np.ndarray
    quality: np.ndarray
    exposure: Exposure
    exptime: float
    live_time: float
    good_times: GoodTimes
    coverage: Coverage
    clock: Clock
    bursts: np.ndarray
    nan_rows: int
    unknown_rows: int
    found: Histograms
    msf: SpreadFunction
    background: Background | None = None
    correction: HeightCorrection = UNCORRECTED
    drift: Drift | None = None

    @cached_property
    def boundaries(self) -> Boundaries:
        """The classes of the heights in `found`."""
        return Boundaries.of(self.msf, has_background=self.background is not None)

    @cached_property
    def false_rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The background's counts a second and their variance, by (fiber, pixel, class)."""
        if self.background is None:
            none = np.zeros((*self.found.total.shape, self.boundaries.count), np.float32)
            return none, none
        rate, variance = map(self.boundaries.sums, (self.background.rate, self.background.variance))
        return rate.astype(np.float32), variance.astype(np.float32)


def sort_exposure(
    targets: Any,
    calibration: Calibration,
    *,
    method: str = "likelihood",
    time_range: TimeRange | None = None,
    reject_bursts: bool = True,
    track_gain: bool = True,
    check_live_time: bool = True,
    axis: Axis | None = None,
    workers: Workers | None = None,
) -> SortedExposure:
    """Count an exposure's photons and sort them into orders, in one pass.

    With an `axis`, the photons between `Boundaries` are counted in each of its bins as well.
    """
    check_method(method)
    workers = workers or Workers()
    exposure, msf, instrument = open_exposure(targets), calibration.msf, calibration.instrument
    _check_instrument(exposure, calibration)
    time_bins = None
    if axis is not None:
        boundaries = Boundaries.of(msf)
        time_bins = TimeBins.along(axis, boundaries.classes(), boundaries.count)
    counted = count_exposure(
        exposure,
        instrument,
        calibration.resids,
        msf.grid,
        time_range=time_range,
        reject_bursts=reject_bursts,
        check_live_time=check_live_time,
        time_bins=time_bins,
        correction=HeightCorrection(calibration.rate_effects.riding),
        workers=workers,
    )
    found = counted.histograms
    if found.live_time <= 0:
        raise MomosError(
            "A cosmic-ray burst or a gap in the recording fills the whole time range. Choose a "
            "longer range."
        )
    sag = calibration.rate_effects.sag
    tracked = follow_gain(counted, msf, calibration.flat_rate, workers, sag=sag, fit=track_gain)
    steadied, flags = tracked.counted, np.zeros(found.total.shape, np.int32)
    if check_live_time:
        steadied, flags = flag_pixels(steadied, calibration)
    result = steadied.sort(tracked.msf, workers, method)
    comparison = Comparison(steadied, tracked.msf, result, "the calibration")
    comparison.check_same_detector()
    tracked.warn()
    comparison.warn(calibration.quality)
    scale, false_share = found.exptime / found.live_time, counted.false_share(result.background)
    return SortedExposure(
        counts=result.counts * scale,
        covariance=result.covariance * scale**2,
        quality=result.quality | calibration.quality | flags[:, np.newaxis],
        exposure=found.kept,
        exptime=found.exptime,
        live_time=found.live_time,
        good_times=found.good_times,
        coverage=found.coverage.of_source(false_share),
        clock=counted.clock,
        bursts=found.bursts,
        nan_rows=found.nan_rows,
        unknown_rows=found.unknown_rows,
        found=steadied.histograms,
        msf=tracked.msf,
        background=result.background,
        correction=tracked.correction,
        drift=tracked.drift,
    )


def _check_instrument(exposure: Exposure, calibration: Calibration) -> None:
    if (own := exposure.instrument) is None:
        return
    design = calibration.instrument
    if np.isin(design.orders, own.orders).all() and any(calibration.msf.unlisted):
        # The table may list the orders that the calibration models and leaves out.
        own = own.replace({"spectrograph.orders": design.spectrograph.orders})
    checks.check_same_design(own, design, f"{exposure.name} and the calibration")
