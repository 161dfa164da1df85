"""Absolute times, and the files that other timing tools read."""

import warnings

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time
from astropy.utils import iers
from pulsars import CRAB, SITE, UNIX_START, expose, pulse

import momos
from momos.errors import MomosWarning

PERIOD, SECONDS, GAP = 0.0337, 40, (12.0, 13.5)


def at_barycentre(seconds):
    place = EarthLocation.from_geodetic(SITE["longitude"], SITE["latitude"], SITE["height"])
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        time = Time(UNIX_START, seconds, format="unix", location=place)
        arrival = time.tdb + time.light_travel_time(SkyCoord(CRAB["RA"], CRAB["DEC"], unit="deg"))
    return Time(arrival.jd1, arrival.jd2, format="jd", scale="tdb")


@pytest.fixture(scope="module")
def stingray():
    # It warns of the optional packages that it would run faster with.
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip("stingray")


@pytest.fixture(scope="module")
def crab(lab, calibration, bench):
    """A pulsar that is regular at the barycentre, with a gap in the recording."""
    start, end = at_barycentre([0, SECONDS])
    stretch = (end - start).sec / SECONDS - 1
    assert abs(stretch) * SECONDS > 0.05 * PERIOD
    parts = [(lab.flat(1), None), (lab.flat(10), pulse(PERIOD, 0.2, 0.22, lambda t: stretch * t))]
    expose(lab, bench / "crab.h5", parts, SECONDS, 9, **CRAB)
    with h5py.File(bench / "crab.h5", "a") as file:
        file["momos/gaps"] = [[-1, int(GAP[0] * 1e6), int(GAP[1] * 1e6)]]
    return bench / "crab.h5", calibration


def reduce(function, *arguments, **options):
    with pytest.warns(MomosWarning, match="lost data"):
        return function(*arguments, **options)


def test_a_fold_is_barycentric_and_keeps_to_a_distant_epoch(crab):
    options = {"period": PERIOD * u.s, "phase_bins": 50}
    curve = reduce(momos.light_curve, *crab, **options)
    assert curve["rate"].value[10] / np.median(curve["rate"].value) == pytest.approx(11, rel=0.1)
    smeared = reduce(momos.light_curve, *crab, **options, topocentric=True)
    assert smeared["rate"].max() < 0.6 * curve["rate"][10]
    epoch = at_barycentre(0) - (10**9 + 0.5) * PERIOD * u.s
    for given in epoch, epoch.to_value("mjd", "str"), Time(epoch, precision=6).isot:
        moved = reduce(momos.light_curve, *crab, **options, epoch=given)
        np.testing.assert_allclose(moved["counts"].value[35], curve["counts"].value[10], rtol=0.01)


def test_a_dated_epoch_without_the_barycentre_is_warned_of(lab, calibration, tmp_path):
    expose(lab, tmp_path / "a.h5", [(lab.flat(20), pulse(0.1, 0.2, 0.9))], 1, 10)
    options = {"period": 0.1 * u.s, "epoch": "2023-11-14T22:13:20.025"}
    with pytest.warns(MomosWarning, match="need the object's coordinates"):
        photons = momos.photon_list(tmp_path / "a.h5", calibration, **options)
    expected = (photons["time"].value - 0.025) / 0.1
    assert np.abs((photons["phase"] - expected + 0.5) % 1 - 0.5).max() < 1e-5


@pytest.mark.parametrize("topocentric", [False, True])
def test_stingray_dates_the_events_and_finds_the_period(crab, stingray, tmp_path, topocentric):
    from stingray.pulse.search import z_n_search

    path = tmp_path / "events.fits"
    photons = reduce(momos.photon_list, *crab, output=path, topocentric=topocentric)
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        events = stingray.EventList.read(str(path), fmt="ogip")
    with h5py.File(crab[0]) as file:
        last = file["photons/photontable"][-1]["time"] / 1e6
    seconds = np.array([0, *GAP, SECONDS, last])
    true = Time(UNIX_START, seconds, format="unix") if topocentric else at_barycentre(seconds)
    days = np.r_[events.gti.ravel(), events.time[-1]].astype(float) / 86400
    found = Time(float(events.mjdref), days, format="mjd", scale=events.timesys)
    assert np.abs((found - true).sec).max() < 2e-6
    assert events.timeref == ("local" if topocentric else "solarsystem")
    np.testing.assert_allclose(events.energy, 1.23984 / photons["wavelength"].value, rtol=1e-5)

    native = Table.read(path, hdu=1, astropy_native=True)
    assert abs((native["time"][-1] - true[-1]).sec) < 2e-6
    plain = QTable.read(path, hdu=1)
    assert plain.colnames == [*photons.colnames, "energy"]
    np.testing.assert_array_equal(plain["time"], photons["time"])

    trials = 1 / PERIOD + np.arange(-40, 41) * 1e-4
    _, power = z_n_search(events.time.astype(float), trials, nbin=128, nharm=20)
    assert (abs(trials[power.argmax()] - 1 / PERIOD) < 2.5e-4) != topocentric
    del events


def test_stingray_reads_the_light_curve(crab, stingray, tmp_path):
    path = tmp_path / "curve.fits"
    curve = reduce(momos.light_curve, *crab, time_bin=0.5 * u.s, output=path)
    with warnings.catch_warnings(action="ignore"):
        read = stingray.Lightcurve.read(str(path), fmt="ogip")
    good = curve["quality"] == 0
    found = Time(float(read.mjdref), read.time.astype(float) / 86400, format="mjd", scale="tdb")
    assert np.abs((found - at_barycentre(np.arange(0.25, SECONDS, 0.5))).sec).max() < 2e-6
    np.testing.assert_allclose(read.gti.astype(float).ravel(), [0, *GAP, SECONDS], atol=0.01)
    np.testing.assert_allclose(read.countrate[good], curve["rate"].value[good])
    np.testing.assert_allclose(read.countrate_err[good], curve["rate_error"].value[good])
    with fits.open(path) as hdus:
        assert [hdu.name for hdu in hdus] == ["PRIMARY", "RATE", "GTI"]
        assert hdus[1].columns.names[:7] == curve.colnames
        np.testing.assert_array_equal(hdus[1].data["flux"], curve["rate"].value)


def test_a_cluster_gives_the_same_tables(crab):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**options) as client:
        for function, more in (momos.photon_list, {}), (momos.light_curve, {"time_bin": 1 * u.s}):
            alone = reduce(function, *crab, threads=1, **more)
            shared = reduce(function, *crab, scheduler=client, **more)
            for name in alone.colnames:
                np.testing.assert_array_equal(shared[name], alone[name])
