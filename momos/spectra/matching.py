"""Sliding a template's lines along one fiber's counts, with the continuum left free.

A sample's mean is its response times a spline, plus the template's blurred lines times a depth.
A shift is ln λ as observed, less the template's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from momos.instrument import Instrument
from momos.sources import Source
from momos.sources.stars import Star
from momos.spectra.extraction import Extraction
from momos.spectra.noise import noise_of
from momos.spectra.projection import Projection

#: The continuum bends no faster than in this many line widths, nor in less of an order than this
#: share. In a faint spectrum each bend rests on this S/N.
_KNOT_WIDTHS, _MOST_KNOTS, _KNOT_SNR = 50, 60, 20
#: A template whose median is under this share of its mean is one of emission lines.
_MOSTLY_DARK = 0.2
#: A sample this many times the usual miss from the model is left out.
_OUTLIER = 6
#: So is a stretch of this many line widths whose χ² is half that many times the usual.
_STRETCH_WIDTHS = 15
_SIFTINGS, _MISFIT_SIGMAS = 3, 3
_MOST_STEPS, _SETTLED = 20, 0.01


class Template:
    """A source's lines, apart from its continuum, on the nodes of a projection."""

    def __init__(self, source: Source, projection: Projection, instrument: Instrument) -> None:
        from scipy.interpolate import CubicSpline

        self.projection = projection
        if isinstance(source, Star):
            # Where it has no data it is left out, so there is nothing to warn of.
            density = projection.density(source.photon_flux)
            self.lacking = projection.density(lambda e: ~source.covers(e) * np.diff(e)) > 0.01
        else:
            density = projection.density(lambda edges: source.photon_rate(edges, instrument))
            self.lacking = np.zeros(len(density), bool)
        density, known = np.where(self.lacking, 0, density), ~self.lacking
        mean = density.sum() / max(known.sum(), 1) or 1.0
        self.in_emission = bool(known.any() and np.median(density[known]) < _MOSTLY_DARK * mean)
        if self.in_emission:
            self.lines = density / mean
        else:
            sigma = _KNOT_WIDTHS * projection.fwhm / projection.step
            level = _smoothed(density, sigma) / _smoothed(1.0 * known, sigma).clip(1e-6)
            self.lines = known * (density - level) / level.clip(1e-3 * mean)
        self._nodes = np.arange(len(density))
        self._curve = CubicSpline(self._nodes, self.lines)

    def at(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the lines in each sample, and their derivative by the shift."""
        matrix, step = self.projection.matrix, self.projection.step
        place = (self._nodes - shift / step).clip(0, self._nodes[-1])
        return matrix @ self._curve(place), matrix @ self._curve(place, 1) / -step

    def covers(self, shift: float) -> np.ndarray:
        """Return the samples for which it has data."""
        lacking = np.interp(self._nodes - shift / self.projection.step, self._nodes, self.lacking)
        return self.projection.matrix @ lacking < 1e-4


def _smoothed(values: np.ndarray, sigma: float) -> np.ndarray:
    reach = min(int(5 * sigma) + 1, len(values))
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return _correlated(np.pad(values, reach), kernel / kernel.sum())


def _correlated(long: np.ndarray, short: np.ndarray) -> np.ndarray:
    """Return `numpy.correlate` of two long rows, by Fourier transform."""
    from scipy.fft import irfft, next_fast_len, rfft

    size = next_fast_len(len(long), real=True)
    return irfft(rfft(long, size) * rfft(short, size).conj(), size)[: len(long) - len(short) + 1]


class Match(NamedTuple):
    """A fitted shift and depth of the lines, and what each sample says of them.

    `information` is its part of the shift's inverse variance, and `pull` that times the further
    shift it asks for. `signal` is the χ² that the lines explain, and `share` is the most that this
    may be of the spectrum's real structure. `excess` is the misfit's variance over the noise's.
    """

    shift: float
    depth: float
    information: np.ndarray
    pull: np.ndarray
    signal: float
    share: float
    excess: float
    settled: bool


@dataclass(frozen=True)
class _Order:
    samples: np.ndarray
    splines: np.ndarray


class Matcher:
    """The `chosen` samples of a fiber, ready for a template on their projection."""

    def __init__(
        self, extraction: Extraction, fiber: int, chosen: np.ndarray, template: Template
    ) -> None:
        self.template = template
        self.counts = extraction.net.value[fiber][chosen]
        self.response = extraction.divide_flat().response.value[fiber][chosen]
        self.response = self.response / self.response.mean()
        self.slope, self.floor = (part[chosen] for part in noise_of(extraction, fiber))
        self.row = np.nonzero(chosen)[0]
        place, variance = (
            np.log(extraction.wavelength[fiber][chosen]),
            extraction.net.variance[fiber][chosen],
        )
        along = (place - place.min()) // (_STRETCH_WIDTHS * template.projection.fwhm)
        self.stretch = np.unique(along * len(chosen) + self.row, return_inverse=True)[1]
        self.orders = []
        for row in np.unique(self.row):
            own = np.flatnonzero(self.row == row)
            snr_squared = self.counts[own].sum() ** 2 / (variance[own].sum() + 1)
            widths = np.ptp(place[own]) / template.projection.fwhm
            knots = min(widths / _KNOT_WIDTHS, snr_squared / _KNOT_SNR**2)
            self.orders.append(_Order(own, _splines(place[own], knots)))
        # Each order's mean level weighs the first fit.
        level = np.bincount(self.row, self.counts).clip(1) / np.bincount(
            self.row, self.response
        ).clip(1e-30)
        self.level = self.response * level[self.row]
        weight = 1 / self._variance(self.level)
        self.continuum = self.counts - self._beyond(self.counts[:, None], 1.0, weight)[:, 0]

    def scan(self, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Return shifts within `reach`, and the σ at which the lines are seen at each."""
        projection, lines = self.template.projection, self.template.lines
        weight = 1 / self._variance(self.continuum)
        envelope, residual = self._envelope(self.continuum), self.counts - self.continuum
        if not self.template.in_emission:
            limit = _OUTLIER * self._usual_miss(residual, self.continuum)
            residual = residual.clip(-limit, limit)
        steps = int(reach / projection.step)
        blurred = _smoothed(lines, projection.fwhm / projection.step / np.sqrt(8 * np.log(2)))
        score, power = (
            _correlated(np.pad(nodes, steps), projection.matrix.T @ samples)[::-1]
            for nodes, samples in (
                (lines, weight * envelope * residual),
                (blurred**2, weight * envelope**2),
            )
        )
        power = power.clip(1e-3 * power.max() + 1e-300)
        return np.arange(-steps, steps + 1) * projection.step, score / np.sqrt(power)

    def fit(self, shift: float) -> Match:
        """Fit the shift, the depth and the continuum together, from a shift near the best."""
        template, continuum, depth, settled = self.template, self.continuum, 0.0, False
        kept = sound = template.covers(shift)
        mean, longest = continuum, template.projection.fwhm / 3
        for step in range(_MOST_STEPS):
            lines, slope = template.at(shift)
            envelope, weight = self._envelope(continuum), kept / self._variance(mean)
            shape = 1.0 if template.in_emission else (1 + depth * lines).clip(0.01)
            columns = np.column_stack([self.counts, envelope * lines, envelope * slope])
            columns[:, 0] -= depth * columns[:, 1] * template.in_emission
            free = self._beyond(columns, shape, weight)
            left, terms = free[:, 0], free[:, 1:]
            normal = terms.T @ (terms * weight[:, None])
            deeper, moved = np.linalg.lstsq(
                normal / (size := np.sqrt(np.diag(normal)) + 1e-300)[:, None] / size,
                terms.T @ (weight * left) / size,
            )[0] / size  # fmt: skip
            continuum = (columns[:, 0] - left - deeper * (columns - free)[:, 1]) / shape
            depth += deeper
            left = left - deeper * terms[:, 0]
            mean = self.counts - left
            if depth <= 0:
                break
            shift += np.clip(moved / depth, -longest, longest)
            left = left - moved * terms[:, 1]
            if step > _SIFTINGS and (settled := abs(moved) * size[1] < _SETTLED):
                break
            # The outliers are fixed early, or the fit might pass between two sets for ever.
            if 0 < step <= _SIFTINGS:
                # A stretch stays out, since nothing holds the continuum there any more.
                sound = sound & ~self._spoilt(depth * terms[:, 0], left, sound)
                kept = sound & (np.abs(left) < _OUTLIER * self._usual_miss(left, mean, sound))
        gradient = depth * (terms[:, 1] - terms[:, 0] * normal[0, 1] / (normal[0, 0] + 1e-300))
        share, excess = self._goodness(depth * terms[:, 0], left, kept)
        return Match(
            shift=float(shift),
            depth=float(depth),
            information=weight * gradient**2,
            pull=weight * gradient * left,
            signal=float(max(depth, 0) ** 2 * normal[0, 0]),
            share=share,
            excess=excess,
            settled=bool(settled),
        )

    def _spoilt(self, lines: np.ndarray, left: np.ndarray, covered: np.ndarray) -> np.ndarray:
        """Find stretches far worse than the rest, as at a step that no continuum can follow."""
        variance = self._variance(self.counts - left)
        weight = covered / (variance + self.slope**2)
        sums = [np.bincount(self.stretch, weight * each) for each in (left**2, lines**2, variance)]
        missed, explained, chance = sums
        lit = chance > 0.2 * chance.max()
        usual = max(np.median(missed[lit] / chance[lit]), 1)
        allowed = _OUTLIER / 2 * usual * (chance + _OUTLIER)
        return (missed > np.maximum(allowed, 2 * explained))[self.stretch]

    def _goodness(
        self, lines: np.ndarray, left: np.ndarray, kept: np.ndarray
    ) -> tuple[float, float]:
        """Return the `share` and `excess` of a match. A misfit that chance may give is none."""
        variance = self.slope * (self.counts - left).clip(0) + self.floor
        # One photon in the dark must not outweigh the lit samples.
        weight = kept / (variance + self.slope**2)
        chance = weight * variance
        fitted = sum(order.splines.shape[1] for order in self.orders) / kept.sum()
        misfit = weight @ left**2 - chance.sum() * (1 - fitted)
        doubt = np.sqrt(np.sum(2 * chance**2 + chance * weight * self.slope**2))
        explained, real = weight @ lines**2, misfit - _MISFIT_SIGMAS * doubt
        if real <= 0:
            return 1.0, 0.0
        return float(explained / (explained + real)), float(misfit / chance.sum())

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        # A continuum that dips to nothing by chance must not take all the weight.
        return self.slope * np.maximum(mean, 0.1 * self.level) + self.floor

    def _envelope(self, continuum: np.ndarray) -> np.ndarray:
        return self.response if self.template.in_emission else continuum.clip(0)

    def _usual_miss(
        self, residual: np.ndarray, mean: np.ndarray, used: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return the noise, or the scatter if that is more. One photon is never an outlier."""
        sigma = np.sqrt(self._variance(mean) + self.slope**2)
        return sigma * max(1, np.percentile(np.abs(residual / sigma)[used], 95) / 2)

    def _beyond(
        self, columns: np.ndarray, shape: np.ndarray | float, weight: np.ndarray
    ) -> np.ndarray:
        """Return what is left of each column once a continuum of this shape is fitted to it."""
        left, scale = columns.copy(), self.response * shape
        for order in self.orders:
            own, basis = order.samples, order.splines * scale[order.samples, None]
            weighted = basis.T * weight[own]
            left[own] -= basis @ np.linalg.lstsq(weighted @ basis, weighted @ columns[own])[0]
        return left


def _splines(place: np.ndarray, knots: float) -> np.ndarray:
    """Return B-splines with about this many knots. For less than one they are of lower degree."""
    from scipy.interpolate import BSpline

    spans = int(np.clip(np.ceil(knots), 1, _MOST_KNOTS))
    degree = 3 if knots > 1 else int(knots > 0.1)
    position = spans * (place - place.min()) / (np.ptp(place) * (1 + 1e-9) or 1)
    ends = np.arange(-degree, spans + degree + 1.0)
    return BSpline.design_matrix(position, ends, degree).toarray()
