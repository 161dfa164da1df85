"""Errors against the scatter of repeated exposures, from far under a photon a sample."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

from momos.response.expectation import expected_counts
from momos.spectra.coadding import coadd
from momos.spectra.merging import Rebinning, merge
from momos.spectra.sky import subtract_sky
from momos.spectra.smoothing import Estimate

SMALL = {"detector.pixels": 256, "detector.pixel_size": "160 um", "spectrograph.fibers": 2}
BANDS = Rebinning(edges=[420, 480, 540, 600, 760] * u.nm)
WHOLE = Rebinning(edges=[400, 760] * u.nm)


@pytest.fixture(scope="module")
def bench(make_bench):
    return make_bench({**SMALL, "spectrograph.resolving_power": 350})


def observe(bench, level, bleed=0.0):
    """Count photons that stray into the next order's bins, and undo that by the matrix."""
    flat = bench.true_flat / bench.true_flat.max()
    mixing = np.eye(5) + bleed * (np.eye(5, k=1) + np.eye(5, k=-1))
    mixing /= mixing.sum(axis=0)
    unmixing = np.linalg.inv(mixing)
    counts = unmixing @ bench.random.poisson(mixing @ (level * flat))
    expected = expected_counts(
        counts.swapaxes(1, 2), np.ones((2, 256, 5), bool), flat.swapaxes(1, 2)
    )
    covariance = (unmixing * (expected @ mixing.T)[:, :, np.newaxis]) @ unmixing.T
    known = Estimate(np.where(flat > 0.02, flat, np.nan), 0 * flat)
    return replace(bench.draw(flat), counts=counts, covariance=covariance, flat=known)


def ratio_and_pull(spectra, truth):
    flux, variance = np.swapaxes([(each.flux, each.variance) for each in spectra], 0, 1)
    scatter = flux.var(axis=0, ddof=1)
    pull = (flux.mean(axis=0) - truth) / np.sqrt(scatter / len(flux))
    return np.mean(scatter / variance.mean(axis=0)) ** -0.5, np.abs(pull).max()


@pytest.mark.parametrize("level", [0.004, 0.1, 3, 1e6])
def test_errors_of_bands_match_their_scatter(bench, level):
    runs = [BANDS.apply(merge(observe(bench, level), 0)) for _ in range(150)]
    ratio, pull = ratio_and_pull(runs, level)
    assert ratio == pytest.approx(1, abs=0.1 + 0.05 * (level < 0.01))
    assert pull < 3.5


def test_sky_subtracted_and_added_exposures_have_honest_errors(bench):
    less_sky = [subtract_sky(observe(bench, 0.05), 1).divide_flat() for _ in range(90)]
    ratio, pull = ratio_and_pull([BANDS.apply(merge(each, 0)) for each in less_sky], 0)
    assert ratio == pytest.approx(1, abs=0.12)
    assert pull < 3.5
    sums = [coadd([(observe(bench, 0.01), 0) for _ in "abc"], "abc").merged for _ in range(90)]
    ratio, pull = ratio_and_pull([BANDS.apply(each) for each in sums], 0.01)
    assert ratio == pytest.approx(1, abs=0.12)
    assert pull < 3.5


@pytest.mark.parametrize("route", ["merged", "twice rebinned", "less sky", "added"])
def test_a_sum_across_orders_holds_their_covariance(bench, route):
    def made(exposure):
        if route == "added":
            return coadd([(exposure, 0), (exposure, 1)], "ab").merged
        merged = merge(subtract_sky(exposure, 1) if route == "less sky" else exposure, 0)
        return Rebinning(resolving_power=3).apply(merged) if route == "twice rebinned" else merged

    runs = [made(observe(bench, 100, bleed=0.3)) for _ in range(70)]
    ratio, _ = ratio_and_pull([WHOLE.apply(each) for each in runs], 100)
    apart, _ = ratio_and_pull([WHOLE.apply(replace(each, crosstalk=None)) for each in runs], 100)
    assert ratio == pytest.approx(1, abs=0.2)
    assert apart > (1.05 if route == "twice rebinned" else 1.4) * ratio


@pytest.mark.parametrize("dark", [0, 0.3])
@pytest.mark.parametrize("level", [0.001, 0.03, 1, 30])
def test_pooling_keeps_the_variance_of_a_line_and_of_the_continuum(level, dark):
    mean = np.full((200, 1024, 2), level * 1.0)
    mean[:, 499:502, 0] += [2, 4, 2]
    counts = np.random.default_rng(2).poisson(mean + dark) - dark
    found = expected_counts(counts, np.ones(mean.shape, bool))
    assert found.min() > 0
    for part in (np.s_[:, 497:504, 0], np.s_[:, :450], np.s_[:, 550:]):
        ratio = np.sqrt(np.mean(found[part] + dark) / np.mean(mean[part] + dark))
        assert ratio == pytest.approx(1, abs=0.1)


def test_only_counts_as_extracted_keep_the_floor(bench):
    exposure = observe(bench, 0.01)
    assert exposure.error.min() == exposure.flux.variance.min() == 1
    assert np.nanmedian(subtract_sky(exposure, 1).flux.variance) < 0.05
