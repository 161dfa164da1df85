import astropy.units as u
import numpy as np
import pytest
from scipy.stats import norm

from momos import Instrument, sources
from momos.errors import MomosError, MomosWarning
from momos.planning.design import design

SMALL = Instrument.load().replace({"detector.pixels": 256, "spectrograph.fibers": 2})


def test_coverage_and_gaps_follow_the_grating_equation():
    on, off = design("on-blaze"), design("off-blaze")
    assert on.orders["start"][0].value == pytest.approx(653.985, abs=0.04)
    assert on.orders["end"][3].value == pytest.approx(499.554, abs=0.03)
    assert on.orders["pixel_width"][0].value == pytest.approx(29.3, abs=0.1)
    assert on.orders["resolving_power"][0] == pytest.approx(3410, abs=10)
    assert len(on.gaps) == 0
    assert len(off.gaps) == 3
    assert off.gaps["end"][-1].value == pytest.approx(701.85, abs=0.03)
    assert on.snr is None


def test_bleed_is_the_gaussian_tail_past_the_midpoint():
    result = design(Instrument.load().replace({"detector.resolving_power_spread": 0}))
    gap, sigma = 1239.842 / (5 * 727.292), 1239.842 / 600 / 15 / 2.3548
    middle = result.samples[result.samples["pixel"] == 1024]["bleed"]
    np.testing.assert_allclose(middle, np.array([1, 2, 2, 2, 1]) * norm.sf(gap / 2 / sigma), 1e-3)
    powers = np.linspace(0.85, 1.15, 1001)
    varied = design("on-blaze").samples["bleed"][1024]
    assert varied == pytest.approx(norm.sf(gap / 2 / sigma * powers).mean(), rel=2e-3)


@pytest.mark.parametrize(("limit", "tail"), [(0.05, 0), (1e-6, 0), (0.01, 0.15)])
def test_the_least_resolving_power_just_meets_the_limit(limit, tail):
    instrument = SMALL.replace({"faults.tail_fraction": tail})
    least = design(instrument, bleed_limit=limit).least_resolving_power
    at_least = instrument.replace({"detector.resolving_power": least})
    assert design(at_least).bleed == pytest.approx(limit, rel=0.01)


def test_one_order_cannot_bleed():
    result = design(SMALL.replace({"spectrograph.orders": [6, 6]}), source="blackbody")
    assert (result.bleed, result.least_resolving_power) == (0, 1)
    np.testing.assert_allclose(result.snr["snr"] ** 2, result.samples["counts"].value, rtol=1e-3)


@pytest.mark.parametrize("sky", [None, True])
def test_a_star_at_the_limiting_magnitude_has_the_snr_asked_for(sky):
    options = {"exptime": 1 * u.h, "sky": sky, "snr": 5}
    limit = design(SMALL, source=sources.blackbody(), **options).limiting_magnitude
    faint = design(SMALL, source=sources.blackbody(magnitude=limit), **options)
    assert faint.median_snr == pytest.approx(5, rel=0.005)


def test_a_sky_fiber_doubles_the_variance_of_a_faint_star():
    options = {"source": sources.blackbody(magnitude=27), "exptime": 1 * u.h, "sky": True}
    known, measured = design(SMALL, sky_fibers=0, **options), design(SMALL, **options)
    assert known.median_snr / measured.median_snr == pytest.approx(np.sqrt(2), rel=0.01)


def test_four_sky_fibers_add_a_quarter_of_the_variance():
    options = {"source": sources.blackbody(magnitude=27), "exptime": 1 * u.h, "sky": True}
    five = SMALL.replace({"spectrograph.fibers": 5})
    known, measured = (design(five, sky_fibers=n, **options).median_snr for n in (0, 4))
    assert known / measured == pytest.approx(np.sqrt(1.25), rel=0.01)


def test_only_the_photons_that_dead_time_spares_make_the_snr():
    slow = SMALL.replace({"spectrograph.orders": [6, 6], "detector.dead_time": "1 ms"})
    samples = design(slow, source=sources.blackbody(magnitude=9), exptime=1 * u.s).samples
    arrived = samples["counts"].value
    assert arrived.max() > 500
    np.testing.assert_allclose(samples["snr"] ** 2, arrived / (1 + arrived / 1000), rtol=1e-3)


def test_a_star_too_bright_to_count_is_warned_of():
    with pytest.warns(MomosWarning, match="too bright"):
        design(SMALL, source=sources.blackbody(magnitude=5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "flat"}, "not a star"),
        ({"bleed_limit": 5}, "bleed_limit must be"),
        ({"exptime": -1 * u.s}, "positive"),
        ({"sky_fibers": 2}, "sky_fibers must be"),
        ({"band": "Q"}, "Unknown band"),
    ],
)
def test_impossible_requests_are_refused(options, message):
    with pytest.raises(MomosError, match=message):
        design(SMALL, **options)
