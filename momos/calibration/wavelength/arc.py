"""A sorted lamp spectrum, made ready for measuring lines."""

from dataclasses import dataclass

import numpy as np

#: The share of another order's light that sorting may leave behind, or take away.
_GHOST_SHARE = 0.01
_LEAST_GAIN = 0.2
_SMOOTHING_PIXELS = 41


@dataclass(frozen=True)
class Arc:
    """A lamp's counts with each pixel's own efficiency divided out, shaped (row, pixel).

    `extra_variance` is what a sample has beyond the Poisson variance of its own counts.
    Counts are zero where they are not `usable`.
    """

    counts: np.ndarray
    extra_variance: np.ndarray
    usable: np.ndarray

    @property
    def pixels(self) -> int:
        """The length of the array."""
        return self.counts.shape[1]

    def flipped(self) -> "Arc":
        """Return the spectrum with its pixels numbered from the other end."""
        return Arc(*(array[..., ::-1] for array in vars(self).values()))


def prepare_arc(
    counts: np.ndarray, variance: np.ndarray, usable: np.ndarray, response: np.ndarray | None
) -> Arc:
    """Mask what cannot be used, and divide out the pixels' efficiencies."""
    usable = np.asarray(usable, dtype=bool) & np.isfinite(counts) & np.isfinite(variance)
    gain = np.ones(counts.shape[1]) if response is None else pixel_gains(response, usable)
    usable = usable & (gain > _LEAST_GAIN)
    gain = np.maximum(gain, _LEAST_GAIN)
    counts = np.where(usable, counts, 0) / gain
    variance = np.where(usable, variance, 0) / gain**2
    light = np.maximum(counts, 0)
    ghosts = _GHOST_SHARE * (light.sum(axis=0) - light)
    return Arc(counts, np.maximum(variance - light, 0) + ghosts**2, usable)


def pixel_gains(response: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return each pixel's efficiency relative to its neighbours', as far as the flat shows it.

    A pixel's efficiency is common to its orders, while noise and ripples in the flat are not.
    So only the scatter that alternate orders share is believed. The blaze is left in: it dims
    a line without moving it.
    """
    good = usable & np.isfinite(response)
    flat = np.where(good, response, 0.0)
    smooth = np.array([_running_median(*row) for row in zip(flat, good, strict=True)])
    smooth = np.where(good, np.maximum(smooth, 0), 0)
    flat = np.where(smooth > 0, flat, 0)
    (even, odd), (even_level, odd_level) = (
        (each[::2].sum(axis=0), each[1::2].sum(axis=0)) for each in (flat, smooth)
    )
    level = even_level + odd_level
    both = np.minimum(even_level, odd_level) > 0.05 * level
    if both.sum() < _SMOOTHING_PIXELS:
        return np.ones(len(level))
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.where(level > 0, (even + odd) / level - 1, 0)
        unshared = (even / even_level - odd / odd_level) ** 2 / (1 / even_level + 1 / odd_level)
        noise = (_variance(unshared[both]) + 1e-12 * level.max()) / level
    shared = max(_variance(excess[both] ** 2) - np.median(noise[both]), 0)
    # One pixel may be far worse than the rest. A line in the flat lamp is in one order only.
    exceptional = both & (excess**2 > 25 * noise) & (unshared < 0.1 * excess**2 * level)
    noise[both] = np.maximum(noise[both], unshared[both] / level[both] / 4)
    return 1 + excess * np.where(exceptional, 1, shared / (shared + noise))


def _variance(squares: np.ndarray) -> float:
    """Return the mean of squared normal deviates from their median, which outliers leave alone."""
    return float(np.median(squares)) / 0.455


def _running_median(values: np.ndarray, good: np.ndarray) -> np.ndarray:
    from scipy.ndimage import median_filter

    if not good.any():
        return np.zeros(len(values))
    smooth = median_filter(values[good], _SMOOTHING_PIXELS, mode="mirror")
    return np.interp(np.arange(len(values)), np.flatnonzero(good), smooth)
