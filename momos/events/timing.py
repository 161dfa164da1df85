"""Intervals of time: from an exposure's seconds to a table's clock."""

from dataclasses import dataclass

import numpy as np

from momos.errors import MomosError
from momos.events.exposure import Exposure
from momos.events.table import CLOCK_TICKS, TICKS_PER_SECOND, PhotonTable

TimeRange = tuple[float, float]


@dataclass(frozen=True)
class Window:
    """The part of one table that lies in a time range.

    Attributes
    ----------
    table : PhotonTable
        The file.
    offset : float
        Seconds from the exposure's start to the file's.
    first, stop : int
        The ticks of the table's clock at which the part starts, and before which it ends.
    """

    table: PhotonTable
    offset: float
    first: int
    stop: int

    @property
    def is_whole(self) -> bool:
        """Whether all of the table is inside."""
        return self.first == 0 and self.stop == self.table.ticks

    @property
    def limits(self) -> np.ndarray:
        """The first and stop ticks, as the kernels take them."""
        return self.for_kernel(np.array([self.first, self.stop], np.int64))

    def for_kernel(self, ticks: np.ndarray) -> np.ndarray:
        """Move limits at or past the table's end to the clock's, so that no late row is lost."""
        return np.where(ticks >= self.table.ticks, np.maximum(ticks, CLOCK_TICKS), ticks)

    def seconds(self, ticks: np.ndarray) -> np.ndarray:
        """Convert ticks of the table's clock to seconds from the exposure's start."""
        return self.offset + ticks / TICKS_PER_SECOND


def to_ticks(seconds: np.ndarray | TimeRange, offset: float) -> np.ndarray:
    """Return the first tick at or after each time, on the clock of a table starting at `offset`."""
    ticks = (np.clip(seconds, -1e12, 1e12) - offset) * TICKS_PER_SECOND
    # Rounding first keeps 0.1 + 0.2 seconds on tick 300,000.
    return np.ceil(ticks.round(2)).astype(np.int64)


def select_windows(exposure: Exposure, time_range: TimeRange | None) -> list[Window]:
    """Return the parts of an exposure's tables that lie in a range of seconds from its start."""
    start, end = (-np.inf, np.inf) if time_range is None else time_range
    if not start < end:
        raise MomosError(f"A time range must start before it ends, not {start:g} s to {end:g} s.")
    windows = []
    for table, offset in zip(exposure.tables, exposure.offsets, strict=True):
        first, stop = to_ticks((start, end), offset).clip(0, table.ticks).tolist()
        if first < stop:
            windows.append(Window(table, offset, first, stop))
            if not windows[-1].is_whole:
                check_clock(table)
    if not windows:
        raise MomosError(
            f"Nothing was observed from {start:g} s to {end:g} s. Times count from the start of "
            f"{exposure.name}, which spans {exposure.span:g} s."
        )
    return windows


def check_clock(table: PhotonTable) -> None:
    """Refuse to select by time in a table whose clock has wrapped round."""
    if table.wraps:
        raise MomosError(
            f"{table.path} lasts {table.exptime:g} s, but its clock wraps after "
            f"{CLOCK_TICKS // TICKS_PER_SECOND} s, so its photons' times are ambiguous. Reduce it "
            "whole, or record it as several shorter files."
        )
