"""Users' line lists: NIST exports, PypeIt lists, and plain columns of wavelengths."""

import re
from itertools import product
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.readers import labels
from momos.readers.curves import Curve, apply_options, to_vacuum_nm, undo_logarithm, warn
from momos.readers.labels import find_axis, find_column, first_of, is_aside, is_primary, matching
from momos.readers.tables import TextTable, read_table
from momos.storage.atomic import PathLike
from momos.units import MEDIA

_PYPEIT_HEADINGS = {"ion", "wave", "nist", "amplitude"}
_STRENGTH = re.compile(r"-?[.,]?\d(?:[.,]?\d|\s\d{3}(?!\d)|['’]\d{3})*(?:[eE][-+]?\d+)?")
_SUMMARY = re.compile(r"(?i)(grand )?total|sum|mean|average|median")
_ROMAN = {"1": "I", "2": "II", "3": "III", "4": "IV", "5": "V"}
#: A tenth of the difference between air and vacuum in the visible.
_SAME_LINE_NM = 0.015


def read_lines(
    path: PathLike, wave_unit: Any, medium: str | None, known_nm: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return vacuum nm, strengths and species. `known_nm` may settle what the file leaves open."""
    table = read_table(path)
    axis = _axis(table)
    _refuse_split_decimals(table)
    _refuse_summary(table)
    # NIST marks a wavelength's origin with a sign after it.
    position = table.numbers(axis, [cell.rstrip("+*?") for cell in table.cells(axis)])
    position = undo_logarithm(position, table.labels[axis], path)
    if np.any(bad := (position < 1e-30) | np.isinf(position)):
        raise table.error(int(np.argmax(bad)), "a wavelength must be positive. Correct it.")
    listed = np.isfinite(position)
    if not listed.any():
        raise MomosError(f"{path} lists no wavelengths. Check that it is the right file.")
    curve = Curve(Path(path).name, position[listed], _strengths(table, axis)[listed])
    curve.axis_unit, curve.medium = _stated(table, axis)
    apply_options(curve, wave_unit, None, medium)
    if curve.axis_unit is None or (curve.medium is None and labels.is_length(curve.axis_unit)):
        _settle_by_known_lines(curve, known_nm)
    wavelength = to_vacuum_nm(curve.axis, curve.axis_unit, curve.medium, curve.name)
    return wavelength, curve.values, _species(table)[listed]


def species_name(text: str) -> str:
    """Spell ``ArII`` or ``ar 2`` as ``Ar II``, and leave other text as it is."""
    match = re.fullmatch(r"(?i)([a-z]{1,2}?)[ _]?(i{1,3}|iv|v|[1-5])", text)
    if match is None or (text.istitle() and text.isalpha()):  # Ni and Ti are elements.
        return text
    return f"{match[1].capitalize()} {_ROMAN.get(match[2], match[2].upper())}"


def _axis(table: TextTable) -> int:
    """Choose by the headings, and where they do not tell, take the first column of numbers."""
    headings = table.labels
    if (axis := find_axis(table.path, headings)) is not None:
        return axis
    strengths = matching(headings, labels.STRENGTH)
    first, *others = sorted(
        table.numeric_columns, key=lambda c: c in strengths or is_aside(headings[c])
    )
    rivals = [c for c in others if c not in strengths and is_primary(headings[c])]
    return first_of(table.path, headings, [first, *rivals])


def _refuse_split_decimals(table: TextTable) -> None:
    pairs = table.delimiter == "," and len(table.labels) == 2 and not any(table.labels)
    if pairs and all(cell.isdigit() for row in table.rows for cell in row):
        raise table.error(
            0,
            f"{','.join(table.rows[0])} could be one wavelength with a decimal comma, or two "
            "columns. Use decimal points, or add a header.",
        )


def _refuse_summary(table: TextTable) -> None:
    if word := next(filter(_SUMMARY.fullmatch, table.rows[-1]), None):
        raise table.error(-1, f"{word!r} sums up the rows above, and is no line. Remove the row.")


def _stated(table: TextTable, axis: int) -> tuple[Any, str | None]:
    label = table.labels[axis]
    medium = labels.stated_medium(label) or labels.noted_medium(table.notes)
    if {heading.lower() for heading in table.labels} >= _PYPEIT_HEADINGS:
        return u.AA, medium or labels.stated_medium(Path(table.path).name) or "vacuum"
    return labels.stated_unit(label), medium


def _strengths(table: TextTable, axis: int) -> np.ndarray:
    """Return the strengths. A line without one is as weak as the weakest that has one."""
    column = find_column(table.path, table.labels, labels.STRENGTH, skip=axis)
    others = [other for other in table.numeric_columns if other != axis]
    if column is None and len(others) == 1 and not any(table.labels):
        column = others[0]
    if column is None:
        return np.ones(len(table.rows))
    # NIST adds letters and signs for blends and line shapes, as in 10*, 2d or (50).
    found = [_STRENGTH.search(cell) for cell in table.cells(column)]
    strength = table.numbers(column, [match[0] if match else "" for match in found])
    strength = undo_logarithm(strength, table.labels[column], table.path)
    if labels.is_magnitude(table.labels[column]):
        strength = 10 ** (-0.4 * strength.clip(-100, 100))
    given = np.isfinite(strength) & (strength > 0)
    return np.where(given, strength, strength[given].min() if given.any() else 1)


def _species(table: TextTable) -> np.ndarray:
    named = matching(table.labels, labels.SPECIES)
    column = next((c for c in named if c not in table.numeric_columns), None)
    if column is None and not any(table.labels):
        column = next((c for c in range(len(table.labels)) if c not in table.numeric_columns), None)
    if column is None:
        return np.full(len(table.rows), "")
    names = table.cells(column)
    if stages := matching(table.labels, re.compile(r"(?i)sp.?num")):
        names = [" ".join(pair) for pair in zip(names, table.cells(stages[0]), strict=True)]
    return np.array([species_name(name) for name in names])


def _settle_by_known_lines(curve: Curve, known_nm: np.ndarray) -> None:
    """Take the one unit and medium in which the list matches the built-in lamps, or refuse."""
    units = (u.nm, u.AA, u.um) if curve.axis_unit is None else (curve.axis_unit,)
    readings = list(product(units, MEDIA if curve.medium is None else (curve.medium,)))
    matches = [
        _matches(to_vacuum_nm(curve.axis, unit, medium, curve.name), known_nm)
        for unit, medium in readings
    ]
    best, runner_up = sorted(matches, reverse=True)[:2]
    unknown = {"`wave_unit`": curve.axis_unit, "`medium`": curve.medium}
    options = " and ".join(option for option, value in unknown.items() if value is None)
    remedy = f"give {options}, or a heading such as 'air wavelength [nm]'"
    if best < max(3, len(curve.axis) / 4) or runner_up > best / 3:
        raise MomosError(
            f"{curve.name} does not state both its wavelength unit and whether it is in air or "
            f"vacuum: {remedy}."
        )
    curve.axis_unit, curve.medium = readings[matches.index(best)]
    warn(
        f"{curve.name} is taken to be in {curve.axis_unit} in {curve.medium}, where {best} of its "
        f"{len(curve.axis)} lines are known ones. To be sure, {remedy}."
    )


def _matches(wavelength_nm: np.ndarray, known_nm: np.ndarray) -> int:
    below, above = (
        np.searchsorted(known_nm, wavelength_nm + way * _SAME_LINE_NM) for way in (-1, 1)
    )
    return int(np.count_nonzero(above > below))
