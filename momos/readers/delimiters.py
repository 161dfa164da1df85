"""Splitting the lines of a text table into cells, and reading the numbers in them."""

import csv
import re
from collections.abc import Iterable, Sequence

from momos.readers.labels import AXIS

#: Cells that say a value is missing.
MISSING = frozenset({"", "-", "--", "---", "...", "nan", "na", "n/a", "#n/a", "null", "none"})

_LONGEST = 30
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)[\d.,]+(?:[ '’]\d{3}[\d.,]*)*(?:[ed][-+]?\d+)?", re.I)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPELLINGS = {
    point: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{point}]\d*)?(?:[ed][-+]?\d+)?",
        re.I,
    )
    for point, group in (".,", ",.")
}


def looks_like_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def is_nearly_number(cell: str) -> bool:
    """Return whether a cell is a number but for a slip of the keys, or a spreadsheet's error."""
    if len(cell) > _LONGEST or sum(map(str.isdigit, cell)) < 3:
        return re.fullmatch(r"#[A-Z/0]+[!?]", cell) is not None
    cell = cell.translate(str.maketrans("OoIl", "0011"))
    return any(looks_like_number(cell[:i] + cell[i + 1 :]) for i in range(len(cell)))


def could_be_either(cell: str) -> bool:
    """Return whether a cell's one mark could be decimal or for thousands, as in 1,234."""
    return _EITHER_WAY.fullmatch(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cells use beyond doubt."""
    marks = set()
    for cell in cells:
        if ("," in cell or "." in cell) and looks_like_number(cell):
            fitting = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks


def parse_number(cell: str, decimal_mark: str) -> float:
    """Return a cell's value, NaN if it is missing; raise ValueError if it is no number."""
    if cell.lower() in MISSING:
        return float("nan")
    if not _SPELLINGS[decimal_mark].fullmatch(cell):
        raise ValueError(cell)
    digits = re.sub(rf"[^-+\ded{decimal_mark}]", "", cell.lower())
    return float(digits.replace(",", ".").replace("d", "e"))


#: Any run of blanks.
BLANKS = " "
_SAMPLE_LINES = 200
_BLANK_SEPARATED = re.compile(r'"[^"]*"|\S+')
#: Blanks part the words of a header, but not in or before brackets, nor in "air wavelength".
_LABEL = re.compile(
    r'"[^"]*"|(?i:(?:air|vac(?:uum)?|observed|relative) (?=wavel|intens|flux))?'
    r"[^\s\[(]+(?:\s*(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)))*|\[[^\]]*\]|\S+"
)
#: Where labels of several words may part, the surest first.
_LABEL_SEPARATORS = (r"\s\s+|\t", r"\s*[,;]\s*", r"(?<=[\])])\s+", r"(?i)\s+(?=flux|trans|intens)")
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]+,\d+([eE][-+]?\d+)?")


def find_delimiter(lines: Sequence[str]) -> str:
    """Return what separates the cells in most lines that hold digits."""
    step = max(1, len(lines) // _SAMPLE_LINES)
    sample = [line for line in lines[::step] if re.search(r"\d", line)]
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in sample[len(sample) // 4 :]]
    for delimiter in "|;":
        if _most(delimiter in line for line in sample):
            return delimiter
    if _most("\t" in line and not re.search(",\t|\t,", line) for line in sample):
        return BLANKS if _aligned_by_tabs(sample) else "\t"
    if _most(map(_has_separating_comma, sample)) and not _is_one_column(lines, sample):
        return ","
    return BLANKS


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return a line's cells without padding, quotes, or the ="…" that guards them from Excel."""
    if delimiter == BLANKS:
        cells = _BLANK_SEPARATED.findall(line) if '"' in line else line.split()
    elif '"' in line and line.count('"') % 2 == 0:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = (line.strip().strip("|") if delimiter == "|" else line).split(delimiter)
    return [cell.strip().lstrip("='").strip('"').strip() for cell in cells]


def split_header(line: str, delimiter: str, width: int) -> list[str] | None:
    """Return one label for each of `width` columns, if the line holds as many."""
    attempts = [] if delimiter == BLANKS else [split_cells(line, delimiter)]
    if "|" in line:
        attempts.append(split_cells(line, "|"))
    attempts.append([label.strip('"') for label in _LABEL.findall(line)])
    attempts += [re.split(separator, line.strip()) for separator in _LABEL_SEPARATORS]
    for labels in attempts:
        while len(labels) > width and not labels[-1]:
            labels.pop()
        if len(labels) == width:
            return labels
    # Rows may leave their last cells out.
    return attempts[0] if delimiter != BLANKS and len(attempts[0]) > width else None


def _most(tests: Iterable[object]) -> bool:
    results = [bool(test) for test in tests]
    return sum(results) > len(results) / 2


def _aligned_by_tabs(sample: list[str]) -> bool:
    """Return whether tabs only pad lines, so that blanks of any kind part their numbers alike."""
    if not _most(all(map(looks_like_number, line.split())) for line in sample):
        return False
    by_blanks = {len(line.split()) for line in sample}
    by_tabs = {len(line.rstrip().split("\t")) for line in sample}
    crowded = any(
        " " in cell.strip() and not looks_like_number(cell.strip())
        for line in sample
        for cell in line.split("\t")
    )
    return len(by_blanks) == 1 and (len(by_tabs) > 1 or crowded)


def _has_separating_comma(line: str) -> bool:
    """Tell ``1,2`` and ``1.5, 2`` from ``1,5 2,5``, where the commas are decimal."""
    words = line.split()
    if len(words) > 1 and any(map(looks_like_number, words)):
        return any("," in word and not _DECIMAL_COMMA.fullmatch(word) for word in words)
    return "," in line


def _is_one_column(lines: Sequence[str], sample: list[str]) -> bool:
    """Return whether rows such as ``404,66`` stand under the heading of a single wavelength."""
    headings = [line for line in lines[:_SAMPLE_LINES] if AXIS.search(line)]
    rows = [line for line in sample if line not in headings]
    return (
        bool(headings)
        and "," not in re.sub(r"\(.*?\)|\[.*?\]", "", headings[-1])
        and all(re.fullmatch(r"\d+(,\d+)?", line) for line in rows)
    )
