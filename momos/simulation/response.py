"""The distribution of measured energies in chosen pixels: the paper's D_im(ν) and its CDF."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from momos.errors import MomosError
from momos.instrument.instrument import Instrument, InstrumentLike
from momos.simulation import optics
from momos.simulation.detector import make_array
from momos.units import HC, as_quantity

_REACH_SIGMAS = 6
_REACH_TAILS = 8
_SAMPLES_PER_SIGMA = 10
_MAX_VALUES = 20_000_000


@dataclass(frozen=True, eq=False)
class PixelResponse:
    """What some pixels measure of single photons, before threshold, pile-up and dead time.

    Attributes
    ----------
    energy : Quantity
        The measured energies at which the rest is given.
    density : Quantity
        The paper's D_im: photons for each eV, shaped (pixel, order, energy).
    cdf : ndarray
        The share of a pixel's photons under each energy, shaped (pixel, energy); NaN if it is dark.
    phase : ndarray
        The phase of each energy in the detector's phase unit, shaped (pixel, energy).
    """

    energy: u.Quantity
    density: u.Quantity
    cdf: np.ndarray
    phase: np.ndarray


def pixel_response(
    counts: ArrayLike,
    instrument: InstrumentLike,
    pixels: ArrayLike,
    *,
    fiber: int = 0,
    energy: u.Quantity | None = None,
) -> PixelResponse:
    """Return the distribution of the energies that some simulated pixels measure.

    Parameters
    ----------
    counts : array_like
        The photons on one fiber's array, shaped (order, pixel), such as ``truth.counts[0]``.
    instrument : Instrument, str or path-like
        The instrument, with any faults.
    pixels : int or array_like of int
        The pixels wanted.
    fiber : int
        The fiber whose detector they belong to.
    energy : Quantity, optional
        The energies at which to give it; by default a grid that holds and resolves every peak.

    Returns
    -------
    PixelResponse
    """
    instrument, counts = Instrument.load(instrument), np.asarray(counts, dtype=float)
    chosen = _checked_pixels(counts, instrument, pixels, fiber)
    array, faults = make_array(instrument, fiber), instrument.faults
    center = (HC / optics.true_wavelengths(instrument, fiber)).T[chosen, :, np.newaxis]
    sigma = array.sigma[chosen, np.newaxis, np.newaxis]
    if energy is None:
        grid = _energy_grid(center, sigma, instrument)
    else:
        grid = np.ravel(as_quantity(energy, u.eV, "energy").to_value(u.eV))
    if center.size * grid.size > _MAX_VALUES:
        raise MomosError(f"The response of {chosen.size} pixels is too large. Ask for fewer.")
    density, cdf = _peak((grid - center) / sigma, faults.tail_fraction, faults.tail_length)
    weight = counts.T[chosen, :, np.newaxis]
    with np.errstate(invalid="ignore"):
        cdf = (weight * cdf).sum(axis=1) / weight.sum(axis=1)
    phase = array.select(chosen).phase(grid[:, np.newaxis]).T
    return PixelResponse(grid * u.eV, weight * density / sigma / u.eV, cdf, phase)


def _checked_pixels(
    counts: np.ndarray, instrument: Instrument, pixels: ArrayLike, fiber: int
) -> np.ndarray:
    fibers, *shape = instrument.shape
    chosen = np.ravel(pixels)
    if list(counts.shape) != shape:
        raise MomosError(f"The counts must be shaped {tuple(shape)}, not {counts.shape}.")
    if chosen.dtype.kind not in "iu" or chosen.min() < 0 or chosen.max() >= shape[1]:
        raise MomosError(f"Pixels must be whole numbers from 0 to {shape[1] - 1}, not {chosen}.")
    if not 0 <= fiber < fibers:
        raise MomosError(f"The fiber must be from 0 to {fibers - 1}, not {fiber}.")
    return chosen


def _energy_grid(center: np.ndarray, sigma: np.ndarray, instrument: Instrument) -> np.ndarray:
    faults = instrument.faults
    tail = _REACH_TAILS * faults.tail_length if faults.tail_fraction else 0
    low = (center - (_REACH_SIGMAS + tail) * sigma).min()
    high = (center + _REACH_SIGMAS * sigma).max()
    return np.arange(low, high, sigma.min() / _SAMPLES_PER_SIGMA)


def _peak(z: np.ndarray, tail_fraction: float, tail_length: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the density and CDF of a unit Gaussian, a share of which loses an exponential."""
    from scipy.special import log_ndtr, ndtr

    lost = tail_fraction * np.exp(
        z / tail_length + 0.5 / tail_length**2 + log_ndtr(-z - 1 / tail_length)
    )
    core = (1 - tail_fraction) * np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
    return core + lost / tail_length, ndtr(z) + lost
