"""Which of a table's columns are meant, by their names and units, and which rows are flagged."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.readers import labels
from momos.readers.labels import AXIS, FLUX, SECONDARY, STRENGTH, TRANSMISSION, bare_name, warn
from momos.readers.tables import TextTable, is_running_number

#: A column as a user names it: by its heading, or by its number from 1.
ColumnName = str | int

_WAVELENGTH = re.compile(r"(^|[^a-z])(a?wav(?!e.?n)|wl|wvl|lam(bda)?([^a-z]|$)|λ)", re.I)
#: The names that leave no doubt, without their units.
_EXACT = {
    AXIS: r"(obs(erved)? )?(a?wav(e( ?length)?s?)?|wl|wvl|lam(bda)?|λ)( obs(erved)?)?",
    FLUX: r"flux( density)?|f ?(lam(bda)?|nu|λ|ν)",
    TRANSMISSION: r"t|trans(mission|mittance)?|throughput",
    STRENGTH: r"(rel(ative)? )?(int(ens(ity)?)?|amplitude|strength)",
}
_UNLESS_REMOVED = r"(?=flux|[^a-z]|$)(?![ _-]?(sub|corr|norm|free|removed))"
#: Words for other light than the source's, and for what else is listed beside the thing itself.
_OTHER_LIGHT = re.compile(
    r"(?:(?<![a-z])|(?<=flux))(sky|background|bkg|bg|dark|blank|baseline|cont(inuum)?|telluric|blaze|arc)"
    + _UNLESS_REMOVED,
    re.I,
)
_ASIDE = re.compile(
    r"(?<![a-z])(ref(erence)?|model|fit|raw|box|smooth(ed)?|uncal\w*|resid\w*|upper|lower|low|high"
    r"|min|max|level|excitation|fwhm|width|step|delta|ritz|abs(orb\w*|orp\w*)|reflect\w*)"
    + _UNLESS_REMOVED,
    re.I,
)
_COUNTS = re.compile(r"(?<![a-z])(counts?|adus?|electrons|norm\w*)(?![a-z])", re.I)
_PLAIN, _NAMED, _HINTED, _BY_UNIT, _BESIDE = range(5)
_MOST_LISTED = 6


@dataclass(frozen=True)
class Columns:
    """Headed columns from any kind of file: a text or FITS table, or the planes of images."""

    name: str
    #: Each with any unit, as ``flux [Jy]``; empty where there is none.
    headings: list[str]
    numeric: Sequence[int]
    #: A column's numbers. Those of a file of several orders are shaped (order, sample).
    read: Callable[[int], np.ndarray]

    @classmethod
    def of_text(cls, table: TextTable) -> "Columns":
        """Offer a text table's columns, with words in a column of flags as numbers."""

        def read(column: int) -> np.ndarray:
            cells = table.cells(column)
            if column not in table.numeric_columns and _flag_word(table.labels[column]):
                return flags_in_words(cells, table.labels[column])
            return table.numbers(column, [cell.removesuffix("%").strip() for cell in cells])

        return cls(str(table.path), table.labels, table.numeric_columns, read)

    def title(self, column: int) -> str:
        """Return a column as messages name it."""
        return repr(self.headings[column]) if self.headings[column] else f"column {column + 1}"

    def listed(self, columns: Sequence[int]) -> str:
        """Return some columns as messages list them."""
        more = ", …" * (len(columns) > _MOST_LISTED)
        return ", ".join(map(self.title, columns[:_MOST_LISTED])) + more

    def without_counter(self, needed: int) -> list[int]:
        """Return the columns of numbers, less any that only number the rows."""
        named = [c for c in self.numeric if labels.COUNTER.search(self.headings[c])]
        # I and N are also intensities and counts.
        kept = [c for c in self.numeric if c not in named or self.headings[c].lower() in ("i", "n")]
        if len(kept) > needed and is_running_number(self.read(kept[0])):
            steps = np.diff(self.read(kept[1]))
            if needed == 1 or not (np.any(steps > 0) and np.any(steps < 0)):
                del kept[0]
        return kept if len(kept) >= needed else list(self.numeric)


class Choice(NamedTuple):
    """The columns of a curve, and whether another might have been taken for its values."""

    axis: int
    value: int
    contested: bool


