"""The photons of whole simulations, against the truth and the paper's distributions."""

import astropy.units as u
import numpy as np
import pytest
from scipy import integrate, stats

from momos.errors import MomosError
from momos.simulation import drawing
from momos.simulation.response import pixel_response
from momos.units import HC

IDEAL = {"dead_time": "0 us", "pileup_time": "0 us"}


def pulls(counts, mean):
    return (counts - mean) / np.sqrt(mean)


@pytest.mark.parametrize("faults", [{}, {"slope_fall": 0.3, "tail_fraction": 0.2, "shift": 3}])
def test_drawn_phases_follow_the_cdf_of_the_paper(faults, observe, small):
    instrument = small(detector=IDEAL | {"phase_unit": "deg"}, faults=faults)
    seen = observe(seconds=20, instrument=instrument)
    chosen = [0, 20, 32, 63]
    response = pixel_response(seen.truth.counts[0], instrument, chosen)
    shares = [
        np.interp(-seen.phase[seen.pixel == pixel], -phase, cdf)
        for pixel, phase, cdf in zip(chosen, response.phase, response.cdf, strict=True)
    ]
    for sample in [*shares, np.concatenate(shares)]:
        assert stats.kstest(sample, "uniform").pvalue > 1e-3


def test_the_response_conserves_flux_and_is_the_slope_of_its_cdf(small):
    instrument = small(faults={"tail_fraction": 0.15})
    rates = np.random.default_rng(0).uniform(1, 9, (5, 64))
    rates[:, 7] = 0
    response = pixel_response(rates, instrument, [3, 40, 7])
    area = integrate.cumulative_trapezoid(response.density.value, response.energy.value, initial=0)
    np.testing.assert_allclose(area[:2, :, -1], rates.T[[3, 40]], rtol=1e-4)
    np.testing.assert_allclose(area[0].sum(axis=0) / rates[:, 3].sum(), response.cdf[0], atol=1e-4)
    assert np.isnan(response.cdf[2]).all()


def test_the_response_without_a_tail_is_the_gaussian_of_the_paper(small):
    instrument = small(detector={"resolving_power_spread": 0})
    energy = np.linspace(1, 4, 50)
    density = pixel_response(np.ones((5, 64)), instrument, 9, energy=energy / 1e3 * u.keV).density[
        0
    ]
    center = HC / instrument.wavelength.value[:, 9:10]
    expected = stats.norm.pdf(energy, center, HC / 600 / 15 / 2.354820045)
    np.testing.assert_allclose(density.to_value("1/eV"), expected, atol=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        {"pixels": 64},
        {"pixels": -1},
        {"pixels": 0.5},
        {"pixels": []},
        {"fiber": 1},
        {"counts": [1]},
    ],
)
def test_a_response_off_the_array_is_refused(change, small):
    with pytest.raises(MomosError, match="must be"):
        pixel_response(**{"counts": np.ones((5, 64)), "instrument": small(), "pixels": 0} | change)


def test_each_order_has_the_counts_centre_and_width_of_the_truth(observe, small):
    detector = IDEAL | {"resolving_power": 60, "phase_unit": "rad"}
    seen = observe(seconds=10, instrument=small(detector=detector, faults={"slope_fall": 0.2}))
    truth = seen.truth
    z = (seen.phase - truth.center[0][:, seen.pixel]) / truth.sigma[0][:, seen.pixel]
    order = np.abs(z).argmin(axis=0)
    assert stats.kstest(np.choose(order, z)[::10], "norm").pvalue > 1e-3
    counts = np.bincount(order * 64 + seen.pixel, minlength=320).reshape(5, 64)
    lit = truth.counts[0] > 25
    assert stats.kstest(pulls(counts[lit], truth.counts[0][lit]), "norm").pvalue > 1e-3


def test_counts_are_the_truth_less_the_dead_time(observe):
    seen = observe(seconds=0.5, peak_rate=30_000 / u.s)
    arrivals = seen.truth.counts.sum(axis=1)
    assert arrivals.max() == pytest.approx(15_000)
    assert seen.counts.sum() == pytest.approx((arrivals / (1 + arrivals * 2e-5)).sum(), rel=4e-3)
    assert stats.kstest(seen.time[seen.pixel == 30] / 5e5, "uniform").pvalue > 1e-3


def test_noise_is_independent_between_pixels_and_fibers(observe, small):
    seen = observe(seconds=2, instrument=small(spectrograph={"fibers": 2}))
    index = (seen.fiber * 64 + seen.pixel) * 1000 + seen.time // 2000
    series = np.bincount(index, minlength=128_000).reshape(128, 1000)
    z = np.corrcoef(series)[np.triu_indices(128, 1)] * np.sqrt(1000)
    assert abs(z.mean()) < 0.05
    assert z.std() == pytest.approx(1, abs=0.04)
    assert np.abs(z).max() < 5


