import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest

import momos
from momos.errors import MomosError
from momos.quality import Quality
from momos.reduction.extract import extract_series
from momos.reduction.light_curves import light_curve
from momos.reduction.photon_lists import photon_list
from momos.spectra.spectra import Spectra
from momos.timing.series import Series

BAND = [450, 700] * u.nm
FLARE = ([0, 1.0, 1.05, 1.25, 1.45, 2] * u.s, [1, 1, 5, 5, 1, 1])


@pytest.fixture(scope="module")
def flare(observatory):
    star = momos.sources.blackbody(magnitude=11.5)
    return observatory.expose(star, 2, light_curve=FLARE, seed=1), observatory.calibration


@pytest.fixture(scope="module")
def whole(flare):
    return momos.extract(*flare)


@pytest.fixture(scope="module")
def series(flare):
    return extract_series(*flare, time_bin=50 * u.ms)


def in_band(spectra):
    return (spectra.quality == 0) & (spectra.wavelength >= BAND[0]) & (spectra.wavelength < BAND[1])


def pulls(curve, flare, whole):
    factor = np.interp(curve["time"], *FLARE)
    quiet = flare[0].truth.counts[in_band(whole)].sum() / (factor.mean() * 2)
    return (curve["rate"].value - quiet * factor) / curve["rate_error"].value


def test_time_bins_sum_to_the_whole_exposure(series, whole):
    assert np.allclose(series.counts.sum(axis=0), whole.counts, atol=0.01 * u.ct, equal_nan=True)
    assert series.exposure.sum().value == pytest.approx(2)
    assert np.allclose(series[:].counts, whole.counts, atol=0.01 * u.ct, equal_nan=True)
    assert np.nanmedian((series[:].error / whole.error).value) == pytest.approx(1, abs=0.03)


def test_a_flare_has_its_time_and_height_in_a_series(series, flare, whole):
    curve = series.light_curve(BAND)
    height = (curve["rate"][21:25].mean() / curve["rate"][:20].mean()).value
    assert height == pytest.approx(5, rel=0.015)
    assert np.abs(pulls(curve, flare, whole)).max() < 4


def test_a_light_curve_holds_at_a_millisecond(flare, whole):
    curve = light_curve(*flare, time_bin=1 * u.ms, band=BAND)
    assert len(curve) == 2000
    assert curve["counts"].sum().value == pytest.approx(whole.counts[in_band(whole)].sum().value)
    assert curve["exposure"].min() < 0.99 * u.ms, "a burst shortens its bin"
    residual = pulls(curve, flare, whole)
    assert abs(residual.mean()) < 0.12
    assert residual.std() == pytest.approx(1, abs=0.06)
    excess = curve["rate"] - curve["rate"][:1000].mean()
    centroid = np.average(curve["time"][950:1500].value, weights=excess[950:1500].value)
    fine = np.linspace(1, 1.45, 4501)
    assert centroid == pytest.approx(
        np.average(fine, weights=np.interp(fine, FLARE[0].value, FLARE[1]) - 1), abs=1e-3
    )


def test_a_time_range_is_its_bins_and_a_last_bin_may_be_short(flare, series):
    span = [1.0, 1.25] * u.s
    part = momos.extract(*flare, time_range=span)
    assert part.exposure.value == pytest.approx(0.25)
    band = in_band(part)
    total = series[20:25].counts[band].sum().value
    assert part.counts[band].sum().value == pytest.approx(total, rel=5e-3)
    uneven = extract_series(*flare, time_bin=0.1 * u.s, time_range=span)
    np.testing.assert_allclose(uneven.exposure.value, [0.1, 0.1, 0.05], atol=2e-4)
    np.testing.assert_allclose(uneven.light_curve()["time"].value, [1.05, 1.15, 1.225])


def test_a_part_with_no_exposure_is_all_masked(series):
    assert series[3:3].merge(snr=5).mask.all()


def test_a_series_survives_its_file(series, tmp_path):
    series.write(tmp_path / "series.fits")
    again = Series.read(tmp_path / "series.fits")
    np.testing.assert_array_equal(again.light_curve(), series.light_curve())
    np.testing.assert_array_equal(again[22].merge(snr=20).flux, series[22].merge(snr=20).flux)
    with pytest.raises(MomosError, match="is a series file"):
        Spectra.read(tmp_path / "series.fits")


def test_listed_photons_have_the_orders_that_their_probabilities_promise(observatory):
    lamp = observatory.expose("lamp", 3, seed=5)
    photons = photon_list(lamp, observatory.calibration, time_range=[0.5, 3] * u.s)
    assert np.all(np.diff(photons["time"]) >= 0)
    assert photons["time"][0] >= 0.5 * u.s
    unplaced = photons[photons["order"] == 0]
    assert np.all(unplaced["quality"] & Quality.MISFIT)
    assert np.isnan(unplaced["wavelength"]).all()
    good = photons[photons["quality"] == 0]
    sample = good["fiber"], good["order"] - 5, good["pixel"]
    assert len(good) == pytest.approx(lamp.truth.counts.sum() * 2.5 / 3, rel=0.05)
    np.testing.assert_allclose(good["wavelength"].value, lamp.truth.wave[sample], atol=0.02)
    ghosts = np.mean(lamp.truth.counts[sample] < 1e-3)
    assert ghosts < np.mean(1 - good["probability"]) + 1e-3 < 0.01


def test_the_file_is_usable_wherever_it_says_so(flare, tmp_path):
    momos.extract(*flare, method="boundaries", output=tmp_path / "out.fits")
    spectra = Spectra.read(tmp_path / "out.fits")
    usable = spectra.quality == 0
    assert np.isfinite(spectra.counts[usable]).all()
    assert np.all(spectra.error[usable] > 0)
    with pytest.raises(MomosError, match="also an input"):
        spectra.write(flare[0], overwrite=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_bin": 1 * u.us}, "at least"),
        ({"time_bin": 1}, "no unit"),
        ({"time_range": [0, 1]}, "no unit"),
        ({"time_range": [1, 0] * u.s}, "larger end"),
        ({"time_range": 1 * u.s}, "larger end"),
        ({"time_range": [5, 6] * u.s}, "Nothing was observed"),
        ({"band": [900, 950] * u.nm}, "No usable sample"),
        ({"fiber": 1}, "the only fiber"),
    ],
)
def test_impossible_requests_are_refused(flare, options, message):
    with pytest.raises(MomosError, match=message):
        light_curve(*flare, **{"time_bin": 1 * u.s, **options})


def test_a_series_past_the_limit_is_refused(observatory):
    dark = observatory.expose(momos.sources.blackbody(magnitude=22), 30)
    with pytest.raises(MomosError, match="30,000 time bins are past the limit of 26,214"):
        extract_series(dark, observatory.calibration, time_bin=1 * u.ms)


def test_the_commands_path_loads_no_slow_library():
    script = """
import sys
from momos.reduction import request
from momos.spectra import files, flux, sky
from momos.timing import series
assert not {"specutils", "scipy", "astropy.table"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
