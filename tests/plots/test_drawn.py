"""The numbers in each figure, against the simulation's truth or a closed form."""

import astropy.units as u
import h5py
import hdf5plugin  # noqa: F401
import numpy as np
import pytest

import momos
from momos.plots import plot
from momos.response import ideal
from momos.simulation.detector import make_array
from momos.units import FWHM_PER_SIGMA, HC


def picture(axes):
    return axes.images[0].get_array().filled(np.nan)


def phases_of(table, fiber, pixel):
    with h5py.File(table) as file:
        rows, resid = file["photons/photontable"][()], file["beammap/map"][pixel, fiber]
    return rows["wavelength"][rows["resID"] == resid]


def test_a_tables_pixel_is_the_histogram_of_its_rows(night, drawn):
    counts, edges, _ = drawn(plot(night.star, fiber=1, pixel=200), "histogram").get_data()
    expected, _ = np.histogram(phases_of(night.star, 1, 200), edges[::-1])
    assert expected.sum() > 100
    np.testing.assert_array_equal(counts, expected[::-1])


def test_phases_lie_where_the_photons_do(night):
    axes = plot(night.flat, fiber=1).axes[0]
    column = picture(axes)[:, 200]
    edges = np.linspace(*axes.images[0].get_extent()[2:], len(column) + 1)
    mean = np.average((edges[1:] + edges[:-1]) / 2, weights=column)
    assert mean == pytest.approx(phases_of(night.flat, 1, 200).mean(), abs=0.2)


@pytest.mark.parametrize("fiber", [0, 1])
def test_maps_show_the_true_resolution_bleed_and_dead_pixels(night, drawn, fiber):
    figure, truth = plot(night.calibration, fiber=fiber), night.flat.truth
    sigma = make_array(night.instrument, fiber).sigma
    ratio = picture(figure.axes[0]) / (HC / 600 / sigma / FWHM_PER_SIGMA)
    assert np.nanmedian(ratio, axis=1) == pytest.approx(np.ones(5), abs=0.02)
    assert np.isnan(ratio[:, truth.dead[fiber]]).all()
    bleed = 100 * ideal.bleed(HC / truth.wave[fiber], sigma)
    assert np.nanmedian(picture(figure.axes[1]) / bleed) == pytest.approx(1, abs=0.1)
    marked = [int(segment[0, 0]) for segment in drawn(figure, "DEAD").get_segments()]
    assert marked == np.flatnonzero(truth.dead[fiber]).tolist()


def test_fitted_energies_put_each_order_at_its_own(night):
    axes = plot(night.calibration, kind="phases", fiber=1).axes[1]
    truth, counts = night.flat.truth, picture(axes)
    edges = np.linspace(*axes.images[0].get_extent()[2:], len(counts) + 1)
    mean = (edges[1:] + edges[:-1]) / 2 @ counts / counts.sum(axis=0)
    expected = np.average(HC / truth.wave[1], weights=truth.counts[1], axis=0)
    assert np.nanmedian(np.abs(mean - expected)) < 0.015


def test_a_pixels_guess_fit_and_boundaries(night, drawn):
    figure = plot(night.calibration, fiber=1, pixel=200)
    counts = drawn(figure, "histogram").get_data().values
    fit, guess = (drawn(figure, name).get_ydata() for name in ("Fit", "First guess (clustering)"))
    full = fit > 10
    assert np.mean((counts - fit)[full] ** 2 / fit[full]) == pytest.approx(1, abs=0.4)
    assert np.corrcoef(guess, counts)[0, 1] > 0.9
    center = night.flat.truth.center[1, :, 200]
    boundaries = [segment[0, 0] for segment in drawn(figure, "Boundaries").get_segments()]
    assert boundaries == pytest.approx((center[1:] + center[:-1]) / 2, abs=1.5)


def test_a_dead_pixel_says_so(night):
    pixel = np.flatnonzero(night.flat.truth.dead[0])[0]
    assert plot(night.calibration, pixel=pixel).get_suptitle().endswith("flagged DEAD; no fit")


def test_drawn_photons_follow_the_cdf(night, drawn):
    figure = plot(night.flat, kind="response", fiber=1, pixel=200)
    energy, below = drawn(figure, "drawn").get_data()
    assert np.abs(np.interp(energy, *drawn(figure, "cdf").get_data()) - below).max() < 0.03
    photons = drawn(figure, "histogram").get_data().values.sum()
    assert photons == pytest.approx(drawn(figure, "expected").get_ydata().sum(), rel=0.05)


def test_one_orders_lines_are_named_and_have_their_residuals(night, drawn):
    figure, solution = plot(night.calibration, order=6), night.calibration.solutions[0]
    lines = solution.lines[solution.lines["used"] & (solution.lines["order"] == 6)]
    (points,) = figure.axes[1].containers
    np.testing.assert_array_equal(points[0].get_data(), (lines["position"], lines["residual"]))
    np.testing.assert_array_equal(drawn(figure, "uncertainty").get_ydata(), solution.uncertainty)
    assert any(text.get_text().startswith("Hg I 546.2") for text in figure.axes[0].texts)


