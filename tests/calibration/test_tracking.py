"""Drifting gains, riding pulses and a gain that falls with rate, on the independent bench."""

from dataclasses import replace

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.io import fits
from lab import GAUSSIAN, Lab, score

import momos
from momos.calibration.exposures import count_exposure
from momos.calibration.flat_heights import learn_riding, steady_flat
from momos.calibration.tracking import follow_gain
from momos.events.exposure import open_exposure
from momos.events.heights import Riding
from momos.parallel.workers import Workers
from momos.response.gain.records import RateEffects
from momos.spectra.files import read_extraction

STEADY = Lab(lines=GAUSSIAN)
BUSY = Lab(riding=0.5, decay=70e-6, sag=0.02)
OWN = 1 + 0.006 * np.random.default_rng(1).standard_normal(STEADY.pixels)
SECONDS = 20
ONE_ORDER = STEADY.flat(20) * (STEADY.order == 5)


def sliding(time, pixel):
    return 0.97 * OWN[pixel] * (1 - 0.015 * time / SECONDS)


def calibrated(lab, folder, flat_gain=None, lamp_gain=None):
    lab.expose(folder / "flat.h5", lab.flat(2000), 2, 1, gain=flat_gain)
    lab.expose(folder / "lamp.h5", lab.lamp(), 5, 2, gain=lamp_gain)
    instrument, output = lab.instrument(folder / "lab.toml"), folder / "calibration.fits"
    momos.calibrate(folder / "flat.h5", folder / "lamp.h5", instrument=instrument, output=output)
    return momos.Calibration.read(output)


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    return calibrated(STEADY, tmp_path_factory.mktemp("steady"))


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """The measured lines; the flat's gain slides by 3%, and the lamp's has jumped."""
    folder = tmp_path_factory.mktemp("busy")
    return calibrated(BUSY, folder, lambda t, p: 1 + 0.015 * (t - 1), lambda t, p: 0.97 * OWN[p])


@pytest.fixture
def table(tmp_path):
    return tmp_path / "target.h5"


def assert_sound(spectra, truth, lab):
    figures = score(spectra, truth, lab)
    assert figures["usable"] > 0.98
    assert abs(figures["mean"]) < 0.1
    assert 0.9 < figures["deviation"] < 1.1
    assert figures["ghost"] < 5
    assert np.all(abs(figures["totals"]) < 0.01 + 2 / np.sqrt(truth.sum(axis=1)))
    assert figures["wavelength"] < 0.1


@pytest.mark.parametrize("light", [STEADY.star(0.2, 2), STEADY.star(20), STEADY.lamp(300)])
def test_a_steady_detector_loses_nothing(steady, table, light):
    STEADY.expose(table, light, SECONDS, 3)
    tracked, untracked = (momos.extract(table, steady, track_gain=on) for on in (True, False))
    assert steady.rate_effects == RateEffects()
    np.testing.assert_array_equal(tracked.counts, untracked.counts)
    np.testing.assert_array_equal(tracked.error, untracked.error)


@pytest.mark.parametrize("gain", [sliding, lambda t, p: 1.05 - 0.05 * (t > 0.43 * SECONDS)])
def test_a_drift_is_followed_stored_and_drawn(steady, table, tmp_path, gain):
    truth = STEADY.expose(table, STEADY.star(10), SECONDS, 3, gain=gain)
    path = tmp_path / "spectrum.fits"
    assert_sound(momos.extract(table, steady, output=path), truth, STEADY)
    with pytest.raises((momos.CalibrationError, momos.MomosWarning)):
        momos.extract(table, steady, track_gain=False)

    pixel, time = np.meshgrid(np.arange(STEADY.pixels), np.linspace(1, SECONDS - 1, 10))
    miss = (
        read_extraction(path).drift.track(pixel.ravel(), time.ravel()) / gain(time, pixel).ravel()
    )
    assert abs(miss.mean() - 1) < 0.001
    assert miss.std() < 0.003
    figure = momos.plots.plot(path, kind="gain")
    (curve,) = figure.findobj(lambda artist: artist.get_gid() == "common")
    ends = [100 * (np.mean(gain(t, pixel)) - 1) for t in (0, SECONDS)]
    np.testing.assert_allclose(curve.get_ydata()[[0, -1]], ends, atol=0.15)


