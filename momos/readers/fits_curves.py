"""Spectra and filter curves in FITS files: which extension, and what its makers leave unsaid."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import TypeAlias

import astropy.units as u
import numpy as np
from astropy.io import fits

from momos.errors import MomosError
from momos.readers import columns, fits_images, labels
from momos.readers.columns import ColumnName, Columns
from momos.readers.curves import Curve, curve_of, from_specutils, joined, overlap
from momos.readers.fits_images import Image, heading
from momos.readers.text import read_bytes
from momos.storage.atomic import PathLike
from momos.storage.fits import warn_of_damage

PHOENIX_WAVELENGTHS = "WAVE_PHOENIX-ACES-AGSS-COND-2011.fits"
PHOENIX_LAYOUT = {"axis_unit": u.AA, "value_unit": u.erg / u.s / u.cm**3, "medium": "vacuum"}
SKYCALC_RADIANCE = u.ph / u.s / u.m**2 / u.um / u.arcsec**2
#: The unit of SDSS's and PypeIt's fluxes.
_FAINT_FLAM = u.Unit(1e-17 * u.erg / u.s / u.cm**2 / u.AA)
#: The bits of SDSS's masks that leave a sample usable: a bright sky, and an emission line.
_SDSS_REMARKS = 1 << 23 | 1 << 30
#: Counts are larger than this, and fluxes in cgs units far smaller.
_FEWEST_COUNTS = 1e-6
#: SkyCalc covers 300 nm to 30 µm, so wavelengths below this are in µm.
SKYCALC_MICRONS_BELOW = 100
#: The loaders of specutils that take any file of a kind, and stop at its first spectrum or unit.
_GENERIC_LOADERS = {"tabular-fits", "wcs1d-fits", "iraf", "SDSS-I/II spSpec"}
_SCIENCE = re.compile(r"PRIMARY|SCI|FLUX|DATA|SPEC(TRUM|1D)?")

_Table: TypeAlias = fits.BinTableHDU | fits.TableHDU
#: Reads one extension, given the user's choice of column.
_Reader = Callable[[ColumnName | None], Curve]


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


def read_fits_curve(path: PathLike, kind: re.Pattern[str], column: ColumnName | None) -> Curve:
    """Read the table or image that holds a curve, or else what specutils makes of the file."""
    path, hdus = Path(path).expanduser(), load_fits(path)
    name, primary = path.name, hdus[0]
    is_image = primary.is_image and primary.data is not None
    if is_image and fits_images.is_phoenix(name, primary.header) and "CRVAL1" not in primary.header:
        return phoenix_curve(name, primary.data.squeeze(), _find_phoenix_wavelengths(path))
    if is_image and column is None and (curve := _old_sdss(name, hdus)):
        return curve
    readers = _readers(name, hdus, kind)
    # A survey's loader knows which of several rows or extensions is the spectrum.
    stacked = any(np.ndim(hdu.data.squeeze()) > 1 for hdu in fits_images.images(hdus))
    unclear = column is None and "MOMOSFMT" not in primary.header and (len(readers) > 1 or stacked)
    if (unclear or not readers) and (curve := _through_specutils(path, bool(readers))):
        if column is not None:
            raise MomosError(f"{path} has no columns that `flux_column` can name. Leave it out.")
        return curve
    if readers:
        return _chosen_extension(name, readers, kind, column, "MOMOSFMT" in primary.header)
    raise MomosError(
        f"{path} holds no spectrum that momos or specutils can find, or only a cube of many. It "
        "needs a table of wavelength and flux, or an image with a wavelength scale."
    )


def _readers(name: str, hdus: fits.HDUList, kind: re.Pattern[str]) -> dict[str, _Reader]:
    """Return a reader for each extension that holds a curve, under a name that is its alone."""
    names, readers, lengths, stacks = [hdu.name for hdu in hdus], {}, {}, []
    for index, hdu in enumerate(hdus):
        key = hdu.name if hdu.name and names.count(hdu.name) == 1 else f"HDU{index}"
        if hdu.data is None or not hdu.data.size:
            continue
        if isinstance(hdu, _Table):
            table = _table_columns(name, hdu)
            readers[key] = partial(_from_table, table, hdu, hdus[0].header, kind)
            lengths[key] = _samples(table, kind)
        elif hdu.is_image and (image := fits_images.scaled_columns(name, hdu, hdus)):
            readers[key] = partial(_from_image, image, hdu, hdus[0].header, kind)
            count, lengths[key] = image.read(0).shape
            if count > 1:
                stacks.append(key)
    if any(size for key, size in lengths.items() if key not in stacks):
        lengths |= dict.fromkeys(stacks, 0)  # The frame or orders that a spectrum was made from.
    if not any(lengths.values()) and (planes := fits_images.extension_columns(name, hdus)):
        readers["PRIMARY"] = partial(_from_planes, planes, hdus[0].header, kind)
        lengths["PRIMARY"] = _samples(planes, kind)
    # A short table of lines or bands may stand beside a spectrum.
    return {key: readers[key] for key, size in lengths.items() if size**2 > max(lengths.values())}


def _chosen_extension(
    name: str,
    readers: dict[str, _Reader],
    kind: re.Pattern[str],
    given: ColumnName | None,
    ours: bool,
) -> Curve:
    """Read the extension that is named or is alone; join those that are a spectrum's parts."""
    extension, _, rest = str(given).partition("/")
    if given is not None and extension.upper() in readers:
        curve = readers[extension.upper()](rest or None)
        return replace(curve, column=str(given))
    claims = {key: (columns.distance(key), not _SCIENCE.fullmatch(key)) for key in readers}
    rivals = [key for key in readers if claims[key] == min(claims.values())]
    if len(rivals) == 1 or ours:  # Our own files have one for each fiber, the star's first.
        curve = readers[rivals[0]](given)
        place = "/".join(filter(None, [rivals[0], curve.column]))
        return replace(curve, column=place) if len(readers) > 1 else curve
    curves = [readers[key](given) for key in rivals]
    if not overlap(curves):
        return joined(curves)
    listed = ", ".join(rivals)
    if kind is labels.FLUX:
        raise MomosError(
            f"{name} has several extensions that could be the spectrum: {listed}. Name one with "
            f"`flux_column`, as {rivals[0]}."
        )
    labels.warn(f"{name} has curves in {listed}, and the first is used. Remove others to choose.")
    return curves[0]


