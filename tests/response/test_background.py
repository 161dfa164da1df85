"""Measuring a dark, on Poisson counts of known means."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from momos.response.background import from_dark, peakedness, shrink

PIXELS, BINS = 600, 120


@pytest.mark.parametrize("scatter", [0, 0.7])
def test_shrunk_rates_beat_the_counts_and_know_their_errors(scatter):
    rng = np.random.default_rng(0)
    true = rng.lognormal(0, scatter, 4000)
    counts = rng.poisson(8 * true)
    factor, variance = shrink(counts, np.full(4000, 8.0))
    error = np.mean((factor - true) ** 2)
    assert error < (0.9 if scatter else 0.05) * np.mean((counts / 8 - true) ** 2)
    assert 0.85 * error < variance.mean() < 1.15 * error + 0.012


@given(st.lists(st.integers(0, 10**7), min_size=1, max_size=30), st.floats(1e-6, 1e6))
def test_any_counts_give_finite_factors(counts, expected):
    factor, variance = shrink(np.array(counts), np.full(len(counts), expected))
    assert np.all(np.isfinite(factor + variance) & (factor >= 0) & (variance >= 0))


@pytest.mark.parametrize("seconds", [20, 2000])
def test_a_dark_gives_each_pixel_its_rate_and_a_hot_one_its_own_spectrum(seconds):
    rng = np.random.default_rng(1)
    gain, height = rng.uniform(0.85, 1.15, PIXELS), np.arange(BINS) + 0.5
    rate = rng.uniform(0.3, 1.7, (PIXELS, 1)) * np.exp(-height / gain[:, None] / 60) / 60
    rate[:6] += 30 * np.exp(-((height - 70) ** 2) / 50)
    counts, times = rng.poisson(rate * seconds), np.full(PIXELS, seconds)
    dark = from_dark(counts, times, gain, np.full(PIXELS, 30), orders=3)
    # The hot pixels make nine tenths of the counts, and must not lend the others their peak.
    found, true, variance = (
        each[:, 60:90].sum(axis=1) for each in (*dark.rate, rate, *dark.variance)
    )
    assert found[6:].sum() == pytest.approx(true[6:].sum(), rel=0.06)
    np.testing.assert_allclose(found[:6], true[:6], rtol=0.05)
    assert 0.7 < np.std((found - true)[6:] / np.sqrt(variance[6:])) < 1.3


def test_peaks_are_told_from_a_smooth_spectrum_at_three_photons_a_pixel():
    rng = np.random.default_rng(2)
    comb = 1 + np.cos(2 * np.pi * (np.arange(BINS) / 16 + rng.random((4000, 1))))
    assert peakedness(rng.poisson(comb / 40), 8) == pytest.approx(1.92, abs=0.5)
    assert abs(peakedness(rng.poisson(0 * comb + 1 / 40), 8)) < 0.25
