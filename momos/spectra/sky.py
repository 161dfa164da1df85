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
#: A sky fiber is dark below this share of another's light, and at odds with it below this one.
_DARK_SHARE, _ODD_SHARE = 0.25, 0.75


def subtract_sky(
    extraction: Extraction, fiber: int | Sequence[int], scale: float | Sequence[float] = 1.0
) -> Extraction:
    """Subtract the mean of the sky fibers, times `scale`, from each of the other fibers.

    The flat gives the fibers' relative throughput. The sky fibers are left as they are, and one
    that is dark is not used.
    """
    sky_fibers = _sky_fibers(extraction, fiber)
    scales = _scales(scale, len(extraction.counts))
    sigma = line_sigma(extraction.instrument, extraction.wavelength[sky_fibers[0]])
    _warn_if_undersampled(sigma)
    divided = replace(extraction, steps={}, sky=None, sensitivity=None).divide_flat()
    lit_fibers = _lit_fibers(divided, sky_fibers)
    sky = Estimate(*np.zeros((2, *extraction.counts.shape)))
    for row in np.ndindex(extraction.counts.shape[:2]):
        if row[0] not in sky_fibers:
            seen = _mean([_seen_from(divided, (f, row[1]), row, sigma) for f in lit_fibers])
            response, variance = (part[row] for part in divided.response)
            sky.value[row] = scales[row[0]] * seen.value * response
            sky.variance[row] = scales[row[0]] ** 2 * (
                seen.variance * response**2 + seen.value**2 * variance
            )
    details = f"fiber {', '.join(map(str, lit_fibers))}"
    if np.any(scales != 1):
        details += f", scaled by {', '.join(f'{value:g}' for value in scales)}"
    return extraction.with_step("sky", details, sky=sky)


def _lit_fibers(divided: Extraction, sky_fibers: list[int]) -> list[int]:
    """Return the sky fibers that saw the sky. Warn of those that are dark, or disagree."""
    usable = divided.flux_quality == 0
    response = np.sum(divided.response.value, axis=(1, 2), where=usable)
    working = [fiber for fiber in sky_fibers if response[fiber] > 0]
    if not np.any(divided.counts[sky_fibers][usable[sky_fibers]]):
        warnings.warn(
            f"Sky fiber {', '.join(map(str, sky_fibers))} recorded no photon, so nothing is "
            "subtracted. If there was sky, it is still in the spectra.",
            MomosWarning,
            stacklevel=4,
        )
    if len(working) < 2:
        return sky_fibers
    response = np.where(response > 0, response, np.nan)
    level = np.sum(divided.counts, axis=(1, 2), where=usable) / response
    error = np.sqrt(np.sum(divided.variance, axis=(1, 2), where=usable)) / response
    top = max(working, key=lambda fiber: level[fiber])
    # The sky is in the targets' fibers too, so what outshines them all is more than sky.
    is_sky = not np.all(level[top] > 2 * np.delete(level + 5 * error, sky_fibers))
    below = level[top] - level > 5 * np.hypot(error, error[top])
    low = [fiber for fiber in working if below[fiber] and level[fiber] < _ODD_SHARE * level[top]]
    # Fibers that agree with each other saw the sky, and the one that outshines them a star too.
    is_sky &= len(low) < 2 or len(low) < len(working) - 1 or level[low].max() < 0.02 * level[top]
    dark = [fiber for fiber in low if is_sky and level[fiber] < _DARK_SHARE * level[top]]
    for fiber in low:
        outcome = "It is taken to be dark, and is left out of the sky."
        if fiber not in dark:
            outcome = (
                "One may be shaded or hold a star, and the sky, which is their mean, is then "
                "wrong. Name only the fibers that saw blank sky."
            )
        warnings.warn(
            f"Sky fiber {fiber} has {max(level[fiber] / level[top], 0):.0%} of the light of sky "
            f"fiber {top}. {outcome}",
            MomosWarning,
            stacklevel=4,
        )
    return [fiber for fiber in sky_fibers if fiber not in dark]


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
