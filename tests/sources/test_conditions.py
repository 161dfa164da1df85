"""Seeing, the Moon, redshift, and the sky and the bands of the near infrared."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling.models import Moffat2D

from momos import Instrument, MomosError, MomosWarning
from momos.sources import blackbody, lamp, sky, spectrum
from momos.sources.base import under_sky
from momos.sources.samples import integrate

INFRARED = np.linspace(1200, 2500, 65_001)


def in_bands(values, number):
    return values.reshape(number, -1).sum(axis=1)


def test_the_fiber_takes_the_part_of_a_moffat_profile_that_falls_in_it(instrument):
    edges, star = np.array([999.5, 1000.5]), blackbody()
    clear, blurred = (
        sky(airmass=2, seeing=seeing).reaching(star, edges, instrument)
        for seeing in (None, 1.5 * u.arcsec)
    )
    profile = Moffat2D(alpha=4.765)
    profile.gamma = 1.5 * 2**0.6 * 2**-0.2 / profile.fwhm
    x, y = np.meshgrid(*[np.linspace(-12, 12, 1201)] * 2)
    image = profile(x, y)
    assert blurred / clear == pytest.approx(image[np.hypot(x, y) < 1].sum() / image.sum(), 0.005)


def test_seeing_takes_nothing_from_the_sky_or_an_extended_source(saved, instrument):
    patch = spectrum(saved("vacuum wavelength [nm],flux [ph/s/m2/um/arcsec2]", [300, 900], [9, 9]))
    edges = np.linspace(500, 600, 11)
    rates = [
        under_sky(patch, sky(seeing=seeing)).photon_rate(edges, instrument)
        for seeing in (None, 3 * u.arcsec)
    ]
    np.testing.assert_array_equal(*rates)


@pytest.mark.parametrize(("lit", "apart"), [(1, 60), (0.5, 30), (0.25, 70)])
def test_moonlight_in_v_is_near_that_of_krisciunas_and_schaefer(lit, apart):
    edges = np.array([540.0, 550])
    night = sky(airmass=1.2, moon=lit, moon_separation=apart * u.deg, moon_altitude=50 * u.deg)
    ours = (night.radiance(edges) - sky().radiance(edges))[0] / 10
    angle, k = np.degrees(np.arccos(2 * lit - 1)), 0.13
    scattering = 10**5.36 * (1.06 + np.cos(np.radians(apart)) ** 2) + 10 ** (6.15 - apart / 40)
    nanolamberts = scattering * 10 ** (-0.4 * (3.84 + 0.026 * angle + 4e-9 * angle**4))
    nanolamberts *= 10 ** (-0.4 * k * 1.29) * (1 - 10 ** (-0.4 * k * 1.2))
    magnitude = (20.7233 - np.log(nanolamberts / 34.08)) / 0.92104
    assert -2.5 * np.log10(ours / 1.01e8) == pytest.approx(magnitude, abs=0.35)


def test_moonlight_is_as_close_to_skycalc_as_the_manual_says(shared_data):
    table = fits.getdata(shared_data / "sky" / "skytable_LaSilla_z1.1_pwv5.0_full_moon_dl0.1.fits")
    edges, air = np.linspace(320, 1200, 8801), {"airmass": 1.1, "pwv": 5 * u.mm}
    place = dict.fromkeys(("moon_separation", "moon_altitude"), 57 * u.deg)
    ours = sky(**air, **place, moon=0.9728).radiance(edges) - sky(**air).radiance(edges)
    ratio = in_bands(ours, 44) / in_bands(
        integrate(table["lam"], table["flux_sml"] / 1e3, edges), 44
    )
    assert abs(ratio - 1).max() < 0.09


def test_the_infrared_is_as_close_to_skycalc_as_the_manual_says(shared_data):
    model, table = sky(), sky(table=shared_data / "sky" / "FTN_a12_pwv035.fits")
    for name, most in (("transmission", 0.0085), ("radiance", 0.105)):
        ours, theirs = (in_bands(getattr(each, name)(INFRARED), 65) for each in (model, table))
        assert np.median(abs(ours / theirs - 1)) < most


def test_the_infrared_sky_has_its_known_brightness_and_its_opaque_bands():
    radiance, passed = sky().radiance(INFRARED), sky().transmission(INFRARED)
    nm = INFRARED[1:]
    # Good sites have H of 13.5 to 14.5 a square arcsecond; H = 0 is 9.3e6 photons/s/m²/nm.
    in_h = radiance[(nm > 1510) & (nm < 1780)].sum() / 270
    assert 13.5 < -2.5 * np.log10(in_h / 9.3e6) < 14.7
    assert passed[abs(nm - 1370) < 8].max() < 0.2 < 0.95 < passed[abs(nm - 1545) < 8].min()
    strongest = nm[np.argmax(radiance * (abs(nm - 1505) < 15))]
    assert strongest == pytest.approx(1505.55, abs=0.1)  # The Q1(1) line of OH (3, 1).


def test_the_sky_says_where_it_is_not_right():
    sky().check_covers(900, 1800)
    with pytest.warns(MomosWarning, match="warm telescope"):
        sky().check_covers(1500, 2400)


@pytest.mark.parametrize(("band", "jansky"), [("J", 1594), ("H", 1024), ("Ks", 666.7)])
def test_infrared_zero_points_are_those_of_2mass(saved, band, jansky):
    level = spectrum(saved("vacuum wavelength [nm],flux [Jy]", [900, 2600], [jansky] * 2))
    assert level.magnitude(band) == pytest.approx(0, abs=0.025)
    assert level.magnitude(f"twomass-{band}") == pytest.approx(-2.5 * np.log10(jansky / 3631), 1e-3)


def test_a_redshifted_blackbody_is_a_cooler_one_with_the_same_energy():
    edges, far = np.linspace(900, 1800, 10), {"radius": 1 * u.R_sun, "distance": 1 * u.Mpc}
    shifted, cool = blackbody(12000 * u.K, redshift=2, **far), blackbody(4000 * u.K, **far)
    np.testing.assert_allclose(shifted.photon_flux(edges), 3**4 * cool.photon_flux(edges), 1e-4)
    assert blackbody(redshift=2, magnitude=19, band="J").magnitude("J") == pytest.approx(19)


def test_a_lamps_lines_take_a_redshift(line_center):
    rate = lamp("hg", redshift=0.25).photon_rate
    found = line_center(lambda edges: rate(edges, Instrument.load()), 682.78, 0.1)
    assert found == pytest.approx(546.2268 * 1.25, abs=2e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sky(moon=50), "from 0 to 1"),
        (lambda: sky(moon_altitude=30 * u.deg), "needs its phase"),
        (lambda: sky(moon=1, moon_altitude=80 * u.deg, moon_separation=120 * u.deg), "not 120"),
        (lambda: sky(seeing=0.8), "no unit"),
        (lambda: blackbody(redshift=-1), "redshift"),
        (lambda: blackbody(band="twomass-Q"), "Unknown band"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(MomosError, match=message):
        make()
