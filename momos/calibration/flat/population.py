"""Learning from the whole array what its pixels have in common (empirical Bayes).

Shapes are taken to scatter as a Gaussian about a smooth trend along the array. The trend takes up
whatever is wrong with the design's energies, a reversed array included.
"""

from dataclasses import dataclass

import numpy as np

from momos.calibration.flat.pixel_fits import PixelFits, Prior
from momos.response.model import SHAPE_SIZE, TAIL

#: How far an array's mean shape may be from a rough guess, and its pixels from one another.
#                          gain slope curve cubic width width_slope tail tail_length
BROAD_SCATTER = np.array([0.5, 0.3, 0.2, 0.1, 0.4, 0.5, 0.08, 0.4])
_LEAST_SCATTER = np.array([1e-3, 3e-4, 1e-3, 2e-3, 2e-3, 5e-3, 1e-3, 1e-2])
_LONGEST_TAIL_STEP = np.array([0.12, 0.4])
_TREND_DEGREE = 2
#: How large each term of the trend may be, (term, parameter).
TREND_SCATTER = np.outer(0.3 ** np.arange(_TREND_DEGREE + 1), BROAD_SCATTER)
_ITERATIONS = 8


@dataclass(frozen=True)
class Population:
    """An array's shapes: the prior for one pixel, and the uncertainty of the prior's mean."""

    prior: Prior
    mean_covariance: np.ndarray

    @property
    def has_tail(self) -> bool:
        """Whether the array as a whole calls for a tail."""
        tail = self.prior.mean[:, TAIL].mean()
        return bool(tail > max(0.004, 4 * np.sqrt(self.mean_covariance[TAIL, TAIL])))

    def posterior_covariance(self, information: np.ndarray) -> np.ndarray:
        """Return the covariance of shapes fitted under the prior."""
        covariance = self.prior.covariance + self.mean_covariance
        return np.linalg.inv(information + np.linalg.inv(covariance))


def trend_basis(size: int) -> np.ndarray:
    """Return the terms of a trend along an array, (pixel, term)."""
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, size), _TREND_DEGREE)


def learn(fits: PixelFits, covariance: np.ndarray, size: int, with_tail: bool) -> Population:
    """Find the trend and scatter that make these fits' data most likely.

    Parameters
    ----------
    fits : PixelFits
        Good fits. Each one's likelihood is taken as Gaussian about its shape.
    covariance : ndarray
        A first guess at the scatter.
    size : int
        The number of pixels in the array.
    with_tail : bool
        Whether the tail's parameters are free.
    """
    basis = trend_basis(size)
    free = np.arange(SHAPE_SIZE) < (SHAPE_SIZE if with_tail else TAIL)
    information = fits.information * np.outer(free, free)
    typical = np.median(fits.shape, axis=0)
    pull = fits.score * free + _apply(information, fits.shape - typical)
    for _ in range(_ITERATIONS):
        precision = np.linalg.inv(covariance)
        posterior = np.linalg.inv(information + precision)
        trend, mean_covariance = _fit_trend(
            basis[fits.pixels],
            precision @ posterior @ information,
            _apply(precision @ posterior, pull),
        )
        offset = _apply(posterior, pull - _apply(information, basis[fits.pixels] @ trend))
        covariance = _update_scatter(covariance, offset, posterior)
    # The likelihood is far from Gaussian in the tail's parameters, so a long step would overshoot.
    reach = np.abs(trend[0, TAIL:] / _LONGEST_TAIL_STEP).max()
    trend[0] /= max(reach, 1)
    return Population(Prior(typical + basis @ trend, covariance), mean_covariance)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, np.newaxis])[:, :, 0]


def _fit_trend(
    basis: np.ndarray, weight: np.ndarray, weighted_value: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the generalized least squares; return the trend and its mean covariance."""
    terms = basis.shape[1]
    products = basis[:, :, np.newaxis] * basis[:, np.newaxis, :]
    normal = np.tensordot(products, weight, (0, 0)).transpose(0, 2, 1, 3)
    normal = normal.reshape(terms * SHAPE_SIZE, -1)
    covariance = np.linalg.inv(normal + np.diag(TREND_SCATTER.ravel() ** -2))
    trend = covariance @ (basis.T @ weighted_value).ravel()
    blocks = covariance.reshape(terms, SHAPE_SIZE, terms, SHAPE_SIZE)
    return trend.reshape(terms, SHAPE_SIZE), np.einsum("ab,aibj->ij", products.mean(axis=0), blocks)


def _update_scatter(
    covariance: np.ndarray, offset: np.ndarray, posterior: np.ndarray
) -> np.ndarray:
    """Take one step of MacKay's fixed point, which unlike EM is quick to reach a small scatter."""
    root = np.linalg.cholesky(covariance)
    whiten, identity = np.linalg.inv(root), np.eye(SHAPE_SIZE)
    white = offset @ whiten.T
    # One wild pixel must not loosen the prior of all the others.
    white /= np.sqrt(np.maximum(np.sum(white**2, axis=1, keepdims=True) / 25, 1))
    inertia = 2 * identity / len(offset)
    seen = white.T @ white / len(offset) + inertia
    measurable = identity - whiten @ posterior.mean(axis=0) @ whiten.T + inertia
    values, vectors = np.linalg.eigh(measurable)
    step = root @ (vectors / np.sqrt(np.maximum(values, 1e-6))) @ vectors.T
    updated = _clip(step @ seen @ step.T, BROAD_SCATTER, None, 1)
    return _clip(updated, _LEAST_SCATTER, 1, None)


def _clip(
    covariance: np.ndarray, scale: np.ndarray, low: float | None, high: float | None
) -> np.ndarray:
    """Limit the variance in every direction, in units of `scale`."""
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors * np.clip(values, low, high)) @ vectors.T * np.outer(scale, scale)
