"""Errors of time bins with few photons, and false counts and unlisted orders in them."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pulsars
import pytest
from pulsars import expose, pulse

import momos
from momos.timing.expected import expected_curve

BAND = [400, 650] * u.nm
FITTED = pytest.mark.filterwarnings("ignore:.*fitted between the peaks")


def in_band(series):
    wavelength = series.wavelength[0]
    return (series.quality[0] == 0) & (wavelength >= BAND[0]) & (wavelength < BAND[1])


@pytest.mark.parametrize("photons", [1e-3, 0.1, 3])
def test_errors_of_bands_match_their_scatter(lab, calibration, tmp_path, photons):
    light = lab.flat(1) / lab.flat(1).max() * photons / 0.01
    expose(lab, tmp_path / "a.h5", [(light, None)], 6, 7)
    files, options = (tmp_path / "a.h5", calibration), {"time_bin": 10 * u.ms}
    series = momos.extract_series(*files, **options)
    for curve in series.light_curve(BAND), momos.light_curve(*files, band=BAND, **options):
        scatter, error = curve["counts"].value.std(), curve["error"].value
        assert np.quantile(error, [0.01, 0.5, 0.99]) == pytest.approx([scatter] * 3, rel=0.1)


@pytest.mark.parametrize("mean", [0.05, 1, 1e4])
@pytest.mark.parametrize("shape", ["steady", "flare", "pulses"])
def test_expected_counts_are_right_for_any_choice_of_bins(mean, shape):
    index = np.arange(200_000)
    chosen = index % 34 < 3 if shape == "pulses" else abs(index - 70_001) < 3000
    truth = mean * np.where(chosen & (shape != "steady"), 10, 1)
    counts = np.random.default_rng(0).poisson(truth).astype(float)
    expected = expected_curve(counts, np.ones(len(index)))
    assert expected.sum() == pytest.approx(counts.sum())
    for bins in chosen, ~chosen:
        assert expected[bins].mean() == pytest.approx(truth[bins].mean(), rel=0.12)


@pytest.fixture(scope="module", params=["dark", "fitted"])
def noisy(request, lab, calibration, tmp_path_factory):
    """A flash on false counts; with the dark, the instrument also omits the bluest order."""
    folder, lab = tmp_path_factory.mktemp("noisy"), replace(lab, dark_rate=10)
    if request.param == "dark":
        lab = replace(lab, dark_rate=40, listed=(2, 4))
        with pytest.warns(momos.MomosWarning, match="does not list"):
            calibration = pulsars.calibrate(lab, folder)
    parts = [(lab.flat(0), None), (lab.flat(150), pulse(4, 0.25, 0.5))]
    _, rate = expose(lab, folder / "a.h5", parts, 4, 8)
    return (folder / "a.h5", calibration), rate[: len(calibration.instrument.orders)]


@FITTED
def test_false_counts_go_by_live_time_and_bring_their_noise(noisy):
    files, rate = noisy
    series = momos.extract_series(*files, time_bin=20 * u.ms)
    flash = rate[in_band(series)].sum()
    for curve in series.light_curve(BAND), momos.light_curve(*files, time_bin=20 * u.ms, band=BAND):
        lit = abs(curve["time"].value - 1.5) < 0.5
        assert curve["rate"].value[lit].mean() == pytest.approx(flash, rel=0.03)
        assert curve["rate"].value[~lit].mean() == pytest.approx(0, abs=0.012 * flash)
        pulls = (curve["rate"] / curve["rate_error"]).value[~lit]
        assert np.std(pulls) == pytest.approx(1, abs=0.15)
    fold = momos.light_curve(*files, period=4 * u.s, phase_bins=4, band=BAND)
    np.testing.assert_allclose(fold["rate"].value / flash, [0, 1, 0, 0], atol=0.03)


@FITTED
def test_listed_odds_allow_for_false_counts_and_unlisted_orders(noisy):
    files, rate = noisy
    photons = momos.photon_list(*files)
    usable = files[1].quality[0] == 0
    photons = photons[photons["quality"] == 0]
    for row, order in enumerate(files[1].instrument.orders):
        promised = photons["probability"][photons["order"] == order].sum()
        assert promised == pytest.approx(rate[row, usable[row]].sum(), rel=0.08)
    assert len(photons) > 1.05 * photons["probability"].sum()