def test_orders_leave_out_flagged_samples_and_lie_over_the_truth(night, drawn):
    figure = plot(night.folder / "star.fits", fiber=1, truth=night.star, order=7)
    usable = night.spectra.quality[1, 2] == 0
    wavelength, counts = drawn(figure, "order-7").get_data()
    assert not usable.all()
    np.testing.assert_array_equal(wavelength, night.spectra.wavelength[1, 2].value)
    np.testing.assert_array_equal(
        counts, np.where(usable, night.spectra.counts[1, 2].value, np.nan)
    )
    np.testing.assert_array_equal(drawn(figure, "truth").get_ydata(), night.star.truth.counts[1, 2])
    pulls = figure.axes[1].collections[0].get_offsets()[:, 1]
    assert np.nanstd(pulls) == pytest.approx(1, abs=0.15)


def test_a_merged_spectrum_keeps_its_bins_medium_and_errors(night, drawn, tmp_path):
    spectra = night.spectra.to_air()
    spectra.write(tmp_path / "air.fits", resolving_power=50)
    merged = spectra.merge(resolving_power=50)
    for figure in (plot(tmp_path / "air.fits", kind="merged"), plot(merged)):
        np.testing.assert_allclose(drawn(figure, "merged").get_ydata(), merged.flux.value)
        band = np.concatenate([path.vertices for path in figure.axes[0].collections[0].get_paths()])
        highest = np.nanmax(merged.flux.value + merged.uncertainty.array)
        assert band[:, 1].max() == pytest.approx(highest)
        assert figure.axes[0].get_xlabel() == "Air wavelength (nm)"


def test_ghosts_show_before_the_correction_and_not_after(night):
    panels = plot(night.lamp, kind="bleed", calibration=night.calibration).axes[2:4]
    before, after = (
        max(np.nanmax(dots.get_offsets()[:, 1]) for dots in axes.collections) for axes in panels
    )
    assert before > 8
    assert after < 5


def test_the_bleed_figures_snr_is_that_of_the_spectrum(night):
    panels = plot(night.star, kind="bleed", calibration=night.calibration, order=7).axes[4:6]
    (before, _), (snr, ideal) = ([line.get_ydata() for line in axes.lines] for axes in panels)
    assert np.nanmean(before) < np.nanmean(ideal)
    usable, spectra = np.isfinite(snr), night.spectra
    assert usable.mean() > 0.9
    np.testing.assert_allclose(snr[usable], (spectra.counts / spectra.error)[0, 2, usable], 1e-6)
    np.testing.assert_allclose(ideal[usable] ** 2, night.star.truth.counts[0, 2, usable])


def test_a_flare_shows_at_its_time_and_height(night, drawn):
    figure = plot(night.folder / "series.fits", fiber=1, band=[500, 700] * u.nm)
    time, rate = drawn(figure, "light-curve").get_data()
    factor = np.where((time > 2) & (time < 2.5), 3, 1)
    assert rate / rate[:8].mean() == pytest.approx(factor, rel=0.1)  # Four times the noise.
    density = picture(figure.axes[0])
    assert np.nanmean(density, axis=0) * 200 == pytest.approx(rate, rel=0.07)
    relative = np.nanmean(picture(figure.axes[1]), axis=0)
    assert relative == pytest.approx(factor / factor.mean(), rel=0.1)


def test_a_long_light_curve_is_joined_and_says_so(night, drawn):
    table = momos.light_curve(night.star, night.calibration, time_bin=1 * u.ms)
    figure = plot(table)
    assert drawn(figure, "light-curve").get_ydata().mean() == pytest.approx(
        table["rate"].mean().value
    )
    assert "joined by 2" in figure.axes[0].get_xlabel()


def test_blaze_has_the_designs_values():
    wavelength, percent = plot("off-blaze").axes[0].lines[0].get_data()
    assert (wavelength[0], percent[0]) == pytest.approx((701.850, 1.64), abs=0.005)


def test_the_mask_covers_exactly_one_pixel_with_or_without_the_blur(drawn):
    figure = plot("on-blaze", kind="mask", pixel=100, order=6)
    mask, edges, _ = drawn(figure, "mask").get_data()
    width = np.gradient(momos.Instrument.load().wavelength[1].to_value("pm"))[100]
    assert np.sum((mask > 0) & (mask < 1)) == 2
    assert mask @ np.diff(edges) == pytest.approx(width, rel=1e-4)
    assert drawn(figure, "blurred").get_ydata() @ np.diff(edges) == pytest.approx(width, rel=1e-3)


def test_a_design_shows_its_forecast(night, drawn):
    design = momos.design(
        night.instrument, source=momos.sources.blackbody(5000 * u.K, magnitude=15)
    )
    np.testing.assert_array_equal(drawn(plot(design), "Merged").get_ydata(), design.snr["snr"])
