"""An observer's log: a table of words, as people and spreadsheets save it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import TypeVar

from momos.errors import MomosError
from momos.readers.coordinates import parse_coordinates
from momos.readers.delimiters import MISSING, could_be_either, decimal_marks, parse_number
from momos.readers.text import read_text
from momos.storage.atomic import PathLike

Value = TypeVar("Value")

#: Each column, and the headings that mean it once their case, blanks and unit are dropped.
COLUMNS = {
    "file": r"(raw|data)?file(s|name)?|path|raw",
    "kind": r"kind|(frame|obs|image|exposure)?type|imagetyp",
    "object": r"(object|target)(name)?|name|star",
    "ra": r"(ra|rightascension)(j?2000|icrs|deg|hours?)?",
    "dec": r"(dec?|declination)(j?2000|icrs|deg)?",
    "reference": r"ref(erence)?(file|spectrum)?",
    "atlas": r"atlas|linelist",
    "fiber": r"(object|target)?fib(er|re)s?",
    "sky": r"sky(fib(er|re)s?)?",
    "start": r"start(time|utc)?|dateobs|datebeg|unixstr",
    "end": r"(end|stop)(time|utc)?|dateend",
    "exptime": r"exp(osure)?(time)?|duration",
    "beam_map": r"beammap|bmap",
    "airmass": r"airmass|secz",
}
KINDS = {
    "flat": r"flat(field)?s?",
    "lamp": r"lamps?|arcs?",
    "dark": r"darks?",
    "standard": r"standards?|std",
    "target": r"targets?|science|sci|object",
    "sky": r"sky",
    "skip": r"skip|ignore|bad",
}
_COMMENT = re.compile(r'\s*"?(#|//|%)')
_RULE = re.compile(r"""[\s,;:|"'=+_-]*""")
_UNIT = re.compile(r"[\[(]\s*(.*?)\s*[\])]")
_WORD = re.compile(r'"[^"]*"|\S+')
_BLANKS = " "
_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "seconds": 1, "min": 60, "minutes": 60, "h": 3600}


@dataclass(frozen=True)
class LogRow:
    """One row of a log. A blank cell is "" or None; `sky` is () if it says there is none."""

    line: int
    file: str
    kind: str
    object: str = ""
    ra: float | None = None
    dec: float | None = None
    reference: str = ""
    fibers: tuple[int, ...] | None = None
    sky: tuple[int, ...] | None = None
    start: str = ""
    end: str = ""
    exptime: float | None = None
    beam_map: str = ""
    airmass: float | None = None


def read_log(path: PathLike) -> tuple[list[LogRow], list[tuple[int, str]]]:
    """Return the rows that can be used, and the line and the fault of each that cannot."""
    lines = read_text(path).split("\n")
    first, delimiter, header = _find_header(path, lines)
    headings = _split(header, delimiter)
    names = [_column(heading) for heading in headings]
    # "name" and "type" may mean something else where the usual heading is there too.
    plain = [_plain(heading) for heading in headings]
    names = [None if n in plain and n != p else n for n, p in zip(names, plain, strict=True)]
    if twice := next((name for name in names if name and names.count(name) > 1), None):
        raise MomosError(f"{path}, line {first + 1}: two columns give the {twice}. Remove one.")
    units = {
        n: m[1].lower() for n, h in zip(names, headings, strict=True) if (m := _UNIT.search(h))
    }
    units |= {"ra": "h"} if any(re.fullmatch("rahours?", heading) for heading in plain) else {}
    rows, faults = [], []
    for number, cells in _rows(lines, first, delimiter, header):
        try:
            if any(cells[len(names) :]):
                raise MomosError(
                    f"it has {len(cells)} cells under {len(names)} headings. Put quotes round a "
                    "cell that holds the separator."
                )
            if cells[: len(headings)] != headings:
                rows.append(_parse(number, dict(zip(names, cells, strict=False)), units, delimiter))
        except MomosError as error:
            faults.append((number, str(error)))
    return [row for row in rows if row.kind != "skip"], faults


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]+", "", _UNIT.sub("", unicodedata.normalize("NFKC", heading))).lower()


