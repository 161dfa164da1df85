"""Sorting an exposure's histograms into orders, with errors and flags."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from momos._ext import unmix
from momos.errors import MomosError
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response import goodness, model
from momos.response.counting_losses import Clock, piled_up_histograms
from momos.response.neighbors import local_median
from momos.response.spread_function import SpreadFunction

#: One photon where a tenth was expected is no detection, so a lone sample's variance is at least
#: this. Sums use the true variance.
LEAST_VARIANCE = 1.0
#: A sample of under a photon borrows from this many pixels on either side.
_WIDE = 20


def expected_counts(counts: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return a positive estimate of the means of counts shaped (fiber, pixel, order).

    An error taken from a sample's own count is smallest when the count is low by chance, which
    biases whatever is weighted by it, and is zero for an empty sample. So a faint sample borrows
    from its neighbours along the order, as far as it agrees with them.
    """
    counts = np.nan_to_num(counts)
    own, weights = np.maximum(counts, 0), usable.astype(float)
    beside = _window_sums(weights, 1) - weights
    mean = (_window_sums(own * weights, 1) - own * weights).clip(0) / np.maximum(beside, 1)
    level = (own + mean) / 2 + 1
    noise = level * (1 + 1 / np.maximum(beside, 1))
    # The spectrum itself is allowed to differ by a tenth from its neighbours' mean.
    trust = (beside > 0) * level / (noise + (0.1 * level) ** 2)
    near = own + trust * _agreement((own - mean) ** 2 / noise) * (mean - own)

    # Seeing no photon does not prove that none was expected, hence the half.
    photons = np.maximum(_window_sums(counts * weights, _WIDE), 0) + 0.5
    wide = photons / np.maximum(_window_sums(weights, _WIDE), 1)
    trust = _agreement(10 * (near - wide) ** 2 / (wide + 0.3)) / (1 + wide**2)
    return np.maximum(near + trust * (wide - near), np.minimum(wide / 2, 1))


def _agreement(chi_square: np.ndarray) -> np.ndarray:
    return np.exp(-((chi_square / 20) ** 2))


def _window_sums(values: np.ndarray, half_width: int) -> np.ndarray:
    running = np.cumsum(np.pad(values, ((0, 0), (half_width + 1, half_width), (0, 0))), axis=1)
    return running[:, 2 * half_width + 1 :] - running[:, : values.shape[1]]


METHODS = ("likelihood", "boundaries")


@dataclass(frozen=True)
class OrderCounts:
    """Photons that arrived in the live time, by order.

    Attributes
    ----------
    counts : ndarray
        Shaped (fiber, order, pixel), and NaN in a pixel without an MSF.
    covariance : ndarray
        Between orders, (fiber, pixel, order, order), with the MSF's own uncertainty.
    quality : ndarray
        The MSF's bits and this exposure's, (fiber, order, pixel).
    excess : ndarray
        Each pixel's deviance beyond what chance and the MSF's uncertainty explain.
    """

    counts: np.ndarray
    covariance: np.ndarray
    quality: np.ndarray
    excess: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """The diagonal of the covariance, shaped like the counts."""
        return np.diagonal(self.covariance, axis1=2, axis2=3).transpose(0, 2, 1)


def check_method(method: str) -> None:
    """Refuse an unknown way of sorting."""
    if method not in METHODS:
        raise MomosError(f"The method must be {' or '.join(METHODS)}, not {method!r}.")


def sort_histograms(
    msf: SpreadFunction,
    counts: np.ndarray,
    triggers: np.ndarray,
    orders: np.ndarray,
    clock: Clock,
    method: str,
    workers: Workers,
    nan_share: float = 0,
) -> OrderCounts:
    """Sort histograms (fiber, pixel, bin) of pixels with this many `triggers` in all.

    `nan_share` is the share of the triggers that have no phase.
    """
    sorter = _Sorter(msf, counts, triggers, orders, clock, method, nan_share)
    recorded, excess, misfit = _over_parts(msf, sorter.amplitudes, workers)
    quality = msf.quality | np.where(misfit, Quality.MISFIT, 0)[:, np.newaxis]
    quality |= np.where(clock.saturated(triggers), Quality.SATURATED, 0)[:, np.newaxis]
    quality |= np.where(_gone_dead(triggers, quality), Quality.DEAD, 0)[:, np.newaxis]
    expected = expected_counts(recorded, quality.transpose(0, 2, 1) == 0)
    (covariance,) = _over_parts(msf, lambda part: sorter.covariance(part, expected), workers)
    factor = np.where(msf.window[..., 1] > 0, clock.correction(triggers), np.nan)[..., np.newaxis]
    result = (recorded * factor).transpose(0, 2, 1)
    covariance *= factor[..., np.newaxis] ** 2
    unsolved = ~np.isfinite(result + covariance.sum(axis=3).transpose(0, 2, 1))
    quality[unsolved & (quality == 0)] = Quality.MISFIT
    return OrderCounts(result, covariance, quality.astype(np.int32), excess)


