"""A design's coverage, sharpness and bleed."""

import astropy.units as u
import numpy as np
from astropy.constants import c
from astropy.table import QTable

from momos.instrument import Instrument, filters, geometry
from momos.response import ideal
from momos.units import FWHM_PER_SIGMA, HC

# The range of detector.resolving_power, finely enough to interpolate in.
_RESOLVING_POWERS = np.geomspace(1, 1000, 200)
_TRIAL_PIXELS = 16
_SPREAD_NODES = 6


def edge_wavelengths(instrument: Instrument) -> np.ndarray:
    """Return vacuum nm where each pixel starts and the last ends, shaped (order, pixel + 1)."""
    edges = geometry.layout(instrument).position(np.arange(instrument.detector.pixels + 1))
    return geometry.wavelengths(instrument, edges)


def sharpness(instrument: Instrument, step: np.ndarray | float) -> np.ndarray:
    """Return λ / FWHM of a line that pixels this wide in ln λ have sampled."""
    line = 1 / instrument.spectrograph.resolving_power
    return 1 / np.hypot(line, step * FWHM_PER_SIGMA / 12**0.5)


def sample_table(instrument: Instrument) -> QTable:
    """Return a row for each order and pixel."""
    wavelength = instrument.wavelength.to_value("nm")
    order, pixel = np.meshgrid(instrument.orders, np.arange(wavelength.shape[1]), indexing="ij")
    columns = {
        "order": order,
        "pixel": pixel,
        "wavelength": wavelength * u.nm,
        "blaze": instrument.blaze_efficiency,
        "filters": filters.transmission(instrument, wavelength),
        "bleed": mean_bleed(instrument, wavelength, instrument.detector.resolving_power),
    }
    return QTable({name: values.ravel() for name, values in columns.items()})


def order_table(instrument: Instrument, bleed_limit: float) -> QTable:
    """Return a row for each order."""
    edges, wavelength = edge_wavelengths(instrument), instrument.wavelength.to_value("nm")
    center = geometry.wavelengths(instrument, [instrument.detector.pixels / 2])[:, 0]
    step = geometry.layout(instrument).gradient(np.log(wavelength)).mean(axis=1)
    detector, blaze = instrument.detector, instrument.blaze_efficiency
    worst_pixel = detector.resolving_power * (1 - detector.resolving_power_spread)
    return QTable(
        {
            "order": instrument.orders,
            "start": edges[:, 0] * u.nm,
            "end": edges[:, -1] * u.nm,
            "pixel_width": step * c.to("km/s"),
            "resolving_power": sharpness(instrument, step),
            "mkid_resolving_power": (
                detector.resolving_power * detector.reference_wavelength.to_value("nm") / center
            ),
            "blaze_mean": blaze.mean(axis=1),
            "blaze_peak": blaze.max(axis=1),
            "bleed": mean_bleed(instrument, wavelength, detector.resolving_power).mean(axis=1),
            "bleed_worst": _pixel_bleed(instrument, wavelength, worst_pixel).max(axis=1),
            "least_resolving_power": [
                _crossing(curve, bleed_limit) for curve in _bleed_curves(instrument).T
            ],
        }
    )


def gap_table(instrument: Instrument) -> QTable:
    """Return the stretches between orders that lie in the bandpass and fall off the array."""
    edges = edge_wavelengths(instrument)[::-1]
    low, high = (edge.to_value("nm") for edge in instrument.bandpass)
    start, end = edges[:-1, -1].clip(low, high), edges[1:, 0].clip(low, high)
    return QTable({"start": start[end > start] * u.nm, "end": end[end > start] * u.nm})


def least_resolving_power(instrument: Instrument, bleed_limit: float) -> float:
    """Return the detector's resolving power at which the mean bleed falls to the limit."""
    return _crossing(_bleed_curves(instrument).mean(axis=1), bleed_limit)


def mean_bleed(
    instrument: Instrument, wavelength: np.ndarray, resolving_power: float
) -> np.ndarray:
    """Return the bleed averaged over the pixels' even spread in resolving power."""
    nodes, weights = np.polynomial.legendre.leggauss(_SPREAD_NODES)
    powers = resolving_power * (1 + instrument.detector.resolving_power_spread * nodes)
    each = [_pixel_bleed(instrument, wavelength, power) for power in powers]
    return np.average(each, axis=0, weights=weights)


def _pixel_bleed(instrument: Instrument, wavelength: np.ndarray, power: float) -> np.ndarray:
    sigma = geometry.energy_sigma(instrument) * instrument.detector.resolving_power / power
    tail = instrument.faults.tail_fraction, instrument.faults.tail_length
    return ideal.bleed(HC / wavelength, sigma, *tail)


def _bleed_curves(instrument: Instrument) -> np.ndarray:
    """Return each order's mean bleed at every trial resolving power."""
    positions = (np.arange(_TRIAL_PIXELS) + 0.5) * instrument.detector.pixels / _TRIAL_PIXELS
    # Bleed depends on energy over width alone, so one call serves all the trials.
    scaled = geometry.wavelengths(instrument, positions)[..., np.newaxis] / _RESOLVING_POWERS
    return mean_bleed(instrument, scaled, 1).mean(axis=1).T


def _crossing(bleed: np.ndarray, limit: float) -> float:
    if bleed[0] <= limit:
        return float(_RESOLVING_POWERS[0])
    falling = -np.log(bleed.clip(1e-300))
    return float(np.interp(-np.log(limit), falling, _RESOLVING_POWERS, right=np.inf))
