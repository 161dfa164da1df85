"""An exposure's photons one by one, each with its most likely order and its wavelength."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from momos.calibration.calibration import Calibration, CalibrationLike
from momos.errors import MomosError
from momos.events.streaming import Photons
from momos.parallel.workers import Progress, Workers
from momos.quality import Quality
from momos.reduction import tables
from momos.reduction.boundaries import Boundaries
from momos.reduction.counts import SortedExposure
from momos.reduction.request import Request
from momos.reduction.second_pass import gather
from momos.response.expectation import expected_counts
from momos.storage.atomic import PathLike
from momos.timing.ephemeris import Epoch, fold_keywords
from momos.timing.tables import Timed

if TYPE_CHECKING:
    from astropy.table import QTable
    from distributed import Client

MAX_PHOTONS = 100_000_000


def photon_list(
    targets: object,
    calibration: CalibrationLike,
    *,
    period: u.Quantity | None = None,
    epoch: Epoch | None = None,
    period_derivative: u.Quantity | float | None = None,
    topocentric: bool = False,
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
    """List an exposure's photons, each with its most likely order.

    Parameters
    ----------
    targets, calibration
        As in `momos.extract`.
    period, epoch, period_derivative, topocentric : optional
        As in `momos.extract_series`. With a period, each photon has its ``phase`` in the fold.
    time_range, reject_bursts, track_gain, check_live_time : optional
        As in `momos.extract`. A list holds up to 100 million photons.
    output : path-like, optional
        A ``.fits``, ``.ecsv`` or ``.csv`` file to write. FITS follows the OGIP conventions.
    overwrite, threads, scheduler, progress : optional
        As in `momos.extract`.

    Returns
    -------
    `~astropy.table.QTable`
        In order of ``time``, with ``fiber``, ``pixel``, ``order``, the ``probability`` of that
        order given the pulse's height and the exposure's spectrum, its vacuum ``wavelength``, and
        ``quality`` bits. A height that fits no order has order 0 and is flagged ``MISFIT``.

    Examples
    --------
    With the files of ``momos demo``:

    >>> import astropy.units as u
    >>> import momos
    >>> files = "momos-demo/target.h5", "momos-demo/calibration.fits"
    >>> photons = momos.photon_list(*files, time_range=[0, 60] * u.s)
    >>> print(f"{photons['probability'].mean():.1f}")
    1.0
    """
    bins = None if period is None else 1
    request = Request.open(
        targets,
        calibration,
        time_range=time_range,
        reject_bursts=reject_bursts,
        track_gain=track_gain,
        check_live_time=check_live_time,
        workers=Workers(threads, scheduler, progress),
    ).timed(period, bins, epoch, period_derivative, topocentric)
    tables.check_table(request, output, overwrite=overwrite)
    check_size(request)
    counted = request.sort(request.fold)
    maker = ListMaker(request, counted)
    gather(request, counted, [maker])
    photons = maker.result()
    if output is not None:
        tables.write_timed(photons, output, request, {}, overwrite=overwrite)
    return photons.table


def check_size(request: Request, counted: SortedExposure | None = None) -> None:
    """Refuse too long a list, as soon as its length is known."""
    rows = request.exposure.rows if request.time_range is None else 0
    photons = rows if counted is None else counted.found.total.sum()
    if photons > MAX_PHOTONS:
        raise MomosError(
            f"A list of {photons:,.0f} photons is past the limit of {MAX_PHOTONS:,}. "
            "Give a shorter time range."
        )


class ListMaker:
    """The `Gatherer` of a photon list."""

    def __init__(self, request: Request, counted: SortedExposure) -> None:
        check_size(request, counted)
        self._request, self._counted = request, counted
        self._blocks = [Photons(np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32))]

    def summariser(self) -> Callable[[Photons], Photons]:
        """Return what passes the photons on as they are."""
        return Photons._make

    def add(self, part: Photons) -> None:
        """Keep a block of photons."""
        self._blocks.append(part)

    def result(self) -> Timed:
        """Return the list, with the array's good times."""
        from astropy.table import QTable

        request, frame = self._request, self._request.frame
        time, pixel, height_bin = (np.concatenate(each) for each in zip(*self._blocks, strict=True))
        self._blocks.clear()
        by_time = np.argsort(time, kind="stable")
        time, pixel, height_bin = time[by_time], pixel[by_time], height_bin[by_time]
        columns = _labels(request.calibration, self._counted, pixel, height_bin)
        if request.fold:
            columns["phase"] = request.fold.cycles_at(time) % 1
        span = np.clip(request.time_range or (0, np.inf), 0, request.exposure.span)
        meta = frame.keywords() | fold_keywords(request.provenance.options)
        meta["TSTART"], meta["TSTOP"] = frame.from_telescope(span).tolist()
        table = QTable(
            {"time": frame.from_telescope(time) << u.s, **columns}, meta=meta, copy=False
        )
        return Timed(table, frame.from_telescope(self._counted.good_times.intervals))


