"""Telling the pixels that a source of known period lights and leaves from faulty ones."""

from dataclasses import replace

import numpy as np

from momos.events.axes import Fold
from momos.events.cuts import WHOLE_ARRAY, Cuts
from momos.events.good_times import Cause
from momos.events.lost_time import LostTime

#: The bins of phase that are compared, if they were seen in this many cycles.
PHASES, LEAST_CYCLES = 32, 1.9
#: No single outage makes the shares that two such phases lost differ by this much.
LEAST_CONTRAST = 0.75


def without_periodic(lost: LostTime, fold: Fold, shape: tuple[int, ...]) -> LostTime:
    """Clear pixels that seem to fail at the same phases in each cycle, as under a moving line."""
    found = np.r_[lost.faults, lost.doubts]
    found = found[(found["cause"] != Cause.LISTED) & (found["pixel"] != WHOLE_ARRAY)]
    fold, periodic = replace(fold, bins=PHASES), np.zeros(shape, bool)
    times = replace(lost, cuts=Cuts(lost.cuts.common).plus(found)).good_times(shape[1])
    live_time = fold.time_in(times.intervals)
    repeated = live_time >= LEAST_CYCLES * fold.period / PHASES
    for fiber in np.unique(found["pixel"] // shape[1]) if repeated.any() else ():
        shares = fold.pixel_shares(times, live_time, fiber, range(shape[1]))
        periodic[fiber] = np.ptp(shares[repeated], axis=0) >= LEAST_CONTRAST

    def left(spans: np.ndarray) -> np.ndarray:
        cleared = np.isin(spans["pixel"], np.flatnonzero(periodic))
        return spans[~cleared | (spans["cause"] == Cause.LISTED)]

    faults = left(lost.faults)
    cuts = Cuts(lost.cuts.common).plus(faults)
    return replace(lost, faults=faults, doubts=left(lost.doubts), cuts=cuts)
