"""Stars and users' spectra, scaled to a brightness and given a velocity."""

from dataclasses import dataclass

import astropy.constants as constants
import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.instrument import sections
from momos.instrument.filters import lit_range_nm
from momos.instrument.instrument import Instrument
from momos.readers.curves import CurveLike, warn
from momos.readers.labels import UnitLike
from momos.sources.bands import check_band, magnitude_of
from momos.sources.base import Source, checked_redshift, effective_area, fiber_area
from momos.sources.samples import SampledSpectrum, planck
from momos.sources.spectra import read_spectrum
from momos.storage.formats import remembers_files
from momos.units import as_quantity, positive_value

#: A model with no scaling given is this bright: about 150 counts/s a pixel on the presets.
DEFAULT_MAGNITUDE = 12.0
#: Photons/s/m²/nm, twenty times sunlight. Only a star's own surface is brighter.
_SURFACE_FLUX = 1e20
_LIGHT_SPEED = constants.c.to_value(u.km / u.s)


class Star(Source):
    """A spectrum above the atmosphere."""

    def __init__(self, spectrum: SampledSpectrum, description: str) -> None:
        self.spectrum, self.description, self.is_lamp = spectrum, description, spectrum.relative
        self.is_point = not spectrum.extended

    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return the photons a second that the telescope gathers."""
        self.spectrum.check_covers(*lit_range_nm(instrument))
        patch = fiber_area(instrument) if self.spectrum.extended else 1
        return self.photon_flux(edges_nm) * patch * effective_area(instrument)

    def photon_flux(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the photons/s/m² in each cell."""
        return self.spectrum.photon_flux(edges_nm)

    def covers(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return whether each cell has data throughout."""
        return self.spectrum.covers(edges_nm)

    def magnitude(self, band: str = "V") -> float:
        """Return the magnitude above the atmosphere."""
        if self.is_lamp:
            return super().magnitude(band)
        return magnitude_of(self.spectrum, band)


@dataclass(frozen=True)
class Placement:
    """How bright a star looks and how fast it recedes, checked before any model is fetched."""

    magnitude: float | None
    band: str
    #: (radius / distance)², which takes flux from a star's surface to the observer.
    dilution: float | None
    velocity_km_s: float
    redshift: float

    @classmethod
    def of(
        cls,
        magnitude: float | u.Quantity | None,
        band: str,
        radius: object,
        distance: object,
        velocity: object,
        redshift: float,
    ) -> "Placement":
        """Check a user's options."""
        check_band(band)
        if magnitude is not None:
            if radius is not None or distance is not None:
                raise MomosError("Give a magnitude, or a radius and a distance, but not both.")
            if isinstance(magnitude, u.Quantity) and magnitude.unit == u.mag:
                magnitude = magnitude.value[()]
            magnitude = sections.number(-30, 50)(magnitude, "magnitude")
        return cls(
            magnitude,
            band,
            _dilution(radius, distance),
            _velocity(velocity),
            checked_redshift(redshift),
        )

    def star(self, spectrum: SampledSpectrum, at_surface: bool) -> Star:
        """Shift and scale a spectrum. One that is not at a star's surface may keep its own flux."""
        details = [spectrum.name, *([f"column {spectrum.column}"] if spectrum.column else [])]
        if self.velocity_km_s:
            beta = self.velocity_km_s / _LIGHT_SPEED
            spectrum = spectrum.stretched(np.sqrt((1 + beta) / (1 - beta)))
            details.append(f"{self.velocity_km_s:+g} km/s")
        if self.redshift:
            spectrum = spectrum.stretched(1 + self.redshift)
            details.append(f"z = {self.redshift:g}")
        if self.dilution is not None:
            # A luminosity distance fixes the energy that arrives, and each photon has less.
            spectrum = spectrum.scaled(self.dilution * (1 + self.redshift))
            details.append(f"radius / distance = {self.dilution**0.5:.6g}")
        elif self.magnitude is not None or at_surface:
            wanted = DEFAULT_MAGNITUDE if self.magnitude is None else self.magnitude
            spectrum = spectrum.scaled(10 ** (0.4 * (magnitude_of(spectrum, self.band) - wanted)))
            details.append(f"{self.band} = {wanted:g}")
        return Star(spectrum, ", ".join(details))


def _dilution(radius: object, distance: object) -> float | None:
    if radius is None and distance is None:
        return None
    if radius is None or distance is None:
        raise MomosError(
            "A radius and a distance scale a star together. Give both, or a magnitude."
        )
    ratio = positive_value(radius, u.R_sun, "radius") / u.pc.to(
        u.R_sun, positive_value(distance, u.pc, "distance")
    )
    if ratio >= 1:
        raise MomosError(f"The distance {distance} is inside the radius {radius}. Check the units.")
    return ratio**2


def _velocity(velocity: object) -> float:
    if velocity is None:
        return 0.0
    speed = as_quantity(velocity, u.km / u.s, "radial_velocity").to_value(u.km / u.s)
    if np.ndim(speed) or abs(speed) >= _LIGHT_SPEED:
        raise MomosError(f"radial_velocity must be one speed below that of light, not {velocity}.")
    return float(speed)


def blackbody(
    temperature: u.Quantity = 5800 * u.K,
    *,
    magnitude: float | None = None,
    band: str = "V",
    radius: u.Quantity | None = None,
    distance: u.Quantity | None = None,
    radial_velocity: u.Quantity | None = None,
    redshift: float = 0.0,
) -> Source:
    """Make a star with Planck's spectrum.

    Parameters
    ----------
    temperature : `~astropy.units.Quantity`
        The temperature.
    magnitude : float, optional
        The brightness above the atmosphere; 12 unless a radius and distance are given.
    band : str
        The magnitude's band, such as ``V``, ``r`` or ``J``; :doc:`/sources` lists them.
    radius, distance : `~astropy.units.Quantity`, optional
        Together, they set the brightness instead of a magnitude.
    radial_velocity : `~astropy.units.Quantity`, optional
        Positive when receding.
    redshift : float
        Wavelengths grow by 1 + this. A magnitude is that of the shifted spectrum.

    Returns
    -------
    Source
    """
    placement = Placement.of(magnitude, band, radius, distance, radial_velocity, redshift)
    kelvin = sections.quantity("K", 100, 1e9)(temperature, "temperature").to_value(u.K)
    wavelength = np.geomspace(10, 1e5, 20_000)
    surface = SampledSpectrum(f"blackbody, {kelvin:g} K", wavelength, planck(wavelength, kelvin))
    return placement.star(surface, at_surface=True)


@remembers_files
def spectrum(
    origin: CurveLike,
    /,
    *,
    wave_unit: UnitLike | None = None,
    flux_unit: UnitLike | None = None,
    medium: str | None = None,
    flux_column: str | int | None = None,
    magnitude: float | None = None,
    band: str = "V",
    radius: u.Quantity | None = None,
    distance: u.Quantity | None = None,
    radial_velocity: u.Quantity | None = None,
    redshift: float = 0.0,
) -> Source:
    """Make a source from your own spectrum.

    It keeps its own flux unless it is scaled. One with relative flux is treated as a lamp.

    Parameters
    ----------
    origin : path-like, `specutils.Spectrum` or `synphot.spectrum.SourceSpectrum`
        A text table, a FITS file, or an object.
    wave_unit, flux_unit : str or `~astropy.units.Unit`, optional
        The units, if the file states none. `flux_unit` may be ``"relative"``.
    medium : {"air", "vacuum"}, optional
        The medium of the wavelengths, if the file states none.
    flux_column : str or int, optional
        Which of the file's spectra to take, if it has several: a column or an image's band, by
        name or by number from 1; a FITS extension's name; or an image's row, as ``"row2"``.
        They combine, as in ``"SCI/flux/row2"``.
    magnitude : float, optional
        The brightness above the atmosphere to scale to.
    band : str
        The magnitude's band, such as ``V``, ``r`` or ``J``; :doc:`/sources` lists them.
    radius, distance : `~astropy.units.Quantity`, optional
        Together, they scale a model that gives the flux at a star's surface.
    radial_velocity : `~astropy.units.Quantity`, optional
        Added to the spectrum's own; positive when receding.
    redshift : float
        Wavelengths grow by 1 + this. A magnitude is that of the shifted spectrum.

    Returns
    -------
    Source
    """
    placement = Placement.of(magnitude, band, radius, distance, radial_velocity, redshift)
    samples = read_spectrum(
        origin, wave_unit=wave_unit, flux_unit=flux_unit, medium=medium, flux_column=flux_column
    )
    at_surface = not samples.extended and samples.density.max() > _SURFACE_FLUX
    if placement.dilution is not None and not at_surface:
        raise MomosError(
            f"{samples.name} is not the flux at a star's surface, so a radius and a distance "
            "cannot scale it. Give a magnitude, or check `flux_unit`."
        )
    if at_surface and placement.dilution is None and magnitude is None:
        warn(
            f"{samples.name} is as bright as a star's surface, so it is scaled to {band} = "
            f"{DEFAULT_MAGNITUDE:g}. Give a magnitude, or a radius and a distance."
        )
    return placement.star(samples, at_surface)
