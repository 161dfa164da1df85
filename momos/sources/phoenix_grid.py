"""The PHOENIX model atmospheres of Husser et al. (2013), from a folder or from Göttingen."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import astropy.units as u

from momos.errors import MomosError
from momos.instrument import sections
from momos.readers import labels
from momos.readers.curve_formats import read_curve
from momos.readers.curves import Curve, warn
from momos.readers.fits_curves import PHOENIX_LAYOUT, PHOENIX_WAVELENGTHS, load_fits, phoenix_curve
from momos.sources.base import Source
from momos.sources.downloads import fetch_fits
from momos.sources.spectra import to_photons
from momos.sources.stars import Placement
from momos.storage.atomic import PathLike

_URL = "https://phoenix.astro.physik.uni-goettingen.de/data/v2.0/HiResFITS/"
_URL_VARIABLE = "MOMOS_PHOENIX_URL"
_RELEASE = "PHOENIX-ACES-AGSS-COND-2011"
_TEMPERATURES = (*range(2300, 7000, 100), *range(7000, 12001, 200))
_GRAVITIES = tuple(step / 2 for step in range(13))
_METALLICITIES = (-4.0, -3.0, -2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0)
_FILE_NAME = re.compile(r"lte(\d{5})-(\d\.\d\d)([-+]\d\.\d)?(?!.*alpha)", re.I)


class _Model(NamedTuple):
    kelvin: float
    log_g: float
    metallicity: float

    def __str__(self) -> str:
        return f"{self.kelvin:g} K, log g {self.log_g:g}, [Fe/H] {self.metallicity + 0:g}"


def phoenix(
    temperature: u.Quantity = 5800 * u.K,
    *,
    log_g: float = 4.5,
    metallicity: float = 0.0,
    folder: PathLike | None = None,
    magnitude: float | None = None,
    band: str = "V",
    radius: u.Quantity | None = None,
    distance: u.Quantity | None = None,
    radial_velocity: u.Quantity | None = None,
    redshift: float = 0.0,
) -> Source:
    """Make a star from the nearest PHOENIX model, with a warning if that is not the one asked for.

    Parameters
    ----------
    temperature : `~astropy.units.Quantity`
        The effective temperature. The grid runs from 2300 to 12000 K.
    log_g : float
        The logarithm of the surface gravity in cm/s², from 0 to 6 on the grid.
    metallicity : float
        [Fe/H], from -4 to 1 on the grid.
    folder : path-like, optional
        Where your models are. Without it, the model is downloaded once into astropy's cache.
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
    wanted = _Model(
        sections.quantity("K", 100, 1e6)(temperature, "temperature").to_value(u.K),
        sections.number(-2, 10)(log_g, "log_g"),
        sections.number(-10, 3)(metallicity, "metallicity"),
    )
    if folder is None:
        grid = (_Model(*point) for point in product(_TEMPERATURES, _GRAVITIES, _METALLICITIES))
        model = _nearest(wanted, grid, "The PHOENIX grid")
        curve = _download(model)
    else:
        paths = _models_in(folder)
        model = _nearest(wanted, paths, str(folder))
        curve = _read(paths[model])
    return placement.star(replace(to_photons(curve), name=f"PHOENIX, {model}"), at_surface=True)


def _nearest(wanted: _Model, models: Iterable[_Model], where: str) -> _Model:
    def grid_steps(model: _Model) -> float:
        return sum(
            ((a - b) / step) ** 2 for a, b, step in zip(model, wanted, (100, 0.5, 0.5), strict=True)
        )

    nearest = min(models, key=grid_steps)
    if grid_steps(nearest) > 1e-12:
        warn(f"{where} has no model at {wanted}. The nearest is used: {nearest}.")
    return nearest


def _models_in(folder: PathLike) -> dict[_Model, Path]:
    """Return the models under a folder; of two files for one model, the larger."""
    root = Path(folder).expanduser()
    paths = [path for path in root.rglob("[lL][tT][eE]*") if path.is_file()]
    models = {}
    for path in sorted(paths, key=lambda path: (path.stat().st_size, path)):
        if match := _FILE_NAME.match(path.name):
            models[_Model(*map(float, match.groups("0")))] = path
    if not models:
        raise MomosError(
            f"{folder} is not a folder with PHOENIX models. Their names must start as on the "
            f"server, like {_file_name(_Model(5800, 4.5, 0))}."
        )
    return models


def _read(path: Path) -> Curve:
    """Read a model, which has the grid's own units unless it states others."""
    curve = read_curve(path, labels.FLUX)
    unstated = {key: value for key, value in PHOENIX_LAYOUT.items() if getattr(curve, key) is None}
    return replace(curve, **unstated)


def _download(model: _Model) -> Curve:
    base = os.environ.get(_URL_VARIABLE, _URL).rstrip("/")
    name = _file_name(model)
    remedy = (
        f"Put {name} and {PHOENIX_WAVELENGTHS} in a folder and name it with `folder`, "
        f"or set {_URL_VARIABLE} to a mirror. Hot stars of low gravity are not on the grid."
    )
    flux = fetch_fits(f"{base}/{_RELEASE}/Z{_signed(model.metallicity)}/{name}", remedy)
    wavelengths = fetch_fits(f"{base}/{PHOENIX_WAVELENGTHS}", remedy)
    return phoenix_curve(name, load_fits(flux)[0].data, wavelengths)


def _file_name(model: _Model) -> str:
    point = f"{model.kelvin:05.0f}-{model.log_g:.2f}{_signed(model.metallicity)}"
    return f"lte{point}.{_RELEASE}-HiRes.fits"


def _signed(metallicity: float) -> str:
    """Write a metallicity as the server does, where solar is -0.0."""
    return f"{metallicity or -0.0:+.1f}"
