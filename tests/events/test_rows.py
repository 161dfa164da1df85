"""Tables stored in unusual ways, and damaged ones."""

import pickle

import astropy.units as u
import h5py
import hdf5plugin
import numpy as np
import pytest
import tables

import momos
from momos import MomosError, MomosWarning
from momos.events.exposure import open_exposure
from momos.events.rows import ROW, TABLE

RNG = np.random.default_rng(0)
ROWS = np.rec.fromarrays(
    [RNG.integers(0, 9, 20_000), np.arange(20_000) * 50, -RNG.random(20_000), np.ones(20_000)],
    dtype=ROW,
)
BLOSC = {"chunks": (4096,), **hdf5plugin.Blosc()}


def write(path, size=ROWS.size, parts=((0, ROWS),), dtype=ROW, **layout):
    with h5py.File(path, "w") as file:
        table = file.create_dataset(TABLE, (size,), dtype, **layout)
        for start, rows in parts:
            table[start : start + len(rows)] = rows.astype(dtype)
        table.attrs["EXPTIME"] = 1
    return path


def read(path):
    (table,) = open_exposure(path).tables
    with table.open() as reader:
        return np.concatenate([reader.block(number).copy() for number in range(table.blocks)])


@pytest.mark.parametrize("codec", ["blosclz", "lz4", "lz4hc", "snappy", "zlib", "zstd"])
@pytest.mark.parametrize("checksum", [False, True])
def test_every_codec_of_blosc(tmp_path, codec, checksum):
    layout = {"chunks": (8192,), "fletcher32": checksum, **hdf5plugin.Blosc(codec)}
    np.testing.assert_array_equal(read(write(tmp_path / "a.h5", **layout)), ROWS)


def test_a_filter_that_is_not_installed_is_named(tmp_path):
    path = write(tmp_path / "a.h5", parts=(), compression=305, allow_unknown_filter=True)
    with pytest.raises(MomosError, match=r"HDF5 filter 305.*ptrepack"):
        read(path)


SIGNED = np.dtype([("resID", "i4"), ("time", "i8"), ("wavelength", "f8"), ("weight", "f4")])


@pytest.mark.parametrize(
    "layout",
    [
        {},
        BLOSC,
        {"chunks": (250,), "compression": "gzip"},
        {"parts": [(0, ROWS), (len(ROWS), np.zeros(100_000, ROW))], **BLOSC},
        {"parts": [(0, ROWS[:5000]), (150_000, ROWS[5000:])], **BLOSC},
        {"dtype": SIGNED, "fillvalue": np.array((-1, -1, np.nan, 1), SIGNED), **BLOSC},
    ],
    ids=["contiguous", "blosc", "gzip", "zeros written", "a hole", "fill values"],
)
def test_rows_that_were_never_filled_are_left_out(tmp_path, layout):
    with pytest.warns(MomosWarning, match="never filled"):
        np.testing.assert_array_equal(read(write(tmp_path / "a.h5", 200_000, **layout)), ROWS)


@pytest.mark.parametrize("layout", [{}, BLOSC])
def test_a_table_that_was_never_filled_is_refused_as_that(tmp_path, layout):
    with pytest.raises(MomosError, match="none of its 1,000,000,000 rows was filled"):
        read(write(tmp_path / "a.h5", 10**9, (), **layout))


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    path = tmp_path_factory.mktemp("ours") / "flat.h5"
    design = momos.Instrument.load().replace({"detector.pixels": 128})
    return momos.simulate("flat", path, instrument=design, exptime=2 * u.s, threads=1).paths[0]


def test_a_flipped_bit_in_our_rows_or_their_exposure_time_is_refused(ours, tmp_path):
    whole = ours.read_bytes()
    with h5py.File(ours) as file:
        count = file[TABLE].id.get_num_chunks()
        chunks = [file[TABLE].id.get_chunk_info(number) for number in range(count)]
    places = [each.byte_offset + at for each in chunks for at in RNG.integers(0, each.size, 5)]
    for place in [*places, whole.index(b"EXPTIME") + 26]:
        content = bytearray(whole)
        content[place] ^= 4
        (tmp_path / "a.h5").write_bytes(content)
        with pytest.raises(MomosError, match="damaged"):
            read(tmp_path / "a.h5")


def test_pytables_reads_our_rows_and_flags_which_we_never_unpickle(ours, monkeypatch):
    with tables.open_file(ours) as file:
        table = file.get_node(f"/{TABLE}")
        rows, flags = table.read(), table.attrs.flags
    assert (flags[0], flags[6], len(flags)) == ("beammap.noDacTone", "beammap.duplicatePixel", 22)
    monkeypatch.delattr(pickle, "loads")
    np.testing.assert_array_equal(read(ours), rows)
