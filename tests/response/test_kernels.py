import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import minimize
from scipy.stats import exponnorm, norm

from momos._ext import mixture, unmix
from momos.response import model

BINS = 200
ENERGY = np.linspace(-0.3, 0.3, 5)[np.newaxis]
SHAPE = np.array([[np.log(90), 0.3, -0.1, 0.05, np.log(0.045), 0.2, 0.15, np.log(2)]])
WINDOW = np.array([[0, BINS]], dtype=np.intc)
NO_BACKGROUND = np.zeros((1, BINS))
AMPLITUDES = np.array([3000.0, 500, 2000, 80, 900])
BOUNDS = np.array([[-np.inf] * 6 + [0, -1] + [0] * 6, [np.inf] * 6 + [1, 3] + [np.inf] * 6])


def twin_profiles(shape):
    gain, slope, curve, cubic, width, width_slope, tail, length = shape
    u = ENERGY.T
    center = np.exp(gain) * (1 + np.exp(slope) * (u + curve * u**2 + cubic * u**3))
    z = (np.arange(BINS + 1) - center) / np.exp(gain + slope + width + width_slope * u)
    return np.diff((1 - tail) * norm.cdf(z) + tail * exponnorm.sf(-z, np.exp(length)))


def twin_model(parameters):
    return parameters[8:-1] @ twin_profiles(parameters[:8]) + parameters[-1] / BINS + 1e-3


def twin_slopes(function, at):
    steps = 1e-6 * np.diag(np.maximum(np.abs(at), 1))
    return np.array([(function(at + s) - function(at - s)) / (2 * s.sum()) for s in steps])


def fit(counts, start, iterations):
    arguments = counts[np.newaxis], WINDOW, ENERGY, start[np.newaxis], SHAPE, np.eye(8) * 100
    return [each[0] for each in mixture.fit(*arguments, BOUNDS, iterations)]


@pytest.fixture
def counts():
    return np.random.default_rng(1).poisson(AMPLITUDES @ twin_profiles(SHAPE[0]) + 0.2) * 1.0


def test_profiles_match_scipy():
    np.testing.assert_allclose(
        model.profiles(SHAPE, ENERGY, BINS)[0], twin_profiles(SHAPE[0]), atol=1e-7
    )


def test_score_and_information_match_finite_differences(counts):
    parameters = np.concatenate([SHAPE[0], AMPLITUDES, [40]])
    _, expected, _, score, information = fit(counts, parameters, iterations=0)
    mean, slopes = twin_model(parameters), twin_slopes(twin_model, parameters)
    np.testing.assert_allclose(expected, mean, rtol=1e-4)
    np.testing.assert_allclose(score, slopes @ (counts / mean - 1), rtol=1e-3, atol=1e-4)
    scale = np.sqrt(np.outer(np.diag(information), np.diag(information)))
    np.testing.assert_allclose(information / scale, slopes / mean @ slopes.T / scale, atol=1e-4)


def test_fit_reaches_the_minimum_that_scipy_finds(counts):
    def cost(parameters):
        mean = twin_model(parameters)
        deviance = 2 * np.sum(mean - counts + counts * np.log(np.maximum(counts, 1) / mean))
        return deviance + 100 * np.sum((parameters[:8] - SHAPE[0]) ** 2)

    start = np.concatenate([SHAPE[0] + 0.02, np.full(5, 1000), [5]])
    found, _, _, _, information = fit(counts, start, iterations=50)
    scale = 1 / np.sqrt(np.diag(information))
    polished = minimize(lambda step: cost(found + step * scale), np.zeros(14), tol=0.01)
    assert cost(start) > 1000
    assert cost(found) - polished.fun < 0.05


def test_boundaries_are_the_papers_inverse_of_k(counts):
    classes = model.classes(SHAPE, ENERGY, WINDOW, BINS)
    own = classes[0] == np.arange(5)[:, np.newaxis]
    inverse = np.linalg.inv(twin_profiles(SHAPE[0]) @ own.T)
    arguments = SHAPE, ENERGY, WINDOW, NO_BACKGROUND, classes
    found, _ = unmix.amplitudes(counts[np.newaxis], *arguments)
    covariance, _ = unmix.errors(found, *arguments)
    np.testing.assert_allclose(found[0], own @ counts @ inverse, rtol=1e-4)
    expected = inverse.T @ np.diag(own @ counts) @ inverse
    np.testing.assert_allclose(covariance[0], expected, rtol=1e-3, atol=1e-3)


