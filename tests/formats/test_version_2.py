"""Files that momos 1.1 wrote, which every later version must open.

NEVER remake or edit the files in v2/, nor the values here. They are of one exposure of a star, on a
detector with a floor, false counts and riding pulses, whose order 8 the calibration does not list.
The photon table and the instrument have version 1 still, with what 1.1 added to it.
"""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.tests.helper import assert_quantity_allclose
from specutils import Spectrum

import momos

FOLDER = Path(__file__).parent / "v2"
INSTRUMENT, PHOTONS = FOLDER / "instrument.toml", FOLDER / "photons.h5"
CALIBRATION, SERIES = FOLDER / "calibration.fits.gz", FOLDER / "series.fits.gz"
SPECTRUM = FOLDER / "spectrum.fits.gz"
SAMPLE = 0, 1, 100


def assert_close(value, expected):
    assert_quantity_allclose(value, expected, rtol=1e-6)


def test_instrument_and_truth():
    instrument, truth = momos.Instrument.load(INSTRUMENT), momos.read_truth(PHOTONS)
    assert_close(instrument.telescope.area, np.pi * (0.6 * u.m) ** 2)
    assert_close(instrument.grating.groove_spacing, u.mm / 154.278)
    assert instrument == truth.instrument
    assert_close(truth.counts.sum(axis=-1)[0], [5547.9435, 4426.3158, 3336.8571, 2279.0774])


def test_calibration():
    calibration = momos.Calibration.read(CALIBRATION)
    assert_close(calibration.center[SAMPLE], -0.35474168)
    assert_close(calibration.line_width[SAMPLE], 3.6160770 * u.pix)
    assert_close(calibration.rate_effects.riding.amplitude, 0.50198230)
    assert_close(calibration.msf.dark.rate.sum(dtype=float) / 256, 2.8163843)
    assert calibration.msf.unlisted == (0, 1)


def test_spectrum():
    spectra = momos.Spectra.read(SPECTRUM)
    assert list(spectra.steps) == ["extinction", "barycentric"]
    assert (spectra.observation.object, spectra.observation.start) == ("HD 19445", 1762070400)
    assert_close(spectra.airmass, 1.2729263)
    assert_close(spectra.wavelength[SAMPLE], 601.15419 * u.nm)
    assert_close(spectra.counts[SAMPLE], 14.885604 * u.ct)
    assert_close(spectra.error[SAMPLE], 4.0427495 * u.ct)
    assert_close(spectra[1].spectral_axis[100], 601.16637 * u.nm)
    assert_close(spectra[1].flux[100], 17.139216 * u.ct)
    assert_close(Spectrum.read(SPECTRUM).flux[600], 19.189914 * u.ct / u.s)


def test_folded_series():
    series = momos.Series.read(SERIES)
    assert series.period == 0.1 * u.s
    assert_close(series.phase_edges, [0, 0.25, 0.5, 0.75, 1])
    assert_close(series.exposure, [0.37502276, 0.37499241, 0.37499241, 0.37499241] * u.s)
    assert_close(series.counts[:, *SAMPLE], [1.6959697, 4.7472796, 6.776142, 1.6670481] * u.ct)


def test_the_stored_table_extracts_with_the_stored_calibration():
    """A later version may sort better, so the counts need agree only within their errors."""
    stored, fresh = momos.Spectra.read(SPECTRUM), momos.extract(PHOTONS, CALIBRATION)
    assert np.mean(fresh.quality == 0) > 0.99
    assert np.nanstd((fresh.counts - stored.counts) / stored.error) < 0.3
    expected = momos.read_truth(PHOTONS).counts[:, :3].sum()
    assert np.nansum(fresh.counts.value) == pytest.approx(expected, rel=0.025)


@pytest.mark.parametrize("path", [CALIBRATION, SPECTRUM, SERIES], ids=lambda path: path.name)
def test_each_is_saved_again_whole(path, tmp_path):
    kind = {CALIBRATION: momos.Calibration, SPECTRUM: momos.Spectra, SERIES: momos.Series}[path]
    kind.read(path).write(tmp_path / "new.fits")
    with fits.open(path) as before, fits.open(tmp_path / "new.fits") as after:
        assert after[0].header["FORMATV"] >= before[0].header["FORMATV"] == 2
        for hdu in before[1:]:
            new = after[hdu.name]
            if hdu.is_image:
                np.testing.assert_allclose(
                    new.data, hdu.data, rtol=1e-5, atol=1e-9, err_msg=hdu.name
                )
