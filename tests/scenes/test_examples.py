"""Two examples from end to end: a measured arc as the lamp, and the paper's ghost of airglow."""

import astropy.units as u
import numpy as np
import pytest

import momos
from momos import sources

BENCH = momos.Instrument.load("on-blaze").replace({"faults.shift": 7.3})
RED_OXYGEN = 630.2046 * u.nm


@pytest.fixture(scope="module")
def calibration(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    flat = momos.simulate("flat", folder / "flat.h5", instrument=BENCH, exptime=10 * u.s)
    lamp = momos.simulate("lamp", folder / "lamp.h5", instrument=BENCH)
    return momos.calibrate(flat, lamp)


@pytest.mark.filterwarnings("ignore:ldt_deveny")  # It ends at 734 nm, and states no units.
def test_the_measured_deveny_arc_calibrates_with_no_hints(shared_data, tmp_path):
    arc = shared_data / "lamps" / "ldt_deveny_1200_HgCdAr.fits"
    flat = momos.simulate("flat", tmp_path / "flat.h5", instrument=BENCH, exptime=5 * u.s)
    lamp = momos.simulate(arc, tmp_path / "arc.h5", instrument=BENCH)
    found = momos.calibrate(flat, lamp)
    truth = lamp.truth.wavelength
    miss = ((found.wavelength - truth) / np.gradient(truth, axis=-1)).value
    assert np.mean(found.quality[flat.truth.counts > 300] == 0) > 0.995
    # The arc's own wavelengths put its bright lines 0.1 to 0.4 pixel to the red of NIST's.
    assert abs(miss.mean()) < 0.2
    assert miss.std() < 0.05


@pytest.fixture(scope="module")
def dim_star(tmp_path_factory):
    """The exposure of docs/bleed.rst."""
    return momos.simulate(
        sources.blackbody(5700 * u.K, magnitude=19),
        tmp_path_factory.mktemp("examples") / "airglow.h5",
        instrument=BENCH.replace({"telescope.fiber_diameter": "40 arcsec"}),
        exptime=10 * u.min,
        sky=True,
    )


@pytest.fixture(scope="module")
def ghost(dim_star):
    """The samples of order 7 that share their pixels with the 630 nm line of order 6."""
    pixels = np.abs(dim_star.truth.wavelength[0, 1] - RED_OXYGEN) < 0.15 * u.nm
    return 0, 2, np.flatnonzero(pixels)


def test_the_630_nm_line_has_a_ghost_before_the_correction(dim_star, calibration):
    # Only the figure counts between the boundaries and leaves the bleed in.
    view = {"order": 7, "band": [535, 545] * u.nm}
    figure = momos.plots.plot(dim_star, kind="bleed", calibration=calibration, **view)
    wavelength, residual = figure.axes[2].collections[0].get_offsets().T
    assert BENCH.detector.resolving_power == 15
    assert wavelength[residual.argmax()] == pytest.approx(RED_OXYGEN.value * 6 / 7, abs=0.1)
    assert residual.max() > 8


@pytest.mark.parametrize("method", ["likelihood", "boundaries"])
def test_the_ghost_is_within_the_noise_after_it(dim_star, calibration, ghost, method):
    spectra = momos.extract(dim_star, calibration, method=method)
    residual = ((spectra.counts - dim_star.truth.counts * u.ct) / spectra.error).value[ghost]
    assert not spectra.quality[ghost].any()
    assert abs(residual.sum()) / np.sqrt(len(residual)) < 3
    # It is removed, not hidden by large errors.
    assert np.all(spectra.error[ghost].value < 1.6 * np.sqrt(dim_star.truth.counts[ghost]))
