"""A pixel's measured pulse heights: a curve, a histogram, or a plain list."""

import re
from dataclasses import dataclass

import numpy as np

from momos.errors import MomosError
from momos.readers import labels
from momos.readers.curves import undo_logarithm, warn
from momos.readers.tables import TextTable, read_table
from momos.storage.atomic import PathLike

_AMOUNT = re.compile(r"(?i)dens|count|pdf|prob|freq|number|events|photons|triggers|^n\b")
_DENSITY = re.compile(r"(?i)dens|pdf|(?<![a-z])per(?![a-z])|/")
_INDEX = re.compile(r"(?i)^(index|row|unnamed.*|time.*|res_?id)$")
_RADIANS = {r"rad(ians?)?": 1.0, r"deg(rees?)?|°": np.pi / 180, r"pi|π": np.pi}
#: The fewest bins that trace a line, and the fewest heights of a list that do.
_LEAST_BINS, _LEAST_HEIGHTS = 8, 200
#: Negative values are noise while they add up to less than this share of the rest.
_MOST_NEGATIVE = 0.05
#: A peak is this many times denser than the first and the last tenth of the pulses.
_LEAST_CONTRAST = 1.5


@dataclass(frozen=True)
class PulseHeights:
    """The share of pulses under each of some ascending heights."""

    height: np.ndarray
    cdf: np.ndarray
    #: The radians in a unit of height, if the file says.
    radians: float | None

    def quantile(self, share: np.ndarray) -> np.ndarray:
        """Return the heights under which these shares of the pulses lie."""
        return np.interp(share, self.cdf, self.height)

    def narrowest_half(self) -> tuple[float, float]:
        """Return the shortest range with half of the pulses, which finds a peak in noisy bins."""
        low, high = (self.quantile(np.linspace(0, 0.5, 101) + half) for half in (0, 0.5))
        best = np.argmin(high - low)
        return low[best], high[best]


def read_pulse_heights(path: PathLike) -> PulseHeights:
    """Read columns of (phase, amount), of (low, high, amount), or of phases alone.

    Pulses may be positive or negative, and rows may come in any order.
    """
    table = read_table(path)
    phases, amount = _columns(table)
    columns = phases if amount is None else [*phases, amount]
    values = np.array([undo_logarithm(table.numbers(c), table.labels[c], path) for c in columns])
    whole = np.isfinite(values).all(axis=0)
    if not whole.all():
        warn(f"{path}: {np.sum(~whole)} of its rows lack a value, and are left out.")
    values = values[:, whole]
    least = _LEAST_HEIGHTS if amount is None else _LEAST_BINS
    if np.unique(values[0]).size < _LEAST_BINS or values.shape[1] < least:
        raise MomosError(
            f"{path} has too few rows to trace a line. Give {_LEAST_BINS} or more of phase and "
            f"counts, or a list of {_LEAST_HEIGHTS} phases or more."
        )
    weight = np.ones(values.shape[1]) if amount is None else _checked(values[-1], path)
    height = values[: len(phases)]
    height = height * np.sign(np.sum(np.sign(height) * weight))
    low, high, weight = _bins(height, weight)
    heading = "" if amount is None else table.labels[amount]
    is_curve = len(phases) == 1 and amount is not None and not re.search(r"(?i)count", heading)
    if is_curve or _DENSITY.search(heading):
        weight = weight * (high - low)
    filled = weight > 0
    if filled.sum() < _LEAST_BINS // 2 or np.any(low[1:] < (low + high)[:-1] / 2):
        raise MomosError(f"{path} does not trace a line: its bins are too coarse, or overlap.")
    total = np.cumsum(weight[filled])
    line = PulseHeights(
        np.maximum.accumulate(np.column_stack([low, high])[filled].ravel()),
        np.column_stack([np.r_[0, total[:-1]], total]).ravel() / total[-1],
        _radians(table.labels[phases[0]]),
    )
    if not _has_peak(line):
        raise MomosError(
            f"{path} shows no peak between its ends. Check that it has a column of counts, and "
            "cut off any noise at the threshold that outweighs the line."
        )
    return line


def _has_peak(line: PulseHeights) -> bool:
    low, high = line.narrowest_half()
    tenths = np.diff(line.quantile(np.array([[1e-9, 0.1], [0.9, 1]])))
    return bool(0.5 / (high - low) > _LEAST_CONTRAST * 0.1 / tenths.min())


def _columns(table: TextTable) -> tuple[list[int], int | None]:
    """Return the columns of phase, and that of the amount if there is one."""
    names = table.labels
    columns = [
        column
        for column in table.numeric_columns
        if not (labels.SECONDARY.search(names[column]) or _INDEX.match(names[column]))
    ]
    if len(columns) > 1 and _numbers_the_rows(table, columns[0]):
        # Without headings, two columns may as well be a channel and its counts.
        columns = columns[1:] if any(names) or len(columns) > 2 else columns
    amounts = [column for column in columns if _AMOUNT.search(names[column])]
    if len(columns) == 1 and not amounts:
        return columns, None
    amounts = amounts or columns[-1:]
    phases = [column for column in columns if column not in amounts]
    if len(amounts) != 1 or len(phases) not in (1, 2):
        found = f" It has {', '.join(map(repr, names))}." if any(names) else ""
        raise MomosError(
            f"{table.path} needs the columns phase and counts (or density); or low, high and "
            f"counts; or phase alone.{found}"
        )
    return phases, amounts[0]


def _numbers_the_rows(table: TextTable, column: int) -> bool:
    return not table.labels[column] and bool(np.all(np.diff(table.numbers(column)) == 1))


def _checked(amount: np.ndarray, path: PathLike) -> np.ndarray:
    positive = np.maximum(amount, 0)
    if not np.sum(positive - amount) < _MOST_NEGATIVE * positive.sum():
        raise MomosError(
            f"The counts in {path} are zero or negative. Check that its columns are phase and "
            "then counts, or head them so."
        )
    return positive


def _bins(height: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ascending bins, from their middles or both their ends, and what each holds."""
    middle, first, index = np.unique(height.mean(axis=0), return_index=True, return_inverse=True)
    weight = np.bincount(index, weight)
    if len(height) == 2:
        return height.min(axis=0)[first], height.max(axis=0)[first], weight
    inner = (middle[1:] + middle[:-1]) / 2
    edges = np.r_[2 * middle[0] - inner[0], inner, 2 * middle[-1] - inner[-1]]
    return edges[:-1], edges[1:], weight


def _radians(heading: str) -> float | None:
    for unit, radians in _RADIANS.items():
        if re.search(rf"(?i)(?<![a-z])({unit})(?![a-z])", heading):
            return radians
    return None
