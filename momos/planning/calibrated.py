"""A fiber whose noise is what a real calibration would give its spectra."""

from functools import cached_property

import numpy as np

from momos.instrument import geometry
from momos.planning.fibers import MkidFiber, Noise
from momos.response import model
from momos.response.background import Background
from momos.response.counting_losses import Clock
from momos.response.sorting import Sorter
from momos.simulation.calibrated import CalibratedDetector
from momos.sources.base import Source

#: The noise is found for the exposure and for one this many times longer, to part its two terms.
_LONGER = 4


class CalibratedFiber(MkidFiber):
    """The lines, darks, flags and wavelengths of a calibration, and the errors of all of them."""

    def __init__(self, detector: CalibratedDetector, number: int, seconds: float) -> None:
        super().__init__(detector.instrument, number)
        self.detector, self.number, self.seconds = detector, number, seconds
        calibration, instrument = detector.calibration, self.instrument
        self.listed = calibration.msf.listed
        self.wavelength = detector.wavelengths(number)[self.listed]
        place = geometry.position_of(instrument, self.wavelength[0] * instrument.orders[0])
        self.blaze = np.nan_to_num(geometry.blaze_efficiency(instrument, place))
        self.bleed = calibration.msf.bleed()[number]

        self.usable &= calibration.quality[number] == 0
        flat = calibration.flat_rate[number], calibration.flat_rate_error[number]
        self.use_flat(self.flat_variance_of(*flat, self.usable))

    def rates(self, source: Source) -> np.ndarray:
        """Return the photons a second on each pixel, in all the orders that were found."""
        return self.detector.rates(source, self.number) * self.throughput

    def noise(self, rates: np.ndarray) -> Noise:
        """Return the noise that the reduction itself would find."""
        short, long = (self._variance(rates, self.seconds * n) / n for n in (1, _LONGER))
        floor = np.clip((long - short) / (_LONGER - 1), 0, short)
        return Noise((short - floor) / self.seconds, floor / self.seconds**2)

    def _variance(self, rates: np.ndarray, seconds: float) -> np.ndarray:
        msf, dark = self.detector.calibration.msf.every_order(), self._dark
        clock, empty = Clock(seconds, 0, 0), np.broadcast_to(0.0, msf.flat.shape)
        sorter = Sorter(msf, empty, empty[..., 0], self.detector.orders, clock, background=dark)
        counts = np.ascontiguousarray(np.maximum(rates.T * seconds, 1e-9))
        expected = np.broadcast_to(counts, (len(empty), *counts.shape))
        parts = [sorter.covariance(p, expected)[0] for p in msf.parts() if p[0] == self.number]
        variance = np.diagonal(np.concatenate(parts), axis1=1, axis2=2).T[self.listed]
        return np.where(self.usable & (variance > 0), variance, 1)

    @cached_property
    def _dark(self) -> Background | None:
        """The calibration's dark, and any that the instrument's faults add to it."""
        msf, added = self.detector.calibration.msf, self.instrument.faults.dark_rate.to_value("Hz")
        if not added:
            return msf.dark
        inside = model.inside(msf.window, msf.grid.bins)
        rate = added * inside / inside.sum(axis=-1, keepdims=True).clip(1)
        own = msf.dark or Background(0 * rate, 0 * rate)
        return Background(own.rate + rate, own.variance)
