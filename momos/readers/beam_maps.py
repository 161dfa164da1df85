"""Which resonator lies where: the MazinLab's beam maps, and plain lists of resIDs."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.readers.tables import TextTable, read_table
from momos.storage.atomic import PathLike

#: Stands for the resID of a pixel that has no resonator.
NO_RESONATOR = -1
#: resID // FEEDLINE is a resonator's feedline, and the remainder is its channel.
FEEDLINE = 10_000
#: Some of the codes in a beam map's flag column, which ends with `ON_ANOTHER_PIXEL`.
NO_TONE, NOT_LOCATED, ON_ANOTHER_PIXEL = 1, 2, 7
#: A Gen2 word has ten bits for each of x and y, and sends this y for a resonator with no place.
GEN2_SIDE, NOWHERE_Y = 1024, 1023
_LARGEST_RESID = 2**32 - 1
_MAX_PLACES = 2**24

#: What each column of a beam map may be called, in their usual order.
_MAP_COLUMNS = {
    "resID": r"res(onator)?(id|number)?s?|ids?",
    "flag": r"(beam(map)?)?(flag|code|status)s?",
    "x": r"(pixel)?x\w*",
    "y": r"(pixel)?y\w*",
}
#: What the columns of a list of resIDs may be called. One for each fiber ends in its number.
_LIST_COLUMNS = {
    "pixel": r"pix(el)?(number|index|no|num|id)?s?|x",
    "fiber": r"(fib(er|re)?|array)(number|index|no|num|id)?|y",
    "flag": _MAP_COLUMNS["flag"],
}
_FIBER_COLUMN = re.compile(
    r"(?:res(?:id)?s?)?(?:fib(?:er|re)?|f|array|(?<=[ds]))(\d+|[a-z])(?:resids?)?"
)


@dataclass(frozen=True)
class BeamMap:
    """An array's resonators, as a photon table stores them.

    Attributes
    ----------
    resids : ndarray of int64
        The resID at each [x, y], or `NO_RESONATOR`.
    flags : ndarray of int64
        The MKID Pipeline's bit mask at each [x, y], which is zero for a good pixel.
    """

    resids: np.ndarray
    flags: np.ndarray

    @classmethod
    def of_pixels(cls, resids: np.ndarray) -> "BeamMap":
        """Return the map of good pixels whose resIDs are shaped (fiber, pixel)."""
        return cls(resids.T.astype(np.int64), np.zeros(resids.T.shape, np.int64))

    @property
    def good(self) -> np.ndarray:
        """Whether each [x, y] has a resonator that is not flagged."""
        return (self.flags == 0) & (self.resids != NO_RESONATOR)


def read_beam_map(
    path: PathLike, shape: tuple[int, int] | None = None, widest: int = GEN2_SIDE
) -> BeamMap:
    """Read rows of ``resID flag x y``.

    Parameters
    ----------
    path : path-like
        The text file.
    shape : (int, int), optional
        The array's size in x and y, which is used if it holds every good pixel.
    widest : int
        A resonator with an x of this or more is off the array.
    """
    table = read_table(path)
    columns = _map_columns(table)
    resids = _whole_numbers(table, columns[0], "resID", 0, _LARGEST_RESID)
    codes = _whole_numbers(table, columns[1], "flag", 0, ON_ANOTHER_PIXEL)
    _refuse_repeats(table, resids, "resID", resids)
    x, y = (np.floor(table.numbers(column)) for column in columns[2:])
    placed = (x >= 0) & (x < widest) & (y >= 0) & (y < NOWHERE_Y)
    good = codes == 0
    if not (good & placed).any():
        raise MomosError(
            f"{path} has no good pixel: none has the flag 0 and a place. Check that its columns "
            "are resID, flag, x and y."
        )
    _warn_of(table, good & ~placed, "no place on the array")
    place = np.where(placed, [x, y], -1).astype(np.int64)
    size = _array_size(place[:, placed], good[placed], shape)
    if size[0] * size[1] > _MAX_PLACES:
        raise MomosError(f"{path} would make an array of {size[0]} x {size[1]}. Check its x and y.")
    inside = placed & (place[0] < size[0]) & (place[1] < size[1])
    cells = np.where(inside, place[0] * size[1] + place[1], -1)
    shared = good & inside & (np.bincount(cells[good & inside], minlength=np.prod(size))[cells] > 1)
    _warn_of(table, shared, "the same place as another")
    codes[shared] = ON_ANOTHER_PIXEL
    # Where several claim a place, the lowest code has it.
    order = np.flatnonzero(inside)[np.argsort(codes[inside], kind="stable")]
    taken, first = np.unique(cells[order], return_index=True)
    at_place, code_at_place = np.full(size, NO_RESONATOR, np.int64), np.full(size, NO_TONE)
    at_place.flat[taken], code_at_place.flat[taken] = resids[order[first]], codes[order[first]]
    return BeamMap(at_place, (np.int64(1) << code_at_place) >> 1)


def beam_map_text(beam_map: BeamMap) -> str:
    """Return a beam map as the lab writes it. A pixel's lowest flag gives its code."""
    x, y = np.nonzero(beam_map.resids != NO_RESONATOR)
    flags = beam_map.flags[x, y]
    codes = np.frexp(flags & -flags)[1]
    codes[codes > ON_ANOTHER_PIXEL] = NOT_LOCATED
    rows = sorted(zip(beam_map.resids[x, y], codes, x, y, strict=True))
    return "".join("{:7d} {:3d} {:4d} {:4d}\n".format(*row) for row in rows)


