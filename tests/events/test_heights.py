"""Heights become bins as NumPy says, and alike on every path through a table."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from momos._ext import heights as kernels
from momos.events import passes, thinning
from momos.events.exposure import open_exposure
from momos.events.grid import HeightGrid, TimeBins
from momos.events.heights import GainTrack, HeightCorrection, Riding
from momos.events.histograms import histogram
from momos.events.rows import ROW, as_words
from momos.events.streaming import iter_photons
from momos.parallel.workers import Workers

WORDS = st.one_of(st.integers(0, 9), st.integers(0, 2**32 - 1))
PHASES = st.one_of(st.floats(width=32), st.floats(-4, 1, width=32))
ROWS = st.lists(st.tuples(WORDS, WORDS, PHASES, st.floats(-1, 1, width=32)), max_size=40).map(
    lambda rows: np.array(rows, ROW)
)
GRID = HeightGrid(0.1, 10)
RIDING = Riding(0.6, 50e-6)


def hostile_pixels(rows):
    return np.array([0, 1, 2, 3, -1, 2**31 - 1], np.int32)[rows["resID"] % 6]


@given(ROWS, st.sampled_from([1e-300, 0.3, 1e300]), st.booleans(), st.booleans())
def test_bins_against_numpy(rows, step, riding, drifting):
    pixels, residues = hostile_pixels(rows), rows["weight"].copy()
    by_pixel = np.array([[1, 0], [0.5, -0.25], [2, 0.5]], np.float32)
    by_time = np.array([[1, 0], [1.25, 1], [0.75, -0.5]], np.float32)
    tables = (by_pixel, by_time) if drifting else (None, None)
    found = kernels.height_bins(
        as_words(rows), pixels, step, 3, residues if riding else None, *tables, 2
    )
    own, now = by_pixel[pixels.clip(0, 2)].T, by_time[np.minimum(rows["time"] // 4, 2)].T
    known = drifting & (pixels >= 0) & (pixels < 3)
    gain = np.where(known, own[0] * now[0] * (1 + own[1] * now[1]), 1).astype(float)
    with np.errstate(all="ignore"):
        place = np.floor((-rows["wavelength"].astype(float) - riding * residues) / (gain * step))
    off_grid = np.where(np.isfinite(rows["wavelength"]), 3, 4)
    assert np.array_equal(found, np.where((place >= 0) & (place < 3), place, off_grid))


@given(ROWS)
def test_a_pulse_with_no_height_does_not_spoil_the_next(rows):
    rows["wavelength"][abs(rows["wavelength"]) > 1e30] = np.inf
    assert np.isfinite(RIDING.memory(3).residues(as_words(rows), hostile_pixels(rows), 0)).all()


def test_a_row_written_twice_does_not_ride_on_itself():
    rows = np.array([(0, time, -1, 1) for time in (1000, 1050, 1100)], ROW)
    once, twice = (
        RIDING.memory(1).residues(as_words(each), np.zeros(len(each), np.int32), 0)
        for each in (rows, rows.repeat(2))
    )
    assert once[1] == pytest.approx(0.6 / np.e)
    assert np.array_equal(twice, once.repeat(2))


@pytest.mark.parametrize(
    "change", [{1: np.zeros(1, np.int32)}, {2: np.nan}, {4: np.zeros(3, "f4")}, {6: None}, {7: 32}]
)
def test_wrong_sizes_are_refused(change):
    table = np.ones((2, 2), np.float32)
    good = [np.zeros((2, 4), np.uint32), np.zeros(2, np.int32), 1.0, 3, None, table, table, 0]
    with pytest.raises(ValueError, match=r"must|need"):
        kernels.height_bins(*(change.get(place, each) for place, each in enumerate(good)))


@pytest.fixture(params=["time", "resID"])
def disturbed(request, make_rows, make_bursts, write, resids, monkeypatch):
    """Heights in the middle of their bins, then moved by a track and by the sum of all tails."""
    monkeypatch.setattr(passes, "THREAD_TASK_ROWS", 1)
    monkeypatch.setattr(thinning, "SAMPLE_ROWS", 30_000)
    pixel, time = make_bursts([0.05, 0.15], 50e-6)
    rows = make_rows(200_000, 0.2, extra=(pixel, time))
    rows = rows[np.diff(rows["time"].astype(int), prepend=-1) != 0]
    bins = (-rows["wavelength"] / GRID.step).astype(int)
    pixel = np.argsort(resids[0])[np.searchsorted(np.sort(resids[0]), rows["resID"])]
    seconds, own = rows["time"] / 1e6, np.linspace(0.8, 1.2, resids.size)
    track = GainTrack(own[None], np.array([0, 0.2]), np.array([0.9, 1.1]), -0.2, np.array([1, 0]))
    height = (bins + 0.5) * GRID.step * own[pixel] * (0.9 + seconds) * (0.8 + seconds)
    seen = height.copy()
    for back in range(1, 12):
        gap = np.where(pixel[back:] == pixel[:-back], seconds[back:] - seconds[:-back], 1)
        seen[back:] += RIDING.amplitude * height[:-back] * np.exp(-gap / RIDING.decay)
    rows["wavelength"] = -seen
    order = np.argsort(rows[request.param], kind="stable")
    exposure = open_exposure(write(rows[order], EXPTIME=0.2))
    return exposure, HeightCorrection(RIDING, track), seconds[order], pixel[order], bins[order]


def test_every_path_finds_the_true_bins(disturbed, resids):
    exposure, correction, seconds, pixel, bins = disturbed
    blocks = iter_photons(exposure, resids, GRID, correction=correction)
    assert np.array_equal(np.concatenate([block[2] for block in blocks]), bins)

    classes = np.broadcast_to(np.arange(GRID.bins), (*resids.shape, GRID.bins))
    found = histogram(
        exposure,
        resids,
        GRID,
        time_range=(0.02, 0.2),
        time_bins=TimeBins(np.array([0.02, 0.2]), classes, GRID.bins),
        correction=correction,
        workers=Workers(2),
    )
    assert len(found.bursts) == 2
    outside_bursts = np.searchsorted(found.bursts.ravel() - 5e-7, seconds) % 2 == 0
    kept = outside_bursts & (seconds >= 0.02)
    expected = np.zeros(found.counts.shape[1:], int)
    np.add.at(expected, (pixel[kept], bins[kept]), 1)
    assert np.array_equal(found.counts[0], expected)
    assert np.array_equal(found.series[0, 0].T, expected)
    sampled = kept & (np.arange(len(kept)) % 7 == 0)
    for column, truth in zip(found.sample, (seconds, pixel, bins), strict=True):
        assert np.array_equal(column, truth[sampled])
