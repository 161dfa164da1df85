"""The observer's questions, against closed forms and against noise that is really drawn."""

import astropy.units as u
import numpy as np
import pytest
from astropy.constants import c, h
from specutils import Spectrum

from momos import Instrument, MomosError, MomosWarning, design, sources
from momos.planning.fibers import PlainFiber, ShapedFiber

SMALL = Instrument.load().replace(
    {"detector.pixels": 256, "detector.pixel_size": "160 um", "spectrograph.resolving_power": 450}
)
#: One order, with 2.9 pixels across a line: nothing bleeds, and nothing overlaps.
SINGLE = Instrument.load().replace({"detector.pixels": 256, "spectrograph.orders": [6, 6]})
FAINT = {"source": sources.blackbody(magnitude=19), "exptime": 10 * u.min, "sky": True}
MIDDLE = SINGLE.wavelength[0, 128]


def with_line(depth, sigma_nm, magnitude):
    nm = np.linspace(450, 750, 60_001)
    flux = 1 - depth * np.exp(-0.5 * ((nm - MIDDLE.value) / sigma_nm) ** 2)
    spectrum = Spectrum(spectral_axis=nm * u.nm, flux=flux * u.Unit("ph / (s m2 nm)"))
    return sources.spectrum(spectrum, medium="vacuum", magnitude=magnitude)


@pytest.mark.parametrize(
    "asked",
    [{}, {"per": "element", "wavelength": 630.2 * u.nm}, {"per": 5 * u.nm, "flat_counts": 1e4}],
)
def test_the_time_and_the_magnitude_give_the_snr_asked_for(asked):
    plan = design(SMALL, **FAINT, snr=25, **asked)
    longer = design(SMALL, **FAINT | {"exptime": plan.time_to_snr}, **asked)
    star = sources.blackbody(magnitude=plan.limiting_magnitude)
    assert longer.median_snr == pytest.approx(25, rel=1e-3)
    assert design(SMALL, **FAINT | {"source": star}, **asked).median_snr == pytest.approx(25, 1e-3)
    row = len(plan.snr) // 2
    own = design(SMALL, **FAINT | {"exptime": plan.snr["time_to_snr"][row]}, snr=25, **asked)
    assert own.snr["snr"][row] == pytest.approx(25, rel=1e-3)


@pytest.mark.parametrize("per", ["element", 3500, c / 3500, MIDDLE / 3500])
def test_a_bin_has_the_root_of_its_photons(per):
    options = {"source": sources.blackbody(magnitude=16), "wavelength": MIDDLE}
    pixel, binned = design(SINGLE, **options), design(SINGLE, **options, per=per)
    pixels = float(MIDDLE / 3500 / np.diff(SINGLE.wavelength[0])[128])
    assert pixel.median_snr**2 == pytest.approx(pixel.samples["counts"][128].value, rel=1e-3)
    assert binned.median_snr**2 == pytest.approx(pixels * pixel.median_snr**2, rel=2e-3)


def test_a_noisy_flat_sets_a_floor_that_no_time_passes():
    with pytest.warns(MomosWarning, match="No source reaches"):
        plan = design(SMALL, **FAINT, snr=3000, flat_counts=1000)
    assert np.isinf(plan.time_to_snr)
    assert np.isfinite(design(SMALL, **FAINT, snr=300).time_to_snr)


def test_a_line_in_the_dark_needs_the_square_of_the_snr_in_photons():
    plan = design(SINGLE, source=sources.blackbody(magnitude=40), wavelength=MIDDLE, snr=7)
    area = 0.5 * u.m**2 * plan.samples["blaze"][128] * plan.samples["filters"][128]
    photons = plan.limiting_line_flux * area * 20 * u.s / (h * c / MIDDLE)
    assert photons.decompose().value == pytest.approx(49, rel=0.005)


def test_a_line_on_a_bright_continuum_meets_the_matched_filter():
    width = 300 * u.km / u.s
    plan = design(
        SINGLE, source=sources.blackbody(magnitude=9), wavelength=MIDDLE, snr=1, line_width=width
    )
    step, row = np.diff(SINGLE.wavelength[0])[128], plan.samples[128]
    sigma = np.hypot(float(MIDDLE * np.hypot(1 / 3500, width / c) / step) / 2.3548, 12**-0.5)
    photons = row["counts"].value / row["snr"] * np.sqrt(2 * np.sqrt(np.pi) * sigma)
    flux = photons * h * c / MIDDLE / (0.5 * u.m**2 * row["blaze"] * row["filters"] * 20 * u.s)
    assert u.isclose(plan.limiting_line_flux, flux, rtol=0.01)


def test_the_velocity_precision_is_the_scatter_of_fitted_velocities():
    line, step = with_line(0.6, 0.15, 13), 3.0
    plan = design(SINGLE, source=line)
    counts = plan.samples["counts"].value
    pixel_speed = (c * np.diff(np.log(SINGLE.wavelength[0].value))[128]).to_value("km/s")
    from scipy.ndimage import shift

    slope = (
        (shift(counts, step / pixel_speed) - shift(counts, -step / pixel_speed))[98:158] / 2 / step
    )
    drawn = np.random.default_rng(1).poisson(counts[98:158], (4000, 60))
    speeds = (drawn - counts[98:158]) @ (slope / counts[98:158]) / np.sum(slope**2 / counts[98:158])
    assert plan.velocity_precision.to_value("km/s") == pytest.approx(speeds.std(), rel=0.04)


def test_the_airs_lines_give_a_blackbody_no_velocity():
    plan = design(SMALL, source=sources.blackbody(magnitude=12), exptime=10 * u.h, sky=True)
    assert np.isinf(plan.velocity_precision)


