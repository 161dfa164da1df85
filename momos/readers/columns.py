"""Which column of a table is meant, where several headings could be."""

import re
import warnings
from collections.abc import Iterable

import astropy.units as u

from momos.errors import MomosWarning
from momos.readers import labels

_WAVELENGTH = re.compile(r"(^|[^a-z])(wav(?!e.?n)|wl|wvl|lam(bda)?([^a-z]|$)|λ)", re.I)
#: The names that leave no doubt, without their units.
_EXACT = {
    labels.AXIS: r"(obs(erved)? )?(wave( ?length)?s?|wl|wvl|lam(bda)?|λ)( obs(erved)?)?",
    labels.FLUX: r"flux( density)?|f ?(lam(bda)?|nu|λ|ν)",
    labels.TRANSMISSION: r"t|trans(mission|mittance)?|throughput",
    labels.STRENGTH: r"(rel(ative)? )?(intens(ity)?|amplitude|strength)",
}
#: Words for what is listed beside the thing itself.
_ASIDE = re.compile(
    r"(?<![a-z])(sky|background|bkg|bg|dark|blank|baseline|ref(erence)?|continuum|model|fit|raw"
    r"|upper|lower|low|high|min|max|level|excitation|fwhm|width|step|delta|ritz"
    r"|abs(orb\w*|orp\w*)|reflect\w*)(?![a-z])"
    r"(?![ _-]?(sub|corr|norm|free|removed))",
    re.I,
)
_NAMED, _HINTED, _BESIDE = 1, 2, 4


def matching(headings: list[str], kind: re.Pattern[str], skip: int | None = None) -> list[int]:
    """Return the columns whose heading is of a kind, other than those of errors."""
    return [
        column
        for column, name in enumerate(map(_name, headings))
        if column != skip and kind.search(name) and not labels.SECONDARY.search(name)
    ]


def find_column(
    file: object,
    headings: list[str],
    kind: re.Pattern[str],
    skip: int | None = None,
    numeric: Iterable[int] = (),
) -> int | None:
    """Return the column best named as of a kind, and warn if another has as good a claim.

    Where that is only a sky, a model or the like, any other of the `numeric` columns has one.
    """
    ranks = {c: _rank(headings[c], kind) for c in matching(headings, kind, skip)}
    if not ranks:
        return None
    best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
    if ranks[best[0]] == _BESIDE:
        best += [c for c in numeric if c not in (skip, *ranks) and is_primary(headings[c])]
    return first_of(file, headings, best)


def find_axis(file: object, headings: list[str]) -> int | None:
    """Return the column of wavelengths, by its name or else by its unit."""
    ranks = {c: rank for c, label in enumerate(headings) if (rank := _axis_rank(label)) is not None}
    if not ranks:
        return None
    best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
    readings = {(labels.stated_unit(headings[c]), labels.stated_medium(headings[c])) for c in best}
    # The same wavelengths in air and in vacuum, or in two units, serve alike.
    alike = ranks[best[0]] == 0 and len(readings) == len(best)
    return best[0] if alike else first_of(file, headings, best)


def first_of(file: object, headings: list[str], columns: list[int]) -> int:
    """Return the first of some columns, with a warning if there are others."""
    if len(columns) > 1:
        used, *others = (repr(headings[column]) for column in columns[:6])
        warnings.warn(
            f"{file} has several columns that could be meant. {used} is used, not "
            f"{' or '.join(others)}. Remove the others to choose.",
            MomosWarning,
            stacklevel=2,
        )
    return columns[0]


def is_primary(label: str) -> bool:
    """Return whether a column has a heading, and not that of another column's errors."""
    return bool(label) and not labels.SECONDARY.search(label)


def is_aside(label: str) -> bool:
    """Return whether a heading is that of errors, a sky, a model or the like."""
    return bool(_ASIDE.search(label) or labels.SECONDARY.search(label))


def _name(label: str) -> str:
    return re.split(r"[\[(]", labels.split_logarithm(label)[0])[0].strip()


def _rank(label: str, kind: re.Pattern[str]) -> int:
    if is_aside(label):
        return _BESIDE
    words = re.findall(r"[^\W_]+", _name(label).lower())
    words = [word for word in words if word != "in" and not labels.stated_medium(word)]
    if len(words) > 1 and labels.parse_unit(words[-1]) in (u.nm, u.um, u.Jy, u.mJy):
        words.pop()
    return 0 if re.fullmatch(_EXACT[kind], " ".join(words)) else _NAMED


def _axis_rank(label: str) -> int | None:
    """Put wavelengths first: an energy or a wavenumber beside them may be a level's."""
    name, unit = _name(label), labels.stated_unit(label)
    if labels.FLUX.search(name) or labels.SECONDARY.search(name):
        return None
    if _WAVELENGTH.search(name):
        return _rank(label, labels.AXIS)
    hinted = labels.AXIS.search(name) or labels.is_length(unit)
    if not hinted and not labels.is_spectral(unit):
        return None
    return _BESIDE if is_aside(label) else _HINTED + (not hinted)
