"""The counting kernels against NumPy twins, on hostile values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from momos._ext import histogram as kernels
from momos.events.rows import ROW, as_words

WORDS = st.one_of(st.integers(0, 9), st.integers(0, 2**32 - 1), st.just(2**32 - 1))
PHASES = st.one_of(st.floats(width=32), st.floats(-4, 1, width=32))
ROWS = st.lists(st.tuples(WORDS, WORDS, PHASES, PHASES), max_size=40).map(
    lambda rows: np.array(rows, ROW)
)
TICKS = st.one_of(st.integers(-3, 12), st.integers(-(2**63), 2**63 - 1), WORDS)
PIXELS = 6


def hostile_pixels(rows):
    choices = np.array([*range(PIXELS), PIXELS, -1, 2**31 - 1, -(2**31)], np.int32)
    return choices[rows["resID"] % len(choices)]


def hostile_bins(rows):
    choices = np.array([*range(5), -1, 2**31 - 1, -(2**31)], np.int32)
    return choices[rows["wavelength"].view(np.uint32) % len(choices)]


@given(ROWS, st.lists(WORDS, min_size=1, unique=True))
def test_locate(rows, resids):
    pixels, notes = kernels.PixelIndex(np.array(resids, np.uint32)).locate(as_words(rows))
    expected = [resids.index(resid) if resid in resids else -1 for resid in rows["resID"]]
    assert pixels.tolist() == expected
    times = rows["time"]
    assert notes[:2] == (expected.count(-1), np.sum(rows["weight"] != 1))
    assert notes[2:] == (times.min(initial=2**32 - 1), times.max(initial=0))


def test_locate_among_many_scattered_resids():
    rows = np.ones(20_000, ROW)
    rows["resID"] = np.random.default_rng(0).choice(2**32, len(rows), replace=False)
    pixels, _ = kernels.PixelIndex(rows["resID"][:10_000].copy()).locate(as_words(rows))
    assert pixels.tolist() == [*range(10_000), *[-1] * 10_000]


@given(ROWS, st.lists(TICKS, max_size=8).map(sorted))
def test_select_times(rows, limits):
    pixels, limits = np.zeros(len(rows), np.int32), np.array(limits, np.int64)
    kernels.select_times(as_words(rows), pixels, limits)
    assert np.array_equal(pixels == 0, np.searchsorted(limits, rows["time"], "right") % 2 == 1)


@given(ROWS, st.sampled_from([1, -1]))
def test_add_heights(rows, amount):
    pixels, bins = hostile_pixels(rows), hostile_bins(rows)
    # Past 32 bits, as after a night of photons.
    counts, strays = np.full((PIXELS, 3), 2**32 - 1), np.zeros((PIXELS, 2), np.int64)
    kernels.add_heights(as_words(rows), pixels, bins, counts, strays, amount)
    columns = np.where(bins < 0, 3, np.minimum(bins, 4))
    known = (pixels >= 0) & (pixels < PIXELS)
    expected = np.zeros((PIXELS, 5), np.int64)
    np.add.at(expected, (pixels[known], columns[known].astype(int)), amount)
    assert np.array_equal(np.c_[counts - (2**32 - 1), strays], expected)


@given(ROWS, st.lists(TICKS, min_size=2, max_size=8).map(sorted))
def test_add_series(rows, edges):
    pixels, edges = hostile_pixels(rows), np.array(edges, np.int64)
    classes = np.resize(np.array([0, 1, -1, 1, 2, 127, 0], np.int8), (PIXELS, 3))
    series = np.zeros((len(edges) - 1, 2, 2, PIXELS // 2), np.uint32)
    kernels.add_series(as_words(rows), pixels, hostile_bins(rows), classes, edges, series, 1)
    expected = np.zeros_like(series)
    moments = np.searchsorted(edges, rows["time"], "right") - 1
    for pixel, column, moment in zip(pixels, hostile_bins(rows), moments, strict=True):
        inside = 0 <= pixel < PIXELS and 0 <= column < 3 and 0 <= moment < len(series)
        if inside and 0 <= (kind := classes[pixel, int(column)]) < 2:
            expected[moment, pixel // 3, kind, pixel % 3] += 1
    assert np.array_equal(series, expected)


@given(ROWS, st.sampled_from([1, 29, 31]), st.sampled_from([0, 65_534]))
def test_add_hits(rows, shift, start):
    rows = np.sort(rows, order="time")
    pixels, hits = hostile_pixels(rows), np.full(4, start, np.uint16)
    kernels.add_hits(as_words(rows), pixels, PIXELS, shift, hits)
    fired = {(p, t >> shift) for p, t in zip(pixels, rows["time"], strict=True) if 0 <= p < PIXELS}
    expected = [start + sum(slot == wanted for _, slot in fired) for wanted in range(4)]
    assert np.array_equal(hits, np.minimum(expected, 65_535))


def series_arguments(**changes):
    arguments = {
        "rows": np.zeros((2, 4), np.uint32),
        "pixels": np.zeros(2, np.int32),
        "height_bins": np.zeros(2, np.int32),
        "classes": np.zeros((6, 3), np.int8),
        "edges": np.arange(3),
        "series": np.zeros((2, 2, 1, 3), np.uint32),
        "amount": 1,
    }
    return arguments | changes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": np.zeros((2, 3), np.uint32)}, "four columns"),
        ({"pixels": np.zeros(1, np.int32)}, "each row"),
        ({"height_bins": np.zeros(1, np.int32)}, "each row"),
        ({"classes": np.zeros((7, 3), np.int8)}, "same pixels"),
        ({"edges": np.arange(4)}, "one more edge"),
    ],
)
def test_wrong_sizes_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        kernels.add_series(**series_arguments(**change))


@pytest.mark.parametrize("resids", [[], [3, 3], [0, 2**31, 2**31]])
def test_index_needs_distinct_resids(resids):
    with pytest.raises(ValueError, match="resID"):
        kernels.PixelIndex(np.array(resids, np.uint32))


@given(ROWS, st.integers(0, 40), st.integers(1, 12), st.sampled_from([1, 2]))
def test_add_activity(rows, origin, ticks, fibers):
    pixels, fiber = hostile_pixels(rows), np.arange(PIXELS, dtype=np.int32) % fibers
    cells, pulse = np.zeros((7, PIXELS), np.uint32), np.zeros((26, fibers), np.uint32)
    kernels.add_activity(as_words(rows), pixels, fiber, origin, ticks, 3, 1, cells, pulse, 1)
    kept = (pixels >= 0) & (pixels < PIXELS) & (rows["time"] < ticks)
    times = rows["time"][kept] + origin
    np.subtract.at(cells, (times // 8, pixels[kept]), np.uint32(1))
    np.subtract.at(pulse, (times // 2, fiber[pixels[kept]]), np.uint32(1))
    assert not cells.any()
    assert not pulse.any()
    with pytest.raises(ValueError, match="do not reach"):
        kernels.add_activity(as_words(rows), pixels, fiber, origin, 53, 3, 1, cells, pulse, 1)


def test_a_sample_holds_its_share_of_the_rows_with_all_their_copies():
    rows = np.ones(50_000, ROW)
    rows["resID"], rows["time"] = np.divmod(np.arange(len(rows)) * 16, 10_000)
    first, second = np.split(kernels.sample_rows(as_words(np.r_[rows, rows]), 0.1), 2)
    assert len(first) == pytest.approx(5000, rel=0.05)
    assert np.array_equal(first + len(rows), second)
