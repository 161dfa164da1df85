"""Bursts are taken out, and nothing else is."""

import types

import numpy as np
import pytest

from momos.errors import MomosWarning
from momos.events.bursts import find_bursts
from momos.events.exposure import open_exposure
from momos.events.grid import HeightGrid, TimeBins
from momos.events.histograms import histogram
from momos.events.tally import Hits

GRID = HeightGrid(1 / 32, 32)
STARTS = [0.0001, 0.31, 0.312, 0.9, 1.234, 1.9985]
SECONDS = 10
TIME = np.arange(SECONDS * 15_625) * 64e-6
FLARES = TIME[:, None] - np.array([0.001, 1.3, 2.2, 4.7, 8.1, 9.999])


def search(mean, extra=0):
    """Find bursts in Poisson hits of a given mean in each 64 µs, and return them in slots."""
    hits = Hits(SECONDS * 10**6)
    hits.counts[:] = np.random.default_rng(3).poisson(mean, len(TIME)) + extra
    return find_bursts(hits, types.SimpleNamespace(path="table", exptime=SECONDS)) // 64


def burst_hits(starts, delays):
    return np.bincount(((np.c_[starts] + delays) / 64e-6).astype(int).ravel(), minlength=len(TIME))


def covered(bursts):
    return np.searchsorted(bursts.ravel(), np.arange(len(TIME)), "right") % 2 == 1


@pytest.mark.parametrize("order", ["resID", "time"])
@pytest.mark.parametrize("duration", [0, 5e-5, 1e-3])
@pytest.mark.parametrize("steady", [2000, 100_000])
def test_bursts_are_cut_out(write, make_rows, make_bursts, twin, resids, order, duration, steady):
    rows = make_rows(steady, extra=make_bursts(STARTS, duration), order=order)
    found = histogram(open_exposure(write(rows)), resids, GRID)
    limits = np.round(found.bursts.ravel() * 1e6)
    kept = rows[np.searchsorted(limits, rows["time"], "right") % 2 == 0]
    assert np.array_equal(found.counts, twin(kept, GRID))
    assert not found.counts[..., int(0.95 / GRID.step)].any()
    assert found.live_time == pytest.approx(2 - np.diff(found.bursts).sum(), abs=1e-9)
    assert 2 - found.live_time < len(STARTS) * (2.5 * duration + 5e-4)


def test_rejection_can_be_turned_off(write, make_rows, make_bursts, resids):
    rows = make_rows(extra=make_bursts(STARTS, 1e-4))
    found = histogram(open_exposure(write(rows)), resids, GRID, reject_bursts=False)
    assert (found.total.sum(), found.live_time, len(found.bursts)) == (len(rows), 2, 0)


def test_time_range_that_starts_inside_a_burst(write, make_rows, make_bursts, resids):
    rows = make_rows(extra=make_bursts(STARTS, 1e-3))
    edges = np.linspace(0.9005, 1.3005, 401)
    time_bins = TimeBins(edges, np.zeros((*resids.shape, GRID.bins), np.int8), 1)
    found = histogram(
        open_exposure(write(rows)), resids, GRID, time_range=edges[[0, -1]], time_bins=time_bins
    )
    assert found.bursts[:, 0] == pytest.approx([0.9005, 1.234], abs=6e-4)
    assert found.counts.min() == 0
    assert not found.counts[..., int(0.95 / GRID.step)].any()
    assert np.array_equal(found.series.sum(axis=(0, 2)), found.total)
    assert found.series_live_time.sum() == pytest.approx(found.live_time)
    assert found.series_live_time[0] < 1e-3 == found.series_live_time[5]


def test_a_burst_costs_only_its_own_file(write, make_rows, make_bursts, resids):
    hit, clear = write(make_rows(extra=make_bursts([1], 1e-4))), write(make_rows(seed=5))
    both, alone = (histogram(open_exposure(paths), resids, GRID) for paths in ([hit, clear], hit))
    assert both.total.sum() == alone.total.sum() + 20_000
    assert both.live_time == alone.live_time + 2 < 4


