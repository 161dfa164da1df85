"""Histograms of pulse height for every pixel of an exposure, without its cosmic-ray bursts."""

import dataclasses
import itertools
import warnings
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.events.bursts import NO_BURSTS, find_bursts
from momos.events.exposure import Exposure
from momos.events.grid import MAX_HISTOGRAM_CELLS, HeightGrid, TimeBins
from momos.events.heights import UNCORRECTED, HeightCorrection
from momos.events.rows import MAX_BLOCK_ROWS, UINT32_MAX
from momos.events.table import TICKS_PER_SECOND, PhotonTable
from momos.events.tally import BLOCK_NOTES, BinLayout, Counters, Hits, Task, count_apart, new_hits
from momos.events.thinning import PhotonSample, Thinning
from momos.events.timing import TimeRange, Window, check_clock, select_windows, to_ticks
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
class TableScan:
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
        """Count every row, and find each table's bursts as soon as it is done."""
        tasks = [task for w in windows for task in self._split(w, np.arange(w.table.blocks))]
        surveys = {id(w): TableScan(w, np.empty(0, BLOCK_NOTES), NO_BURSTS) for w in windows}
        with closing(self._run(f"Reading {self._name}", tasks, reject_bursts)) as results:
            for key, group in itertools.groupby(results, lambda result: id(result[0].window)):
                done, hits, notes = zip(*group, strict=True)
                window = done[0].window
                bursts = self._bursts_inside(window, hits[0])
                surveys[key] = TableScan(window, np.concatenate(notes), bursts)
        return list(surveys.values())

    def take_out_bursts(self, surveys: list[TableScan]) -> None:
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


#: Rounding and the tails of bursts put rows this many ticks past the end without any fault.
LATE_TICKS = 2000


@dataclass(frozen=True)
class Histograms:
    """The photons of an exposure, counted.

    Attributes
    ----------
    counts : ndarray of int64
        Photons by (fiber, pixel, bin of height).
    total : ndarray of int64
        Every kept trigger by (fiber, pixel), with those that are off the grid or NaN.
    live_time : float
        Seconds observed in the time range, less bursts.
    bursts : ndarray
        The start and end in seconds of each burst taken out, (n, 2).
    nan_rows, unknown_rows : int
        Rows whose phase is not finite, and rows whose resID is no pixel's.
    series : ndarray of uint32, optional
        Photons by (time, fiber, class, pixel), if there were time bins.
    series_live_time : ndarray, optional
        The live time of each time bin.
    sample : PhotonSample, optional
        Some of the photons, with their times.
    """

    counts: np.ndarray
    total: np.ndarray
    live_time: float
    bursts: np.ndarray
    nan_rows: int
    unknown_rows: int
    series: np.ndarray | None = None
    series_live_time: np.ndarray | None = None
    sample: PhotonSample | None = None


def histogram(
    exposure: Exposure,
    resids: np.ndarray,
    grid: HeightGrid,
    *,
    time_range: TimeRange | None = None,
    reject_bursts: bool = True,
    time_bins: TimeBins | None = None,
    correction: HeightCorrection = UNCORRECTED,
    workers: Workers | None = None,
) -> Histograms:
    """Count an exposure's photons by pixel and pulse height.

    The tables are read once. Blocks that hold a burst are read again, to take its photons out.

    Parameters
    ----------
    exposure : Exposure
        The photon tables.
    resids : ndarray
        The resID of each (fiber, pixel).
    grid : HeightGrid
        The bins of height.
    time_range : (float, float), optional
        Count from the first of these seconds after the exposure's start, until the second.
    reject_bursts : bool
        Whether to take out cosmic-ray bursts.
    time_bins : TimeBins, optional
        Also count a series in time.
    correction : HeightCorrection, optional
        What to undo in each height before it is binned.
    workers : Workers, optional
        Where the work runs. The result does not depend on it.
    """
    windows = select_windows(exposure, time_range)
    resids = np.ascontiguousarray(resids, np.uint32)
    binning = BinLayout(resids, grid, time_bins, correction, Thinning.of(windows))
    _check_binning(exposure, binning)
    counter = TableCounter(binning, workers or Workers(), exposure)
    surveys = counter.survey(windows, reject_bursts)
    _check_rows(exposure, surveys)
    counter.take_out_bursts(surveys)
    return _collect(exposure, binning, counter.tally, surveys)


