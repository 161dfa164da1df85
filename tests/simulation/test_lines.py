import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import momos
from momos import MomosError, sources
from momos.simulation.optics import photon_rates

HC = 1239.841984
#: With these, a phase is the same straight line in energy for all pixels.
ALIKE = {"gain_spread": 0, "resolving_power_spread": 0, "dead_time": "0 us", "pileup_time": "0 us"}
SIGMA = HC / 600 / 15 / 2.35482


def energies(run):
    return HC / 850 + (-run.phase - 0.2) / 0.6 * (HC / 330 - HC / 850)


def test_a_line_with_tail_floor_and_growing_width_matches_numpy(observe, small):
    faults = {"tail_fraction": 0.2, "tail_length": 9, "floor_fraction": 0.3, "width_exponent": 1}
    instrument = small(detector=ALIKE | {"trigger_threshold": "1.5 eV"}, faults=faults)
    run = observe(sources.laser(400 * u.nm), 2, instrument)
    random, size, sigma = np.random.default_rng(1), 1_000_000, SIGMA * 1.5
    kind = random.choice(3, size, p=[0.5, 0.2, 0.3])
    lost = np.choose(kind, [0, random.exponential(9 * sigma, size), random.random(size) * HC / 400])
    twin = HC / 400 - lost + random.normal(0, sigma, size)
    assert stats.ks_2samp(energies(run), twin[twin > 1.5]).pvalue > 1e-3
    assert run.truth.counts.sum() == pytest.approx(128_000 * np.mean(twin > 1.5), rel=2e-3)
    assert len(run.rows) == pytest.approx(run.truth.counts.sum(), rel=0.01)
    np.testing.assert_allclose(run.truth.sigma, sigma * 0.6 / (HC / 330 - HC / 850), rtol=1e-4)


def test_pixel_response_has_the_floor_and_the_widths(observe, small):
    faults = {"tail_fraction": 0.2, "floor_fraction": 0.3, "width_exponent": 1}
    run = observe(seconds=0.01, instrument=small(faults=faults))
    response = momos.pixel_response(np.ones((5, 64)), run.truth.instrument, [30])
    step = np.diff(response.energy.value).mean()
    density = response.density.value[0]
    np.testing.assert_allclose(density.sum(axis=1) * step, 1, atol=1e-3)
    np.testing.assert_allclose(np.cumsum(density.mean(axis=0)) * step, response.cdf[0], atol=5e-3)
    floor = density[:, np.searchsorted(response.energy.value, 0.5)]
    np.testing.assert_allclose(floor, 0.3 * run.truth.wave[0, :, 30] / HC, rtol=0.01)


def test_a_core_under_the_threshold_still_counts(observe, small):
    instrument = small(detector=ALIKE | {"trigger_threshold": f"{HC / 600} eV"})
    run = observe("laser", instrument=instrument)
    assert run.truth.counts.sum() == pytest.approx(64_000)
    assert len(run.rows) == pytest.approx(32_000, rel=0.02)


def test_each_pixel_has_its_own_threshold(observe, small):
    faults = {"floor_fraction": 0.9, "threshold_spread": 0.3}
    run = observe(
        "laser", 3, small(detector=ALIKE | {"trigger_threshold": "1.2 eV"}, faults=faults)
    )
    lowest = np.array([energies(run)[run.pixel == pixel].min() for pixel in range(64)])
    assert stats.kstest(lowest, stats.uniform(0.84, 0.72).cdf).pvalue > 1e-3
    truth = run.truth.counts[0].sum(axis=0)
    assert stats.chi2.sf(np.sum((run.counts[0] - truth) ** 2 / truth), 64) > 1e-3


def test_dark_counts_are_a_rate_in_time_and_level_in_energy(observe, small):
    instrument = small(detector=ALIKE | {"trigger_threshold": "1 eV"}, faults={"dark_rate": "5 Hz"})
    dark = observe("dark", 100, instrument, sky=True, peak_rate=9 * u.Hz)
    assert not dark.truth.counts.any()
    assert len(dark.rows) == pytest.approx(64 * 500, rel=0.1)
    assert stats.kstest(energies(dark), stats.uniform(1, HC / 330 - 1).cdf).pvalue > 1e-3
    lit = observe("laser", 100, instrument, peak_rate=2 * u.Hz)
    excess = lit.counts - dark.counts - 200
    assert stats.chi2.sf(np.sum(excess**2 / (lit.counts + dark.counts)), 64) > 1e-3


def test_a_laser_floods_every_pixel_past_the_filters(observe, small):
    run = observe(sources.laser("978 nm"), instrument=small(detector=ALIKE))
    assert stats.chisquare(run.counts[0]).pvalue > 1e-3
    assert stats.kstest(energies(run), stats.norm(HC / 978, SIGMA).cdf).pvalue > 1e-3
    assert np.all(run.truth.wave == 978)
    other = observe(sources.laser("663 nm"), instrument=small(detector=ALIKE))
    assert not np.array_equal(other.counts, run.counts)


def test_a_laser_is_refused_where_light_must_pass_the_grating(small):
    with pytest.raises(MomosError, match="does not pass the grating"):
        photon_rates(sources.laser(), small())
