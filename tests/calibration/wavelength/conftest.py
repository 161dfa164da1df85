"""Lamp spectra drawn in closed form, without the simulator."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import ndtr

from momos.calibration.wavelength.solve import solve_wavelengths
from momos.instrument import geometry
from momos.instrument.instrument import Instrument
from momos.sources.atlas import load_atlas


@dataclass
class Lamp:
    instrument: Instrument
    atlas: object
    counts: np.ndarray
    flat: np.ndarray
    usable: np.ndarray
    truth: np.ndarray  # m λ

    def solve(self, instrument=None, atlas=None, **options):
        options.setdefault("response", self.flat)
        told = instrument or self.instrument, atlas or self.atlas
        return solve_wavelengths(self.counts, np.abs(self.counts), self.usable, *told, **options)

    def error(self, solution):
        return (solution.order_times_wavelength - self.truth) / np.gradient(self.truth)

    def rms(self, solution):
        return np.sqrt(np.mean(self.error(solution) ** 2))


def draw_lamp(
    instrument="on-blaze",
    atlas="hgar",
    *,
    seed=0,
    shift=0.0,
    scale=1.0,
    reverse=False,
    warp=lambda t: 0 * t,
    fwhm=2.9,
    peak=2e4,
    gain=1.0,
    continuum=0.0,
    dead=0.0,
):
    """`warp` adds pixels of distortion, as a function of position from -1 to 1."""
    instrument, atlas = Instrument.load(instrument), load_atlas(atlas)
    rng, pixels = np.random.default_rng(seed), instrument.detector.pixels

    def place(x):
        offset = (x - shift - pixels / 2) / scale + warp(2 * x / pixels - 1)
        return pixels / 2 + (-offset if reverse else offset)

    edges, centers = place(np.arange(pixels + 1.0)), place(np.arange(pixels) + 0.5)
    mean = np.zeros(instrument.shape[1:])
    for row, order in enumerate(instrument.orders):
        where = geometry.position_of(instrument, order * atlas.wavelength_nm)
        on = (where > edges.min()) & (where < edges.max())
        strength = atlas.strength[on] * geometry.blaze_efficiency(instrument, where[on])[row]
        shares = np.diff(ndtr((edges[:, None] - where[on]) * 2.3548 / fwhm), axis=0)
        mean[row] = np.abs(shares) @ strength
    blaze = geometry.blaze_efficiency(instrument, centers)
    blaze /= blaze.sum(axis=0).max()
    counts = rng.poisson(gain * (mean * peak / mean.sum(axis=0).max() + continuum * blaze))
    flat = rng.poisson(gain * blaze * 12_000).astype(float)
    usable = (flat > 10) & (rng.random(pixels) >= dead)
    truth = geometry.order_times_wavelength(instrument, centers)
    return Lamp(instrument, atlas, counts.astype(float), flat, usable, truth)


@pytest.fixture(scope="session")
def draw():
    return draw_lamp
