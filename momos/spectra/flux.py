"""Calibrating flux, and removing telluric lines, with standard stars."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from momos.errors import CalibrationError, MomosError, MomosWarning
from momos.spectra.extinction import correct_extinction
from momos.spectra.extraction import Extraction
from momos.spectra.resampling import interpolate
from momos.spectra.smoothing import Estimate, local_ratio, moved, reliable
from momos.spectra.standards import ADVICE, Standard, Standards

_REMOVED = "telluric lines removed"
#: Airmasses closer than this are the same air.
_SAME_AIRMASS = 1e-3
_MOST_LOST = 0.1
#: The half-width over which two flats are compared, as a share of the array.
_FLAT_SMOOTHING = 0.25


def calibrate_flux(
    extraction: Extraction,
    standard: Extraction | Sequence[Extraction],
    reference: object,
    *,
    fiber: int | Sequence[int] | None = None,
    telluric: bool = True,
) -> Extraction:
    """Calibrate every fiber with the standard in one `fiber` of another exposure, or of this one.

    With several standards, `reference` and `fiber` are one for all or a list with one for each.
    """
    standards = [standard] if isinstance(standard, Extraction) else list(standard)
    for each in standards:
        check_same_flat(extraction, each)
    references, fibers = (
        for_each(given, len(standards), "standards") for given in (reference, fiber)
    )
    if not standards or any(each is None for each in references):
        raise MomosError("Calibrating flux needs a standard, and its true spectrum as `reference`.")
    measured = list(map(Standard.measure, standards, references, fibers))
    return apply_standards(extraction, Standards.combine(measured), telluric=telluric)


def apply_standards(
    extraction: Extraction, standards: Standards, *, telluric: bool = True
) -> Extraction:
    """Calibrate flux, allowing for the difference in airmass where that is known."""
    used, airmass = standards.used, standards.airmass
    _warn_of_differences(extraction, standards)
    if airmass is None and "extinction" in extraction.steps:
        used[np.argmin([bool(each.exposure.airmass) for each in used])].exposure.needed_airmass(
            "With extinction corrected, the standard"
        )
    moved = []
    for standard in used:
        value, variance = standard.continuum
        if airmass is not None and len(used) > 1:
            further = airmass - (standard.exposure.airmass or airmass)
            passed = standards.curve.passed(standard.wavelength, further)
            value, variance = value * passed, variance * passed**2
        if telluric:
            lines = standard.lines_at(extraction.airmass, standards.powers)
            variance = variance * lines.value**2 + lines.variance * value**2
            value = value * lines.value
        moved.append(_on_samples(extraction, standard, Estimate(value, variance)))
    sensitivity = reliable(_mean(moved, [standard.weight for standard in used]))
    _check_coverage(extraction, sensitivity)
    details = f"standard in fiber {used[0].fiber}" if len(used) == 1 else f"{len(used)} standards"
    details += f", {_REMOVED}" if telluric else ", telluric lines left"
    if any(standard.mended for standard in used):
        details += ", the reference's own telluric bands bridged"
    # The sensitivity holds the lines from here on.
    steps = {k: v for k, v in extraction.steps.items() if not (telluric and k == "telluric")}
    calibrated = (
        replace(extraction, steps=steps)
        .divide_flat()
        .with_step("flux", details, sensitivity=sensitivity, standard_airmass=airmass)
        .with_inputs(standard=_tables(used), reference=[each.reference_name for each in used])
    )
    if airmass is None or extraction.airmass is None or "extinction" in steps:
        return calibrated
    if abs(extraction.airmass - airmass) < _SAME_AIRMASS:
        return calibrated
    return correct_extinction(calibrated, standards.curve)


def correct_telluric(
    extraction: Extraction, standard: Extraction, reference: object, *, fiber: int | None = None
) -> Extraction:
    """Divide out the bands that a star shows, deepened to this exposure's airmass."""
    if _REMOVED in extraction.steps.get("flux", ""):
        raise MomosError("The telluric lines were removed already, when the flux was calibrated.")
    star = Standard.measure(standard, reference, fiber)
    _warn_of_differences(extraction, Standards.combine([star]))
    passed = reliable(_on_samples(extraction, star, star.lines_at(extraction.airmass)))
    details = f"star in fiber {star.fiber}"
    if extraction.airmass and standard.airmass:
        details += f", from airmass {standard.airmass:.3f} to {extraction.airmass:.3f}"
    corrected = extraction.with_step("telluric", details, telluric=passed)
    return corrected.with_inputs(telluric=_tables([star]))


