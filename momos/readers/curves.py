"""Something against wavelength, as a file or object states it: a spectrum, or a filter curve."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import astropy.units as u
import numpy as np
from astropy.io import fits

from momos.errors import MomosError, MomosWarning
from momos.readers import columns, labels
from momos.readers.columns import ColumnName, Columns
from momos.readers.labels import Unit, UnitLike, as_unit, has_factor, is_length, is_magnitude, warn
from momos.units import air_to_vacuum, parse_medium

if TYPE_CHECKING:
    from specutils import Spectrum
    from synphot.spectrum import BaseSpectrum

#: A file, or a specutils or synphot object.
CurveLike: TypeAlias = "str | os.PathLike[str] | Spectrum | BaseSpectrum"

#: One of several spectra in a column or an image, as "row2" or "flux/row2".
_ROW = re.compile(r"(?i)(?:(?P<column>.+)/)?row ?(?P<row>\d+)")
#: Curves that share more than this of the shorter one's range are not orders of one spectrum.
_SAME_RANGE = 0.8
SMALLEST_AXIS = 1e-30
_LARGEST_EXPONENT = 60


@dataclass
class Curve:
    """Two columns. A unit or medium is None where its origin does not state it."""

    name: str
    axis: np.ndarray
    values: np.ndarray
    axis_unit: Unit | None = None
    value_unit: Unit | None = None
    medium: str | None = None
    #: The heading of every column, that of the values, and the values of those that follow.
    labels: list[str] = field(default_factory=list)
    value_label: str = ""
    others: list[np.ndarray] = field(default_factory=list)
    #: What its kind of file usually has, for any of the three above that it does not state.
    layout: str = ""
    usual: dict[str, Unit | str] = field(default_factory=dict)
    #: Where the values came from, if the file had others that might have been meant.
    column: str = ""


def to_vacuum_nm(
    values: np.ndarray, unit: Unit | None, medium: str | None, name: str
) -> np.ndarray:
    """Convert wavelengths, frequencies, wavenumbers or energies."""
    if not labels.is_spectral(unit):
        raise MomosError(
            f"{name}: {unit or 'relative'} is not a unit of wavelength, frequency or energy. "
            "Give the right one with `wave_unit`."
        )
    wavelength = u.Quantity(values, unit, dtype=float).to_value(u.nm, u.spectral())
    return air_to_vacuum(wavelength) if medium == "air" and labels.is_length(unit) else wavelength


def undo_logarithm(values: np.ndarray, label: str, file: object) -> np.ndarray:
    """Return a column's values, or what they are the logarithms of if its heading says so."""
    base = labels.split_logarithm(label)[1]
    if base is None:
        return values
    if np.any(np.isfinite(values) & (values * np.log10(base) > _LARGEST_EXPONENT)):
        raise MomosError(
            f"{file}: the column {label!r} is too large to hold logarithms. Correct its heading."
        )
    if labels.lacks_base(label):
        warnings.warn(
            f"{file}: the logarithm in {label!r} is taken to base 10. "
            "To be sure, write log10 or ln.",
            MomosWarning,
            stacklevel=2,
        )
    return float(base) ** values


def from_specutils(spectrum: "Spectrum", name: str) -> Curve:
    """Take a Spectrum, which is in vacuum unless its ``meta`` or the header there says air."""
    if spectrum.flux.size != spectrum.spectral_axis.size:
        raise MomosError(f"{name} holds several spectra, shaped {spectrum.flux.shape}. Choose one.")
    values = np.array(spectrum.flux.value, dtype=float).ravel()
    if spectrum.mask is not None:
        values[np.asarray(spectrum.mask, dtype=bool).ravel()] = np.nan
    unit = spectrum.flux.unit
    unit = labels.RELATIVE if labels.parse_unit(str(unit)) == labels.RELATIVE else unit
    axis = spectrum.spectral_axis
    medium = labels.stated_medium(str(spectrum.meta.get("medium", "")))
    if medium is None and isinstance(header := spectrum.meta.get("header"), Mapping | fits.Header):
        medium = labels.header_medium(header, 1)
    curve = Curve(name, np.array(axis.value, dtype=float), values, axis.unit, unit, medium)
    curve.usual = {"medium": "vacuum"}
    return curve


