"""The counts to be expected in bins of time, which are what errors should be the root of.

A bin's own count is an unbiased estimate, but under a few photons a poor one: it is often zero.
So a bin borrows from those around it, on every scale on which the light is seen to be steady.
"""

import numpy as np

#: The bins that are joined from each scale to the next.
_JOINED = 4
#: Where the light varies by this share, a bin's own count has half of the say.
_VARIATION = 0.1
#: Variation is believed beyond this many sigma; a single bin, from this chi-square.
_SIGNIFICANCE, _OUTLIER = 3, 20
_TINY = 1e-30


def expected_in_time(counts: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Return an estimate of the means of counts, with the same sum over time.

    Parameters
    ----------
    counts : ndarray
        Poisson counts, (time, group, member). The members of a group vary about as much.
    guess : ndarray
        What they are in proportion to if nothing more happens, such as the live time. It
        broadcasts to `counts`.
    """
    guess = np.broadcast_to(guess + _TINY, counts.shape)
    if len(counts) == 1:
        return counts
    joined_counts, joined_guess = _join(counts), _join(guess)
    joined = expected_in_time(joined_counts, joined_guess)
    share = guess / _spread(joined_guess, len(counts))
    steady = share * _spread(joined, len(counts))
    trust = _trust(counts, share, _spread(joined_counts, len(counts)))
    change = counts - steady
    surprise = np.square(np.square(change**2 / (_OUTLIER * (steady + change / 3 + 0.1))))
    result = steady + (trust + surprise) / (1 + surprise) * change
    return result * _spread(joined / (_join(result) + _TINY), len(counts))


def _trust(counts: np.ndarray, share: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Return each group's weight for its own counts, by how far they stray from their `share`."""
    mean = share * joined
    binomial = mean * (1 - share)
    excess, pairs = (
        np.sum(terms, axis=(0, 2), keepdims=True, dtype=float)
        for terms in ((counts - mean) ** 2 - binomial, binomial * (mean - share))
    )
    pairs = np.maximum(pairs, _TINY)
    variation = excess * (excess > _SIGNIFICANCE * (np.sqrt(2 * pairs) + 1)) / pairs
    return (variation / (variation + _VARIATION**2)).astype(mean.dtype)


def _join(values: np.ndarray) -> np.ndarray:
    joined = values[::_JOINED].copy()
    for first in range(1, _JOINED):
        part = values[first::_JOINED]
        joined[: len(part)] += part
    return joined


def _spread(joined: np.ndarray, length: int) -> np.ndarray:
    return np.repeat(joined, _JOINED, axis=0)[:length]


def expected_curve(counts: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Do as `expected_in_time` for one curve."""
    return expected_in_time(counts.reshape(-1, 1, 1), guess.reshape(-1, 1, 1)).ravel()
