"""One reader for every text table, as people and spreadsheets save them."""

import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.readers import delimiters
from momos.readers.delimiters import BLANKS, find_delimiter, split_cells
from momos.readers.headers import find_labels, is_title
from momos.readers.labels import (
    AXIS,
    names_a_column,
    noted_medium,
    stated_medium,
    stated_unit,
    without_medium,
)
from momos.readers.text import read_text
from momos.storage.atomic import PathLike

#: A hash starts a comment, unless it starts one of a spreadsheet's error values.
_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
_COMMENT = re.compile(rf'\s*"?(?:{_HASH}|!|%|//|\\)+')
PLAIN_FORMS = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | {
    ord("\N{MINUS SIGN}"): ord("-"),
    ord("\N{NARROW NO-BREAK SPACE}"): ord(" "),
}
_RULE = re.compile(r"""[\s,;|"'=+_-]*""")
_MEASURED = re.compile(r"\d{3,}[.,]\d+")
_STARTS_WITH_NUMBER = re.compile(r"\s*\d[\d.]*[\s,;|]")
_TITLE_WORD = re.compile(r"(?i)(?!nan|none|null|inf)[^\W\d_]{2,}")
_SAMPLE_ROWS = 200
_LARGEST = 1e100
#: A running number starts below this, and seldom skips more than this many.
_HIGHEST_START, _WIDEST_SKIP = 100, 10
#: The formats that describe their own columns, by astropy's names, and what each starts with.
_DESCRIBED = {
    "ascii.ecsv": re.compile(r"# %ECSV"),
    "votable": re.compile(r"\s*(<[?!][^>]*>\s*)*<(\w+:)?VOTABLE"),
    "ascii.mrt": re.compile(r"Title:.{0,5000}?\nByte-by-byte Description", re.S),
}


class _Line(NamedTuple):
    number: int
    text: str


@dataclass(frozen=True)
class TextTable:
    """The cells of a text file, with the line of each row for messages."""

    path: PathLike
    #: Each column's heading, with its unit; empty where the file has no header.
    labels: list[str]
    rows: list[list[str]]
    line_numbers: list[int]
    #: The comments and titles.
    notes: str
    delimiter: str

    @cached_property
    def numeric_columns(self) -> list[int]:
        """The columns that hold numbers."""
        return _numeric_columns(self.rows)

    def cells(self, column: int) -> list[str]:
        """Return a column as text."""
        return [row[column] for row in self.rows]

    def numbers(self, column: int, cells: list[str] | None = None) -> np.ndarray:
        """Return a column, or `cells` cleaned from it, with NaN where a value is missing."""
        cells = self.cells(column) if cells is None else cells
        values = self._parse(cells, column)
        if np.any(huge := np.isfinite(values) & (np.abs(values) > _LARGEST)):
            row = int(np.argmax(huge))
            raise self.error(row, f"{cells[row]} is too large to be real. Write nan for no value.")
        return values

    def _parse(self, cells: list[str], column: int) -> np.ndarray:
        mark = self._decimal_mark(cells)
        if mark == ".":
            try:
                return np.array(cells, dtype=float)
            except ValueError:
                pass
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = delimiters.parse_number(cell, mark)
            except ValueError:
                cause = f"{cell!r} in column {column + 1} is not a number"
                if delimiters.looks_like_number(cell):
                    cause += f" with the decimal mark {mark!r} that the others have"
                raise self.error(row, f"{cause}. Correct it or remove the line.") from None
        return values

    def error(self, row: int, cause: str) -> MomosError:
        """Return an error that names a row's line."""
        return MomosError(f"{self.path}, line {self.line_numbers[row]}: {cause}")

    def _decimal_mark(self, cells: list[str]) -> str:
        """Decide by the column, then by the whole file, whether 1,234 is near one or not."""
        with_commas = any("," in cell for cell in cells)
        if not with_commas and self.delimiter != ";":
            return "."
        marks = delimiters.decimal_marks(cells) or self._marks_in_file
        if len(marks) == 1:
            return next(iter(marks))
        doubtful = [row for row, cell in enumerate(cells) if delimiters.could_be_either(cell)]
        if doubtful and not marks and not with_commas:
            warnings.warn(
                f"{self.path}, line {self.line_numbers[doubtful[0]]}: the point in "
                f"{cells[doubtful[0]]} is taken as decimal, though between semicolons it may mark "
                "thousands. If it does, save the file without thousands marks.",
                MomosWarning,
                stacklevel=2,
            )
        if marks or not with_commas:
            return "," if sum("," in c for c in cells) > sum("." in c for c in cells) else "."
        if self.delimiter == ";" or not doubtful:
            return ","
        raise self.error(
            doubtful[0],
            f"the mark in {cells[doubtful[0]]} could be decimal or for thousands. "
            "Write the numbers with decimal points and no thousands marks.",
        )

    @cached_property
    def _marks_in_file(self) -> set[str]:
        return delimiters.decimal_marks(cell for row in self.rows for cell in row)