def curve_of(
    table: Columns, kind: re.Pattern[str], given: ColumnName | None
) -> tuple[Curve, columns.Choice]:
    """Return the curve in some columns, with NaN where it is flagged, and which columns it is."""
    row = None
    if given is not None and (match := _ROW.fullmatch(str(given))):
        given, row = match["column"], int(match["row"])
    if (choice := columns.choose(table, kind, given)) is None:
        raise MomosError(
            f"{table.name} has no column of {'flux' if kind is labels.FLUX else 'values'} beside "
            f"one of wavelengths, among {table.listed(table.numeric)}. Correct the headings"
            + (", or name it with `flux_column`." if kind is labels.FLUX else ".")
        )
    headings = [table.headings[column] for column in choice[:2]]
    position, values = (
        undo_logarithm(table.read(column), table.headings[column], table.name)
        for column in choice[:2]
    )
    values = np.where(columns.flagged(table, choice), np.nan, values)
    if position.shape != values.shape and position.shape == values.shape[:1]:
        values = values.T  # Several spectra on one scale, as specutils writes them.
    if values.ndim > 2 or position.shape != values.shape[-position.ndim :]:
        raise MomosError(f"{table.name} has not one wavelength for each value. Check the file.")
    curve = Curve(
        Path(table.name).name,
        position,
        values,
        axis_unit=labels.stated_unit(headings[0]),
        value_unit=labels.stated_unit(headings[1]),
        medium=labels.stated_medium(headings[0]),
        labels=table.headings,
        value_label=labels.split_logarithm(headings[1])[0],
        column=(labels.bare_name(headings[1]) or str(choice.value + 1)) if choice.contested else "",
    )
    return _one_row(curve, row), choice


def _one_row(curve: Curve, row: int | None) -> Curve:
    """Return the row asked for of a curve that may have several, or else join them as orders."""
    pairs = zip(*np.broadcast_arrays(*np.atleast_2d(curve.axis, curve.values)), strict=True)
    rows = [replace(curve, axis=axis, values=values) for axis, values in pairs]
    if row is not None and 1 <= row <= len(rows):
        return replace(rows[row - 1], column=f"{curve.column} row {row}".strip())
    if row is not None or overlap(rows):
        raise MomosError(
            f"{curve.name} holds {len(rows)} {'spectra' if len(rows) > 1 else 'spectrum'} of the "
            f"same wavelengths. Choose with `flux_column`, from row1 to row{len(rows)}."
        )
    return joined(rows)


def _span(curve: Curve) -> tuple[float, float]:
    """Return the range in which a part has data. Orders are often padded with zeros."""
    axis = curve.axis[np.isfinite(curve.values) & (curve.values != 0) & (curve.axis > 0)]
    return (axis.min(), axis.max()) if axis.size else (np.inf, np.inf)


def _alike(parts: list[Curve]) -> list[Curve]:
    """Return the parts that have data, in one unit and medium, in order of wavelength."""
    first, *_ = parts = [part for part in parts if np.isfinite(_span(part)[0])] or parts[:1]
    if len({(part.axis_unit, part.medium) for part in parts}) > 1:
        media = [part.medium or first.medium for part in parts]
        if any(part.axis_unit is None for part in parts) or 0 < media.count(None) < len(parts):
            raise MomosError(f"{first.name} has parts of which only some state a unit or medium.")
        parts = [
            replace(
                part,
                axis=to_vacuum_nm(part.axis, part.axis_unit, medium, part.name),
                axis_unit=u.nm,
                medium=medium and "vacuum",
            )
            for part, medium in zip(parts, media, strict=True)
        ]
    return sorted(parts, key=_span)


def overlap(parts: list[Curve]) -> bool:
    """Return whether any two curves cover much the same wavelengths, as no two orders do."""
    return len(parts) > 1 and any(
        min(top, stop) - start > _SAME_RANGE * min(top - bottom, stop - start)
        for (bottom, top), (start, stop) in pairwise(map(_span, _alike(parts)))
    )


def joined(parts: list[Curve]) -> Curve:
    """Join the orders or arms of a spectrum, each cut in the middle of what it shares."""
    if len(parts) == 1:
        return parts[0]
    if overlap(parts):
        raise MomosError(
            f"{parts[0].name} holds {len(parts)} tables of the same wavelengths. Keep one of them."
        )
    first, *_ = parts = _alike(parts)
    spans = list(map(_span, parts))
    cuts = [0, *((top + start) / 2 for (_, top), (start, _) in pairwise(spans)), np.inf]
    shared = any(top > start for (_, top), (start, _) in pairwise(spans))
    axes, values = [], []
    for part, (low, high), (start, stop) in zip(parts, pairwise(cuts), spans, strict=True):
        kept = (part.axis > low) & (part.axis <= high)
        if shared:
            kept &= (part.axis >= start) & (part.axis <= stop)
        order = np.argsort(part.axis[kept], kind="stable")
        axes.append(part.axis[kept][order])
        values.append(_in_unit_of(first, part)[kept][order])
    if shared and first.value_unit in (None, labels.RELATIVE):
        warn(
            f"{first.name} has {len(parts)} orders or parts, which are joined as they stand. "
            "Any blaze in them stays."
        )
    return replace(first, axis=np.concatenate(axes), values=np.concatenate(values), others=[])


