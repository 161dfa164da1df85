import shutil
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

from momos import Calibration, Series, Spectra, extract, read_truth
from momos.sources.atlas import load_atlas

STAR = "extract star.h5 --calibration cal.fits"


def test_the_commands_recover_the_truth(momos):
    truth = read_truth("star.h5")
    with fits.open("star.fits") as hdus:
        wave, counts, error, flags = (hdus[name].data for name in ("WAVE", "COUNTS", "ERR", "DQ"))
    judged = (truth.counts > 25) & (flags == 0)
    pulls = ((counts - truth.counts) / error.clip(1))[judged]
    miss = ((wave - truth.wave) / np.gradient(truth.wave, axis=-1))[judged]
    assert judged.sum() > 0.99 * np.sum(truth.counts > 25) > 1000
    assert abs(pulls.mean()) < 0.15
    assert 0.9 < pulls.std() < 1.1
    assert np.sqrt(np.mean(miss**2)) < 0.05


def test_several_flats_a_setting_and_a_report(momos):
    momos("simulate flat --instrument small.toml --set faults.shift=2.5 --exptime 1 -o flat2.h5")
    momos(
        "calibrate --flat flat.h5 flat2.h5 --reuse cal.fits --set name=b -o b.fits --report b.html"
    )
    calibration = Calibration.read("b.fits")
    assert calibration.provenance.inputs["flat"] == ["flat.h5", "flat2.h5"]
    assert (calibration.instrument.name, calibration.instrument.detector.pixels) == ("b", 512)
    assert Path("b.html").read_text(encoding="utf-8").startswith("<!DOCTYPE html>")


def test_a_plain_line_list_with_a_degree_and_a_limit(momos):
    np.savetxt("lines.txt", 10 * load_atlas("hgar").wavelength_nm)
    result = momos.run(
        "calibrate --lamp lamp.h5 --reuse cal.fits --atlas lines.txt --wave-unit AA "
        "--medium vacuum --degree 2 --residual-limit 40 -o b.fits"
    )
    assert result.status == 0, result.err
    new, old = Calibration.read("b.fits"), Calibration.read("cal.fits")
    assert new.solutions[0].degree == 2
    assert new.provenance.options["residual_limit_km_s"] == 40
    assert u.allclose(new.wavelength, old.wavelength, atol=0.05 * u.nm, rtol=0)


def test_a_table_from_other_software(momos):
    for name in ("flat", "lamp"):
        with h5py.File(f"{name}.h5") as ours, h5py.File(f"lab-{name}.h5", "w") as theirs:
            ours.copy("photons", theirs)
            resids = ours["beammap/map"][:, 0]
    np.savetxt("resids.csv", resids, fmt="%d")
    assert "from other software" in momos("info lab-flat.h5")
    assert "no instrument" in momos.refuses("info lab-flat.h5 --toml")
    momos(
        "calibrate --flat lab-flat.h5 --lamp lab-lamp.h5 --instrument small.toml "
        "--resids resids.csv --atlas hgar -o lab.fits"
    )
    np.testing.assert_allclose(fits.getdata("lab.fits", "WAVE"), fits.getdata("cal.fits", "WAVE"))


def test_extract_gives_what_python_gives(momos):
    momos(
        f"{STAR} -o a.fits --merged m.fits --method boundaries --time-range 1 '2500 ms' "
        "--no-reject-bursts --divide-flat --air --resolving-power 100"
    )
    options = {"method": "boundaries", "time_range": [1, 2.5] * u.s, "reject_bursts": False}
    spectra = extract("star.h5", "cal.fits", **options).divide_flat().to_air()
    written, merged = Spectra.read("a.fits"), spectra.merge(resolving_power=100)
    np.testing.assert_array_equal(written.counts, spectra.counts)
    assert written.steps == spectra.steps
    assert "reject_bursts: false" in momos("info a.fits")
    np.testing.assert_allclose(QTable.read("m.fits", hdu=1)["flux"].value, merged.flux.value)


def test_series_light_curve_and_photon_list(momos):
    momos(
        f"{STAR} --series t.fits --light-curve c.ecsv --photon-list p.fits --time-bin '500 ms' "
        "--band 500 '6000 AA'"
    )
    series, curve = Series.read("t.fits"), QTable.read("c.ecsv")
    photons = QTable.read("p.fits", hdu=1)
    whole = Spectra.read("star.fits").counts
    assert len(series) == len(curve) == 8
    assert u.allclose(series.counts.sum(axis=0), whole, atol=0.01 * u.ct)
    in_band = (photons["wavelength"] >= 500 * u.nm) & (photons["wavelength"] < 600 * u.nm)
    assert curve["counts"].sum().value == pytest.approx(in_band.sum(), rel=0.02)
    assert "8 of 0.5 s" in momos("info t.fits")
    assert "target: star.h5" in momos("info p.fits")
    assert momos("plot c.ecsv") == "Wrote c.png.\n"


