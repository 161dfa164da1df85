"""What every kind of file that holds photons must answer."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from types import MappingProxyType
from typing import ClassVar

import numpy as np

from momos.errors import MomosError
from momos.events.table import TICKS_PER_SECOND
from momos.instrument import Instrument
from momos.parallel.workers import Workers
from momos.readers.beam_maps import NO_RESONATOR, BeamMap

#: By chance, a silence of this many mean intervals has odds of 1e-13.
SILENT_INTERVALS = 30
#: Words read at once: enough to hide Python's part, and few enough to keep memory small.
BLOCK_WORDS = 2**19
#: In the kernels' tables of places, one that has no pixel, and one whose pixel is flagged.
OFF_MAP, FLAGGED = -1, -2


@dataclass(frozen=True)
class TimeSpan:
    """Time from `start` up to `stop`, in microseconds of Unix time."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        """Microseconds."""
        return self.stop - self.start

    def overlaps(self, other: "TimeSpan") -> bool:
        """Return whether two spans share any time."""
        return self.start < other.stop and other.start < self.stop

    def rounded(self, slack: float) -> "TimeSpan":
        """Move each end out to a whole second, if one is within `slack` microseconds."""
        early, late = self.start % TICKS_PER_SECOND, -self.stop % TICKS_PER_SECOND
        return TimeSpan(
            self.start - (early if early <= slack else 0),
            self.stop + (late if late <= slack else 0),
        )

    def __str__(self) -> str:
        start = iso_time(self.start / TICKS_PER_SECOND)
        return f"{self.length / TICKS_PER_SECOND:.9g} s from {start} UTC"


def iso_time(unix: float) -> str:
    """Return Unix seconds as ISO text in UTC."""
    return (datetime(1970, 1, 1) + timedelta(seconds=unix)).isoformat()


@dataclass(frozen=True)
class Setup:
    """What the user knows of a recording that its files may not say. See `momos.convert`."""

    beam_map: Path | None = None
    instrument: Instrument | None = None
    #: Microseconds of Unix time, and microseconds.
    start: int | None = None
    length: int | None = None
    add_baseline: bool = False

    @property
    def shape(self) -> tuple[int, int] | None:
        """The instrument's pixels and fibers."""
        return None if self.instrument is None else self.instrument.shape[::-2]

    def span(self, extent: TimeSpan) -> TimeSpan:
        """Return the span asked for, of files that cover `extent`."""
        start = extent.start if self.start is None else self.start
        return TimeSpan(start, extent.stop if self.length is None else start + self.length)


@dataclass
class Ledger:
    """What a reading met besides its photons.

    Attributes
    ----------
    counts : Counter
        The number of each thing that `momos.Conversion.counts` lists.
    gaps : list of (ndarray or None, ndarray)
        Some resIDs, or None for the whole array, and the (n, 2) intervals of microseconds from
        the span's start in which they were not heard.
    """

    counts: Counter[str] = field(default_factory=Counter)
    gaps: list[tuple[np.ndarray | None, np.ndarray]] = field(default_factory=list)

    def note_unpacked(self, off_map: int, flagged: int, positive: int) -> None:
        """Add what a kernel counted."""
        self.counts.update(off_map=off_map, flagged=flagged, positive=positive)


class EventSource(ABC):
    """Files of one kind, which give the photons of any span of time.

    To read a new kind, write a subclass and list it in `convert.SOURCES`. Its constructor takes
    the files and a `Setup`, reads little, sets the attributes, and refuses what it cannot use.

    Attributes
    ----------
    paths : list of Path
        The files that may hold photons of the span asked for.
    extent : TimeSpan
        The time that they cover.
    beam_map : BeamMap
        The pixels.
    instrument : Instrument or None
        The instrument, if it is known.
    attributes : mapping
        Attributes that the photon table is to have besides the usual ones.
    """

    #: What to call these files in a message.
    kind: ClassVar[str]
    paths: list[Path]
    extent: TimeSpan
    beam_map: BeamMap
    instrument: Instrument | None
    attributes: Mapping[str, object] = MappingProxyType({})

    @abstractmethod
    def __init__(self, paths: Sequence[Path], setup: Setup) -> None: ...

    @classmethod
    @abstractmethod
    def owns(cls, path: Path) -> bool:
        """Return whether a file is of this kind."""

    @abstractmethod
    def blocks(
        self, span: TimeSpan, ledger: Ledger, workers: Workers
    ) -> Generator[np.ndarray, None, None]:
        """Yield the span's photons as arrays of `rows.ROW`, and fill in `ledger` by the end.

        Times count from the span's start, phases are negative, and each pixel's photons come in
        the order of their times. The span is no longer than the table's clock.
        """


def pixel_places(beam_map: BeamMap) -> tuple[np.ndarray, np.ndarray]:
    """Return what the kernels look up: the pixel at each [x, y], and each pixel's resID."""
    places = np.where(beam_map.resids == NO_RESONATOR, OFF_MAP, FLAGGED).astype(np.int32, order="C")
    places[beam_map.good] = np.arange(np.count_nonzero(beam_map.good))
    return places, beam_map.resids[beam_map.good].astype(np.uint32)


def not_covered(extent: TimeSpan) -> MomosError:
    """Return the error for a span that files covering `extent` have nothing of."""
    return MomosError(
        f"The files cover {extent}, but hold nothing of the span asked for. Check `start`, which "
        "is in UTC."
    )
