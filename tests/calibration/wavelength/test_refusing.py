from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from momos.calibration.wavelength.matching import find_matches, lay_atlas
from momos.calibration.wavelength.peaks import find_peaks
from momos.calibration.wavelength.profiles import prepare_arc
from momos.calibration.wavelength.solve import solve_wavelengths
from momos.calibration.wavelength.terms import Terms
from momos.errors import CalibrationError, MomosError
from momos.instrument.instrument import Instrument
from momos.sources.atlas import Atlas


@pytest.mark.parametrize(
    ("lamp", "message"),
    [
        ({"peak": 0}, "lamp is dark"),
        ({"peak": 5, "continuum": 0.5}, "lamp is dark"),
        ({"peak": 0, "continuum": 1e4}, "continuum.*swapped"),
        ({"dead": 1}, "No pixel is usable"),
        ({"scale": 350 / 300}, r"Wrong instrument.* 1\.16\d times"),
        ({"scale": 1.06}, r"[Ww]rong instrument"),
        ({"shift": 400}, "Wrong instrument.* 400 pixels"),
    ],
)
def test_a_bad_exposure_is_refused_with_its_cause(draw, lamp, message):
    with pytest.raises(CalibrationError, match=message):
        draw(**lamp).solve()


@pytest.mark.parametrize(("lamp", "told"), [("hgar", "ne"), ("xe", "thar")])
def test_the_wrong_atlas_is_refused_and_the_right_one_named(draw, lamp, told):
    with pytest.raises(CalibrationError, match=f"Wrong atlas.*`atlas='{lamp}'`"):
        draw(atlas=lamp).solve(atlas=told)


@pytest.mark.parametrize("orders", [(4, 8), (6, 10)])
def test_wrong_order_numbers_are_refused_and_the_right_ones_named(draw, orders):
    with pytest.raises(CalibrationError, match=r"Wrong order numbers.*are 5 to 9"):
        draw().solve(Instrument().replace({"spectrograph.orders": orders}))


def test_another_instrument_is_refused(draw):
    lamp = draw("off-blaze")
    with pytest.raises(CalibrationError, match=r"Wrong instrument.*\(4, 2048\)"):
        lamp.solve(Instrument())
    with pytest.raises(CalibrationError, match=r"[Ww]rong instrument"):
        lamp.solve(Instrument().replace({"spectrograph.orders": (5, 8)}))


def test_a_grating_that_fits_one_order_alone_is_refused(draw):
    # Its sixth order has the wavelengths of the true fifth.
    other = {"spectrograph.orders": (6, 10), "grating.groove_spacing": f"{6481.80363 * 1.2} nm"}
    with pytest.raises(CalibrationError, match="Only order 6 matches"):
        draw().solve(Instrument().replace(other))


@pytest.mark.parametrize(("where", "jump"), [(0.1, 1), (-0.3, 2), (0.7, 6), (0, 40)])
def test_a_gap_in_the_array_is_refused(draw, where, jump):
    with pytest.raises(CalibrationError, match="beam map"):
        draw(warp=lambda t: jump * (t > where)).solve()


def test_evenly_spaced_lines_are_ambiguous(draw):
    one_order = Instrument().replace({"spectrograph.orders": (6, 6)})
    comb = Atlas("comb", np.arange(500, 700, 1.5), np.ones(134), np.full(134, ""))
    with pytest.raises(CalibrationError, match="more than one way"):
        draw(one_order, comb).solve()


def test_lines_bunched_at_one_end_are_refused(draw):
    lamp = draw(atlas="thar")
    lamp.counts[:, 250:] = 0
    with pytest.raises(CalibrationError, match=r"Too few lines.*uncertain by"):
        lamp.solve()


def test_options_that_the_lines_cannot_meet_are_refused(draw):
    with pytest.raises(CalibrationError, match="Raise the residual limit"):
        draw().solve(residual_limit=1e-4)
    with pytest.raises(CalibrationError, match="degree"):
        draw(warp=lambda t: 6 * t**2).solve(degree=1)


@pytest.mark.parametrize(
    "option",
    [
        {"degree": 0},
        {"degree": 8},
        {"degree": 2.5},
        {"residual_limit": 0},
        {"residual_limit": np.nan},
    ],
)
def test_impossible_options_are_refused(draw, option):
    with pytest.raises(MomosError, match="must be"):
        draw().solve(**option)


def test_chance_matches_stay_within_the_odds_claimed(draw):
    lamp, rng = draw(), np.random.default_rng(0)
    peaks = find_peaks(prepare_arc(lamp.counts, lamp.counts, lamp.usable, None))

    def evidence(jitter):
        moved = lamp.atlas.wavelength_nm + rng.normal(0, jitter, len(lamp.atlas.strength))
        order = np.argsort(moved)
        atlas = replace(lamp.atlas, wavelength_nm=moved[order], strength=lamp.atlas.strength[order])
        catalog = lay_atlas(atlas, lamp.instrument, lamp.instrument.orders, 1.2, 300)
        return find_matches(peaks, catalog, Terms.as_drawn(lamp.instrument))[0].evidence

    assert evidence(0) > 100
    assert max(evidence(5) for _ in range(15)) < np.log(15)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([16, 50, 300]), st.floats(-3, 12), st.floats(0, 1))
def test_noise_of_any_size_is_refused_cleanly(seed, pixels, magnitude, masked):
    rng = np.random.default_rng(seed)
    counts, variance, flat = rng.standard_cauchy((3, 5, pixels)) * 10**magnitude
    counts[rng.random(counts.shape) < 0.02] = np.inf
    usable = rng.random(counts.shape) >= masked
    instrument = Instrument().replace({"detector.pixels": pixels})
    with pytest.raises(CalibrationError):
        solve_wavelengths(counts, variance, usable, instrument, "hgar", response=flat)