def _column(heading: str) -> str | None:
    return next(
        (name for name, form in COLUMNS.items() if re.fullmatch(form, _plain(heading))), None
    )


def _find_header(path: PathLike, lines: list[str]) -> tuple[int, str, str]:
    """Return the header's index, its delimiter and its text. It may stand in a comment."""
    commented = [index for index, line in enumerate(lines) if _COMMENT.match(line)]
    for index in sorted(set(range(len(lines))) - set(commented)) + commented[::-1]:
        text = re.sub(r"^\s*(#|//|%)+ ?", "", lines[index])
        for delimiter in (",", ";", "\t", "|", _BLANKS):
            if {"file", "kind"} <= set(map(_column, _split(text, delimiter))):
                return index, delimiter, text
    raise MomosError(
        f"{path} is not a night's log: no line names the columns file and kind. Start it with "
        "file,kind,object,ra,dec,reference."
    )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _BLANKS:
        return [_clean(word.strip('"')) for word in _WORD.findall(line)]
    try:
        return _cells(next(_reader(line, delimiter), []), delimiter, line)
    except csv.Error:
        return []


def _reader(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _cells(cells: list[str], delimiter: str, line: str) -> list[str]:
    framed = delimiter == "|" and line.lstrip().startswith("|")
    return [_clean(cell) for cell in cells[framed:]]


def _clean(cell: str) -> str:
    """Drop padding, and the ="…" that guards a cell from Excel."""
    return re.sub(r'^="(.*)"$', r"\1", cell.strip())


def _rows(
    lines: list[str], first: int, delimiter: str, header: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line of data. A quoted cell may span lines."""
    body = [(n, line) for n, line in enumerate(lines[first + 1 :], first + 2)]
    starts = [word.start() for word in _WORD.finditer(header)]
    while body:
        number, line = body.pop(0)
        if _COMMENT.match(line) or _RULE.fullmatch(line):
            continue
        if delimiter == _BLANKS:
            yield number, _aligned(line, starts) or _split(line, _BLANKS)
            continue
        while (
            _is_open(line, delimiter)
            and (closing := next((i for i, (_, more) in enumerate(body) if '"' in more), None))
            is not None
        ):
            line = "\n".join([line, *(more for _, more in body[: closing + 1])])
            del body[: closing + 1]
        yield number, _split(line, delimiter)


def _is_open(line: str, delimiter: str) -> bool:
    """Return whether a line ends inside a quoted cell."""
    mark = re.escape(delimiter)
    closed = re.sub(rf'(^|{mark}) *"([^"]|"")*"(?!")', r"\1", line)
    return re.search(rf'(^|{mark}) *"', closed) is not None


def _aligned(line: str, starts: list[int]) -> list[str] | None:
    """Cut a line at its header's columns if it is set out under them, so cells may hold blanks."""
    cuts = [0, *starts[1:], None]
    cells = [line[start:stop] for start, stop in pairwise(cuts)]
    begins_well = all(not cell.strip() or cell[0] != " " for cell in cells[1:])
    if begins_well and all(line[start - 1 : start] in ("", " ") for start in starts[1:]):
        return [_clean(cell.strip().strip('"')) for cell in cells]
    return None


def _parse(
    line: int, cells: dict[str | None, str], units: dict[str | None, str], delimiter: str
) -> LogRow:
    def text(name: str) -> str:
        cell = cells.get(name, "")
        return "" if cell.lower() in MISSING else cell

    def value(name: str, parse: Callable[[str], Value]) -> Value | None:
        return parse(text(name)) if text(name) else None

    kind = next((k for k, form in KINDS.items() if re.fullmatch(form, _plain(text("kind")))), None)
    if kind == "skip":
        return LogRow(line, "", kind)
    if kind is None:
        said = f"is {text('kind')!r}" if text("kind") else "is blank"
        raise MomosError(f"the kind {said}. Write flat, lamp, dark, standard or target.")
    if not text("file"):
        raise MomosError("it names no file.")
    ra, dec = text("ra"), text("dec")
    if re.fullmatch(r"h(ours?|r)?", units.get("ra", "")) and re.fullmatch(r"[\d.,]+", ra):
        ra += "h"
    # Where the telescope was parked during a calibration is of no interest.
    place = parse_coordinates(ra, dec) if kind in ("standard", "target") else (None, None)
    no_sky = cells.get("sky", "").lower() in ("none", "no")
    return LogRow(
        line,
        text("file"),
        kind,
        " ".join(cells.get("object", "").split()) if cells.get("object", "").strip("-") else "",
        place[0],
        place[1],
        text("reference") or text("atlas"),
        fibers=value("fiber", _fibers),
        sky=() if no_sky else value("sky", _fibers),
        start=value("start", _moment) or "",
        end=value("end", _moment) or "",
        exptime=value("exptime", lambda cell: _seconds(cell, units.get("exptime", "s"), delimiter)),
        beam_map=text("beam_map"),
        airmass=value("airmass", _airmass) if kind in ("standard", "target") else None,
    )


def _fibers(cell: str) -> tuple[int, ...]:
    """Read fibers as 2, 0 4, 0;4, 0+4 or 1-3."""
    fibers: set[int] = set()
    for part in re.split(r"[\s,;+/&]+", re.sub(r"\s*[-–]\s*", "-", cell.strip("[]() "))):
        match = re.fullmatch(r"([0-9]{1,4})(?:\.0+|-([0-9]{1,4}))?", part)
        if match is None or int(match[2] or match[1]) < int(match[1]):
            raise MomosError(f"{cell!r} names no fibers. Count from 0, as 2, or 0 4, or 1-3.")
        fibers.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return tuple(sorted(fibers))


def _seconds(cell: str, unit: str, delimiter: str) -> float:
    """Read a duration, which may have its own unit."""
    match = re.fullmatch(r"([0-9][0-9.,' ]*(?:e[-+]?[0-9]+)?) *([a-z]*)", cell.lower())
    number, unit = (match[1].strip(), match[2] or unit) if match else ("?", "")
    mark = "," if "," in number or delimiter == ";" else "."
    with suppress(ValueError, KeyError):
        marks = decimal_marks([number]) or {mark}
        seconds = parse_number(number, marks.pop()) * _SECONDS[unit]
        if 0 < seconds < math.inf and not (mark == "," and could_be_either(number)):
            return seconds
    raise MomosError(f"{cell!r} is not an exposure time. Give seconds as 1200 or 0.5, or 20 min.")


def _moment(cell: str) -> str:
    """Return a time as ISO text or as Unix seconds, refusing what could be another time."""
    text = re.sub(r"^([0-9]{4})[/.]([0-9]{2})[/.]", r"\1-\2-", cell)
    for form in ("%d %b %Y %H:%M:%S", "%d %b %Y %H:%M"):
        with suppress(ValueError):
            text = datetime.strptime(text, form).isoformat()
    # Fewer digits are a Julian date or a spreadsheet's count of days.
    if re.fullmatch(r"[0-9]{9,10}([.,][0-9]*)?", text):
        return text.replace(",", ".")
    with suppress(ValueError):
        moment = datetime.fromisoformat(text.upper().removesuffix("UTC").strip())
        if ":" in text:
            return moment.isoformat()
    raise MomosError(
        f"{cell!r} is not a date with a time. Give UTC as 2025-09-02T03:30:00, or Unix seconds."
    )


def _airmass(cell: str) -> float:
    if not re.fullmatch(r"[1-9]([.,][0-9]*)?", cell):
        raise MomosError(f"{cell!r} is not an airmass. Give a number from 1 to 10.")
    return float(cell.replace(",", "."))
