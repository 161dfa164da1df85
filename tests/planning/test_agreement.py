"""Forecasts against a full simulation and reduction. benchmarks/forecasts.py has more cases."""

import astropy.units as u
import numpy as np
import pytest

import momos
from momos import sources

INFRARED = {
    "bandpass": ["950 nm", "1800 nm"],
    "filters": [],
    "grating.groove_density": "69 /mm",
    "spectrograph": {"resolving_power": 450, "fibers": 2},
    "detector": {"pixels": 256, "pixel_size": "160 um", "resolving_power": 28},
    "telescope": {"diameter": "8 m", "fiber_diameter": "1 arcsec"},
    "faults": {"tail_fraction": 0.15, "dead_fraction": 0.08, "fiber_throughput": [1, 0.5]},
}
SKY = sources.sky(seeing=0.8 * u.arcsec, moon=0.5)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    folder, instrument = tmp_path_factory.mktemp("bench"), momos.Instrument.load().replace(INFRARED)
    lines = np.sort(np.random.default_rng(1).uniform(950, 1800, 50))
    np.savetxt(folder / "lines.txt", lines, header="vacuum wavelength [nm]")
    lamp, options = sources.lamp(folder / "lines.txt"), {"instrument": instrument, "threads": 1}
    tables = [
        momos.simulate(each, folder / f"{n}.h5", **options) for n, each in enumerate(["flat", lamp])
    ]
    return instrument, momos.calibrate(*tables, atlas=lamp, threads=1)


@pytest.mark.parametrize(
    ("magnitude", "seconds", "like"), [(14, 2, False), (16, 5, False), (16, 5, True)]
)
def test_the_forecast_is_the_snr_of_the_product(bench, tmp_path, magnitude, seconds, like):
    instrument, calibration = bench
    star = sources.blackbody(9000 * u.K, redshift=1, magnitude=magnitude, band="J")
    night = {"exptime": seconds * u.s, "sky": SKY}
    detector = {"like": calibration} if like else {"instrument": instrument}
    table = momos.simulate([star, "sky"], tmp_path / "star.h5", **night, **detector, threads=1)
    spectra = momos.extract(table, calibration, threads=1).subtract_sky(1)
    for per, detector in (
        ("pixel", {"like": calibration}),
        (150, {"instrument": instrument, "flat_counts": 2e4}),
    ):
        merged = spectra.merge(resolving_power=None if per == "pixel" else per)
        plan = momos.design(source=star, **night, **detector, per=per, band="J").snr
        found = merged.flux.value / merged.uncertainty.array
        expected = np.interp(merged.spectral_axis, plan["wavelength"], plan["snr"])
        both = np.isfinite(found + expected)
        assert both.mean() > 0.7
        assert found[both].mean() == pytest.approx(expected[both].mean(), rel=0.02)
