"""What each photon says about its pixel's gain, whatever the light.

A photon's *score* is the slope of its log likelihood with log gain, less the part that a change in
any order's brightness, or in a smooth background, could also give. So at the right gain the mean
score is zero for every spectrum, and a change of colour is never taken for a change of gain. The
mix of orders that is assumed sets only the precision.
"""

from dataclasses import dataclass, replace

import numpy as np

from momos.parallel.workers import Workers
from momos.response import model
from momos.response.spread_function import SpreadFunction

#: Heights more than this many σ under the lowest peak are mostly noise, and are not used.
_SIGMAS_BELOW = 4.0
#: Each smooth background is assumed to hold at least this share, which bounds a stray's score.
_LEAST_BACKGROUND = 0.005
#: Overlapping peaks are slow to win photons back from a background, so it starts this much smaller.
_FIRST_BACKGROUND = 0.05
#: A mix taken from a pixel's own photons biases its score by one over their number. With fewer
#: than this, it is taken from the neighbours alone.
_PHOTONS_FOR_OWN_MIX = 300
#: A neighbour counts for at most this many photons, so that a hot one does not set the mix.
_MOST_FROM_NEIGHBOR = 100
#: The pixels within about this distance count for this many photons, beside the two neighbours'.
_WIDE_PIXELS, _WIDE_PHOTONS = 12, 30
_MIX_ROUNDS = 6


@dataclass(frozen=True)
class Scores:
    """An exposure's scores at trial gains. All but `table` are shaped (fiber, pixel).

    Attributes
    ----------
    table : ndarray
        A photon's score, (fiber, pixel, bin).
    step : ndarray
        The change in log gain that each pixel's photons ask for.
    variance, seen_variance : ndarray
        Of `step`: expected from the number of photons, and summed from their own scores. The
        first is infinite in a pixel that says nothing.
    flat_variance : ndarray
        What the flat's photon noise adds to both.
    """

    table: np.ndarray
    step: np.ndarray
    variance: np.ndarray
    seen_variance: np.ndarray
    flat_variance: np.ndarray


def with_gains(
    msf: SpreadFunction, log_gain: np.ndarray, variance: np.ndarray | float = 0, least: float = 1
) -> SpreadFunction:
    """Return the MSF of pixels whose gains have moved, and are known less well by `variance`.

    `least` is the least gain by which any of the heights have already been divided.
    """
    shape, covariance, gain = msf.shape.copy(), msf.covariance.copy(), np.exp(log_gain)
    shape[..., model.GAIN] += log_gain
    covariance[..., model.GAIN, model.GAIN] += variance
    # The trigger's threshold may have moved with the gain or not. Bins above both are safe.
    first = np.ceil(msf.window[..., 0] * np.maximum(gain, 1 / least))
    last = np.round(msf.window[..., 1] * gain).clip(0, msf.grid.bins)
    window = np.stack([np.minimum(first, last), last], axis=-1).astype(msf.window.dtype)
    # An order's photons stay those that would have passed the threshold in the flat.
    tables = tuple(
        table and replace(table, threshold=table.threshold * own)
        for table, own in zip(msf.tables, gain, strict=False)
    )
    return replace(msf, shape=shape, window=window, covariance=covariance, tables=tables)


def peak_bins(msf: SpreadFunction) -> np.ndarray:
    """Return the bins [first, last) that hold each pixel's peaks, (fiber, pixel, 2)."""
    lowest = (abs(msf.center[:, 0]) - _SIGMAS_BELOW * abs(msf.sigma[:, 0])) / msf.grid.step
    first = np.fmax(np.floor(lowest), msf.window[..., 0])
    return np.stack([first, msf.window[..., 1]], axis=-1).astype(np.intc)


def measure(
    msf: SpreadFunction, counts: np.ndarray, usable: np.ndarray, workers: Workers
) -> Scores:
    """Score histograms (fiber, pixel, bin) against an MSF, in the `usable` pixels."""
    spans = peak_bins(msf) * usable[..., np.newaxis]
    table = np.zeros(counts.shape, np.float32)
    sums = np.zeros((4, *usable.shape))

    def score_part(part: tuple[int, slice]) -> None:
        span = spans[part]
        lit = span[:, 1] > span[:, 0]
        if not lit.any():
            return
        bins = slice(span[lit, 0].min(), span[lit, 1].max())
        used = model.inside(span, msf.grid.bins)[:, bins]
        shares = msf.profiles(*part)[..., bins].astype(np.float32) * used[:, np.newaxis]
        own, flat = (each[part][:, bins].astype(np.float32) * used for each in (counts, msf.flat))
        backgrounds = [smooth_components(used)]
        if msf.dark is not None:
            dark = (msf.dark.rate[part][:, bins] * used).astype(np.float32)
            backgrounds.append((dark / (dark.sum(axis=1, keepdims=True) + 1e-20))[:, np.newaxis])
        components = np.concatenate([shares, *backgrounds], axis=1)
        orders = shares.shape[1]
        start = np.where(np.arange(components.shape[1]) < orders, 1, _FIRST_BACKGROUND)
        mix = _assumed_mix(fit_mix(components, own, _MIX_ROUNDS, start))
        mix[:, orders:] += _LEAST_BACKGROUND
        peaks = _weigh(mix[:, :orders], shares)
        scores = score_table(components, mix, stretch_slope(peaks, used, bins.start))
        table[part][:, bins] = scores
        spread = mix * _project(components, scores**2)
        in_flat = fit_mix(shares, flat, 2) + 1
        photons = own.sum(axis=1)
        sums[(slice(None), *part)] = (
            np.sum(own * scores, axis=1),
            photons * spread.sum(axis=1),
            np.sum(own * scores**2, axis=1),
            photons**2 * np.sum((mix * spread)[:, :orders] / in_flat, axis=1),
        )

    list(workers.map_threads(score_part, msf.parts()))
    total, information, seen, from_flat = sums
    speaks = information > 0
    inverse = speaks / np.where(speaks, information, 1)
    variance = np.where(speaks, inverse, np.inf)
    return Scores(table, total * inverse, variance, seen * inverse**2, from_flat * inverse**2)


