"""What the offline sky adds from 1200 to 2500 nm: more of OH, deeper bands, and the air's heat.

As in `momos.sources.atmosphere`, levels and depths are set to match a SkyCalc table for Paranal.
"""

from functools import cache

import numpy as np

from momos.sources import atmosphere
from momos.sources.samples import centers, deposit_lines, planck

RANGE_NM = (atmosphere.RANGE_NM[1], 2500.0)
#: Past this, the glow of a warm telescope, which is not modelled, outshines the sky between lines.
WARM_TELESCOPE_NM = 1900.0

#: Bands as smooth envelopes: centre and σ in nm, and depth in the reference air.
_WATER_BANDS = (
    (1206, 16, 0.028), (1314, 13, 0.064), (1337, 9.1, 0.2), (1364, 8.5, 3.4), (1384, 6, 1.8),
    (1402, 9.7, 1.6), (1431, 18, 0.84), (1474, 9, 0.41), (1494, 14, 0.11), (1746, 26, 0.046),
    (1784, 13, 0.15), (1809, 10, 0.61), (1844, 15, 3.1), (1872, 7.2, 2.3), (1904, 15, 2.5),
    (1934, 7.2, 0.83), (1957, 9.4, 0.85), (1996, 48, 0.12), (2390, 18, 0.15), (2417, 4.8, 0.27),
    (2448, 11, 0.33), (2489, 12, 0.74),
)  # fmt: skip
#: Those of O₂, CO₂ and CH₄.
_DRY_BANDS = (
    (1267, 5.5, 0.14), (1575, 4.3, 0.068), (1605, 4.8, 0.063), (1656, 21, 0.016), (2003, 3.2, 0.94),
    (2014, 6.1, 0.86), (2054, 3.6, 0.32), (2067, 7.4, 0.26), (2200, 6, 0.046), (2276, 31, 0.071),
    (2319, 6, 0.065), (2354, 17, 0.12),
)  # fmt: skip
_REFERENCE_AIRMASS, _REFERENCE_WATER_MM = 1.2, 3.5
#: These bands are mostly saturated, so their depth grows as about the root of the column.
_GROWTH = 0.55
_AIR_KELVIN = 280.0

#: Rayleighs in each (upper, lower) Meinel band of OH. The first is added to the optical model's.
_HYDROXYL_BANDS = {
    (7, 4): 3200,
    (8, 5): 12_300, (9, 6): 19_900, (2, 0): 43_500, (3, 1): 77_500, (4, 2): 79_900, (5, 3): 74_500,
    (6, 4): 67_100, (7, 5): 43_000, (8, 6): 38_400, (9, 7): 26_300,
}  # fmt: skip
#: The glow of O₂ at 1.27 and 1.58 µm, as envelopes: centre and σ in nm, and rayleighs.
_OXYGEN_GLOW = ((1262, 4, 3500), (1268.7, 1, 2400), (1275, 5, 6000), (1581, 8, 5300))
#: nm, and photons/s/m²/µm/arcsec² at the zenith.
_AIRGLOW_CONTINUUM = np.array([
    (1200, 370), (1210, 210), (1260, 180), (1300, 190), (1340, 250), (1400, 200), (1440, 270),
    (1485, 435), (1500, 1310), (1520, 1560), (1545, 780), (1575, 490), (1600, 570), (1625, 950),
    (1660, 270), (1680, 290), (1705, 480), (1750, 280), (1800, 130), (1900, 65), (2000, 0),
]).T  # fmt: skip
_ZODIACAL_LIGHT = np.array([(1200, 35), (1500, 26), (2000, 15), (2500, 8)]).T


def transmission(edges_nm: np.ndarray, airmass: float, pwv_mm: float) -> np.ndarray:
    """Return the mean share of each cell that the bands let through: all, short of the range."""
    middle, air = centers(edges_nm), airmass / _REFERENCE_AIRMASS
    red = middle > RANGE_NM[0]
    depth = np.zeros_like(middle)
    depth[red] = _envelopes(middle[red], _DRY_BANDS) * air**_GROWTH
    water = air * pwv_mm / _REFERENCE_WATER_MM
    depth[red] += _envelopes(middle[red], _WATER_BANDS) * water**_GROWTH
    return np.exp(-depth)


def emission(edges_nm: np.ndarray, airmass: float) -> np.ndarray:
    """Return the photons/s/m²/arcsec² in each cell, before the air below absorbs any."""
    middle, width = centers(edges_nm), np.diff(edges_nm)
    oxygen = [(at, sigma, total / sigma / np.sqrt(2 * np.pi)) for at, sigma, total in _OXYGEN_GLOW]
    rayleighs = deposit_lines(*_lines(), edges_nm) + _envelopes(middle, tuple(oxygen)) * width
    slant = atmosphere.slant(airmass, atmosphere.MESOPAUSE_KM)
    continuum = slant * np.interp(middle, *_AIRGLOW_CONTINUUM) + np.interp(middle, *_ZODIACAL_LIGHT)
    return slant * rayleighs * atmosphere.RAYLEIGH + continuum * width / 1e3


def heat(edges_nm: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """Return the photons/s/m²/arcsec² that the air gives off where it does not pass light."""
    radiance = planck(centers(edges_nm), _AIR_KELVIN) / np.pi / atmosphere.SQUARE_ARCSEC_IN_SR
    return radiance * np.diff(edges_nm) * (1 - passed)


def _envelopes(nm: np.ndarray, bands: tuple[tuple[float, float, float], ...]) -> np.ndarray:
    return np.sum([peak * np.exp(-0.5 * ((nm - at) / sigma) ** 2) for at, sigma, peak in bands], 0)


@cache
def _lines() -> tuple[np.ndarray, np.ndarray]:
    """Return the nm and rayleighs of the mesopause's lines."""
    parts = [np.array(atmosphere.mesopause_lines())]
    for levels, total in _HYDROXYL_BANDS.items():
        wavenumber, share = atmosphere.hydroxyl_band(*levels)
        parts.append(np.array([1e7 / wavenumber, share * total]))
    wavelength, rayleighs = np.hstack(parts)
    return wavelength, rayleighs
