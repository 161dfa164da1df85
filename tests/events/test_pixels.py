import numpy as np
import pytest

from momos.errors import MomosError
from momos.events.exposure import open_exposure
from momos.events.pixels import pixel_map


@pytest.fixture
def mapped(write, make_rows):
    return lambda **options: open_exposure(write(make_rows(100), **options))


@pytest.fixture
def two_fibers(instrument, resids):
    return instrument.replace({"spectrograph.fibers": 2}), np.r_[resids, 2**32 - 1 - resids]


def test_beam_map(mapped, two_fibers):
    instrument, resids = two_fibers
    flags = np.zeros(resids.T.shape, int)
    flags[5, 1] = 4
    found = pixel_map(mapped(beam_map=resids.T, flags=flags), instrument)
    assert np.array_equal(found.resids, resids)
    assert np.argwhere(found.flagged).tolist() == [[1, 5]]


@pytest.mark.parametrize("arrange", [np.transpose, np.ravel])
def test_resids_file(mapped, two_fibers, tmp_path, arrange):
    instrument, resids = two_fibers
    np.savetxt(tmp_path / "resids.csv", arrange(resids), delimiter=",")
    found = pixel_map(mapped(beam_map=None), instrument, tmp_path / "resids.csv")
    assert np.array_equal(found.resids, resids)
    assert not found.flagged.any()


def test_flags_follow_the_resid(mapped, instrument, resids):
    exposure = mapped(flags=resids[0, 3] == resids.T)
    found = pixel_map(exposure, instrument, resids[:, ::-1])
    assert np.flatnonzero(found.flagged).tolist() == [252]


def test_flags_of_another_camera_are_ignored(mapped, instrument, resids):
    camera = np.arange(140 * 146).reshape(140, 146)
    exposure = mapped(beam_map=camera, flags=np.ones_like(camera))
    assert not pixel_map(exposure, instrument, resids).flagged.any()
    with pytest.raises(MomosError, match=r"140 x 146.*256 pixels.*`resids`.*`instrument`"):
        pixel_map(exposure, instrument)


def test_pixels_without_a_resonator(mapped, instrument, resids):
    beam_map = resids.T.astype(np.int64)
    beam_map[[1, 2]], beam_map[[7, 8]] = -1, 2**32 - 1
    found = pixel_map(mapped(beam_map=beam_map, flags=beam_map == 2**32 - 1), instrument)
    assert np.flatnonzero(found.flagged).tolist() == [1, 2, 7, 8]
    assert len(np.unique(found.resids)) == resids.size
    assert np.array_equal(found.resids[~found.flagged], resids[~found.flagged])


@pytest.mark.parametrize(
    ("value", "message"),
    [(107, "more than one pixel"), (0.5, "whole"), (np.nan, "whole"), (2**32, "whole")],
)
def test_bad_resids(mapped, instrument, resids, value, message):
    with pytest.raises(MomosError, match=message):
        pixel_map(mapped(), instrument, np.where(resids == 100, value, resids.astype(float)))


def test_maps_that_do_not_fit(mapped, write, make_rows, instrument, resids):
    with pytest.raises(MomosError, match="holds 255 values"):
        pixel_map(mapped(), instrument, resids[0, 1:])
    with pytest.raises(MomosError, match="no usable /beammap/map"):
        pixel_map(mapped(beam_map=None), instrument)
    other = write(make_rows(50), beam_map=resids.T[::-1])
    with pytest.raises(MomosError, match="different beam maps"):
        pixel_map(open_exposure([mapped(), other]), instrument)
