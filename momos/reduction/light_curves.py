"""The brightness of a band against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from momos.events.good_times import merge_intervals
from momos.events.timing import select_windows, to_ticks
from momos.parallel.workers import Progress, Workers
from momos.reduction.counts import SortedExposure, relative_brightness
from momos.reduction.photon_lists import kept_photons
from momos.reduction.request import Request
from momos.response.spread_function import select_fiber
from momos.timing.series import band_samples, light_curve_table

if TYPE_CHECKING:
    from astropy.table import QTable

# Seconds that keep a photon on a bin's first tick from being rounded into the bin before.
_ROUNDING = 5e-9


def light_curve(
    targets: Any,
    calibration: Any,
    *,
    time_bin: u.Quantity,
    band: u.Quantity | None = None,
    fiber: int = 0,
    time_range: u.Quantity | None = None,
    reject_bursts: bool = True,
    track_gain: bool = True,
    check_live_time: bool = True,
    threads: int | None = None,
    progress: Progress | None = None,
) -> QTable:
    """Count the photons of a band in bins of time, corrected for bleed and dead time.

    No spectrum is held for each bin, so a long exposure can be binned to a millisecond.

    Parameters
    ----------
    targets, calibration
        As in `momos.extract`.
    time_bin : Quantity
        The width of a bin, from 1 ms. There may be up to 20 million bins.
    band : Quantity, optional
        The shortest and longest vacuum wavelengths; by default all. Flagged samples are left out.
    fiber : int
        Counted from 0.
    time_range, reject_bursts, track_gain, check_live_time, threads, progress : optional
        As in `momos.extract`.

    Returns
    -------
    `~astropy.table.QTable`
        Each bin's middle ``time`` from the exposure's start, its ``exposure``, ``counts``,
        ``error``, ``rate``, ``rate_error`` and ``quality``. The sky is not subtracted.

    Examples
    --------
    With the files of ``momos demo``:

    >>> import astropy.units as u
    >>> import momos
    >>> files = "momos-demo/target.h5", "momos-demo/calibration.fits"
    >>> momos.light_curve(*files, time_bin=200 * u.s, band=[500, 600] * u.nm)["time"]
    <Quantity [100., 300., 500.] s>
    """
    request = Request.open(
        targets,
        calibration,
        time_range=time_range,
        reject_bursts=reject_bursts,
        track_gain=track_gain,
        check_live_time=check_live_time,
        workers=Workers(threads, None, progress),
    )
    edges = request.time_edges(time_bin)
    wavelength = request.calibration.wavelength.to_value("nm")
    band_samples(wavelength, request.calibration.quality, band, fiber)  # Refuse before the work.
    counted = request.sort()
    chosen = band_samples(wavelength, counted.quality, band, fiber)
    (counts, variance, triggers), pixel_triggers = _tally(request, counted, edges, fiber, chosen)
    live_time = _live_time(request, counted, edges)
    scale = counted.exptime / counted.live_time
    in_band = np.where(chosen, counted.counts[fiber], 0).sum(axis=0)
    brightness = relative_brightness(counted, edges, live_time, fiber, triggers, pixel_triggers)
    factor = scale * _loss_factor(counted, fiber, brightness, pixel_triggers, in_band)
    # The pixels that were live in a bin stand for the whole band.
    live = counted.good_times.band_shares(edges, live_time, fiber, in_band)
    factor = np.divide(factor, live, out=np.zeros(len(live)), where=live > 0)
    counts *= factor
    false = np.sum(counted.false_counts(request.calibration.msf)[fiber], axis=0, where=chosen)
    # Where only some of the band was live, only that part's false counts came in.
    false_live = counted.good_times.band_shares(edges, live_time, fiber, false)
    false_live = np.divide(false_live, live, out=np.zeros(len(live)), where=live > 0)
    counts -= false.sum() * false_live * live_time / counted.live_time
    # As in a series, what sorting by likelihood adds is shared out, so the bins sum to the whole.
    light = (brightness - counted.false_share[fiber]) * live_time * (live > 0)
    caught = in_band @ counted.coverage.light[fiber]
    counts += (caught - counts @ live) * light / max(light @ live, 1e-300)
    live_time *= live > 0
    edges, start = request.observed(edges), request.exposure.start
    table = light_curve_table(edges, scale * live_time, counts, variance * factor**2, start)
    table.meta.update(request.table_keywords())
    return table


def _tally(
    request: Request, counted: SortedExposure, edges: np.ndarray, fiber: int, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each bin's counts, variance and triggers, and each pixel's triggers."""
    weights = _photon_weights(request, fiber, chosen)
    pixels, bins = len(weights), len(edges) - 1
    sums, pixel_triggers = np.zeros((3, bins)), np.zeros(pixels)
    for time, pixel, height_bin in kept_photons(request, counted):
        own = pixel // pixels == fiber
        pixel = pixel[own] % pixels
        weight = weights[pixel, height_bin[own]]
        index = (time[own] - edges[0] + _ROUNDING) / (edges[1] - edges[0])
        index = np.minimum(index.astype(np.intp), bins - 1)
        for total, term in zip(sums, (weight, weight**2, 1.0), strict=True):
            np.add.at(total, index, term)
        pixel_triggers += np.bincount(pixel, minlength=pixels)
    return sums, pixel_triggers


def _photon_weights(request: Request, fiber: int, chosen: np.ndarray) -> np.ndarray:
    """Return what a photon adds to the band by (pixel, height bin), from boundaries and K⁻¹."""
    msf = select_fiber(request.calibration.msf, fiber)
    by_class = np.einsum("pco,op->pc", msf.inverse_bleed_matrices()[0], chosen)
    one_more = [(0, 0), (0, 1)]
    classes = np.pad(msf.classes(0), one_more, constant_values=-1)
    return np.take_along_axis(np.pad(by_class, one_more), classes, axis=1)


def _live_time(request: Request, counted: SortedExposure, edges: np.ndarray) -> np.ndarray:
    limits = np.r_[-np.inf, counted.good_times.intervals.ravel(), np.inf]
    total = np.zeros(len(edges) - 1)
    for window in select_windows(request.exposure, request.time_range):
        lost = to_ticks(np.r_[limits.reshape(-1, 2), counted.bursts], window.offset)
        lost = merge_intervals(lost.clip(window.first, window.stop))
        total += window.live_time(to_ticks(edges, window.offset), lost)
    return total


def _loss_factor(
    counted: SortedExposure,
    fiber: int,
    brightness: np.ndarray,
    triggers: np.ndarray,
    in_band: np.ndarray,
) -> np.ndarray:
    """Return the band's dead-time correction, with each pixel's rate following the array's."""
    weights = in_band.clip(0) + 1e-12
    levels = np.unique(np.r_[0, np.geomspace(0.1, brightness.max(initial=1), 200)])
    factors = [
        np.average(counted.loss_factor(level, triggers, fiber), weights=weights) for level in levels
    ]
    return np.interp(brightness, levels, factors)
