"""Passes over an exposure's tables, on threads or on a cluster."""

import dataclasses
import itertools
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from momos.events.bursts import NO_BURSTS, find_bursts
from momos.events.cuts import Cuts
from momos.events.exposure import Exposure
from momos.events.repeats import Repeats, find_repeats, has_repeats
from momos.events.rows import MAX_BLOCK_ROWS
from momos.events.tally import (
    BLOCK_NOTES,
    BinLayout,
    Counters,
    Findings,
    Hits,
    Task,
    count_apart,
    new_hits,
)
from momos.events.timing import Window
from momos.parallel.workers import Workers

#: Rows in a thread's task, few enough that Ctrl-C is prompt.
THREAD_TASK_ROWS = 2**21
#: A cluster's task sends its counters back, so it is larger, unless there would be too few tasks.
CLUSTER_TASK_ROWS = 2**28
CLUSTER_TASKS = 32
#: More threads than this only wait for the file and the counters.
MAX_READING_THREADS = 8

_Results = Generator[tuple[Task, Hits | None, Findings], None, None]


@dataclass(frozen=True)
class TableScan:
    """What the first pass learnt of a table.

    Attributes
    ----------
    notes : ndarray
        The `BLOCK_NOTES` of each block.
    bursts : ndarray
        Intervals of ticks, (n, 2).
    repeats : Repeats, optional
        The rows that copy others, if there are any. The counts are then of no use.
    """

    window: Window
    notes: np.ndarray
    bursts: np.ndarray
    repeats: Repeats | None = None


class TableCounter:
    """Counts tables into one `tally`, on threads or on a cluster."""

    def __init__(self, binning: BinLayout, workers: Workers, exposure: Exposure) -> None:
        largest = max(table.block_rows for table in exposure.tables)
        threads = min(workers.thread_count, MAX_READING_THREADS, MAX_BLOCK_ROWS // largest)
        self._workers = dataclasses.replace(workers, threads=threads)
        self._binning = binning
        self._name = exposure.paths[0].name
        self._task_rows = THREAD_TASK_ROWS
        if workers.scheduler is not None:
            self._task_rows = min(exposure.rows // CLUSTER_TASKS, CLUSTER_TASK_ROWS)
        self.tally = Counters(binning)

    def survey(self, windows: list[Window], reject_bursts: bool) -> list[TableScan]:
        """Count every row, and search each table for copies and bursts as soon as it is done."""
        tasks = [
            task
            for number, window in enumerate(windows)
            for task in self._split(Task(window, number, np.arange(window.table.blocks)))
        ]
        surveys = [TableScan(window, np.empty(0, BLOCK_NOTES), NO_BURSTS) for window in windows]
        with closing(self._run(f"Reading {self._name}", tasks, reject_bursts)) as results:
            for number, group in itertools.groupby(results, lambda result: result[0].number):
                _, hits, findings = zip(*group, strict=True)
                window = windows[number]
                notes, rows = map(np.concatenate, zip(*findings, strict=True))
                repeats = find_repeats(window.table, rows) if has_repeats(rows) else None
                bursts = NO_BURSTS if repeats else self._bursts_inside(window, hits[0])
                surveys[number] = TableScan(window, notes, bursts, repeats)
        return surveys

    def take_out_bursts(self, surveys: list[TableScan]) -> None:
        """Read again the blocks that overlap a burst, and subtract the photons in it."""
        self._take_out("bursts", [(survey, Cuts(survey.bursts), None) for survey in surveys])

    def take_out_faults(self, surveys: list[TableScan], faults: list[Cuts]) -> None:
        """Do the same for each table's faults, once the bursts are out."""
        gone = [survey.window.for_kernel(survey.bursts) for survey in surveys]
        self._take_out("lost time", list(zip(surveys, faults, gone, strict=True)))

    def _take_out(self, what: str, tables: list[tuple[TableScan, Cuts, np.ndarray | None]]) -> None:
        tasks = []
        for number, (survey, cuts, gone) in enumerate(tables):
            reaching = cuts.for_kernel(survey.window)
            blocks = np.flatnonzero(reaching.overlaps(survey.notes["first"], survey.notes["last"]))
            tasks += self._split(Task(survey.window, number, blocks, reaching, gone))
        if tasks:
            for _ in self._run(f"Removing {what} from {self._name}", tasks, with_hits=False):
                pass

    def _bursts_inside(self, window: Window, hits: Hits | None) -> np.ndarray:
        if hits is None:
            return NO_BURSTS
        hits.gather()
        fold = self._binning.time_bins.fold if self._binning.time_bins else None
        bursts = find_bursts(hits, window.table, fold, window.offset)
        bursts = bursts.clip(window.first, window.stop)
        return bursts[bursts[:, 0] < bursts[:, 1]]

    def _split(self, task: Task) -> list[Task]:
        size = max(1, self._task_rows // task.window.table.block_rows)
        starts = range(0, len(task.blocks), size)
        return [dataclasses.replace(task, blocks=task.blocks[i : i + size]) for i in starts]

    def _run(self, step: str, tasks: list[Task], with_hits: bool) -> _Results:
        """Count the tasks into the tally, and yield each with its table's hits and its findings."""
        run = self._on_threads if self._workers.scheduler is None else self._on_cluster
        done, total = 0, sum(len(task.blocks) for task in tasks)
        self._workers.report(step, done, total)
        with closing(run(tasks, with_hits)) as results:
            for task, hits, findings in results:
                done += len(task.blocks)
                self._workers.report(step, done, total)
                yield task, hits, findings

    def _on_threads(self, tasks: list[Task], with_hits: bool) -> _Results:
        yield from self._workers.map_threads(
            lambda pair: (*pair, self.tally.count(*pair)), _pair_with_hits(tasks, with_hits)
        )

    def _on_cluster(self, tasks: list[Task], with_hits: bool) -> _Results:
        count = partial(count_apart, self._binning, with_hits)
        with closing(self._workers.map_tasks(count, tasks)) as parts:
            for (task, hits), part in zip(_pair_with_hits(tasks, with_hits), parts, strict=True):
                self.tally.merge(part)
                if hits is not None and part.hits is not None:
                    hits.merge(part.hits)
                yield task, hits, part.findings


def _pair_with_hits(tasks: Iterable[Task], wanted: bool) -> Iterator[tuple[Task, Hits | None]]:
    """Give the tasks of each table one `Hits`, made only when its turn comes."""
    for table, group in itertools.groupby(tasks, lambda task: task.window.table):
        yield from zip(group, itertools.repeat(new_hits(table, wanted)))
