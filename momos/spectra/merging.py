"""Merging one fiber's orders into one spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from momos.quality import Quality
from momos.spectra.extraction import Extraction, check_fiber
from momos.spectra.resampling import ascending, bin_centers, overlaps, pixel_edges
from momos.spectra.smoothing import Estimate, window_sum

#: A bin is usable if usable samples cover this much of it.
MIN_COVERAGE = 0.5
# The neighbours whose noise sets a sample's weight. The hole spans all that share noise with it.
_NEIGHBOURS = (np.abs(np.arange(-64, 65)) > 7).astype(float)


@dataclass(frozen=True, eq=False)
class Merged:
    """One fiber's spectrum in touching bins. A flagged bin holds NaN.

    Attributes
    ----------
    edges : ndarray
        Ascending nm, in `medium`.
    steps : mapping
        What was done to it, as in `Extraction`.
    """

    edges: np.ndarray
    flux: np.ndarray
    variance: np.ndarray
    quality: np.ndarray
    unit: str
    medium: str
    fiber: int
    steps: Mapping[str, str]

    @property
    def wavelength(self) -> np.ndarray:
        """The middle of each bin."""
        return bin_centers(self.edges)


def merge(extraction: Extraction, fiber: int) -> Merged:
    """Merge the flat-divided orders by inverse variance, on the grid of `merged_edges`."""
    fiber = check_fiber(fiber, len(extraction.counts))
    divided = extraction.divide_flat()
    edges = merged_edges(divided, fiber)
    rising = ascending(divided.wavelength[fiber])
    rows = [divided.wavelength, *divided.flux, divided.flux_quality]
    wavelength, value, variance, quality = (row[fiber, :, rising] for row in rows)
    weight = _weights(divided, fiber)[:, rising]
    flux, flags = combine(
        pixel_edges(wavelength), Estimate(value, variance), weight, quality, edges
    )
    steps = {**divided.steps, "merge": "orders weighted by inverse variance"}
    return Merged(divided.shown(edges), *flux, flags, divided.unit, divided.medium, fiber, steps)


def combine(
    old_edges: np.ndarray,
    samples: Estimate,
    weight: np.ndarray,
    quality: np.ndarray,
    edges: np.ndarray,
) -> tuple[Estimate, np.ndarray]:
    """Return the weighted mean of rows of samples in new bins, and its quality bits.

    `weight` is for each nm of a sample. A sample that is split between bins has its variance
    split in the same shares, as if its photons had been dealt out. That overstates the scatter
    between neighbours a little, and is what makes the error of any sum of bins right.
    """
    usable = quality == 0
    weight, value, variance = (np.where(usable, part, 0) for part in (weight, *samples))
    terms = [usable, weight, weight * value, weight**2 * variance * np.diff(old_edges)]
    sums, flags = np.zeros((4, len(edges) - 1)), np.full(len(edges) - 1, Quality.NO_DATA, np.int32)
    for row, row_edges in enumerate(old_edges):
        shared = overlaps(row_edges, edges)
        sums += [shared.total(term[row]) for term in terms]
        flags |= shared.flags(quality[row])
    covered = sums[0] >= MIN_COVERAGE * np.diff(edges)
    total = np.where(covered, sums[1], np.nan)
    return Estimate(sums[2] / total, sums[3] / total**2), np.where(covered, 0, flags)


def merged_edges(extraction: Extraction, fiber: int) -> np.ndarray:
    """Return vacuum edges that follow the pixels of whichever order the flat finds brightest.

    So most samples are never resampled, and keep their sharpness and their independence. The
    grid depends on the calibration alone, and spans the wavelengths that the flat lights.
    """
    rising = ascending(extraction.wavelength[fiber])
    wavelength = extraction.wavelength[fiber, :, rising]
    edges = pixel_edges(wavelength)
    flat = extraction.flat.value[fiber, :, rising] / np.diff(edges)
    leads = _leading(wavelength, flat)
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


def _weights(divided: Extraction, fiber: int) -> np.ndarray:
    """Return the inverse of the variance to be expected of each sample, for each nm of it.

    A sample's own variance rises with its noise, and would bias a faint spectrum low. So the
    variance for a unit of response is taken from its neighbours, with one count added.
    """
    usable = divided.flux_quality[fiber] == 0
    response = np.where(usable, divided.response.value[fiber], 0)
    variance = np.where(usable, divided.net.variance[fiber], 0)
    near_response = np.array([window_sum(row, _NEIGHBOURS) for row in response])
    near_variance = np.array([window_sum(row, _NEIGHBOURS) for row in variance])
    width = np.abs(np.diff(pixel_edges(divided.wavelength[fiber])))
    return response * (near_response + response) / (near_variance + 1) / width
