"""Pixels that recorded nothing while others did, told from pixels that got no light.

The optics blur every edge in a spectrum, and a source that dims does so for the pixels around too.
So silence is a fault where it ends in a cliff, or where its neighbours carry on as they were.
"""

from collections import Counter
from collections.abc import Iterator
from enum import Enum, auto
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momos.events.activity import (
    SURPRISE,
    clumping,
    differ_in_time,
    robust_light,
    sharpest_line,
    spikes,
)
from momos.events.good_times import runs

#: The fewest and the most pixels on each side that a silent block is held against.
LEAST_FLANK, MOST_FLANK = 24, 128
#: The fewest triggers, in and out of the silence, with which pixels can bear witness.
LEAST_WITNESS = 10
#: Among many that are silent together, a pixel's own silence need be only this surprising.
LEAST_SURPRISE = 2.5
LEAST_SCATTERED = 8
#: No spectrum is empty for this many pixels between two stretches that have no empty place.
WIDE = 48

#: A range of slices and a range of pixels.
Block = tuple[slice, slice]


class Silence(Enum):
    """What a silence is."""

    FAULT = auto()
    LIGHT = auto()
    DOUBT = auto()
    #: The block does not go out at once, though parts of it may.
    FADING = auto()


def find_silent_blocks(
    counts: np.ndarray, live: np.ndarray, line_sigma: float
) -> Iterator[tuple[Block, Silence]]:
    """Yield the blocks of one fiber that fell silent for a time, and are not due to the light.

    Parameters
    ----------
    counts, live : ndarray
        By (slice, pixel), the triggers, and the share of the slice that the pixel was live for.
    line_sigma : float
        The σ of an unresolved line in pixels.
    """
    court = _Court(counts, live, line_sigma)
    unjudged, spans = live.copy(), Counter[tuple[int, int]]()
    for times, pixels in court.candidates:
        if court.surprise(times, pixels, unjudged).sum() > SURPRISE:
            block, verdict = court.judge(times, pixels)
            if verdict is not Silence.FADING:
                unjudged[block] = 0
            if verdict in (Silence.FAULT, Silence.DOUBT):
                spans[times.start, times.stop] += 1
                yield block, verdict
    # A readout's pixels may lie all over the fiber, each too faint to be missed on its own.
    ends = np.linspace(0, len(counts), 17).astype(int)[1:-1].tolist()
    for start, stop in [
        *(span for span, _ in spans.most_common(3)),
        *((end, len(counts)) for end in ends),
        *((0, end) for end in ends[::-1]),
    ]:
        for pixel in court.scattered(slice(start, stop), unjudged):
            # Its own silence, which reaches beyond the span that it shares.
            fired = np.r_[-1, np.flatnonzero(counts[:, pixel]), len(counts)]
            place = np.searchsorted(fired, start)
            block = slice(fired[place - 1] + 1, fired[place]), slice(pixel, pixel + 1)
            unjudged[block] = 0
            yield block, Silence.FAULT


