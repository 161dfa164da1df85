from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from specutils import Spectrum

from momos import MomosError, MomosWarning, ObservationInfo, Spectra, sources
from momos.spectra.smoothing import fit_flat

WAVELENGTH = np.arange(320, 900, 0.05)
LINE = 550.0
SETTINGS = {
    "detector.pixels": 512,
    "detector.pixel_size": "80 um",
    "spectrograph.resolving_power": 900,
    "spectrograph.fibers": 3,
    "faults.shift": [0, 0.5, 3.25],
}


def star(slope=0.0, line=0.0):
    flux = 1e-14 * (WAVELENGTH / 550) ** slope * (1 + line * (np.abs(WAVELENGTH - LINE) < 0.06))
    spectrum = Spectrum(spectral_axis=WAVELENGTH * u.nm, flux=flux * u.Unit("erg/(s cm2 AA)"))
    return sources.spectrum(spectrum, medium="vacuum")


@pytest.fixture(scope="module")
def bench(make_bench):
    return make_bench(SETTINGS, dead=0.02, flat_peak=1e7)


@pytest.fixture(scope="module")
def rates(bench):
    return bench.rates([star()] * 3)


@pytest.fixture(scope="module")
def truth(bench, rates):
    exact = Spectra(bench.draw(rates, noise=False)).merge()
    return exact.spectral_axis.value[~exact.mask], exact.flux.value[~exact.mask]


def pulls(spectrum, truth):
    wavelength = spectrum.spectral_axis.value
    kept = ~spectrum.mask & (wavelength > 400) & (wavelength < 770)
    return ((spectrum.flux.value - np.interp(wavelength, *truth)) / spectrum.uncertainty.array)[
        kept
    ]


def test_errors_match_the_scatter_though_the_grids_are_half_a_pixel_apart(bench, rates, truth):
    first, *others = (Spectra(bench.draw(rates * time, time)) for time in (20, 5, 60, 20))
    added = first.coadd(*others, fiber=[0, 1, 2, 1])
    misses = pulls(added, truth)
    assert misses.std() == pytest.approx(1, abs=0.05)
    assert abs(misses.mean()) < 0.1
    assert abs(np.corrcoef(misses[1:], misses[:-1])[0, 1]) < 0.08
    gain = np.nanmedian(first.coadd().uncertainty.array) / np.nanmedian(added.uncertainty.array)
    assert gain == pytest.approx(np.sqrt(105 / 20), rel=0.05)
    assert added.meta["steps"]["coadd"] == "4 of 4 exposures, 0 outlying bins rejected"


def test_a_few_photons_a_pixel_add_without_bias(bench, rates, truth):
    time = 2 / np.median(rates[rates > 0.1 * rates.max()])
    first, *others = (Spectra(bench.draw(rates * time, time)) for _ in range(12))
    band = first.coadd(*others, edges=[420, 750] * u.nm).flux.value
    assert band == pytest.approx(np.interp(np.arange(420, 750, 0.1), *truth).mean(), rel=0.02)


def test_the_flats_error_does_not_average_down(bench, rates):
    exposures = [bench.draw(rates * 1e4, 1e4) for _ in range(4)]
    unsure = exposures[0].flat._replace(variance=(0.05 * exposures[0].flat.value) ** 2)
    first, *others = (Spectra(replace(exposure, flat=unsure)) for exposure in exposures)
    added = first.coadd(*others)
    assert np.nanmedian(added.uncertainty.array / added.flux.value) == pytest.approx(0.05, rel=0.02)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_spikes_are_rejected_and_a_sharp_line_is_not(bench, count):
    rates = bench.rates([star(line=300)] * 3)
    counts = [bench.random.poisson(rates * 300).astype(float) for _ in range(count)]
    fibers = [0, 1, 2, 1][:count]

    def add():
        first, *others = (Spectra(bench.draw(each, 300, noise=False)) for each in counts)
        return first.coadd(*others, fiber=fibers)

    clean = add()
    assert "0 outlying" in clean.meta["steps"]["coadd"]
    near = np.abs(clean.spectral_axis.value - LINE) < 2
    excess = clean.flux.value[near] - np.median(clean.flux.value[near])
    assert np.average(clean.spectral_axis.value[near], weights=excess) == pytest.approx(
        LINE, abs=0.02
    )
    counts[1][1, 0, 100:400:20] *= 3
    spiked = add()
    assert np.nanmax(np.abs(spiked.flux - clean.flux).value / spiked.uncertainty.array) < 5


def test_an_exposure_behind_cloud_is_scaled_and_a_blank_or_foreign_one_left_out(
    bench, rates, truth
):
    first, second = (Spectra(bench.draw(rates * 50, 50)) for _ in range(2))
    cases = [
        (0.5 * rates, "scaled before it is added: it has 50%", []),
        (0 * rates, "left out: it has 0%", []),
        (3 * rates, "scaled before it is added: it has 300%", [second]),
        (bench.rates([star(slope=-3)] * 3), "unlike the others", [second]),
    ]
    for spoilt, said, more in cases:
        with pytest.warns(MomosWarning, match=said):
            added = first.coadd(Spectra(bench.draw(spoilt * 50, 50)), *more)
        assert pulls(added, truth).std() == pytest.approx(1, abs=0.07)
        assert abs(pulls(added, truth).mean()) < 0.15


def test_what_must_not_be_added_is_refused(bench, rates):
    first, second = (Spectra(bench.draw(rates * 5, 5)) for _ in range(2))
    with pytest.raises(MomosError, match="given twice"):
        first.coadd(second, first)
    with pytest.raises(MomosError, match="air step"):
        first.coadd(second.to_air())
    with pytest.raises(MomosError, match="different objects"):
        first.with_observation(object="a").coadd(second.with_observation(object="b"))
    assert first.observation == ObservationInfo()


def test_fibers_that_share_a_flat_differ_less_by_its_noise_and_keep_what_is_real(make_bench):
    bench = make_bench({**SETTINGS, "spectrograph.fibers": 3}, flat_peak=3000)
    own = np.ones(bench.true_flat.shape)
    own[1] = 0.7 * (bench.wavelength[1] / 550) * (1 - 0.3 * (np.abs(np.arange(512) - 300) < 30))
    true = own * bench.true_flat
    counts = bench.random.poisson(true).astype(float)
    arrays = counts, np.sqrt(counts.clip(1)), np.ones(true.shape, bool), None
    bright = true[0] > 0.3 * true[0].max(axis=1, keepdims=True)
    apart, pooled = (
        fit_flat(*arrays, each).whole().value / true for each in (None, bench.wavelength)
    )
    assert np.std((pooled[0] / pooled[2])[bright]) < 0.75 * np.std((apart[0] / apart[2])[bright])
    assert np.median(pooled[1, 1:3, 285:315]) == pytest.approx(1, abs=0.03)
