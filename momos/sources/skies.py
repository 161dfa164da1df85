"""The night sky from its three providers: the offline model, a table, and a live query."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.instrument import sections
from momos.readers import labels
from momos.readers.curve_formats import read_curve
from momos.readers.curves import warn
from momos.readers.filter_curves import FilterCurve, read_filter
from momos.readers.labels import matching
from momos.sources import atmosphere
from momos.sources import skycalc as live
from momos.sources.base import Sky
from momos.sources.samples import centers, integrate
from momos.sources.spectra import read_spectrum
from momos.storage.atomic import PathLike
from momos.storage.formats import remembers_files

DEFAULT_AIRMASS = 1.2
DEFAULT_PWV_MM = 3.5


class ModelSky(Sky):
    """The offline sky: a moonless night at a high, dry site."""

    def __init__(self, airmass: float, pwv_mm: float) -> None:
        self.airmass, self.pwv_mm = airmass, pwv_mm
        self.description = f"sky, airmass {airmass:g}, {pwv_mm:g} mm of water"

    def radiance(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the photons/s/m²/arcsec² in each cell."""
        # Light from the whole sky is scattered into the fiber as well as out of it, so that
        # only this share of the scattering dims it (Noll et al. 2012).
        net_share = 1.669 * np.log10(self.airmass) - 0.146
        return atmosphere.emission(edges_nm, self.airmass) * self._passed(edges_nm, net_share)

    def transmission(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the mean share of a star's light that reaches the ground in each cell."""
        return self._passed(edges_nm, 1.0)

    def check_covers(self, low: float, high: float) -> None:
        """Warn if the model does not reach from `low` to `high` nm."""
        first, last = atmosphere.RANGE_NM
        if low < first or high > last:
            warn(
                f"The offline sky holds from {first:g} to {last:g} nm, and does not cover the "
                f"bandpass of {low:.0f} to {high:.0f} nm. Beyond, it lacks lines and bands. "
                "Give a SkyCalc table with `table`."
            )

    def _passed(self, edges_nm: np.ndarray, scattering_share: float) -> np.ndarray:
        middle = np.maximum(centers(edges_nm), atmosphere.RANGE_NM[0])
        depth = scattering_share * atmosphere.scattering_depth(middle)
        depth += atmosphere.ozone_depth(middle)
        molecules = atmosphere.molecular_transmission(edges_nm, self.airmass, self.pwv_mm)
        return np.exp(-self.airmass * depth) * molecules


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
        self.description = f"sky, {self.emission.name}"
        self.model = model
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
    pwv: Any = None,
    table: PathLike | None = None,
    skycalc: bool | Mapping[str, Any] = False,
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
        parameters under SkyCalc's own names, as ``{"incl_moon": "Y"}``.

    Returns
    -------
    Sky
    """
    model = ModelSky(
        DEFAULT_AIRMASS if airmass is None else sections.number(1, 3)(airmass, "airmass"),
        DEFAULT_PWV_MM
        if pwv is None
        else sections.quantity("mm", 0, 50)(pwv, "pwv").to_value(u.mm),
    )
    if isinstance(skycalc, Mapping) or skycalc:
        if table is not None:
            raise MomosError("Give a sky table or ask SkyCalc, but not both.")
        return _live_sky(model, skycalc if isinstance(skycalc, Mapping) else {})
    if table is None:
        return model
    saved = TableSky(table, model)
    if saved.curve is not None and (airmass is not None or pwv is not None):
        warn(f"{table} has its own airmass and water vapour, so those given are not used.")
    return saved


def _live_sky(model: ModelSky, others: Mapping[str, Any]) -> Sky:
    parameters = {"airmass": model.airmass, "pwv": float(model.pwv_mm), **others}
    answer = TableSky(live.query(parameters), model, "SkyCalc")
    answer.description += "".join(f", {key} {value}" for key, value in parameters.items())
    return answer
