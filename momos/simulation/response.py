"""The distribution of measured energies in chosen pixels: the paper's D_im(ν) and its CDF."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from momos.errors import MomosError
from momos.instrument.instrument import Instrument, InstrumentLike
from momos.instrument.sections import Faults
from momos.simulation import optics
from momos.simulation.detector import make_array
from momos.simulation.lines import Lines, formula_line, formula_lines
from momos.simulation.measured import MeasuredPixel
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
    faults, wave = instrument.faults, optics.true_wavelengths(instrument, fiber)
    make = MeasuredPixel.read(instrument).lines if faults.measured_lines else formula_lines
    lines = make(instrument, make_array(instrument, fiber), wave)
    center = (HC / wave).T[chosen, :, np.newaxis]
    sigma = (lines.array.sigma * lines.width).T[chosen, :, np.newaxis]
    if energy is None:
        grid = _energy_grid(lines, chosen, center, sigma, faults)
    else:
        grid = np.ravel(as_quantity(energy, u.eV, "energy").to_value(u.eV))
    if center.size * grid.size > _MAX_VALUES:
        raise MomosError(f"The response of {chosen.size} pixels is too large. Ask for fewer.")
    if lines.is_tabulated:
        density, cdf = _tabulated(lines, chosen, grid)
    else:
        density, cdf = formula_line(grid, center, sigma, faults)
    weight = counts.T[chosen, :, np.newaxis]
    with np.errstate(invalid="ignore"):
        cdf = (weight * cdf).sum(axis=1) / weight.sum(axis=1)
    phase = lines.array.select(chosen).phase(grid[:, np.newaxis]).T
    return PixelResponse(grid * u.eV, weight * density / u.eV, cdf, phase)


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


def _energy_grid(
    lines: Lines, chosen: np.ndarray, center: np.ndarray, sigma: np.ndarray, faults: Faults
) -> np.ndarray:
    tail = _REACH_TAILS * faults.tail_length if faults.tail_fraction else 0
    low = (center - (_REACH_SIGMAS + tail) * sigma).min()
    high = (center + _REACH_SIGMAS * sigma).max()
    if faults.floor_fraction:
        low = min(low, -_REACH_SIGMAS * sigma.max())
    if lines.is_tabulated:
        low = lines.origin[chosen].min()
        high = (lines.origin + lines.step * lines.tables.shape[-1])[chosen].max()
    return np.arange(low, high, sigma.min() / _SAMPLES_PER_SIGMA)


def _tabulated(lines: Lines, chosen: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the density and CDF of tabulated lines, shaped (pixel, order, energy)."""
    tables, step = lines.tables[chosen, :-1], lines.step[chosen, np.newaxis, np.newaxis]
    place = (grid - lines.origin[chosen, np.newaxis, np.newaxis]) / step
    index = np.clip(place, 0, tables.shape[-1] - 2).astype(int)
    below, above = (np.take_along_axis(tables, each, axis=-1) for each in (index, index + 1))
    within = np.clip(place - index, 0, 1)
    return (above - below) / step * (within == place - index), below + within * (above - below)