def _samples(table: Columns, kind: re.Pattern[str]) -> int:
    """Return the length of the curve in a table, or 0 if it holds none."""
    axes = [column for column in columns.axis_ranks(table.headings) if column in table.numeric]
    has_values = len(table.numeric) == 2 or columns.names_values(table, kind)
    return max(table.read(axis).size for axis in axes) if axes and has_values else 0


def _table_columns(name: str, hdu: _Table) -> Columns:
    headings = [heading(column.name or "", column.unit) for column in hdu.columns]

    def read(column: int) -> np.ndarray:
        """Return a column, whether it runs down the rows or, as ESO's do, along one row."""
        cells = hdu.data.field(column)
        if cells.dtype.kind in "SU" and columns.is_qualifier(headings[column]):
            return columns.flags_in_words(list(map(str, cells)), headings[column])
        try:
            if cells.dtype == object:  # Orders of unequal length.
                cells = np.transpose(list(zip_longest(*cells, fillvalue=np.nan)))
            values = np.array(cells, dtype=float)
        except ValueError as error:
            raise MomosError(f"{name}: column {column + 1} does not hold numbers.") from error
        return np.atleast_1d(values.squeeze())

    numeric = [c for c, column in enumerate(hdu.columns) if "A" not in str(column.format)]
    return Columns(name, headings, numeric, read)


def _from_table(
    table: Columns,
    hdu: _Table,
    primary: fits.Header,
    kind: re.Pattern[str],
    given: ColumnName | None,
) -> Curve:
    names = [label.partition(" [")[0].lower() for label in table.headings]
    table = _with_plain_flags(table, names, hdu.name)
    curve, choice = curve_of(table, kind, given)
    comments = "\n".join(str(header.get("COMMENT", "")) for header in (hdu.header, primary))
    curve.medium = (
        labels.header_medium(hdu.header, choice.axis + 1)
        or labels.header_medium(primary)
        or curve.medium
    )
    axis, value = names[choice.axis], names[choice.value]
    if axis == "loglam":  # SDSS
        curve.axis_unit = curve.axis_unit or u.AA
        curve.value_unit = curve.value_unit or labels.parse_unit(str(primary.get("BUNIT", "")))
    elif {"lam", "flux", "trans"} <= set(names):  # SkyCalc
        in_microns = np.nanmin(curve.axis) < SKYCALC_MICRONS_BELOW
        curve.axis_unit = curve.axis_unit or (u.um if in_microns else u.nm)
        curve.value_unit = SKYCALC_RADIANCE if value.startswith("flux") else labels.RELATIVE
        curve.medium = "air" if re.search(r"(?i)vacair\W+air", comments) else "vacuum"
    elif {"staterror", "syserror"} <= set(names):  # CALSPEC
        curve.medium = curve.medium or "vacuum"
        # Its flagged samples are few and were mostly patched, so they make no gaps in a standard.
        if (good := np.isfinite(curve.values)).any() and np.all(np.diff(curve.axis) > 0):
            bridged = np.interp(curve.axis, curve.axis[good], curve.values[good], np.nan, np.nan)
            curve.values = np.where(good, curve.values, bridged)
    elif _is_pypeit(names):
        # Here the name FLAM is no unit, and a co-added spectrum's header says if it is fluxed.
        fluxed = "flam" in value or any(h.get("FLUXED") for h in (hdu.header, primary))
        curve.value_unit = curve.value_unit if hdu.columns[choice.value].unit else None
        unit = _FAINT_FLAM if fluxed else labels.RELATIVE
        curve.layout = "a PypeIt spectrum"
        curve.usual = {"axis_unit": u.AA, "value_unit": unit, "medium": "vacuum"}
    elif names[:2] == ["wave", "flux"] and curve.axis_unit is curve.value_unit is None:
        curve.layout = "a PypeIt arc"
        curve.usual = {"axis_unit": u.AA, "value_unit": labels.RELATIVE, "medium": "vacuum"}
    curve.medium = curve.medium or labels.noted_medium(comments)
    return curve


