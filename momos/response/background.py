"""What a pixel counts with no light: measured in a dark, or fitted between an exposure's peaks."""

from dataclasses import dataclass

import numpy as np

from momos._ext import bin_sums
from momos.response import model

#: A pixel's own spectrum is told from the array's in cells of this many bins, about 2σ.
_CELL = 6
#: The share of a line's light by which its wings may be wrong, and pass for a background.
WING_ERROR = 0.002


@dataclass(frozen=True, eq=False)
class Background:
    """False counts a second, by (fiber, pixel, bin). Sorting subtracts them, with their error.

    To add a way of finding them, write a function that returns one of these, as `from_dark` does.
    No background at all is `None`.

    Attributes
    ----------
    rate : ndarray
        The mean rate.
    variance : ndarray
        Of the rate, spread so that its sum over one order's bins is that of their summed rate.
    """

    rate: np.ndarray
    variance: np.ndarray

    def __getitem__(self, part: int | slice | tuple[int | slice, ...]) -> "Background":
        return Background(self.rate[part], self.variance[part])

    @classmethod
    def join(cls, fibers: list["Background"]) -> "Background":
        """Put the backgrounds of fibers together."""
        return cls(
            np.concatenate([each.rate for each in fibers]),
            np.concatenate([each.variance for each in fibers]),
        )


def from_dark(
    counts: np.ndarray, seconds: np.ndarray, gain: np.ndarray, foot: np.ndarray, orders: int
) -> Background:
    """Measure one fiber's background from a dark's histograms, (pixel, bin).

    A pixel seldom has the counts for a spectrum of its own. So it takes the array's, and departs
    from it, first in rate and then cell by cell, as far as its counts show.

    Parameters
    ----------
    counts : ndarray
        The histograms.
    seconds : ndarray
        Each pixel's live time, less its dead time.
    gain : ndarray
        Each pixel's gain, about 1.
    foot : ndarray
        The bin under which noise at the threshold, which has a rate of its own, may rule.
    orders : int
        The number of orders above the foot.
    """
    pixels, bins = counts.shape
    seconds = np.maximum(seconds, 1e-9)[:, np.newaxis]
    expected, rate_variance = _array_spectrum(counts, seconds, gain), np.zeros(counts.shape)
    under = np.arange(bins) < foot[:, np.newaxis]
    for zone in (under, ~under):
        usual = np.sum(expected * zone, axis=1)
        factor, variance = shrink(np.sum(counts * zone, axis=1), usual)
        rate_variance += zone * expected * (variance * usual / orders)[:, np.newaxis]
        expected = np.where(zone, expected * factor[:, np.newaxis], expected)
    firsts, cell = np.arange(0, bins, _CELL), np.arange(bins) // _CELL
    seen, usual = (np.add.reduceat(each, firsts, axis=1) for each in (counts, expected))
    factor, variance = np.ones((2, *seen.shape))
    for zone in (under[:, firsts], ~under[:, firsts]):
        factor[zone], variance[zone] = shrink(seen[zone], usual[zone])
    # No estimate is worse than the pixel's own counts.
    own = expected * factor[:, cell]
    spread = np.minimum(rate_variance + expected * (variance * usual)[:, cell], own)
    spread += own / pixels
    return Background(*np.array([[own / seconds], [spread / seconds**2]], np.float32))


