import errno
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits

TABLE = "photons/photontable"
TABLE_READERS = [
    "calibrate --flat bad.h5 --lamp lamp.h5 -o out.fits",
    "calibrate --flat flat.h5 --lamp bad.h5 -o out.fits",
    "extract bad.h5 --calibration cal.fits -o out.fits",
    "plot bad.h5",
]
FITS_READERS = [
    "extract star.h5 --calibration bad.fits -o out.fits",
    "calibrate --lamp lamp.h5 --reuse bad.fits -o out.fits",
    "info bad.fits",
    "plot bad.fits",
]
WRITERS = [
    "simulate flat --instrument small.toml --exptime 0.01 -o {}",
    "calibrate --flat flat.h5 --lamp lamp.h5 -o {}",
    "calibrate --flat flat.h5 --lamp lamp.h5 -o out.fits --report {}",
    "extract star.h5 --calibration cal.fits -o {}",
    "extract star.h5 --calibration cal.fits -o out.fits --merged {}",
    "extract star.h5 --calibration cal.fits -o out.fits --photon-list {}",
    "extract star.h5 --calibration cal.fits -o out.fits --time-bin 1 --series {}",
    "extract star.h5 --calibration cal.fits -o out.fits --time-bin 1 --light-curve {}",
    "design -o {}",
]


def change_rows(change):
    shutil.copy("star.h5", "bad.h5")
    with h5py.File("bad.h5", "r+") as file:
        rows, attributes = change(file[TABLE][:]), dict(file[TABLE].attrs)
        del file[TABLE]
        file.create_dataset(TABLE, data=rows).attrs.update(attributes)


def as_wavelengths(rows):
    rows["wavelength"] = -250 / rows["wavelength"]
    return rows


def foreign_table():
    with h5py.File("bad.h5", "w") as file:
        file["image"] = np.ones((3, 3))


def newer_table():
    with h5py.File(shutil.copy("star.h5", "bad.h5"), "r+") as file:
        file.attrs["format_version"] = 99


def first_half(name, copy):
    whole = Path(name).read_bytes()
    Path(copy).write_bytes(whole[: len(whole) // 2])


BAD_TABLES = {
    "truncated": lambda: first_half("star.h5", "bad.h5"),
    "not a photon table": foreign_table,
    "not an HDF5 file": lambda: Path("bad.h5").write_text("resID,time\n"),
    "empty": lambda: change_rows(lambda rows: rows[:0]),
    "already turned into wavelengths": lambda: change_rows(as_wavelengths),
    "Upgrade momos": newer_table,
}
BAD_FITS = {
    "truncated": lambda: first_half("cal.fits", "bad.fits"),
    "not written by momos": lambda: fits.writeto("bad.fits", np.ones((3, 3))),
    "is not a": lambda: Path("bad.fits").touch(),
    "Upgrade momos": lambda: fits.setval(shutil.copy("cal.fits", "bad.fits"), "FORMATV", value=99),
}


@pytest.mark.parametrize("cause", BAD_TABLES)
def test_a_bad_photon_table(momos, cause):
    BAD_TABLES[cause]()
    for line in TABLE_READERS:
        message = momos.refuses(line)
        assert cause in message
        assert "bad.h5" in message
    assert cause in (momos if cause == "empty" else momos.refuses)("info bad.h5")


@pytest.mark.parametrize("cause", BAD_FITS)
def test_a_bad_fits_file(momos, cause):
    BAD_FITS[cause]()
    for line in FITS_READERS:
        message = momos.refuses(line)
        assert cause in message
        assert "bad.fits" in message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[detector]\nresolving_powr = 12", "Did you mean detector.resolving_power"),
        ("[detector]\npixel_size = 20", "no unit"),
        ("[grating]\ngroove_spacing = '60 nm'", "Impossible grating"),
        ("[detector]\npixels = 1000000000", "65536"),
        ("format_version = 99", "Upgrade momos"),
        ("[detector", "not valid TOML"),
    ],
)
def test_a_bad_instrument_file(momos, text, cause):
    Path("bad.toml").write_text(text)
    for line in (
        "simulate flat -o out.h5 --instrument",
        "calibrate --flat flat.h5 --lamp lamp.h5 -o out.fits --instrument",
        "design --instrument",
        "info",
    ):
        assert cause in momos.refuses(f"{line} bad.toml")


