"""Files that momos 1.0 wrote, which every later version must open.

NEVER remake or edit the files in v1/, nor the values here: they stand for the files that users
keep. If one of these tests fails, mend the reader. A new layout gets a folder of its own.

They are of one exposure: a star in fiber 0 and the sky in fiber 1, on orders 5 to 7 of 96 pixels,
with a low-energy tail, dead pixels and cosmic rays.
"""

import json
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.tests.helper import assert_quantity_allclose
from specutils import Spectrum, SpectrumList

import momos

FOLDER = Path(__file__).parent / "v1"
INSTRUMENT, PHOTONS = FOLDER / "instrument.toml", FOLDER / "photons.h5"
CALIBRATION, SERIES = FOLDER / "calibration.fits.gz", FOLDER / "series.fits.gz"
SPECTRUM, MERGED = FOLDER / "spectrum.fits.gz", FOLDER / "merged.fits"
SAMPLE = 0, 1, 40
DEAD = [[0, 45], [0, 52], [0, 77], [1, 1], [1, 61], [1, 92]]
FLAM = u.erg / (u.s * u.cm**2 * u.AA)


def assert_close(value, expected):
    assert_quantity_allclose(value, expected, rtol=1e-6)


def dead_pixels(quality):
    return np.argwhere(quality[:, 0] & momos.Quality.DEAD).tolist()


def test_instrument():
    instrument = momos.Instrument.load(INSTRUMENT)
    assert (instrument.name, instrument.shape) == ("tiny", (2, 3, 96))
    assert instrument.detector.pixel_size == 160 * u.um
    assert list(instrument.faults.shift) == [1.5, -2]
    assert instrument == momos.read_truth(PHOTONS).instrument
    assert instrument.nominal() == momos.Calibration.read(CALIBRATION).instrument


def test_photon_table_and_its_truth():
    assert len(momos.photon_list(PHOTONS, CALIBRATION, reject_bursts=False)) == 14836
    truth = momos.read_truth(PHOTONS)
    assert_close(truth.counts.sum(), 14822.566)
    assert_close(truth.wavelength[SAMPLE], 601.77812 * u.nm)
    assert_close(truth.bursts[:, 0], [0.4537239, 0.6300277, 1.3644882, 1.6671854])
    assert np.argwhere(truth.dead).tolist() == DEAD


def test_calibration():
    calibration = momos.Calibration.read(CALIBRATION)
    assert_close(calibration.center[SAMPLE], -0.36727169)
    assert_close(calibration.sigma[SAMPLE], 0.014326004)
    assert dead_pixels(calibration.quality) == DEAD
    stored = {"WAVE": calibration.wavelength.value, "DQ": calibration.quality}
    for name, values in (stored | {"CENTER": calibration.center}).items():
        np.testing.assert_allclose(values, fits.getdata(CALIBRATION, name), rtol=1e-9)


def test_spectrum():
    spectra = SpectrumList.read(SPECTRUM)
    assert list(spectra.steps) == ["sky", "flat", "flux", "air"]
    assert spectra.exposure == 2 * u.s
    assert_close(spectra.wavelength[SAMPLE], 601.77822 * u.nm)
    assert_close(spectra.counts[SAMPLE], 25.339064 * u.ct)
    assert_close(spectra.error[SAMPLE], 5.2638346 * u.ct)
    assert_close(spectra.covariance[0, 40, 1, 2], -0.35701869 * u.ct**2)
    assert dead_pixels(spectra.quality) == DEAD
    assert_close(spectra[1].spectral_axis[40], 601.61161 * u.nm)
    assert_close(spectra[1].flux[40], 1.0953176e-15 * FLAM)


def test_merged_spectrum_in_the_spectrum_file():
    merged = Spectrum.read(SPECTRUM)
    assert (len(merged.flux), merged.mask.sum(), merged.meta["medium"]) == (505, 244, "air")
    assert_close(merged.spectral_axis[40], 515.66624 * u.nm)
    assert_close(merged.flux[40], 2.3106506e-15 * FLAM)
    assert_close(merged.uncertainty.quantity[40], 6.7551276e-16 * FLAM)
    assert Spectrum.read(SPECTRUM, fiber=1).meta["fiber"] == 1


def test_plain_merged_spectrum():
    merged = Spectrum.read(MERGED)
    assert (len(merged.flux), merged.mask.sum()) == (42, 20)
    assert_close(merged.spectral_axis[3], 515.46249 * u.nm)
    assert_close(merged.flux[3], 1.8116125e-15 * FLAM)
    assert_close(merged.uncertainty.quantity[3], 2.1105667e-16 * FLAM)


def test_series():
    series = momos.Series.read(SERIES)
    assert_close(series.time_edges, [0, 0.5, 1, 1.5, 2] * u.s)
    assert_close(series.exposure, [0.4987184, 0.5004486, 0.5004486, 0.5003845] * u.s)
    assert_close(series.counts[:, *SAMPLE], [10.187479, 7.184653, 4.039613, 3.927318] * u.ct)
    assert_close(series.error[:, *SAMPLE], [3.240664, 2.711196, 2.049956, 2.050550] * u.ct)
    assert_close(series[:].counts[SAMPLE], 25.339064 * u.ct)


@pytest.mark.parametrize("method", ["likelihood", "boundaries"])
def test_the_stored_table_extracts_with_the_stored_calibration(method):
    """A later version may sort better, so the counts need agree only within their errors."""
    stored, fresh = momos.Spectra.read(SPECTRUM), momos.extract(PHOTONS, CALIBRATION, method=method)
    usable = stored.quality == 0
    assert np.mean(fresh.quality[usable] == 0) > 0.99
    assert np.nanstd(((fresh.counts - stored.counts) / stored.error)[usable]) < 0.4
    expected = momos.read_truth(PHOTONS).counts[usable].sum()
    assert np.nansum(fresh.counts[usable].value) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("path", [CALIBRATION, SPECTRUM, SERIES], ids=lambda path: path.name)
def test_each_can_be_saved_again_with_its_origin(path, tmp_path):
    kind = {CALIBRATION: momos.Calibration, SPECTRUM: momos.Spectra, SERIES: momos.Series}[path]
    kind.read(path).write(tmp_path / "new.fits")
    old, new = (fits.getdata(each, "PROVENANCE")["LINE"] for each in (path, tmp_path / "new.fits"))
    assert json.loads("".join(new)) == json.loads("".join(old))
    with fits.open(path) as before, fits.open(tmp_path / "new.fits") as after:
        assert {hdu.name for hdu in after} >= {hdu.name for hdu in before}
