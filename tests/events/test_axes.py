import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from momos._ext.phases import phase_bins
from momos.events.axes import EvenBins, Fold
from momos.events.good_times import PIXEL_GAP, GoodTimes

KNOTS = np.linspace(0, 0.2, 7)
TICKS = np.arange(200_000) / 1e6


def make_fold(period, bins, first=0.3):
    return Fold(KNOTS, first + KNOTS / period * (1 + KNOTS), bins)


@given(st.floats(1e-3, 1), st.integers(1, 50), st.floats(-3, 3))
def test_the_kernel_is_numpy(period, bins, first):
    fold, ticks = (
        make_fold(period, bins, first),
        np.random.default_rng(0).permutation(199_999)[:999],
    )
    time = ticks / 1e6 + (ticks * 2654435769 % 2**32) / 2**32 / 1e6
    expected = (np.interp(time, fold.times, fold.cycles) % 1 * bins).astype(int)
    np.testing.assert_array_equal(fold.index(ticks / 1e6), expected)


def test_the_kernel_survives_any_time():
    found = phase_bins(np.array([np.nan, np.inf, -1e300, -5, 1e9]), KNOTS, KNOTS * 1e12, 8)
    assert np.all((found >= 0) & (found < 8))
    with pytest.raises(ValueError, match="two or more times"):
        phase_bins(TICKS, KNOTS, KNOTS[:-1], 8)


def test_a_period_of_whole_ticks_favours_no_bin():
    fold = Fold(KNOTS, KNOTS / 100e-6, 30)
    np.testing.assert_allclose(np.bincount(fold.index(TICKS)), len(TICKS) / 30, rtol=0.01)


@pytest.mark.parametrize(
    "axis",
    [make_fold(0.0071, 9), make_fold(0.5, 20), EvenBins(np.r_[np.arange(0, 0.2, 0.0033), 0.2])],
)
def test_exposures_are_the_ticks_that_were_live(axis):
    spans = np.array([[0.003, 0.0411], [0.05, 0.13], [0.1305, 0.2]])
    rows = [(0, 1, 0.02, 0.07, 2), (0, 2, 0.02, 0.07, 2), (0, 2, 0.1, 0.19, 2), (1, 0, 0, 0.2, 2)]
    good = GoodTimes(spans, np.array(rows, PIXEL_GAP))

    def ticks(kept):
        return np.bincount(axis.index(TICKS), kept, len(axis)) / 1e6

    live = np.searchsorted(spans.ravel(), TICKS + 5e-7) % 2
    seconds = axis.time_in(spans)
    np.testing.assert_allclose(seconds, ticks(live), atol=1e-5)
    own = np.tile(live, (3, 1))
    for _, pixel, start, stop, _ in rows[:3]:
        own[pixel, (start <= TICKS) & (stop > TICKS)] = 0
    expected = np.array([ticks(each) for each in own]).T
    found = axis.pixel_shares(good, seconds, 0, range(3)) * seconds[:, None]
    np.testing.assert_allclose(found, expected * (expected > 0.05 * seconds[:, None]), atol=1e-5)
    band = axis.band_shares(good, seconds, 0, np.array([2.0, 1, 1])) * seconds
    np.testing.assert_allclose(band, expected @ [0.5, 0.25, 0.25], atol=1e-5)
