"""What a column's heading says of its content, unit and medium, and so which column is meant."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import astropy.units as u

from momos.errors import MomosError, MomosWarning

#: The unit of a flux with no absolute scale.
RELATIVE = u.dimensionless_unscaled

AXIS = re.compile(
    r"(^|[^a-z])(wav|wl|wvl|lam(bda)?([^a-z]|$)|loglam|λ|freq|nu([^a-z]|$)|energy|spectral.axis)",
    re.I,
)
FLUX = re.compile(r"flux|^f_?(lam|nu|λ|ν)|radiance|intens|counts|^spec(trum)?\b|^photons", re.I)
TRANSMISSION = re.compile(
    r"trans|through|respon|effic|^%?t\b|^q\.?e\b|^o\.?d(?![a-z])|optical.dens|^abs\b|absorb", re.I
)
STRENGTH = re.compile(r"intens|ampl|strength|flux|height|counts|^rel", re.I)
SPECIES = re.compile(r"^(ion|species|element|spectrum|id|name)\b", re.I)
_LIGHT_CURVE = re.compile(r"^(time|factor)(\s*[\[(].*|_\w+)?$", re.I)
#: Columns that qualify another, and are never the one wanted.
SECONDARY = re.compile(
    r"(^|[^a-z])(unc(?!al|o)|e_|d_?flux|sig(?!nal)|std|i?var|noise(?!.?(free|less))|snr|s/n|rms)"
    r"|err(or)?s?([^a-z]|$)",
    re.I,
)

_RELATIVE = re.compile(
    r"(rel(ative|\.)?|arb(itrary|\.)?|norm(ali[sz]ed)?)( (flux|units?|intensity))?|a\.u\.?"
    r"|(counts?|cts?|adus?|dn|electrons?|e-)( ?/ ?s)?|fraction|0 ?- ?1",
    re.I,
)
_SPELLINGS = {
    "Angstrom": "a aa å ang angs angstrom angstroms angstroem ångström ångstrom",
    "nm": "nm nanometer nanometers nanometre nanometres",
    "um": "um μm mum micron microns micrometer micrometers micrometre micrometres",
    "ph": "ph phot photon photons",
    "erg": "erg ergs",
    "s": "s sec second",
    "W": "w watt watts",
    "uW": "uw μw microwatt microwatts",
    "mW": "milliwatt milliwatts",
    "Jy": "jy jansky janskys",
    "uJy": "ujy μjy microjy",
    "%": "percent pct",
    "erg s-1 cm-2 Angstrom-1": "flam",
    "erg s-1 cm-2 Hz-1": "fnu",
    "ph s-1 cm-2 Angstrom-1": "photlam",
    "ph s-1 cm-2 Hz-1": "photnu",
    "mJy": "millijy",
    **{name: name.lower() for name in ("m", "cm", "Hz", "GHz", "THz", "eV", "keV", "nJy", "sr")},
    **{name: name.lower() for name in ("arcsec", "nW", "kW")},
}
_WORDS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
#: A run of letters, other than the e of an exponent.
_WORD = re.compile(r"(?!(?<=[\d.])[eE][-+]?\d)[^\W\d_]+")
_MEDIUM = re.compile(r"(?<![a-z])(?:in )?(air|vac(?:uum)?)(?![a-z])", re.I)
_MAGNITUDE = re.compile(
    r"(?<![a-z])(d|delta|m|milli|[ubvrigz]|ab|st)?mag(nitude)?s?(?![a-z])", re.I
)
_MAGNITUDE_SYSTEM = re.compile(
    r"(?i)(?:m|mag(?:nitude)?s?)?[ _(]*(ab|st)[ _)]*(?:mag(?:nitude)?s?)?"
)
_LOGARITHM = re.compile(
    r"(?P<minus>(?<![^\s\[(])-)?(?<![a-z])(?P<name>log[_ ]?10|log_?[2e]|log|lg|ln|dex)"
    r"(?![ _-]?(?:spac|bin|sampl|grid))(?=[^a-z\d]|$|lam|wav|wl|flux|fnu|flam|nu|freq|tr|[ft]\b)"
    r"[ _]*(?:\((?P<of>(?:[^()]|\([^()]*\))*)\))?",
    re.I,
)
#: A power of ten that stands beside a unit, and the sign or words before it.
_FACTOR = re.compile(
    r"(?P<divided>/\s*|\bin (?:units of )?)?(?:(?<![\w.])|(?<=x))"
    r"(?P<number>[\d.]+e[-+−]?\d+|10(?:\^|\*\*)[({]?[-+−]?\d+[)}]?|10[-−]\d+|10⁻?[⁰¹²³⁴-⁹]+)"
    r"|(?:(?P<over>/)|\bx|[×*])\s*(?P<plain>10+|0\.0*1)(?![\d.^*⁻⁰¹²³⁴-⁹-])",
    re.I,
)


def is_spectral(unit: Any) -> bool:
    """Return whether a unit can give a photon's colour."""
    return isinstance(unit, u.UnitBase) and unit.is_equivalent(u.nm, u.spectral())


