"""Users' spectra, from any unit to photon flux in vacuum."""

import re
from dataclasses import replace

import astropy.constants as constants
import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.readers import labels
from momos.readers.columns import ColumnName
from momos.readers.curve_formats import read_curve
from momos.readers.curves import Curve, CurveLike, apply_options, ascending_samples, assume_usual
from momos.readers.fits_curves import PHOENIX_LAYOUT, SKYCALC_MICRONS_BELOW, SKYCALC_RADIANCE
from momos.readers.labels import Unit, UnitLike
from momos.sources.samples import SampledSpectrum, find_gaps
from momos.units import vacuum_to_air

_ESO_FLUX = u.Unit(1e-16 * u.erg / u.s / u.cm**2 / u.AA)


def recognise_layout(curve: Curve) -> None:
    """Note in a curve what its kind of file usually has."""
    if re.match(r"(?i)lte\d{5}-\d\.\d\d", curve.name):
        curve.layout, curve.usual = "a PHOENIX model", PHOENIX_LAYOUT
    elif _is_eso_standard(curve):
        curve.layout = "an ESO flux standard"
        curve.usual = {"axis_unit": u.AA, "value_unit": _ESO_FLUX, "medium": "air"}
    elif re.match(r"(?i)(sky.?)?radiance", curve.name) and not any(curve.labels):
        curve.layout = "SkyCalc's radiance"
        curve.usual = {"axis_unit": u.nm, "value_unit": SKYCALC_RADIANCE, "medium": "vacuum"}
        if np.nanmin(curve.axis) < SKYCALC_MICRONS_BELOW:
            curve.usual["axis_unit"] = u.um


def _is_eso_standard(curve: Curve) -> bool:
    """Return whether the third column is the second in mJy, which proves both units."""
    if not curve.others or not np.all(curve.axis > 0):
        return False
    millijansky = _ESO_FLUX.to(u.mJy, curve.values, u.spectral_density(curve.axis * u.AA))
    return bool(np.mean(np.isclose(curve.others[0], millijansky, rtol=0.02, atol=0)) > 0.9)


PHOTON_FLUX = u.ph / u.s / u.m**2 / u.nm
#: Samples closer than this share of their wavelength interpolate alike in any flux unit.
_FINE_STEP = 2e-3


def read_spectrum(
    origin: CurveLike,
    *,
    wave_unit: UnitLike | None = None,
    flux_unit: UnitLike | None = None,
    medium: str | None = None,
    flux_column: ColumnName | None = None,
) -> SampledSpectrum:
    """Read a file, or a specutils or synphot object."""
    curve = read_curve(origin, labels.FLUX, flux_column)
    apply_options(curve, wave_unit, flux_unit, medium)
    recognise_layout(curve)
    assume_usual(curve)
    return replace(to_photons(curve), column=curve.column)


def to_photons(curve: Curve) -> SampledSpectrum:
    """Convert a curve whose units and medium are settled."""
    wavelength, values = ascending_samples(curve)
    unit: Unit = curve.value_unit
    if isinstance(unit, u.FunctionUnitBase):
        values, unit = unit.to(unit.physical_unit, values), unit.physical_unit
    gaps, known = find_gaps(wavelength, values), np.isfinite(values)
    wavelength, values = _refine(wavelength[known], values[known])
    if not np.any(values > 0):
        raise MomosError(f"{curve.name} has no flux above zero. Check its columns and unit.")
    if unit == labels.RELATIVE:
        return SampledSpectrum(curve.name, wavelength, values / values.max(), gaps, relative=True)
    extended = any(base.is_equivalent(u.rad) or base.is_equivalent(u.sr) for base in unit.bases)
    unit = unit * u.arcsec**2 if extended else unit
    density = _photon_density(wavelength, values, unit, curve)
    return SampledSpectrum(curve.name, wavelength, density, gaps, extended=extended)


def _refine(wavelength: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add samples on the lines between far-spaced ones, while they are in the user's own unit."""
    steps = np.diff(np.log(wavelength))
    if steps.max() <= _FINE_STEP:
        return wavelength, values
    grid = np.exp(np.arange(np.log(wavelength[0]), np.log(wavelength[-1]), _FINE_STEP))[1:]
    wide = steps[np.searchsorted(wavelength[1:-1], grid)] > _FINE_STEP
    refined = np.union1d(wavelength, grid[wide])
    return refined, np.interp(refined, wavelength, values)


def _per_frequency(unit: Unit, axis_unit: Unit) -> Unit:
    """Turn a flux per eV or per wavenumber, which astropy cannot convert, into one per Hz."""
    # By dimensions alone these could be a count rate, or a luminosity in erg/s/Angstrom.
    below = [base for base, power in zip(unit.bases, unit.powers, strict=True) if power < 0]
    steps = [constants.h] if any(base.is_equivalent(u.eV) for base in below) else []
    lengths = set(filter(labels.is_length, unit.bases))
    if lengths <= {u.cm, u.m} and (u.cm in lengths or axis_unit.is_equivalent(1 / u.cm)):
        steps.append(1 / constants.c)
    for step in steps:
        if (unit * step.unit).is_equivalent((u.Jy, u.ph / u.s / u.m**2 / u.Hz)):
            return u.Unit(step * unit)
    return unit


def _photon_density(
    wavelength: np.ndarray, values: np.ndarray, unit: Unit, curve: Curve
) -> np.ndarray:
    unit = _per_frequency(unit, curve.axis_unit)
    if not unit.is_equivalent(PHOTON_FLUX, equivalencies := u.spectral_density(wavelength * u.nm)):
        if not (unit * u.ph).is_equivalent(PHOTON_FLUX):
            raise MomosError(
                f"{curve.name}: {curve.value_unit} is not a flux density. Give `flux_unit` as one, "
                "such as erg/s/cm2/Angstrom, ph/s/m2/nm or Jy, or as relative."
            )
        unit = unit * u.ph
    density = unit.to(PHOTON_FLUX, values, equivalencies)
    per_wavelength = unit.is_equivalent((PHOTON_FLUX, u.W / u.m**3))
    if per_wavelength and curve.medium == "air" and labels.is_length(curve.axis_unit):
        density *= vacuum_to_air(wavelength) / wavelength
    return density
