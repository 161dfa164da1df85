"""What follows from where and when a simulated telescope looks: airmass and Doppler shift."""

import warnings
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from typing import TypeAlias

import astropy.constants as constants
import numpy as np
from astropy.time import Time

from momos.errors import MomosError, MomosWarning
from momos.events.observation import ObservationInfo, iso_time
from momos.events.readouts.convert import unix_microseconds
from momos.events.table import TICKS_PER_SECOND
from momos.sources.base import Shifted, Sky, Source
from momos.sources.skies import DEFAULT_AIRMASS, ModelSky, TableSky
from momos.sources.stars import Star

#: The offline sky holds up to this airmass.
MAX_AIRMASS = 3.0
#: One airmass stands for the whole exposure; a larger change during it gets a warning.
_MOST_AIRMASS_CHANGE = 0.1
#: From 1972, when UTC took its present form, to 2100. Beyond lie Julian dates and milliseconds.
_UNIX_RANGE = (63_072_000, 4_102_444_800)

Start: TypeAlias = str | float | datetime | Time


def unix_seconds(start: Start) -> float:
    """Return a start in Unix seconds, which are whole where they can be."""
    seconds = unix_microseconds(start) / TICKS_PER_SECOND
    if not _UNIX_RANGE[0] <= seconds <= _UNIX_RANGE[1]:
        raise MomosError(
            "`start` must be a time from 1972 to 2099, in UTC as 2025-09-02T03:30:00 or in Unix "
            f"seconds, not {start!r}."
        )
    return int(seconds) if seconds.is_integer() else seconds


def is_celestial(source: Source) -> bool:
    """Return whether a source's light comes from the sky. A star's flux may have no scale."""
    return isinstance(source, Star) or not source.is_lamp


def doppler_shifted(sources: Sequence[Source], seen: ObservationInfo) -> list[Source]:
    """Return the sources as the site sees them; airglow and lamps are at rest there."""
    stretch = 1 + float(seen.barycentric_velocity() / constants.c)
    shifted = cache(lambda source: Shifted(source, stretch))
    return [
        shifted(source) if is_celestial(source) and not isinstance(source, Sky) else source
        for source in sources
    ]


def sky_toward(sky: Source, seen: ObservationInfo) -> Source:
    """Return a sky at the object's mean airmass."""
    airmass = float(seen.airmass())
    assert seen.start is not None
    assert seen.end is not None
    course = np.asarray(seen.airmass(np.linspace(seen.start, seen.end, 9)))
    if airmass > MAX_AIRMASS:
        raise MomosError(
            f"At {iso_time(seen.start)[:19]} UTC the target is at airmass {airmass:.3g}, and the "
            f"sky can be simulated up to {MAX_AIRMASS:g}. Choose another `start`."
        )
    if np.ptp(course) > _MOST_AIRMASS_CHANGE * airmass:
        _warn(
            f"The airmass runs from {course.min():.2f} to {course.max():.2f}, but the whole "
            f"exposure is simulated at its mean, {airmass:.2f}. Simulate shorter ones to follow it."
        )
    if isinstance(sky, ModelSky):
        if sky.airmass != DEFAULT_AIRMASS and not np.isclose(sky.airmass, airmass, atol=0.01):
            _warn(
                f"The target is at airmass {airmass:.2f}, so that of {sky.airmass:g} is not used."
            )
        return ModelSky(airmass, sky.pwv_mm, sky.moon, sky.seeing)
    origin = "table" if isinstance(sky, TableSky) else "model"
    _warn(f"The sky's {origin} keeps its own airmass, though the target is at {airmass:.2f}.")
    return sky


def _warn(message: str) -> None:
    warnings.warn(message, MomosWarning, stacklevel=5)
