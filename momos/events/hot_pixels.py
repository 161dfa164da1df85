"""Pixels that fire on noise, told from light by their neighbours, which light would reach too."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momos.events.activity import SURPRISE, robust_light, sharpest_line, spikes
from momos.events.good_times import Cause

#: A pixel deserves a closer look if some stretch of it is this many sigma off the fiber's light.
FIRST_LOOK = 5.4
FEW_SLICES = 64
#: The log-likelihood that each switch must earn, which is about that of the choice of its time.
SWITCH_COST = 5.0
#: What is left to earn then is only the choice of the pixel.
SWITCH_SURPRISE = 13.0
#: The higher level must be at least this many times the lower.
LEAST_CONTRAST = 1.05


def find_flickers(
    counts: np.ndarray, live: np.ndarray, duration: np.ndarray, line_sigma: float
) -> Iterator[tuple[int, np.ndarray, Cause]]:
    """Yield each such pixel of one fiber, the slices in which it was not itself, and how.

    Parameters
    ----------
    counts, live : ndarray
        By (slice, pixel), the triggers, and the share of the slice that the pixel was live for.
    duration : ndarray
        The live time of the array in each slice.
    line_sigma : float
        The σ of an unresolved line in pixels.
    """
    steady, light = duration / max(duration.sum(), 1), robust_light(counts, live)
    totals = counts.sum(axis=0)
    # Where the slices hold few triggers, the light is better taken as steady than as measured.
    doubt = 1 / (1 + np.minimum(totals, np.quantile(totals, 0.9)).sum() / (10 * len(counts)))
    light = (1 - doubt) * light + doubt * steady
    suspects = np.flatnonzero(_first_look(counts, light.astype(live.dtype)[:, np.newaxis] * live))
    if not len(suspects):
        return
    own, awake = counts[:, suspects].astype(float), live[:, suspects]
    high, surprise = _two_levels(own, light[:, np.newaxis] * awake, steady[:, np.newaxis] * awake)
    for index in np.flatnonzero(surprise > SWITCH_SURPRISE):
        pixel, on = int(suspects[index]), high[:, index]
        # A pixel with few dark counts shows more of a flare than the fiber does, and just then.
        still_fires = np.count_nonzero(own[~on, index]) > 2 * np.count_nonzero(np.diff(on))
        if still_fires and _rises_with(on, light / np.maximum(steady, 1e-12), steady > 0):
            continue
        states = np.array([on, ~on]) * (awake[:, index] > 0)
        around = slice(max(pixel - 3, 0), pixel + 4)
        seen, place = states @ counts[:, around], pixel - around.start
        # The neighbours may follow the fiber's light, or stay as they are while that changes.
        exposures = [states * curve @ live[:, around] for curve in (light, steady)]
        # Another hot pixel close by, which switches at other times, says nothing of the light.
        close = np.flatnonzero((abs(suspects - pixel) <= 3) & (surprise > 3 * SURPRISE))
        unlike = [suspects[other] for other in close if _switch_apart(on, high[:, other])]
        for exposure in exposures if len(unlike) == 1 else ():
            exposure[:, unlike[0] - around.start] = 0
        rates = seen[:, place] / np.maximum([each[:, place] for each in exposures], 1e-12)
        if states.any(axis=1).all() and np.all(rates[:, 0] > LEAST_CONTRAST * rates[:, 1]):
            causes = [_cause(seen, each, place, line_sigma) for each in exposures]
            if cause := causes[0] or causes[1]:
                yield pixel, on if cause is Cause.HOT else ~on, cause


def _rises_with(on: np.ndarray, brightness: np.ndarray, known: np.ndarray) -> bool:
    """Tell whether a pixel's high state is just the time in which the fiber is bright."""
    on, brightness = on[known], brightness[known]
    return bool(np.mean(on * (brightness - brightness.mean())) > 0.9 * on.std() * brightness.std())


