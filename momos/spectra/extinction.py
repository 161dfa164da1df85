"""The air's smooth extinction: a mean curve, a user's, or one fitted to standard stars."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.sources.atmosphere import RANGE_NM, ozone_depth, scattering_depth
from momos.spectra import tellurics
from momos.spectra.extraction import MAGNITUDE, Extraction
from momos.spectra.smoothing import Estimate
from momos.storage.atomic import PathLike

_GRID_NM = np.geomspace(RANGE_NM[0], 5500, 1500)
#: How far a site may be expected to lie from the mean curve, in magnitudes an airmass at 500 nm:
#: in grey extinction, aerosols and Rayleigh scattering; then in ozone, as a share of the mean's.
_SPREADS = np.array([0.2, 0.1, 0.05, 0.5])
_AEROSOL_POWER, _RAYLEIGH_POWER = -1.3, -4.05
#: A wavelength column whose median is above the first is in Å, and below the second in µm.
_LEAST_ANGSTROMS, _MOST_MICRONS = 2500, 25
_MOST_MAGNITUDES = 2.0


class ExtinctionCurve(NamedTuple):
    """Magnitudes for each airmass at ascending nm, and what to call them."""

    description: str
    wavelength: np.ndarray
    magnitudes: Estimate
    file: str | None = None

    def at(self, wavelength: np.ndarray) -> Estimate:
        """Return the curve at some wavelengths, and NaN beyond its ends."""
        parts = (np.interp(wavelength, self.wavelength, p, np.nan, np.nan) for p in self.magnitudes)
        return Estimate(*parts)

    def passed(self, wavelength: np.ndarray, airmass: float) -> np.ndarray:
        """Return the share of light that passes through some air."""
        return np.exp(-MAGNITUDE * self.at(wavelength).value * airmass)


def mean_curve() -> ExtinctionCurve:
    """Return the scattering and ozone of the offline sky, which are those of Paranal."""
    magnitudes = (scattering_depth(_GRID_NM) + ozone_depth(_GRID_NM)) / MAGNITUDE
    description = "the mean curve of a high, dry site (Paranal)"
    return ExtinctionCurve(description, _GRID_NM, Estimate(magnitudes, 0 * magnitudes))


def load_curve(curve: ExtinctionCurve | PathLike | None) -> ExtinctionCurve:
    """Return the mean curve for None, or read a table of wavelength and magnitudes an airmass."""
    from momos.readers.tables import read_table

    if curve is None or isinstance(curve, ExtinctionCurve):
        return curve or mean_curve()
    if not isinstance(curve, str | os.PathLike):
        raise MomosError(f"Give the extinction curve as a file, not as {type(curve).__name__}.")
    table = read_table(curve)
    wanted = "Give a table of wavelength, and then extinction in magnitudes for each airmass."
    if len(table.numeric_columns) < 2:
        raise MomosError(f"{curve} has only one column of numbers. {wanted}")
    columns = np.array([table.numbers(column) for column in table.numeric_columns[:2]])
    wavelength, magnitudes = columns[:, np.isfinite(columns).all(axis=0)]
    wavelength, first = np.unique(wavelength, return_index=True)
    magnitudes, typical = magnitudes[first], np.median(wavelength) if len(first) else 0
    wavelength *= 0.1 if typical > _LEAST_ANGSTROMS else 1e3 if typical < _MOST_MICRONS else 1
    # The bands do not grow in step with the airmass, and have a correction of their own.
    smooth = ~tellurics.absorbing(wavelength)
    smooth[:1] = smooth[-1:] = True
    wavelength, magnitudes = wavelength[smooth], magnitudes[smooth]
    is_transmission = re.search("(?i)trans|throughput", table.labels[table.numeric_columns[1]])
    if (
        len(wavelength) < 2
        or is_transmission
        or magnitudes.min() < 0
        or np.median(magnitudes) > _MOST_MAGNITUDES
        or magnitudes[0] < min(magnitudes[-1], np.median(magnitudes))
    ):
        raise MomosError(f"{curve} is not an extinction, which falls towards the red. {wanted}")
    estimate = Estimate(magnitudes, 0 * magnitudes)
    return ExtinctionCurve(
        f"the curve in {Path(curve).name}", wavelength, estimate, os.fspath(curve)
    )


def fit_curve(
    wavelength: np.ndarray, log_responses: Estimate, airmasses: Sequence[float]
) -> ExtinctionCurve:
    """Fit the curve to the log of standards' responses, shaped (standard, wavelength).

    The mean curve is changed by a grey term, aerosols, Rayleigh scattering and ozone.
    """
    mean = mean_curve()
    known = np.isfinite(log_responses.value + log_responses.variance)
    weight = np.where(known, 1 / np.where(known, log_responses.variance, 1), 0)
    airmass = np.array(airmasses)[:, np.newaxis]
    lever = airmass - (weight * airmass).sum(axis=0) / weight.sum(axis=0).clip(1e-300)
    dimming = np.nan_to_num(-log_responses.value / MAGNITUDE - mean.at(wavelength).value * airmass)
    weight = weight * MAGNITUDE**2
    basis = _basis(wavelength)
    normal = (basis * np.sum(weight * lever**2, axis=0)) @ basis.T + np.diag(_SPREADS**-2.0)
    covariance = np.linalg.inv(normal)
    terms = covariance @ basis @ np.sum(weight * lever * dimming, axis=0)
    basis = _basis(_GRID_NM)
    fitted = Estimate(
        mean.magnitudes.value + terms @ basis, np.einsum("iw,ij,jw->w", basis, covariance, basis)
    )
    description = (
        f"a curve fitted to {len(airmasses)} exposures of standards at airmass "
        f"{min(airmasses):.2f} to {max(airmasses):.2f}"
    )
    return ExtinctionCurve(description, _GRID_NM, fitted)


def _basis(wavelength: np.ndarray) -> np.ndarray:
    powers = [(wavelength / 500) ** power for power in (0, _AEROSOL_POWER, _RAYLEIGH_POWER)]
    return np.array([*powers, ozone_depth(wavelength) / MAGNITUDE])


def correct_extinction(
    extraction: Extraction, curve: ExtinctionCurve | PathLike | None = None
) -> Extraction:
    """Take out the air's smooth extinction, in place of any curve that was used before."""
    curve = load_curve(curve)
    airmass = extraction.needed_airmass("Correcting extinction")
    if extraction.sensitivity is not None and extraction.standard_airmass is None:
        raise MomosError(
            "The flux was calibrated with a standard of unknown airmass, so the air that is left "
            "to correct for is unknown too. Give the standard its airmass first."
        )
    magnitudes = curve.at(extraction.wavelength)
    if lost := extraction.share_of_light(np.isnan(magnitudes.value)):
        warnings.warn(
            f"The extinction, {curve.description}, runs from {curve.wavelength[0]:.0f} to "
            f"{curve.wavelength[-1]:.0f} nm. Beyond it, {lost:.0%} of the light is flagged "
            "NO_RESPONSE.",
            MomosWarning,
            stacklevel=3,
        )
    steps = {name: text for name, text in extraction.steps.items() if name != "extinction"}
    return (
        replace(extraction, steps=steps)
        .with_step(
            "extinction", f"{curve.description}; airmass {airmass:.3f}", extinction=magnitudes
        )
        .with_inputs(extinction=[curve.file] if curve.file else [])
    )
