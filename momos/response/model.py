"""The model of one pixel's histogram: a row of peaks, one an order, tied by a phase law.

Heights are in bins, and an order's energy is ``u = E / E_reference - 1``. A pixel's *shape* is::

    centre = G (1 + S (u + curve u² + cubic u³))    G = exp(gain), S = exp(slope)
    sigma = G S exp(width + width_slope u)

and a share ``tail`` of photons lose an exponential height of mean ``sigma exp(tail_length)``.
A tabulated line (`momos.response.shapes`) has other wings, which those two parameters scale.
"""

import numpy as np

from momos._ext import bin_sums, mixture
from momos.instrument import Instrument, geometry
from momos.units import HC

SHAPE_NAMES = ("gain", "slope", "curve", "cubic", "width", "width_slope", "tail", "tail_length")
SHAPE_SIZE = len(SHAPE_NAMES)
GAIN, SLOPE, CURVE, CUBIC, WIDTH, WIDTH_SLOPE, TAIL, TAIL_LENGTH = range(SHAPE_SIZE)
#: Bins more than this many σ under the lowest peak say little about any order.
_FOOT, _SHORT_FOOT = 8, 4.5


def design_energies(instrument: Instrument) -> np.ndarray:
    """Return the design's photon energies in eV, shaped (pixel, order)."""
    wavelength = geometry.wavelengths(instrument, geometry.pixel_centers(instrument))
    return np.ascontiguousarray(HC / wavelength.T)


def relative_energies(instrument: Instrument) -> np.ndarray:
    """Return each order's ``u``, shaped (pixel, order)."""
    energy = design_energies(instrument)
    return energy / energy.mean() - 1


def design_width(instrument: Instrument) -> float:
    """Return the ``width`` parameter of a pixel as designed."""
    return float(np.log(geometry.energy_sigma(instrument) / design_energies(instrument).mean()))


def centers(shape: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Return the height of each peak's Gaussian core; the last axis is the order."""
    gain, slope, curve, cubic = (shape[..., [i]] for i in (GAIN, SLOPE, CURVE, CUBIC))
    return np.exp(gain) * (1 + np.exp(slope) * energy * (1 + energy * (curve + energy * cubic)))


def sigmas(shape: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Return the standard deviation of each peak's Gaussian core."""
    level = shape[..., [GAIN]] + shape[..., [SLOPE]] + shape[..., [WIDTH]]
    return np.exp(level + shape[..., [WIDTH_SLOPE]] * energy)


def center_errors(shape: np.ndarray, covariance: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Return the 1σ uncertainty of `centers`."""
    center, gain = centers(shape, energy), np.exp(shape[..., [GAIN]])
    scale = gain * np.exp(shape[..., [SLOPE]])
    slopes = np.stack([center, center - gain, scale * energy**2, scale * energy**3], axis=-1)
    return propagate(slopes, covariance[..., :WIDTH, :WIDTH])


def sigma_errors(shape: np.ndarray, covariance: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Return the 1σ uncertainty of `sigmas`."""
    sigma = sigmas(shape, energy)
    slopes = np.zeros((*sigma.shape, SHAPE_SIZE))
    slopes[..., [GAIN, SLOPE, WIDTH]] = sigma[..., np.newaxis]
    slopes[..., WIDTH_SLOPE] = sigma * energy
    return propagate(slopes, covariance)


def propagate(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the 1σ uncertainty of values with these derivatives, (..., order, parameter)."""
    return np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=-1), 0))


def profiles(shape: np.ndarray, energy: np.ndarray, bins: int) -> np.ndarray:
    """Return the share of each order's photons in each bin, shaped (pixel, order, bin)."""
    energy = np.broadcast_to(energy, (len(shape), energy.shape[-1]))
    return mixture.profiles(np.ascontiguousarray(shape), np.ascontiguousarray(energy), bins)


def windows(shape: np.ndarray, energy: np.ndarray, bins: int, reach: float = 4) -> np.ndarray:
    """Return the bins [first, last) to use: up to `reach` σ above the top peak, below pile-up."""
    top = centers(shape, energy)[..., -1] + reach * sigmas(shape, energy)[..., -1]
    last = np.clip(np.ceil(np.nan_to_num(top)), 0, bins)
    return np.stack([np.zeros_like(last), last], axis=-1).astype(np.intc)


def near_peaks(
    window: np.ndarray, shape: np.ndarray, energy: np.ndarray, measured: bool = True
) -> np.ndarray:
    """Return windows without the bins far under the lowest peak, where noise triggers crowd.

    More are left out unless those triggers are `measured`, by a dark.
    """
    reach = _FOOT if measured else _SHORT_FOOT
    foot = centers(shape, energy)[..., 0] - reach * sigmas(shape, energy)[..., 0]
    first = np.clip(np.nan_to_num(foot), window[..., 0], window[..., 1])
    return np.stack([first, window[..., 1]], axis=-1).astype(np.intc)


def inside(window: np.ndarray, bins: int) -> np.ndarray:
    """Return which bins lie in each pixel's window."""
    index = np.arange(bins, dtype=np.promote_types(window.dtype, np.intc))
    return (index >= window[..., :1]) & (index < window[..., 1:])


def boundaries(shape: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Return the heights that part the orders, each as many σ from either neighbour."""
    center, sigma = centers(shape, energy), sigmas(shape, energy)
    weight = sigma[..., :-1] / (sigma[..., :-1] + sigma[..., 1:])
    return center[..., :-1] + weight * np.diff(center)


def classes(shape: np.ndarray, energy: np.ndarray, window: np.ndarray, bins: int) -> np.ndarray:
    """Return the index of the order whose boundaries hold each bin, or -1 outside the window."""
    between = np.ascontiguousarray(boundaries(shape, energy), float)
    return bin_sums.classes(between, np.ascontiguousarray(window, np.intc), bins)


def class_sums(values: np.ndarray, bin_classes: np.ndarray, orders: int) -> np.ndarray:
    """Sum histograms (pixel, bin) between boundaries, giving (pixel, order)."""
    arrays = np.ascontiguousarray(values, float), np.ascontiguousarray(bin_classes, np.int8)
    return bin_sums.by_class(*arrays, orders)


def bleed_matrices(shares: np.ndarray, bin_classes: np.ndarray) -> np.ndarray:
    """Return the paper's K for each pixel: K[k, l] is order k's share in the bin of order l."""
    own = bin_classes[:, :, np.newaxis] == np.arange(shares.shape[1])
    return shares @ own.astype(float)
