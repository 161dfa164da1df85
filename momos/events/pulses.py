"""Telling the pulses of a source whose period is known from cosmic-ray bursts."""

import numpy as np

from momos.events.axes import Fold

#: A flash is held against the same phase in up to this many cycles on either side.
CYCLES_BESIDE = 16
#: It is an ordinary pulse unless it is this many sigma, and this many times, above their excess.
OUTLYING_SIGMA, OUTLYING_FACTOR = 5, 2
#: Flashes keep to one phase if cosmic rays would do so less often than this.
CHANCE = 1e-4
#: They may wander by this many seconds, or by this share of the period.
JITTER, JITTER_SHARE = 5e-4, 0.02


def find_pulses(
    hits: np.ndarray, slot: float, offset: float, cores: np.ndarray, levels: np.ndarray, fold: Fold
) -> np.ndarray:
    """Return which brief excesses in a table are pulses.

    One is if the cycles beside it are as bright at that phase. Of the rest, those are that keep
    to one phase, as giant or sporadic pulses do. A cosmic ray that lands on a pulse is neither.

    Parameters
    ----------
    hits : ndarray
        The number of pixels that fired in each slot of time.
    slot, offset : float
        The seconds in a slot, and from the exposure's start to the table's.
    cores, levels : ndarray
        The first and the stop slot of each excess, (n, 2), and the hits in a slot around it.
    fold : Fold
        The source's phase at each time.
    """
    cycles = fold.cycles_at(offset + slot * cores.mean(axis=1))
    pulses = np.zeros(len(cores), bool)
    turns = np.r_[-CYCLES_BESIDE:0, 1 : CYCLES_BESIDE + 1]
    for number, (start, stop) in enumerate(cores.tolist()):
        seconds = np.interp(cycles[number] + turns, fold.cycles, fold.times, np.inf, np.inf)
        # A slot more on each side takes in a pulse that falls differently across the slots.
        width = stop - start + 2
        firsts = np.round((seconds - offset) / slot - width / 2)
        firsts = firsts[(firsts >= 0) & (firsts + width <= len(hits))].astype(np.intp)
        if len(firsts):
            beside = hits[firsts[:, np.newaxis] + np.arange(width)].sum(axis=1)
            own = hits[max(start - 1, 0) : stop + 1].sum()
            pulses[number] = _is_ordinary(float(own), beside, levels[number] * width)
    rest = np.flatnonzero(~pulses)
    reach = min(max(JITTER / fold.period, JITTER_SHARE), 0.1)
    pulses[rest] = _keep_to_a_phase(cycles[rest] % 1, reach)
    return pulses


def _is_ordinary(own: float, beside: np.ndarray, level: float) -> bool:
    """Tell whether the other cycles have a pulse here, and these hits are like theirs."""
    low, usual, high = np.quantile(beside, [0.25, 0.5, 0.75])
    if usual <= level + 2 * np.sqrt((level + 1) / len(beside)):
        return False
    sigma = max(np.sqrt(usual + 1), high - low)
    return bool(own - level < OUTLYING_FACTOR * (usual - level) + OUTLYING_SIGMA * sigma)


def _keep_to_a_phase(phases: np.ndarray, reach: float) -> np.ndarray:
    """Find the phases that lie in or beside a crowd, which a uniform scatter would not make."""
    if len(phases) < 3:
        return np.zeros(len(phases), bool)
    from scipy.special import bdtrc

    def near(others: np.ndarray) -> np.ndarray:
        around = np.sort(np.r_[others - 1, others, others + 1])
        return np.searchsorted(around, phases + reach) - np.searchsorted(around, phases - reach)

    chance = bdtrc(near(phases) - 2, len(phases) - 1, 2 * reach) * min(len(phases), 1 / reach)
    return near(phases[chance < CHANCE]) > 0
