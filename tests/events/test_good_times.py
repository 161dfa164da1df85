"""The arithmetic of intervals, against counting ticks one by one."""

import numpy as np
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from momos.events.cuts import SPAN, Cuts
from momos.events.good_times import PIXEL_GAP, GoodTimes
from momos.events.rows import ROW, as_words

TICKS, PIXELS = 30, 3
TICK = st.integers(0, TICKS)
SPANS = st.lists(st.tuples(st.integers(-1, PIXELS - 1), TICK, TICK, st.integers(1, 3)), max_size=9)


def masks(spans):
    """Return which ticks each pixel loses alone, and last those that all lose."""
    lost = np.zeros((PIXELS + 1, TICKS), bool)
    for pixel, start, stop, _ in spans:
        lost[pixel, start:stop] = True
    return lost[:-1], lost[-1]


@given(SPANS, st.sets(TICK, min_size=2))
def test_lost_time_in_bins(spans, edges):
    (own, common), edges = masks(spans), np.array(sorted(edges))
    before = np.pad((own & ~common).cumsum(axis=1), ((0, 0), (1, 0)))
    lost = Cuts().plus(np.array(spans, SPAN)).lost(edges, 0, PIXELS)
    np.testing.assert_allclose(lost, np.diff(before[:, edges]).T, atol=1e-9)


@given(SPANS, st.permutations(range(PIXELS * TICKS)))
def test_the_rows_that_are_cut(spans, order):
    own, common = masks(spans)
    rows = np.zeros(len(order), ROW)
    pixels, rows["time"] = np.divmod(np.array(order, np.int32), TICKS)
    expected = np.where((own | common)[pixels, rows["time"]], pixels, -1)
    Cuts().plus(np.array(spans, SPAN)).select(as_words(rows), pixels, PIXELS)
    assert np.array_equal(pixels.clip(-1), expected)


def test_good_times_survive_a_file(tmp_path):
    gaps = np.array([(1, 2, 3.0, 8.0, 2), (0, 0, 0.5, 1.0, 3)], PIXEL_GAP)
    good_times = GoodTimes(np.array([[0.0, 4], [7, 10]]), gaps)
    fits.HDUList([fits.PrimaryHDU(), *good_times.hdus()]).writeto(tmp_path / "times.fits")
    with fits.open(tmp_path / "times.fits") as hdus:
        again = GoodTimes.from_hdus(hdus)
        assert GoodTimes.from_hdus(hdus[:1]) is None
    np.testing.assert_equal(again, good_times)
    assert again.lost_time((2, 3)).tolist() == [[0.5, 0, 0], [0, 0, 2]]
    assert again.between(3.5, 20).lost_time((2, 3)).tolist() == [[0, 0, 0], [0, 0, 1.5]]