def check_same_flat(
    extraction: Extraction, second: Extraction, who: str = "The standard and the target"
) -> None:
    """Refuse a second exposure whose flat-divided rates are on another scale."""
    flat, other = extraction.flat.value, second.flat.value
    if flat.shape != other.shape or not np.allclose(flat, other, rtol=1e-4, equal_nan=True):
        raise CalibrationError(
            f"{who} were extracted with different flats. Extract both with one calibration."
        )


def on_scale_of(extraction: Extraction, other: Extraction) -> Extraction:
    """Give an exposure's flat the brightness and colour of another's, so standards serve both.

    It keeps its own response of each pixel and fiber.
    """
    own = extraction.flat
    wanted = moved(other.flat.value, other.wavelength, extraction.wavelength)
    both = np.isfinite(own.value + wanted)
    half_width = max(round(_FLAT_SMOOTHING * both.shape[-1]), 2)
    sums = [np.where(both, part, 0).sum(axis=0) for part in (wanted, own.variance, own.value)]
    rows = np.swapaxes(sums, 0, 1)
    ratio = np.array([local_ratio(row[0], row[1], row[2], half_width).value for row in rows])
    return replace(extraction, flat=reliable(Estimate(own.value * ratio, own.variance * ratio**2)))


def for_each(given: object, count: int, what: str) -> list:
    """Return a list with one value for each of `count` things, from such a list or one value."""
    if not isinstance(given, list | tuple | np.ndarray):
        return [given] * count
    if len(given) != count:
        raise MomosError(
            f"There are {count} {what}, but a list of {len(given)} to go with them. Give one "
            "value for all, or one for each."
        )
    return list(given)


def _tables(standards: Sequence[Standard]) -> list[str]:
    return [
        name for each in standards for name in each.exposure.provenance.inputs.get("target", [])
    ]


def _on_samples(extraction: Extraction, standard: Standard, curve: Estimate) -> Estimate:
    rows = extraction.wavelength.reshape(-1, extraction.wavelength.shape[-1])
    moved = [interpolate(row, standard.wavelength, curve, standard.sigma) for row in rows]
    return Estimate(*np.swapaxes(moved, 0, 1).reshape(2, *extraction.counts.shape))


def _mean(estimates: Sequence[Estimate], weights: Sequence[float]) -> Estimate:
    values, variances = np.swapaxes(estimates, 0, 1)
    weight = np.isfinite(values) * np.reshape(weights, (-1, 1, 1, 1))
    weight = weight / np.where(weight.any(axis=0), weight.sum(axis=0), np.nan)
    terms = weight * np.nan_to_num(values), weight**2 * np.nan_to_num(variances)
    return Estimate(*np.sum(terms, axis=1))


def _warn_of_differences(extraction: Extraction, standards: Standards) -> None:
    exposures = [standard.exposure for standard in standards.used]
    if extraction.sky is not None and any(exposure.sky is None for exposure in exposures):
        warnings.warn(
            "The sky was subtracted from the target but not from the standard, where it counts "
            "as starlight. Subtract it from both, unless the standard is far brighter.",
            MomosWarning,
            stacklevel=5,
        )
    others = [each for each in exposures if each.counts is not extraction.counts]
    unknown = [each.observation for each in (extraction, *others) if each.airmass is None]
    # Tables that say nothing of the sky may never have seen it.
    on_sky = any(each.observation.ra is not None or each.airmass for each in (extraction, *others))
    if others and unknown and on_sky:
        warnings.warn(
            "Target and standard are taken to have seen the same air, since the airmass needs "
            f"{unknown[0].lacks() or 'an object above the horizon'}. Each airmass between them "
            "makes the flux wrong by about 25% at 410 nm.",
            MomosWarning,
            stacklevel=5,
        )


def _check_coverage(extraction: Extraction, sensitivity: Estimate) -> None:
    lost = np.isnan(sensitivity.value)
    if lost.all():
        raise CalibrationError(f"The standard gives no response at any wavelength. {ADVICE}")
    if (share := extraction.share_of_light(lost)) > _MOST_LOST:
        warnings.warn(
            f"The standard gives no response for {share:.0%} of the light, which is flagged "
            f"NO_RESPONSE. {ADVICE}",
            MomosWarning,
            stacklevel=5,
        )
