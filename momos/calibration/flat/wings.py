"""Learning a tabulated line's wings from histograms of many pixels at once.

The wings start as an exponential tail and a level floor, each changing slowly with energy. Bumps
of two widths are added to their logarithm, and the data's evidence sets how large each kind may
be. So a plain line keeps a few parameters, while a shoulder or a second hump gets as many as it
needs. Newton's method moves the wings, the array's trend and every pixel together.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momos._ext import unmix
from momos._ext import wings as kernel
from momos.calibration.flat import population
from momos.calibration.flat.pixel_fits import Fitter, Prior
from momos.calibration.flat.population import Population
from momos.response import goodness, model, shapes
from momos.response.goodness import Goodness
from momos.response.model import SHAPE_SIZE, TAIL
from momos.response.shapes import FAR_HEIGHTS, NEAR_OFFSETS, TabulatedPeaks

NODES = 6
#: A typical pixel's ``tail`` and ``tail_length``, by which it scales the two wings.
USUAL_SCALES = np.array([0.2, np.log(4)])
#: The kernel's unknowns are this many points apart in the wings' tables.
_STRIDE = 10
_ROWS_A_TASK = 128
_MOST_STEPS = 25
#: No step changes a weight by more than this many e-folds.
_LONGEST_STEP = 1.5
_NOTHING = 1e-5
#: The fit ends when a step gains less than this much deviance, or this share of the misfit left.
_LEAST_GAIN, _LEAST_GAIN_SHARE = 8, 0.01
#: A kind of bump starts with the first of these sizes, and stays between the others.
_FIRST_SIZE, _LEAST_SIZE, _MOST_SIZE = 0.05, 0.005, 1.5

#: The plain line's terms, and how far each may be from its start: in all, and across the energies.
#                          tail length floor near_high far_high
_PLAIN_SCATTER = np.array([[3, 0.5, 3, 3, 3], [0.7, 0.4, 0.6, 0.7, 0.7]])
#: What lies above a peak dies away in this many σ, and in this share of its height.
_HIGH_SIDE = 3, 0.15


@dataclass(frozen=True)
class WingModel:
    """How a vector of parameters makes the weights of `TabulatedPeaks`.

    Attributes
    ----------
    first : ndarray
        The logs at which the plain line's terms start.
    blur : ndarray
        The core's σ over its height, at each node.
    """

    first: np.ndarray
    blur: np.ndarray

    @property
    def kinds(self) -> np.ndarray:
        """The kind of each parameter, from 1; 0 marks those whose prior is fixed."""
        plain = np.repeat([0, 1], _PLAIN_SCATTER.size)
        return np.concatenate([plain, *(np.full(len(b), 2 + n) for n, b in enumerate(self._bumps))])

    def logs(self, parameters: np.ndarray) -> np.ndarray:
        """Return the logs of the weights, (node, term); the last term is a log already."""
        plain, bumps = np.split(parameters, [2 * _PLAIN_SCATTER.size])
        return self._plain(plain) + np.tensordot(bumps, self._all_bumps, 1)

    def weights(self, parameters: np.ndarray) -> np.ndarray:
        """Return the weights, (node, term)."""
        logs = self.logs(parameters)
        return np.column_stack([np.exp(logs[:, :-1]), logs[:, -1]])

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        """Return the derivatives of `logs`, (parameter, node, term)."""
        plain = parameters[: 2 * _PLAIN_SCATTER.size]
        moved = [self._plain(plain + step) for step in 1e-5 * np.eye(len(plain))]
        return np.concatenate([(np.array(moved) - self._plain(plain)) / 1e-5, self._all_bumps])

    def _plain(self, parameters: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        scatter = np.concatenate([_PLAIN_SCATTER, _PLAIN_SCATTER[[1, 1]] * [[1], [0.5]]])
        terms = self.first + _across_energy(3) @ (parameters.reshape(4, -1) * scatter)
        tail, length, floor, near_high, far_high = np.exp(terms).T[:, :, np.newaxis]
        x, y = NEAR_OFFSETS, FAR_HEIGHTS
        near = tail / length * np.exp(np.minimum(x, 0) / length) * np.heaviside(-x, 0.5)
        near += near_high * np.exp(-x / _HIGH_SIDE[0]) * (x > 0) / _HIGH_SIDE[0]
        under = ndtr((1 - y) / self.blur[:, np.newaxis])
        far = floor * under + far_high * (1 - under) * np.exp(-np.abs(y - 1) / _HIGH_SIDE[1])
        near *= (x[1] - x[0]) / USUAL_SCALES[0]
        far *= (y[1] - y[0]) / np.exp(USUAL_SCALES[1])
        return np.log(np.column_stack([near + 1e-9, far + 1e-12, np.ones(NODES)]))

    @cached_property
    def _bumps(self) -> list[np.ndarray]:
        """Each kind of change to the logs, (parameter, node, term)."""
        near, far = len(NEAR_OFFSETS), len(FAR_HEIGHTS)

        def kind(before: int, bumps: np.ndarray, degrees: slice) -> np.ndarray:
            bumps = np.pad(bumps, ((0, 0), (before, near + far + 1 - before - bumps.shape[1])))
            trends = (_across_energy(4) * [1, 1, 0.6, 0.4, 0.3]).T[degrees]
            return np.einsum("dn,bt->dbnt", trends, bumps).reshape(-1, NODES, near + far + 1)

        kinds = [kind(near + far, np.full((1, 1), 0.3), slice(2, 5))]
        for before, size, widths in ((0, near, (4, 1.3)), (near, far, (8, 2))):
            for width, degree in zip(widths, (3, 4), strict=True):
                distance = np.arange(size) - np.arange(0, size, width)[:, np.newaxis]
                bumps = np.exp(-((distance / width) ** 2))
                kinds += [kind(before, bumps, slice(1)), kind(before, bumps, slice(1, degree))]
        return kinds

    @cached_property
    def _all_bumps(self) -> np.ndarray:
        return np.concatenate(self._bumps)


def _across_energy(degree: int) -> np.ndarray:
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, NODES), degree)


@dataclass(frozen=True)
class Rows:
    """Histograms to learn from, each of one pixel in one exposure.

    Attributes
    ----------
    fitter : Fitter
        Its "pixels" are the rows.
    pixels, exposure : ndarray
        The pixel of each row, and the number of its exposure; 0 is the flat.
    start : ndarray
        Their starting parameters.
    """

    fitter: Fitter
    pixels: np.ndarray
    exposure: np.ndarray
    start: np.ndarray

    @property
    def all(self) -> np.ndarray:
        """The number of every row."""
        return np.arange(len(self.pixels))

    def goodness(self, expected: np.ndarray) -> Goodness:
        """Judge model histograms."""
        assert self.fitter.held is not None
        used = model.inside(self.fitter.window, self.fitter.bins)
        fitted = np.sum(~self.fitter.held, axis=1)
        return goodness.measure(self.fitter.counts, expected, used, fitted + np.minimum(fitted, 3))

    def prior(self, of_pixels: Prior) -> Prior:
        """Return the rows' prior, given that of the array's pixels."""
        return Prior(of_pixels.mean[self.pixels], of_pixels.covariance)

    def population(self, parameters: np.ndarray, prior: Prior, with_tail: bool) -> Population:
        """Learn what the array's pixels have in common from rows fitted like this."""
        fits = self.fitter.fit(self.all, parameters, self.prior(prior), iterations=0)
        fit = self.goodness(fits.expected)
        fits = replace(fits, pixels=self.pixels).select(self.trust(fit) > 0.5)
        return population.learn(fits, prior.covariance, len(prior.mean), with_tail)

    def trust(self, fit: Goodness) -> np.ndarray:
        """Return a weight for each row: less than 1 if it fits far worse than its exposure."""
        usual = np.zeros(len(self.pixels))
        for exposure in np.unique(self.exposure):
            own = self.exposure == exposure
            usual[own] = max(np.quantile(fit.misfit[own], 0.7), 0)
        limit = 4 * fit.scatter + 10 + (0.001 + 2 * usual) * fit.photons
        return np.minimum(limit / np.maximum(fit.excess, 1e-9), 1) ** 1.5


