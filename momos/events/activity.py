"""An exposure's triggers by pixel and time, coarse enough to hold whatever its length."""

import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momos._ext import histogram as kernels
from momos.events.timing import Window

#: A chance of exp(-SURPRISE) comes up in about one exposure in some thousands, over all its cells.
SURPRISE = 21.0


@dataclass(frozen=True)
class Timeline:
    """Tables laid end to end on one clock of ticks, which is cut in slots and in longer slices.

    Attributes
    ----------
    lengths : tuple of int
        The ticks in each table.
    pixels : int
        The pixels in all fibers.
    """

    lengths: tuple[int, ...]
    pixels: int

    MOST_SLOTS = 2**17
    MOST_SLICES = 2**9
    MOST_CELLS = 2**23
    LEAST_SLOT_SHIFT = 6
    #: No pixel counts fast enough to show a fault of less than these 8 ms.
    LEAST_SLICE_SHIFT = 13

    @classmethod
    def of(cls, windows: list[Window], pixels: int) -> "Timeline":
        """Lay out the whole of each table, so that a fault is judged alike in any time range."""
        return cls(tuple(window.table.ticks for window in windows), pixels)

    @cached_property
    def origins(self) -> np.ndarray:
        """The tick at which each table starts, and then the end of the last."""
        return np.cumsum([0, *self.lengths])

    @property
    def ticks(self) -> int:
        """The length of all the tables."""
        return int(self.origins[-1])

    @property
    def slot_shift(self) -> int:
        """The base-2 logarithm of the ticks in a slot."""
        return max(self.LEAST_SLOT_SHIFT, ((self.ticks - 1) // self.MOST_SLOTS).bit_length())

    @property
    def slice_shift(self) -> int:
        """The base-2 logarithm of the ticks in a slice."""
        slices = max(min(self.MOST_SLICES, self.MOST_CELLS // self.pixels), 2)
        needed = ((self.ticks - 1) // slices).bit_length()
        return max(self.slot_shift, self.LEAST_SLICE_SHIFT, needed)

    @property
    def slot_edges(self) -> np.ndarray:
        """The ticks that bound the slots."""
        return np.r_[np.arange(0, self.ticks, 1 << self.slot_shift), self.ticks]

    @property
    def slice_edges(self) -> np.ndarray:
        """The ticks that bound the slices."""
        return np.r_[np.arange(0, self.ticks, 1 << self.slice_shift), self.ticks]


class Activity:
    """Counters of triggers that any number of threads add to.

    Attributes
    ----------
    cells : ndarray of uint32
        Triggers by (slice, fiber, pixel).
    pulse : ndarray of uint32
        Triggers by (slot, fiber).
    """

    def __init__(self, timeline: Timeline, shape: tuple[int, ...]) -> None:
        self.timeline = timeline
        self.cells = np.zeros((len(timeline.slice_edges) - 1, *shape), np.uint32)
        self.pulse = np.zeros((len(timeline.slot_edges) - 1, shape[0]), np.uint32)
        self._fibers = np.repeat(np.arange(shape[0], dtype=np.int32), shape[1])
        self._lock = threading.Lock()

    def add(self, rows: np.ndarray, pixels: np.ndarray, table: int, amount: int) -> None:
        """Count a block of rows from the table of this number."""
        line, cells = self.timeline, self.cells.reshape(len(self.cells), -1)
        clock = line.origins[table], line.lengths[table], line.slice_shift, line.slot_shift
        with self._lock:
            kernels.add_activity(rows, pixels, self._fibers, *clock, cells, self.pulse, amount)


def light_by_slice(counts: np.ndarray, live: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each slice's share of a fiber's light, by the model counts = light × pixel × live.

    Parameters
    ----------
    counts, live : ndarray
        By (slice, pixel), the triggers, and the share of the slice that the pixel was live for.
    weights : ndarray
        How much each pixel's triggers count.
    """
    weights = weights.astype(counts.dtype)
    seen, totals = (counts @ weights).astype(float), counts.sum(axis=0)
    light = seen / max(seen.sum(), 1e-30)
    for _ in range(0 if live.min() == 1 else 12):
        rates = totals / np.maximum(light.astype(live.dtype) @ live, 1e-6)
        light = seen / np.maximum(live @ (weights * rates), 1e-30)
        light /= max(light.sum(), 1e-30)
    return light


def robust_light(counts: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Return `light_by_slice` such that a few hot pixels or bright lines cannot move it."""
    totals = counts.sum(axis=0)
    return light_by_slice(counts, live, 1 / np.maximum(totals, max(np.quantile(totals, 0.9), 1)))


def clumping(counts: np.ndarray) -> np.ndarray:
    """Return how many triggers come together, down each column of counts in time; at least 1.

    Clumps, as from a rounded clock or a simulator that reuses its random numbers, leave longer
    runs empty by chance.
    """
    scatter = np.sum(np.diff(counts, axis=0) ** 2, axis=0) / np.maximum(2 * counts.sum(axis=0), 1)
    return np.maximum(scatter - 0.3, 1)


def spikes(totals: np.ndarray, share: np.ndarray | float = 1.0) -> np.ndarray:
    """Find the single pixels and pairs that tower over their neighbours.

    `totals` are for the whole exposure, though scaled up from this `share` of it.
    """
    padded = np.pad(totals, 2, mode="reflect")
    beside = np.sort([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], axis=0)
    return (totals - 4 * beside[-2]) * share > 10


def sharpest_line(line_sigma: float) -> float:
    """Return the σ in pixels that no light is sharper than, with room for a design that is off."""
    return 0.83 * min(line_sigma, 1.1)


def differ_in_time(inside: np.ndarray, outside: np.ndarray, tolerance: float) -> bool:
    """Tell whether pixels split their triggers between two times unequally: the spectrum changed.

    The split may vary by the fraction `tolerance`, and a few pixels may do anything.
    """
    totals = (inside + outside).astype(float)
    if not totals.any():
        return False
    share = inside.sum() / totals.sum()
    # A faint line shows only in the sum of its pixels.
    for width in (1, 4):
        starts = np.arange(0, len(totals), width)
        seen, whole = np.add.reduceat(inside, starts), np.add.reduceat(totals, starts)
        variance = whole * share * (1 - share)
        noise = variance + (tolerance * variance) ** 2 + 0.5 / width
        squares = np.sort(((seen - share * whole) ** 2 / noise)[whole > 0])
        squares = squares[: len(squares) - 1 - len(squares) // 50]
        if squares.sum() > len(squares) + 4 * np.sqrt(2 * len(squares)) + 5:
            return True
    return False
