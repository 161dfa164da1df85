"""An array whose pixels are like one that was measured under lasers."""

from dataclasses import dataclass

import numpy as np

from momos.errors import MomosError
from momos.instrument.instrument import Instrument
from momos.readers.pulse_heights import PulseHeights, read_pulse_heights
from momos.simulation.detector import PHASE_OF_PI, Array
from momos.simulation.lines import HeightTables, Lines, tabulated_lines
from momos.units import HC

#: The faults that the files stand in for.
_REPLACED = ("slope_fall", "tail_fraction", "floor_fraction", "width_exponent")
#: A line is held as its quantiles, at even steps of a normal deviate so that the tails are fine.
_DEVIATES = np.linspace(-4.5, 4.5, 901)
#: The core is fitted over these σ from its centre, clear of most of the tail.
_CORE_SIGMAS = np.linspace(-1, 2, 31)
_SIGMAS_IN_HALF = 1.349
#: The default threshold is at most this share of the lowest peak.
_HIGHEST_THRESHOLD = 0.75
_BINS_PER_SIGMA, _MOST_BINS = 4, 1024


@dataclass(frozen=True)
class MeasuredPixel:
    """One pixel's lines at some ascending energies, in the table's phase unit."""

    energy: np.ndarray
    #: Each Gaussian core's height, its σ as a share of that, and its share of the line.
    center: np.ndarray
    sigma: np.ndarray
    core: np.ndarray
    #: The height under which each of `levels` of a line lies, over the line's `center`.
    quantiles: np.ndarray
    levels: np.ndarray

    @classmethod
    def read(cls, instrument: Instrument) -> "MeasuredPixel":
        """Read the files of ``faults.measured_lines``."""
        from scipy.special import ndtr

        if clashing := instrument.faults.changed(_REPLACED):
            raise MomosError(
                "faults.measured_lines gives the lines their shapes, widths and heights, so "
                f"{' and '.join(clashing)} would have no effect. Set one or the other."
            )
        files = sorted(instrument.faults.measured_lines, key=lambda line: -line.wavelength)
        lines = [read_pulse_heights(line.file) for line in files]
        if len({line.radians is None for line in lines}) > 1:
            raise MomosError(
                "Only some of faults.measured_lines state their unit of phase. Head each file's "
                "column as 'phase [rad]' or 'phase [deg]'."
            )
        per_radian = PHASE_OF_PI[instrument.detector.phase_unit] / np.pi
        units = np.array([line.radians * per_radian if line.radians else 1 for line in lines])
        levels = np.r_[0, ndtr(_DEVIATES), 1]
        center, sigma, core = np.transpose([_core(line) for line in lines])
        energy = np.array([HC / line.wavelength.to_value("nm") for line in files])
        if np.any(np.diff(energy) <= 0) or np.any(np.diff(units * center, prepend=0) <= 0):
            peaks = zip(files, units * center, strict=True)
            raise MomosError(
                "The peaks of faults.measured_lines must rise as their wavelengths fall, but are "
                f"{', '.join(f'{peak:.3g} at {line.wavelength:g}' for line, peak in peaks)}. "
                "Check the wavelengths, and that the files are of one pixel."
            )
        quantiles = np.array([line.quantile(levels) for line in lines])
        relative = quantiles / center[:, np.newaxis]
        return cls(energy, units * center, sigma / center, core, relative, levels)

    def height(self, energy: np.ndarray) -> np.ndarray:
        """Return the peak's height: a smooth curve through those measured, and powers beyond."""
        from scipy.interpolate import PchipInterpolator

        if self.energy.size == 1:
            return energy * self.center[0] / self.energy[0]
        known, height = np.log(self.energy), np.log(self.center)
        wanted = np.log(np.maximum(energy, np.finfo(float).tiny))
        inside, powers = np.clip(wanted, known[0], known[-1]), np.diff(height) / np.diff(known)
        beyond = (wanted - inside) * np.where(wanted < inside, powers[0], powers[-1])
        return np.exp(PchipInterpolator(known, height)(inside) + beyond)

    def lines(self, instrument: Instrument, array: Array, wave: np.ndarray) -> Lines:
        """Return these lines on an array, with each pixel's own gain, width and threshold."""
        from scipy.special import ndtr

        energy = HC / wave
        center = self.height(energy)
        sigma = center * np.interp(energy, self.energy, self.sigma) * array.width_factor
        threshold = self._threshold(instrument) * array.threshold_factor
        top = center.max() * self.quantiles.max()
        bins = min(int(np.ceil(top / sigma.min() * _BINS_PER_SIGMA)), _MOST_BINS)
        edges = np.linspace(0, top, bins + 1)

        shares, lost = np.empty((*energy.T.shape, bins + 1), np.float32), np.empty_like(energy)
        for order, row in enumerate(energy):
            heights = self._quantiles(row, array.width_factor) * center[order, :, np.newaxis]
            for pixel, line in enumerate(heights):
                found = np.interp(np.append(edges, threshold[pixel]), line, self.levels)
                shares[pixel, order], lost[order, pixel] = found[:-1], found[-1]
        core_lost = np.interp(energy, self.energy, self.core) * ndtr((threshold - center) / sigma)
        tables = HeightTables(
            shares=shares,
            step=edges[1] * array.gain,
            threshold=threshold * array.gain,
            center=center * array.gain,
            sigma=sigma * array.gain,
            counted=np.minimum(1 - lost + core_lost, 1),
        )
        return tabulated_lines(instrument, array, wave, tables)

    def _quantiles(self, energy: np.ndarray, width_factor: np.ndarray) -> np.ndarray:
        """Blend the nearest lines, and widen each pixel's peak while its two ends stay."""
        weights = [np.interp(energy, self.energy, own) for own in np.eye(self.energy.size)]
        offset = np.transpose(weights) @ self.quantiles - 1
        way_to_end = offset / np.where(offset < 0, offset[:, :1], offset[:, -1:])
        factor = width_factor[:, np.newaxis]
        return 1 + offset * factor / (1 + (factor - 1) * way_to_end)

    def _threshold(self, instrument: Instrument) -> float:
        """Return the height that triggers: by default, that down to which all lines are known."""
        if (given := instrument.detector.trigger_threshold) is not None:
            return float(self.height(np.array(given.to_value("eV"))))
        reddest = min(instrument.wavelength.max(), instrument.bandpass[1]).to_value("nm")
        lowest_peak = min(float(self.height(np.array(HC / reddest))), self.center[0])
        known = np.max(self.quantiles[:, 0] * self.center)
        return float(np.clip(known, 0, _HIGHEST_THRESHOLD * lowest_peak))


def _core(line: PulseHeights) -> tuple[float, float, float]:
    """Return the centre, σ and share of the Gaussian that fits the top of a line."""
    from scipy.optimize import least_squares
    from scipy.special import ndtr

    low, high = line.narrowest_half()
    middle, scale = (high + low) / 2, (high - low) / _SIGMAS_IN_HALF
    cdf = np.interp(middle + scale * _CORE_SIGMAS, line.height, line.cdf)
    fit = least_squares(
        lambda p: p[3] + p[2] * ndtr((_CORE_SIGMAS - p[0]) / p[1]) - cdf,
        [0, 1, 0.8, 0.1],
        bounds=([-1, 0.1, 0, -1], [1, 3, 1, 1]),
    )
    shift, width, share, _ = fit.x
    return middle + scale * shift, scale * width, share
