"""The time that an exposure lost: what its tables list, and what its triggers show."""

import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from momos.errors import MomosWarning
from momos.events.activity import Activity, Timeline, differ_in_time, light_by_slice, spikes
from momos.events.cuts import SPAN, WHOLE_ARRAY, Cuts, spans
from momos.events.dropouts import find_dropouts
from momos.events.good_times import (
    LEAST_LIVE_SHARE,
    PIXEL_GAP,
    Cause,
    GoodTimes,
    merge_intervals,
    runs,
)
from momos.events.hot_pixels import find_flickers
from momos.events.silent_pixels import Verdict, find_silent_blocks
from momos.events.table import TICKS_PER_SECOND
from momos.events.timing import Window
from momos.quality import Quality

#: A fault can hide another, so a fiber is searched again, up to this many times.
ROUNDS = 4
#: Triggers from fewer pixels than this do not show that a whole fiber was recording.
LEAST_PIXELS = 12
#: Time that a table lists as lost is worth a warning from this share of the exposure.
NOTABLE_SHARE = 1e-3
_NO_SPANS = np.empty(0, SPAN)


class Coverage(NamedTuple):
    """What each pixel caught of what the array did. Arrays are shaped (fiber, pixel).

    Attributes
    ----------
    time, light : ndarray
        The shares of the array's live time, and of the light in it. They differ if the light did.
    light_error : ndarray
        The relative error of `light`, where the spectrum changed in time as well.
    hot : ndarray of bool
        Whether some of the time was cut because the pixel was hot.
    """

    time: np.ndarray
    light: np.ndarray
    light_error: np.ndarray
    hot: np.ndarray

    @property
    def scale(self) -> np.ndarray:
        """What brings a pixel's counts to those of the array's live time."""
        return 1 / np.maximum(self.light, LEAST_LIVE_SHARE)

    @property
    def quality(self) -> np.ndarray:
        """The flags of pixels that caught too little."""
        flag = np.where(self.hot, Quality.HOT, Quality.DEAD).astype(np.int32)
        return flag * (np.minimum(self.time, self.light) < LEAST_LIVE_SHARE)


