"""A fiber's radial velocity against a template, with its errors and its frame."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import astropy.constants as constants
import astropy.units as u
import numpy as np
from astropy.io import fits

from momos.errors import MomosError, MomosWarning
from momos.events.observation import ObservationInfo
from momos.instrument import geometry
from momos.readers.curves import CurveLike
from momos.sources import Source
from momos.sources.atmosphere import airglow_lines
from momos.sources.base import Shifted
from momos.sources.named import as_source
from momos.sources.spectra import read_spectrum
from momos.sources.stars import Star
from momos.spectra.extraction import Extraction, check_fiber, doppler_factor
from momos.spectra.matching import Match, Matcher, Template
from momos.spectra.projection import Projection, barycentric_stretch, usable_samples
from momos.spectra.spectra import Spectra, as_extraction
from momos.spectra.tellurics import absorbing
from momos.storage.atomic import PathLike
from momos.units import positive_value

if TYPE_CHECKING:
    from astropy.table import QTable

_KM_S = u.km / u.s
_LIGHT_SPEED = float(constants.c.to_value(_KM_S))
#: Km/s. The scan runs on this far past the search, to tell when the answer lies beyond it.
_BEYOND, _WIDEST_SEARCH = 3000.0, 150_000.0
#: Airglow lines brighter than these rayleighs are avoided, by this many line widths.
_AIRGLOW_RAYLEIGHS, _AIRGLOW_WIDTHS = 2.0, 1.2
_LEAST_SAMPLES = 20
#: The σ at which lines must be seen, and the χ² by which the best match must beat any other.
_LEAST_SIGMAS, _CLEAR_LEAD = 5.0, 9.0
#: The share by which the scan may misjudge the χ² of a match.
_SCAN_ERROR = 0.02
#: The share of the spectrum's real structure that a template must explain, and should.
_LEAST_SHARE, _FAIR_SHARE = 0.24, 0.5
#: Lines shallower than this share of the continuum are rounding.
_FEATURELESS = 1e-3
#: Orders disagree if chance would part them so far this seldom.
_UNLIKELY = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class RadialVelocity:
    """What `momos.radial_velocity` measures.

    Attributes
    ----------
    velocity : Quantity
        Relative to the template, and positive when receding.
    error : Quantity
        The 1σ error from noise: the scatter of repeated exposures.
    calibration_error : Quantity
        That of the wavelengths, which exposures with one calibration share. It is NaN if the
        spectra's file does not hold it.
    template_error : Quantity
        An estimate of the error from the template's being unlike the object; 0 if it fits.
    frame : {"barycentric", "topocentric"}
        Barycentric if the time and the object's coordinates are known.
    correction : Quantity or None
        The barycentric correction that `velocity` includes.
    significance : float
        The σ at which the template's lines are seen.
    orders : `~astropy.table.QTable`
        ``order``, ``velocity``, ``error``, and the number of ``samples`` used. An order that
        says nothing has a velocity of NaN.
    """

    velocity: u.Quantity
    error: u.Quantity
    calibration_error: u.Quantity
    template_error: u.Quantity
    frame: str
    correction: u.Quantity | None
    significance: float
    orders: QTable

    def __repr__(self) -> str:
        return f"<RadialVelocity: {self.velocity.value:+.3f} +/- {self.error:.3f}, {self.frame}>"


def radial_velocity(
    spectra: Spectra | PathLike,
    template: Source | CurveLike,
    *,
    fiber: int = 0,
    band: u.Quantity | None = None,
    search: u.Quantity = 1000 * _KM_S,
) -> RadialVelocity:
    """Measure a radial velocity by fitting a template to the orders as extracted.

    The continuum and the depth of the lines are free. Telluric bands and airglow lines are left
    out, and so is whatever the template does not cover.

    Parameters
    ----------
    spectra : Spectra or path-like
        One exposure, with or without further steps.
    template : Source, path-like, or a specutils or synphot spectrum
        The object at rest, with lines in absorption or in emission. Its flux may have any scale.
    fiber : int
        Counted from 0.
    band : Quantity, optional
        The shortest and longest observed vacuum wavelengths to use; by default all.
    search : Quantity
        How far to look on either side of zero.

    Returns
    -------
    RadialVelocity

    Raises
    ------
    MomosError
        If the template does not match, or its lines are too faint to find.
    """
    extraction, source = as_extraction(spectra), as_template(template)
    fiber = check_fiber(fiber, len(extraction.counts))
    reach = positive_value(search, _KM_S, "`search`")
    if reach > _WIDEST_SEARCH:
        raise MomosError(f"`search` must be at most {_WIDEST_SEARCH:g} km/s, not {search}.")
    chosen = usable_samples(extraction, fiber, band) & ~_of_the_air(extraction, fiber)
    if chosen.sum() < _LEAST_SAMPLES:
        raise MomosError(
            f"Only {chosen.sum()} usable samples are clear of telluric bands and airglow, which is "
            "too few for a velocity. Give a wider `band`."
        )
    stretch = barycentric_stretch(extraction)
    earth, widest = float(np.log(stretch or 1)), _shift(reach + _BEYOND)
    projection = Projection(extraction, fiber, chosen, widest)
    matcher = Matcher(
        extraction, fiber, chosen, Template(source, projection, extraction.instrument)
    )
    match = _best_match(matcher, source.description, _shift(reach), widest, earth)
    if match.share < _FAIR_SHARE:
        _warn(
            f"The template ({source.description}) explains only {match.share:.0%} of the "
            "spectrum's lines, so the velocity may be off by several times the template's error."
        )
    if stretch is not None and isinstance(source, _Topocentric):
        _warn(
            f"The template ({source.description}) has its wavelengths as observed, so the velocity "
            "holds up to 30 km/s of the Earth's motion then. Move it to the barycentre first."
        )
    if stretch is not None and extraction.observation.site is None:
        _warn(
            "With no site, the velocity is corrected from the Earth's centre, and wrong by up to "
            "0.47 km/s. Give [telescope] latitude and longitude."
        )
    # Km/s for a unit of shift.
    scale = _LIGHT_SPEED / np.cosh(match.shift + earth) ** 2
    error = match.information.sum() ** -0.5
    return RadialVelocity(
        velocity=_speed(match.shift + earth) * _KM_S,
        error=scale * error * _KM_S,
        calibration_error=scale * _calibration_error(extraction, fiber, chosen, match) * _KM_S,
        template_error=scale * error * _excess_scatter(match, matcher.row) * _KM_S,
        frame="topocentric" if stretch is None else "barycentric",
        correction=None if stretch is None else (stretch - 1) * _LIGHT_SPEED * _KM_S,
        significance=float(np.sqrt(match.signal)),
        orders=_order_table(match, matcher.row, extraction.instrument.orders, earth, scale),
    )


def as_template(template: Source | CurveLike, **reading: str) -> Source:
    """Return a source. A file is read as `reading` says, and needs no brightness.

    A spectrum as it was observed is moved to the barycentre, if it says when and of what it is.
    """
    if isinstance(template, str | os.PathLike) and os.path.exists(template):
        samples = read_spectrum(template, **reading)
        source: Source = Star(samples, samples.name)
    else:
        source = as_source(template)
    if (seen := _as_observed(template)) is None:
        return source
    if seen.lacks(site=False):
        return _Topocentric(source, 1.0)
    return Shifted(source, 1 / doppler_factor(seen.barycentric_velocity()))


class _Topocentric(Shifted):
    """A template that still holds the Earth's motion, of unknown size."""