def is_length(unit: Any) -> bool:
    """Return whether a unit is of wavelength, the only kind that depends on the medium."""
    return isinstance(unit, u.UnitBase) and unit.is_equivalent(u.nm)


def is_magnitude(label: str) -> bool:
    """Return whether a heading speaks of magnitudes."""
    return bool(_MAGNITUDE.search(label))


def split_logarithm(label: str) -> tuple[str, float | None]:
    """Return the heading of what a column is the logarithm of, and the base; None if it is none."""
    match = _LOGARITHM.search(label)
    if match is None:
        return label, None
    name = match["name"].lower()
    base = math.e if name == "ln" or name.endswith("e") else 2 if name.endswith("2") else 10
    inner = label[: match.start()] + (match["of"] or "") + label[match.end() :]
    return re.sub(r"\[\s*\]|\(\s*\)", "", inner).strip(" _"), 1 / base if match["minus"] else base


def lacks_base(label: str) -> bool:
    """Return whether a heading says only "log". SDSS's ``loglam`` is known to be to base 10."""
    match = _LOGARITHM.search(label)
    return match is not None and match["name"].lower() == "log" and "loglam" not in label.lower()


def names_a_column(label: str) -> bool:
    """Return whether a label names something that momos reads."""
    kinds = (AXIS, FLUX, TRANSMISSION, STRENGTH, SPECIES, _LIGHT_CURVE)
    return len(label) < 80 and any(kind.search(split_logarithm(label)[0]) for kind in kinds)


def stated_medium(text: str) -> str | None:
    """Return "air" or "vacuum" if some text names one and not the other."""
    found = {word[0].lower() for word in _MEDIUM.findall(re.sub(r"(?i)air[ _-]?mass", "", text))}
    return {"a": "air", "v": "vacuum"}[found.pop()] if len(found) == 1 else None


def noted_medium(notes: str) -> str | None:
    """Return the medium in comments that speak of wavelengths, or that are that one word."""
    relevant = re.compile(r"wav|medium|λ|lambda|angstr|\bnm\b|^\W*\w+\W*$", re.I)
    return stated_medium("\n".join(filter(relevant.search, notes.split("\n"))))


def header_medium(header: Mapping[str, Any], column: int | None = None) -> str | None:
    """Return the medium that a FITS header states, for a table's column if one is numbered."""
    descriptor = str(header.get(f"TUCD{column}", ""))
    if descriptor.startswith("em.wl"):
        return "air" if "obs.atmos" in descriptor else "vacuum"
    if medium := stated_medium(
        " ".join(str(header.get(f"{k}{column}")) for k in ("TTYPE", "TCOMM"))
    ):
        return medium
    if isinstance(header.get("VACUUM"), bool):
        return "vacuum" if header["VACUUM"] else "air"
    standard = {"AWAV": "air", "WAVE": "vacuum"}.get(str(header.get("CTYPE1")).split("-")[0])
    words = " ".join(str(header.get(key, "")) for key in ("AIRORVAC", "MEDIUM"))
    return stated_medium(words) or standard


def stated_unit(label: str) -> Any:
    """Return the unit in ``wave [nm]``, ``Flux (Jy)``, ``lambda / nm`` or ``wave_nm``, or None."""
    label = _MEDIUM.sub("", split_logarithm(label)[0]).strip(" _,")
    label = re.sub(r"[\[(][\s,]*[\])]|(?<=[\[(])[\s,]+|[\s,]+(?=[\])])", "", label).strip()
    bracketed = re.fullmatch(r"[^\[(]*[\[(](.*)[\])]", label)
    endings = [label[match.end() :] for match in re.finditer(r"(?i)\sin\s|[\s_/,:]+|(?=%)", label)]
    # Only the whole of what follows a name is a unit: the A of flux_erg_s_cm2_A is not one.
    endings = [end for end in endings if not _ends_with_unit(label[: len(label) - len(end)])]
    for text in [*([bracketed[1]] if bracketed else []), *endings, label]:
        if (unit := parse_unit(text)) is not None:
            return _with_factor(unit, label, label.replace(text, "", 1))
    relative = re.match(r"(?i)rel(ative)?[ _.]|norm|counts?$", label)
    return RELATIVE if relative and not is_magnitude(label) else None


def _with_factor(unit: Any, label: str, rest: str) -> Any:
    """Apply the divisor in ``Flux / 1e-17 (Jy)``. People mean ``x 1e-17`` either way: None."""
    if is_magnitude(label) and not isinstance(unit, u.MagUnit):
        return None
    match = _FACTOR.search(rest)
    if match is None or unit == RELATIVE:
        return unit
    if not (match["divided"] or match["over"]) or not isinstance(unit, u.UnitBase):
        return None
    scaled = parse_unit(f"{match['number'] or match['plain']} m")
    return None if scaled is None else u.Unit(scaled.to(u.m) * unit)


