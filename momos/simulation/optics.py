"""From a source to photon rates on the pixels: filters, blaze, line spread and pixel edges."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from momos._ext.convolve import blur_into_pixels
from momos.errors import MomosError
from momos.instrument import filters, geometry
from momos.instrument.instrument import Instrument
from momos.instrument.layout import PixelLayout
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


def built_layout(instrument: Instrument) -> PixelLayout:
    """Return the array with its gaps as they were built."""
    drawn, errors = geometry.layout(instrument), instrument.faults.chip_gap_error
    if len(errors) not in (1, len(drawn.gaps)) or (any(errors) and not drawn.gaps):
        raise MomosError(
            f"faults.chip_gap_error needs one value, or one for each of the {len(drawn.gaps)} "
            "gaps between detector.chips."
        )
    gaps = np.add(drawn.gaps, errors)
    if np.any(gaps < 0):
        raise MomosError("faults.chip_gap_error makes chips overlap. Widen detector.chip_gap.")
    return replace(drawn, gaps=tuple(gaps))


def design_position(instrument: Instrument, position: ArrayLike, fiber: int = 0) -> np.ndarray:
    """Return where, by design, the light would fall that does fall on a position.

    The result is shaped (order, position).
    """
    shift, focal_length_error, backwards = alignment(instrument, fiber)
    faults, middle = instrument.faults, instrument.detector.pixels / 2
    offset = np.asarray(position, dtype=float) - shift - middle
    offset -= faults.distortion * (2 * offset / geometry.layout(instrument).length) ** 3
    offset *= (-1 if backwards else 1) / (1 + focal_length_error)
    blue, red = filters.lit_range_nm(instrument)
    color = (geometry.wavelengths(instrument, middle + offset) - (blue + red) / 2) / (red - blue)
    return middle + offset / (1 + faults.lateral_color * color.clip(-1, 1))


def true_wavelengths(instrument: Instrument, fiber: int = 0) -> np.ndarray:
    """Return vacuum nm at each pixel's centre, with the faults, shaped (order, pixel)."""
    centers = design_position(instrument, built_layout(instrument).centers, fiber)
    return geometry.wavelengths(instrument, centers)


def photon_rates(source: Source, instrument: Instrument, fiber: int = 0) -> np.ndarray:
    """Return the photons a second on each pixel, unscaled, shaped (order, pixel).

    The work is done in ln(m λ). There all orders share one grid, and a line spread of constant
    resolving power has one width.
    """
    chips = _log_chip_edges(instrument, fiber)
    _, cell_edges, sigma = log_grid(instrument, fiber)
    flux = blazed_flux(source, instrument, np.exp(cell_edges))
    # Orders that share their edges are blurred in one pass.
    groups = np.split(np.arange(len(flux)), len(flux) if instrument.faults.lateral_color else 1)
    rates = np.block(
        [
            [
                blur_into_pixels(flux[rows].T.copy(), cell_edges, on[rows[0]], sigma).T
                for on in chips
            ]
            for rows in groups
        ]
    )
    _, _, backwards = alignment(instrument, fiber)
    return np.ascontiguousarray(rates[:, ::-1] if backwards else rates)


def log_grid(instrument: Instrument, fiber: int = 0) -> tuple[np.ndarray, np.ndarray, float]:
    """Return, in ln(m λ), where each pixel starts and the last ends, the cells' edges, and σ."""
    chips = _log_chip_edges(instrument, fiber)
    edges = np.hstack([*(chip[:, :-1] for chip in chips), chips[-1][:, -1:]])
    sigma = 1 / (instrument.spectrograph.resolving_power * FWHM_PER_SIGMA)
    return edges[0], log_cell_edges(edges, sigma), sigma


def _log_chip_edges(instrument: Instrument, fiber: int) -> list[np.ndarray]:
    """Return ln(m λ) at the edges of each chip's pixels, (order, edge), all from blue to red."""
    layout, (_, _, backwards) = built_layout(instrument), alignment(instrument, fiber)
    rising = slice(None, None, -1 if backwards else 1)
    chips = []
    for chip in layout.chips[rising]:
        edges = layout.position(chip.start) + np.arange(chip.stop - chip.start + 1)
        place = design_position(instrument, edges[rising], fiber)
        product = geometry.order_times_wavelength(instrument, place)
        if product.min() <= 0 or np.any(np.diff(product) <= 0):
            raise MomosError(
                "The array lies past the zeroth order or behind the grating, or the spectrum folds "
                "back on it. Make faults.shift, focal_length_error or distortion smaller."
            )
        chips.append(np.log(product))
    return chips


def log_cell_edges(pixel_edges: np.ndarray, sigma: float) -> np.ndarray:
    """Return the edges of cells that resolve these pixels and the line spread, with a margin."""
    width = max(np.diff(pixel_edges).mean() / _CELLS_PER_PIXEL, sigma / _CELLS_PER_SIGMA)
    margin = _MARGIN_SIGMAS * sigma + 2 * width
    # Whole multiples, so that a misaligned array samples the source at the same wavelengths.
    first, last = (pixel_edges.min() - margin) // width, (pixel_edges.max() + margin) // width
    return np.arange(first, last + 2) * width


def blazed_flux(source: Source, instrument: Instrument, edges: np.ndarray) -> np.ndarray:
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
