"""Exchanged pixels and moved optics, on sorted counts and from photons that momos did not draw."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from arcs import Bench
from lab import GAUSSIAN, Lab

import momos
from momos.calibration.misplaced import find_misplaced
from momos.calibration.moved_flat import flat_move
from momos.errors import MomosWarning
from momos.instrument.layout import PixelLayout
from momos.quality import Quality


def find(bench, cycles=(), *, atlas="hgar", seed=0, scatter=0.03, flat=1.0, dead=()):
    rng, index = np.random.default_rng(seed), np.arange(bench.pixels)
    for cycle in cycles:
        index[list(cycle)] = np.roll(cycle, 1)
    gain = rng.lognormal(0, scatter, bench.pixels)
    gain[rng.integers(bench.pixels, size=5)] *= 0.3
    rate, lamp = (
        1.0 * rng.poisson(gain * mean)[:, index]
        for mean in (flat * bench.flat(), bench.lamp(atlas))
    )
    layout = PixelLayout.equal_chips(bench.pixels, len(bench.gaps) + 1, 7)
    rate[:, np.isin(index, dead)] = 0
    return find_misplaced(rate, np.sqrt(rate + 1), rate.sum(axis=0), lamp, layout)


def test_many_orders_and_one_under_the_threshold_raise_no_alarm():
    rng, place = np.random.default_rng(0), np.linspace(-1, 1, 400)
    rate = 1.0 * rng.poisson(400 * np.sinc(np.outer(np.linspace(0.4, 0.9, 80), place)) ** 2)
    error = np.sqrt(rate + 1)
    triggers = rate.sum(axis=0)
    error[0] = rng.lognormal(9, 2, 400)
    rate[0] = rng.normal(0, error[0])
    arrays = [rate, error, triggers, np.zeros(rate.shape)]
    assert find_misplaced(*arrays, PixelLayout.equal_chips(400, 1, 0)) == []
    for each in arrays:
        each[..., [30, 180]] = each[..., [180, 30]]
    assert find_misplaced(*arrays, PixelLayout.equal_chips(400, 1, 0)) == [[30, 180]]


def test_pairs_far_apart_are_named():
    pairs = [[20 + 13 * each, 300 + 17 * each] for each in range(12)]
    assert find(Bench(512), pairs) == pairs


@pytest.mark.parametrize("apart", [1, 2, 9])
def test_close_pairs_are_named_where_the_lamp_has_a_line(apart):
    bench = Bench()
    top = int(bench.lamp().sum(axis=0).argmax())
    pair = [top + 1, top + 1 + apart]
    assert find(bench, [pair]) == [pair]


def test_pixels_with_no_live_partner_are_still_flagged():
    found = find(Bench(512), [(30, 480), (60, 250, 440)], dead=[480])
    assert {60, 250, 440, 480} <= {pixel for group in found for pixel in group}
    assert all(set(group) <= {60, 250, 440, 480} for group in found)


@pytest.mark.parametrize(
    ("bench", "options"),
    [
        (Bench(512, sigma=0.6), {"scatter": 0.15}),
        (Bench(512, sigma=3), {"atlas": "ne", "scatter": 0}),
        (Bench(512, gaps=(7, 7, 7)), {"atlas": "thar"}),
        (Bench(512), {"flat": 1 + 0.2 * np.sin(Bench(512).wavelength * 3)}),
        (Bench(512), {"flat": 1 + Bench(512).lamp("xe", 5)}),
    ],
    ids=["narrow lines", "wide lines", "chips", "fringes", "lines in the flat"],
)
def test_a_sound_array_raises_no_alarm(bench, options):
    assert not any(find(bench, seed=seed, **options) for seed in range(8))


LAB = Lab(GAUSSIAN, pixels=256, orders=(3, 5))
PAIRS = [(25, 200), (12, 245)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("lab")


@pytest.fixture(scope="module")
def calibration(folder):
    LAB.expose(folder / "flat.h5", LAB.flat(), 8, 1)
    LAB.expose(folder / "lamp.h5", LAB.lamp(), 8, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MomosWarning)
        return calibrate(folder, instrument=LAB.instrument(folder / "lab.toml"))


def calibrate(folder, **options):
    return momos.calibrate(folder / "flat.h5", folder / "lamp.h5", threads=1, **options)


def test_a_wrong_beam_map_is_flagged_and_named(folder, calibration):
    assert not np.any(calibration.quality & Quality.BEAM_MAP)
    resids = calibration.resids.copy()
    for pair in PAIRS:
        resids[0, list(pair)] = resids[0, list(pair[::-1])]
    with pytest.warns(MomosWarning) as said:
        wrong = calibrate(folder, instrument=calibration.instrument, resids=resids)
    assert np.flatnonzero(wrong.quality[0, 0] & Quality.BEAM_MAP).tolist() == [12, 25, 200, 245]
    assert any("25 (resID 10200) with 200 (resID 10025)" in str(each.message) for each in said)


def test_a_reused_flat_follows_optics_that_moved_and_says_so(folder, calibration):
    moved = replace(LAB, shift=LAB.shift + 6)
    moved.expose(folder / "later.h5", moved.lamp(), 8, 3)
    with pytest.warns(MomosWarning) as said:
        later = momos.calibrate(lamp=folder / "later.h5", reuse=calibration, threads=1)
    assert any("moved by +6." in str(each.message) for each in said)
    ends = np.r_[10:50, 210:250].reshape(2, -1)
    stale, followed = (
        np.abs(np.nansum(each.flat_rate[0][:, ends], -1) / moved.flat()[:, ends].sum(-1) - 1).max()
        for each in (calibration, later)
    )
    assert followed < 0.03 < 0.05 < stale


def test_a_reused_flat_stays_while_the_optics_do(folder, calibration):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MomosWarning)
        again = momos.calibrate(lamp=folder / "lamp.h5", reuse=calibration, threads=1)
    np.testing.assert_array_equal(again.flat_rate, calibration.flat_rate)
    assert not any("moved" in note for note in again.notes)


@pytest.mark.parametrize(("shift", "kelvin"), [(0, 0), (0, 2800), (25, 0), (-8, 2800)])
def test_a_new_flat_shows_a_move_whatever_its_lamp(shift, kelvin):
    rng, before, now = np.random.default_rng(0), Bench(), Bench(shift=shift)
    lamp = np.exp(-1.44e7 / kelvin / now.wavelength) / now.wavelength**4 if kelvin else 1.0
    vignetting = 1 - 0.2 * np.linspace(-1, 1, 2048) ** 2
    old, new = rng.poisson([before.flat(), now.flat() * vignetting * lamp / np.mean(lamp)])
    found = flat_move(old, new, (old > 20) & (rng.random(2048) > 0.1), before.wavelength)
    assert found == pytest.approx(shift, rel=0.2)


def test_reused_wavelengths_are_doubted_when_the_flat_has_moved(folder, calibration):
    moved = replace(LAB, shift=LAB.shift + 25)
    moved.expose(folder / "flat2.h5", moved.flat(), 8, 4)
    with pytest.warns(MomosWarning) as said:
        momos.calibrate(folder / "flat2.h5", reuse=calibration, threads=1)
    assert any("new flat lies about +" in str(each.message) for each in said)


def test_a_pair_is_named_though_the_flat_fit_called_one_hot_and_misnumbered_the_other():
    bench, rng = Bench(512), np.random.default_rng(0)
    rate, lamp = (1.0 * rng.poisson(mean) for mean in (bench.flat(), bench.lamp()))
    for counts in (rate, lamp):
        counts[:, [10, 300]] = counts[:, [300, 10]]
    triggers = rate.sum(axis=0)
    rate[:, 10], rate[:, 300], lamp[:, [10, 300]] = np.nan, np.roll(rate[:, 300], 1), np.nan
    assert find_misplaced(rate, np.sqrt(rate + 1), triggers, lamp, PixelLayout(512)) == [[10, 300]]
