"""Counting blocks of rows into counters that threads share, or that a worker sends back."""

import threading
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from momos._ext import histogram as kernels
from momos.events.activity import Activity, Timeline
from momos.events.cuts import Cuts
from momos.events.grid import HeightGrid, TimeBins
from momos.events.heights import HeightBinner, HeightCorrection
from momos.events.repeats import sample_block
from momos.events.rows import as_words
from momos.events.table import PhotonTable
from momos.events.thinning import Thinning
from momos.events.timing import Window, to_ticks

#: What is noted of each block: rows of unknown resID, rows of weight other than 1, and its times.
BLOCK_NOTES = np.dtype([(name, np.int64) for name in ("unknown", "weighted", "first", "last")])

#: The places in a flattened array that may not be zero, and their values.
Packed = tuple[slice | np.ndarray, np.ndarray]
_Guarded = tuple[AbstractContextManager, np.ndarray]


@dataclass(frozen=True)
class BinLayout:
    """The pixels and bins to count in."""

    resids: np.ndarray
    grid: HeightGrid
    time_bins: TimeBins | None
    correction: HeightCorrection
    thinning: Thinning
    timeline: Timeline


@dataclass(frozen=True)
class Task:
    """Some blocks of one table to count.

    Attributes
    ----------
    window : Window
        The table, and the times wanted.
    number : int
        The table's place on the timeline.
    blocks : ndarray
        The numbers of the blocks.
    cuts : Cuts, optional
        If given, the photons in them are taken out of the counts.
    gone : ndarray, optional
        Intervals of ticks, (n, 2), whose photons have been taken out already.
    """

    window: Window
    number: int
    blocks: np.ndarray
    cuts: Cuts | None = None
    gone: np.ndarray | None = None


class Findings(NamedTuple):
    """The `BLOCK_NOTES` of each block of a task, and a sample of its rows to find copies in."""

    notes: np.ndarray
    rows: np.ndarray


