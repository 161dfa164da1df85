"""Refusing exposures that are not what they are given as, too bright, or of other instruments."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from momos.calibration.exposures import BinnedExposure
from momos.errors import CalibrationError
from momos.instrument import Instrument
from momos.response.neighbors import local_median

# In a spectrum of lines, more than this share of the photons stands above the local level.
_LINE_SHARE = 0.3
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
