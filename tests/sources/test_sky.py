import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from momos.errors import MomosError, MomosWarning
from momos.sources import blackbody, flat, sky
from momos.sources.atmosphere import hydroxyl_band, oxygen_band
from momos.sources.base import under_sky
from momos.sources.samples import integrate

FINE = np.linspace(330, 850, 52_001)
PARANAL = "FTN_a12_pwv035.fits"
LA_SILLA = "skytable_LaSilla_z1.1_pwv5.0_full_moon_dl0.1.fits"
RADIANCE = "radiance_Paranal_z1.5_pwv3.5_new_moon_R60000.dat"


def departure(ours, theirs):
    """Return the median and the largest relative difference in bands of 10 nm."""
    ratio = ours.reshape(-1, 1000).sum(axis=1) / theirs.reshape(-1, 1000).sum(axis=1)
    return np.median(np.abs(ratio - 1)), np.abs(ratio - 1).max()


@pytest.mark.parametrize(("name", "airmass", "pwv"), [(PARANAL, 1.2, 3.5), (LA_SILLA, 1.1, 5)])
def test_the_offline_sky_is_as_close_to_skycalc_as_the_manual_says(shared_data, name, airmass, pwv):
    model, table = sky(airmass=airmass, pwv=pwv * u.mm), sky(table=shared_data / "sky" / name)
    assert np.less(
        departure(model.transmission(FINE), table.transmission(FINE)), (0.0045, 0.0265)
    ).all()
    columns = fits.getdata(shared_data / "sky" / name)
    moonless = table.radiance(FINE) - integrate(columns["lam"], columns["flux_sml"] / 1e3, FINE)
    assert np.less(departure(model.radiance(FINE), moonless), (0.0155, 0.115)).all()


def test_airglow_at_another_airmass_and_its_lines(shared_data, line_center):
    with pytest.warns(MomosWarning, match="looks like SkyCalc's radiance"):
        table = sky(table=shared_data / "sky" / RADIANCE, airmass=1.5)
    model = sky(airmass=1.5)
    assert np.less(departure(model.radiance(FINE), table.radiance(FINE)), (0.0315, 0.125)).all()
    bands = [hydroxyl_band(*levels) for levels in ((9, 3), (6, 1), (8, 3), (9, 4), (5, 1), (6, 2))]
    for wavenumber, share in [*bands, oxygen_band(0, 1, 190)]:
        for line in 1e7 / wavenumber[np.argsort(share)[-3:]]:
            assert line_center(table.radiance, line, 0.06) == pytest.approx(line, abs=0.012)
    with pytest.warns(MomosWarning, match="has no transmission"):
        np.testing.assert_array_equal(table.transmission(FINE), model.transmission(FINE))


def test_the_red_oxygen_line_and_the_a_band(line_center):
    assert line_center(sky().radiance, 630.2, 0.1) == pytest.approx(630.2046, abs=1e-3)
    beside, inside = sky().transmission(np.array([757.0, 759.4, 761.4]))
    assert beside > 0.9 > 0.5 > inside


def test_extinction_follows_the_airmass():
    edges = np.array([440.0, 441])
    one, two = (sky(airmass=airmass).transmission(edges)[0] for airmass in (1, 2))
    assert two == pytest.approx(one**2)
    assert -2.5 * np.log10(one) == pytest.approx(0.24, abs=0.02)


def test_a_star_under_the_sky_is_dimmed_and_gains_airglow(instrument):
    star, night = blackbody(magnitude=20), sky()
    airglow = night.radiance(FINE) * np.pi * 0.5  # A fiber of 1 arcsec radius, on 0.5 m².
    expected = star.photon_rate(FINE, instrument) * night.transmission(FINE) + airglow
    np.testing.assert_allclose(under_sky(star, night).photon_rate(FINE, instrument), expected)
    blank = under_sky(sky(airmass=2), night)
    np.testing.assert_allclose(blank.photon_rate(FINE, instrument), airglow)


def test_a_lamp_under_the_sky_is_only_absorbed(instrument):
    with pytest.warns(MomosWarning, match="adds no airglow"):
        rate = under_sky(flat(), sky()).photon_rate(FINE, instrument)
    np.testing.assert_allclose(rate, 0.01 * sky().transmission(FINE))


def test_a_text_table_of_radiance_and_transmission(saved, instrument):
    header = "vacuum wavelength [nm],flux [ph/s/m2/um/arcsec2],transmission"
    path = saved(header, [500, 900], [2e3, 2e3], [0.5, 0.5])
    with pytest.warns(MomosWarning, match="its own airmass"):
        table = sky(table=path, airmass=2)
    edges = np.array([600.0, 610])
    assert (table.radiance(edges), table.transmission(edges)) == (pytest.approx(20), 0.5)
    with pytest.warns(MomosWarning, match="does not cover"):
        table.photon_rate(edges, instrument)


def test_mistakes_are_named(saved):
    star = saved("vacuum wavelength [nm],flux [Jy]", [300, 900], [1, 1])
    for options, message in [
        ({"airmass": 0.5}, "from 1 to 3"),
        ({"pwv": 3}, "no unit"),
        ({"table": star}, "not a sky's radiance"),
        ({"table": star, "skycalc": True}, "not both"),
    ]:
        with pytest.raises(MomosError, match=message):
            sky(**options)


def test_the_offline_sky_warns_outside_its_range(instrument):
    infrared = instrument.replace(
        {"bandpass": ["900 nm", "3000 nm"], "spectrograph.orders": [1, 4]}
    )
    with pytest.warns(MomosWarning, match="holds from 300 to 2500 nm"):
        sky().photon_rate(FINE, infrared)
