"""Five fibers, drifting gains, flexure and a ruined exposure, from raw files to spectra."""

import subprocess
import sys
from contextlib import chdir

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from nights import EVENING, FIELD, LINES, SITE, against_truth, simulate_night, true_flux

from momos.cli.running import run


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole_night")
    simulate_night(folder)
    with chdir(folder):
        assert run(["reduce", "night.csv", "-o", "out", "--instrument", "five.toml"]) == 3
    return folder / "out"


@pytest.mark.parametrize("name", ["WD 1", "Companion"])
def test_flux_is_right_and_errors_match_the_scatter(night, name):
    ratio, pulls = against_truth(night / f"{name.replace(' ', '_')}.fits", name)
    np.testing.assert_allclose(ratio, 1, atol=0.02)
    assert pulls.std() == pytest.approx(1, abs=0.12)


def test_lines_lie_at_their_barycentric_wavelengths(night):
    data = fits.getdata(night / "WD_1.fits")
    data = data[~data["mask"] & (np.abs(data["wavelength"][:, None] - LINES).min(axis=1) < 3)]
    # The Earth gives 9 km/s, and the flexure up to 100.
    velocities = np.arange(-150, 150)
    models = [true_flux("WD 1", data["wavelength"] / (1 + v / 299_792)) for v in velocities]
    misfit = np.sum(((data["flux"] - np.array(models)) / data["uncertainty"]) ** 2, axis=1)
    assert abs(velocities[misfit.argmin()]) < 15


def test_corrections_are_astropys_and_the_ruined_exposure_is_left_out(night):
    exposures = fits.getdata(night / "WD_1.fits", "EXPOSURES")
    site = EarthLocation(lat=SITE["latitude"], lon=SITE["longitude"], height=SITE["height"])
    when = Time(exposures["MJD_AVG"], format="mjd", location=site)
    np.testing.assert_allclose(when.unix - EVENING, 3600 * np.array([2.3, 3.5, 6.5]) + 4, atol=0.02)
    star = SkyCoord(*FIELD, unit=("hourangle", "deg"))
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        velocity = star.radial_velocity_correction(obstime=when).to_value(u.m / u.s)
        delay = when.light_travel_time(star).to_value(u.s)
    np.testing.assert_allclose(exposures["BARYVEL"], velocity, rtol=0, atol=0.01)
    np.testing.assert_allclose(exposures["BARYTIME"], delay, rtol=0, atol=1e-8)
    assert exposures["AIRMASS"].max() > 2
    assert "04:30:00 failed" in (night / "index.html").read_text()


def test_specutils_opens_a_spectrum_without_momos(night):
    code = (
        "import sys, specutils; s = specutils.Spectrum.read(sys.argv[1]);"
        "print(s.meta['header']['OBJECT'], s.flux.unit, s.uncertainty.unit == s.flux.unit,"
        "'momos' in sys.modules)"
    )
    said = subprocess.check_output([sys.executable, "-c", code, night / "WD_1.fits"], text=True)
    assert said.strip() == "WD 1 erg / (Angstrom s cm2) True False"
