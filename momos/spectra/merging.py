"""Merging one fiber's orders into one spectrum, and rebinning it with its flux conserved."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import astropy.units as u
import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.instrument import geometry
from momos.quality import Quality
from momos.spectra.crosstalk import Crosstalk
from momos.spectra.extraction import Extraction, check_fiber
from momos.spectra.resampling import ascending, bin_centers, overlaps
from momos.spectra.smoothing import Estimate, window_sum
from momos.units import as_quantity

#: A bin is usable if usable samples cover this much of it.
MIN_COVERAGE = 0.5
# The neighbours whose noise sets a sample's weight. The hole spans all that share noise with it.
_NEIGHBOURS = (np.abs(np.arange(-64, 65)) > 7).astype(float)
# Neighbours with fewer photons than this say less of a sample's noise than the whole fiber does.
_PHOTONS_TO_WEIGH = 100


@dataclass(frozen=True, eq=False)
class Merged:
    """One fiber's spectrum in touching bins. A flagged bin holds NaN.

    Attributes
    ----------
    edges : ndarray
        Ascending nm, in `medium`.
    steps : mapping
        What was done to it, as in `Extraction`.
    centers : ndarray, optional
        The mean wavelength of each bin's samples, where that is not its middle.
    crosstalk : Crosstalk, optional
        The noise that different bins share, which `Rebinning` adds where it joins them.
    """

    edges: np.ndarray
    flux: np.ndarray
    variance: np.ndarray
    quality: np.ndarray
    unit: str
    medium: str
    fiber: int
    steps: Mapping[str, str]
    centers: np.ndarray | None = None
    crosstalk: Crosstalk | None = None

    @property
    def wavelength(self) -> np.ndarray:
        """The wavelength that each bin's flux is of."""
        return bin_centers(self.edges) if self.centers is None else self.centers


def merge(extraction: Extraction, fiber: int) -> Merged:
    """Merge the flat-divided orders by inverse variance, on the grid of `merged_edges`."""
    fiber = check_fiber(fiber, len(extraction.counts))
    divided = extraction.divide_flat()
    edges = merged_edges(divided, fiber)
    rising = ascending(divided.wavelength[fiber])
    rows = [divided.wavelength, *divided.flux, divided.flux_quality]
    wavelength, value, variance, quality = (row[fiber, :, rising] for row in rows)
    weight = expected_weights(divided, fiber)[:, rising]
    layout = geometry.layout(divided.instrument)
    value, variance, weight = (layout.with_gaps(part, 0) for part in (value, variance, weight))
    quality = layout.with_gaps(quality, Quality.NO_DATA)
    flux, flags, reach = combine(
        layout.edges(wavelength), Estimate(value, variance), weight, quality, edges
    )
    on_chips = layout.with_gaps(np.ones(layout.pixels, bool), False)
    crosstalk = crosstalk_of(divided, fiber, reach[:, on_chips][:, rising])
    steps = {**divided.steps, "merge": "orders weighted by inverse variance"}
    shown, unit, medium = divided.shown(edges), divided.unit, divided.medium
    return Merged(shown, *flux, flags, unit, medium, fiber, steps, crosstalk=crosstalk)


def crosstalk_of(divided: Extraction, fiber: int, reach: np.ndarray) -> Crosstalk:
    """Return the noise that a fiber's orders share, if each sample's flux fills `reach` nm."""
    wavelength, response = divided.shown(divided.wavelength[fiber]), divided.response.value[fiber]
    return Crosstalk.of(wavelength, divided.net_covariance(fiber), reach / response)


def combine(
    old_edges: np.ndarray,
    samples: Estimate,
    weight: np.ndarray,
    quality: np.ndarray,
    edges: np.ndarray,
) -> tuple[Estimate, np.ndarray, np.ndarray]:
    """Return the weighted mean of rows of samples in new bins, its flags, and the nm each fills.

    `weight` is for each nm of a sample. A sample that is split between bins has its variance
    split in the same shares, as if its photons had been dealt out. That overstates the scatter
    between neighbours a little, and is what makes the error of any sum of bins right.
    """
    usable = quality == 0
    weight, value, variance = (np.where(usable, part, 0) for part in (weight, *samples))
    terms = [usable, weight, weight * value, weight**2 * variance * np.diff(old_edges)]
    sums, flags = np.zeros((4, len(edges) - 1)), np.full(len(edges) - 1, Quality.NO_DATA, np.int32)
    rows = [overlaps(row_edges, edges) for row_edges in old_edges]
    for row, shared in enumerate(rows):
        sums += [shared.total(term[row]) for term in terms]
        flags |= shared.flags(quality[row])
    covered = sums[0] >= MIN_COVERAGE * np.diff(edges)
    total = np.where(covered, sums[1], np.nan)
    filled = np.nan_to_num(np.diff(edges) / total)
    reach = [np.bincount(row.old, row.length * filled[row.new], weight.shape[1]) for row in rows]
    mean = Estimate(sums[2] / total, sums[3] / total**2)
    return mean, np.where(covered, 0, flags), weight * reach


