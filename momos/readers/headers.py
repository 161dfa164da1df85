"""Finding the headings of a text table's columns, among the titles and comments above it."""

import re

from momos.readers import delimiters, labels
from momos.readers.delimiters import split_header
from momos.readers.labels import names_a_column, parse_unit, stated_medium, stated_unit

_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth")
_COLUMN = r"(?:col(?:umn)?|field)"
#: What opens the entry for one column: "Column 2:", "col2 =", "2nd column -" or "second column".
_ENTRY = re.compile(
    rf"(?:(?<![a-z]){_COLUMN}\.?[ _#]*\(?(\d{{1,3}})(?!\d)\)?"
    rf"|\b(?:(\d{{1,3}})(?:st|nd|rd|th)|({'|'.join(_ORDINALS)})) {_COLUMN}\b)"
    r"\s*(?:[:=.)–-]+>?|is\b)?\s*",
    re.I,
)
_BARE_ENTRY = re.compile(
    r"(?:^\s*|[,;]\s*|\s\s+)[(\[]?(\d{1,3})(?:\s*[:=.)\]–-]\s*|\s+)(?=[^\W\d])"
)
_LEAD_IN = re.compile(
    r"^\s*(the )?(col(umn)?s?|fields?|format|units?)(( are| names)?\s*[:=]| are\b)\s*", re.I
)
_JOINING_WORD = re.compile(r"of|the|is|are|in|from|for|with|by|and|at|on|to|vs\.?|versus|=|.*:")
_KEY = re.compile(r"(?i)(units?|ucd)$")
_IDENTIFIER = re.compile(r"(?i)\S{1,2}|ion|species|element|name")


def find_labels(
    lines: list[str], delimiter: str, widths: tuple[int, int], counted: bool
) -> list[str]:
    """Return a label for each column, or empty text, from the lines above the numbers.

    `widths` are the number of columns, and that up to the last of numbers, where a header may
    stop. If `counted`, the first column is a running number, which a header may leave out too.
    """
    width = widths[0]
    others = [_without_lead_in(line) for line in lines if not _is_legend(line)]
    header = _named_header(others, delimiter, widths, counted)
    legend = _legend([line for line in lines if _is_legend(line)], _ENTRY, width)
    if not any(legend):
        listed = _legend(lines, _BARE_ENTRY, width)
        # Numbered remarks look the same, so these must be complete, and yield to a header.
        if all(listed[: widths[1]]) and any(map(labels.AXIS.search, listed)) and width > 1:
            rest = [line for line in others if not _BARE_ENTRY.match(line)]
            header = _named_header(rest, delimiter, widths, counted)
            legend = legend if header else listed
    if any(legend):
        return list(map(_fuller, header or [""] * width, legend))
    if header:
        return header
    nearest = _split(_without_lead_in(lines[-1]), delimiter, width) if lines else None
    return nearest if nearest and nearest[0].lower() not in ("n/a", "nan") else [""] * width


def _without_lead_in(line: str) -> str:
    """Turn "The columns are wavelength, flux and error." into a header."""
    match = _LEAD_IN.match(line)
    return re.sub(r",? and ", ", ", line[match.end() :]).rstrip(".") if match else line


def _is_legend(line: str) -> bool:
    """Tell "Column 2: flux" from a header of default names, as "col1 col2"."""
    _, *entries = _ENTRY.split(line)
    return any(re.search(r"[^\W\d_]", text) for text in entries[_ENTRY.groups :: _ENTRY.groups + 1])


def _legend(lines: list[str], entry: re.Pattern[str], width: int) -> list[str]:
    """Return what the lines say of each column by its number, counted from 1 or from 0."""
    said: dict[int, str] = {}
    for line in lines:
        found = list(entry.finditer(line))
        for match, end in zip(found, [*(m.start() for m in found[1:]), None], strict=False):
            word = next(filter(None, match.groups())).lower()
            number = int(word) if word.isdigit() else _ORDINALS.index(word) + 1
            said.setdefault(number, line[match.end() : end].strip(' \t,;."'))
    first = 0 if 0 in said else 1
    return [said.get(first + column, "") for column in range(width)]


