"""Reading the Gen3 readout's ``.npy`` files: a word for each photon, in files of one board each."""

import math
import warnings
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from momos._ext.unpack import unpack_gen3
from momos.errors import MomosError, MomosWarning
from momos.events.readouts.gaps import covered, note_gaps, silent_ends
from momos.events.readouts.source import (
    BLOCK_WORDS,
    FLAGGED,
    OFF_MAP,
    SILENT_INTERVALS,
    EventSource,
    Ledger,
    Setup,
    TimeSpan,
    not_covered,
    pixel_places,
)
from momos.events.rows import ROW, as_words
from momos.events.table import TICKS_PER_SECOND
from momos.instrument.sections import MAX_PIXELS
from momos.parallel.workers import Workers
from momos.readers.beam_maps import FEEDLINE, NO_RESONATOR, BeamMap, read_beam_map

DEGREES_PER_PHASE = 180 / 2**15
#: The channels of a board, and those that a word has room for.
CHANNELS, CHANNEL_CODES = 2048, 4096
#: Microseconds in a turn of the clock.
TURN = 2**36
#: A clock counts as set if it puts the photons this near to the start that the user gives.
NEAR_START = 300 * TICKS_PER_SECOND
#: Detectors are never dark for so long, so within a file this silence is lost time.
LONG_SILENCE = TICKS_PER_SECOND // 2
#: Photons leave the board out of order by at most the hold-off, which is far less than this.
_DISORDER = 10_000
#: A file's photons are dated from this long before its first one.
_LEAD = 2**32
_PROBE_WORDS, _STRIDE = 4096, 64
_FEWEST_TO_JUDGE = 10
_FIELDS = {"time", "phase", "id"}


