import astropy.units as u
import h5py
import numpy as np
import pytest
import raw_files as raw
from raw_files import T0, between, gen3_words, read

import momos
from momos import MomosError, MomosWarning
from momos.events.readouts import gen3

DRAWN = raw.photons(3)
WORDS = gen3_words(DRAWN)


@pytest.fixture
def convert(tmp_path, monkeypatch):
    monkeypatch.setattr(gen3, "BLOCK_WORDS", 5000)

    def run(*arrays, start=T0, **options):
        paths = [tmp_path / f"{number}.npy" for number in range(len(arrays))]
        for path, array in zip(paths, arrays, strict=True):
            np.save(path, array)
        output = tmp_path / "out.h5"
        return momos.convert(paths or tmp_path, output, start=start, overwrite=True, **options)

    return run


def assert_holds(result, drawn, start=T0, resids=None):
    resids = drawn["x"] if resids is None else resids
    raw.assert_holds(result, drawn, resids, drawn["phase"] * 180 / 32768, start)


def test_channel_n_is_pixel_n(convert):
    result = convert(WORDS)
    assert_holds(result, DRAWN)
    assert (result.start, result.exptime, result.live_time) == (T0, 3 * u.s, 3 * u.s)
    with h5py.File(result) as file:
        np.testing.assert_array_equal(file["beammap/map"], np.arange(2048)[:, np.newaxis])


def test_a_set_clock_selects_the_span(convert):
    result = convert(WORDS, start="2018-12-18T11:07:20.5", exptime=2 * u.s)
    assert_holds(result, between(DRAWN, T0 + 0.5, T0 + 2.5), T0 + 0.5)


def test_a_clock_from_zero_is_dated_by_the_start(convert):
    words = gen3_words(DRAWN, T0 * 10**6)
    result = convert(words, exptime=2 * u.s)
    assert_holds(result, between(DRAWN, T0, T0 + 2))
    assert result.start == T0
    with pytest.warns(MomosWarning, match="does not hold its date"):
        result = convert(words, start=None)
    assert_holds(result, DRAWN)
    assert result.start == 0


def test_a_clock_that_disagrees_with_the_start_is_reported(convert):
    with pytest.warns(MomosWarning, match="never set"):
        result = convert(gen3_words(DRAWN, (T0 - 5000) * 10**6))
    assert_holds(result, DRAWN)


def test_the_clock_wraps_within_and_between_files(convert):
    start = 22485 * 2**36 // 10**6 - 1
    drawn = raw.photons(3, start=start)
    words = gen3_words(drawn)
    for parts in ([words], [words[15_000:], words[:2000], words[2000:15_000]]):
        result = convert(*parts, start=start)
        assert_holds(result, drawn, start)
        assert result.counts["clock_wraps"] == 1


def test_records_padding_and_another_order_read_the_same(convert):
    records = np.zeros(len(DRAWN) + 9000, [("time", "<u8"), ("phase", "<i2"), ("id", "<u2")])
    for name, values in (("time", DRAWN["time"]), ("phase", DRAWN["phase"]), ("id", DRAWN["x"])):
        records[name][: len(DRAWN)] = values
    padded = np.insert(WORDS, [7000] * 50 + [len(WORDS)] * 50, 0)
    by_channel = WORDS[np.argsort(DRAWN["x"], kind="stable")]
    for array in (records, padded, by_channel, WORDS.astype(">u8"), WORDS.view("i8")):
        result = convert(array)
        assert_holds(result, DRAWN)
        assert result.live_time == 3 * u.s


@pytest.mark.parametrize(("files", "seconds"), [(1, 1.0), (2, 0.1)])
def test_a_silence_is_lost_time(convert, files, seconds):
    parts = [between(DRAWN, T0, T0 + 1), between(DRAWN, T0 + 1 + seconds, T0 + 3)]
    with pytest.warns(MomosWarning, match="left out of the live time"):
        result = convert(*map(gen3_words, parts if files == 2 else [np.concatenate(parts)]))
    np.testing.assert_allclose(read(result)[2], [[-1, 1e6, 1e6 + seconds * 1e6]], atol=1500)


def test_a_cut_file_gives_what_it_has(convert, tmp_path):
    np.save(tmp_path / "cut.npy", WORDS)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[: -8 * 6000 + 3])
    with pytest.warns(MomosWarning, match="1 second.s. missing; 1 file.s. cut short"):
        result = convert(exptime=3 * u.s)
    assert_holds(result, DRAWN[:-6000])
    assert result.live_time.value == pytest.approx(2, abs=0.03)


def test_files_that_overlap_are_boards_in_the_order_given(convert, tmp_path):
    first, second = (gen3_words(DRAWN[DRAWN["y"] == y]) for y in (0, 1))
    result = convert(first[:999], first[999:], second)
    assert_holds(result, DRAWN, resids=DRAWN["x"] + 10_000 * DRAWN["y"])
    result = convert(first, second, beam_map=raw.write_map(tmp_path / "map.txt"))
    assert_holds(result, DRAWN, resids=DRAWN["x"] + 10_000 * (DRAWN["y"] + 1))
    with pytest.raises(MomosError, match="first board's files in order of time"):
        convert(first[:5000], second[:999], first[5000:], second[999:])
    with pytest.raises(MomosError, match=r"1 board.*2 feedline"):
        convert(first, beam_map=tmp_path / "map.txt")


def test_an_instrument_sets_the_pixels_and_the_dead_time(convert):
    design = momos.Instrument.load().replace(["detector.pixels=512", "detector.dead_time=30 us"])
    drawn = DRAWN.copy()
    drawn["x"][5::1000] = 512
    with pytest.warns(MomosWarning, match="18 photon.s. left out as off the beam map"):
        result = convert(gen3_words(drawn), instrument=design)
    assert read(result)[1]["dead_time"] == 30
    with pytest.raises(MomosError, match=r"1 board.*5 fiber"):
        convert(WORDS, instrument=design.replace({"spectrograph.fibers": 5}))


def test_wrapped_phases_are_reported(convert):
    drawn = DRAWN.copy()
    drawn["phase"][::10] = 31_000
    with pytest.warns(MomosWarning, match="10% of the phases are positive"):
        assert_holds(convert(gen3_words(drawn)), drawn)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones(5), "float64 values"),
        (np.ones((5, 3), "u8"), "not Gen3 photons"),
        (np.array([print, 2], object), "object values"),
        (np.zeros(9, "u8"), "holds no photons"),
    ],
)
def test_other_arrays_are_refused(convert, array, cause):
    with pytest.raises(MomosError, match=cause):
        convert(array)


def test_damaged_times_do_not_stretch_the_span(convert):
    words = WORDS.copy()
    damaged = [0, 100, 101, 9000, len(words) - 1]
    words[damaged] = np.random.default_rng(0).integers(0, 2**64, 5, np.uint64)
    with pytest.warns(MomosWarning, match="impossible time"):
        result = convert(words)
    assert_holds(result, np.delete(DRAWN, damaged))
    assert result.live_time == 3 * u.s


def test_the_wait_between_two_buffers_in_one_file_is_lost_time(convert):
    first, second = gen3_words(between(DRAWN, T0, T0 + 1)), gen3_words(DRAWN[-11_000:])
    with pytest.warns(MomosWarning, match="left out of the live time"):
        result = convert(np.concatenate([first, np.zeros(7, "u8"), second, np.zeros(10**6, "u8")]))
    np.testing.assert_allclose(read(result)[2], [[-1, 1e6, 3e6 - 11e6 / 6]], rtol=0.02)
