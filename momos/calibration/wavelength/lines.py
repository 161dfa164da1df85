"""Measuring the lines that a curve identifies, each as the blend that the atlas puts there."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from momos.calibration.wavelength.matching import Catalog
from momos.calibration.wavelength.peaks import Peaks, expected_sigma
from momos.calibration.wavelength.profiles import ROOT_TWO_PI, Arc, Blends, fit_profiles

#: Gives the catalog's place for the light at some rows and positions.
Placer = Callable[[np.ndarray, np.ndarray], np.ndarray]

_BLEND_LINES = 10
_MOST_LINES = 400


@dataclass(frozen=True)
class Lines:
    """Peaks, each at the position of its chief line, with that line's place and atlas index.

    `chance` is the density, per pixel of residual, of a peak that only happens to be near its line.
    """

    peaks: Peaks
    place: np.ndarray
    line: np.ndarray
    chance: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "Lines":
        return Lines(*(column[index] for column in vars(self).values()))


def as_blends(
    arc: Arc, peaks: Peaks, catalog: Catalog, place: Placer
) -> tuple[Peaks, np.ndarray, np.ndarray, np.ndarray, Blends]:
    """Return the best peaks, which are listed, and their lines' entries, offsets and blends."""
    peaks = peaks.brightest(_MOST_LINES)
    index, offset = catalog.neighbours(peaks.row, place(*peaks.at), 24)
    offset /= (place(peaks.row, peaks.position + 0.5) - place(peaks.row, peaks.position - 0.5))[
        :, None
    ]
    listed = np.abs(offset).min(axis=1) < 1.2 * peaks.sigma + 2 * peaks.error
    index, offset, strength = _nearest_strong(catalog, index, offset, peaks.sigma)
    return peaks, listed, index, offset, _expect(arc, peaks, offset, strength, listed)


def measure_lines(arc: Arc, peaks: Peaks, catalog: Catalog, place: Placer) -> Lines:
    """Fit each peak that lies on the atlas as the blend of lines that the atlas puts there."""
    peaks, listed, index, offset, blends = as_blends(arc, peaks, catalog, place)
    sigma = peaks.sigma
    for sigma_spread in (0.15, 0.05):
        fit = fit_profiles(arc, peaks.row, peaks.position, sigma, blends, sigma_spread)
        seen = replace(peaks, sigma=fit.sigma, error=fit.shift_error)
        sigma = expected_sigma(seen, arc.counts.shape, float(np.median(sigma)))
    lines = offset.shape[1]
    closeness = np.exp(-0.5 * (offset / sigma[:, None]) ** 2)
    chief = np.arange(len(peaks)), (fit.counts[:, :lines] * closeness).argmax(axis=1)
    position = blends.position[chief] + fit.shift
    good = listed & (fit.counts[chief] > 0) & (closeness[chief] > 0.1) & (fit.shift_error < sigma)
    measured = Peaks(peaks.row, position, fit.shift_error, sigma, fit.counts[chief])
    good &= (position > 0) & (position < arc.pixels)
    entry = index[chief]
    chance = (1 / peaks.share_like_each(listed) - 1) / np.maximum(catalog.odds[entry], 2 * sigma)
    return Lines(measured, catalog.place[entry], catalog.line[entry], chance)[good]


def _nearest_strong(
    catalog: Catalog, index: np.ndarray, offset: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep the neighbours that bear most on each peak. Those out of reach get no strength."""
    distance = np.abs(offset) / sigma[:, None]
    strength = np.where(distance < 7, catalog.strength[index], 0)
    bearing = np.sqrt(strength) * np.exp(-(distance**2) / 8)
    number = min(_BLEND_LINES, (strength > 0).sum(axis=1).max())
    keep = np.arange(len(index))[:, None], np.argsort(-bearing, axis=1, kind="stable")[:, :number]
    return index[keep], np.where(strength > 0, offset, 1e3)[keep], strength[keep]


def _expect(
    arc: Arc, peaks: Peaks, offset: np.ndarray, strength: np.ndarray, listed: np.ndarray
) -> Blends:
    """Share each peak's counts among its lines, and add its neighbours that the atlas lacks."""
    distance = np.abs(offset) / peaks.sigma[:, None]
    total = np.maximum((strength * np.exp(-(distance**2) / 4)).sum(axis=1), 1e-300)
    scatter = _strength_scatter(peaks.row[listed], peaks.counts[listed] / total[listed])
    position = peaks.position[:, None] + offset
    pixel = np.clip(position, 0, arc.pixels - 1).astype(int)
    there = np.maximum(arc.counts[peaks.row[:, None], pixel], 0)
    there = there * ROOT_TWO_PI * peaks.sigma[:, None]
    counts = strength / total[:, None] * peaks.counts[:, None] * listed[:, None]
    # A line that stands clear of the peak may be as bright as the spectrum is there.
    spread = np.hypot(scatter * counts, there * ((distance > 2.5) & (strength > 0)))
    beside = np.add.outer(np.arange(len(peaks)), np.arange(-1, 2)).clip(0, len(peaks) - 1)
    strangers = peaks.counts[beside] * ~listed[beside] * (peaks.row[beside] == peaks.row[:, None])
    return Blends(
        np.hstack([position, peaks.position[beside]]),
        np.hstack([counts, strangers]),
        np.hstack([spread, strangers]),
    )


def _strength_scatter(row: np.ndarray, ratio: np.ndarray) -> float:
    """Return the share by which the lamp departs from the atlas between neighbouring lines."""
    steps = np.abs(np.diff(np.log(ratio)))[row[1:] == row[:-1]]
    if len(steps) < 8:
        return 1.0
    return float(np.clip(np.expm1(np.median(steps) / 0.954), 0.3, 3))
