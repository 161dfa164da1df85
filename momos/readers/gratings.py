"""Catalogues of stock gratings, as makers print them and as users copy them."""

import math
import re
from typing import NamedTuple

from momos.errors import MomosError
from momos.readers import delimiters
from momos.readers.labels import warn
from momos.readers.tables import PLAIN_FORMS, read_described
from momos.readers.text import read_text
from momos.storage.atomic import PathLike

#: What each column may be called. The first role that fits a heading has it.
_ROLES = {
    "other": r"toler|error|effic|size|width|height|thick|price|dispers|range|area"
    r"|inciden|±|^(min|max)|(min|max)$",
    "density": r"dens|freq|(groove|line|gr?|ln?|lp)s? ?(/|per ?|p)(mm|cm|in)|/ ?mm|mm ?\^?-1"
    r"|^ruling|^(grooves|lines|gpmm|lpmm)\b",
    "spacing": r"spacing|period|pitch|groove constant|^d\b",
    "angle": r"angle|deg|°|theta|θ|delta|\brad\b|\br.?(number|value)",
    "wavelength": r"(blaze|littrow|design|peak).*(wave|λ|lambda|\bwl\b|\b[nuµμ]m\b|å|angstr|micron)"
    r"|^(wave|λ|lambda)",
    "blaze": r"blaze",
    "name": r"name|part|model|catalog|item|stock|sku|product|code|label|master|\bid\b|^grating",
}
_LENGTHS = {
    r"nm|nano\w+": 1.0,
    r"[uµμ]m|micro\w+": 1e3,
    r"å|aa?$|aa? $|[aå]ngstr\w+": 0.1,
    "mm": 1e6,
}
#: Each role's units, as a pattern and a factor to grooves/mm, nm or degrees.
_UNITS = {
    "density": {"mm": 1.0, "cm": 0.1, "inch|in$|in $": 1 / 25.4},
    "spacing": _LENGTHS,
    "wavelength": _LENGTHS,
    "angle": {r"deg\w*": 1.0, r"rad|radians?": 180 / math.pi},
}
#: The unit of bare numbers, if there is a usual one, and the values that real gratings have.
_USUAL = {"density": 1.0, "angle": 1.0, "wavelength": 1.0}
_REAL = {"density": (4, 1e4), "spacing": (100, 2.5e5), "angle": (0.1, 85), "wavelength": (50, 5e5)}
_WORDS = {"density": "groove density", "spacing": "groove spacing"}
_VALUE = re.compile(r"[~≈]?\s*(\d(?:[\d.,]|[ '’](?=\d{3}\b))*(?:e[-+]?\d+)?|\.\d+)\s*(.*)", re.I)
_MINUTES = re.compile(
    r"""(\d+) ?(?:[°º˚:d]|deg) ?(\d+(?:[.,]\d+)?) ?['′’m:]? ?(?:(\d+) ?["″s]?)?"""
)
_SEPARATORS = ("\t", ";", "|", ",", "  ", delimiters.BLANKS)
#: A cell in quotes that runs over lines, as a spreadsheet's wrapped headings do.
_BROKEN_CELL = re.compile(r'(?m)(?:^|(?<=[,;\t]))"[^"\n,;\t]*(?:\n[^"\n]*){1,3}"(?=[,;\t]|$)')
_BEFORE_UNIT = re.compile(
    r"(?i)(?<=\w) (?=[\[(])|(?<=\d) (?=([nuµ]m|deg|\w*/mm)\b)|(?<=blaze) (?=angle|wave)"
    r"|(?<=groove) (?=dens|spac|freq)"
)
_INVERSE = r"(?<=m)\^?-1\b|\b1 ?/"
_SUMMARY = re.compile(r"(?i)(total|sum|mean|average)s?:?")
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A)|//|%|!)+\s*""")


class StockGrating(NamedTuple):
    """A grating that can be bought: its grooves/mm, and its blaze angle in degrees."""

    name: str
    density: float
    blaze_angle: float


Row = tuple[int, list[str]]


