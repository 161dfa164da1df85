"""Every so many of an exposure's photons, kept with their times while all are being counted.

Histograms forget when their photons came. This sample remembers, in a fixed amount of memory and
without a pass of its own. It is a counter like the others: workers' parts add up to it, and taking
a photon out of the histograms takes it out of here.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from momos.events.timing import Window

#: So many photons fix the array's gain to a part in two thousand at each of a hundred times.
SAMPLE_ROWS = 2**19


class PhotonSample(NamedTuple):
    """Some photons, each with its time in seconds, its flat pixel index and its bin of height."""

    time: np.ndarray
    pixel: np.ndarray
    height_bin: np.ndarray


@dataclass(frozen=True)
class Thinning:
    """Which rows are kept: every `stride`-th of each table, in a run of slots for each."""

    stride: int
    slots: dict[Path, slice]

    @classmethod
    def of(cls, windows: list[Window]) -> "Thinning":
        """Spread the sample evenly over the rows of these tables."""
        stride = max(-(-sum(window.table.rows for window in windows) // SAMPLE_ROWS), 1)
        ends = np.cumsum([0, *(-(-window.table.rows // stride) for window in windows)]).tolist()
        paths = [window.table.location for window in windows]
        return cls(stride, dict(zip(paths, map(slice, ends, ends[1:]), strict=True)))

    def empty(self) -> np.ndarray:
        """Return the counters: for each slot, a pixel counted from one, a bin and a tick."""
        return np.zeros((3, max(own.stop for own in self.slots.values())), np.int32)

    def add(
        self,
        kept: np.ndarray,
        window: Window,
        block: int,
        photons: tuple[np.ndarray, np.ndarray, np.ndarray],
        amount: int,
    ) -> None:
        """Put a block's rows, pixels and bins into the counters, or with `amount` -1 take them out.

        No two blocks share a slot, so threads need no lock.
        """
        first_row = block * window.table.block_rows
        rows, pixels, bins = (each[-first_row % self.stride :: self.stride] for each in photons)
        first = self.slots[window.table.location].start - (-first_row // self.stride)
        values = np.array([pixels + 1, bins, rows[:, 1].view(np.int32)])
        kept[:, first : first + len(rows)] += values * ((pixels >= 0) * np.int32(amount))

    def sample(self, kept: np.ndarray, windows: list[Window], bins: int) -> PhotonSample:
        """Return the photons in the counters whose heights are on the grid."""
        time = np.empty(kept.shape[1])
        for window in windows:
            own = self.slots[window.table.location]
            ticks = np.minimum(kept[2, own].view(np.uint32), np.int64(window.table.ticks - 1))
            # A clock that wraps does not say when in the table a photon came.
            time[own] = window.seconds(ticks * (not window.table.wraps))
        filled = (kept[0] > 0) & (kept[1] < bins)
        return PhotonSample(time[filled], kept[0, filled] - 1, kept[1, filled])
