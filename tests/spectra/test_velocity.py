"""Velocities of made-up stars, whose counts come from the simulator's optics."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from specutils import Spectrum
from typer.testing import CliRunner

from momos import MomosError, MomosWarning, ObservationInfo, Spectra, radial_velocity, sources
from momos.cli.app import app
from momos.events.observation import Site
from momos.instrument import geometry
from momos.sources.base import UnderSky
from momos.spectra.smoothing import gaussian_mean

KM_S = u.km / u.s
STAR_UNIT = u.Unit("erg / (s cm2 Angstrom)")
SMALL = {"detector.pixels": 512, "detector.pixel_size": "80 um"}
GRID = np.geomspace(320, 860, 30_000)


def made_up(seed, lines=1500):
    random, depth = np.random.default_rng(seed), np.zeros(len(GRID))
    depth[random.integers(0, len(GRID), lines)] = random.exponential(3, lines)
    flux = 1e-13 * np.exp(-gaussian_mean(depth, 2)) * STAR_UNIT
    return Spectrum(spectral_axis=GRID * u.nm, flux=flux)


STAR = sources.spectrum(made_up(0))


def moving(speed, magnitude=12):
    return sources.spectrum(made_up(0), radial_velocity=speed * KM_S, magnitude=magnitude)


@pytest.fixture(scope="module")
def bench(make_bench):
    return make_bench({**SMALL, "spectrograph.resolving_power": 900}, flat_peak=1e7, dead=0.03)


def seen(bench, mean, *, noise=True, **changes):
    pixel = np.abs(geometry.layout(bench.instrument).gradient(np.log(bench.wavelength)))
    known = {"line_width": 1 / 900 / pixel, "wavelength_error": np.full(pixel.shape, 0.01)}
    exposure = bench.draw(mean, noise=noise)
    covariance = mean.swapaxes(1, 2)[..., None] * np.eye(5)
    return Spectra(replace(exposure, covariance=covariance, **known, **changes))


@pytest.mark.parametrize("speed", [-995, 0, 333.3])
def test_the_velocity_ignores_the_continuum_and_the_air(bench, speed):
    wavy = (1 + 0.3 * np.sin(bench.wavelength / 25)) * bench.wavelength / 600
    mean = 300 * wavy * bench.rates([UnderSky(moving(speed, 16), sources.sky())])
    found = radial_velocity(seen(bench, mean, noise=False), STAR)
    assert abs(found.velocity - speed * KM_S) < 0.5 * found.error
    assert found.frame == "topocentric"
    assert list(found.orders["order"]) == [5, 6, 7, 8, 9]
    assert np.all(abs(found.orders["velocity"] - speed * KM_S) < found.orders["error"])
    pixel = 299_792 * np.median(np.diff(np.log(bench.wavelength)))
    assert found.calibration_error.to_value(KM_S) == pytest.approx(0.01 * pixel, rel=0.05)


@pytest.mark.parametrize("seconds", [0.3, 20])
def test_the_scatter_is_the_error_and_near_the_photon_bound(bench, seconds):
    low, mean, high = (seconds * bench.rates([moving(50 + step)]) for step in (-5, 0, 5))
    band = [400, 580] * u.nm
    inside = (bench.wavelength > 400) & (bench.wavelength < 580) & ~bench.dead
    bound = np.sum(((high - low)[inside] / 10) ** 2 / mean[inside]) ** -0.5
    found = [radial_velocity(seen(bench, mean), STAR, band=band) for _ in range(35)]
    speeds, errors = np.transpose([(each.velocity.value, each.error.value) for each in found])
    assert errors.mean() == pytest.approx(bound, rel=0.08)
    assert speeds.std() == pytest.approx(errors.mean(), rel=0.3)
    assert speeds.mean() == pytest.approx(50, abs=0.5 * bound)


def test_emission_lines_on_a_continuum(bench):
    flux = sum(np.exp(-0.5 * ((GRID - nm) / 0.1) ** 2) for nm in (486.3, 496.0, 500.8, 656.5))
    lines = Spectrum(spectral_axis=GRID * u.nm, flux=1e-13 * flux * STAR_UNIT)
    mean = bench.rates([sources.spectrum(lines, radial_velocity=700 * KM_S)])
    found = radial_velocity(seen(bench, mean + bench.true_flat / 1e6), lines)
    assert abs(found.velocity - 700 * KM_S) < 3 * found.error < 50 * KM_S


def test_velocities_and_predictions_are_barycentric_when_they_can_be(bench):
    where = ObservationInfo(ra=70.0, dec=20.0, start=1.7567e9, end=1.7567e9 + 1, site=Site(30, 10))
    earth = where.barycentric_velocity().to_value(KM_S)
    mean = 100 * bench.rates([moving(10 - earth)])
    spectra = seen(bench, mean, noise=False, observation=where)
    for each in (spectra, spectra.to_barycentric().to_air().divide_flat()):
        found = radial_velocity(each, STAR)
        assert found.frame == "barycentric"
        assert found.correction.to_value(KM_S) == pytest.approx(earth)
        assert found.velocity.to_value(KM_S) == pytest.approx(10, abs=0.25)
    assert abs(earth) > 25
    lit = mean > 0.1 * mean.max()
    assert np.std(100 * spectra.predict(moving(10)).value[lit] / mean[lit]) < 0.002


@pytest.mark.filterwarnings("ignore:.*(does not cover the bandpass|gaps, the widest)")
def test_an_observed_template_loses_the_earths_motion(bench, tmp_path):
    where = ObservationInfo(ra=70.0, dec=20.0, start=1.7567e9, end=1.7567e9 + 1, site=Site(30, 10))
    spectra = seen(bench, 100 * bench.rates([moving(10)]), noise=False, observation=where)
    spectra.write(tmp_path / "orders.fits")
    spectra.write_merged(tmp_path / "merged.fits")
    spectra.to_barycentric().write_merged(tmp_path / "moved.fits")
    for template in sorted(tmp_path.iterdir()):
        assert abs(radial_velocity(spectra, template).velocity) < 2 * KM_S
    with pytest.warns(MomosWarning, match="wavelengths as observed"):
        assert abs(radial_velocity(spectra, spectra.merge()).velocity) > 25 * KM_S


@pytest.mark.parametrize(
    ("template", "speed", "seconds", "message"),
    [
        (made_up(1), 0, 20, "does not match"),
        (made_up(1), 0, 0.3, "does not match"),
        ("lamp", 0, 20, "does not match"),
        ("blackbody", 0, 20, "has no lines"),
        (made_up(0)[:2000], 0, 20, "does not cover"),
        (STAR, 0, 1e-4, "too faint"),
        (STAR, 2000, 20, r"matches at \+(199.|200.) km/s, outside"),
    ],
)
def test_what_does_not_match_is_refused(bench, template, speed, seconds, message):
    with pytest.raises(MomosError, match=message):
        radial_velocity(seen(bench, seconds * bench.rates([moving(speed)])), template)


def test_a_wider_search_a_partial_template_and_spikes(bench):
    mean = 20 * bench.rates([moving(9000)])
    mean[0, :, ::60] *= 3
    found = radial_velocity(seen(bench, mean), made_up(0)[9000:16000], search=1e4 * KM_S)
    assert abs(found.velocity - 9000 * KM_S) < 3 * found.error
    assert np.isnan(found.orders["velocity"][0])


@pytest.mark.parametrize("edge", [470, 500, 515, 530, 610])
def test_a_step_in_the_continuum_is_no_mismatch(bench, edge):
    mean = 200 * bench.rates([moving(50)]) * np.where(bench.wavelength < edge, 1e-9, 1)
    found = radial_velocity(seen(bench, mean), STAR)
    assert abs(found.velocity - 50 * KM_S) < 3 * found.error


def test_a_comb_is_ambiguous(bench):
    flux = (1.1 + np.cos(np.log(GRID) * 2 * np.pi / 0.003)) * 1e-14 * STAR_UNIT
    comb = sources.spectrum(Spectrum(spectral_axis=GRID * u.nm, flux=flux))
    with pytest.raises(MomosError, match="matches as well at"):
        radial_velocity(seen(bench, bench.rates([comb]) / 10), comb)


def test_the_command_says_the_velocity_and_its_frame(bench, tmp_path):
    seen(bench, 500 * bench.rates([moving(-42.5)]), noise=False).write(tmp_path / "star.fits")
    np.savetxt(tmp_path / "star.txt", np.c_[GRID, made_up(0).flux.value * GRID])
    arguments = [str(tmp_path / "star.fits"), "--template", f"{tmp_path}/star.txt:wave_unit=nm"]
    more = ["--flux-unit", "relative", "--medium", "vacuum", "--band", "400", "700"]
    result = CliRunner().invoke(app, ["velocity", *arguments, *more], catch_exceptions=False)
    assert float(result.output.split()[1]) == pytest.approx(-42.5, abs=0.1)
    assert "a barycentric one needs the object's coordinates" in result.output