def choose(table: Columns, kind: re.Pattern[str], given: ColumnName | None) -> Choice | None:
    """Choose wavelengths and values by the headings, and else take the first columns of numbers."""
    ranks = axis_ranks(table.headings)
    axis = min(ranks, key=ranks.__getitem__, default=None)
    value = None if given is None else _named(table, given)
    # A lone "A" or "m" beside the wavelengths is a name, and not a unit.
    spectral = [c for c in ranks if c == axis or len(table.headings[c]) > 1]
    spare = [c for c in table.without_counter(needed=2) if c != value and c not in spectral]
    spare.sort(key=lambda c: (is_qualifier(table.headings[c]), distance(table.headings[c])))
    claims = _claims(table, kind, axis)
    if axis is None:
        axis = next((c for c in spare if c not in claims), None)
        spare = [c for c in spare if c != axis]
    contested = True
    if value is None:
        value, contested = _best_value(table, kind, claims, spare)
    if value is None and len(table.numeric) == 2:
        (other, *_) = (c for c in table.numeric if c != axis)
        value = None if kind is FLUX and is_qualifier(table.headings[other]) else other
    if axis is None or value is None or axis == value:
        return None
    ranks.pop(value, None)
    paired = [c for c in ranks if _stem(table.headings[c]) & _stem(table.headings[value])]
    if len(paired) == 1 and _WAVELENGTH.search(table.headings[paired[0]]):
        axis = paired[0]  # BOX_WAVE goes with BOX_FLAM.
    elif ranks:
        axis = best_axis(table, ranks)
    return Choice(axis, value, contested)


def _named(table: Columns, given: ColumnName) -> int:
    text = str(given).strip().lower()
    for spell in (str, bare_name):
        found = [c for c, label in enumerate(table.headings) if spell(label).lower() == text]
        if len(found) == 1:
            return found[0]
    if text.isdecimal() and int(text) - 1 in table.numeric:
        return int(text) - 1
    raise MomosError(
        f"`flux_column` {given!r} is not one column of {table.name}. Give a number from 1, or one "
        f"of {table.listed(table.numeric)}."
    )


def _claims(table: Columns, kind: re.Pattern[str], axis: int | None) -> dict[int, tuple[int, ...]]:
    """Return how weak a claim each candidate for the values has."""
    named = labels.matching(table.headings, kind, axis)
    claims: dict[int, tuple[int, ...]] = {}
    for column, label in enumerate(table.headings):
        unit = labels.stated_unit(label)
        calibrated = kind is FLUX and _is_flux_density(unit)
        if not is_qualifier(label) and (column in named or calibrated):
            counted = not calibrated and (unit == labels.RELATIVE or bool(_COUNTS.search(label)))
            name = _rank(label, kind) if column in named else _BY_UNIT
            claims[column] = (distance(label), kind is FLUX and counted, name, unit is None)
    return claims


def _best_value(
    table: Columns, kind: re.Pattern[str], claims: dict[int, tuple[int, ...]], spare: list[int]
) -> tuple[int | None, bool]:
    """Return the column of values, and whether it had rivals. Say so where it was close."""
    headings = table.headings
    unclaimed = [c for c in spare if c not in claims and not is_qualifier(headings[c])]
    if not claims:
        if not unclaimed:
            return (spare[0] if spare and not headings[spare[0]] else None), False
        first, *rest = unclaimed
        level = [
            c for c in rest if headings[c] and distance(headings[c]) == distance(headings[first])
        ]
        if level and kind is FLUX and axis_ranks(headings):
            raise _undecided(table, [first, *level])
        if any(headings[c] for c in rest):
            _say_taken(table, kind, first, level or rest)
        return first, bool(rest)
    best, *rest = sorted(claims, key=claims.__getitem__)
    tied = [c for c in rest if claims[c] == claims[best] and not _serve_alike(table, best, c)]
    if distance(headings[best]):  # Only a sky or a model is named: another may be the source.
        tied += [c for c in unclaimed if headings[c] and not distance(headings[c])]
    if tied and kind is FLUX:
        raise _undecided(table, [best, *tied])
    plain = claims[best][2] == _PLAIN
    level = [c for c in rest if claims[c][0] == claims[best][0] or claims[best][2] == _BY_UNIT]
    if close := tied or ([] if plain else level):
        _say_taken(table, kind, best, close)
    return best, bool(rest)


