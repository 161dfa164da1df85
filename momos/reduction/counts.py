"""An exposure's photons by order, as a whole and in bins of time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momos.calibration import checks
from momos.calibration.calibration import Calibration
from momos.calibration.disagreement import Comparison
from momos.calibration.exposures import BinnedExposure, count_exposure
from momos.calibration.tracking import follow_gain
from momos.errors import MomosError
from momos.events.exposure import Exposure, open_exposure
from momos.events.good_times import GoodTimes
from momos.events.grid import TimeBins
from momos.events.heights import UNCORRECTED, HeightCorrection
from momos.events.lost_time import Coverage
from momos.events.timing import TimeRange
from momos.parallel.workers import Workers
from momos.reduction.pixel_faults import flag_pixels
from momos.response.background import Background
from momos.response.counting_losses import Clock
from momos.response.gain.records import Drift
from momos.response.model import class_sums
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
    false_share : ndarray
        The share of each fiber's triggers that is background.
    clock : Clock
        The times that set the counting losses.
    bursts : ndarray
        The start and end of each burst in seconds.
    nan_rows, unknown_rows : int
        Rows that were left out.
    series_counts, series_variance : ndarray, optional
        Shaped (time, fiber, order, pixel). The counts sum to `counts`.
    series_live_time : ndarray, optional
        The seconds that each time bin was live.
    background : Background, optional
        The false counts that were subtracted.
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
    false_share: np.ndarray
    clock: Clock
    bursts: np.ndarray
    nan_rows: int
    unknown_rows: int
    series_counts: np.ndarray | None = None
    series_variance: np.ndarray | None = None
    series_live_time: np.ndarray | None = None
    correction: HeightCorrection = UNCORRECTED
    drift: Drift | None = None
    background: Background | None = None

    def false_counts(self, msf: SpreadFunction) -> np.ndarray:
        """Return what the background adds to `counts` if they are taken between boundaries."""
        if self.background is None:
            return np.zeros(self.counts.shape)
        rates, orders = self.background.rate, self.counts.shape[1]
        between = [class_sums(rate, msf.classes(f), orders) for f, rate in enumerate(rates)]
        return np.einsum("fpc,fpco->fop", between, msf.inverse_bleed_matrices()) * self.exptime

    def loss_factor(
        self, brightness: np.ndarray, triggers: np.ndarray, fiber: int | slice
    ) -> np.ndarray:
        """Return the dead-time correction of pixels, when the light is this many times its mean."""
        at_mean = triggers * (self.coverage.time * self.coverage.scale)[fiber]
        return self.clock[fiber].correction(brightness * at_mean)


def sort_exposure(
    targets: Any,
    calibration: Calibration,
    *,
    method: str = "likelihood",
    time_range: TimeRange | None = None,
    reject_bursts: bool = True,
    track_gain: bool = True,
    check_live_time: bool = True,
    time_edges: np.ndarray | None = None,
    workers: Workers | None = None,
) -> SortedExposure:
    """Count an exposure's photons and sort them into orders, in one pass.

    `time_edges` are evenly spaced seconds; they set the time range, if it is not given.
    """
    check_method(method)
    workers = workers or Workers()
    exposure, msf, instrument = open_exposure(targets), calibration.msf, calibration.instrument
    _check_instrument(exposure, calibration)
    time_bins = None
    if time_edges is not None:
        classes = np.array([msf.classes(fiber) for fiber in range(len(msf.shape))])
        time_bins = TimeBins(time_edges, classes, len(instrument.orders))
        time_range = time_range or (float(time_edges[0]), float(time_edges[-1]))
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
    whole = SortedExposure(
        counts=result.counts * scale,
        covariance=result.covariance * scale**2,
        quality=result.quality | calibration.quality | flags[:, np.newaxis],
        exposure=found.kept,
        exptime=found.exptime,
        live_time=found.live_time,
        good_times=found.good_times,
        coverage=found.coverage.of_source(false_share),
        false_share=false_share,
        clock=counted.clock,
        bursts=found.bursts,
        nan_rows=found.nan_rows,
        unknown_rows=found.unknown_rows,
        correction=tracked.correction,
        drift=tracked.drift,
        background=result.background,
    )
    if time_bins is not None and tracked.drift is not None:
        counted = counted.recount(tracked.correction)
    return (
        whole if time_bins is None else _with_series(whole, counted, calibration, time_bins.edges_s)
    )


def order_probabilities(result: SortedExposure, calibration: Calibration) -> np.ndarray:
    """Return the chance that a photon is of each order, (fiber, pixel, bin, order).

    The orders' counts in the photon's own pixel are the prior. A bin that no order reaches has
    zero for all.
    """
    msf = calibration.msf
    prior = np.nan_to_num(result.counts).clip(0).transpose(0, 2, 1) + 0.5
    chance = np.zeros((*msf.flat.shape, prior.shape[-1]), dtype=np.float32)
    for part in msf.parts():
        expected = msf.profiles(*part).transpose(0, 2, 1) * prior[part][:, np.newaxis]
        expected[msf.classes(*part) < 0] = 0
        chance[part] = expected / np.maximum(expected.sum(axis=-1, keepdims=True), 1e-300)
    return chance


def _with_series(
    whole: SortedExposure, counted: BinnedExposure, calibration: Calibration, edges: np.ndarray
) -> SortedExposure:
    """Add the time bins, each sorted by boundaries and K⁻¹.

    What sorting the whole exposure by likelihood changes is shared out among the bins. It is zero
    on average, so they stay unbiased, and they add up to the whole. A pixel that was out for all
    of a bin gets its share of the whole there.
    """
    between, live_time = counted.histograms.series, counted.histograms.series_live_time
    assert between is not None
    assert live_time is not None
    scale, triggers = whole.exptime / whole.live_time, counted.histograms.total
    unmixing = calibration.msf.inverse_bleed_matrices().astype(np.float32)
    counts, variance = (np.empty(between.shape, dtype=np.float32) for _ in range(2))
    # A pixel's rate in a short bin is too noisy to correct its dead time by, so the rate is
    # taken to rise and fall with the whole array's.
    seen = between.sum(axis=(2, 3), dtype=float).T
    brightness = np.column_stack(
        [
            relative_brightness(whole, edges, live_time, f, seen[f], triggers[f])
            for f in range(len(seen))
        ]
    )
    share = (brightness - whole.false_share) * live_time[:, np.newaxis]
    share = (share / share.sum(axis=0))[..., np.newaxis, np.newaxis]
    # The bins that are filled in share one error, so together they must make up the whole's.
    unseen_variance = np.einsum("fpoo->fop", whole.covariance) * (1 + whole.coverage.light)[:, None]
    step = max(2**20 // between[0].size, 1)
    runs = [slice(first, first + step) for first in range(0, len(between), step)]
    false_rate = whole.false_counts(calibration.msf) / whole.live_time
    measured_share = np.zeros(whole.counts.shape)

    def live_shares(run: slice) -> np.ndarray:
        own = edges[run.start : run.stop + 1], live_time[run]
        return whole.good_times.pixel_shares(*own, triggers.shape)[:, :, np.newaxis]

    for run in runs:
        factor = scale * whole.loss_factor(brightness[run, :, np.newaxis], triggers, slice(None))
        live = live_shares(run)
        factor = factor[:, :, np.newaxis] / np.where(live > 0, live, 1)
        counts[run] = _unmix(between[run], unmixing) * factor
        variance[run] = _unmix(between[run], unmixing**2) * factor**2
        if whole.background is not None:
            counts[run] -= np.multiply.outer(live_time[run], false_rate)
        if not live.all():
            np.copyto(counts[run], share[run] * whole.counts, "same_kind", live == 0)
            np.copyto(variance[run], share[run] * unseen_variance, "same_kind", live == 0)
        measured_share += np.sum(share[run] * (live > 0), axis=0)
    missing = (whole.counts - counts.sum(axis=0, dtype=float)) / measured_share.clip(1e-3)
    for run in runs:
        counts[run] += share[run] * (live_shares(run) > 0) * missing
    return replace(
        whole,
        series_counts=counts,
        series_variance=variance,
        series_live_time=live_time,
    )


def relative_brightness(
    whole: SortedExposure,
    edges: np.ndarray,
    live_time: np.ndarray,
    fiber: int,
    by_time: np.ndarray,
    by_pixel: np.ndarray,
) -> np.ndarray:
    """Return a fiber's light in each time bin over its mean, from its triggers by time and pixel.

    Where the triggers cannot tell, it is 1.
    """
    weights = by_pixel * whole.coverage.scale[fiber]
    exposed = live_time * whole.good_times.band_shares(edges, live_time, fiber, weights)
    known = exposed > 0
    rate = by_time / np.where(known, exposed, np.inf)
    mean = rate @ live_time / max(known @ live_time, 1e-300)
    return np.where(known, rate / mean, 1) if mean > 0 else np.ones(len(rate))


def _unmix(between: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Multiply counts (time, fiber, order, pixel) by each (fiber, pixel)'s matrix."""
    return (between.transpose(1, 3, 0, 2).astype(np.float32) @ matrices).transpose(2, 0, 3, 1)


def _check_instrument(exposure: Exposure, calibration: Calibration) -> None:
    if exposure.instrument is not None:
        names = f"{exposure.name} and the calibration"
        checks.check_same_design(exposure.instrument, calibration.instrument, names)
