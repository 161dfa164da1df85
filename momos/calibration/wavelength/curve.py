"""The correction to the design's geometry: which terms it needs, and its uncertainty.

Many models are fitted at once: each degree, with bends of several sizes, with and without colour,
and several floors under the lines' errors. The likeliest kind gives the curve. All of them,
weighted by their evidence, give its uncertainty, which so includes the bends that the lines are
too few to rule out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from momos.calibration.wavelength.lines import Lines
from momos.calibration.wavelength.terms import MAX_DEGREE, POLYNOMIAL, Correction, Terms

_FLOORS = 0.004 * 1.7 ** np.arange(10)  # in line widths σ
_BEND_SIZES = (0.15, 1.0, 6.0)  # pixels
_FREE = 300.0  # pixels
#: Prior odds of each degree from 1. The design's own curve is exact for a mere shift or stretch.
_DEGREE_ODDS = np.array([0.7, 0.12, 0.12, 0.025, 0.025, 0.005, 0.005])
#: The sizes of colour term in pixels, and the (degree, bend size) and prior odds they are tried at.
_COLOR_SIZES = (0.3, 1.5)
_COLOR_BENDS = ((1, 1.0), (3, 0.5), (3, 6.0), (5, 6.0))
_COLOR_ODDS = 0.005
#: The share of lines that are as good as their errors, three times worse, and pulled by a blend.
_KINDS = np.array([0.88, 0.08, 0.04])


@dataclass(frozen=True)
class DispersionCurve(Correction):
    """A correction with its covariance, and the lines' part in it.

    `floor` is the error in pixels that the lines show beyond their own. `trusted` is false
    for outliers. `evidence` is the log likelihood of the lines, over all models.
    """

    covariance: np.ndarray
    degree: int
    colored: bool
    floor: float
    trusted: np.ndarray
    evidence: float

    def uncertainty(self, row: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
        """Return the 1σ uncertainty of `place`."""
        basis = self.terms.basis(row, coordinate)
        return np.sqrt(np.sum((basis @ self.covariance) * basis, axis=1))

    def with_polynomial(self, polynomial: np.ndarray) -> "DispersionCurve":
        """Return the curve with another's Legendre terms, less sure by as much as they differ."""
        coefficients = self.coefficients.copy()
        coefficients[POLYNOMIAL] = np.pad(polynomial, (0, MAX_DEGREE + 1 - len(polynomial)))
        apart = coefficients - self.coefficients
        covariance = self.covariance + np.outer(apart, apart)
        degree = len(polynomial) - 1
        return replace(self, coefficients=coefficients, covariance=covariance, degree=degree)


class _Models(NamedTuple):
    """Each model's degree, size of colour term, prior σ of its terms, prior log odds and floor."""

    degree: np.ndarray
    color: np.ndarray
    prior: np.ndarray
    log_odds: np.ndarray
    floor: np.ndarray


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


def fit_curve(lines: Lines, start: Correction, degree: int | None = None) -> DispersionCurve:
    """Fit the lines' places in the design against their positions, resisting outliers."""
    terms, peaks, sigma = start.terms, lines.peaks, np.median(lines.peaks.sigma)
    models = _models(terms, degree)
    own = peaks.error**2 + (models.floor[:, None] * sigma) ** 2
    errors = _Errors(np.stack([own, 9 * own, 9 * own + (0.7 * sigma) ** 2]), lines.chance)
    target = lines.place - terms.layout.position(peaks.position)
    fits, covariances, likelihood, mistaken = _fit(
        terms.basis(*peaks.at), target, lines.place - start.place(*peaks.at), errors, models.prior
    )
    evidence = likelihood + models.log_odds
    total = float(np.logaddexp.reduce(evidence))
    belief = np.exp(evidence - total)
    colored = bool(belief @ (models.color > 0) > 0.5)
    alike = (models.color > 0) == colored
    if degree is None:
        degree = int(np.argmax(np.bincount(models.degree, belief * alike)))
        chosen = belief * alike * (models.degree == degree)
    else:
        likeliest = models.floor[np.argmax(belief)]
        chosen = 1.0 * (np.isinf(models.log_odds) & alike & (models.floor == likeliest))
    chosen /= chosen.sum()
    correction = chosen @ fits
    apart = fits - correction
    covariance = np.tensordot(belief, covariances, 1) + (apart.T * belief) @ apart
    floor, trusted = float(belief @ models.floor * sigma), chosen @ mistaken < 0.5
    return DispersionCurve(terms, correction, covariance, degree, colored, floor, trusted, total)


def _models(terms: Terms, fixed: int | None) -> _Models:
    """List the models. Those of a `fixed` degree have no odds, and so no say in the uncertainty."""
    shapes = [(1, _FREE, 0.0, np.log(_DEGREE_ODDS[0] * len(_BEND_SIZES)))]
    for degree, odds in enumerate(_DEGREE_ODDS[1:], start=2):
        shapes += [(degree, size, 0.0, np.log(odds)) for size in _BEND_SIZES]
    if len(terms.instrument.orders) > 1:
        odds = np.log(_COLOR_ODDS * len(_BEND_SIZES))
        shapes += [(*bend, color, odds) for bend in _COLOR_BENDS for color in _COLOR_SIZES]
    if fixed is not None:
        shapes += [(fixed, _FREE, color, -np.inf) for color in (0.0, max(_COLOR_SIZES))]
    rows = []
    for degree, size, color, log_odds in shapes:
        power = np.arange(degree + 1)
        bends = np.where(power < 2, _FREE, size * 0.5 ** np.maximum(power - 3, 0))
        rows += [(degree, color, terms.prior(bends, color), log_odds, floor) for floor in _FLOORS]
    return _Models(*map(np.array, zip(*rows, strict=True)))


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