def read_gratings(path: PathLike) -> list[StockGrating]:
    """Read a table of groove densities or spacings, and blaze angles or wavelengths."""
    text = read_text(path).translate(PLAIN_FORMS)
    if described := read_described(path, text):
        labels, rows = (
            described.labels,
            list(zip(described.line_numbers, described.rows, strict=True)),
        )
    else:
        labels, rows = _split(path, text)
    columns, gratings, skipped = _columns(labels), [], []
    for line, row in rows:
        cells = {role: (labels[at], row[at]) for role, at in columns.items() if at < len(row)}
        try:
            grating = _grating(cells)
        except MomosError as error:
            raise MomosError(
                f"{path}, line {line}: {error} Correct it, or remove the line."
            ) from None
        if grating is None:
            skipped.append(str(line))
        else:
            gratings.append(grating)
    if not gratings:
        raise MomosError(f"{path} has no grating with both its grooves and its blaze. Add some.")
    _warn_of_bare_blaze(path, labels, columns, rows)
    if skipped:
        warn(
            f"{path}: {len(skipped)} row(s) give no grooves or no blaze, and are left out: "
            f"line {', '.join(skipped[:8])}{' and more' * (len(skipped) > 8)}."
        )
    return list(dict.fromkeys(gratings))


def _warn_of_bare_blaze(
    path: PathLike, labels: list[str], columns: dict[str, int], rows: list[Row]
) -> None:
    if "angle" not in columns:
        at = columns.get("blaze", columns.get("wavelength", 0))
        is_bare = any(delimiters.looks_like_number(row[at]) for _, row in rows if at < len(row))
        if is_bare and not _factor("wavelength", labels[at]):
            taken = "as nm" if "blaze" not in columns else "as degrees under 100, and else as nm"
            warn(f"{path} gives no unit for {labels[at]!r}, which is taken {taken}. Add one.")


def _columns(labels: list[str]) -> dict[str, int]:
    """Return the first column of each role, or the first that says it is of the blaze."""
    columns: dict[str, int] = {}
    for index, label in sorted(enumerate(labels), key=lambda pair: "blaze" not in pair[1].lower()):
        words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|[_\s]+", " ", label).lower()
        role = next((role for role, name in _ROLES.items() if re.search(name, words)), "other")
        columns.setdefault(role, index)
    columns.pop("other", None)
    return columns


def _is_value(cell: str) -> bool:
    return re.match(r"(?!1 ?/)[~≈R]?[- ]?\.?\d", cell) is not None


def _is_header(labels: list[str]) -> bool:
    roles = set(_columns([label for label in labels if not _is_value(label)]))
    return bool(roles & {"density", "spacing"} and roles & {"angle", "wavelength", "blaze"})


def _cells(line: str, separator: str) -> list[str]:
    if separator == "  ":
        return [cell.strip('"') for cell in re.split(r"\s\s+", line.strip())]
    if separator == delimiters.BLANKS:  # A unit stays with its heading or its number.
        line = _BEFORE_UNIT.sub("\0", line)
    return [cell.replace("\0", " ") for cell in delimiters.split_cells(line, separator)]


def _split(path: PathLike, text: str) -> tuple[list[str], list[Row]]:
    """Find the header, under any title, and the rows that its separator parts alike."""
    text = _BROKEN_CELL.sub(
        lambda cell: cell[0].replace("\n", " ") + "\0" * cell[0].count("\n"), text
    )
    text = re.sub(
        r"(\0+)(.*)", lambda rest: rest[2].replace("\0", "") + "\n" * rest[0].count("\0"), text
    )
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if re.search(r"\w", line)]
    best: tuple[int, list[str], list[Row]] = (0, [], [])
    for index, (_, line) in enumerate(lines):
        for separator in _SEPARATORS:
            labels = _cells(_COMMENT.sub("", line, 1) if _COMMENT.match(line) else line, separator)
            if not _is_header(labels):
                continue
            body = [
                (n, _cells(row, separator))
                for n, row in lines[index + 1 :]
                if not _COMMENT.match(row)
            ]
            if body and not re.search(r"\d", re.sub(_INVERSE, "", " ".join(body[0][1]))):
                units = body.pop(0)[1] + [""] * len(labels)
                labels = [" ".join(pair) for pair in zip(labels, units, strict=False)]
            rows = [(n, row) for n, row in body if _is_row(row, labels)]
            fitting = sum(len(row) == len(labels) for _, row in rows) * 2 + bool(rows)
            if fitting > best[0]:
                best = fitting, labels, rows
                by_blanks = separator.isspace() and separator != "\t"
    if not best[0]:
        raise MomosError(
            f"{path} is not a catalogue of gratings. It needs a header that names the groove "
            "density and the blaze angle or wavelength, as 'name, grooves/mm, blaze angle [deg]', "
            "and a row for each grating."
        )
    _, labels, rows = best
    for number, row in rows:
        if any(row[len(labels) :]) or (by_blanks and len(row) < len(labels)):
            raise MomosError(
                f"{path}, line {number}: it has {len(row)} cells under a header of {len(labels)}. "
                "Put quotes round a cell that holds the separator, and a dash in an empty one."
            )
    return labels, rows