def read_table(path: PathLike) -> TextTable:
    """Read a table with any delimiter, under any title, comments and header."""
    text = read_text(path).translate(PLAIN_FORMS)
    return read_described(path, text) or _parse(path, *_lines(text))


def read_sections(path: PathLike) -> list[TextTable]:
    """Read a table of wavelengths in parts, a new one wherever the header or the medium changes."""
    text = read_text(path).translate(PLAIN_FORMS)
    if described := read_described(path, text):
        return [described]
    lines, delimiter = _lines(text)
    sections: list[TextTable] = []
    for start, stop in pairwise([0, *_section_starts(lines, delimiter), len(lines)]):
        table = _parse(path, lines[start:stop], delimiter)
        if is_title(table.labels) and " ".join(table.labels) in " ".join(table.notes.split()):
            table = replace(table, labels=[""] * len(table.labels))
        if sections:  # What a later part does not say again still holds.
            first = sections[0]
            standing = [note for note in first.notes.split("\n") if not noted_medium(note)]
            table = replace(table, notes="\n".join([*standing, table.notes]))
            if not _names_wavelengths(table.labels) and len(first.labels) == len(table.labels):
                table = replace(table, labels=[without_medium(label) for label in first.labels])
        sections.append(table)
    return sections


def _names_wavelengths(cells: list[str]) -> bool:
    return any(AXIS.search(cell) and (len(cells) > 1 or stated_unit(cell)) for cell in cells)


def _section_starts(lines: list[_Line], delimiter: str) -> list[int]:
    """Return where runs of words between rows of numbers say something new of the wavelengths."""
    starts: list[int] = []
    run: list[int] = []
    current = None
    for index, line in enumerate(lines):
        if _COMMENT.match(line.text) or not (
            _STARTS_WITH_NUMBER.match(line.text)
            or any(map(delimiters.looks_like_number, split_cells(line.text, delimiter)))
        ):
            run.append(index)
        elif run:
            said = {
                lines[i].text.strip() for i in run if _says_how_to_read(lines[i].text, delimiter)
            }
            if said and current is not None and not said <= current:
                starts.append(run[0])
                current = said
            elif current is None and (said or _is_row(line.text, delimiter)):
                current = said
            run = []
        elif current is None and _is_row(line.text, delimiter):
            current = set()
    return starts


def _is_row(text: str, delimiter: str) -> bool:
    """Tell a row of data from a title with a number in it."""
    numbers = list(filter(delimiters.looks_like_number, split_cells(text, delimiter)))
    return 2 * len(numbers) > len(split_cells(text, delimiter))


def _says_how_to_read(text: str, delimiter: str) -> bool:
    if noted_medium(text):
        return True
    cells = split_cells(_uncommented(text), delimiter)
    if not any(map(AXIS.search, cells)):
        return False
    return not _COMMENT.match(text) or any(map(stated_unit, cells)) or bool(stated_medium(text))


def _lines(text: str) -> tuple[list[_Line], str]:
    """Return the lines that hold anything, and what parts their cells."""
    lines = [_Line(*pair) for pair in enumerate(text.split("\n"), 1)]
    lines = [line for line in lines if not _RULE.fullmatch(line.text)]
    body = [line.text for line in _body(lines)]
    delimiter = find_delimiter(body)
    rows = [text for text in body if re.search(r"\d", text)]
    if delimiter == "|" and not all(text.lstrip().startswith("|") for text in rows if "|" in text):
        # The table has no left border, so a bar after blanks follows an empty cell.
        lines = [
            _Line(number, re.sub(r"^\s+\|(.*?)\|?\s*$", r'""|\1', text)) for number, text in lines
        ]
    return lines, delimiter


