import itertools

import h5py
import hdf5plugin
import numpy as np
import pytest

from momos.events.rows import ROW
from momos.instrument import Instrument

PIXELS = 256


@pytest.fixture
def resids():
    """Shuffled, so that a resID is never mistaken for an index."""
    return np.random.default_rng(0).permutation(PIXELS).astype(np.uint32)[None] * 7 + 100


@pytest.fixture
def instrument():
    return Instrument.load().replace({"detector.pixels": PIXELS})


@pytest.fixture
def make_rows(resids):
    """Make steady light, plus extra photons of height 0.95 at given (pixels, seconds)."""

    def make(count=20_000, exptime=2, *, extra=((), ()), order="resID", seed=1):
        random = np.random.default_rng(seed)
        pixels = np.r_[random.integers(0, PIXELS, count), extra[0]].astype(int)
        rows = np.ones(len(pixels), ROW)
        rows["resID"] = resids[0, pixels]
        rows["time"] = np.r_[random.uniform(0, exptime, count), extra[1]] * 1e6
        rows["wavelength"] = -np.r_[random.uniform(0.1, 0.8, count), np.full(len(extra[0]), 0.95)]
        keys = (rows["time"], rows["resID"]) if order == "resID" else (rows["time"],)
        return rows[np.lexsort(keys)]

    return make


@pytest.fixture
def make_bursts():
    """Make (pixels, seconds) of bursts in which each pixel fires once."""

    def make(starts, duration):
        delays = np.random.default_rng(2).uniform(0, duration, (len(starts), PIXELS))
        return np.tile(np.arange(PIXELS), len(starts)), (np.c_[starts] + delays).ravel()

    return make


@pytest.fixture
def write(tmp_path, resids):
    """Write a table with plain h5py. An attribute given as None is left out."""
    numbers = itertools.count()

    def write(rows, *, layout=None, beam_map=resids.T, flags=None, **attributes):
        path = tmp_path / f"tablé {next(numbers)}.h5"
        if layout is None:
            layout = {"chunks": (4096,), "maxshape": (None,), **hdf5plugin.Blosc("lz4")}
        with h5py.File(path, "w") as file:
            table = file.create_dataset("photons/photontable", data=rows, **layout)
            for name, value in {"EXPTIME": 2, "UNIXSTR": 1_700_000_000, **attributes}.items():
                if value is not None:
                    table.attrs[name] = value
            for name, value in (("map", beam_map), ("flag", flags)):
                if value is not None:
                    file[f"beammap/{name}"] = value
        return path

    return write


@pytest.fixture
def twin(resids):
    """Histogram rows with NumPy alone."""

    def count(rows, grid):
        order = np.argsort(resids[0])
        pixels = order[np.searchsorted(resids[0, order], rows["resID"])]
        edges = np.arange(PIXELS + 1), grid.edges
        return np.histogram2d(pixels, -rows["wavelength"].astype(float), edges)[0][None]

    return count
