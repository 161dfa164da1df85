from contextlib import nullcontext

import astropy.units as u
import numpy as np
import pytest
import synphot
from specutils import Spectrum

from momos.errors import MomosError, MomosWarning
from momos.instrument.filters import cold_filter, transmission
from momos.readers.filter_curves import filter_entries

NM = np.array([300.0, 500, 700, 900])
PASSED = np.array([-0.01, 0.8, 0.4, 0])
PROBES = [320, 500, 600, 860]
EXPECTED = [0, 0.8, 0.6, 0]


def through(instrument, *filters, at=PROBES):
    return transmission(instrument.replace({"filters": filter_entries(filters, "filters")}), at)


def test_the_cold_filter():
    np.testing.assert_allclose(cold_filter([400, 580, 760]), 0.85, atol=0.02)
    np.testing.assert_allclose(cold_filter([390, 775]), 0.425)
    assert cold_filter([350, 830]).max() < 1e-5


def test_the_measured_cold_filter_is_in_nm_and_percent(instrument, shared_data):
    wavelength = np.arange(340.0, 850)
    with pytest.warns(MomosWarning, match="Only nm fits|in percent") as caught:
        measured = through(instrument, shared_data / "fridge_filter.csv", at=wavelength)
    assert len(caught) == 2
    assert measured.min() >= 0
    assert measured[(wavelength > 400) & (wavelength < 760)].mean() == pytest.approx(0.85, abs=0.02)
    np.testing.assert_allclose(wavelength[measured > 0.425][[0, -1]], [390, 775], atol=6)


@pytest.mark.parametrize(
    ("header", "axis", "values"),
    [
        ("wavelength [nm],transmission", NM, PASSED),
        ("Lambda (A),T (%)", 10 * NM[::-1], 100 * PASSED[::-1]),
        ("wave_um,OD", NM / 1e3, -np.log10(np.maximum(PASSED, 1e-30))),
    ],
)
def test_one_curve_in_any_unit(instrument, saved, header, axis, values):
    np.testing.assert_allclose(through(instrument, saved(header, axis, values)), EXPECTED)


@pytest.mark.parametrize(
    ("headings", "values"),
    [
        ("Absorbed (%),Transmission (%)", [90, 10]),
        ("Reference transmission,Sample transmission", [1, 0.1]),
        ("Transmission of OD 1.0 filter (%)", [10]),
        ("OD 1 Transmission", [0.1]),
        ("Transmission OD1", [0.1]),
        ("Abs. transmission", [0.1]),
        ("Transmission (OD)", [1]),
        ("Abs", [1]),
        ("Absorbance (AU)", [1]),
        ("O.D.", [1]),
        ("Transmission (dB)", [-10]),
        ("Attenuation [dB]", [10]),
        ("log10(T)", [-1]),
        ("-log10(T)", [1]),
    ],
)
def test_a_tenth_of_the_light_under_any_heading(instrument, saved, headings, values):
    path = saved(f"wave [nm],{headings}", NM, *np.outer(values, np.ones(4)))
    assert through(instrument, path, at=[500]) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("heading", "values", "message"),
    [
        ("OD", [20, 20, 20, 20], "passes at most 1e-20"),
        ("T", [0.002, 0.001, 0.001, 0.001], None),
        ("Reflectance", [0.5] * 4, "'Reflectance' is taken as the share"),
    ],
)
def test_dark_filters_and_unknown_headings_are_warned_of(
    instrument, saved, heading, values, message
):
    with pytest.warns(MomosWarning, match=message) if message else nullcontext():
        assert through(instrument, saved(f"wave [nm],{heading}", NM, values)).max() > 0


def test_filters_multiply_and_may_have_steps(instrument, saved):
    box = saved("wave [nm],T", [450, 450, 550, 550], [0, 0.5, 0.5, 0])
    passed = through(instrument, "cold", box, at=[449.9, 450.1, 549.9, 550.1])
    np.testing.assert_allclose(passed, [0, 0.425, 0.425, 0], atol=1e-6)
    assert through(instrument).tolist() == [0, 1, 1, 0]


def test_objects_serve_as_filters(instrument):
    table = synphot.SpectralElement(
        synphot.Empirical1D, points=10 * NM, lookup_table=PASSED.clip(0)
    )
    for curve in (table, Spectrum(100 * PASSED * u.percent, NM * u.nm)):
        np.testing.assert_allclose(through(instrument, curve), EXPECTED, atol=1e-4)
    box = synphot.SpectralElement(synphot.Box1D, amplitude=0.5, x_0=5000, width=100)
    assert through(instrument, box, at=[494.9, 495.1]).tolist() == [0, 0.5]
    assert len(filter_entries(box, "filters")[0]) < 200


def test_a_curve_that_stops_short_is_warned_of(instrument, saved):
    with pytest.warns(MomosWarning, match="does not cover the bandpass"):
        through(instrument, saved("wave [nm],T", [450, 900], [1, 1]))


@pytest.mark.parametrize(
    ("header", "axis", "values", "message"),
    [
        ("wave,T", [300, 9000], [1, 1], "does not settle it"),
        ("wave [um],T", NM, PASSED, "passes nothing"),
        ("wave [nm],T", NM, 1000 * PASSED, "no transmission"),
        ("wave [nm],Absorbed (%)", NM, PASSED, "does not tell how much light passes"),
        ("wave [nm],OD 0.3", NM, PASSED, "does not tell"),
        ("wave [nm],extinction [mag]", NM, PASSED, "does not tell"),
        ("wave [nm],OD", NM, -1 - PASSED, "negative optical densities"),
        ("wave [nm],flux [Jy]", NM, PASSED, "not a transmission"),
    ],
)
def test_what_is_no_filter_is_refused(instrument, saved, header, axis, values, message):
    with pytest.raises(MomosError, match=message):
        through(instrument, saved(header, axis, values))
