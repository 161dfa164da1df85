"""One fiber as a forecast sees it: the light on its pixels, and the noise of its detector."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momos.instrument import Instrument, geometry
from momos.response import ideal
from momos.simulation import optics
from momos.simulation.detector import make_array
from momos.simulation.lines import Lines, formula_line, formula_lines
from momos.simulation.measured import MeasuredPixel
from momos.sources.base import Source
from momos.sources.lamps import Flat
from momos.spectra.smoothing import model_flat
from momos.units import HC

#: The faults that change a line beyond its tail.
_SHAPING = ("floor_fraction", "width_exponent", "measured_lines")
#: Lines change slowly along the array, so they are worked out in this many runs of pixels.
_RUNS = 128
_BINS_PER_SIGMA, _MOST_BINS_AN_ORDER, _REACH_SIGMAS = 4, 64, 5
#: Lines that overlap by less than this do not disturb each other.
_NO_OVERLAP = 1e-14
_LEAST_RATE = 1e-12
#: Past this many orders, the bound for plain lines is too slow.
_MOST_PLAIN_ORDERS = 64
#: The share of pulses piled up past which a reduction flags a pixel.
_MOST_PILED_UP = 0.05


class Noise(NamedTuple):
    """The variance of each sample's counts after t seconds: ``shot * t + floor * t**2``.

    The floor is what an imperfect calibration adds, and no length of exposure lessens.
    """

    shot: np.ndarray
    floor: np.ndarray


class Fiber(ABC):
    """The optics and the detector behind one fiber. Arrays are shaped (order, pixel).

    To forecast another kind of detector, subclass this and give its `noise`. Counts are photons
    that arrive, so a detector that misses half of them has twice the variance.
    """

    #: Which rows of `rates` are the instrument's orders. Others only disturb those.
    listed = slice(None)
    #: Each order's share in the other orders' bins, if the design's formula does not give it.
    bleed: np.ndarray | None = None
    #: The relative variance of the flat that spectra are divided by.
    flat_variance: np.ndarray | float = 0.0
    #: The photons a second, of all orders, that a pixel can count.
    highest_rate = np.inf

    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument
        self.wavelength = instrument.wavelength.to_value("nm")
        self.blaze = instrument.blaze_efficiency
        self.usable = np.ones(self.wavelength.shape, bool)

    def rates(self, source: Source) -> np.ndarray:
        """Return the photons a second on each pixel."""
        return optics.photon_rates(source, self.instrument.nominal())

    @abstractmethod
    def noise(self, rates: np.ndarray) -> Noise:
        """Return the noise in the listed orders under these `rates`, before `losses`."""

    def losses(self, rates: np.ndarray) -> np.ndarray | float:
        """Return the photons that arrive for each one that a busy pixel records."""
        return 1.0

    def flat_variance_for(self, peak_counts: float) -> np.ndarray:
        """Return the relative variance of a flat with so many photons in its brightest pixel.

        A reduction smooths its flat as far as the noise allows, so one is drawn and smoothed here.
        """
        rates = self.rates(Flat())
        seconds = peak_counts / rates.sum(axis=0).max()
        counts, error = seconds * rates[self.listed], np.sqrt(seconds * self.noise(rates).shot + 1)
        drawn = counts + error * np.random.default_rng(0).standard_normal(counts.shape)
        return self.flat_variance_of(drawn, error, self.usable)

    def flat_variance_of(
        self, flat: np.ndarray, error: np.ndarray, usable: np.ndarray
    ) -> np.ndarray:
        """Return the relative variance of a sorted flat's model; NaN where it is too faint."""
        slots = geometry.layout(self.instrument).slots(self.wavelength[0])
        model = model_flat(flat[None], error[None], usable[None], slots[None])
        return (model.variance / model.value**2)[0]

    def use_flat(self, variance: np.ndarray) -> None:
        """Divide by a flat of this relative variance."""
        self.flat_variance, self.usable = (
            np.nan_to_num(variance),
            self.usable & np.isfinite(variance),
        )

    def read_variance(self, seconds: float) -> np.ndarray | float:
        """Return the variance that reading the detector adds to an exposure."""
        return 0.0


class MkidFiber(Fiber):
    """An array of MKIDs as its instrument file has it, perfectly calibrated.

    Its noise is the Cramér–Rao bound on sorting a typical pixel's photons into orders.
    """

    def __init__(self, instrument: Instrument, number: int = 0) -> None:
        super().__init__(instrument)
        array, detector = make_array(instrument, number), instrument.detector
        shares = instrument.faults.fiber_throughput
        self.throughput = shares[number % len(shares)]
        self.usable &= ~array.dead & (array.noise_rate == 0)
        self.pileup_time = detector.pileup_time.to_value("s")
        self.dead_time = max(detector.dead_time.to_value("s"), self.pileup_time)
        busiest = max(self.dead_time, self.pileup_time / _MOST_PILED_UP, 1e-12)
        self.highest_rate = min(detector.max_count_rate.to_value("Hz"), 1 / busiest)

    def rates(self, source: Source) -> np.ndarray:
        """Return the photons a second on each pixel."""
        return super().rates(source) * self.throughput

    def losses(self, rates: np.ndarray) -> np.ndarray:
        """Return the photons that arrive for each one that dead time and pile-up spare."""
        total = rates.sum(axis=0)
        return (1 + self.dead_time * total) * np.exp(np.minimum(self.pileup_time * total, 1))


