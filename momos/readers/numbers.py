"""Numbers as people and spreadsheets spell them."""

import re
from collections.abc import Iterable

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
