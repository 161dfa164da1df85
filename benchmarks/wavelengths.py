"""Measure how often the wavelength solution is wrongly refused, and wrongly accepted.

    python benchmarks/wavelengths.py [TRIALS]

Each trial draws an instrument, a built-in lamp and a misalignment, and solves Poisson counts of
the simulator's photon rates.
"""

import sys
import time
from dataclasses import dataclass, replace

import numpy as np

from momos import sources
from momos.calibration.wavelength.solve import solve_wavelengths
from momos.errors import CalibrationError
from momos.instrument.instrument import Instrument
from momos.simulation.optics import photon_rates, true_wavelengths
from momos.sources.atlas import BUILT_IN, Atlas, load_atlas

CASES = ("clean", "troubled", "faint", "atlas", "orders", "grating", "focal length", "shift")
#: A solution further than this from the truth, in pixels RMS, counts as wrong.
WRONG = 0.5


@dataclass(frozen=True)
class Trial:
    """The true bench and lamp, and what the solution is told of them."""

    bench: Instrument
    lamp: Atlas
    design: Instrument
    atlas: Atlas


def echelle(
    pixels: int, orders: tuple[int, int], angle: float, reddest: float, fwhm: float
) -> dict:
    """Return the keys of a Littrow instrument whose reddest order just fills the array."""
    blaze = np.radians(angle)
    resolving_power = pixels * orders[0] / fwhm
    return {
        "detector.pixels": pixels,
        "spectrograph.orders": orders,
        "spectrograph.resolving_power": resolving_power,
        "spectrograph.focal_length": f"{0.02 * pixels * orders[0] / (2 * np.tan(blaze))} mm",
        "grating.groove_spacing": f"{reddest * orders[0] / (2 * np.sin(blaze))} nm",
        "grating.blaze_angle": f"{angle} deg",
        "grating.incidence_angle": f"{angle} deg",
    }


def instruments() -> list[Instrument]:
    """Return the presets, and four others with 3 to 20 orders and lines 1.5 to 10 pixels wide."""
    infrared = {"bandpass": ["600 nm", "1400 nm"], "filters": []}
    others = [
        echelle(512, (4, 6), 12, 680, 1.5),
        echelle(1024, (10, 19), 32, 750, 2.5),
        echelle(4096, (20, 39), 63, 770, 10),
        echelle(1500, (5, 9), 20, 1150, 3) | infrared,
    ]
    return [Instrument(), Instrument.load("off-blaze"), *map(Instrument().replace, others)]


def draw(case: str, design: Instrument, rng: np.random.Generator) -> Trial:
    """Draw a lamp and a misalignment, and make the mistake that the case names."""
    name, other = rng.choice(BUILT_IN, 2, replace=False)
    lamp = atlas = load_atlas(str(name))
    sign, pixels = rng.choice([-1, 1]), design.detector.pixels
    shift, focal = rng.uniform(-1, 1) * min(100, pixels / 10), rng.uniform(-0.02, 0.02)
    faults = {
        "shift": sign * rng.uniform(150, 250) if case == "shift" else shift,
        "focal_length_error": sign * rng.uniform(0.04, 0.2) if case == "focal length" else focal,
        "reversed": bool(rng.random() < 0.5),
    }
    bench = design.replace({"faults": faults})
    if case == "troubled":
        lamp = unlike(atlas, rng)
    elif case == "atlas":
        atlas = load_atlas(str(other))
    elif case == "orders":
        design = design.replace({"spectrograph.orders": (design.orders[[0, -1]] + sign).tolist()})
    elif case == "grating":
        spacing = design.grating.groove_spacing * (1 + sign * rng.uniform(0.02, 0.2))
        design = design.replace({"grating.groove_spacing": spacing})
    return Trial(bench, lamp, design, atlas)


def unlike(atlas: Atlas, rng: np.random.Generator) -> Atlas:
    """Move a quarter of the lines at random, and change each strength by up to ten times."""
    size = len(atlas.strength)
    wavelength = atlas.wavelength_nm * (1 + (rng.random(size) < 0.25) * rng.normal(0, 0.02, size))
    strength = atlas.strength * 10 ** rng.uniform(-1, 1, size)
    order = np.argsort(wavelength)
    return replace(atlas, wavelength_nm=wavelength[order], strength=strength[order])


def solve(case: str, trial: Trial, rng: np.random.Generator) -> tuple[float, float, float]:
    """Return the true and the stated RMS error in pixels, NaN if refused, and the CPU time."""
    troubled, pixels = case == "troubled", trial.bench.detector.pixels
    gain = np.exp(rng.normal(0, 0.1 * troubled, pixels))
    flat, lamp = (
        rates * gain / rates.sum(axis=0).max()
        for source in (sources.flat(), sources.lamp(trial.lamp))
        for rates in [photon_rates(source, trial.bench)]
    )
    if troubled:
        lamp = lamp / (1 + 0.2 * lamp.sum(axis=0)) + 0.03 * np.roll(lamp, 1, axis=0) + 1e-3 * flat
    counts = rng.poisson(lamp * (500 if case == "faint" else 20_000)).astype(float)
    flat = rng.poisson(flat * 12_000)
    usable = (flat > 20) & (rng.random(pixels) >= 0.1 * troubled)
    start = time.process_time()
    try:
        found = solve_wavelengths(counts, counts, usable, trial.design, trial.atlas, response=flat)
    except CalibrationError:
        return np.nan, np.nan, time.process_time() - start
    truth, lit = true_wavelengths(trial.bench), flat > 300
    error = found.wavelengths(trial.design.orders) - truth
    error /= np.gradient(truth, axis=1)
    stated = found.uncertainties(trial.design.orders)
    return *(
        np.sqrt(np.mean(each[lit] ** 2)) for each in (error, stated)
    ), time.process_time() - start


def main(trials: int) -> None:
    """Print one row for each case."""
    designs = instruments()
    print("case          refused  right  wrong  median   95%  error/stated  seconds")
    for number, case in enumerate(CASES):
        results = []
        for seed in range(trials):
            rng = np.random.default_rng([number, seed])
            results.append(solve(case, draw(case, designs[seed % len(designs)], rng), rng))
        error, stated, seconds = np.transpose(results)
        solved = np.isfinite(error)
        row = f"{case:13} {np.sum(~solved):7} {np.sum(error <= WRONG):6} {np.sum(error > WRONG):6}"
        figures = [np.nan] * 3
        if solved.any():
            ratio = np.sqrt(np.mean((error / stated)[solved] ** 2))
            figures = [*np.percentile(error[solved], [50, 95]), ratio]
        print(
            row,
            "{:7.3f} {:5.3f} {:13.1f}".format(*figures),
            f"{np.median(seconds):8.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
