"""Measure the wavelength solution on cameras that distort, and on arrays of several chips.

    python benchmarks/cameras.py [TRIALS [CASE...]]

The lamps are those of ``tests/support/arcs.py``, which shares no geometry with momos.
"""

import sys
import time
from pathlib import Path

import numpy as np

from momos.errors import CalibrationError

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from arcs import COLOR_LAWS, ORDERS, Bench

CASES = ("clean", "camera", "chips", "both", "unlisted", "narrow")
LAMPS = ("hgar", "thar", "hgar", "ne", "xe")


def trial(case: str, seed: int) -> tuple[float, float, float, str]:
    """Return the true and stated RMS error in pixels, the CPU time, and what momos said."""
    rng = np.random.default_rng([CASES.index(case), seed])
    pixels, faults = (2048, 512)[seed % 2], {}
    if case in ("camera", "both"):
        square = rng.choice([0, 0, 0.5, 1])
        faults["bends"] = tuple(9 * rng.choice([-1, 1], 2) * [square, 1 - square])
        faults |= {"color": rng.choice([-0.002, 0.002]), "law": rng.choice(list(COLOR_LAWS))}
    if case in ("chips", "both", "unlisted"):
        faults["gaps"] = tuple(5.5 + rng.uniform(-3, 3, 3))
    if case == "narrow":
        faults["gaps"] = (rng.uniform(0.5, 2),) * rng.choice([1, 3, 7])
    aligned = rng.uniform(-0.04, 0.04) * pixels, rng.uniform(0.985, 1.015), rng.random() < 0.5
    bench = Bench(pixels, *aligned, **faults)
    told = bench.instrument(4, 5.5) if case in ("chips", "both") else bench.instrument()
    start = time.process_time()
    try:
        found = bench.solve(LAMPS[seed % len(LAMPS)], seed, told=told)
    except CalibrationError as refusal:
        return np.nan, np.nan, time.process_time() - start, str(refusal)
    stated = np.sqrt(np.mean(found.uncertainties(ORDERS)[bench.blaze > 0.1] ** 2))
    return bench.rms(found), stated, time.process_time() - start, " ".join(found.notes)


def main(trials: int, cases: list[str]) -> None:
    """Print one row for each case."""
    print("case      refused  warned  median  worst  worst unwarned  error/stated  seconds")
    for case in cases:
        *figures, said = zip(*(trial(case, seed) for seed in range(trials)), strict=True)
        error, stated, seconds = np.array(figures)
        solved, warned = np.isfinite(error), np.array(said) != ""
        row = f"{case:9} {np.sum(~solved):7} {np.sum(solved & warned):7}"
        if solved.any():
            ratio = np.sqrt(np.nanmean((error / stated) ** 2))
            row += f" {np.nanmedian(error):7.3f} {np.nanmax(error):6.3f}"
            row += f" {error[~warned].max(initial=0):15.3f} {ratio:13.1f}"
        print(row.ljust(70), f"{np.median(seconds):8.2f}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30, sys.argv[2:] or list(CASES))
