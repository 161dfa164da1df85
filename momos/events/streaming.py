"""An exposure's photons one by one, in blocks."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from momos._ext.histogram import PixelIndex, select_times
from momos.errors import MomosError
from momos.events.exposure import Exposure
from momos.events.good_times import merge_intervals
from momos.events.grid import HeightGrid
from momos.events.heights import UNCORRECTED, HeightBinner, HeightCorrection
from momos.events.passes import MAX_READING_THREADS, THREAD_TASK_ROWS
from momos.events.rows import as_words
from momos.events.table import sample_rows
from momos.events.timing import TimeRange, Window, check_clock, select_windows, to_ticks
from momos.parallel.workers import Workers

_STEP = "Going through the photons"


class Photons(NamedTuple):
    """A block of photons.

    Attributes
    ----------
    time : ndarray of float64
        Seconds from the exposure's start.
    pixel : ndarray of int32
        The index into the flattened (fiber, pixel) resIDs.
    height_bin : ndarray of int32
        The bin of the corrected height, or the one after the last if it is off the grid or NaN.
    """

    time: np.ndarray
    pixel: np.ndarray
    height_bin: np.ndarray


def iter_photons(
    exposure: Exposure,
    resids: np.ndarray,
    grid: HeightGrid,
    *,
    time_range: TimeRange | None = None,
    correction: HeightCorrection = UNCORRECTED,
    bursts: np.ndarray | None = None,
    summarise: Callable[[Photons], Any] | None = None,
    workers: Workers | None = None,
) -> Iterator[Any]:
    """Yield the `Photons` of known pixels, in the order of their rows whatever the `workers`.

    Those in the (n, 2) seconds of `bursts` are left out. If `summarise` is given, the workers
    call it on each block, and what it returns is yielded instead.
    """
    workers, tasks = workers or Workers(), []
    workers = replace(workers, threads=min(workers.thread_count, MAX_READING_THREADS))
    for window in select_windows(exposure, time_range):
        check_clock(window.table)
        blocks, size = range(window.table.blocks), THREAD_TASK_ROWS // window.table.block_rows or 1
        tasks += [(window, blocks[first : first + size]) for first in blocks[::size]]
    resids = np.ascontiguousarray(resids, np.uint32).ravel()
    bursts = np.empty((0, 2)) if bursts is None else bursts
    workers.report(_STEP, 0, len(tasks))
    read = _BlockReader(resids, grid, correction, bursts, summarise)
    with closing(workers.map_tasks(read, tasks)) as results:
        for done, parts in enumerate(results, start=1):
            yield from parts
            workers.report(_STEP, done, len(tasks))


@dataclass(frozen=True)
class _BlockReader:
    resids: np.ndarray
    grid: HeightGrid
    correction: HeightCorrection
    bursts: np.ndarray
    summarise: Callable[[Photons], Any] | None

    def __call__(self, task: tuple[Window, range]) -> list[Any]:
        (window, blocks), index, parts = task, PixelIndex(self.resids), []
        cut = merge_intervals(to_ticks(self.bursts, window.offset).clip(window.first, window.stop))
        limits = window.for_kernel(np.r_[window.first, cut.ravel(), window.stop])
        with window.table.open() as reader:
            binner = HeightBinner(
                self.grid, self.correction, window, reader, index.locate, self.resids.size
            )
            for number in blocks:
                rows = as_words(reader.block(number))
                pixels, _ = index.locate(rows)
                bins = np.minimum(binner.bins(number, rows, pixels), self.grid.bins)
                select_times(rows, pixels, limits)
                kept = pixels >= 0
                if kept.any():
                    ticks = np.minimum(rows[:, 1][kept], window.table.ticks - 1)
                    photons = Photons(window.seconds(ticks), pixels[kept], bins[kept])
                    parts.append(self.summarise(photons) if self.summarise else photons)
        return parts


#: Each place costs one chunk's decompression, and in a table sorted by resID shows one pixel.
PLACES = 128


def sample_heights(exposure: Exposure, size: int = 200_000) -> np.ndarray:
    """Return about `size` finite heights (minus the phase), from all over the exposure."""
    samples = []
    for table in exposure.tables:
        share = table.rows / exposure.rows
        places = max(1, round(PLACES * share))
        with table.open() as reader:
            rows = sample_rows(reader, places, int(np.ceil(size * share / places)))
        samples.append(rows["wavelength"][np.isfinite(rows["wavelength"])])
    heights = -np.concatenate(samples).astype(float)
    if not heights.size:
        raise MomosError(
            f"The phases in {exposure.name} are all NaN or infinite. Check the program that "
            "wrote it."
        )
    return heights
