"""Each pixel's gain over a whole exposure, from its own photons and those of all the others.

A pixel's log gain is the sum of a level that the array shares, a fall with its count rate, a smooth
curve along its fiber, and a part of its own, drawn from a population whose scatter is measured too.
Each is used only if the photons show it, so a steady detector comes out as exactly steady.
"""

from dataclasses import dataclass, replace

import numpy as np

from momos.parallel.workers import Workers
from momos.response.gain.curves import LEAST_SHIFT, SIGNIFICANCE, GainCurve, smooth
from momos.response.gain.scores import Scores, measure, with_gains
from momos.response.gain.search import USUAL_DRIFT
from momos.response.spread_function import SpreadFunction

#: A pixel this many σ from the population is no member of it.
_OUTLIER = 5.0
_SCATTER_IF_MOVED = 1.5
#: A loner is followed for this share of the way to the next order, and no further.
_LONER_REACH = 1 / 3
#: The fall with rate is first learnt from pixels within this many counts/s of the usual, as the
#: others may be an order out, and then from twice as far in each round.
_FIRST_RATE_REACH = 1000.0
#: A fiber's smooth part is measured in up to this many runs, of at least this many pixels.
_RUNS, _LEAST_RUN = 64, 16
#: However badly the MSF fits its flat, a shift of this share of a peak's width is a drift.
_SURE_SHIFT = 0.1
#: Chance alone leaves the median goodness of a right model under this.
_GOOD_FIT = 1.02
_MOST_ROUNDS = 12
#: A greater sag than this, or one that fewer pixels speak for, is some other fault.
_MOST_SAG, _LEAST_VOICES = 0.15e-3, 5
#: The gain is not taken to fall below this share, at any rate.
_LEAST_GAIN = 0.5


@dataclass(frozen=True)
class Load:
    """Each (fiber, pixel)'s counts a second, in an exposure and in the calibration's flat.

    `variance` is that of their difference.
    """

    rate: np.ndarray
    flat_rate: np.ndarray
    variance: np.ndarray | float = 0.0

    def log_gain(self, sag: float) -> np.ndarray:
        """Return the gain over the flat's, if each count a second takes a share `sag` off it."""
        return np.log(_left(sag, self.rate) / _left(sag, self.flat_rate))

    def slope(self, sag: float) -> np.ndarray:
        """Return the derivative of `log_gain`."""
        return self.flat_rate / _left(sag, self.flat_rate) - self.rate / _left(sag, self.rate)


def rate_response(sag: float, rate: np.ndarray) -> np.ndarray:
    """Return the share by which the gain changes if this rate doubles."""
    return 1 - 1 / _left(sag, rate)


def _left(sag: float, rate: np.ndarray) -> np.ndarray:
    return np.maximum(1 - sag * rate, _LEAST_GAIN)


@dataclass(frozen=True)
class PeakScale:
    """The typical pixel's peaks, measured in log gain.

    Attributes
    ----------
    width : float
        The σ of the narrowest.
    spacing : float
        The least step from one order to the next.
    least : float
        The smallest shift that the MSF's own faults could not feign.
    """

    width: float
    spacing: float
    least: float

    @classmethod
    def of(cls, msf: SpreadFunction) -> "PeakScale":
        """Measure an MSF that has some fitted pixels."""
        center, sigma = abs(msf.center), abs(msf.sigma)
        fitted = np.isfinite(center).all(axis=1)
        center, sigma = (each.transpose(0, 2, 1)[fitted] for each in (center, sigma))
        width = float(np.median(sigma / center, axis=0).min())
        steps = np.median(np.diff(center) / center[:, 1:], axis=0)
        # A shift of s σ costs a deviance of s² a photon, so the flat's misfit is worth its root.
        flat = msf.flat[fitted]
        misfit = (
            (msf.goodness[fitted] - _GOOD_FIT) * (flat > 0).sum(axis=1) / (flat.sum(axis=1) + 1)
        )
        feigned = np.sqrt(max(np.median(np.nan_to_num(misfit)), 0))
        least = width * min(LEAST_SHIFT + feigned, _SURE_SHIFT)
        return cls(width, float(steps.min(initial=1)), float(least))