def _switch_apart(one: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether two pixels' states are neither alike nor opposite."""
    together = np.mean(one & other) - one.mean() * other.mean()
    return bool(abs(together) < 0.8 * one.std() * other.std())


def _first_look(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Find the pixels that are off their share of the light once, or scatter about it too much."""
    expected = exposure * (counts.sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-12))
    odd = np.zeros(counts.shape[1], bool)
    while (slices := len(counts)) > 1:
        squares = _squared_sigmas(counts, expected)
        odd |= squares.max(axis=0) > FIRST_LOOK**2
        odd |= squares.sum(axis=0) > slices + FIRST_LOOK * np.sqrt(2 * slices) + 20
        # A long, weak excess shows only in a stretch that fits it well.
        for width in (2, 3) if 3 < slices <= FEW_SLICES else ():
            sums = (sliding_window_view(a, width, axis=0).sum(axis=-1) for a in (counts, expected))
            odd |= _squared_sigmas(*sums).max(axis=0) > FIRST_LOOK**2 * (1 - width / slices)
        counts, expected = _halve(counts), _halve(expected)
    return odd


def _squared_sigmas(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    off = np.sqrt(4 * counts + 1.5)
    off -= np.sqrt(4 * expected + 1.5)
    return np.square(off, out=off)


def _halve(values: np.ndarray) -> np.ndarray:
    paired = values[::2].copy()
    paired[: len(values) // 2] += values[1::2]
    return paired


def _two_levels(
    counts: np.ndarray, light: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each column as light, plus a steady rate that switches on and off.

    Return where it is on, and the log-likelihood that this gains, less the cost of the switches.
    """

    def likelihood(mean: np.ndarray) -> np.ndarray:
        return counts * np.log(mean + 1e-9) - mean

    def rate(triggers: np.ndarray, exposure: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return (triggers * chosen).sum(axis=0) / np.maximum((exposure * chosen).sum(axis=0), 1e-12)

    plain = light * rate(counts, light, np.ones(counts.shape, bool))
    # With no switching, a pixel may hold any mixture of the varying light and a steady one.
    level = time * rate(counts, time, np.ones(counts.shape, bool))
    mixtures = (mix * level + (1 - mix) * plain for mix in np.linspace(0, 1, 9))
    unswitched = np.max([likelihood(mean).sum(axis=0) for mean in mixtures], axis=0)
    best, gained = np.zeros(counts.shape, bool), np.zeros(counts.shape[1])
    # A brief strong excess and a long weak one need different starts.
    for width in (1, len(counts) // 8 + 1):
        excess = np.pad(counts - plain, ((width // 2 + 1, width), (0, 0))).cumsum(axis=0)
        excess = (excess[width:] - excess[:-width])[: len(counts)]
        on = excess > 0.4 * excess.max(axis=0)
        for _ in range(3):
            low = light * (rate(counts, light, ~on) + 0.5)
            high = low + time * rate(counts - low, time, on).clip(0)
            on = _likeliest_states(likelihood(high) - likelihood(low))
        gain = likelihood(np.where(on, high, low)).sum(axis=0) - unswitched
        gain -= SWITCH_COST * np.diff(on, axis=0).sum(axis=0)
        best, gained = np.where(gain > gained, on, best), np.maximum(gain, gained)
    return best, gained


def _likeliest_states(evidence: np.ndarray) -> np.ndarray:
    """Return where each column is on, given each slice's log-likelihood for that (Viterbi)."""
    lead = evidence.copy()
    for row in range(1, len(lead)):
        lead[row] += np.minimum(np.maximum(lead[row - 1], -SWITCH_COST), SWITCH_COST)
    on = lead > 0
    for row in range(len(lead) - 2, -1, -1):
        on[row] = np.where(abs(lead[row]) > SWITCH_COST, on[row], on[row + 1])
    return on


def _cause(seen: np.ndarray, lit: np.ndarray, own: int, line_sigma: float) -> Cause | None:
    """Say what ails the pixel `own`, or nothing if its neighbours change with it, as light would.

    `seen` and `lit` are the triggers and the light of some pixels, in its high and its low state.
    """
    ratio = lit[0] / np.maximum(lit[1], 1e-12)
    excess, variance = seen[0] - ratio * seen[1], seen[0] + ratio**2 * seen[1] + 1
    awake = lit.all(axis=0)
    if awake.sum() < 3:
        return None
    # A neighbour that never fires may be dead, so the next one stands in for it.
    working = np.flatnonzero(seen.any(axis=0) & awake)
    # Where one light rises as another falls, the change can pass through zero beside a pixel.
    if np.any(excess[working] < -0.25 * excess[own] - 4 * np.sqrt(variance[working])):
        return None
    for first, stop in (own, own + 1), (own - 1, own + 1), (own, own + 2):
        beside = np.r_[working[working < first][-1:], working[working >= stop][:1]]
        share = len(beside) / 2 if own < 3 or len(ratio) - own < 4 else 1
        spill = share * _spill(stop - first, line_sigma) * excess[max(first, 0) : stop].sum()
        found = abs(excess[beside]).sum()
        if found < 0.35 * spill and found + 3 * np.sqrt(variance[beside].sum() + 1) < spill:
            # Of its two states, the true one is the more like the neighbours'.
            usual = np.log(seen[:, beside] + 1).sum(axis=1) / max(len(beside), 1)
            off = abs(np.log(seen[:, own] + 1) - usual)
            is_dim = off[0] < min(off[1], 1) and not spikes(seen[0])[own]
            return Cause.SILENT if is_dim else Cause.HOT
    return None


def _spill(width: int, line_sigma: float) -> float:
    """Return the least light in the two pixels beside a group, for each photon in the group."""
    scale = math.sqrt(2) * sharpest_line(line_sigma)
    return math.erf((width / 2 + 1) / scale) / math.erf(width / 2 / scale) - 1


def find_steady_noise(triggers: np.ndarray, usable: np.ndarray, line_sigma: float) -> np.ndarray:
    """Find one fiber's pixels that outshine their neighbours by more than any line could."""
    around = sliding_window_view(np.pad(triggers * usable, 2), 5)[:, [0, 1, 3, 4]].max(axis=1)
    # A line may hide behind two bad pixels, or the array's end.
    judged = usable & (sliding_window_view(np.pad(usable, 2), 5).sum(axis=1) >= 4)
    spilled = triggers * math.exp(-1 / sharpest_line(line_sigma) ** 2) / 1.5
    return judged & (np.sqrt(spilled) > np.sqrt(around) + 3)
