"""The mean behind each sample's count, from which its variance follows.

An error taken from a sample's own count is smallest when the count is low by chance, and is zero
for an empty sample. So a faint sample's photons are spread along its order, until enough are
pooled. None is made or lost on the way, which keeps the variance of any sum right.
"""

import numpy as np

#: A pool of this many photons is spread no further, and one of half as many begins to settle.
_ENOUGH = 16.0
#: The deviances from the light around between which a faint line comes to keep its photons.
_LINE_DEVIANCE = (2.0, 7.0)
#: Each pool is this many times wider than the last.
_WIDER = 4
#: Seeing no photon in a whole fiber does not prove that none was expected.
_UNSEEN = 0.25
#: No sample is taken to get less than this share of the mean sample's light.
_LEAST_LIGHT = 1e-3


def expected_counts(
    counts: np.ndarray, usable: np.ndarray, flat: np.ndarray | None = None
) -> np.ndarray:
    """Return a positive estimate of the means of counts shaped (fiber, pixel, order).

    Pooled photons are dealt out in proportion to the `flat`, if there is one.
    """
    counts, weights = np.nan_to_num(counts), usable.astype(float)
    light = np.ones(counts.shape) if flat is None else np.nan_to_num(flat).clip(0)
    light = light + _LEAST_LIGHT * light.mean(axis=(1, 2), keepdims=True) + 1e-100
    near = _with_neighbours(counts, weights)
    pooled = _pooled(near * weights, light * weights, _false_counts(counts, weights) * weights)
    least = _UNSEEN * light / light.sum(axis=(1, 2), keepdims=True)
    return np.maximum(np.where(usable, pooled, near), least)


def window_sums(values: np.ndarray, half_width: int) -> np.ndarray:
    """Sum (fiber, pixel, order) over the pixels within `half_width` of each."""
    running = np.cumsum(np.pad(values, ((0, 0), (half_width + 1, half_width), (0, 0))), axis=1)
    return running[:, 2 * half_width + 1 :] - running[:, : values.shape[1]]


def _with_neighbours(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Move each count towards the mean of the two beside it, as far as it agrees with them."""
    beside = window_sums(weights, 1) - weights
    mean = (window_sums(counts * weights, 1) - counts * weights) / np.maximum(beside, 1)
    level = np.abs(counts + mean) / 2 + 1
    noise = level * (1 + 1 / np.maximum(beside, 1))
    # The spectrum itself is allowed to differ by a tenth from its neighbours' mean.
    trust = (beside > 0) * level / (noise + (0.1 * level) ** 2)
    agreement = np.exp(-(((counts - mean) ** 2 / noise / 20) ** 2))
    return counts + trust * agreement * (mean - counts)


def _false_counts(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Estimate the darks or bleed that were subtracted, from how far counts fall below zero."""
    below = window_sums(np.maximum(-counts, 0) * weights, 32) / window_sums(weights, 32).clip(1)
    # The first term holds for far less than one count, and the second for many.
    return np.hypot(below, 2 * np.pi * below**2)


def _pooled(counts: np.ndarray, light: np.ndarray, false: np.ndarray) -> np.ndarray:
    """Spread each sample's counts over the narrowest pool that is full, or that holds a line."""
    settled, unsettled, half_width = np.zeros(counts.shape), np.ones(counts.shape), 1
    while half_width < counts.shape[1] and unsettled.any():
        parts = counts * unsettled, light * unsettled, false * unsettled
        share = _settling(*parts, half_width)
        if half_width == 1:
            settled += share * counts
        else:
            room = window_sums(parts[1], half_width).clip(parts[1] + 1e-300)
            settled += parts[1] * window_sums(share * parts[0] / room, half_width)
        unsettled *= 1 - share
        # Running sums would lose so small a remainder in rounding.
        unsettled[unsettled < 1e-3] = 0
        half_width *= _WIDER
    left, whole = (np.sum(each, (1, 2), keepdims=True) for each in (counts * unsettled, light))
    room = np.sum(light * unsettled, (1, 2), keepdims=True)
    return settled + light * unsettled * (left / room.clip(1e-300) + _UNSEEN / whole.clip(1e-300))


def _settling(
    counts: np.ndarray, light: np.ndarray, false: np.ndarray, half_width: int
) -> np.ndarray:
    """Return the share of each sample's counts that need no wider pool than this."""
    here, room, noise = (window_sums(each, half_width).clip(0) for each in (counts, light, false))
    full = 2 * here**2 / (here + noise + 1e-9) / _ENOUGH - 1
    around, space = (window_sums(each, 32 * half_width) for each in (counts, light))
    # With one photon more, so that a lone photon in the dark is no line.
    usual = room * ((around - here).clip(0) + 1) / (space - room).clip(1e-3 * room + 1e-300)
    usual = usual + noise + 1e-9
    seen = np.maximum(here + noise - 1, usual)
    deviance = 2 * (seen * np.log(seen / usual) - seen + usual)
    line = np.pad(np.interp(deviance, _LINE_DEVIANCE, (0, 1)), ((0, 0), (1, 1), (0, 0)))
    # A line's wings stay with it.
    return np.max([full, line[:, :-2], line[:, 1:-1], line[:, 2:]], axis=0).clip(0, 1)
