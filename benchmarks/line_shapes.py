"""Reduce a bench with real line shapes, which shares no code with the simulator.

    python benchmarks/line_shapes.py [SEEDS] [FOLDER OF MEASURED LINES]

The flat has 10,000 photons in its brightest pixel, and the HgAr lamp 60,000. Where there are false
counts, the dark is as long as the target. The measured lines are ``gen3_laser_*.csv``.
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import momos

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from lab import Lab, Lines, MeasuredLines, score

#: The share of each order's light that is left when one is dimmed.
DIMMED = np.array([[1], [0.05], [1], [1]])


def drifting(seconds: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """Return gains 3% down with 0.6% of scatter, which fall a further 1.5%."""
    scatter = np.random.default_rng(3).normal(0, 0.006, pixel.max() + 1)
    return 0.97 + scatter[pixel] - 0.015 * seconds / seconds.max()


def reduce(lab: Lab, drifts: bool, folder: Path) -> list[float]:
    """Return the figures of the table for one detector."""
    paths = {name: folder / f"{name}.h5" for name in ("flat", "lamp", "dark", "star", "dim")}
    lab.expose(paths["flat"], lab.flat(), 10, 1)
    lab.expose(paths["lamp"], lab.lamp(), 30, 2)
    if lab.dark_rate:
        lab.expose(paths["dark"], 0 * lab.flat(), 300, 3)
    options = {"instrument": lab.instrument(folder / "lab.toml")}
    options["dark"] = paths["dark"] if lab.dark_rate else None
    calibration = momos.calibrate(paths["flat"], paths["lamp"], **options)
    truth = lab.expose(paths["star"], lab.star(), 300, 4, gain=drifting if drifts else None)
    star = score(momos.extract(paths["star"], calibration), truth, lab)
    truth = lab.expose(paths["dim"], lab.flat(300) * DIMMED, 30, 5)
    dim = score(momos.extract(paths["dim"], calibration), truth, lab)["totals"][1]
    figures = [star[name] for name in ("usable", "mean", "deviation", "ghost")]
    return [*figures, np.abs(star["totals"]).max(), abs(dim), star["wavelength"]]


def main(seeds: int, lines: object, folder: Path) -> None:
    """Print the worst figures of each bench."""
    plain = Lab(lines)
    together = replace(plain, dark_rate=5, riding=0.5, sag=0.02, listed=(2, 4))
    benches = {
        "the lines alone": plain,
        "a shoulder": Lab(Lines(hump=0.25, hump_at=-2)),
        "a second hump": Lab(Lines(hump=0.08, hump_at=-7)),
        "12 false counts/s": replace(plain, dark_rate=12),
        "riding and sag": replace(plain, riding=0.5, sag=0.02),
        "an unlisted order": replace(plain, listed=(2, 4)),
        "all, and drifting": together,
    }
    print("bench               usable  mean pull  deviation  ghost  total  dimmed  wavelength")
    for name, lab in benches.items():
        rows = np.array(
            [reduce(replace(lab, seed=s), lab is together, folder) for s in range(seeds)]
        )
        worst = np.abs(rows - [1, 0, 1, 0, 0, 0, 0]).argmax(axis=0)
        usable, mean, deviation, ghost, total, dim, wavelength = rows[worst, np.arange(7)]
        print(
            f"{name:18}  {usable:6.1%}  {mean:+9.2f}  {deviation:9.2f}  {ghost:5.1f}  {total:5.1%}"
            f"  {dim:6.1%}  {wavelength:10.3f}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The flat has light that")
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    lines = MeasuredLines(Path(sys.argv[2])) if len(sys.argv) > 2 else Lines()
    with tempfile.TemporaryDirectory() as scratch:
        main(seeds, lines, Path(scratch))
