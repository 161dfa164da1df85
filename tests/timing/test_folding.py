"""Folds of a lab's pulsars, held to the truth."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from pulsars import expose, pulse

import momos
from momos.cli.running import run
from momos.errors import MomosError, MomosWarning
from momos.events.rows import RowReader
from momos.quality import Quality

PERIOD, SECONDS = 0.0337, 3.0
FOLD = {"period": PERIOD * u.s, "phase_bins": 10}
BLUE, RED = [300, 480] * u.nm, [600, 1100] * u.nm
#: The last comes just after a pulse.
BURSTS = [0.31, 0.77, 1.234, 2.05, 2.9, 50.38 * PERIOD]


def exposure_by_brute_force(spans, period, bins):
    time = np.concatenate([np.arange(start + 5e-7, stop, 1e-6) for start, stop in spans])
    return np.bincount((time / period % 1 * bins).astype(int), minlength=bins) / 1e6


@pytest.fixture(scope="module")
def blue_pulsar(lab, bench):
    """A pulse in the bluest order alone, that fills a fifth of bin 3, and cosmic rays."""
    blue = lab.flat(1)[-1] * [[0], [0], [0], [1]]
    parts = [(lab.flat(60), None), (blue * 2000 / blue.max(), pulse(PERIOD, 0.32, 0.34))]
    path = bench / "blue.h5"
    return path, *expose(lab, path, parts, SECONDS, 1, bursts=BURSTS)


@pytest.fixture(scope="module")
def folded(blue_pulsar, calibration):
    return momos.extract_series(blue_pulsar[0], calibration, **FOLD)


def test_a_blue_pulse_comes_back_within_its_errors(blue_pulsar, folded):
    _, steady, pulsed = blue_pulsar
    seconds = folded.exposure.value[:, None, None]
    truth = steady * seconds
    truth[3] += pulsed * 89 * 0.02 * PERIOD
    usable = folded.quality[0] == 0
    counts, error = folded.counts.value[:, 0], folded.error.value[:, 0]
    found, true, variance = (np.sum(a, axis=2, where=usable) for a in (counts, truth, error**2))
    # At the mean rate, dead time would leave this 7% low; at the bin's mean rate, 5%.
    assert found[3, -1] == pytest.approx(true[3, -1], rel=0.015)
    assert np.abs((found - true) / np.sqrt(variance)).max() < 3.8
    assert np.sum((counts - truth)[:, usable] ** 2) / variance.sum() == pytest.approx(1, abs=0.08)
    red = folded.light_curve(RED)
    assert np.abs((red["rate"] - red["rate"].mean()) / red["rate_error"]).max() < 3.5


def test_cosmic_rays_are_cut_and_pulses_are_not(folded, tmp_path):
    folded.write(tmp_path / "fold.fits")
    with fits.open(tmp_path / "fold.fits") as hdus:
        np.testing.assert_allclose(hdus["BURSTS"].data["START"], np.sort(BURSTS), atol=1.5e-3)
        true = exposure_by_brute_force(hdus["GTI"].data.tolist(), PERIOD, 10)
        np.testing.assert_allclose(hdus["TIME"].data["LIVETIME"], true, atol=1e-5)
        assert hdus["SERIES"].data.shape == (10, 1, 4, 512)
        assert hdus[0].header["FORMATV"] == 2
    again = momos.Series.read(tmp_path / "fold.fits")
    assert repr(again) == "<Series: 10 bins of phase, folded on 0.0337 s>"
    np.testing.assert_array_equal(again.light_curve(BLUE), folded.light_curve(BLUE))
    np.testing.assert_array_equal(again[3].covariance, folded[3].covariance)


@pytest.mark.parametrize(("period", "share"), [(0.4, 1), (0.05, 0.15)], ids=["slow", "sporadic"])
def test_flashes_that_keep_to_the_period_are_kept(lab, calibration, tmp_path, period, share):
    cycles = np.flatnonzero(np.random.default_rng(0).random(int(SECONDS / period)) < share)
    flashes = (cycles + 0.55) * period
    expose(lab, tmp_path / "a.h5", [(lab.flat(20), None)], SECONDS, 2, bursts=[*flashes, 1.111])
    photons = momos.photon_list(tmp_path / "a.h5", calibration, period=period * u.s)
    assert np.sum(abs(photons["phase"] - 0.55) < 2e-4 / period) > 150 * len(flashes)
    assert np.sum(abs(photons["time"].value - 1.11105) < 1e-4) == 0


def test_a_line_that_moves_with_phase_is_found_where_it_is(lab, calibration, tmp_path):
    period, bins = 1.3, 8
    places = 500 * (1 + 0.004 * np.sin(2 * np.pi * (np.arange(bins) + 0.5) / bins))
    parts = [(lab.flat(5), None)]
    for number, place in enumerate(places):
        line = lab.emission(np.array([place]), np.array([4000.0]))
        parts.append((line, pulse(period, number / bins, (number + 1) / bins)))
    rates = expose(lab, tmp_path / "orbit.h5", parts, SECONDS, 3)
    series = momos.extract_series(
        tmp_path / "orbit.h5", calibration, period=period * u.s, phase_bins=bins
    )
    seconds = exposure_by_brute_force([(0, SECONDS)], period, bins)
    np.testing.assert_allclose(series.exposure.value, seconds, atol=1e-5)
    truth = (rates[0] + np.array(rates[1:])) * seconds[:, None, None]
    lit = (truth > 20) & (series.quality[0] == 0)
    pulls = (series.counts.value[:, 0] - truth)[lit] / series.error.value[:, 0][lit]
    assert lit.sum() > 30
    assert abs(pulls.mean()) < 0.5
    assert pulls.std() == pytest.approx(1, abs=0.3)


def test_the_plot_of_a_fold_is_a_trailed_spectrum(folded):
    axes = momos.plots.plot(folded).axes[0]
    rate = axes.images[0].get_array()
    assert (axes.get_ylabel(), axes.get_ylim()) == ("Phase", (0, 2))
    assert axes.get_xlim() == pytest.approx(axes.images[0].get_extent()[:2])
    assert sorted(rate[:, : rate.shape[1] // 8].sum(axis=1).argsort()[-2:]) == [3, 13]


def test_the_epoch_and_the_derivative_move_the_phase(lab, calibration, tmp_path):
    derivative, epoch = 3e-3, -0.5

    def delay(time):
        return -epoch - derivative * (time - epoch) ** 2 / (2 * PERIOD)

    parts = [(lab.flat(2), None), (lab.flat(60), pulse(PERIOD, 0.2, 0.3, delay))]
    expose(lab, tmp_path / "a.h5", parts, SECONDS, 4)
    options = FOLD | {"epoch": epoch * u.s, "period_derivative": derivative}
    curve = momos.light_curve(tmp_path / "a.h5", calibration, **options)
    np.testing.assert_allclose(curve["phase"], np.arange(0.05, 1, 0.1))
    quiet = np.median(curve["rate"])
    np.testing.assert_allclose(
        curve["rate"] / quiet, np.where(np.arange(10) == 2, 31, 1), rtol=0.25
    )


def test_pixels_that_stop_lose_only_their_own_phases(lab, calibration, tmp_path):
    def edit(rows):
        return rows[(rows["resID"] < 10_256) | (rows["time"] < 1e6)]

    (rate,) = expose(lab, tmp_path / "a.h5", [(lab.flat(200), None)], SECONDS, 5, edit=edit)
    with pytest.warns(MomosWarning, match="stopped"):
        series = momos.extract_series(tmp_path / "a.h5", calibration, period=2 * u.s, phase_bins=4)
    assert np.all(series[3].quality[0, :, 256:] & Quality.NO_DATA)
    assert not np.any(series[0].quality[0] & Quality.NO_DATA)
    curve = series.light_curve()
    np.testing.assert_allclose(curve["rate"].value, rate[series.quality[0] == 0].sum(), rtol=0.025)


@pytest.mark.parametrize("gain", [1, 1.03])
@pytest.mark.parametrize("bins", ["--time-bin 0.1", "--period 0.0337"])
def test_four_products_take_two_passes(lab, calibration, bench, tmp_path, monkeypatch, gain, bins):
    monkeypatch.chdir(tmp_path)
    (rate,) = expose(lab, "a.h5", [(lab.flat(200), None)], 1, 6, gain=lambda *_: gain)
    read, block = [], RowReader.block
    monkeypatch.setattr(RowReader, "block", lambda self, n: read.append(n) or block(self, n))
    start = ["extract", "a.h5", "--calibration", str(bench / "cal.fits"), "-q", *bins.split()]
    outputs = "-o a.fits --series b.fits --light-curve c.fits --photon-list d.fits"
    assert run([*start, *outputs.split()]) == 0
    assert np.bincount(read).max() == 2
    series, whole = momos.Series.read("b.fits"), momos.Spectra.read("a.fits")
    assert ("GAIN" in fits.HDUList.fromstring((tmp_path / "a.fits").read_bytes())) == (gain != 1)
    np.testing.assert_allclose(series.counts.value.sum(axis=0), whole.counts.value, atol=0.01)
    truth = rate * series.exposure.value[:, None, None]
    usable = (series.quality[0] == 0) & (truth > 1)
    squares = np.sum((series.counts.value[:, 0] - truth) ** 2, where=usable)
    assert squares / np.sum(series.error.value[:, 0] ** 2, where=usable) == pytest.approx(
        1, abs=0.1
    )
    if gain == 1 and "period" in bins:
        read.clear()
        assert run([*start, "--series", "e.fits", "--light-curve", "f.fits"]) == 0
        assert np.bincount(read).max() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": None}, "applies only to a fold"),
        ({"period": None, "phase_bins": None}, "either a `time_bin`"),
        ({"time_bin": 1 * u.s}, "either a `time_bin`"),
        ({"period": 0.03}, "no unit"),
        ({"period": -1 * u.s}, "positive"),
        ({"period": 5 * u.us}, "shorter than the clock"),
        ({"phase_bins": 0}, "whole number"),
        ({"phase_bins": 2.5}, "whole number"),
        ({"period": 100 * u.s, "phase_bins": 10**6}, "past the limit"),
        ({"period_derivative": 1 * u.Hz}, "seconds a second"),
        ({"period_derivative": np.nan}, "seconds a second"),
        ({"period_derivative": 0.1}, "by more than half"),
        ({"epoch": 12.5}, "must be an MJD"),
        ({"epoch": "last night"}, "must be an MJD"),
        ({"epoch": 60000 * u.d}, "counts from the start"),
    ],
)
def test_impossible_folds_are_refused(blue_pulsar, calibration, options, message):
    with pytest.raises(MomosError, match=message):
        momos.extract_series(blue_pulsar[0], calibration, **FOLD | options)
