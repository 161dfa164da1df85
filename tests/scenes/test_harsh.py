"""One harsh scene, whose every product is held to the truth and to its scatter over seeds.

Each correction is large here, so that a mistake in one shows: the orders are under 3σ apart, a
fifth of the photons fall in dead time, bursts take a tenth of the exposure, the star turns from
red to blue halfway, and the flat lit the sky fiber a third as well as the star's.
Only the public interface is used.
"""

from itertools import pairwise
from types import SimpleNamespace

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling.models import BlackBody
from scipy.stats import norm

import momos

SEEDS = 10
STAR, SKY = 0, 1
#: The sky fiber sees each wavelength this many pixels further along.
OFFSET = 4
SKY_SCALE = 1 / 3
HALF = 0.75 * u.s
QUIET = momos.Instrument.load().replace(
    {
        "spectrograph.fibers": 2,
        "spectrograph.resolving_power": 800,
        "detector.pixels": 512,
        "detector.pixel_size": "80 um",
        "detector.resolving_power": 7,
        "detector.dead_time": "250 us",
        "telescope.fiber_diameter": "105 arcsec",
        "faults.shift": [-1.5, -1.5 + OFFSET],
    }
)
HARSH = QUIET.replace({"faults.cosmic_ray_rate": "100 Hz", "faults.cosmic_ray_duration": "600 us"})
#: Temperatures and radii, at 1 kpc.
RED, BLUE, STANDARD = (3200, 19.0), (15000, 0.85), (7000, 2.6)
BANDS = {"blue": [420, 470] * u.nm, "red": [650, 750] * u.nm, "wide": [420, 750] * u.nm}
EDGES = np.arange(420, 751, 10) * u.nm
METHODS = ("likelihood", "boundaries")


def star(kelvin, radius):
    return momos.sources.blackbody(kelvin * u.K, radius=radius * u.R_sun, distance=1 * u.kpc)


def planck(kelvin, radius):
    """The mean flux density in each bin of EDGES, from astropy."""
    fine = np.linspace(EDGES[:-1], EDGES[1:], 41)[1::2]
    flux = BlackBody(kelvin * u.K)(fine) * np.pi * u.sr * (radius * u.R_sun / u.kpc) ** 2
    return flux.to_value("erg / (s cm2 AA)", u.spectral_density(fine)).mean(axis=0)


def expose(folder, seed, instrument=HARSH):
    """The red star and then the blue one, as two tables of one exposure."""
    halves = []
    for index, colour in enumerate((RED, BLUE)):
        path, light = folder / f"{seed}-{index}.h5", [star(*colour), "sky"][: instrument.shape[0]]
        halves.append(
            momos.simulate(light, path, instrument=instrument, exptime=HALF, sky=True, seed=seed)
        )
        with h5py.File(path, "r+") as file:
            file["photons/photontable"].attrs["UNIXSTR"] = 1.7e9 + index * HALF.value
    return halves


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("harsh")

    def calmly(name, light, seconds, **options):
        path = folder / f"{name}.h5"
        return momos.simulate(light, path, instrument=QUIET, exptime=seconds * u.s, **options)

    flat = calmly("flat", "flat", 60, light_curve=[None, ([0, 1] * u.s, [SKY_SCALE] * 2)])
    calibration = momos.calibrate(flat, calmly("lamp", "lamp", 20), output=folder / "cal.fits")
    standard = calmly("standard", [star(*STANDARD), "sky"], 30, sky=True)
    exposures = [expose(folder, seed) for seed in range(SEEDS)]
    halves = np.array([half.truth.counts for half in exposures[0]])
    return SimpleNamespace(
        folder=folder,
        calibration=calibration,
        standard=momos.extract(standard, calibration).subtract_sky(SKY, scale=SKY_SCALE),
        exposures=exposures,
        truth=exposures[0][0].truth,
        halves=halves,
        counts=halves.sum(axis=0),
    )


@pytest.fixture(scope="module")
def spectra(scene):
    return {
        method: [momos.extract(each, scene.calibration, method=method) for each in scene.exposures]
        for method in METHODS
    }


@pytest.fixture(scope="module")
def series(scene):
    return [
        momos.extract_series(each, scene.calibration, time_bin=HALF / 30)
        for each in scene.exposures
    ]


