"""The signal-to-noise ratio that an exposure will reach, from mean photon rates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momos.instrument import Instrument, filters, geometry
from momos.planning.layout import edge_wavelengths
from momos.response import ideal

_ROUNDS, _STEPS = 2, 30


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
                scale *= (snr / found) ** (4 / 3)
        return scale

    def merged(self, snr: np.ndarray) -> np.ndarray:
        """Return the S/N of each sample once the other orders at its wavelength are added."""
        wavelength = self.instrument.wavelength.to_value("nm")
        width = np.diff(edge_wavelengths(self.instrument))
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
        return self.leading() & (passed >= passed.max() / 2)

    def _sorted_variance(self, counts: np.ndarray) -> np.ndarray:
        """Return the Cramér–Rao bound, raised by the share of photons lost to dead time."""
        instrument, faults = self.instrument, self.instrument.faults
        energies = geometry.HC / instrument.wavelength.to_value("nm")
        sigma = geometry.energy_sigma(instrument)
        bound = ideal.sorted_variance(
            counts, energies, sigma, faults.tail_fraction, faults.tail_length
        )
        dead_time = instrument.detector.dead_time.to_value("s")
        return bound * (1 + dead_time * counts.sum(axis=0) / self.exptime)
