"""The smooth correction to the design's geometry, its degree and its uncertainty.

Many models are fitted at once: each degree, with bends of several sizes, and several floors under
the lines' errors. The likeliest degree gives the curve. All of them, weighted by their evidence,
give its uncertainty, which so includes the bends that the lines are too few to rule out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from momos.calibration.wavelength.matching import Catalog
from momos.calibration.wavelength.peaks import Peaks, expected_sigma
from momos.calibration.wavelength.profiles import ROOT_TWO_PI, Arc, Blends, fit_profiles

_BLEND_LINES = 10
_MOST_LINES = 400


@dataclass(frozen=True)
class Lines:
    """Peaks, each at the position of its chief line, with that line's place and atlas index.

    `chance` is the density, per pixel of residual, of a peak that only happens to be near its line.
    """

    peaks: Peaks
    place: np.ndarray
    line: np.ndarray
    chance: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "Lines":
        return Lines(*(column[index] for column in vars(self).values()))


def measure_lines(
    arc: Arc, peaks: Peaks, catalog: Catalog, place: Callable[[np.ndarray], np.ndarray]
) -> Lines:
    """Fit each peak that lies on the atlas as the blend of lines that the atlas puts there."""
    peaks = peaks.brightest(_MOST_LINES)
    index, offset = catalog.neighbours(peaks.row, place(peaks.position), 24)
    offset /= (place(peaks.position + 0.5) - place(peaks.position - 0.5))[:, None]
    listed = np.abs(offset).min(axis=1) < 1.2 * peaks.sigma + 2 * peaks.error
    index, offset, strength = _nearest_strong(catalog, index, offset, peaks.sigma)
    blends = _expect(arc, peaks, offset, strength, listed)
    sigma = peaks.sigma
    for sigma_spread in (0.15, 0.05):
        fit = fit_profiles(arc, peaks.row, peaks.position, sigma, blends, sigma_spread)
        seen = replace(peaks, sigma=fit.sigma, error=fit.shift_error)
        sigma = expected_sigma(seen, arc.counts.shape, float(np.median(sigma)))
    lines = offset.shape[1]
    closeness = np.exp(-0.5 * (offset / sigma[:, None]) ** 2)
    chief = np.arange(len(peaks)), (fit.counts[:, :lines] * closeness).argmax(axis=1)
    position = blends.position[chief] + fit.shift
    good = listed & (fit.counts[chief] > 0) & (closeness[chief] > 0.1) & (fit.shift_error < sigma)
    measured = Peaks(peaks.row, position, fit.shift_error, sigma, fit.counts[chief])
    good &= (position > 0) & (position < arc.pixels)
    entry = index[chief]
    chance = (1 / peaks.share_like_each(listed) - 1) / np.maximum(catalog.odds[entry], 2 * sigma)
    return Lines(measured, catalog.place[entry], catalog.line[entry], chance)[good]


def _nearest_strong(
    catalog: Catalog, index: np.ndarray, offset: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep the neighbours that bear most on each peak. Those out of reach get no strength."""
    distance = np.abs(offset) / sigma[:, None]
    strength = np.where(distance < 7, catalog.strength[index], 0)
    bearing = np.sqrt(strength) * np.exp(-(distance**2) / 8)
    number = min(_BLEND_LINES, (strength > 0).sum(axis=1).max())
    keep = np.arange(len(index))[:, None], np.argsort(-bearing, axis=1, kind="stable")[:, :number]
    return index[keep], np.where(strength > 0, offset, 1e3)[keep], strength[keep]


