"""What a perfectly known detector could do: its bleed, and the Cramér–Rao bound on sorting."""

import numpy as np

from momos.response import model

_BINS_PER_SIGMA = 4
_PIXELS_AT_ONCE = 64


def bleed(
    energies: np.ndarray, sigma: float, tail_fraction: float = 0, tail_length: float = 2
) -> np.ndarray:
    """Return the share of each order outside its own bin, with boundaries midway.

    Parameters
    ----------
    energies : ndarray
        Photon energies, shaped (order, pixel).
    sigma : float
        The detector's energy width, in the same unit.
    tail_fraction, tail_length : float
        The share of photons in a low-energy tail, and its length in σ.
    """
    from scipy.special import log_ndtr, ndtr

    def tail_excess(z: np.ndarray) -> np.ndarray:
        exponent = (z + 0.5 / tail_length) / tail_length + log_ndtr(-z - 1 / tail_length)
        return tail_fraction * np.exp(exponent)

    half_gap = np.diff(energies, axis=0) / 2 / sigma
    share = np.zeros(np.shape(energies))
    share[:-1] += ndtr(-half_gap) - tail_excess(half_gap)
    share[1:] += ndtr(-half_gap) + tail_excess(-half_gap)
    return share


def sorted_variance(
    counts: np.ndarray,
    energies: np.ndarray,
    sigma: float,
    tail_fraction: float = 0,
    tail_length: float = 2,
) -> np.ndarray:
    """Return the least variance with which any unbiased method sorts `counts` (order, pixel).

    The other parameters are those of `bleed`.
    """
    shape, energy, bins = _as_shape(energies, sigma, tail_fraction, tail_length)
    variance = np.empty(energy.shape)
    amplitudes = np.maximum(counts.T, 1e-9)
    for start in range(0, len(energy), _PIXELS_AT_ONCE):
        part = slice(start, start + _PIXELS_AT_ONCE)
        shares = model.profiles(np.tile(shape, (len(energy[part]), 1)), energy[part], bins)
        expected = amplitudes[part, np.newaxis] @ shares + 1e-30
        information = shares / expected @ shares.transpose(0, 2, 1)
        variance[part] = np.diagonal(np.linalg.inv(information), axis1=1, axis2=2)
    return variance.T


def _as_shape(
    energies: np.ndarray, sigma: float, tail_fraction: float, tail_length: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Lay a linear detector's peaks on bins, closing up gaps too wide to hold any photon."""
    reach = 7 + (12 * tail_length if tail_fraction else 0)
    gaps = np.minimum(np.diff(energies.T, axis=1, prepend=-np.inf) / sigma, reach + 7)
    center = np.cumsum(gaps, axis=1) * _BINS_PER_SIGMA
    shape = np.zeros(model.SHAPE_SIZE)
    shape[[model.WIDTH, model.TAIL_LENGTH]] = np.log([_BINS_PER_SIGMA, tail_length])
    shape[model.TAIL] = tail_fraction
    return shape, center - 1, int(center.max()) + 7 * _BINS_PER_SIGMA
