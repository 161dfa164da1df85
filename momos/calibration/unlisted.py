"""Finding orders that light the array although the instrument does not list them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from momos.calibration.calibration import Calibration
from momos.calibration.fibers import NewFlat
from momos.errors import CalibrationError, MomosError
from momos.quality import Quality
from momos.response import model
from momos.response.sorting import sort_histograms

#: An unlisted order counts from this share of the flat's photons. It needs the second share while
#: the lines' shape is not learnt, since their wings pass for it.
_LEAST_SHARE, _LEAST_ROUGH_SHARE = 0.004, 0.03
#: How many orders are tried on each side, in turn, while none fits.
_FIRST_TRIES = 1, 2
_MOST_UNLISTED = 4
#: A fit leaves light unexplained past this goodness, or this share of failed pixels.
_POOR_FIT, _MANY_FAILED = 1.3, 0.05
_GOOD_FIT = 1.05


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
    """Calibrate with the orders listed, and with more if those leave light unexplained."""
    listed = attempt(flat)
    found = _search(flat, attempt) if _leaves_light(flat, listed.calibration) else flat.unlisted
    if found != flat.unlisted:
        wider = attempt(replace(flat, unlisted=found))
        if not wider.failed and len(wider.refusals) <= len(listed.refusals):
            listed = wider
    if listed.failed or not any(listed.calibration.msf.unlisted):
        return listed
    notes = (*listed.calibration.notes, _describe(flat, listed.calibration))
    return replace(listed, calibration=replace(listed.calibration, notes=notes))


def _leaves_light(flat: NewFlat, calibration: Calibration) -> bool:
    msf, triggers = calibration.msf.every_order(), flat.flat.total
    fitted = msf.window[..., 1] > 0
    if not fitted.any():
        return bool(np.median(triggers) > 200)
    top = model.windows(msf.shape, msf.energy, msf.grid.bins)[..., 1:]
    above = np.sum(msf.flat * (np.arange(msf.grid.bins) >= top), axis=2) / np.maximum(triggers, 1)
    if msf.dark is not None:
        false = np.sum(msf.dark.rate * (np.arange(msf.grid.bins) >= top), axis=2)
        above -= false * flat.counted.clock.live_time / np.maximum(triggers, 1)
    above -= flat.counted.clock.pileup_chance(triggers) * triggers
    failed = msf.quality[:, 0] & (Quality.BAD_FIT | Quality.ORDER_AMBIGUOUS) != 0
    return bool(
        np.quantile(above[fitted], 0.7) > _LEAST_SHARE
        or np.median(msf.goodness[fitted]) > _POOR_FIT
        or np.mean(failed[fitted]) > _MANY_FAILED
    )


def _search(flat: NewFlat, attempt: Callable[[NewFlat], Attempt]) -> tuple[int, int]:
    """Fit simple peaks with orders to spare, until those at both ends are dark."""
    most = min(flat.counted.instrument.orders[0] - 1, _MOST_UNLISTED), _MOST_UNLISTED
    found, spare, tried = flat.unlisted, list(_FIRST_TRIES), set()
    while spare:
        below, above = (min(lit + spare[0], limit) for lit, limit in zip(found, most, strict=True))
        if (below, above) in tried:
            break
        tried.add((below, above))
        try:
            rough = attempt(replace(flat, unlisted=(below, above), learns=False, paper=False))
        except MomosError:  # The grating has no such orders.
            break
        if rough.failed:
            spare.pop(0)
            continue
        shares = _shares(flat, rough.calibration)
        exact = np.nanmedian(rough.calibration.msf.goodness) < _GOOD_FIT
        lit = shares > (_LEAST_SHARE if exact else _LEAST_ROUGH_SHARE)
        lit_below, lit_above = np.flatnonzero(lit[:below]), np.flatnonzero(lit[::-1][:above])
        found = int(below - lit_below.min(initial=below)), int(above - lit_above.min(initial=above))
        spare = [1] if 0 < below == found[0] or above == found[1] else []
    return found


def _shares(flat: NewFlat, calibration: Calibration) -> np.ndarray:
    """Return each modelled order's share of the flat's photons."""
    orders = replace(flat, unlisted=calibration.msf.unlisted).modelled.orders
    arguments = flat.flat.counts, flat.flat.total, orders, flat.counted.clock, "boundaries"
    result = sort_histograms(calibration.msf.every_order(), *arguments, flat.workers)
    usable = (result.quality & ~Quality.UNLIT == 0) & np.isfinite(result.counts)
    photons = np.sum(result.counts, axis=(0, 2), where=usable)
    return photons / max(photons.sum(), 1)


def _describe(flat: NewFlat, calibration: Calibration) -> str:
    orders = replace(flat, unlisted=calibration.msf.unlisted).modelled.orders
    shares = dict(zip(orders, _shares(flat, calibration), strict=True))
    found = [f"{m} ({shares[m]:.1%})" for m in orders if m not in calibration.instrument.orders]
    return (
        f"The flat has light that spectrograph.orders does not list, in order {' and '.join(found)}"
        ". It is modelled, and left out of the spectra; list it there to extract it too."
    )
