"""A source's relative brightness against time."""

import os
import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.readers import labels
from momos.readers.curves import undo_logarithm
from momos.readers.tables import read_table
from momos.storage.atomic import PathLike
from momos.units import as_quantity

if TYPE_CHECKING:
    from astropy.table import Table

MAX_POINTS = 10_000_000
_FORMS = "a (time, factor) pair, a table with those columns, or a text file of one"
_TIME_LABEL = re.compile(r"\s*t(ime)?(?![a-z])", re.IGNORECASE)
_CHANGE = re.compile(r"(?i)delta|δ|diff|rel|change|(?<![a-z])d_?m")
_TIME_UNITS = {
    u.us: "us μs microseconds",
    u.ms: "ms milliseconds",
    u.s: "s sec second seconds",
    u.min: "min minutes",
    u.h: "h hr hours",
    u.d: "d day days",
}


@dataclass(frozen=True)
class LightCurve:
    """A factor that is linear in time between its points, and constant beyond them."""

    #: Seconds, ascending. Two points at one time make a step.
    time: np.ndarray
    factor: np.ndarray
    #: For a source whose spectrum changes, which one holds from each point to the next.
    state: np.ndarray | None = None

    def cut(self, start: float, stop: float) -> "LightCurve":
        """Return the part between two times, with a point at each and time counted from `start`."""
        first = int(np.searchsorted(self.time, start, side="right"))
        last = int(np.searchsorted(self.time, stop, side="left"))
        factor = np.r_[self._at(start, first), self.factor[first:last], self._at(stop, last)]
        points = np.arange(first - 1, max(last, first) + 1)
        state = None if self.state is None else self.state.take(points, mode="clip")
        return LightCurve(np.r_[start, self.time[first:last], stop] - start, factor, state)

    def integral(self) -> np.ndarray:
        """Return the factor's integral in seconds from the first point to each."""
        areas = np.diff(self.time) * (self.factor[1:] + self.factor[:-1]) / 2
        return np.concatenate([[0], np.cumsum(areas)])

    def _at(self, time: float, following: int) -> float:
        """Interpolate just before the point `following`, which picks the side of a step."""
        near = slice(max(following - 1, 0), following + 1)
        return float(np.interp(time, self.time[near], self.factor[near]))


