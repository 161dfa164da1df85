"""A fiber's wavelength solution, and its place in a FITS file."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

import numpy as np
from astropy.io import fits

from momos.storage.fits import hdu_text, header_text, image_hdu, native, table_hdu, text_hdu

LINE_DTYPE = np.dtype(
    [
        ("order", "i4"),
        ("position", "f8"),
        ("position_error", "f8"),
        ("wavelength", "f8"),
        ("counts", "f8"),
        ("residual", "f8"),
        ("used", "?"),
        ("species", "U16"),
    ]
)
_LINE_UNITS = {
    "position": "pixel",
    "position_error": "pixel",
    "wavelength": "nm",
    "counts": "count",
    "residual": "pixel",
}
_SUMMARY = ("rms", "shift", "scale", "reversed", "degree", "atlas", "notes")


@dataclass(frozen=True, eq=False)
class WavelengthSolution:
    """The one curve of order times wavelength that serves every order of a fiber.

    Attributes
    ----------
    order_times_wavelength : ndarray
        Vacuum nm at each pixel's centre.
    uncertainty : ndarray
        The curve's 1σ uncertainty at each pixel, in pixels.
    extrapolated : ndarray of bool
        Whether a pixel lies beyond the outermost lines used. Its wavelength may still be good:
        `uncertainty` says.
    lines : ndarray
        The identified lines: ``order``, ``position`` and ``position_error`` (pixels),
        ``wavelength`` (vacuum nm), ``counts``, ``residual`` (measured position less the curve's,
        in pixels), ``used`` and ``species``.
    rms : float
        The weighted RMS residual of the lines used, in pixels.
    shift : float
        The position of the design's central wavelength, less the middle of the array, in pixels.
    scale : float
        The length of the spectrum over its length in the design.
    reversed : bool
        Whether wavelength falls as the pixel number rises.
    degree : int
        The degree of the polynomial that corrects the design's geometry.
    atlas : str
        The name of the atlas.
    notes : tuple of str
        The limits of this solution that its user should be warned of.
    """

    order_times_wavelength: np.ndarray
    uncertainty: np.ndarray
    extrapolated: np.ndarray
    lines: np.ndarray
    rms: float
    shift: float
    scale: float
    reversed: bool
    degree: int
    atlas: str
    notes: tuple[str, ...] = ()


def solutions_to_hdus(solutions: Sequence[WavelengthSolution]) -> list:
    """Return the FITS extensions that hold one solution for each fiber."""
    curves = np.array([each.order_times_wavelength for each in solutions])
    uncertainty = np.array([each.uncertainty for each in solutions])
    extrapolated = np.array([each.extrapolated for each in solutions], dtype=np.uint8)
    summaries = [{name: getattr(each, name) for name in _SUMMARY} for each in solutions]
    return [
        image_hdu("MLAMBDA", curves, "nm", "Order times vacuum wavelength, (fiber, pixel)."),
        image_hdu("WAVE_ERR", uncertainty, "pixel", "Its 1 sigma uncertainty, (fiber, pixel)."),
        image_hdu("EXTRAPOLATED", extrapolated, note="1 beyond the outermost lamp lines."),
        _lines_hdu(solutions),
        text_hdu("SOLUTIONS", json.dumps(summaries, indent=1)),
    ]


def solutions_from_hdus(hdus: fits.HDUList) -> list[WavelengthSolution]:
    """Return the solutions that `solutions_to_hdus` stored."""
    return [
        WavelengthSolution(
            order_times_wavelength=native(hdus["MLAMBDA"].data[fiber]),
            uncertainty=native(hdus["WAVE_ERR"].data[fiber]),
            extrapolated=hdus["EXTRAPOLATED"].data[fiber] != 0,
            lines=_read_lines(hdus["LINES"].data, fiber),
            **{**summary, "notes": tuple(summary["notes"])},
        )
        for fiber, summary in enumerate(json.loads(hdu_text(hdus["SOLUTIONS"])))
    ]


def _lines_hdu(solutions: Sequence[WavelengthSolution]) -> fits.BinTableHDU:
    lines = np.concatenate([each.lines for each in solutions])
    fibers = np.repeat(np.arange(len(solutions)), [len(each.lines) for each in solutions])
    columns = {"fiber": fibers, **{name: lines[name] for name in LINE_DTYPE.fields or ()}}
    columns["species"] = np.array([header_text(name) for name in lines["species"]], dtype="S")
    named = {name.upper(): (data, _LINE_UNITS.get(name, "")) for name, data in columns.items()}
    return table_hdu("LINES", **named)


def _read_lines(table: fits.FITS_rec, fiber: int) -> np.ndarray:
    mine = table["FIBER"] == fiber
    lines = np.zeros(mine.sum(), LINE_DTYPE)
    for name in LINE_DTYPE.fields or ():
        column = np.asarray(table[name.upper()])[mine]
        lines[name] = [unquote(text) for text in column] if name == "species" else column
    return lines
