"""The packets of the Gen2 readout: finding them, dating them, and telling which were lost."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from momos.events.readouts.source import BLOCK_WORDS
from momos.events.table import TICKS_PER_SECOND

WORD = np.dtype(">u8")
HEADER_MARK, FILLER = 0xFF, 0x7FFF_FFFF_FFFF_FFFF
BOARDS, COUNTER_TURN, FULL_PACKET = 256, 4096, 100
#: Microseconds in a tick of the boards' clocks, and the ticks in a turn of their 36 bits.
TICK, TICK_TURN = 500, 2**36
#: The clocks of June 2018 fall short by a multiple of this many microseconds.
CLOCK_SLIP = 2**20 * TICKS_PER_SECOND
#: A header that is further than this from its file's time is damaged, or from an unset board.
STRAY_TIME = 60 * TICKS_PER_SECOND

#: Packets of one board with none lost between them: the counters of the first and the last, the
#: Unix microseconds from and to which they are sure to hold every photon, and their file's second.
RUN = np.dtype(
    [(name, np.int64) for name in ("board", "first", "last", "start", "stop", "packets", "second")]
)


@dataclass(frozen=True)
class Packets:
    """The packets in some words of a file, as an array for each of their fields.

    Attributes
    ----------
    words : ndarray
        The words, big-endian.
    header, end : ndarray
        The index of each packet's header, and the index after its last word.
    board, counter, time : ndarray
        What each header says. The time is in Unix microseconds.
    """

    words: np.ndarray
    header: np.ndarray
    end: np.ndarray
    board: np.ndarray
    counter: np.ndarray
    time: np.ndarray

    @classmethod
    def find(cls, words: np.ndarray, near: int) -> "Packets":
        """Find the packets, and date them as close as can be to `near` Unix microseconds."""
        header = find_headers(words)
        fields = words[header].astype(np.int64)
        time = unix_time(fields & (TICK_TURN - 1), near)
        end = np.append(header[1:], len(words))[: len(header)]
        return cls(words, header, end, fields >> 48 & 0xFF, fields >> 36 & 0xFFF, time)

    @property
    def clock(self) -> np.ndarray:
        """The ticks in each header."""
        return self.words[self.header].astype(np.int64) & (TICK_TURN - 1)

    def __len__(self) -> int:
        return len(self.header)

    def __getitem__(self, chosen: np.ndarray) -> "Packets":
        fields = (self.header, self.end, self.board, self.counter, self.time)
        return Packets(self.words, *(values[chosen] for values in fields))

    def runs(self, second: int) -> np.ndarray:
        """Return the packets as an array of `RUN`."""
        own = self[np.argsort(self.board.astype(np.uint8), kind="stable")]
        breaks = (np.diff(own.board) != 0) | (np.diff(own.counter) % COUNTER_TURN != 1)
        first = np.flatnonzero(np.append(True, breaks))[: len(own)]
        last = np.append(first[1:], len(own))[: len(first)] - 1
        head, tail = own[first], own[last]
        runs = np.empty(len(first), RUN)
        runs["board"], runs["first"], runs["last"] = head.board, head.counter, tail.counter
        runs["start"] = head.time + head.delay(head.header + 1, 0)
        runs["stop"] = tail.time + tail.delay(tail.end - 1, TICK - 1) + 1
        runs["packets"], runs["second"] = last + 1 - first, second
        return runs

    def delay(self, index: np.ndarray, otherwise: int) -> np.ndarray:
        """Return the microseconds after its tick of one word of each packet, if it is a photon."""
        word = self.words[np.minimum(index, len(self.words) - 1)].astype(np.int64)
        photon = (self.header < index) & (index < self.end) & (word != FILLER) & (word != 0)
        return np.where(photon, word >> 35 & 0x1FF, otherwise)

    def repeats(self) -> np.ndarray:
        """Return whether each packet has the header and the first word of an earlier one."""
        header = self.words[self.header].astype(np.uint64)
        again = np.zeros(len(self), bool)
        if not np.diff(np.sort(header)).all():
            pairs = np.column_stack([header, self.words[np.minimum(self.header + 1, self.end - 1)]])
            again[:] = True
            again[np.unique(pairs, axis=0, return_index=True)[1]] = False
        return again


def find_headers(words: np.ndarray) -> np.ndarray:
    """Return the indices of the headers among big-endian words."""
    return np.flatnonzero(words.view(np.uint8)[:: WORD.itemsize] == HEADER_MARK)


def whole_packets(path: Path) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield a file's words in blocks that end where a packet does, and whether each is the last."""
    with path.open("rb") as file:
        while True:
            words = np.empty(BLOCK_WORDS, WORD)
            count = file.readinto(words.view(np.uint8).data) // WORD.itemsize
            if count < BLOCK_WORDS:
                yield words[:count], True
                return
            near_end = max(0, count - 4 * FULL_PACKET)
            cuts = near_end + find_headers(words[near_end:])
            cuts = cuts if cuts.size else find_headers(words)
            cut = int(cuts[-1]) if cuts.size and cuts[-1] else count
            file.seek((cut - count) * WORD.itemsize, 1)
            yield words[:cut], False


def year_start(time: int, years_later: int = 0) -> int:
    """Return the start of the year of a time, or of another year, in Unix microseconds."""
    year = datetime.fromtimestamp(time // TICKS_PER_SECOND, UTC).year + years_later
    return int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) * TICKS_PER_SECOND


def unix_time(ticks: np.ndarray, near: int) -> np.ndarray:
    """Return the Unix microseconds nearest to `near` that ticks of the boards' clocks can mean."""
    time = year_start(near) + ticks * TICK
    doubtful = np.flatnonzero(abs(time - near) > STRAY_TIME)
    if doubtful.size:
        # A clock counts on past New Year, and overflows a month later.
        last_year = year_start(near, -1)
        origins = [year_start(near), last_year, last_year + TICK_TURN * TICK, year_start(near, 1)]
        miss = np.add.outer(ticks[doubtful] * TICK, origins) - near
        miss = (miss + CLOCK_SLIP // 2) % CLOCK_SLIP - CLOCK_SLIP // 2
        time[doubtful] = near + miss[np.arange(len(miss)), abs(miss).argmin(axis=1)]
    return time


def lost_between(runs: np.ndarray, absent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 2) intervals lost between one board's runs, and the packets lost in each.

    `absent` holds, in order, the seconds that have no file. A counter can come full circle in one.
    """
    # Packets of one tick may have overtaken one another, and their counters tell which was first.
    runs = runs[np.argsort(runs["start"], kind="stable")]
    tick = runs["start"] // TICK
    lead = runs["first"][np.searchsorted(tick, tick)]
    runs = runs[np.lexsort(((runs["first"] - lead + COUNTER_TURN // 2) % COUNTER_TURN, tick))]
    before, after = runs[:-1], runs[1:]
    lost = (after["first"] - before["last"] - 1) % COUNTER_TURN
    start = np.maximum.accumulate(before["stop"])
    # The next packet may be the second of its tick only if more were lost than there were ticks.
    tick = after["start"] // TICK * TICK
    stop = np.where(lost > (tick - start) // TICK, after["start"], tick)
    skipped = np.searchsorted(absent, after["second"]) > np.searchsorted(absent, before["second"])
    skipped &= stop - start > TICKS_PER_SECOND // 2
    # A packet that came twice seems to skip all but a full turn, in no time.
    lost[(lost > COUNTER_TURN // 2) & (stop <= start + TICK)] = 0
    chosen = (lost > 0) | skipped
    return np.column_stack([start, np.maximum(start, stop)])[chosen], lost[chosen]
