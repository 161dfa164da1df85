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
from momos.medium import air_to_vacuum
from momos.readers import columns, labels
from momos.readers.tables import TextTable, read_table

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
            "Give the right one with --wave-unit."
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
    axis = columns.find_axis(path, headings)
    value = columns.find_column(path, headings, kind, axis, () if axis is None else numeric)
    spare = [column for column in numeric if column not in (axis, value)]
    spare.sort(
        key=lambda c: (bool(labels.SECONDARY.search(headings[c])), columns.is_aside(headings[c]))
    )
    if axis is None and spare:
        axis = spare.pop(0)
    if value is None and spare:
        rivals = [column for column in spare[1:] if columns.is_primary(headings[column])]
        value = columns.first_of(path, headings, [spare[0], *rivals])
    if axis is None or value is None:
        raise table.error(0, "it has one column of numbers. A wavelength and a value are needed.")
    return axis, value
