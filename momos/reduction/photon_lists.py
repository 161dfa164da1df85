"""An exposure's photons one by one, each with its most likely order and its wavelength."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from momos.calibration.calibration import CalibrationLike
from momos.errors import MomosError
from momos.events.streaming import iter_photons
from momos.parallel.workers import Progress, Workers
from momos.quality import Quality
from momos.reduction.counts import SortedExposure, order_probabilities
from momos.reduction.request import Request

if TYPE_CHECKING:
    from astropy.table import QTable

MAX_PHOTONS = 100_000_000


def photon_list(
    targets: object,
    calibration: CalibrationLike,
    *,
    time_range: u.Quantity | None = None,
    reject_bursts: bool = True,
    track_gain: bool = True,
    check_live_time: bool = True,
    threads: int | None = None,
    progress: Progress | None = None,
) -> QTable:
    """List an exposure's photons, each with its most likely order.

    Parameters
    ----------
    targets, calibration
        As in `momos.extract`.
    time_range, reject_bursts, track_gain, check_live_time, threads, progress : optional
        As in `momos.extract`. A list holds up to 100 million photons.

    Returns
    -------
    `~astropy.table.QTable`
        In order of ``time``, with ``fiber``, ``pixel``, ``order``, the ``probability`` of that
        order given the photon's phase and the exposure's spectrum, its vacuum ``wavelength``, and
        ``quality`` bits. A phase that fits no order has order 0 and is flagged ``MISFIT``.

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
    from astropy.table import QTable

    request = Request.open(
        targets,
        calibration,
        time_range=time_range,
        reject_bursts=reject_bursts,
        track_gain=track_gain,
        check_live_time=check_live_time,
        workers=Workers(threads, None, progress),
    )
    if request.time_range is None:
        _check_size(request.exposure.rows)
    counted = request.sort()
    _check_size(np.nansum(counted.counts))
    time, pixel, height_bin = _all_photons(request, counted)
    columns = _labels(request, counted, pixel, height_bin)
    meta = {"UNIXSTR": request.exposure.start, **request.table_keywords()}
    return QTable({"time": time << u.s, **columns}, meta=meta, copy=False)


def kept_photons(
    request: Request, counted: SortedExposure
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield in blocks the time, flat pixel index and height bin of the photons outside bursts.

    A height that is off the calibration's grid has the bin one past the last.
    """
    # Half a tick early, so that rounding cannot move a photon across a limit.
    limits = np.sort(np.ravel(counted.bursts)) - 5e-7
    done, step = 0, "Going through the photons"
    for time, pixel, height_bin in iter_photons(
        counted.exposure,
        request.calibration.resids,
        request.calibration.msf.grid,
        time_range=request.time_range,
        correction=counted.correction,
    ):
        done += len(time)
        request.workers.report(step, done, request.exposure.rows)
        if len(limits):
            kept = np.searchsorted(limits, time) % 2 == 0
            time, pixel, height_bin = time[kept], pixel[kept], height_bin[kept]
        yield time, pixel, height_bin
    request.workers.report(step, request.exposure.rows, request.exposure.rows)


def _check_size(photons: float) -> None:
    if photons > MAX_PHOTONS:
        raise MomosError(
            f"A list of {photons:,.0f} photons is past the limit of {MAX_PHOTONS:,}. "
            "Give a shorter time range."
        )


def _all_photons(request: Request, counted: SortedExposure) -> list[np.ndarray]:
    nothing = np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32)
    blocks = [nothing, *kept_photons(request, counted)]
    columns = [np.concatenate(column) for column in zip(*blocks, strict=True)]
    by_time = np.argsort(columns[0], kind="stable")
    return [column[by_time] for column in columns]


def _labels(
    request: Request, counted: SortedExposure, pixel: np.ndarray, height_bin: np.ndarray
) -> dict[str, np.ndarray]:
    calibration = request.calibration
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
