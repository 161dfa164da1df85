"""Spans in which a whole fiber or array recorded nothing, told from those of a dark source.

Light fades, or leaves sky and dark counts behind. A readout stops dead, at its full rate.
"""

from dataclasses import dataclass

import numpy as np

from momos.events.activity import SURPRISE, clumping
from momos.events.good_times import runs

#: The rate at an edge is that of this many triggers, and is held against the rate further off.
EDGE_TRIGGERS = 32
#: The light fades if the first is below this share of the second, and flashes if above its inverse.
FADED = 0.4
#: An edge is seen to be sharp if it takes less than this share of the silence, or these ticks.
SHARP_SHARE = 1 / 20
SHARP_TICKS = 5000
#: A rate of this many times the mean is a flare.
FLARE = 4
#: With several silences that take this share of the time, the source may be flashing.
FLASHING_SHARE = 0.45
#: With less than this share of the time left, it may be one flash, or the clock may be wrong.
LEAST_LIT_SHARE = 0.05


@dataclass(frozen=True)
class _Edges:
    """One side of each silence: whether it has one, and how the triggers there behave.

    `level` is their `rate` over that of the triggers further off.
    """

    present: np.ndarray
    rate: np.ndarray
    surprising: np.ndarray
    level: np.ndarray
    fades: np.ndarray
    sharp: np.ndarray


def find_dropouts(pulse: np.ndarray, slot: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the silences that are faults, and those that may be, as (n, 2) ranges of slots.

    Parameters
    ----------
    pulse : ndarray
        The triggers in each slot of time.
    slot : int
        The ticks in a slot.
    """
    every = runs(pulse == 0)
    if len(every):
        pulse = pulse / clumping(pulse)
    mean_rate = pulse.sum() / max(len(pulse), 1)
    silences = every[(every[:, 1] - every[:, 0]) * mean_rate > SURPRISE / 2]
    length = silences[:, 1] - silences[:, 0]
    if not len(silences):
        return silences, silences
    sides = (
        _edges(pulse[::-1], len(pulse) - silences[:, 0], length, slot),
        _edges(pulse, silences[:, 1], length, slot),
    )
    suspect = np.all([side.surprising | ~side.present for side in sides], axis=0)
    suspect &= np.any([side.present & ~side.fades for side in sides], axis=0)
    sure = suspect & np.all([side.sharp | ~side.present for side in sides], axis=0)
    # Both edges together can show a fading that neither does alone.
    edges = np.maximum(sum(side.present for side in sides), 1)
    dimming = sum(np.log(side.level + 1e-9) * side.present for side in sides)
    sure &= dimming > -3.5 * np.sqrt(edges / EDGE_TRIGGERS)
    # That a readout should fail just at the top of a flare is too much of a coincidence.
    rates = np.maximum(sides[0].rate, sides[1].rate)
    sure &= rates < FLARE * pulse.sum() / (len(pulse) - length.sum())
    none = silences[:0]
    if not suspect.any():
        return none, none
    rate = np.median(rates[suspect])
    alike = every[np.diff(every)[:, 0] > max(np.median(length[suspect]) / 4, 15 / rate)]
    others, share = len(alike) - suspect.sum(), np.diff(alike).sum() / len(pulse)
    regular = _is_regular(alike, len(pulse))
    if others >= 3 * suspect.sum() or (regular and share > 0.2):
        return none, none
    flashing = share > (FLASHING_SHARE if len(alike) > 1 else 1 - LEAST_LIT_SHARE)
    if regular or flashing or others >= max(3, suspect.sum()):
        return none, silences[suspect]
    return silences[sure], silences[suspect & ~sure]


def _edges(pulse: np.ndarray, first: np.ndarray, length: np.ndarray, slot: int) -> _Edges:
    """Examine the triggers that follow silences, from the slots `first` on."""
    before = np.r_[0, np.cumsum(pulse)]
    # The first slot may be partly in the silence.
    start = np.minimum(first + 1, len(pulse))
    span = np.maximum(np.searchsorted(before, before[start] + EDGE_TRIGGERS) - start, 1)
    limits = np.minimum(start + np.multiply.outer([0, 1, 4, 16], span), len(pulse))
    triggers, slots = np.diff(before[limits], axis=0), np.diff(limits, axis=0)
    near, middle, far = triggers / np.maximum(slots, 1)
    fades = near < FADED * np.maximum(middle, far)
    brief = np.maximum(SHARP_SHARE * length, SHARP_TICKS / slot)
    return _Edges(
        present=(triggers[0] >= EDGE_TRIGGERS) & (slots[1] > span),
        rate=near,
        surprising=(triggers[0] * np.log1p(length / span) > SURPRISE + 4) & (middle > FADED * near),
        level=near * slots[1:].sum(axis=0) / np.maximum(triggers[1:].sum(axis=0), 1),
        fades=fades,
        sharp=~fades & ((span == 1) | (span < brief)),
    )


def _is_regular(silences: np.ndarray, slots: int) -> bool:
    """Tell whether silences recur with one period all through the exposure."""
    periods = np.diff(silences[:, 0])
    if len(periods) < 3:
        return False
    period = np.median(periods)
    on_time = abs(periods / period - 1) < 0.1
    return bool(on_time.mean() >= 0.65 and (len(silences) + 1) * period > 0.8 * slots)
