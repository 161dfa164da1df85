"""The brightness of a band against time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from momos.calibration.calibration import CalibrationLike
from momos.events.axes import Axis
from momos.events.streaming import Photons
from momos.parallel.workers import Progress, Workers
from momos.reduction import tables
from momos.reduction.boundaries import Boundaries
from momos.reduction.counts import SortedExposure
from momos.reduction.request import Request
from momos.reduction.second_pass import gather
from momos.reduction.series import SeriesMaker
from momos.response.spread_function import select_fiber
from momos.storage.atomic import PathLike
from momos.timing.ephemeris import Epoch
from momos.timing.expected import expected_curve
from momos.timing.tables import Timed, band_samples, light_curve_table

if TYPE_CHECKING:
    from astropy.table import QTable
    from distributed import Client

#: Some bins, and what a block of photons adds to their counts, variance and triggers.
_Part = tuple[slice | np.ndarray, np.ndarray]


def light_curve(
    targets: object,
    calibration: CalibrationLike,
    *,
    time_bin: u.Quantity | None = None,
    period: u.Quantity | None = None,
    phase_bins: int | None = None,
    epoch: Epoch | None = None,
    period_derivative: u.Quantity | float | None = None,
    topocentric: bool = False,
    band: u.Quantity | None = None,
    fiber: int = 0,
    time_range: u.Quantity | None = None,
    reject_bursts: bool = True,
    track_gain: bool = True,
    check_live_time: bool = True,
    output: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: str | Client | None = None,
    progress: Progress | None = None,
) -> QTable:
    """Count the photons of a band in bins of time or phase, less bleed and false counts.

    Dead time is corrected. No spectrum is held for a bin of time, so a long exposure can be binned
    to a millisecond.

    Parameters
    ----------
    targets, calibration
        As in `momos.extract`.
    time_bin : Quantity, optional
        The width of a bin, from 1 ms. There may be up to 20 million bins.
    period, phase_bins, epoch, period_derivative, topocentric : optional
        As in `momos.extract_series`.
    band : Quantity, optional
        The shortest and longest vacuum wavelengths; by default all. Flagged samples are left out.
    fiber : int
        Counted from 0.
    time_range, reject_bursts, track_gain, check_live_time : optional
        As in `momos.extract`.
    output : path-like, optional
        A ``.fits``, ``.ecsv`` or ``.csv`` file to write. FITS follows the OGIP conventions.
    overwrite, threads, scheduler, progress : optional
        As in `momos.extract`.

    Returns
    -------
    `~astropy.table.QTable`
        Each bin's middle ``time`` from the exposure's start, or ``phase``, and its ``exposure``,
        ``counts``, ``error``, ``rate``, ``rate_error`` and ``quality``. The sky is left in.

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
        workers=Workers(threads, scheduler, progress),
    ).timed(period, phase_bins, epoch, period_derivative, topocentric)
    tables.check_table(request, output, overwrite=overwrite)
    axis = request.axis(time_bin)
    check_band(request, band, fiber)
    counted = request.sort(request.fold)
    if request.fold:
        folder = SeriesMaker(request, counted, axis)
        gather(request, counted, [folder])
        curve = Timed(folder.result()[0].light_curve(band, fiber=fiber))
    else:
        maker = CurveMaker(request, counted, axis, band, fiber)
        gather(request, counted, [maker])
        curve = maker.result()
    if output is not None:
        options = curve_options(time_bin, band, fiber)
        tables.write_timed(curve, output, request, options, overwrite=overwrite)
    return curve.table


def check_band(request: Request, band: u.Quantity | None, fiber: int) -> None:
    """Refuse, before the long work, a band in which the calibration has no samples."""
    calibration = request.calibration
    band_samples(calibration.wavelength.to_value("nm"), calibration.quality, band, fiber)


def curve_options(
    time_bin: u.Quantity | None, band: u.Quantity | None, fiber: int
) -> dict[str, object]:
    """Return what a light curve's file records of how it was asked for."""
    ends = None if band is None else [str(end) for end in band]
    width = {} if time_bin is None else {"time_bin": str(time_bin)}
    return {**width, "band": ends, "fiber": int(fiber)}


