from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from specutils import Spectrum

from momos import sources
from momos.errors import CalibrationError, MomosError, MomosWarning
from momos.quality import Quality
from momos.sources.base import under_sky
from momos.spectra.flux import calibrate_flux
from momos.spectra.merging import Rebinning, merge
from momos.spectra.sky import subtract_sky

FLAM = u.erg / u.s / u.cm**2 / u.AA
WAVELENGTH = np.arange(320, 860, 0.02)
BANDS = Rebinning(edges=np.arange(400, 771, 10) * u.nm)


def star(flux, wavelength=WAVELENGTH):
    spectrum = Spectrum(spectral_axis=wavelength * u.nm, flux=flux * FLAM)
    return sources.spectrum(spectrum, medium="vacuum")


LEVEL = 1e-13
TARGET = star(np.full(len(WAVELENGTH), LEVEL))


@pytest.fixture(scope="module")
def bench(make_bench):
    return make_bench({"spectrograph.fibers": 2, "faults.shift": [0, 4.5]})


@pytest.fixture(scope="module")
def target(bench):
    return bench.observe([TARGET] * 2, 3000, noise=False)


def test_flux_comes_back_through_the_air_in_another_fiber(bench):
    air = sources.sky()

    def observe(source, seconds):
        rates = bench.rates([under_sky(source, air)] * 2) - bench.rates([air] * 2)
        return bench.draw(seconds * rates.clip(0), seconds)

    standard = sources.blackbody(9000 * u.K, magnitude=10)
    exposures = observe(TARGET, 900), observe(standard, 100)
    merged = merge(calibrate_flux(*exposures, standard, fiber=0), 1)
    np.testing.assert_allclose(BANDS.apply(merged).flux, LEVEL, rtol=0.01)
    a_band = np.abs(merged.wavelength - 764) < 4
    pulls = (merged.flux - LEVEL) / np.sqrt(merged.variance)
    assert pulls[a_band].std() < 1.5
    assert np.nanstd(pulls) == pytest.approx(1, abs=0.15)
    left = merge(calibrate_flux(*exposures, standard, fiber=0, telluric=False), 1)
    assert left.flux[a_band].min() < 0.6 * LEVEL


def test_lines_that_a_coarse_reference_blurs_leave_no_mark(bench, target):
    lines = sum(0.6 / (1 + ((WAVELENGTH - at) / 0.7) ** 2) for at in (410.3, 434.2, 486.3, 656.5))
    flux = 1e-12 * (1 - lines)
    coarse = star(*(values.reshape(-1, 100).mean(axis=1) for values in (flux, WAVELENGTH)))
    merged = merge(calibrate_flux(target, bench.observe([star(flux)] * 2, 100), coarse, fiber=0), 0)
    inside = (merged.wavelength > 400) & (merged.wavelength < 770)
    np.testing.assert_allclose(merged.flux[inside], LEVEL, rtol=0.02)


def test_a_calspec_file_serves_as_the_reference(bench, target, shared_data):
    path = next((shared_data / "stars").glob("feige110*"))
    observed = bench.observe([sources.spectrum(path)] * 2, 300)
    result = calibrate_flux(target, observed, path, fiber=1)
    np.testing.assert_allclose(BANDS.apply(merge(result, 0)).flux, LEVEL, rtol=0.01)
    assert result.provenance.inputs["reference"] == [str(path)]


def test_wavelengths_past_the_reference_are_flagged(target):
    blue = WAVELENGTH[WAVELENGTH < 600]
    with pytest.warns(MomosWarning, match="no response for"):
        result = calibrate_flux(target, target, star(np.full(len(blue), LEVEL), blue), fiber=0)
    assert np.all(result.flux_quality[result.wavelength > 600.5] & Quality.NO_RESPONSE)
    assert not result.flux_quality[np.abs(result.wavelength - 520) < 79].any()


def test_a_standard_with_its_sky_left_in_is_warned_of(target):
    with pytest.warns(MomosWarning, match="not from the standard"):
        calibrate_flux(subtract_sky(target, 1), target, TARGET, fiber=0)


def test_mistakes_are_refused(bench, target):
    with pytest.raises(MomosError, match="Say which holds the star"):
        calibrate_flux(target, target, TARGET)
    with pytest.raises(MomosError, match="no absolute scale"):
        calibrate_flux(target, target, sources.flat(), fiber=0)
    with pytest.raises(CalibrationError, match="no response at any"):
        calibrate_flux(target, bench.draw(0 * target.counts), TARGET, fiber=0)
    other = replace(target, flat=target.flat._replace(value=target.flat.value**1.01))
    with pytest.raises(CalibrationError, match="different flats"):
        calibrate_flux(target, other, TARGET, fiber=0)
