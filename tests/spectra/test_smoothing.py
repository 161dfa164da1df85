import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from momos.quality import Quality
from momos.spectra.smoothing import adaptive_ratio, local_ratio, model_flat


def relative_errors(bench):
    lit = (bench.true_flat > 100) & ~bench.dead
    truth = bench.true_flat[lit]
    return bench.model.value[lit] / truth - 1, bench.raw_flat[lit] / truth - 1


@pytest.mark.parametrize("preset", ["on-blaze", "off-blaze"])
def test_the_model_has_the_blaze_but_not_the_noise(make_bench, preset):
    model, raw = relative_errors(make_bench(preset=preset, dead=0.1))
    assert model.std() < raw.std() / 5
    assert abs(model.mean()) < 1e-3


def test_each_pixels_response_is_kept(make_bench):
    gain = 1 + 0.05 * np.random.default_rng(0).normal(size=2048)
    bench = make_bench(gain=gain)
    model, raw = relative_errors(bench)
    assert model.std() < 0.6 * raw.std()
    pulls = (bench.model.value - bench.true_flat) / np.sqrt(bench.model.variance)
    assert np.nanstd(pulls) < 1.35


def test_one_weak_pixel_among_equal_ones_is_kept(make_bench):
    bench = make_bench(gain=np.where(np.arange(2048) == 900, 0.8, 1))
    ratio = (bench.model.value / bench.true_flat)[0, :, 895:906]
    np.testing.assert_allclose(ratio, 1, atol=0.03)


def test_a_filters_hard_edge_is_not_smoothed_over():
    true = np.where(np.arange(600) < 300, 4000.0, 1000.0)
    counts = np.random.default_rng(0).poisson(true).astype(float)
    smooth = adaptive_ratio(counts, counts, np.ones(600), 162)
    np.testing.assert_allclose(smooth.value, true, rtol=0.08)


def test_a_dark_flat_flags_the_flux_and_leaves_the_counts(make_bench):
    bench = make_bench()
    divided = bench.draw(bench.true_flat).divide_flat()
    dark = bench.true_flat < 0.1
    assert dark.any()
    assert np.all(divided.flux_quality[dark] == Quality.NO_RESPONSE)
    assert not divided.quality.any()
    assert np.isfinite(divided.flux.value[divided.flux_quality == 0]).all()


def test_the_local_fit_is_exact_for_a_parabola_and_knows_its_variance():
    x = np.linspace(-1, 1, 60)
    expected = np.where(np.arange(60) % 7 == 0, 0, 2 + x)
    fit = local_ratio((3 + x - x**2) * expected, np.ones(60), expected, 9)
    np.testing.assert_allclose(fit.value, 3 + x - x**2, rtol=1e-4)
    weights = np.array([local_ratio(row, np.ones(60), expected, 9).value for row in np.eye(60)])
    np.testing.assert_allclose(fit.variance, (weights**2).sum(axis=0))


@given(st.integers(0, 999), st.floats(0, 1), st.sampled_from([0, 0.1, 1e3, 1e9]))
def test_any_flat_gives_a_positive_model_or_none(seed, share, level):
    random = np.random.default_rng(seed)
    rate = random.poisson(level, (1, 2, 16)) - 0.5
    model = model_flat(rate, np.sqrt(np.abs(rate)), random.random(rate.shape) < share)
    assert np.all((model.value > 0) | np.isnan(model.value))
    assert np.array_equal(np.isfinite(model.value), np.isfinite(model.variance))
