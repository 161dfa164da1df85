"""Cosmic-ray bursts: the coincidences in a table that light or a faulty clock cannot explain."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from momos.errors import MomosWarning
from momos.events.axes import Fold
from momos.events.good_times import merge_intervals
from momos.events.pulses import find_pulses
from momos.events.table import TICKS_PER_SECOND, PhotonTable
from momos.events.tally import Hits

#: An excess must stand this many sigma above its surroundings, and involve this many pixels.
SIGNIFICANCE = 7
LEAST_PIXELS = 10

# Lengths of time, in microseconds. Anything longer than LONGEST is light.
LONGEST = 2500
BLOCK = 512
REACH = 6 * BLOCK
FLANK = 12 * BLOCK

#: The first look takes the median of this many blocks as their level, and is easier to pass.
SEGMENT_BLOCKS = 16
SEGMENTS_AT_ONCE = 4096
FIRST_LOOK_SIGNIFICANCE = 4
#: An excess must be this many times the change in level across it, or it is a flare's onset.
LEAST_CONTRAST = 4
#: Below this, it must also outdo the light's own variation, or it is noise on a crest.
CLEAR_SIGNIFICANCE = 12


@dataclass(frozen=True)
class Excess:
    """A brief excess, in slots: its core, the stretch that holds it all, and the level around."""

    core_start: int
    core_stop: int
    start: int
    stop: int
    level: float


class ExcessFinder:
    """The search of one table's hits.

    Parameters
    ----------
    hits : ndarray
        The number of pixels that fired in each slot.
    slot : int
        The length of a slot in microseconds, which divides `BLOCK`.
    """

    def __init__(self, hits: np.ndarray, slot: int) -> None:
        self._hits = hits
        self._longest = LONGEST / slot
        self._block, self._reach, self._flank = BLOCK // slot, REACH // slot, FLANK // slot

    def __iter__(self) -> Iterator[Excess]:
        covered = 0
        for peak in self._peaks():
            if peak >= covered and (excess := self._examine(peak)):
                beside = [self._examine(p) for p in self._peaks_beside(excess) if p >= covered]
                found = [excess, *filter(None, beside)]
                covered = max(each.stop for each in found)
                yield from sorted(found, key=lambda each: each.core_start)

    def _peaks(self) -> Iterator[int]:
        """Yield the brightest slot of each place that deserves a closer look."""
        size = self._block * SEGMENT_BLOCKS * SEGMENTS_AT_ONCE
        for first in range(0, len(self._hits), size):
            piece = self._hits[first : first + size]
            for block in self._bright_blocks(piece).tolist():
                start = block * self._block
                if start < len(piece):
                    yield first + start + int(piece[start : start + self._block].argmax())

    def _peaks_beside(self, excess: Excess) -> Iterator[int]:
        """Yield the peaks that the first look missed for being too near a brighter one."""
        near = 2 * self._block
        for start, stop in (excess.start - near, excess.start), (excess.stop, excess.stop + near):
            hits = self._hits[max(start, 0) : stop]
            if hits.max(initial=0) > excess.level + 5 * np.sqrt(excess.level + 1):
                yield max(start, 0) + int(hits.argmax())

    def _bright_blocks(self, hits: np.ndarray) -> np.ndarray:
        """Find the blocks that, alone or with their neighbours, rise above the local median."""
        blocks = np.add.reduceat(hits, np.arange(0, len(hits), self._block), dtype=np.int32)
        segments = np.pad(blocks, (0, -len(blocks) % SEGMENT_BLOCKS), "reflect")
        level = np.sort(segments.reshape(-1, SEGMENT_BLOCKS))[:, SEGMENT_BLOCKS // 2 - 1]
        level = level.repeat(SEGMENT_BLOCKS)[: len(blocks)]
        rise = np.pad(blocks - level, 1)
        before, here, after = rise[:-2], rise[1:-1], rise[2:]
        noise = FIRST_LOOK_SIGNIFICANCE * np.sqrt(level + 1)
        alone = here > np.maximum(noise, LEAST_PIXELS / 2)
        together = before + here + after > np.maximum(noise * np.sqrt(3), LEAST_PIXELS / 2)
        return np.flatnonzero((alone | together) & (here >= before) & (here >= after))

    def _examine(self, peak: int) -> Excess | None:
        """Decide whether the slots around a peak hold a brief excess."""
        flanks = self._flanks(peak)
        if not flanks:
            return None
        levels = [count / slots for count, slots in flanks]
        level = max(levels)
        start, stop, significance = self._best_interval(peak, *flanks[levels.index(level)])
        core = self._hits[start:stop].astype(float)
        total = core.sum() - level * len(core)
        # One pixel adds at most a hit to each slot, so two noisy ones are no coincidence.
        if significance < SIGNIFICANCE or total - 2 * len(core) < LEAST_PIXELS:
            return None
        duration = _duration(core, level)
        change = level - min(levels)
        if significance < CLEAR_SIGNIFICANCE:
            change = max(change, self._variability(peak))
        # At either end of the table, half of a longer flash could be out of sight.
        if duration > self._longest * len(flanks) / 2 or total / duration < LEAST_CONTRAST * change:
            return None
        step = int(np.ceil(duration / 3))
        edges = self._edge(start, -step, level), self._edge(stop, step, level)
        return Excess(start, stop, *edges, level)

    def _sorted_blocks(self, start: int, stop: int) -> np.ndarray:
        hits = self._hits[max(start, 0) : max(stop, 0)]
        whole = hits[: len(hits) - len(hits) % self._block]
        return np.sort(whole.reshape(-1, self._block).sum(axis=1, dtype=np.int64))

    def _variability(self, peak: int) -> float:
        """Return how much the hits in a slot vary around a peak, beyond Poisson noise."""
        blocks = self._sorted_blocks(peak - 8 * self._flank, peak + 8 * self._flank)
        low, median, high = blocks[len(blocks) * np.arange(1, 4) // 4]
        return max(high - low - 2 * np.sqrt(median + 1), 0) / self._block

    def _flanks(self, peak: int) -> list[tuple[int, int]]:
        """Return the hits and slots on each side of a peak, leaving out other bursts there."""
        flanks = []
        for start in (peak - self._reach - self._flank, peak + 1 + self._reach):
            blocks = self._sorted_blocks(start, start + self._flank)
            if 2 * len(blocks) * self._block >= self._flank:
                median = blocks[len(blocks) // 2]
                quiet = blocks[blocks <= median + 5 * np.sqrt(median + 1)]
                flanks.append((int(quiet.sum()), len(quiet) * self._block))
        return flanks

    def _best_interval(self, peak: int, off: int, off_slots: int) -> tuple[int, int, float]:
        """Return the most significant interval that holds the peak, and its significance."""
        first = max(peak - self._reach, 0)
        hits = self._hits[first : peak + 1 + self._reach]
        cumulative = np.concatenate([[0], hits.cumsum(dtype=float)])
        starts = np.arange(peak - first + 1)[:, None]
        stops = np.arange(peak - first + 1, len(cumulative))
        on = cumulative[stops] - cumulative[starts]
        significance = _on_off_significance(on, stops - starts, off, off_slots)
        row, column = divmod(int(significance.argmax()), len(stops))
        return first + row, first + int(stops[column]), float(significance[row, column])

    def _edge(self, edge: int, step: int, level: float) -> int:
        """Step outwards past the first stretch that looks quiet.

        That stretch is cut as well. What is kept was then never looked at, so it is unbiased.
        """
        for _ in range(self._reach // abs(step)):
            start, stop = sorted((edge, edge + step))
            edge = min(max(edge + step, 0), len(self._hits))
            expected = level * abs(step)
            if self._hits[max(start, 0) : stop].sum() <= expected + 2 * np.sqrt(expected):
                break
        return edge


def _on_off_significance(
    on: np.ndarray, on_slots: np.ndarray, off: int, off_slots: int
) -> np.ndarray:
    """Return the sigma by which one Poisson rate exceeds another, by their likelihood ratio."""

    def log_likelihood(count: np.ndarray | int, slots: np.ndarray | int) -> np.ndarray:
        return count * np.log(np.maximum(count, 1) / slots)

    apart = log_likelihood(on, on_slots) + log_likelihood(off, off_slots)
    ratio = apart - log_likelihood(on + off, on_slots + off_slots)
    return np.sqrt(2 * ratio.clip(0)) * (on * off_slots > off * on_slots)


def _duration(hits: np.ndarray, level: float) -> float:
    """Return the slots that an excess would fill if it were flat, corrected for Poisson noise.

    Two sharp bursts close together are brief by this measure, however far their interval reaches.
    """
    excess = hits - level
    squares = (excess**2).sum() - hits.sum()
    return min(excess.sum() ** 2 / squares, len(hits)) if squares > 0 else len(hits)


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


def find_bursts(
    hits: Hits, table: PhotonTable, fold: Fold | None = None, offset: float = 0
) -> np.ndarray:
    """Return the ticks at which each burst in a table starts and stops, as (n, 2), ascending.

    Where the coincidences are not like cosmic rays, there is a warning and none are returned.

    Parameters
    ----------
    hits : Hits
        How many pixels fired in each slot of time.
    table : PhotonTable
        The file that they come from.
    fold, offset : optional
        The phase of a source whose pulses are to be kept, and the table's start on its time axis.
    """
    slot, total = 1 << hits.shift, int(hits.counts.sum(dtype=np.int64))
    spikes, in_spikes = _count_spikes(hits.counts, NO_BURSTS)
    if spikes > MOST_RATE * max(table.exptime, 0.1) and in_spikes > total / 2:
        fast = fold is not None and fold.period * MOST_RATE < 4
        return _keep(table, "they cannot be told from such fast pulses" if fast else _SHARED_TIMES)
    excesses = found = list(ExcessFinder(hits.counts, slot))
    if fold is not None:
        excesses = _without_pulses(found, hits.counts, slot, fold, offset)
    if not excesses:
        return NO_BURSTS
    bursts = merge_intervals(np.array([(each.start, each.stop) for each in excesses], np.int64))
    if excesses is found and _is_all_bunched(hits.counts, bursts, total):
        return _keep(table, _SHARED_TIMES)
    if _is_pulsed(hits.counts, excesses, slot):
        return _keep(table, "its flashes repeat regularly, like those of a pulsed source")
    if (share := np.diff(bursts).sum() / len(hits.counts)) > MOST_TIME_SHARE:
        return _keep(table, f"they would take {share:.0%} of the exposure, which is implausible")
    _warn_if_regular(table, np.array([excess.core_start for excess in excesses]) * slot)
    return bursts * slot


def _without_pulses(
    excesses: list[Excess], hits: np.ndarray, slot: int, fold: Fold, offset: float
) -> list[Excess]:
    """Return the excesses that are not pulses; if none is a pulse, the same list."""

    def are_pulses(found: list[Excess]) -> np.ndarray:
        cores = np.array([(each.core_start, each.core_stop) for each in found]).reshape(-1, 2)
        levels = np.array([each.level for each in found])
        return find_pulses(hits, slot / TICKS_PER_SECOND, offset, cores, levels, fold)

    pulses = list(compress(excesses, are_pulses(excesses)))
    if not pulses:
        return excesses
    # A cosmic ray beside a pulse joins it in one long excess. It shows once the pulses are hidden.
    hidden, usual = hits.copy(), np.median([each.core_stop - each.core_start for each in pulses])
    for each in pulses:
        if each.core_stop - each.core_start <= 1.5 * usual + 1:
            hidden[each.start : each.stop] = round(each.level)
    rest = list(ExcessFinder(hidden, slot))
    return list(compress(rest, ~are_pulses(rest)))


def _keep(table: PhotonTable, reason: str) -> np.ndarray:
    warnings.warn(
        f"No cosmic-ray bursts were removed from {table.path}: {reason}. All its photons are kept.",
        MomosWarning,
        stacklevel=3,
    )
    return NO_BURSTS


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
            "pulses of light, extract with `reject_bursts=False`.",
            MomosWarning,
            stacklevel=3,
        )
