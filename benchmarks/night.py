"""Reduce the tests' simulated night over several seeds, and hold its spectra to the truth.

Run ``python benchmarks/night.py [SEEDS]``. Each seed takes about a minute.
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import momos

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from nights import against_truth, simulate_night

print("seed  object     worst 10 nm band  RMS of bands  scatter over errors")
for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 3):
    with TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        folder = Path(name)
        log = simulate_night(folder, seed)
        night = momos.reduce(log, folder / "out", instrument=folder / "five.toml")
        for star in ("WD 1", "Companion"):
            ratio, pulls = against_truth(night.spectra[star], star)
            worst, rms = np.abs(ratio - 1).max(), np.sqrt(np.mean((ratio - 1) ** 2))
            print(f"{seed:4}  {star:9}  {worst:16.2%}  {rms:12.2%}  {pulls.std():19.2f}")
