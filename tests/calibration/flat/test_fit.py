from types import SimpleNamespace

import numpy as np
import pytest

from momos import CalibrationError, Quality
from momos.calibration.flat import pixel_fits, screening
from momos.response import goodness, model

MANY_ORDERS = {
    "spectrograph.orders": [9, 18],
    "grating.groove_spacing": "12500 nm",
    "spectrograph.focal_length": "600 mm",
    "detector.resolving_power": 40,
}


def assert_recovered(bench, msf):
    usable = (msf.quality[0] == 0).T
    miss = -msf.center[0].T - bench.center
    lit = bench.light > 300
    assert np.abs(miss / bench.sigma)[usable].max() < 0.8
    assert usable[lit].mean() > 0.99
    assert np.median((msf.sigma[0].T / bench.sigma)[lit]) == pytest.approx(1, abs=0.02)
    return (miss / msf.center_error[0].T)[lit & usable]


@pytest.mark.parametrize(
    "options",
    [
        {"resolving_power": 60},
        {"resolving_power": 8},
        {"bend": 0.15, "unit": 180},
        {"preset": "off-blaze", "reverse": True, "bend": 0.1},
        {"resolving_power": 40, "changes": MANY_ORDERS, "bend": 0.1},
        {"changes": {"spectrograph.orders": [6, 7]}},
        {"changes": {"spectrograph.orders": [3, 11]}},
    ],
    ids=["sharp", "blended", "curved-degrees", "nulls-reversed", "many", "two", "dark-ends"],
)
def test_peaks_are_found_and_numbered_with_honest_errors(make_bench, options):
    bench = make_bench(**options)
    msf = bench.fit()
    assert 0.7 < assert_recovered(bench, msf).std() < 1.25
    assert not msf.has_tail[0]
    assert np.nanmedian(msf.goodness) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("level", [0, 0.55])
def test_a_tail_is_learnt_even_where_a_threshold_cuts_it(make_bench, level):
    bench = make_bench(tail=0.15, threshold=level)
    msf = bench.fit()
    assert_recovered(bench, msf)
    assert msf.shape[..., model.TAIL].mean() == pytest.approx(0.15, abs=0.02)
    assert np.exp(msf.shape[..., model.TAIL_LENGTH].mean()) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("resolving_power", [8, 15])
def test_a_threshold_is_seen_before_any_fit_and_only_if_there_is_one(make_bench, resolving_power):
    def found(level):
        bench = make_bench(resolving_power, tail=0.3, threshold=level, photons=1e5)
        return pixel_fits.from_histograms(bench.expose(bench.light)), bench.grid.step

    first_bin, step = found(0.6)
    assert 0.6 <= first_bin * step < 0.6 + 2 * step
    assert found(-10)[0] * step < 0.05


def test_bad_pixels_are_flagged_with_their_reason(make_bench):
    bench = make_bench()
    counts = bench.expose(bench.light)
    height = bench.grid.edges[1:]
    counts[40] = 0
    counts[60] = bench.rng.poisson(counts[60] * 0.004 + 0.1 * (counts[60] > 0))
    counts[80] += bench.rng.poisson(40 * np.exp(-height / 0.2))
    counts[100] *= 2
    # Two resonators on one resID, each lit half as much.
    counts[120] = (counts[120] + np.roll(counts[120], 35)) // 2
    flagged = np.arange(256) == 140
    msf = bench.fit(counts, flagged=flagged)
    quality = msf.quality[0, 2]
    assert quality[40] == Quality.DEAD
    assert quality[60] in (Quality.DEAD, Quality.FEW_PHOTONS)
    assert quality[80] == quality[100] == Quality.HOT
    assert quality[120] in (Quality.BAD_FIT, Quality.HOT)
    assert quality[140] == Quality.BEAM_MAP
    assert np.count_nonzero(quality) == 6


def test_a_pixel_far_from_the_others_in_gain_and_width_is_still_fitted(make_bench):
    bench, odd = make_bench(), make_bench(resolving_power=8, unit=0.6)
    counts = bench.expose(bench.light)
    edges = np.interp(
        bench.grid.edges, odd.grid.edges[1:], np.cumsum(odd.light[99] @ odd.shares[99])
    )
    counts[99] = bench.rng.poisson(np.diff(edges))
    msf = bench.fit(counts)
    assert msf.quality[0, 2, 99] == 0
    np.testing.assert_allclose(-msf.center[0, :, 99], odd.center[99], rtol=0.02)


def test_the_papers_route_agrees_with_the_compiled_fit(make_bench):
    bench = make_bench(pixels=32, bend=0.1, changes={"spectrograph.focal_length": "2 m"})
    counts = bench.expose(bench.light)
    compiled, paper = bench.fit(counts), bench.fit(counts, paper=True)
    assert_recovered(bench, paper)
    assert not np.array_equal(paper.center, compiled.center)
    assert np.nanmax(np.abs(paper.center - compiled.center) / compiled.center_error) < 0.3
    assert np.nanmax(np.abs(paper.sigma - compiled.sigma) / compiled.sigma_error) < 0.3


def test_a_stretch_numbered_one_order_off_is_caught(make_bench):
    bench = make_bench()
    msf = bench.fit()
    fits = SimpleNamespace(shape=msf.shape[0].copy())
    trusted = np.ones(256, dtype=bool)
    assert not screening.slipped(fits, msf.energy, trusted).any()
    fits.shape[200:, model.SLOPE] += np.log(5 / 6)
    slipped = screening.slipped(fits, msf.energy, trusted)
    assert slipped[201:].all()
    assert not slipped[:195].any()


def test_threads_do_not_change_the_fit(make_bench):
    bench = make_bench(pixels=300)
    counts = bench.expose(bench.light)
    np.testing.assert_array_equal(bench.fit(counts).shape, bench.fit(counts, threads=3).shape)


def test_too_few_photons_are_refused(make_bench):
    with pytest.raises(CalibrationError, match="too few photons"):
        make_bench(photons=150).fit()


def test_a_detector_that_merges_the_peaks_is_refused(make_bench):
    with pytest.raises(CalibrationError, match="cannot tell the orders apart"):
        make_bench(resolving_power=3.5).fit()


def test_more_peaks_than_orders_are_refused(make_bench):
    bench = make_bench(resolving_power=20)
    counts = bench.expose(bench.light)
    bench.instrument = bench.instrument.replace({"spectrograph.orders": [6, 8]})
    with pytest.raises(CalibrationError, match="wrong instrument"):
        bench.fit(counts)


@pytest.mark.parametrize("level", [0.02, 0.5, 3, 1000])
def test_goodness_is_calibrated_at_any_count(level):
    mean = np.full((3000, 100), float(level))
    counts = np.random.default_rng(0).poisson(mean)
    found = goodness.measure(counts, mean, np.ones(mean.shape, bool), fitted=0)
    pull = found.excess / found.scatter
    assert abs(pull.mean()) < 0.1
    assert pull.std() == pytest.approx(1, abs=0.08)
