"""Axes that photons are binned along by their times: time itself, or the phase of a period."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from momos._ext.phases import phase_bins
from momos.events.good_times import LEAST_LIVE_SHARE, GoodTimes, elapsed, time_in_bins
from momos.events.table import TICKS_PER_SECOND

# Seconds that keep a photon on a bin's first tick from being rounded into the bin before.
_ROUNDING = 5e-9
# Less time than this in a bin is what rounding leaves of none.
_LEAST_SECONDS = 1e-7


class Axis(ABC):
    """Bins that each moment of an exposure falls in one of. Times are seconds from its start."""

    @property
    @abstractmethod
    def edges(self) -> np.ndarray:
        """The ascending limits of the bins, in the axis's own unit."""

    @abstractmethod
    def index(self, seconds: np.ndarray) -> np.ndarray:
        """Return the bin of the photons that have these times."""

    @abstractmethod
    def _time_in(self, spans: np.ndarray) -> np.ndarray:
        """Return the seconds that (n, 2) spans spend in each bin."""

    @abstractmethod
    def _lost(
        self,
        good: np.ndarray,
        gaps: np.ndarray,
        column: np.ndarray,
        columns: int,
        weight: np.ndarray,
    ) -> np.ndarray:
        """Return the weighted seconds of `good` intervals that `gaps` take, by (bin, column)."""

    def __len__(self) -> int:
        return len(self.edges) - 1

    def time_in(self, spans: np.ndarray) -> np.ndarray:
        """Return the seconds that (n, 2) spans spend in each bin. They may overlap."""
        seconds = self._time_in(spans)
        return np.where(seconds < _LEAST_SECONDS, 0, seconds.round(9))

    def pixel_shares(
        self, good_times: GoodTimes | None, live_time: np.ndarray, fiber: int, pixels: range
    ) -> np.ndarray:
        """Return the share of each bin's `live_time` that some pixels were live for, (bin, pixel).

        Too small a share to go by is returned as zero.
        """
        gaps = _gaps_of(good_times, fiber, pixels)
        if good_times is None or not len(gaps):
            return np.broadcast_to(np.float32(1), (len(self), len(pixels)))
        column = gaps["pixel"].astype(np.intp) - pixels.start
        lost = self._lost(good_times.intervals, gaps, column, len(pixels), np.ones(len(gaps)))
        return _share_left(lost, live_time[:, np.newaxis])

    def band_shares(
        self, good_times: GoodTimes | None, live_time: np.ndarray, fiber: int, weights: np.ndarray
    ) -> np.ndarray:
        """Return the mean of one fiber's `pixel_shares`, with a weight for each pixel."""
        gaps = _gaps_of(good_times, fiber, range(len(weights)))
        if good_times is None or not len(gaps):
            return np.ones(len(self))
        weights = weights.clip(0) + 1e-12
        column, own = np.zeros(len(gaps), np.intp), weights[gaps["pixel"]] / weights.sum()
        return _share_left(self._lost(good_times.intervals, gaps, column, 1, own)[:, 0], live_time)


def _gaps_of(good_times: GoodTimes | None, fiber: int, pixels: range) -> np.ndarray:
    gaps = (good_times or GoodTimes(np.empty((0, 2)))).pixel_gaps
    inside = (gaps["pixel"] >= pixels.start) & (gaps["pixel"] < pixels.stop)
    return gaps[inside & (gaps["fiber"] == fiber)]


def _share_left(lost: np.ndarray, live_time: np.ndarray) -> np.ndarray:
    share = 1 - lost / np.maximum(live_time, _LEAST_SECONDS)
    return np.where(share < LEAST_LIVE_SHARE, 0, np.minimum(share, 1))


