"""Finding the array's gain roughly, over a range so wide that a fit could lock on the wrong order.

A few thousand photons are tried at every gain in that range, in some spans of time, each with a
mix of orders of its own. A fine fit starts from the path through time that suits them best.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momos.events.thinning import PhotonSample
from momos.response.gain.scores import fit_mix, peak_bins
from momos.response.spread_function import SpreadFunction

#: Log gains up to the first of these are expected, up to the second followed, and up to the third
#: recognised for what they are.
USUAL_DRIFT, MOST_DRIFT, _SEARCHED = 0.055, 0.105, 0.25
#: What it costs in log likelihood to believe in a drift that is usual, followed, or recognised.
_DOUBTS = (12, 25, 50)
#: A second gain that comes within this log likelihood of the best leaves the orders in doubt.
_CLEAR_LEAD = 10
#: What it costs to change the gain from one span to the next: at all, and for each σ.
_JUMP_COST, _COST_PER_SIGMA = 8, 1.5
_SPANS, _SPAN_PHOTONS = 16, 128
_LEAST_PHOTONS = 30
#: The trials are this many σ apart, and the likelihood is interpolated at so many points between.
_TRIAL_STEP, _REFINEMENT = 0.8, 5
_MIX_ROUNDS = 12


@dataclass(frozen=True)
class RoughGain:
    """Log gains at some times, and the shift of them all that fits as well, if one does."""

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
    steps = int(np.clip(_SEARCHED / (_TRIAL_STEP * width), 5, 80))
    likelihood = _likelihoods(
        msf, pixel, height, np.linspace(-1, 1, 2 * steps + 1) * _SEARCHED, spans
    )
    likelihood, zero = _refine(likelihood), steps * _REFINEMENT
    trials = (np.arange(2 * zero + 1) / zero - 1) * _SEARCHED
    doubt = np.r_[0, _DOUBTS][np.searchsorted([0, USUAL_DRIFT, MOST_DRIFT], abs(trials))]
    merit = likelihood - doubt / len(time)
    path = _best_path(merit, trials / width)
    if np.all(path == zero):
        return UNMOVED
    return RoughGain(time.mean(axis=1), trials[path], _rival(merit, path, trials, width))


def _refine(values: np.ndarray) -> np.ndarray:
    """Put more columns between those of a table, by cubic interpolation."""
    padded = np.pad(values, ((0, 0), (1, 1)), mode="edge")
    x = np.arange(_REFINEMENT) / _REFINEMENT
    weights = np.array([[0, -1, 2, -1], [2, 0, -5, 3], [0, 1, 4, -3], [0, 0, -1, 1]]) / 2
    between = sliding_window_view(padded, 4, axis=1) @ weights @ np.vander(x, 4, increasing=True).T
    return np.column_stack([between.reshape(len(values), -1), values[:, -1]])


def _rival(merit: np.ndarray, path: np.ndarray, trials: np.ndarray, width: float) -> float | None:
    """Return a shift of the whole path that does nearly as well, beyond some that do not."""
    shifts = np.arange(-path.min(), len(trials) - path.max())
    total = np.take_along_axis(merit, path[:, np.newaxis] + shifts, axis=1).sum(axis=0)
    offsets, own = shifts * (trials[1] - trials[0]), path.min()
    near = total > total[own] - _CLEAR_LEAD
    valleys = np.cumsum(~near)
    # Within the peak's own width, only the steady gain's freedom from doubt makes a second summit.
    rivals = near & (valleys != valleys[own]) & (abs(offsets) > 2 * width)
    return float(offsets[rivals][total[rivals].argmax()]) if rivals.any() else None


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
    rows = kept[np.argsort(time[kept], kind="stable")].reshape(count, -1)
    return time[rows], pixel[rows], height[rows] + random.random(rows.shape)


def _likelihoods(
    msf: SpreadFunction,
    pixel: np.ndarray,
    height: np.ndarray,
    trials: np.ndarray,
    spans: np.ndarray,
) -> np.ndarray:
    """Return the log likelihood of each span's photons at each trial, (span, trial)."""
    shrink = np.exp(-trials, dtype=np.float32)
    fiber, place = np.divmod(pixel, msf.window.shape[1])
    position = np.clip(height[..., np.newaxis] * shrink - 0.5, 0, msf.grid.bins - 1.001)
    bins = position.astype(np.intp)
    past = (position - bins).astype(np.float32)[..., np.newaxis]
    peaks = np.zeros((*bins.shape, msf.center.shape[1]), np.float32)
    for own_fiber, run in msf.parts():
        here = (fiber == own_fiber) & (place >= run.start) & (place < run.stop)
        if here.any():
            shares = msf.profiles(own_fiber, run).transpose(0, 2, 1).astype(np.float32, order="C")
            cells = (place[here, np.newaxis] - run.start) * msf.grid.bins + bins[here]
            low, high = (
                shares.reshape(-1, shares.shape[-1]).take(cells + i, axis=0) for i in (0, 1)
            )
            peaks[here] = low + (high - low) * past[here]
    peaks *= shrink[:, np.newaxis]
    # Backgrounds that are level, or fall away from the trigger's threshold, do not move with gain.
    low, high = np.moveaxis(spans[pixel], -1, 0)[..., np.newaxis]
    falls = np.array([0.01, 3, 10, 30]) / (high - low)
    smooth = (
        falls * np.exp(-falls * (height[..., np.newaxis] - low)) / -np.expm1(-falls * (high - low))
    )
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
