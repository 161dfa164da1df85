"""A fiber's wavelength solution, and its place in a FITS file."""

import json
from collections.abc import Iterator, Sequence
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
# What only some solutions have: attribute, and extension, unit and meaning. EXTVER is fiber + 1.
_OPTIONAL = {
    "gaps": ("CHIP_GAPS", "pixel", "The gaps between chips, as built."),
    "color": ("MLAMBDA_COLOR", "nm", "What each order adds to MLAMBDA, (order, pixel)."),
    "color_uncertainty": ("WAVE_ERR_COLOR", "pixel", "In place of WAVE_ERR, (order, pixel)."),
    "line_width": ("LINE_FWHM", "pixel", "Of a line before pixels bin it, (order, pixel)."),
}


@dataclass(frozen=True, eq=False)
class WavelengthSolution:
    """The curve of order times wavelength that a fiber's orders share, but for any `color`.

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
    gaps : tuple of float
        The gaps between chips as they were built, in pixels.
    color, color_uncertainty : ndarray, optional
        Where the lines call for colour terms: the nm that each order adds to the curve, and the
        uncertainty in pixels that then holds for it, shaped (order, pixel).
    line_width : ndarray, optional
        The measured FWHM in pixels of an unresolved line before it is binned, (order, pixel).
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
    gaps: tuple[float, ...] = ()
    color: np.ndarray | None = None
    color_uncertainty: np.ndarray | None = None
    line_width: np.ndarray | None = None

    def wavelengths(self, orders: np.ndarray) -> np.ndarray:
        """Return vacuum nm at each pixel's centre, shaped (order, pixel)."""
        color = 0 if self.color is None else self.color
        return (self.order_times_wavelength + color) / orders[:, np.newaxis]

    def uncertainties(self, orders: np.ndarray) -> np.ndarray:
        """Return the 1σ uncertainty in pixels, shaped (order, pixel)."""
        own = self.uncertainty if self.color_uncertainty is None else self.color_uncertainty
        return np.broadcast_to(own, (len(orders), len(self.uncertainty)))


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
        *_optional_hdus(solutions),
    ]


def solutions_from_hdus(hdus: fits.HDUList) -> list[WavelengthSolution]:
    """Return the solutions that `solutions_to_hdus` stored."""
    return [
        WavelengthSolution(
            order_times_wavelength=native(hdus["MLAMBDA"].data[fiber]),
            uncertainty=native(hdus["WAVE_ERR"].data[fiber]),
            extrapolated=hdus["EXTRAPOLATED"].data[fiber] != 0,
            lines=_read_lines(hdus["LINES"].data, fiber),
            **{**summary, "notes": tuple(summary["notes"]), **_read_optional(hdus, fiber)},
        )
        for fiber, summary in enumerate(json.loads(hdu_text(hdus["SOLUTIONS"])))
    ]


def _optional_hdus(solutions: Sequence[WavelengthSolution]) -> Iterator[fits.ImageHDU]:
    for name, (extension, unit, note) in _OPTIONAL.items():
        for fiber, solution in enumerate(solutions):
            if (value := getattr(solution, name)) is not None and len(value):
                hdu = image_hdu(extension, np.array(value), unit, note)
                hdu.ver = fiber + 1
                yield hdu


def _read_optional(hdus: fits.HDUList, fiber: int) -> dict:
    found: dict = {
        name: native(hdus[extension, fiber + 1].data)
        for name, (extension, *_) in _OPTIONAL.items()
        if (extension, fiber + 1) in hdus
    }
    return {**found, "gaps": tuple(map(float, found.get("gaps", ())))}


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
