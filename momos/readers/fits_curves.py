"""Spectra and filter curves in FITS files: tables, and images with a wavelength scale."""

import re
import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from momos.errors import MomosError
from momos.readers import labels
from momos.readers.curves import Curve, from_specutils, undo_logarithm
from momos.readers.text import read_bytes
from momos.storage.atomic import PathLike
from momos.storage.fits import warn_of_damage

PHOENIX_WAVELENGTHS = "WAVE_PHOENIX-ACES-AGSS-COND-2011.fits"
PHOENIX_LAYOUT = {"axis_unit": u.AA, "value_unit": u.erg / u.s / u.cm**3, "medium": "vacuum"}
SKYCALC_RADIANCE = u.ph / u.s / u.m**2 / u.um / u.arcsec**2


def is_fits(path: PathLike) -> bool:
    """Return whether a file is FITS, whatever its name."""
    return read_bytes(path, 9) == b"SIMPLE  ="


def load_fits(path: PathLike) -> fits.HDUList:
    """Read all of someone else's FITS file, without remarks on its departures from the standard."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(Path(path).expanduser(), memmap=False) as hdus,
        ):
            for hdu in hdus:
                hdu.verify("silentfix+ignore")
                hdu.data  # noqa: B018 - read now, while the file is open
    except (OSError, EOFError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
        raise MomosError(f"{path} is damaged or cut short ({error}). Copy it again.") from error
    warn_of_damage(path, hdus)
    return hdus


def read_fits_curve(path: PathLike, kind: re.Pattern[str]) -> Curve:
    """Read the first table or image that holds a curve, or else what specutils makes of it."""
    path, hdus = Path(path).expanduser(), load_fits(path)
    for hdu in hdus:
        if hdu.data is None:
            continue
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            curve = _from_table(path.name, hdu, hdus[0].header, kind)
        else:
            curve = _from_image(path, hdu)
        if curve is not None:
            return curve
    return _through_specutils(path)


def _from_table(name: str, hdu: Any, primary: fits.Header, kind: re.Pattern[str]) -> Curve | None:
    names = [label.lower() for label in hdu.columns.names]
    axis = labels.find_axis(name, names)
    value = labels.find_column(name, names, kind, skip=axis)
    if value is None and axis is not None and len(names) == 2:
        value = 1 - axis
    if axis is None or value is None:
        return None
    units = {c: hdu.columns[c].unit or "" for c in (axis, value)}
    headings = {c: f"{names[c]} [{unit}]" if unit else names[c] for c, unit in units.items()}
    position, values = (undo_logarithm(_column(name, hdu, c), headings[c], name) for c in units)
    if "ivar" in names:
        values[_column(name, hdu, names.index("ivar")) == 0] = np.nan
    if "qual" in names:
        values[_column(name, hdu, names.index("qual")) != 0] = np.nan
    axis_unit, value_unit = (
        labels.parse_unit(labels.split_logarithm(unit)[0]) or labels.stated_unit(names[c])
        for c, unit in units.items()
    )
    medium = labels.header_medium(hdu.header, axis + 1) or labels.header_medium(primary)
    label = labels.split_logarithm(headings[value])[0]
    curve = Curve(name, position, values, axis_unit, value_unit, medium, names, label)
    _apply_conventions(curve, names[axis], primary)
    return curve


def _column(name: str, hdu: Any, column: int) -> np.ndarray:
    """Return a column, whether it runs down the rows or, as ESO's do, along one row."""
    try:
        values = np.array(hdu.data.field(column), dtype=float)
    except ValueError as error:
        raise MomosError(f"{name}: column {column + 1} does not hold numbers.") from error
    if values.squeeze().ndim > 1:
        raise MomosError(f"{name} holds {len(values)} spectra or orders. Merge them or choose one.")
    return values.ravel()


