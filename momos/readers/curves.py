"""Something against wavelength, as a file or object states it: a spectrum, or a filter curve."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from momos.errors import MomosError, MomosWarning
from momos.readers import labels
from momos.readers.labels import as_unit, has_factor, is_length, is_magnitude
from momos.readers.tables import TextTable, read_table
from momos.units import air_to_vacuum, parse_medium

_SMALLEST = 1e-30
_LARGEST_EXPONENT = 60
_SYNPHOT_GRID_NM = np.geomspace(10, 1e5, 100_000)


@dataclass
class Curve:
    """Two columns. A unit or medium is None where its origin does not state it."""

    name: str
    axis: np.ndarray
    values: np.ndarray
    axis_unit: Any = None
    value_unit: Any = None
    medium: str | None = None
    #: The heading of every column, that of the values, and the values of those that follow.
    labels: list[str] = field(default_factory=list)
    value_label: str = ""
    others: list[np.ndarray] = field(default_factory=list)
    #: What its kind of file usually has, for any of the three above that it does not state.
    layout: str = ""
    usual: dict[str, Any] = field(default_factory=dict)


def to_vacuum_nm(values: np.ndarray, unit: Any, medium: str | None, name: str) -> np.ndarray:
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


def read_curve(origin: Any, kind: re.Pattern[str]) -> Curve:
    """Read a file, or a specutils or synphot object. `kind` matches the heading of the values."""
    from momos.readers import fits_curves

    if isinstance(origin, str | os.PathLike):
        if fits_curves.is_fits(origin):
            return fits_curves.read_fits_curve(origin, kind)
        return _from_text(read_table(origin), kind)
    if hasattr(origin, "spectral_axis") and hasattr(origin, "flux"):
        return from_specutils(origin, "the specutils spectrum")
    if hasattr(type(origin), "waveset"):
        return _from_synphot(origin)
    raise MomosError(
        f"Cannot use this {type(origin).__name__} as a spectrum or filter. Give a file, one "
        "specutils Spectrum, or a synphot object."
    )


def from_specutils(spectrum: Any, name: str) -> Curve:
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


def _from_synphot(spectrum: Any) -> Curve:
    """Sample a synphot model at its own wavelengths, and finely between where it is a formula."""
    parts = (
        spectrum.model.traverse_postorder() if spectrum.model.n_submodels > 1 else [spectrum.model]
    )
    own = np.empty(0) if spectrum.waveset is None else spectrum.waveset.to_value(u.nm)
    wavelength = np.union1d(own, _SYNPHOT_GRID_NM)
    if any(hasattr(part, "lookup_table") for part in parts):
        wavelength = wavelength[(wavelength >= own.min()) & (wavelength <= own.max())]
    with np.errstate(over="ignore"):
        values = spectrum(wavelength * u.nm)
    unit = labels.parse_unit(str(values.unit)) or values.unit
    name = f"the synphot {type(spectrum).__name__}"
    return Curve(name, wavelength, np.array(values.value, dtype=float), u.nm, unit, "vacuum")


def _from_text(table: TextTable, kind: re.Pattern[str]) -> Curve:
    axis, value = _choose_columns(table, kind)
    position = undo_logarithm(table.numbers(axis), table.labels[axis], table.path)
    values = table.numbers(value, [cell.removesuffix("%").strip() for cell in table.cells(value)])
    values = undo_logarithm(values, table.labels[value], table.path)
    if np.any(bad := ~(np.isfinite(position) & (position > _SMALLEST)) & np.isfinite(values)):
        cause = "its wavelength is missing or not positive. Correct it or remove the line."
        raise table.error(int(np.argmax(bad)), cause)
    percent = any(cell.endswith("%") for cell in table.cells(value))
    unnamed = [] if any(table.labels) else table.numeric_columns[2:]
    return Curve(
        Path(table.path).name,
        position,
        values,
        axis_unit=labels.stated_unit(table.labels[axis]),
        value_unit=u.percent if percent else labels.stated_unit(table.labels[value]),
        medium=labels.stated_medium(table.labels[axis]) or labels.noted_medium(table.notes),
        labels=table.labels,
        value_label=labels.split_logarithm(table.labels[value])[0],
        others=[table.numbers(column) for column in unnamed],
    )


def _choose_columns(table: TextTable, kind: re.Pattern[str]) -> tuple[int, int]:
    """Choose by the headings, and where they do not tell, take the first columns of numbers."""
    path, headings, numeric = table.path, table.labels, table.numeric_columns
    axis = labels.find_axis(path, headings)
    value = labels.find_column(path, headings, kind, axis, () if axis is None else numeric)
    spare = [column for column in numeric if column not in (axis, value)]
    spare.sort(
        key=lambda c: (bool(labels.SECONDARY.search(headings[c])), labels.is_aside(headings[c]))
    )
    if axis is None and spare:
        axis = spare.pop(0)
    if value is None and spare:
        rivals = [column for column in spare[1:] if labels.is_primary(headings[column])]
        value = labels.first_of(path, headings, [spare[0], *rivals])
    if axis is None or value is None:
        raise table.error(0, "it has one column of numbers. A wavelength and a value are needed.")
    return axis, value


_OPTIONS = {"axis_unit": "`wave_unit`", "value_unit": "`flux_unit`", "medium": "`medium`"}
_MEANINGS = {"axis_unit": "wavelength unit", "value_unit": "flux unit", "medium": "medium"}
_EXAMPLES = {"axis_unit": "wavelength [nm]", "value_unit": "flux [erg/s/cm2/Angstrom]"}


def apply_options(curve: Curve, wave_unit: Any, flux_unit: Any, medium: str | None) -> None:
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
        if "value_unit" in missing and (doubt := _doubt(curve.value_label)):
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


def _doubt(label: str) -> str | None:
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


def warn(message: str) -> None:
    """Warn about an input."""
    warnings.warn(message, MomosWarning, stacklevel=2)


def _show(value: Any) -> str:
    return str(value) or "relative"
