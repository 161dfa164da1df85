from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from momos.errors import MomosError, MomosWarning
from momos.quality import Quality
from momos.spectra.merging import Merged, Rebinning, merge
from momos.spectra.smoothing import Estimate

SMALL = {"detector.pixels": 512, "detector.pixel_size": "80 um"}


@pytest.fixture(scope="module")
def bench(make_bench):
    return make_bench(SMALL)


def with_true_flat(bench, mean, **options):
    flat = np.where(np.isfinite(bench.model.value), bench.true_flat, np.nan)
    return replace(bench.draw(mean, **options), flat=Estimate(flat, 0 * flat))


def integral(merged):
    width = np.diff(merged.edges)
    return np.nansum(merged.flux * width), np.nansum(merged.variance * width**2)


def test_orders_join_with_no_step_and_lower_errors(bench):
    slope = 1 + (bench.wavelength - 600) / 500
    extraction = with_true_flat(bench, bench.true_flat * slope, noise=False)
    merged = merge(extraction, 0)
    np.testing.assert_allclose(merged.flux, 1 + (merged.wavelength - 600) / 500, rtol=3e-4)
    flux = extraction.divide_flat().flux
    each = [np.interp(558, bench.wavelength[0, i], flux.variance[0, i]) for i in (1, 2)]
    assert np.interp(558, merged.wavelength, merged.variance) == pytest.approx(
        1 / sum(1 / np.array(each)), rel=0.12
    )


def test_weights_do_not_bias_a_faint_spectrum(bench):
    level = 2 / bench.true_flat.max()
    overlap = []
    for _ in range(60):
        merged = merge(with_true_flat(bench, bench.true_flat * level), 0)
        inside = (np.abs(merged.wavelength - 558) < 10) | (np.abs(merged.wavelength - 484) < 14)
        overlap.append(merged.flux[inside].mean() / level)
    assert np.mean(overlap) == pytest.approx(1, abs=3.5 * np.std(overlap) / np.sqrt(60))
    assert np.std(overlap) / np.sqrt(60) < 0.015


def test_errors_hold_for_samples_and_for_sums(bench):
    pulls = {"samples": [], "sums": []}
    for _ in range(20):
        merged = merge(with_true_flat(bench, bench.true_flat), 0)
        resampled = Rebinning(resolving_power=2000).apply(merged)
        bands = Rebinning(edges=np.arange(400, 770, 5) * u.nm).apply(resampled)
        for name, one in (("samples", merged), ("sums", bands)):
            pulls[name].append((one.flux - 1) / np.sqrt(one.variance))
    assert np.nanstd(pulls["samples"]) == pytest.approx(1, abs=0.04)
    assert np.std(pulls["sums"]) == pytest.approx(1, abs=0.06)


def test_gaps_between_orders_are_flagged(make_bench):
    bench = make_bench(SMALL, preset="off-blaze")
    merged = merge(bench.draw(bench.true_flat), 0)
    gap = (merged.wavelength > 640) & (merged.wavelength < 700)
    assert gap.sum() > 100
    assert np.all(merged.quality[gap] == Quality.NO_DATA)
    assert np.array_equal(np.isnan(merged.flux), merged.quality != 0)
    by_snr = Rebinning(snr=500).apply(merged)
    assert by_snr.quality[np.searchsorted(by_snr.edges, 670) - 1] & Quality.NO_DATA


def test_a_dead_pixel_is_filled_by_another_order_or_else_flagged(make_bench):
    bench = make_bench(SMALL, dead=0.1)
    merged = merge(bench.draw(bench.true_flat), 0)
    at_dead = np.searchsorted(merged.edges, bench.wavelength[0, 1][bench.dead[0, 1]]) - 1
    alone = np.abs(merged.wavelength[at_dead] - 610) < 30
    assert np.all(merged.quality[at_dead][alone] == Quality.NO_DATA | Quality.DEAD)
    assert np.mean(merged.quality[at_dead][merged.wavelength[at_dead] < 568] == 0) > 0.6


def test_a_reversed_array_merges_to_the_same_spectrum(make_bench, bench):
    backwards = make_bench({**SMALL, "faults.reversed": True})
    one, other = (
        Rebinning(edges=np.arange(400, 770, 3) * u.nm).apply(
            merge(with_true_flat(b, b.true_flat * b.wavelength, noise=False), 0)
        )
        for b in (bench, backwards)
    )
    np.testing.assert_allclose(one.flux, other.flux, rtol=1e-4)


def test_bins_have_the_resolving_power_or_snr_asked_for(bench):
    merged = merge(bench.draw(bench.true_flat / 100), 0)
    by_power = Rebinning(resolving_power=100).apply(merged)
    np.testing.assert_allclose((by_power.wavelength / np.diff(by_power.edges))[1:-1], 100)
    by_snr = Rebinning(snr=30).apply(merged)
    snr = (by_snr.flux / np.sqrt(by_snr.variance))[1:-1]
    assert snr.min() >= 30
    assert np.median(snr) < 31


@given(st.integers(0, 999), st.floats(1, 50), st.booleans())
def test_rebinning_conserves_flux_and_its_error(seed, value, by_snr):
    random = np.random.default_rng(seed)
    edges = 400 + np.cumsum(random.uniform(0.01, 2, 201))
    flux, variance = random.normal(3, 4, 200), random.uniform(1, 20, 200)
    merged = Merged(edges, flux, variance, np.zeros(200, np.int32), "ct", "vacuum", 0, {})
    binning = Rebinning(snr=value) if by_snr else Rebinning(resolving_power=value)
    np.testing.assert_allclose(integral(binning.apply(merged)), integral(merged), rtol=1e-6)


def test_bins_finer_than_pixels_are_warned_of(bench):
    with pytest.warns(MomosWarning, match="narrower than the pixels"):
        Rebinning(resolving_power=1e4).apply(merge(bench.draw(bench.true_flat), 0))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"snr": 10, "resolving_power": 100}, "not to several"),
        ({"snr": -1}, "S/N must be"),
        ({"resolving_power": np.nan}, "resolving power must be"),
        ({"edges": [400, 500]}, "no unit"),
        ({"edges": [500, 400] * u.nm}, "ascending"),
    ],
)
def test_impossible_bins_are_refused(rule, message):
    with pytest.raises(MomosError, match=message):
        Rebinning(**rule)
