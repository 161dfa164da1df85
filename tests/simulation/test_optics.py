import numpy as np
import pytest

from momos.errors import MomosError
from momos.instrument import Instrument, filters, geometry
from momos.simulation.optics import photon_rates, true_wavelengths
from momos.sources.base import Source


class Line(Source):
    """1000 photons a second in a box 0.02 nm wide."""

    description = "a line"

    def __init__(self, wavelength):
        self.wavelength = wavelength

    def photon_rate(self, edges_nm, instrument):
        return 1000 * np.diff(np.clip((edges_nm - self.wavelength) / 0.02, -0.5, 0.5))


def moments(profile):
    position = np.arange(profile.size) + 0.5
    mean = np.average(position, weights=profile)
    return mean, np.average((position - mean) ** 2, weights=profile)


@pytest.mark.parametrize("preset", ["on-blaze", "off-blaze"])
def test_a_continuum_keeps_its_flux_through_filter_blaze_blur_and_pixels(preset, star):
    instrument = Instrument.load(preset)
    widths = np.diff(geometry.wavelengths(instrument, np.arange(2049)))
    passed = filters.transmission(instrument, instrument.wavelength.value)
    expected = 7 * widths * passed * instrument.blaze_efficiency
    rates = photon_rates(star(7), instrument)
    np.testing.assert_allclose(rates, expected, rtol=1e-3, atol=1e-4 * expected.max())
    assert rates.sum() == pytest.approx(expected.sum(), rel=1e-5)


@pytest.mark.parametrize(("row", "position"), [(0, 100.2), (2, 1024.0), (3, 1990.7)])
def test_a_line_keeps_its_flux_and_place_and_has_the_design_width(row, position):
    instrument = Instrument.load().replace({"filters": []})
    blue, wavelength, red = geometry.wavelengths(instrument, position + np.array([-1, 0, 1]))[row]
    profile = photon_rates(Line(wavelength), instrument)[row]
    blaze = geometry.blaze_efficiency(instrument, [position])[row, 0]
    assert profile.sum() == pytest.approx(1000 * blaze, rel=1e-4)
    mean, variance = moments(profile)
    assert mean == pytest.approx(position, abs=0.005)
    # The line's own width and the pixel's add to the blur as boxes do.
    dispersion = (red - blue) / 2
    blur = wavelength / 3500 / 2.35482 / dispersion
    assert variance == pytest.approx(blur**2 + (1 + (0.02 / dispersion) ** 2) / 12, rel=2e-3)


def test_a_line_just_off_the_array_still_lights_its_end():
    instrument = Instrument.load().replace({"filters": []})
    wavelength = geometry.wavelengths(instrument, [0])[0, 0]
    total = photon_rates(Line(wavelength), instrument)[0].sum()
    assert total == pytest.approx(500 * instrument.blaze_efficiency[0, 0], rel=0.01)


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ({"shift": 37.3}, 561.3),
        ({"focal_length_error": 0.01}, 519.0),
        ({"reversed": True}, 1524.0),
        ({"reversed": True, "shift": -10, "focal_length_error": -0.02}, 1504.0),
    ],
)
def test_misalignment_moves_a_line_and_the_true_wavelengths_alike(faults, expected):
    instrument = Instrument.load().replace({"faults": faults})
    wavelength = geometry.wavelengths(instrument, [524])[1, 0]
    mean, _ = moments(photon_rates(Line(wavelength), instrument)[1])
    assert mean == pytest.approx(expected, abs=0.005)
    there = np.interp(expected, np.arange(2048) + 0.5, true_wavelengths(instrument)[1])
    assert there == pytest.approx(wavelength, abs=1e-5)


def test_a_focal_length_error_is_a_longer_focal_length(star, small):
    faulty = small(faults={"focal_length_error": 0.1})
    longer = small(spectrograph={"focal_length": "385 mm"})
    np.testing.assert_allclose(true_wavelengths(faulty), longer.wavelength.value)
    np.testing.assert_allclose(photon_rates(star(1), faulty), photon_rates(star(1), longer), 1e-6)


