import numpy as np
import pytest
from scipy.stats import norm

from momos import Instrument, Quality
from momos.instrument import geometry
from momos.parallel.workers import Workers
from momos.response import ideal, model
from momos.response.counting_losses import Clock
from momos.response.sorting import LEAST_VARIANCE, sort_histograms


@pytest.fixture(scope="module")
def blended(make_bench):
    bench = make_bench(resolving_power=8, photons=1e6)
    return bench, bench.fit()


def repeat(bench, msf, light, times, method="likelihood"):
    results = [bench.sort(msf, bench.expose(light), method) for _ in range(times)]
    middle = slice(64, 224)
    counts = np.concatenate([each.counts[0].T[middle] for each in results])
    return counts, np.concatenate([each.covariance[0, middle] for each in results])


@pytest.mark.parametrize("method", ["likelihood", "boundaries"])
@pytest.mark.parametrize("light", [[0.5, 0, 0.3, 0, 0.05], [4, 0, 0, 1, 0], [0, 300, 0.5, 0, 0]])
def test_nearly_empty_samples_sum_to_the_right_total(blended, method, light):
    counts, _ = repeat(*blended, np.tile(light, (256, 1)), 25, method)
    error = counts.std(axis=0) / np.sqrt(len(counts))
    assert np.all(np.abs(counts.mean(axis=0) - light) < 4 * error + 1e-3)
    assert counts.min() < 0


@pytest.mark.parametrize("photons", [0.1, 0.5, 2, 10])
def test_errors_of_faint_samples_add_up_to_the_scatter(blended, photons):
    counts, covariance = repeat(*blended, np.full((256, 5), photons), 10)
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    assert variance.min() > 0
    assert np.sqrt(variance.mean()) == pytest.approx(counts.std(), rel=0.1)
    assert np.max((counts - photons) / np.sqrt(np.maximum(variance, LEAST_VARIANCE))) < 5


def test_likelihood_reaches_the_bound_and_beats_boundaries_beside_a_line(blended):
    bench, _ = blended
    light = np.tile([100.0, 5000, 100, 100, 100], (256, 1))
    shares = bench.shares[64:224]
    information = shares / (light[0] @ shares + 1e-30)[:, np.newaxis] @ shares.transpose(0, 2, 1)
    bound = np.sqrt(np.diag(np.linalg.inv(information).mean(axis=0)))
    counts, covariance = repeat(*blended, light, 20)
    np.testing.assert_allclose(counts.std(axis=0), bound, rtol=0.05)
    scale = np.outer(bound, bound)
    np.testing.assert_allclose(np.cov(counts.T) / scale, covariance.mean(axis=0) / scale, atol=0.1)
    assert repeat(*blended, light, 5, "boundaries")[0].std(axis=0)[2] > 1.15 * bound[2]


def test_errors_include_the_msfs_own_when_the_target_outshines_the_flat(make_bench):
    bench = make_bench(resolving_power=8, photons=4000, pixels=512)
    msf, light = bench.fit(), bench.light * [100, 3, 100, 3, 100]
    result = bench.sort(msf, bench.expose(light))
    usable = (result.quality[0].T == 0) & (light > 100)
    miss = (result.counts[0].T - light)[usable]
    assert usable.sum() > 0.95 * np.sum(light > 100)
    assert np.std(miss / np.sqrt(result.variance[0].T[usable])) == pytest.approx(1, abs=0.12)
    assert np.std(miss / np.sqrt(light[usable])) > 2


def test_pixels_that_change_after_the_flat_are_flagged(blended):
    bench, msf = blended
    counts = bench.expose(bench.light / 500)
    counts[100], counts[110] = 0, np.roll(counts[110], -15)
    counts[120] *= 1000
    quality = bench.sort(msf, counts, clock=Clock(20, 1e-5, 1e-6)).quality[0, 2]
    assert quality[100] & Quality.DEAD
    assert quality[110] & Quality.MISFIT
    assert quality[120] & Quality.SATURATED
    assert np.count_nonzero(quality) == 3


def test_a_pixel_whose_photons_leave_the_histogram_is_flagged(blended):
    bench, msf = blended
    counts = bench.expose(bench.light / 500)[np.newaxis]
    triggers = counts.sum(axis=2)
    counts[0, 100] = 0
    arguments = bench.instrument.orders, Clock(20, 0, 0), "likelihood", Workers(1)
    quality = sort_histograms(msf, counts, triggers, *arguments).quality[0, 2]
    assert list(np.flatnonzero(quality)) == [100]


def test_dead_time_correction_inverts_the_closed_form():
    rate, dead_time, pileup_time = 20_000.0, 1e-5, 1e-6
    triggers = rate / (1 + rate * dead_time)
    alone = triggers * np.exp(-rate * pileup_time)
    correction = Clock(1, dead_time, pileup_time).correction(np.array(triggers))
    assert alone * correction == pytest.approx(rate)


@pytest.mark.parametrize(("resolving_power", "share"), [(12, 0.019), (15, 0.0042)])
def test_mean_bleed_is_that_of_the_design_notes(resolving_power, share):
    instrument = Instrument.load().replace({"detector.resolving_power": resolving_power})
    energies, sigma = model.design_energies(instrument).T, geometry.energy_sigma(instrument)
    shares = [ideal.bleed(energies, sigma / each) for each in np.linspace(0.85, 1.15, 31)]
    assert np.mean(shares) == pytest.approx(share, rel=0.07)


def test_ideal_bleed_and_bound_match_closed_forms():
    energies = np.array([[1.0], [1.3], [1.6]])
    expected = norm.sf(1.5) * np.array([1, 2, 1])
    np.testing.assert_allclose(ideal.bleed(energies, 0.1)[:, 0], expected)
    counts = np.array([[10.0], [1000], [50]])
    np.testing.assert_allclose(ideal.sorted_variance(counts, energies, 0.01), counts, rtol=1e-6)
    assert np.all(ideal.sorted_variance(counts, energies, 0.1) > counts)


def test_fitted_bleed_matrix_matches_the_detectors(blended):
    bench, msf = blended
    own = msf.classes(0)[:, :, np.newaxis] == np.arange(5)
    np.testing.assert_allclose(
        msf.bleed_matrices()[0, 64:224], (bench.shares @ own)[64:224], atol=0.01
    )


def test_piled_up_pairs_leave_no_ghost_in_the_order_that_they_imitate(make_bench):
    """Two photons of order 3 have the energy of one of order 6."""
    changes = {"spectrograph.orders": [3, 6], "grating.groove_spacing": "4200 nm"}
    bench = make_bench(changes=changes | {"spectrograph.focal_length": "2 m"})
    msf, rate, window = bench.fit(), 10_000, 1e-6
    triggers = 20 * rate / (1 + rate * 1e-5)
    pairs = triggers * rate * window * np.exp(-rate * window)
    counts = bench.expose(np.tile([triggers * np.exp(-rate * window), 0, 0, pairs], (256, 1)))
    result = bench.sort(msf, counts, clock=Clock(20, 1e-5, window))
    assert pairs > 1500
    assert abs(result.counts[0, 3].mean()) < 0.02 * pairs
    assert result.counts[0, 0].mean() == pytest.approx(20 * rate, rel=0.001)
