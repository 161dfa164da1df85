"""The kernels for tabulated lines, beside closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

from momos._ext import mixture, unmix, wings
from momos.response import model, shapes
from momos.response.shapes import FAR_HEIGHTS, NEAR_OFFSETS, TabulatedPeaks

BINS, THRESHOLD, STRIDE = 260, 60, 10
SHAPE = np.array([[np.log(150), np.log(0.5), -0.2, 0.05, np.log(0.05), -0.4, 0.25, 1.2]])
ENERGY = np.array([[-0.4, 0.05, 0.45]])
WINDOW = np.array([[THRESHOLD, BINS]], np.intc)
PHOTONS = np.array([3e4, 2e3, 5e4])


@pytest.fixture(scope="module")
def peaks():
    rng = np.random.default_rng(1)
    near = rng.uniform(0.02, 0.06, (4, len(NEAR_OFFSETS))) * (NEAR_OFFSETS < 1)
    far = rng.uniform(3e-4, 6e-4, (4, len(FAR_HEIGHTS))) * (FAR_HEIGHTS < 1)
    weights = np.column_stack([near, far, [0.1, -0.05, 0, 0.2]])
    return TabulatedPeaks(weights, np.linspace(-0.7, 0.5, 4), np.array([1.03]), np.array([60.0]))


def twin(peaks, shape):
    """Sum the Gaussians one by one, with no tables."""
    edges, lines = np.maximum(np.arange(BINS + 1.0), THRESHOLD)[:, np.newaxis], []
    cores = ENERGY[0], model.centers(shape, ENERGY)[0], model.sigmas(shape, ENERGY)[0]
    for u, center, sigma in zip(*cores, strict=True):
        own = [np.interp(np.log((1 + u) * 1.03), peaks.nodes, each) for each in peaks.weights.T]
        near, far, widening = np.split(own, [len(NEAR_OFFSETS), -1])
        near, far = near * shape[0, model.TAIL], far * np.exp(shape[0, model.TAIL_LENGTH])
        z = (edges - center) / (sigma * np.exp(widening))
        floor = ndtr((edges / center - FAR_HEIGHTS) / 0.016) @ far
        below = ndtr(z[:, 0]) + ndtr(z - NEAR_OFFSETS) @ near + floor
        lines.append(np.diff(below) / (1 + near.sum() + far.sum() - floor[0]))
    return np.array(lines)


def expected(peaks, shape=SHAPE):
    return PHOTONS @ peaks.profiles(slice(None), shape, ENERGY, BINS)[0]


def solved(peaks, counts):
    start = np.r_[SHAPE[0], PHOTONS, 0][np.newaxis]
    bounds = np.array([np.full(12, -np.inf), np.full(12, np.inf)])
    arguments = counts[np.newaxis], WINDOW, ENERGY, start, SHAPE, np.eye(8), bounds, 0
    return mixture.fit(*arguments, peaks.wings(slice(None), ENERGY))


def test_a_line_is_its_gaussians_and_holds_one_photon_above_the_threshold(peaks):
    lines = peaks.profiles(slice(None), SHAPE, ENERGY, BINS)[0]
    np.testing.assert_allclose(lines, twin(peaks, SHAPE), atol=2e-5)
    np.testing.assert_allclose(lines[1:].sum(axis=1), 1, atol=1e-4)
    assert lines[2, THRESHOLD:110].sum() > 0.01


def test_the_score_is_the_slope_of_the_twins_likelihood(peaks):
    counts = np.random.default_rng(2).poisson(expected(peaks, SHAPE + 0.004)).astype(float)

    def likelihood(shape):
        mean = (PHOTONS @ twin(peaks, shape) + 1e-3)[THRESHOLD:]
        return counts[THRESHOLD:] @ np.log(mean) - mean.sum()

    slopes = [(likelihood(SHAPE + s) - likelihood(SHAPE - s)) / 2e-5 for s in 1e-5 * np.eye(8)]
    _, _, _, score, information = solved(peaks, counts)
    noise = np.sqrt(np.diag(information[0])[:8])
    np.testing.assert_allclose(score[0, :8] / noise, slopes / noise, rtol=0.02, atol=0.3)
    assert np.abs(slopes / noise).max() > 10


@pytest.mark.parametrize("term", [9, len(NEAR_OFFSETS) + 30, -1])
def test_the_wings_information_is_that_of_a_small_change(peaks, term):
    change = np.zeros(peaks.weights.shape)
    change[3, term] = 1e-6
    mean = expected(peaks) + 1e-3
    slope = (expected(replace(peaks, weights=peaks.weights + change)) + 1e-3 - mean) / 1e-6
    # The kernel leaves a line's norm to its amplitude.
    lines = peaks.profiles(slice(None), SHAPE, ENERGY, BINS)[0]
    near, far = (each[:, ::STRIDE, 1] for each in shapes.gaussians())
    by_near, by_far = np.split(change[:, :-1] / 1e-6, [len(near)], axis=1)
    direction = np.column_stack([by_near @ near, by_far @ far, change[:, -1] / 1e-6]).ravel()
    start = np.r_[SHAPE[0], PHOTONS][np.newaxis]
    arguments = (mean + slope)[None], mean[None], WINDOW, ENERGY, start, np.ones(1)
    score, square, cross = wings.information(*arguments, peaks.wings(slice(None), ENERGY), STRIDE)
    own, mixed = lines / mean @ lines.T, cross[0, 8:] @ direction
    free = slope - np.linalg.solve(own, lines / mean @ slope) @ lines
    found = direction @ square @ direction - mixed @ np.linalg.solve(own, mixed)
    assert found == pytest.approx(np.sum(free**2 / mean), rel=0.2)
    pull = direction @ score - mixed @ np.linalg.solve(own, lines / mean @ slope)
    assert pull == pytest.approx(np.sum(free**2 / mean), rel=0.2)


def test_sorting_takes_a_bright_floor_out_of_a_faint_order(peaks):
    counts, none = (PHOTONS @ twin(peaks, SHAPE))[np.newaxis], np.zeros((1, BINS))
    arguments = SHAPE, ENERGY, WINDOW, none, None, peaks.wings(slice(None), ENERGY)
    np.testing.assert_allclose(unmix.amplitudes(counts, *arguments)[0][0], PHOTONS, rtol=2e-3)
    weights = unmix.weights(PHOTONS[np.newaxis], *arguments)[0]
    np.testing.assert_allclose(twin(peaks, SHAPE) @ weights, np.eye(3), atol=1e-3)
    assert unmix.amplitudes(counts, *arguments[:-1])[0][0, 1] > 1.3 * PHOTONS[1]


def test_wings_of_other_pixels_are_refused(peaks):
    other = peaks.of_pixels(np.zeros(2, int)).wings(slice(None), np.tile(ENERGY, (2, 1)))
    with pytest.raises(ValueError, match="not shaped"):
        mixture.profiles(SHAPE, ENERGY, BINS, other)
