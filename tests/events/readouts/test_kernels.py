"""The compiled unpackers and checksum, against NumPy twins and HDF5 itself."""

import io

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from momos._ext.checksum import fletcher32
from momos._ext.unpack import unpack_gen2, unpack_gen3
from momos.events.readouts.gaps import covered
from momos.events.rows import ROW, as_words

RESIDS = np.arange(50, dtype=np.uint32) * 7
FILLER = 2**63 - 1


def signed(values, bits):
    values = values.astype(np.int64) % 2**bits
    return values - (values >> (bits - 1) << bits)


def twin(wanted, pixel, time, phase, value):
    kept = wanted & (pixel >= 0)
    rows = np.rec.fromarrays([RESIDS[pixel], time, value, np.ones(len(time))], dtype=ROW)[kept]
    counted = (kept, wanted & (pixel == -1), wanted & (pixel == -2), kept & (phase > 0))
    return rows, tuple(map(np.count_nonzero, counted))


@pytest.mark.parametrize("seed", range(3))
def test_gen2_matches_its_twin(seed):
    rng = np.random.default_rng(seed)
    words = rng.integers(0, 2**64, 5000, np.uint64)
    words[::13], words[::17] = FILLER, 0
    places = rng.integers(-2, 50, (900, 700), np.int32)
    header = np.append(0, np.sort(rng.choice(np.arange(1, 5000), 99, replace=False)))
    end, board = np.append(header[1:], 5000), rng.integers(0, 256, 100)
    packets = np.column_stack([header, end, board, rng.integers(-900, 3000, 100)])
    rows, heard = np.empty(5000, ROW), np.zeros((256, 50), np.uint8)
    data = words.astype(">u8").view(np.uint8)
    counts = unpack_gen2(data, packets, places, RESIDS, 2500, (0.5, 2, 3), heard, as_words(rows))

    time = packets[:, 3].repeat(end - header) + (words >> 35 & 511).astype(int)
    wanted = (words != FILLER) & (words != 0) & (time >= 0) & (time < 2500)
    wanted[header] = False
    pixel = np.pad(places, (0, 400), constant_values=-1)[words >> 54, words >> 44 & 1023]
    phase = signed(words >> 17, 18)
    expected, counted = twin(wanted, pixel, time, phase, phase / 2 + 2 * signed(words, 17) + 3)
    assert counts == counted
    np.testing.assert_array_equal(rows[: counts[0]], expected)
    pairs = np.column_stack([board.repeat(end - header), pixel])[wanted & (pixel >= 0)]
    np.testing.assert_array_equal(np.argwhere(heard), np.unique(pairs, axis=0))


@pytest.mark.parametrize("clock", [-5, 2**36 - 2**31])
def test_gen3_matches_its_twin(clock):
    rng = np.random.default_rng(0)
    words = rng.integers(0, 2**64, 50_000, np.uint64)
    words[::17] = 0
    places, rows = rng.integers(-2, 50, 3000, np.int32), np.empty(len(words), ROW)
    counts = unpack_gen3(words, clock, -(2**30), places, RESIDS, 2**32, 0.25, as_words(rows))

    time = ((words >> 28).astype(np.int64) - clock) % 2**36 - 2**30
    pixel = np.pad(places, (0, 1096), constant_values=-1)[words >> 16 & 4095]
    wanted, phase = (words != 0) & (time >= 0) & (time < 2**32), signed(words, 16)
    expected, counted = twin(wanted, pixel, time, phase, phase / 4)
    assert counts == counted
    np.testing.assert_array_equal(rows[: counts[0]], expected)


@pytest.mark.parametrize("packets", [[[0, 11, 0, 0]], [[0, 5, 256, 0]], [[0, 9, 0, 0]] * 2])
def test_packets_outside_the_data_are_refused(packets):
    places, heard = np.zeros((2, 2), np.int32), np.zeros((256, 50), np.uint8)
    data, rows = np.ones(80, np.uint8), as_words(np.empty(10, ROW))
    with pytest.raises(ValueError, match="inside the data"):
        unpack_gen2(data, np.array(packets), places, RESIDS, 9, (1, 0, 0), heard, rows)


@pytest.mark.parametrize("size", [1, 2, 31, 32, 33, 11_520, 11_553, 300_001])
def test_the_checksum_is_that_of_hdf5(size):
    for data in (np.random.default_rng(size).bytes(size), bytes(size), b"\xff" * size):
        with h5py.File(io.BytesIO(), "w") as file:
            values = np.frombuffer(data, np.uint8)
            stored = file.create_dataset("x", data=values, chunks=(size,), fletcher32=True)
            chunk = stored.id.read_direct_chunk((0,))[1]
        assert fletcher32(data) == int.from_bytes(chunk[-4:], "little")


INTERVALS = st.lists(st.lists(st.integers(0, 30), min_size=2, max_size=2).map(sorted), max_size=5)


@settings(max_examples=50, deadline=None)
@given(INTERVALS, INTERVALS, st.sampled_from([1, -1]), st.integers(1, 2))
def test_intervals_add_as_masks_do(first, second, weight, least):
    def depth(intervals):
        return sum((np.isin(range(31), range(*each)) for each in intervals), np.zeros(31, int))

    sets = [np.array(each, np.int64).reshape(-1, 2) for each in (first, second)]
    expected = depth(first) + weight * depth(second) >= least
    np.testing.assert_array_equal(depth(covered(sets, [1, weight], least)), expected)
