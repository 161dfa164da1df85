"""Refusing exposures that are not what they are given as, or not from the same detector."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from momos.calibration.exposures import BinnedExposure
from momos.errors import CalibrationError
from momos.events.exposure import Exposure
from momos.instrument import Instrument
from momos.quality import Quality
from momos.response.neighbors import local_median
from momos.response.sorting import OrderCounts

# In a spectrum of lines, more than this share of the photons stands above the local level.
_LINE_SHARE = 0.3
# The deviance a photon that no model error explains; another detector's gains give far more.
_FOREIGN_MISFIT = 0.1
# With over this share of its triggers in saturated pixels, that is why an exposure is refused.
_SATURATED_SHARE = 0.05


@contextmanager
def naming_saturation(exposures: Mapping[str, BinnedExposure]) -> Iterator[list[str]]:
    """Give notes on the exposures that are too bright, and make that the cause of a refusal."""
    notes, cause = [], None
    for role, counted in exposures.items():
        triggers, clock = counted.histograms.total, counted.clock
        # A lone pixel that fires on noise is hot, and no fault of the light.
        typical = np.array([local_median(row, row >= 0, half_width=1) for row in triggers])
        saturated = clock.saturated(typical) & ~counted.flagged
        if role == "dark" or not saturated.any():
            continue
        fastest = np.max((typical / np.maximum(clock.live_time, 1e-9))[saturated])
        notes.append(
            f"The {role.split()[0]} {counted.exposure.name} is saturated: {saturated.sum()} pixels "
            f"record up to {fastest:,.0f} counts/s, so fast that pulses pile up or are lost past "
            "correcting. Take it again with less light, and for longer."
        )
        if typical[saturated].sum() > _SATURATED_SHARE * typical.sum():
            cause = cause or notes[-1]
        if role == "flat" and saturated.mean() > 0.5:
            raise CalibrationError(notes[-1])
    try:
        yield notes
    except CalibrationError as refusal:
        if cause is None:
            raise
        raise CalibrationError(cause) from refusal


def check_flat_is_continuum(flat: np.ndarray, lamp: np.ndarray | None, name: str) -> None:
    """Refuse a flat made of lines, given the triggers (fiber, pixel) of the flat and the lamp."""
    in_flat = _share_in_lines(flat)
    if lamp is not None and in_flat > max(0.1, 3 * _share_in_lines(lamp)):
        raise CalibrationError(
            f"The flat {name} shows emission lines, and the lamp a continuum: they look swapped. "
            "Give the continuum as `flat` and the line lamp as `lamp`."
        )
    if in_flat > _LINE_SHARE:
        raise CalibrationError(
            f"The flat {name} has {in_flat:.0%} of its photons in narrow lines. It may be a lamp, "
            "swapped with the flat, or its resIDs may be out of order. Give a continuum as `flat`."
        )


def check_same_design(one: Instrument, other: Instrument, names: str) -> None:
    """Refuse two instruments whose samples are not the same; `names` says whose they are."""
    if one.shape != other.shape or not np.allclose(one.wavelength, other.wavelength, rtol=0.03):
        raise CalibrationError(
            f"{names} come from different instruments: {_describe(one)}, and {_describe(other)}. "
            "Use exposures and a calibration of one instrument."
        )


def check_same_detector(
    exposure: Exposure, result: OrderCounts, triggers: np.ndarray, reference: str
) -> None:
    """Refuse an exposure whose phases do not follow the MSF, which comes from `reference`."""
    for fiber, photons in enumerate(triggers):
        judged = np.isfinite(result.counts[fiber]).all(axis=0) & (photons >= 3)
        judged &= result.quality[fiber, 0] & Quality.SATURATED == 0
        if _is_foreign(result.excess[fiber, judged], photons[judged]):
            where = f" in fiber {fiber}" if len(triggers) > 1 else ""
            raise CalibrationError(
                f"The phases in {exposure.name} do not follow the peaks of {reference}{where}. It "
                "likely comes from another detector, or from this one with other gains, another "
                "phase unit or other resIDs. Use a flat taken with the same detector and settings."
            )


def _is_foreign(excess: np.ndarray, photons: np.ndarray) -> bool:
    """Tell whether pixels with this excess deviance and these photons miss their peaks at large."""
    if len(photons) < 8:
        return False
    misfit, bright = np.minimum(excess / photons, 1), photons >= 100
    # Dark counts spoil only the faint pixels, so bright ones that fit settle the matter.
    if bright.sum() >= 16 and np.median(misfit[bright]) < _FOREIGN_MISFIT / 2:
        return False
    # Each pixel has one vote, so that a few hot ones do not decide.
    weight = np.minimum(photons, 30)
    return bool(np.average(misfit, weights=weight) > _FOREIGN_MISFIT + 5 / np.sqrt(weight.sum()))


def _share_in_lines(triggers: np.ndarray) -> float:
    """Return the share of photons above the local level, in features wider than a pixel."""
    above = 0.0
    everywhere = np.ones(triggers.shape[1], dtype=bool)
    despiked = np.array([local_median(row, everywhere, half_width=1) for row in triggers])
    for row in despiked:
        # Dead pixels must not make the live ones look like lines.
        level = local_median(row, row > 0 if np.mean(row > 20) > 0.3 else everywhere, half_width=25)
        above += np.maximum(row - 1.2 * level - 3 * np.sqrt(level + 1), 0).sum()
    return above / max(despiked.sum(), 1)


def _describe(instrument: Instrument) -> str:
    fibers, _, pixels = instrument.shape
    first, last = instrument.spectrograph.orders
    return f"{instrument.name} (orders {first} to {last}, {fibers} x {pixels} pixels)"
