"""From a source to photon rates on the pixels: filters, blaze, line spread and pixel edges."""

import numpy as np
from numpy.typing import ArrayLike

from momos._ext.convolve import blur_into_pixels
from momos.errors import MomosError
from momos.instrument import filters, geometry
from momos.instrument.instrument import Instrument
from momos.sources.base import Source
from momos.units import FWHM_PER_SIGMA

_CELLS_PER_PIXEL = 16
_CELLS_PER_SIGMA = 20
#: Light from this many standard deviations off the array is still followed onto it.
_MARGIN_SIGMAS = 7


def alignment(instrument: Instrument, fiber: int) -> tuple[float, float, bool]:
    """Return a fiber's shift, focal length error, and whether its array is reversed."""
    faults = instrument.faults
    shift, error, backwards = faults.shift, faults.focal_length_error, faults.reversed
    return shift[fiber % len(shift)], error[fiber % len(error)], backwards[fiber % len(backwards)]


def design_position(instrument: Instrument, position: ArrayLike, fiber: int = 0) -> np.ndarray:
    """Return where, by design, the light would fall that does fall on a position."""
    shift, focal_length_error, backwards = alignment(instrument, fiber)
    middle = instrument.detector.pixels / 2
    offset = (np.asarray(position, dtype=float) - shift - middle) / (1 + focal_length_error)
    return middle - offset if backwards else middle + offset


def true_wavelengths(instrument: Instrument, fiber: int = 0) -> np.ndarray:
    """Return vacuum nm at each pixel's centre, with the faults, shaped (order, pixel)."""
    centers = design_position(instrument, geometry.pixel_centers(instrument), fiber)
    return geometry.wavelengths(instrument, centers)


def photon_rates(source: Source, instrument: Instrument, fiber: int = 0) -> np.ndarray:
    """Return the photons a second on each pixel, unscaled, shaped (order, pixel).

    The work is done in ln(m λ). There all orders share one grid, and a line spread of constant
    resolving power has one width.
    """
    pixel_edges, cell_edges, sigma = log_grid(instrument, fiber)
    flux = _blazed_flux(source, instrument, np.exp(cell_edges))
    rates = blur_into_pixels(np.ascontiguousarray(flux.T), cell_edges, pixel_edges, sigma).T
    _, _, backwards = alignment(instrument, fiber)
    return np.ascontiguousarray(rates[:, ::-1] if backwards else rates)


def log_grid(instrument: Instrument, fiber: int = 0) -> tuple[np.ndarray, np.ndarray, float]:
    """Return, in ln(m λ), the edges of the pixels and of the cells, and the line spread's σ."""
    pixel_edges = _log_pixel_edges(instrument, fiber)
    sigma = 1 / (instrument.spectrograph.resolving_power * FWHM_PER_SIGMA)
    return pixel_edges, _log_cell_edges(pixel_edges, sigma), sigma


def _log_pixel_edges(instrument: Instrument, fiber: int) -> np.ndarray:
    edges = np.sort(design_position(instrument, np.arange(instrument.detector.pixels + 1), fiber))
    product = geometry.order_times_wavelength(instrument, edges)
    if product[0] <= 0 or np.any(np.diff(product) <= 0):
        raise MomosError(
            "The array lies past the zeroth order or behind the grating. "
            "Make faults.shift or faults.focal_length_error smaller."
        )
    return np.log(product)


def _log_cell_edges(pixel_edges: np.ndarray, sigma: float) -> np.ndarray:
    width = max(np.diff(pixel_edges).mean() / _CELLS_PER_PIXEL, sigma / _CELLS_PER_SIGMA)
    margin = _MARGIN_SIGMAS * sigma + 2 * width
    # Whole multiples, so that a misaligned array samples the source at the same wavelengths.
    first, last = (pixel_edges[0] - margin) // width, (pixel_edges[-1] + margin) // width
    return np.arange(first, last + 2) * width


def _blazed_flux(source: Source, instrument: Instrument, edges: np.ndarray) -> np.ndarray:
    """Return the photons a second that leave the grating between edges of m λ, (order, cell)."""
    centers = (edges[:-1] + edges[1:]) / 2
    position = geometry.position_of(instrument, centers)
    flux = np.nan_to_num(geometry.blaze_efficiency(instrument, position))
    for order, row in zip(instrument.orders, flux, strict=True):
        row *= filters.transmission(instrument, centers / order)
        lit = np.flatnonzero(row)
        if lit.size:
            first, stop = lit[0], lit[-1] + 1
            row[first:stop] *= source.photon_rate(edges[first : stop + 1] / order, instrument)
    if not np.all(np.isfinite(flux) & (flux >= 0)):
        raise MomosError(
            f"The source ({source.description}) gives a negative or undefined photon rate. "
            "Check its flux and its units."
        )
    return flux
