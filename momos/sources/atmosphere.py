"""The offline sky: what the air above a high, dry site lets through, and its moonless glow.

Scattering follows ESO's sky model (Noll et al. 2012), whose aerosols are those of Patat et al.
(2011). The depths of the ozone and water bands are set to match a SkyCalc table for Paranal.

The lines of OH and O₂ are computed from molecular constants in cm⁻¹. These are not taken from a
cited table, and only the strongest lines are checked, against SkyCalc. Those of OH agree with
it to about 2 km/s.

Airglow varies by a factor of two and more from night to night; the levels here are set to match
one SkyCalc table for Paranal.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from momos.sources.samples import centers, deposit_lines, integrate

_KELVIN_PER_WAVENUMBER = 1.438777


class _Level(NamedTuple):
    """One vibrational level: its term value, and rotational, distortion and spin constants."""

    term: float
    rotation: float
    distortion: float
    spin_orbit: float = 0.0


#: OH X²Π, v = 0 to 9.
_OH = (
    _Level(0.00, 18.535, 1.909e-3, -139.05),
    _Level(3569.64, 17.824, 1.870e-3, -139.32),
    _Level(6973.68, 17.123, 1.835e-3, -139.59),
    _Level(10214.05, 16.428, 1.805e-3, -139.84),
    _Level(13291.81, 15.737, 1.783e-3, -140.08),
    _Level(16207.10, 15.045, 1.768e-3, -140.29),
    _Level(18958.79, 14.349, 1.769e-3, -140.44),
    _Level(21544.26, 13.640, 1.793e-3, -140.49),
    _Level(23958.98, 12.909, 1.848e-3, -140.39),
    _Level(26196.05, 12.145, 1.957e-3, -139.99),
)
_OH_SPIN_ROTATION = -0.1
#: Most OH is at the mesopause's temperature; the rest has not yet cooled. (share, kelvin)
_OH_POPULATIONS = ((0.985, 190.0), (0.015, 900.0))
#: The molecule's vibration favours the P branch by about this much for each unit of J.
_OH_HERMAN_WALLIS = 0.03

#: O₂ X³Σ, v = 0 and 1, and b¹Σ, v = 0 to 2.
_O2_GROUND = (_Level(0.0, 1.43768, 4.84e-6), _Level(1556.39, 1.42186, 4.84e-6))
_O2_EXCITED = (
    _Level(13120.91, 1.39125, 5.35e-6),
    _Level(14525.66, 1.37296, 5.40e-6),
    _Level(15902.42, 1.35463, 5.45e-6),
)
_O2_SPIN_SPIN, _O2_SPIN_ROTATION = 1.98475, -0.00843


def hydroxyl_band(upper: int, lower: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the wavenumbers of a Meinel band's lines, and each one's share of its photons."""
    j = np.arange(0.5, 13)
    energy, mixing = _doublet_states(_OH[upper], j)
    excitation = (energy - np.nanmin(energy)) * _KELVIN_PER_WAVENUMBER
    population = np.sum(
        [part * np.exp(-excitation / kelvin) for part, kelvin in _OH_POPULATIONS], 0
    )
    wavenumbers, strengths = [], []
    for step in (-1, 0, 1):
        exists = j + step > 0
        final_energy, final_mixing = _doublet_states(_OH[lower], j[exists] + step)
        moments = _rotational_moments(j[exists], step)
        amplitude = np.einsum("jo,jos,jos->js", moments, mixing[exists], final_mixing)
        vibration = (1 + _OH_HERMAN_WALLIS * step * j[exists, None]) ** 2
        wavenumbers.append(energy[exists] - final_energy)
        strengths.append(amplitude**2 * vibration * population[exists])
    wavenumber, strength = np.concatenate(wavenumbers), np.concatenate(strengths)
    real = np.isfinite(wavenumber)
    return wavenumber[real], strength[real] / strength[real].sum()


