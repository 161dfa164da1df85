"""Finding orders that light the array although the instrument does not list them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from momos.calibration.calibration import Calibration
from momos.calibration.fibers import NewFlat
from momos.errors import CalibrationError, MomosError
from momos.quality import Quality
from momos.response import model
from momos.response.sorting import sort_histograms
from momos.response.spread_function import SpreadFunction

#: An unlisted order counts from this share of the flat's photons. It needs the second share while
#: simple peaks fit with a goodness over the third number, since their wings may pass for it.
_LEAST_SHARE, _LEAST_ROUGH_SHARE, _GOOD_FIT = 0.004, 0.03, 1.05
_MOST_UNLISTED = 4
#: A fit leaves light unexplained past these misfits: with the lines' shape learnt, and before.
_POOR_FIT, _POOR_ROUGH_FIT = 0.015, 0.08
#: Misfits are alike unless one is this many times the other.
_BETTER = 1.5


@dataclass(frozen=True)
class Attempt:
    """A calibration, and why each fiber that failed did."""

    calibration: Calibration
    refusals: list[CalibrationError]

    @property
    def failed(self) -> bool:
        """Whether no fiber was calibrated."""
        return len(self.refusals) == len(self.calibration.solutions)


def with_unlisted_orders(flat: NewFlat, attempt: Callable[[NewFlat], Attempt]) -> Attempt:
    """Calibrate with the orders listed, or with more if those leave light unexplained."""
    # Learning a line shape from the wrong orders takes long, so plain cases are seen to first.
    simple = flat.first_look()
    misfit = _misfit(flat, simple)
    plain = misfit > _POOR_ROUGH_FIT or (simple and _above(flat, simple) > _LEAST_SHARE)
    result = None if plain else attempt(flat)
    wider = None
    if result is None or _misfit(flat, result.calibration.msf) > _POOR_FIT:
        wider = _best_attempt(_better_fits(flat, misfit), attempt)
    if wider and not wider.failed and (not result or len(wider.refusals) <= len(result.refusals)):
        result = wider
    result = result or attempt(flat)
    if result.failed and wider:
        more = sum(wider.calibration.msf.unlisted)
        cause = f"The flat shows {more} more peak{'s' * (more > 1)} than spectrograph.orders lists."
        return replace(
            wider, refusals=[CalibrationError(f"{each} {cause}") for each in wider.refusals]
        )
    if result.failed or not any(result.calibration.msf.unlisted):
        return result
    notes = (*result.calibration.notes, _describe(flat, result.calibration.msf))
    return replace(result, calibration=replace(result.calibration, notes=notes))


def _misfit(flat: NewFlat, msf: SpreadFunction | None) -> float:
    """Return how badly an MSF explains the flat, with failed pixels and light above its peaks."""
    if msf is None or not np.any(fitted := msf.window[..., 1] > 0):
        return np.inf
    failed = msf.quality[:, 0] & (Quality.BAD_FIT | Quality.ORDER_AMBIGUOUS) != 0
    return float(msf.misfit.max() + 0.2 * np.mean(failed[fitted]) + 3 * _above(flat, msf))


def _above(flat: NewFlat, msf: SpreadFunction) -> float:
    """Return the share of the flat above the top peak, beyond pile-up and false counts."""
    msf, fibers = msf.every_order(), slice(len(msf.shape))
    triggers, clock = flat.flat.total[fibers], flat.counted.clock[fibers]
    over = np.arange(msf.grid.bins) >= model.windows(msf.shape, msf.energy, msf.grid.bins)[..., 1:]
    false = 0 if flat.flat.false_counts is None else flat.flat.false_counts[fibers]
    above = np.sum((msf.flat - false) * over, axis=2) / np.maximum(triggers, 1)
    above -= clock.pileup_chance(triggers) * triggers
    return max(float(np.quantile(above[msf.window[..., 1] > 0], 0.7)), 0)


def _better_fits(flat: NewFlat, misfit: float) -> list[NewFlat]:
    """Add one order after another while that helps; return the ways to add them that fit best."""
    best: list[NewFlat] = []
    first = flat.counted.instrument.orders[0] - flat.unlisted[0]
    for added in range(1, _MOST_UNLISTED + 1):
        misfits = {}
        for below in range(min(added, first - 1) + 1):
            unlisted = flat.unlisted[0] + below, flat.unlisted[1] + added - below
            with suppress(MomosError):  # The grating may have no such orders.
                if (msf := replace(flat, unlisted=unlisted).first_look()) and _all_lit(flat, msf):
                    misfits[unlisted] = _misfit(flat, msf)
        least = min(misfits.values(), default=np.inf)
        if _BETTER * least < misfit:
            kept = [each for each in misfits if misfits[each] < _BETTER * least]
            best, misfit = [replace(flat, unlisted=each) for each in kept], least
        # Where nothing fitted, two orders may be missing.
        if misfit < _POOR_FIT or (misfit != least and (misfit < np.inf or added > 1)):
            break
    return best


def _all_lit(flat: NewFlat, msf: SpreadFunction) -> bool:
    """Tell whether the outermost unlisted orders are lit, and no dark one lies among lit ones."""
    least = _LEAST_SHARE if np.nanmedian(msf.goodness) < _GOOD_FIT else _LEAST_ROUGH_SHARE
    shares, (below, above) = _shares(flat, msf), msf.unlisted
    lit = np.flatnonzero(shares > least)
    ends = (not below or shares[0] > least) and (not above or shares[-1] > least)
    return bool(ends and len(lit) and lit[-1] - lit[0] + 1 == len(lit))


def _best_attempt(flats: list[NewFlat], attempt: Callable[[NewFlat], Attempt]) -> Attempt | None:
    """Calibrate with the flat under whose orders the lamp shows the most lines."""
    if len(flats) < 2:
        return attempt(flats[0]) if flats else None
    rough = [attempt(replace(each, learns=False)) for each in flats]
    lines = [sum(own.lines["used"].sum() for own in each.calibration.solutions) for each in rough]
    return attempt(flats[np.argmax(lines)]) if any(lines) else rough[0]


def _shares(flat: NewFlat, msf: SpreadFunction) -> np.ndarray:
    """Return each modelled order's share of the flat's photons, in the fibers that `msf` has."""
    orders, fibers = replace(flat, unlisted=msf.unlisted).modelled.orders, slice(len(msf.shape))
    triggers, clock = flat.flat.total[fibers], flat.counted.clock[fibers]
    arguments = msf.flat, triggers, orders, clock, "boundaries", flat.workers
    result = sort_histograms(msf.every_order(), *arguments)
    usable = (result.quality & ~Quality.UNLIT == 0) & np.isfinite(result.counts)
    photons = np.sum(result.counts, axis=(0, 2), where=usable)
    return photons / max(photons.sum(), 1)


def _describe(flat: NewFlat, msf: SpreadFunction) -> str:
    orders = replace(flat, unlisted=msf.unlisted).modelled.orders
    shares = dict(zip(orders, _shares(flat, msf), strict=True))
    found = [f"{m} ({shares[m]:.1%})" for m in orders if m not in flat.counted.instrument.orders]
    return (
        f"The flat has light that spectrograph.orders does not list, in order {' and '.join(found)}"
        ". It is modelled, and left out of the spectra; list it there to extract it too."
    )
