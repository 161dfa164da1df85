"""Following an exposure's gains from its own photons.

What does not change during the exposure moves the MSF, and costs no second reading of the photons.
Only a gain that changes with time has them counted again, each divided by the gain of its moment.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from momos.calibration.calibration import Calibration
from momos.calibration.exposures import BinnedExposure
from momos.errors import CalibrationError, MomosWarning
from momos.events.good_times import elapsed
from momos.events.heights import GainTrack, HeightCorrection
from momos.events.thinning import PhotonSample
from momos.parallel.workers import Workers
from momos.response import model
from momos.response.gain.curves import GainCurve, fit_time_curve
from momos.response.gain.pooling import Load, PeakScale, PixelGains, fit_pixel_gains, rate_response
from momos.response.gain.records import Drift
from momos.response.gain.scores import peak_bins, with_gains
from momos.response.gain.search import MOST_DRIFT, USUAL_DRIFT, RoughGain, search_gain
from momos.response.spread_function import SpreadFunction

#: A change with time is measured on photons corrected for the last measurement, up to so often.
MOST_RECOUNTS = 3
#: Past these shares of the step from one order to the next, the scatter of the pixels' gains may
#: put a pixel on the wrong order, and is sure to put many there.
_RISKY_SCATTER, _MOST_SCATTER = 0.2, 0.36
_SURGE_SPANS, _LEAST_SURGE_PHOTONS = 256, 400
#: A hot pixel has this many times the triggers that it should have, and this many more.
_HOT_RATIO, _HOT_PHOTONS = 4, 5
#: A fit that frees each pixel's gain still tells the orders apart when they start this far out.
_NEAR_ENOUGH = 0.015
_STILL = GainCurve(np.zeros(1), np.zeros(1), np.zeros(1))


@dataclass(frozen=True)
class Tracked:
    """An exposure with its gains followed.

    Attributes
    ----------
    counted : BinnedExposure
        The histograms, free of any change with time.
    msf : SpreadFunction
        The MSF that fits them, with the gains' uncertainty.
    gains : PixelGains
        The fit to the whole exposure.
    drift : Drift, optional
        The whole track, or None if the detector held still.
    doubts : tuple of str
        What the user is to be warned of, unless the exposure is refused for a graver cause.
    """

    counted: BinnedExposure
    msf: SpreadFunction
    gains: PixelGains
    drift: Drift | None
    doubts: tuple[str, ...]

    @property
    def correction(self) -> HeightCorrection:
        """What brings each photon to the calibration's own MSF."""
        return replace(self.counted.correction, track=self.drift.track if self.drift else None)

    def at_flat_gain(self, fibers: slice) -> BinnedExposure:
        """Return the exposure with these fibers' peaks near enough to where the flat had them."""
        if self.drift is None or np.quantile(abs(self.gains.log_gain), 0.95) < _NEAR_ENOUGH:
            return self.counted
        own, response = np.ones(self.counted.flagged.shape), np.zeros(self.counted.flagged.shape)
        own[fibers], response[fibers] = self.drift.track.own, self.drift.track.response
        track = replace(self.drift.track, own=own, response=response)
        return self.counted.recount(replace(self.correction, track=track))

    def warn(self) -> None:
        """Give the warnings."""
        for doubt in self.doubts:
            warnings.warn(doubt, MomosWarning, stacklevel=4)


