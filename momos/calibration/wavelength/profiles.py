"""Fits of Gaussian lines and blends, all windows of a spectrum at once."""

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


ROOT_TWO_PI = np.sqrt(2 * np.pi)
_WINDOW_SIGMAS = 3.5
#: How far a real line may depart from a Gaussian, as a share of its height.
_SHAPE_ERROR = 0.01
_ITERATIONS = 7
_SHIFT, _WIDTH, _LEVEL, _SLOPE, _FACTOR = range(5)


@dataclass(frozen=True)
class Blends:
    """What each window is expected to hold: lines that move together, shaped (window, line).

    `position` is in pixels. `counts` is a guess, good to `spread` for each line alone and to a
    free factor for all together.
    """

    position: np.ndarray
    counts: np.ndarray
    spread: np.ndarray


@dataclass(frozen=True)
class Profiles:
    """For each window: how far its lines lie from the guess, their σ, and each line's counts."""

    shift: np.ndarray
    shift_error: np.ndarray
    sigma: np.ndarray
    counts: np.ndarray


def fit_profiles(
    arc: Arc,
    row: np.ndarray,
    center: np.ndarray,
    sigma: np.ndarray,
    blends: Blends,
    sigma_spread: float,
) -> Profiles:
    """Fit pixel-integrated Gaussians on a sloping background, about each centre.

    Windows come sorted by row and centre. `sigma` is the expected width, known to the share
    `sigma_spread`. Errors include what is unknown of a blend's make-up, and grow with a bad fit.
    """
    edges, data, extra, inside = _windows(arc, row, center, sigma)
    height = np.maximum(data.max(axis=1, keepdims=True), 1)
    extra = extra + 0.5 + (_SHAPE_ERROR * height) ** 2
    spread = _prior_spread(data, inside, height[:, 0], sigma, sigma_spread, blends)
    values = np.zeros(spread.shape)  # in units of the prior's spread
    variance = np.maximum(data, 0) + extra
    for iteration in range(_ITERATIONS):
        model, jacobian, _ = _model(edges, center, sigma, blends, values * spread)
        if iteration == 0:
            jacobian[..., [_SHIFT, _WIDTH]] = 0  # find the counts first
        else:
            variance = np.maximum(model, 0) + extra
        jacobian *= spread[:, None]
        weighted = (jacobian * (inside / variance)[..., None]).transpose(0, 2, 1)
        normal = weighted @ jacobian + np.eye(spread.shape[1])
        normal *= 1 + 1e-10 * np.eye(spread.shape[1])  # rounding must not make it singular
        step = np.linalg.solve(normal, weighted @ (data - model)[..., None] - values[..., None])
        values += step[..., 0] * _damping(step[..., 0] * spread, sigma)
    fitted = values * spread
    model, _, counts = _model(edges, center, sigma, blends, fitted)
    misfit = (inside * (data - model) ** 2 / variance).sum(axis=1) + (values**2).sum(axis=1)
    misfit /= np.maximum(inside.sum(axis=1) - 2, 1)
    error = spread[:, _SHIFT] * np.sqrt(np.linalg.inv(normal)[:, 0, 0] * np.maximum(misfit, 1))
    return Profiles(fitted[:, _SHIFT], error, sigma * np.exp(fitted[:, _WIDTH]), counts)


def _windows(
    arc: Arc, row: np.ndarray, center: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Cut out the pixels about each centre, giving none to two windows."""
    reach = _WINDOW_SIGMAS * sigma + 1
    half = int(np.ceil(reach.max()))
    edges = np.floor(center).astype(int)[:, None] + np.arange(-half, half + 2)
    pixel = edges[:, :-1]
    low, high = np.maximum(center - reach, 0), np.minimum(center + reach, arc.pixels)
    midway, same_row = (center[1:] + center[:-1]) / 2, row[1:] == row[:-1]
    low[1:] = np.maximum(low[1:], np.where(same_row, midway, 0))
    high[:-1] = np.minimum(high[:-1], np.where(same_row, midway, np.inf))
    index = row[:, None], np.clip(pixel, 0, arc.pixels - 1)
    inside = arc.usable[index] & (pixel + 0.5 >= low[:, None]) & (pixel + 0.5 < high[:, None])
    return edges, arc.counts[index] * inside, arc.extra_variance[index], inside


def _prior_spread(
    data: np.ndarray,
    inside: np.ndarray,
    height: np.ndarray,
    sigma: np.ndarray,
    sigma_spread: float,
    blends: Blends,
) -> np.ndarray:
    """Return the prior's σ for shift, log width, level, slope, common factor and each line."""
    floor = np.maximum(np.where(inside, data, height[:, None]).min(axis=1), 0)
    level = floor + 3 * np.sqrt(floor) + 1 + _SHAPE_ERROR * height
    ones = np.ones(len(sigma))
    return np.column_stack(
        [2 * sigma, sigma_spread * ones, level, 0.05 * floor, 3 * ones, blends.spread]
    )


def _model(
    edges: np.ndarray, center: np.ndarray, sigma: np.ndarray, blends: Blends, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the model, its derivatives and each line's counts."""
    from scipy.special import ndtr

    width = (sigma * np.exp(values[:, _WIDTH]))[:, None, None]
    z = (edges[..., None] - (blends.position + values[:, [_SHIFT]])[:, None]) / width
    density = np.exp(-0.5 * z**2) / ROOT_TWO_PI
    shape = np.diff(ndtr(z), axis=1)
    counts = blends.counts * (1 + values[:, [_FACTOR]]) + values[:, _FACTOR + 1 :]
    ramp = ((edges[:, :-1] + 0.5 - center[:, None]) / sigma[:, None])[..., None]
    each = counts[..., None]
    model = (shape @ each + ramp * values[:, _SLOPE, None, None])[..., 0] + values[:, [_LEVEL]]
    derivatives = [
        -np.diff(density @ each, axis=1) / width,
        -np.diff((density * z) @ each, axis=1),
        np.ones_like(ramp),
        ramp,
        shape @ blends.counts[..., None],
        shape,
    ]
    return model, np.concatenate(derivatives, axis=2), counts


def _damping(step: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Shorten any step that would move or widen a line further than its derivatives hold."""
    size = np.maximum(np.abs(step[:, _SHIFT]) / (0.5 * sigma), np.abs(step[:, _WIDTH]) / 0.25)
    return 1 / np.maximum(size, 1)[:, None]