Part = tuple[int, slice]


def _over_parts(
    msf: SpreadFunction, function: Callable[[Part], tuple[np.ndarray, ...]], workers: Workers
) -> list[np.ndarray]:
    """Run a function on runs of pixels, and join each of its results as (fiber, pixel, ...)."""
    results = zip(*workers.map_threads(function, msf.parts()), strict=True)
    joined = [np.concatenate(parts) for parts in results]
    return [array.reshape(*msf.shape.shape[:2], *array.shape[1:]) for array in joined]


@dataclass(frozen=True)
class _Sorter:
    msf: SpreadFunction
    counts: np.ndarray
    triggers: np.ndarray
    orders: np.ndarray
    clock: Clock
    method: str
    nan_share: float

    def amplitudes(self, part: Part) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts, msf = self.counts[part].astype(float), self.msf
        recorded, expected = unmix.amplitudes(counts, *self._kernel_arguments(part))
        used = model.inside(msf.window[part], msf.grid.bins)
        fit = goodness.measure(counts, expected, used, fitted=0)
        # The MSF's own errors show as a misfit once an exposure is as deep as the flat.
        uncertain = 1 / np.maximum(msf.flat[part].sum(axis=1), 1)
        allowed = msf.misfit[part[0]] + 40 * uncertain + self._pileup_chance(part) * fit.photons
        strays = self._unexplained_strays(part, fit.photons)
        excess = fit.excess - 4 * uncertain * fit.photons + strays
        return recorded, excess, fit.fails(allowed) | (strays > 15 + 0.01 * self.triggers[part])

    def _unexplained_strays(self, part: Part, in_window: np.ndarray) -> np.ndarray:
        """Count the triggers outside the bins in use, beyond what the flat and pile-up lead to."""
        triggers = self.triggers[part]
        piled_up = self._pileup_chance(part) * triggers
        usual = 2 * (self.msf.strays[part[0]] + piled_up + self.nan_share)
        return np.maximum(triggers * (1 - usual) - in_window, 0)

    def covariance(self, part: Part, expected: np.ndarray) -> tuple[np.ndarray]:
        covariance, slopes = unmix.errors(expected[part], *self._kernel_arguments(part))
        covariance += slopes @ self.msf.covariance[part] @ slopes.transpose(0, 2, 1)
        return (covariance,)

    def _kernel_arguments(self, part: Part) -> tuple[Any, ...]:
        msf = self.msf
        shape, energy, classes = msf.shape[part], msf.energy[part[1]], msf.classes(*part)
        between = model.class_sums(self.counts[part], classes, len(self.orders))
        chance = self._pileup_chance(part)
        piled_up = piled_up_histograms(between, chance, self.orders, shape, energy, msf.grid.bins)
        by_boundaries = classes if self.method == "boundaries" else None
        return shape, energy, msf.window[part], np.ascontiguousarray(piled_up), by_boundaries

    def _pileup_chance(self, part: Part) -> np.ndarray:
        return self.clock[part].pileup_chance(self.triggers[part])


def _gone_dead(triggers: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Find pixels with no trigger at all, between neighbours with many."""
    dead = np.zeros(triggers.shape, dtype=bool)
    for fiber, own in enumerate(triggers):
        usual = local_median(own, (quality[fiber] == 0).any(axis=0), half_width=3)
        beside = np.pad(own, 1, mode="reflect")
        dead[fiber] = (own == 0) & (usual > 30) & (np.maximum(beside[:-2], beside[2:]) > 30)
    return dead