def _is_row(row: list[str], labels: list[str]) -> bool:
    """Tell a grating from a subheading, a footnote, a total, or the header again."""
    numbers = [at for role, at in _columns(labels).items() if role != "name" and at < len(row)]
    filled = sum(map(bool, row)) > 1 and not _is_header(row) and not _SUMMARY.fullmatch(row[0])
    return filled and any(_is_value(row[at]) for at in numbers)


def _grating(cells: dict[str, tuple[str, str]]) -> StockGrating | None:
    _, name = cells.pop("name", ("", ""))
    if "blaze" in cells:
        label, cell = cells.pop("blaze")
        is_length = re.search(r"(?i)[nuµμ]m|å", cell) or re.fullmatch(r"\d{3,}([.,]\d*)?", cell)
        cells.setdefault("wavelength" if is_length else "angle", (label, cell))
    values = {role: _value(role, *pair) for role, pair in cells.items()}
    spacing, wavelength = values.get("spacing"), values.get("wavelength")
    density, angle = values.get("density") or (spacing and 1e6 / spacing), values.get("angle")
    if density and wavelength and not angle:
        # Makers give the wavelength that is blazed in the first order, in Littrow.
        if (sine := wavelength * density / 2e6) >= 1:
            raise MomosError(f"{density:g} grooves/mm cannot be blazed at {wavelength:g} nm.")
        angle = math.degrees(math.asin(sine))
    if not (density and angle):
        return None
    return StockGrating(name or f"{density:.5g}/mm, {angle:.4g} deg", density, angle)


def _value(role: str, label: str, cell: str) -> float | None:
    """Return a cell in grooves/mm, nm or degrees; None if it holds no number."""
    what = _WORDS.get(role, f"blaze {role}")
    if role == "angle" and (angle := _written_angle(label, cell)):
        return angle
    if not re.search(r"\d", cell):
        return None
    match = _VALUE.fullmatch(cell)
    if match is None or re.search(r"\d", re.sub(rf"\(.*\)|{_INVERSE}", "", match[2])):
        if role == "wavelength":  # An echelle's is often a range.
            return None
        raise MomosError(f"the {what} {cell!r} is not one number.")
    factor = _factor(role, match[2]) or _factor(role, label) or _USUAL.get(role)
    if factor is None:
        raise MomosError(f"the {what} has no unit. Head its column as 'spacing [um]'.")
    # Of 1,200 and 1.200, no grating can have both readings.
    readings = {value * factor for value in _readings(match[1])}
    low, high = _REAL[role]
    real = sorted(value for value in readings if low <= value <= high)
    if len(real) != 1:
        cause = "could be read in two ways" if real else "is that of no real grating, in its unit"
        raise MomosError(f"the {what} {cell!r} {cause}.")
    return real[0]


def _written_angle(label: str, cell: str) -> float | None:
    """Return an angle in degrees and minutes, or as an echelle's R number, the tangent."""
    if match := _MINUTES.fullmatch(cell):
        parts = [float((part or "0").replace(",", ".")) for part in match.groups()]
        if parts[0] < 90 and max(parts[1:]) < 60:
            return parts[0] + parts[1] / 60 + parts[2] / 3600
    prefix = "R?" if re.search(r"(?i)\br.?(number|value)", label) else "R"
    if match := re.fullmatch(rf"{prefix}[- ]?(\d+(?:[.,]\d+)?)", cell):
        return math.degrees(math.atan(float(match[1].replace(",", "."))))
    return None


def _factor(role: str, text: str) -> float | None:
    words = re.sub(r"[\W_\d]+", " ", text.lower())
    found = (factor for unit, factor in _UNITS[role].items() if re.search(rf"\b({unit})\b", words))
    return next(found, None)


def _readings(number: str) -> list[float]:
    values = []
    for mark in ".,":
        try:
            values.append(delimiters.parse_number(number, mark))
        except ValueError:
            continue
    return values
