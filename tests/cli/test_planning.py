import re
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from specutils import Spectrum

from momos import Instrument, design, sources


def test_design_speaks_the_builders_terms(momos):
    text = momos(
        "design blackbody --magnitude 20 --band J --redshift 1 --exptime '1 h' --on-sky "
        "--seeing 0.7 --moon 0.5 --moon-separation 60 --instrument small.toml --per '2 nm' "
        "--set 'telescope.diameter=8 m' --wavelength 500 --wavelength 600 --line-width 200 "
        "--ccd --ccd-set read_noise=5 --plot proposal.svg"
    )
    plan = design(
        Instrument.load("small.toml").replace({"telescope.area": 16 * np.pi * u.m**2}),
        source=sources.blackbody(magnitude=20, band="J", redshift=1),
        sky=sources.sky(seeing=0.7 * u.arcsec, moon=0.5, moon_separation=60 * u.deg),
        exptime=1 * u.h,
        band="J",
        per=2 * u.nm,
        wavelength=[500, 600] * u.nm,
        line_width=200 * u.km / u.s,
    )
    assert f"{plan.median_snr:.1f} a bin of 2 nm" in text
    assert f"{plan.time_to_snr.value:.4g} s" in text
    assert f"{plan.limiting_line_flux.value:.3g} erg/s/cm2" in text
    assert "read noise 5 e" in text
    assert "read noise 5 e" in Path("proposal.svg").read_text(encoding="utf-8")


def test_search_writes_the_best_a_table_and_a_plot(momos):
    Path("stock.csv").write_text("part;lines/mm;blaze\nA$1$;120;11,5°\nB;316;63°\n", "utf-8")
    text = momos(
        "search --band 400 800 --instrument small.toml --catalog stock.csv -o best.toml "
        "--table all.ecsv --plot all.png"
    )
    best, table = Instrument.load("best.toml"), QTable.read("all.ecsv")
    assert (best.name, best.detector.pixels) == ("A$1$", 512)
    assert best.spectrograph.focal_length == table["focal_length"][~table["reference"]][0]
    assert "off-blaze" in text
    assert Path("all.png").stat().st_size
    assert "input" in momos.refuses("search --catalog stock.csv --table stock.csv --overwrite")


def test_the_printed_snr_is_that_of_the_file(momos):
    two = "--instrument small.toml --set spectrograph.fibers=2"
    momos(f"simulate flat {two} --exptime 3 -o f.h5")
    momos(f"simulate lamp {two} -o l.h5")
    momos("calibrate --flat f.h5 --lamp l.h5 -o c.fits")
    sky = "--on-sky --set 'telescope.fiber_diameter=100 arcsec'"
    momos(f"simulate blackbody sky {two} {sky} --magnitude 15 --exptime 3 -o s.h5")
    line = "extract s.h5 --calibration c.fits --sky-fiber 1"
    text = momos(f"{line} -o s.fits")
    with fits.open("s.fits") as hdus:
        snr = (hdus["FLUX"].data / hdus["FLUX_ERR"].data)[0][hdus["FLUX_DQ"].data[0] == 0]
        assert np.median(snr) < 0.5 * np.nanmedian((hdus["COUNTS"].data / hdus["ERR"].data)[0])
    for printed in (text, momos("info s.fits")):
        assert f"above the sky, median S/N {np.median(snr):.1f} a sample" in printed
    (printed,) = re.findall(r"S/N (\S+)", momos(f"{line} --merged m.fits --resolving-power 100"))
    merged = Spectrum.read("m.fits")
    assert float(printed) == pytest.approx(
        np.nanmedian(merged.flux.value / merged.uncertainty.array), abs=0.051
    )


def test_a_series_is_independent_and_copies_are_warned_of(momos):
    line = "simulate blackbody --instrument small.toml --set faults.shift=2.5 --exptime 0.5"
    momos(f"{line} --exposures 2 -o run.h5")
    momos(f"{line} -o once.h5")
    for name in ("run_1", "run_2"):
        momos(f"extract {name}.h5 --calibration cal.fits -o {name}.fits")
    (first, second), error = (
        (fits.getdata(f"run_{n}.fits", "COUNTS") for n in "12"),
        fits.getdata("run_1.fits", "ERR"),
    )
    assert np.std(((first - second) / error)[first > 20]) == pytest.approx(2**0.5, rel=0.08)
    momos("extract run_1.h5 run_2.h5 --calibration cal.fits -o sum.fits")
    result = momos.run("extract run_1.h5 once.h5 --calibration cal.fits -o twice.fits")
    assert "seems to be a copy" in result.err
    assert "--exposures" in result.err
    # Among few photons, the doubled ones must not pass for a misfit.
    for name in ("faint", "copy"):
        momos(f"{line} --magnitude 14.5 -o {name}.h5")
    result = momos.run("extract faint.h5 copy.h5 --calibration cal.fits -o faint.fits")
    assert "do not follow" not in result.err
    assert np.mean(fits.getdata("faint.fits", "DQ") == 0) > 0.9
    assert "--overwrite" in momos.refuses(f"{line} --exposures 3 -o run.h5")
