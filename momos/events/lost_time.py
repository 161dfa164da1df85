"""The time that an exposure lost, and what that leaves to each pixel."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momos.errors import MomosWarning
from momos.events.activity import Activity, Timeline, differ_in_time, light_by_slice
from momos.events.cuts import WHOLE_ARRAY, Cuts, spans
from momos.events.good_times import (
    LEAST_LIVE_SHARE,
    PIXEL_GAP,
    Cause,
    GoodTimes,
    merge_intervals,
    runs,
)
from momos.events.table import TICKS_PER_SECOND
from momos.events.timing import Window
from momos.quality import Quality

#: Time that a table lists as lost is worth a warning from this share of the exposure.
NOTABLE_SHARE = 1e-3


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

    def of_source(self, steady: np.ndarray) -> "Coverage":
        """Return the shares of the light alone, if this part of each fiber's triggers is steady."""
        steady = steady[:, np.newaxis]
        light = self.light + (self.light - self.time) * steady / (1 - steady)
        return self._replace(light=light.clip(0, 1))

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
            rate, unlike = _light_curve(*fiber_cells(activity, self.cuts, fiber))
            if rate is not None and rate @ duration > 0:
                result.light[fiber] = 1 - rate @ lost / (rate @ duration)
                off = result.time[fiber] / np.maximum(result.light[fiber], 1e-9) - 1
                result.light_error[fiber] = unlike * abs(off) / np.maximum(off + 1, 1)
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
        if not len(found):
            return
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
    "{} If it was the light that went out, extract with `check_live_time=False`."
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


def fiber_cells(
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


def _light_curve(
    counts: np.ndarray, live: np.ndarray, duration: np.ndarray
) -> tuple[np.ndarray | None, float]:
    """Return a fiber's relative brightness in each slice, and how much its pixels' own differ.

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
        return None, 0.0
    # Where no pixel was live, the mean is the best guess.
    known = steady > 0
    rate = light_by_slice(counts, live, np.ones(len(rates))) / np.maximum(duration, 1e-9)
    mean = np.average(rate, weights=duration * known)
    exposed = duration @ live
    whole = exposed >= 0.98 * exposed.max()
    bright, faint = (counts[chosen][:, whole].sum(axis=0) for chosen in (rate > mean, rate <= mean))
    if_steady = duration[rate > mean].sum() / duration.sum()
    return np.where(known, rate, mean), _unlikeness(bright, faint, if_steady)


def _unlikeness(bright: np.ndarray, faint: np.ndarray, if_steady: float) -> float:
    """Return the scatter between pixels in how far they vary, over how far the fiber does.

    `bright` and `faint` are their triggers in the fiber's bright and faint times, and `if_steady`
    the share that the first would hold of a steady light.
    """
    if not differ_in_time(bright, faint, 0):
        return 0.0 if bright.any() else 1.0
    totals = (bright + faint).clip(1)
    share = bright.sum() / totals.sum()
    excess = (bright / totals - share) ** 2 - share * (1 - share) / totals
    scatter = np.sqrt(max(np.average(excess, weights=totals.clip(max=100)), 0))
    return float(min(scatter / max(abs(share - if_steady), 1e-9), 1))