def _body(lines: list[_Line]) -> list[_Line]:
    return [_without_remark(line) for line in lines if not _COMMENT.match(line.text)]


def _uncommented(text: str) -> str:
    return text[match.end() :] if (match := _COMMENT.match(text)) else text


def _parse(path: PathLike, lines: list[_Line], delimiter: str) -> TextTable:
    body = _body(lines)
    rows = [split_cells(line.text, delimiter) for line in body]
    first, last = _data_range(path, rows)
    above = [line.text for line in lines if line.number < body[first].number]
    heading = [row for row in rows[:first][-2:] if not any(map(delimiters.looks_like_number, row))]
    kept = [index for index in range(first, last) if rows[index] not in heading]
    rows, line_numbers = [rows[i] for i in kept], [body[i].number for i in kept]
    widths = _usual_width(rows), max(_numeric_columns(rows), default=0) + 1
    leading = [row[0] if row and row[0].isdecimal() else "nan" for row in rows[:_SAMPLE_ROWS]]
    counted = widths[1] > 1 and is_running_number(np.array(leading, dtype=float))
    labels = find_labels(list(map(_uncommented, above)), delimiter, widths, counted)
    table = TextTable(path, labels, rows, line_numbers, "\n".join(above), delimiter)
    _even_out(table)
    if not table.numeric_columns:
        raise _no_numbers(path)
    if labels[0] or not counted:
        _refuse_short_header(table, heading[-1] if heading else [])
    return table


def is_running_number(values: np.ndarray) -> bool:
    """Return whether a column only numbers the rows, of which some may have been deleted."""
    if values.ndim != 1 or len(values) < 2 or not np.all(values == np.round(values)):
        return False
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    return bool(0 <= values.min() < _HIGHEST_START and 0 < np.median(steps) < _WIDEST_SKIP)


def read_numbers(path: PathLike) -> np.ndarray:
    """Return a table that is all numbers, shaped (row, column)."""
    table = read_table(path)
    used = [column for column in range(len(table.labels)) if any(table.cells(column))]
    values = np.column_stack([table.numbers(column) for column in used])
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values).all(axis=1)))
        raise table.error(row, "a number is missing. Fill it in or remove the line.")
    return values


def _without_remark(line: _Line) -> _Line:
    if "#" not in line.text:
        return line
    return _Line(line.number, re.sub(rf"(?<=\d)\s+{_HASH}.*", "", line.text))


