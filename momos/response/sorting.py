"""Sorting an exposure's histograms into orders, with errors and flags."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from momos.errors import MomosError
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response.background import Background
from momos.response.counting_losses import Clock
from momos.response.expectation import expected_counts
from momos.response.neighbors import local_median
from momos.response.sorter import Sorter, fit_background, over_parts
from momos.response.spread_function import SpreadFunction

#: One photon where a tenth was expected is no detection, so a lone sample's variance is at least
#: this. Sums use the true variance.
LEAST_VARIANCE = 1.0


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
    background : Background, optional
        What was subtracted: the dark, and anything fitted beyond it.
    fitted_background : ndarray, optional
        The counts that the fitted part took from each sample.
    widening : ndarray
        For each fiber whose peaks are plainly not as wide as the MSF's, the log of the ratio.
    """

    counts: np.ndarray
    covariance: np.ndarray
    quality: np.ndarray
    excess: np.ndarray
    background: Background | None = None
    fitted_background: np.ndarray | None = None
    widening: np.ndarray | float = 0.0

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
    copies: float = 1,
) -> OrderCounts:
    """Sort histograms (fiber, pixel, bin) of pixels with this many `triggers` in all.

    `nan_share` is the share of the triggers that have no phase, and `copies` is as in `Sorter`.
    """
    listed, (below, above), msf = msf.listed, msf.unlisted, msf.every_order()
    orders = np.arange(orders[0] - below, orders[-1] + above + 1)
    sorter = Sorter(msf, counts, triggers, orders, clock, method, nan_share, msf.dark, copies)
    recorded, excess, misfit, clear = over_parts(msf, sorter.amplitudes, workers)
    quality = msf.quality | np.where(clock.saturated(triggers), Quality.SATURATED, 0)[:, np.newaxis]
    taken, light = None, partial(expected_counts, recorded, quality.transpose(0, 2, 1) == 0)
    fitted, widening = fit_background(sorter, recorded, light, clear, quality, workers)
    if fitted is not None:
        sorter, before = fitted, recorded
        recorded, excess, misfit, _ = over_parts(msf, sorter.amplitudes, workers)
        taken = (before - recorded).transpose(0, 2, 1)[:, listed]
    quality |= np.where(misfit, Quality.MISFIT, 0)[:, np.newaxis]
    quality |= np.where(_gone_dead(triggers, quality), Quality.DEAD, 0)[:, np.newaxis]
    (flat,) = over_parts(msf, sorter.flat_counts, workers)
    expected = expected_counts(recorded, quality.transpose(0, 2, 1) == 0, flat)
    (covariance,) = over_parts(msf, lambda part: sorter.covariance(part, expected), workers)
    factor = np.where(msf.window[..., 1] > 0, clock.correction(triggers), np.nan)[..., np.newaxis]
    result = (recorded * factor).transpose(0, 2, 1)
    covariance *= factor[..., np.newaxis] ** 2
    unsolved = ~np.isfinite(result + covariance.sum(axis=3).transpose(0, 2, 1))
    quality[unsolved & (quality == 0)] = Quality.MISFIT
    return OrderCounts(
        result[:, listed],
        covariance[..., listed, listed],
        quality[:, listed].astype(np.int32),
        excess,
        sorter.background,
        taken,
        widening,
    )


def _gone_dead(triggers: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Find pixels with no trigger at all, between neighbours with many."""
    dead = np.zeros(triggers.shape, dtype=bool)
    for fiber, own in enumerate(triggers):
        usual = local_median(own, (quality[fiber] == 0).any(axis=0), half_width=3)
        beside = np.pad(own, 1, mode="reflect")
        dead[fiber] = (own == 0) & (usual > 30) & (np.maximum(beside[:-2], beside[2:]) > 30)
    return dead
