"""Pixels that worked in the flat, and are dead or hot all through a target."""

import warnings
from dataclasses import replace

import numpy as np

from momos.calibration.calibration import Calibration
from momos.calibration.exposures import BinnedExposure, design_line_sigma
from momos.errors import MomosWarning
from momos.events.hot_pixels import find_steady_noise
from momos.events.lost_time import name_pixels
from momos.events.silent_pixels import Silence, find_dead_stretches
from momos.quality import Quality
from momos.response.model import class_sums


def flag_pixels(
    counted: BinnedExposure, calibration: Calibration
) -> tuple[BinnedExposure, np.ndarray]:
    """Return the exposure with no live time in such dead pixels, and flags by (fiber, pixel)."""
    found, sigma = counted.histograms, design_line_sigma(counted.instrument)
    triggers = found.total * found.coverage.scale
    usable = (
        (calibration.quality == 0).any(axis=1) & (found.coverage.quality == 0) & ~counted.flagged
    )
    dead, unsure, hot = np.zeros((3, *usable.shape), bool)
    for fiber, own in enumerate(triggers):
        classes, orders = calibration.msf.classes(fiber), len(counted.instrument.orders)
        by_order = class_sums(found.counts[fiber], classes, orders).T
        for pixels, verdict in find_dead_stretches(own, by_order, usable[fiber], sigma):
            (dead if verdict is Silence.FAULT else unsure)[fiber, pixels] = True
        hot[fiber] = find_steady_noise(own, usable[fiber] & ~dead[fiber], sigma)
    # Lone bad pixels come and go in any array, and their flag is enough.
    for marked, outcome in (
        (dead, "though the pixels around have light. They are flagged"),
        (unsure, "which may be a fault or a black part of the spectrum. Nothing is changed"),
    ):
        if (marked[:, 1:] & marked[:, :-1]).any():
            which = name_pixels(np.flatnonzero(marked), usable.shape)
            message = f"In {counted.exposure.name}, {which} never fired, {outcome}."
            warnings.warn(message, MomosWarning, stacklevel=4)
    # Else their want of dark counts would lower the background that is fitted to the others.
    coverage = found.coverage._replace(time=found.coverage.time * ~dead)
    counted = replace(counted, histograms=replace(found, coverage=coverage))
    return counted, dead * np.int32(Quality.DEAD) | hot * np.int32(Quality.HOT)
