"""Photometric bands, and the magnitude of a spectrum in them."""

import re
from functools import cache

import astropy.constants as constants
import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.readers.curves import warn
from momos.sources.base import packaged_columns
from momos.sources.samples import SampledSpectrum, centers

#: The AB magnitude of Vega, CALSPEC's alpha_lyr_stis_011, in the bands whose zero it is.
_ZERO_POINTS = {"U": 0.791, "B": -0.119, "V": 0.002, "R": 0.192, "I": 0.445}
_ZERO_POINTS |= {"Y": 0.577, "J": 0.908, "H": 1.388, "Ks": 1.860, "K": 1.860}
_PACKAGED = tuple("UBVRIugriz")
#: The curves that speclite has under other names. Its own names are taken too, on the AB scale.
_IN_SPECLITE = {"y": "panstarrs-y", "Y": "decam2014-Y", "K": "twomass-Ks"}
_IN_SPECLITE |= {band: f"twomass-{band}" for band in ("J", "H", "Ks")}
_AB_PHOTONS_PER_LOG_WAVELENGTH = ((0 * u.ABmag).to(u.Jy) / constants.h).to_value("1 / (s m2)")
_CELLS = 4000
#: A spectrum must cover the first share of a band's response, and should cover the second.
_LEAST_COVERED, _WELL_COVERED = 0.5, 0.98


def magnitude_of(spectrum: SampledSpectrum, band: str) -> float:
    """Return a spectrum's magnitude, from the part of the band that it covers."""
    edges, response = _response(band)
    reference = response * np.diff(np.log(edges)) * _AB_PHOTONS_PER_LOG_WAVELENGTH
    covered = spectrum.covers(edges)
    share = reference[covered].sum() / reference.sum()
    finding = f"{spectrum.name} covers {share:.0%} of the {band} band"
    if share < _LEAST_COVERED:
        raise MomosError(f"{finding}, too little for a magnitude. Name another with `band`.")
    if share < _WELL_COVERED:
        warn(f"{finding}, so its magnitude is that of the part covered.")
    photons = (spectrum.photon_flux(edges) * response)[covered].sum()
    if not photons > np.finfo(float).tiny ** 0.5:
        raise MomosError(f"{spectrum.name} is dark in the {band} band. Name another with `band`.")
    return float(-2.5 * np.log10(photons / reference[covered].sum()) - _ZERO_POINTS.get(band, 0))


def check_band(band: str) -> None:
    """Refuse a name that is no band's."""
    if not isinstance(band, str) or _curve(band) is None:
        raise MomosError(
            f"Unknown band {band!r}. Use U, B, V, R, I, Y, J, H or Ks (Vega); u, g, r, i, z or y "
            "(AB); or the name of a filter in speclite, such as twomass-J or Euclid-H (AB)."
        )


@cache
def _curve(band: str) -> np.ndarray | None:
    """Return a band's nm and its response to photons, if there is such a band."""
    if band in _PACKAGED:
        names, *curve = packaged_columns("bands.csv")
        return np.array([column[names == band].astype(float) for column in curve])
    name = _IN_SPECLITE.get(band, band)
    if not re.fullmatch(r"\w+-\w+", name):
        return None
    from speclite.filters import load_filter

    try:
        loaded = load_filter(name)
    except ValueError:
        return None
    return np.array([loaded.wavelength / 10, loaded.response])


def _response(band: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of cells across a band, and the response in each."""
    check_band(band)
    wavelength, response = np.asarray(_curve(band))
    edges = np.linspace(wavelength[0], wavelength[-1], _CELLS + 1)
    return edges, np.interp(centers(edges), wavelength, response)
