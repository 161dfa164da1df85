"""Forecasts against full simulations and reductions: ``python benchmarks/forecasts.py``.

Each figure is the mean S/N of the merged, sky-subtracted product over that of the forecast.
"""

import tempfile
from contextlib import chdir

import astropy.units as u
import numpy as np

import momos
from momos import sources

BENCH = {
    "detector": {"pixels": 512, "pixel_size": "80 um"},
    "spectrograph": {"resolving_power": 900, "fibers": 2},
    "telescope.diameter": "8 m",
}
FAULTS = {"tail_fraction": 0.15, "floor_fraction": 0.05, "dead_fraction": 0.1, "dark_rate": "3 Hz"}
INFRARED = {
    "bandpass": ["950 nm", "1800 nm"],
    "filters": [],
    "grating.groove_spacing": "14500 nm",
    "detector": {"resolving_power": 20, "reference_wavelength": "1000 nm"},
    "telescope.fiber_diameter": "1 arcsec",
}
#: Each case's changes, its band, and its stars' magnitudes and seconds.
CASES = {
    "optical": ({}, "V", [(15.5, 5), (22, 600)]),
    "R = 11, tail, floor, darks, 10% dead": (
        {"detector.resolving_power": 11, "faults": FAULTS | {"shift": [0.3, -2.2]}},
        "V",
        [(15.5, 5), (22, 300)],
    ),
    "950 to 1800 nm": (INFRARED, "J", [(13, 4), (17, 20)]),
}
SKY = sources.sky(seeing=0.8 * u.arcsec)


def calibrate(instrument: momos.Instrument, band: str) -> momos.Calibration:
    """Calibrate with the default flat, a lamp that covers the band, and a dark if one is needed."""
    lamp, options = sources.lamp(), {"instrument": instrument, "overwrite": True}
    if band == "J":
        lines = np.sort(np.random.default_rng(1).uniform(950, 1800, 70))
        np.savetxt("lines.txt", lines, header="vacuum wavelength [nm]")
        lamp = sources.lamp("lines.txt")
    dark = None
    if instrument.faults.dark_rate.value:
        dark = momos.simulate("dark", "dark.h5", exptime=4000 * u.s, **options)
    tables = momos.simulate("flat", "flat.h5", **options), momos.simulate(lamp, "arc.h5", **options)
    return momos.calibrate(*tables, atlas=lamp, dark=dark)


def ratio(spectra: momos.Spectra, power: float | None, **asked: object) -> float:
    """Return the product's mean S/N over the forecast's, in pixels or in bins."""
    merged, plan = spectra.merge(resolving_power=power), momos.design(per=power or "pixel", **asked)
    found = merged.flux.value / merged.uncertainty.array
    expected = np.interp(merged.spectral_axis, plan.snr["wavelength"], plan.snr["snr"])
    both = np.isfinite(found + expected)
    return found[both].mean() / expected[both].mean()


def main() -> None:
    """Print, for pixels and for bins, the ratios to three kinds of forecast."""
    print("case, star: exact flat; flat_counts; like")
    for name, (changes, band, stars) in CASES.items():
        instrument = momos.Instrument.load().replace(BENCH).replace(changes)
        calibration = calibrate(instrument, band)
        file = {"instrument": instrument}
        for magnitude, seconds in stars:
            star = sources.blackbody(magnitude=magnitude, band=band)
            night = {"exptime": seconds * u.s, "sky": SKY}
            table = momos.simulate([star, "sky"], "star.h5", overwrite=True, **file, **night)
            spectra = momos.extract(table, calibration).subtract_sky(1)
            cells = [
                ", ".join(
                    f"{ratio(spectra, power, source=star, **night, **how):.3f}"
                    for power in (None, 200)
                )
                for how in (file, file | {"flat_counts": 20_000}, {"like": calibration})
            ]
            print(f"{name}, {band} = {magnitude}, {seconds} s: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        main()
