"""Errors and intervals against the scatter of repeated exposures, photon by photon.

Run as ``python benchmarks/faint.py [EXPOSURES]``. Each ratio is good to 1 / sqrt(2 EXPOSURES).
"""

import sys
import tempfile
from pathlib import Path

import astropy.units as u
import numpy as np
from scipy.optimize import minimize_scalar
from specutils import Spectrum

import momos
from momos import sources

FLUX = u.Unit("erg / (s cm2 Angstrom)")
SMALL = {
    "detector.pixels": 256,
    "detector.pixel_size": "160 um",
    "detector.resolving_power": 10,
    "spectrograph.resolving_power": 450,
    "spectrograph.fibers": 2,
}


class Observatory:
    """A small calibrated instrument with a fiber for the sky."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.instrument = folder, momos.Instrument.load("on-blaze").replace(SMALL)
        flat, lamp = (self.expose(name, 100, 0, name) for name in ("flat", "lamp"))
        self.calibration = momos.calibrate(flat, lamp, threads=1)

    def expose(self, source: object, seconds: float, seed: int, name: str = "target") -> object:
        """Simulate a photon table."""
        path, options = self.folder / f"{name}.h5", {"overwrite": True, "threads": 1}
        return momos.simulate(
            source, path, instrument=self.instrument, exptime=seconds * u.s, seed=seed, **options
        )

    def observe(self, source: object, seconds: float, seed: int) -> momos.Spectra:
        """Simulate an exposure and extract it."""
        return momos.extract(self.expose(source, seconds, seed), self.calibration, threads=1)


def band_errors(site: Observatory, exposures: int) -> None:
    """Print the error over the scatter of bands, and of their sum."""
    for magnitude in (23.8, 20.5, 16):
        star = sources.blackbody(magnitude=magnitude)
        runs = [site.observe(star, 1, seed) for seed in range(1, exposures + 1)]
        print(f"{runs[0].predict(star).mean():.2g} a sample")
        for name, edges in (("bands", [420, 480, 540, 600, 680, 750]), ("whole", [420, 750])):
            for step, each in (("merged", runs), ("less sky", [r.subtract_sky(1) for r in runs])):
                bins = [run.merge(edges=edges * u.nm) for run in each]
                scatter = np.var([one.flux.value for one in bins], axis=0, ddof=1)
                variance = np.mean([one.uncertainty.array**2 for one in bins], axis=0)
                print(f"  {name}, {step}: {np.mean(scatter / variance) ** -0.5:.2f}")


def line_intervals(site: Observatory, exposures: int) -> None:
    """Print how often the 68% interval of a faint line's flux holds the truth."""

    def shapes(wavelength: u.Quantity) -> tuple[u.Quantity, u.Quantity]:
        line = np.exp(-0.5 * ((wavelength.to_value("nm") - 610) / 2) ** 2)
        return np.full(line.shape, 5e-18) * FLUX, 1.5e-16 * line * FLUX

    grid = np.linspace(320, 860, 5000) * u.nm
    source = sources.spectrum(Spectrum(spectral_axis=grid, flux=u.Quantity(shapes(grid)).sum(0)))
    falls, found = [], []
    for seed in range(1, exposures + 1):
        likelihood = site.observe(source, 1, seed).likelihood(band=[580, 640] * u.nm)
        level, line = shapes(likelihood.wavelength)
        best = minimize_scalar(
            lambda x, of, level, line: -of(level + x * line),
            bounds=(0, 5),
            args=(likelihood, level, line),
        )
        falls.append(-2 * (best.fun + likelihood(level + line)))
        found.append(best.x)
    print(
        f"{likelihood.predict(level).mean():.2g} a sample, {likelihood.predict(line).sum():.2g} in "
        f"the line: coverage {np.mean(np.less(falls, 1)):.2f}, mean flux {np.mean(found):.3f}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        observatory, count = Observatory(Path(scratch)), int((sys.argv[1:] or [100])[0])
        band_errors(observatory, count)
        line_intervals(observatory, count)
