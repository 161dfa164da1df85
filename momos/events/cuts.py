"""Spans of ticks that are left out of an exposure, for the whole array and for single pixels."""

from dataclasses import dataclass, field

import numpy as np

from momos._ext import histogram as kernels
from momos.events.good_times import elapsed, merge_intervals, time_in_bins
from momos.events.rows import as_words
from momos.events.timing import Window

#: A span of one pixel, by its flat index, or of the `WHOLE_ARRAY`.
SPAN = np.dtype([(name, np.int64) for name in ("pixel", "start", "stop", "cause")])
WHOLE_ARRAY = -1
#: A pixel's index above this many bits of ticks makes one number that sorts by both.
TICK_BITS = 40


def spans(pixel: np.ndarray | int, limits: np.ndarray, cause: int = 0) -> np.ndarray:
    """Return an array of `SPAN` from (..., 2) starts and stops, and pixels that broadcast."""
    start, stop = limits[..., 0], limits[..., 1]
    result = np.empty(np.broadcast(pixel, start, stop).shape, SPAN)
    result["pixel"], result["start"], result["stop"], result["cause"] = pixel, start, stop, cause
    return result.ravel()


@dataclass(frozen=True, eq=False)
class Cuts:
    """What is left out.

    Attributes
    ----------
    common : ndarray
        The merged (n, 2) ticks that all pixels lose.
    own : ndarray of `SPAN`
        What single pixels lose, merged, in order of pixel and time. It may overlap `common`.
    """

    common: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    own: np.ndarray = field(default_factory=lambda: np.empty(0, SPAN))

    def plus(self, more: np.ndarray) -> "Cuts":
        """Return these cuts with more spans."""
        more = more[more["start"] < more["stop"]]
        whole = more["pixel"] == WHOLE_ARRAY
        common = np.r_[self.common, np.column_stack([more["start"], more["stop"]])[whole]]
        own = np.r_[self.own, more[~whole]]
        keys = _keys(own)
        merged = merge_intervals(keys)
        joined = spans(merged[:, 0] >> TICK_BITS, merged & (1 << TICK_BITS) - 1)
        place = np.searchsorted(merged[:, 0], keys[:, 0], "right") - 1
        np.maximum.at(joined["cause"], place, own["cause"])
        return Cuts(merge_intervals(common), joined)

    def within(self, origin: int, first: int, stop: int) -> "Cuts":
        """Return the part from `first` until `stop`, on a clock that starts at `origin`."""
        common, own = (self.common - origin).clip(first, stop), self.own.copy()
        for name in ("start", "stop"):
            own[name] = (own[name] - origin).clip(first, stop)
        return Cuts(common[common[:, 0] < common[:, 1]], own[own["start"] < own["stop"]])

    def for_kernel(self, window: Window) -> "Cuts":
        """Return a table's cuts such that those at its end take in its late rows."""
        own = self.own.copy()
        own["stop"] = window.for_kernel(own["stop"])
        return Cuts(window.for_kernel(self.common), own)

    def overlaps(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Tell whether any pixel is cut at any time from each `first` tick to its `last`."""
        own = np.column_stack([self.own["start"], self.own["stop"]])
        starts, stops = merge_intervals(np.r_[self.common, own]).T
        return np.searchsorted(starts, last, "right") > np.searchsorted(stops, first, "right")

    def live_before(self, ticks: np.ndarray) -> np.ndarray:
        """Return the ticks that the array was live for before these."""
        return ticks - elapsed(self.common, ticks)

    def lost(self, edges: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Return the array's live ticks that a range of pixels lost between edges, (bin, pixel)."""
        own = self.own[slice(*np.searchsorted(self.own["pixel"], [first, stop]))]
        edges, start, end = map(self.live_before, (edges, own["start"], own["stop"]))
        return time_in_bins(edges, start, end, own["pixel"] - first, stop - first)

    def select(self, rows: np.ndarray, pixels: np.ndarray, pixel_count: int) -> None:
        """Give a negative pixel to the rows that are not cut. Rows are as from `as_words`."""
        alone = pixels.copy() if len(self.own) else None
        kernels.select_times(rows, pixels, self.common.ravel())
        if alone is not None:
            kernels.select_pixel_times(rows, alone, pixel_count, TICK_BITS, _keys(self.own).ravel())
            np.maximum(pixels, alone, out=pixels)


def _keys(own: np.ndarray) -> np.ndarray:
    return (own["pixel"] << TICK_BITS)[:, np.newaxis] + np.column_stack([own["start"], own["stop"]])


@dataclass(frozen=True, eq=False)
class CutRows:
    """The `momos.events.table.RowFilter` that drops the rows in a table's cuts."""

    cuts: Cuts
    resids: np.ndarray

    def __call__(self, number: int, rows: np.ndarray) -> np.ndarray:
        """Return which rows of a block to drop."""
        pixels, _ = kernels.PixelIndex(self.resids.ravel()).locate(as_words(rows))
        self.cuts.select(as_words(rows), pixels, self.resids.size)
        return pixels >= 0
