from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from momos._ext.draw import PIXEL, ROW, draw_triggers

PHYSICS = dict.fromkeys(
    ["dead_time", "pileup_time", "tail_fraction", "tail_length", "floor_fraction", "noise_energy"],
    0.0,
) | dict.fromkeys(["burst_share", "burst_length", "burst_low", "burst_high"], 0.0)


def arguments(energy, rates, stop, *, sigma=0.1, threshold=-np.inf, pixels=1, **physics):
    """Pixels whose phase is the measured energy."""
    array = np.zeros(pixels, PIXEL)
    array["resid"], array["sigma"], array["threshold"] = np.arange(pixels), sigma, threshold
    array["linear"], array["saturation"] = 1, np.inf
    steady = np.tile(np.array(rates, float), (pixels, 1))
    return {
        "key": np.arange(8, dtype=np.uint64),
        "pixels": array,
        "energy": np.tile(np.array(energy, float), (pixels, 1)),
        "steady": steady,
        "varying": np.zeros_like(steady),
        "curve": None,
        "bursts": np.zeros(0),
        "physics": PHYSICS | physics,
        "start": 0.0,
        "stop": stop,
    }


def draw(given, room=300_000):
    rows = np.empty(room, ROW)
    count = draw_triggers(rows, **given)
    assert count >= 0
    return rows[:count]


def numpy_twin(energy, rates, stop, sigma, threshold, physics):
    """Draw every arrival first, and then play the detector on them."""
    random = np.random.default_rng(5)
    true = np.repeat(energy, random.poisson(np.array(rates) * stop))
    time = random.uniform(0, stop, true.size)
    in_tail = random.random(true.size) < physics["tail_fraction"]
    true = true - in_tail * random.exponential(physics["tail_length"] * sigma, true.size)
    running, time = np.append(0, np.cumsum(true[np.argsort(time)])), np.sort(time)
    pulse_end = np.searchsorted(time, time + physics["pileup_time"])
    recovered = np.searchsorted(time, time + physics["dead_time"])
    measured = running[pulse_end] - running[:-1] + random.normal(0, sigma, time.size)
    kept, index = [], 0
    while index < time.size:
        if measured[index] >= threshold:
            kept.append(index)
        index = recovered[index] if measured[index] >= threshold else pulse_end[index]
    return time[kept], measured[kept]


def test_matches_numpy_twin_under_heavy_pile_up_dead_time_and_threshold():
    physics = {"dead_time": 10.0, "pileup_time": 3.0, "tail_fraction": 0.3, "tail_length": 2.0}
    energy, rates, stop = [1.0, 1.7, 2.2], [0.04, 0.01, 0.03], 3e6
    rows = draw(arguments(energy, [*rates, 0], stop, threshold=0.95, **physics))
    time, measured = numpy_twin(energy, rates, stop, 0.1, 0.95, physics)
    assert len(rows) == pytest.approx(time.size, abs=4 * np.sqrt(time.size))
    assert stats.ks_2samp(rows["wavelength"], measured).pvalue > 1e-3
    assert stats.ks_2samp(np.diff(rows["time"]), np.diff(time.astype(int))).pvalue > 1e-3


def test_noise_and_waits_follow_their_laws_far_into_the_tails():
    rows = draw(arguments([0], [1e-3, 0], 4e9, sigma=1), room=4_100_000)
    noise, waits = rows["wavelength"], np.diff(rows["time"]) / 1e3
    for values, law, edges in [
        (noise, stats.norm, np.r_[-np.inf, np.linspace(-4.5, 4.5, 91), np.inf]),
        (waits, stats.expon, np.r_[0, np.arange(0.2, 12, 0.2) - 5e-4, np.inf]),
    ]:
        expected = np.diff(law.cdf(edges)) * values.size
        assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > 1e-3
    for first, second in [(noise[1:], noise[:-1]), (noise[1:], waits), (waits[1:], waits[:-1])]:
        assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(waits.size)


def test_orders_are_chosen_in_proportion_and_a_dark_one_never():
    rates = np.array([0, 0.5, 1e-4, 0, 3e-4, 0.2, 0])
    rows = draw(arguments(np.arange(7), [*rates, 0], 4e5, sigma=0.01))
    counts = np.bincount(np.rint(rows["wavelength"]).astype(int), minlength=7)
    assert np.all(np.abs(counts - rates * 4e5) <= 4 * np.sqrt(rates * 4e5))


@pytest.mark.parametrize("rate", [0.001, 0.05, 2])
def test_dead_time_is_not_paralysable(rate):
    rows = draw(arguments([2], [rate, 0], 2e6, dead_time=10.0, pileup_time=1.0))
    expected = 2e6 * rate / (1 + rate * 10)
    assert len(rows) == pytest.approx(expected, abs=4 * np.sqrt(expected) / (1 + rate * 10))
    assert np.diff(rows["time"]).min() == 10


