from dataclasses import replace
from types import SimpleNamespace

import astropy.units as u
import h5py
import numpy as np
import pytest
from scipy import stats

import momos
from momos import MomosError, sources
from momos.events.heights import Riding
from momos.response.background import Background
from momos.response.gain.records import RateEffects

FAULTS = {"slope_fall": 0.3, "tail_fraction": 0.15, "dead_fraction": 0.05, "shift": 6.5}
STAR = sources.blackbody(4000 * u.K, magnitude=12)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A faulty array whose resIDs run backwards, and its calibration."""
    folder = tmp_path_factory.mktemp("like")
    instrument = momos.Instrument.load().replace(
        {"detector.pixels": 512, "detector.pixel_size": "80 um", "faults": FAULTS}
    )
    instrument = instrument.replace({"faults.reversed": True, "spectrograph.resolving_power": 900})
    options = {"instrument": instrument, "threads": 1}
    flat = momos.simulate("flat", folder / "flat.h5", exptime=20 * u.s, **options)
    lamp = momos.simulate("lamp", folder / "lamp.h5", exptime=20 * u.s, **options)
    for table in (flat, lamp):
        with h5py.File(table, "r+") as file:
            file["beammap/map"][...] = file["beammap/map"][()][::-1]
    calibration = momos.calibrate(flat, lamp, output=folder / "cal.fits", threads=1)
    return SimpleNamespace(folder=folder, calibration=calibration, options=options)


def by_resid(path):
    with h5py.File(path) as file:
        return file["photons/photontable"][()]


@pytest.fixture(scope="module")
def stars(lab):
    options = {"exptime": 5 * u.s, "sky": True}
    real = momos.simulate(STAR, lab.folder / "real.h5", **options, **lab.options)
    like = momos.simulate(STAR, lab.folder / "like.h5", like=lab.folder / "cal.fits", **options)
    return real, like


def test_the_copy_sees_a_star_as_the_array_itself_does(stars):
    real, like = stars
    np.testing.assert_array_equal(like.truth.dead[:, ::-1], real.truth.dead)
    np.testing.assert_allclose(like.truth.wave[..., ::-1], real.truth.wave, rtol=5e-5)
    bright = real.truth.counts > 100
    ratio = like.truth.counts[..., ::-1][bright] / real.truth.counts[bright]
    assert np.median(abs(ratio - 1)) < 2e-3
    first, second = by_resid(real.paths[0]), by_resid(like.paths[0])
    assert np.all(np.diff(second["resID"].astype(int)) >= 0)
    assert len(second) == pytest.approx(len(first), rel=0.005)
    chances = [
        stats.ks_2samp(*(rows["wavelength"][rows["resID"] == resid] for rows in (first, second)))[1]
        for resid in np.unique(first["resID"])[::5]
    ]
    assert stats.kstest(chances, "uniform").pvalue > 1e-3


def test_the_calibration_reduces_its_copy_to_the_truth(lab, stars):
    spectra, truth = momos.extract(stars[1], lab.calibration, threads=1), stars[1].truth
    lit = (truth.counts > 50) & (lab.calibration.quality == 0)
    usable = lit & (spectra.quality == 0)
    pulls = (spectra.counts.value - truth.counts)[usable] / spectra.error.value[usable]
    assert usable.sum() > 0.99 * lit.sum()
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.1)


def test_a_laser_falls_where_it_does_on_the_array(lab):
    options = {"exptime": 0.3 * u.s, "overwrite": True}
    laser = sources.laser(550 * u.nm)
    real = momos.simulate(laser, lab.folder / "a.h5", **options, **lab.options)
    like = momos.simulate(laser, lab.folder / "b.h5", like=lab.calibration, **options)
    center, sigma = real.truth.center[0, 0], real.truth.sigma[0, 0]
    first, second = (
        (rows["wavelength"] - center[rows["resID"] % 10_000]) / sigma[rows["resID"] % 10_000]
        for rows in (by_resid(real.paths[0]), by_resid(like.paths[0]))
    )
    assert stats.ks_2samp(first, second).statistic < 0.02


def test_faults_of_the_night_add_to_a_calibration(lab, stars):
    drifted = lab.calibration.instrument.replace({"faults.gain_drift": 0.02})
    options = {"exptime": 5 * u.s, "sky": True, "like": lab.calibration, "instrument": drifted}
    run = momos.simulate(STAR, lab.folder / "drift.h5", **options)
    ratio = by_resid(run.paths[0])["wavelength"] / by_resid(stars[1].paths[0])["wavelength"]
    np.testing.assert_allclose(ratio, 1.02, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("faults.tail_fraction=0.1", "tail_fraction would have no effect"),
        ("detector.resolving_power=30", "resolving_power.* would have no effect"),
        ("spectrograph.focal_length=300 mm", "other fibers, orders, pixels or optics"),
    ],
)
def test_what_the_calibration_decides_cannot_be_set(lab, change, cause):
    instrument = lab.calibration.instrument.replace(change)
    with pytest.raises(MomosError, match=cause):
        momos.simulate("flat", lab.folder / "c.h5", like=lab.calibration, instrument=instrument)


def test_riding_and_sag_come_from_the_calibration(lab):
    def phases(effects):
        like, path = replace(lab.calibration, rate_effects=effects), lab.folder / "rate.h5"
        options = {"exptime": 0.1 * u.s, "peak_rate": 3 * u.kHz, "overwrite": True}
        momos.simulate("laser", path, like=like, **options)
        return by_resid(path)

    sound, sagging = phases(RateEffects()), phases(RateEffects(sag=2e-5))
    in_flat = np.nansum(lab.calibration.flat_rate[0], axis=0)[::-1][sound["resID"] % 10_000]
    ratio = sagging["wavelength"] / sound["wavelength"]
    np.testing.assert_allclose(ratio, 0.94 / (1 - 2e-5 * in_flat), rtol=1e-5)
    riding = phases(RateEffects(Riding(0.5, 50e-6)))["wavelength"].mean()
    assert riding / sound["wavelength"].mean() == pytest.approx(1.06, abs=0.01)


def test_dark_counts_come_from_the_calibration(lab):
    msf = lab.calibration.msf
    rate, middle = np.zeros(msf.flat.shape), msf.grid.bins // 2
    rate[0, :, middle] = np.linspace(0, 40, 512)
    like = replace(lab.calibration, msf=replace(msf, dark=Background(rate, rate)))
    run = momos.simulate("dark", lab.folder / "dark.h5", like=like, exptime=10 * u.s)
    rows = by_resid(run.paths[0])
    assert np.median(-rows["wavelength"]) / msf.grid.step == pytest.approx(middle + 0.5, abs=0.02)
    seen = np.bincount(rows["resID"] % 10_000, minlength=512)[::-1]
    expected = 10 * rate[0, :, middle] * ~run.truth.dead[0]
    assert np.all(np.abs(seen - expected) <= 5 * np.sqrt(expected))
