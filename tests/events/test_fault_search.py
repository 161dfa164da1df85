"""The search for lost time, on Poisson counts of light that is hard to tell from a fault."""

import numpy as np
import pytest
from triggers import (
    AIRGLOW,
    CONTINUUM,
    LAMP,
    PIXEL,
    SOUND,
    dip,
    during,
    flare,
    line,
    search,
    steady,
    stopping,
)

from momos.events.good_times import Cause
from momos.events.hot_pixels import find_steady_noise
from momos.events.silent_pixels import Silence, find_dead_stretches


def live_seconds(lost, fibers=1):
    good_times = lost.good_times(len(PIXEL))
    return np.diff(good_times.intervals).sum() - good_times.lost_time((fibers, len(PIXEL)))


@pytest.mark.parametrize("rate", [10, 1000])
@pytest.mark.parametrize("name", SOUND)
def test_light_is_no_fault(name, rate):
    lost, _ = search(SOUND[name](rate))
    assert len(lost.faults) == len(lost.doubts) == 0


@pytest.mark.parametrize(
    ("name", "rate"), [("continuum", 0.5), ("star and airglow", 100), ("flare", 100)]
)
def test_half_the_array_stops_under_any_light(name, rate):
    lost, _ = search(stopping(SOUND[name](rate), slice(256, None), 3))
    live = live_seconds(lost)[0]
    assert live[:250] == pytest.approx(10)
    assert np.median(live[256:]) == pytest.approx(3, abs=0.15)


def test_half_the_lines_of_a_lamp_stop():
    lost, _ = search(stopping(SOUND["lamp"](300), slice(256, None), 3))
    lit = LAMP > 0.01
    assert live_seconds(lost)[0][lit] == pytest.approx(np.where(PIXEL < 256, 10, 3)[lit], abs=0.1)


def test_faint_pixels_that_stop_together_are_found_together():
    out = np.random.default_rng(0).random(len(PIXEL)) < 0.3
    lost, _ = search(stopping(SOUND["continuum"](2.5), out, 5))
    found = live_seconds(lost)[0] < 10
    assert found[out].mean() > 0.9
    assert found[~out].mean() < 0.02


def test_one_fiber_of_two_stops():
    light = SOUND["continuum"](30)
    lost, _ = search(light, stopping(light, slice(None), 2, 2.5))
    assert live_seconds(lost, 2) == pytest.approx(np.c_[[10, 9.5]].repeat(512, 1), abs=0.01)


def test_an_eclipse_that_only_all_fibers_together_resolve():
    lost, _ = search(*[[(3 * CONTINUUM, dip(4, 7, ramp=0.06))]] * 8)
    assert len(lost.faults) == 0


def test_many_brief_dropouts():
    starts = np.sort(np.random.default_rng(0).choice(np.arange(1, 199) / 20, 30, replace=False))
    out = during(*zip(starts, starts + 0.01, strict=True))
    lost, _ = search([(300 * CONTINUUM, lambda time: 1 - out(time))])
    assert live_seconds(lost)[0] == pytest.approx(9.7, abs=0.015)


@pytest.mark.parametrize(
    "parts",
    [
        [(0.2 * CONTINUUM, dip(4, 7))],
        [(100 * CONTINUUM, during((1, 2), (3.5, 4.7), (8, 10)))],
        [(100 * CONTINUUM, lambda time: flare(time) - 1)],
        [(100 * line(100), dip(4, 7)), (100 * line(300), steady), (100 * line(400), steady)],
    ],
    ids=["too faint to see the edge", "flashes", "a flare from nothing", "one line of three"],
)
def test_what_cannot_be_told_is_warned_of_and_left(parts):
    lost, activity = search(parts)
    assert len(lost.faults) == 0
    with pytest.warns(UserWarning, match="cannot tell"):
        lost.warn("table", activity.cells.shape[1:])


@pytest.mark.parametrize("name", ["continuum", "lamp", "flare", "total eclipse"])
def test_hot_spans_under_any_light(name):
    spans = {100: [(1, 2), (5, 5.5)], int(LAMP.argmax()) + 1: [(2, 9)], 511: [(0, 3)]}
    noise = [(300 * (pixel == PIXEL), during(*own)) for pixel, own in spans.items()]
    lost, _ = search(SOUND[name](100) + noise)
    assert np.all(lost.faults["cause"] == Cause.HOT)
    live = live_seconds(lost)[0]
    assert np.flatnonzero(live < 10).tolist() == sorted(spans)
    assert live[list(spans)] == pytest.approx([8.5, 3, 7], abs=0.25)


def test_a_pixel_that_is_never_cool_for_long_is_flagged():
    spells = np.random.default_rng(0).exponential(0.015, 800).cumsum().reshape(-1, 2)
    lost, activity = search([*SOUND["continuum"](10), (2000 * (PIXEL == 77), during(*spells))])
    assert np.flatnonzero(lost.coverage(activity).quality).tolist() == [77]


def test_a_line_of_one_pixel_is_light_if_the_optics_are_that_sharp():
    parts = [(100 * CONTINUUM, steady), (300 * line(200, 0.3), during((2, 4)))]
    assert len(search(parts, line_sigma=0.3)[0].faults) == 0
    assert len(search(parts)[0].faults) == 1


def test_the_error_grows_where_the_lost_light_was_of_another_colour():
    grey = [(100 * CONTINUUM, dip(4, 7, 0.2))]
    for parts, has_error in (grey, False), ([*grey, (1000 * AIRGLOW, steady)], True):
        lost, activity = search(stopping(parts, slice(0, 100), 3, 8))
        assert (lost.coverage(activity).light_error[0, 50] > 0.02) == has_error


def blurred(spectrum):
    return np.convolve(np.pad(spectrum, 8, "edge"), line(8)[:17] / line(8).sum(), "valid")


def stretches(by_order, seed=0):
    counts = np.random.default_rng(seed).poisson(by_order)
    found = find_dead_stretches(counts.sum(axis=0), counts, np.ones(len(PIXEL), bool), 1.1)
    return [(pixels.start, pixels.stop, verdict) for pixels, verdict in found]


@pytest.mark.parametrize("level", [1, 30, 3000])
def test_dead_stretches_and_black_lines(level):
    lit, hole = np.full(len(PIXEL), float(level)), abs(PIXEL - 300) >= 64
    for background in (0, 100 * AIRGLOW):
        ((first, stop, verdict),) = stretches([(lit + background) * hole] * 2)
        assert (first, stop, verdict) == (
            pytest.approx(237, abs=3),
            pytest.approx(364, abs=3),
            Silence.FAULT,
        )
    assert not stretches([lit, blurred(lit * hole)])
    alone = stretches([0 * lit, blurred(lit * hole)])
    assert all(verdict is Silence.DOUBT for *_, verdict in alone)
    assert level < 1000 or not alone
    assert not stretches([10 * level * LAMP, 10 * level * AIRGLOW])


def test_no_forest_of_lines_is_taken_for_bad_pixels():
    rng = np.random.default_rng(0)
    for _ in range(200):
        centers = rng.uniform(-5, 517, (int(10 ** rng.uniform(0.5, 2.3)), 1))
        strengths = rng.lognormal(rng.uniform(0, 9), 1.5, len(centers))
        usable = rng.random(len(PIXEL)) > 0.05
        triggers = rng.poisson(strengths @ line(centers, rng.uniform(0.9, 1.6)) * usable)
        assert not list(find_dead_stretches(triggers, np.array([triggers] * 2), usable, 1.1))
        assert not find_steady_noise(triggers, usable, 1.1).any()
