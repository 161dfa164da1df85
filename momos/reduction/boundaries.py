"""Sorting by boundaries and K⁻¹, which is linear, and so unbiased however few photons a bin has."""

from dataclasses import dataclass, replace

import numpy as np

from momos.response import model
from momos.response.spread_function import SpreadFunction


@dataclass(frozen=True)
class Boundaries:
    """A class of pulse heights for each order that is modelled, listed or not.

    Attributes
    ----------
    msf : SpreadFunction
        The response to every order, with the window of heights that is used.
    listed : slice
        Where the instrument's own orders are among them.
    """

    msf: SpreadFunction
    listed: slice

    @classmethod
    def of(cls, msf: SpreadFunction, *, has_background: bool = False) -> "Boundaries":
        """Use the heights that sorting a whole exposure uses, where false counts are known."""
        every, has_dark = msf.every_order(), msf.dark is not None
        if has_background or has_dark:
            window = model.near_peaks(every.window, every.shape, every.energy, has_dark)
            every = replace(every, window=window)
        return cls(every, msf.listed)

    @property
    def count(self) -> int:
        """The number of classes."""
        return int(self.msf.energy.shape[1])

    def classes(self) -> np.ndarray:
        """Return the class of each (fiber, pixel, bin of height), or -1 if it has none."""
        return np.array([self.msf.classes(f) for f in range(len(self.msf.shape))], np.int8)

    def sums(self, histograms: np.ndarray) -> np.ndarray:
        """Sum (fiber, pixel, bin) in each class, giving (fiber, pixel, class)."""
        pairs = zip(histograms, self.classes(), strict=True)
        return np.array([model.class_sums(own, classes, self.count) for own, classes in pairs])

    def unmixing(self) -> np.ndarray:
        """Return what a photon of each class adds to each order, (fiber, pixel, class, order)."""
        return self.msf.inverse_bleed_matrices()