@pytest.mark.parametrize("exptime", ["-5", "0", "nan", "inf", "1e12", "soon", "'5 m'", "1,5", "''"])
def test_a_bad_exposure_time(momos, exptime):
    assert "exptime" in momos.refuses(f"simulate flat --exptime {exptime} -o out.h5")


def test_too_many_time_bins(momos):
    momos("simulate flat --instrument small.toml --exptime 4000 --peak-rate 0.01 -o long.h5")
    line = "extract long.h5 --calibration cal.fits --series out.fits --time-bin 0.001"
    assert "limit" in momos.refuses(line)


def test_bad_rows_are_counted_and_reported(momos):
    def spoil(rows):
        rows["wavelength"][:17] = np.nan
        rows["resID"][-23:] = 4_000_000
        return rows

    change_rows(spoil)
    status, _, err = momos.run("extract bad.h5 --calibration cal.fits -o out.fits")
    assert status == 0
    assert "17 " in err
    assert "23 " in err
    assert "17 rows with NaN phases" in momos("info out.fits")
    assert "23 rows with unknown resIDs" in momos("info out.fits")


@pytest.mark.parametrize("line", WRITERS)
def test_an_output_is_refused_before_the_work(momos, line, monkeypatch):
    monkeypatch.setattr("momos.parallel.workers.Workers.map_tasks", None)
    Path("old.fits").write_text("precious")
    Path("folder.fits").mkdir()
    assert "--overwrite" in momos.refuses(line.format("old.fits"))
    assert "no folder" in momos.refuses(line.format("absent/new.fits"))
    assert "folder" in momos.refuses(line.format("folder.fits --overwrite"))
    assert Path("old.fits").read_text() == "precious"


@pytest.mark.parametrize(
    "line",
    [
        "simulate flat --instrument small.toml --set name=b -o small.toml",
        "simulate star.fits --magnitude 12 -o star.fits",
        "simulate blackbody --on-sky --sky-table star.fits -o star.fits",
        "calibrate --flat flat.h5 --lamp lamp.h5 -o lamp.h5",
        "calibrate --flat flat.h5 --reuse cal.fits -o out.fits --report cal.fits",
        "extract star.h5 --calibration cal.fits -o cal.fits",
        "extract star.h5 --calibration cal.fits --standard star.fits --reference blackbody "
        "-o star.fits",
    ],
)
def test_an_input_is_never_replaced(momos, line):
    assert "also an input" in momos.refuses(f"{line} --overwrite")


def test_overwrite_replaces(momos):
    Path("old.fits").write_text("stale")
    momos("extract star.h5 --calibration cal.fits -o old.fits --overwrite")
    assert fits.getval("old.fits", "MOMOSFMT") == "spectrum"


@pytest.mark.parametrize(
    ("error", "cause"),
    [(OSError(errno.ENOSPC, "full"), os.strerror(errno.ENOSPC)), (MemoryError(), "memory")],
)
def test_a_failure_while_writing_leaves_the_old_file(momos, error, cause, monkeypatch):
    def fail(hdus, stream):
        stream.write(b"SIMPLE")
        raise error

    monkeypatch.setattr(fits.HDUList, "writeto", fail)
    Path("old.fits").write_text("precious")
    assert cause in momos.refuses("extract star.h5 --calibration cal.fits -o old.fits --overwrite")
    assert Path("old.fits").read_text() == "precious"


def test_an_error_of_the_system_names_its_path(momos):
    assert "star.h5" in momos.refuses("demo star.h5")


@pytest.mark.skipif(os.name != "posix", reason="Windows makes up a home for any name")
def test_a_home_folder_that_does_not_exist(momos):
    assert "home folder" in momos.refuses("simulate flat -o ~no-such-user/out.h5")


@pytest.mark.parametrize(
    "line", ["simulate flat -o out.fits", "extract star.h5 --calibration cal.fits -o out.csv"]
)
def test_an_output_named_as_another_format_is_refused(momos, line):
    assert "Give it a name that ends in" in momos.refuses(line)


def test_an_instruments_filter_is_an_input_too(momos):
    Path("glass.csv").write_text("wavelength [nm],transmission\n300,0.5\n900,0.5\n")
    Path("bench.toml").write_text('filters = ["glass.csv"]')
    line = "design --instrument bench.toml -o glass.csv --overwrite"
    assert "also an input" in momos.refuses(line)
