"""A source's period and epoch, and the fold that they make of an exposure."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

import astropy.units as u
import numpy as np
from astropy.time import Time

from momos.errors import MomosError, MomosWarning
from momos.events.axes import Fold
from momos.events.table import TICKS_PER_SECOND
from momos.events.time_frames import TimeFrame
from momos.units import as_quantity, positive_value

Epoch: TypeAlias = Time | u.Quantity | str | float

PHASE_BINS = 32
#: Seconds by which the fold's straight pieces may miss the curve of a changing period.
_TOLERANCE = 1e-7
_MOST_KNOTS = 100_000
#: A bare number in this range, which spans 1900 to 2132, is an MJD; so is a JD less its zero.
_MJD_RANGE, _MJD_ZERO = (15_020, 100_000), 2_400_000.5
_EPOCH_FORMS = "an MJD, a JD, ISO text, an astropy Time, or a time from the start such as '0.5 s'"


@dataclass(frozen=True)
class Ephemeris:
    """How to fold. The phase is ``t / P - Ṗ (t / P)² / 2``, with t counted from the epoch.

    Attributes
    ----------
    period, derivative : float
        At the epoch, in seconds and in seconds a second.
    epoch : float
        Seconds from the exposure's start to a phase 0, in the exposure's `TimeFrame`.
    bins : int
        The number of bins in a cycle.
    """

    period: float
    derivative: float
    epoch: float
    bins: int

    @classmethod
    def checked(
        cls,
        frame: TimeFrame,
        period: u.Quantity | None,
        phase_bins: int | None = None,
        epoch: Epoch | None = None,
        period_derivative: u.Quantity | float | None = None,
    ) -> "Ephemeris | None":
        """Return what the options of `momos.extract_series` ask for; with no period, nothing."""
        if period is None:
            others = {
                "phase_bins": phase_bins,
                "epoch": epoch,
                "period_derivative": period_derivative,
            }
            for name in (name for name, value in others.items() if value is not None):
                raise MomosError(f"`{name}` applies only to a fold. Give the `period` too.")
            return None
        seconds = positive_value(period, "s", "period")
        bins = PHASE_BINS if phase_bins is None else phase_bins
        if isinstance(bins, bool) or not isinstance(bins, Integral) or bins < 1:
            raise MomosError(f"`phase_bins` must be a whole number from 1, not {phase_bins!r}.")
        if seconds / bins * TICKS_PER_SECOND < 1 - 1e-9:
            raise MomosError(
                f"{bins:,} bins of a period of {seconds:g} s are each shorter than the clock's "
                "tick of 1 microsecond. Check the `period`, or use fewer `phase_bins`."
            )
        return cls(seconds, _derivative(period_derivative), _epoch(epoch, frame), int(bins))

    def fold(self, frame: TimeFrame) -> Fold:
        """Return the phase at each of the telescope's times."""
        drift = max(abs(self.derivative * (end - self.epoch)) for end in (0, frame.span))
        if drift > self.period / 2:
            raise MomosError(
                f"The `period_derivative` of {self.derivative:g} changes the period by more than "
                "half between the epoch and the exposure. It is in seconds a second; check it, "
                "and the `epoch`."
            )
        needed = frame.span * math.sqrt(abs(self.derivative) / self.period / (8 * _TOLERANCE))
        count = max(min(math.ceil(needed), _MOST_KNOTS), len(frame.knots) - 1)
        times = np.linspace(0, frame.span, count + 1)
        # Counted from the start, so that a distant epoch costs no precision within the exposure.
        before, turns = -self.epoch / self.period, frame.from_telescope(times) / self.period
        first = (before - self.derivative * before**2 / 2) % 1
        return Fold(times, first + turns * (1 - self.derivative * (before + turns / 2)), self.bins)

    def options(self) -> dict[str, float]:
        """Return what a file's provenance records."""
        return {
            "period": self.period,
            "period_derivative": self.derivative,
            "epoch": self.epoch,
            "phase_bins": self.bins,
        }


def fold_keywords(options: Mapping[str, object]) -> dict[str, object]:
    """Return the FITS keywords of what was folded, from the options in its provenance."""
    names = {"PERIOD": "period", "PDOT": "period_derivative", "EPOCH0": "epoch"}
    return {key: options[name] for key, name in names.items() if name in options}


def _derivative(given: u.Quantity | float | None) -> float:
    try:
        value = float(u.Quantity(0 if given is None else given).to_value(u.one))
    except (TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise MomosError(f"`period_derivative` is one number, in seconds a second, not {given!r}.")
    return value


def _epoch(given: Epoch | None, frame: TimeFrame) -> float:
    if given is None:
        return 0.0
    date = _as_date(given, "tdb" if frame.is_barycentric else "utc")
    if date is None:
        try:
            offset = as_quantity(given, "s", "epoch").to_value("s")
        except MomosError:
            offset = None
        if offset is None or np.ndim(offset):
            raise MomosError(f"The `epoch` must be {_EPOCH_FORMS}; not {given!r}.")
        if isinstance(given, u.Quantity) and given.unit == u.d and abs(given.value) > _MJD_RANGE[0]:
            raise MomosError(f"An `epoch` of {given} counts from the start. Give a date as a Time.")
        return float(offset)
    if frame.seen.start is None:
        raise MomosError(
            "The photon table does not say when it starts (UNIXSTR), so the `epoch` cannot be a "
            "date. Give it as a time from the start, such as '0.5 s'."
        )
    if not (frame.is_barycentric or frame.topocentric):
        warnings.warn(
            f"Barycentric times need {frame.seen.lacks()}, so the `epoch` is taken as a time at "
            "the telescope. Phases from a published ephemeris will be off by up to 10 minutes. "
            "If the telescope's time is meant, say so with `topocentric=True`.",
            MomosWarning,
            stacklevel=5,
        )
    return frame.seconds_at(date)


def _as_date(given: Epoch, scale: str) -> Time | None:
    """Return the date that an epoch names, in `scale` unless it has its own."""
    if isinstance(given, Time):
        return given if given.isscalar else None
    if isinstance(given, u.Quantity):
        return None
    text = str(given).strip()
    try:
        days = float(text)
    except ValueError:
        forms = [(text.replace(" ", "T"), "isot", "utc" if text.endswith("Z") else scale)]
    else:
        zeros = {"mjd": 0, "jd": _MJD_ZERO}
        low, high = _MJD_RANGE
        forms = [(text, name, scale) for name in zeros if low <= days - zeros[name] < high]
    for value, name, own_scale in forms:
        try:
            # As text, a number keeps the digits that a float would lose.
            return Time(value, format=name, scale=own_scale)
        except ValueError:
            pass
    return None
