"""Following the row of peaks from one pixel along the whole array.

The phase law has one shape up to a gain, and the orders' strengths change slowly. So a block of
pixels predicts the next block's histograms but for their gains, which a scan then finds.
"""

from dataclasses import dataclass

import numpy as np

from momos.calibration.flat.pixel_fits import Fitter, PixelFits, Prior
from momos.response import model
from momos.response.model import GAIN, WIDTH

#: How far a pixel's shape may be from its neighbours' before the array has been learnt.
#                            gain slope curve cubic width width_slope tail tail_length
NEIGHBOR_COVARIANCE = np.diag([0.3, 0.04, 0.06, 0.03, 0.2, 0.2, 0.06, 0.25]) ** 2
_BLOCKS = 32
_PIXELS_A_BLOCK = 3
_GAIN_RANGE, _GAINS_AT_ONCE = np.log(2.5), 48
#: The shape follows a block's fits only this far, so that one wrong block is outvoted by the next.
_DRIFT = 0.25


@dataclass(frozen=True)
class Trace:
    """One numbering of the peaks along the array: each block's typical shape and photons."""

    blocks: list[np.ndarray]
    shapes: np.ndarray
    light: np.ndarray
    cost: np.ndarray

    @property
    def positions(self) -> np.ndarray:
        """The middle pixel of each block."""
        return np.array([block[len(block) // 2] for block in self.blocks])

    @property
    def shares(self) -> np.ndarray:
        """Each order's share of a block's photons."""
        return self.light / np.maximum(self.light.sum(axis=1, keepdims=True), 1e-9)

    def prior(self, size: int) -> Prior:
        """Return a prior for each of the array's pixels."""
        mean = [np.interp(np.arange(size), self.positions, column) for column in self.shapes.T]
        return Prior(np.column_stack(mean), NEIGHBOR_COVARIANCE)


def split_blocks(pixels: np.ndarray) -> list[np.ndarray]:
    """Part pixels into blocks of neighbours."""
    return np.array_split(pixels, np.clip(len(pixels) // _PIXELS_A_BLOCK, 1, _BLOCKS))


def typical_pixels(fitter: Fitter, block: np.ndarray) -> np.ndarray:
    """Return a few pixels near a block's middle that look like the rest: not hot, say."""
    near = block[max(len(block) // 2 - 5, 0) :][:11]
    counts = fitter.counts[near]
    height, total = np.arange(fitter.bins) + 0.5, counts.sum(axis=1)
    spread = np.sqrt((counts @ height**2) * total / (counts @ height) ** 2 - 1 + 1e-9)
    traits = np.log(np.column_stack([total, spread]))
    oddness = np.abs(traits - np.median(traits, axis=0)).sum(axis=1)
    return np.sort(near[np.argsort(oddness, kind="stable")[:_PIXELS_A_BLOCK]])


def trace(
    fitter: Fitter, blocks: list[np.ndarray], first: int, shape: np.ndarray, light: np.ndarray
) -> Trace:
    """Follow the peaks outwards from block `first`, which has this shape and these photons."""
    shapes, lights = np.tile(shape, (len(blocks), 1)), np.tile(light, (len(blocks), 1))
    costs = [np.empty(0)] * len(blocks)
    for index in [*range(first, len(blocks)), *range(first - 1, -1, -1)]:
        before = index - np.sign(index - first)
        pixels = typical_pixels(fitter, blocks[index])
        prior = Prior(shapes[before].copy(), NEIGHBOR_COVARIANCE)
        fits = fit_like(fitter, pixels, prior.mean, lights[before], prior)
        costs[index] = fits.deviance + prior.distance(pixels, fits.shape)
        shapes[index] = prior.mean + _DRIFT * (np.median(fits.shape, axis=0) - prior.mean)
        lights[index] = np.median(fits.amplitudes, axis=0)
    return Trace(blocks, shapes, lights, np.concatenate(costs))


def fit_like(
    fitter: Fitter,
    pixels: np.ndarray,
    shape: np.ndarray,
    light: np.ndarray,
    prior: Prior,
    iterations: int = 15,
) -> PixelFits:
    """Fit neighbouring pixels whose histograms should be like this one, but for their gains."""

    def attempt(some: np.ndarray, template: np.ndarray) -> tuple[PixelFits, np.ndarray]:
        start = np.tile(shape, (len(some), 1))
        start[:, GAIN] = _scan_gains(fitter, some, shape, template)
        start[:, WIDTH] += 0.1
        fits = fitter.fit(some, fitter.start(some, start), prior, iterations)
        surprise = prior.distance(some, fits.shape) + _cost_of_changes(fits.amplitudes, light)
        return fits, fits.deviance + surprise

    fits, cost = attempt(pixels, light)
    doubtful = (fits.unlikeness(light / max(light.sum(), 1e-9)) > 0.015) | (
        cost - fits.deviance > 25
    )
    poor = fits.deviance > 2 * np.count_nonzero(fitter.counts[pixels], axis=1) + 0.01 * light.sum()
    rows = np.flatnonzero(doubtful | poor)
    for template in _changed_light(light) if len(rows) else ():
        other, other_cost = attempt(pixels[rows], template)
        better = other_cost < cost[rows]
        fits.update(other.select(better))
        cost[rows[better]] = other_cost[better]
    return fits


def _cost_of_changes(amplitudes: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Charge for each order whose light jumps: a filter's edge changes one, a slip changes all."""
    faint = 0.03 * light.sum() + 3
    jumps = np.log((amplitudes + faint) / (light + faint)) / np.log(2)
    return 8 * np.minimum(jumps**2, 1).sum(axis=1)


def _changed_light(light: np.ndarray) -> list[np.ndarray]:
    """Return the light as it would be if an end order went dark, or a dark one near them lit up."""
    order, lit = np.arange(len(light)), np.flatnonzero(light >= 0.1 * light.max())
    dark = np.setdiff1d(order[max(lit[0] - 2, 0) : lit[-1] + 3], lit)
    return [
        np.where(order > lit[0], light, 0),
        np.where(order < lit[-1], light, 0),
        *(np.where(order == each, light[lit].mean(), light) for each in dark),
    ]


def _scan_gains(
    fitter: Fitter, pixels: np.ndarray, shape: np.ndarray, light: np.ndarray
) -> np.ndarray:
    """Return the gain at which each histogram is most like a slightly blurred template."""
    energy = fitter.energy[pixels[len(pixels) // 2]]
    blurred = shape.copy()
    blurred[WIDTH] += 0.25
    blurred[GAIN] += np.log(1024 / model.centers(shape, energy).max().clip(1))
    template = (light / max(light.sum(), 1e-9) + 0.002) @ model.profiles(
        blurred[np.newaxis], energy, 2048
    )[0]
    log_template = np.log(template + 1e-6)
    step = 0.7 * model.sigmas(blurred, energy)[-1] / 1024
    gains = shape[GAIN] + np.arange(-_GAIN_RANGE, _GAIN_RANGE, np.clip(step, 0.0005, 0.02))
    log_stretch, counts = blurred[GAIN] - gains, fitter.counts[pixels]
    lit = np.flatnonzero(counts.any(axis=0))
    likelihood = np.outer(counts.sum(axis=1), log_stretch)
    # A few gains at a time stay in the cache.
    for first in range(0, len(gains), _GAINS_AT_ONCE):
        some = slice(first, first + _GAINS_AT_ONCE)
        index = np.outer(np.exp(log_stretch[some]), lit + 0.5).astype(np.intp)
        likelihood[:, some] += counts[:, lit] @ log_template.take(index, mode="clip").T
    return gains[np.argmax(likelihood, axis=1)]
