"""What a forecast's noise means for spectral lines: the faintest one, and their velocity."""

import astropy.units as u
import numpy as np
from astropy.constants import c, h

from momos.planning.bins import Bins
from momos.planning.forecast import Dimmed, Forecast
from momos.sources.base import Shifted
from momos.sources.samples import SampledSpectrum
from momos.sources.stars import Star
from momos.units import FWHM_PER_SIGMA

_TRIAL_LINES, _REACH_SIGMAS, _ROUNDS = 301, 4.5, 40
#: A polynomial of this degree is fitted to each order, since a continuum gives no velocity.
_CONTINUUM_DEGREE = 3
#: A spectrum that gives its velocity no better than this share of light's has no lines.
_NO_LINES = 0.01
_ERG_NM = (h * c).to_value("erg nm")


def limiting_line_flux(
    forecast: Forecast, bins: Bins, seconds: float, snr: float, width: float
) -> u.Quantity:
    """Return the flux above the air of an emission line on the star that is measured with `snr`.

    The line is a Gaussian whose own FWHM over its wavelength is `width`, and is fitted with its
    true profile. The result is the median for lines placed over the chosen wavelengths.
    """
    from scipy.special import ndtr

    fiber, pixels = forecast.fiber, bins.pixels
    level = Star(SampledSpectrum("a line", np.array([1.0, 1e6]), np.ones(2)), "a line")
    response = seconds * fiber.rates(Dimmed(level, forecast.atmosphere))[fiber.listed]
    losses = np.broadcast_to(fiber.losses(forecast.star + forecast.sky), response.shape)
    columns = fiber.wavelength, pixels.sample_width, response, forecast.variance(seconds), losses
    samples = np.reshape(columns, (5, -1))[:, np.argsort(fiber.wavelength, axis=None)]
    sigma = np.hypot(1 / fiber.instrument.spectrograph.resolving_power, width) / FWHM_PER_SIGMA
    fluxes = []
    for center in _trial_wavelengths(bins):
        reach = _REACH_SIGMAS * sigma * center + np.interp(center, pixels.wavelength, pixels.width)
        near = slice(*np.searchsorted(samples[0], [center - reach, center + reach]))
        nm, step, counts, variance, lost = samples[:, near]
        upper, lower = (
            ndtr((nm + side * step - center) / (sigma * center)) for side in (0.5, -0.5)
        )
        photons = _photons_needed(counts * (upper - lower) / step, variance, lost, snr)
        fluxes.append(photons * _ERG_NM / center)
    return (np.median(fluxes) * u.erg / u.s / u.m**2).to("erg / (s cm2)")


def _trial_wavelengths(bins: Bins) -> np.ndarray:
    pixels, where = bins.pixels, bins.where
    chosen = pixels.wavelength[pixels.in_band]
    if where is not None:
        chosen = pixels.wavelength[
            (pixels.wavelength >= where[0]) & (pixels.wavelength <= where[1])
        ]
    if len(chosen) < 2:
        return np.array([np.mean(where or pixels.wavelength)])
    return chosen[np.linspace(0, len(chosen) - 1, _TRIAL_LINES).astype(int)]


def _photons_needed(
    profile: np.ndarray, variance: np.ndarray, losses: np.ndarray, snr: float
) -> float:
    """Return the factor on a profile at which it stands `snr` above the noise, its own too."""
    seen = np.isfinite(variance) & (profile > 1e-100)
    if not seen.any():
        return np.inf
    profile, variance, losses = profile[seen], variance[seen], losses[seen]
    flux = snr**2 / profile.sum()
    for _ in range(_ROUNDS):
        flux = snr / np.sqrt(np.sum(profile**2 / (variance + losses * flux * profile)))
    return float(flux)


def velocity_precision(forecast: Forecast, bins: Bins, seconds: float) -> u.Quantity:
    """Return the 1σ limit that noise sets on the star's velocity; infinite if it has no lines.

    This is the bound of Bouchy, Pepe & Queloz (2001, A&A 374, 733), for the star's own lines
    alone: those of the air, and the blaze, do not move with it.
    """
    fiber = forecast.fiber
    step = 0.05 / fiber.instrument.spectrograph.resolving_power
    blue, red = (
        fiber.rates(Dimmed(Shifted(forecast.source, np.exp(shift)), forecast.atmosphere))
        for shift in (step, -step)
    )
    weight = forecast.variance(seconds) ** -0.5
    if bins.where is not None and bins.where[0] < bins.where[1]:
        weight *= (fiber.wavelength >= bins.where[0]) & (fiber.wavelength <= bins.where[1])
    slopes = seconds * weight * (red - blue)[fiber.listed] / (2 * step)
    shapes = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(weight.T)), _CONTINUUM_DEGREE)
    information = 0.0
    for slope, star in zip(slopes, forecast.star * weight, strict=True):
        continuum = shapes * star[:, np.newaxis]
        information += np.sum((slope - continuum @ np.linalg.lstsq(continuum, slope)[0]) ** 2)
    precision = information**-0.5 if information > _NO_LINES**-2 else np.inf
    return (precision * c).to("m/s")