def as_light_curves(given: object, fibers: int, exptime: float) -> list[LightCurve | None]:
    """Return each fiber's light curve, from one for all or from a list with None allowed."""
    items = given if isinstance(given, list | tuple) and not _is_pair(given) else [given]
    curves = [_as_light_curve(item, exptime) for item in items]
    if len(curves) not in (1, fibers):
        raise MomosError(
            f"There are {len(curves)} light curves for {fibers} fibers. "
            "Give one for all, or one for each with None for a steady source."
        )
    return curves * (fibers // len(curves))


def _is_pair(given: list[object] | tuple[object, ...]) -> bool:
    """Tell times and factors from two light curves: only the first begins with single values."""
    if len(given) != 2 or given[0] is None or hasattr(given[0], "colnames"):
        return False
    if isinstance(given[0], list | tuple):
        return not any(isinstance(i, list | tuple) or np.ndim(i) for i in given[0][:2])
    return not isinstance(given[0], str | os.PathLike)


def _as_light_curve(given: object, exptime: float) -> LightCurve | None:
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        time, factor = _read_columns(given)
    elif hasattr(given, "colnames"):
        time, factor = _table_columns(given)
    elif isinstance(given, list | tuple) and _is_pair(given):
        time, factor = given
    else:
        raise MomosError(f"A light curve is {_FORMS}; not {type(given).__name__}.")
    if np.ma.is_masked(time) or np.ma.is_masked(factor):
        raise MomosError("The light curve has masked or empty values. Leave those rows out.")
    seconds = as_quantity(time, u.s, "The light curve's time").to_value(u.s)
    return _checked(np.asarray(seconds, dtype=float), _bare_factor(factor), exptime)


def _table_columns(table: "Table") -> tuple[np.ndarray, np.ndarray]:
    names = {name.lower(): name for name in table.colnames}
    time = names.pop("time", None)
    if time is None or ("factor" not in names and len(names) != 1):
        raise MomosError(
            f"A light curve needs the columns time and factor, not {', '.join(table.colnames)}."
        )
    name = names.get("factor") or names.popitem()[1]
    column = table[name]
    if np.ma.is_masked(column) or column.dtype.kind not in "iuf":
        return table[time], column
    unit = getattr(column, "unit", None)
    label = f"{name} [{unit}]" if str(unit or "") else name
    if unit is not None and unit.is_equivalent(u.one) and not labels.is_magnitude(label):
        column, label = _bare_factor(column), name.replace("%", "")
    return table[time], _as_factor(np.asarray(column, dtype=float), label, "The light curve")


def _read_columns(path: PathLike) -> tuple[u.Quantity, np.ndarray]:
    table = read_table(path)
    names = [labels.split_logarithm(label)[0] for label in table.labels]
    columns = [c for c in table.numeric_columns if not labels.SECONDARY.search(names[c])]
    times = [column for column in columns if _TIME_LABEL.match(names[column])] or columns[:1]
    others = [column for column in columns if column not in times]
    factor = [column for column in others if "factor" in names[column].lower()] or others
    if len(times) != 1 or len(factor) != 1:
        found = f" It has {', '.join(map(repr, table.labels))}." if any(names) else ""
        raise MomosError(
            f"{path} needs two columns of numbers, or one named time and one factor.{found}"
        )
    time = undo_logarithm(table.numbers(times[0]), table.labels[times[0]], path)
    unit = _time_unit(path, names[times[0]])
    return time * unit, _as_factor(table.numbers(factor[0]), table.labels[factor[0]], path)


def _as_factor(values: np.ndarray, label: str, origin: object) -> np.ndarray:
    """Return the factors that a column stands for, by its heading."""
    if labels.is_magnitude(label) or re.fullmatch(r"(?i)(d|δ|delta)[ _]?m", label):
        if not _CHANGE.search(label):
            raise MomosError(
                f"{origin}: {label!r} holds magnitudes, but a light curve multiplies the source. "
                "Subtract the source's own magnitude and head the column 'delta mag', or give a "
                "factor."
            )
        scale = 1e-3 if re.search(r"(?i)mmag|milli", label) else 1
        return 10 ** (-0.4 * np.maximum(scale * values, -100))
    unit = labels.stated_unit(label)
    is_flux = unit is not None and not unit.is_equivalent(u.one) and not labels.is_length(unit)
    if is_flux or re.search(r"(?i)delta|δ|change|\bpp[mt]\b", label):
        raise MomosError(
            f"{origin}: {label!r} is not a factor, which has no unit and is 1 where the source "
            "has its own brightness. Convert the column and head it 'factor'."
        )
    return undo_logarithm(values, label, origin) / (100 if "%" in label else 1)


def _time_unit(path: PathLike, label: str) -> u.Unit:
    words = re.findall(r"[^\W\d_]+", _TIME_LABEL.sub("", label).casefold())
    if not words:
        warnings.warn(
            f"{path} gives no unit of time, so it is read as seconds. Head its column time [s].",
            MomosWarning,
            stacklevel=2,
        )
        return u.s
    for unit, spellings in _TIME_UNITS.items():
        if words[-1] in spellings.split():
            return unit
    raise MomosError(f"{path}: {label!r} names no unit of time. Head the column as time [s].")


def _bare_factor(factor: object) -> np.ndarray:
    try:
        return np.asarray(u.Quantity(factor, dtype=float).to_value(u.one))
    except (TypeError, ValueError) as error:
        raise MomosError(
            "A light curve's factor multiplies the source, so it must be numbers without a unit."
        ) from error


def _checked(time: np.ndarray, factor: np.ndarray, exptime: float) -> LightCurve:
    if time.ndim != 1 or time.shape != factor.shape or not 2 <= time.size <= MAX_POINTS:
        raise MomosError(
            f"A light curve needs from 2 to {MAX_POINTS:,} times, and a factor for each; "
            f"this one has {time.size:,} and {factor.size:,}."
        )
    if not np.all(np.isfinite(factor) & (factor >= 0)):
        raise MomosError("A light curve's factors must be finite and not negative.")
    if time[0] > time[-1]:
        time, factor = time[::-1], factor[::-1]
    if np.any(np.diff(time) < 0):
        raise MomosError("The light curve's times are out of order. Sort its rows by time.")
    if time[0] >= exptime or time[-1] <= 0:
        raise MomosError(
            f"The light curve runs from {time[0]:g} to {time[-1]:g} s, outside the exposure of "
            f"{exptime:g} s. Count its time from the start of the exposure."
        )
    return LightCurve(time, factor).cut(0, exptime)
