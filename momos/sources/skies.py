"""The night sky from its three providers: the offline model, a table, and a live query."""

from collections.abc import Mapping
from dataclasses import replace

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.instrument import sections
from momos.readers import labels
from momos.readers.curve_formats import read_curve
from momos.readers.curves import warn
from momos.readers.filter_curves import FilterCurve, read_filter
from momos.readers.labels import matching
from momos.sources import atmosphere, conditions, infrared
from momos.sources import skycalc as live
from momos.sources.base import Sky
from momos.sources.conditions import Moon
from momos.sources.samples import centers, integrate
from momos.sources.spectra import read_spectrum
from momos.storage.atomic import PathLike
from momos.storage.formats import remembers_files

DEFAULT_AIRMASS = 1.2
DEFAULT_PWV_MM = 3.5


class ModelSky(Sky):
    """The offline sky: a night at a high, dry site."""

    def __init__(
        self, airmass: float, pwv_mm: float, moon: Moon | None = None, seeing: float | None = None
    ) -> None:
        self.airmass, self.pwv_mm, self.moon, self.seeing = airmass, pwv_mm, moon, seeing
        self.description = f"sky, airmass {airmass:g}, {pwv_mm:g} mm of water"
        if moon is not None:
            apart, altitude = moon.place(airmass)
            place = f"{apart:.0f} deg away and {altitude:.0f} deg high"
            self.description += f", Moon {moon.lit:.0%} lit, {place}"
        self.description += _seeing_remark(seeing)

    def radiance(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the photons/s/m²/arcsec² in each cell."""
        # Light from the whole sky is scattered into the fiber as well as out of it, so that
        # only this share of the scattering dims it (Noll et al. 2012).
        net_share = 1.669 * np.log10(self.airmass) - 0.146
        bands, scattering = self._bands(edges_nm), self._scattering(edges_nm, net_share)
        radiance = atmosphere.emission(edges_nm, self.airmass) * (scattering * bands)
        red = centers(edges_nm) > infrared.RANGE_NM[0]
        if red.any():
            glow = infrared.emission(edges_nm, self.airmass) * scattering * bands
            radiance[red] = (glow + infrared.heat(edges_nm, bands))[red]
        if self.moon is not None:
            radiance += self.moon.radiance(edges_nm, self.airmass) * bands
        return radiance

    def transmission(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the mean share of a star's light that reaches the ground in each cell."""
        return self._scattering(edges_nm, 1.0) * self._bands(edges_nm)

    def check_covers(self, low: float, high: float) -> None:
        """Warn if the model does not hold from `low` to `high` nm."""
        first, last = atmosphere.RANGE_NM[0], infrared.RANGE_NM[1]
        if low < first or high > last:
            warn(
                f"The offline sky holds from {first:g} to {last:g} nm, and does not cover the "
                f"bandpass of {low:.0f} to {high:.0f} nm. Beyond, it lacks lines and bands. "
                "Give a SkyCalc table with `table`."
            )
        elif high > infrared.WARM_TELESCOPE_NM:
            warn(
                "The offline sky leaves out the glow of a warm telescope, and so is too dark from "
                f"{infrared.WARM_TELESCOPE_NM:g} to {high:.0f} nm. Give a SkyCalc table that has "
                "the instrument's thermal emission with `table`."
            )

    def _scattering(self, edges_nm: np.ndarray, share: float) -> np.ndarray:
        """Return what ozone, and a share of the scattering, let through."""
        middle = np.maximum(centers(edges_nm), atmosphere.RANGE_NM[0])
        depth = share * atmosphere.scattering_depth(middle) + atmosphere.ozone_depth(middle)
        return np.exp(-self.airmass * depth)

    def _bands(self, edges_nm: np.ndarray) -> np.ndarray:
        air = edges_nm, self.airmass, self.pwv_mm
        return atmosphere.molecular_transmission(*air) * infrared.transmission(*air)


def _seeing_remark(seeing: float | None) -> str:
    return "" if seeing is None else f", seeing {seeing:g} arcsec"


class TableSky(Sky):
    """A table of radiance and transmission. `model` stands in for a missing transmission."""

    def __init__(self, path: PathLike, model: ModelSky, name: str | None = None) -> None:
        emission = read_spectrum(path)
        self.emission = replace(emission, name=name or emission.name)
        if not self.emission.extended:
            raise MomosError(
                f"{path} is not a sky's radiance, which is for each arcsec². Give a SkyCalc table, "
                "or a heading such as 'flux [ph/s/m2/um/arcsec2]'."
            )
        self.description = f"sky, {self.emission.name}{_seeing_remark(model.seeing)}"
        self.model, self.airmass, self.seeing = model, model.airmass, model.seeing
        self._warned = False
        self.curve = _transmission_in(path, self.emission.wavelength_nm)
        if self.curve is None:
            self.description += f", with the offline transmission at airmass {model.airmass:g}"

    def radiance(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the photons/s/m²/arcsec² in each cell."""
        return self.emission.photon_flux(edges_nm)

    def transmission(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the mean share of a star's light that reaches the ground in each cell."""
        if self.curve is None:
            if not self._warned:
                warn(
                    f"{self.emission.name} has no transmission, so that of the offline sky at "
                    f"airmass {self.model.airmass:g} is used. SkyCalc's FITS tables have both."
                )
            self._warned = True
            return self.model.transmission(edges_nm)
        return integrate(self.curve.wavelength_nm, self.curve.passed, edges_nm) / np.diff(edges_nm)

    def check_covers(self, low: float, high: float) -> None:
        """Warn if the table does not reach from `low` to `high` nm."""
        self.emission.check_covers(low, high)


def _transmission_in(path: PathLike, wavelength_nm: np.ndarray) -> FilterCurve | None:
    headings = read_curve(path, labels.FLUX).labels
    if not matching(headings, labels.TRANSMISSION):
        return None
    return read_filter(path, (wavelength_nm[0], wavelength_nm[-1]))


@remembers_files
def sky(
    *,
    airmass: float | None = None,
    pwv: u.Quantity | None = None,
    table: PathLike | None = None,
    skycalc: bool | Mapping[str, object] = False,
    seeing: u.Quantity | None = None,
    moon: float | None = None,
    moon_separation: u.Quantity | None = None,
    moon_altitude: u.Quantity | None = None,
) -> Sky:
    """Make the night sky: by default the offline model of a moonless night at a high, dry site.

    As a source it is airglow alone. As the `sky` of a simulation it also dims the stars.

    Parameters
    ----------
    airmass : float, optional
        From 1 to 3; 1.2 by default.
    pwv : `~astropy.units.Quantity`, optional
        The precipitable water vapour; 3.5 mm by default.
    table : path-like, optional
        A table saved from ESO's SkyCalc, to use instead.
    skycalc : bool or mapping
        Whether to ask SkyCalc itself, which needs a network. A mapping gives further
        parameters under SkyCalc's own names, as ``{"msolflux": 180}``.
    seeing : `~astropy.units.Quantity`, optional
        A star's FWHM at the zenith and 500 nm. With it, some starlight misses the fiber.
    moon : float, optional
        The share of the Moon's disc that is lit, from 0 to 1.
    moon_separation, moon_altitude : `~astropy.units.Quantity`, optional
        Its angle from the target, and its height; by default each is as near 45° as can be.

    Returns
    -------
    Sky
    """
    model = ModelSky(
        DEFAULT_AIRMASS if airmass is None else sections.number(1, 3)(airmass, "airmass"),
        DEFAULT_PWV_MM
        if pwv is None
        else sections.quantity("mm", 0, 50)(pwv, "pwv").to_value(u.mm),
        _moon(moon, moon_separation, moon_altitude),
        _angle(seeing, "arcsec", 0.01, 60, "`seeing`"),
    )
    if isinstance(skycalc, Mapping) or skycalc:
        if table is not None:
            raise MomosError("Give a sky table or ask SkyCalc, but not both.")
        return _live_sky(model, skycalc if isinstance(skycalc, Mapping) else {})
    if table is None:
        return model
    if moon is not None:
        raise MomosError(f"{table} has its own moonlight, or none. Leave `moon` out.")
    saved = TableSky(table, model)
    # The airmass still widens the seeing.
    if saved.curve is not None and (pwv is not None or (airmass is not None and seeing is None)):
        warn(f"{table} has its own airmass and water vapour, so those given are not used.")
    return saved


def _angle(given: object, unit: str, low: float, high: float, name: str) -> float | None:
    if given is None:
        return None
    return float(sections.quantity(unit, low, high)(given, name).to_value(unit))


def _moon(lit: float | None, separation: object, altitude: object) -> Moon | None:
    place = (
        _angle(separation, "deg", conditions.NEAREST_DEGREES, 180, "`moon_separation`"),
        _angle(altitude, "deg", conditions.LOWEST_DEGREES, 90, "`moon_altitude`"),
    )
    if lit is not None:
        return Moon(
            sections.number(0, 1)(lit, "`moon`, the share of the disc that is lit,"), *place
        )
    if any(place):
        raise MomosError("The Moon's place needs its phase. Give the lit share of it as `moon`.")
    return None


def _live_sky(model: ModelSky, others: Mapping[str, object]) -> Sky:
    parameters: dict[str, object] = {"airmass": model.airmass, "pwv": float(model.pwv_mm)}
    if model.moon is not None:
        apart, altitude = model.moon.place(model.airmass)
        parameters |= {"incl_moon": "Y", "moon_sun_sep": 180 - model.moon.phase_angle}
        parameters |= {"moon_target_sep": apart, "moon_alt": altitude}
    parameters |= others
    answer = TableSky(live.query(parameters), model, "SkyCalc")
    answer.description += "".join(f", {key} {value}" for key, value in parameters.items())
    return answer