@pytest.mark.parametrize("order", ["resID", "time"])
def test_one_chattering_pixel_is_no_burst(write, make_rows, resids, order):
    times = (np.c_[STARTS] + np.arange(1000) * 1e-6).ravel()
    rows = make_rows(extra=(np.zeros(len(times)), times), order=order)
    rows["wavelength"] -= np.linspace(0, 0.01, len(rows))
    found = histogram(open_exposure(write(rows)), resids, GRID, check_live_time=False)
    assert found.total.sum() == len(rows)


@pytest.mark.parametrize("mean", [1e-4, 0.03, 0.3, 2, 80, 20_000])
def test_noise_is_no_burst(mean):
    assert len(search(mean)) == 0


@pytest.mark.parametrize("steady", [0.1, 80])
@pytest.mark.parametrize("height", [20, 1000])
@pytest.mark.parametrize("width", [0.01, 0.3])
def test_flares_are_no_bursts(steady, height, width):
    sudden = np.exp(-abs(FLARES) / width) * (FLARES > 0)
    for shape in (sudden, np.exp(-((FLARES / width) ** 2)), abs(FLARES) < width / 2):
        assert len(search(steady + height * shape[:, :-1].sum(axis=1))) == 0


def test_burst_during_a_flare():
    flare = 5 + 100 * np.exp(-((TIME - 5) ** 2))
    bursts = search(flare, burst_hits([4.5], np.linspace(0, 2e-4, 1000)))
    assert bursts * 64e-6 == pytest.approx(np.array([[4.5, 4.5002]]), abs=3e-4)


def test_smooth_pulses_are_no_bursts():
    assert len(search(80 + 40 * np.sin(2 * np.pi * TIME / 0.05))) == 0


@pytest.mark.parametrize("height", [18, 200])
def test_sharp_pulses_are_kept(height):
    phase = TIME / 0.0337 % 1
    pulses = np.exp(-(((phase - 0.2) / 0.02) ** 2)) + 0.4 * np.exp(-(((phase - 0.6) / 0.04) ** 2))
    with pytest.warns(MomosWarning, match="pulsed source"):
        assert len(search(80 + height * pulses)) == 0


def test_slow_regular_flashes_are_removed_with_a_warning():
    with pytest.warns(MomosWarning, match="every 1 s"):
        assert len(search(5, burst_hits(np.arange(0.5, 10), np.zeros(1000)))) == 10


def test_implausibly_many_bursts_are_kept():
    starts = np.random.default_rng(4).uniform(0, 9.9, 2500)
    with pytest.warns(MomosWarning, match="implausible"):
        assert len(search(10, burst_hits(starts, np.linspace(0, 1e-3, 500)))) == 0


def test_very_faint_source_under_many_bursts():
    extra = burst_hits(np.random.default_rng(7).uniform(0, 9.9, 300), np.linspace(0, 5e-5, 1000))
    assert extra[covered(search(0.002, extra))].sum() == extra.sum()


def test_sparse_table_with_shared_times_is_kept():
    random = np.random.default_rng(5)
    hits = np.zeros(len(TIME), int)
    hits[random.integers(0, len(TIME), 300)] = np.geomspace(1, 1000, 300)
    with pytest.warns(MomosWarning, match="share their arrival times"):
        assert len(search(0, hits)) == 0


@pytest.mark.parametrize("steady", [1, 80])
def test_rate_is_unbiased_after_bursts_with_tails(steady):
    random = np.random.default_rng(6)
    extra = burst_hits(random.uniform(0, 9.9, 100), random.exponential(1e-4, (100, 2000)))
    bursts = search(steady, extra)
    live = ~covered(bursts)
    assert extra[live].sum() < 0.01 * extra.sum()
    rate = (np.random.default_rng(3).poisson(steady, len(TIME)) + extra)[live].mean()
    assert rate == pytest.approx(steady, abs=3 * np.sqrt(steady / live.sum()))


def test_merged_hits_saturate():
    hits = Hits(128)
    for _ in range(2):
        hits.merge((slice(0, 2), np.array([40_000, 3], np.uint16)))
    assert hits.counts.tolist() == [65_535, 6]


def test_a_burst_on_a_few_pixels_is_found_where_the_light_is_faint():
    extra = burst_hits(STARTS, np.linspace(0, 1e-4, 20))
    assert covered(search(0.1, extra))[extra > 0].all()
