"""An exposure's photons by order, as a whole and in bins of time."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momos.calibration import checks
from momos.calibration.calibration import Calibration
from momos.calibration.exposures import BinnedExposure, count_exposure
from momos.calibration.tracking import follow_gain
from momos.errors import MomosError, MomosWarning
from momos.events.exposure import Exposure, open_exposure
from momos.events.grid import TimeBins
from momos.events.heights import UNCORRECTED, HeightCorrection
from momos.events.timing import TimeRange
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response.counting_losses import Clock
from momos.response.gain.records import Drift
from momos.response.sorting import check_method


@dataclass(frozen=True)
class SortedExposure:
    """Photons over an exposure, corrected for bleed, dead time and the time lost to bursts.

    Attributes
    ----------
    counts, quality : ndarray
        Shaped (fiber, order, pixel). Counts are NaN in a pixel that has no MSF.
    covariance : ndarray
        Between orders, (fiber, pixel, order, order).
    exposure : Exposure
        The photon tables.
    exptime : float
        The seconds observed, which `counts` are for.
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
    clock: Clock
    bursts: np.ndarray
    nan_rows: int
    unknown_rows: int
    series_counts: np.ndarray | None = None
    series_variance: np.ndarray | None = None
    series_live_time: np.ndarray | None = None
    correction: HeightCorrection = UNCORRECTED
    drift: Drift | None = None

    @property
    def live_time(self) -> float:
        """The seconds left once bursts are taken out."""
        return float(self.clock.live_time)


def sort_exposure(
    targets: Any,
    calibration: Calibration,
    *,
    method: str = "likelihood",
    time_range: TimeRange | None = None,
    reject_bursts: bool = True,
    track_gain: bool = True,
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
        time_bins=time_bins,
        correction=HeightCorrection(calibration.rate_effects.riding),
        workers=workers,
    )
    found = counted.histograms
    if found.live_time <= 0:
        raise MomosError("A cosmic-ray burst fills the whole time range. Choose a longer range.")
    sag = calibration.rate_effects.sag
    tracked = follow_gain(counted, msf, calibration.flat_rate, workers, sag=sag, fit=track_gain)
    result = tracked.counted.sort(tracked.msf, workers, method)
    checks.check_same_detector(exposure, result, found.total, "the calibration")
    tracked.warn()
    _warn_of_flags(exposure, result.quality, calibration.quality)
    exptime = found.live_time + float(np.sum(np.diff(found.bursts)))
    scale = exptime / found.live_time
    whole = SortedExposure(
        counts=result.counts * scale,
        covariance=result.covariance * scale**2,
        quality=result.quality | calibration.quality,
        exposure=exposure,
        exptime=exptime,
        clock=counted.clock,
        bursts=found.bursts,
        nan_rows=found.nan_rows,
        unknown_rows=found.unknown_rows,
        correction=tracked.correction,
        drift=tracked.drift,
    )
    if time_bins is not None and tracked.drift is not None:
        counted = counted.recount(tracked.correction)
    return whole if time_bins is None else _with_series(whole, counted, calibration)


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
    whole: SortedExposure, counted: BinnedExposure, calibration: Calibration
) -> SortedExposure:
    """Add the time bins, each sorted by boundaries and K⁻¹.

    What sorting the whole exposure by likelihood changes is shared out among the bins. It is zero
    on average, so they stay unbiased, and they add up to the whole.
    """
    between, live_time = counted.histograms.series, counted.histograms.series_live_time
    assert between is not None
    assert live_time is not None
    scale = whole.exptime / whole.live_time
    unmixing = calibration.msf.inverse_bleed_matrices().astype(np.float32)
    counts, variance = (np.empty(between.shape, dtype=np.float32) for _ in range(2))
    # A pixel's rate in a short bin is too noisy to correct its dead time by, so the rate is
    # taken to rise and fall with the whole array's.
    brightness = between.sum(axis=(2, 3), dtype=float) / np.maximum(live_time, 1e-9)[:, np.newaxis]
    brightness /= np.maximum(live_time @ brightness / whole.live_time, 1e-300)
    step = max(2**20 // between[0].size, 1)
    runs = [slice(first, first + step) for first in range(0, len(between), step)]
    for run in runs:
        triggers = brightness[run, :, np.newaxis] * counted.histograms.total
        factor = scale * counted.clock.correction(triggers)[:, :, np.newaxis]
        counts[run] = _unmix(between[run], unmixing) * factor
        variance[run] = _unmix(between[run], unmixing**2) * factor**2
    missing = whole.counts - counts.sum(axis=0, dtype=float)
    share = brightness * live_time[:, np.newaxis]
    share = np.where(share.any(axis=0), share, live_time[:, np.newaxis])
    share /= share.sum(axis=0)
    for run in runs:
        counts[run] += share[run, :, np.newaxis, np.newaxis] * missing
    return replace(
        whole,
        series_counts=counts,
        series_variance=variance,
        series_live_time=live_time,
    )


def _unmix(between: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Multiply counts (time, fiber, order, pixel) by each (fiber, pixel)'s matrix."""
    return (between.transpose(1, 3, 0, 2).astype(np.float32) @ matrices).transpose(2, 0, 3, 1)


def _check_instrument(exposure: Exposure, calibration: Calibration) -> None:
    if exposure.instrument is not None:
        names = f"{exposure.name} and the calibration"
        checks.check_same_design(exposure.instrument, calibration.instrument, names)


def _warn_of_flags(exposure: Exposure, quality: np.ndarray, before: np.ndarray) -> None:
    usable = (before == 0).any(axis=1)
    reasons = {
        Quality.SATURATED: (0, "count too fast to be corrected. Use less light"),
        Quality.MISFIT: (0.02, "do not follow the calibration. Take a flat nearer in time"),
    }
    for flag, (allowed, reason) in reasons.items():
        flagged = int(np.sum(usable & (quality[:, 0] & flag != 0)))
        if flagged > allowed * usable.sum():
            message = f"{flagged} pixels of {exposure.name} are flagged: they {reason}."
            warnings.warn(message, MomosWarning, stacklevel=4)
