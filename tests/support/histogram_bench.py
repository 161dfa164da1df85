"""A detector's histograms, written apart from the package on scipy's distributions."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.stats import exponnorm, norm

from momos import Instrument
from momos.calibration.flat.fit import FlatHistograms, choose_grid, fit_fiber
from momos.parallel.workers import Workers
from momos.response.counting_losses import Clock
from momos.response.sorting import sort_histograms

HC = 1239.842


@dataclass
class Bench:
    """Arrays are (pixel, order). The law is a logarithm, which the fit does not assume."""

    instrument: Instrument
    grid: object
    center: np.ndarray
    sigma: np.ndarray
    shares: np.ndarray
    light: np.ndarray
    rng: np.random.Generator

    def expose(self, light):
        return self.rng.poisson(np.einsum("pm,pmb->pb", light, self.shares))

    def candidates(self, counts=None, flagged=None, paper=False, threads=1):
        counts = (self.expose(self.light) if counts is None else counts)[np.newaxis]
        flagged = np.zeros(counts.shape[:2], bool) if flagged is None else flagged[np.newaxis]
        flat = FlatHistograms(self.grid, counts, counts.sum(axis=2), flagged)
        return fit_fiber(flat, 0, self.instrument, paper=paper, workers=Workers(threads))

    def fit(self, counts=None, **options):
        return next(self.candidates(counts, **options))

    def sort(self, msf, counts, method="likelihood", clock=None):
        counts, orders = counts[np.newaxis], self.instrument.orders
        clock = clock or Clock(20, 0, 0)
        return sort_histograms(msf, counts, counts.sum(axis=2), orders, clock, method, Workers(1))


def _bench(
    resolving_power=12,
    *,
    preset="on-blaze",
    pixels=256,
    photons=12_000,
    tail=0.0,
    bend=1e-6,
    threshold=0.0,
    unit=1.0,
    reverse=False,
    changes=None,
    seed=0,
):
    rng = np.random.default_rng(seed)
    size = {"detector.pixels": pixels, "detector.pixel_size": f"{20 * 2048 / pixels} um"}
    instrument = Instrument.load(preset).replace(size | (changes or {}))
    along = slice(None, None, -1 if reverse else 1)
    wavelength = instrument.wavelength.value.T[along]
    passed = (wavelength > 390) & (wavelength < 790)
    light = instrument.blaze_efficiency.T[along] / instrument.orders * np.where(passed, 1, 1e-3)
    light *= photons / light.sum(axis=1).max()
    gain = unit * rng.uniform(0.8, 1.2, (pixels, 1))
    bend = bend * rng.uniform(0.7, 1.3, (pixels, 1))
    above = HC / wavelength - 1.46
    center = gain * (0.77 + np.log1p(bend * above) / bend)
    width = HC / 600 / 2.3548 / resolving_power / rng.uniform(0.85, 1.15, (pixels, 1))
    sigma = gain * width / (1 + bend * above)
    grid = choose_grid(center[light > 0.01 * photons] * 1.05, instrument)
    z = (np.maximum(grid.edges, threshold * unit) - center[..., None]) / sigma[..., None]
    cdf = (1 - tail) * norm.cdf(z) + (tail * exponnorm.sf(-z, 2) if tail else 0)
    return Bench(instrument, grid, center, sigma, np.diff(cdf).clip(0), light, rng)


@pytest.fixture(scope="session")
def make_bench():
    return _bench
