"""Rows that are in a photon table more than once, wherever the copies lie."""

import itertools
import zlib
from dataclasses import dataclass, replace

import numpy as np

from momos._ext import histogram as kernels
from momos.events.rows import RowReader, as_words
from momos.events.table import PhotonTable

#: About this many rows of a table are sampled, each with all its copies.
SAMPLE_ROWS = 2**14
LEAST_REPEATS = 4
#: The search holds about this many rows at a time.
PART_ROWS = 2**21
_RESID, _TIME, _PHASE = range(3)


def sample_block(rows: np.ndarray, table: PhotonTable) -> np.ndarray:
    """Return the share of a block's rows that is sampled. Rows are as from `as_words`."""
    return rows[kernels.sample_rows(rows, SAMPLE_ROWS / max(table.rows, 1)), :3]


def has_repeats(sample: np.ndarray) -> bool:
    """Tell whether a sample holds more equal rows than coarse times and phases would give."""
    moment = sample[:, _RESID].astype(np.uint64) << np.uint64(32) | sample[:, _TIME]
    if np.count_nonzero(np.diff(np.sort(moment)) == 0) < LEAST_REPEATS:
        return False
    order = np.lexsort((sample[:, _PHASE], moment))
    same_moment, same_phase = np.diff(moment[order]) == 0, np.diff(sample[order, _PHASE]) == 0
    distinct = sample[order, _PHASE][np.r_[True, ~same_moment]]
    by_chance = np.mean(np.diff(distinct) == 0) if len(distinct) > 1 else 1.0
    _, sharing = np.unique(moment, return_counts=True)
    expected = by_chance * np.sum(sharing * (sharing - 1.0) / 2)
    return bool(np.sum(same_moment & same_phase) >= max(LEAST_REPEATS, 3 * expected))


@dataclass(frozen=True)
class Repeats:
    """The rows of a table that copy an earlier one. It is a `momos.events.table.RowFilter`.

    Attributes
    ----------
    marks : dict
        For each block that has any, a compressed bit for each row.
    rows : int
        How many there are.
    first, last : int
        The earliest and the latest of their times.
    """

    marks: dict[int, bytes]
    rows: int
    first: int
    last: int

    def __call__(self, number: int, rows: np.ndarray) -> np.ndarray | None:
        """Return which rows of a block to drop."""
        if number not in self.marks:
            return None
        bits = np.frombuffer(zlib.decompress(self.marks[number]), np.uint8)
        return np.unpackbits(bits, count=len(rows)).view(bool)


def find_repeats(table: PhotonTable, sample: np.ndarray) -> Repeats:
    """Search all of a table, in parts by time or by resID, whichever it is the more sorted by."""
    marks: dict[int, np.ndarray] = {}
    count, first, last = 0, table.ticks, 0
    with replace(table, filters=()).open() as reader:
        blocks = (as_words(reader.block(number)) for number in range(table.blocks))
        ranges = np.array([[(c.min(), c.max()) for c in rows.T[:2]] for rows in blocks], np.int64)
        extent = ranges.max(axis=(0, 2)) - ranges.min(axis=(0, 2)) + 1
        column = int(np.argmin((np.diff(ranges)[..., 0] + 1).sum(axis=0) / extent))
        parts = np.linspace(0, 1, table.rows // PART_ROWS + 2)[1:-1]
        edges = np.unique(np.r_[0, np.quantile(sample[:, column], parts), 2**32].astype(np.int64))
        for low, high in itertools.pairwise(edges.tolist()):
            numbers = np.flatnonzero((ranges[:, column, 0] < high) & (ranges[:, column, 1] >= low))
            places, times = _later_copies(reader, numbers, column, low, high)
            count += len(places)
            first, last = int(times.min(initial=first)), int(times.max(initial=last))
            block, place = np.divmod(np.sort(places), table.block_rows)
            found, starts = np.unique(block, return_index=True)
            for number, own in zip(found.tolist(), np.split(place, starts[1:]), strict=False):
                copied = np.zeros(table.block_rows, bool)
                copied[own] = True
                marks[number] = marks.get(number, 0) | np.packbits(copied)
    packed = {number: zlib.compress(bits.tobytes(), 1) for number, bits in marks.items()}
    return Repeats(packed, count, first, last)


def _later_copies(
    reader: RowReader, blocks: np.ndarray, column: int, low: int, high: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the places and times of the copies among rows whose `column` is in [low, high)."""
    found = [(np.empty(0, np.uint64), np.empty(0, np.int64), np.empty(0, np.uint32))]
    for number in blocks.tolist():
        rows = as_words(reader.block(number))
        chosen = np.flatnonzero((rows[:, column] >= low) & (rows[:, column] <= high - 1))
        resid, time, phase = rows[chosen, :3].T.astype(np.uint64)
        # Two different rows of a part share this number with odds of one in ten million.
        key = (resid << np.uint64(32) | time) + phase * np.uint64(0x9E3779B97F4A7C15)
        found.append((key, chosen + number * reader.block_rows, time.astype(np.uint32)))
    keys, places, times = map(np.concatenate, zip(*found, strict=True))
    copy = np.ones(len(keys), bool)
    copy[np.unique(keys, return_index=True)[1]] = False
    return places[copy], times[copy]
