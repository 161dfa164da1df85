from dataclasses import replace

import numpy as np
import pytest
from arcs import Bench, extraction
from lab import GAUSSIAN, Lab

import momos
from momos.errors import MomosError, MomosWarning
from momos.sources.atmosphere import airglow_lines
from momos.spectra.files import read_extraction, write_extraction
from momos.spectra.sky_lines import correct_shift, measure_shift

BENCH = Bench(512)


def sky(bench, peak=650):
    """Return airglow whose lines are each up to twice or half as strong as momos expects."""
    nm, strength, _ = airglow_lines()
    light = bench.emission(nm, strength * 2 ** np.random.default_rng(3).uniform(-1, 1, len(nm)))
    return peak * (light / light.max() + 0.02 * bench.blaze)


def star(bench, level):
    rng = np.random.default_rng(4)
    depth = bench.emission(rng.uniform(380, 800, 900), rng.exponential(0.4, 900))
    return level * bench.blaze * np.exp(-depth)


def observe(lights, bench=BENCH, seed=0, chips=()):
    counts = np.random.default_rng(seed).poisson(lights)
    return extraction(bench.instrument(*chips, fibers=len(lights)), [bench] * len(lights), counts)


@pytest.mark.parametrize(
    ("bench", "chips"), [(Bench(), ()), (Bench(512, reverse=True, gaps=(7, 7, 7)), (4, 7))]
)
def test_each_fiber_is_corrected_by_its_own_shift(bench, chips, tmp_path):
    moved = [replace(bench, shift=shift) for shift in (0.6, -4.2)]
    lights = [sky(moved[0]), sky(moved[1]) + star(moved[1], 100)]
    result = correct_shift(observe(lights, bench, chips=chips))
    for wavelength, truth in zip(result.wavelength, moved, strict=True):
        assert np.abs(truth.error(wavelength)).max() < 0.06
    np.testing.assert_allclose(result.sky_shift[:, 0], [0.6, -4.2], atol=0.06)
    assert 0.005 < result.sky_shift[0, 1] < 0.03
    write_extraction(result, tmp_path / "s.fits")
    read = read_extraction(tmp_path / "s.fits")
    np.testing.assert_array_equal(read.sky_shift, result.sky_shift)
    assert "fiber 1 -4." in read.steps["sky_lines"]


def test_the_error_covers_the_scatter():
    light = sky(replace(BENCH, shift=0.6), 150)
    shifts = [measure_shift(observe([light], seed=seed), 0) for seed in range(20)]
    assert (
        0.5 < np.sqrt(np.mean([((each.pixels - 0.6) / each.error) ** 2 for each in shifts])) < 1.3
    )


@pytest.mark.parametrize(
    "light",
    [
        0 * BENCH.blaze,
        star(BENCH, 1e5),
        BENCH.lamp("thar"),
        BENCH.lamp("hgar"),
        BENCH.emission(np.array([630.2046, 636.5535, 656.46]) * 1.0003, np.array([3e3, 1e3, 1e4])),
        sky(replace(BENCH, shift=45)),
    ],
    ids=["dark", "star", "thar", "hgar", "nebula", "too far"],
)
def test_without_airglow_nothing_changes(light):
    before = observe([light])
    with pytest.warns(MomosWarning, match="no usable airglow in fiber 0"):
        assert correct_shift(before) is before


def test_a_dark_fiber_is_left_while_the_other_is_corrected():
    before = observe([0 * BENCH.blaze, sky(replace(BENCH, shift=1))])
    with pytest.warns(MomosWarning, match="in fiber 0,"):
        result = correct_shift(before)
    np.testing.assert_array_equal(result.wavelength[0], before.wavelength[0])
    assert np.isnan(result.sky_shift[0]).all()
    assert result.sky_shift[1, 0] == pytest.approx(1, abs=0.06)


def test_it_must_come_before_the_steps_that_use_wavelengths():
    with pytest.raises(MomosError, match="sky step has used"):
        correct_shift(observe([sky(BENCH)]).with_step("sky", "fiber 1"))


def test_the_sky_of_esos_model_gives_the_shift_within_its_error(shared_data):
    path = shared_data / "sky" / "radiance_Paranal_z1.5_pwv3.5_new_moon_R60000.dat"
    nm, radiance = np.loadtxt(path).T[:2]
    light = Bench(shift=0.6).emission(nm, radiance * np.gradient(nm))
    shift = measure_shift(observe([650 * light / light.max()], Bench()), 0)
    assert abs(shift.pixels - 0.6) < 3 * shift.error < 0.08


@pytest.mark.filterwarnings("ignore::momos.errors.MomosWarning")
def test_the_recipe_corrects_photons_that_momos_did_not_draw(tmp_path):
    lab = Lab(GAUSSIAN, pixels=256, orders=(3, 5))
    moved, (nm, strength, _) = replace(lab, shift=lab.shift + 0.6), airglow_lines()
    glow = moved.emission(nm, strength)
    tables = [tmp_path / f"{name}.h5" for name in ("flat", "lamp", "sky")]
    for seed, light in enumerate([lab.flat(), lab.lamp(), 300 * glow / glow.max()]):
        lab.expose(tables[seed], light, 6, seed)
    calibration = momos.calibrate(*tables[:2], instrument=lab.instrument(tmp_path / "lab.toml"))
    spectra = momos.extract(tables[2], calibration, recipe=momos.Recipe(sky_lines=True))
    error = (spectra.wavelength.value[0] - moved.wavelength) / np.gradient(lab.wavelength, axis=1)
    assert abs(error.mean()) < 0.06