def _candidates(counts: np.ndarray, light: np.ndarray) -> list[Block]:
    """Return the empty runs of time in groups of 1, 2, 4... pixels, the most surprising first."""
    found, pixels, width = [], counts.shape[1], 1
    lit_by = np.r_[0, np.cumsum(light)]
    while counts.shape[1] > 1:
        totals = counts.sum(axis=0, dtype=float)
        empty = counts == 0
        # Of n triggers, none falls in a share f of the light with the chance (1 - f)**n.
        least = -np.expm1(-SURPRISE / np.maximum(totals, 1e-9))
        if not empty.any():
            break
        groups = np.flatnonzero(empty.any(axis=0) & (totals > 0))
        groups = groups[_may_hold_run(empty[:, groups], light, least[groups])]
        limits = runs(np.pad(empty[:, groups].T, ((0, 0), (0, 1))).ravel())
        group, (first, stop) = groups[limits[:, 0] // len(lit_by)], (limits % len(lit_by)).T
        surprise = -totals[group] * np.log1p(-(lit_by[stop] - lit_by[first]).clip(max=1 - 1e-9))
        surprise /= clumping(counts[:, groups])[limits[:, 0] // len(lit_by)]
        for i in np.flatnonzero(surprise > SURPRISE):
            across = slice(int(group[i]) * width, min((int(group[i]) + 1) * width, pixels))
            found.append((surprise[i], (slice(int(first[i]), int(stop[i])), across)))
        paired = counts[:, ::2].copy()
        paired[:, : counts.shape[1] // 2] += counts[:, 1::2]
        counts, width = paired, 2 * width
    return [block for _, block in sorted(found, key=lambda pair: -pair[0])]


def _may_hold_run(empty: np.ndarray, light: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Find the columns that are empty through a share `least` of the light on end."""
    dark, longest = np.zeros((2, empty.shape[1]), np.float32)
    for row, share in zip(empty, light.astype(np.float32), strict=True) if empty.size else ():
        dark += share
        dark *= row
        np.maximum(longest, dark, out=longest)
    return longest > 0.99 * least


class _Court:
    """Judges silent blocks by the triggers of the other pixels, in and out of their time."""

    def __init__(self, counts: np.ndarray, live: np.ndarray, line_sigma: float) -> None:
        self._counts, self._live, self._light = counts, live, robust_light(counts, live)
        self._totals = counts.sum(axis=0, dtype=float)
        # A hot pixel that rests is not silent, and is no witness.
        self._towering, self._sigma = spikes(self._totals), line_sigma
        self._exposed = np.maximum(self._light.astype(live.dtype) @ live, 1e-9)
        self._whole = ~self._towering & (self._exposed > 0.9 * self._exposed.max())
        #: The empty runs that chance does not explain, the most surprising first.
        self.candidates = _candidates(counts * ~self._towering, self._light)
        self._witnesses = self._whole.copy()
        for _, pixels in self.candidates:
            self._witnesses[pixels] &= pixels.stop - pixels.start > 1

    @cached_property
    def _before(self) -> np.ndarray:
        before = np.zeros((len(self._counts) + 1, len(self._totals)))
        for row, own in enumerate(self._counts):
            np.add(before[row], own, out=before[row + 1])
        return before

    @cached_property
    def _clumping(self) -> np.ndarray:
        return clumping(self._counts)

    def surprise(self, times: slice, pixels: slice, live: np.ndarray) -> np.ndarray:
        """Return -log of the chance for each pixel to be silent in its `live` part of a time."""
        share = self._light[times].astype(live.dtype) @ live[times, pixels] / self._exposed[pixels]
        return -(self._totals * ~self._towering)[pixels] * np.log1p(-share.clip(max=1 - 1e-6))

    def scattered(self, times: slice, live: np.ndarray) -> list[int]:
        """Return the pixels silent in a time, if they are too many and lie among sound ones."""
        at_first = ~self._counts[times][:8].any(axis=0) & (self._totals > 0)
        if at_first.sum() < LEAST_SCATTERED:
            return []
        inside = self._before[times.stop] - self._before[times.start]
        outside, surprise = self._totals - inside, self.surprise(times, slice(None), live)
        telling = surprise > LEAST_SURPRISE * self._clumping
        silent = telling & (inside == 0)
        by_chance = np.exp(-surprise / self._clumping)[telling].sum()
        if silent.sum() < 3 * by_chance + 5 * np.sqrt(by_chance) + LEAST_SCATTERED:
            return []
        firing = (inside > 0) & self._whole
        beside = np.convolve(silent, [1, 0, 1], "same") * firing
        if beside.sum() < 0.7 * silent.sum() or differ_in_time(
            inside[firing], outside[firing], 0.1
        ):
            return []
        # Beside a dark place in a spectrum, the pixels would be dim.
        share = beside @ inside / (beside @ self._totals)
        usual = inside[firing].sum() / self._totals[firing].sum()
        return np.flatnonzero(silent).tolist() if share > 0.9 * usual else []

    def judge(self, times: slice, seed: slice) -> tuple[Block, Silence]:
        """Widen a silence to all the pixels that share it, and say what it is."""
        inside = self._before[times.stop] - self._before[times.start]
        outside = np.where(self._towering, 0, self._totals - inside)
        firing = np.r_[-1, np.flatnonzero((inside > 0) & ~self._towering), len(inside)]
        place = np.searchsorted(firing, seed.start)
        first, stop = firing[place - 1] + 1, firing[place]
        lit = first + np.flatnonzero(outside[first:stop])
        pixels = slice(int(lit[0]), int(lit[-1]) + 1)
        return (times, pixels), self._verdict(times, pixels, inside, outside, stop - first)

    def _verdict(
        self, times: slice, pixels: slice, inside: np.ndarray, outside: np.ndarray, empty: int
    ) -> Silence:
        width, own = pixels.stop - pixels.start, outside[pixels]
        sides = _sides(inside, pixels)
        if self._dims_beside(times, pixels, inside):
            return Silence.LIGHT
        if _cliff(sides, self._sigma) > SURPRISE / 2:
            return Silence.FAULT
        if width >= WIDE and width * _floor(sides, width) > SURPRISE:
            return Silence.FAULT
        if self._fades(times, pixels):
            return Silence.FADING
        sound = self._whole & ~spikes(inside)
        others = self._witnesses & sound
        others[pixels] = False
        # Where a line would fit in the `empty` pixels, the rest of the spectrum must be as it was.
        rest = others | (sound & (inside > 0) & (empty > 3 * self._sigma))
        if differ_in_time(inside[rest], outside[rest], 0.2):
            return Silence.LIGHT
        reach = int(np.clip(2 * width, LEAST_FLANK, MOST_FLANK))
        around = np.zeros_like(others)
        around[max(pixels.start - reach, 0) : pixels.stop + reach] = True
        around[pixels] = False
        near, lit = around & others, around & (self._totals > LEAST_WITNESS)
        if differ_in_time(inside[near], outside[near], 0.2):
            return Silence.LIGHT
        # A sky line hardly feels an eclipse, so only pixels as faint as the block's edge can tell.
        level = np.median(np.r_[own[:8], own[-8:]])
        peers = near & (outside <= 1.5 * level + 3 * np.sqrt(level))
        seen, expected = inside[peers].sum(), outside[peers].sum()
        weighty = outside[near].sum() >= 0.5 * own.sum() * min(reach / width, 1)
        if min(seen, expected) >= LEAST_WITNESS and weighty and (lit & near).sum() >= lit.sum() / 3:
            expected *= inside[near].sum() / outside[near].sum()
            surprise = _surprise(inside[near].sum(), outside[near].sum(), own.sum())
            if not 0.7 < seen / expected < 1.5 or surprise < SURPRISE - 5:
                return Silence.LIGHT
            if seen > 0.4 * expected + 3 * np.sqrt(0.4 * expected):
                return Silence.FAULT
        return self._without_witnesses(times, own, inside * sound, outside)

    def _without_witnesses(
        self, times: slice, own: np.ndarray, inside: np.ndarray, outside: np.ndarray
    ) -> Silence:
        """Judge lines that go out with nothing around them, as those of a lamp may."""
        firing = inside > 0
        slices = np.count_nonzero(self._light[times])
        usual = outside[firing].sum() * slices / max(np.count_nonzero(self._light) - slices, 1)
        as_usual = usual / 2 < inside[firing].sum() < 2 * usual
        if not as_usual or differ_in_time(inside[firing], outside[firing], 0.2):
            return Silence.LIGHT
        lines = len(runs(own > LEAST_WITNESS))
        return Silence.FAULT if len(own) >= len(inside) / 8 and lines >= 3 else Silence.DOUBT

    def _dims_beside(self, times: slice, pixels: slice, inside: np.ndarray) -> bool:
        """Tell whether a narrow block's bright neighbour dims with it, as when a line moves off."""
        if pixels.stop - pixels.start >= WIDE:
            return False
        for own, next_to in (pixels.start, pixels.start - 1), (pixels.stop - 1, pixels.stop):
            if 0 <= next_to < len(inside) and self._totals[next_to] > self._totals[own] / 4:
                share = self._light[times] @ self._live[times, next_to] / self._exposed[next_to]
                expected = self._totals[next_to] * share
                # One that stops or starts a little apart from the block has a single silence.
                flickers = len(runs(self._counts[times, next_to] == 0)) > 1
                if flickers and expected > LEAST_WITNESS and inside[next_to] < 0.3 * expected:
                    return True
        return False

    def _fades(self, times: slice, pixels: slice) -> bool:
        """Tell whether a block was dim just before or after its silence."""
        seen = self._counts[:, pixels].sum(axis=1)
        exposure = self._light * self._live[:, pixels].mean(axis=1)
        exposure[times] = 0
        expected = exposure * seen.sum() / max(exposure.sum(), 1e-30)
        # The slices next to the silence are partly in it.
        for end in (np.arange(times.start - 2, -1, -1), np.arange(times.stop + 1, len(seen))):
            end = end[: np.searchsorted(expected[end].cumsum(), 3 * LEAST_WITNESS) + 1]
            if expected[end].sum() > LEAST_WITNESS and seen[end].sum() < 0.3 * expected[end].sum():
                return True
        return False


def _surprise(inside: float, outside: float, own: float) -> float:
    """Return -log of the chance that `own` triggers all miss a time that holds others' `inside`."""

    def log_ways(a: float, b: float) -> float:
        return float(a * np.log1p(b / a) + b * np.log1p(a / b))

    return log_ways(inside, outside + own) - log_ways(inside, outside)


def _sides(triggers: np.ndarray, run: slice) -> list[np.ndarray]:
    """Return the triggers on each side of a run of pixels, going outwards."""
    return [side for side in (triggers[: run.start][::-1], triggers[run.stop :]) if len(side)]


def _cliff(sides: list[np.ndarray], line_sigma: float) -> float:
    """Return the fewest triggers that the optics must have spilled from the sides into a run.

    Through a Gaussian of width σ, three pixels in a row keep to n₀ n₂ ≥ n₁² exp(-1 / σ²).
    """
    spilled, wider_than_line = 0.0, int(3 * line_sigma) + 3
    for side in sides:
        if len(side) >= wider_than_line and (least := side[:wider_than_line].min()) > 0:
            spilled += least**2 / side[:2].max()
    return spilled * float(np.exp(-1 / sharpest_line(line_sigma) ** 2))


def _floor(sides: list[np.ndarray], width: int) -> float:
    """Return the triggers a pixel in the faintest place on either side of a run this wide."""
    window, reach = max(8, min(width, MOST_FLANK) // 8), int(np.clip(width, WIDE, MOST_FLANK))
    means = [
        sliding_window_view(side[:reach], window).mean(axis=1).min()
        for side in sides
        if len(side) >= window
    ]
    return float(min(means, default=0))


def find_dead_stretches(
    triggers: np.ndarray, by_order: np.ndarray, usable: np.ndarray, line_sigma: float
) -> Iterator[tuple[slice, Silence]]:
    """Yield the runs of one fiber's pixels that never fired, unless the light explains it.

    Parameters
    ----------
    triggers : ndarray
        Each pixel's triggers in the exposure.
    by_order : ndarray
        The photons by (order, pixel).
    usable : ndarray
        The pixels that worked in the flat. No others are expected to fire.
    line_sigma : float
        The σ of an unresolved line in pixels.
    """
    places = np.flatnonzero(usable)
    working, by_order = triggers[places].astype(float), np.nan_to_num(by_order[:, places])
    silences = runs(working == 0)
    if not len(silences):
        return
    # The brighter neighbour sets a cheap limit, which spares a faint spectrum's many empty pixels.
    local = np.convolve(np.pad(working, 8), np.ones(16) / 8, "valid")
    for first, stop in silences[local[silences].max(axis=1) * np.diff(silences)[:, 0] > SURPRISE]:
        pixels, width = slice(places[first], places[stop - 1] + 1), stop - first
        if _cliff(_sides(np.where(usable, triggers, 0.0), pixels), line_sigma) > SURPRISE:
            yield pixels, Silence.FAULT
            continue
        sides = _sides(working, slice(first, stop))
        floor = _floor(sides, width)
        soft = [s[0] + np.sqrt(s[0] + 1) < max(floor, np.mean(s[:4])) / 2 for s in sides]
        if width * floor < SURPRISE or all(soft):
            continue
        # A forest of lines has narrow gaps, so those count only in a smooth continuum.
        top = np.quantile(np.concatenate([side[:WIDE] for side in sides]), 0.9)
        if width < WIDE and (any(soft) or top > 1.5 * floor + 3 * np.sqrt(floor)):
            continue
        # A black line lies in one order. It silences a pixel only if no other is lit there.
        around = np.sort(by_order[:, max(first - WIDE, 0) : stop + WIDE].sum(axis=1))
        in_several = around[:-1].sum() > 0.2 * around.sum()
        yield pixels, Silence.FAULT if in_several else Silence.DOUBT