def _expect(
    arc: Arc, peaks: Peaks, offset: np.ndarray, strength: np.ndarray, listed: np.ndarray
) -> Blends:
    """Share each peak's counts among its lines, and add its neighbours that the atlas lacks."""
    distance = np.abs(offset) / peaks.sigma[:, None]
    total = np.maximum((strength * np.exp(-(distance**2) / 4)).sum(axis=1), 1e-300)
    scatter = _strength_scatter(peaks.row[listed], peaks.counts[listed] / total[listed])
    position = peaks.position[:, None] + offset
    pixel = np.clip(position, 0, arc.pixels - 1).astype(int)
    there = np.maximum(arc.counts[peaks.row[:, None], pixel], 0)
    there = there * ROOT_TWO_PI * peaks.sigma[:, None]
    counts = strength / total[:, None] * peaks.counts[:, None] * listed[:, None]
    # A line that stands clear of the peak may be as bright as the spectrum is there.
    spread = np.hypot(scatter * counts, there * ((distance > 2.5) & (strength > 0)))
    beside = np.add.outer(np.arange(len(peaks)), np.arange(-1, 2)).clip(0, len(peaks) - 1)
    strangers = peaks.counts[beside] * ~listed[beside] * (peaks.row[beside] == peaks.row[:, None])
    return Blends(
        np.hstack([position, peaks.position[beside]]),
        np.hstack([counts, strangers]),
        np.hstack([spread, strangers]),
    )


def _strength_scatter(row: np.ndarray, ratio: np.ndarray) -> float:
    """Return the share by which the lamp departs from the atlas between neighbouring lines."""
    steps = np.abs(np.diff(np.log(ratio)))[row[1:] == row[:-1]]
    if len(steps) < 8:
        return 1.0
    return float(np.clip(np.expm1(np.median(steps) / 0.954), 0.3, 3))


MAX_DEGREE = 7
_FLOORS = 0.004 * 1.7 ** np.arange(10)  # in line widths σ
_BEND_SIZES = (0.15, 1.0, 6.0)  # pixels
_FREE = 300.0  # pixels
#: Prior odds of each degree from 1. The design's own curve is exact for a mere shift or stretch.
_DEGREE_ODDS = np.array([0.7, 0.12, 0.12, 0.025, 0.025, 0.005, 0.005])
#: The share of lines that are as good as their errors, three times worse, and pulled by a blend.
_KINDS = np.array([0.88, 0.08, 0.04])


@dataclass(frozen=True)
class DispersionCurve:
    """Legendre coefficients in pixels, with their covariance, and the lines' part in them.

    `floor` is the error in pixels that the lines show beyond their own. `trusted` is false
    for outliers. `evidence` is the log likelihood of the lines, over all models.
    """

    correction: np.ndarray
    covariance: np.ndarray
    pixels: int
    degree: int
    floor: float
    trusted: np.ndarray
    evidence: float

    def place(self, position: np.ndarray) -> np.ndarray:
        """Return where the design puts the light that falls at some positions."""
        return position + _basis(position, self.pixels) @ self.correction

    def uncertainty(self, position: np.ndarray) -> np.ndarray:
        """Return the 1σ uncertainty of `place`."""
        basis = _basis(position, self.pixels)
        return np.sqrt(np.sum((basis @ self.covariance) * basis, axis=1))

    def with_polynomial(self, coefficients: np.ndarray) -> "DispersionCurve":
        """Return the curve with another's coefficients, less sure by as much as they differ."""
        correction = self.correction.copy()
        correction[: MAX_DEGREE + 1] = np.pad(coefficients, (0, MAX_DEGREE + 1 - len(coefficients)))
        apart = correction - self.correction
        covariance = self.covariance + np.outer(apart, apart)
        degree = len(coefficients) - 1
        return replace(self, correction=correction, covariance=covariance, degree=degree)


@dataclass(frozen=True)
class _Errors:
    """The variance of each kind of line, (kind, model, line), and the density of chance ones."""

    variance: np.ndarray
    chance: np.ndarray

    def judge(self, residual: np.ndarray, softening: float = 1) -> tuple[np.ndarray, ...]:
        """Return each residual's likelihood, the weight it merits, and its odds of a mistake."""
        kinds = np.exp(-0.5 * residual**2 / (softening * self.variance))
        kinds *= _KINDS[:, None, None] / np.sqrt(2 * np.pi * self.variance)
        total = kinds.sum(axis=0) + self.chance
        return total, (kinds / self.variance).sum(axis=0) / total, (kinds[2] + self.chance) / total