def _in_unit_of(first: Curve, part: Curve) -> np.ndarray:
    if part.value_unit == first.value_unit:
        return part.values
    try:
        density = u.spectral_density(part.axis * part.axis_unit)
        return u.Quantity(part.values, part.value_unit).to_value(first.value_unit, density)
    except (TypeError, ValueError) as error:
        raise MomosError(
            f"{first.name} has parts in {_show(first.value_unit)} and in {_show(part.value_unit)}, "
            "which cannot be joined. Give them one unit."
        ) from error


_OPTIONS = {"axis_unit": "`wave_unit`", "value_unit": "`flux_unit`", "medium": "`medium`"}
_MEANINGS = {"axis_unit": "wavelength unit", "value_unit": "flux unit", "medium": "medium"}
_EXAMPLES = {"axis_unit": "wavelength [nm]", "value_unit": "flux [erg/s/cm2/Angstrom]"}


def apply_options(
    curve: Curve, wave_unit: UnitLike | None, flux_unit: UnitLike | None, medium: str | None
) -> None:
    """Put in what the user gave, with a warning where it overrides the file."""
    given = {
        "axis_unit": as_unit(wave_unit, "`wave_unit`"),
        "value_unit": as_unit(flux_unit, "`flux_unit`"),
        "medium": parse_medium(medium),
    }
    for key, value in given.items():
        if value is None:
            continue
        if (stated := getattr(curve, key)) is not None and stated != value:
            warn(
                f"{curve.name} gives its {_MEANINGS[key]} as {_show(stated)}, "
                f"but {_OPTIONS[key]} says {_show(value)}, which is used."
            )
        setattr(curve, key, value)


def assume_usual(curve: Curve) -> None:
    """Fill in what is still unknown from the file's layout, with a warning, or else refuse."""
    unknown = [key for key in _OPTIONS if getattr(curve, key) is None]
    if missing := [key for key in unknown if key != "medium" and key not in curve.usual]:
        if "value_unit" in missing and (doubt := unit_doubt(curve.value_label)):
            raise MomosError(f"{curve.name}: in the heading {curve.value_label!r}, {doubt}.")
        raise MomosError(
            f"{curve.name} states no {' or '.join(_MEANINGS[key] for key in missing)} that momos "
            f"knows. Give {' and '.join(_OPTIONS[key] for key in missing)}, or a heading such as "
            f"{', '.join(repr(_EXAMPLES[key]) for key in missing)}."
        )
    for key in unknown:
        setattr(curve, key, curve.usual.get(key, "vacuum"))
    by_convention = "medium" in curve.usual and not curve.layout
    if "medium" in unknown and (by_convention or not is_length(curve.axis_unit)):
        unknown.remove("medium")
    if unknown:
        assumed = ", ".join(f"{_MEANINGS[key]} {_show(getattr(curve, key))}" for key in unknown)
        reason = f"looks like {curve.layout}" if curve.layout else "does not say air or vacuum"
        options = ", ".join(_OPTIONS[key] for key in unknown)
        warn(f"{curve.name} {reason}, so momos assumes: {assumed}. To be sure, give {options}.")


def unit_doubt(label: str) -> str | None:
    """Return why a heading gives no flux unit, and the remedy, where it seems to give one."""
    if "MJY" in label:
        return "MJY could be mJy or MJy. Give `flux_unit`"
    if is_magnitude(label):
        return "the magnitudes have no system that momos knows. Give `flux_unit` ABmag or STmag"
    if has_factor(label):
        return (
            "it is not clear what the factor multiplies. Put it in the unit, as in "
            "'flux [1e-17 erg/s/cm2/Angstrom]', or give that as `flux_unit`"
        )
    return None


def ascending_samples(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """Return vacuum nm, strictly ascending, and the values there, which may be NaN."""
    placed = np.isfinite(curve.axis) & (curve.axis > 0)
    wavelength = to_vacuum_nm(curve.axis[placed], curve.axis_unit, curve.medium, curve.name)
    values = np.where(np.isfinite(curve.values), curve.values, np.nan)[placed]
    if np.unique(wavelength[np.isfinite(values)]).size < 2:
        raise MomosError(f"{curve.name} has fewer than two usable samples. Check the file.")
    if wavelength[0] > wavelength[-1]:
        wavelength, values = wavelength[::-1], values[::-1]
    if np.any(np.diff(wavelength) < 0):
        warn(f"{curve.name} is out of wavelength order, and was sorted. Merge any orders first.")
        order = np.argsort(wavelength, kind="stable")
        wavelength, values = wavelength[order], values[order]
    # A wavelength given twice is a step, which needs a width to be interpolated.
    repeats = np.arange(len(wavelength)) - np.searchsorted(wavelength, wavelength)
    return wavelength * (1 + 1e-12 * repeats), values


def _show(value: Unit | str | None) -> str:
    return str(value) or "relative"
