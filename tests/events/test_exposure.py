"""Opening tables: what is read from them, and what is refused."""

import pickle
import shutil
import types

import h5py
import numpy as np
import pytest

from momos.errors import MomosError, MomosWarning
from momos.events.exposure import open_exposure
from momos.events.streaming import sample_heights


def stamp(path, instrument, version=1):
    with h5py.File(path, "a") as file:
        file.attrs.update(momos_format="photons", format_version=version)
        file.create_group("momos").attrs["instrument"] = instrument.to_toml()
    return path


def test_header(write, make_rows, instrument):
    exposure = open_exposure(stamp(write(make_rows(), dead_time=10), instrument))
    assert (exposure.rows, exposure.exptime, exposure.span) == (20_000, 2, 2)
    assert (exposure.start, exposure.dead_time) == (1_700_000_000, 1e-5)
    assert exposure.instrument.shape == instrument.shape


def test_files_are_placed_by_their_start(write, make_rows):
    late, early, same, undated = (
        write(make_rows(seed=seed), UNIXSTR=start)
        for seed, start in enumerate([110.5, 100, 100, None])
    )
    exposure = open_exposure([undated, types.SimpleNamespace(paths=[late, early]), str(same)])
    assert exposure.paths == (early, same, late, undated)
    assert exposure.offsets == (0, 0, 10.5, 12.5)
    assert (exposure.start, exposure.exptime, exposure.span) == (100, 8, 14.5)


def test_same_file_twice(write, make_rows, tmp_path):
    path = write(make_rows())
    (tmp_path / "link.h5").hardlink_to(path)
    with pytest.raises(MomosError, match="given twice"):
        open_exposure([path, tmp_path / "link.h5"])
    with pytest.warns(MomosWarning, match="a copy of"):
        open_exposure([path, shutil.copy(path, tmp_path / "copy.h5")])


def test_different_instruments(write, make_rows, instrument):
    other = instrument.replace({"spectrograph.focal_length": "300 mm"})
    paths = [stamp(write(make_rows(seed=i)), each) for i, each in enumerate([instrument, other])]
    with pytest.raises(MomosError, match="different instruments"):
        open_exposure(paths)
    with pytest.raises(MomosError, match="dead times differ"):
        open_exposure([write(make_rows(seed=time), dead_time=time) for time in (10, 50)])


@pytest.mark.parametrize(
    "exptime", [None, 0, -1, np.nan, 1e300, "long", h5py.Empty("f"), [1, 2], 1]
)
def test_exposure_time_comes_from_the_photons_if_need_be(write, make_rows, exptime):
    with pytest.warns(MomosWarning, match="EXPTIME"):
        exposure = open_exposure(write(make_rows(), EXPTIME=exptime, UNIXSTR=None))
    assert exposure.exptime == pytest.approx(2, abs=1e-3)
    assert (exposure.start, exposure.dead_time, exposure.instrument) == (0, None, None)


def test_pickles_stay_text(write, make_rows):
    pickled = np.bytes_(pickle.dumps(10, protocol=0))
    assert open_exposure(write(make_rows(), dead_time=pickled)).dead_time is None


@pytest.mark.parametrize("unset", [h5py.Empty("S1"), "", np.bytes_("N."), False, np.uint8(0)])
def test_unset_wavecal_and_a_few_wrapped_phases_are_normal(write, make_rows, unset):
    rows = make_rows()
    rows["wavelength"][::20] = 0.99
    assert open_exposure(write(rows, wavecal=unset)).rows == len(rows)


@pytest.mark.parametrize(
    ("scale", "attributes", "message"),
    [
        (1, {"wavecal": "solution.npz"}, "already turned into wavelengths"),
        (-1500, {}, "already turned into wavelengths"),
        (-180, {}, "positive.*change their sign"),
    ],
)
def test_values_that_are_not_phases(write, make_rows, scale, attributes, message):
    rows = make_rows()
    rows["wavelength"] *= scale
    with pytest.raises(MomosError, match=message):
        open_exposure(write(rows, **attributes))


def test_files_that_are_not_photon_tables(write, make_rows, tmp_path, instrument):
    whole = write(make_rows()).read_bytes()
    (tmp_path / "cut.h5").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.h5").write_text("resID,time")
    (tmp_path / "garbled.h5").write_bytes(whole.replace(b"resID", b"res\xffD"))
    h5py.File(tmp_path / "other.h5", "w").close()
    cases = {
        "does not exist": tmp_path / "none.h5",
        "is a folder": tmp_path,
        "is truncated": tmp_path / "cut.h5",
        "is damaged": tmp_path / "garbled.h5",
        "not an HDF5 file": tmp_path / "text.h5",
        "not a photon table": tmp_path / "other.h5",
        "named 'wavelength'": write(np.zeros(3, [("resID", "u4"), ("time", "u4")])),
        "is empty": write(make_rows(0)),
        "Upgrade momos": stamp(write(make_rows()), instrument, version=2),
        "No photon table": [],
        "given by its path": 3,
    }
    for message, source in cases.items():
        with pytest.raises(MomosError, match=message):
            open_exposure(source)


def test_sample_comes_from_all_over(write, make_rows):
    rows = make_rows(50_000)
    rows["wavelength"] = -np.linspace(0, 1, len(rows))
    rows["wavelength"][::10] = np.nan
    heights = sample_heights(open_exposure([write(rows), write(rows[:0])]), 5000)
    assert len(heights) == pytest.approx(4500, rel=0.05)
    assert np.quantile(heights, [0, 0.3, 1]) == pytest.approx([0, 0.3, 1], abs=0.01)


@pytest.mark.parametrize("seconds", [2, 3])
def test_an_exposure_time_in_milliseconds_is_named(write, make_rows, seconds):
    with pytest.warns(MomosWarning, match="2000, is in milliseconds"):
        assert open_exposure(write(make_rows(exptime=seconds), EXPTIME=2000)).exptime == seconds


def test_times_in_milliseconds_are_not_taken_for_it(write, make_rows):
    assert open_exposure(write(make_rows(exptime=0.002))).exptime == 2


@pytest.mark.parametrize("order", ["resID", "time"])
def test_the_extra_second_of_a_long_table(write, make_rows, order):
    rows = make_rows(300_000, 3601, order=order)
    with pytest.warns(MomosWarning, match="one second more"):
        assert open_exposure(write(rows, EXPTIME=3600)).exptime == 3601
    rows["time"][-1] = 3_601_700_000
    assert open_exposure(write(rows, EXPTIME=3601)).exptime == 3601, "a stray row is no second"


@pytest.mark.parametrize("stated", [1, 3])
def test_one_second_of_photons_is_no_extra_second(write, make_rows, stated):
    assert open_exposure(write(make_rows(200_000, 1), EXPTIME=stated)).exptime == stated
