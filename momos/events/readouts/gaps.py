"""The time that a readout lost: from its boards' silences to the rows of ``/momos/gaps``."""

from collections.abc import Iterator, Sequence

import h5py
import numpy as np

from momos.events.cuts import WHOLE_ARRAY
from momos.events.readouts.source import SILENT_INTERVALS, Ledger, TimeSpan
from momos.events.table import GAPS, TICKS_PER_SECOND

#: Every reduction holds the rows in memory. Up to this share of the time is spent to keep them few.
MAX_ROWS, MAX_WIDENED_SHARE = 2**20, 0.1
_ROWS_AT_ONCE = 2**15


def silent_ends(heard: TimeSpan, interval: float, span: TimeSpan) -> np.ndarray:
    """Return the parts of `span` before and after a board was `heard`, unless chance explains them.

    `interval` is the board's mean time between two signs of life.
    """
    ends = np.array([[span.start, heard.start], [heard.stop, span.stop]], np.int64)
    return ends[ends[:, 1] - ends[:, 0] > SILENT_INTERVALS * interval]


def note_gaps(
    ledger: Ledger, boards: Sequence[tuple[np.ndarray, np.ndarray]], span: TimeSpan
) -> None:
    """Enter each board's resIDs and lost intervals of Unix time, with what all lost set apart."""
    lost = [covered([(gaps - span.start).clip(0, span.length)], [1], 1) for _, gaps in boards]
    common = covered(lost, [1] * len(lost), max(len(lost), 1))
    ledger.counts.update(missing_seconds=int((np.diff(common) / TICKS_PER_SECOND).round().sum()))
    if lost:
        rows = np.repeat([len(resids) for resids, _ in boards], [len(own) for own in lost])
        common = covered([common, _widened(np.vstack(lost), rows, span)], [1, 1], 1)
    ledger.gaps.append((None, common))
    for (resids, _), own in zip(boards, lost, strict=True):
        ledger.gaps.append((resids, covered([own, common], [1, -1], 1)))


def _widened(gaps: np.ndarray, rows: np.ndarray, span: TimeSpan) -> np.ndarray:
    """Return the shortest gaps, to be cut from the whole array, if their `rows` are too many."""
    order = np.argsort(np.diff(gaps)[:, 0], kind="stable")
    needed = rows[order][::-1].cumsum()[::-1] > MAX_ROWS
    affordable = np.diff(gaps[order]).cumsum() <= MAX_WIDENED_SHARE * span.length
    return gaps[order[needed & affordable]]


def covered(sets: Sequence[np.ndarray], weights: Sequence[int], least: int) -> np.ndarray:
    """Return where the weights of the (n, 2) intervals of some sets add up to `least` or more."""
    edges = np.concatenate([np.empty(0, np.int64), *(each.ravel() for each in sets)])
    steps = np.repeat(weights, [each.size for each in sets]) * np.tile([1, -1], len(edges) // 2)
    times, which = np.unique(edges, return_inverse=True)
    inside = np.cumsum(np.bincount(which, steps, len(times))) >= least
    return times[np.diff(inside, prepend=False)].reshape(-1, 2)


def lost_time(ledger: Ledger, pixels: int) -> float:
    """Return the microseconds lost, as a mean over this many pixels."""
    return float(
        sum(
            np.diff(gaps).sum() * (1 if resids is None else len(resids) / pixels)
            for resids, gaps in ledger.gaps
        )
    )


def store_gaps(ledger: Ledger, file: h5py.File) -> None:
    """Write the gaps, if there are any, as rows of resID, start and stop."""
    table = None
    for rows in _gap_rows(ledger):
        if table is None:
            table = file.create_dataset(
                GAPS, (0, 3), np.int64, maxshape=(None, 3), chunks=(4096, 3), shuffle=True,
                compression="gzip", compression_opts=1, fletcher32=True,
            )  # fmt: skip
        table.resize(len(table) + len(rows), axis=0)
        table[-len(rows) :] = rows


def _gap_rows(ledger: Ledger) -> Iterator[np.ndarray]:
    for resids, gaps in ledger.gaps:
        pixels = np.array([WHOLE_ARRAY]) if resids is None else resids
        step = max(1, _ROWS_AT_ONCE // max(len(pixels), 1))
        for first in range(0, len(gaps) if len(pixels) else 0, step):
            part = gaps[first : first + step]
            yield np.column_stack([np.tile(pixels, len(part)), part.repeat(len(pixels), axis=0)])
