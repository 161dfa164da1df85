"""Finding the array's gain roughly, over a range so wide that a fit could lock on the wrong order.

A few thousand photons are tried at every gain in that range, in some spans of time, each with a
mix of orders of its own. A fine fit starts from the path through time that suits them best.
"""

from dataclasses import dataclass

import numpy as np

from momos.events.thinning import PhotonSample
from momos.response.gain.scores import fit_mix, peak_bins
from momos.response.spread_function import SpreadFunction

#: Log gains up to the first of these are expected, up to the second followed, and up to the third
#: recognised for what they are.
USUAL_DRIFT, MOST_DRIFT, _SEARCHED = 0.055, 0.105, 0.25
#: What it costs in log likelihood to believe in a drift that is usual, followed, or recognised.
_DOUBTS = (12, 25, 50)
#: A second gain that comes within this log likelihood of the best leaves the orders in doubt.
_CLEAR_LEAD = 8
#: What it costs to change the gain from one span to the next: at all, and for each σ.
_JUMP_COST, _COST_PER_SIGMA = 8, 1.5
_SPANS, _SPAN_PHOTONS = 16, 128
_LEAST_PHOTONS = 30
_MIX_ROUNDS = 12


@dataclass(frozen=True)
class RoughGain:
    """Log gains at some times, and how far from them lies another that fits as well, if one does."""

    times: np.ndarray
    log_gain: np.ndarray
    rival: float | None = None

    @property
    def level(self) -> float:
        """The log gain that holds in the middle of the spans, when they are sorted by it."""
        return float(np.sort(self.log_gain)[len(self.log_gain) // 2])


UNMOVED = RoughGain(np.zeros(1), np.zeros(1))


def search_gain(
    msf: SpreadFunction, sample: PhotonSample, usable: np.ndarray, width: float
) -> RoughGain:
    """Search for the gain of the `usable` pixels, whose narrowest peaks are `width` in log gain."""
    spans = peak_bins(msf).reshape(-1, 2) * np.exp([-USUAL_DRIFT, _SEARCHED])
    time, pixel, height = _choose_photons(sample, usable.ravel(), spans)
    if time.size < _LEAST_PHOTONS:
        return UNMOVED
    reach = int(np.clip(2 * _SEARCHED / width, 10, 150))
    trials = np.arange(-reach, reach + 1) * _SEARCHED / reach
    likelihood = _likelihoods(msf, pixel, height, trials, spans)
    doubt = np.r_[0, _DOUBTS][np.searchsorted([0, USUAL_DRIFT, MOST_DRIFT], abs(trials))]
    merit = likelihood - doubt / len(time)
    path = _best_path(merit, trials / width)
    if np.all(path == reach):
        return UNMOVED
    shifts = np.arange(-2 * reach, 2 * reach + 1)
    moved = np.clip(path[:, np.newaxis] + shifts, 0, 2 * reach)
    total = np.take_along_axis(merit, moved, axis=1).sum(axis=0)
    # The steady gain is not a rival: the doubts alone made it a peak.
    total[np.all(moved == reach, axis=0)] -= _DOUBTS[0]
    near = total > total[2 * reach] - _CLEAR_LEAD
    apart = np.cumsum(~near)
    rivals = shifts[near & (apart != apart[2 * reach]) & (abs(shifts) * trials[-1] > 2 * width * reach)]
    rival = float(rivals[len(rivals) // 2] * _SEARCHED / reach) if len(rivals) else None
    return RoughGain(time.mean(axis=1), trials[path], rival)


def _choose_photons(
    sample: PhotonSample, usable: np.ndarray, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return times, pixels and heights in bins, each (span, photon), with no pixel to the fore."""
    random = np.random.default_rng(0)
    wanted = _SPANS * _SPAN_PHOTONS
    some = slice(None, None, max(len(sample.time) // (32 * wanted), 1))
    time, pixel, height = (column[some] for column in sample)
    low, high = spans[pixel].T
    kept = np.flatnonzero(usable[pixel] & (height >= np.ceil(low)) & (height < high))
    in_pixel = np.bincount(pixel[kept])
    most = 3 * np.quantile(in_pixel[in_pixel > 0], 0.9) if len(kept) else 0
    kept = kept[random.random(len(kept)) * in_pixel[pixel[kept]] < most]
    count = int(np.clip(len(kept) // _SPAN_PHOTONS, 1, _SPANS))
    kept = random.choice(kept, min(len(kept) // count * count, wanted), replace=False)
    kept = kept[np.argsort(time[kept], kind="stable")].reshape(count, -1)
    return time[kept], pixel[kept], height[kept] + random.random(kept.shape)


def _likelihoods(
    msf: SpreadFunction, pixel: np.ndarray, height: np.ndarray, trials: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """Return the log likelihood of each span's photons at each trial, (span, trial)."""
    shrink = np.exp(-trials, dtype=np.float32)
    fiber, place = np.divmod(pixel, msf.window.shape[1])
    bins = np.minimum(height[..., np.newaxis] * shrink, msf.grid.bins - 1).astype(np.intp)
    peaks = np.zeros((*bins.shape, msf.center.shape[1]), np.float32)
    for own_fiber, run in msf.parts():
        here = (fiber == own_fiber) & (place >= run.start) & (place < run.stop)
        if here.any():
            shares = msf.profiles(own_fiber, run)
            peaks[here] = shares[place[here, np.newaxis] - run.start, :, bins[here]]
    peaks *= shrink[:, np.newaxis]
    # Backgrounds that are level, or fall away from the trigger's threshold, do not move with gain.
    low, high = np.moveaxis(spans[pixel], -1, 0)[..., np.newaxis]
    falls = np.array([0.01, 3, 10, 30]) / (high - low)
    smooth = falls * np.exp(-falls * (height[..., np.newaxis] - low)) / -np.expm1(-falls * (high - low))
    smooth = np.broadcast_to(smooth[:, :, np.newaxis], (*bins.shape, smooth.shape[-1]))
    components = np.concatenate([peaks, smooth], axis=-1, dtype=np.float32)
    components = np.ascontiguousarray(components.transpose(0, 2, 3, 1))
    mix = fit_mix(components, np.ones(height.shape[1], np.float32), _MIX_ROUNDS) / height.shape[1]
    return np.log((mix[..., np.newaxis, :] @ components)[..., 0, :] + 1e-30).sum(axis=-1)


def _best_path(merit: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Return each span's trial on the path of most merit, less what its changes cost (Viterbi)."""
    distance = abs(sigmas[:, np.newaxis] - sigmas)
    cost = (distance > 0) * (_JUMP_COST + _COST_PER_SIGMA * distance)
    best, origins = merit[0], []
    for span in merit[1:]:
        options = best - cost
        origins.append(options.argmax(axis=1))
        best = span + options.max(axis=1)
    path = [best.argmax()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1])
