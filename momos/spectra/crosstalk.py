"""The noise that a pixel's orders share, followed into the bins of a merged spectrum.

A photon that may be of either of two orders adds to one what it takes from the other. Their
wavelengths are far apart, so only a bin that spans both has the smaller error that results.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: Weaker correlations are not worth carrying.
_LEAST_CORRELATION = 1e-3


class Crosstalk(NamedTuple):
    """Pairs of samples, and the covariance of what each adds to the integral of the flux.

    `wavelength` is shaped (2, pair).
    """

    wavelength: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, wavelength: np.ndarray, covariance: np.ndarray, worth: np.ndarray) -> "Crosstalk":
        """Pair up one fiber's samples, of which one count adds `worth` to the integral.

        `covariance` is of the counts, (pixel, order, order). The others are (order, pixel).
        """
        first, second = np.triu_indices(len(wavelength), 1)
        shared, variance = covariance[:, first, second].T, np.einsum("poo->op", covariance)
        kept = shared**2 > _LEAST_CORRELATION**2 * variance[first] * variance[second]
        shared = shared * worth[first] * worth[second]
        kept &= np.isfinite(shared) & (shared != 0)
        return cls(np.array([wavelength[first][kept], wavelength[second][kept]]), shared[kept])

    @classmethod
    def joined(cls, parts: Sequence["Crosstalk"]) -> "Crosstalk":
        """Return the pairs of several exposures together."""
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def scaled(self, edges: np.ndarray, factor: np.ndarray) -> "Crosstalk":
        """Return the pairs once each bin's samples count `factor` times as much."""
        factors = np.pad(np.nan_to_num(factor), 1)[np.searchsorted(edges, self.wavelength)]
        return self._replace(covariance=self.covariance * factors.prod(axis=0))

    def within(self, edges: np.ndarray) -> tuple[np.ndarray, "Crosstalk"]:
        """Return what the pairs inside each bin add to its flux's variance, and the other pairs."""
        first, second = np.searchsorted(edges, self.wavelength)
        same = first == second
        total = np.bincount(first[same], 2 * self.covariance[same], len(edges) + 1)[1:-1]
        rest = Crosstalk(self.wavelength[:, ~same], self.covariance[~same])
        return total / np.diff(edges) ** 2, rest
