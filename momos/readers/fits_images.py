"""FITS images as columns: their wavelength scales, bands, and the extensions beside them."""

import re
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from astropy.io import fits

from momos.errors import MomosError
from momos.readers import iraf, labels
from momos.readers.columns import Columns, is_qualifier

Image: TypeAlias = fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU

#: The bands that IRAF's apall writes, for images that have lost their names.
_IRAF_BANDS = ("spectrum", "raw", "background", "sigma")
_SPECTRAL_TYPE = re.compile(r"(AWAV|WAVE|FREQ|ENER|WAVN)-\w{3}")


def heading(name: str, unit: object) -> str:
    """Return a name and a unit as a text table would head them."""
    return f"{name} [{unit}]" if str(unit or "").strip() else name


def plane(hdu: Image) -> np.ndarray:
    """Return an image without its axes of length one."""
    return np.array(hdu.data, dtype=float).squeeze()


def scaled_columns(name: str, hdu: Image, hdus: fits.HDUList) -> Columns | None:
    """Return an image's bands, then the extensions of their shape, and last its wavelengths."""
    if labels.AXIS.search(hdu.name) or is_qualifier(hdu.name):
        return None
    header = hdu.header
    data: np.ndarray = np.array(hdu.data, dtype=float)
    if header["NAXIS1"] == 1 and data.size in (shape := list(data.shape)):  # One pixel of a cube.
        _make_first(header, data.ndim - shape.index(data.size))
        data = data.ravel()
    *outer, _, rows, pixels = [1, 1, *np.shape(data)]
    if np.prod(outer) > 1 or pixels < 2:
        return None
    data = data.reshape(-1, rows, pixels)
    bands = _band_names(header)
    if len(data) == 1 and len(bands) == data.shape[1]:  # The bands of a lone spectrum, as rows.
        data = data.swapaxes(0, 1)
    if (scale := _scale(name, hdu, hdus, data.shape[1:])) is None:
        return None
    if len(bands) != len(data):
        usual = len(data) == 1 or (len(data) == len(_IRAF_BANDS) and is_from_iraf(header))
        bands = (
            list(_IRAF_BANDS[: len(data)]) if usual else [f"flux {n + 1}" for n in range(len(data))]
        )
    beside = [x for x in images(hdus) if x is not hdu and x.data.size == data[0].size]
    beside = [x for x in beside if not labels.AXIS.search(x.name)]
    headings = [heading(band, header.get("BUNIT")) for band in bands]
    # Only the flags among these count, so another spectrum's name must not stake a claim.
    headings += [x.name if is_qualifier(x.name) else "" for x in beside]
    if hdu.name == "FLUX":  # As specutils writes, whose masks are set where a sample is bad.
        headings = ["bad" if label == "MASK" else label for label in headings]
    arrays = [*data, *(plane(x).reshape(data[0].shape) for x in beside), scale[0]]
    headings.append(heading("wavelength", scale[1]))
    return Columns(name, headings, [*range(len(data)), len(arrays) - 1], arrays.__getitem__)


def _make_first(header: fits.Header, axis: int) -> None:
    """Put another axis's scale in place of the first's."""
    for card in ("CTYPE{}", "CUNIT{}", "CRVAL{}", "CRPIX{}", "CDELT{}", "CD{0}_{0}", "PC{0}_{0}"):
        value = header.get(card.format(axis))
        header.remove(card.format(1), ignore_missing=True)
        if value is not None:
            header[card.format(1)] = value


def extension_columns(name: str, hdus: fits.HDUList) -> Columns | None:
    """Return the images shaped like one that is named as wavelengths, if there is one."""
    found = images(hdus)
    axis = next((hdu for hdu in found if labels.AXIS.search(hdu.name)), None)
    if axis is None or plane(axis).ndim > 2:
        return None
    found = [hdu for hdu in found if hdu.data.shape == axis.data.shape]
    names = [re.sub("^(PRIMARY|SCI|SCIDATA|DATA|SPEC)$", "spectrum", hdu.name) for hdu in found]
    headings = [heading(n, hdu.header.get("BUNIT")) for n, hdu in zip(names, found, strict=True)]
    return Columns(name, headings, range(len(found)), lambda column: plane(found[column]))


