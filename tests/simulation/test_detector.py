import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from momos.instrument import Instrument
from momos.simulation.detector import make_array
from momos.units import HC

FAULTS = {"slope_fall": 0.2, "dead_fraction": 0.1, "hot_fraction": 0.02}


def array(fiber=0, **sections):
    return make_array(Instrument.load().replace(sections), fiber)


@pytest.mark.parametrize(("unit", "pi"), [("pi", 1), ("rad", np.pi), ("deg", 180)])
@pytest.mark.parametrize("slope_fall", [0, 0.3])
def test_phase_law_runs_through_the_ends_of_the_band(unit, pi, slope_fall):
    pixels = array(
        detector={"gain_spread": 0, "phase_unit": unit}, faults={"slope_fall": slope_fall}
    )
    np.testing.assert_allclose(pixels.phase(HC / 850), -0.2 * pi)
    np.testing.assert_allclose(pixels.phase(HC / 330), -0.8 * pi)


def test_gains_and_resolutions_fill_their_ranges_independently():
    pixels = array()
    gain = pixels.phase(HC / 850) / -0.2
    power = HC / 600 / (2.35482 * pixels.sigma)
    np.testing.assert_allclose([gain.min(), gain.max()], [0.8, 1.2], atol=0.002)
    np.testing.assert_allclose([power.min(), power.max()], [12.75, 17.25], atol=0.02)
    assert abs(np.corrcoef(gain, power)[0, 1]) < 0.08


def test_slope_falls_across_the_band_by_a_share_that_varies():
    pixels = array(faults={"slope_fall": 0.2})
    red, blue = (pixels.phase(HC / nm + 1e-6) - pixels.phase(HC / nm) for nm in (850, 330))
    fall = 1 - blue / red
    np.testing.assert_allclose([fall.min(), fall.mean(), fall.max()], [0.15, 0.2, 0.25], atol=0.002)
    np.testing.assert_allclose(pixels.phase_sigma(HC / 330), -blue / 1e-6 * pixels.sigma, rtol=1e-5)


def test_one_fault_does_not_redraw_the_others():
    clean, faulty = array(), array(faults=FAULTS)
    np.testing.assert_array_equal(faulty.sigma, clean.sigma)
    np.testing.assert_allclose(faulty.phase(HC / 850), clean.phase(HC / 850))
    np.testing.assert_array_equal(faulty.dead, array(faults={"dead_fraction": 0.1}).dead)
    only_hot = array(faults={"hot_fraction": 0.02})
    np.testing.assert_array_equal(faulty.noise_rate, only_hot.noise_rate * ~faulty.dead)
    assert (faulty.dead.sum(), np.count_nonzero(only_hot.noise_rate)) == (205, 41)


def test_each_seed_and_fiber_has_its_own_detector_whatever_the_number_of_fibers():
    np.testing.assert_array_equal(array(spectrograph={"fibers": 5}).sigma, array().sigma)
    sigmas = [array().sigma, array(1).sigma, array(detector={"seed": 1}).sigma]
    assert np.abs(np.corrcoef(sigmas) - np.eye(3)).max() < 0.08


@given(st.floats(0.2, 8), st.floats(1.05, 12), st.floats(0, 0.6))
def test_any_band_has_negative_ordered_phases_and_a_threshold_well_under_it(scale, ratio, fall):
    instrument = Instrument.load().replace(
        {
            "bandpass": [f"{750 * scale / ratio} nm", f"{750 * scale} nm"],
            "grating.groove_spacing": f"{6481.8 * scale} nm",
            "detector.pixels": 16,
            "detector.pixel_size": "2560 um",
            "faults.slope_fall": fall,
        }
    )
    pixels, red = make_array(instrument), HC / (750 * scale)
    assert np.all(pixels.threshold < (0.65 if fall < 0.1 else 0.9) * red)
    phase = pixels.phase(np.linspace(pixels.threshold, 5 * red * ratio, 200))
    assert phase.max() < 0
    assert np.diff(phase, axis=0).max() <= 1e-12