def oxygen_band(upper: int, lower: int, kelvin: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the wavenumbers of an atmospheric band's lines, and each one's share of it."""
    n = np.arange(1.0, 42, 2)
    excited, ground = _O2_EXCITED[upper], _O2_GROUND[lower]
    middle = _rotor(ground, n)
    below = middle + _triplet_splitting(ground, 1 - 2 * n) - _O2_SPIN_ROTATION * n
    above = middle + _triplet_splitting(ground, 2 * n + 3) + _O2_SPIN_ROTATION * (n + 1)
    below[0] = middle[0] - 2 * _O2_SPIN_SPIN - _O2_SPIN_ROTATION  # J = 0 mixes with nothing.
    branches = [  # PP, PQ, RR and RQ: the upper J, the lower energy, the Hönl-London factor.
        (n - 1, middle, (n + 1) / 2),
        (n - 1, below, (n - 0.25) / 2),
        (n + 1, middle, n / 2),
        (n + 1, above, (n + 1.25) / 2),
    ]
    wavenumber = np.concatenate([_rotor(excited, j) - energy for j, energy, _ in branches])
    boltzmann = np.exp(-(middle - ground.term) * _KELVIN_PER_WAVENUMBER / kelvin)
    strength = np.concatenate([factor * boltzmann for *_, factor in branches])
    return wavenumber, strength / strength.sum()


def _rotor(level: _Level, j: np.ndarray) -> np.ndarray:
    return level.term + level.rotation * j * (j + 1) - level.distortion * (j * (j + 1)) ** 2


def _triplet_splitting(level: _Level, multiple: np.ndarray) -> np.ndarray:
    """Return Schlapp's offset of J = N ± 1 from J = N; `multiple` is 2N + 3 or 1 - 2N."""
    spacing = multiple * level.rotation
    root = np.sqrt(spacing**2 + _O2_SPIN_SPIN**2 - 2 * _O2_SPIN_SPIN * level.rotation)
    return spacing - _O2_SPIN_SPIN - np.sign(multiple) * root


def _doublet_states(level: _Level, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two energies at each J, and how each state mixes Ω = 3/2 and 1/2."""
    x = (j + 0.5) ** 2
    coupling = -np.sqrt(x - 1)
    spin = np.array([[0 * x, -coupling / 2], [-coupling / 2, 0 * x - 1]]).T
    rotation = np.array([[x - 2, coupling], [coupling, x]]).T
    hamiltonian = (
        np.diag([0.5, -0.5]) * level.spin_orbit
        + level.rotation * rotation
        - level.distortion * rotation @ rotation
        + _OH_SPIN_ROTATION * spin
    )
    energy, mixing = np.linalg.eigh(hamiltonian)
    energy[j < 1, 0] = np.nan  # Ω = 3/2 has no J = 1/2.
    return level.term + energy, mixing


def _rotational_moments(j: np.ndarray, step: int) -> np.ndarray:
    """Return the roots of the Hönl-London factors from J to J + step, for Ω = 3/2 and 1/2."""
    omega = np.array([1.5, 0.5])
    larger = (j + max(step, 0))[:, None]
    if step == 0:
        return omega * np.sqrt((2 * larger + 1) / (larger * (larger + 1)))
    return np.sqrt(np.maximum(larger**2 - omega**2, 0) / larger)


_PRESSURE_ATM, _ALTITUDE_KM = 0.734, 2.64
#: Ozone's optical depth at the zenith: the Huggins bands, then the Chappuis band. (nm, depth)
_OZONE = np.array([
    (300, 2.4), (310, 0.63), (320, 0.14), (330, 0.035), (340, 0.006), (360, 2e-4), (420, 4e-4),
    (450, 0.0015), (500, 0.009), (550, 0.023), (575, 0.035), (590, 0.031), (602, 0.036),
    (650, 0.017), (700, 0.0056), (800, 0.001), (1000, 1e-4),
]).T  # fmt: skip

#: The A, B and γ bands of O₂: the upper vibrational level, and cm a molecule.
_OXYGEN_BANDS = ((0, 2.24e-22), (1, 1.5e-23), (2, 4.6e-25))
_OXYGEN_PER_CM2 = 4.5e24 * _PRESSURE_ATM
_OXYGEN_KELVIN = 245.0
_OXYGEN_HALF_WIDTH = 0.055 * _PRESSURE_ATM  # cm⁻¹, at the ground
_OXYGEN_STEP = 0.04  # cm⁻¹

#: Water bands as smooth envelopes: centre and σ in nm, and depth for `_WATER_REFERENCE_MM`.
_WATER_BANDS = (
    (592, 4, 0.007), (651, 6, 0.005), (699, 6, 0.011), (718.5, 2, 0.05), (726, 5, 0.048),
    (797, 8, 0.006), (817, 3.5, 0.055), (826, 7, 0.043), (899, 3.5, 0.075), (913, 7.5, 0.083),
    (934, 3, 0.3), (948, 11, 0.3), (977, 4.5, 0.052), (1066, 10, 0.011), (1122, 7, 0.3),
    (1135, 20, 0.24), (1149, 4, 0.16), (1185, 12, 0.04),
)  # fmt: skip
_WATER_REFERENCE_MM = 4.2
#: Between weak lines, whose depth follows the column, and saturated ones, which follow its root.
_WATER_GROWTH = 0.7


def scattering_depth(wavelength_nm: np.ndarray) -> np.ndarray:
    """Return the zenith optical depth of Rayleigh and aerosol scattering."""
    return rayleigh_depth(wavelength_nm) + aerosol_depth(wavelength_nm)


def rayleigh_depth(wavelength_nm: np.ndarray) -> np.ndarray:
    """Return the zenith optical depth of the air's molecules."""
    micron = wavelength_nm / 1e3
    exponent = 3.9 + 0.074 * micron + 0.05 / micron
    return _PRESSURE_ATM * (8.6e-3 + 6.5e-6 * _ALTITUDE_KM) * micron**-exponent


def aerosol_depth(wavelength_nm: np.ndarray) -> np.ndarray:
    """Return the zenith optical depth of aerosols."""
    return 0.014 * np.maximum(wavelength_nm / 1e3, 0.4) ** -1.38 * np.log(10) / 2.5


def ozone_depth(wavelength_nm: np.ndarray) -> np.ndarray:
    """Return the zenith optical depth of ozone."""
    return np.exp(np.interp(wavelength_nm, _OZONE[0], np.log(_OZONE[1])))


def molecular_transmission(edges_nm: np.ndarray, airmass: float, pwv_mm: float) -> np.ndarray:
    """Return the mean share of each cell that O₂ and water let through."""
    middle = centers(edges_nm)
    water = sum(depth * np.exp(-0.5 * ((middle - at) / width) ** 2)
                for at, width, depth in _WATER_BANDS)  # fmt: skip
    passed = np.exp(-water * (airmass * pwv_mm / _WATER_REFERENCE_MM) ** _WATER_GROWTH)
    for band in _OXYGEN_BANDS:
        wavelength, depth = _oxygen_depth(*band)
        absorbed = integrate(wavelength, -np.expm1(-airmass * depth), edges_nm)
        passed *= np.maximum(1 - absorbed / np.diff(edges_nm), 0)
    return passed


@cache
def _oxygen_depth(upper: int, band_strength: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a band's wavelengths and zenith optical depth, line by line."""
    lines, shares = oxygen_band(upper, 0, _OXYGEN_KELVIN)
    grid = np.arange(lines.max() + 20, lines.min() - 20, -_OXYGEN_STEP)
    depth = np.zeros_like(grid)
    for line, share in zip(lines, shares, strict=True):
        # A Lorentz profile averaged over all pressures, its core rounded off to fit the grid.
        squared = (grid - line) ** 2 + (_OXYGEN_STEP / (2 * np.pi)) ** 2
        depth += share * np.log1p(_OXYGEN_HALF_WIDTH**2 / squared)
    return 1e7 / grid, depth * band_strength * _OXYGEN_PER_CM2 / (2 * np.pi * _OXYGEN_HALF_WIDTH)


SQUARE_ARCSEC_IN_SR = (180 * 3600 / np.pi) ** 2
#: One rayleigh in photons/s/m²/arcsec².
RAYLEIGH = 1e10 / (4 * np.pi) / SQUARE_ARCSEC_IN_SR
_EARTH_RADIUS_KM = 6371.0
MESOPAUSE_KM, _IONOSPHERE_KM = 90.0, 270.0
_MESOPAUSE_KELVIN = 190.0

#: Vacuum nm, and rayleighs at the zenith: [OI] and Na D; then [NI] and the red [OI] pair.
_MESOPAUSE_LINES = ((557.8887, 190), (589.1583, 25), (589.7558, 15))
_IONOSPHERE_LINES = ((519.9349, 4), (520.1705, 2.5), (630.2046, 150), (636.5535, 49))
#: Rayleighs in each (upper, lower) Meinel band of OH.
_HYDROXYL_BANDS = {
    (3, 0): 3200, (4, 0): 190, (4, 1): 6700, (5, 0): 15, (5, 1): 580, (5, 2): 9700, (6, 0): 3,
    (6, 1): 66, (6, 2): 1150, (6, 3): 11000, (7, 1): 9, (7, 2): 140, (7, 3): 2000, (7, 4): 10000,
    (8, 1): 1.5, (8, 2): 34, (8, 3): 430, (8, 4): 2200, (9, 2): 1.2, (9, 3): 52, (9, 4): 580,
    (9, 5): 2500,
}  # fmt: skip
_OXYGEN_BAND_RAYLEIGHS = 300

#: nm, and photons/s/m²/µm/arcsec² at the zenith, with the unresolved ultraviolet bands of O₂.
_AIRGLOW_CONTINUUM = np.array([
    (300, 80), (330, 88), (370, 85), (390, 65), (450, 61), (510, 64), (540, 78), (575, 111),
    (610, 111), (640, 96), (670, 92), (710, 104), (750, 123), (800, 180), (850, 275), (880, 315),
    (980, 395), (1030, 435), (1080, 480), (1150, 370), (1200, 370),
]).T  # fmt: skip
#: Zodiacal light at the ecliptic pole, and scattered starlight, in the same units.
_ZODIACAL_LIGHT = np.array([
    (300, 16), (340, 22), (390, 29), (420, 44), (480, 56), (600, 59), (750, 54), (1200, 35),
]).T  # fmt: skip

RANGE_NM = (300.0, 1200.0)


def emission(edges_nm: np.ndarray, airmass: float) -> np.ndarray:
    """Return the photons/s/m²/arcsec² in each cell."""
    low, high = slant(airmass, MESOPAUSE_KM), slant(airmass, _IONOSPHERE_KM)
    lines = low * deposit_lines(*mesopause_lines(), edges_nm)
    wavelength, rayleighs = np.transpose(_IONOSPHERE_LINES)
    lines += high * deposit_lines(wavelength, rayleighs, edges_nm)
    middle = centers(edges_nm)
    continuum = low * np.interp(middle, *_AIRGLOW_CONTINUUM) + np.interp(middle, *_ZODIACAL_LIGHT)
    return lines * RAYLEIGH + continuum * np.diff(edges_nm) / 1e3


def airglow_lines() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ascending vacuum nm, rayleighs, and which lines are atoms', and so exactly known."""
    lines = np.hstack([mesopause_lines(), np.transpose(_IONOSPHERE_LINES)])
    nm, rayleighs = lines[:, np.argsort(lines[0])]
    return nm, rayleighs, np.isin(nm, np.transpose(_MESOPAUSE_LINES + _IONOSPHERE_LINES)[0])


def slant(airmass: float, height_km: float) -> float:
    """Return van Rhijn's path through a thin shell, relative to that at the zenith."""
    ratio = _EARTH_RADIUS_KM / (_EARTH_RADIUS_KM + height_km)
    return (1 - ratio**2 * (1 - airmass**-2)) ** -0.5


@cache
def mesopause_lines() -> tuple[np.ndarray, np.ndarray]:
    """Return the vacuum nm and the rayleighs of the lines that shine from the mesopause."""
    bands = [(*hydroxyl_band(*levels), total) for levels, total in _HYDROXYL_BANDS.items()]
    bands.append((*oxygen_band(0, 1, _MESOPAUSE_KELVIN), _OXYGEN_BAND_RAYLEIGHS))
    parts = [np.array([1e7 / wavenumber, share * total]) for wavenumber, share, total in bands]
    wavelength, rayleighs = np.hstack([np.transpose(_MESOPAUSE_LINES), *parts])
    return wavelength, rayleighs
