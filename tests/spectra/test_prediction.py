"""Predicted counts against the simulator's optics, and the likelihood against Poisson's law."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import poisson
from specutils import Spectrum

from momos import MomosError, MomosWarning, Spectra, sources
from momos.instrument import geometry
from momos.response.expectation import expected_counts
from momos.sources.base import UnderSky
from momos.spectra.smoothing import Estimate

FLUX = u.Unit("erg / (s cm2 Angstrom)")
SMALL = {
    "detector.pixels": 256,
    "detector.pixel_size": "160 um",
    "spectrograph.resolving_power": 350,
    "spectrograph.fibers": 2,
}
GRID = np.linspace(320, 860, 20_000) * u.nm


def line(wavelength):
    return 1e-16 * np.exp(-0.5 * ((wavelength.to_value("nm") - 610) / 0.3) ** 2) * FLUX


def emitter(level, strength):
    return sources.spectrum(Spectrum(spectral_axis=GRID, flux=level * FLUX + strength * line(GRID)))


@pytest.fixture(scope="module")
def bench(make_bench):
    gain = np.random.default_rng(0).normal(1, 0.1, (2, 1, 256))
    gain *= np.reshape([1, 0.7], (2, 1, 1)) / gain.mean(axis=2, keepdims=True)
    return make_bench(SMALL, gain=gain, flat_peak=1e7)


def measured(bench, mean, **options):
    """Return an exposure whose design promises far sharper lines than its calibration found."""
    exposure = bench.draw(mean, **options)
    pixel = geometry.layout(bench.instrument).gradient(np.log(bench.wavelength))
    design = exposure.instrument.replace({"spectrograph.resolving_power": 700})
    return replace(exposure, instrument=design, line_width=1 / 350 / pixel)


@pytest.mark.parametrize("source", [emitter(1e-15, 3000), sources.sky(), sources.lamp("ne")])
def test_counts_pass_the_measured_width_and_flat_whatever_the_lamps_colour(bench, source):
    mean = 20 * bench.rates([source] * 2)
    exposure = measured(bench, mean, exposure=20, noise=False)
    red = (bench.wavelength / 600) ** 4
    exposure = replace(exposure, flat=Estimate(exposure.flat.value * red, exposure.flat.variance))
    found = Spectra(exposure).predict(source).to_value("ct")
    # At this low resolution the filter's edges are as sharp as a line.
    clear = (bench.wavelength > 405) & (bench.wavelength < 750)
    np.testing.assert_allclose(found[clear], mean[clear], rtol=0.02, atol=0.003 * mean.max())


def test_an_old_calibration_falls_back_on_the_design_and_says_so(bench, tmp_path):
    source = emitter(0, 3000)
    exposure = measured(bench, bench.rates([source] * 2), noise=False)
    Spectra(exposure).write(tmp_path / "new.fits")
    Spectra(replace(exposure, line_width=None)).write(tmp_path / "old.fits")
    with pytest.warns(MomosWarning, match="design's resolving power of 700"):
        sharp = Spectra.read(tmp_path / "old.fits").predict(source)
    assert sharp.max() > 1.3 * Spectra.read(tmp_path / "new.fits").predict(source).max()


def test_a_standard_gives_the_response_and_a_sky_fiber_the_sky(bench):
    sky, standard, star = sources.sky(), sources.blackbody(magnitude=6), emitter(1e-16, 30)
    losses = 0.5 * bench.wavelength / 600

    def seen(source):
        mean = 100 * losses * bench.rates([UnderSky(source, sky), sky])
        return mean, Spectra(measured(bench, mean, exposure=100, noise=False)).subtract_sky(1)

    mean, target = seen(star)
    fluxed = target.calibrate_flux(seen(standard)[1], standard, fiber=0)
    np.testing.assert_allclose(np.nanmedian(fluxed.predict(star).value[0] / mean[0]), 1, atol=0.01)
    assert np.nanmedian(target.predict(star).value[0] / mean[0]) > 1.5


@pytest.mark.parametrize("night", [{}, {"seeing": 2 * u.arcsec, "moon": 0.5}])
def test_a_sky_that_was_not_measured_can_be_given(bench, night):
    sky, star = sources.sky(**night), emitter(1e-16, 30)
    mean = bench.rates([UnderSky(star, sky), sky])
    spectra = Spectra(measured(bench, mean, noise=False))
    found = spectra.predict([star, "sky"], sky=sky).value
    np.testing.assert_allclose(found, mean, rtol=0.02, atol=0.003 * mean.max())
    likelihood = spectra.likelihood(band=[600, 620] * u.nm, sky=sky)
    counts = likelihood.predict(1e-16 * FLUX + 30 * line(likelihood.wavelength))
    np.testing.assert_allclose(counts.value, mean[0][likelihood.used], rtol=0.02)


def faint(bench, mean, *, bleed=0.0, dark=0.0, scale=1.0):
    """Return counts that were scaled for lost time, parted from other orders, and less a dark."""
    mixing = np.eye(5) + bleed * (np.eye(5, k=1) + np.eye(5, k=-1))
    mixing /= mixing.sum(axis=0)
    unmixing, exposure = np.linalg.inv(mixing), measured(bench, mean)
    counts = unmixing @ (bench.random.poisson(mixing @ mean / scale + dark) - dark)
    parts = (each.swapaxes(1, 2) for each in (counts, exposure.quality == 0, exposure.flat.value))
    recorded = expected_counts(*parts) @ mixing.T + dark
    covariance = scale**2 * (unmixing * recorded[:, :, np.newaxis]) @ unmixing.T
    return Spectra(
        replace(exposure, counts=scale * counts, covariance=covariance, live_time=1 / scale)
    )


def test_for_whole_photons_it_is_poissons_law(bench):
    one, other = emitter(3e-17, 10), emitter(4e-17, 5)
    spectra = faint(bench, bench.rates([one] * 2))
    likelihood = spectra.likelihood(band=[590, 630] * u.nm)
    counts = spectra.counts.value[0][likelihood.used]
    logs = [poisson.logpmf(counts, likelihood.predict(m).value).sum() for m in (one, other)]
    assert likelihood(one) - likelihood(other) == pytest.approx(logs[0] - logs[1], rel=0.02)
    flux = 3e-17 * FLUX + 10 * line(likelihood.wavelength)
    in_jansky = flux.to("Jy", u.spectral_density(likelihood.wavelength))
    for model in (flux, in_jansky, spectra.predict(one)):
        assert likelihood(model) == pytest.approx(likelihood(one), abs=0.05)
    assert -np.inf < likelihood(-flux) < likelihood(0 * flux) < likelihood(flux)


@pytest.mark.parametrize("trouble", ["detector", "sky"])
def test_intervals_cover_the_truth_at_a_tenth_of_a_photon(bench, trouble):
    mean = bench.rates([emitter(2e-17, 8), sources.dark()])
    mean += (trouble == "sky") * bench.rates([emitter(2e-17, 0)] * 2)
    options = {"bleed": 0.15, "dark": 0.5, "scale": 1.6} if trouble == "detector" else {}
    falls, found = [], []
    for _ in range(100):
        spectra = faint(bench, mean, **options)
        spectra = spectra.subtract_sky(1) if trouble == "sky" else spectra
        likelihood = spectra.likelihood(band=[590, 630] * u.nm)
        shape = line(likelihood.wavelength)

        def cost(strength, likelihood=likelihood, shape=shape):
            return -2 * likelihood(2e-17 * FLUX + strength * shape)

        best = minimize_scalar(cost, bounds=(0, 40), options={"xatol": 0.01})
        falls.append(cost(8) - best.fun)
        found.append(best.x)
    assert np.mean(np.less(falls, 1)) == pytest.approx(0.68, abs=0.12)
    assert np.mean(found) == pytest.approx(8, abs=0.35 * np.std(found))


def test_bad_models_are_refused(bench):
    spectra = faint(bench, bench.true_flat / 1e7)
    likelihood = spectra.likelihood()
    for model in (np.ones(likelihood.wavelength.shape), np.ones(3) * FLUX, 1 * u.m):
        with pytest.raises(MomosError, match="must be a flux density"):
            likelihood(model)
    with pytest.raises(MomosError, match="not finite"):
        likelihood(np.nan * FLUX)
    with pytest.raises(MomosError, match="no usable sample from 900"):
        spectra.likelihood(band=[900, 950] * u.nm)
    with pytest.raises(MomosError, match="2 fibers, but a list of 3"):
        spectra.predict(["flat"] * 3)
