"""How the variance of a sample's counts depends on the light that a model puts in it."""

from typing import NamedTuple

import numpy as np

from momos.response.expectation import expected_counts, window_sums
from momos.spectra.extraction import Extraction

#: The half-widths of the neighbourhood that gives a background, and of the hole in its middle,
#: which spans all the samples that share noise with the central one.
_AROUND, _HOLE = 128, 5
#: The sky has a line where it stands this many σ from its surroundings.
_LINE_SIGMAS = 4
#: Counts. A photon where a model has none must be unlikely, but not impossible.
_LEAST_FLOOR = 1e-5


class Noise(NamedTuple):
    """The variance of a fiber's counts less the sky is ``slope * mean + floor``, (order, pixel).

    The slope exceeds 1 where counts were scaled up for lost time, or parted from other orders. The
    floor is the noise of the other orders, the dark, the sky and the calibration.
    """

    slope: np.ndarray
    floor: np.ndarray


def noise_of(extraction: Extraction, fiber: int) -> Noise:
    """Take a fiber's covariance apart into what grows with a sample's own light, and the rest.

    The floor comes from a sample's surroundings: one that rose with the sample's own noise would
    bias a fit.
    """
    usable = (extraction.quality[fiber] == 0).T
    scale = _count_scale(extraction, fiber)[:, np.newaxis]
    counts, flat = np.nan_to_num(extraction.counts[fiber].T), extraction.flat.value[fiber].T
    mean = scale * expected_counts((counts / scale)[None], usable[None], flat[None])[0]
    covariance = np.nan_to_num(extraction.covariance[fiber])
    # Bleed moves photons between orders and leaves their total alone, so a row's sum has none.
    alone = covariance.sum(axis=2).clip(_LEAST_FLOOR)
    bleed = (-covariance).clip(0) / (alone[:, :, np.newaxis] + alone[:, np.newaxis])
    growth = 1 + bleed.sum(axis=2)
    others = np.einsum("pij,pj->pi", bleed, alone)
    floor = others + growth * _around(alone - scale * mean, usable, 0).clip(0)
    slope = scale * growth
    if extraction.sky is not None:
        value, variance = (part[fiber].T for part in extraction.sky)
        known = usable & np.isfinite(value + variance)
        value, variance = np.where(known, [value, variance], 0)
        sky, mean = _steady_sky(value, variance, known), mean - value
        # The sky's own measurement is as noisy, for each count, as it is on the whole.
        each = variance.sum(axis=0) / np.maximum(value.sum(axis=0), np.sqrt(variance.sum(0)) + 1e-9)
        floor = floor + (slope + each) * sky
    response, doubt = (part[fiber].T for part in extraction.divide_flat().response)
    floor = floor + np.nan_to_num(doubt / response**2) * mean**2
    return Noise(slope.T, floor.T + _LEAST_FLOOR)


def _count_scale(extraction: Extraction, fiber: int) -> np.ndarray:
    """Return the counts that each recorded photon stands for, by pixel."""
    shape, times = extraction.counts.shape[::2], extraction.good_times
    live = extraction.live_time - (times.lost_time(shape) if times else np.zeros(shape))[fiber]
    dead_time = extraction.instrument.detector.dead_time.to_value("s")
    busy = np.nansum(extraction.counts[fiber], axis=0).clip(0) * dead_time
    return np.divide(extraction.exposure + busy, live, out=np.ones(len(live)), where=live > 0)


def _around(values: np.ndarray, used: np.ndarray, hole: int = _HOLE) -> np.ndarray:
    """Return the mean of the used values near each (pixel, order), but not within `hole`."""
    both = np.array([values * used, used])
    total, number = window_sums(both, _AROUND) - window_sums(both, hole)
    return total / number.clip(1)


def _steady_sky(value: np.ndarray, variance: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the sky's counts with their noise smoothed away, but for its lines."""
    here, noise, number = window_sums(np.array([value, variance, known]), 1)
    line = np.zeros(value.shape, bool)
    for _ in range(3):
        level = _around(value, known & ~line).clip(0)
        line = (here - number * level) ** 2 > _LINE_SIGMAS**2 * (noise + number * level / 2)
    return np.where(line, value.clip(0), level)
