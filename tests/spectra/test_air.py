"""Extinction, telluric bands and the barycentre, through air that is not the simulator's."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from specutils import Spectrum

from momos import MomosError, MomosWarning, ObservationInfo, Spectra, sources
from momos.sources.base import under_sky
from momos.spectra.extinction import load_curve
from momos.spectra.flux import on_scale_of
from momos.spectra.standards import Standard

FLAM = u.erg / u.s / u.cm**2 / u.AA
WAVELENGTH = np.arange(320, 900, 0.05)
BANDS = np.arange(400, 781, 10) * u.nm
LEVEL = 1e-13
HOT = 1e-12 * (WAVELENGTH / 550) ** -3
SEEN = ObservationInfo("a", 349.993, -5.166, 1.7568e9, 1.7568e9 + 600, (-29.015, -70.692, 2380))


def star(flux, wavelength=WAVELENGTH):
    spectrum = Spectrum(
        spectral_axis=wavelength * u.nm, flux=flux * np.ones(len(wavelength)) * FLAM
    )
    return sources.spectrum(spectrum, medium="vacuum")


def haze(wavelength):
    """Magnitudes for each airmass at a low, dusty site."""
    return 0.05 + 0.14 * (wavelength / 500) ** -4 + 0.12 * (wavelength / 500) ** -1


def bands(airmass, power=0.8):
    lines = 0.6 + 0.4 * np.cos(WAVELENGTH * 9)
    shapes = [
        depth * np.exp(-(((WAVELENGTH - at) / 3.5) ** 4)) for at, depth in ((764, 0.8), (691, 0.2))
    ]
    return np.exp(-sum(shapes) * lines * airmass**power)


@pytest.fixture(scope="module")
def bench(make_bench):
    size = {"detector.pixels": 1024, "detector.pixel_size": "40 um"}
    return make_bench({**size, "spectrograph.resolving_power": 1700}, flat_peak=1e6)


@pytest.fixture(scope="module")
def look(bench):
    def observe(flux, airmass, *, cloud=1.0, lines=True):
        passed = (
            cloud * 10 ** (-0.4 * haze(WAVELENGTH) * airmass) * (bands(airmass) if lines else 1)
        )
        exposure = bench.observe([star(flux * passed)], 3000, noise=False)
        return Spectra(exposure).with_observation(airmass=airmass)

    return observe


def ratio(spectra):
    return spectra.merge(edges=BANDS).flux.value / LEVEL


def test_standards_at_two_airmasses_give_the_sites_own_air(look):
    result = look(LEVEL, 2.4).calibrate_flux([look(HOT, 1.1), look(HOT, 1.8)], star(HOT))
    np.testing.assert_allclose(ratio(result), 1, atol=0.01)
    assert "fitted to 2 exposures" in result.steps["extinction"]


def test_one_standard_takes_the_mean_curve_and_the_bands_growth(bench):
    def observe(source, airmass):
        air = sources.sky(airmass=airmass, pwv=8 * u.mm)
        rates = bench.rates([under_sky(source, air)]) - bench.rates([air])
        return Spectra(bench.draw(3000 * rates.clip(0), 3000, noise=False))

    target, standard = observe(star(LEVEL), 2), observe(star(HOT), 1)
    blind = ratio(target.calibrate_flux(standard, star(HOT)))
    assert max(blind[1], blind[36]) < 0.85
    placed = target.with_observation(airmass=2)
    result = placed.calibrate_flux(standard.with_observation(airmass=1), star(HOT))
    np.testing.assert_allclose(ratio(result), 1, atol=0.01)
    assert "mean curve" in result.steps["extinction"]
    with pytest.warns(MomosWarning, match="same air"):
        placed.calibrate_flux(standard, star(HOT))


def test_a_users_curve_serves_in_any_order_and_survives_a_file(look, tmp_path):
    nm = np.arange(330, 900, 10.0)
    np.savetxt(tmp_path / "site.dat", np.column_stack([10 * nm, haze(nm)]))
    target, standard = look(LEVEL, 2.2, lines=False), look(HOT, 1.2, lines=False)
    before = target.correct_extinction(tmp_path / "site.dat").calibrate_flux(standard, star(HOT))
    mean = target.calibrate_flux(standard, star(HOT))
    mean.write(tmp_path / "mean.fits")
    after = Spectra.read(tmp_path / "mean.fits").correct_extinction(tmp_path / "site.dat")
    assert ratio(mean).max() < 0.95
    for result in (before, after):
        np.testing.assert_allclose(ratio(result), 1, atol=0.004)
    # Release 1.0.0 would drop the correction in silence, and must go on reading the rest.
    target.write(tmp_path / "plain.fits")
    assert [fits.getval(tmp_path / f"{n}.fits", "FORMATV") for n in ("mean", "plain")] == [2, 1]


def test_a_transmission_is_not_taken_for_an_extinction(tmp_path):
    nm = np.arange(330, 900, 10.0)
    np.savetxt(tmp_path / "passed.dat", np.column_stack([nm, 10 ** (-0.4 * haze(nm))]))
    with pytest.raises(MomosError, match="not an extinction"):
        load_curve(tmp_path / "passed.dat")


def test_a_standard_behind_cloud_is_left_out(look):
    standards = [look(HOT, 1.1), look(HOT, 1.5, cloud=0.6), look(HOT, 1.9)]
    with pytest.warns(MomosWarning, match="not used"):
        result = look(LEVEL, 2.0).calibrate_flux(standards, star(HOT))
    np.testing.assert_allclose(ratio(result), 1, atol=0.01)


def coarse(flux, width):
    """Bin a spectrum as a table of standards is binned."""
    size = round(width / 0.05)
    whole = len(flux) // size * size
    return (values[:whole].reshape(-1, size).mean(axis=1) for values in (flux, WAVELENGTH))


@pytest.mark.parametrize("width", [1.6, 5.0])
@pytest.mark.parametrize("blanked", [None, (757, 771), (762, 763.5), (683, 740)])
def test_bands_in_a_reference_or_99_for_them_do_not_reach_the_target(look, width, blanked):
    flux, wavelength = coarse(HOT * bands(1.3), width)
    if blanked:
        flux[(wavelength > blanked[0]) & (wavelength < blanked[1])] = 1e-48
    result = look(LEVEL, 1.5).calibrate_flux(look(HOT, 1.5), star(flux, wavelength))
    np.testing.assert_allclose(ratio(result), 1, atol=0.01)
    assert "bridged" in result.steps["flux"]


def test_99_outside_the_bands_is_flagged(look):
    flux, wavelength = coarse(HOT, 1.6)
    flux[np.abs(wavelength - 520) < 4] = 1e-48
    merged = look(LEVEL, 1.5).calibrate_flux(look(HOT, 1.5), star(flux, wavelength)).merge()
    inside = np.abs(merged.spectral_axis.value - 520) < 30
    assert merged.mask[np.abs(merged.spectral_axis.value - 520) < 3].all()
    np.testing.assert_allclose(merged.flux.value[inside & ~merged.mask], LEVEL, rtol=0.01)


@pytest.mark.filterwarnings("ignore:fhr7596")
def test_real_references_are_mended_only_if_taken_from_the_ground(look, shared_data):
    exposure = look(HOT, 1.5)._extraction
    ground = Standard.measure(exposure, shared_data / "stars" / "fhr7596.dat", 0)
    space = Standard.measure(exposure, next((shared_data / "stars").glob("feige110*")), 0)
    assert (ground.mended, space.mended) == (True, False)
    a_band = np.abs(ground.wavelength - 764) < 8
    np.testing.assert_allclose(ground.lines.value[a_band], space.lines.value[a_band], rtol=0.03)


def test_without_tellurics_the_continuum_beside_the_bands_is_right(look):
    result = ratio(look(LEVEL, 1.5).calibrate_flux(look(HOT, 1.5), star(HOT), telluric=False))
    passed = np.histogram(WAVELENGTH, BANDS.value, weights=bands(1.5))[0] / 200
    assert passed.min() < 0.7
    np.testing.assert_allclose(result, passed, atol=0.01)


def test_a_featureless_star_removes_the_bands_by_itself(look):
    target, clear = look(LEVEL, 1.6), look(LEVEL, 1.6, lines=False)
    result = target.correct_telluric(look(HOT, 1.6))
    np.testing.assert_allclose(ratio(result), ratio(clear), rtol=0.01)
    # The lines go only once, whether or not the flux step is told to leave them.
    for telluric in (True, False):
        flux = result.calibrate_flux(look(HOT, 1.6), star(HOT), telluric=telluric)
        np.testing.assert_allclose(ratio(flux), 1, atol=0.01)
    with pytest.raises(MomosError, match="removed already"):
        target.calibrate_flux(look(HOT, 1.6), star(HOT)).correct_telluric(look(HOT, 1.6))


def test_the_barycentre_stretches_wavelengths_by_the_earths_velocity(look, tmp_path):
    spectra = Spectra(look(LEVEL, 1.5)._extraction.observed(replace(SEEN, ra=40.0)))
    velocity = spectra.observation.barycentric_velocity().value
    assert velocity > 2e4  # In September the Earth heads for a right ascension of 70 degrees.
    spectra.to_barycentric().write(tmp_path / "moved.fits")
    moved = Spectra.read(tmp_path / "moved.fits")
    for before, after in ((spectra[0], moved[0]), (spectra.merge(), moved.merge())):
        stretch = after.spectral_axis.value / before.spectral_axis.value
        np.testing.assert_allclose(299_792_458 * (stretch - 1), velocity, atol=0.01)
    assert moved.observation == spectra.observation
    assert np.array_equal(moved.wavelength, spectra.wavelength)
    with pytest.raises(MomosError, match="needs the object's coordinates"):
        look(LEVEL, 1.5).to_barycentric()
    with pytest.raises(MomosError, match="taken already"):
        moved.with_observation(ra=1, dec=2)


def test_a_flat_lamp_that_changed_colour_is_put_on_the_others_scale(look):
    first = look(LEVEL, 1.5)._extraction
    reddened = first.flat._replace(value=0.8 * first.flat.value * (first.wavelength / 600) ** 2)
    tied = on_scale_of(replace(first, flat=reddened), first)
    lit = first.flat.value > 0.01
    np.testing.assert_allclose(tied.flat.value[lit], first.flat.value[lit], rtol=1e-3)
