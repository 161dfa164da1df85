"""How well a model histogram fits, judged fairly also where bins are nearly empty."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from momos._ext import bin_sums

# Strays allowed in every bin, so that a few odd photons do not condemn a pixel.
_STRAYS = 0.01


@dataclass(frozen=True)
class Goodness:
    """Each pixel's Poisson deviance, beside the mean and scatter it has if the model is right."""

    deviance: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    photons: np.ndarray

    @property
    def excess(self) -> np.ndarray:
        """The deviance beyond its mean."""
        return self.deviance - self.mean

    @property
    def reduced(self) -> np.ndarray:
        """The deviance over its mean: near 1 for a good fit, like a reduced χ²."""
        return self.deviance / np.maximum(self.mean, 1)

    @property
    def misfit(self) -> np.ndarray:
        """The excess for each photon, which does not grow with the exposure."""
        return self.excess / np.maximum(self.photons, 1)

    def fails(self, allowed_misfit: np.ndarray | float) -> np.ndarray:
        """Return which pixels fit worse than chance and the allowed misfit can explain."""
        return ~(self.excess < 5.5 * self.scatter + 10 + allowed_misfit * self.photons)


def measure(counts: np.ndarray, model: np.ndarray, used: np.ndarray, fitted: int) -> Goodness:
    """Compare histograms (pixel, bin) with models of `fitted` parameters, over the bins `used`."""
    counts, model = (np.ascontiguousarray(each, float) for each in (counts, model))
    used = np.ascontiguousarray(used, bool).view(np.uint8)
    deviance, mean, variance, photons = bin_sums.deviance(counts, model, used, _STRAYS, _moments())
    return Goodness(deviance, np.maximum(mean - fitted, 0), np.sqrt(variance), photons)


@cache
def _moments() -> np.ndarray:
    """Tabulate one bin's deviance term against the log of its mean; it tends to a χ²₁."""
    log_mean = np.linspace(np.log(_STRAYS), np.log(200), 1000)[:, np.newaxis]
    model = np.maximum(np.exp(log_mean) - _STRAYS, 1e-300)
    count = np.arange(320)
    log_count = np.log(np.maximum(count, 1))
    probability = np.exp(count * np.log(model) - model - np.cumsum(log_count))
    term = 2 * (model - count + count * (log_count - log_mean))
    mean = np.sum(probability * term, axis=1)
    return np.column_stack([log_mean, mean, np.sum(probability * term**2, axis=1) - mean**2])
