"""How often the search for lost time is wrong, on Poisson counts of 512 pixels over 10 s.

Run ``python benchmarks/live_time.py [SEEDS]``. It prints the figures of docs/live_time.rst.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from triggers import PIXEL, SOUND, during, search, stopping

#: Triggers a second in the brightest pixel.
RATES = (0.3, 3, 30, 300, 3000)
STEADY = ("continuum", "lamp", "star and airglow")
SCATTERED = np.random.default_rng(0).random(len(PIXEL)) < 0.3
#: Each fault's pixels, and the light that it makes of a continuum.
FAULTS = {
    "nothing for 3 s": (PIXEL >= 0, lambda light: stopping(light, slice(None), 4, 7)),
    "half the array stops": (PIXEL >= 256, lambda light: stopping(light, slice(256, None), 5)),
    "scattered pixels stop": (SCATTERED, lambda light: stopping(light, SCATTERED, 5)),
    "one pixel stops": (PIXEL == 256, lambda light: stopping(light, [256], 5)),
    "100 counts/s of noise for 2 s": (
        PIXEL == 256,
        lambda light: [*light, (100 * (PIXEL == 256), during((3, 5)))],
    ),
}


def false_alarms(name: str, rate: float, seeds: int) -> str:
    """Return how many exposures of sound light were cut, and how many only warned of."""
    found = [search(SOUND[name](rate), seed=seed)[0] for seed in range(seeds)]
    cut = sum(len(lost.faults) > 0 for lost in found)
    return f"{cut}+{sum(len(lost.doubts) > 0 for lost in found)}/{seeds}"


def found_share(name: str, rate: float, seeds: int) -> str:
    """Return the share of a fault's pixels that had time cut."""
    pixels, spoil = FAULTS[name]
    shares = []
    for seed in range(seeds):
        cut = search(spoil(SOUND["continuum"](rate)), seed=seed)[0].faults["pixel"]
        shares.append(1 if -1 in cut else np.isin(PIXEL[pixels], cut).mean())
    return f"{np.mean(shares):.0%}"


def main(seeds: int = 5) -> None:
    """Print both tables."""
    print(f"{'counts/s':32}" + "".join(f"{rate:>9g}" for rate in RATES))
    for name in SOUND:
        number = seeds * (8 if name in STEADY else 1)
        print(f"{name:32}" + "".join(f"{false_alarms(name, rate, number):>9}" for rate in RATES))
    for name in FAULTS:
        print(f"{name:32}" + "".join(f"{found_share(name, rate, seeds):>9}" for rate in RATES))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
