"""Gathering the time that tables list as lost, and searching their triggers for more."""

from functools import partial

import numpy as np

from momos.events.activity import Activity, spikes
from momos.events.cuts import SPAN, WHOLE_ARRAY, Cuts, spans
from momos.events.dropouts import find_dropouts
from momos.events.good_times import (
    Cause,
    runs,
)
from momos.events.hot_pixels import find_flickers
from momos.events.lost_time import LostTime, fiber_cells
from momos.events.silent_pixels import Silence, find_silent_blocks
from momos.events.timing import Window

#: A fault can hide another, so a fiber is searched again, up to this many times.
ROUNDS = 4
#: Triggers from fewer pixels than this do not show that a whole fiber was recording.
LEAST_PIXELS = 12
_NO_SPANS = np.empty(0, SPAN)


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
    fibers, width = (
        slice(None) if fiber is None else slice(fiber, fiber + 1),
        activity.cells.shape[2],
    )
    pixels = np.array([[WHOLE_ARRAY]]) if fiber is None else fiber * width + np.c_[:width]
    # The slots at its ends are cut with a silence, as it takes an unknown part of them.
    starts, stops = np.r_[0, edges[uncut]], np.r_[edges[uncut + 1], timeline.ticks]

    def counts_here(first: int, stop: int) -> bool:
        around = np.array([starts[first], stops[stop]]) >> timeline.slice_shift
        firing = activity.cells[max(around[0] - 4, 0) : around[1] + 5, fibers].any(axis=0)
        # What all fibers share has been judged with all their triggers.
        margin = (stop - first) // 4
        is_own = fiber is None or activity.pulse[uncut[first + margin : stop - margin]].any()
        return bool(is_own and firing.sum() >= LEAST_PIXELS)

    def placed(silences: np.ndarray) -> np.ndarray:
        first, stop = silences[[counts_here(*each) for each in silences]].T
        return spans(pixels, np.c_[starts[first], stops[stop]], Cause.SILENT)

    pulse = activity.pulse[uncut, fibers].sum(axis=1, dtype=np.int64)
    sure, unsure = find_dropouts(pulse, 1 << timeline.slot_shift)
    return placed(sure), placed(unsure)


def _pixel_faults(
    activity: Activity, cuts: Cuts, fiber: int, line_sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sure and the doubtful spans in which some of a fiber's pixels were at fault."""
    counts, live, duration = fiber_cells(activity, cuts, fiber)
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
            if verdict is Silence.FAULT:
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
