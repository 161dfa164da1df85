"""The mean count of each sample, from which its variance is taken.

An error taken from a sample's own count is smallest when the count is low by chance, which biases
whatever is weighted by it, and is zero for an empty sample. So a faint sample borrows from its
neighbours along the order, as far as it agrees with them.
"""

import numpy as np

#: One photon where a tenth was expected is no detection, so a lone sample's variance is at least
#: this. Sums use the true variance.
LEAST_VARIANCE = 1.0
#: A sample of under a photon borrows from this many pixels on either side.
_WIDE = 20


def expected_counts(counts: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return a positive estimate of the means of counts shaped (fiber, pixel, order)."""
    counts = np.nan_to_num(counts)
    own, weights = np.maximum(counts, 0), usable.astype(float)
    beside = _window_sums(weights, 1) - weights
    mean = (_window_sums(own * weights, 1) - own * weights).clip(0) / np.maximum(beside, 1)
    level = (own + mean) / 2 + 1
    noise = level * (1 + 1 / np.maximum(beside, 1))
    # The spectrum itself is allowed to differ by a tenth from its neighbours' mean.
    trust = (beside > 0) * level / (noise + (0.1 * level) ** 2)
    near = own + trust * _agreement((own - mean) ** 2 / noise) * (mean - own)

    # Seeing no photon does not prove that none was expected, hence the half.
    photons = np.maximum(_window_sums(counts * weights, _WIDE), 0) + 0.5
    wide = photons / np.maximum(_window_sums(weights, _WIDE), 1)
    trust = _agreement(10 * (near - wide) ** 2 / (wide + 0.3)) / (1 + wide**2)
    return np.maximum(near + trust * (wide - near), np.minimum(wide / 2, 1))


def _agreement(chi_square: np.ndarray) -> np.ndarray:
    return np.exp(-((chi_square / 20) ** 2))


def _window_sums(values: np.ndarray, half_width: int) -> np.ndarray:
    running = np.cumsum(np.pad(values, ((0, 0), (half_width + 1, half_width), (0, 0))), axis=1)
    return running[:, 2 * half_width + 1 :] - running[:, : values.shape[1]]
