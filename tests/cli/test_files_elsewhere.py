"""What the commands write, as other programs see it, and what it says of its inputs."""

import json
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from specutils import Spectrum

from momos import Calibration, MomosWarning, Spectra, extract, sources
from momos.storage.fits import open_fits, read_provenance

LONG = "a_very_long_name_" * 5 + ".h5"


@pytest.fixture
def written(momos):
    """Every kind of FITS file, from a table whose name does not fit on one card."""
    Path("star.h5").rename(LONG)
    momos(
        f"extract {LONG} --calibration cal.fits -o spectrum.fits --merged merged.fits "
        "--series series.fits --light-curve curve.fits --photon-list list.fits --time-bin 0.5 "
        "--time-range 0 1 --divide-flat --air"
    )
    momos("design --instrument small.toml -o design.fits")
    return sorted(Path().glob("*.fits"))


def test_every_fits_file_has_checksums_and_passes_fitsverify(written, momos):
    assert len(written) == 8
    for path in written:
        with fits.open(path) as hdus:
            assert {(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus} == {(1, 1)}
            assert all("LONGSTRN" in h.header for h in hdus if "CONTINUE" in h.header.tostring())
    if shutil.which("fitsverify"):
        report = subprocess.run(["fitsverify", *written], capture_output=True, text=True)
        assert report.stdout.count("0 warning(s) and 0 error(s)") == len(written), report.stdout

    sources.spectrum("merged.fits", flux_unit="relative")
    for path in written:
        momos(f"info {path}")
        with fits.open(path) as hdus:
            place = hdus[1].fileinfo()["datLoc"] + 3
        content = bytearray(path.read_bytes())
        content[place] ^= 1
        # Some of these are links to the files of other tests.
        path.unlink()
        path.write_bytes(content)
        assert "changed after momos wrote it" in momos.run(f"info {path}").err
    with pytest.warns(MomosWarning, match="changed after"):
        sources.spectrum("merged.fits", flux_unit="relative")


@pytest.mark.filterwarnings("ignore:hdu= was not specified")
def test_the_first_table_is_the_merged_spectrum_and_images_keep_their_places(momos):
    said = momos("extract star.h5 --calibration cal.fits --divide-flat -o a.fits")
    assert "--merged" in said
    merged = Spectra.read("a.fits").merge()
    np.testing.assert_allclose(Table.read("a.fits")["WAVE"], merged.spectral_axis.value)
    with fits.open("a.fits") as hdus:
        names = [hdu.name for hdu in hdus]
    assert names[1:6] == ["WAVE", "COUNTS", "ERR", "DQ", "COVAR"]
    assert (names[8], names[11]) == ("MERGED", "FLUX")
    released = Path(__file__).parents[1] / "formats" / "v1" / "calibration.fits.gz"
    with fits.open(released) as old, fits.open("cal.fits") as new:
        assert [hdu.name for hdu in new][: len(old)] == [hdu.name for hdu in old]


def test_our_spectrum_written_again_by_specutils_is_not_called_damaged(momos):
    momos("extract star.h5 --calibration cal.fits --divide-flat --merged a.fits")
    Spectrum.read("a.fits", format="tabular-fits").write("b.fits", format="tabular-fits")
    sources.spectrum("b.fits", flux_unit="relative")


def test_flags_added_to_a_calibration_with_astropy_are_honoured_in_silence(momos):
    with fits.open("cal.fits") as hdus:
        assert all(hdu.data is not None for hdu in hdus[1:])
        hdus["DQ"].data[0, 1, 200:210] |= 1
        hdus.writeto("edited.fits")
    assert Calibration.read("edited.fits").quality[0, 1, 200:210].all()


def test_inputs_are_recorded_however_they_were_given(momos):
    Path("star.txt").write_text("".join(f"{w} 1e-14\n" for w in range(3000, 9000, 50)))
    Path("cut.txt").write_text("wavelength (nm),transmission\n300,0.5\n600,0.6\n900,0.5\n")
    units = "wave_unit=AA,flux_unit=erg/s/cm2/AA,medium=vacuum"
    light = f"star.txt:{units} --instrument small.toml --set detector.seed=4 --filter cut.txt"
    momos(f"simulate {light} --exptime 0.1 -o a.h5")
    momos(f"design {light} -o a.ecsv")
    with h5py.File("a.h5") as file:
        simulated = json.loads(file["momos"].attrs["provenance"])["inputs"]
    for inputs in (simulated, json.loads(Table.read("a.ecsv").meta["INPUTS"])):
        assert inputs["source"] == ["star.txt"]
        assert [Path(name).name for name in inputs["instrument"]] == ["small.toml", "cut.txt"]

    flux = "--reference star.txt --wave-unit AA --flux-unit erg/s/cm2/AA --medium vacuum"
    done = momos.run(f"extract star.h5 --calibration cal.fits --standard star.h5 {flux} -o a.fits")
    assert done.status == 0, done.err
    extract("star.h5", Calibration.read("cal.fits"), output="b.fits")
    for name, role, given in [("a", "reference", "star.txt"), ("b", "calibration", "cal.fits")]:
        with open_fits(f"{name}.fits") as hdus:
            assert read_provenance(hdus).inputs[role] == [given]
