"""From a match to the final lines and curve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from momos.calibration.wavelength import pyreduce_adapter
from momos.calibration.wavelength.curve import DispersionCurve, Lines, fit_curve, measure_lines
from momos.calibration.wavelength.matching import Catalog, Match
from momos.calibration.wavelength.peaks import Peaks
from momos.calibration.wavelength.profiles import Arc
from momos.calibration.wavelength.verdict import MIN_LINES
from momos.errors import CalibrationError
from momos.instrument import geometry
from momos.instrument.instrument import Instrument
from momos.units import FWHM_PER_SIGMA

_LIGHT_SPEED = 299_792.458  # km/s
_LONGER = "Expose the lamp for longer"


@dataclass(frozen=True)
class Fit:
    """The identified lines, which of them were used, and the curve through those."""

    lines: Lines
    used: np.ndarray
    curve: DispersionCurve


def settle(arc: Arc, peaks: Peaks, catalog: Catalog, match: Match) -> Fit:
    """Measure the lines and fit the curve, again while a better curve may find more of them."""
    place: Callable[[np.ndarray], np.ndarray] = match.place
    for _ in range(4):
        lines = measure_lines(arc, peaks, catalog, place)
        _require(len(lines.place), None, "could be measured", _LONGER)
        curve = fit_curve(lines, place(lines.peaks.position), arc.pixels)
        moved = np.abs(curve.place(peaks.position) - place(peaks.position))
        place = curve.place
        if np.all(moved < 0.15 * peaks.sigma):
            break
    return Fit(lines, curve.trusted, curve)


def apply_limit(trial: Fit, instrument: Instrument, degree: int | None, limit: float | None) -> Fit:
    """Have PyReduce drop the lines past a limit in km/s, and fit the rest by their weights.

    PyReduce weighs all lines alike, so its own curve is the noisier. It serves as a check.
    """
    lines, used, pixels = trial.lines, trial.used.copy(), trial.curve.pixels
    position = lines.peaks.position
    _require(used.sum(), degree, "agree on a curve", _LONGER)
    limit = limit or _half_width(lines.peaks, instrument)
    within = f"lie within {limit:.3g} km/s of the curve", "Raise the residual limit"

    def ratio(curve: DispersionCurve) -> np.ndarray:
        listed = geometry.order_times_wavelength(instrument, lines.place)
        return listed / geometry.order_times_wavelength(instrument, curve.place(position))

    check = np.ones(len(used))
    used[trial.used], check[trial.used] = pyreduce_adapter.reject_lines(
        2 * position[used] / pixels - 1,
        ratio(trial.curve)[used],
        degree or trial.curve.degree,
        limit,
    )
    while True:
        _require(used.sum(), degree, *within)
        curve = fit_curve(lines[used], trial.curve.place(position[used]), pixels, degree)
        miss = used * np.abs(ratio(curve) - 1) * _LIGHT_SPEED
        if miss.max() <= limit:
            break
        used[miss.argmax()] = False
    apart = (check * ratio(curve) / ratio(trial.curve) - 1)[used] * _LIGHT_SPEED
    if not np.sqrt(np.mean(apart**2)) < limit:
        raise CalibrationError(
            "PyReduce's fit of the lamp's lines disagrees with the weighted one. Leave the degree "
            "and the residual limit out, or expose the lamp for longer."
        )
    return Fit(lines, used, curve)


def _half_width(peaks: Peaks, instrument: Instrument) -> float:
    """Return half a line's FWHM in km/s."""
    width = np.median(peaks.sigma) * FWHM_PER_SIGMA / 2
    ends = instrument.detector.pixels / 2 + np.array([0, width])
    low, high = geometry.order_times_wavelength(instrument, ends)
    return float(_LIGHT_SPEED * (high / low - 1))


def _require(number: int, degree: int | None, which: str, remedy: str) -> None:
    needed = max(MIN_LINES, (degree or 0) + 3)
    if number < needed:
        lower = ", or lower the degree" if needed > MIN_LINES else ""
        raise CalibrationError(
            f"Too few lines: {number} {which}, and {needed} are needed. {remedy}{lower}."
        )