def test_nothing_passes_outside_the_bandpass(star, small):
    instrument = small(bandpass=["500 nm", "600 nm"])
    rates, wavelength = photon_rates(star(1), instrument), instrument.wavelength.value
    assert np.all(rates[(wavelength < 497) | (wavelength > 603)] == 0)
    assert np.all(rates[(wavelength > 500) & (wavelength < 600)] > 0)


@pytest.mark.parametrize("resolving_power", [10, 1e6])
def test_extreme_resolving_powers_give_a_smooth_continuum(resolving_power, star, small):
    instrument = small(filters=[], spectrograph={"resolving_power": resolving_power})
    profile = photon_rates(star(1), instrument)[1]
    assert np.abs(np.diff(profile, 3)).max() < 1e-3 * profile.max()


@pytest.mark.parametrize("rate", [-1, np.nan])
def test_a_source_with_impossible_flux_is_refused(rate, star, small):
    with pytest.raises(MomosError, match="negative or undefined"):
        photon_rates(star(rate), small())


def test_a_shift_past_the_zeroth_order_is_refused(star, small):
    with pytest.raises(MomosError, match=r"faults\.shift"):
        photon_rates(star(1), small(faults={"shift": 5000}))


CHIPS = {"detector": {"chips": 4, "chip_gap": "110 um"}, "filters": []}


@pytest.mark.parametrize("backwards", [False, True])
def test_gaps_lose_their_light_and_leave_the_rest_as_it_was(backwards, star):
    faults = {"chip_gap_error": [1.5, -2.5, 0.5], "reversed": backwards, "shift": 3.3}
    chips = Instrument().replace({**CHIPS, "faults": faults})
    whole = chips.replace({"detector": {"chips": 1, "pixels": 2064}, "faults.chip_gap_error": 0})
    kept = np.r_[0:512, 519:1031, 1034:1546, 1552:2064]  # gaps of 7, 3 and 6 pixels
    np.testing.assert_allclose(true_wavelengths(chips), true_wavelengths(whole)[:, kept])
    for source in (star(1), Line(true_wavelengths(whole)[1, 518])):
        expected = photon_rates(source, whole)[:, kept]
        np.testing.assert_allclose(
            photon_rates(source, chips), expected, 2e-3, 1e-3 * expected.max()
        )


def test_distortion_moves_light_outwards_as_the_cube():
    instrument = Instrument().replace({"faults.distortion": 9})
    place = geometry.position_of(instrument, 5 * true_wavelengths(instrument)[0])
    moved = np.arange(2048) + 0.5 - place
    np.testing.assert_allclose(moved[[0, 512, 1024, 2047]], [-9, -9 / 8, 0, 9], atol=0.02)


def test_lateral_colour_is_a_focal_length_that_grows_to_the_red():
    keys = {"bandpass": ["400 nm", "780 nm"], "faults.lateral_color": 0.01}
    instrument = Instrument().replace({**CHIPS, **keys})
    for row, pixel in [(0, 1600), (3, 200)]:
        wavelength = true_wavelengths(instrument)[row, pixel]
        error = 0.01 * (wavelength - 590) / 380
        plain = instrument.replace({"faults": {"lateral_color": 0, "focal_length_error": error}})
        assert true_wavelengths(plain)[row, pixel] == pytest.approx(wavelength, abs=1e-3)
        mean, _ = moments(photon_rates(Line(wavelength), instrument)[row])
        assert mean == pytest.approx(pixel + 0.5, abs=0.005)


@pytest.mark.parametrize(("errors", "message"), [([1, 2], "each of the 3"), (-6, "overlap")])
def test_gaps_that_cannot_be_built_are_refused(errors, message):
    with pytest.raises(MomosError, match=message):
        true_wavelengths(Instrument().replace({**CHIPS, "faults.chip_gap_error": errors}))
