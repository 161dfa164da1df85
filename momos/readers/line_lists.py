"""Users' line lists: NIST exports, PypeIt lists, and plain columns of wavelengths."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.readers import columns, labels
from momos.readers.columns import Columns
from momos.readers.curves import Curve, apply_options, to_vacuum_nm, undo_logarithm, warn
from momos.readers.labels import Unit, UnitLike, matching
from momos.readers.tables import TextTable, read_sections
from momos.storage.atomic import PathLike
from momos.units import MEDIA

_PYPEIT_HEADINGS = {"ion", "wave", "nist", "amplitude"}
_STRENGTH = re.compile(r"-?[.,]?\d(?:[.,]?\d|\s\d{3}(?!\d)|['’]\d{3})*(?:[eE][-+]?\d+)?")
_SUMMARY = re.compile(r"(?i)(grand )?total|sum|mean|average|median")
_ROMAN = {"1": "I", "2": "II", "3": "III", "4": "IV", "5": "V"}
#: A tenth of the difference between air and vacuum in the visible.
_SAME_LINE_NM = 0.015
#: How near a known line one must fall, for lists rounded more and more coarsely.
_TOLERANCES_NM = (0.001, 0.006, _SAME_LINE_NM, 0.05)
#: A list moved by these matches only by chance, as often as the known lines near it allow.
_DECOY_SHIFTS_NM = np.outer([-1, 1], np.linspace(0.4, 8, 50)).ravel()
#: A reading stands if chance gives its matches this seldom, and no other has this share of them.
_COINCIDENCE, _RIVAL_SHARE, _FEWEST_MATCHES = 1e-5, 1 / 3, 2
#: Where more lines than this match by chance, a mere share of matches shows nothing.
_CROWDED = 0.1
_SMALLEST = 1e-30

#: Yields the ascending vacuum nm of known lamps, a set at a time.
KnownLines = Callable[[], Iterable[np.ndarray]]


def read_lines(
    path: PathLike, wave_unit: UnitLike | None, medium: str | None, known: KnownLines
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return vacuum nm, strengths and species. `known` lines check or settle what the file says."""
    parts = [_read_section(table, wave_unit, medium, known) for table in read_sections(path)]
    wavelength, strength, species = map(np.concatenate, zip(*parts, strict=True))
    if not (listed := np.isfinite(wavelength)).any():
        raise MomosError(f"{path} lists no wavelengths. Check that it is the right file.")
    # A line without a strength is as weak as the weakest that has one.
    given = np.isfinite(strength) & (strength > 0)
    strength = np.where(given, strength, strength[given].min() if given.any() else 1)
    return wavelength[listed], strength[listed], species[listed]