def _no_numbers(path: PathLike) -> MomosError:
    return MomosError(f"{path} holds no table of numbers. Check that it is the right file.")


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    """Return the columns in which most of the cells that are filled are numbers."""
    sample = rows[len(rows) // 4 :: max(1, len(rows) // _SAMPLE_ROWS)]
    sample = [row for row in sample if any(map(delimiters.looks_like_number, row))]
    votes: Counter[int] = Counter()
    for row in sample:
        for column, cell in enumerate(row):
            if cell.lower() not in delimiters.MISSING:
                votes[column] += 1 if delimiters.looks_like_number(cell) else -1
    return sorted(column for column, vote in votes.items() if vote > 0)


def _data_range(path: PathLike, rows: list[list[str]]) -> tuple[int, int]:
    """Return where the rows of numbers start and stop, between any title and footer."""
    columns = _numeric_columns(rows)
    if not columns:
        raise _no_numbers(path)
    width = _usual_width(rows[len(rows) // 2 :])

    def is_data(row: list[str]) -> bool:
        found = sum(delimiters.looks_like_number(row[c]) for c in columns if c < len(row))
        worded = sum(bool(_TITLE_WORD.fullmatch(row[c])) for c in columns if c < len(row))
        if worded > found:  # Such as "Feige 110 spectrum".
            return False
        return found > 0 and (len(row) == width or (len(row) > width and found == len(columns) > 1))

    data = [index for index, row in enumerate(rows) if is_data(row)] or [0]
    # Rows of words among the numbers are a title and header only while few numbers come before.
    words = [
        index
        for index, row in enumerate(rows[: data[-1]][:_SAMPLE_ROWS])
        if not any(map(delimiters.looks_like_number, row)) and any(map(names_a_column, row))
    ]
    start = words[0] if words and not _all_numbers(rows[: words[0]], columns) else -1
    ends = [i for i, row in enumerate(rows) if any(map(delimiters.looks_like_number, row[:width]))]
    first, last = next(index for index in data if index > start), max(ends + data) + 1
    while first > start + 1 and _is_mistyped(rows[first - 1], columns, width):
        first -= 1
    if first == start + 2 > 1 and any(map(_MEASURED.fullmatch, rows[first - 1])):
        first -= 1  # Such as "about 404.656", right under the header.
    while last < len(rows) and _is_mistyped(rows[last], columns, width):
        last += 1
    return first, last


def _is_mistyped(row: list[str], columns: list[int], width: int) -> bool:
    """Return whether a row next to the numbers was meant as one of them, and not as a title."""
    cells = [row[column] for column in columns if column < len(row)]
    if len(cells) < len(columns) or not all(map(delimiters.is_nearly_number, cells)):
        return False
    return len(row) == width or any(mark in cells[0] for mark in ".,")  # Not "2024 run".


def _all_numbers(rows: list[list[str]], columns: list[int]) -> bool:
    """Return whether any of some rows is filled with numbers as the table's rows are."""
    return any(
        len(row) > columns[-1] and all(delimiters.looks_like_number(row[c]) for c in columns)
        for row in rows
    )


def _even_out(table: TextTable) -> None:
    """Pad short rows, and refuse numbers past the last column: a stray decimal comma makes one."""
    width = len(table.labels)
    for index, row in enumerate(table.rows):
        if len(row) > width and any(map(delimiters.looks_like_number, row[width:])):
            raise table.error(
                index,
                f"it has {len(row)} cells where the others have {width}. Look for a stray "
                "separator, or a decimal comma in a file that commas separate.",
            )
        if len(row) != width:
            row[:] = (row + [""] * width)[:width]


def _refuse_short_header(table: TextTable, heading: list[str]) -> None:
    """Refuse rows that all hold more numbers than their header names, as ``400,5,1,2`` would."""
    named = sum(map(names_a_column, heading))
    if table.delimiter != BLANKS and named > 1 and len(heading) <= table.numeric_columns[-1]:
        raise table.error(
            0,
            f"it has {len(table.rows[0])} cells under a header of {len(heading)}. Name every "
            "column, and use no decimal commas in a file that commas separate.",
        )


def read_described(path: PathLike, text: str) -> TextTable | None:
    """Read ECSV, a VOTable or a journal's machine-readable table, if the text is one."""
    form = next((form for form, start in _DESCRIBED.items() if start.match(text)), None)
    if form is None:
        return None
    from astropy.io import votable
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            if form != "votable":
                table = Table.read(text.split("\n"), format=form)
            elif re.search(r"<(\w+:)?STREAM[^>]*href", text):
                raise ValueError("its rows are in another file")
            else:
                xml = io.BytesIO(re.sub(r"^\s*<\?xml[^>]*>", "", text).encode())
                table = votable.parse_single_table(xml).to_table(use_names_over_ids=True)
    except (ValueError, LookupError, TypeError) as error:
        name = {"votable": "VOTable"}.get(form, form.removeprefix("ascii.").upper())
        cause = "it holds no table" if isinstance(error, IndexError) else error
        raise MomosError(f"{path} is not valid {name}: {cause}. Write it again.") from error
    columns = list(table.itercols())
    rows = [[str(cell) for cell in row] for row in zip(*columns, strict=True)]
    if not rows:
        raise _no_numbers(path)
    labels = [f"{c.name} [{c.unit}]" if str(c.unit or "") else c.name for c in columns]
    notes = [f"{key}: {value}" for key, value in table.meta.items() if key != "comments"]
    notes += [*map(str, table.meta.get("comments", [])), *(c.description or "" for c in columns)]
    starts = [n for n, line in enumerate(text.split("\n"), 1) for _ in range(line.count("<TR>"))]
    end = text.rstrip().count("\n") + 2
    numbers = starts if len(starts) == len(rows) else list(range(end - len(rows), end))
    return TextTable(path, labels, rows, numbers, "\n".join(notes), ",")