def _array_spectrum(counts: np.ndarray, seconds: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Return the counts that each pixel would have with the array's typical spectrum and rate."""
    total = counts.sum(axis=1, keepdims=True)
    # A few hot pixels may make most of the triggers, and must not set the others' spectrum.
    usual = 3 * np.median(total) + 10
    place = ((np.arange(counts.shape[1]) + 0.5) / gain[:, np.newaxis]).astype(np.intp)
    weighted = counts * np.minimum(usual / np.maximum(total, 1), 1) ** 3
    exposure = np.broadcast_to(seconds / gain[:, np.newaxis], counts.shape)
    seen, watched = (
        np.convolve(np.bincount(place.ravel(), each.ravel()), [1, 2, 1], "same")
        for each in (weighted, exposure)
    )
    # A bin that the whole array left empty may still hold one hot pixel's counts.
    return ((seen + 1e-3) / np.maximum(watched, 1e-9))[place] * exposure


def shrink(counts: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of the factors on Poisson counts' expected values.

    The factors' distribution is learnt from the counts themselves, as a mixture of narrow gamma
    distributions. So a uniform array is pooled, while a hot pixel keeps its own rate.
    """
    if not counts.any():
        return np.zeros(counts.shape), np.zeros(counts.shape)
    from scipy.special import gammaln

    log_mean = 0.15 * np.sinh(np.linspace(-4.2, 5.6, 36))
    sharpness = np.gradient(log_mean) ** -2
    inverse_scale = sharpness * np.exp(-log_mean)

    def likelihood(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
        values, index = np.unique(count, return_inverse=True)
        log = (gammaln(sharpness + values[:, np.newaxis]) - gammaln(sharpness))[index]
        log += sharpness * np.log(inverse_scale)
        log -= (sharpness + count[:, np.newaxis]) * np.log(inverse_scale + mean[:, np.newaxis])
        return np.exp(log - log.max(axis=1, keepdims=True))

    chance = likelihood(counts, expected)
    # Those with the most counts expected say the most; a sample of them is enough.
    telling = np.flatnonzero(expected >= np.median(expected))
    sample = chance[telling[:: len(telling) // 4000 + 1]]
    share = np.exp(-np.abs(log_mean)) * np.gradient(log_mean) ** -1
    for _ in range(60):
        share *= (1 / (sample @ share)) @ sample / len(sample)
        share += 1e-6
    chance *= share
    chance /= chance.sum(axis=1, keepdims=True)
    width = 1 / (inverse_scale + expected[:, np.newaxis])
    mean = (sharpness + counts[:, np.newaxis]) * width
    factor = np.sum(chance * mean, axis=1)
    return factor, np.maximum(np.sum(chance * mean * (mean + width), axis=1) - factor**2, 0)


#: How many knots a fitted background has, across the bins in use.
KNOTS = 4
#: A background is fitted when the counts away from the peaks stand this many σ above the model.
_SIGNIFICANT = 4.5


def clear_of_peaks(
    center: np.ndarray, sigma: np.ndarray, window: np.ndarray, bins: int
) -> np.ndarray:
    """Return which bins in use, (pixel, bin), lie over 3σ from every core."""
    window = np.ascontiguousarray(window, np.intc)
    entered, left = (
        bin_sums.classes(np.ascontiguousarray(center + side * sigma), window, bins)
        for side in (-3, 3)
    )
    return (entered == left) & (entered >= 0)


def level_between_peaks(clear: np.ndarray, light: np.ndarray) -> float:
    """Return the counts a bin that the model leaves away from the peaks, or 0 if they are chance.

    For each pixel, `clear` has the counts seen and expected in the bins `clear_of_peaks` and the
    number of those bins, and `light` has all its photons.
    """
    seen, expected, bins = clear.T
    if not np.any(bins > 0):
        return 0.0
    systematic = WING_ERROR * light
    variance = np.maximum(expected, np.median(seen)) + 0.1 + (3 * systematic) ** 2
    # A few hot pixels are flagged, and are no background of the array.
    excess = np.minimum(seen - expected, 3 * np.quantile(seen, 0.9) + 3)
    weight = bins / variance
    noise = np.sqrt(weight**2 @ np.maximum(seen, expected) + 1e-12)
    if abs(weight @ excess) < _SIGNIFICANT * noise + weight @ systematic:
        return 0.0
    return float(weight @ excess / (weight @ bins))


def knot_shapes(center: np.ndarray, sigma: np.ndarray, window: np.ndarray, bins: int) -> np.ndarray:
    """Return the tents that a fitted background is made of, (pixel, knot, bin), in counts a bin."""
    low, high = center[:, 0] - 3 * sigma[:, 0], center[:, -1] + 4 * sigma[:, -1]
    height = np.arange(bins) + 0.5 - low[:, np.newaxis]
    # One knot lies under the lowest peak, where a background shows best and changes fastest.
    place = 1 + np.where(
        height < 0, height / 2.5 / sigma[:, :1], 2 * height / (high - low)[:, None]
    )
    distance = np.abs(np.clip(place, 0, KNOTS - 1)[:, np.newaxis] - np.arange(KNOTS)[:, np.newaxis])
    return np.maximum(1 - distance, 0) * model.inside(window, bins)[:, np.newaxis]


def peak_changes(light: np.ndarray, shares: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return how histograms change as their peaks widen, and as they move, (pixel, 2, bin)."""
    peaks = light[:, :, np.newaxis] * shares
    widening = np.diff(np.sum(peaks * sigma[:, :, np.newaxis] ** 2, axis=1), 2)
    moving = np.gradient(peaks.sum(axis=1) * np.arange(shares.shape[2]), axis=1)
    changes = np.stack([np.pad(widening, ((0, 0), (1, 1))), moving], axis=1)
    # A line's edge at the threshold does neither.
    whole = np.pad(peaks.sum(axis=1) > 0, ((0, 0), (1, 1)))
    return changes * (whole[:, :-2] & whole[:, 2:])[:, np.newaxis]


def widening_instead(information: np.ndarray, score: np.ndarray) -> float | None:
    """Return the log of the peaks' widening if `peak_changes` fit better than a background does.

    The arguments are `knot_equations` of the knots and then of those changes.
    """
    gains = []
    for own in (slice(KNOTS), slice(KNOTS, None)):
        fitted = np.linalg.lstsq(information[:, own, own].sum(axis=0), score[:, own].sum(axis=0))[0]
        gains.append(fitted @ score[:, own].sum(axis=0))
    return float(fitted[0]) if gains[1] > gains[0] else None


def knot_equations(
    excess: np.ndarray, variance: np.ndarray, shares: np.ndarray, tents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's normal equations for the knots, with its orders' counts left free.

    Parameters
    ----------
    excess, variance : ndarray
        The counts beyond any known background, (pixel, bin); the variance is infinite in bins
        that are not used.
    shares, tents : ndarray
        The orders' profiles, and the `knot_shapes` with any others to fit.
    """
    orders = shares.shape[1]
    terms = np.concatenate([shares, tents, excess[:, np.newaxis]], axis=1)
    products = terms / variance[:, np.newaxis] @ terms.transpose(0, 2, 1)
    own = products[:, :orders, :orders] + 1e-12 * np.eye(orders)
    cross = products[:, :orders, orders:]
    left = products[:, orders:, orders:] - cross.transpose(0, 2, 1) @ np.linalg.solve(own, cross)
    return left[:, :-1, :-1], left[:, :-1, -1]


def solve_knots(
    information: np.ndarray, score: np.ndarray, light: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit an array's background to its pixels' `knot_equations`.

    Returns
    -------
    knots : ndarray
        The counts a bin at each knot, for a typical pixel.
    factor, variance : ndarray
        Each pixel's factor on them, and its variance, which includes that of the knots.
    """
    alike = information.sum(axis=(1, 2))
    weight = 1 / (1 + alike * (WING_ERROR * light / 10) ** 2)
    # A hot pixel counts for no more than the brighter ones of the rest.
    own = np.abs(score.sum(axis=1)) / np.maximum(alike, 1e-12)
    weight /= np.maximum(own / (3 * np.quantile(own, 0.9) + 3 * abs(level)), 1)
    bend = np.diff(np.eye(KNOTS), axis=0)[1:] / abs(level)
    covariance = np.linalg.inv(
        np.tensordot(weight, information, 1) + bend.T @ bend + np.eye(KNOTS) / (30 * level) ** 2
    )
    knots = covariance @ (weight @ score)
    knots = np.maximum(knots, 0) if level > 0 else np.minimum(knots, 0)
    expected = np.maximum(weight * (information @ knots @ knots), 1e-9)
    seen = weight * (score @ knots)
    factor, variance = shrink(np.maximum(seen, 0), expected)
    # Leaving out the counts that noise made negative has raised the mean.
    factor *= np.clip(seen.sum() / max(factor @ expected, 1e-9), 0.5, 2)
    under_peaks = np.array([0, 0.25, 0.5, 0.25])
    common = under_peaks @ covariance @ under_peaks / max((under_peaks @ knots) ** 2, 1e-30)
    return knots, factor, variance + factor**2 * min(common, 1)


def peakedness(counts: np.ndarray, lag: int) -> float:
    """Return how much oftener a pixel's pulses are a bin apart than `lag` bins: 0 if smooth."""
    photons = counts.sum(axis=1)
    near, far = (np.sum(1.0 * counts[:, n:] * counts[:, :-n], axis=1) for n in (1, lag))
    weight = 1 / (photons + 5.0) ** 2
    return float(weight @ near / max(weight @ far, 1e-30) - 1)