def _fuller(heading: str, entry: str) -> str:
    """Return a column's own heading or its entry in a legend, whichever tells more."""
    return heading if stated_unit(heading) is not None or not entry else entry


def _named_header(
    lines: list[str], delimiter: str, widths: tuple[int, int], counted: bool
) -> list[str] | None:
    """Return the nearest header that names a column that momos reads."""
    if delimiter == "|":
        lines = [line for line in lines if delimiter in line] or lines
    for skipped in range(1 + counted):
        for labelled in widths:
            rows = [_split(line, delimiter, labelled - skipped) for line in reversed(lines)]
            fitting = [row for row in rows if row]
            if counted and not skipped:  # A running number is no wavelength.
                fitting = [row for row in fitting if not _is_shifted(row, delimiter)]
            if any(names_a_column(label) for row in fitting for label in row):
                header = [""] * skipped + _join(fitting, stacked=delimiter == "|")
                return header + [""] * (widths[0] - len(header))
    return None


def _is_shifted(row: list[str], delimiter: str) -> bool:
    remarks = all(stated_medium(label) or parse_unit(label) for label in row[1:])
    return delimiter == delimiters.BLANKS and bool(labels.AXIS.search(row[0])) and remarks


def _split(line: str, delimiter: str, width: int) -> list[str] | None:
    row = split_header(line, delimiter, width)
    by_blanks = delimiter == delimiters.BLANKS or delimiter not in line
    return None if row and width > 1 and by_blanks and _is_prose(row) else row


def _is_prose(words: list[str]) -> bool:
    """Return whether a line is a remark that happens to have a word for each column."""
    if any(map(_JOINING_WORD.fullmatch, words)):
        return True
    # A key and its value, as "WavelengthMean 5500".
    paired = len(words) == 2 and (delimiters.looks_like_number(words[1]) or _KEY.search(words[0]))
    return bool(paired) and names_a_column(words[0])


def is_title(words: list[str]) -> bool:
    """Return whether words name a spectrum, as "Vega model flux" does, and not its columns."""
    valued = any(labels.FLUX.search(word) or labels.TRANSMISSION.search(word) for word in words)
    telling = (labels.AXIS, labels.SECONDARY, labels.COUNTER)
    marked = any(
        re.search(r"[_\[(]", word) or parse_unit(word) or any(k.search(word) for k in telling)
        for word in words
    )
    return valued and not marked and not _IDENTIFIER.fullmatch(words[0])


def _join(fitting: list[list[str]], stacked: bool) -> list[str]:
    """Take the nearest row of names above the data, with any row of units under it."""
    index = next(i for i, row in enumerate(fitting) if any(map(names_a_column, row)))
    names, units = fitting[index], fitting[0]
    over = fitting[index + 1] if index + 1 < len(fitting) else []
    if stacked and len(over) == len(names):  # NIST's "Observed" stands over "Wavelength".
        names = [" ".join(pair).strip() for pair in zip(over, names, strict=True)]
    if index and len(units) == len(names) and _are_units(names, units):
        return list(map(_with_unit, names, units))
    return names


def _are_units(names: list[str], cells: list[str]) -> bool:
    """Tell a row of units from a remark with one in it, as "model A" has."""
    given = [
        pair for pair in zip(names, cells, strict=True) if pair[1].lower() not in delimiters.MISSING
    ]
    fits = [stated_unit(cell) is not None for _, cell in given]
    under_axis = any(
        fit and labels.AXIS.search(name) for fit, (name, _) in zip(fits, given, strict=True)
    )
    return any(fits) and (fits[0] or under_axis or sum(fits) > len(fits) / 2)


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("[]")
    if name.endswith((f"[{unit}]", f"({unit})")) or unit.lower() in delimiters.MISSING:
        return name
    return f"{name} {unit}" if re.match(r"(?i)(air|vac\w*)\s+[\[(]", unit) else f"{name} [{unit}]"