def score_table(components: np.ndarray, mix: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return the scores, (pixel, bin), whose mean is zero over each of the components.

    Parameters
    ----------
    components : ndarray
        The histograms of which the light is made, (pixel, component, bin).
    mix : ndarray
        How much of each is assumed, (pixel, component).
    slope : ndarray
        The change in their sum with log gain, (pixel, bin).
    """
    inverse = 1 / (_weigh(mix, components) + 1e-12)
    weighted = components * inverse[:, np.newaxis]
    overlap = (weighted @ components.transpose(0, 2, 1)).astype(float)
    # An order that is off the bins in use has no overlap with anything, itself included.
    own = np.arange(mix.shape[1])
    overlap[:, own, own] += 1e-6 * overlap[:, own, own] + 1e-9
    mimic = np.linalg.solve(overlap, _project(weighted, slope)[..., np.newaxis])[..., 0]
    return (slope - _weigh(mimic.astype(np.float32), components)) * inverse


def stretch_slope(histograms: np.ndarray, used: np.ndarray, first: int = 0) -> np.ndarray:
    """Return the change with log gain of smooth histograms (pixel, bin) that start at bin `first`.

    The ends of the bins in use are no feature of the light, so the slope beside them is zero.
    """
    padded, inside = (np.pad(each, ((0, 0), (2, 2))) for each in (histograms, used))
    at_edges = (7 * (padded[:, 1:-2] + padded[:, 2:-1]) - padded[:, :-3] - padded[:, 3:]) / 12
    flow = at_edges * (first + np.arange(at_edges.shape[1], dtype=np.float32))
    return -np.diff(flow) * (inside[:, :-4] & inside[:, 4:])


def smooth_components(used: np.ndarray) -> np.ndarray:
    """Return three curves of unit sum, of which any parabola over the `used` bins is made."""
    count = np.maximum(used.sum(axis=1, keepdims=True, dtype=np.float32), 1)
    x = (np.cumsum(used, axis=1, dtype=np.float32) - 0.5) / count
    curves = np.stack([(1 - x) ** 2, 2 * x * (1 - x), x**2], axis=1)
    return curves * (3 * used / count).astype(np.float32)[:, np.newaxis]


def fit_mix(
    components: np.ndarray, counts: np.ndarray, rounds: int, start: np.ndarray | float = 1
) -> np.ndarray:
    """Share out counts (..., bin) among components (..., component, bin), by EM."""
    photons = np.full(components.shape[:-1], start, np.float32)
    for _ in range(rounds):
        photons *= _project(components, counts / (_weigh(photons, components) + 1e-12))
    return photons


def _assumed_mix(photons: np.ndarray) -> np.ndarray:
    """Return each pixel's shares, (pixel, component), from photons that its score will not use."""
    total = photons.sum(axis=1, keepdims=True)
    votes = photons * (_MOST_FROM_NEIGHBOR / np.maximum(total, _MOST_FROM_NEIGHBOR))
    distance = abs(np.arange(len(votes))[:, np.newaxis] - np.arange(len(votes)))
    wide = ((distance > 0) * np.exp(-distance / _WIDE_PIXELS)).astype(np.float32) @ votes + 0.1
    mix = (distance == 1) @ votes + _WIDE_PHOTONS * wide / wide.sum(axis=1, keepdims=True)
    mix += photons * (total > _PHOTONS_FOR_OWN_MIX)
    return mix / mix.sum(axis=1, keepdims=True)


def _weigh(amounts: np.ndarray, components: np.ndarray) -> np.ndarray:
    return (amounts[..., np.newaxis, :] @ components)[..., 0, :]


def _project(components: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (components @ values[..., np.newaxis])[..., 0]


def look_up(table: np.ndarray, pixel: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Interpolate a table (..., bin) at flat pixel indices and at heights measured in bins."""
    bins = table.shape[-1]
    place = np.clip(position - 0.5, 0, bins - 1.001).astype(np.float32)
    below = place.astype(np.intp)
    low, high = (table.ravel()[pixel * bins + below + step] for step in (0, 1))
    return low + (high - low) * (place - below)