def test_one_seed_gives_other_noise_but_the_same_detector_to_another_exposure(observe, star):
    exposures = [observe(star(100)), observe(star(100.01)), observe(star(100), seed=1)]
    exposures.append(observe(star(100), seconds=1.01))
    series = [np.histogram(seen.time, 2000, (0, 1e6))[0] for seen in exposures]
    assert np.abs(np.corrcoef(series) - np.eye(4)).max() < 4 / np.sqrt(2000)
    for seen in exposures[1:]:
        np.testing.assert_array_equal(seen.truth.center, exposures[0].truth.center)


def test_a_threshold_cuts_the_orders_under_it(observe, small):
    seen = observe(instrument=small(detector={"trigger_threshold": "2 eV", "gain_spread": 0}))
    expected = np.interp(2, [HC / 850, HC / 330], [-0.2, -0.8])
    assert seen.phase.max() == pytest.approx(expected, abs=1e-4)


def test_an_infrared_instrument_loses_no_photons_to_the_default_threshold(observe, small):
    instrument = small(
        bandpass=["1 um", "2.5 um"],
        filters=[],
        grating={"groove_spacing": "19445 nm"},
        detector=IDEAL | {"reference_wavelength": "1800 nm"},
    )
    seen = observe(seconds=4, instrument=instrument)
    assert abs(pulls(seen.counts.sum(), seen.truth.counts.sum())) < 4
    assert -0.96 < seen.phase.min() < seen.phase.max() < -0.1


def test_dead_pixels_are_silent_and_hot_ones_fire_just_over_the_threshold(observe, small):
    faults = {"dead_fraction": 0.25, "hot_fraction": 0.25, "cosmic_ray_rate": "3 Hz"}
    seen = observe(seconds=4, instrument=small(faults=faults), peak_rate=100 * u.Hz)
    truth, counts = seen.truth, seen.counts
    np.testing.assert_array_equal(counts == 0, truth.dead)
    excess = (counts - truth.counts.sum(axis=1)) / 4
    np.testing.assert_array_equal(excess > 150, truth.hot)
    assert 200 < excess[truth.hot].min() < 450 < 600 < excess[truth.hot].max() < 1050
    under_orders = seen.phase > (truth.center + 5 * truth.sigma)[0, 0, seen.pixel]
    assert under_orders[truth.hot[0, seen.pixel]].sum() > 0.75 * excess[truth.hot].sum() * 4


def test_bursts_hit_half_the_pixels_of_every_fiber_at_the_true_times(observe, small, star):
    instrument = small(spectrograph={"fibers": 2}, faults={"cosmic_ray_rate": "20 Hz"})
    seen = observe(star(1e-9), seconds=10, instrument=instrument)
    bursts = seen.truth.bursts * 1e6
    assert abs(pulls(len(bursts), 200)) < 4
    np.testing.assert_allclose(np.diff(bursts), 50)
    burst = np.searchsorted(bursts[:, 0], seen.time + 1) - 1
    assert np.all(seen.time < bursts[burst, 1])
    hits = np.bincount(burst * 2 + seen.fiber)
    assert hits.mean() == pytest.approx(32, abs=1)
    assert hits.std() == pytest.approx(4, abs=0.6)


def test_a_bright_pixel_is_drawn_in_bounded_blocks_with_clean_seams(observe, small, monkeypatch):
    sizes = []

    def recording(task):
        rows = drawing.draw_block(task)
        sizes.append(len(rows))
        return rows

    monkeypatch.setattr(drawing, "BLOCK_ROWS", 1000)
    monkeypatch.setattr("momos.simulation.segments.draw_block", recording)
    instrument = small(detector={"pixels": 16, "dead_time": "100 us"})
    flare = ([0, 0.9, 0.91, 0.92] * u.s, [0.1, 0.1, 5, 0.1])
    seen = observe(instrument=instrument, peak_rate=1e5 * u.Hz, light_curve=flare)
    assert len(sizes) > 64
    assert max(sizes) < 1150
    same_pixel = np.diff(seen.pixel) == 0
    assert np.diff(seen.pixel).min() == 0
    assert np.diff(seen.time)[same_pixel].min() == 100
    rate = seen.truth.counts.sum(axis=1) * 0.1 / 0.149
    expected = 0.9 * (rate / (1 + rate * 1e-4)).sum()
    assert np.sum(seen.time < 9e5) == pytest.approx(expected, rel=0.01)