def test_time_products_keep_their_colour_through_a_drift(steady, table):
    truth = STEADY.expose(table, STEADY.flat(30), SECONDS, 3, gain=lambda t, p: 0.95 + t / 200)
    half, orders = SECONDS / 2 * u.s, truth.sum(axis=1)
    series = momos.extract_series(table, steady, time_bin=half)
    by_order = np.nansum(series.counts.value, axis=(1, 3))
    np.testing.assert_allclose(by_order, [orders / 2] * 2, rtol=0.035)
    band = STEADY.wavelength[-1, [0, -1]] * u.nm
    curve = momos.light_curve(table, steady, time_bin=half, band=band)
    assert abs(np.diff(curve["counts"].value)[0]) < 4 * np.hypot(*curve["error"].value)
    photons = momos.photon_list(table, steady)
    listed = np.bincount(photons["order"][photons["time"] < half], minlength=6)[2:]
    np.testing.assert_allclose(listed, orders / 2, rtol=0.1)


def test_a_change_of_colour_is_no_drift(steady, tmp_path):
    paths = [tmp_path / "red.h5", tmp_path / "blue.h5"]
    for start, (path, tilt) in enumerate(zip(paths, (-0.5, 0.5), strict=True)):
        STEADY.expose(path, STEADY.flat(100) * (STEADY.order / 3.5) ** tilt, 3, start + 3)
        with h5py.File(path, "r+") as file:
            file["photons/photontable"].attrs["UNIXSTR"] += 3 * start
    momos.extract(paths, steady, output=tmp_path / "spectrum.fits")
    assert read_extraction(tmp_path / "spectrum.fits").drift is None
    flat = count_exposure(open_exposure(paths), steady.instrument, steady.resids, steady.msf.grid)
    assert steady_flat(flat) is flat


def test_one_order_that_moves_most_of_the_way_to_the_next_keeps_its_number(steady, table):
    truth = STEADY.expose(table, ONE_ORDER, SECONDS, 3, gain=lambda t, p: 0.95)
    found = np.nansum(momos.extract(table, steady).counts.value[0], axis=1)
    assert found[-1] == pytest.approx(truth.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("light", "gain", "message"),
    [
        (STEADY.star(), lambda t, p: 1.15, r"\+15% from them. That is more gain drift"),
        (STEADY.star(0.2, 1), lambda t, p: 0.85, "-15% from them. That is more gain drift"),
        (STEADY.flat(20), lambda t, p: OWN[p] ** 7, "from pixel to pixel. That is more gain drift"),
        (ONE_ORDER / 400, lambda t, p: 0.95, "Gain drift leaves the orders"),
    ],
)
def test_what_cannot_be_followed_is_refused_as_gain_drift(steady, table, light, gain, message):
    STEADY.expose(table, light, SECONDS, 5, gain=gain)
    with pytest.raises(momos.CalibrationError, match=message):
        momos.extract(table, steady)


def test_a_large_drift_is_followed_with_a_warning(steady, table):
    truth = STEADY.expose(table, STEADY.star(10), SECONDS, 3, gain=lambda t, p: 0.92)
    with pytest.warns(momos.MomosWarning, match=r"Gain drift: .* -(7\.9|8\.0)\d%"):
        assert_sound(momos.extract(table, steady), truth, STEADY)


def test_the_calibration_learns_the_effects_of_rate(busy):
    effects = busy.rate_effects
    assert effects.riding.amplitude == pytest.approx(BUSY.riding, rel=0.03)
    assert effects.riding.decay == pytest.approx(BUSY.decay, rel=0.03)
    assert effects.riding.unseen
    assert effects.sag == pytest.approx(BUSY.sag / 1000, rel=0.15)


def test_a_flat_is_brought_to_its_mean_gain(steady, table):
    STEADY.expose(table, STEADY.flat(), 1.2, 1, gain=lambda t, p: 1 + 0.04 * (t - 0.6))
    flat = count_exposure(open_exposure(table), steady.instrument, steady.resids, steady.msf.grid)
    track = steady_flat(flat).correction.track
    np.testing.assert_allclose(track.common, 1 + 0.04 * (track.times - 0.6), atol=0.002)