@pytest.fixture(scope="module")
def usable(spectra):
    usable = np.all([each.quality == 0 for each in spectra["likelihood"]], axis=0)
    assert usable.mean() > 0.98
    return usable


def stack(results, name):
    return np.array([getattr(each, name).value for each in results])


def scatter_over_error(values, errors, where=...):
    """The scatter along the first axis over the stated error, which should be 1."""
    ratio = np.var(values, axis=0, ddof=1) / np.mean(errors**2, axis=0)
    return np.sqrt(ratio[where].mean())


def order_sums(values, usable):
    return np.sum(values, axis=-1, where=usable)


def test_the_scene_is_harsh(scene, series):
    truth = scene.truth
    assert np.median(np.abs(np.diff(truth.center, axis=1)) / truth.sigma[:, 1:]) < 3
    dead = scene.counts[STAR].sum(axis=0) / (2 * HALF) * HARSH.detector.dead_time
    assert np.median(1 - 1 / (1 + dead.to_value(""))) > 0.18
    red, blue = scene.halves[:, STAR].sum(axis=-1)
    assert (blue / red)[-1] > 2.5 * (blue / red)[0]
    series[0].write(scene.folder / "series.fits")
    assert 0.08 < 1 - fits.getval(scene.folder / "series.fits", "LIVETIME") / (2 * HALF.value) < 0.2


@pytest.mark.parametrize("method", METHODS)
def test_spectra(scene, spectra, usable, method):
    counts, error = stack(spectra[method], "counts"), stack(spectra[method], "error")
    found = order_sums(counts.mean(axis=0), usable)
    np.testing.assert_allclose(found, order_sums(scene.counts, usable), rtol=0.015)
    np.testing.assert_allclose(found.sum(axis=1), scene.counts.sum((1, 2), where=usable), 0.003)
    bright = usable & (scene.counts > 25)
    assert ((counts - scene.counts) / error)[:, bright].std() == pytest.approx(1, abs=0.03)
    assert scatter_over_error(counts, error, bright) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_covariance_between_orders(scene, spectra, usable, method):
    bright = (usable & (scene.counts > 25)).all(axis=1)
    counts = stack(spectra[method], "counts").swapaxes(2, 3)[:, bright]
    stated = stack(spectra[method], "covariance")[:, bright].mean(axis=0)
    sigma = np.sqrt(np.einsum("poo->po", stated))
    pulls = (counts - counts.mean(axis=0)) / sigma
    found = np.einsum("spm,spn->mn", pulls, pulls) / (SEEDS - 1) / bright.sum()
    correlation = np.mean(stated / sigma[:, :, None] / sigma[:, None], axis=0)
    assert np.all(np.diag(correlation, 1) < -0.1)
    np.testing.assert_allclose(found, correlation, atol=0.08)


def test_likelihood_scatters_less_than_boundaries(spectra, usable):
    likelihood, boundaries = (stack(spectra[each], "counts").var(axis=0) for each in METHODS)
    assert likelihood[usable].sum() < 0.95 * boundaries[usable].sum()


def test_sky_subtraction(scene, spectra):
    orders = [
        each.subtract_sky(SKY, scale=SKY_SCALE).orders(STAR) for each in spectra["likelihood"]
    ]
    flux = np.array([stack(each, "flux") for each in orders])
    error = np.array([[order.uncertainty.array for order in each] for each in orders])
    usable = ~np.any([[order.mask for order in each] for each in orders], axis=0)
    sky = np.roll(scene.counts[SKY], -OFFSET, axis=-1)
    starlight = scene.counts[STAR] - sky
    assert sky.sum() > starlight.sum()
    assert usable.mean() > 0.9, "the filter leaves the bluest samples with no flat"
    found = order_sums(flux.mean(axis=0), usable)
    np.testing.assert_allclose(found, order_sums(starlight, usable), rtol=0.03)
    bright = usable & (sky > 25)
    assert ((flux - starlight) / error)[:, bright].std() == pytest.approx(1, abs=0.04)
    assert scatter_over_error(flux, error, bright) == pytest.approx(1, abs=0.04)