@dataclass(frozen=True)
class _File:
    """A file's array, and the times of its photons.

    Attributes
    ----------
    count : int
        The words or records up to the last photon. If `cut`, the file is shorter than it says.
    heard : TimeSpan
        From the first photon to the last.
    clock : int
        What the clock read at the first.
    """

    path: Path
    dtype: np.dtype
    offset: int
    count: int
    cut: bool
    heard: TimeSpan = TimeSpan(0, 0)
    clock: int = 0

    @property
    def interval(self) -> float:
        """The mean microseconds between photons."""
        return self.heard.length / (self.count - 1) if self.count > 1 else TICKS_PER_SECOND

    def words(self, first: int, count: int) -> np.ndarray:
        """Read packed words, whichever form they are stored in."""
        place = self.offset + first * self.dtype.itemsize
        stored = np.fromfile(self.path, self.dtype, min(count, self.count - first), offset=place)
        if not self.dtype.names:
            return stored.astype(np.uint64, copy=False)
        channel = stored["id"].astype(np.uint64).clip(0, CHANNEL_CODES - 1)
        return stored["time"].astype(np.uint64) << 28 | channel << 16 | stored["phase"].astype("u2")

    def clocks(self, first: int, count: int) -> np.ndarray:
        """Return the clock at some photons, but for damaged ones far from both neighbours."""
        words = self.words(first, count)
        clocks = (words[words != 0] >> 28).view(np.int64)
        if len(clocks) < _FEWEST_TO_JUDGE:
            return clocks
        steps = abs((np.diff(clocks) + TURN // 2) % TURN - TURN // 2)
        near = steps <= max(TICKS_PER_SECOND, SILENT_INTERVALS * np.quantile(steps, 0.25))
        return clocks[np.append(near, False) | np.append(False, near)]

    def moved(self, shift: int) -> "_File":
        """Return the file with its times later by `shift`."""
        return replace(self, heard=TimeSpan(self.heard.start + shift, self.heard.stop + shift))

    def turned_to(self, time: int) -> "_File":
        """Return the file moved by whole turns of the clock, to be as near to a time as can be."""
        middle = self.heard.start + self.heard.length // 2
        return self.moved(round((time - middle) / TURN) * TURN)


class _Stretches(NamedTuple):
    """The (n, 2) times in which words came steadily, and the ends of those that zeros follow."""

    times: np.ndarray
    padded: np.ndarray
    strays: int


class Gen3Source(EventSource):
    """The third-generation readout's files. Those that overlap in time are different boards."""

    kind = "Gen3 .npy files"

    def __init__(self, paths: Sequence[Path], setup: Setup) -> None:
        if setup.add_baseline:
            raise MomosError("Gen3 files hold no baseline. Leave out `add_baseline`.")
        files = [file for path in paths if (file := open_file(path))]
        if not files:
            raise MomosError(f"{paths[0]} holds no photons, nor does any other file given.")
        files = _dated(files, setup)
        self.extent = _extent(files)
        span = setup.span(self.extent)
        files = [file for file in files if file.heard.overlaps(span)]
        if not files:
            raise not_covered(self.extent)
        self.paths, self.instrument = [file.path for file in files], setup.instrument
        self._boards = _into_boards(files)
        if setup.beam_map is None:
            self.beam_map = _plain_map(len(self._boards), setup.shape)
        else:
            self.beam_map = read_beam_map(setup.beam_map, setup.shape, MAX_PIXELS)
        self._channels, self._resids = _channel_places(self.beam_map)
        if len(self._channels) != len(self._boards):
            raise MomosError(
                f"The files come from {len(self._boards)} board(s), but {setup.beam_map} has "
                f"{len(self._channels)} feedline(s). A file does not name its board, so give the "
                "files of every feedline, in that order."
            )

    @classmethod
    def owns(cls, path: Path) -> bool:
        """Go by the name, or else by NumPy's mark."""
        if path.suffix.lower() == ".npy":
            return True
        with path.open("rb") as file:
            return file.read(6) == np.lib.format.MAGIC_PREFIX

    def blocks(
        self, span: TimeSpan, ledger: Ledger, workers: Workers
    ) -> Generator[np.ndarray, None, None]:
        """Yield the photons board after board, with phases in degrees."""
        tasks = [
            (board, file, first)
            for board, files in enumerate(self._boards)
            for file in files
            if file.heard.overlaps(span)
            for first in range(0, file.count, BLOCK_WORDS)
        ]
        heard: dict[Path, list[_Stretches]] = {file.path: [] for _, file, _ in tasks}
        results = workers.map_threads(partial(self._unpack, span), tasks)
        for done, (rows, others, stretches) in enumerate(results):
            workers.report("Unpacking photons", done + 1, len(tasks))
            ledger.note_unpacked(*others)
            ledger.counts.update(strays=stretches.strays)
            heard[tasks[done][1].path].append(stretches)
            yield rows
        lost = [
            (self._resids[places[places >= 0]], _lost(files, heard, span))
            for files, places in zip(self._boards, self._channels, strict=True)
        ]
        note_gaps(ledger, lost, span)
        read = [file for files in self._boards for file in files if file.path in heard]
        ledger.counts.update(
            cut_words=sum(file.cut for file in read),
            clock_wraps=_wraps(read[0], span) if read else 0,
        )

    def _unpack(
        self, span: TimeSpan, task: tuple[int, _File, int]
    ) -> tuple[np.ndarray, list[int], _Stretches]:
        board, file, first = task
        words = file.words(first, BLOCK_WORDS)
        clock, time = file.clock - _LEAD, file.heard.start - _LEAD
        rows, places = np.empty(len(words), ROW), self._channels[board]
        kept, *others = unpack_gen3(
            words, clock, time - span.start, places, self._resids, span.length, DEGREES_PER_PHASE,
            as_words(rows),
        )  # fmt: skip
        return rows[:kept], others, _stretches(words, file)


def open_file(path: Path) -> _File | None:
    """Describe a file on its own clock, or return None if it holds no photons."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        try:
            old = np.lib.format.read_magic(stream) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            shape, by_columns, dtype = read(stream)
        except ValueError as error:
            raise MomosError(
                f"{path} is not a NumPy file, or is cut short ({error}). Copy or write it again."
            ) from error
        offset = stream.tell()
    records = set(dtype.names or ()) >= _FIELDS and all(dtype[n].kind in "ui" for n in _FIELDS)
    packed = dtype.kind in "ui" and dtype.itemsize == 8
    if not (records or packed) or dtype.hasobject or by_columns or sum(n > 1 for n in shape) > 1:
        raise MomosError(
            f"{path} holds {dtype} values shaped {shape}, not Gen3 photons. Give one row of uint64 "
            "words, or of records with the whole numbers time, phase and id."
        )
    count = min(math.prod(shape), (size - offset) // dtype.itemsize)
    return _timed(_File(path, dtype, offset, count, count < math.prod(shape)))


def _timed(file: _File) -> _File | None:
    """Find a file's first and last photons, and leave off the zeros after the last."""
    for first in range(0, file.count, BLOCK_WORDS)[::-1]:
        used = np.flatnonzero(file.words(first, BLOCK_WORDS))
        if used.size:
            file = replace(file, count=first + int(used[-1]) + 1)
            break
    else:
        return None
    blocks = (file.clocks(first, _PROBE_WORDS) for first in range(0, file.count, _PROBE_WORDS))
    head = next(filter(len, blocks))
    tail = file.clocks(max(0, file.count - _PROBE_WORDS), _PROBE_WORDS)
    origin = int(head[0]) - _LEAD
    ends = [(head - origin) % TURN, (tail - origin) % TURN]
    if min(np.diff(times).min(initial=0) for times in ends) < -_DISORDER:
        # Someone has sorted the photons otherwise, so the first and the last may be anywhere.
        blocks = (file.clocks(first, BLOCK_WORDS) for first in range(0, file.count, BLOCK_WORDS))
        times = ((clocks - origin) % TURN for clocks in blocks if len(clocks))
        ends = [np.array([each.min(), each.max()]) for each in times]
    found = np.concatenate(ends)
    heard = TimeSpan(origin + int(found.min()), origin + int(found.max()) + 1)
    return replace(file, heard=heard, clock=heard.start % TURN)


def _extent(files: list[_File]) -> TimeSpan:
    first = min(files, key=lambda file: file.heard.start)
    last = max(files, key=lambda file: file.heard.stop)
    slack = SILENT_INTERVALS * max(first.interval, last.interval)
    return TimeSpan(first.heard.start, last.heard.stop).rounded(slack)


def _dated(files: list[_File], setup: Setup) -> list[_File]:
    """Put the files on Unix time: by their clock if it was set, else to begin at the start."""
    files = [file.turned_to(files[0].heard.start) for file in files]
    zero = _extent(files).start
    from_zero, start = zero % TURN == 0, setup.start
    if start is None:
        warnings.warn(
            f"{files[0].path} does not hold its date, so the table is dated 1970, as undated ones "
            "are. Give the time at which it starts with `start`.",
            MomosWarning,
            stacklevel=5,
        )
        return [file.moved(-zero) for file in files]
    turned = [file.turned_to(start) for file in files]
    near = any(f.heard.start - NEAR_START < start < f.heard.stop + NEAR_START for f in turned)
    if near and (start < TURN or not from_zero):
        return turned
    if not from_zero:
        warnings.warn(
            f"The clock in {files[0].path} does not agree with `start`, so it is taken as never "
            "set, and the recording as beginning then. If the clock was set, the files cover "
            f"{_extent(turned)}, or a time {TURN / 3600e6:.2f} hours or a multiple away.",
            MomosWarning,
            stacklevel=5,
        )
    return [file.moved(start - zero) for file in files]


def _into_boards(files: list[_File]) -> list[list[_File]]:
    """Return each board's files in order of time. The boards are in the order given."""

    def follows(file: _File, earlier: _File) -> bool:
        overlap = earlier.heard.stop - file.heard.start
        return overlap <= min(_DISORDER, file.heard.length // 2, earlier.heard.length // 2)

    in_time = sorted(files, key=lambda file: file.heard.start)
    if all(map(follows, in_time[1:], in_time)):
        return [in_time]
    boards = [files[:1]]
    for file in files[1:]:
        if not follows(file, boards[-1][-1]):
            boards.append([])
        boards[-1].append(file)
    at_once = max(
        sum(not follows(file, other) for other in in_time[:index]) + 1
        for index, file in enumerate(in_time)
    )
    if at_once != len(boards):
        raise MomosError(
            f"Up to {at_once} of the files overlap in time, so they come from {at_once} boards, "
            "but a file does not name its board. Give the first board's files in order of time, "
            "then the second's, and so on."
        )
    return boards


def _plain_map(boards: int, shape: tuple[int, int] | None) -> BeamMap:
    """Return the map in which channel n is pixel n, and each board is a fiber if it can be."""
    pixels, fibers = shape or (CHANNELS, boards)
    if boards == fibers and pixels <= CHANNEL_CODES:
        each = pixels
    elif (boards - 1) * CHANNELS < pixels * fibers <= boards * CHANNELS:
        each = CHANNELS
    else:
        raise MomosError(
            f"The files come from {boards} board(s), but the instrument has {fibers} fiber(s) of "
            f"{pixels} pixels. Give the files of every board, or check `instrument`."
        )
    board, channel = np.divmod(np.arange(pixels * fibers), each)
    return BeamMap.of_pixels((FEEDLINE * board + channel).reshape(fibers, pixels))


def _channel_places(beam_map: BeamMap) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixel of each (feedline, channel), and each pixel's resID."""
    places, resids = pixel_places(beam_map)
    mapped = beam_map.resids != NO_RESONATOR
    feedline, channel = np.divmod(beam_map.resids[mapped], FEEDLINE)
    feedlines, board = np.unique(feedline, return_inverse=True)
    channels = np.full((len(feedlines), FEEDLINE), OFF_MAP, np.int32)
    channels[board, channel] = np.where(places[mapped] < 0, FLAGGED, places[mapped])
    return channels, resids


def _stretches(words: np.ndarray, file: _File) -> _Stretches:
    def times(some: np.ndarray) -> np.ndarray:
        since = ((some >> 28).view(np.int64) - file.clock + _LEAD) % TURN
        return file.heard.start - _LEAD + since

    # Nearly always, a few of the words show that there is nothing to find.
    found, padded, strays = times(np.append(words[::_STRIDE], words[-1:])), np.empty(0, np.int64), 0
    if not words.all() or abs(np.diff(found)).max(initial=0) > _DISORDER:
        found, zero = times(words), words == 0
        stray = ~zero & ((found < file.heard.start) | (found >= file.heard.stop))
        found, zero, strays = found[~stray], zero[~stray], int(stray.sum())
        found, padded = np.sort(found[~zero]), found[:-1][~zero[:-1] & zero[1:]] + 1
    breaks = np.flatnonzero((np.diff(found) > LONG_SILENCE) | np.isin(found[:-1] + 1, padded))
    starts, stops = np.append(found[:1], found[breaks + 1]), np.append(found[breaks], found[-1:])
    return _Stretches(np.column_stack([starts, stops + 1]), padded, strays)


def _lost(files: list[_File], heard: dict[Path, list[_Stretches]], span: TimeSpan) -> np.ndarray:
    """Return the silences of one board that are too long for chance."""
    silences = np.vstack([_silences(heard.get(file.path, [])) for file in files])
    busy = sum(file.heard.length for file in files) - np.diff(silences).sum()
    steps = sum(file.count - 1 for file in files)
    interval = max(busy / steps if steps else TICKS_PER_SECOND, 1)
    edges = np.array([(file.heard.start, file.heard.stop) for file in files]).ravel()
    silences = np.vstack([silences, edges[1:-1].reshape(-1, 2)])
    long = silences[np.diff(silences)[:, 0] > SILENT_INTERVALS * interval]
    return np.vstack([long, silent_ends(TimeSpan(edges[0], edges[-1]), interval, span)])


def _silences(parts: list[_Stretches]) -> np.ndarray:
    """Return the pauses in a file that are long, or that follow the zeros at a buffer's end."""
    steady = covered([part.times for part in parts], [1] * len(parts), 1)
    pauses = np.column_stack([steady[:-1, 1], steady[1:, 0]])
    padded = np.isin(pauses[:, 0], [time for part in parts for time in part.padded])
    return pauses[padded | (np.diff(pauses)[:, 0] > LONG_SILENCE)]


def _wraps(file: _File, span: TimeSpan) -> int:
    """Return how often the clock of a file came full circle in a span."""
    clock = file.clock + span.start - file.heard.start
    return (clock + span.length - 1) // TURN - clock // TURN
