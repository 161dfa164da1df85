"""What a calibration says of one fiber's detector, shaped (order, pixel); NaN where flagged."""

import numpy as np

from momos.calibration.calibration import Calibration
from momos.instrument.geometry import FWHM_PER_SIGMA
from momos.quality import Quality
from momos.response import model
from momos.response.spread_function import select_fiber

_STEP = 1e-4


def resolving_power(calibration: Calibration, fiber: int) -> np.ndarray:
    """Return R_MKID: the energy of the reference wavelength over each peak's FWHM in energy."""
    shape, energy = calibration.msf.shape[fiber], calibration.msf.energy
    rise = model.centers(shape, energy + _STEP) - model.centers(shape, energy - _STEP)
    own = (1 + energy) * rise / (2 * _STEP) / (FWHM_PER_SIGMA * model.sigmas(shape, energy))
    to_reference = (
        calibration.wavelength[fiber] / calibration.instrument.detector.reference_wavelength
    )
    return _usable_only(own.T * to_reference.to_value(""), calibration, fiber)


def bleed(calibration: Calibration, fiber: int) -> np.ndarray:
    """Return the share of each order's photons that fall between another order's boundaries."""
    return _usable_only(select_fiber(calibration.msf, fiber).bleed()[0], calibration, fiber)


def flat_light(calibration: Calibration, fiber: int) -> np.ndarray:
    """Return the flat's rate, with that of flagged samples taken from their neighbours."""
    rate, quality = calibration.flat_rate[fiber], calibration.msf.quality[fiber]
    # An order too faint to place still has its rate measured.
    measured = (quality & ~int(Quality.UNLIT) == 0) & np.isfinite(rate)
    light, pixels = np.zeros(rate.shape), np.arange(rate.shape[1])
    for index, known in enumerate(measured):
        if known.any():
            light[index] = np.interp(pixels, pixels[known], rate[index, known]).clip(0)
    return light


def flagged(calibration: Calibration, fiber: int) -> dict[Quality, np.ndarray]:
    """Return the samples that carry each flag that occurs."""
    quality = calibration.quality[fiber]
    return {flag: marked for flag in Quality if (marked := quality & int(flag) != 0).any()}


def _usable_only(values: np.ndarray, calibration: Calibration, fiber: int) -> np.ndarray:
    return np.where(calibration.quality[fiber] == 0, values, np.nan)