def _as_observed(template: object) -> ObservationInfo | None:
    """Return what is known of a template's exposure, if its wavelengths are the telescope's."""
    if isinstance(template, Spectra):
        return None if "barycentric" in template.steps else template.observation
    if isinstance(meta := getattr(template, "meta", None), Mapping) and "steps" in meta:
        return None if "barycentric" in meta["steps"] else ObservationInfo()
    if not isinstance(template, str | os.PathLike):
        return None
    # Whatever is wrong with the file has been said in reading it.
    with suppress(OSError), warnings.catch_warnings(action="ignore"), fits.open(template) as hdus:
        if any(hdu.header.get("SPECSYS") == "TOPOCENT" for hdu in hdus):
            header = hdus[0].header
            return ObservationInfo.from_header(header if "MOMOSVER" in header else {})
    return None


def _shift(speed: float) -> float:
    return float(np.arctanh(speed / _LIGHT_SPEED))


def _speed(shift: float) -> float:
    return float(_LIGHT_SPEED * np.tanh(shift))


def _of_the_air(extraction: Extraction, fiber: int) -> np.ndarray:
    """Find the samples in telluric bands and on airglow lines."""
    wavelength, instrument = extraction.wavelength[fiber], extraction.instrument
    pixel = np.abs(geometry.layout(instrument).gradient(wavelength))
    width = wavelength / instrument.spectrograph.resolving_power
    if extraction.line_width is not None:
        width = extraction.line_width[fiber] * pixel
    reach = _AIRGLOW_WIDTHS * width + pixel / 2
    lines, rayleighs, _ = airglow_lines()
    below, above = np.searchsorted(
        lines[rayleighs > _AIRGLOW_RAYLEIGHS], [wavelength - reach, wavelength + reach]
    )
    return absorbing(wavelength) | (above > below)


