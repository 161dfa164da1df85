"""What changes from night to night, apart from the air's water: the Moon and the seeing."""

from dataclasses import dataclass

import numpy as np

from momos.errors import MomosError
from momos.sources import atmosphere
from momos.sources.samples import centers, planck

_SUN_KELVIN = 5772.0
#: Photons/s/m²/nm at 550 nm of a star with V = 0, and the full Moon's V.
_PHOTONS_AT_ZERO, _V_NM, _FULL_MOON = 1.005e8, 550.0, -12.73
#: nm, and moonlight over a black Sun's: the Sun's ultraviolet lines and the Moon's redness. It is
#: set to match one table from SkyCalc, and is level beyond that table's end.
_COLOR = np.array([
    (300, 0.45), (330, 0.51), (390, 0.56), (405, 0.87), (430, 0.88), (455, 1.06), (510, 1.16),
    (590, 1.48), (670, 1.71), (740, 1.73), (810, 1.91), (960, 1.9), (1050, 2.16), (1200, 2.35),
]).T  # fmt: skip
#: Aerosols scatter ten times less for each so many degrees; the second is that law's integral.
_FORWARD_DEGREES, _FORWARD_STERADIANS = 40.0, 0.529
#: Light that is scattered more than once adds this share for each unit of Rayleigh depth.
_RESCATTERED = 2.2
_USUAL_DEGREES = 45.0
#: The model holds no nearer to the Moon than this, nor for a Moon that is lower.
NEAREST_DEGREES, LOWEST_DEGREES = 10.0, 5.0


@dataclass(frozen=True)
class Moon:
    """The Moon: the share of its disc that is lit, and its place in degrees, if that is given."""

    lit: float
    separation: float | None = None
    altitude: float | None = None

    @property
    def phase_angle(self) -> float:
        """The degrees between the Sun and the Earth as the Moon sees them; 0 is full."""
        return float(np.degrees(np.arccos(2 * self.lit - 1)))

    def place(self, airmass: float) -> tuple[float, float]:
        """Return its separation and altitude. One not given is as near 45° as the other allows."""
        target = float(np.degrees(np.arccos(1 / airmass)))
        if self.altitude is not None:
            zenith = 90 - self.altitude
        else:
            apart = self.separation or _USUAL_DEGREES
            zenith = np.clip(_USUAL_DEGREES, abs(apart - target), apart + target)
            zenith = min(zenith, 90 - LOWEST_DEGREES)
        nearest, farthest = abs(zenith - target), zenith + target
        apart = self.separation or max(np.clip(_USUAL_DEGREES, nearest, farthest), NEAREST_DEGREES)
        if not nearest - 0.01 <= apart <= farthest + 0.01:
            raise MomosError(
                f"At airmass {airmass:.3g}, a Moon {90 - zenith:.0f} degrees high is from "
                f"{nearest:.0f} to {farthest:.0f} degrees away, not {apart:g}. Change "
                "`moon_separation` or `moon_altitude`."
            )
        return float(apart), float(90 - zenith)

    def radiance(self, edges_nm: np.ndarray, airmass: float) -> np.ndarray:
        """Return the photons/s/m²/arcsec² that the air scatters, before molecules absorb any.

        The Moon's magnitude and the aerosols' forward scattering are those of Krisciunas &
        Schaefer (1991, PASP 103, 1033).
        """
        nm, angle = centers(edges_nm).clip(atmosphere.RANGE_NM[0]), self.phase_angle
        apart, altitude = self.place(airmass)
        magnitude = _FULL_MOON + 0.026 * angle + 4e-9 * angle**4
        color = planck(nm, _SUN_KELVIN) / planck(np.array(_V_NM), _SUN_KELVIN)
        color *= np.interp(nm, *_COLOR)
        flux = _PHOTONS_AT_ZERO * 10 ** (-0.4 * magnitude) * color * np.diff(edges_nm)

        molecules, aerosols = atmosphere.rayleigh_depth(nm), atmosphere.aerosol_depth(nm)
        scattered = molecules * 3 / (16 * np.pi) * (1 + np.cos(np.radians(apart)) ** 2)
        scattered += aerosols * 10 ** (-apart / _FORWARD_DEGREES) / _FORWARD_STERADIANS
        scattered *= airmass * (1 + _RESCATTERED * molecules)
        path = (airmass + (1 - 0.96 * np.cos(np.radians(altitude)) ** 2) ** -0.5) / 2
        passed = np.exp(-path * (molecules + aerosols + atmosphere.ozone_depth(nm)))
        return flux * scattered * passed / atmosphere.SQUARE_ARCSEC_IN_SR


#: The Moffat profile nearest to that of turbulence (Trujillo et al. 2001, MNRAS 328, 977).
_MOFFAT_POWER = 4.765
_SEEING_NM = 500.0


def share_in_fiber(nm: np.ndarray, seeing: float, airmass: float, diameter: float) -> np.ndarray:
    """Return the share of a centred star's light that enters a fiber. Angles are in arcsec.

    `seeing` is the FWHM at the zenith and 500 nm, and grows as Kolmogorov's turbulence has it.
    """
    width = seeing * airmass**0.6 * (nm / _SEEING_NM) ** -0.2
    reach = (2 ** (1 / _MOFFAT_POWER) - 1) * (diameter / width) ** 2
    return 1 - (1 + reach) ** (1 - _MOFFAT_POWER)
