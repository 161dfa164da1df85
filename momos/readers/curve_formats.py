"""Reading a curve from whatever holds it: text, FITS, or a specutils or synphot object."""

import os
import re
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.readers import fits_curves, labels
from momos.readers.columns import ColumnName, Columns
from momos.readers.curves import (
    SMALLEST_AXIS,
    Curve,
    CurveLike,
    curve_of,
    from_specutils,
    joined,
    unit_doubt,
)
from momos.readers.labels import warn
from momos.readers.tables import TextTable, read_sections

if TYPE_CHECKING:
    from synphot.spectrum import BaseSpectrum

_SYNPHOT_GRID_NM = np.geomspace(10, 1e5, 100_000)


def read_curve(origin: CurveLike, kind: re.Pattern[str], column: ColumnName | None = None) -> Curve:
    """Read a file, or a specutils or synphot object.

    `kind` matches the heading of the values, unless a `column` is named.
    """
    if isinstance(origin, str | os.PathLike):
        if fits_curves.is_fits(origin):
            return fits_curves.read_fits_curve(origin, kind, column)
        return joined([_from_text(table, kind, column) for table in read_sections(origin)])
    if column is not None:
        raise MomosError("`flux_column` chooses among the columns of a file. Leave it out.")
    if hasattr(origin, "spectral_axis") and hasattr(origin, "flux"):
        return from_specutils(origin, "the specutils spectrum")
    if hasattr(type(origin), "waveset"):
        return _from_synphot(origin)
    raise MomosError(
        f"Cannot use this {type(origin).__name__} as a spectrum or filter. Give a file, one "
        "specutils Spectrum, or a synphot object."
    )


def _from_synphot(spectrum: "BaseSpectrum") -> Curve:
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


def _from_text(table: TextTable, kind: re.Pattern[str], column: ColumnName | None) -> Curve:
    if len(table.numeric_columns) < 2:
        raise table.error(0, "it has one column of numbers. A wavelength and a value are needed.")
    curve, (axis, value, _) = curve_of(Columns.of_text(table), kind, column)
    if np.any(
        bad := ~(np.isfinite(curve.axis) & (curve.axis > SMALLEST_AXIS)) & np.isfinite(curve.values)
    ):
        cause = "its wavelength is missing or not positive. Correct it or remove the line."
        raise table.error(int(np.argmax(bad)), cause)
    if any(cell.endswith("%") for cell in table.cells(value)):
        curve.value_unit = u.percent
    curve.axis_unit = curve.axis_unit or labels.noted_unit(table.notes, labels.AXIS)
    if curve.value_unit is None and not unit_doubt(curve.value_label):
        curve.value_unit = labels.noted_unit(table.notes, kind)
    curve.medium = curve.medium or labels.noted_medium(table.notes)
    if not any(table.labels):
        if curve.column and column is None and _mentions_errors_first(table.notes, kind):
            warn(
                f"{curve.name} has comments that speak of errors first, and no headings that momos "
                f"can place. Column {value + 1} is used. To be sure, head the columns."
            )
        curve.others = [table.numbers(c) for c in table.numeric_columns if c > max(axis, value)]
    return curve


def _mentions_errors_first(notes: str, kind: re.Pattern[str]) -> bool:
    errors, values = labels.SECONDARY.search(notes), kind.search(notes)
    return bool(errors and values and errors.start() < values.start())