@dataclass(frozen=True)
class PixelGains:
    """The gains of an exposure's pixels, over those of the calibration.

    Attributes
    ----------
    log_gain, variance : ndarray
        Shaped (fiber, pixel). The variance is what the MSF's own does not already hold.
    members : ndarray
        Which pixels go with the population.
    level, level_variance : float
        The log gain that the array shares.
    sag, sag_variance : float
        The share of the gain that each count a second takes off.
    scatter : float
        The standard deviation of the pixels' own parts.
    """

    log_gain: np.ndarray
    variance: np.ndarray
    members: np.ndarray
    level: float = 0.0
    level_variance: float = 0.0
    sag: float = 0.0
    sag_variance: float = np.inf
    scatter: float = 0.0


def fit_pixel_gains(
    msf: SpreadFunction,
    counts: np.ndarray,
    usable: np.ndarray,
    load: Load,
    sag: float,
    level: float,
    workers: Workers,
) -> tuple[PixelGains, np.ndarray]:
    """Fit histograms (fiber, pixel, bin), starting from this `level` and the calibration's `sag`.

    Returns
    -------
    gains : PixelGains
    scores : ndarray
        A photon's score at those gains, (fiber, pixel, bin); zero in pixels that are not members.
    """
    scale, log_gain = PeakScale.of(msf), level + load.log_gain(sag)
    gains = PixelGains(log_gain, np.zeros(usable.shape), usable, sag=sag)
    distance = abs(load.rate - load.flat_rate - np.median((load.rate - load.flat_rate)[usable]))
    scores, reach = None, _FIRST_RATE_REACH
    for _ in range(_MOST_ROUNDS):
        if scores is None or not np.array_equal(log_gain, gains.log_gain):
            log_gain = gains.log_gain
            scores = measure(with_gains(msf, log_gain), counts, usable, workers)
        near = distance <= reach
        gains = _Pool(scores, log_gain, near, scale).solve(load, sag, gains.sag)
        settled = (gains.log_gain - log_gain) ** 2 < (gains.variance / 4 + (scale.least / 2) ** 2)
        if near[usable].all() and np.mean(settled[usable]) > 0.995:
            break
        reach *= 2
    assert scores is not None
    return gains, scores.table * gains.members[..., np.newaxis]