class CurveMaker:
    """The `Gatherer` of a band's light curve, which holds no spectrum for each bin."""

    def __init__(
        self,
        request: Request,
        counted: SortedExposure,
        axis: Axis,
        band: u.Quantity | None,
        fiber: int,
    ) -> None:
        self._request, self._counted, self._axis, self._fiber = request, counted, axis, fiber
        wavelength = request.calibration.wavelength.to_value("nm")
        self._chosen = band_samples(wavelength, counted.quality, band, fiber)
        msf, has_background = request.calibration.msf, counted.background is not None
        self._boundaries = Boundaries.of(select_fiber(msf, fiber), has_background=has_background)
        unmixing = self._boundaries.unmixing()[0, ..., self._boundaries.listed]
        #: What a photon adds to the band, by (pixel, class).
        self._weights = np.einsum("pco,op->pc", unmixing, self._chosen)
        self._sums = np.zeros((3, len(axis)))

    def summariser(self) -> Callable[[Photons], _Part]:
        """Return what weighs a block of photons and bins them."""
        one_more = [(0, 0), (0, 1)]
        classes = np.pad(self._boundaries.classes()[0], one_more, constant_values=-1)
        weights = np.take_along_axis(np.pad(self._weights, one_more), classes, axis=1)
        return partial(_tally, self._axis, self._fiber, weights.astype(np.float32))

    def add(self, part: _Part) -> None:
        """Add a block's photons to their bins."""
        where, terms = part
        if isinstance(where, slice):
            self._sums[:, where] += terms
        else:
            for total, term in zip(self._sums, terms, strict=True):
                np.add.at(total, where, term)

    def result(self) -> Timed:
        """Return the light curve."""
        counted, axis, fiber = self._counted, self._axis, self._fiber
        (counts, squares, triggers), live_time = self._sums, axis.time_in(counted.found.live_spans)
        in_band = np.where(self._chosen, counted.counts[fiber], 0).sum(axis=0)
        false, false_variance = (each[fiber] for each in counted.false_rates)
        by_class = counted.boundaries.sums(counted.found.counts)[fiber]
        # The pixels that were live in a bin stand for the whole band.
        live = axis.band_shares(counted.good_times, live_time, fiber, in_band)
        recorded = np.sum(by_class * self._weights, axis=1) * counted.coverage.scale[fiber]
        brightness = self._brightness(triggers, live_time)
        live_time = live_time * (live > 0)

        # Photons of unequal weight scatter as fewer of this one weight would.
        unit = np.sum(by_class * self._weights**4) / max(np.sum(by_class * self._weights**2), 1e-30)
        unit = unit or 1.0
        noise = unit * expected_curve(squares / unit, brightness * live_time * live)
        scale = counted.exptime / counted.live_time
        factor = scale * self._loss_factor(brightness, recorded)
        factor = np.divide(factor, live, out=np.zeros(len(live)), where=live > 0)
        exposure = scale * live_time
        # Where only some of the band was live, only that part's false counts came in.
        false = np.sum(false * self._weights, axis=1)
        false_live = axis.band_shares(counted.good_times, live_time, fiber, false)
        counts = counts * factor - false.sum() * exposure * false_live / np.where(live > 0, live, 1)
        variance = noise * factor**2 + np.sum(false_variance * self._weights**2) * exposure**2
        # As in a series, what sorting by likelihood adds is shared out, so bins sum to the whole.
        share = variance * live + 1e-12 * live_time
        caught = in_band @ counted.coverage.light[fiber]
        counts += (caught - counts @ live) * share / max(share @ live, 1e-300)
        return light_curve_table(axis, self._request.frame, exposure, counts, variance)

    def _brightness(self, triggers: np.ndarray, live_time: np.ndarray) -> np.ndarray:
        """Return the fiber's trigger rate in each bin over its mean; 1 where that is not known."""
        counted, fiber = self._counted, self._fiber
        weights = (counted.found.total * counted.coverage.scale)[fiber]
        exposed = live_time * self._axis.band_shares(counted.good_times, live_time, fiber, weights)
        known = exposed > 0
        rate = expected_curve(triggers, exposed) / np.where(known, exposed, np.inf)
        mean = rate @ live_time / max(known @ live_time, 1e-300)
        return np.where(known, rate / mean, 1) if mean > 0 else np.ones(len(rate))

    def _loss_factor(self, brightness: np.ndarray, in_band: np.ndarray) -> np.ndarray:
        """Return the band's dead-time correction, with each pixel's rate following the fiber's."""
        counted, fiber, weights = self._counted, self._fiber, in_band.clip(0) + 1e-12
        at_mean = (counted.found.total * counted.coverage.time * counted.coverage.scale)[fiber]
        levels = np.unique(np.r_[0, np.geomspace(0.1, brightness.max(initial=1), 200)])
        factors = counted.clock[fiber].correction(levels[:, np.newaxis] * at_mean)
        return np.interp(brightness, levels, factors @ weights / weights.sum())


def _tally(axis: Axis, fiber: int, weights: np.ndarray, photons: Photons) -> _Part:
    pixels, heights = weights.shape
    time, pixel, height_bin = photons
    own = (pixel >= fiber * pixels) & (pixel < (fiber + 1) * pixels)
    if not own.all():
        time, pixel, height_bin = time[own], pixel[own], height_bin[own]
    weight = weights.ravel().take((pixel - fiber * pixels) * heights + height_bin).astype(float)
    index = axis.index(time)
    first, stop = (index.min(), index.max() + 1) if len(index) else (0, 1)
    if stop - first > len(index):
        return index, np.array([weight, weight**2, np.ones(len(index))])
    index -= first
    return slice(first, stop), np.array([np.bincount(index, w) for w in (weight, weight**2, None)])
