"""Measure how well gains are followed, and how often a steady detector is taken to drift.

    python benchmarks/gain.py [SEEDS]

A 5000 K star is simulated on the on-blaze instrument, faint and bright, at two resolving powers.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np

import momos
from momos.reduction.request import Request

DRIFTS = {
    "steady": {},
    "+1%": {"faults.gain_drift": 0.01},
    "-5%": {"faults.gain_drift": -0.05},
    "ramp": {"faults.gain_drift": [-0.03, -0.045], "faults.gain_scatter": 0.006},
}
PEAK_RATES = (5, 500)
STAR = momos.sources.blackbody(5000 * u.K, radius=1 * u.R_sun, distance=1 * u.kpc)


def expose(source: object, path: Path, instrument: momos.Instrument, **options: object) -> object:
    """Simulate four seconds."""
    options |= {"instrument": instrument, "exptime": 4 * u.s, "overwrite": True}
    return momos.simulate(source, path, **options)


def judge(tables: object, calibration: momos.Calibration) -> list[float]:
    """Return whether a drift was followed, the share usable, the pulls, and each order's total."""
    found, truth = Request.open(tables, calibration).extraction(), tables.truth.counts
    usable = found.quality == 0
    pulls = ((found.counts - truth) / found.error)[usable & (truth > 5)]
    totals = np.sum(found.counts, (0, 2), where=usable) / np.sum(truth, (0, 2), where=usable) - 1
    share = usable[calibration.quality == 0].mean()
    return [found.drift is not None, share, pulls.mean(), pulls.std(), *totals]


def main(seeds: int, folder: Path) -> None:
    """Print a row for each resolving power, brightness and drift: the mean over the seeds."""
    print(" R  rate  drift   followed  usable  pull mean  deviation  worst total")
    for resolving_power in (8, 15):
        instrument = momos.Instrument.load().replace({"detector.resolving_power": resolving_power})
        flat = expose(momos.sources.flat(), folder / "flat.h5", instrument)
        lamp = expose(momos.sources.lamp("hgar"), folder / "lamp.h5", instrument)
        calibration = momos.calibrate(flat, lamp)
        for rate in PEAK_RATES:
            for name, faults in DRIFTS.items():
                drifting, rows = instrument.replace(faults), []
                for seed in range(1, seeds + 1):
                    star = expose(
                        STAR, folder / "star.h5", drifting, peak_rate=rate / u.s, seed=seed
                    )
                    rows.append(judge(star, calibration))
                followed, usable, mean, deviation, *totals = np.mean(rows, axis=0)
                print(
                    f"{resolving_power:2} {rate:5}  {name:7} {followed:8.0%} {usable:7.1%} "
                    f"{mean:+10.2f} {deviation:10.2f} {max(totals, key=abs):+12.2%}",
                    flush=True,
                )


if __name__ == "__main__":
    warnings.simplefilter("error", momos.MomosWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 10, Path(scratch))
