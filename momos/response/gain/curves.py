"""Smooth curves through noisy gains, with as much detail as the noise allows, or none."""

from dataclasses import dataclass

import numpy as np

from momos.events.thinning import PhotonSample
from momos.response.gain.scores import look_up
from momos.response.gain.search import UNMOVED, RoughGain
from momos.response.neighbors import robust_scatter

#: A term of the gain is kept if it stands this many σ from nothing,
SIGNIFICANCE = 4.0
#: and moves the peaks by this share of their width, under which the MSF itself is not sure.
LEAST_SHIFT = 0.01

_MOST_SPANS, _LEAST_SPAN_PHOTONS = 128, 100
_MOST_ROUNDS = 12
_FLUTTER_BY_CHANCE = 0.5


@dataclass(frozen=True)
class GainCurve:
    """Log gains and their variances, at ascending places."""

    places: np.ndarray
    value: np.ndarray
    variance: np.ndarray

    def __call__(self, places: np.ndarray) -> np.ndarray:
        """Return the curve at other places: straight between its own, and level beyond them."""
        return np.interp(places, self.places, self.value)


def smooth(noisy: GainCurve, least: float, *, centered: bool) -> GainCurve | None:
    """Return the likeliest curve under noisy values, or None if they are zero within their noise.

    The curve is a line, a step or a random walk, of the size that makes the values most probable.
    If `centered`, their mean is left out. A curve whose RMS is under `least` is nothing.
    """
    if len(noisy.places) < 2 or not np.ptp(noisy.places):
        return None
    weight = 1 / noisy.variance
    share, root = weight / weight.sum(), np.sqrt(weight)
    x = (noisy.places - noisy.places[0]) / np.ptp(noisy.places)
    centering = np.eye(len(x)) - share
    values = root * (centering @ noisy.value if centered else noisy.value)
    best, found = SIGNIFICANCE**2, None
    before = np.cumsum(share)[:-1]
    contrast = np.cumsum(share * (centering @ noisy.value))[:-1] ** 2 / (before * (1 - before))
    step = x > x[contrast.argmax()]
    # The step had its choice of places, which the others had not.
    kernels = (
        (np.outer(x, x), 0),
        (np.outer(step, step), 2 * np.log(len(x))),
        (np.minimum.outer(x, x), 0),
    )
    for kernel, handicap in kernels:
        kernel = centering @ kernel @ centering.T + (0 if centered else 0.1)
        power, modes = np.linalg.eigh(kernel * np.outer(root, root))
        signal = np.geomspace(1e-10, 0.1, 46)[:, np.newaxis] * power.clip(0)
        along, trust = values @ modes, signal / (1 + signal)
        evidence = trust @ along**2 - np.log1p(signal).sum(axis=1) - handicap
        if evidence.max() > best:
            best, trust = evidence.max(), trust[evidence.argmax()]
            found = GainCurve(
                noisy.places, modes @ (trust * along) / root, modes**2 @ trust / weight
            )
    if found is None or np.sqrt(share @ found.value**2) < least:
        return None
    return found


def _with_flutter(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Raise the variance to what neighbouring values differ by, which no curve could follow."""
    if len(values) < 3:
        return variance
    bends = np.diff(values, 2) / np.sqrt(np.convolve(variance, [1, 4, 1], "valid"))
    return variance * max(robust_scatter(bends) ** 2 - _FLUTTER_BY_CHANCE, 1)


def fit_time_curve(
    sample: PhotonSample,
    scores: np.ndarray,
    least: float,
    corrected: GainCurve | None,
    start: RoughGain = UNMOVED,
) -> GainCurve | None:
    """Return the array's log gain in time, about its mean, or None if none is left to correct.

    Parameters
    ----------
    sample : PhotonSample
        Some of the photons.
    scores : ndarray
        A photon's score at the gain ``start.level``, (fiber, pixel, bin).
    least : float
        The smallest RMS change in log gain that counts.
    corrected : GainCurve or None
        What the heights have been corrected for already. The result includes it.
    start : RoughGain
        Where to begin.
    """
    spans = min(len(sample.time) // _LEAST_SPAN_PHOTONS, _MOST_SPANS)
    if spans < 2:
        return None
    some = sample.time[:: max(len(sample.time) // (100 * spans), 1)]
    span = np.searchsorted(np.quantile(some, np.arange(1, spans) / spans), sample.time)
    photons = np.bincount(span)
    times = np.bincount(span, sample.time) / np.maximum(photons, 1)
    nearest = abs(times[:, np.newaxis] - start.times).argmin(axis=1)
    log_gain, found = start.log_gain[nearest] - start.level, None
    for _ in range(_MOST_ROUNDS):
        if log_gain.any():
            heights = (sample.height_bin + 0.5) * np.exp(-log_gain)[span]
            score = look_up(scores, sample.pixel, heights)
        else:
            score = scores.ravel()[sample.pixel * scores.shape[-1] + sample.height_bin]
        seen = np.bincount(span, score**2)
        known = seen > 0
        if known.sum() < 2:
            return None
        # Spans of few photons that happen to score low must not pass for precise.
        information = seen + _LEAST_SPAN_PHOTONS / 10 * seen.sum() / photons.sum()
        asked = (log_gain + np.bincount(span, score) / information)[known]
        variance = _with_flutter(asked, 1 / information[known])
        found = smooth(GainCurve(times[known], asked, variance), least, centered=True)
        if found is None:
            return None
        change = found(times) + np.average(asked, weights=information[known]) - log_gain
        log_gain = log_gain + change
        if np.all(change[known] ** 2 < found.variance / 4 + (least / 2) ** 2):
            break
    if corrected is None:
        return found
    whole = GainCurve(times[known], asked + corrected(times[known]), variance)
    return smooth(whole, least, centered=True)
