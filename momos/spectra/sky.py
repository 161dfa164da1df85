"""Subtracting the sky that one fiber saw from the others."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.spectra.extraction import Extraction, check_fiber
from momos.spectra.resampling import interpolate_chips, line_sigma
from momos.spectra.smoothing import Estimate
from momos.units import FWHM_PER_SIGMA

_NYQUIST_PIXELS = 1.8


def subtract_sky(
    extraction: Extraction, fiber: int | Sequence[int], scale: float | Sequence[float] = 1.0
) -> Extraction:
    """Subtract the mean of the sky fibers, times `scale`, from each of the other fibers.

    The flat gives the fibers' relative throughput. The sky fibers are left as they are.
    """
    sky_fibers = _sky_fibers(extraction, fiber)
    scales = _scales(scale, len(extraction.counts))
    sigma = line_sigma(extraction.instrument, extraction.wavelength[sky_fibers[0]])
    _warn_if_undersampled(sigma)
    divided = replace(extraction, steps={}, sky=None, sensitivity=None).divide_flat()
    sky = Estimate(*np.zeros((2, *extraction.counts.shape)))
    for row in np.ndindex(extraction.counts.shape[:2]):
        if row[0] not in sky_fibers:
            seen = _mean([_seen_from(divided, (f, row[1]), row, sigma) for f in sky_fibers])
            response, variance = (part[row] for part in divided.response)
            sky.value[row] = scales[row[0]] * seen.value * response
            sky.variance[row] = scales[row[0]] ** 2 * (
                seen.variance * response**2 + seen.value**2 * variance
            )
    details = f"fiber {', '.join(map(str, sky_fibers))}"
    if np.any(scales != 1):
        details += f", scaled by {', '.join(f'{value:g}' for value in scales)}"
    return extraction.with_step("sky", details, sky=sky)


def _seen_from(
    divided: Extraction, source: tuple[int, ...], target: tuple[int, ...], sigma: float
) -> Estimate:
    """Interpolate one order of a sky fiber to the wavelengths of another fiber."""
    usable = divided.flux_quality[source] == 0
    samples = Estimate(*(np.where(usable, part[source], np.nan) for part in divided.flux))
    wanted, known = divided.wavelength[target], divided.wavelength[source]
    return interpolate_chips(wanted, known, samples, sigma, divided.instrument)


def _mean(estimates: list[Estimate]) -> Estimate:
    values, variances = np.swapaxes(estimates, 0, 1)
    number = np.isfinite(values).sum(axis=0)
    number = np.where(number > 0, number, np.nan)
    return Estimate(np.nansum(values, axis=0) / number, np.nansum(variances, axis=0) / number**2)


def _sky_fibers(extraction: Extraction, fiber: int | Sequence[int]) -> list[int]:
    named = np.ravel(np.array(fiber, dtype=object))
    fibers = sorted({check_fiber(one, len(extraction.counts), "sky fiber") for one in named})
    if not 0 < len(fibers) < len(extraction.counts):
        raise MomosError(
            "Sky subtraction needs a fiber on the sky and another on a target, but "
            f"{len(fibers)} of the {len(extraction.counts)} fibers are named as sky."
        )
    return fibers


def _scales(scale: float | Sequence[float], fibers: int) -> np.ndarray:
    try:
        scales = np.broadcast_to(np.asarray(scale, dtype=float), fibers)
    except (TypeError, ValueError):
        scales = np.array([np.nan])
    if not np.all(np.isfinite(scales) & (scales > 0)):
        raise MomosError(
            f"The sky's scale must be a positive number, or one for each of the {fibers} fibers, "
            f"not {scale!r}."
        )
    return scales


def _warn_if_undersampled(sigma: float) -> None:
    if sigma * FWHM_PER_SIGMA < _NYQUIST_PIXELS:
        warnings.warn(
            f"A line is only {sigma * FWHM_PER_SIGMA:.1f} pixels wide, too few to shift the sky "
            "between fibers exactly. Airglow lines may leave residuals past their errors.",
            MomosWarning,
            stacklevel=4,
        )
