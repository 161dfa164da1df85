"""Finding a trigger threshold that cuts into the peaks, as the highest bin that it cuts."""

import numpy as np

from momos.calibration.flat.pixel_fits import Fitter, PixelFits


def from_histograms(counts: np.ndarray) -> int:
    """Return a threshold that shows as a cliff in histograms (pixel, bin), or 0."""
    lowest = _lowest(counts)
    above = np.minimum(lowest[:, np.newaxis] + np.arange(1, 7), counts.shape[1] - 1)
    foot, beyond = np.take_along_axis(counts, above, axis=1).reshape(-1, 2, 3).sum(axis=2).T
    # A peak's own foot rises steeply from a single photon.
    return _highest(lowest, (foot >= 15) & (beyond < 2 * foot) & (beyond > foot / 2))


def from_fits(fitter: Fitter, fits: PixelFits) -> int:
    """Return a threshold under which the fits expect photons that are not there, or 0."""
    lowest = _lowest(fitter.counts[fits.pixels])
    level = fits.background / np.maximum(fitter.window[fits.pixels, 1], 1)
    under = np.arange(fitter.bins) < lowest[:, np.newaxis]
    missing = np.sum(fits.expected * under, axis=1) - level * lowest
    # Without a threshold, one photon on average is expected under the lowest that was seen.
    return _highest(lowest, missing > 5)


def first_bins(counts: np.ndarray, threshold: int) -> np.ndarray:
    """Return each pixel's first bin that is wholly above its own threshold."""
    return np.minimum(_lowest(counts) + 1, threshold)


def _lowest(counts: np.ndarray) -> np.ndarray:
    return np.argmax(counts > 0, axis=1)


def _highest(lowest: np.ndarray, cut: np.ndarray) -> int:
    return int(np.quantile(lowest[cut], 0.98)) + 1 if cut.mean() > 0.1 else 0
