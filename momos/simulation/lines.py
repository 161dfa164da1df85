"""What each pixel of one array makes of the energies on it: by formula, or from tables."""

from dataclasses import dataclass, field, replace

import numpy as np

from momos.instrument.instrument import Instrument
from momos.instrument.sections import Faults
from momos.simulation.detector import Array, band_energies
from momos.units import HC

#: Energies that differ by less than this share, as a laser's, fix no slope.
_LEAST_ENERGY_SPREAD = 1e-6


@dataclass(frozen=True)
class Lines:
    """One array's lines. Arrays are shaped (order, pixel) unless they say otherwise."""

    array: Array
    #: Vacuum nm.
    wave: np.ndarray
    #: The Gaussian core, in phase.
    center: np.ndarray
    sigma: np.ndarray
    #: The core's width in energy over the pixel's `Array.sigma`.
    width: np.ndarray
    #: The shares of the arriving photons that count as the order's, and that are drawn at all.
    counted: np.ndarray
    drawn: np.ndarray
    #: Cumulative, shaped (pixel, table, bin edge): for each order unless a formula serves, and
    #: last for the dark counts. A pixel's bins start at `origin` eV, and are `step` eV wide.
    tables: np.ndarray
    origin: np.ndarray
    step: np.ndarray
    #: The rows of the instrument's own orders. A calibration may have found light in more.
    listed: slice = field(default_factory=lambda: slice(None))

    @property
    def is_tabulated(self) -> bool:
        """Whether the orders have tables."""
        return self.tables.shape[1] > 1

    def for_kernel(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return some pixels' energies, widths and tables, with the dark as one more order."""
        energy = HC / self.wave[:, pixels]
        energy = np.vstack([energy, energy.mean(axis=0)])
        width = np.vstack([self.width[:, pixels], np.ones(pixels.size)])
        return np.ascontiguousarray(energy.T), np.ascontiguousarray(width.T), self.tables[pixels]


def formula_lines(instrument: Instrument, array: Array, wave: np.ndarray) -> Lines:
    """Return Gaussian lines with the tail, floor and widths of the instrument's faults."""
    faults, energy = instrument.faults, HC / wave
    width = (
        instrument.detector.reference_wavelength.to_value("nm") / wave
    ) ** faults.width_exponent
    counted = np.ones_like(wave)
    if faults.tail_fraction or faults.floor_fraction:
        counted -= _lossy_part(array.threshold, energy, array.sigma * width, faults)[1]
    return Lines(
        array=array,
        wave=wave,
        center=array.phase(energy),
        sigma=array.phase_sigma(energy) * width,
        width=width,
        counted=counted,
        drawn=np.ones_like(wave),
        tables=np.tile(np.array([0, 1], np.float32), (array.sigma.size, 1, 1)),
        origin=array.threshold,
        step=np.maximum(band_energies(instrument)[1] - array.threshold, array.sigma),
    )


def formula_line(
    measured: np.ndarray, energy: np.ndarray, sigma: np.ndarray, faults: Faults
) -> tuple[np.ndarray, np.ndarray]:
    """Return the density and the CDF of the energies measured of a photon."""
    from scipy.special import ndtr

    z, core = (measured - energy) / sigma, 1 - faults.tail_fraction - faults.floor_fraction
    density, cdf = _lossy_part(measured, energy, sigma, faults)
    return density + core * _bell(z) / sigma, cdf + core * ndtr(z)


def _lossy_part(
    measured: np.ndarray, energy: np.ndarray, sigma: np.ndarray, faults: Faults
) -> tuple[np.ndarray, np.ndarray]:
    """Return the parts of the density and the CDF that are the tail's and the floor's."""
    from scipy.special import log_ndtr, ndtr

    z, z_of_nothing, length = (measured - energy) / sigma, measured / sigma, faults.tail_length
    tail = np.exp(z / length + 0.5 / length**2 + log_ndtr(-z - 1 / length))
    floor = (ndtr(z_of_nothing) - ndtr(z)) / energy
    upper, lower = (each * ndtr(each) + _bell(each) for each in (z_of_nothing, z))
    return (
        faults.tail_fraction * tail / (length * sigma) + faults.floor_fraction * floor,
        faults.tail_fraction * (ndtr(z) + tail)
        + faults.floor_fraction * (upper - lower) * sigma / energy,
    )


def _bell(z: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class HeightTables:
    """Lines as tables of pulse height, which is minus the phase."""

    #: Cumulative shares of the arriving photons, shaped (pixel, order, bin edge).
    shares: np.ndarray
    #: For each pixel: the width of its bins, which start at zero, and its threshold.
    step: np.ndarray
    threshold: np.ndarray
    #: The Gaussian cores, and the share of photons that count as the order's; (order, pixel).
    center: np.ndarray
    sigma: np.ndarray
    counted: np.ndarray
    #: Cumulative dark counts a second, shaped (pixel, bin edge).
    dark: np.ndarray | float = 0.0


def tabulated_lines(
    instrument: Instrument, array: Array, wave: np.ndarray, heights: HeightTables
) -> Lines:
    """Return lines that follow tables.

    A single photon's height is just its table's. Piled-up photons and false counts need a phase
    law too, which is taken as the straight line through each pixel's peaks.
    """
    offset, slope = _straight_law(HC / wave, heights.center)
    threshold = (heights.threshold - offset) / slope
    origin, step = -offset / slope, heights.step / slope

    edges = origin[:, np.newaxis] + step[:, np.newaxis] * np.arange(heights.shares.shape[-1])
    span = np.maximum(band_energies(instrument)[1] - threshold, step)[:, np.newaxis]
    level = np.clip((edges - threshold[:, np.newaxis]) / span, 0, 1)
    dark = heights.dark + level * array.dark_rate[:, np.newaxis]
    law = np.array([-offset, -slope, np.zeros_like(slope)])
    endless = np.full_like(slope, np.inf)
    return Lines(
        array=replace(
            array, law=law, saturation=endless, threshold=threshold, dark_rate=dark[:, -1].copy()
        ),
        wave=wave,
        center=-heights.center,
        sigma=heights.sigma,
        width=np.nan_to_num(heights.sigma / slope / array.sigma, nan=1),
        counted=heights.counted,
        drawn=heights.shares[..., -1].T.astype(float),
        tables=np.concatenate([heights.shares, dark[:, np.newaxis]], axis=1, dtype=np.float32),
        origin=origin,
        step=step,
    )


def _straight_law(energy: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's offset and slope; heights are proportional where no slope is fixed."""
    height = np.where(height > 0, height, energy)
    mean_energy, mean_height = energy.mean(axis=0), height.mean(axis=0)
    spread = np.var(energy, axis=0)
    rise = np.mean((energy - mean_energy) * height, axis=0)
    fixed = (spread > (_LEAST_ENERGY_SPREAD * mean_energy) ** 2) & (rise > 0)
    slope = np.divide(rise, spread, out=mean_height / mean_energy, where=fixed)
    return mean_height - slope * mean_energy, slope
