"""Finding a lamp's lines and their width, with no atlas and no design."""

from dataclasses import dataclass, replace

import numpy as np

from momos.calibration.wavelength.profiles import ROOT_TWO_PI, Arc, Blends, fit_profiles

MAX_PEAKS = 800
_LEAST_SIGNIFICANCE = 4.0
_TRIAL_SIGMAS = 0.4 * 1.35 ** np.arange(12)
_PIXEL_VARIANCE = 1 / 12
_CLEARANCE = 2.5  # line widths σ


@dataclass(frozen=True)
class Peaks:
    """Lines seen in a lamp, sorted by row and position. Positions count pixels, not gaps."""

    row: np.ndarray
    position: np.ndarray
    error: np.ndarray
    sigma: np.ndarray
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, index: np.ndarray) -> "Peaks":
        return Peaks(*(array[index] for array in vars(self).values()))

    @property
    def at(self) -> tuple[np.ndarray, np.ndarray]:
        """Their rows and positions."""
        return self.row, self.position

    def clear_of(self, breaks: tuple[int, ...]) -> "Peaks":
        """Return those that no gap between chips cuts into."""
        distance = np.abs(self.position[:, None] - breaks).min(axis=1, initial=np.inf)
        return self[distance > _CLEARANCE * self.sigma]

    def sorted(self) -> "Peaks":
        """Return them in order of row and position."""
        return self[np.lexsort((self.position, self.row))]

    def brightest(self, number: int) -> "Peaks":
        """Return at most so many, still in order."""
        return self[np.sort(np.argsort(-self.counts, kind="stable")[:number])]

    def share_like_each(self, flags: np.ndarray) -> np.ndarray:
        """Return for each peak the share flagged among those about as bright; never 0 or 1."""
        rank = np.argsort(np.argsort(self.counts))
        alike = np.abs(rank[:, None] - rank) <= max(8, len(self) // 8)
        return ((alike & flags).sum(axis=1) + 1) / (alike.sum(axis=1) + 2)

    def flipped(self, pixels: int) -> "Peaks":
        """Return them with the pixels numbered from the other end."""
        return replace(self, position=pixels - self.position).sorted()


def find_peaks(arc: Arc, sigma: float | None = None) -> Peaks:
    """Return the lines of a spectrum, without spikes, broad bumps or ghosts of other orders.

    `sigma` is about the width of a line, which by default the tallest ones show.
    """
    sigma = sigma or _typical_sigma(arc)
    height, significance, fit = _filter(arc, sigma)
    found = _is_summit(fit, sigma) & (significance > _LEAST_SIGNIFICANCE)
    row, pixel = np.nonzero(found)
    if not len(row):
        return Peaks(row, *np.zeros((4, 0)))
    best = np.sort(np.argsort(-significance[found], kind="stable")[:MAX_PEAKS])
    peaks = _measure(arc, row[best], pixel[best] + 0.5, height[found][best], sigma)
    expected = expected_sigma(peaks, arc.counts.shape, sigma)
    ratio = peaks.sigma / expected
    line_like = (ratio > 0.55) & (ratio < 1.7) & (peaks.error < expected) & (peaks.counts > 0)
    line_like &= (peaks.position > 0) & (peaks.position < arc.pixels)
    peaks = replace(peaks, sigma=expected)[line_like].sorted()
    return peaks[~_is_ghost(peaks) & ~_is_repeat(peaks)]


def expected_sigma(peaks: Peaks, shape: tuple[int, ...], guess: float) -> np.ndarray:
    """Return the width at each peak, from a robust trend across the orders and the array."""
    terms = [np.ones(len(peaks)), peaks.row / shape[0] - 0.5, peaks.position / shape[1] - 0.5]
    design, logarithm = np.column_stack(terms), np.log(peaks.sigma)
    variance = 0.04**2 + np.minimum(peaks.error / peaks.sigma, 1) ** 2
    trend = np.full(len(peaks), np.log(guess))
    for _ in range(8):
        weighted = design.T / (variance + (logarithm - trend) ** 2)
        normal = weighted @ design + np.diag([0, 0.2**-2, 0.1**-2])
        trend = design @ np.linalg.solve(normal, weighted @ logarithm)
    return np.exp(trend)


def _filter(arc: Arc, sigma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a Gaussian and a constant at every pixel, by least squares on the usable ones.

    Returns the Gaussian's height, that over its error, and the root of the squares it explains.
    """
    from scipy.ndimage import correlate1d

    def gather(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        return correlate1d(values, kernel, axis=1, mode="constant")

    half = int(3 * sigma + 1.5)
    shape = np.exp(-0.5 * np.arange(-half, half + 1) ** 2 / (sigma**2 + _PIXEL_VARIANCE))
    box, mask = np.ones(len(shape)), arc.usable.astype(float)
    variance = mask * (np.maximum(arc.counts, 0) + arc.extra_variance + 0.25)
    number = np.maximum(gather(mask, box), 1)
    mean = gather(mask, shape) / number
    norm = gather(mask, shape**2) - number * mean**2
    seen = norm > 0.15 * len(shape) * shape.var()
    signal = seen * (gather(arc.counts, shape) - mean * gather(arc.counts, box))
    noise = gather(variance, shape**2) - 2 * mean * gather(variance, shape)
    noise += mean**2 * gather(variance, box)
    norm, noise = np.where(seen, norm, 1), np.where(seen, noise, 1)
    return signal / norm, signal / np.sqrt(noise), signal / np.sqrt(norm)


def _is_summit(values: np.ndarray, sigma: float) -> np.ndarray:
    from scipy.ndimage import maximum_filter1d

    return values == maximum_filter1d(values, 2 * max(round(1.5 * sigma), 1) + 1, axis=1)


def _typical_sigma(arc: Arc) -> float:
    """Return the width that most of the tallest lines share, whatever the design says."""
    sigmas = _TRIAL_SIGMAS[: max(np.searchsorted(_TRIAL_SIGMAS, arc.pixels / 16), 3)]
    rows = np.argsort(-arc.counts.max(axis=1))[:8]
    sample = Arc(arc.counts[rows], arc.extra_variance[rows], arc.usable[rows])
    significance, fit = np.array([_filter(sample, sigma)[1:] for sigma in sigmas]).swapaxes(0, 1)
    # A wide filter loses less to its constant. Divided so, the line's own width answers most.
    fit /= (sigmas[:, None, None] ** 2 + _PIXEL_VARIANCE) ** (1 / 6)
    summit = np.array([_is_summit(*trial) for trial in zip(fit, sigmas, strict=True)])
    found = summit & (fit == fit.max(axis=0)) & (significance > _LEAST_SIGNIFICANCE + 1)
    found[0] &= found[1:].sum() < 5  # the narrowest filter answers to hot pixels
    trial = np.nonzero(found)[0]
    tallest = np.argsort(-fit[found], kind="stable")[:40]
    votes = np.bincount(trial[tallest], np.log(significance[found][tallest]), len(sigmas))
    mode = int(np.argmax(np.convolve(votes, [0.6, 1, 0.6], "same")))
    near = slice(max(mode - 1, 0), mode + 2)
    return float(np.exp(np.average(np.log(sigmas[near]), weights=votes[near] + 1e-9)))


def _measure(
    arc: Arc, row: np.ndarray, center: np.ndarray, height: np.ndarray, width: float
) -> Peaks:
    sigma = np.full(len(row), width)
    guess = (height * sigma * ROOT_TWO_PI)[:, None]
    fit = fit_profiles(arc, row, center, sigma, Blends(center[:, None], guess, guess), 0.3)
    return Peaks(row, center + fit.shift, fit.shift_error, fit.sigma, fit.counts[:, 0])


def _is_ghost(peaks: Peaks) -> np.ndarray:
    """Say which peaks lie right under a much brighter one of another order."""
    apart = np.abs(peaks.position[:, None] - peaks.position)
    under = apart < (2.5 * peaks.error + 0.15 * peaks.sigma)[:, None]
    return np.any(under & (peaks.counts > 5 * peaks.counts[:, None]), axis=1)


def _is_repeat(peaks: Peaks) -> np.ndarray:
    """Say which peaks are the lesser half of a line that masked pixels cut in two."""
    close = np.abs(peaks.position[:, None] - peaks.position) < 1.5 * peaks.sigma
    better = peaks.error < peaks.error[:, None]
    return np.any(close & better & (peaks.row[:, None] == peaks.row), axis=1)
