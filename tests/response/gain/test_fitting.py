"""Gains fitted to histograms drawn from scipy's Gaussians, with the truth known in each pixel."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from momos.parallel.workers import Workers
from momos.response.gain.curves import GainCurve, smooth
from momos.response.gain.pooling import Load, fit_pixel_gains
from momos.response.gain.scores import score_table, with_gains

PIXELS = 256
NO_RATES = Load(np.zeros((1, PIXELS)), np.zeros((1, PIXELS)))


@pytest.fixture(scope="module")
def array(make_bench):
    bench = make_bench(8, photons=40_000)
    return bench, bench.fit()


def expected(bench, light, log_gain=0.0):
    edges = bench.grid.edges * np.exp(-log_gain + np.zeros(PIXELS))[:, None, None]
    shares = np.diff(norm.cdf(edges, bench.center[..., None], bench.sigma[..., None]))
    return np.einsum("pm,pmb->pb", light, shares)


def fit(msf, mean, seed=0, load=NO_RATES, threads=1):
    counts = np.random.default_rng(seed).poisson(mean)[np.newaxis]
    usable = np.ones((1, PIXELS), bool)
    return fit_pixel_gains(msf, counts, usable, load, 0.0, 0.0, Workers(threads))[0], counts[0]


@given(st.integers(0, 2**32))
def test_no_mix_of_the_components_has_a_mean_score(seed):
    rng = np.random.default_rng(seed)
    components, slope = rng.random((3, 4, 30)) ** 4, rng.normal(size=(3, 30))
    scores = score_table(components, rng.random((3, 4)) + 0.1, slope)
    assert np.sum(scores * slope, axis=1).min() > 1
    assert abs(np.einsum("pcb,pb->pc", components, scores)).max() < 1e-3


@pytest.mark.parametrize("photons", [2, 40, 20_000])
def test_a_steady_array_is_exactly_steady_in_any_light(array, photons):
    bench, msf = array
    for seed in range(4):
        colors = np.random.default_rng(seed).lognormal(0, 1, bench.light.shape[1])
        light = bench.light * colors * photons / (bench.light @ colors).mean()
        dark = 0.2 * photons / bench.grid.bins
        gains, _ = fit(msf, expected(bench, light) + dark, seed)
        assert not gains.log_gain.any()
        assert not gains.variance.any()


def test_a_few_photons_in_each_pixel_fix_the_level_within_its_error(array):
    bench, msf = array
    mean = expected(bench, bench.light / 4000, 0.03)
    found = [fit(msf, mean, seed)[0] for seed in range(20)]
    pulls = np.array([(each.level - 0.03) / np.sqrt(each.level_variance) for each in found])
    assert abs(pulls.mean()) < 0.6
    assert 0.6 < pulls.std() < 1.4


def test_own_parts_are_shrunk_and_what_is_left_reaches_the_errors(array):
    bench, msf = array
    truth = 0.015 * np.random.default_rng(1).standard_normal(PIXELS)
    light = bench.light / 200
    gains, counts = fit(msf, expected(bench, light, truth))
    assert gains.scatter == pytest.approx(truth.std(), rel=0.2)
    miss = gains.log_gain[0] - truth
    assert miss.std() < 0.8 * truth.std()
    assert np.std(miss / np.sqrt(gains.variance[0])) == pytest.approx(1, abs=0.15)
    sure, unsure = (
        bench.sort(with_gains(msf, gains.log_gain, variance), counts).variance
        for variance in (0, gains.variance)
    )
    # Against the slope of the sorting itself, when the gains are nudged.
    up, down = (
        bench.sort(with_gains(msf, gains.log_gain + nudge), expected(bench, light, truth)).counts
        for nudge in (1e-3, -1e-3)
    )
    added = ((up - down) / 2e-3) ** 2 * gains.variance
    assert np.sum(unsure - sure) == pytest.approx(added.sum(), rel=0.3)
    again, _ = fit(msf, expected(bench, light, truth), threads=2)
    assert np.array_equal(again.log_gain, gains.log_gain)


def test_a_warm_stretch_of_a_faint_array_is_followed_and_is_no_sag(array):
    bench, msf = array
    warm = abs(np.arange(PIXELS) - 128) < 50
    load = Load(np.zeros((1, PIXELS)), 1000 - 0.02 * (np.arange(PIXELS)[None] - 128.0) ** 2)
    gains, _ = fit(msf, expected(bench, bench.light / 600, 0.03 * warm), load=load)
    assert gains.sag == 0
    assert np.std(gains.log_gain[0] - 0.03 * warm) < 0.5 * np.std(0.03 * warm)


def test_a_loner_is_followed_only_a_little_way(array):
    bench, msf = array
    truth = np.zeros(PIXELS)
    truth[[60, 160]] = 0.02, 0.07
    gains, counts = fit(msf, expected(bench, bench.light / 4, truth))
    assert gains.log_gain[0, 60] == pytest.approx(0.02, abs=0.003)
    assert not np.delete(gains.log_gain[0], [60, 160]).any()
    quality = bench.sort(with_gains(msf, gains.log_gain), counts).quality[0, 2]
    assert not quality[60]
    assert quality[160] or gains.log_gain[0, 160] == pytest.approx(0.07, abs=0.005)


@pytest.mark.parametrize(
    ("truth", "most_left"),
    [(lambda x: 2 * x, 0.3), (lambda x: 3.0 * (x > 0.3), 0.3), (lambda x: 2 * np.sin(12 * x), 0.6)],
)
def test_curves_take_the_shape_that_the_values_have(truth, most_left):
    x, noise = np.linspace(0, 1, 100), np.random.default_rng(0).standard_normal(100)
    found = smooth(
        GainCurve(x, truth(x) * 1e-3 + noise * 1e-3, np.full(100, 1e-6)), 0, centered=True
    )
    assert abs(found.value.mean()) < 1e-9
    assert np.std(found.value - truth(x) * 1e-3) < most_left * 1e-3


def test_noise_makes_no_curve():
    x = np.linspace(0, 1, 40)
    for noise in np.random.default_rng(0).standard_normal((100, 40)):
        assert smooth(GainCurve(x, 1e-3 * noise, np.full(40, 1e-6)), 0, centered=True) is None