def _is_pypeit(names: list[str]) -> bool:
    return not {"opt_wave", "box_wave", "wave_grid_mid"}.isdisjoint(names)


def _with_plain_flags(table: Columns, names: list[str], extension: str) -> Columns:
    """Rename as "good" or "bad" the flags whose sense is known from the file's makers."""
    renamed = {}
    if _is_pypeit(names):
        renamed = {"opt_mask": "OPT_GOOD", "box_mask": "BOX_GOOD", "mask": "good"}
    elif {"staterror", "syserror"} <= set(names):
        renamed = {"dataqual": "good"}
    elif extension == "DATA" and names[1:2] == ["flux"]:  # As specutils and we write.
        renamed = {"mask": "bad", "quality": "bad"}
    elif "loglam" in names:
        renamed = {"and_mask": "bad"}

    def read(column: int) -> np.ndarray:
        values = table.read(column)
        return _sdss_faults(values) if names[column] == "and_mask" else values

    headings = [renamed.get(*pair) for pair in zip(names, table.headings, strict=True)]
    return replace(table, headings=headings, read=read)


def _sdss_faults(mask: np.ndarray) -> np.ndarray:
    return np.nan_to_num(mask).astype(np.int64) & ~_SDSS_REMARKS


def _from_planes(
    planes: Columns, primary: fits.Header, kind: re.Pattern[str], given: ColumnName | None
) -> Curve:
    curve, _ = curve_of(planes, kind, given)
    curve.medium = curve.medium or labels.header_medium(primary)
    return curve


def _from_image(
    image: Columns,
    hdu: Image,
    primary: fits.Header,
    kind: re.Pattern[str],
    given: ColumnName | None,
) -> Curve:
    header = hdu.header
    if kind is not labels.FLUX:  # An image's values have no name of their own.
        given = 1
    curve, _ = curve_of(image, kind, given)
    curve.medium = labels.header_medium(header) or labels.header_medium(primary)
    curve.layout, curve.usual = "an IRAF-style spectrum", {"medium": "air"}
    if kind is not labels.FLUX:
        curve.value_label = ""
    if _is_sdss(primary):
        curve.layout, curve.value_unit = "an SDSS spectrum", curve.value_unit or _FAINT_FLAM
        curve.usual = {"axis_unit": u.AA, "medium": "vacuum"}
    elif fits_images.is_from_iraf(header):
        curve.usual["axis_unit"] = u.AA
        if not header.get("BUNIT") and np.any(np.abs(curve.values) > _FEWEST_COUNTS):
            curve.usual["value_unit"] = labels.RELATIVE
    return curve


def _is_sdss(header: fits.Header) -> bool:
    return str(header.get("TELESCOP")).startswith("SDSS") or "COEFF0" in header


def _old_sdss(name: str, hdus: fits.HDUList) -> Curve | None:
    """Read an SDSS-I or II image, whose rows are flux, flux less continuum, error and mask.

    The loader in specutils 2.5 puts these one pixel, 69 km/s, to the red, and masks emission lines.
    """
    header, rows = hdus[0].header, hdus[0].data
    if not _is_sdss(header) or rows.ndim != 2 or len(rows) not in (4, 5):
        return None
    if "COEFF0" in header and "COEFF1" in header:
        header.update(CRVAL1=header["COEFF0"], CD1_1=header["COEFF1"], CRPIX1=1)
    header["DC-FLAG"] = 1
    if (image := fits_images.scaled_columns(name, hdus[0], hdus)) is None:
        return None
    faulty = (_sdss_faults(rows[3]) != 0) | ((rows[2] == 0) & rows[2].any())
    flux = np.where(faulty, np.nan, rows[0].astype(float))
    unit = labels.parse_unit(str(header.get("BUNIT", "")).replace("/cm/", "/cm2/")) or _FAINT_FLAM
    medium = labels.header_medium(header) or "vacuum"
    return Curve(name, image.read(image.numeric[-1])[0], flux, u.AA, unit, medium)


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


def _through_specutils(path: Path, surveys_only: bool) -> Curve | None:
    """Return the one spectrum that specutils finds, if need be by a survey's own loader."""
    from astropy.io.registry import identify_format
    from specutils import Spectrum

    # Its many loaders fail in many ways.
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        form = None
        if surveys_only:
            forms = identify_format("read", Spectrum, str(path), None, [str(path)], {})
            (form,) = set(forms) - _GENERIC_LOADERS
        return replace(from_specutils(Spectrum.read(path, format=form), path.name), usual={})
    return None
