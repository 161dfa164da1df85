import subprocess
import sys
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, Angle, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from hypothesis import given
from hypothesis import strategies as st

from momos import MomosError, MomosWarning, ObservationInfo
from momos.events.observation import joined
from momos.readers.coordinates import parse_coordinates

START = 1.7251e9 + 60000
SEEN = ObservationInfo("Feige 110", 349.993, -5.166, START, START + 3600, (-29.015, -70.692, 2380))


def test_corrections_are_astropys_at_the_photons_mean_time():
    seen = replace(SEEN, mean_time=START + 600)
    site = EarthLocation(lat=-29.015 * u.deg, lon=-70.692 * u.deg, height=2380 * u.m)
    star = SkyCoord(349.993 * u.deg, -5.166 * u.deg)
    when = Time(START + 600, format="unix", location=site)
    hour = Time(START + np.arange(30, 3600, 60), format="unix")
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        velocity, delay = (
            star.radial_velocity_correction(obstime=when),
            when.light_travel_time(star),
        )
        secant = star.transform_to(AltAz(obstime=hour, location=site)).secz.value
        assert abs(seen.barycentric_time() - (when.tdb + delay)) < 0.1 * u.us
    assert abs(seen.barycentric_velocity() - velocity) < 1 * u.mm / u.s
    assert abs(SEEN.barycentric_velocity() - velocity) > 10 * u.m / u.s
    assert abs(seen.barycentric_delay() - delay.to(u.s)) < 0.1 * u.us
    assert SEEN.airmass() == pytest.approx(secant.mean(), abs=5e-4)
    assert abs(SEEN.airmass(SEEN.time) - secant.mean()) > 4e-3


def test_without_a_site_the_earths_centre_stands_in():
    nowhere = replace(SEEN, site=None)
    assert 1 < abs(nowhere.barycentric_velocity() - SEEN.barycentric_velocity()).value < 470
    assert 0 < abs(nowhere.barycentric_delay() - SEEN.barycentric_delay()).value < 0.0214
    with pytest.raises(MomosError, match="needs the site"):
        nowhere.airmass()


def test_an_object_below_the_horizon_is_refused():
    with pytest.raises(MomosError, match="below the horizon"):
        replace(SEEN, ra=170.0).airmass()


def test_a_date_past_the_tables_is_said_and_still_corrected():
    with pytest.warns(MomosWarning, match="past the Earth-orientation tables") as caught:
        later = SEEN.barycentric_velocity(SEEN.time + 40 * 365.25636 * 86400)
    assert len(caught) == 1
    assert abs(later - SEEN.barycentric_velocity()) < 1 * u.km / u.s


def test_a_header_gives_back_what_it_was_given():
    seen = replace(SEEN, object="α Cen 'B' & 100%", mean_time=START + 0.123456)
    header = fits.Header([(key, *card) for key, card in seen.cards().items()])
    assert ObservationInfo.from_header(fits.Header.fromstring(header.tostring())) == seen
    assert Time(header["DATE-OBS"]).unix == pytest.approx(START, abs=1e-6)
    assert Time(header["MJD-END"], format="mjd").unix == pytest.approx(START + 3600, abs=1e-5)
    place = EarthLocation(*(header[f"OBSGEO-{axis}"] for axis in "XYZ"), unit="m")
    assert place.lon.deg == pytest.approx(-70.692)


def test_only_observations_of_one_object_join():
    later = ObservationInfo("feige_110", start=START + 4000, end=START + 5000)
    assert joined([later, SEEN], "ab").end == START + 5000
    assert joined([later, SEEN], "ab").ra == SEEN.ra
    for other in (replace(later, object="Feige 11"), replace(SEEN, object=None, dec=-5.0)):
        with pytest.raises(MomosError, match="b and c are of different objects"):
            joined([ObservationInfo(), SEEN, other], "abc")


@given(st.floats(0, 359.99), st.floats(-90, 90), st.sampled_from([":", " ", "fromunit"]))
def test_coordinates_are_read_as_astropy_writes_them(ra, dec, sep):
    east = Angle(ra, "deg").to_string("hourangle", sep=sep, precision=5)
    north = Angle(dec, "deg").to_string(sep=sep, precision=4)
    assert parse_coordinates(east, north) == pytest.approx((ra, dec), abs=1e-6)
    assert parse_coordinates(repr(ra), dec * u.deg) == (ra, dec)


def test_typeset_coordinates_are_read():
    assert parse_coordinates("15°30′", "−00° 30′ 36″") == pytest.approx((15.5, -0.51))
    assert parse_coordinates("1,5h", "-0,5 deg") == (22.5, -0.5)


@pytest.mark.parametrize(
    "place", [("25:00:00", 0), (10, 91), (10, ""), ("1:61:00", 0), ("nan", 0), (1, "2h"), ("x", 1)]
)
def test_what_is_no_place_is_refused(place):
    with pytest.raises(MomosError, match=r"right ascension|declination"):
        parse_coordinates(*place)


def test_keywords_do_not_load_the_slow_parts_of_astropy():
    code = (
        "import sys, momos; momos.ObservationInfo('a', 1, 2, 3e8, 4e8, (5, 6, 7)).cards();"
        "sys.exit('astropy.coordinates' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
