from datetime import datetime

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from momos import MomosError, MomosWarning, sources
from momos.simulation.pointing import unix_seconds
from momos.sources.base import Source

SITE = {"latitude": "-29.015 deg", "longitude": "-70.692 deg", "height": "2380 m"}
PLACE = {"ra": "23:19:58.4", "dec": "-05:09:56", "start": "2023-06-20T07:00:00"}


class Ramp(Source):
    """A star whose photons in each nm grow so steeply that any Doppler shift shows."""

    description = "ramp"

    def __init__(self, stretch=1.0):
        self.stretch = stretch

    def photon_rate(self, edges_nm, instrument):
        return np.diff((edges_nm * self.stretch / 600) ** 20)


@pytest.fixture(scope="module")
def astropys():
    """Return the airmass and 1 + v/c in the middle of a second's exposure."""
    site = EarthLocation.from_geodetic(-70.692, -29.015, 2380)
    star = SkyCoord(PLACE["ra"], PLACE["dec"], unit=(u.hourangle, u.deg))
    when = Time(PLACE["start"]) + 0.5 * u.s
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        airmass = float(star.transform_to(AltAz(obstime=when, location=site)).secz)
        speed = star.radial_velocity_correction(obstime=when, location=site).to_value("km/s")
    assert airmass > 1.5
    assert speed > 25
    return airmass, 1 + speed / 299792.458


def test_airmass_and_doppler_shift_follow_from_the_place_and_time(observe, small, astropys):
    airmass, stretch = astropys
    instrument = small(telescope=SITE, spectrograph={"fibers": 2})
    seen = observe([Ramp(), "sky"], 1, instrument, target="Feige 110 é", **PLACE)
    by_hand = observe([Ramp(stretch), "sky"], 1, instrument, sky=sources.sky(airmass=airmass))
    np.testing.assert_allclose(seen.truth.counts, by_hand.truth.counts, rtol=3e-5, atol=1e-12)
    with h5py.File(seen.path) as file:
        header = dict(file["photons/photontable"].attrs)
    assert (header["OBJECT"], header["UNIXSTR"]) == ("Feige 110 é", 1687244400)
    assert (header["RA"], header["DEC"]) == pytest.approx((349.99333, -5.16556), abs=1e-5)


def test_the_sky_can_be_left_out_and_lamps_never_move(observe, small, astropys):
    instrument = small(telescope=SITE)
    seen = observe(Ramp(), 1, instrument, sky=False, **PLACE).truth.counts
    assert seen.sum() / observe(Ramp()).truth.counts.sum() == pytest.approx(astropys[1] ** 20)
    lamp = observe("lamp", 1, instrument, **PLACE)
    np.testing.assert_array_equal(lamp.truth.counts, observe("lamp").truth.counts)


def test_exposures_at_two_times_share_no_noise(observe):
    first, second = (observe(seconds=0.1, start=1.7e9 + late) for late in (0, 60.5))
    assert not np.array_equal(first.counts, second.counts)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": "2023-06-20T22:00"}, "below the horizon"),
        ({"start": "2023-06-20T05:20"}, "at airmass .* up to 3"),
        ({"start": "2460115.5"}, "from 1972"),
        ({"start": "20 June"}, "Give a time in UTC"),
        ({"dec": None}, "both"),
        ({"target": 3}, "must be text"),
    ],
)
def test_what_cannot_be_observed_is_refused(observe, small, options, cause):
    with pytest.raises(MomosError, match=cause):
        observe(Ramp(), 1, small(telescope=SITE), **PLACE | options)


def test_what_the_pointing_cannot_set_is_named(observe, small):
    with pytest.warns(MomosWarning, match="has no site"):
        observe(Ramp(), **PLACE)
    with pytest.warns(MomosWarning, match="that of 2.5 is not used"):
        observe(Ramp(), 1, small(telescope=SITE), sky=sources.sky(airmass=2.5), **PLACE)
    with pytest.warns(MomosWarning, match="airmass runs from"):
        observe(Ramp(), 3600, small(telescope=SITE), peak_rate=0.01 * u.Hz, **PLACE)


@pytest.mark.parametrize(
    "start",
    [
        "2023-06-20 07:00",
        "2023-06-20T07:00:00Z",
        "2023-06-20T03:00-04:00",
        "1687244400",
        1687244400.0,
        datetime(2023, 6, 20, 7),
        Time("2023-06-20T07:00:00").tdb,
    ],
)
def test_a_start_may_be_written_in_many_ways(start):
    assert unix_seconds(start) == 1687244400