def read_resids(path: PathLike, fibers: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the resIDs in a text file, and whether each is flagged.

    Both are shaped (pixel, fiber) if the file says which is which, and else as the file is.
    """
    table = read_table(path)
    if table.rows[0] == ["", *map(str, range(len(table.labels) - 1))]:
        # This is the header that pandas gives to columns with no names.
        table = replace(table, rows=table.rows[1:], line_numbers=table.line_numbers[1:])
    named = {role: _column_named(table, name) for role, name in _LIST_COLUMNS.items()}
    columns = [
        c for c in range(len(table.labels)) if any(table.cells(c)) and c not in named.values()
    ]
    numbers = _fiber_numbers(table, columns)
    listed = [c for c in columns if re.fullmatch(_MAP_COLUMNS["resID"], _plain(table.labels[c]))]
    counters = [c for c in columns if c in table.numeric_columns and _counts_rows(table.numbers(c))]
    if numbers or listed:
        chosen, counters = sorted(numbers, key=numbers.__getitem__) or listed, []
    else:
        spare = len(columns) in (2, fibers + 1) and len(columns) != fibers
        chosen = [c for c in columns if not spare or c not in counters[:1]]
    if named["pixel"] is None:
        named["pixel"] = next((c for c in counters if c not in chosen), None)
    if not chosen:
        raise MomosError(f"{path} has no column of resIDs. Add one, and head it resID.")
    values = np.column_stack([table.numbers(column) for column in chosen])
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values).all(axis=1)))
        raise table.error(row, f"a resID is missing. Write {NO_RESONATOR} if there is none.")
    flags = np.zeros(len(values)) if named["flag"] is None else table.numbers(named["flag"])
    order = _row_order(table, named["pixel"], named["fiber"])
    values, flagged = values[order], np.broadcast_to(flags[order, np.newaxis] != 0, values.shape)
    return values, flagged


def _column_named(table: TextTable, name: str) -> int | None:
    labels = enumerate(map(_plain, table.labels))
    return next((column for column, label in labels if re.fullmatch(name, label)), None)


def _fiber_numbers(table: TextTable, columns: list[int]) -> dict[int, int]:
    """Return the fiber of each column whose heading gives one, by a number or a letter."""
    found = {c: _FIBER_COLUMN.fullmatch(_plain(table.labels[c])) for c in columns}
    names = {column: match[1] for column, match in found.items() if match}
    numbers = {c: int(name) if name.isdecimal() else ord(name) for c, name in names.items()}
    if len(set(numbers.values())) < len(numbers):
        raise MomosError(
            f"Two columns of {table.path} are headed as one fiber. Correct the header."
        )
    return numbers


def _counts_rows(values: np.ndarray) -> bool:
    """Return whether a column counts the rows from 0 or 1, upwards or downwards."""
    steps = np.unique(np.diff(values))
    return len(values) > 1 and values.min() in (0, 1) and steps.tolist() in ([1], [-1])


def _row_order(table: TextTable, pixel: int | None, fiber: int | None) -> np.ndarray:
    """Return the rows fiber after fiber and pixel after pixel, by the columns that give those."""
    rows = len(table.rows)
    fibers = np.zeros(rows, int)
    if fiber is not None:
        names = table.numbers(fiber) if fiber in table.numeric_columns else table.cells(fiber)
        fibers = np.unique(names, return_inverse=True)[1]
    if pixel is None:
        return np.argsort(fibers, kind="stable")
    pixels = _whole_numbers(table, pixel, "pixel", 0, _MAX_PLACES)
    each = int(np.ptp(pixels)) + 1
    if fiber is None and rows > each and (pixels == np.resize(pixels[:each], rows)).all():
        fibers = np.arange(rows) // each
    place = fibers * each + pixels - pixels.min()
    _refuse_repeats(table, place, "pixel", pixels)
    if pixels.min() > 1 or rows != (fibers.max() + 1) * each:
        raise MomosError(
            f"{table.path} skips some pixels. Give every pixel a row, counted from 0 or 1, with "
            f"the resID {NO_RESONATOR} if it has no resonator."
        )
    return np.argsort(place)


def _plain(label: str) -> str:
    return re.sub(r"[\W_]", "", label.lower())


def _map_columns(table: TextTable) -> list[int]:
    """Return the columns of resID, flag, x and y: by their names, or else in that order."""
    named = [_column_named(table, name) for name in _MAP_COLUMNS.values()]
    rest = [index for index in table.numeric_columns if index not in named]
    if len(rest) != named.count(None) and None in named:
        raise MomosError(
            f"{table.path} has {len(table.numeric_columns)} column(s) of numbers, but a beam map "
            "has four: resID, flag, x and y. Give those, or name them in a header."
        )
    return [rest.pop(0) if index is None else index for index in named]


def _whole_numbers(table: TextTable, column: int, name: str, low: int, high: int) -> np.ndarray:
    values = table.numbers(column)
    wrong = ~((values >= low) & (values <= high) & (values == np.floor(values)))
    if wrong.any():
        row = int(wrong.argmax())
        raise table.error(
            row,
            f"the {name} is {table.rows[row][column] or 'missing'}. Give a whole number from "
            f"{low} to {high}.",
        )
    return values.astype(np.int64)


def _refuse_repeats(table: TextTable, keys: np.ndarray, name: str, values: np.ndarray) -> None:
    again = np.setdiff1d(np.arange(len(keys)), np.unique(keys, return_index=True)[1])
    if again.size:
        raise table.error(again[0], f"{name} {values[again[0]]} is there twice. Give it one row.")


def _warn_of(table: TextTable, rows: np.ndarray, fault: str) -> None:
    if rows.any():
        warnings.warn(
            f"{rows.sum():,} resonator(s) with the flag 0 in {table.path} have {fault}, the first "
            f"on line {table.line_numbers[rows.argmax()]}. Their photons are left out.",
            MomosWarning,
            stacklevel=3,
        )


def _array_size(
    place: np.ndarray, good: np.ndarray, known: tuple[int, int] | None
) -> tuple[int, int]:
    """Return the size that holds the good pixels, and the rows of flagged ones that adjoin them."""
    size = (place[:, good].max(axis=1) + 1).tolist()
    for shape in (known, known[::-1]) if known else ():
        if size[0] <= shape[0] and size[1] <= shape[1]:
            return shape
    for axis in (0, 1):
        filled = np.bincount(place[axis])
        while size[axis] < len(filled) and 2 * filled[size[axis]] >= size[1 - axis]:
            size[axis] += 1
    return size[0], size[1]
