"""From a match to the final lines and curve, by either of two solvers."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from momos.calibration.wavelength import pyreduce_adapter
from momos.calibration.wavelength.curve import DispersionCurve, fit_curve
from momos.calibration.wavelength.lines import Lines, Placer, measure_lines
from momos.calibration.wavelength.matching import Catalog, Match
from momos.calibration.wavelength.peaks import Peaks
from momos.calibration.wavelength.profiles import Arc
from momos.calibration.wavelength.terms import POLYNOMIAL, Correction
from momos.calibration.wavelength.verdict import MIN_LINES
from momos.errors import CalibrationError
from momos.instrument import geometry
from momos.instrument.instrument import Instrument
from momos.units import FWHM_PER_SIGMA

_LIGHT_SPEED = 299_792.458  # km/s
_LONGER = "Expose the lamp for longer"
#: A curve has settled when it moves no peak by this many line widths σ.
_SETTLED = 0.15
#: PyReduce fits one Gaussian to this many σ each side, so a line this much weaker may lie there.
_WINDOW_SIGMAS, _HARMLESS_STRENGTH = 3.0, 0.1
#: Lines less sure than this many σ only add noise to an unweighted fit, if it has plenty without.
_SHARP, _PLENTY = 0.05, 20


@dataclass(frozen=True)
class Fit:
    """The identified lines, which of them were used, and the curve through those."""

    lines: Lines
    used: np.ndarray
    curve: DispersionCurve


@dataclass(frozen=True)
class WeightedSolver:
    """Fits each peak as a blend, and the curve by the lines' weights. `limit` is in km/s."""

    instrument: Instrument
    degree: int | None
    limit: float | None

    def measure(self, arc: Arc, peaks: Peaks, catalog: Catalog, match: Match) -> Fit:
        """Measure the lines and fit a trial curve, again while a better one may find more."""
        before: Correction = match
        for _ in range(4):
            lines = self._lines(arc, peaks, catalog, before.place)
            _require(len(lines.place), None, "could be measured", _LONGER)
            curve = fit_curve(lines, before)
            moved = np.abs(curve.place(*peaks.at) - before.place(*peaks.at))
            before = curve
            if np.all(moved < _SETTLED * peaks.sigma):
                break
        return Fit(lines, curve.trusted, curve)

    def finish(self, trial: Fit) -> Fit:
        """Return the curve of the degree asked for, through the lines within the limit."""
        _require(trial.used.sum(), self.degree, "agree on a curve", _LONGER)
        half_width = np.median(trial.lines.peaks.sigma) * FWHM_PER_SIGMA / 2
        return self._within(trial, self.limit or half_width * self._pixel_speed)

    @property
    def _pixel_speed(self) -> float:
        """The width of the middle pixel, in km/s."""
        ends = self.instrument.detector.pixels / 2 + np.array([-0.5, 0.5])
        low, high = geometry.order_times_wavelength(self.instrument, ends)
        return float(_LIGHT_SPEED * np.log(high / low))

    def _lines(self, arc: Arc, peaks: Peaks, catalog: Catalog, place: Placer) -> Lines:
        return measure_lines(arc, peaks, catalog, place)

    def _within(self, trial: Fit, limit: float) -> Fit:
        lines, used, curve = trial.lines, trial.used.copy(), trial.curve
        listed = geometry.order_times_wavelength(self.instrument, lines.place)
        while True:
            self._require_within(used, limit)
            curve = fit_curve(lines[used], curve, self.degree)
            fitted = geometry.order_times_wavelength(self.instrument, curve.place(*lines.peaks.at))
            miss = used * np.abs(listed / fitted - 1) * _LIGHT_SPEED
            if miss.max() <= limit:
                return Fit(lines, used, curve)
            # Lines near the limit may come within it once the worst are gone.
            used &= miss <= max(limit, 0.8 * miss.max())

    def _require_within(self, used: np.ndarray, limit: float) -> None:
        within = f"lie within {limit:.3g} km/s of the curve"
        _require(used.sum(), self.degree, within, "Raise the residual limit")


class PyReduceSolver(WeightedSolver):
    """The paper's way: PyReduce centres each line, drops outliers and fits the polynomial.

    It weighs all lines alike and knows no blends, so it gets only bright lines that stand alone.
    The weighted fit of its centres supplies any gaps and colour terms, the degree if none is set,
    and the uncertainty.
    """

    def _lines(self, arc: Arc, peaks: Peaks, catalog: Catalog, place: Placer) -> Lines:
        index, offset = catalog.neighbours(peaks.row, place(*peaks.at), 6)
        distance = np.abs(offset) / peaks.sigma[:, None]
        strength = catalog.strength[index] * (distance < _WINDOW_SIGMAS)
        chief = np.arange(len(peaks)), strength.argmax(axis=1)
        alone = strength.sum(axis=1) < (1 + _HARMLESS_STRENGTH) * strength[chief]
        alone &= distance[chief] < 1
        enough = np.sort(peaks.error[alone])[:_PLENTY].max(initial=0)
        alone &= peaks.error <= np.maximum(_SHARP * peaks.sigma, enough)
        peaks, entry = peaks[alone], index[chief][alone]
        centers, position = np.arange(arc.pixels) + 0.5, np.zeros(len(peaks))
        for each, row in enumerate(peaks.row):
            near = np.abs(centers - peaks.position[each]) < _WINDOW_SIGMAS * peaks.sigma[each] + 1
            near &= arc.usable[row]
            position[each] = pyreduce_adapter.center_of(centers[near], arc.counts[row, near])
        chance = 0.1 / np.maximum(catalog.odds[entry], 2 * peaks.sigma)
        lines = Lines(
            replace(peaks, position=position), catalog.place[entry], catalog.line[entry], chance
        )
        return lines[np.abs(position - peaks.position) < peaks.sigma]

    def _within(self, trial: Fit, limit: float) -> Fit:
        lines, used, curve = trial.lines, trial.used.copy(), trial.curve
        degree, middle = self.degree or curve.degree, curve.pixels / 2
        # A place counted from here goes as m λ, so that PyReduce's residuals are velocities.
        origin = middle - _LIGHT_SPEED / self._pixel_speed
        terms, rest = curve.terms, slice(POLYNOMIAL.stop, None)
        place = lines.place - terms.basis(*lines.peaks.at)[:, rest] @ curve.coefficients[rest]
        used[trial.used], powers = pyreduce_adapter.fit_polynomial(
            terms.along(lines.peaks.position[used]), place[used] - origin, degree, limit
        )
        self._require_within(used, limit)
        powers[:2] += origin - middle, -terms.layout.length / 2
        return Fit(lines, used, curve.with_polynomial(legendre.poly2leg(powers)))


SOLVERS = {"weighted": WeightedSolver, "pyreduce": PyReduceSolver}


def _require(number: int, degree: int | None, which: str, remedy: str) -> None:
    needed = max(MIN_LINES, (degree or 0) + 3)
    if number < needed:
        lower = ", or lower the degree" if needed > MIN_LINES else ""
        raise CalibrationError(
            f"Too few lines: {number} {which}, and {needed} are needed. {remedy}{lower}."
        )
