"""Reading the Gen2 readout's ``.bin`` files: the boards' packets, in a file for each second."""

import math
import warnings
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from momos._ext.unpack import unpack_gen2
from momos.errors import MomosError, MomosWarning
from momos.events.readouts import packets as wire
from momos.events.readouts.gaps import note_gaps, silent_ends
from momos.events.readouts.packets import TICK, WORD, Packets
from momos.events.readouts.source import (
    SILENT_INTERVALS,
    EventSource,
    Ledger,
    Setup,
    TimeSpan,
    pixel_places,
)
from momos.events.rows import ROW, as_words
from momos.events.table import LARGEST_ATTRIBUTE, TICKS_PER_SECOND
from momos.parallel.workers import Workers
from momos.readers.beam_maps import FEEDLINE, read_beam_map

DEGREES_PER_PHASE = math.degrees(2.0**-15)
DEGREES_PER_BASELINE = math.degrees(2.0**-14)
#: From this x on, a photon's word starts with the header's mark.
WIDEST = 1020
#: A file's name is only roughly its time, so this many more are opened on each side.
NEIGHBOURS = 2
#: The channels of a feedline that one board reads.
BOARD_CHANNELS = 1024
#: Where this share of the other boards' pixels fired, a board with no photon at all was off.
_WELL_LIT = 0.9
_PROBE_WORDS, _PROBED_FILES = 8192, 3
_BASELINES = 2**17

#: The factors of a photon's phase and baseline, and a constant, which add up to a row's phase.
_Scale = tuple[float, float, float]


@dataclass(frozen=True)
class _Block:
    """Whole packets of the file of `second`. If `cut`, the last of them may lack its end."""

    words: np.ndarray
    second: int
    cut: bool


@dataclass(frozen=True)
class _Unpacked:
    """A block's rows and runs, and the board, start and stop of a packet's missing end."""

    rows: np.ndarray
    runs: np.ndarray
    cut: np.ndarray
    ledger: Ledger


