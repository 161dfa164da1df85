"""Calibrating flux with a standard star."""

import os
import warnings
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from momos.errors import CalibrationError, MomosError, MomosWarning
from momos.sources.base import as_source
from momos.spectra.extraction import FLUX_UNIT, Extraction, check_fiber
from momos.spectra.merging import Merged, merge
from momos.spectra.resampling import interpolate, line_sigma
from momos.spectra.smoothing import Estimate, adaptive_ratio, reliable, window_sum
from momos.units import HC

#: Vacuum nm of the bands of O2 and H2O, where the air absorbs in lines.
TELLURIC_BANDS = (
    (586, 600),
    (626, 634),
    (646, 652),
    (686, 746),
    (758, 773),
    (784, 846),
    (890, 1000),
    (1060, 1230),
    (1250, 1520),
    (1720, 2090),
    (2350, 5500),
)
# Half-widths of the smoothing, as shares of the wavelength.
_WIDEST, _NARROWEST = 0.075, 0.025
# The bands are known to hold lines, so detail there needs little proof.
_BAND_THRESHOLD = 1.2
_LONGEST_BRIDGE = 8
_PHOTON_FLUX = (HC * u.eV / (u.s * u.m**2 * u.nm)).to_value(FLUX_UNIT)


def calibrate_flux(
    extraction: Extraction,
    standard: Extraction,
    reference: Any,
    *,
    fiber: int | None = None,
    telluric: bool = True,
) -> Extraction:
    """Calibrate every fiber with the standard in one `fiber` of another exposure, or of this one.

    `reference` is what `load_reference` takes.
    """
    _check_standard(extraction, standard)
    fiber = standard_fiber(standard, fiber)
    observed = merge(replace(standard, sensitivity=None, steps={}), fiber)
    sigma = line_sigma(standard.instrument, observed.wavelength)
    expected = _reference_flux(load_reference(reference), observed.edges, sigma)
    curve = _sensitivity(observed, expected, telluric)
    rows = extraction.wavelength.reshape(-1, extraction.wavelength.shape[-1])
    moved = np.swapaxes([interpolate(row, observed.wavelength, curve, sigma) for row in rows], 0, 1)
    sensitivity = reliable(Estimate(*moved.reshape(2, *extraction.counts.shape)))
    _check_coverage(extraction, sensitivity)
    inputs = {
        **extraction.provenance.inputs,
        "standard": standard.provenance.inputs.get("target", []),
        "reference": [_name(reference)],
    }
    return extraction.divide_flat().with_step(
        "flux",
        f"standard in fiber {fiber}, telluric lines {'removed' if telluric else 'left'}",
        sensitivity=sensitivity,
        provenance=replace(extraction.provenance, inputs=inputs),
    )


def load_reference(reference: Any) -> Any:
    """Return a star's source as it is, or else read a file or a specutils or synphot object."""
    star: Any = reference if hasattr(reference, "photon_flux") else as_source(reference)
    relative = getattr(star, "is_lamp", False) or getattr(star, "relative", False)
    if relative or not hasattr(star, "photon_flux"):
        raise MomosError("The reference has no absolute scale. Give the standard star's flux.")
    return star


def standard_fiber(standard: Any, fiber: int | None) -> int:
    """Return the fiber that holds the standard, which is never guessed."""
    fibers = standard.instrument.spectrograph.fibers
    if fiber is None and fibers > 1:
        raise MomosError("The standard's exposure has several fibers. Say which holds the star.")
    return check_fiber(0 if fiber is None else fiber, fibers, "standard's fiber")


def _name(reference: Any) -> str:
    if isinstance(reference, str | os.PathLike):
        return os.fsdecode(reference)
    return getattr(reference, "description", type(reference).__name__)


def _check_standard(extraction: Extraction, standard: Extraction) -> None:
    flat, other = extraction.flat.value, standard.flat.value
    if flat.shape != other.shape or not np.allclose(flat, other, rtol=1e-4, equal_nan=True):
        raise CalibrationError(
            "The standard and the target were extracted with different flats. "
            "Extract both with one calibration."
        )
    if extraction.sky is not None and standard.sky is None:
        warnings.warn(
            "The sky was subtracted from the target but not from the standard, where it counts "
            "as starlight. Subtract it from both, unless the standard is far brighter.",
            MomosWarning,
            stacklevel=4,
        )


def _reference_flux(reference: Any, edges: np.ndarray, sigma: float) -> np.ndarray:
    """Return the reference as the spectrograph would blur it, or zero where it has no data."""
    covered = reference.covers(edges).astype(float)
    per_nm = reference.photon_flux(edges) / np.diff(edges)
    flux = covered * per_nm * _PHOTON_FLUX * 2 / (edges[1:] + edges[:-1])
    reach = int(4 * sigma) + 1
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return covered * window_sum(flux, kernel) / window_sum(covered, kernel).clip(1e-12)


def _sensitivity(observed: Merged, expected: np.ndarray, telluric: bool) -> Estimate:
    """Return observed over expected: smooth across the star's lines, sharp in the air's."""
    wavelength = observed.wavelength
    usable = (observed.quality == 0) & (expected > 0)
    step = np.median(np.diff(np.log(wavelength)))
    widest, narrowest = (max(round(share / step), 2) for share in (_WIDEST, _NARROWEST))
    in_band = (np.searchsorted(np.ravel(TELLURIC_BANDS), wavelength) % 2 == 1) & telluric
    weight = _noise_weight(observed, usable, narrowest)
    data = weight * observed.flux, weight**2 * observed.variance
    smooth = adaptive_ratio(*data, weight * expected * ~in_band, widest, narrowest)
    sharp = adaptive_ratio(*data, weight * expected * in_band, widest, 0, _BAND_THRESHOLD)
    beside_data = window_sum(usable * 1.0, np.ones(2 * _LONGEST_BRIDGE + 1)) > 0
    known = np.where(in_band, usable, beside_data & (expected > 0))
    return Estimate(*np.where(known, np.where(in_band, sharp, smooth), np.nan))


def _noise_weight(observed: Merged, usable: np.ndarray, half_width: int) -> np.ndarray:
    """Return weights that play down noisy stretches, too smooth to follow lines or noise."""
    kernel = np.bartlett(half_width // 2 * 2 + 3)
    noise = window_sum(np.where(usable, np.sqrt(observed.variance), 0), kernel)
    number = window_sum(usable * 1.0, kernel)
    return np.divide(number, noise, out=np.zeros_like(noise), where=usable & (noise > 0))


def _check_coverage(extraction: Extraction, sensitivity: Estimate) -> None:
    light = np.where(extraction.quality == 0, np.nan_to_num(extraction.flat.value), 0)
    lost = np.isnan(sensitivity.value)
    advice = "Check the standard's fiber and exposure, and the reference's range and units."
    if lost.all():
        raise CalibrationError(f"The standard gives no response at any wavelength. {advice}")
    share = light[lost].sum() / max(light.sum(), 1e-300)
    if share > 0.1:
        warnings.warn(
            f"The standard gives no response for {share:.0%} of the light, which is flagged "
            f"NO_RESPONSE. {advice}",
            MomosWarning,
            stacklevel=4,
        )
