"""The echelle that the paper looks ahead to: R = 100,000 in orders 70 to 141, on a short array."""

import astropy.units as u
import numpy as np
import pytest

import momos

ECHELLE = {
    "bandpass": ["390 nm", "820 nm"],
    "filters": [],
    "grating": {"groove_density": "34.4 /mm", "blaze_angle": "76 deg", "incidence_angle": "76 deg"},
    "spectrograph": {"orders": [70, 141], "focal_length": "666 mm", "resolving_power": 100_000},
    "detector": {"pixels": 256, "pixel_size": "20 um", "resolving_power": 200},
}


def test_72_orders_are_forecast_simulated_calibrated_and_extracted(tmp_path):
    instrument = momos.Instrument.load().replace(ECHELLE)
    star = momos.sources.blackbody(magnitude=9)
    lights = {"flat": "flat", "lamp": momos.sources.lamp("thar"), "star": star}
    flat, lamp, target = (
        momos.simulate(light, tmp_path / f"{name}.h5", instrument=instrument, exptime=30 * u.s)
        for name, light in lights.items()
    )
    spectra = momos.extract(target, momos.calibrate(flat, lamp, atlas="thar"))
    truth, usable = momos.read_truth(target), spectra.quality == 0
    assert usable.mean() > 0.99
    pulls = ((spectra.counts.value - truth.counts) / spectra.error.value)[usable]
    assert abs(pulls.mean()) < 0.1
    assert pulls.std() == pytest.approx(1, abs=0.05)
    pixels = (spectra.wavelength - truth.wavelength) / np.gradient(truth.wavelength, axis=-1)
    assert np.sqrt(np.mean(pixels**2)) < 0.05
    plan = momos.design(instrument, source=star, exptime=30 * u.s)
    found = np.median((spectra.counts / spectra.error).value[usable])
    assert plan.median_snr == pytest.approx(found, rel=0.03)
