"""Cosmic-ray bursts: the coincidences in a table that light or a faulty clock cannot explain."""

import warnings

import numpy as np

from momos.errors import MomosWarning
from momos.events.coincidence import REACH, Excess, ExcessFinder
from momos.events.table import TICKS_PER_SECOND, PhotonTable
from momos.events.tally import Hits

NO_BURSTS = np.empty((0, 2), np.int64)

#: Cosmic rays are not believed past this share of an exposure, or this many sharp ones a second.
MOST_TIME_SHARE = 0.25
MOST_RATE = 200
#: Coincidences that repeat within this many microseconds are the pulses of a source.
LONGEST_PERIOD = 110_000
SLOTS_AT_ONCE = 2**18

_SHARED_TIMES = (
    "many pixels share their arrival times all through it, as when a simulator reuses its random "
    "numbers or a readout rounds its clock"
)


def find_bursts(hits: Hits, table: PhotonTable) -> np.ndarray:
    """Return the ticks at which each burst in a table starts and stops, as (n, 2), ascending.

    Where the coincidences are not like cosmic rays, there is a warning and none are returned.

    Parameters
    ----------
    hits : Hits
        How many pixels fired in each slot of time.
    table : PhotonTable
        The file that they come from.
    """
    slot, total = 1 << hits.shift, int(hits.counts.sum(dtype=np.int64))
    spikes, in_spikes = _count_spikes(hits.counts, NO_BURSTS)
    if spikes > MOST_RATE * max(table.exptime, 0.1) and in_spikes > total / 2:
        return _keep(table, _SHARED_TIMES)
    excesses = list(ExcessFinder(hits.counts, slot))
    if not excesses:
        return NO_BURSTS
    bursts = _merge(excesses)
    if _is_all_bunched(hits.counts, bursts, total):
        return _keep(table, _SHARED_TIMES)
    if _is_pulsed(hits.counts, excesses, slot):
        return _keep(table, "its flashes repeat regularly, like those of a pulsed source")
    if (share := np.diff(bursts).sum() / len(hits.counts)) > MOST_TIME_SHARE:
        return _keep(table, f"they would take {share:.0%} of the exposure, which is implausible")
    _warn_if_regular(table, np.array([excess.core_start for excess in excesses]) * slot)
    return bursts * slot


def _keep(table: PhotonTable, reason: str) -> np.ndarray:
    warnings.warn(
        f"No cosmic-ray bursts were removed from {table.path}: {reason}. All its photons are kept.",
        MomosWarning,
        stacklevel=3,
    )
    return NO_BURSTS


def _merge(excesses: list[Excess]) -> np.ndarray:
    """Join stretches that touch or overlap."""
    starts, stops = np.sort([(excess.start, excess.stop) for excess in excesses], axis=0).T
    apart = starts[1:] > stops[:-1]
    return np.column_stack([starts[np.r_[True, apart]], stops[np.r_[apart, True]]]).astype(np.int64)


def _count_spikes(hits: np.ndarray, bursts: np.ndarray) -> tuple[int, int]:
    """Count the slots outside bursts that tower over a neighbour, however small, and their hits."""
    spikes = in_spikes = 0
    for first in range(0, len(hits), SLOTS_AT_ONCE):
        piece = hits[first : first + SLOTS_AT_ONCE + 2].astype(np.int32)
        towers = piece[1:-1] >= 6 + 3 * np.minimum(piece[:-2], piece[2:])
        slots = first + 1 + np.flatnonzero(towers)
        slots = slots[np.searchsorted(bursts.ravel(), slots, "right") % 2 == 0]
        spikes += len(slots)
        in_spikes += int(hits[slots].sum(dtype=np.int64))
    return spikes, in_spikes


def _is_all_bunched(hits: np.ndarray, bursts: np.ndarray, total: int) -> bool:
    """Tell whether most hits are coincident, and no steady light is left without the bursts."""
    rest = total - sum(int(hits[start:stop].sum(dtype=np.int64)) for start, stop in bursts)
    _, in_spikes = _count_spikes(hits, bursts)
    return rest - in_spikes < total / 2 and (in_spikes > rest / 4 or rest < len(bursts) / 10)


def _is_pulsed(hits: np.ndarray, excesses: list[Excess], slot: int) -> bool:
    """Tell whether three quarters of the excesses have an echo after one and the same delay.

    The echo is sought in the hits, so it shows even if most pulses were too faint to be found.
    """
    width = int(np.median([excess.core_stop - excess.core_start for excess in excesses])) + 2
    length = min(LONGEST_PERIOD // slot, len(hits) // 2) + width
    starts = [e.core_start - 1 for e in excesses if 0 < e.core_start <= len(hits) - length]
    if len(starts) < 3 or length <= REACH // slot + width:
        return False
    stack = np.array([hits[start : start + length] for start in starts[:: len(starts) // 200 + 1]])
    cumulative = np.pad(stack.cumsum(axis=1, dtype=np.int64), ((0, 0), (1, 0)))
    sums = cumulative[:, width:] - cumulative[:, :-width]
    profile = np.quantile(sums, 0.25, axis=0, method="lower")
    profile = profile - np.median(profile)
    return bool(profile[max(width, REACH // slot) :].max() > 0.5 * profile[0])


def _warn_if_regular(table: PhotonTable, ticks: np.ndarray) -> None:
    """Slow, sharp and regular flashes could be either light or interference, so say so."""
    gaps = np.diff(ticks)
    if len(gaps) >= 5 and np.mean(abs(gaps / np.median(gaps) - 1) < 0.01) >= 0.8:
        warnings.warn(
            f"The bursts removed from {table.path} come every "
            f"{np.median(gaps) / TICKS_PER_SECOND:.4g} s, which cosmic rays do not. If they are "
            "pulses of light, extract with --no-reject-bursts.",
            MomosWarning,
            stacklevel=3,
        )
