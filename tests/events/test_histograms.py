import os

import h5py
import hdf5plugin
import numpy as np
import pytest

from momos.errors import MomosError, MomosWarning
from momos.events.exposure import open_exposure
from momos.events.grid import HeightGrid, TimeBins
from momos.events.histograms import histogram
from momos.events.pixels import pixel_map
from momos.events.streaming import iter_photons
from momos.instrument import Instrument
from momos.parallel.workers import Workers

GRID = HeightGrid(1 / 32, 32)
LAYOUTS = {
    "contiguous": {},
    "gzip": {"chunks": (1000,), "compression": "gzip", "shuffle": True, "fletcher32": True},
    "mkidpipeline": {"chunks": (250,), **hdf5plugin.Blosc("lz4")},
    "odd chunks": {"chunks": (5001,), **hdf5plugin.Blosc("zstd", 1)},
    "one large chunk": {"chunks": (100_000,), "maxshape": (None,), **hdf5plugin.Blosc("lz4")},
    "blosc declines": {"chunks": (8192,), **hdf5plugin.Blosc("lz4", clevel=0)},
}


def halves(edges, resids):
    """Time bins with heights under a half in class 0, and the rest in class 1."""
    classes = np.broadcast_to(np.arange(GRID.bins) // 16, (*resids.shape, GRID.bins))
    return TimeBins(edges, classes, 2)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_matches_numpy(write, make_rows, twin, resids, layout):
    rows = make_rows(70_000)
    path = write(rows, layout=LAYOUTS[layout])
    before = path.read_bytes()
    found = histogram(open_exposure(path), resids, GRID)
    assert np.array_equal(found.counts, twin(rows, GRID))
    assert np.array_equal(found.total, found.counts.sum(axis=-1))
    assert (found.live_time, len(found.bursts)) == (2, 0)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "dtype",
    [
        [("resID", ">u4"), ("time", ">u4"), ("wavelength", ">f4"), ("weight", ">f4")],
        [("wavelength", "f8"), ("other", "S3"), ("time", "i8"), ("resID", "f4")],
        np.dtype([("resID", "u2"), ("time", "u8"), ("wavelength", "f4")], align=True),
    ],
)
def test_other_columns(write, make_rows, twin, resids, dtype):
    rows = make_rows(order="time")
    stored = np.ones(len(rows), dtype)
    for name in ("resID", "time", "wavelength"):
        stored[name] = rows[name]
    found = histogram(open_exposure(write(stored)), resids, GRID)
    assert np.array_equal(found.counts, twin(rows, GRID))


@pytest.mark.parametrize("time", [-1, 0.5, 2**32, np.nan])
def test_times_that_the_clock_cannot_hold(write, time):
    rows = np.array([(100, time, -1)], [("resID", "u4"), ("time", "f8"), ("wavelength", "f4")])
    with pytest.raises(MomosError, match="whole numbers"):
        open_exposure(write(rows))


def test_bad_rows_are_counted_and_reported(write, make_rows, twin, resids):
    rows = make_rows()
    rows["wavelength"][:5] = np.nan, np.inf, -np.inf, 0.9, -7
    rows["resID"][5:7] = 0, 2**32 - 1
    rows["weight"][7], rows["time"][8] = 0.5, 2**32 - 1
    with pytest.warns(MomosWarning) as caught:
        found = histogram(
            open_exposure(write(rows)), resids, GRID, time_bins=halves([0, 2], resids)
        )
    messages = " ".join(str(warning.message) for warning in caught)
    for part in ("2 of the 20,000", "3 rows", "weight other than 1", "after its EXPTIME"):
        assert part in messages
    assert (found.nan_rows, found.unknown_rows, found.total.sum()) == (3, 2, len(rows) - 2)
    assert np.array_equal(found.counts, twin(rows[7:], GRID))
    assert found.series.sum() == len(rows) - 7


def test_nothing_usable(write, make_rows, resids):
    rows = make_rows()
    with pytest.raises(MomosError, match="another detector"):
        histogram(open_exposure(write(rows)), resids + 1, GRID)
    rows["wavelength"] = np.nan
    with pytest.raises(MomosError, match="all NaN"):
        histogram(open_exposure(write(rows)), resids, GRID)


def test_exposure_cut_short(write, make_rows, resids):
    with pytest.warns(MomosWarning, match="cut short"):
        histogram(open_exposure(write(make_rows(), EXPTIME=3)), resids, GRID)


def test_clock_that_wrapped(write, make_rows, resids):
    exposure = open_exposure(write(make_rows(exptime=4294), EXPTIME=5000))
    with pytest.warns(MomosWarning, match="32-bit clock"):
        assert histogram(exposure, resids, GRID).live_time == 5000
    with pytest.raises(MomosError, match="ambiguous"):
        histogram(exposure, resids, GRID, time_range=(0, 10))


@pytest.mark.parametrize("offset", [4, 12, 16])
def test_damaged_chunk(write, make_rows, resids, offset):
    path = write(make_rows())
    exposure = open_exposure(path)
    with h5py.File(path) as file:
        start = file["photons/photontable"].id.get_chunk_info(1).byte_offset
    with path.open("r+b") as stream:
        stream.seek(start + offset)
        stream.write(b"\xff\xff\xff\x7f")
    with pytest.raises(MomosError, match="damaged"):
        histogram(exposure, resids, GRID)


