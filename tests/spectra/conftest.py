import numpy as np
import pytest

from momos.instrument import Instrument
from momos.simulation.optics import photon_rates, true_wavelengths
from momos.sources import flat as flat_lamp
from momos.spectra.extraction import Extraction
from momos.spectra.smoothing import Estimate, model_flat


class Bench:
    """Poisson counts straight from the optics: the operations, tested apart from the detector."""

    def __init__(self, settings=(), *, preset="on-blaze", gain=1.0, dead=0.0, flat_peak=12000):
        self.instrument = Instrument.load(preset).replace(dict(settings))
        fibers, _, pixels = shape = self.instrument.shape
        self.random = np.random.default_rng(1)
        self.gain = gain
        self.wavelength = np.array([true_wavelengths(self.instrument, f) for f in range(fibers)])
        self.dead = np.broadcast_to(self.random.random((fibers, 1, pixels)) < dead, shape)
        self.true_flat = self.rates([flat_lamp()] * fibers)
        self.true_flat *= flat_peak / self.true_flat.sum(axis=1).max()
        self.raw_flat = self.random.poisson(self.true_flat).astype(float)
        self.model = model_flat(self.raw_flat, np.sqrt(self.raw_flat.clip(1)), ~self.dead)

    def rates(self, sources):
        rates = [photon_rates(source, self.instrument, f) for f, source in enumerate(sources)]
        return self.gain * np.array(rates)

    def draw(self, mean, exposure=1.0, *, noise=True):
        counts = self.random.poisson(mean).astype(float) if noise else mean
        peak = np.nanmax(self.model.value)
        return Extraction(
            instrument=self.instrument.nominal(),
            wavelength=self.wavelength,
            counts=np.where(self.dead, 0, counts),
            covariance=np.where(counts > 0, counts, mean + 1e-9).swapaxes(1, 2)[..., None]
            * np.eye(mean.shape[1]),
            quality=2 * self.dead.astype(np.int32),
            flat=Estimate(self.model.value / peak, self.model.variance / peak**2),
            exposure=exposure,
            live_time=exposure,
        )

    def observe(self, sources, exposure, **options):
        return self.draw(exposure * self.rates(sources), exposure, **options)


@pytest.fixture(scope="session")
def make_bench():
    return Bench