def test_the_count_rate_saturates_where_it_is_said_to():
    plan = design(SMALL, **FAINT)
    with pytest.warns(MomosWarning, match="too bright"):
        over = design(
            SMALL, source=sources.blackbody(magnitude=plan.saturating_magnitude - 0.01), sky=True
        )
    assert over.peak_rate.value == pytest.approx(5000 * 10**0.004, rel=1e-3)
    assert 0 < over.samples["saturated"].mean() < 0.3
    assert over.samples["saturated"][over.samples["wavelength"] == over.peak_wavelength].all()


def test_dead_pixels_have_no_snr_and_thin_a_bin():
    options = {"source": sources.blackbody(magnitude=15), "per": 100}
    sound, holed = (
        design(SINGLE.replace({"faults.dead_fraction": f}), **options) for f in (0, 0.25)
    )
    assert np.isnan(holed.samples["snr"]).mean() == 0.25
    assert np.nansum(holed.snr["snr"] ** 2) / np.sum(sound.snr["snr"] ** 2) == pytest.approx(
        0.75, 0.02
    )


def test_both_kinds_of_line_agree_where_both_hold():
    instrument = SMALL.replace({"detector.resolving_power": 9, "faults.tail_fraction": 0.1})
    plain, shaped = PlainFiber(instrument), ShapedFiber(instrument)
    rates = plain.rates(sources.blackbody()) + 1
    np.testing.assert_allclose(shaped.noise(rates).shot, plain.noise(rates).shot, rtol=0.015)


def test_dark_counts_and_a_threshold_cost_what_they_should():
    star = {"source": sources.blackbody(magnitude=14)}
    halved = SINGLE.replace({"detector.trigger_threshold": MIDDLE.to("eV", u.spectral())})
    row = design(halved, **star).samples[128]
    assert row["snr"] ** 2 == pytest.approx(row["counts"].value / 2, rel=0.01)
    row = design(
        SINGLE.replace({"faults.dark_rate": "300 Hz"}), source=sources.blackbody(magnitude=24)
    ).samples[128]
    # A Gaussian on a level background takes in as much of it as 2 √π σ does.
    span = 1239.84 / 330 - 0.6 * 1239.84 / SINGLE.wavelength.max().value
    dark = 300 * 20 / span * 2 * np.sqrt(np.pi) * 1239.84 / 600 / 15 / 2.3548
    assert (row["counts"].value / row["snr"]) ** 2 == pytest.approx(dark, rel=0.015)


def test_the_defaults_give_what_release_1_0_gave():
    plan = design(source=sources.blackbody(magnitude=16), exptime=1 * u.h, sky=True)
    assert (plan.median_snr, plan.limiting_magnitude) == pytest.approx((46.818374, 19.098567))


def test_the_ccd_follows_its_equation():
    settings = {"read_noise": 4, "dark_current": "0.01 / s", "longest_frame": "250 s", "rows": 3}
    settings |= {"quantum_efficiency": 0.8, "cross_disperser": 0.75}
    pair = SINGLE.replace({"spectrograph.fibers": 2, "detector.quantum_efficiency": 0.5})
    plan = design(pair, **FAINT, ccd=settings)
    star, sky = (plan.samples[name].value * 0.6 / 0.5 for name in ("counts", "sky"))
    expected = star / np.sqrt(star + 2 * (sky + 3 * (0.01 * 600 + 3 * 4**2)))
    np.testing.assert_allclose(plan.samples["ccd_snr"], expected, rtol=1e-9)
    assert plan.comparison["ccd_snr"][0] == pytest.approx(np.median(expected))


def test_the_comparison_shows_where_each_detector_wins():
    instrument = SMALL.replace({"detector.quantum_efficiency": 0.5})
    table = design(instrument, **FAINT | {"exptime": 30 * u.s}, ccd=True).comparison
    by_magnitude = table[table["varied"] == "magnitude"]
    assert np.isnan(by_magnitude["mkid_snr"][0])
    ((brightest, faintest),) = table.meta["ccd_wins"]
    assert brightest == by_magnitude["magnitude"][0]
    even = design(
        instrument,
        source=sources.blackbody(magnitude=faintest),
        exptime=30 * u.s,
        sky=True,
        ccd=True,
    ).comparison[0]
    assert even["mkid_snr"] == pytest.approx(even["ccd_snr"], rel=0.02)
    row = table[table["varied"] == "bins"][5]
    alone = design(instrument, **FAINT | {"exptime": 30 * u.s}, per=float(row["resolving_power"]))
    assert row["mkid_limit"] == pytest.approx(alone.limiting_magnitude, abs=0.01)


def test_an_infrared_array_takes_over_from_silicon():
    wide = {"bandpass": ["800 nm", "1400 nm"], "filters": [], "grating.groove_density": "80 /mm"}
    plan = design(SMALL.replace(wide), **FAINT, ccd=True)
    assert [text.split()[0] for text in plan.comparison.meta["detectors"]] == ["CCD:", "Infrared"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per": "order"}, "must be pixel, element"),
        ({"wavelength": 1200 * u.nm}, "No light of that"),
        ({"wavelength": [400, 500, 600] * u.nm}, "two ends"),
        ({"ccd": {"gain": 2}}, "has no gain"),
        ({"ccd": {"dark_current": 2}}, "ccd.dark_current.*no unit"),
        ({"source": None, "ccd": True}, "needs a source"),
    ],
)
def test_impossible_questions_are_refused(options, message):
    with pytest.raises(MomosError, match=message):
        design(SMALL, **FAINT | options)