def test_sky_and_flux_calibration(momos):
    small = "--instrument small.toml --set spectrograph.fibers=3"
    standard = "blackbody:temperature=9000,magnitude=13"
    momos(f"simulate flat {small} --exptime 4 -o f.h5")
    momos(f"simulate lamp {small} --exptime 10 -o l.h5")
    momos(f"simulate {standard} blackbody:magnitude=14 sky {small} --on-sky -o t.h5")
    momos("calibrate --flat f.h5 --lamp l.h5 -o c.fits")
    line = "extract t.h5 --calibration c.fits --sky-fiber 2"
    momos(f"{line} -o standard.fits")
    line += f" --reference {standard} --standard-fiber 0 --fiber 1 --resolving-power 10"
    momos(f"{line} --merged own.fits")
    momos(f"{line} --merged spectrum.fits --standard standard.fits")
    momos(f"{line} --merged table.fits --standard t.h5")
    own, *others = (QTable.read(f"{name}.fits", hdu=1) for name in ("own", "spectrum", "table"))
    for other in others:
        assert u.allclose(other["flux"], own["flux"], equal_nan=True)
    near_v = own[np.argmin(abs(own["wavelength"] - 545 * u.nm))]
    # Vega has 3.63e-9 erg/s/cm2/AA at 545 nm.
    assert near_v["flux"].value == pytest.approx(3.63e-9 * 10 ** (-0.4 * 14), rel=0.06, abs=0)


def test_paths_with_spaces_accents_and_brackets(momos):
    folder = Path("nuit d'été [red] " + "long " * 20 + "!")
    folder.mkdir()
    shutil.copy("star.h5", folder / "é.h5")
    momos(f'extract "{folder}/é.h5" --calibration cal.fits -o "{folder}/ü.fits"')
    assert f"target: {folder / 'é.h5'}" in momos(f'info "{folder}/ü.fits"')
    assert str(folder / "[b].h5") in momos.refuses(f'info "{folder / "[b].h5"}"')


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("", "-o"),
        ("-o a.fits --method best", "likelihood"),
        ("-o a.fits --time-bin 1", "--series"),
        ("--series a.fits", "--time-bin"),
        ("--series a.fits --time-bin 1 --air", "--air"),
        ("--series a.fits --time-bin '10 us'", "time_bin"),
        ("-o a.fits --time-range 3 1", "time_range"),
        ("-o a.fits --band 500 600", "--light-curve"),
        ("-o a.fits --fiber 0", "--merged"),
        ("--merged a.fits --fiber 1", "fiber"),
        ("-o a.fits --sky-fiber 1", "sky fiber"),
        ("-o a.fits --sky-scale 2", "--sky-fiber"),
        ("-o a.fits --standard star.fits", "--reference"),
        ("-o a.fits --reference blackbody", "--standard"),
        ("-o a.fits --reference flat --standard star.fits", "absolute"),
        ("-o a.fits --reference blackbody --standard cal.fits", "calibration file"),
        ("-o a.fits --snr 5 --resolving-power 10", "not to several"),
        ("-o a.fits --merged ./a.fits", "two outputs"),
        ("-o a.fits --photon-list p.xls", ".ecsv"),
        ("--photon-list p.fits --light-curve c.csv --time-bin 1 --band 10 20", "band"),
        ("-o a.fits --threads 0", "threads"),
    ],
)
def test_extract_refuses_before_any_work(momos, arguments, named, monkeypatch):
    monkeypatch.setattr("momos.reduction.request.Request.sort", None)
    assert named in momos.refuses(f"{STAR} {arguments}")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("--flat flat.h5", "--lamp"),
        ("--flat lamp.h5 --lamp flat.h5", "swapped"),
        ("--flat flat.h5 --reuse cal.fits --atlas ne", "--lamp"),
        ("--lamp lamp.h5 --reuse cal.fits --fitter paper", "--flat"),
        ("--flat flat.h5 --lamp lamp.h5 --fitter best", "compiled"),
        ("--flat flat.h5 --lamp lamp.h5 --medium air", "line list"),
        ("--flat flat.h5 --lamp lamp.h5 --atlas neon", "hgar"),
    ],
)
def test_calibrate_refuses(momos, arguments, named):
    assert named in momos.refuses(f"calibrate {arguments} -o b.fits")