class Gen2Source(EventSource):
    """The files of the second-generation readout, with their beam map."""

    kind = "Gen2 .bin files"

    def __init__(self, paths: Sequence[Path], setup: Setup) -> None:
        self._files = _by_second(paths)
        if setup.beam_map is None:
            raise MomosError(
                "Gen2 files give each photon's x and y, but not its resonator. Give the array's "
                "beam map with `beam_map`."
            )
        self.instrument, self._add_baseline = setup.instrument, setup.add_baseline
        self.beam_map = read_beam_map(setup.beam_map, setup.shape)
        if self.beam_map.good[WIDEST:].any():
            raise MomosError(
                f"{setup.beam_map} has pixels at an x of {WIDEST} or more, whose photons Gen2 "
                "files cannot tell from headers. Fold the array into shorter rows."
            )
        self._places, self._resids = pixel_places(self.beam_map)
        self._offset = self._clock_offset(setup.start)
        self._filled = [s for s, path in self._files.items() if _size(path) >= WORD.itemsize]
        self.extent = self._extent()
        self.paths = [self._files[second] for second in self._seconds(setup.span(self.extent))]
        self._median_baseline: float | None = None

    @classmethod
    def owns(cls, path: Path) -> bool:
        """Go by the name, since the files have no header."""
        return path.suffix.lower() == ".bin"

    def blocks(
        self, span: TimeSpan, ledger: Ledger, workers: Workers
    ) -> Generator[np.ndarray, None, None]:
        """Yield the photons in the order of their packets, with phases in degrees."""
        scale = (DEGREES_PER_PHASE, 0.0, 0.0)
        if self._add_baseline:
            # All the tables of a long span take the first one's median.
            if self._median_baseline is None:
                self._median_baseline = self._find_median_baseline(span, workers)
            offset = -DEGREES_PER_BASELINE * self._median_baseline
            scale = (DEGREES_PER_PHASE, DEGREES_PER_BASELINE, offset)
        heard = np.zeros((wire.BOARDS, len(self._resids)), np.uint8)
        runs, cuts = [np.empty(0, wire.RUN)], [np.empty((0, 3), np.int64)]
        for part in self._read(span, scale, heard, workers):
            ledger.counts.update(part.ledger.counts)
            runs.append(part.runs)
            cuts.append(part.cut)
            yield part.rows
        self._note_losses(span, np.concatenate(runs), np.concatenate(cuts), heard, ledger)

    def _time_of(self, second: int) -> int:
        return (second + self._offset) * TICKS_PER_SECOND

    def _seconds(self, span: TimeSpan, more: int = NEIGHBOURS) -> list[int]:
        """Return the names of the files of a span, and of `more` on each side."""
        first = span.start // TICKS_PER_SECOND - self._offset - more
        last = (span.stop - 1) // TICKS_PER_SECOND - self._offset + more
        return [second for second in self._files if first <= second <= last]

    def _clock_offset(self, start: int | None) -> int:
        """Return the seconds from a file's name to its packets, in the files nearest the start."""
        wanted = min(self._files) if start is None else start // TICKS_PER_SECOND
        nearest = sorted(self._files, key=lambda second: abs(second - wanted))
        measured = (_offset_in(self._files[second], second) for second in nearest)
        offsets = list(islice((each for each in measured if each is not None), _PROBED_FILES))
        if not offsets:
            raise MomosError(
                f"{self._files[nearest[0]]} holds no packets of the Gen2 readout, nor does any "
                "other file given. Check that they are raw files, and not empty."
            )
        offset = min(offsets, key=abs)
        if abs(offset) > NEIGHBOURS:
            warnings.warn(
                f"The packets in {self._files[nearest[0]]} are dated {offset:+,} s from its name, "
                "so the boards' clocks or the computer's were wrong. The packets' times are used.",
                MomosWarning,
                stacklevel=5,
            )
        return offset

    def _extent(self) -> TimeSpan:
        first, last = (self._edge(seconds) for seconds in (self._filled, self._filled[::-1]))
        start, stop = int(first["start"].min()), int(last["stop"].max())
        interval = max(_mean_interval(first), _mean_interval(last))
        heard = TimeSpan(start // TICK * TICK, -(-stop // TICK) * TICK)
        return heard.rounded(SILENT_INTERVALS * interval)

    def _edge(self, seconds: list[int]) -> np.ndarray:
        """Return the runs in the first two of some files that hold any."""
        found = []
        for second in seconds:
            blocks = wire.whole_packets(self._files[second])
            runs = [self._sound(words, second, Ledger()).runs(second) for words, _ in blocks]
            found += [np.concatenate(runs)] if any(map(len, runs)) else []
            if len(found) == NEIGHBOURS:
                break
        return np.concatenate(found)

    def _sound(self, words: np.ndarray, second: int, ledger: Ledger) -> Packets:
        """Return the packets that can be believed, and count the rest."""
        packets = Packets.find(words, self._time_of(second))
        headless = words[: packets.header[0] if len(packets) else None]
        stray, again = (
            abs(packets.time - self._time_of(second)) > wire.STRAY_TIME,
            packets.repeats(),
        )
        ledger.counts.update(
            headless_words=int(((headless != 0) & (headless != wire.FILLER)).sum()),
            strays=int(stray.sum()),
            repeated_packets=int((again & ~stray).sum()),
        )
        return packets[~stray & ~again]

    def _read(
        self, span: TimeSpan, scale: _Scale, heard: np.ndarray, workers: Workers
    ) -> Iterator[_Unpacked]:
        unpack = partial(self._unpack, span, scale, heard)
        return workers.map_threads(unpack, self._stream(self._seconds(span), workers))

    def _stream(self, seconds: list[int], workers: Workers) -> Iterator[_Block]:
        for done, second in enumerate(seconds):
            workers.report("Unpacking photons", done, len(seconds))
            path, following = self._files[second], self._files.get(second + 1)
            opening = np.fromfile(following, np.uint8, 1).tolist() if following else []
            cut = _size(path) % WORD.itemsize > 0 or opening not in ([], [wire.HEADER_MARK])
            for words, last in wire.whole_packets(path):
                yield _Block(words, second, cut and last)
        workers.report("Unpacking photons", len(seconds), len(seconds))

    def _unpack(self, span: TimeSpan, scale: _Scale, heard: np.ndarray, block: _Block) -> _Unpacked:
        ledger = Ledger()
        packets = self._sound(block.words, block.second, ledger)
        inside = packets[(packets.time > span.start - 2 * TICK) & (packets.time < span.stop)]
        if not len(inside) and not span.start <= self._time_of(block.second) < span.stop:
            ledger.counts.clear()  # A neighbour's faults are not this span's.
        table = np.column_stack([inside.header, inside.end, inside.board, inside.time - span.start])
        data, rows = block.words.view(np.uint8), np.empty(len(block.words), ROW)
        kept, *others = unpack_gen2(
            data, table, self._places, self._resids, span.length, scale, heard, as_words(rows)
        )
        ledger.note_unpacked(*others)
        origins = inside.time - inside.clock * TICK
        ledger.counts.update(clock_wraps=int((origins != wire.year_start(span.stop - 1)).any()))
        ragged = inside[block.cut & (inside.end == len(block.words))]
        ragged = ragged[ragged.end - ragged.header <= wire.FULL_PACKET]
        end = ragged.time + ragged.delay(ragged.end - 1, TICK - 1) + 1
        cut = np.column_stack([ragged.board, end, np.maximum(end, ragged.time + TICK)])
        return _Unpacked(rows[:kept], packets.runs(block.second), cut, ledger)

    def _find_median_baseline(self, span: TimeSpan, workers: Workers) -> float:
        counts = np.zeros(_BASELINES, np.int64)
        heard = np.zeros((wire.BOARDS, len(self._resids)), np.uint8)
        for part in self._read(span, (0.0, 1.0, _BASELINES // 2), heard, workers):
            counts += np.bincount(part.rows["wavelength"].astype(np.intp), minlength=_BASELINES)
        middle = [(counts.sum() + 1) // 2, counts.sum() // 2 + 1]
        return np.searchsorted(counts.cumsum(), middle).mean() - _BASELINES // 2

    def _note_losses(
        self, span: TimeSpan, runs: np.ndarray, cuts: np.ndarray, heard: np.ndarray, ledger: Ledger
    ) -> None:
        absent = np.empty(0, np.int64)
        if len(runs):
            absent = np.setdiff1d(
                np.arange(runs["second"].min(), runs["second"].max()), runs["second"]
            )
        boards = []
        for board in np.unique(runs["board"]):
            own = runs[runs["board"] == board]
            between, lost = wire.lost_between(own, absent)
            inside = (between[:, 0] < span.stop) & (between[:, 1] // TICK * TICK > span.start)
            ledger.counts.update(lost_packets=int(lost[inside].sum()))
            alive = TimeSpan(int(own["start"].min()), int(own["stop"].max()))
            ends = silent_ends(alive, _mean_interval(own), span)
            if heard[board].any():
                cut = cuts[cuts[:, 0] == board, 1:]
                boards.append((board, np.vstack([between[inside], ends, cut])))
        members, unheard = _members(heard, self._resids)
        gaps = [(self._resids[members[board]], intervals) for board, intervals in boards]
        if unheard.any():
            gaps.append((self._resids[unheard], np.array([[span.start, span.stop]])))
        note_gaps(ledger, gaps, span)
        self._count_files(span, ledger)

    def _count_files(self, span: TimeSpan, ledger: Ledger) -> None:
        sizes = [_size(self._files[second]) for second in self._seconds(span, 0)]
        ledger.counts.update(cut_words=sum(size % WORD.itemsize > 0 for size in sizes))
        # Every block of a wrapped clock has counted it.
        ledger.counts["clock_wraps"] = min(ledger.counts["clock_wraps"], 1)


def _size(path: Path) -> int:
    return path.stat().st_size


def _offset_in(path: Path, second: int) -> int | None:
    """Return the seconds from a file's name to its first packets, if most of those agree."""
    named = second * TICKS_PER_SECOND
    times = Packets.find(np.fromfile(path, WORD, _PROBE_WORDS), named).time
    usual = np.sort(times)[len(times) // 2 :][:1]
    if np.count_nonzero(abs(times - usual) < wire.STRAY_TIME) > len(times) / 2:
        return round((usual.item() - named) / TICKS_PER_SECOND)
    return None


def _by_second(paths: Sequence[Path]) -> dict[int, Path]:
    files: dict[int, Path] = {}
    for path in paths:
        if not (path.stem.isdecimal() and int(path.stem) < LARGEST_ATTRIBUTE):
            raise MomosError(
                f"{path} is not named for its Unix second, as 1545131240.bin is. The year is "
                "only in the name: give the file back the name that the readout gave it."
            )
        if (other := files.setdefault(int(path.stem), path)) is not path:
            raise MomosError(f"{other} and {path} are for the same second. Give only one of them.")
    return dict(sorted(files.items()))


def _mean_interval(runs: np.ndarray) -> float:
    """Return the microseconds from one packet to the next, while packets come."""
    steps = (runs["packets"] - 1).sum()
    return max(TICK, (runs["stop"] - runs["start"]).sum() / steps if steps else TICKS_PER_SECOND)


def usual_boards(resids: np.ndarray) -> np.ndarray:
    """Return the board of each resID, counted from zero, if they are wired as the lab's are."""
    feedline, channel = np.divmod(resids.astype(np.int64), FEEDLINE)
    return np.unique(feedline * FEEDLINE + channel // BOARD_CHANNELS, return_inverse=True)[1]


def _members(heard: np.ndarray, resids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each board reads each pixel, and which pixels' boards must have been off.

    A pixel that never fired is taken to share the board of its nearest neighbour in resID.
    """
    members = heard.view(bool)
    fired, usual = members.any(axis=0), usual_boards(resids)
    unheard = np.bincount(usual, fired)[usual] == 0
    unheard &= np.bincount(usual)[usual] >= SILENT_INTERVALS
    unheard &= fired.sum() >= _WELL_LIT * np.count_nonzero(~unheard)
    known = np.flatnonzero(fired)[np.argsort(resids[fired])]
    quiet = np.flatnonzero(~fired & ~unheard)
    if known.size:
        halfway = (resids[known[1:]].astype(float) + resids[known[:-1]]) / 2
        members[:, quiet] = members[:, known[np.searchsorted(halfway, resids[quiet])]]
    return members, unheard
