"""Sources that vary, on the bench of `lab`, with no code of momos."""

from dataclasses import replace

import h5py
import numpy as np
from lab import _live

UNIX_START = 1_700_000_000
#: A site over which the Crab pulsar stands high at that time.
SITE = {"latitude": 32.78, "longitude": 78.96, "height": 4500}
CRAB = {"OBJECT": "Crab", "RA": 83.63322, "DEC": 22.01446}


def pulse(period, start, stop, delay=lambda time: 0):
    """Return a profile that is 1 between two phases, and 0 at the others."""

    def profile(time):
        phase = (time + delay(time)) / period % 1
        return (phase >= start) & (phase < stop)

    return profile


def expose(lab, path, parts, seconds, seed, *, bursts=(), edit=None, gain=None, **attributes):
    """Write a table of lights, each times its profile. Return each one's photons a second.

    The first part has the lab's false counts, so its profile is None. Each of the `bursts` is a
    time at which half of the pixels fire.
    """
    rng, drawn, rates = np.random.default_rng(seed), [], []

    def keep(rows):
        drawn.append(rows)
        return rows[:1]

    for number, (light, profile) in enumerate(parts):
        plain = replace(lab, dead_time=0, dark_rate=lab.dark_rate * (number == 0))
        truth = plain.expose(path, light, seconds, 100 * seed + number, edit=keep, gain=gain)
        rates.append(truth / seconds)
        if profile is not None:
            time = (drawn[-1]["time"] + rng.random(len(drawn[-1]))) / 1e6
            drawn[-1] = drawn[-1][rng.random(len(time)) < profile(time)]
    for time in bursts:
        drawn.append(rng.choice(drawn[0], lab.pixels // 2, replace=False))
        drawn[-1]["time"] = time * 1e6 + rng.uniform(0, 100, lab.pixels // 2)
    rows = np.concatenate(drawn)
    key = rows["resID"] * (2e6 * seconds) + rows["time"]
    in_turn = np.argsort(key)
    rows = rows[in_turn][_live(key[in_turn], lab.dead_time * 1e6 - 0.5)]
    rows = rows[np.argsort(rows["time"], kind="stable")]
    lab._write(path, rows if edit is None else edit(rows), seconds)
    with h5py.File(path, "a") as file:
        file["photons/photontable"].attrs.update(attributes)
    return rates


def calibrate(lab, folder):
    import momos

    instrument = lab.instrument(folder / "lab.toml")
    site = "[telescope]\nlatitude = '{latitude} deg'\nlongitude = '{longitude} deg'\n"
    instrument.write_text(instrument.read_text() + (site + "height = '{height} m'").format(**SITE))
    paths = {name: folder / f"{name}.h5" for name in ("flat", "lamp", "dark")}
    lab.expose(paths["flat"], lab.flat(), 6, 1)
    lab.expose(paths["lamp"], lab.lamp(), 6, 2)
    if lab.dark_rate:
        lab.expose(paths["dark"], lab.flat(0), 100, 3)
    else:
        del paths["dark"]
    return momos.calibrate(**paths, instrument=instrument, output=folder / "cal.fits", threads=1)
