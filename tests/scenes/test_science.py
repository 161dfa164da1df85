"""From simulated photons to the quantities that an astronomer wants."""

from itertools import pairwise

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import models
from scipy.ndimage import median_filter
from specutils import SpectralRegion, Spectrum
from specutils.analysis import equivalent_width
from specutils.fitting import fit_lines
from specutils.manipulation import extract_region

from momos import sources
from momos.planning.design import design

FLAM = u.erg / u.s / u.cm**2 / u.AA
FIVE_FIBERS = {
    "spectrograph.fibers": 5,
    "spectrograph.resolving_power": 1000,
    "detector.pixels": 512,
    "detector.pixel_size": "80 um",
    "telescope.fiber_diameter": "40 arcsec",
    "faults.shift": [0, 2.5, -4.25, 6.1, 1],
    "faults.reversed": [False, True, False, False, False],
}
STARS = [(5000, 10.8), (5800, 11.0), (7000, 11.1), (8500, 10.9)]
LINES = np.linspace(420, 740, 41)
DEPTH, SIGMA = 0.6, 0.06


def band_means(star, edges):
    fine = np.linspace(edges[0], edges[-1], 50 * (len(edges) - 1) + 1)
    photons = star.photon_flux(fine) / np.diff(fine) * u.ph / u.s / u.m**2 / u.nm
    flux = photons.to(FLAM, u.spectral_density((fine[1:] + fine[:-1]) / 2 * u.nm))
    return flux.reshape(-1, 50).mean(axis=1)


def test_four_stars_and_a_sky_fiber(make_observatory):
    night = make_observatory(FIVE_FIBERS, 15)
    stars = [sources.blackbody(kelvin * u.K, magnitude=v) for kelvin, v in STARS]
    standard = sources.blackbody(7000 * u.K, magnitude=10.5)
    field = night.observe([*stars, "sky"], 15, sky=True)
    observed = night.observe([standard, *["sky"] * 4], 12, sky=True)
    assert field.counts[4].sum() > 0.04 * field.counts[0].sum()
    result = field.subtract_sky(4).calibrate_flux(observed.subtract_sky(4), standard, fiber=0)
    edges = np.arange(400, 761, 10.0)
    for fiber, star in enumerate(stars):
        ratio = result.merge(fiber, edges=edges * u.nm).flux / band_means(star, edges)
        np.testing.assert_allclose(ratio.to_value(""), 1, atol=0.02)
        steps = [step_between(red, blue) for red, blue in pairwise(result.orders(fiber))]
        np.testing.assert_allclose(steps, 0, atol=0.02)


def step_between(red, blue):
    """Compare two orders where both are bright enough to matter."""
    wavelength = red.spectral_axis.value
    other, error = (
        np.interp(wavelength, blue.spectral_axis.value, values, np.nan, np.nan)
        for values in (blue.flux.value, blue.uncertainty.array)
    )
    noise = np.hypot(error, red.uncertainty.array)
    shared = np.isfinite(noise) & ~red.mask
    weight = 1 / median_filter(noise[shared], 15) ** 2
    return (weight @ red.flux.value[shared]) / (weight @ other[shared]) - 1


@pytest.fixture(scope="module")
def template():
    wavelength = np.arange(320, 860, 0.01)
    lines = sum(DEPTH * np.exp(-0.5 * ((wavelength - at) / SIGMA) ** 2) for at in LINES)
    return Spectrum(spectral_axis=wavelength * u.nm, flux=(1 - lines) * u.Unit("ph / (s m2 nm)"))


@pytest.fixture(scope="module")
def normalized(observatory, template):
    moving = sources.spectrum(
        template, medium="vacuum", magnitude=10, radial_velocity=30 * u.km / u.s
    )
    merged = observatory.observe(moving, 5).merge()
    merged = extract_region(merged, SpectralRegion(410 * u.nm, 750 * u.nm))
    clear = np.abs(merged.spectral_axis.value[:, None] - LINES).min(axis=1) > 1
    return merged / merged.flux[clear].mean()


def test_specutils_recovers_a_velocity(normalized):
    speeds = []
    for rest in LINES:
        near = extract_region(normalized, SpectralRegion((rest - 1) * u.nm, (rest + 1) * u.nm))
        line = fit_lines(near - 1, models.Gaussian1D(-0.3, rest * u.nm, 0.1 * u.nm))
        speeds.append(299792.458 * (line.mean.value / rest - 1))
    assert np.mean(speeds) == pytest.approx(30, abs=2)


def test_specutils_recovers_equivalent_widths_within_their_errors(normalized):
    pulls = []
    for rest in LINES:
        region = SpectralRegion((rest - 0.5) * u.nm, (rest + 0.6) * u.nm)
        width = equivalent_width(normalized, regions=region).to_value("nm")
        near = extract_region(normalized, region)
        error = np.linalg.norm(near.uncertainty.array * np.diff(near.spectral_axis.bin_edges.value))
        pulls.append((width - DEPTH * SIGMA * np.sqrt(2 * np.pi)) / error)
    assert abs(np.mean(pulls)) < 0.5
    assert 0.7 < np.std(pulls) < 1.3


def test_design_predicts_the_snr_of_a_reduction(observatory):
    star = sources.blackbody(magnitude=11)
    spectra = observatory.observe(star, 5, sky=True)
    forecast = design(observatory.instrument, source=star, exptime=5 * u.s, sky=True)
    predicted = forecast.samples["snr"].reshape(spectra.quality.shape)
    found = (spectra.counts / spectra.error).value
    for order in range(5):
        bright = (predicted[0, order] > 5) & (spectra.quality[0, order] == 0)
        ratio = found[0, order][bright].mean() / predicted[0, order][bright].mean()
        assert ratio == pytest.approx(1, abs=0.02)
    merged = extract_region(spectra.merge(), SpectralRegion(392 * u.nm, 773 * u.nm))
    median = np.nanmedian(merged.flux.value / merged.uncertainty.array)
    assert median == pytest.approx(forecast.median_snr, rel=0.02)