@pytest.mark.parametrize(("light", "seconds"), [(BUSY.star(10), SECONDS), (BUSY.flat(3000), 0.5)])
def test_all_together_no_photon_is_lost(busy, table, light, seconds):
    truth = BUSY.expose(table, light, seconds, 3, gain=lambda t, p: sliding(t * 20 / seconds, p))
    assert_sound(momos.extract(table, busy), truth, BUSY)


@pytest.mark.parametrize("riding", [-0.1, 0.03, 1.0])
def test_riding_is_learnt_from_a_table_sorted_by_resid(steady, table, riding):
    lab = replace(STEADY, riding=riding, decay=35e-6)
    lab.expose(
        table, lab.flat(), 0.9, 1, edit=lambda rows: rows[rows["resID"].argsort(kind="stable")]
    )
    found = learn_riding(open_exposure(table), steady.resids, steady.msf.grid)
    assert found.amplitude == pytest.approx(riding, rel=0.03, abs=0.004)
    assert found.decay == pytest.approx(35e-6, rel=0.15)


def test_hot_pixels_do_not_outvote_a_faint_star(steady, table):
    def with_noise(rows):
        rng = np.random.default_rng(0)
        noise = np.ones(60_000, rows.dtype)
        noise["resID"] = 10_000 + 25 * rng.integers(0, 20, len(noise))
        noise["time"] = rng.uniform(0, SECONDS * 1e6, len(noise))
        noise["wavelength"] = -1.5 - rng.exponential(0.25, len(noise))
        return np.sort(np.r_[rows, noise], order="time")

    STEADY.expose(table, STEADY.star(0.5, 2), SECONDS, 3, edit=with_noise)
    counted = count_exposure(
        open_exposure(table), steady.instrument, steady.resids, steady.msf.grid
    )
    assert follow_gain(counted, steady.msf, steady.flat_rate, Workers(1)).drift is None


def test_pulses_that_rode_on_unseen_ones_are_moved_back():
    rng = np.random.default_rng(0)
    rate, blind, riding = 3000, 10e-6, Riding(0.5, 50e-6, unseen=True)
    time = np.cumsum(rng.exponential(1 / rate, 2_000_000))
    seen = np.diff(time, prepend=-1) > blind
    last_unseen = np.maximum.accumulate(np.where(seen, -1, time))
    height = 100.5 + 0.5 * 100.5 * np.exp((last_unseen - time) / riding.decay)
    counts = np.bincount(height[seen].astype(int), minlength=200)[np.newaxis]
    mended = riding.without_unseen(counts, np.array([seen.sum() / time[-1]]), blind)
    assert mended.sum() == counts.sum()
    assert mended.min() >= 0
    assert counts[0, 105:].sum() > 0.006 * counts.sum()
    assert mended[0, 105:].sum() < 0.15 * counts[0, 105:].sum()


def test_a_flare_that_drags_the_gain_down_keeps_its_colour(busy, tmp_path):
    paths, truth = [tmp_path / "quiet.h5", tmp_path / "flare.h5"], 0
    light = BUSY.flat(1) * np.where(np.arange(BUSY.pixels) // 64 % 2, 1, 0.1)
    for start, (path, peak) in enumerate(zip(paths, (1000, 3500), strict=True)):
        truth += BUSY.expose(path, light * peak, 0.5, start + 3)
        with h5py.File(path, "r+") as file:
            file["photons/photontable"].attrs["UNIXSTR"] += 0.5 * start
    spectra = momos.extract(paths, busy, output=tmp_path / "spectrum.fits")
    assert score(spectra, truth, BUSY)["usable"] > 0.98
    assert score(spectra, truth, BUSY)["deviation"] < 1.1
    surge = fits.getdata(tmp_path / "spectrum.fits", "GAIN_TRACK")["SURGE"]
    assert np.ptp(np.quantile(surge, [0.1, 0.6])) == pytest.approx(2500 / 2250, rel=0.1)