def fit_curve(
    lines: Lines, start: np.ndarray, pixels: int, degree: int | None = None
) -> DispersionCurve:
    """Fit the lines' places in the design against their positions, resisting outliers.

    `start` holds their places on a first curve.
    """
    position, sigma = lines.peaks.position, np.median(lines.peaks.sigma)
    degrees, priors, floors, log_odds = _models(degree)
    own = lines.peaks.error**2 + (floors[:, None] * sigma) ** 2
    errors = _Errors(np.stack([own, 9 * own, 9 * own + (0.7 * sigma) ** 2]), lines.chance)
    fits, covariances, evidence, mistaken = _fit(
        _basis(position, pixels), lines.place - position, lines.place - start, errors, priors
    )
    evidence += log_odds
    averaged = np.isfinite(evidence)
    total = float(np.logaddexp.reduce(evidence))
    belief = np.exp(evidence - total)
    if degree is None:
        degree = int(np.argmax(np.bincount(degrees, belief)))
        chosen = np.where(degrees == degree, belief, 0)
    else:
        likeliest = floors[np.argmax(belief)]
        chosen = (~averaged & (floors == likeliest)).astype(float)
    chosen /= chosen.sum()
    correction = chosen @ fits
    apart = fits - correction
    covariance = np.tensordot(belief, covariances, 1) + (apart.T * belief) @ apart
    floor, trusted = float(belief @ floors * sigma), chosen @ mistaken < 0.5
    return DispersionCurve(correction, covariance, pixels, degree, floor, trusted, total)


def _basis(position: np.ndarray, pixels: int) -> np.ndarray:
    return legendre.legvander(2 * position / pixels - 1, MAX_DEGREE)


def _models(fixed: int | None) -> tuple[np.ndarray, ...]:
    """Return each model's degree, prior σ of its terms, floor and prior log odds."""
    terms = np.arange(MAX_DEGREE + 1)
    shapes = []
    for degree, odds in enumerate(_DEGREE_ODDS, start=1):
        for size in _BEND_SIZES:
            prior = np.where(terms < 2, _FREE, size * 0.5 ** np.maximum(terms - 3, 0))
            shapes.append((degree, np.where(terms <= degree, prior, 1e-9), np.log(odds)))
    if fixed is not None:
        shapes.append((fixed, np.where(terms <= fixed, _FREE, 1e-9), -np.inf))
    degrees, priors, log_odds = (
        np.repeat(column, len(_FLOORS), axis=0) for column in zip(*shapes, strict=True)
    )
    return degrees, priors, np.tile(_FLOORS, len(shapes)), log_odds


def _fit(
    basis: np.ndarray, target: np.ndarray, first: np.ndarray, errors: _Errors, priors: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Fit every model by reweighted least squares, from the residuals `first`.

    Returns coefficients, covariances, log evidence, and each line's chance of being mistaken.
    """
    terms = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    scales = priors[:, :, None] * priors[:, None]
    residual = first
    for softening in (30, 10, 3, 1, 1, 1, 1):
        _, weight, _ = errors.judge(residual, softening)
        normal = (weight @ products).reshape(-1, terms, terms) * scales + np.eye(terms)
        covariances = np.linalg.inv(normal) * scales
        fits = (covariances @ ((weight * target) @ basis)[..., None])[..., 0]
        residual = target - fits @ basis.T
    likelihood, _, mistaken = errors.judge(residual)
    evidence = np.log(likelihood).sum(axis=1)
    evidence -= 0.5 * (np.linalg.slogdet(normal)[1] + np.sum((fits / priors) ** 2, axis=1))
    return fits, covariances, evidence, mistaken
