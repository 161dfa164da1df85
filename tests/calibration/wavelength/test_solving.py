from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from momos.calibration.wavelength.profiles import pixel_gains
from momos.calibration.wavelength.solution import solutions_from_hdus, solutions_to_hdus
from momos.instrument import geometry
from momos.instrument.instrument import Instrument
from momos.sources.atlas import BUILT_IN, Atlas, load_atlas


def littrow(pixels, orders, angle, reddest, focal_length, **keys):
    spacing = reddest * orders[0] / (2 * np.sin(np.radians(angle)))
    return Instrument().replace(
        {
            "detector.pixels": pixels,
            "spectrograph": {"orders": orders, "focal_length": f"{focal_length} mm"},
            "grating": {
                "groove_spacing": f"{spacing} nm",
                "blaze_angle": f"{angle} deg",
                "incidence_angle": f"{angle} deg",
            },
            **keys,
        }
    )


@pytest.mark.parametrize("preset", ["on-blaze", "off-blaze"])
def test_a_misaligned_preset_with_dead_pixels_is_solved_in_silence(draw, preset):
    lamp = draw(preset, shift=37, scale=1.008, dead=0.1)
    solution = lamp.solve()
    assert lamp.rms(solution) < 0.03
    assert (solution.degree, solution.notes, solution.atlas) == (1, (), "hgar")


@settings(max_examples=8)
@given(st.floats(-100, 100), st.floats(0.98, 1.02), st.booleans())
def test_offset_scale_and_direction_are_found(draw, shift, scale, reverse):
    lamp = draw(shift=shift, scale=scale, reverse=reverse)
    solution = lamp.solve()
    assert lamp.rms(solution) < 0.03
    assert solution.shift == pytest.approx(shift, abs=0.03)
    assert solution.scale == pytest.approx(scale, abs=5e-5)
    assert solution.reversed is reverse


@pytest.mark.parametrize("atlas", BUILT_IN)
def test_every_built_in_atlas_solves(draw, atlas):
    lamp = draw(atlas=atlas, shift=-61, scale=0.985)
    assert lamp.rms(lamp.solve()) < 0.05


@pytest.mark.parametrize(
    ("instrument", "fwhm"),
    [
        (littrow(400, (3, 5), 10, 730, 150), 1.5),
        (littrow(1024, (10, 19), 32, 750, 200), 10),
        (littrow(3000, (20, 39), 63, 770, 400), 3),
        (littrow(1500, (4, 8), 20, 1500, 200, bandpass=["700 nm", "1800 nm"]), 3),
    ],
    ids=["three orders", "wide lines", "twenty orders", "infrared"],
)
def test_other_instruments_solve_whatever_width_the_design_claims(draw, instrument, fwhm):
    lamp = draw(instrument, shift=25, scale=1.01, fwhm=fwhm)
    assert lamp.rms(lamp.solve()) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_lamp_unlike_its_atlas_on_a_poor_detector_solves(draw, seed):
    rng, atlas = np.random.default_rng(seed), load_atlas("hgar")
    size = len(atlas.strength)
    strays = (rng.random(size) < 0.25) * rng.normal(0, 5, size)
    real = replace(
        atlas,
        wavelength_nm=atlas.wavelength_nm + strays,
        strength=atlas.strength * 10 ** rng.uniform(-1, 1, size),
    )
    gain = np.exp(rng.normal(0, 0.15, 2048))
    lamp = draw(atlas=real, seed=seed, shift=80, gain=gain, continuum=100, dead=0.1)
    lamp.counts /= 1 + lamp.counts.sum(axis=0) / 1e5  # dead time
    lamp.counts[1:] += 0.04 * lamp.counts[:-1]  # ghosts
    lamp.counts[2] = 0
    assert lamp.rms(lamp.solve(atlas=atlas)) < 0.05


def test_a_dense_list_without_strengths_solves(draw):
    lamp = draw(atlas="thar", shift=44, reverse=True)
    plain = replace(lamp.atlas, strength=np.ones_like(lamp.atlas.strength))
    assert lamp.rms(lamp.solve(atlas=plain)) < 0.05


def test_blends_are_placed_by_their_own_lines(draw):
    wavelength = np.sort(np.random.default_rng(1).uniform(400, 790, 25))
    pairs = np.ravel([wavelength, wavelength * (1 + 2.5e-4)], order="F")  # 2.5 pixels apart
    atlas = Atlas("pairs", pairs, np.tile([1, 0.5], 25), np.full(50, "X"))
    lamp = draw(atlas=atlas)
    assert lamp.rms(lamp.solve(atlas=replace(atlas, strength=np.tile([1, 0.2], 25)))) < 0.05


def test_hot_pixels_are_not_taken_for_lines(draw):
    lamp = draw("off-blaze")
    lamp.counts[0, np.random.default_rng(0).random(2048) < 0.03] += 8000
    assert lamp.rms(lamp.solve()) < 0.05


def test_values_that_are_masked_or_undefined_are_ignored(draw):
    lamp = draw(dead=0.1)
    expected = lamp.solve().order_times_wavelength
    lamp.counts[~lamp.usable] = np.nan
    lamp.usable[:] = True
    np.testing.assert_array_equal(lamp.solve().order_times_wavelength, expected)


