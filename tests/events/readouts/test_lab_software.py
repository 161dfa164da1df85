"""Checks against the MazinLab's own programs, which run only where those are installed."""

import os
from contextlib import suppress

import astropy.units as u
import numpy as np
import pytest
import raw_files as raw
from raw_files import T0, read

import momos

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def night(tmp_path):
    drawn = raw.photons(5, rate=20_000)
    drawn["phase"] *= 4
    folder = raw.write_gen2(tmp_path / "raw", raw.packets(drawn))
    return folder, raw.write_map(tmp_path / "map.txt", {(2, 1): 5})


def test_gen2_files_read_as_mkidcore_reads_them(night, tmp_path):
    mkidbin = pytest.importorskip("mkidcore.binfile.mkidbin")
    folder, beam_map = night
    their_map = mkidbin.Beammap(str(beam_map), xydim=(8, 2))
    span = {"start": T0 + 1, "exptime": 3 * u.s}
    for add in (False, True):
        # It gives up if the last error in the process was a missing file, so make another.
        with suppress(OSError):
            os.close(-1)
        # Asked for 2 seconds, it gives 3.
        theirs = mkidbin.extract(str(folder), T0 + 1, 2, their_map, 8, 2, include_baseline=not add)
        theirs = np.sort(theirs, order=["time", "resID", "wavelength"])
        options = {"beam_map": beam_map, "add_baseline": add, "overwrite": True, **span}
        ours = read(momos.convert(folder, tmp_path / "out.h5", **options))[0]
        # It drops pixel (0, 0), and the last packet of each file, which moves its median a little.
        ours = ours[ours["resID"] != raw.resid(0, 0)]
        ours, theirs = (rows[rows["time"] % 10**6 < 999_000] for rows in (ours, theirs))
        np.testing.assert_array_equal(ours[["resID", "time"]], theirs[["resID", "time"]])
        difference = ours["wavelength"] - theirs["wavelength"]
        assert np.ptp(difference) < 1e-3
        assert abs(difference.mean()) < (0.1 if add else 1e-4)


def test_mkidcore_reads_the_gen2_files_that_we_write(night, tmp_path):
    mkidbin = pytest.importorskip("mkidcore.binfile.mkidbin")
    table = momos.convert(night[0], tmp_path / "out.h5", beam_map=night[1])
    written = momos.convert(table, tmp_path / "again", to="gen2")
    theirs = np.concatenate([mkidbin.parse(str(path)) for path in written.paths])
    theirs, ours = theirs[theirs["x"] < raw.WIDTH], read(table)[0]
    resids = raw.resid(theirs["x"], theirs["y"])
    time = theirs["tstamp"] - (T0 - raw.new_year(2018)) * 10**6
    order = np.lexsort((theirs["phase"], resids, time))
    np.testing.assert_array_equal(time[order], ours["time"])
    np.testing.assert_array_equal(resids[order], ours["resID"])
    np.testing.assert_allclose(theirs["phase"][order], ours["wavelength"], rtol=1e-5)


@pytest.mark.parametrize("origin", ["converted", "simulated"])
def test_every_read_only_call_of_the_pipeline_works(night, tmp_path, origin):
    pipeline = pytest.importorskip("mkidpipeline.pipeline", exc_type=ImportError)
    from mkidpipeline.photontable import Photontable

    if origin == "converted":
        made = momos.convert(night[0], tmp_path / "out.h5", beam_map=night[1])
    else:
        design = momos.Instrument.load().replace({"detector.pixels": 64})
        made = momos.simulate("flat", tmp_path / "out.h5", instrument=design, exptime=5 * u.s)
    before, table = made.paths[0].read_bytes(), Photontable(str(made.paths[0]))
    photons, bad = table.query(), origin == "converted"
    assert len(photons) == made.photons
    assert table.flags.names == pipeline.PIPELINE_FLAGS.names
    assert (table.duration, table.stop_time - table.start_time) == (5, 5)
    assert not table.wavelength_calibrated
    assert not table.bad_pixel_mask.any()
    assert table.flagged(["beammap.double"]).sum() == bad
    assert len(list(table.resonators(exclude=["beammap.double"]))) == table.beamImage.size - bad
    assert len(table.filter_photons_by_flags(photons, disallowed=["pixcal.hot"])) == made.photons
    np.testing.assert_array_equal(table.beamImage[table.xy(photons)], photons["resID"])
    own = photons[photons["resID"] == table.beamImage[1, 0]]
    np.testing.assert_array_equal(table.query(pixel=(1, 0), intt=1), own[own["time"] < 10**6])
    assert table.get_pixel_spectrum((1, 0))["nphotons"] == len(own)
    assert table.get_fits(rate=False)["SCIENCE"].data.sum() == made.photons
    assert table.get_fits(cube_type="time", bin_width=1)["SCIENCE"].data.shape[0] == 5
    assert table.get_wcs(derotate=False) is None
    assert table.metadata()["EXPTIME"] == table.query_header("EXPTIME")
    assert "photons" in table.detailed_str()
    assert len(table.nyquist_wavelengths()) > 1
    assert table.needed_ram()
    table.file.close()
    assert made.paths[0].read_bytes() == before