def merged_edges(extraction: Extraction, fiber: int) -> np.ndarray:
    """Return vacuum edges that follow the pixels of whichever order the flat finds brightest.

    So most samples are never resampled, and keep their sharpness and their independence. The
    grid depends on the calibration alone, and spans the wavelengths that the flat lights.
    """
    rising = ascending(extraction.wavelength[fiber])
    wavelength = extraction.wavelength[fiber, :, rising]
    layout = geometry.layout(extraction.instrument)
    edges = layout.edges(wavelength)
    flat = extraction.flat.value[fiber, :, rising] / layout.gradient(wavelength)
    leads = layout.with_gaps(_leading(wavelength, flat), False)
    if not leads.any():
        return np.geomspace(edges.min(), edges.max(), edges.shape[1])
    low, high = edges[:, :-1][leads], edges[:, 1:][leads]
    by_wavelength = np.argsort(low)
    return _join(low[by_wavelength], high[by_wavelength])


def _leading(wavelength: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Find the lit samples that no other order outshines at their wavelength."""
    lit = np.isfinite(flat)
    flat = np.where(lit, flat, 0)
    # Smoothed, so that the lead does not pass to and fro with the pixels' response.
    window = np.ones(33)
    level = [window_sum(row, window) / window_sum(np.ones_like(row), window) for row in flat]
    best = np.zeros(flat.shape)
    for order_wavelength, order_level in zip(wavelength, level * lit, strict=True):
        best = np.maximum(best, np.interp(wavelength, order_wavelength, order_level, 0, 0))
    return lit & (level >= best * (1 - 1e-9))


def _join(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Chain pixels into touching bins, with no sliver at a join and with gaps filled."""
    edges = [low[0]]
    for start, end in zip(low.tolist(), high.tolist(), strict=True):
        width = end - start
        missing = round((start - edges[-1]) / width)
        if missing > 0:
            edges.extend(np.linspace(edges[-1], start, missing + 1)[1:])
        if end - edges[-1] >= width / 2:
            edges.append(end)
    return np.array(edges)


def expected_weights(divided: Extraction, fiber: int, usual: float | None = None) -> np.ndarray:
    """Return the inverse of the variance to be expected of each sample, for each nm of it.

    A sample's own variance rises with its noise, and would bias a faint spectrum low. So the
    variance for a unit of response is taken from its neighbours, and where those hold few photons
    it is the `usual` one, by default the fiber's.
    """
    response, variance = _usable_noise(divided, fiber)
    usual = usual or usual_noise([(divided, fiber)])
    near_response = np.array([window_sum(row, _NEIGHBOURS) for row in response])
    near_variance = np.array([window_sum(row, _NEIGHBOURS) for row in variance])
    noise = (near_variance + _PHOTONS_TO_WEIGH) / (near_response + _PHOTONS_TO_WEIGH / usual)
    width = np.abs(geometry.layout(divided.instrument).gradient(divided.wavelength[fiber]))
    return response / noise / width


def usual_noise(exposures: Sequence[tuple[Extraction, int]]) -> float:
    """Return the variance of the counts for a unit of response, over a fiber of each exposure."""
    response, variance = np.sum([_usable_noise(*each).sum(axis=(1, 2)) for each in exposures], 0)
    return float((variance + 1) / (response or 1))


def _usable_noise(divided: Extraction, fiber: int) -> np.ndarray:
    parts = divided.response.value[fiber], divided.net.variance[fiber]
    return np.where(divided.flux_quality[fiber] == 0, parts, 0)


MAX_BINS = 10_000_000
# A longer run of flagged bins is a gap, which no bin of a chosen S/N reaches across.
_LONGEST_BRIDGE = 8


@dataclass(frozen=True, eq=False)
class Rebinning:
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
    edges: u.Quantity | None = None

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
        (flux, variance), quality, reach = combine(
            merged.edges[np.newaxis],
            Estimate(*rows[:2]),
            rows[2],
            merged.quality[np.newaxis],
            edges,
        )
        if merged.crosstalk is not None:
            grown = merged.crosstalk.scaled(merged.edges, reach[0] / np.diff(merged.edges))
            shared, rest = grown.within(edges)
            # Pairs that a bin's edge cuts through are counted whole, and must not cancel it all.
            variance = np.maximum(variance + shared, 1e-3 * variance)
            merged = replace(merged, crosstalk=rest)
        steps = {**merged.steps, "rebin": details}
        return replace(
            merged,
            edges=edges,
            flux=flux,
            variance=variance,
            quality=quality,
            steps=steps,
            centers=None,
        )


def _check_range(name: str, value: object, low: float, high: float) -> None:
    if value is not None and not (isinstance(value, Real) and low <= float(value) <= high):
        raise MomosError(f"The {name} must be a number from {low:g} to {high:g}, not {value!r}.")


def _edges_nm(edges: u.Quantity) -> np.ndarray:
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