@pytest.mark.parametrize("response", [None, np.zeros((5, 2048)), np.full((5, 2048), np.nan)])
def test_a_flat_that_says_nothing_does_no_harm(draw, response):
    lamp = draw()
    assert lamp.rms(lamp.solve(response=response)) < 0.03


def test_gains_follow_the_pixels_and_not_the_flat_lamp(draw):
    gain = np.exp(np.random.default_rng(0).normal(0, 0.1, 2048))
    lamp = draw(gain=gain)
    assert np.std(pixel_gains(lamp.flat, lamp.usable) / gain) < 0.03

    gain = np.where(np.arange(2048) == 900, 0.5, 1)
    lamp = draw(gain=gain)
    lamp.flat[0] *= 1 + 0.1 * np.sin(np.arange(2048) / 2)
    lamp.flat[1, 1200] *= 4
    np.testing.assert_allclose(pixel_gains(lamp.flat, lamp.usable), gain, atol=0.04)


def test_the_degree_rises_to_follow_a_distorted_camera(draw):
    lamp = draw(warp=lambda t: 3 * t**2 - 5 * t**3, shift=-20)
    solution = lamp.solve()
    assert solution.degree == 3
    assert lamp.rms(solution) < 0.04


def test_a_degree_set_too_low_shows_in_the_uncertainty(draw):
    lamp = draw(warp=lambda t: t**2)
    solution = lamp.solve(degree=1)
    assert solution.degree == 1
    assert np.sqrt(np.mean(solution.uncertainty**2)) == pytest.approx(lamp.rms(solution), rel=0.2)
    assert "uncertain" in solution.notes[0]


def test_the_residual_limit_holds_in_km_per_second(draw):
    lamp = draw()
    solution = lamp.solve(degree=4, residual_limit=2)
    lines = solution.lines
    curve = np.interp(lines["position"], np.arange(2048) + 0.5, solution.order_times_wavelength)
    velocity = 299_792 * np.abs(curve / lines["order"] / lines["wavelength"] - 1)
    assert solution.degree == 4
    assert 1.5 < velocity[lines["used"]].max() < 2.01
    assert np.median(velocity[~lines["used"]]) > 2


def test_the_uncertainty_covers_the_error_without_dwarfing_it(draw):
    scores = []
    for seed in range(12):
        lamp = draw(seed=seed, shift=7.3 * seed, peak=1000)
        solution = lamp.solve()
        scores.append(lamp.error(solution) / solution.uncertainty)
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.2


def test_the_lines_are_reported_where_they_fall_on_a_reversed_array(draw):
    lamp = draw(shift=30, reverse=True)
    solution = lamp.solve()
    lines = solution.lines[solution.lines["used"]]
    product = lines["order"] * lines["wavelength"]
    true_position = 2048 + 30 - geometry.position_of(lamp.instrument, product)
    np.testing.assert_allclose(lines["residual"], lines["position"] - true_position, atol=0.03)
    assert 0.6 < np.std(lines["residual"] / lines["position_error"]) < 1.3
    assert set(lines["species"][np.abs(lines["wavelength"] - 546.227) < 0.01]) == {"Hg I"}


def test_extrapolation_is_marked_and_noted(draw):
    lamp = draw(reverse=True)
    lamp.counts[:, :800] = 0
    solution = lamp.solve()
    assert solution.extrapolated[:800].all()
    assert not solution.extrapolated[900:1900].any()
    assert solution.uncertainty[0] > 3 * solution.uncertainty[1400]
    assert "extrapolated outside pixels 8" in solution.notes[0]


def test_an_atlas_with_part_of_the_lamp_solves_with_a_note(draw):
    lamp = draw()
    solution = lamp.solve(atlas="hg")
    assert lamp.rms(solution) < 0.05
    assert any("The atlas hg holds" in note for note in solution.notes)


def test_an_order_off_the_common_curve_is_noted(draw):
    lamp = draw(atlas="thar")
    lamp.counts[2] = draw(atlas="thar", shift=0.4).counts[2]
    assert any("do not share one curve" in note for note in lamp.solve().notes)


def test_a_bench_past_the_usual_limits_is_noted(draw):
    lamp = draw(shift=120)
    assert any("+120 pixels" in note for note in lamp.solve().notes)


def test_solutions_survive_a_fits_file(draw, tmp_path):
    first = draw(reverse=True).solve()
    lines = first.lines[:7].copy()
    lines["species"] = "Hé I"
    written = [first, replace(first, lines=lines, atlas="lämp's.csv", notes=("σ is\nlarge",))]
    written.append(replace(first, lines=lines[:0]))
    fits.HDUList([fits.PrimaryHDU(), *solutions_to_hdus(written)]).writeto(tmp_path / "s.fits")
    with fits.open(tmp_path / "s.fits") as hdus:
        read = solutions_from_hdus(hdus)
    for before, after in zip(written, read, strict=True):
        np.testing.assert_equal(vars(after), vars(before))
