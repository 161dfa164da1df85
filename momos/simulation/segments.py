"""An exposure as time segments, one to a file, each of which is written on its own."""

import shutil
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import h5py
import numpy as np

from momos.errors import MomosError
from momos.events.rows import TABLE
from momos.events.writing import TableHeader, write_table
from momos.instrument.instrument import Instrument
from momos.parallel.workers import Workers
from momos.simulation.drawing import FiberSegment, draw_block
from momos.simulation.illumination import Light
from momos.simulation.lines import Lines
from momos.simulation.truth import Truth, make_truth, store_truth
from momos.storage.formats import Provenance

#: By default an exposure starts at 2025-01-01 00:00 UTC: a seed gives the same bytes.
UNIX_START = 1_735_689_600
MAX_PHOTONS = 1e13
#: Compressed rows take 5 to 8 bytes; the more, the fainter the source.
_BYTES_PER_ROW = 7
#: One thread writes the file, and more than these to feed it would only take memory.
_MAX_THREADS = 12
_STEP = "Drawing photons"


@dataclass(frozen=True)
class Segment:
    """The part of an exposure from `start` to `stop` seconds."""

    instrument: Instrument
    lights: Sequence[Light]
    lines: Sequence[Lines]
    key: list[int]
    bursts: np.ndarray
    provenance: Provenance
    #: Of the whole exposure: its Unix start, its length, and what it looked at.
    unix_start: float
    exptime: float
    attributes: Mapping[str, str | float]
    start: float
    stop: float

    def fibers(self) -> Iterator[FiberSegment]:
        """Yield each fiber's part."""
        times = self.start, self.stop + self.instrument.faults.overrun.to_value("s"), self.exptime
        for fiber, (light, lines) in enumerate(zip(self.lights, self.lines, strict=True)):
            yield FiberSegment(self.instrument, fiber, light, lines, self.key, self.bursts, *times)

    def truth(self) -> Truth:
        """Return what a perfect reduction of this part would find."""
        times = self.start, self.stop, self.exptime
        return make_truth(self.instrument, self.lights, self.lines, self.bursts, *times)

    def expected_rows(self) -> float:
        """Return about how many rows the file will have."""
        return float(sum(fiber.expected_rows().sum() for fiber in self.fibers()))


def check_size(rows: float, path: Path) -> None:
    """Refuse more photons than the limit, or than the disk has room for."""
    remedy = "Shorten the exposure or make the source fainter"
    if rows > MAX_PHOTONS:
        raise MomosError(
            f"The exposure would hold {rows:.2g} photons; the limit is {MAX_PHOTONS:g}. {remedy}."
        )
    folder = path.resolve().parent
    needed, free = rows * _BYTES_PER_ROW, shutil.disk_usage(folder).free
    if needed > free:
        raise MomosError(
            f"The exposure's {rows:.2g} photons need about {needed / 1e6:,.0f} MB, but {folder} "
            f"has {free / 1e6:,.0f} MB free. {remedy}, or write to another disk."
        )


def write_segments(
    segments: Sequence[Segment], paths: Sequence[Path], expected: float, workers: Workers
) -> int:
    """Write each segment to its path, and return the rows in all.

    A cluster's workers write whole files if there are several. For one file they draw its blocks.
    """
    for path in paths:
        path.touch(exist_ok=False)
    done = 0

    def advance(rows: int) -> None:
        nonlocal done
        done += rows
        workers.report(_STEP, min(done, expected), expected)

    advance(0)
    tasks = list(zip(segments, paths, strict=True))
    if workers.scheduler is not None and len(tasks) > 1:
        for rows in workers.map_tasks(_write_on_worker, tasks):
            advance(rows)
    else:
        for segment, path in tasks:
            _write(segment, path, workers, advance)
    workers.report(_STEP, expected, expected)
    return done


def _write_on_worker(task: tuple[Segment, Path]) -> int:
    segment, path = task

    def check_path(rows: int = 0) -> None:
        # A run that is stopped removes its files, which ends the tasks that still write them.
        if not path.exists():
            raise MomosError(
                f"The cluster's workers cannot see {path.parent}. Write to a folder that all share."
            )

    check_path()
    return _write(segment, path, Workers(), check_path)


def _write(segment: Segment, path: Path, workers: Workers, advance: Callable[[int], None]) -> int:
    workers = replace(workers, threads=min(workers.thread_count, _MAX_THREADS))

    def drawn() -> Generator[np.ndarray, None, None]:
        blocks = chain.from_iterable(fiber.blocks() for fiber in segment.fibers())
        for rows in workers.map_tasks(draw_block, blocks):
            advance(len(rows))
            yield rows

    def add_to(file: h5py.File) -> None:
        file[TABLE].attrs.update(segment.attributes)
        store_truth(truth, file)

    truth, start = segment.truth(), segment.unix_start + int(segment.start)
    resids = np.array([lines.array.resid for lines in segment.lines])
    header = TableHeader(
        segment.instrument, segment.provenance, resids, start, segment.stop - segment.start
    )
    with closing(drawn()) as blocks:
        return write_table(path, header, blocks, workers, add_to)