def order_probabilities(counted: SortedExposure, calibration: Calibration) -> np.ndarray:
    """Return the chance that a trigger is a photon of each order, (fiber, pixel, bin, order).

    The counts in its own pixel are the prior. What the chances leave of 1 is that of a false count
    or of an order that is not listed. A bin that no order reaches has zero for all.
    """
    msf, listed = calibration.msf.every_order(), calibration.msf.listed
    prior, false = _prior(counted), _false_counts(counted)
    chance = np.zeros((*msf.flat.shape, counted.counts.shape[1]), dtype=np.float32)
    used = Boundaries.of(calibration.msf, has_background=counted.background is not None).msf
    for part in msf.parts():
        expected = msf.profiles(*part).transpose(0, 2, 1) * prior[part][:, np.newaxis]
        expected[used.classes(*part) < 0] = 0
        total = expected.sum(axis=-1) + false[part]
        chance[part] = expected[..., listed] / np.maximum(total, 1e-300)[..., np.newaxis]
    return chance


def _prior(counted: SortedExposure) -> np.ndarray:
    """Return the photons to be expected of every order that is modelled, (fiber, pixel, order)."""
    counts, usable = counted.counts.transpose(0, 2, 1), counted.quality.transpose(0, 2, 1) == 0
    boundaries, unlisted = counted.boundaries, ((0, 0), (0, 0), counted.msf.unlisted)
    if any(counted.msf.unlisted):
        scale = counted.clock.correction(counted.found.total) * counted.coverage.scale
        between = boundaries.sums(counted.found.counts) * scale[..., np.newaxis]
        between = between * counted.exptime / counted.live_time
        between -= counted.false_rates[0] * counted.exptime
        every = np.einsum("fpc,fpco->fpo", between, boundaries.unmixing())
        every[..., boundaries.listed] = counts
        counts, usable = every, np.pad(usable, unlisted, mode="edge")
    return expected_counts(counts, usable)


def _false_counts(counted: SortedExposure) -> np.ndarray:
    """Return the exposure's false counts by (fiber, pixel, bin), on the calibration's scale."""
    if counted.background is None:
        return np.zeros((*counted.found.total.shape, 1))
    counts = counted.background.rate * counted.exptime
    if counted.drift is None:
        return counts
    gain, bins = counted.drift.track.own[..., np.newaxis], counts.shape[-1]
    place = ((np.arange(bins) + 0.5) * gain).astype(np.intp).clip(0, bins - 1)
    return np.take_along_axis(counts, place, axis=-1) * gain


def _labels(
    calibration: Calibration, counted: SortedExposure, pixel: np.ndarray, height_bin: np.ndarray
) -> dict[str, np.ndarray]:
    chances = np.nan_to_num(order_probabilities(counted, calibration))
    off_grid = [(0, 0), (0, 0), (0, 1)]
    fiber, pixel = np.divmod(pixel, chances.shape[1])
    index = np.pad(chances.argmax(axis=-1).astype(np.int8), off_grid)[fiber, pixel, height_bin]
    chance = np.pad(chances.max(axis=-1).astype(np.float32), off_grid)[fiber, pixel, height_bin]
    sample, placed = (fiber, index, pixel), chance > 0
    wavelength = calibration.wavelength.to_value("nm")[sample]
    return {
        "fiber": fiber.astype(np.int16),
        "pixel": pixel,
        "order": calibration.instrument.orders.astype(np.int16)[index] * placed,
        "probability": chance,
        "wavelength": np.where(placed, wavelength, np.nan) << u.nm,
        "quality": counted.quality.astype(np.int32)[sample] | ~placed * np.int32(Quality.MISFIT),
    }
