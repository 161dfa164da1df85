"""Rebinning a merged spectrum with its flux conserved."""

import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.spectra.merging import Merged, combine
from momos.spectra.smoothing import Estimate
from momos.units import as_quantity

MAX_BINS = 10_000_000
# A longer run of flagged bins is a gap, which no bin of a chosen S/N reaches across.
_LONGEST_BRIDGE = 8


@dataclass(frozen=True, eq=False)
class Binning:
    """The bins wanted of a merged spectrum: by one of three rules, or none to leave it as it is.

    Attributes
    ----------
    resolving_power : float, optional
        Wavelength over the width of a bin.
    snr : float, optional
        The signal-to-noise ratio that each bin must reach.
    edges : Quantity, optional
        The bins' edges, in the spectrum's own medium.
    """

    resolving_power: float | None = None
    snr: float | None = None
    edges: Any = None

    def __post_init__(self) -> None:
        if sum(rule is not None for rule in vars(self).values()) > 1:
            raise MomosError("Rebin to a resolving power, to an S/N or to edges, not to several.")
        _check_range("resolving power", self.resolving_power, 1, 1e6)
        _check_range("S/N", self.snr, 0.01, 1e6)
        if self.edges is not None:
            _edges_nm(self.edges)

    def apply(self, merged: Merged) -> Merged:
        """Return the mean flux density in each new bin, over the part of it that is usable."""
        if self.resolving_power is not None:
            edges = _logarithmic_edges(merged, self.resolving_power)
            details = f"resolving power {self.resolving_power:g}"
        elif self.snr is not None:
            edges, details = _edges_for_snr(merged, self.snr), f"S/N {self.snr:g}"
        elif self.edges is not None:
            edges, details = _edges_nm(self.edges), "edges as given"
        else:
            return merged
        rows = np.array([merged.flux, merged.variance, np.ones_like(merged.flux)])[:, np.newaxis]
        (flux, variance), quality = combine(
            merged.edges[np.newaxis],
            Estimate(*rows[:2]),
            rows[2],
            merged.quality[np.newaxis],
            edges,
        )
        steps = {**merged.steps, "rebin": details}
        return replace(
            merged, edges=edges, flux=flux, variance=variance, quality=quality, steps=steps
        )


def _check_range(name: str, value: Any, low: float, high: float) -> None:
    if value is not None and not (isinstance(value, Real) and low <= float(value) <= high):
        raise MomosError(f"The {name} must be a number from {low:g} to {high:g}, not {value!r}.")


def _edges_nm(edges: Any) -> np.ndarray:
    values = as_quantity(edges, "nm", "edges").to_value("nm")
    if np.ndim(values) != 1 or not 2 <= len(values) <= MAX_BINS or np.any(np.diff(values) <= 0):
        raise MomosError(f"The edges must be from 2 to {MAX_BINS:,} wavelengths, ascending.")
    return values


def _logarithmic_edges(merged: Merged, resolving_power: float) -> np.ndarray:
    """Return edges that all fibers and exposures share, but for the two outermost."""
    finest = np.max(merged.wavelength / np.diff(merged.edges))
    if resolving_power > finest:
        warnings.warn(
            f"Bins at a resolving power of {resolving_power:g} are narrower than the pixels, so "
            "neighbours repeat one another. Their errors hold for sums, not for scatter.",
            MomosWarning,
            stacklevel=4,
        )
    step = 2 * np.arctanh(0.5 / resolving_power)
    low, high = merged.edges[[0, -1]]
    inner = np.exp(step * np.arange(np.log(low) // step + 1, np.log(high) / step))
    return np.unique(np.r_[low, inner.clip(low, high), high])


def _edges_for_snr(merged: Merged, snr: float) -> np.ndarray:
    """Gather whole bins, working outwards from the best of each stretch between gaps.

    What is left at the faint ends of a stretch makes a last bin each, which falls short.
    """
    usable = merged.quality == 0
    width = np.diff(merged.edges)
    signal = np.where(usable, merged.flux * width, 0)
    variance = np.where(usable, merged.variance * width**2, 0)
    cuts = {0, len(width)}
    good = np.flatnonzero(usable)
    for stretch in np.split(good, np.flatnonzero(np.diff(good) > _LONGEST_BRIDGE + 1) + 1):
        if len(stretch):
            first, end = stretch[0], stretch[-1] + 1
            best = stretch[np.argmax(signal[stretch] / np.sqrt(variance[stretch].clip(1e-300)))]
            cuts |= {first, best, end}
            cuts.update(best + _gather(signal[best:end], variance[best:end], snr))
            cuts.update(best - _gather(signal[first:best][::-1], variance[first:best][::-1], snr))
    return merged.edges[sorted(cuts)]


def _gather(signal: np.ndarray, variance: np.ndarray, snr: float) -> np.ndarray:
    """Return how many samples have been taken each time that a bin reaches the S/N."""
    ends = []
    total = noise = 0.0
    for taken, (more, more_noise) in enumerate(zip(signal, variance, strict=True), start=1):
        total, noise = total + more, noise + more_noise
        if total > 0 and total**2 >= snr**2 * noise:
            ends.append(taken)
            total = noise = 0.0
    return np.array(ends, dtype=int)
