"""What headings, comments and FITS headers say of a column's content, unit and medium."""

import math
import re
import unicodedata
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import TypeAlias

import astropy.units as u

from momos.errors import MomosError, MomosWarning

Unit: TypeAlias = u.UnitBase | u.FunctionUnitBase
#: A unit as a user gives it.
UnitLike: TypeAlias = Unit | u.Quantity | str

#: The unit of a flux with no absolute scale.
RELATIVE = u.dimensionless_unscaled

AXIS = re.compile(
    r"(^|[^a-z])(a?wav|wl|wvl|lam(bda)?([^a-z]|$)|loglam|λ|freq|nu([^a-z]|$)|energy|spectral.axis)",
    re.I,
)
FLUX = re.compile(
    r"flux|^f_?(lam|nu|λ|ν)|[^a-z]f_?(lam(bda)?|nu)(?![a-z])|radiance|intens|counts"
    r"|^spec(trum)?\b|^photons",
    re.I,
)
TRANSMISSION = re.compile(
    r"trans|through|respon|effic|^%?t\b|^q\.?e\b|^o\.?d(?![a-z])|optical.dens|^abs\b|absorb", re.I
)
STRENGTH = re.compile(r"intens|ampl|strength|flux|height|counts|^rel", re.I)
SPECIES = re.compile(r"^(ion|species|element|spectrum|id|name)\b", re.I)
_LIGHT_CURVE = re.compile(r"^(time|factor)(\s*[\[(].*|_\w+)?$", re.I)
#: Columns that only number the rows.
COUNTER = re.compile(
    r"^(#|n[or]?\.?|num(ber)?|i|idx|index|row|pix(el)?|channel|order|line ?(#|no\.?|number)"
    r"|unnamed: 0)$",
    re.I,
)
#: Columns that qualify another, and are never the one wanted.
SECONDARY = re.compile(
    r"(^|[^a-z])(unc(?!al|o)|e_|[des]_?(flux|flam|fnu)|sig(?!nal)|std|(n?i|inv)?var(?!iab)"
    r"|noise(?!.?(free|less))|snr|s/n|rms|standard.dev)"
    r"|err(or)?s?(flux|[^a-z]|$)|(flux|flam)_?(sig(ma)?|i?var|unc|sd|e)([^a-z]|$)"
    r"|^(d_?[fy]|sd|\+/?-|±)\s*($|[\[(])",
    re.I,
)

