import numpy as np
import pytest

from momos import sources
from momos.errors import MomosError, MomosWarning
from momos.quality import Quality
from momos.spectra.resampling import interpolate
from momos.spectra.sky import subtract_sky
from momos.spectra.smoothing import Estimate

FIBERS = {
    "detector.pixels": 512,
    "spectrograph.fibers": 3,
    "faults.shift": [0.5, -7.25, 0],
    "faults.reversed": [False, True, False],
}


@pytest.fixture(scope="module")
def bench(make_bench):
    return make_bench(FIBERS, gain=np.array([1, 0.6, 0.8])[:, None, None], dead=0.05)


@pytest.fixture(scope="module")
def airglow(bench):
    rates = bench.rates([sources.lamp()] * 3)
    return 200 * bench.true_flat / bench.true_flat.max() + 20_000 * rates / rates.max()


def pulls(subtracted, fiber):
    usable = subtracted.flux_quality[fiber] == 0
    return subtracted.flux.value[fiber][usable] / np.sqrt(subtracted.flux.variance[fiber][usable])


@pytest.mark.parametrize("fiber", [0, 1])
def test_sharp_lines_vanish_between_unlike_fibers(bench, airglow, fiber):
    subtracted = subtract_sky(bench.draw(airglow), 2)
    residual = pulls(subtracted, fiber)
    assert len(residual) > 0.88 * airglow[0].size
    assert abs(residual.mean()) < 0.08
    # Fiber 0 lies half a pixel off, where errors that hold for sums most exceed the scatter.
    assert 0.9 < residual.std() < 1.05
    assert np.abs(residual).max() < 4.5


def test_counts_and_the_sky_fiber_are_left_alone(bench, airglow):
    observed = bench.draw(airglow)
    subtracted = subtract_sky(observed, 2)
    assert subtracted.counts is observed.counts
    np.testing.assert_array_equal(subtracted.flux.value[2], observed.counts[2])
    assert np.all(subtracted.flux_quality[1, :, -6:] & Quality.NO_SKY)


def test_two_sky_fibers_add_less_noise(bench, airglow):
    observed = bench.draw(airglow)
    one, two = subtract_sky(observed, 2), subtract_sky(observed, [1, 2])
    assert np.nanmedian(two.sky.variance[0] / one.sky.variance[0]) == pytest.approx(0.58, abs=0.04)
    assert pulls(two, 0).std() == pytest.approx(1, abs=0.06)


def test_a_scale_makes_up_for_a_flat_that_lit_the_fibers_unequally(bench, airglow):
    observed = bench.draw(airglow * np.array([1.2, 1, 1])[:, None, None])
    assert pulls(subtract_sky(observed, 2), 0).mean() > 1
    assert abs(pulls(subtract_sky(observed, 2, [1.2, 1, 1]), 0).mean()) < 0.08


def test_the_order_of_the_steps_does_not_matter(bench, airglow):
    observed = bench.draw(airglow)
    one, other = subtract_sky(observed.divide_flat(), 2), subtract_sky(observed, 2).divide_flat()
    np.testing.assert_array_equal(one.flux, other.flux)


def test_interpolation_keeps_a_lines_peak_and_gives_up_in_a_gap():
    x = np.arange(60.0)
    value = np.exp(-0.5 * ((x - 20.5) / 1.27) ** 2)
    value[40:44] = np.nan
    moved = interpolate(x + 0.5, x, Estimate(value, np.ones(60)), 1.23)
    np.testing.assert_allclose(
        moved.value[:35], np.exp(-0.5 * ((x - 20) / 1.27) ** 2)[:35], atol=3e-3
    )
    assert np.isnan(moved.value[40:43]).all()


def test_undersampled_lines_are_warned_of(make_bench):
    bench = make_bench({**FIBERS, "spectrograph.resolving_power": 20_000})
    with pytest.warns(MomosWarning, match="pixels wide"):
        subtract_sky(bench.draw(bench.true_flat), 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3,), "from 0 to 2"),
        ((1.0,), "whole number"),
        (([0, 1, 2],), "another on a target"),
        ((2, -1), "positive"),
        ((2, [1, 1]), "one for each"),
    ],
)
def test_impossible_requests_are_refused(bench, airglow, arguments, message):
    with pytest.raises(MomosError, match=message):
        subtract_sky(bench.draw(airglow), *arguments)


def test_the_sky_is_subtracted_only_once(bench, airglow):
    with pytest.raises(MomosError, match="applied already"):
        subtract_sky(subtract_sky(bench.draw(airglow), 2), 2)


@pytest.mark.parametrize("left", [0, 0.1])
def test_a_dark_sky_fiber_is_left_out(bench, airglow, left):
    observed = bench.draw(airglow * np.array([1, left, 1])[:, None, None])
    with pytest.warns(MomosWarning, match=f"fiber 1 has {left:.0%} .* taken to be dark"):
        subtracted = subtract_sky(observed, [1, 2])
    assert subtracted.steps["sky"] == "fiber 2"
    assert abs(pulls(subtracted, 0).mean()) < 0.08


@pytest.mark.parametrize("light", [(1, 0.6, 1), (1, 1, 8)], ids=["shaded", "a star"])
def test_sky_fibers_that_disagree_otherwise_are_only_warned_of(bench, airglow, light):
    observed = bench.draw(airglow * np.array(light)[:, None, None])
    with pytest.warns(MomosWarning, match="shaded or hold a star"):
        assert subtract_sky(observed, [1, 2]).steps["sky"] == "fiber 1, 2"


def test_a_sky_with_no_photon_is_warned_of(bench, airglow):
    observed = bench.draw(airglow)
    observed.counts[2] = 0
    with pytest.warns(MomosWarning, match="recorded no photon"):
        subtract_sky(observed, 2)
