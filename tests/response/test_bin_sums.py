"""The sums over bins, against their NumPy twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import xlogy

from momos._ext import bin_sums

BINS = 20
QUARTERS = st.integers(-8, 100).map(lambda n: n / 4)


@given(
    arrays(float, (3, 4), elements=st.floats(width=32) | QUARTERS),
    arrays(np.intc, (3, 2), elements=st.integers(-5, 30)),
)
def test_classes_and_their_sums(boundaries, window):
    bins = np.arange(BINS)
    expected = np.sum(bins + 0.5 > boundaries[..., np.newaxis], axis=1)
    expected[(bins < window[:, :1]) | (bins >= window[:, 1:])] = -1
    classes = bin_sums.classes(boundaries, window, BINS)
    np.testing.assert_array_equal(classes, expected)
    values = np.random.default_rng(0).random((3, BINS))
    sums = [np.sum(values * (classes == kind), axis=1) for kind in range(4)]
    np.testing.assert_allclose(bin_sums.by_class(values, classes, 4).T, sums)


def test_deviance():
    random = np.random.default_rng(0)
    model = np.exp(random.uniform(-8, 9, (50, BINS)))
    counts, used = random.poisson(1.2 * model) * 1.0, random.random(model.shape) < 0.8
    moments = np.c_[np.linspace(np.log(0.01), 5, 30), random.random((30, 2))]
    found = bin_sums.deviance(counts, model, used.view("u1"), 0.01, moments)
    counts, model = counts * used, model * used
    rows = np.abs(np.log(model + 0.01)[..., np.newaxis] - moments[:, 0]).argmin(axis=-1)
    terms = 2 * (model - counts + xlogy(counts, counts / (model + 0.01)))
    expected = [each.sum(axis=1) for each in (terms, moments[rows, 1], moments[rows, 2], counts)]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("model", [np.nan, -1])
def test_an_impossible_model_has_no_deviance(model):
    ones, moments = np.ones((1, 3)), np.eye(3)[::-1].copy()
    assert np.isnan(bin_sums.deviance(ones, ones * model, ones.astype("u1"), 0.01, moments)[0])


def test_shapes_are_checked_at_the_door():
    ones = np.ones((2, 3))
    with pytest.raises(ValueError, match="a window for each"):
        bin_sums.classes(ones, np.zeros((1, 2), np.intc), 5)
    with pytest.raises(ValueError, match="shaped like"):
        bin_sums.by_class(ones, np.zeros((2, 4), np.int8), 5)
    with pytest.raises(ValueError, match="shaped like"):
        bin_sums.deviance(ones, ones[:1], ones.astype("u1"), 0.01, ones)
