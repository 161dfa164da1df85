"""Spectra against time or phase: the dynamic or trailed spectrum, and the light curve."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from momos.instrument import geometry
from momos.plots import style
from momos.plots.spectra import ALL_FLAGGED
from momos.plots.subjects import View
from momos.timing.series import Series

if TYPE_CHECKING:
    from astropy.table import QTable

#: Bins are joined beyond these, so that each one shows.
_MOST_COLUMNS, _MOST_ROWS, _MOST_POINTS = 500, 150, 2000
#: A row is compared with its mean only if its cells have this many photons on average.
_LEAST_PHOTONS = 10
_TIME = "Time from the start (s)"


def draw_dynamic(figure: Figure, series: Series, view: View) -> str:
    """Draw the rate by time and wavelength, the same over its mean, and the light curve."""
    if series.period is not None:
        return _draw_trailed(figure, series, view)
    top, middle, bottom = style.panels(figure, 2.2, 2.2, 1.5)
    usable, (low, high) = _shown(series, view)
    times, group = series.time_edges.to_value("s"), -(-len(series) // _MOST_COLUMNS)
    rate, photons = _rate_image(series, view.fiber, usable, (low, high), group, _MOST_ROWS)
    extent = (times[0], times[0] + len(rate) * group * (times[1] - times[0]), low, high)
    scale = PowerNorm(0.5, 0, style.span(rate[rate > 0], style.OUTLYING)[1])
    style.image(top, rate.T.clip(0), extent, "Rate (photons/s/nm)", scale, "magma")
    mean = np.nansum(rate, axis=0) / np.isfinite(rate).sum(axis=0).clip(1)
    relative = rate / np.where((photons >= _LEAST_PHOTONS * len(rate)) & (mean > 0), mean, np.nan)
    linear = Normalize(*style.span(relative, style.OUTLYING))
    style.image(middle, relative.T, extent, "Rate over its mean", linear)
    for axes in (top, middle):
        axes.set_ylabel("Vacuum wavelength (nm)")
    if usable.any() and np.isnan(relative).all():
        style.say(middle, "Too few photons in a bin")
    _band_panel(bottom, series, view)
    return f"dynamic spectrum{_joined(group)} and light curve{_band_name(view)}"


def _draw_trailed(figure: Figure, series: Series, view: View) -> str:
    """Draw two cycles of the rate by wavelength and phase, that less its mean, and a curve."""
    top, middle, bottom = style.panels(figure, 2.2, 2.2, 1.5, shared=False)
    usable, ends = _shown(series, view)
    group = -(-len(series) // _MOST_ROWS)
    rate, _ = _rate_image(series, view.fiber, usable, ends, group, _MOST_COLUMNS)
    # The last row may join fewer bins, so each bin is drawn with the rate of its row.
    rate = np.tile(np.repeat(rate, group, axis=0)[: len(series)], (2, 1))
    change = rate - np.nansum(rate, axis=0) / np.isfinite(rate).sum(axis=0).clip(1)
    scale = PowerNorm(0.5, 0, style.span(rate[rate > 0], style.OUTLYING)[1])
    style.image(top, rate.clip(0), (*ends, 0, 2), "Rate (photons/s/nm)", scale, "magma")
    reach = abs(style.span(abs(change), style.OUTLYING)[1])
    style.image(middle, change, (*ends, 0, 2), "Less its mean", Normalize(-reach, reach), "RdBu_r")
    for axes in (top, middle):
        axes.set(xlabel="Vacuum wavelength (nm)", ylabel="Phase")
    _band_panel(bottom, series, view)
    return f"trailed spectrum{_joined(group)} and light curve{_band_name(view)}"


def _shown(series: Series, view: View) -> tuple[np.ndarray, tuple[float, float]]:
    """Return the usable samples in the view, and the wavelengths that they span."""
    wavelength = series.wavelength[view.fiber].to_value("nm")
    shown = view.in_band(wavelength)
    usable = shown & (series.quality[view.fiber] == 0)
    return usable, style.span(wavelength[usable if usable.sum() > 1 else shown])


def draw_light_curve(figure: Figure, series: Series, view: View) -> str:
    """Draw the light curve of a band."""
    _band_panel(style.panels(figure, 3.0)[0], series, view)
    return f"light curve{_band_name(view)}, ±1σ"


def draw_table(figure: Figure, table: "QTable", view: View) -> str:
    """Draw a table that `momos.light_curve` made."""
    _curve_panel(style.panels(figure, 3.0)[0], table)
    return "light curve, ±1σ"


def _band_panel(axes: Axes, series: Series, view: View) -> None:
    wavelength = series.wavelength[view.fiber].to_value("nm")
    if np.any(view.in_band(wavelength) & (series.quality[view.fiber] == 0)):
        _curve_panel(axes, series.light_curve(view.band, fiber=view.fiber))
    else:
        axes.set(xlabel=_TIME if series.period is None else "Phase", ylabel="Rate (photons/s)")
        style.say(axes, ALL_FLAGGED)
    axes.set_xlim(series.time_edges[[0, -1]].to_value("s") if series.period is None else (0, 2))


def _curve_panel(axes: Axes, table: "QTable") -> None:
    is_fold, exposure = "time" not in table.colnames, table["exposure"].to_value("s")
    time = np.asarray(table["phase"]) if is_fold else table["time"].to_value("s")
    group = max(-(-len(time) // _MOST_POINTS), 1)
    seconds = _join(exposure, group)
    seconds = np.where(seconds > 0, seconds, np.nan)
    middle = _join(time, group) / _join(np.ones(len(time)), group)
    rate = _join(table["counts"].value, group) / seconds
    error = np.sqrt(_join(table["error"].value ** 2, group)) / seconds
    if is_fold:
        middle, rate, error = np.r_[middle, middle + 1], np.tile(rate, 2), np.tile(error, 2)
    style.error_band(axes, middle, rate, error, style.BLUE, lw=1, gid="light-curve")
    axes.set(xlabel=("Phase" if is_fold else _TIME) + _joined(group), ylabel="Rate (photons/s)")


def _rate_image(
    series: Series, fiber: int, usable: np.ndarray, ends: tuple[float, float], group: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return photons/s/nm summed over the orders, (time, row), and each row's photons in all."""
    wavelength = series.wavelength[fiber].to_value("nm")
    width = np.abs(geometry.layout(series.instrument).gradient(wavelength))
    rows = int(np.clip((ends[1] - ends[0]) / (2 * width.max()), 1, most))
    row = (
        ((wavelength - ends[0]) / (ends[1] - ends[0]) * rows).astype(int).clip(0, rows - 1)[usable]
    )
    # Each order is averaged over its usable pixels, so that dead ones leave no streak.
    cell = np.nonzero(usable)[0] * rows + row
    weight = 1 / np.bincount(cell, width[usable])[cell]
    counts = series.counts.value[:, fiber]
    sums = np.array(
        [
            counts[first : first + group].sum(axis=0)[usable]
            for first in range(0, len(counts), group)
        ]
    )
    density = np.array([np.bincount(row, weight * each, rows) for each in sums], dtype=float)
    density[:, np.bincount(row, minlength=rows) == 0] = np.nan
    seconds = _join(series.exposure.to_value("s"), group)[:, np.newaxis]
    return density / np.where(seconds > 0, seconds, np.nan), np.bincount(
        row, sums.sum(axis=0), rows
    )


def _join(values: np.ndarray, group: int) -> np.ndarray:
    return np.add.reduceat(values, np.arange(0, len(values), group))


def _joined(group: int) -> str:
    return f" in bins joined by {group}" if group > 1 else ""


def _band_name(view: View) -> str:
    return "" if view.band is None else " of {:g} to {:g} nm".format(*view.band_nm)