@dataclass(frozen=True)
class LostTime:
    """Spans on an exposure's `Timeline`.

    Attributes
    ----------
    windows : list of Window
        The tables, and the part of each that is wanted.
    faults, doubts : ndarray of SPAN
        What is cut, bursts apart, and the silences that may be a fault or the light's.
    cuts : Cuts
        The faults and the bursts.
    """

    windows: list[Window]
    timeline: Timeline
    faults: np.ndarray
    doubts: np.ndarray
    cuts: Cuts

    @cached_property
    def table_cuts(self) -> list[Cuts]:
        """The cuts in each table's window, on its own clock."""
        return self._by_table(self.cuts)

    @cached_property
    def table_faults(self) -> list[Cuts]:
        """The same without the bursts."""
        return self._by_table(Cuts().plus(self.faults))

    def _by_table(self, cuts: Cuts) -> list[Cuts]:
        placed = zip(self.windows, self.timeline.origins.tolist(), strict=False)
        return [cuts.within(origin, window.first, window.stop) for window, origin in placed]

    def explains_end(self, number: int) -> bool:
        """Tell whether a table ends in a silence that is warned of here."""
        end, both = self.timeline.origins[number + 1], np.r_[self.faults, self.doubts]
        return bool(np.any((both["start"] < end) & (both["stop"] >= end)))

    def good_times(self, fiber_pixels: int) -> GoodTimes:
        """Return what is left, in seconds from the exposure's start."""
        intervals, gaps = [], []
        for window, cuts in zip(self.windows, self.table_cuts, strict=True):
            limits = np.r_[window.first, cuts.common.ravel(), window.stop]
            intervals.append(window.seconds(limits).reshape(-1, 2))
            rows = np.empty(len(cuts.own), PIXEL_GAP)
            rows["fiber"], rows["pixel"] = np.divmod(cuts.own["pixel"], fiber_pixels)
            rows["start"], rows["stop"] = (window.seconds(cuts.own[n]) for n in ("start", "stop"))
            rows["cause"] = cuts.own["cause"]
            gaps.append(rows)
        return GoodTimes(merge_intervals(np.concatenate(intervals).round(7)), np.concatenate(gaps))

    def coverage(self, activity: Activity) -> Coverage:
        """Return what each pixel caught in the windows."""
        shape, edges = activity.cells.shape[1:], self.timeline.slice_edges
        result = Coverage(np.ones(shape), np.ones(shape), np.zeros(shape), np.zeros(shape, bool))
        result.hot.flat[self.cuts.own["pixel"][self.cuts.own["cause"] == Cause.HOT]] = True
        wanted = self.cuts.plus(self._unwanted())
        duration = np.diff(wanted.live_before(edges))
        for fiber in np.unique(self.cuts.own["pixel"] // shape[1]) if duration.any() else ():
            lost = wanted.lost(edges, fiber * shape[1], (fiber + 1) * shape[1])
            result.time[fiber] = result.light[fiber] = 1 - lost.sum(axis=0) / duration.sum()
            rate, grey = _light_curve(*_fiber_cells(activity, self.cuts, fiber))
            if rate is not None and rate @ duration > 0:
                result.light[fiber] = 1 - rate @ lost / (rate @ duration)
                off = result.time[fiber] / np.maximum(result.light[fiber], 1e-9) - 1
                result.light_error[fiber] = 0 if grey else abs(off) / np.maximum(off + 1, 1)
        return result._replace(time=result.time.clip(0), light=result.light.clip(0))

    def warn(self, name: str, shape: tuple[int, ...]) -> None:
        """Say what was lost in the windows of the exposure `name`, and what may have been."""
        cause, whole = self.faults["cause"], self.faults["pixel"] == WHOLE_ARRAY
        right = "Counts are scaled to the whole exposure from the time that is left."
        for chosen, what, outcome in (
            (whole & (cause == Cause.SILENT), "recorded nothing", _DROPOUT.format(right)),
            (~whole & (cause == Cause.SILENT), "stopped recording", right),
            (cause == Cause.HOT, "fired on noise", f"Those spans are cut. {right}"),
            (cause == Cause.LISTED, "lost data, by the table's own account,", right),
        ):
            self._warn(name, shape, self.faults[chosen], what, outcome)
        self._warn(name, shape, self.doubts, "recorded nothing", _DOUBT)

    def _warn(
        self, name: str, shape: tuple[int, ...], found: np.ndarray, what: str, outcome: str
    ) -> None:
        cuts, wanted = Cuts().plus(found), Cuts().plus(self._unwanted())
        pieces = np.r_[spans(WHOLE_ARRAY, cuts.common), cuts.own]
        lengths = wanted.live_before(pieces["stop"]) - wanted.live_before(pieces["start"])
        pieces, lengths = pieces[lengths > 0], lengths[lengths > 0]
        if not len(pieces):
            return
        pixels, own = np.unique(pieces["pixel"], return_inverse=True)
        lost = np.bincount(own, lengths).max() / TICKS_PER_SECOND
        exptime = wanted.live_before(np.array(self.timeline.ticks)) / TICKS_PER_SECOND
        if found["cause"][0] == Cause.LISTED and lost < NOTABLE_SHARE * exptime:
            return
        first, last = self._seconds(pieces["start"].min()), self._seconds(pieces["stop"].max(), 1)
        warnings.warn(
            f"In {name}, {name_pixels(pixels, shape)} {what} for "
            f"{'up to ' * (len(pixels) > 1)}{lost:.3g} s of {exptime:g} s, between "
            f"{round(first, 3):g} s and {round(last, 3):g} s. {outcome}",
            MomosWarning,
            stacklevel=5,
        )

    def _seconds(self, tick: int, is_end: int = 0) -> float:
        number = int(np.searchsorted(self.timeline.origins, tick - is_end, "right")) - 1
        return float(self.windows[number].seconds(tick - self.timeline.origins[number]))

    def _unwanted(self) -> np.ndarray:
        """Return the parts of the tables that are outside their windows."""
        inside = np.array([(w.first, w.stop) for w in self.windows])
        limits = np.r_[0, (inside + self.timeline.origins[:-1, None]).ravel(), self.timeline.ticks]
        return spans(WHOLE_ARRAY, limits.reshape(-1, 2))


_DROPOUT = (
    "The photons stop at their full rate, as when a readout drops out or an exposure is cut short. "
    "{} If it was the light that went out, use `check_live_time=False`."
)
_DOUBT = (
    "The photons cannot tell whether the light went out or the recording stopped, so nothing is "
    "changed. If it was the recording, the counts are too low: leave that time out with "
    "`time_range`."
)


def name_pixels(pixels: np.ndarray, shape: tuple[int, ...]) -> str:
    """Name some ascending flat pixel indices in a few words."""
    if pixels[0] == WHOLE_ARRAY:
        return "the whole array" + (" and some pixels" if len(pixels) > 1 else "")
    chosen = np.zeros((shape[0], shape[1] + 1), bool)
    chosen[np.divmod(pixels, shape[1])] = True
    stretches, names = runs(chosen.ravel()), []
    for first, stop in stretches[:4]:
        fiber, pixel = divmod(first, shape[1] + 1)
        span = f"{pixel}" + (f"-{pixel + stop - first - 1}" if stop - first > 1 else "")
        names.append(span + (f" of fiber {fiber}" if shape[0] > 1 else ""))
    if len(pixels) == 1:
        return f"pixel {names[0]}"
    return f"{len(pixels):,} pixels ({', '.join(names)}{', ...' * (len(stretches) > 4)})"


def find_lost_time(
    activity: Activity,
    windows: list[Window],
    bursts: list[np.ndarray],
    resids: np.ndarray,
    line_sigma: float | None,
) -> LostTime:
    """Gather the time that the tables list as lost, and search their triggers for more.

    Parameters
    ----------
    activity : Activity
        The triggers of all the tables, whole, less the bursts.
    windows, bursts : list
        Each table, and the (n, 2) ticks of its bursts.
    resids : ndarray
        The resID of each (fiber, pixel).
    line_sigma : float or None
        The σ of an unresolved line in pixels. Without it, there is no search.
    """
    timeline, doubts = activity.timeline, [_NO_SPANS]
    placed = list(zip(windows, timeline.origins, bursts, strict=False))
    faults = [_listed(window, origin, resids) for window, origin, _ in placed]
    in_bursts = [spans(WHOLE_ARRAY, own + origin) for _, origin, own in placed]
    cuts = Cuts().plus(np.concatenate(faults + in_bursts))
    if line_sigma is not None and not any(window.table.wraps for window in windows):
        fibers = range(len(resids))
        searches = [
            partial(_dropouts, fiber=None),
            *(partial(_dropouts, fiber=fiber) for fiber in fibers if len(fibers) > 1),
            *(partial(_pixel_faults, fiber=fiber, line_sigma=line_sigma) for fiber in fibers),
        ]
        for search in searches:
            sure, unsure = search(activity, cuts)
            cuts = cuts.plus(sure) if len(sure) else cuts
            faults.append(sure)
            doubts.append(unsure)
    return LostTime(windows, timeline, np.concatenate(faults), np.concatenate(doubts), cuts)


def _listed(window: Window, origin: int, resids: np.ndarray) -> np.ndarray:
    """Return the gaps that a table lists for the array or for these pixels."""
    gaps = window.table.listed_gaps()
    resid, limits = gaps[:, 0], origin + gaps[:, 1:].clip(0, window.table.ticks)
    by_resid = np.argsort(resids, axis=None)
    pixel = by_resid[np.searchsorted(resids.flat[by_resid], resid).clip(max=resids.size - 1)]
    known = (resids.flat[pixel] == resid) | (resid == WHOLE_ARRAY)
    return spans(np.where(resid == WHOLE_ARRAY, resid, pixel), limits, Cause.LISTED)[known]


def _dropouts(activity: Activity, cuts: Cuts, fiber: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the sure and the doubtful spans in which one fiber, or all, recorded nothing."""
    timeline, edges = activity.timeline, activity.timeline.slot_edges
    uncut = np.flatnonzero(np.diff(cuts.live_before(edges)) > np.diff(edges) - 0.5)
    fibers = slice(None) if fiber is None else slice(fiber, fiber + 1)
    pulse = activity.pulse[uncut, fibers].sum(axis=1, dtype=np.int64)
    width = activity.cells.shape[2]
    pixels = np.array([[WHOLE_ARRAY]]) if fiber is None else fiber * width + np.c_[:width]
    # The slots at its ends are cut with a silence, as it takes an unknown part of them.
    starts, stops = np.r_[0, edges[uncut]], np.r_[edges[uncut + 1], timeline.ticks]
    found = []
    for silences in find_dropouts(pulse, 1 << timeline.slot_shift):
        start, stop = starts[silences[:, 0]], stops[silences[:, 1]]
        first, last = start >> timeline.slice_shift, stop >> timeline.slice_shift
        broad = [
            np.count_nonzero(activity.cells[max(a - 4, 0) : b + 5, fibers].any(axis=0))
            >= LEAST_PIXELS
            for a, b in zip(first, last, strict=True)
        ]
        found.append(spans(pixels, np.c_[start, stop][broad], Cause.SILENT))
    return found[0], found[1]


def _fiber_cells(
    activity: Activity, cuts: Cuts, fiber: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a fiber's triggers and live shares by (slice, pixel), and the slices' live ticks."""
    edges, width = activity.timeline.slice_edges, activity.cells.shape[2]
    counts, duration = activity.cells[:, fiber].astype(np.float32), np.diff(cuts.live_before(edges))
    live = np.ones(counts.shape, np.float32)
    if np.any(cuts.own["pixel"] // width == fiber):
        live -= cuts.lost(edges, fiber * width, (fiber + 1) * width) / duration.clip(1e-9)[:, None]
        counts[live < 1e-4] = live[live < 1e-4] = 0
    counts[duration == 0] = 0
    return counts, live, duration


def _pixel_faults(
    activity: Activity, cuts: Cuts, fiber: int, line_sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sure and the doubtful spans in which some of a fiber's pixels were at fault."""
    counts, live, duration = _fiber_cells(activity, cuts, fiber)
    edges, width = activity.timeline.slice_edges, counts.shape[1]
    flat = fiber * width + np.arange(width)
    faults, doubts, hot = [_NO_SPANS], [], np.zeros(len(flat), bool)

    def cut(first: int, stop: int, pixels: slice | np.ndarray | int, cause: Cause) -> None:
        # The slices at its ends are cut with a fault, as it takes an unknown part of them.
        first, stop = max(first - 1, 0), min(stop + 1, len(counts))
        counts[first:stop, pixels] = live[first:stop, pixels] = 0
        faults.append(spans(flat[pixels], edges[[first, stop]], cause))

    for _ in range(ROUNDS):
        before, doubts = len(faults), [_NO_SPANS]
        for (times, pixels), verdict in list(find_silent_blocks(counts, live, line_sigma)):
            if verdict is Verdict.FAULT:
                cut(times.start, times.stop, pixels, Cause.SILENT)
            else:
                doubts.append(spans(flat[pixels], edges[[times.start, times.stop]], Cause.SILENT))
        for pixel, odd, cause in list(find_flickers(counts, live, duration, line_sigma)):
            hot[pixel] |= cause is Cause.HOT
            for first, stop in runs(odd):
                cut(first, stop, pixel, cause)
        if len(faults) == before:
            break
    if hot.any():
        # One that still towers over its neighbours switches faster than the slices can follow.
        share = duration @ live / duration.sum()
        cut(0, len(counts), hot & spikes(counts.sum(axis=0) / share.clip(1e-9), share), Cause.HOT)
    return np.concatenate(faults), np.concatenate(doubts)


def _light_curve(
    counts: np.ndarray, live: np.ndarray, duration: np.ndarray
) -> tuple[np.ndarray | None, bool]:
    """Return a fiber's relative brightness in each slice, and whether its spectrum kept its shape.

    If the light is as good as steady, there is no curve.
    """
    rates = counts.sum(axis=0) / np.maximum(duration @ live, 1e-9)
    seen, steady = counts.sum(axis=1, dtype=float), duration * (live @ rates)
    varies = False
    for width in (1, 8, 64):
        starts = np.arange(0, len(seen), width)
        found, expected = np.add.reduceat(seen, starts), np.add.reduceat(steady, starts)
        squares = 4 * (np.sqrt(found + 0.375) - np.sqrt(expected + 0.375)) ** 2
        varies |= squares.sum() > len(starts) + 6 * np.sqrt(2 * len(starts)) + 10
    if not varies:
        return None, True
    # Where no pixel was live, the mean is the best guess.
    known = steady > 0
    rate = light_by_slice(counts, live, np.ones(len(rates))) / np.maximum(duration, 1e-9)
    mean = np.average(rate, weights=duration * known)
    exposed = duration @ live
    whole = exposed >= 0.98 * exposed.max()
    bright, faint = (counts[chosen][:, whole].sum(axis=0) for chosen in (rate > mean, rate <= mean))
    return np.where(known, rate, mean), not differ_in_time(bright, faint, 0.03)
