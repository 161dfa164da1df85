import h5py
import hdf5plugin
import numpy as np
import pytest

from momos.errors import MomosError
from momos.events.rows import ROW, TABLE, RowReader, open_hdf5
from momos.events.small_chunks import SmallChunks

COUNT = 140_123


@pytest.fixture(scope="module")
def rows():
    random, made = np.random.default_rng(0), np.ones(COUNT, ROW)
    made["resID"] = np.sort(random.integers(1, 500, COUNT))
    made["time"], made["wavelength"] = np.arange(COUNT), random.normal(-1, 0.1, COUNT)
    return made


def write(path, rows, chunk=250, cname="lz4", shuffle=1, **options):
    with h5py.File(path, "w", **options) as file:
        how = hdf5plugin.Blosc(cname=cname, clevel=1, shuffle=shuffle)
        table = file.create_dataset(TABLE, data=rows, chunks=(chunk,), maxshape=(None,), **how)
        table.attrs.update({f"note{n}": np.arange(40) for n in range(30)})
    return path


def read(path):
    with open_hdf5(path) as file:
        reader = RowReader(file)
        blocks = range(-(-reader.rows // reader.block_rows))
        return np.concatenate([reader.block(number).copy() for number in blocks])


@pytest.mark.parametrize(
    "layout", [{}, {"chunk": 20}, {"chunk": 1000, "cname": "zstd"}, {"shuffle": 2, "chunk": 256}]
)
def test_small_chunks_are_read_without_hdf5(tmp_path, rows, layout, monkeypatch):
    monkeypatch.delattr(RowReader, "_read_unconverted")
    assert np.array_equal(read(write(tmp_path / "a.h5", rows, **layout)), rows)


@pytest.mark.parametrize("layout", [{"libver": "latest"}, {"userblock_size": 512}, {"chunk": 3}])
def test_other_layouts_give_the_same_rows(tmp_path, rows, layout):
    assert np.array_equal(read(write(tmp_path / "a.h5", rows[:3000], **layout)), rows[:3000])


def test_chunks_that_are_rewritten_uncompressed_or_absent(tmp_path, rows):
    path, expected = write(tmp_path / "a.h5", rows), rows.copy()
    expected[500:750] = np.random.default_rng(1).integers(1, 2**30, 1000, "u4").view(ROW)
    with h5py.File(path, "r+") as file:
        file[TABLE][500:750] = expected[500:750]
        file[TABLE].resize((COUNT + 2000,))
        file[TABLE][-10:] = rows[:10]
    assert read(path).tobytes() == np.concatenate([expected, rows[:10]]).tobytes()


def test_a_damaged_chunk_is_declined_and_then_refused(tmp_path, rows):
    path = write(tmp_path / "a.h5", rows)
    with h5py.File(path) as file:
        place = file[TABLE].id.get_chunk_info(7).byte_offset
    with path.open("r+b") as stream:
        stream.seek(place + 20)
        stream.write(b"\xff" * 40)
    with h5py.File(path) as file:
        chunks, out = SmallChunks(file[TABLE]), np.empty(2500, ROW)
        assert chunks.read(2500, 2500, out)
        assert not chunks.read(0, 2500, out)
    with pytest.raises(MomosError, match="damaged"):
        read(path)