_RELATIVE = re.compile(
    r"(rel(ative|\.)?|arb(itrary|\.)?|norm(ali[sz]ed)?)( (flux|units?|intensity))?|a\.u\.?"
    r"|(counts?|cts?|adus?|dn|electrons?|e-)"
    r"([ /(]+(s|sec|pix|pixel|a|aa|ang|angstrom|nm)(-1)?\)?)*|fraction|0 ?- ?1",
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
#: The words that may follow a medium of wavelengths. Others make it a vacuum tank or an air mass.
_AFTER_MEDIUM = re.compile(
    r"wav\w*|wl|wvl|lam(bda)?s?|λ|lines?|values?|obs\w*|ritz|rest|scale|frame|units?|positions?"
    r"|cent(er|re)s?|(helio|bary)\w*|and|or|to|at|as|for|from|in|with|of|by|not|unless|above|below",
    re.I,
)
_DENIED_BEFORE = re.compile(r"\b(not|never|no|non)\b[\w -]{0,20}$", re.I)
_DENIED_AFTER = re.compile(r"""['"]?\s*[:=]\s*['"]?(false|f|no|n|0)(?![\w.])""", re.I)
#: A comment that gives the unit of wavelengths or fluxes, and not one wavelength or flux.
_NOTED_UNIT = (
    r"^\W*(?:(?:the|all|air|vacuum|observed)\s+)*(?:{})[ _]?"
    r"(?:\s*(?:\[(?P<a>[^\]]*)\]|\((?P<b>(?:[^()]|\([^()]*\))*)\))(?!\W*\d)"
    r"|(?:\s*\b(?:is|are|given)\b)*(?:units?\b\s*(?:[:=]|is|are)?|\s*\bin\b(?: units of)?)"
    r"(?P<c>.+))"
)
_NOTED_SUBJECTS = {AXIS: r"wave(?:length)?s?|lambda", FLUX: r"flux(?:es| density)?"}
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


def is_spectral(unit: Unit | None) -> bool:
    """Return whether a unit can give a photon's colour."""
    return isinstance(unit, u.UnitBase) and unit.is_equivalent(u.nm, u.spectral())


def is_length(unit: Unit | None) -> bool:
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
    """Return "air" or "vacuum" if some text gives one, and not the other, as a medium."""
    found = set()
    for match in _MEDIUM.finditer(text):
        before, after = text[: match.start()], text[match.end() :]
        word = re.match(r"[ -]([^\W\d_]+)|_(mass|glow)", after, re.I)
        follower = word and (word[1] or word[2])
        if follower and not (_AFTER_MEDIUM.fullmatch(follower) or is_length(parse_unit(follower))):
            continue
        if not _DENIED_BEFORE.search(before):
            is_air = (match[1].lower() == "air") != bool(_DENIED_AFTER.match(after))
            found.add("air" if is_air else "vacuum")
    return found.pop() if len(found) == 1 else None


def without_medium(label: str) -> str:
    """Return a heading with any medium left out."""
    return _MEDIUM.sub("", label)


def noted_medium(notes: str) -> str | None:
    """Return the medium in comments that speak of wavelengths, or that say nothing else."""
    relevant = re.compile(
        r"wav|medium|λ|lambda|angstr|\bnm\b|^\W*(in )?\w+\W*$|^\W*vacuum\W*[:=]\W*[a-z]+\W*$", re.I
    )
    return stated_medium("\n".join(filter(relevant.search, notes.split("\n"))))


def noted_unit(notes: str, kind: re.Pattern[str]) -> Unit | None:
    """Return the one unit that comments give for wavelengths or fluxes: "flux in Jy"."""
    if kind not in _NOTED_SUBJECTS:
        return None
    statement = re.compile(_NOTED_UNIT.format(_NOTED_SUBJECTS[kind]), re.I)
    found = set()
    for clause in re.split(r"[\n;]|(?:,| and) *(?=(?i:flux|wave))", notes):
        if match := statement.match(clause):
            text = _MEDIUM.sub("", match["a"] or match["b"] or match["c"] or "")
            text = re.sub(r"\(\s*\)|^\W*in\b", "", text).strip(" \t.,:='\"")
            if kind is AXIS or not has_factor(clause[match.end() :]):
                found.add(parse_unit(text))
    units = [unit for unit in found - {None} if is_spectral(unit) == (kind is AXIS)]
    return units[0] if len(units) == 1 else None


def header_medium(header: Mapping[str, object], column: int | None = None) -> str | None:
    """Return the medium that a FITS header states, for a table's column if one is numbered."""
    descriptor = str(header.get(f"TUCD{column}", ""))
    if descriptor.startswith("em.wl"):
        return "air" if "obs.atmos" in descriptor else "vacuum"
    name, remark = (str(header.get(f"{key}{column}", "")) for key in ("TTYPE", "TCOMM"))
    if medium := stated_medium(f"{name}, {remark}"):
        return medium
    words = [str(header.get(key, "")) for key in ("AIRORVAC", "MEDIUM", "VACAIR", "AIRVAC")]
    if re.fullmatch(r"(?i)t(rue)?|f(alse)?|y(es)?|no?|[01]", flag := str(header.get("VACUUM"))):
        words = [f"vacuum = {flag}"]
    kind = "AWAV" if name.upper() == "AWAV" else str(header.get("CTYPE1")).split("-")[0]
    return stated_medium(", ".join(words)) or {"AWAV": "air", "WAVE": "vacuum"}.get(kind)


def stated_unit(label: str) -> Unit | None:
    """Return the unit in ``wave [nm]``, ``Flux (Jy)``, ``lambda / nm`` or ``wave_nm``, or None."""
    label = _MEDIUM.sub("", split_logarithm(label)[0]).strip(" _,")
    label = re.sub(r"[\[(][\s,]*[\])]|(?<=[\[(])[\s,]+|[\s,]+(?=[\])])", "", label).strip()
    bracketed = re.fullmatch(r"[^\[(]*[\[(](.*)[\])]", label)
    endings = [label[match.end() :] for match in re.finditer(r"(?i)\sin\s|[\s_/,:]+|(?=%)", label)]
    # Only the whole of what follows a name is a unit: the A of flux_erg_s_cm2_A is not one.
    endings = [end for end in endings if not _ends_with_unit(label[: len(label) - len(end)])]
    # A remark may follow the unit, after a comma.
    inner = re.findall(r"[\[(]([^\[\]()]+)[\])]\s*[,;]", label)
    for text in [*([bracketed[1]] if bracketed else []), *inner, *endings, label]:
        if (unit := parse_unit(text)) is not None:
            return _with_factor(unit, label, label.replace(text, "", 1))
    relative = re.match(r"(?i)rel(ative)?[ _.]|norm|counts?$", label)
    return RELATIVE if relative and not is_magnitude(label) else None


def _with_factor(unit: Unit, label: str, rest: str) -> Unit | None:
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
def parse_unit(text: str) -> Unit | None:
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


def as_unit(unit: UnitLike | None, option: str) -> Unit | None:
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


def matching(headings: list[str], kind: re.Pattern[str], skip: int | None = None) -> list[int]:
    """Return the columns whose heading is of a kind, other than those of errors."""
    return [
        column
        for column, name in enumerate(map(bare_name, headings))
        if column != skip and kind.search(name) and not SECONDARY.search(name)
    ]


def bare_name(label: str) -> str:
    """Return a heading without its brackets, or any logarithm."""
    return re.split(r"[\[(]", split_logarithm(label)[0])[0].strip()


def warn(message: str) -> None:
    """Warn about an input."""
    warnings.warn(message, MomosWarning, stacklevel=2)
