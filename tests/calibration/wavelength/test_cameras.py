from dataclasses import replace

import numpy as np
import pytest
from arcs import COLOR_LAWS, ORDERS, Bench
from astropy.io import fits

from momos.calibration.wavelength.solution import solutions_from_hdus, solutions_to_hdus
from momos.errors import CalibrationError

GAPS = (8.5, 2.6, 7.0)


@pytest.mark.parametrize("law", COLOR_LAWS)
def test_distortion_and_colour_are_followed(law):
    bench = Bench(shift=-31, bends=(2, 9), color=0.002, law=law, reverse=law == "glass")
    solution = bench.solve()
    assert bench.rms(solution) < 0.07
    assert solution.notes == ()
    assert bench.rms(replace(solution, color=None)) > 0.15
    stated = solution.uncertainties(ORDERS)[bench.blaze > 0.1]
    assert 0.3 < bench.rms(solution) / np.sqrt(np.mean(stated**2)) < 2


@pytest.mark.parametrize("atlas", ["hgar", "ne", "xe"])
def test_a_plain_camera_gets_no_terms(atlas):
    solution = Bench(512, shift=7).solve(atlas)
    assert (solution.degree, solution.color, solution.gaps) == (1, None, ())


@pytest.mark.parametrize(
    ("bench", "solver"),
    [
        (Bench(gaps=GAPS, shift=40, scale=1.01), "weighted"),
        (Bench(512, gaps=GAPS, reverse=True), "weighted"),
        (Bench(gaps=GAPS, bends=(0, -9), color=0.002), "weighted"),
        (Bench(gaps=GAPS, bends=(0, 4), color=0.002, reverse=True), "pyreduce"),
    ],
)
def test_gaps_are_found_as_built(bench, solver):
    solution = bench.solve(told=bench.instrument(4, 5.5), solver=solver)
    assert bench.rms(solution) < (0.05 if solver == "weighted" else 0.1)
    np.testing.assert_allclose(solution.gaps, GAPS, atol=0.25)
    assert solution.shift == pytest.approx(bench.shift, abs=0.3)
    assert solution.notes == () or solver == "pyreduce"


def test_gaps_far_from_the_drawing_are_found_with_a_note():
    bench = Bench(512, gaps=(14, 15, 13))
    solution = bench.solve(told=bench.instrument(4, 5.5))
    assert bench.rms(solution) < 0.05
    assert "14.0, 15.0, 13.0 pixels wide" in solution.notes[0]


@pytest.mark.parametrize(
    ("gaps", "atlas", "advice"),
    [((7, 7, 7), "hgar", "4 .*1[34]. um"), ((7, 7, 7), "xe", "4 "), ((0.5,) * 7, "hgar", "8 ")],
)
def test_unlisted_gaps_are_refused_with_the_keys_to_set(gaps, atlas, advice):
    with pytest.raises(CalibrationError, match=f"detector.chips = {advice}"):
        Bench(512, gaps=gaps, shift=5).solve(atlas)


def test_a_chip_with_no_lines_is_uncertain_and_the_others_are_not():
    class Masked(Bench):
        def lamp(self, *given):
            return super().lamp(*given) * (np.arange(512) >= 128)

    bench = Masked(512, gaps=GAPS)
    solution = bench.solve("thar", told=bench.instrument(4, 5.5))
    assert solution.uncertainty[:128].min() > 1
    assert solution.uncertainty[128:].max() < 0.1


def test_colour_and_gaps_survive_a_file_for_the_fibers_that_have_them(tmp_path):
    bench = Bench(512, gaps=GAPS, color=0.01)
    full = bench.solve(told=bench.instrument(4, 5.5))
    written = [replace(full, gaps=(), color=None, color_uncertainty=None), full]
    fits.HDUList([fits.PrimaryHDU(), *solutions_to_hdus(written)]).writeto(tmp_path / "s.fits")
    with fits.open(tmp_path / "s.fits") as hdus:
        read = solutions_from_hdus(hdus)
    assert read[1].color.shape == (5, 512)
    np.testing.assert_equal([vars(each) for each in read], [vars(each) for each in written])
