"""A design's coverage, sharpness and bleed, and the S/N that mean photon rates will reach."""

from dataclasses import dataclass
from functools import cached_property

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
_ROUNDS, _STEPS = 2, 30
# S/N goes as the brightness or as its root, and steps of this power converge for both.
_STEP_POWER = 4 / 3
#: The band is where the filters pass this share of their best.
_IN_BAND = 0.5


def edge_wavelengths(instrument: Instrument) -> np.ndarray:
    """Return vacuum nm where each pixel starts and the last ends, shaped (order, pixel + 1)."""
    edges = geometry.layout(instrument).position(np.arange(instrument.detector.pixels + 1))
    return geometry.wavelengths(instrument, edges)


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
        "bleed": _bleed(instrument, wavelength, instrument.detector.resolving_power),
    }
    return QTable({name: values.ravel() for name, values in columns.items()})


def order_table(instrument: Instrument, bleed_limit: float) -> QTable:
    """Return a row for each order."""
    edges, wavelength = edge_wavelengths(instrument), instrument.wavelength.to_value("nm")
    center = geometry.wavelengths(instrument, [instrument.detector.pixels / 2])[:, 0]
    step = geometry.layout(instrument).gradient(np.log(wavelength)).mean(axis=1)
    line = np.hypot(1 / instrument.spectrograph.resolving_power, step * FWHM_PER_SIGMA / 12**0.5)
    detector, blaze = instrument.detector, instrument.blaze_efficiency
    worst_pixel = detector.resolving_power * (1 - detector.resolving_power_spread)
    return QTable(
        {
            "order": instrument.orders,
            "start": edges[:, 0] * u.nm,
            "end": edges[:, -1] * u.nm,
            "pixel_width": step * c.to("km/s"),
            "resolving_power": 1 / line,
            "mkid_resolving_power": (
                detector.resolving_power * detector.reference_wavelength.to_value("nm") / center
            ),
            "blaze_mean": blaze.mean(axis=1),
            "blaze_peak": blaze.max(axis=1),
            "bleed": _bleed(instrument, wavelength, detector.resolving_power).mean(axis=1),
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


def _bleed(instrument: Instrument, wavelength: np.ndarray, resolving_power: float) -> np.ndarray:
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
    return _bleed(instrument, scaled, 1).mean(axis=1).T


def _crossing(bleed: np.ndarray, limit: float) -> float:
    if bleed[0] <= limit:
        return float(_RESOLVING_POWERS[0])
    falling = -np.log(bleed.clip(1e-300))
    return float(np.interp(-np.log(limit), falling, _RESOLVING_POWERS, right=np.inf))


@dataclass(frozen=True)
class Forecast:
    """An exposure's mean photons, shaped (order, pixel), and the noise that they bring.

    Attributes
    ----------
    sky_fibers : int
        The fibers whose mean sky is subtracted; 0 if the sky is taken as known.
    """

    instrument: Instrument
    exptime: float
    star: np.ndarray
    sky: np.ndarray
    sky_fibers: int

    def peak_rate(self, scale: float = 1.0) -> float:
        """Return the photons a second in the brightest pixel."""
        return float((scale * self.star + self.sky).sum(axis=0).max() / self.exptime)

    def variance(self, scale: float = 1.0) -> np.ndarray:
        """Return the variance of the counts, for a star `scale` times as bright."""
        variance = self._sorted_variance(scale * self.star + self.sky)
        if self.sky_fibers and self.sky.any():
            variance += self._sorted_variance(self.sky) / self.sky_fibers
        return variance

    def scale_for(self, snr: float) -> float:
        """Return the factor on the star at which `median_snr` is `snr`; NaN if there is none."""
        dark, scale = self.variance(0), 1.0
        for _ in range(_ROUNDS):
            # The variance is nearly linear in the star's brightness, and costly to find.
            slope = ((self.variance(scale) - dark) / scale).clip(0)
            for _ in range(_STEPS):
                found = self.median_snr(scale * self.star / np.sqrt(dark + scale * slope))
                if not found > 0:
                    return np.nan
                scale *= (snr / found) ** _STEP_POWER
        return scale

    def merged(self, snr: np.ndarray) -> np.ndarray:
        """Return the S/N of each sample once the other orders at its wavelength are added."""
        wavelength = self.instrument.wavelength.to_value("nm")
        width = geometry.layout(self.instrument).gradient(wavelength)
        rows = zip(wavelength, snr**2 / width, strict=True)
        return np.sqrt(width * sum(np.interp(wavelength, *row, 0, 0) for row in rows))

    def leading(self) -> np.ndarray:
        """Find the lit samples whose order has the best blaze at their wavelength."""
        wavelength = self.instrument.wavelength.to_value("nm")
        blaze = self.instrument.blaze_efficiency
        others = [np.interp(wavelength, *row, 0, 0) for row in zip(wavelength, blaze, strict=True)]
        lit = blaze * filters.transmission(self.instrument, wavelength) > 0
        return lit & (blaze >= np.max(others, axis=0))

    def median_snr(self, snr: np.ndarray) -> float:
        """Return the median merged S/N, where the filters pass over half their best."""
        return float(np.median(self.merged(snr)[self._in_band])) if self._in_band.any() else 0.0

    @cached_property
    def _in_band(self) -> np.ndarray:
        passed = filters.transmission(self.instrument, self.instrument.wavelength.to_value("nm"))
        return self.leading() & (passed >= _IN_BAND * passed.max())

    def _sorted_variance(self, counts: np.ndarray) -> np.ndarray:
        """Return the Cramér–Rao bound, raised by the share of photons lost to dead time."""
        instrument, faults = self.instrument, self.instrument.faults
        energies = HC / instrument.wavelength.to_value("nm")
        sigma = geometry.energy_sigma(instrument)
        bound = ideal.sorted_variance(
            counts, energies, sigma, faults.tail_fraction, faults.tail_length
        )
        dead_time = instrument.detector.dead_time.to_value("s")
        return bound * (1 + dead_time * counts.sum(axis=0) / self.exptime)