def _apply_conventions(curve: Curve, axis_name: str, primary: fits.Header) -> None:
    """Fill in what the archives define for their tables, or else note what is usual."""
    comments = str(primary.get("COMMENT", ""))
    if axis_name == "loglam":  # SDSS
        curve.axis_unit = curve.axis_unit or u.AA
        curve.value_unit = curve.value_unit or labels.parse_unit(str(primary.get("BUNIT", "")))
    elif {"lam", "flux", "trans"} <= set(curve.labels):  # SkyCalc: 300 nm to 30 µm
        curve.axis_unit = curve.axis_unit or (u.um if np.nanmin(curve.axis) < 100 else u.nm)
        is_flux = curve.value_label.startswith("flux")
        curve.value_unit = SKYCALC_RADIANCE if is_flux else labels.RELATIVE
        curve.medium = "air" if re.search(r"(?i)vacair\W+air", comments) else "vacuum"
    elif {"staterror", "syserror"} <= set(curve.labels):  # CALSPEC
        curve.medium = curve.medium or "vacuum"
    elif curve.labels[:2] == ["wave", "flux"] and curve.axis_unit is curve.value_unit is None:
        curve.layout = "a PypeIt arc"
        curve.usual = {"axis_unit": u.AA, "value_unit": labels.RELATIVE, "medium": "vacuum"}


def _from_image(path: Path, hdu: Any) -> Curve | None:
    header, values = hdu.header, np.array(hdu.data, dtype=float).squeeze()
    if values.ndim != 1 or len(values) != header["NAXIS1"]:
        return None
    is_phoenix = "PHXTEFF" in header or re.match(r"lte\d{5}-", path.name)
    if is_phoenix and "CRVAL1" not in header:
        return phoenix_curve(path.name, values, _find_phoenix_wavelengths(path))
    kind = str(header.get("CTYPE1", "")).upper()
    step = header.get("CD1_1", header.get("CDELT1", 0) * header.get("PC1_1", 1))
    if "CRVAL1" not in header or not step or re.search(r"MULTISPE|-(?!LOG)\w", kind):
        return None
    start, offset = header["CRVAL1"], step * (np.arange(len(values)) + 1 - header.get("CRPIX1", 1))
    if header.get("DC-FLAG") == 1:
        position = 10 ** (start + offset)
    elif kind.endswith("-LOG"):  # PHOENIX's medium-resolution files give the logarithm itself.
        position = np.exp(start + offset) if is_phoenix else start * np.exp(offset / start)
    else:
        position = start + offset
    unit = str(header.get("BUNIT", ""))
    values = undo_logarithm(values, unit, path.name)
    value_unit = labels.parse_unit(labels.split_logarithm(unit)[0])
    medium = labels.header_medium(header)
    curve = Curve(path.name, position, values, _image_axis_unit(header), value_unit, medium)
    curve.layout, curve.usual = "an IRAF-style spectrum", {"medium": "air"}
    return curve


def _image_axis_unit(header: fits.Header) -> Any:
    attributes = re.findall(r"(?:units|label)=(\S+)", str(header.get("WAT1_001", "")))
    texts = [str(header.get("CUNIT1", "")), *attributes, str(header.get("CTYPE1", ""))]
    return next(filter(None, map(labels.parse_unit, texts)), None)


def phoenix_curve(name: str, flux: np.ndarray, wavelengths: PathLike) -> Curve:
    """Join a PHOENIX HiRes model to the wavelengths that the whole grid shares."""
    position = np.array(load_fits(wavelengths)[0].data, dtype=float)
    if position.shape != flux.shape:
        raise MomosError(
            f"{name} has {flux.size} samples and {PHOENIX_WAVELENGTHS} has {position.size}. "
            "Fetch both again."
        )
    return Curve(name, position, np.array(flux, dtype=float), **PHOENIX_LAYOUT)


def _find_phoenix_wavelengths(model: Path) -> Path:
    # The server keeps the wavelengths two folders above the models.
    for folder in list(model.absolute().parents)[:3]:
        if (folder / PHOENIX_WAVELENGTHS).is_file():
            return folder / PHOENIX_WAVELENGTHS
    raise MomosError(
        f"{model} is a PHOENIX model, which has no wavelengths of its own. "
        f"Put {PHOENIX_WAVELENGTHS} beside it."
    )


def _through_specutils(path: Path) -> Curve:
    from specutils import Spectrum

    try:
        with warnings.catch_warnings(action="ignore"):
            spectrum = Spectrum.read(path)
    except Exception as error:  # Its many loaders fail in many ways.
        raise MomosError(
            f"{path} holds no spectrum that momos or specutils can find. It needs a table with "
            "columns of wavelength and flux, or a one-dimensional image with a wavelength scale."
        ) from error
    curve = from_specutils(spectrum, path.name)
    curve.usual = {}
    return curve