def follow_gain(
    counted: BinnedExposure,
    msf: SpreadFunction,
    flat_rate: np.ndarray,
    workers: Workers,
    *,
    sag: float = 0.0,
    fibers: slice = slice(None),
    fit: bool = True,
) -> Tracked:
    """Follow the gains of the fibers that `msf` is for.

    Parameters
    ----------
    counted : BinnedExposure
        The exposure, counted with no track.
    msf, flat_rate
        The calibration, and its flat in counts a second, (fiber, order, pixel).
    workers : Workers
        Where the work runs.
    sag : float
        The share of the gain that each count a second is known to take off.
    fibers : slice
        The exposure's fibers that `msf` is for.
    fit : bool
        If False, only the known `sag` is corrected.

    Raises
    ------
    CalibrationError
        If the gains have moved too far to follow, or so that the orders are in doubt.
    """
    triggers, clock, name = counted.histograms.total, counted.clock, counted.exposure.name
    rate = triggers * clock.correction(triggers) / np.maximum(clock.live_time, 1e-9)
    in_flat, response = np.nansum(flat_rate, axis=1), rate_response(sag, rate)
    noise = (rate**2 / (triggers + 1))[fibers] + in_flat**2 / (msf.flat.sum(axis=-1) + 1)
    load = Load(rate[fibers], in_flat, noise)
    usable = (msf.quality == 0).any(axis=1) & ~(counted.flagged | clock.saturated(triggers))[fibers]
    usable &= ~_noisy(msf, counted.histograms.counts[fibers], triggers[fibers])
    gains, curve = PixelGains(load.log_gain(sag), np.zeros(usable.shape), usable, sag=sag), None
    if not usable.any():
        return Tracked(counted, msf, gains, None, ())
    listed, msf = msf, msf.every_order()
    scale = PeakScale.of(msf)

    def recount() -> BinnedExposure:
        track = changing_track(np.ones(rate.shape), curve, response, surge)
        return counted.recount(replace(counted.correction, track=track))

    if surge := _surge(counted, float(np.quantile(abs(response), 0.99)), scale.least):
        counted = recount()
    for recounts in range(MOST_RECOUNTS + 1 if fit else 0):
        sample = _sample_of(counted, fibers)
        rough = search_gain(with_gains(msf, load.log_gain(sag)), sample, usable, scale.width)
        _check_rough_gain(rough, name)
        counts = counted.histograms.counts[fibers]
        gains, scores = fit_pixel_gains(msf, counts, usable, load, sag, rough.level, workers)
        better = fit_time_curve(sample, scores, scale.least, curve, rough)
        if better is None or recounts == MOST_RECOUNTS:
            break
        curve = better
        counted = recount()
    if not (gains.log_gain.any() or curve or surge):
        return Tracked(counted, listed, gains, None, ())
    track = changing_track(np.exp(gains.log_gain), curve, response[fibers], surge)
    error = np.sqrt(np.interp(track.times, (curve or _STILL).places, (curve or _STILL).variance))
    drift = Drift(track, np.sqrt(gains.variance), error, float(np.exp(gains.level)), gains.scatter)
    moved = with_gains(listed, gains.log_gain, gains.variance, min(track.common.min(), 1))
    return Tracked(counted, moved, gains, drift, _judge(drift, scale, name))


def changing_track(
    own: np.ndarray,
    curve: GainCurve | None,
    response: np.ndarray | float = 0.0,
    surge: GainCurve | None = None,
) -> GainTrack:
    """Return the track of pixels with these gains, a common log gain, and a changing count rate."""
    times = np.unique(
        np.concatenate([each.places for each in (curve, surge) if each] or [_STILL.places])
    )
    common, rise = (curve or _STILL)(times), (surge or _STILL)(times)
    return GainTrack(own, times, np.exp(common), response, rise)


def _noisy(msf: SpreadFunction, counts: np.ndarray, triggers: np.ndarray) -> np.ndarray:
    """Find hot pixels, which know nothing of gain but would outvote a faint source."""
    spans = peak_bins(msf) * np.exp([-MOST_DRIFT, MOST_DRIFT])
    among_peaks = np.sum(counts, axis=-1, where=model.inside(spans, msf.grid.bins))
    elsewhere = triggers - among_peaks
    off_peaks = elsewhere > _HOT_RATIO * (np.median(elsewhere) + _HOT_PHOTONS) + among_peaks / 4
    # Light always falls on a neighbour too.
    padded = np.pad(triggers, ((0, 0), (1, 1)), mode="reflect")
    beside = np.maximum(padded[:, :-2], padded[:, 2:])
    return off_peaks | (triggers > _HOT_RATIO * (beside + _HOT_PHOTONS))


