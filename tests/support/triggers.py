"""Poisson counts of triggers by pixel and time, drawn without photons, and the search of them."""

from pathlib import Path

import numpy as np
from lab import Lab

from momos.events.activity import Activity, Timeline
from momos.events.bursts import NO_BURSTS
from momos.events.fault_search import find_lost_time
from momos.events.table import PhotonTable
from momos.events.timing import Window

SECONDS, PIXELS = 10, 512
PIXEL = np.arange(PIXELS)
_LAB = Lab(pixels=PIXELS)
#: Spectra in triggers a second, 1 at their brightest.
CONTINUUM = _LAB.flat(1).sum(axis=0)
LAMP = _LAB.lamp(1).sum(axis=0)
AIRGLOW = _LAB.star(0, 1).sum(axis=0)


def line(center, sigma=1.1):
    return np.exp(-0.5 * ((PIXEL - center) / sigma) ** 2)


def steady(time):
    return np.ones(len(time))


def dip(start, stop, left=0.0, ramp=1e-9):
    """Return a light curve that falls to `left` from `start` until `stop`."""
    return lambda time: np.interp(
        time, [start - ramp, start, stop, stop + ramp], [1, left, left, 1]
    )


def during(*spans):
    return lambda time: sum((time >= start) & (time < stop) for start, stop in spans) * 1.0


def pulses(period, duty, off=0.0):
    return lambda time: np.where(time / period % 1 < duty, 1, off)


def flare(time):
    return 1 + 20 * np.exp(-(time - 4).clip(0) / 0.7) * (time > 4)


def stopping(parts, pixels, start, stop=SECONDS):
    """Return the light of these parts, with some pixels out between two times."""
    out = np.isin(PIXEL, PIXEL[pixels])
    return [
        piece
        for spectrum, curve in parts
        for piece in (
            (spectrum * ~out, curve),
            (spectrum * out, lambda time, curve=curve: curve(time) * dip(start, stop)(time)),
        )
    ]


def search(*fibers, seed=0, line_sigma=1.1):
    """Draw each fiber's parts, which are (spectrum, light curve), and return what is found."""
    rng, ticks = np.random.default_rng(seed), SECONDS * 10**6
    table = PhotonTable(Path("t.h5"), Path("t.h5"), 1, 1, 0, SECONDS, None, None, 0)
    timeline = Timeline((ticks,), len(fibers) * PIXELS)
    activity = Activity(timeline, (len(fibers), PIXELS))
    edges = timeline.slot_edges
    first_slots = np.searchsorted(edges, timeline.slice_edges[:-1])
    for fiber, parts in enumerate(fibers):
        spectra = np.array([spectrum for spectrum, _ in parts])
        middles, seconds = (edges[1:] + edges[:-1]) / 2e6, np.diff(edges) / 1e6
        curves = np.array([curve(middles) * seconds for _, curve in parts])
        activity.pulse[:, fiber] = rng.poisson(spectra.sum(axis=1) @ curves)
        by_slice = np.add.reduceat(curves, first_slots, axis=1)
        activity.cells[:, fiber] = rng.poisson(by_slice.T @ spectra)
    resids = np.arange(timeline.pixels).reshape(-1, PIXELS)
    lost = find_lost_time(activity, [Window(table, 0, 0, ticks)], [NO_BURSTS], resids, line_sigma)
    return lost, activity


#: Light with no fault in it, for a rate in the brightest pixel.
SOUND = {
    "continuum": lambda rate: [(rate * CONTINUUM, steady)],
    "lamp": lambda rate: [(rate * LAMP, steady)],
    "star and airglow": lambda rate: [(rate * (AIRGLOW + CONTINUUM / 100), steady)],
    "total eclipse": lambda rate: [(rate * CONTINUUM, dip(4, 7, ramp=1))],
    "partial eclipse": lambda rate: [(rate * CONTINUUM, dip(4, 7, 0.05))],
    "eclipse under sky": lambda rate: [
        (rate * CONTINUUM, dip(4, 7)),
        (rate * CONTINUUM / 20, steady),
    ],
    "eclipse under airglow": lambda rate: [
        (rate * CONTINUUM / 30, dip(4, 7)),
        (rate * AIRGLOW, steady),
    ],
    "bright eclipse under airglow": lambda rate: [
        (rate * CONTINUUM, dip(4, 7)),
        (rate * AIRGLOW, steady),
    ],
    "flare": lambda rate: [(rate * CONTINUUM / 10, flare), (rate * AIRGLOW, steady)],
    "flaring line": lambda rate: [(rate * CONTINUUM / 10, steady), (rate * line(200.3), flare)],
    "line that switches": lambda rate: [
        (rate * CONTINUUM / 3, steady),
        (rate * line(200), during((2, 3), (6, 8))),
    ],
    "pulsar": lambda rate: [(rate * CONTINUUM, pulses(0.0337, 0.1, 0.002))],
    "chopped light": lambda rate: [(rate * CONTINUUM, pulses(0.9, 0.5))],
    "pulses under airglow": lambda rate: [
        (rate * CONTINUUM, pulses(1.7, 0.3)),
        (rate * AIRGLOW, steady),
    ],
    "one lamp, then another": lambda rate: [
        (rate * LAMP, during((0, 5))),
        (rate * AIRGLOW, during((5, 10))),
    ],
    "moving line": lambda rate: [
        (rate * line(200 + step / 2), during((step / 2, step / 2 + 0.5))) for step in range(20)
    ],
}