class PlainFiber(MkidFiber):
    """Lines of one width with at most a tail, all well above the threshold, and no dark counts."""

    def noise(self, rates: np.ndarray) -> Noise:
        """Return the bound."""
        faults, sigma = self.instrument.faults, geometry.energy_sigma(self.instrument)
        # The bound is worked out for counts, and takes very few to be none.
        counts, tail = rates * 1e3, (faults.tail_fraction, faults.tail_length)
        shot = ideal.sorted_variance(counts, HC / self.wavelength, sigma, *tail) / 1e3
        return Noise(shot, np.zeros_like(shot))

    def losses(self, rates: np.ndarray) -> np.ndarray:
        """Return the photons that arrive for each one that dead time spares."""
        return 1 + self.dead_time * rates.sum(axis=0)


class _Run(NamedTuple):
    """The lines of some neighbouring pixels, as shares (order, bin), and their dark counts."""

    pixels: np.ndarray
    shares: np.ndarray
    dark: np.ndarray
    bleed: np.ndarray


class ShapedFiber(MkidFiber):
    """The simulator's own lines, with their floors and widths, its threshold and its darks."""

    def __init__(self, instrument: Instrument, number: int = 0) -> None:
        super().__init__(instrument, number)
        if instrument.faults.changed(_SHAPING):
            lengths = [len(run.pixels) for run in self._runs]
            self.bleed = np.repeat([run.bleed for run in self._runs], lengths, axis=0).T

    def noise(self, rates: np.ndarray) -> Noise:
        """Return the bound."""
        shot, own = np.empty_like(rates), np.arange(len(rates))
        for pixels, shares, dark, _ in self._runs:
            expected = np.maximum(rates[:, pixels].T, _LEAST_RATE) @ shares + dark + 1e-30
            first, second = np.nonzero(np.triu(shares @ shares.T > _NO_OVERLAP))
            information = np.zeros((len(pixels), len(own), len(own)))
            pairs = (1 / expected) @ (shares[first] * shares[second]).T
            information[:, first, second] = information[:, second, first] = pairs
            # An order under the threshold tells nothing.
            information[:, own, own] += 1e-30
            shot[:, pixels] = np.linalg.inv(information)[:, own, own].T
        return Noise(shot, np.zeros_like(shot))

    @cached_property
    def _runs(self) -> list[_Run]:
        alike = ("detector.resolving_power_spread", "faults.threshold_spread")
        instrument, pixels = self.instrument.replace(dict.fromkeys(alike, 0)), self.blaze.shape[1]
        runs = np.array_split(np.arange(pixels), min(_RUNS, pixels))
        middles = np.array([run[len(run) // 2] for run in runs])
        measured = instrument.faults.measured_lines
        make = MeasuredPixel.read(instrument).lines if measured else formula_lines
        array = make_array(instrument).select(middles)
        lines = make(instrument, array, self.wavelength[:, middles])
        return [self._run(lines, index, run) for index, run in enumerate(runs)]

    def _run(self, lines: Lines, index: int, pixels: np.ndarray) -> _Run:
        faults, tables = self.instrument.faults, lines.tables[index]
        points = lines.origin[index] + lines.step[index] * np.arange(tables.shape[-1])
        energy = HC / lines.wave[:, index, np.newaxis]
        sigma = lines.array.sigma[index] * lines.width[:, index, np.newaxis]

        def below(edges: np.ndarray) -> np.ndarray:
            if lines.is_tabulated:
                return np.array([np.interp(edges, points, table) for table in tables[:-1]])
            return formula_line(edges, energy, sigma, faults)[1]

        low = lines.array.threshold[index]
        high = max((energy + _REACH_SIGMAS * sigma).max(), low + sigma.max())
        bins = min(
            (high - low) / sigma.min() * _BINS_PER_SIGMA, _MOST_BINS_AN_ORDER * (len(energy) + 4)
        )
        edges = np.linspace(low, high, int(bins) + 1)
        dark = np.diff(np.interp(edges, points, tables[-1])) / (tables[-1, -1] or 1)
        peaks = energy[:, 0]
        if lines.is_tabulated:  # A curved response moves the peaks on the tables' straight scale.
            law = lines.array.law[:, index]
            peaks = (lines.center[:, index] - law[0]) / law[1]
        classes = np.diff(below(np.r_[low, ((peaks[1:] + peaks[:-1]) / 2).clip(low), high]))
        bleed = 1 - np.diagonal(classes) / classes.sum(axis=1).clip(1e-300)
        shares = np.diff(below(edges)).clip(0)
        return _Run(pixels, shares, dark * faults.dark_rate.to_value("Hz"), bleed)


def designed_fiber(instrument: Instrument, number: int = 0) -> MkidFiber:
    """Return a fiber of an instrument file."""
    detector = instrument.detector
    is_plain = (
        not instrument.faults.changed([*_SHAPING, "dark_rate"])
        and detector.trigger_threshold is None
        and detector.pileup_time <= type(detector)().pileup_time
        and len(instrument.orders) <= _MOST_PLAIN_ORDERS
    )
    return (PlainFiber if is_plain else ShapedFiber)(instrument, number)
