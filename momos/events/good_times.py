"""Good-time intervals: when the array, and each of its pixels, was recording."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from momos.storage.fits import table_hdu


class Cause(IntEnum):
    """Why some time is left out."""

    #: The photon table lists it in ``/momos/gaps``.
    LISTED = 1
    SILENT = 2
    HOT = 3


PIXEL_GAP = np.dtype(
    [("fiber", "i2"), ("pixel", "i4"), ("start", "f8"), ("stop", "f8"), ("cause", "i2")]
)
#: A pixel or a band that was live for less than this share of a time has no data in it.
LEAST_LIVE_SHARE = 0.05


class GoodTimes(NamedTuple):
    """The times that an exposure's counts come from, in seconds from its start.

    Attributes
    ----------
    intervals : ndarray
        The start and stop of each span in which the array recorded, (n, 2), ascending.
    pixel_gaps : ndarray of `PIXEL_GAP`
        The spans that single pixels lost besides.
    """

    intervals: np.ndarray
    pixel_gaps: np.ndarray = np.empty(0, PIXEL_GAP)

    def between(self, start: float, stop: float) -> "GoodTimes":
        """Return the part between two times."""
        intervals, gaps = self.intervals.clip(start, stop), self.pixel_gaps.copy()
        for name in ("start", "stop"):
            gaps[name] = gaps[name].clip(start, stop)
        return GoodTimes(merge_intervals(intervals), gaps[gaps["start"] < gaps["stop"]])

    def lost_time(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the seconds of the `intervals` that each (fiber, pixel) lost."""
        gaps, lost = self.pixel_gaps, np.zeros(shape)
        start, stop = (elapsed(self.intervals, gaps[name]) for name in ("start", "stop"))
        np.add.at(lost, (gaps["fiber"], gaps["pixel"]), stop - start)
        return lost

    def hdus(self) -> list[fits.BinTableHDU]:
        """Return the extensions that `from_hdus` reads."""
        start, stop = self.intervals.T
        hdus = [table_hdu("GTI", START=(start, "s"), STOP=(stop, "s"))]
        if len(gaps := self.pixel_gaps):
            columns = {
                name.upper(): (gaps[name], "s" if gaps[name].dtype == float else "")
                for name in PIXEL_GAP.names or ()
            }
            hdus.append(table_hdu("PIXEL_GAPS", **columns))
            causes = ", ".join(f"{cause.value} {cause.name.lower()}" for cause in Cause)
            hdus[-1].header.add_comment(f"Times that pixels lost within GTI. CAUSE: {causes}.")
        return hdus

    @classmethod
    def from_hdus(cls, hdus: fits.HDUList) -> "GoodTimes | None":
        """Return what `hdus` stored, if the file has it."""
        if "GTI" not in hdus:
            return None
        intervals = np.column_stack([hdus["GTI"].data[name] for name in ("START", "STOP")])
        if "PIXEL_GAPS" not in hdus:
            return cls(intervals.astype(float))
        gaps = np.empty(len(hdus["PIXEL_GAPS"].data), PIXEL_GAP)
        for name in PIXEL_GAP.names or ():
            gaps[name] = hdus["PIXEL_GAPS"].data[name]
        return cls(intervals.astype(float), gaps)


def merge_intervals(intervals: np.ndarray) -> np.ndarray:
    """Join the (n, 2) intervals that touch or overlap, and drop the empty ones."""
    starts, stops = np.sort(intervals[intervals[:, 0] < intervals[:, 1]], axis=0).T
    if not len(starts):
        return intervals[:0]
    apart = starts[1:] > stops[:-1]
    return np.column_stack([starts[np.r_[True, apart]], stops[np.r_[apart, True]]])


def runs(chosen: np.ndarray) -> np.ndarray:
    """Return the first index and the one past the last of each run of True, as (n, 2)."""
    return np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)


def elapsed(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return how much of the merged (n, 2) intervals lies before each time."""
    if not len(intervals):
        return np.zeros(np.shape(times))
    by_end = np.cumsum(intervals[:, 1] - intervals[:, 0])
    by_limit = np.column_stack([np.r_[0, by_end[:-1]], by_end])
    return np.interp(times, intervals.ravel(), by_limit.ravel())


def time_in_bins(
    edges: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    column: np.ndarray,
    columns: int,
    weight: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Return the weighted time that intervals spend between ascending edges, as (bin, column)."""
    # An interval is the time from its start onwards, less the time from its stop onwards.
    whole, partial = np.zeros((2, len(edges) + 1, columns))
    for limit, sign in (start, weight), (stop, -weight):
        limit = limit.clip(edges[0], edges[-1])
        following = np.searchsorted(edges, limit)
        np.add.at(whole, (following + 1, column), sign)
        np.add.at(partial, (following, column), sign * (edges[following] - limit))
    return whole.cumsum(axis=0)[1:-1] * np.diff(edges)[:, np.newaxis] + partial[1:-1]
