"""A request to extract an exposure: checked at the door, then run on bare arrays.

Nothing here imports specutils, SciPy or astropy.table, so the command line starts quickly.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain

import astropy.units as u
import numpy as np

from momos.calibration.calibration import Calibration, CalibrationLike, as_calibration
from momos.errors import MomosError
from momos.events.exposure import Exposure, open_exposure
from momos.events.observation import ObservationInfo, observation_of
from momos.events.streaming import iter_photons
from momos.events.timing import select_windows
from momos.instrument import geometry
from momos.parallel.workers import Workers
from momos.reduction.counts import SortedExposure, sort_exposure
from momos.response.sorting import check_method
from momos.spectra.extraction import Extraction
from momos.spectra.smoothing import Estimate, model_flat
from momos.storage.atomic import PathLike, check_output
from momos.storage.formats import Provenance, input_files
from momos.units import interval, positive_value

MIN_TIME_BIN = 1e-3
MAX_TIME_BINS = 20_000_000


@dataclass(frozen=True, eq=False)
class Request:
    """An exposure, its calibration, and how to sort its photons. `open` makes one."""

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
        return cls(
            exposure, calibration, provenance, method, seconds, bursts, workers, seen, **checks
        )

    def for_tables(self, targets: object) -> "Request":
        """Return the same request for all of another exposure, such as a standard's."""
        exposure = open_exposure(targets)
        return replace(
            self,
            exposure=exposure,
            provenance=Provenance({"target": [str(path) for path in exposure.paths]}),
            time_range=None,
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

    def table_keywords(self) -> dict[str, str | float]:
        """Return the metadata of a table whose times count from the exposure's start."""
        return self.used.table_keywords(self.exposure.start)

    def mean_times(self, counted: SortedExposure) -> np.ndarray:
        """Return the mean Unix time of the photons in each fiber's usable pixels, then in all.

        This reads the photons again. It is NaN where there are none, or their times are unknown.
        """
        usable = (counted.quality == 0).any(axis=1)
        sums = np.zeros((2, usable.size))
        if self.observation.start is not None and not any(t.wraps for t in self.exposure.tables):
            limits, calibration = np.sort(np.ravel(counted.bursts)), self.calibration
            for time, pixel, _ in iter_photons(
                counted.exposure,
                calibration.resids,
                calibration.msf.grid,
                time_range=self.time_range,
            ):
                if len(limits):
                    kept = np.searchsorted(limits, time, side="right") % 2 == 0
                    time, pixel = time[kept], pixel[kept]
                sums += np.bincount(pixel, time, usable.size), np.bincount(pixel, None, usable.size)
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

    def time_edges(self, time_bin: u.Quantity, most: int = MAX_TIME_BINS) -> np.ndarray:
        """Return even edges in seconds over the time range; the last bin may run past its end."""
        width = positive_value(time_bin, "s", "time_bin")
        if width < MIN_TIME_BIN * (1 - 1e-9):
            raise MomosError(f"time_bin must be at least {MIN_TIME_BIN:g} s, not {width:g} s.")
        select_windows(self.exposure, self.time_range)
        start, end = np.clip(self.time_range or (0, np.inf), 0, self.exposure.span)
        bins = max(int(np.ceil((end - start - 1e-7) / width)), 1)
        if bins > most:
            raise MomosError(
                f"{bins:,} time bins are past the limit of {most:,}. "
                "Use wider bins or a shorter time range."
            )
        return start + width * np.arange(bins + 1)

    def observed(self, time_edges: np.ndarray) -> np.ndarray:
        """Return the edges with the last bin cut short at the end of the time range."""
        return np.minimum(time_edges, min((self.time_range or (0, np.inf))[1], self.exposure.span))

    def sort(self, time_edges: np.ndarray | None = None) -> SortedExposure:
        """Read the photons, and sort them into orders."""
        return sort_exposure(
            self.exposure,
            self.calibration,
            method=self.method,
            time_range=self.time_range,
            reject_bursts=self.reject_bursts,
            track_gain=self.track_gain,
            check_live_time=self.check_live_time,
            time_edges=time_edges,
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
            flat=relative_flat(self.calibration),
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


def relative_flat(calibration: Calibration, wavelength: np.ndarray | None = None) -> Estimate:
    """Return the model of the flat, 1 at its brightest.

    Given an exposure's `wavelength`, the fibers share its shape, and that moves with the spectrum.
    """
    own, layout = calibration.wavelength.to_value("nm"), geometry.layout(calibration.instrument)
    slots = np.array([layout.slots(rows[0]) for rows in own])
    pair = None if wavelength is None else (own, wavelength)
    usable = calibration.quality == 0
    flat = model_flat(calibration.flat_rate, calibration.flat_rate_error, usable, slots, pair)
    peak = np.nanmax(flat.value, initial=1e-100)
    return Estimate(flat.value / peak, flat.variance / peak**2)