def _read_section(
    table: TextTable, wave_unit: UnitLike | None, medium: str | None, known: KnownLines
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _refuse_split_decimals(table)
    _refuse_summary(table)
    axis = _axis(table, known)
    position = _positions(table, axis)
    if np.any(bad := (position < _SMALLEST) | np.isinf(position)):
        raise table.error(int(np.argmax(bad)), "a wavelength must be positive. Correct it.")
    listed, strength = np.isfinite(position), _strengths(table, axis)
    if not listed.any():
        return position, strength, _species(table)
    curve = Curve(Path(table.path).name, position[listed], strength[listed])
    curve.axis_unit, curve.medium = _stated(table, axis)
    apply_options(curve, wave_unit, None, medium)
    _check_against_known_lines(curve, known, {"`wave_unit`": wave_unit, "`medium`": medium})
    wavelength = to_vacuum_nm(position, curve.axis_unit, curve.medium, curve.name)
    return wavelength, strength, _species(table)


def _positions(table: TextTable, column: int) -> np.ndarray:
    # NIST marks a wavelength's origin with a sign after it.
    position = table.numbers(column, [cell.rstrip("+*?") for cell in table.cells(column)])
    return undo_logarithm(position, table.labels[column], table.path)


def species_name(text: str) -> str:
    """Spell ``ArII`` or ``ar 2`` as ``Ar II``, and leave other text as it is."""
    match = re.fullmatch(r"(?i)([a-z]{1,2}?)[ _]?(i{1,3}|iv|v|[1-5])", text)
    if match is None or (text.istitle() and text.isalpha()):  # Ni and Ti are elements.
        return text
    return f"{match[1].capitalize()} {_ROMAN.get(match[2], match[2].upper())}"


def _axis(table: TextTable, known: KnownLines) -> int:
    """Choose by the headings, else by the known lines, else take the first column of numbers."""
    headings, offered = table.labels, Columns.of_text(table)
    if ranks := columns.axis_ranks(headings):
        return columns.best_axis(offered, ranks)
    strengths = matching(headings, labels.STRENGTH)
    candidates = sorted(
        offered.without_counter(needed=1),
        key=lambda c: c in strengths or bool(columns.distance(headings[c])),
    )
    first, *others = candidates
    for column in candidates if others else []:
        with suppress(MomosError):
            if _recognise(_positions(table, column), known):
                first, others = column, []
                break
    rivals = [c for c in others if headings[c] and c not in strengths]
    rivals = [c for c in rivals if not columns.is_qualifier(headings[c])]
    if rivals or (first != table.numeric_columns[0] and not headings[first]):
        warn(
            f"{table.path}: the wavelengths are taken from {offered.title(first)}. "
            "To be sure, give it a heading such as 'air wavelength [nm]'."
        )
    return first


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


def _stated(table: TextTable, axis: int) -> tuple[Unit | None, str | None]:
    label = table.labels[axis]
    medium = labels.stated_medium(label) or labels.noted_medium(table.notes)
    if {heading.lower() for heading in table.labels} >= _PYPEIT_HEADINGS:
        return u.AA, medium or labels.stated_medium(Path(table.path).name) or "vacuum"
    return labels.stated_unit(label) or labels.noted_unit(table.notes, labels.AXIS), medium


def _strengths(table: TextTable, axis: int) -> np.ndarray:
    """Return the strengths, with NaN for a line that has none."""
    offered = replace(Columns.of_text(table), read=partial(_numbers_in, table))
    column = columns.find_values(offered, labels.STRENGTH, axis)
    if column is None and not any(table.labels):
        others = [other for other in offered.without_counter(needed=1) if other != axis]
        column = others[0] if len(others) == 1 else None
    if column is None:
        return np.full(len(table.rows), np.nan)
    strength = undo_logarithm(offered.read(column), table.labels[column], table.path)
    if labels.is_magnitude(table.labels[column]):
        strength = 10 ** (-0.4 * strength.clip(-100, 100))
    return strength


def _numbers_in(table: TextTable, column: int) -> np.ndarray:
    # NIST adds letters and signs for blends and line shapes, as in 10*, 2d or (50).
    found = [_STRENGTH.search(cell) for cell in table.cells(column)]
    return table.numbers(column, [match[0] if match else "" for match in found])


def _species(table: TextTable) -> np.ndarray:
    named = matching(table.labels, labels.SPECIES)
    column = next((c for c in named if c not in table.numeric_columns), None)
    if column is None and not any(table.labels):
        worded = (c for c in range(len(table.labels)) if c not in table.numeric_columns)
        column = next((c for c in worded if not table.rows[0][c][:1].isdigit()), None)
    if column is None:
        return np.full(len(table.rows), "")
    names = table.cells(column)
    if stages := matching(table.labels, re.compile(r"(?i)sp.?num")):
        names = [" ".join(pair) for pair in zip(names, table.cells(stages[0]), strict=True)]
    return np.array([species_name(name) for name in names])


def _check_against_known_lines(curve: Curve, known: KnownLines, given: dict[str, object]) -> None:
    """Settle the unit and medium by the built-in lamps, and say where they belie those stated."""
    stated = {"`wave_unit`": curve.axis_unit, "`medium`": curve.medium}
    if curve.axis_unit is not None and not labels.is_length(curve.axis_unit):
        return
    found = _recognise(curve.axis, known, curve.axis_unit, lenient=None in stated.values())
    missing = " and ".join(option for option, value in stated.items() if value is None)
    remedy = f"give {missing}, or a heading such as 'air wavelength [nm]'"
    if found is None and missing:
        raise MomosError(
            f"{curve.name} does not state both its wavelength unit and whether it is in air or "
            f"vacuum: {remedy}."
        )
    if found is None:
        return
    matched = dict(zip(stated, found[:2], strict=True))
    share = f"{found.matches} of its {len(curve.axis)} lines"
    evidence = f"in {found.unit} in {found.medium}, where {share} are known ones"
    belied = [option for option, value in stated.items() if value not in (None, matched[option])]
    if insisted := " and ".join(option for option in belied if given[option] is not None):
        warn(f"{curve.name} seems to be {evidence}, but is read as told by {insisted}. Check that.")
    elif belied:
        said = " in ".join(str(stated[option]) for option in belied)
        warn(
            f"{curve.name} says that it is in {said}, but is taken to be {evidence}. Correct the "
            f"file, or insist with {' and '.join(belied)}."
        )
    elif missing:
        warn(f"{curve.name} is taken to be {evidence}. To be sure, {remedy}.")
    curve.axis_unit = found.unit if given["`wave_unit`"] is None else curve.axis_unit
    curve.medium = found.medium if given["`medium`"] is None else curve.medium


class _Reading(NamedTuple):
    unit: Unit
    medium: str
    matches: int


def _recognise(
    position: np.ndarray, known: KnownLines, stated: Unit | None = None, lenient: bool = False
) -> _Reading | None:
    """Return the one unit and medium in which more of the lines are known than chance allows.

    If `lenient`, as it may be where it contradicts nothing, a good share of the lines is enough.
    """
    from scipy.special import bdtrc

    position = np.unique(position[np.isfinite(position) & (position > 0)])
    units = dict.fromkeys([*([] if stated is None else [stated]), u.nm, u.AA, u.um])
    readings = {
        (unit, medium): to_vacuum_nm(position, unit, medium, "")
        for unit, medium in product(units, MEDIA)
    }
    for known_nm in known() if position.size else []:
        for tolerance in _TOLERANCES_NM:
            count = partial(_matches, known_nm=known_nm, tolerance=tolerance)
            counts = {key: count(wavelength) for key, wavelength in readings.items()}
            best, runner_up = sorted(counts, key=counts.__getitem__, reverse=True)[:2]
            if counts[best] < _FEWEST_MATCHES or counts[runner_up] > _RIVAL_SHARE * counts[best]:
                continue
            by_chance = (1 + sum(count(readings[best] + shift) for shift in _DECOY_SHIFTS_NM)) / (
                1 + len(_DECOY_SHIFTS_NM) * len(position)
            )
            plenty = tolerance <= _SAME_LINE_NM and counts[best] >= max(3, len(position) / 4)
            unlikely = bdtrc(counts[best] - 1, len(position), by_chance) < _COINCIDENCE
            if unlikely or (
                lenient and plenty and stated in (None, best[0]) and by_chance < _CROWDED
            ):
                return _Reading(*best, counts[best])
    return None


def _matches(wavelength_nm: np.ndarray, known_nm: np.ndarray, tolerance: float) -> int:
    below, above = (np.searchsorted(known_nm, wavelength_nm + way * tolerance) for way in (-1, 1))
    return int(np.count_nonzero(above > below))
