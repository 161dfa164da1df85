"""What a pixel's neighbours along the array say it should see."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def local_median(values: np.ndarray, trusted: np.ndarray, half_width: int = 7) -> np.ndarray:
    """Return the median of the nearest trusted pixels, for values shaped (pixel, ...)."""
    known = np.flatnonzero(trusted)
    if len(known) == 0:
        return np.zeros(values.shape)
    width = min(2 * half_width + 1, len(known))
    medians = np.median(sliding_window_view(values[known], width, axis=0), axis=-1)
    nearest = np.searchsorted(known, np.arange(len(values))) - width // 2
    return medians[np.clip(nearest, 0, len(medians) - 1)]


def robust_scatter(values: np.ndarray) -> float:
    """Return a standard deviation that outliers do not move."""
    return float(1.4826 * np.median(np.abs(values - np.median(values)))) if len(values) else 0.0
