import h5py
import hdf5plugin  # noqa: F401
import numpy as np
import pytest
from astropy.io import fits

from momos.calibration.wavelength.solve import solve_wavelengths
from momos.instrument.instrument import Instrument
from momos.sources.atlas import Atlas, load_atlas


@pytest.mark.parametrize("atlas", ["hgar", "lines/nist_hgar.csv"])
def test_the_lamp_of_the_papers_simulator_solves(shared_data, atlas):
    folder = shared_data / "reference"
    center, wave = (fits.getdata(folder / "truth.fits", name)[0] for name in ("CENTER", "WAVE"))
    resids = np.loadtxt(folder / "resids.csv")
    with h5py.File(folder / "lamp.h5") as file:
        photons = file["photons/photontable"][:]
    pixel = np.argsort(resids)[np.searchsorted(np.sort(resids), photons["resID"])]
    counts = np.zeros(center.shape)
    np.add.at(counts, (np.abs(photons["wavelength"] - center[:, pixel]).argmin(axis=0), pixel), 1)

    atlas = shared_data / atlas if "/" in atlas else atlas
    solution = solve_wavelengths(counts, counts, counts >= 0, Instrument(), atlas)
    error = (solution.order_times_wavelength / 5 - wave[0]) / np.gradient(wave[0])
    assert np.sqrt(np.mean(error**2)) < 0.06


@pytest.mark.parametrize("name", ["nist_hgar.csv", "nist_ar.csv", "nist_ne.csv", "nist_xe.csv"])
def test_nist_lists_solve(draw, shared_data, name):
    lamp = draw(atlas=load_atlas(shared_data / "lines" / name), shift=-55, scale=1.015)
    assert lamp.rms(lamp.solve()) < 0.05


def test_a_measured_arc_with_cadmium_solves(draw, shared_data):
    arc = fits.getdata(shared_data / "lamps" / "ldt_deveny_1200_HgCdAr.fits")
    wavelength, flux = arc["wave"].ravel() / 10.0, np.maximum(arc["flux"].ravel(), 0.0)
    lamp = draw(atlas=Atlas("samples", wavelength, flux, np.full(len(flux), "")), shift=12)
    solution = lamp.solve(atlas="hgar")
    # The arc's own wavelengths put its bright lines 0.1 to 0.4 pixel to the red of NIST's.
    assert lamp.rms(solution) < 0.2
    assert not np.any(np.abs(solution.lines["wavelength"] - 508.724) < 0.1)  # Cd I