def test_likelihood_matches_its_numpy_twin_and_the_maximum(counts):
    shares = twin_profiles(SHAPE[0])

    def weights(amplitudes):
        weighted = shares / ((amplitudes.clip(0) + 0.5) @ shares + 1e-6)
        return np.linalg.solve(weighted @ shares.T, weighted)

    counts = np.where(AMPLITUDES @ shares > 1, counts, 0)
    best = np.zeros(5)
    for _ in range(10):
        best = weights(best) @ counts
    each_left_out = sum(n * weights(best - weights(best)[:, b])[:, b] for b, n in enumerate(counts))
    found, _ = unmix.amplitudes(counts[np.newaxis], SHAPE, ENERGY, WINDOW, NO_BACKGROUND, None)
    np.testing.assert_allclose(found[0], each_left_out, atol=0.05)
    assert np.all(np.abs(found[0] - best) < 0.05 * np.sqrt(best) + 0.5)


def test_many_orders_taken_a_stretch_at_a_time_match_the_whole():
    energy, window = np.linspace(-0.3, 0.3, 40)[np.newaxis], np.array([[0, 600]], np.intc)
    shape = np.array([[np.log(400), 0, 0, 0, np.log(0.006), 0, 0, np.log(2)]])
    shares, random = mixture.profiles(shape, energy, 600)[0], np.random.default_rng(0)
    counts = random.poisson(random.exponential(3, 40) @ shares) * 1.0

    def weights(amplitudes):
        weighted = shares / ((amplitudes.clip(0) + 0.5) @ shares + 1e-6)
        return np.linalg.solve(weighted @ shares.T, weighted)

    best = np.zeros(40)
    for _ in range(4):
        best = (first := weights(best)) @ counts
    lit = np.flatnonzero(counts)
    each_left_out = sum(counts[b] * weights(best - first[:, b])[:, b] for b in lit)
    found, _ = unmix.amplitudes(counts[np.newaxis], shape, energy, window, np.zeros((1, 600)), None)
    assert np.abs(each_left_out - best).max() > 0.1
    np.testing.assert_allclose(found[0], each_left_out, atol=1e-3)


def test_slopes_predict_the_effect_of_a_wrong_shape():
    exact = (100 * AMPLITUDES @ twin_profiles(SHAPE[0]))[np.newaxis]
    rest = ENERGY, WINDOW, NO_BACKGROUND, None
    _, slopes = unmix.errors(100 * AMPLITUDES[np.newaxis], SHAPE, *rest)
    measured = twin_slopes(
        lambda shape: unmix.amplitudes(exact, shape[None], *rest)[0][0], SHAPE[0]
    )
    np.testing.assert_allclose(slopes[0], measured.T, atol=0.003 * np.abs(measured).max())


@given(arrays(float, (2, 8)), arrays(float, (2, 3)), arrays(float, (2, 30)), st.integers(0, 30))
def test_hostile_values_stay_inside_the_window(shape, energy, counts, last):
    window = np.array([[0, last]] * 2, dtype=np.intc)
    start = np.hstack([shape, counts[:, :4]])
    bounds = np.array([[-np.inf] * 12, [np.inf] * 12])
    fitted = mixture.fit(counts, window, energy, start, shape, np.eye(8), bounds, 5)[1]
    _, implied = unmix.amplitudes(counts, shape, energy, window, np.zeros((2, 30)), None)
    classes = np.full((2, 30), 100, dtype=np.int8)
    covariance, _ = unmix.errors(energy, shape, energy, window, counts, classes)
    assert not fitted[:, last:].any()
    assert not implied[:, last:].any()
    assert covariance.shape == (2, 3, 3)


@pytest.mark.parametrize(
    "change",
    [
        {"window": np.array([[0, BINS + 1]], dtype=np.intc)},
        {"window": np.array([[-1, 5]], dtype=np.intc)},
        {"window": np.array([[0, 1, 2]], dtype=np.intc)},
        {"shape": np.zeros((1, 7))},
        {"shape": np.zeros((2, 8))},
        {"energy": np.zeros((1, 300))},
        {"energy": np.zeros((1, 0))},
        {"counts": np.zeros((1, BINS - 1))},
    ],
)
def test_sizes_are_checked_at_the_door(change):
    given = {"counts": NO_BACKGROUND, "shape": SHAPE, "energy": ENERGY, "window": WINDOW} | change
    counts, shape, energy, window = given.values()
    with pytest.raises(ValueError, match=r"must|window|range"):
        unmix.amplitudes(counts, shape, energy, window, NO_BACKGROUND, None)
    with pytest.raises(ValueError, match=r"must|window|range"):
        mixture.fit(counts, window, energy, np.zeros((1, 14)), shape, np.eye(8), BOUNDS, 1)