class _Pool:
    """The log gains that the pixels ask for, to be explained a term at a time."""

    def __init__(
        self, scores: Scores, log_gain: np.ndarray, near: np.ndarray, scale: PeakScale
    ) -> None:
        self.scores, self.scale = scores, scale
        self.asked = log_gain + scores.step
        self.heard = near & np.isfinite(scores.variance)
        self.least = scale.least
        unsure = scores.flat_variance + self.least**2
        self.noise = np.where(self.heard, scores.variance, 1) + unsure
        self.seen_noise = scores.seen_variance + unsure
        self.members, self.scatter = self.heard, scale.spacing
        self.rate_noise: np.ndarray | float = 0.0
        self.run = np.arange(log_gain.shape[1]) // max(log_gain.shape[1] // _RUNS, _LEAST_RUN)

    def solve(self, load: Load, known_sag: float, sag: float) -> PixelGains:
        """Return the gains, given the calibration's sag and the latest guess at it."""
        known = load.log_gain(known_sag)
        nothing = np.zeros(known.shape)
        if not self.heard.any():
            return PixelGains(known, nothing, self.heard, sag=known_sag)
        shared = self._shared(load, known_sag, sag)
        # A sag turns the noise in a pixel's count rate into an error in its gain.
        self.rate_noise = shared.sag**2 * load.variance
        moved = shared.level**2 > SIGNIFICANCE**2 * shared.level_variance + self.least**2
        # Gains that have moved at all seldom move as one, so less evidence of a scatter will do.
        needed = _SCATTER_IF_MOVED if moved else SIGNIFICANCE
        # The first smooth part is weighed by a scatter that still holds it.
        for _ in range(2):
            along, along_variance = self._along_fibers(self.asked - shared.log_gain)
            mean = shared.log_gain + along
            own, own_variance = self._own(self.asked - mean, needed)
            if not along.any():
                break
        if not (moved or self.scatter or along.any() or shared.sag != known_sag):
            mean, shared = known, replace(shared, level=0.0, variance=nothing)
            own, own_variance = self._own(self.asked - mean, needed)
        return replace(
            shared,
            log_gain=mean + own,
            variance=shared.variance + along_variance + own_variance,
            members=self.members,
            scatter=self.scatter,
        )

    @property
    def _weight(self) -> np.ndarray:
        return self.members / (self.noise + self.scatter**2)

    def _shared(self, load: Load, known_sag: float, sag: float) -> PixelGains:
        """Fit the level and the sag, narrowing in on the population to which they apply."""
        slope = load.slope(sag)
        values = self.asked - load.log_gain(sag)
        for _ in range(_MOST_ROUNDS):
            weight = self._weight
            # Only contrast between near pixels counts, or a warm feedline could pass for a sag.
            lever = slope - self._run_means(slope, weight)[0][:, self.run]
            # Nor does the contrast that is only the rates' own noise, which would draw it to zero.
            noise = np.sum(weight * load.variance)
            information = max(np.sum(weight * lever**2) - noise, 1e-12)
            step = (
                (np.sum(weight * lever * values) + sag * noise)
                / information
                * (information > noise)
            )
            before = self.scatter, self.members.sum()
            rest = values - step * slope
            self._measure_scatter(rest - np.average(rest, weights=weight))
            if np.allclose(before, (self.scatter, self.members.sum()), rtol=0.02, atol=0):
                break
        sag += step
        change = (sag - known_sag) ** 2
        variance = (slope - np.average(slope, weights=weight)) ** 2 / information
        voices = information**2 / (np.sum((weight * lever**2) ** 2) + 1e-30)
        plausible = abs(sag) < _MOST_SAG and voices > _LEAST_VOICES and information > noise
        if not (
            plausible and change * information > SIGNIFICANCE**2 + self.least**2 * weight.sum()
        ):
            sag, variance = known_sag, 0 * variance
        fall = load.log_gain(sag)
        level, level_variance = np.average(self.asked - fall, weights=weight), 1 / weight.sum()
        return PixelGains(
            level + fall,
            level_variance + variance,
            self.members,
            float(level),
            float(level_variance),
            float(sag),
            float(1 / information),
        )

    def _measure_scatter(self, residual: np.ndarray) -> float:
        """Take the scatter from the members' excess over their noise, and return its S/N."""
        allowed = np.maximum(self.noise, self.seen_noise) + self.scatter**2
        members = self.heard & (residual**2 < _OUTLIER**2 * allowed)
        if members.any():
            self.members = members
        weight, excess = self._weight**2, residual**2 - self.seen_noise
        # Faint pixels' excesses have long tails, so their spread is taken as seen if that is more.
        spread = max(np.sum(2 * (weight * self.noise) ** 2), np.sum((weight * excess) ** 2) / 4)
        self.scatter = float(np.sqrt(max(np.average(excess, weights=weight), 0)))
        return float(np.sum(weight * excess) / np.sqrt(spread))

    def _run_means(self, values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted means of runs of pixels, and their weights, each (fiber, run)."""
        starts = np.flatnonzero(np.diff(self.run, prepend=-1))
        sums, total = (np.add.reduceat(each, starts, axis=1) for each in (weight * values, weight))
        return sums / np.where(total > 0, total, 1), total

    def _along_fibers(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the smooth part of each fiber's residuals, and its variance."""
        result, place = np.zeros((2, *residual.shape)), np.arange(residual.shape[1])
        middles, _ = self._run_means(place, self._weight)
        means, weights = self._run_means(residual, self._weight)
        for fiber, heard in enumerate(weights > 0):
            runs = GainCurve(middles[fiber, heard], means[fiber, heard], 1 / weights[fiber, heard])
            if curve := smooth(runs, self.least, centered=False):
                result[:, fiber] = curve(place), np.interp(place, curve.places, curve.variance)
        return result[0], result[1]

    def _own(self, residual: np.ndarray, needed: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel's own part, shrunk towards the population, and the variance it adds."""
        for _ in range(3):
            evidence = self._measure_scatter(residual)
        if evidence < needed:
            self.scatter = 0.0
        reach = min(_LONER_REACH * self.scale.spacing, USUAL_DRIFT)
        loner = self.heard & ~self.members & (abs(residual) < reach)
        prior = np.maximum(np.where(loner, reach, self.scatter) ** 2, self.rate_noise)
        # What the flat got wrong in a pixel is mended along with its drift.
        flat = self.scores.flat_variance
        prior = np.where(prior > 0, prior + flat, 0)
        trust = (self.members | loner) * prior / (prior + self.noise - flat)
        own = np.clip(trust * residual, -USUAL_DRIFT, USUAL_DRIFT)
        return own, np.maximum((1 - trust) * prior - flat, 0)