class EvenBins(Axis):
    """Bins of time between edges that are evenly spaced, but for the last."""

    def __init__(self, edges: np.ndarray) -> None:
        self._edges = edges

    @property
    def edges(self) -> np.ndarray:
        """Seconds from the exposure's start."""
        return self._edges

    @property
    def width(self) -> float:
        """The seconds in a whole bin."""
        whole = max(len(self) - 1, 1)
        return float(self._edges[whole] - self._edges[0]) / whole

    def index(self, seconds: np.ndarray) -> np.ndarray:
        """Return the bin of the photons that have these times."""
        place = (seconds - self._edges[0] + _ROUNDING) / self.width
        return place.astype(np.intp).clip(0, len(self) - 1)

    def _time_in(self, spans: np.ndarray) -> np.ndarray:
        # A bin holds whole ticks of the clock.
        edges = np.ceil((self._edges * TICKS_PER_SECOND).round(2)) / TICKS_PER_SECOND
        return time_in_bins(edges, spans[:, 0], spans[:, 1], np.zeros(len(spans), np.intp), 1)[:, 0]

    def _lost(
        self,
        good: np.ndarray,
        gaps: np.ndarray,
        column: np.ndarray,
        columns: int,
        weight: np.ndarray,
    ) -> np.ndarray:
        edges, start, stop = (elapsed(good, t) for t in (self._edges, gaps["start"], gaps["stop"]))
        return time_in_bins(edges, start, stop, column, columns, weight)


@dataclass(frozen=True, eq=False)
class Fold(Axis):
    """Equal bins of phase. The count of cycles is linear in time between knots.

    Attributes
    ----------
    times, cycles : ndarray
        At each knot, the seconds from the exposure's start and the cycles, which are whole at
        phase 0. Both ascend.
    bins : int
        The number of bins in a cycle.
    """

    times: np.ndarray
    cycles: np.ndarray
    bins: int

    @property
    def edges(self) -> np.ndarray:
        """Phases from 0 to 1."""
        return np.linspace(0, 1, self.bins + 1)

    @property
    def period(self) -> float:
        """The mean period at the telescope, in seconds."""
        return float(np.ptp(self.times) / np.ptp(self.cycles))

    def cycles_at(self, seconds: np.ndarray) -> np.ndarray:
        """Return the count of cycles at these times."""
        return np.interp(seconds, self.times, self.cycles)

    def index(self, seconds: np.ndarray) -> np.ndarray:
        """Return the bin of the photons that have these times."""
        return phase_bins(np.ascontiguousarray(seconds, float), self.times, self.cycles, self.bins)

    def _time_in(self, spans: np.ndarray) -> np.ndarray:
        return self._by_column(spans, np.zeros(len(spans), np.intp), 1)[:, 0]

    def _lost(
        self,
        good: np.ndarray,
        gaps: np.ndarray,
        column: np.ndarray,
        columns: int,
        weight: np.ndarray,
    ) -> np.ndarray:
        # Pixels that stop together share their gaps, so each distinct one is folded once.
        spans, which = np.unique(np.c_[gaps["start"], gaps["stop"]], axis=0, return_inverse=True)
        pieces, span = _cut(spans, good.ravel())
        kept = np.searchsorted(good.ravel(), pieces.mean(axis=1)) % 2 == 1
        by_span = self._by_column(pieces[kept], span[kept], len(spans))
        weights = np.zeros((len(spans), columns))
        np.add.at(weights, (which.ravel(), column), weight)
        return by_span @ weights

    def _by_column(self, spans: np.ndarray, column: np.ndarray, columns: int) -> np.ndarray:
        pieces, span = _cut(spans, self.times)
        cycles = self.cycles_at(pieces)
        period = np.diff(pieces)[:, 0] / np.maximum(np.diff(cycles)[:, 0], 1e-300)
        turns, phase = np.divmod(cycles, 1)
        whole = np.bincount(column[span], period * np.diff(turns)[:, 0], columns) / self.bins
        # A piece that ends at an earlier phase than it starts counts as negative time here.
        return whole + time_in_bins(
            self.edges, phase[:, 0], phase[:, 1], column[span], columns, period
        )


def _cut(spans: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut (n, 2) spans at ascending times. Return the pieces, and the span that each is of."""
    first, last = np.searchsorted(times, spans[:, 0], "right"), np.searchsorted(times, spans[:, 1])
    count = np.maximum(last - first, 0) + 1
    span = np.repeat(np.arange(len(spans)), count)
    place = first[span] + np.arange(len(span)) - np.repeat(np.cumsum(count) - count, count)
    limits = np.r_[-np.inf, times, np.inf]
    pieces = np.c_[limits[place], limits[place + 1]].clip(spans[span, :1], spans[span, 1:])
    lasts = pieces[:, 1] - pieces[:, 0] > _ROUNDING
    return pieces[lasts], span[lasts]