def test_merged_flux(scene, spectra):
    merged = [
        each.subtract_sky(SKY, scale=SKY_SCALE)
        .calibrate_flux(scene.standard, star(*STANDARD), fiber=STAR)
        .merge(STAR, edges=EDGES)
        for each in spectra["likelihood"]
    ]
    truth = (planck(*RED) + planck(*BLUE)) / 2
    ratio = stack(merged, "flux") / truth
    error = np.array([each.uncertainty.array for each in merged]) / truth
    assert ratio.mean() == pytest.approx(1, abs=0.015)
    assert np.std((ratio - 1) / error) == pytest.approx(1, abs=0.15)
    assert scatter_over_error(ratio, error) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("half", [0, 1])
def test_series_follows_the_colour(scene, series, usable, half):
    bins = slice(30 * half, 30 * (half + 1))
    parts = [each[bins] for each in series]
    scale = (HALF.value / stack(parts, "exposure"))[:, None, None, None]
    counts, error = scale * stack(parts, "counts"), scale * stack(parts, "error")
    truth = scene.halves[half]
    found = order_sums(counts.mean(axis=0), usable)
    np.testing.assert_allclose(found, order_sums(truth, usable), rtol=0.025)
    assert scatter_over_error(counts, error, usable & (truth > 25)) == pytest.approx(1, abs=0.05)


def test_errors_of_single_time_bins_hold_beside_a_brighter_order(scene, series, usable):
    counts, error = stack(series, "counts"), stack(series, "error")
    share = stack(series, "exposure") / HALF.value
    expected = share[..., None, None, None] * np.repeat(scene.halves, 30, axis=0)
    squares, variance = (np.sum(each**2, axis=(0, 1)) for each in (counts - expected, error))
    padded = np.pad(scene.counts, [(0, 0), (1, 1), (0, 0)])
    outshone = padded[:, 2:] + padded[:, :-2] > 4 * scene.counts
    faint, rest = (squares[k].sum() / variance[k].sum() for k in usable & [outshone, ~outshone])
    assert faint == pytest.approx(1, abs=0.05)
    # Dead time evens out a pixel's counts from bin to bin. The errors, which must also serve for
    # sums of bins, take no credit for that.
    assert 0.85 < rest < 1.03


def check_light_curves(scene, curves, chosen):
    rate, error = (
        np.array([each[name].value for each in curves]) for name in ("rate", "rate_error")
    )
    truth = scene.halves[:, STAR][:, chosen].sum(axis=1) / HALF.value
    rate, error = (each.reshape(SEEDS, 2, -1) for each in (rate, error))
    np.testing.assert_allclose(rate.mean(axis=(0, 2)), truth, rtol=0.015)
    pulls = (rate - rate.mean(axis=(0, 2), keepdims=True)) / error
    assert pulls.std() == pytest.approx(1, abs=2.7 / np.sqrt(pulls.size))


def in_band(scene, usable, band):
    wavelength = scene.calibration.wavelength[STAR]
    return usable[STAR] & (wavelength >= band[0]) & (wavelength < band[1])


@pytest.mark.parametrize("band", BANDS)
def test_light_curves_of_a_series(scene, series, usable, band):
    curves = [each.light_curve(BANDS[band], fiber=STAR) for each in series]
    check_light_curves(scene, curves, in_band(scene, usable, BANDS[band]))


def test_light_curves_from_the_photons(scene, usable):
    options = {"time_bin": HALF / 75, "band": BANDS["blue"], "fiber": STAR}
    curves = [momos.light_curve(each, scene.calibration, **options) for each in scene.exposures]
    check_light_curves(scene, curves, in_band(scene, usable, BANDS["blue"]))


