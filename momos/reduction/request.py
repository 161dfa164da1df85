"""A request to extract an exposure: checked at the door, then run on bare arrays.

Nothing here imports specutils, SciPy or astropy.table, so the command line starts quickly.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import astropy.units as u
import numpy as np

from momos.calibration.calibration import Calibration, CalibrationLike, as_calibration
from momos.errors import MomosError
from momos.events.axes import Axis, EvenBins, Fold
from momos.events.exposure import Exposure, open_exposure
from momos.events.grid import MAX_SERIES_CELLS
from momos.events.observation import ObservationInfo, observation_of
from momos.events.time_frames import TimeFrame
from momos.events.timing import select_windows
from momos.instrument import geometry
from momos.parallel.workers import Workers
from momos.reduction.counts import SortedExposure, sort_exposure
from momos.response.sorting import check_method
from momos.spectra.extraction import Extraction
from momos.spectra.smoothing import Estimate, fit_flat
from momos.storage.atomic import PathLike, check_output
from momos.storage.formats import Provenance, input_files
from momos.timing.ephemeris import Ephemeris, Epoch
from momos.units import interval, positive_value

MIN_TIME_BIN = 1e-3
MAX_TIME_BINS = 20_000_000


@dataclass(frozen=True, eq=False)
class Request:
    """An exposure, its calibration, and how to sort its photons. `open` makes one.

    `flat` spares modelling the calibration's flat again for each of many exposures.
    """

    exposure: Exposure
    calibration: Calibration
    provenance: Provenance
    method: str
    time_range: tuple[float, float] | None
    reject_bursts: bool
    workers: Workers
    observation: ObservationInfo
    track_gain: bool = True
    check_live_time: bool = True
    topocentric: bool = False
    fold: Fold | None = None
    flat: Estimate | None = None

    @classmethod
    def open(
        cls,
        targets: object,
        calibration: CalibrationLike,
        *,
        method: str = "likelihood",
        time_range: u.Quantity | None = None,
        reject_bursts: bool = True,
        track_gain: bool = True,
        check_live_time: bool = True,
        workers: Workers | None = None,
    ) -> "Request":
        """Open the files, and check the options, which are those of `momos.extract`."""
        check_method(method)
        seconds = None if time_range is None else interval(time_range, "s", "time_range")
        exposure = open_exposure(targets)
        inputs = input_files(target=exposure.paths, calibration=calibration)
        calibration = as_calibration(calibration)
        bursts = bool(reject_bursts)
        options = {"method": method, "time_range": seconds, "reject_bursts": bursts}
        checks = {"track_gain": bool(track_gain), "check_live_time": bool(check_live_time)}
        provenance = Provenance(
            inputs, options | {name: False for name in checks if not checks[name]}
        )
        seen = observation_of(exposure, calibration.instrument)
        workers = workers or Workers()
        given = exposure, calibration, provenance, method, seconds, bursts, workers, seen
        return cls(*given, bool(track_gain), bool(check_live_time))

    def for_tables(self, targets: object) -> "Request":
        """Return the same request for all of another exposure, such as a standard's."""
        exposure = open_exposure(targets)
        return replace(
            self,
            exposure=exposure,
            provenance=Provenance({"target": [str(path) for path in exposure.paths]}),
            time_range=None,
            fold=None,
            observation=observation_of(exposure, self.calibration.instrument),
        )

    @property
    def used(self) -> ObservationInfo:
        """What was observed in the time range."""
        seen = self.observation
        if self.time_range is None or seen.start is None:
            return seen
        first, last = np.clip(self.time_range, 0, self.exposure.span).tolist()
        return replace(seen, start=seen.start + first, end=seen.start + last)

    @cached_property
    def frame(self) -> TimeFrame:
        """The frame of the times in light curves, photon lists and folds."""
        return TimeFrame(self.used, self.exposure.start, self.exposure.span, self.topocentric)

    def timed(
        self,
        period: u.Quantity | None = None,
        phase_bins: int | None = None,
        epoch: Epoch | None = None,
        period_derivative: u.Quantity | float | None = None,
        topocentric: bool = False,
    ) -> "Request":
        """Return the request with the timing options of `momos.extract_series`."""
        request = replace(self, topocentric=bool(topocentric))
        ephemeris = Ephemeris.checked(request.frame, period, phase_bins, epoch, period_derivative)
        options = {**self.provenance.options, **({"topocentric": True} if topocentric else {})}
        if ephemeris is None:
            return replace(request, provenance=replace(self.provenance, options=options))
        if ephemeris.bins > self.most_spectra:
            raise MomosError(
                f"{ephemeris.bins:,} phase bins are past the limit of {self.most_spectra:,}. "
                "Use fewer `phase_bins`."
            )
        provenance = replace(self.provenance, options=options | ephemeris.options())
        return replace(request, provenance=provenance, fold=ephemeris.fold(request.frame))

    @property
    def most_spectra(self) -> int:
        """The most bins that a series may have."""
        return MAX_SERIES_CELLS // self.calibration.quality.size

    def mean_times(self, counted: SortedExposure) -> np.ndarray:
        """Return the mean Unix time of the photons in each fiber's usable pixels, then in all.

        The sample of them gives it. It is NaN where there are none, or their times are unknown.
        """
        usable, sample = (counted.quality == 0).any(axis=1), counted.found.sample
        sums = np.zeros((2, usable.size))
        is_dated = self.observation.start is not None
        if sample and is_dated and not any(table.wraps for table in self.exposure.tables):
            sums += [np.bincount(sample.pixel, each, usable.size) for each in (sample.time, None)]
        by_fiber = np.sum(sums.reshape(2, *usable.shape) * usable, axis=-1)
        seconds, photons = np.column_stack([by_fiber, by_fiber.sum(axis=1)])
        return self.exposure.start + seconds / np.where(photons > 0, photons, np.nan)

    def check_output(
        self, path: PathLike | None, *, overwrite: bool, others: Iterable[object] = ()
    ) -> None:
        """Refuse an output, if one is wanted, before the long work."""
        if path is not None:
            inputs = chain(others, *self.provenance.inputs.values())
            check_output(path, overwrite=overwrite, inputs=inputs)

    def axis(self, time_bin: u.Quantity | None, most: int = MAX_TIME_BINS) -> Axis:
        """Return the fold, or else even bins over the time range; the last may be short."""
        if (time_bin is None) == (self.fold is None):
            raise MomosError("Give either a `time_bin`, or a `period` to fold on.")
        if self.fold:
            return self.fold
        width = positive_value(time_bin, "s", "time_bin")
        if width < MIN_TIME_BIN * (1 - 1e-9):
            raise MomosError(f"time_bin must be at least {MIN_TIME_BIN:g} s, not {width:g} s.")
        select_windows(self.exposure, self.time_range)
        start, end = np.clip(self.time_range or (0, np.inf), 0, self.exposure.span)
        bins = max(int(np.ceil((end - start - 1e-7) / width)), 1)
        if bins > most:
            raise MomosError(
                f"{bins:,} time bins are past the limit of {most:,}. "
                "Use wider bins or a shorter time range, or fold on a `period`."
            )
        return EvenBins(np.minimum(start + width * np.arange(bins + 1), end))

    def sort(self, axis: Axis | None = None) -> SortedExposure:
        """Read the photons, and sort them into orders; along an `axis`, for a series."""
        return sort_exposure(
            self.exposure,
            self.calibration,
            method=self.method,
            time_range=self.time_range,
            reject_bursts=self.reject_bursts,
            track_gain=self.track_gain,
            check_live_time=self.check_live_time,
            axis=axis,
            workers=self.workers,
        )

    def extraction(self, counted: SortedExposure | None = None) -> Extraction:
        """Join the counts to their wavelengths and flat, first sorting the photons if need be."""
        counted = self.sort() if counted is None else counted
        seen = self.used
        # Only the barycentric corrections need the time so well, and they need coordinates.
        if seen.ra is not None and np.isfinite(mean_time := self.mean_times(counted)[-1]):
            seen = replace(seen, mean_time=float(mean_time))
        width = self.calibration.line_width
        return Extraction(
            instrument=self.calibration.instrument,
            wavelength=self.calibration.wavelength.to_value("nm"),
            counts=counted.counts,
            covariance=counted.covariance,
            quality=counted.quality,
            flat=self.flat or RelativeFlat(self.calibration).at(),
            line_width=None if width is None else width.value,
            wavelength_error=self.calibration.wavelength_error.value,
            exposure=float(counted.exptime),
            live_time=float(counted.live_time),
            bursts=counted.bursts,
            good_times=counted.good_times,
            nan_rows=int(counted.nan_rows),
            unknown_rows=int(counted.unknown_rows),
            drift=counted.drift,
            start=self.exposure.start,
            provenance=self.provenance,
        ).observed(seen)


class RelativeFlat:
    """The model of a calibration's flat, 1 at its brightest. The fibers may `share` its shape."""

    def __init__(self, calibration: Calibration, *, share: bool = False) -> None:
        self._own = own = calibration.wavelength.to_value("nm")
        layout = geometry.layout(calibration.instrument)
        slots = np.array([layout.slots(rows[0]) for rows in own])
        rate, error = calibration.flat_rate, calibration.flat_rate_error
        self._model = fit_flat(rate, error, calibration.quality == 0, slots, own if share else None)

    def at(self, wavelength: np.ndarray | None = None) -> Estimate:
        """Return it as it was taken, or moved with the spectrum to an exposure's wavelengths."""
        flat = self._model.whole(None if wavelength is None else (self._own, wavelength))
        peak = np.nanmax(flat.value, initial=1e-100)
        return Estimate(flat.value / peak, flat.variance / peak**2)