def _sample_of(counted: BinnedExposure, fibers: slice) -> PhotonSample:
    """Return the sampled photons of some fibers, with pixels counted from the first of them."""
    sample, (count, pixels) = counted.histograms.sample, counted.flagged.shape
    assert sample is not None
    first, stop, _ = fibers.indices(count)
    if stop - first == count:
        return sample
    own = (sample.pixel >= first * pixels) & (sample.pixel < stop * pixels)
    return PhotonSample(
        sample.time[own], sample.pixel[own] - first * pixels, sample.height_bin[own]
    )


def _surge(counted: BinnedExposure, response: float, least: float) -> GainCurve | None:
    """Return the array's rate over its mean, less one, if it changes enough to move the peaks."""
    sample = counted.histograms.sample
    assert sample is not None
    spans = min(len(sample.time) // _LEAST_SURGE_PHOTONS, _SURGE_SPANS)
    if spans < 2 or not response:
        return None
    edges = np.quantile(sample.time, np.linspace(0, 1, spans + 1))
    live = np.diff(elapsed(counted.histograms.good_times.intervals, edges))
    if not np.all(live > 0):
        return None
    rise = live.mean() / live - 1
    noise = spans / len(sample.time)
    if rise.var() < 10 * noise or rise.std() * response < 10 * least:
        return None
    return GainCurve((edges[:-1] + edges[1:]) / 2, rise, np.full(spans, noise))


def _check_rough_gain(rough: RoughGain, name: str) -> None:
    furthest = rough.log_gain[abs(rough.log_gain).argmax()]
    if abs(furthest) > MOST_DRIFT:
        raise CalibrationError(
            f"The phases in {name} do not follow the peaks of the flat, but are "
            f"{np.expm1(furthest):+.0%} from them. That is more gain drift than can be followed, "
            "or the table comes from another detector. Use a flat taken nearer in time."
        )
    if rough.rival is not None:
        raise CalibrationError(
            f"Gain drift leaves the orders of {name} in doubt: its phases fit as well with the "
            f"gains {np.expm1(rough.level):+.1%} from the flat's as with them "
            f"{np.expm1(rough.level + rough.rival):+.1%}, which puts its light in other orders. "
            "Or the table comes from another detector. Use a flat taken nearer in time."
        )


def _judge(drift: Drift, scale: PeakScale, name: str) -> tuple[str, ...]:
    """Refuse a drift that cannot be trusted, and return the warnings for one that barely can."""
    if drift.scatter > min(_MOST_SCATTER * scale.spacing, USUAL_DRIFT / 2):
        raise CalibrationError(
            f"The phases in {name} do not follow the peaks of the flat, but are scattered by "
            f"{drift.scatter:.1%} or more from pixel to pixel. That is more gain drift than can be "
            "followed, or the table comes from another detector or has other resIDs. Use a flat "
            "taken nearer in time, with the same detector and settings."
        )
    if drift.scatter > _RISKY_SCATTER * scale.spacing:
        risk = "Pixels lit by one order alone may have been given to the next."
    elif np.max(abs(np.log(drift.level * drift.track.common))) > USUAL_DRIFT:
        risk = "It was followed, but so large a drift may also change the peaks' shapes."
    else:
        return ()
    return (f"Gain drift: the gains in {name} are {drift}. {risk} Take a flat nearer in time.",)


def learn_sag(
    lamp: BinnedExposure, calibration: Calibration, workers: Workers, sag: float
) -> float:
    """Return the share of the gain that each count a second takes off, or `sag` if that still fits.

    In the flat alone it cannot be told from each pixel's own gain. A lamp has other rates.
    """
    return follow_gain(lamp, calibration.msf, calibration.flat_rate, workers, sag=sag).gains.sag
