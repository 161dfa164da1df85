"""The two passes over an exposure: one counts every row, and one takes the bursts out."""

import dataclasses
import itertools
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from momos.events.bursts import NO_BURSTS, find_bursts
from momos.events.exposure import Exposure
from momos.events.rows import MAX_BLOCK_ROWS
from momos.events.tally import BLOCK_NOTES, Binning, Hits, Tally, Task, count_apart, new_hits
from momos.events.timing import TimeRange, Window, to_ticks
from momos.parallel.workers import Workers

#: Rows in a thread's task, few enough that Ctrl-C is prompt.
THREAD_TASK_ROWS = 2**21
#: A cluster's task sends its counters back, so it is larger, unless there would be too few tasks.
CLUSTER_TASK_ROWS = 2**28
CLUSTER_TASKS = 32
#: More threads than this only wait for the file and the counters.
MAX_READING_THREADS = 8

_Results = Generator[tuple[Task, Hits | None, np.ndarray], None, None]


@dataclass(frozen=True)
class Survey:
    """What the first pass learnt of a table: its blocks' notes, and its bursts in ticks."""

    window: Window
    notes: np.ndarray
    bursts: np.ndarray

    def live_time(self, edges_s: np.ndarray | TimeRange) -> np.ndarray:
        """Return the seconds that this table adds between times of the exposure."""
        return self.window.live_time(to_ticks(edges_s, self.window.offset), self.bursts)

    def blocks_with_bursts(self) -> np.ndarray:
        """Return the numbers of the blocks whose times overlap a burst."""
        starts, stops = self.window.for_kernel(self.bursts).T
        begun = np.searchsorted(starts, self.notes["last"], "right")
        ended = np.searchsorted(stops, self.notes["first"], "right")
        return np.flatnonzero(begun > ended)


class Counter:
    """Counts tables into one `tally`, on threads or on a cluster."""

    def __init__(self, binning: Binning, workers: Workers, exposure: Exposure) -> None:
        largest = max(table.block_rows for table in exposure.tables)
        threads = min(workers.thread_count, MAX_READING_THREADS, MAX_BLOCK_ROWS // largest)
        self._workers = dataclasses.replace(workers, threads=threads)
        self._binning = binning
        self._name = exposure.paths[0].name
        self._task_rows = THREAD_TASK_ROWS
        if workers.scheduler is not None:
            self._task_rows = min(exposure.rows // CLUSTER_TASKS, CLUSTER_TASK_ROWS)
        self.tally = Tally(binning)

    def survey(self, windows: list[Window], reject_bursts: bool) -> list[Survey]:
        """Count every row, and find each table's bursts as soon as it is done."""
        tasks = [task for w in windows for task in self._split(w, np.arange(w.table.blocks))]
        surveys = {id(w): Survey(w, np.empty(0, BLOCK_NOTES), NO_BURSTS) for w in windows}
        with closing(self._run(f"Reading {self._name}", tasks, reject_bursts)) as results:
            for key, group in itertools.groupby(results, lambda result: id(result[0].window)):
                done, hits, notes = zip(*group, strict=True)
                window = done[0].window
                bursts = self._bursts_inside(window, hits[0])
                surveys[key] = Survey(window, np.concatenate(notes), bursts)
        return list(surveys.values())

    def take_out_bursts(self, surveys: list[Survey]) -> None:
        """Read again the blocks that overlap a burst, and subtract the photons in it."""
        tasks = [
            task
            for survey in surveys
            for task in self._split(survey.window, survey.blocks_with_bursts(), survey.bursts)
        ]
        if tasks:
            for _ in self._run(f"Removing bursts from {self._name}", tasks, with_hits=False):
                pass

    def _bursts_inside(self, window: Window, hits: Hits | None) -> np.ndarray:
        if hits is None:
            return NO_BURSTS
        hits.gather()
        bursts = find_bursts(hits, window.table)
        bursts = bursts.clip(window.first, window.stop)
        return bursts[bursts[:, 0] < bursts[:, 1]]

    def _split(
        self, window: Window, blocks: np.ndarray, bursts: np.ndarray | None = None
    ) -> list[Task]:
        size = max(1, self._task_rows // window.table.block_rows)
        return [Task(window, blocks[i : i + size], bursts) for i in range(0, len(blocks), size)]

    def _run(self, step: str, tasks: list[Task], with_hits: bool) -> _Results:
        """Count the tasks into the tally, and yield each with its table's hits and its notes."""
        run = self._on_threads if self._workers.scheduler is None else self._on_cluster
        done, total = 0, sum(len(task.blocks) for task in tasks)
        self._workers.report(step, done, total)
        with closing(run(tasks, with_hits)) as results:
            for task, hits, notes in results:
                done += len(task.blocks)
                self._workers.report(step, done, total)
                yield task, hits, notes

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
                yield task, hits, part.notes


def _pair_with_hits(tasks: Iterable[Task], wanted: bool) -> Iterator[tuple[Task, Hits | None]]:
    """Give the tasks of each table one `Hits`, made only when its turn comes."""
    for table, group in itertools.groupby(tasks, lambda task: task.window.table):
        yield from zip(group, itertools.repeat(new_hits(table, wanted)))