def test_file_replaced_after_opening(write, make_rows, resids):
    exposure = open_exposure(write(make_rows()))
    os.replace(write(make_rows(30_000)), exposure.paths[0])
    with pytest.raises(MomosError, match="changed"):
        histogram(exposure, resids, GRID)


@pytest.fixture
def night(write, make_rows):
    """Two files with a gap, which together outlast the clock, and their rows' seconds."""
    parts = {0: make_rows(exptime=3000), 4000: make_rows(exptime=3000, order="time", seed=2)}
    paths = [write(rows, EXPTIME=3000, UNIXSTR=1e9 + start) for start, rows in parts.items()]
    seconds = np.concatenate([start + rows["time"] / 1e6 for start, rows in parts.items()])
    return open_exposure(paths), np.concatenate(list(parts.values())), seconds


def test_series_across_files(night, resids, twin):
    exposure, rows, seconds = night
    edges = np.linspace(500, 6500, 7)
    found = histogram(
        exposure, resids, GRID, time_range=(500, 6500), time_bins=halves(edges, resids)
    )
    assert found.series_live_time.tolist() == [1000, 1000, 500, 500, 1000, 1000]
    assert found.live_time == 5000
    assert np.array_equal(found.counts, twin(rows[(seconds >= 500) & (seconds < 6500)], GRID))
    for start, counted in zip(edges, found.series, strict=False):
        inside = rows[(seconds >= start) & (seconds < start + 1000)]
        assert np.array_equal(counted.swapaxes(1, 2), twin(inside, HeightGrid(0.5, 2)))


def test_streaming(night, resids):
    exposure, rows, seconds = night
    blocks = iter_photons(exposure, resids, GRID, time_range=(2000, 5000))
    times, pixels, bins = map(np.concatenate, zip(*blocks, strict=True))
    inside = (seconds >= 2000) & (seconds < 5000)
    assert np.array_equal(times, seconds[inside])
    assert np.array_equal(resids[0, pixels], rows["resID"][inside])
    assert np.array_equal(bins, np.digitize(-rows["wavelength"][inside], GRID.edges) - 1)


@pytest.mark.parametrize("time_range", [(3100, 3900), (8000, 1e300), (5, 5), (np.nan, 1)])
def test_empty_time_ranges(night, resids, time_range):
    with pytest.raises(MomosError, match=r"Nothing was observed|start before"):
        histogram(night[0], resids, GRID, time_range=time_range)


def test_photon_on_an_edge_goes_to_the_bin_it_opens(write, make_rows, resids):
    rows = make_rows(2000, order="time")
    rows["time"] = np.arange(2000) * 1000
    time_bins = halves(np.arange(2001) * 0.001, resids)
    found = histogram(open_exposure(write(rows)), resids, GRID, time_bins=time_bins)
    assert np.all(found.series.sum(axis=(1, 2, 3)) == 1)


def test_sizes_are_limited(write, make_rows, resids):
    with pytest.raises(MomosError, match="time bins are too many"):
        halves(np.arange(1e6), resids)
    with pytest.raises(MomosError, match="past the limit"):
        histogram(open_exposure(write(make_rows())), resids, HeightGrid(1, 10**9))


@pytest.mark.parametrize("order", ["resID", "time"])
def test_threads_change_nothing(write, make_rows, make_bursts, resids, monkeypatch, order):
    rows = make_rows(300_000, extra=make_bursts([0.3, 1.21], 1e-4), order=order)
    exposure, time_bins = open_exposure(write(rows)), halves(np.linspace(0, 2, 9), resids)
    one = histogram(exposure, resids, GRID, time_bins=time_bins, workers=Workers(1))
    monkeypatch.setattr("momos.events.passes.THREAD_TASK_ROWS", 1)
    reports = []
    workers = Workers(7, progress=lambda *report: reports.append(report))
    many = histogram(exposure, resids, GRID, time_bins=time_bins, workers=workers)
    np.testing.assert_equal(vars(many), vars(one))
    assert len(many.bursts) == 2
    assert [report[1:] for report in reports[:6]] == [(done, 5) for done in range(6)]
    # In time order, only the two blocks that hold a burst are read again.
    assert reports[-1][1:] == ((2, 2) if order == "time" else (5, 5))


@pytest.mark.parametrize("name", ["flat", "lamp", "star"])
def test_reference_files_keep_every_photon(shared_data, name):
    folder = shared_data / "reference"
    exposure = open_exposure(folder / f"{name}.h5")
    pixels = pixel_map(exposure, Instrument.load(), folder / "resids.csv")
    with pytest.warns(MomosWarning, match="share their arrival times"):
        found = histogram(exposure, pixels.resids, GRID)
    with h5py.File(exposure.paths[0]) as file:
        expected = np.bincount(file["photons/photontable"][:]["resID"])[pixels.resids]
    assert np.array_equal(found.total, expected)
    assert found.live_time == exposure.exptime
    assert not pixels.flagged.any()
