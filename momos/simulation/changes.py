"""Drawing a source whose spectrum changes.

Each sample has its least rate as steady light. The rest is drawn as light under a curve, at the
most that the sample can have, and each photon is then kept with the chance that its moment allows.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from momos.errors import MomosError
from momos.events.time_frames import TimeFrame
from momos.simulation.light_curve import MAX_POINTS, LightCurve
from momos.sources.base import Source
from momos.sources.changes import Changing


def with_changes(
    curves: Sequence[LightCurve | None], sources: Sequence[Source], frame: TimeFrame
) -> list[LightCurve | None]:
    """Return each fiber's curve; that of a changing source says which spectrum holds when."""
    result = []
    for curve, source in zip(curves, sources, strict=True):
        if isinstance(source, Changing) and curve is not None:
            raise MomosError(
                "A changing source takes no light curve. Put the brightness in its spectra."
            )
        result.append(_timeline(source, frame) if isinstance(source, Changing) else curve)
    return result


def _timeline(source: Changing, frame: TimeFrame) -> LightCurve:
    starts, state = source.starts, np.arange(len(source.starts), dtype=np.int32)
    if source.period is not None:
        end = float(frame.from_telescope(np.array(frame.span)))
        first, last = (math.floor((time - starts[0]) / source.period) for time in (0, end))
        if (steps := (last + 1 - first) * len(starts)) > MAX_POINTS / 2:
            raise MomosError(
                f"The spectrum would change {steps:,} times; the limit is {MAX_POINTS // 2:,}. "
                "Shorten the exposure, or give fewer spectra."
            )
        starts = (np.arange(first, last + 1)[:, np.newaxis] * source.period + starts).ravel()
        state = np.resize(state, len(starts))
    limits = np.r_[0, frame.to_telescope(starts[1:]).clip(0, frame.span), frame.span]
    lasts = np.diff(limits) > 0
    time = np.column_stack([limits[:-1], limits[1:]])[lasts].ravel()
    return LightCurve(time, np.ones(len(time)), np.repeat(state[lasts], 2))


def spectra_of(source: Source) -> list[Source]:
    """Return a changing source's spectra, each seen as it is: shifted, or under a sky."""
    if isinstance(source, Changing):
        return source.spectra
    views = []
    for spectrum in spectra_of(vars(source)["source"]):
        views.append(copy.copy(source))
        vars(views[-1])["source"] = spectrum
    return views


def split(
    rates: np.ndarray, timeline: LightCurve
) -> tuple[np.ndarray, np.ndarray, np.ndarray, LightCurve]:
    """Part the spectra's rates, (spectrum, order, pixel), as the module describes.

    Returns the steady rates, the varying ones, the chance to keep a photon, and the curve.
    """
    assert timeline.state is not None
    steady, varying = rates.min(axis=0), np.ptp(rates, axis=0)
    shares = (rates - steady) / np.where(varying > 0, varying, np.inf)
    most = shares.max(axis=(1, 2))
    chance = shares / np.where(most > 0, most, 1)[:, np.newaxis, np.newaxis]
    return steady, varying, chance, replace(timeline, factor=most[timeline.state])