def _check_binning(exposure: Exposure, binning: BinLayout) -> None:
    shape = (*binning.resids.shape, binning.grid.bins)
    if binning.resids.size * binning.grid.bins > MAX_HISTOGRAM_CELLS:
        raise MomosError(
            f"Histograms of {binning.resids.size:,} pixels in {binning.grid.bins:,} bins are past "
            f"the limit of {MAX_HISTOGRAM_CELLS:,} counters. Reduce fewer fibers at a time."
        )
    if binning.time_bins is not None:
        if binning.time_bins.classes.shape != shape:
            raise ValueError(f"The time bins' classes must have the shape {shape}.")
        for table in exposure.tables:
            check_clock(table)


def _check_rows(exposure: Exposure, surveys: list[TableScan]) -> None:
    notes = np.concatenate([survey.notes for survey in surveys])
    rows = sum(survey.window.table.rows for survey in surveys)
    unknown, weighted = int(notes["unknown"].sum()), int(notes["weighted"].sum())
    if unknown and unknown == rows:
        raise MomosError(
            f"No resID in {exposure.name} belongs to a known pixel. It may come from another "
            "detector; check the calibration, the beam map or `resids`."
        )
    if unknown:
        _warn(
            f"{unknown:,} of the {rows:,} rows in {exposure.name} have an unknown resID, and are "
            "left out. If that is many, check the beam map or `resids`."
        )
    if weighted:
        _warn(
            f"{weighted:,} rows in {exposure.name} have a weight other than 1. Weights are "
            "ignored: each row counts as one photon."
        )
    for survey in surveys:
        if len(survey.notes):
            _check_times(survey.window.table, int(survey.notes["last"].max()))


def _check_times(table: PhotonTable, last: int) -> None:
    seconds = f"{last / TICKS_PER_SECOND:g} s"
    if table.wraps:
        _warn(f"{table.path} lasts longer than its 32-bit clock, so bursts cannot be found in it.")
    elif last > table.ticks + LATE_TICKS:
        _warn(
            f"{table.path} has photons as late as {seconds}, after its EXPTIME of "
            f"{table.exptime:g} s. They are counted at the end of the exposure."
        )
    # By chance, a gap of 30 mean intervals has odds of 1e-13. Our own EXPTIME needs no check.
    elif table.instrument is None and last < table.ticks * (0.95 - 30 / table.rows):
        _warn(
            f"The photons in {table.path} stop at {seconds}, but its EXPTIME is "
            f"{table.exptime:g} s. If the exposure was cut short, or its times are not in "
            "microseconds, rates and the dead-time correction will be too low."
        )


def _collect(
    exposure: Exposure, binning: BinLayout, tally: Counters, surveys: list[TableScan]
) -> Histograms:
    counts = tally.counts.reshape(*binning.resids.shape, -1)
    bursts = np.concatenate([survey.window.seconds(survey.bursts) for survey in surveys])
    result = Histograms(
        counts=counts,
        total=counts.sum(axis=-1) + tally.strays.sum(axis=-1).reshape(binning.resids.shape),
        live_time=sum(survey.live_time((-np.inf, np.inf)).item() for survey in surveys),
        bursts=bursts[np.argsort(bursts[:, 0], kind="stable")],
        nan_rows=int(tally.strays[:, 1].sum()),
        unknown_rows=sum(int(survey.notes["unknown"].sum()) for survey in surveys),
        sample=binning.thinning.sample(tally.sample, [s.window for s in surveys], counts.shape[-1]),
    )
    if result.nan_rows and result.nan_rows == result.total.sum():
        raise MomosError(
            f"The phases in {exposure.name} are all NaN or infinite. Check the program that "
            "wrote it."
        )
    if result.nan_rows:
        _warn(
            f"{result.nan_rows:,} rows in {exposure.name} have a phase that is NaN or infinite, "
            "and are left out."
        )
    if binning.time_bins is None:
        return result
    if result.total.max() > UINT32_MAX:
        raise MomosError(
            f"A pixel has over {UINT32_MAX:,} photons, more than a time series can count. "
            "Use a shorter time range."
        )
    live_time = sum(survey.live_time(binning.time_bins.edges_s) for survey in surveys)
    return dataclasses.replace(result, series=tally.series, series_live_time=np.asarray(live_time))


def _warn(message: str) -> None:
    warnings.warn(message, MomosWarning, stacklevel=4)