def has_factor(label: str) -> bool:
    """Return whether a heading holds a power of ten."""
    return bool(_FACTOR.search(label))


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> Any:
    """Return the unit that some text spells, in any letter case, or None."""
    text = unicodedata.normalize("NFKC", re.sub("⁻?[⁰¹²³⁴-⁹]+", r"^\g<0>", text)).strip(" []")
    if _RELATIVE.fullmatch(text):
        return RELATIVE
    if system := _MAGNITUDE_SYSTEM.fullmatch(text):
        return u.ABmag if system[1].lower() == "ab" else u.STmag
    text = re.sub(r"[·×]|\bx\b", " ", text.replace("\N{MINUS SIGN}", "-").replace(" per ", "/"))
    text = re.sub(r"\^?\{([^}]*)\}", r"^(\1)", text.replace("$", ""))
    try:
        text = _WORD.sub(_spell, re.sub(r"(?<=\d)(?=[^\W\d_]{2})", " ", text))
        with warnings.catch_warnings(action="ignore", category=u.UnitsWarning):
            unit = u.Unit(text)
    except (ValueError, KeyError):
        return None
    is_one_unit = isinstance(unit, u.UnitBase) and re.search(r"[A-DF-Za-df-z%]", text)
    return unit if is_one_unit and 1e-60 < unit.decompose().scale < 1e60 else None


def as_unit(unit: Any, option: str) -> Any:
    """Return the unit that a user gave for an option, or None if they gave none."""
    if unit is None or isinstance(unit, u.UnitBase | u.FunctionUnitBase):
        return unit
    parsed = u.Unit(unit) if isinstance(unit, u.Quantity) else parse_unit(str(unit))
    if parsed is None:
        raise MomosError(
            f"{option} {unit!r} is not a unit that momos knows. Wavelengths may be in nm, "
            "Angstrom, um or Hz; fluxes in erg/s/cm2/Angstrom, ph/s/m2/nm, Jy, or relative."
        )
    return parsed


def _ends_with_unit(text: str) -> bool:
    words = re.findall(r"[^\W\d_]+", text)
    return len(words) > 1 and words[-1].lower() in _WORDS


def _spell(match: re.Match[str]) -> str:
    """Spell a word as astropy does. Where case is all that tells milli from mega, it must stand."""
    word = match[0]
    if word in ("mJy", "MJy", "mW", "mm", "pm", "MHz", "J"):
        return word
    return "mJy" if word == "mjy" else _WORDS[word.lower()]


_WAVELENGTH = re.compile(r"(^|[^a-z])(wav(?!e.?n)|wl|wvl|lam(bda)?([^a-z]|$)|λ)", re.I)
#: The names that leave no doubt, without their units.
_EXACT = {
    AXIS: r"(obs(erved)? )?(wave( ?length)?s?|wl|wvl|lam(bda)?|λ)( obs(erved)?)?",
    FLUX: r"flux( density)?|f ?(lam(bda)?|nu|λ|ν)",
    TRANSMISSION: r"t|trans(mission|mittance)?|throughput",
    STRENGTH: r"(rel(ative)? )?(intens(ity)?|amplitude|strength)",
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
        if column != skip and kind.search(name) and not SECONDARY.search(name)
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
    readings = {(stated_unit(headings[c]), stated_medium(headings[c])) for c in best}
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
    return bool(label) and not SECONDARY.search(label)


def is_aside(label: str) -> bool:
    """Return whether a heading is that of errors, a sky, a model or the like."""
    return bool(_ASIDE.search(label) or SECONDARY.search(label))


def _name(label: str) -> str:
    return re.split(r"[\[(]", split_logarithm(label)[0])[0].strip()


def _rank(label: str, kind: re.Pattern[str]) -> int:
    if is_aside(label):
        return _BESIDE
    words = re.findall(r"[^\W_]+", _name(label).lower())
    words = [word for word in words if word != "in" and not stated_medium(word)]
    if len(words) > 1 and parse_unit(words[-1]) in (u.nm, u.um, u.Jy, u.mJy):
        words.pop()
    return 0 if re.fullmatch(_EXACT[kind], " ".join(words)) else _NAMED


def _axis_rank(label: str) -> int | None:
    """Put wavelengths first: an energy or a wavenumber beside them may be a level's."""
    name, unit = _name(label), stated_unit(label)
    if FLUX.search(name) or SECONDARY.search(name):
        return None
    if _WAVELENGTH.search(name):
        return _rank(label, AXIS)
    hinted = AXIS.search(name) or is_length(unit)
    if not hinted and not is_spectral(unit):
        return None
    return _BESIDE if is_aside(label) else _HINTED + (not hinted)