def test_listed_photons_have_the_odds_that_the_truth_gives_them(scene):
    table = scene.exposures[0][1]
    truth, listed = table.truth, momos.photon_list(table, scene.calibration)
    time = listed["time"].to_value("s")
    assert np.mean(np.searchsorted(truth.bursts.ravel(), time) % 2) < 1e-3
    with h5py.File(table) as file:
        rows, resids = file["photons/photontable"][:], file["beammap/map"][:]
    assert 0.6 * len(rows) < len(listed) < 0.9 * len(rows)

    listed = listed[listed["quality"] == 0]
    fiber, pixel, index = listed["fiber"], listed["pixel"], listed["order"] - HARSH.orders[0]
    keys = rows["resID"] * 1e7 + rows["time"]
    wanted = resids[pixel, fiber] * 1e7 + np.round(listed["time"].to_value("us"))
    by_key = np.argsort(keys)
    row = by_key[np.searchsorted(keys, wanted, sorter=by_key)]
    np.testing.assert_array_equal(keys[row], wanted)
    own = fiber, slice(None), pixel
    phase = rows["wavelength"][row, None]
    odds = truth.counts[own] * norm.pdf(phase, truth.center[own], truth.sigma[own])
    chance = odds[np.arange(len(odds)), index] / odds.sum(axis=1)
    assert np.mean(index == odds.argmax(axis=1)) > 0.95
    for low, high in pairwise([0.5, 0.7, 0.9, 1]):
        stated = (listed["probability"] > low) & (listed["probability"] <= high)
        assert chance[stated].mean() == pytest.approx(
            listed["probability"][stated].mean(), abs=0.02
        )
    miss = listed["wavelength"] - truth.wavelength[fiber, index, pixel]
    assert np.abs(miss).max() < 0.05 * u.nm


def test_time_bins_undo_a_bleed_that_goes_one_way(tmp_path):
    bench = QUIET.replace(
        {"faults.tail_fraction": 0.3, "spectrograph.fibers": 1, "faults.shift": 0}
    )
    bench = bench.replace({"telescope.fiber_diameter": "2 arcsec"})  # No sky dilutes the change.
    flat, lamp = (
        momos.simulate(light, tmp_path / f"{light}.h5", instrument=bench, exptime=10 * u.s)
        for light in ("flat", "lamp")
    )
    calibration, halves = momos.calibrate(flat, lamp), expose(tmp_path, 0, bench)
    in_series = momos.extract_series(halves, calibration, time_bin=HALF)[1]
    alone = momos.extract(halves[1], calibration)
    usable = (in_series.quality == 0) & (alone.quality == 0)
    sums = [order_sums(each.counts.value, usable) for each in (in_series, alone)]
    np.testing.assert_allclose(*sums, rtol=0.015)
    band = [690, 770] * u.nm
    curve = momos.light_curve(halves, calibration, time_bin=HALF, band=band)
    chosen = usable & (alone.wavelength >= band[0]) & (alone.wavelength < band[1])
    assert u.isclose(curve["rate"][1], alone.counts[chosen].sum() / HALF, rtol=0.015)


@pytest.fixture(scope="module")
def curved(tmp_path_factory):
    """The same detector with a curved phase law, which gives each order's peak its own width."""
    folder = tmp_path_factory.mktemp("curved")
    bench = QUIET.replace({"faults.slope_fall": 0.4, "spectrograph.fibers": 1, "faults.shift": 0})
    flat, lamp, target = (
        momos.simulate(light, folder / f"{index}.h5", instrument=bench, exptime=10 * u.s)
        for index, light in enumerate(["flat", "lamp", star(*STANDARD)])
    )
    # Such a law skews the peaks by too little for the flat and the lamp to show.
    lasers = [
        momos.simulate(
            momos.sources.laser(nm * u.nm), folder / f"{nm}.h5", instrument=bench, exptime=1.5 * u.s
        )
        for nm in (420, 520, 700)
    ]
    momos.calibrate(flat, lamp, lasers=lasers, output=folder / "cal.fits")
    return target, folder / "cal.fits"


def test_boundaries_lie_equally_many_sigma_from_both_peaks(curved):
    names = "CENTER", "SIGMA", "BOUNDARIES"
    center, sigma, boundaries = (fits.getdata(curved[1], name)[0] for name in names)
    assert np.nanmedian(sigma[-1] / sigma[0]) < 0.8
    between = boundaries[1:-1]
    from_lower, from_upper = ((between - center[s]) / sigma[s] for s in np.s_[:-1, 1:])
    assert np.nanmean(from_lower + from_upper) == pytest.approx(0, abs=0.03)


def test_with_lasers_a_curved_law_moves_no_light_between_orders(curved):
    spectra = momos.extract(*curved)
    usable = spectra.quality == 0
    truth = order_sums(curved[0].truth.counts, usable)
    np.testing.assert_allclose(order_sums(spectra.counts.value, usable), truth, rtol=0.015)