def _undecided(table: Columns, rivals: list[int]) -> MomosError:
    return MomosError(
        f"{table.name} has several columns that could be the flux: {table.listed(rivals)}. "
        "Name one with `flux_column`, or remove the others."
    )


def _serve_alike(table: Columns, one: int, other: int) -> bool:
    """Return whether two columns are the same thing, at most in two units."""
    first, second = table.headings[one], table.headings[other]
    units = labels.stated_unit(first), labels.stated_unit(second)
    if None not in units and units[0] != units[1] and _stem(first) == _stem(second):
        return True
    return np.array_equal(table.read(one), table.read(other), equal_nan=True)


def _say_taken(table: Columns, kind: re.Pattern[str], used: int, others: list[int]) -> None:
    remedy = "Name another with `flux_column`" if kind is FLUX else "Remove the others to choose"
    warn(
        f"{table.name} has several columns that could be meant. {table.title(used)} is used, not "
        f"{table.listed(others)}. {remedy}."
    )


def find_values(table: Columns, kind: re.Pattern[str], axis: int) -> int | None:
    """Return the column best named as of a kind, if any is."""
    return _best_value(table, kind, _claims(table, kind, axis), [])[0]


def names_values(table: Columns, kind: re.Pattern[str]) -> bool:
    """Return whether any column is of a kind, by its name or its unit."""
    return bool(_claims(table, kind, None))


def axis_ranks(headings: list[str]) -> dict[int, int]:
    """Return how weak a claim each column has to be the wavelengths, by its name or unit."""
    return {c: rank for c, label in enumerate(headings) if (rank := _axis_rank(label)) is not None}


def best_axis(table: Columns, ranks: dict[int, int]) -> int:
    """Return the first column of the best rank, with a warning if others could be meant."""
    best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
    found = [table.headings[column] for column in best]
    readings = {(labels.stated_unit(label), labels.stated_medium(label)) for label in found}
    # The same wavelengths in air and in vacuum, or in two units, serve alike.
    if len(best) > 1 and not (ranks[best[0]] == _PLAIN and len(readings) == len(best)):
        _say_taken(table, AXIS, best[0], best[1:])
    return best[0]


def distance(label: str) -> int:
    """Return 0 for the thing itself, 1 for a model or the like, 2 for a sky or for errors."""
    return (
        2 if _OTHER_LIGHT.search(label) or SECONDARY.search(label) else bool(_ASIDE.search(label))
    )


def is_qualifier(label: str) -> bool:
    """Return whether a heading is that of another column's errors or flags."""
    return bool(SECONDARY.search(bare_name(label)) or _flag_word(label))


def _is_flux_density(unit: labels.Unit | None) -> bool:
    if not isinstance(unit, u.UnitBase):
        return unit is not None
    return unit.is_equivalent(u.Jy, u.spectral_density(1 * u.um))


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", bare_name(label).lower())


def _stem(label: str) -> set[str]:
    """Return the words that tell a column from others of its kind, as the OPT of OPT_WAVE."""
    kinds = (AXIS, FLUX, TRANSMISSION)
    return {
        word
        for word in _words(label)
        if word not in ("in", "of", "density") and not any(kind.search(word) for kind in kinds)
        if len(word) == 1 or labels.parse_unit(word) is None
    }


def _rank(label: str, kind: re.Pattern[str]) -> int:
    words = [word for word in _words(label) if word != "in" and not labels.stated_medium(word)]
    units = (u.nm, u.um, u.AA) if kind is AXIS else (u.Jy, u.mJy)
    if len(words) > 1 and labels.parse_unit(words[-1]) in units:
        words.pop()
    return _PLAIN if re.fullmatch(_EXACT[kind], " ".join(words)) else _NAMED