def _best_match(matcher: Matcher, name: str, reach: float, widest: float, earth: float) -> Match:
    """Return the one match within `reach` of the barycentre's rest, or say why there is none."""
    template, fwhm = matcher.template, matcher.template.projection.fwhm
    shifts, seen = matcher.scan(widest)
    power, inside = seen.clip(0) ** 2, np.abs(shifts + earth) <= reach + fwhm
    best = int(np.argmax(power + inside * (_CLEAR_LEAD + _SCAN_ERROR * power.max())))
    covered = template.covers(shifts[best])
    if covered.sum() < _LEAST_SAMPLES:
        raise MomosError(
            f"The template ({name}) does not cover the spectrum's usable wavelengths. Check its "
            "range and its units."
        )
    bend = template.at(shifts[best] + fwhm / 2)[1] - template.at(shifts[best] - fwhm / 2)[1]
    if np.abs(bend[covered]).max() * fwhm < _FEATURELESS:
        raise MomosError(f"The template ({name}) has no lines here to measure a velocity by.")
    match = matcher.fit(shifts[best])
    if match.share < _LEAST_SHARE:
        raise MomosError(
            f"The template ({name}) does not match: it explains "
            f"{match.share:.0%} of the spectrum's lines at best. "
            "Use one nearer the object's type, subtract any sky, or widen `search`."
        )
    if min(match.signal**0.5, seen[best] + 1) < _LEAST_SIGMAS or not match.settled:
        raise MomosError(
            f"The lines of the template ({name}) are not found: the best match is at "
            f"{min(match.signal, power[best]) ** 0.5:.1f} sigma. Either it does not match, or the "
            "spectrum is too faint, or the velocity is beyond `search`."
        )
    found = _speed(match.shift + earth)
    if abs(match.shift + earth) > reach + 3 * match.information.sum() ** -0.5:
        raise MomosError(
            f"The template ({name}) matches at {found:+.0f} km/s, outside the "
            f"{_speed(reach):.0f} km/s searched. If that can be right, widen `search`."
        )
    # A rival is a peak of its own, with a valley between it and the best.
    for side in (np.s_[best:], np.s_[best::-1]):
        valley, lead = np.minimum.accumulate(power[side]), _CLEAR_LEAD + _SCAN_ERROR * power[best]
        rival = inside[side] & (power[side] > np.maximum(power[best] - lead, valley + lead))
        if rival.any():
            other = _speed(shifts[side][np.argmax(power[side] * rival)] + earth)
            raise MomosError(
                f"The template ({name}) matches as well at {other:+.0f} as at {found:+.0f} km/s. "
                "Narrow `search`, or use more of the spectrum."
            )
    return match


def _calibration_error(
    extraction: Extraction, fiber: int, chosen: np.ndarray, match: Match
) -> float:
    """Return the error in ln λ, if the wavelengths err to the same side everywhere."""
    if extraction.wavelength_error is None:
        return np.nan
    pixels = extraction.wavelength_error[fiber]
    if extraction.sky_shift is not None:
        pixels = np.hypot(pixels, np.nan_to_num(extraction.sky_shift[fiber, 1]))
    width = geometry.layout(extraction.instrument).gradient(np.log(extraction.wavelength[fiber]))
    return float(np.average(np.abs(pixels * width)[chosen], weights=match.information))


def _excess_scatter(match: Match, row: np.ndarray) -> float:
    """Return the error implied by the misfit, or the orders' discord, over the noise's."""
    from scipy.special import chdtrc

    excess = match.excess
    information, pull = (np.bincount(row, each) for each in (match.information, match.pull))
    told = information > 0
    chi_square, freedom = np.sum(pull[told] ** 2 / information[told]), told.sum() - 1
    if freedom and chdtrc(freedom, chi_square / (1 + excess)) < _UNLIKELY:
        excess = chi_square / freedom - 1
    return float(np.sqrt(excess))


def _order_table(
    match: Match, row: np.ndarray, orders: np.ndarray, earth: float, scale: float
) -> QTable:
    from astropy.table import QTable

    parts = match.information, match.pull, match.information > 0
    information, pull, samples = (np.bincount(row, each, len(orders)) for each in parts)
    information = np.where(information > 0, information, np.nan)
    columns = {
        "order": orders,
        "velocity": (_speed(match.shift + earth) + scale * pull / information) * _KM_S,
        "error": scale / np.sqrt(information) * _KM_S,
        "samples": samples.astype(int),
    }
    return QTable(columns)


def _warn(message: str) -> None:
    warnings.warn(message, MomosWarning, stacklevel=3)