def images(hdus: fits.HDUList) -> list[Image]:
    """Return the parts of a file that hold an image."""
    return [hdu for hdu in hdus if hdu.is_image and hdu.data is not None]


def is_from_iraf(header: fits.Header) -> bool:
    """Return whether a header has the cards of IRAF's spectra."""
    return any(key in header for key in ("WAT1_001", "DC-FLAG", "BANDID1", "APNUM1", "W0"))


def _band_names(header: fits.Header) -> list[str]:
    """Return the names in IRAF's BANDID cards or SDSS's ARRAY cards, without their details."""
    cards = header["BANDID*"] or header["ARRAY*"]
    return [re.split(r" - |[:,]", str(cards[key]))[0].strip() for key in sorted(cards)]


def _scale(
    name: str, hdu: Image, hdus: fits.HDUList, shape: Sequence[int]
) -> tuple[np.ndarray, labels.Unit | None] | None:
    """Return the wavelengths, shaped (row, pixel), and their unit if it is stated."""
    header = hdu.header
    kind, unit = str(header.get("CTYPE1", "")).upper(), _axis_unit(header)
    if kind.startswith("MULTISPE"):
        return iraf.multispec_wavelengths(name, header, tuple(shape)), unit
    if _SPECTRAL_TYPE.fullmatch(kind) and not kind.endswith("-LOG"):
        position, unit = _through_wcs(name, header, hdus, unit)
        return np.broadcast_to(position, shape), unit
    start = header.get("CRVAL1", header.get("W0"))
    step = header.get("CD1_1", header.get("CDELT1", header.get("WPC", 0)) * header.get("PC1_1", 1))
    if start is None or not step or re.search(r"-(?!LOG)\w", kind):
        return None
    if header.get("DC-FLAG") == -1 or (kind == "PIXEL" and start == step == 1):
        raise MomosError(f"{name} has pixels, and no wavelengths. Calibrate it first.")
    offset = step * (np.arange(shape[-1]) + 1 - header.get("CRPIX1", 1))
    if header.get("DC-FLAG") == 1 or header.get("COEFF0") == start:
        position = 10 ** (start + offset)
    elif kind.endswith("-LOG"):  # PHOENIX's medium-resolution files give the logarithm itself.
        phoenix = is_phoenix(name, header)
        position = np.exp(start + offset) if phoenix else start * np.exp(offset / start)
    else:
        position = start + offset
    return np.broadcast_to(position, shape), unit


def is_phoenix(name: str, header: fits.Header) -> bool:
    """Return whether a file is a model of the PHOENIX grid."""
    return "PHXTEFF" in header or bool(re.match(r"lte\d{5}-", name))


def _axis_unit(header: fits.Header) -> labels.Unit | None:
    attributes = re.findall(r"(?:units|label)=(\S+)", iraf.attributes(header, 1))
    texts = [str(header.get("CUNIT1", "")), *attributes, str(header.get("CTYPE1", ""))]
    return next(filter(labels.is_spectral, map(labels.stated_unit, texts)), None)


def _through_wcs(
    name: str, header: fits.Header, hdus: fits.HDUList, unit: labels.Unit | None
) -> tuple[np.ndarray, labels.Unit]:
    """Evaluate the standard's other scales: grisms, tables, and steps even in frequency."""
    from astropy.wcs import WCS

    header = header.copy()
    try:
        if unit is not None:
            header["CUNIT1"] = unit.to_string("fits")
        with warnings.catch_warnings(action="ignore"):
            scale = WCS(header, hdus).sub([1])
            position = scale.pixel_to_world_values(np.arange(header["NAXIS1"]))
        return position, scale.wcs.cunit[0]
    except (ValueError, LookupError, MemoryError) as error:
        cause = str(error).strip().rpartition("\n")[2]
        raise MomosError(f"{name} has a wavelength scale that is not valid: {cause}") from error