def _axis_rank(label: str) -> int | None:
    """Put wavelengths first: an energy or a wavenumber beside them may be a level's."""
    name, unit = bare_name(label), labels.stated_unit(label)
    if FLUX.search(name) or SECONDARY.search(name):
        return None
    if _WAVELENGTH.search(name):
        rank = _rank(label, AXIS)
    elif AXIS.search(name) or labels.is_length(unit):
        rank = _HINTED
    elif labels.is_spectral(unit):
        rank = _BY_UNIT
    else:
        return None
    return _BESIDE if distance(label) else rank


#: Names of columns in which zero marks a bad sample, a good one, or by custom a good one.
_ZERO_IS_BAD = {"ivar", "invvar", "weight", "weights", "good", "gpm", "valid", "ok", "use", "keep"}
_ZERO_IS_GOOD = {"bad", "badpix", "bpm", "dq", "qual", "masked", "flagged", "reject", "rejected"}
_ZERO_IS_USUAL = {"mask", "flag", "flags", "quality", "dataqual", "bitmask", "pixmask", "qflag"}
_FLAG_WORDS = _ZERO_IS_BAD | _ZERO_IS_GOOD | _ZERO_IS_USUAL
#: Words that leave a flag one for the whole sample, unlike "telluric" or "line".
_OF_ANY_SAMPLE = {"data", "pix", "pixel", "pixels", "flux", "spec", "is", "cr", "cosmic", "ray"}
_MEANING = re.compile(r"\b(0|1|true|false)\s*(?:[=:]|is|means|for|if)\s*(good|ok|valid|bad)", re.I)


def _flag_words(label: str) -> list[str]:
    return _words(re.sub(r"(?i)inverse[ _]variance", "ivar", re.split("[,:;]", label)[0]))


def _flag_word(label: str) -> str | None:
    """Return the word that makes a column one of flags, the most telling if there are several."""
    words = _flag_words(label)
    if "of" in words or "with" in words:  # "flux with bad pixels removed"
        words = words[:1]
    elif words and FLUX.search(words[-1]):  # "masked flux"
        return None
    found = [word for word in words if word in _FLAG_WORDS]
    return min(found, key=_ZERO_IS_USUAL.__contains__, default=None)


def flags_in_words(cells: Sequence[str], label: str) -> np.ndarray:
    """Return a column of True and False, or of good and bad, as numbers."""
    good = float(_flag_word(label) in _ZERO_IS_BAD)
    known = dict.fromkeys(("", "-", "--", "0", "false", "f", "no", "n"), 0.0)
    known |= {"good": good, "ok": good, "bad": 1 - good}
    return np.array([known.get(cell.strip().lower(), 1.0) for cell in cells])


def flagged(table: Columns, choice: Choice) -> np.ndarray | bool:
    """Return which samples the masks, quality columns and weights of the values mark as bad."""
    own = {*_words(table.headings[choice.value]), *_OF_ANY_SAMPLE, *_FLAG_WORDS, "of"}
    shape = table.read(choice.value).shape
    bad: np.ndarray | bool = False
    for column, label in enumerate(table.headings):
        applies = _flag_word(label) and own.issuperset(_flag_words(label))
        if applies and column not in choice[:2] and (flags := table.read(column)).shape == shape:
            bad = bad | _bad_samples(table, column, np.nan_to_num(flags))
    return bad


def _bad_samples(table: Columns, column: int, flags: np.ndarray) -> np.ndarray | bool:
    label, raised = table.headings[column], flags != 0
    word, subject = _flag_word(label), f"{table.name}: the column {table.title(column)}"
    if meaning := _MEANING.search(label):
        zero_is_bad = (meaning[1].lower() in ("0", "false")) == (meaning[2].lower() == "bad")
    elif word in _ZERO_IS_USUAL and raised.mean() > 0.5:
        if np.ptp(flags) == 0:
            return False
        if not np.isin(flags, (0, 1)).all():
            warn(
                f"{subject} is mostly not zero, so it is not used. Head it 'bad' if it flags them."
            )
            return False
        warn(
            f"{subject} is mostly set, so it is taken to mark the good samples. "
            "To be sure, head it 'good' or 'bad'."
        )
        zero_is_bad = True
    else:
        zero_is_bad = word in _ZERO_IS_BAD
    bad = ~raised if zero_is_bad else raised
    if bad.all():
        warn(f"{subject} marks every sample as bad, so it is not used. Check the file.")
        return False
    return bad