def test_pile_up_sums_energies_under_the_noise_of_one_reading():
    phase = draw(arguments([2], [0.2, 0], 1e6, dead_time=10.0, pileup_time=1.0))["wavelength"]
    photons = np.rint(phase / 2).astype(int)
    assert np.mean(photons == 2) == pytest.approx(stats.poisson.pmf(1, 0.2), abs=0.005)
    assert phase[photons == 2].std() == pytest.approx(0.1, rel=0.03)


def test_counts_of_faint_pixels_are_poisson():
    rows = draw(arguments([2], [2e-6, 0], 1e6, pixels=20_000))
    histogram = np.bincount(np.minimum(np.bincount(rows["resID"], minlength=20_000), 8))
    expected = np.diff(stats.poisson.cdf([*range(-1, 8), np.inf], 2)) * 20_000
    assert stats.chisquare(histogram, expected).pvalue > 1e-3


def test_a_pixel_draws_the_same_whichever_pixels_are_drawn_with_it():
    together = arguments([2], [1e-3, 0], 1e6, pixels=3)
    alone = together | {n: together[n][2:] for n in ("pixels", "energy", "steady", "varying")}
    rows = draw(together)
    np.testing.assert_array_equal(rows[rows["resID"] == 2], draw(alone))


def test_stops_at_the_end_of_its_room():
    rows = np.zeros(20, ROW)
    assert draw_triggers(rows[:10], **arguments([2], [1, 0], 1e3)) == -1
    assert rows["weight"].tolist() == [1] * 10 + [0] * 10


@pytest.mark.parametrize(
    "change",
    [
        {"key": np.zeros(4, np.uint64)},
        {"energy": np.ones((2, 1))},
        {"energy": np.ones((1, 256)), "steady": np.ones((1, 257)), "varying": np.ones((1, 257))},
        {"steady": np.ones((1, 1))},
        {"steady": np.array([[np.nan, 0]])},
        {"steady": np.array([[-1.0, 0]])},
        {"steady": np.array([[1e30, 0]])},
        {"stop": 2.0**32 + 1},
        {"start": -1.0},
        {"width": np.ones((1, 2))},
        {"tables": np.ones((1, 2, 3), np.float32)},
        {"tables": np.ones((1, 1, 1), np.float32)},
        {"bursts": np.array([np.nan])},
        {"physics": PHYSICS | {"dead_time": np.nan}},
        {"curve": np.ones((2, 2))},
        {"curve": np.array([[5.0, 9], [1, 1], [0, 4]])},
        {"curve": np.array([[0.0, 9, 3], [1, 1, 1], [0, 9, 9]])},
        {"curve": np.array([[0.0, 9], [1, -1], [0, 0]])},
    ],
)
def test_checks_at_the_door(change):
    with pytest.raises(ValueError, match=r"must|needs"):
        draw(arguments([2], [1, 0], 10.0) | change)


@given(st.data())
def test_hostile_values_are_refused_or_give_rows_within_bounds(data):
    value = st.sampled_from([0, 5e-324, 1e-9, 0.5, 1, 3, 1e300, -1, np.inf, np.nan])
    sane = st.sampled_from([0, 5e-324, 1e-9, 0.5, 1, 3])

    def array(elements, *shape):
        size = int(np.prod(shape))
        items = data.draw(st.lists(elements, min_size=size, max_size=size))
        return np.array(items, float).reshape(shape)

    hostile = arguments([1, 2], [0, 0, 0], 50.0, sigma=data.draw(value), pixels=2)
    hostile.update(energy=array(value, 2, 2), steady=array(sane, 2, 3), varying=array(sane, 2, 3))
    hostile["physics"] = {name: data.draw(sane) for name in PHYSICS}
    hostile["bursts"] = array(sane, 3)
    hostile["curve"] = np.cumsum(array(sane, 3, 4), axis=1) * [0, 1, 1, 1]
    rows = np.zeros(301, ROW)
    with suppress(ValueError):
        count = draw_triggers(rows[:300], **hostile)
        assert np.all(rows["time"] < 50)
        assert np.count_nonzero(rows["weight"]) == (300 if count < 0 else count)


def tabulated(sums, origin=0, step=1):
    given = arguments([-50, 0], [0.1, 0.1, 0], 2.5e6)
    given["pixels"]["origin"], given["pixels"]["step"] = origin, step
    phase = draw(given | {"tables": np.array([[sums]], np.float32)}, 600_000)["wavelength"]
    return phase[phase > -40]


def test_a_coarse_table_gives_its_own_shares_and_barely_widens_its_line():
    edges = np.arange(-6, 6.1, 0.5)
    phase = tabulated(0.7 * stats.norm.cdf(edges), origin=-6, step=0.5)
    counts = np.histogram(phase, edges)[0]
    expected = np.diff(stats.norm.cdf(edges)) * phase.size
    assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected) + 1)
    # Level bins of half a σ would give 1.021.
    assert phase.std() == pytest.approx(1, abs=0.006)


def test_empty_bins_of_a_table_stay_empty():
    counts = np.histogram(tabulated(np.cumsum([0, 0, 1, 0, 0, 3, 9, 0])), np.arange(8))[0]
    np.testing.assert_allclose(counts / counts.sum(), np.array([0, 1, 0, 0, 3, 9, 0]) / 13, 0.03)
