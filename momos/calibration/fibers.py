"""Calibrating one fiber: its MSF from the flat, then its wavelengths from the lamp."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from momos.calibration.calibration import Calibration
from momos.calibration.checks import check_same_detector
from momos.calibration.exposures import BinnedExposure
from momos.calibration.flat.fit import FlatHistograms, fit_fiber, unfitted_fiber
from momos.calibration.tracking import follow_gain
from momos.calibration.wavelength.solution import LINE_DTYPE, WavelengthSolution
from momos.calibration.wavelength.solve import solve_wavelengths
from momos.errors import CalibrationError
from momos.instrument import Instrument, geometry
from momos.parallel.workers import Workers
from momos.response.sorting import LEAST_VARIANCE
from momos.response.spread_function import SpreadFunction, select_fiber
from momos.sources.atlas import Atlas


@dataclass(frozen=True)
class FiberResponse:
    """One fiber's MSF, and its flat in photons a second, (order, pixel)."""

    msf: SpreadFunction
    rate: np.ndarray
    rate_error: np.ndarray


@dataclass(frozen=True)
class FiberWavelengths:
    """One fiber's wavelength solution, and the sorted lamp that gave it."""

    solution: WavelengthSolution
    lamp_counts: np.ndarray


@dataclass(frozen=True)
class NewFlat:
    """A flat from which to fit the MSF."""

    counted: BinnedExposure
    flat: FlatHistograms
    paper: bool
    workers: Workers

    def responses(self, fiber: int) -> Iterable[FiberResponse]:
        """Yield the response under each numbering of the orders, the likeliest first."""
        instrument, live_time = self.counted.instrument, self.counted.histograms.live_time
        for msf in fit_fiber(self.flat, fiber, instrument, paper=self.paper, workers=self.workers):
            result = self.counted.sort(msf, self.workers, fibers=slice(fiber, fiber + 1))
            error = np.sqrt(np.maximum(result.variance[0], LEAST_VARIANCE))
            yield FiberResponse(msf, result.counts[0] / live_time, error / live_time)

    def fallback(self, fiber: int) -> FiberResponse:
        """Return the response of a fiber that could not be calibrated."""
        instrument = self.counted.instrument
        unknown = np.full(instrument.shape[1:], np.nan)
        return FiberResponse(unfitted_fiber(self.flat, fiber, instrument), unknown, unknown)


@dataclass(frozen=True)
class ReusedFlat:
    """A calibration whose MSF is kept."""

    calibration: Calibration

    def responses(self, fiber: int) -> Iterable[FiberResponse]:
        """Yield the one response there is."""
        yield self.fallback(fiber)

    def fallback(self, fiber: int) -> FiberResponse:
        """Return the stored response."""
        old = self.calibration
        msf = select_fiber(old.msf, fiber)
        return FiberResponse(msf, old.flat_rate[fiber], old.flat_rate_error[fiber])


@dataclass(frozen=True)
class NewLamp:
    """A lamp from which to solve the wavelengths."""

    counted: BinnedExposure
    atlas: Atlas
    degree: int | None
    residual_limit: float | None
    solver: str
    workers: Workers
    sag: float

    def solve(self, fiber: int, response: FiberResponse) -> FiberWavelengths:
        """Sort the lamp with this response, and solve."""
        fibers = slice(fiber, fiber + 1)
        tracked = follow_gain(
            self.counted,
            response.msf,
            response.rate[np.newaxis],
            self.workers,
            sag=self.sag,
            fibers=fibers,
        )
        lamp = tracked.counted.sort(tracked.msf, self.workers, fibers=fibers)
        triggers = self.counted.histograms.total[fibers]
        check_same_detector(self.counted.exposure, lamp, triggers, "the flat")
        tracked.warn()
        usable = lamp.quality[0] == 0
        solution = solve_wavelengths(
            np.where(usable, lamp.counts[0], 0),
            np.fmax(lamp.variance[0], LEAST_VARIANCE),
            usable,
            self.counted.instrument,
            self.atlas,
            response=np.nan_to_num(response.rate),
            degree=self.degree,
            residual_limit=self.residual_limit,
            solver=self.solver,
        )
        return FiberWavelengths(solution, np.where(usable, lamp.counts[0], np.nan))


@dataclass(frozen=True)
class ReusedLamp:
    """A calibration whose wavelengths are kept."""

    calibration: Calibration

    def solve(self, fiber: int, response: FiberResponse) -> FiberWavelengths:
        """Return the stored solution, if the new flat's orders are numbered like the old one's."""
        old = self.calibration
        before, now = (
            np.sqrt(np.nan_to_num(rate).clip(0)) for rate in (old.flat_rate[fiber], response.rate)
        )
        moved = max(np.sum(before[1:] * now[:-1]), np.sum(before[:-1] * now[1:]))
        if moved > np.sum(before * now):
            raise CalibrationError(
                "The new flat's orders do not light up like those of the calibration whose "
                "wavelengths are reused, so their numbers are in doubt. Give a lamp as well."
            )
        return FiberWavelengths(old.solutions[fiber], old.lamp_counts[fiber])


def calibrate_fiber(
    fiber: int, flat: NewFlat | ReusedFlat, lamp: NewLamp | ReusedLamp, instrument: Instrument
) -> tuple[FiberResponse, FiberWavelengths, CalibrationError | None]:
    """Return the first numbering of the orders under which the lamp solves.

    If there is none, return the likeliest without wavelengths, and the cause.
    """
    failures = []
    try:
        for response in flat.responses(fiber):
            try:
                return response, lamp.solve(fiber, response), None
            except CalibrationError as refusal:
                failures.append((response, refusal))
    except CalibrationError as refusal:
        failures.append((flat.fallback(fiber), refusal))
    return failures[0][0], _unsolved(instrument), failures[0][1]


def _unsolved(instrument: Instrument) -> FiberWavelengths:
    """Return the design's wavelengths, as wholly uncertain, for a fiber with no solution."""
    pixels = instrument.detector.pixels
    solution = WavelengthSolution(
        geometry.order_times_wavelength(instrument, geometry.pixel_centers(instrument)),
        uncertainty=np.full(pixels, np.inf),
        extrapolated=np.ones(pixels, dtype=bool),
        lines=np.zeros(0, LINE_DTYPE),
        rms=np.nan,
        shift=0.0,
        scale=1.0,
        reversed=False,
        degree=0,
        atlas="",
    )
    return FiberWavelengths(solution, np.full(instrument.shape[1:], np.nan))
