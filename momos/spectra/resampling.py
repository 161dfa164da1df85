"""Moving samples from one wavelength grid to another."""

from typing import NamedTuple

import numpy as np

from momos.instrument import Instrument, geometry
from momos.spectra.smoothing import Estimate
from momos.units import FWHM_PER_SIGMA

_REACH = 4
# The noise that the interpolation allows for, as a share of the signal's variance.
_NUGGET = 1e-5
# An interpolation may miss by this share of the spectrum's own variation.
_MAX_MISS = 0.1
# Overlaps of less than this share of a bin are rounding.
_SLIVER = 1e-7


class Overlaps(NamedTuple):
    """Every pair of an old bin and a new bin that overlap, and the length they share."""

    old: np.ndarray
    new: np.ndarray
    length: np.ndarray
    size: int

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the integral, over each new bin, of values that fill the old bins."""
        return np.bincount(self.new, self.length * values[self.old], self.size).astype(float)

    def flags(self, quality: np.ndarray) -> np.ndarray:
        """Return for each new bin the quality bits of all the old bins that reach it."""
        flags = np.zeros(self.size, np.int32)
        np.bitwise_or.at(flags, self.new, quality[self.old])
        return flags


def overlaps(old_edges: np.ndarray, new_edges: np.ndarray) -> Overlaps:
    """Pair up the bins of two ascending grids."""
    low, high = max(old_edges[0], new_edges[0]), min(old_edges[-1], new_edges[-1])
    cuts = np.union1d(old_edges, new_edges)
    cuts = cuts[(cuts >= low) & (cuts <= high)]
    old = np.searchsorted(old_edges, cuts[:-1], side="right") - 1
    new = np.searchsorted(new_edges, cuts[:-1], side="right") - 1
    length = np.diff(cuts)
    real = length > _SLIVER * np.minimum(np.diff(old_edges)[old], np.diff(new_edges)[new])
    return Overlaps(old[real], new[real], length[real], len(new_edges) - 1)


def pixel_edges(centers: np.ndarray) -> np.ndarray:
    """Return the edges between and round the centres, along the last axis."""
    ends = [(0, 0)] * (centers.ndim - 1) + [(1, 1)]
    padded = np.pad(centers, ends, mode="reflect", reflect_type="odd")
    return (padded[..., 1:] + padded[..., :-1]) / 2


def bin_centers(edges: np.ndarray) -> np.ndarray:
    """Return the middle of each bin."""
    return (edges[1:] + edges[:-1]) / 2


def ascending(wavelength: np.ndarray) -> slice:
    """Return the slice of pixels that puts one fiber's wavelengths in ascending order."""
    row = np.atleast_2d(wavelength)[0]
    return slice(None, None, 1 if row[-1] > row[0] else -1)


def line_sigma(instrument: Instrument, wavelength: np.ndarray) -> float:
    """Return the standard deviation, in samples, of an unresolved line before it is binned."""
    step = np.median(np.abs(np.diff(np.log(wavelength))))
    return float(1 / (instrument.spectrograph.resolving_power * FWHM_PER_SIGMA * step))


def interpolate(
    wanted: np.ndarray, wavelength: np.ndarray, samples: Estimate, sigma: float
) -> Estimate:
    """Interpolate a spectrum whose lines have a standard deviation of `sigma` samples.

    This is kriging with the autocorrelation of a line: as sharp as a sinc, yet it bridges a
    missing (NaN) sample. Where too many are missing, the answer is NaN. Averaging lowers the
    noise of a sample but not of a sum, so the variance is never taken to have fallen.
    """
    order = ascending(wavelength)
    wavelength, value, variance = wavelength[order], samples.value[order], samples.variance[order]
    size = len(wavelength)
    position = np.interp(wanted, pixel_edges(wavelength), np.arange(size + 1) - 0.5, -9.0, -9.0)
    near = np.floor(position).astype(int)[:, np.newaxis] + np.arange(1 - _REACH, _REACH + 1)
    index = near.clip(0, size - 1)
    present = (near == index) & np.isfinite(value + variance)[index]
    weights, miss = _kriging_weights(near - position[:, np.newaxis], present, sigma)
    result = np.sum(weights * np.where(present, value[index], 0), axis=1)
    noise = np.sum(weights**2 * np.where(present, variance[index], 0), axis=1)
    noise /= np.sum(weights**2, axis=1).clip(1e-12, 1)
    spread = np.where(present, (value[index] - result[:, np.newaxis]) ** 2, 0).max(axis=1)
    return Estimate(*np.where(miss < _MAX_MISS**2, [result, noise + miss * spread], np.nan))


def interpolate_chips(
    wanted: np.ndarray, wavelength: np.ndarray, samples: Estimate, sigma: float, design: Instrument
) -> Estimate:
    """Interpolate one order like `interpolate`, chip by chip. A gap between chips gives NaN."""
    parts = [
        interpolate(wanted, wavelength[on], Estimate(*(part[on] for part in samples)), sigma)
        for on in geometry.layout(design).chips
    ]
    return Estimate(*np.fmax.reduce(parts))


def _kriging_weights(
    offset: np.ndarray, present: np.ndarray, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return weights that sum to 1, and the share of the signal's variance that they miss."""
    # Narrower lines cannot be interpolated; wider ones would only make the equations singular.
    scale = 4 * (np.clip(sigma, 0.8, 2.0) ** 2 + 1 / 12)
    taps = np.arange(offset.shape[1])
    between = np.exp(-((taps[:, np.newaxis] - taps) ** 2) / scale)
    patterns, which = np.unique(present @ 2**taps, return_inverse=True)
    has = (patterns[:, np.newaxis] >> taps & 1).astype(bool)
    matrices = between * (has[:, :, np.newaxis] & has[:, np.newaxis])
    matrices[:, taps, taps] = 1 + _NUGGET
    toward = np.exp(-(offset**2) / scale) * present
    free, level = np.einsum("nij,knj->kni", np.linalg.inv(matrices)[which], [toward, present])
    shortfall = 1 - free.sum(axis=1)
    multiplier = shortfall / np.maximum(level.sum(axis=1), 1e-12)
    miss = 1 - np.sum(free * toward, axis=1) + multiplier * shortfall
    return free + multiplier[:, np.newaxis] * level, miss.clip(0)