class Hits:
    """How many pixels fired in each slot of one table's time, up to 65535."""

    #: Slots are 64 microseconds long, or longer where there would be more than this many.
    MAX_SLOTS = 2**24
    MIN_SHIFT = 6
    #: Threads that share counters fight over the cache, so each has a copy, up to these in all.
    MAX_COPIED_SLOTS = 2**25

    def __init__(self, ticks: int) -> None:
        self.shift = max(self.MIN_SHIFT, ((ticks - 1) // self.MAX_SLOTS).bit_length())
        self.counts = np.zeros(((ticks - 1) >> self.shift) + 1, np.uint16)
        self._copies: list[_Guarded] = [(threading.Lock(), self.counts)]
        self._copy_of_thread: dict[int, _Guarded] = {}
        self._lock = threading.Lock()

    def add(self, rows: np.ndarray, pixels: np.ndarray, pixel_count: int) -> None:
        """Count a block of rows, from any thread. They reach `counts` with `gather`."""
        lock, counts = self._own_copy()
        with lock:
            kernels.add_hits(rows, pixels, pixel_count, self.shift, counts)

    def gather(self) -> None:
        """Bring all threads' hits into `counts`, once every block is counted."""
        while len(self._copies) > 1:
            self.merge((slice(None), self._copies.pop()[1]))
        self._copy_of_thread.clear()

    def _own_copy(self) -> _Guarded:
        with self._lock:
            thread, known = threading.get_ident(), len(self._copy_of_thread)
            if thread not in self._copy_of_thread:
                if 0 < known < self.MAX_COPIED_SLOTS // len(self.counts):
                    self._copies.append((threading.Lock(), np.zeros_like(self.counts)))
                self._copy_of_thread[thread] = self._copies[known % len(self._copies)]
            return self._copy_of_thread[thread]

    def merge(self, part: Packed) -> None:
        """Add the hits of other blocks of the table."""
        where, values = part
        self.counts[where] += np.minimum(values, np.iinfo(np.uint16).max - self.counts[where])


def new_hits(table: PhotonTable, wanted: bool) -> Hits | None:
    """Return empty hits for a table, if they are wanted and its times mean anything."""
    return Hits(table.ticks) if wanted and not table.wraps else None


class Counters:
    """Counters that any number of threads add to, so that memory does not grow with threads.

    Attributes
    ----------
    counts : ndarray of int64
        Photons by (pixel, bin of height).
    strays : ndarray of int64
        For each pixel, the heights off the grid, and those that are not finite.
    series : ndarray of uint32
        Counts by (time, fiber, class, pixel); empty without time bins.
    activity : Activity
        Triggers by pixel and time, in the whole of each table.
    """

    def __init__(self, binning: BinLayout) -> None:
        self._binning = binning
        self._index = kernels.PixelIndex(binning.resids.ravel())
        self._counts_lock, self._series_lock = threading.Lock(), threading.Lock()
        self.counts = np.zeros((binning.resids.size, binning.grid.bins), np.int64)
        self.strays = np.zeros((binning.resids.size, 2), np.int64)
        time_bins = binning.time_bins
        self.series = np.zeros(time_bins.series_shape if time_bins else 0, np.uint32)
        self.sample = binning.thinning.empty()
        self.activity = Activity(binning.timeline, binning.resids.shape)

    @property
    def counters(self) -> tuple[np.ndarray, ...]:
        """All the arrays that add up."""
        activity = self.activity.cells, self.activity.pulse
        return self.counts, self.strays, self.series, self.sample, *activity

    def count(self, task: Task, hits: Hits | None) -> Findings:
        """Count the blocks of a task."""
        window, amount = task.window, 1 if task.cuts is None else -1
        sampled = [np.empty((0, 3), np.uint32)]
        edges, series = self._series_within(window)
        notes = np.empty(len(task.blocks), BLOCK_NOTES)
        with window.table.open() as reader:
            layout, locate = self._binning, self._index.locate
            binner = HeightBinner(
                layout.grid, layout.correction, window, reader, locate, len(self.counts)
            )
            for place, number in enumerate(task.blocks.tolist()):
                rows = as_words(reader.block(number))
                pixels, notes[place] = self._index.locate(rows)
                bins = binner.bins(number, rows, pixels)
                if hits is not None:
                    hits.add(rows, pixels, len(self.counts))
                if task.cuts is None:
                    sampled.append(sample_block(rows, window.table))
                else:
                    task.cuts.select(rows, pixels, len(self.counts))
                if task.gone is not None:
                    kernels.select_times(rows, pixels, np.r_[0, task.gone.ravel()])
                self.activity.add(rows, pixels, task.number, amount)
                if not window.is_whole:
                    kernels.select_times(rows, pixels, window.limits)
                self._add(self._on_axis(rows, window), pixels, bins, edges, series, amount)
                layout.thinning.add(self.sample, window, number, (rows, pixels, bins), amount)
        return Findings(notes, np.concatenate(sampled))

    def merge(self, part: "Part") -> None:
        """Add what a worker counted."""
        for total, (where, values) in zip(self.counters, part.counters, strict=True):
            _signed(total).reshape(-1)[where] += values

    def _series_within(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges, in ticks, and the counters of the time bins that overlap a table."""
        if self._binning.time_bins is None:
            return np.empty(0, np.int64), self.series
        if self._binning.time_bins.fold:
            return np.arange(len(self.series) + 1, dtype=np.int64), self.series
        edges = to_ticks(self._binning.time_bins.edges_s, window.offset)
        first = max(int(np.searchsorted(edges, 0, "right")) - 1, 0)
        stop = int(np.searchsorted(edges, window.table.ticks))
        return window.for_kernel(edges[first : stop + 1]), self.series[first:stop]

    def _on_axis(self, rows: np.ndarray, window: Window) -> np.ndarray:
        """Return the rows, or for a fold a copy that has each one's bin of phase for its time."""
        fold = self._binning.time_bins and self._binning.time_bins.fold
        if not fold:
            return rows
        rows = rows.copy()
        rows[:, 1] = fold.index(window.seconds(np.minimum(rows[:, 1], window.table.ticks - 1)))
        return rows

    def _add(
        self,
        rows: np.ndarray,
        pixels: np.ndarray,
        bins: np.ndarray,
        edges: np.ndarray,
        series: np.ndarray,
        amount: int,
    ) -> None:
        time_bins = self._binning.time_bins
        with self._counts_lock:
            kernels.add_heights(rows, pixels, bins, self.counts, self.strays, amount)
        if time_bins is not None and len(series):
            classes = time_bins.classes.reshape(len(self.counts), -1)
            with self._series_lock:
                kernels.add_series(rows, pixels, bins, classes, edges, series, amount)


@dataclass(frozen=True)
class Part:
    """What a worker counted for one task, packed for the journey."""

    counters: list[Packed]
    hits: Packed | None
    findings: Findings


def count_apart(binning: BinLayout, with_hits: bool, task: Task) -> Part:
    """Count a task into counters of its own. Run twice, it gives the same and harms nothing."""
    tally = Counters(binning)
    hits = new_hits(task.window.table, with_hits)
    findings = tally.count(task, hits)
    return Part(
        [_narrow(_pack(_signed(array))) for array in tally.counters],
        _pack(hits.counts) if hits else None,
        findings,
    )


def _signed(array: np.ndarray) -> np.ndarray:
    """View counters as signed, since taking out cuts leaves a worker's own below zero."""
    return array.view(f"i{array.itemsize}")


def _narrow(packed: Packed) -> Packed:
    where, values = packed
    largest = int(abs(values).max(initial=0))
    return where, values.astype(np.min_scalar_type(-largest - 1))


def _pack(array: np.ndarray) -> Packed:
    """Keep the stretch that is not zero, or only its non-zero cells if they are few."""
    values = array.reshape(-1)
    used = values != 0
    if not used.any():
        return slice(0, 0), values[:0].copy()
    stretch = slice(int(used.argmax()), len(used) - int(used[::-1].argmax()))
    if 8 * np.count_nonzero(used) < stretch.stop - stretch.start:
        return np.flatnonzero(used), values[used]
    return stretch, values[stretch].copy()
