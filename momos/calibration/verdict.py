"""Whether to trust a calibration: the criteria, and how each fiber meets them."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from momos.calibration.calibration import Calibration
from momos.quality import Quality
from momos.response import model
from momos.response.spread_function import select_fiber
from momos.units import FWHM_PER_SIGMA

_STEP = 1e-4


def resolving_power(calibration: Calibration, fiber: int) -> np.ndarray:
    """Return R_MKID: the energy of the reference wavelength over each peak's FWHM in energy."""
    shape, energy = calibration.msf.shape[fiber], calibration.msf.energy
    rise = model.centers(shape, energy + _STEP) - model.centers(shape, energy - _STEP)
    own = (1 + energy) * rise / (2 * _STEP) / (FWHM_PER_SIGMA * model.sigmas(shape, energy))
    to_reference = (
        calibration.wavelength[fiber] / calibration.instrument.detector.reference_wavelength
    )
    return _usable_only(own.T * to_reference.to_value(""), calibration, fiber)


def bleed(calibration: Calibration, fiber: int) -> np.ndarray:
    """Return the share of each order's photons that fall between another order's boundaries."""
    return _usable_only(select_fiber(calibration.msf, fiber).bleed()[0], calibration, fiber)


def flat_light(calibration: Calibration, fiber: int) -> np.ndarray:
    """Return the flat's rate, with that of flagged samples taken from their neighbours."""
    rate, quality = calibration.flat_rate[fiber], calibration.msf.quality[fiber]
    # An order too faint to place still has its rate measured.
    measured = (quality & ~int(Quality.UNLIT) == 0) & np.isfinite(rate)
    light, pixels = np.zeros(rate.shape), np.arange(rate.shape[1])
    for index, known in enumerate(measured):
        if known.any():
            light[index] = np.interp(pixels, pixels[known], rate[index, known]).clip(0)
    return light


def flagged(calibration: Calibration, fiber: int) -> dict[Quality, np.ndarray]:
    """Return the samples that carry each flag that occurs."""
    quality = calibration.quality[fiber]
    return {flag: marked for flag in Quality if (marked := quality & int(flag) != 0).any()}


def _usable_only(values: np.ndarray, calibration: Calibration, fiber: int) -> np.ndarray:
    return np.where(calibration.quality[fiber] == 0, values, np.nan)


class Grade(IntEnum):
    """From best to worst."""

    PASS = 0
    CAUTION = 1
    FAIL = 2


@dataclass(frozen=True)
class Criterion:
    """A measure, the values past which it earns caution and fails, and what to do then."""

    name: str
    meaning: str
    caution: float
    fail: float
    form: str
    remedy: str

    @property
    def side(self) -> str:
        """The side of the limits that is bad."""
        return "over" if self.fail > self.caution else "under"

    def grade(self, value: float) -> Grade:
        """Grade a value. One that could not be measured fails."""
        sign = np.sign(self.fail - self.caution)
        if not sign * value <= sign * self.fail:
            return Grade.FAIL
        return Grade.CAUTION if sign * value > sign * self.caution else Grade.PASS

    def show(self, value: float) -> str:
        """Write a value with its unit."""
        return self.form.format(value) if np.isfinite(value) else "unknown"


USABLE = Criterion(
    "Usable share",
    "The share of the flat's light that falls on samples with no flag.",
    0.9,
    0.6,
    "{:.1%}",
    "Flagged samples leave gaps in every spectrum; the flag counts give the reasons.",
)
GOODNESS = Criterion(
    "Goodness of fit",
    "The median pixel's deviance over its expected value; 1 is perfect.",
    1.5,
    3.0,
    "{:.2f}",
    "The peaks are not the model's shape, so bright orders may leave ghosts in faint ones. "
    "Check the flat for pile-up and drift.",
)
BLEED = Criterion(
    "Bleed",
    "The mean share of an order's photons between another order's boundaries.",
    0.15,
    0.30,
    "{:.2%}",
    "The detector barely parts the orders, so their errors are large and correlated.",
)
LINES = Criterion(
    "Lamp lines",
    "The number used in the wavelength solution.",
    15,
    8,
    "{:.0f}",
    "Expose the lamp for longer, or use one with more lines.",
)
SCATTER = Criterion(
    "Line residuals",
    "Their weighted RMS about the solution.",
    0.15,
    0.3,
    "{:.3f} pixel",
    "Check that the atlas is the lamp's own and in the right medium, and the degree if you set it.",
)
UNCERTAINTY = Criterion(
    "Wavelength uncertainty",
    "The solution's 1σ, as an RMS over the flat's light.",
    0.08,
    0.25,
    "{:.3f} pixel",
    "Expose the lamp for longer, or use one with more lines.",
)
EXTRAPOLATED = Criterion(
    "Extrapolated share",
    "The share of the flat's light beyond the outermost lamp lines.",
    0.25,
    0.6,
    "{:.1%}",
    "Use a lamp with lines nearer the ends of the array.",
)


