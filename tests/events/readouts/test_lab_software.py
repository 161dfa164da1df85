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
