"""Calibrating one fiber: peaks from the flat, wavelengths from the lamp, line shapes from both."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import tee

import numpy as np

from momos.calibration import false_counts, line_shapes
from momos.calibration.calibration import Calibration
from momos.calibration.disagreement import Comparison
from momos.calibration.exposures import BinnedExposure
from momos.calibration.false_counts import Dark
from momos.calibration.flat.fit import FlatHistograms, check_misfit, fit_fiber, unfitted_fiber
from momos.calibration.tracking import Tracked, follow_gain
from momos.calibration.wavelength.solution import LINE_DTYPE, WavelengthSolution
from momos.calibration.wavelength.solve import solve_wavelengths
from momos.errors import CalibrationError
from momos.instrument import Instrument, geometry
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response.sorter import Sorter
from momos.response.sorting import LEAST_VARIANCE
from momos.response.spread_function import SpreadFunction, select_fiber
from momos.sources.atlas import Atlas

#: Until the lines' shape is learnt, this share of a pixel's photons may be in the wrong order.
_GHOSTS = 0.02


@dataclass(frozen=True)
class FiberResponse:
    """One fiber's MSF, and its flat in photons a second, (order, pixel)."""

    msf: SpreadFunction
    rate: np.ndarray
    rate_error: np.ndarray
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class FiberWavelengths:
    """One fiber's wavelength solution, and the sorted lamp that gave it."""

    solution: WavelengthSolution
    lamp_counts: np.ndarray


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

    def tracked(self, fibers: slice, response: FiberResponse) -> Tracked:
        """Follow the lamp's gains in the one fiber that has this response."""
        msf, rate = response.msf, response.rate[np.newaxis]
        return follow_gain(self.counted, msf, rate, self.workers, sag=self.sag, fibers=fibers)

    def solve(self, fiber: int, response: FiberResponse, rough: bool = False) -> FiberWavelengths:
        """Sort the lamp with this response, and solve. A `rough` one is known to fit badly."""
        fibers = slice(fiber, fiber + 1)
        tracked = self.tracked(fibers, response)
        lamp = tracked.counted.sort(tracked.msf, self.workers, fibers=fibers)
        triggers = self.counted.histograms.total[fibers]
        usable, variance = lamp.quality[0] == 0, np.fmax(lamp.variance[0], LEAST_VARIANCE)
        if rough:
            usable = (lamp.quality[0] & ~Quality.MISFIT == 0) & np.isfinite(lamp.counts[0])
            variance += (_GHOSTS * (triggers - np.nan_to_num(lamp.counts[0]))) ** 2
        else:
            Comparison(tracked.counted, tracked.msf, lamp, "the flat", fiber).check_same_detector()
            tracked.warn()
        solution = solve_wavelengths(
            np.where(usable, lamp.counts[0], 0),
            variance,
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

    def solve(self, fiber: int, response: FiberResponse, rough: bool = False) -> FiberWavelengths:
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


Lamp = NewLamp | ReusedLamp


@dataclass(frozen=True)
class NewFlat:
    """A flat from which to fit the MSF, with the exposures that help.

    Attributes
    ----------
    unlisted : (int, int)
        How many orders to model below those that the instrument lists, and above.
    learns : bool
        Whether the lines may take a tabulated shape. If not, the lamp is solved roughly.
    """

    counted: BinnedExposure
    flat: FlatHistograms
    paper: bool
    workers: Workers
    dark: Dark | None = None
    lasers: Sequence[BinnedExposure] = field(default_factory=tuple)
    unlisted: tuple[int, int] = (0, 0)
    learns: bool = True
    _likeliest: dict[tuple[int, int], Iterator[FiberResponse]] = field(default_factory=dict)

    @property
    def modelled(self) -> Instrument:
        """The instrument with every order that is modelled."""
        instrument, (below, above) = self.counted.instrument, self.unlisted
        first, last = instrument.spectrograph.orders
        if below or above:
            return instrument.replace({"spectrograph.orders": [first - below, last + above]})
        return instrument

    def first_look(self) -> SpreadFunction | None:
        """Return the first fiber's likeliest simple MSF, if any; `responses` starts with it."""
        fits, kept = tee(self._fits(0))
        try:
            msf = next(fits).msf
        except CalibrationError:
            return None
        self._likeliest[self.unlisted] = kept
        return msf

    def responses(self, fiber: int) -> Iterable[FiberResponse]:
        """Return the response under each numbering of the orders, the likeliest first."""
        if fiber == 0 and self.unlisted in self._likeliest:
            return copy(self._likeliest[self.unlisted])
        return self._fits(fiber)

    def _fits(self, fiber: int) -> Iterator[FiberResponse]:
        for msf in fit_fiber(
            self.flat, fiber, self.modelled, paper=self.paper, workers=self.workers
        ):
            yield self._response(fiber, false_counts.with_dark(msf, self.dark, fiber))

    def complete(
        self, fiber: int, response: FiberResponse, lamp: Lamp, likeliest: bool
    ) -> tuple[FiberResponse, FiberWavelengths]:
        """Solve the lamp under one of the `responses`, and learn the lines' shape if need be."""
        if not self.learns:
            return response, lamp.solve(fiber, response, rough=True)
        evidence = self._evidence(fiber, response, lamp)
        rough = line_shapes.simple_misfit(evidence, None) > 0
        try:
            if not rough:
                check_misfit(response.msf, self.modelled)
            wavelengths = lamp.solve(fiber, response, rough)
        except CalibrationError:
            if not (rough and likeliest):
                raise
            # The simple shape's ghosts may have hidden the lines.
            response = self._learn(fiber, evidence, lamp, None, np.ones(len(evidence.msf.energy)))
            wavelengths = lamp.solve(fiber, response)
        design = geometry.pixel_centers(self.modelled)
        found = wavelengths.solution.order_times_wavelength
        stretch = geometry.order_times_wavelength(self.modelled, design) / found
        lines = None
        if isinstance(lamp, NewLamp):
            lines = line_shapes.expected_lines(lamp.atlas, found, self.modelled, evidence)
        if rough or (lines is not None and line_shapes.simple_misfit(evidence, lines)):
            response = self._learn(fiber, evidence, lamp, lines, stretch)
            wavelengths = lamp.solve(fiber, response)
        return response, wavelengths

    def fallback(self, fiber: int) -> FiberResponse:
        """Return the response of a fiber that could not be calibrated."""
        msf = false_counts.with_dark(
            unfitted_fiber(self.flat, fiber, self.modelled), self.dark, fiber
        )
        unknown = np.full(self.counted.instrument.shape[1:], np.nan)
        return FiberResponse(msf.without_orders(*self.unlisted), unknown, unknown)

    def _response(self, fiber: int, modelled: SpreadFunction) -> FiberResponse:
        msf = modelled.without_orders(*self.unlisted)
        result = self.counted.sort(msf, self.workers, fibers=slice(fiber, fiber + 1))
        error = np.sqrt(np.maximum(result.variance[0], LEAST_VARIANCE))
        live_time = self.counted.histograms.live_time
        return FiberResponse(msf, result.counts[0] / live_time, error / live_time)

    def _evidence(self, fiber: int, response: FiberResponse, lamp: Lamp) -> line_shapes.Evidence:
        msf, own = response.msf.every_order(), slice(fiber, fiber + 1)

        def sorter(exposure: BinnedExposure) -> Sorter:
            counted = exposure.histograms
            counts, triggers = counted.counts[own], counted.total[own]
            return Sorter(msf, counts, triggers, self.modelled.orders, exposure.clock[own])

        flat, arc = (
            sorter(self.counted),
            sorter(lamp.tracked(own, response).at_flat_gain(own))
            if isinstance(lamp, NewLamp)
            else None,
        )
        background = msf.dark
        if background is None and arc is not None:
            background = false_counts.between_lines(arc, flat, self.workers)
        names = [laser.exposure.name for laser in self.lasers]
        lasers = list(map(sorter, self.lasers))
        return line_shapes.Evidence(flat, arc, lasers, names, background, self.workers)

    def _learn(
        self,
        fiber: int,
        evidence: line_shapes.Evidence,
        lamp: Lamp,
        lines: np.ndarray | None,
        stretch: np.ndarray,
    ) -> FiberResponse:
        kept = None
        notes: tuple[str, ...] = ()
        if isinstance(lamp, ReusedLamp) and not self.lasers:
            # The old lamp showed more of the lines' shape than a flat alone can.
            tables = lamp.calibration.msf.tables
            kept = tables[fiber] if tables else None
            notes = () if kept else (_FROM_FLAT_ALONE,)
        msf = line_shapes.learn_shape(
            evidence, self.flat, fiber, lines=lines, stretch=stretch, kept=kept, paper=self.paper
        )
        check_misfit(msf or evidence.msf, self.modelled)
        if msf is None:
            return self._response(fiber, evidence.msf)
        if evidence.background is not msf.dark:
            notes += (_WITHOUT_DARK,)
        return replace(self._response(fiber, msf), notes=notes)


_FROM_FLAT_ALONE = (
    "The lines' shape is learnt from the flat alone, which cannot tell one order's wings from "
    "another's light. Faint orders beside bright ones are less sure; give `lamp` or `lasers` too."
)
_WITHOUT_DARK = (
    "The lamp shows false counts, which cannot be told from the lines' floor near the threshold. "
    "Each order's total may be a few per cent off; give a dark exposure as `dark`."
)


@dataclass(frozen=True)
class ReusedFlat:
    """A calibration whose MSF is kept, and a dark to add to it."""

    calibration: Calibration
    dark: Dark | None = None

    def responses(self, fiber: int) -> Iterable[FiberResponse]:
        """Yield the one response there is."""
        yield self.fallback(fiber)

    def complete(
        self, fiber: int, response: FiberResponse, lamp: Lamp, likeliest: bool
    ) -> tuple[FiberResponse, FiberWavelengths]:
        """Solve the lamp."""
        return response, lamp.solve(fiber, response)

    def fallback(self, fiber: int) -> FiberResponse:
        """Return the stored response."""
        old = self.calibration
        msf = false_counts.with_dark(select_fiber(old.msf, fiber), self.dark, fiber)
        return FiberResponse(msf, old.flat_rate[fiber], old.flat_rate_error[fiber])


def calibrate_fiber(
    fiber: int, flat: NewFlat | ReusedFlat, lamp: Lamp, instrument: Instrument
) -> tuple[FiberResponse, FiberWavelengths, CalibrationError | None]:
    """Return the first numbering of the orders under which the lamp solves.

    If there is none, return the likeliest without wavelengths, and the cause.
    """
    failures: list[tuple[FiberResponse, CalibrationError]] = []
    try:
        for response in flat.responses(fiber):
            try:
                return *flat.complete(fiber, response, lamp, likeliest=not failures), None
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