@dataclass(frozen=True)
class LearntShape:
    """A line shape, the pixels' population under it, and the rows as last fitted."""

    peaks: TabulatedPeaks
    population: Population
    parameters: np.ndarray
    expected: np.ndarray


class WingFit:
    """The state of the fit: the wings' parameters, the pixels' prior and every row.

    Parameters
    ----------
    rows : Rows
        Their amplitudes are freed where they turn out to hold a line.
    peaks : TabulatedPeaks
        The array's shape. Without a `wing_model`, its weights stay as they are.
    prior : Prior
        A first guess at the shapes of the array's pixels.
    """

    def __init__(
        self, rows: Rows, peaks: TabulatedPeaks, wing_model: WingModel | None, prior: Prior
    ) -> None:
        self._rows, self._peaks, self._model, self._prior = rows, peaks, wing_model, prior
        self._kinds = np.zeros(0, int) if wing_model is None else wing_model.kinds
        self._variance = np.where(self._kinds == 0, 1, _FIRST_SIZE**2)
        self._wings = np.zeros(len(self._kinds))
        self._solved = self._fit_rows(self._wings, prior, rows.start)

    def run(self) -> LearntShape:
        """Step until nothing more is gained."""
        rows, damping, settled = self._rows, 1.0, 0
        for _ in range(_MOST_STEPS):
            fit = rows.goodness(self._solved[1])
            trust = rows.trust(fit)
            system = self._linearize(trust)
            self._update_sizes(system)
            gain, damping = self._step(system, trust, damping)
            scatter = rows.population(self._solved[0], self._prior, True).prior.covariance
            self._prior = Prior(self._prior.mean, scatter)
            slow = gain < _LEAST_GAIN + _LEAST_GAIN_SHARE * max(trust @ fit.excess, 0)
            # Only once the shape is about right does a row's misfit show a line of its own.
            settled += slow
            freed = self._free_lines() if settled else False
            if slow and (settled > 2 or not freed):
                break
            self._solved = self._fit_rows(self._wings, self._prior, self._solved[0])
        covariance = np.linalg.inv(system.information + np.diag(self._precision))
        peaks = replace(self._shape(self._wings), leak=self._leaks(system, covariance))
        learnt = Population(self._prior, np.zeros((SHAPE_SIZE, SHAPE_SIZE)))
        return LearntShape(peaks, learnt, *self._solved[:2])

    def _shape(self, wings: np.ndarray) -> TabulatedPeaks:
        if self._model is None:
            return self._peaks
        return replace(self._peaks, weights=self._model.weights(wings))

    def _fit_rows(self, wings: np.ndarray, prior: Prior, start: np.ndarray) -> list[np.ndarray]:
        rows = self._rows
        rows.fitter.peaks = self._shape(wings).of_pixels(rows.pixels)
        return rows.fitter.solve(rows.all, start, rows.prior(prior), iterations=8)

    @property
    def _precision(self) -> np.ndarray:
        """That of the wings' prior, and of a step in the trend. The wings' scales have no trend."""
        trend = population.TREND_SCATTER * np.where(np.arange(SHAPE_SIZE) < TAIL, 1, 1e-5)
        return np.concatenate([1 / self._variance, trend.ravel() ** -2])

    def _linearize(self, trust: np.ndarray) -> "_System":
        """Return Newton's equations for the wings and the trend, with the rows eliminated."""
        rows, fitter, (parameters, expected, _, score, information) = (
            self._rows,
            self._rows.fitter,
            self._solved,
        )
        assert fitter.held is not None
        to_kernel = self._kernel_slopes()
        precision = np.linalg.inv(self._prior.covariance)
        basis = population.trend_basis(len(self._prior.mean))[rows.pixels]
        pull = (parameters[:, :SHAPE_SIZE] - self._prior.mean[rows.pixels]) @ precision
        free = np.column_stack([np.ones((len(trust), SHAPE_SIZE), bool), ~fitter.held])
        own = information[:, :-1, :-1] * (free[:, :, np.newaxis] & free[:, np.newaxis])
        own[:, :SHAPE_SIZE, :SHAPE_SIZE] += precision
        diagonal = np.arange(free.shape[1])
        own[:, diagonal, diagonal] = own[:, diagonal, diagonal] * (1 + 1e-8) + 1e-12
        whiten = np.linalg.inv(np.linalg.cholesky(own)) * free[:, np.newaxis]
        residual = score[:, :-1] - np.pad(pull, ((0, 0), (0, fitter.orders)))

        def of_part(first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            part = slice(first, first + _ROWS_A_TASK)
            wings = fitter.peaks.wings(part, fitter.energy[part])
            counts, window, energy = fitter.counts[part], fitter.window[part], fitter.energy[part]
            score, square, cross = kernel.information(
                counts,
                expected[part],
                window,
                energy,
                parameters[part],
                trust[part],
                wings,
                _STRIDE,
            )
            by_wings = cross.reshape(-1, cross.shape[2]).astype(np.float32) @ to_kernel.T.astype(
                "f4"
            )
            return score, square, by_wings.reshape(*cross.shape[:2], -1)

        firsts = range(0, len(trust), _ROWS_A_TASK)
        scores, squares, crosses = zip(*fitter.workers.map_threads(of_part, firsts), strict=True)
        by_trend = -np.einsum("rt,ij->ritj", basis, precision).reshape(len(trust), SHAPE_SIZE, -1)
        by_trend = np.pad(by_trend, ((0, 0), (0, fitter.orders), (0, 0)))
        cross = whiten @ np.concatenate([np.concatenate(crosses), by_trend], axis=2)
        white = (whiten @ residual[:, :, np.newaxis])[:, :, 0]
        weighted = (cross * np.sqrt(trust)[:, np.newaxis, np.newaxis]).reshape(-1, cross.shape[2])
        total, size = -weighted.T @ weighted, len(self._wings)
        total[:size, :size] += to_kernel @ sum(squares) @ to_kernel.T
        total[size:, size:] += np.kron(basis.T * trust @ basis, precision)
        gradient = np.concatenate([to_kernel @ sum(scores), (basis.T * trust @ pull).ravel()])
        gradient -= (white * np.sqrt(trust)[:, np.newaxis]).ravel() @ weighted
        return _System(_positive(total), gradient, whiten, white, cross)

    def _kernel_slopes(self) -> np.ndarray:
        """Return the derivatives of the kernel's unknowns by the wings' parameters."""
        near, far = (each[:, ::_STRIDE, 1] for each in shapes.gaussians())
        if self._model is None:
            return np.zeros((0, NODES * (near.shape[1] + far.shape[1] + 1)))
        slopes, weights = self._model.slopes(self._wings), self._model.weights(self._wings)
        by_near, by_far = np.split(slopes[..., :-1] * weights[:, :-1], [len(near)], axis=2)
        parts = [by_near @ near, by_far @ far, slopes[..., -1:]]
        return np.concatenate(parts, axis=2).reshape(len(slopes), -1)

    def _update_sizes(self, system: "_System") -> None:
        """Let each kind of bump be as large as the evidence has it (MacKay's fixed point)."""
        size = len(self._wings)
        pull = system.score + system.information[:, :size] @ self._wings
        for _ in range(3 if size else 0):
            covariance = np.linalg.inv(system.information + np.diag(self._precision))
            mean = (covariance @ pull)[:size]
            measured = 1 - np.diag(covariance)[:size] / self._variance
            seen, count = (np.bincount(self._kinds, each) for each in (mean**2, measured))
            sizes = (seen + 0.5 * _FIRST_SIZE**2) / (count + 0.5)
            sizes = np.clip(sizes, _LEAST_SIZE**2, _MOST_SIZE**2)[self._kinds]
            self._variance = np.where(self._kinds == 0, 1, sizes)

    def _step(self, system: "_System", trust: np.ndarray, damping: float) -> tuple[float, float]:
        """Take a damped step if one lowers the cost; return its gain and the next damping."""
        size, precision = len(self._wings), self._precision
        slopes = np.zeros((len(precision), 1))
        if self._model is not None:
            # A weight that holds next to nothing may move as far as it likes.
            weights = np.abs(self._model.weights(self._wings))
            weights[:, -1] = 1
            slopes = self._model.slopes(self._wings) * (weights / (weights + _NOTHING)) ** 0.25
            slopes = slopes.reshape(size, -1)
            slopes = np.pad(slopes, ((0, len(precision) - size), (0, 0)))
        score = system.score - np.pad(self._wings, (0, len(precision) - size)) * precision
        before, metric = (
            self._cost(self._wings, self._prior, self._solved, trust),
            slopes @ slopes.T,
        )
        failures = 0
        while failures < 3:
            step = np.linalg.solve(
                system.information + np.diag(precision) + damping * metric, score
            )
            if np.abs(step @ slopes).max() > _LONGEST_STEP:
                damping *= 3
                continue
            wings, prior = self._wings + step[:size], self._moved_prior(step)
            start = self._solved[0].copy()
            start[:, :-1] += system.row_steps(step)
            solved = self._fit_rows(wings, prior, start)
            gain = before - self._cost(wings, prior, solved, trust)
            if gain > 0:
                self._wings, self._prior, self._solved = wings, prior, solved
                return gain, max(damping / 6, 1e-3)
            damping, failures = max(30 * damping, 3), failures + 1
        self._rows.fitter.peaks = self._shape(self._wings).of_pixels(self._rows.pixels)
        return 0.0, damping

    def _moved_prior(self, step: np.ndarray) -> Prior:
        trend = step[len(self._wings) :].reshape(-1, SHAPE_SIZE)
        mean = self._prior.mean + population.trend_basis(len(self._prior.mean)) @ trend
        return Prior(mean, self._prior.covariance)

    def _cost(
        self, wings: np.ndarray, prior: Prior, solved: list[np.ndarray], trust: np.ndarray
    ) -> float:
        distance = prior.distance(self._rows.pixels, solved[0][:, :SHAPE_SIZE])
        return float(trust @ (solved[2] + distance) + np.sum(wings**2 / self._variance))

    def _free_lines(self) -> bool:
        """Free held amplitudes that hold a line which the atlas lacks; return whether any did."""
        held, (_, _, _, score, information) = self._rows.fitter.held, self._solved
        assert held is not None
        own = np.arange(SHAPE_SIZE, score.shape[1] - 1)
        standing = score[:, own] / np.sqrt(information[:, own, own] + 1e-30) * held
        # A laser has one line, however many orders there are.
        lit = (standing > 4) & (self._rows.exposure == 1)[:, np.newaxis]
        held[lit] = False
        return bool(lit.any())

    def _leaks(self, system: "_System", covariance: np.ndarray, draws: int = 24) -> np.ndarray:
        """Return how far the wings' errors move each order for a photon of each other."""
        rows, fitter, size = self._rows, self._rows.fitter, len(self._wings)
        in_flat = np.flatnonzero(rows.exposure == 0)
        some = in_flat[np.unique(np.linspace(0, len(in_flat) - 1, 24).astype(int))]
        pixels, shape, energy = (
            rows.pixels[some],
            self._solved[0][some, :SHAPE_SIZE],
            fitter.energy[some],
        )
        peaks, small = self._shape(self._wings), 0.01
        nominal = peaks.profiles(pixels, shape, energy, fitter.bins)
        window = model.near_peaks(fitter.window[some], shape, energy)
        arguments = (
            shape.copy(),
            energy,
            window,
            0 * nominal[:, 0],
            None,
            peaks.wings(pixels, energy),
        )
        alone = 30 + 1e4 * np.eye(fitter.orders)
        weights = [unmix.weights(np.tile(light, (len(some), 1)), *arguments) for light in alone]
        noise = np.random.default_rng(0).standard_normal((draws, len(covariance)))
        variance = np.zeros((len(some), fitter.orders, fitter.orders))
        for step in small * noise @ np.linalg.cholesky(_positive(covariance)).T:
            moved = (
                shape
                - (system.whiten[some].transpose(0, 2, 1) @ system.cross[some] @ step)[
                    :, :SHAPE_SIZE
                ]
            )
            change = self._shape(self._wings + step[:size]).profiles(
                pixels, moved, energy, fitter.bins
            )
            variance += np.einsum("mpbj,pmb->pjm", weights, (change - nominal) / small) ** 2 / draws
        everywhere = np.arange(len(self._prior.mean))
        spread = np.sqrt(variance).reshape(len(some), -1).T
        leak = np.column_stack([np.interp(everywhere, pixels, each) for each in spread])
        leak = leak.reshape(-1, fitter.orders, fitter.orders)
        kept = self._peaks.leak
        return leak if self._model is not None or kept is None else kept


@dataclass(frozen=True)
class _System:
    """Newton's equations for the wings and the trend, and how each row follows a step in them."""

    information: np.ndarray
    score: np.ndarray
    whiten: np.ndarray
    residual: np.ndarray
    cross: np.ndarray

    def row_steps(self, step: np.ndarray) -> np.ndarray:
        return np.einsum("rij,ri->rj", self.whiten, self.residual - self.cross @ step)


def _positive(matrix: np.ndarray) -> np.ndarray:
    """Return a symmetric matrix without the negative eigenvalues that rounding gives it."""
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-30
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scale, scale))
    return (vectors * np.maximum(values, 1e-12)) @ vectors.T * np.outer(scale, scale)