@dataclass(frozen=True)
class Finding:
    """One criterion as one fiber meets it."""

    criterion: Criterion
    value: float

    @property
    def grade(self) -> Grade:
        """How well the criterion is met."""
        return self.criterion.grade(self.value)

    @property
    def reason(self) -> str:
        """A sentence on a criterion that is not met, and the remedy."""
        criterion = self.criterion
        limit = criterion.fail if self.grade is Grade.FAIL else criterion.caution
        return (
            f"{criterion.name}: {criterion.show(self.value)}, {criterion.side} the limit of "
            f"{criterion.show(limit)}. {criterion.remedy}"
        )


def examine(calibration: Calibration, fiber: int) -> list[Finding]:
    """Measure one fiber by every criterion."""
    solution, usable = calibration.solutions[fiber], calibration.quality[fiber] == 0
    light = flat_light(calibration, fiber)
    by_pixel = light.sum(axis=0)
    goodness = calibration.msf.goodness[fiber]
    goodness = goodness[np.isfinite(goodness)]
    values = {
        USABLE: _mean(usable, light) if usable.any() else 0.0,
        GOODNESS: np.median(goodness) if goodness.size else np.nan,
        BLEED: _mean(bleed(calibration, fiber), usable),
        LINES: solution.lines["used"].sum(),
        _widened(SCATTER, calibration): solution.rms,
        _widened(UNCERTAINTY, calibration): np.sqrt(_mean(solution.uncertainty**2, by_pixel)),
        EXTRAPOLATED: _mean(solution.extrapolated, by_pixel),
    }
    return [Finding(criterion, float(value)) for criterion, value in values.items()]


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    counted = weights > 0
    return float(np.average(values[counted], weights=weights[counted])) if counted.any() else np.nan


def _widened(criterion: Criterion, calibration: Calibration) -> Criterion:
    """Take limits in pixels as limits in a line's σ, where that is wider than a pixel."""
    instrument = calibration.instrument
    step = np.diff(np.log(instrument.wavelength[0].value)).mean()
    sigma = max(1 / (instrument.spectrograph.resolving_power * FWHM_PER_SIGMA * step), 1)
    return replace(criterion, caution=sigma * criterion.caution, fail=sigma * criterion.fail)


@dataclass(frozen=True)
class Verdict:
    """A calibration's grade, as a sentence too, with its reasons and each fiber's findings."""

    grade: Grade
    headline: str
    reasons: list[str]
    findings: list[list[Finding]]


def judge(calibration: Calibration) -> Verdict:
    """Give a calibration its worst fiber's grade, and caution at best if it was warned of."""
    findings = [examine(calibration, fiber) for fiber in range(len(calibration.quality))]
    grades = [max(finding.grade for finding in own) for own in findings]
    grade = max(*grades, Grade.CAUTION if calibration.notes else Grade.PASS)
    reasons = [
        f"Fiber {fiber}: {reason}" if len(findings) > 1 else reason
        for fiber, own in enumerate(findings)
        for reason in _reasons(own)
    ]
    reasons += [f"Warning when it was made: {note}" for note in calibration.notes]
    headline = "Use this calibration with care" if grade else "Trust this calibration"
    if failed := [str(fiber) for fiber, own in enumerate(grades) if own is Grade.FAIL]:
        which = f"fiber{'s' * (len(failed) > 1)} {', '.join(failed)} of "
        headline = f"Do not trust {which * (len(failed) < len(grades))}this calibration"
    return Verdict(grade, headline, reasons, findings)


def _reasons(findings: list[Finding]) -> list[str]:
    if findings[0].value == 0:
        return ["No sample is usable."]
    worst_first = sorted(findings, key=lambda finding: -finding.grade)
    return [finding.reason for finding in worst_first if finding.grade is not Grade.PASS]
