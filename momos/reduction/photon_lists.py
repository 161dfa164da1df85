"""An exposure's photons one by one, each with its most likely order and its wavelength."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from momos.calibration.calibration import Calibration, CalibrationLike
from momos.errors import MomosError
from momos.events.streaming import Photons
from momos.events.time_order import Batch, TimeOrder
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
    with ListMaker(request, counted, output) as maker:
        gather(request, counted, [maker])
        photons = maker.table()
        if output is not None:
            maker.write(output, photons, overwrite=overwrite)
    return photons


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
    """The `Gatherer` of a photon list, for use in a ``with``. Many photons wait beside `output`."""

    def __init__(self, request: Request, counted: SortedExposure, output: PathLike | None) -> None:
        check_size(request, counted)
        self._request, self._counted = request, counted
        found, folder = counted.found, None if output is None else Path(output).expanduser().parent
        assert found.sample is not None
        self._photons = TimeOrder(found.sample.time, int(found.total.sum()), folder)

    def __enter__(self) -> ListMaker:
        return self

    def __exit__(self, *error: object) -> None:
        self._photons.close()

    @property
    def count(self) -> int:
        """The photons so far."""
        return self._photons.count

    def summariser(self) -> Callable[[Photons], Batch]:
        """Return what groups a block of photons by time."""
        return self._photons.prepare

    def add(self, part: Batch) -> None:
        """Keep a block of photons."""
        self._photons.add(part)

    def table(self) -> QTable:
        """Return the whole list."""
        from astropy.table import QTable

        columns, filled = {}, 0
        for piece in self._pieces():
            for name, values in piece.items():
                if name not in columns:
                    columns[name] = np.empty_like(values, shape=self.count)
                columns[name][filled : filled + len(values)] = values
            filled += len(piece["time"])
        return QTable(columns, meta=self._keywords(), copy=False)

    def write(self, path: PathLike, table: QTable | None = None, *, overwrite: bool) -> None:
        """Write the list with the array's good times, from its `table` if that has been made.

        Without one, a list for FITS is never all in memory.
        """
        from astropy.table import QTable

        request = self._request
        good = request.frame.from_telescope(self._counted.good_times.intervals)
        if tables.table_format(Path(path)) == "fits":
            pieces = self._pieces() if table is None else iter([dict(table.columns)])
            first = next(pieces)
            heading = {name: values[:0] for name, values in first.items()}
            listed = Timed(QTable(heading, meta=self._keywords()), good, chain([first], pieces))
        else:
            listed = Timed(self.table() if table is None else table, good)
        tables.write_timed(listed, path, request, {}, overwrite=overwrite)

    def _pieces(self) -> Iterator[dict[str, np.ndarray]]:
        request = self._request
        for time, pixel, height_bin in self._photons:
            columns = self._labels.of(pixel, height_bin)
            if request.fold:
                columns["phase"] = request.fold.cycles_at(time) % 1
            yield {"time": request.frame.from_telescope(time) << u.s, **columns}

    @cached_property
    def _labels(self) -> _Labels:
        return _Labels(self._request.calibration, self._counted)

    def _keywords(self) -> dict[str, object]:
        request, frame = self._request, self._request.frame
        span = np.clip(request.time_range or (0, np.inf), 0, request.exposure.span)
        start, stop = frame.from_telescope(span).tolist()
        folding = fold_keywords(request.provenance.options)
        return {**frame.keywords(), **folding, "TSTART": start, "TSTOP": stop}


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


class _Labels:
    """What the list says of a photon in each pixel and bin of height."""

    def __init__(self, calibration: Calibration, counted: SortedExposure) -> None:
        chances = np.nan_to_num(order_probabilities(counted, calibration), copy=False)
        off_grid = [(0, 0), (0, 0), (0, 1)]
        self._index = np.pad(chances.argmax(axis=-1).astype(np.int8), off_grid)
        self._chance = np.pad(chances.max(axis=-1), off_grid)
        self._orders = calibration.instrument.orders.astype(np.int16)
        # Both by (fiber, pixel, order).
        self._wavelength = calibration.wavelength.to_value("nm").transpose(0, 2, 1).ravel()
        self._quality = counted.quality.astype(np.int32).transpose(0, 2, 1).ravel()

    def of(self, pixel: np.ndarray, height_bin: np.ndarray) -> dict[str, np.ndarray]:
        """Return the columns for some photons, whose pixels are counted through all fibers."""
        _, pixels, bins = self._index.shape
        cell = pixel * np.intp(bins) + height_bin
        index, chance = self._index.take(cell), self._chance.take(cell)
        sample, placed = pixel * np.intp(len(self._orders)) + index, chance > 0
        return {
            "fiber": (pixel // pixels).astype(np.int16),
            "pixel": pixel % pixels,
            "order": self._orders[index] * placed,
            "probability": chance,
            "wavelength": np.where(placed, self._wavelength[sample], np.nan) << u.nm,
            "quality": self._quality[sample] | ~placed * np.int32(Quality.MISFIT),
        }
