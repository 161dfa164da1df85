"""Fitting chosen pixels of one array with the compiled kernel."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from momos._ext import mixture
from momos.parallel.workers import Workers
from momos.response import goodness, model
from momos.response.model import SHAPE_SIZE, TAIL
from momos.response.shapes import PeakShape

_PIXELS_A_TASK = 128
#: A peak this many σ under the first bin in use is not seen.
_OUT_OF_SIGHT = 2.5
#           gain slope curve cubic width width_slope tail tail_length
_LOWER = np.array([0, -3, -3, -5, -9, -4, 0, np.log(0.8)])
_UPPER = np.array([12, 4, 3, 5, 0, 4, 0.7, np.log(20)])


@dataclass(frozen=True)
class Prior:
    """A Gaussian belief about shapes: a mean for each pixel or for all, and one covariance."""

    mean: np.ndarray
    covariance: np.ndarray

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """Return the mean for each of these pixels."""
        return self.mean[pixels] if self.mean.ndim == 2 else np.tile(self.mean, (len(pixels), 1))

    def distance(self, pixels: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """Return the χ² of shapes under the prior."""
        offset = shape - self.at(pixels)
        return np.sum(offset @ np.linalg.inv(self.covariance) * offset, axis=1)


@dataclass
class PixelFits:
    """Fits to some pixels. The score and information are the data's, about the shape alone."""

    pixels: np.ndarray
    parameters: np.ndarray
    expected: np.ndarray
    deviance: np.ndarray
    score: np.ndarray
    information: np.ndarray

    @property
    def shape(self) -> np.ndarray:
        """The shape parameters, (pixel, parameter)."""
        return self.parameters[:, :SHAPE_SIZE]

    @property
    def amplitudes(self) -> np.ndarray:
        """The photons in each order, (pixel, order)."""
        return self.parameters[:, SHAPE_SIZE:-1]

    @property
    def shares(self) -> np.ndarray:
        """Each order's share of its pixel's photons."""
        return self.amplitudes / np.maximum(self.amplitudes.sum(axis=1, keepdims=True), 1e-9)

    @property
    def background(self) -> np.ndarray:
        """The photons that belong to no peak."""
        return self.parameters[:, -1]

    def unlikeness(self, shares: np.ndarray) -> np.ndarray:
        """Return how far the fits' shares are from these: twice the squared Hellinger distance."""
        return np.sum((np.sqrt(self.shares) - np.sqrt(shares)) ** 2, axis=1)

    def select(self, rows: np.ndarray) -> "PixelFits":
        """Return some of the fits."""
        return PixelFits(*(array[rows] for array in self._arrays()))

    def update(self, other: "PixelFits") -> None:
        """Take over other fits to some of these pixels."""
        rows = np.searchsorted(self.pixels, other.pixels)
        for mine, theirs in zip(self._arrays(), other._arrays(), strict=True):
            mine[rows] = theirs

    @classmethod
    def join(cls, parts: list["PixelFits"]) -> "PixelFits":
        """Put fits end to end."""
        return cls(*map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True)))

    def _arrays(self) -> list[np.ndarray]:
        return [getattr(self, each.name) for each in dataclasses.fields(self)]


@dataclass
class Fitter:
    """One array's flat histograms (pixel, bin), with its ``u`` and the bins to fit.

    Attributes
    ----------
    with_background : bool
        Whether each pixel has a level background to fit.
    known : ndarray, optional
        Counts that are expected beside the peaks, (pixel, bin): a dark's, say.
    peaks : PeakShape
        The wings of a tabulated line. Without any, `with_tail` chooses the shape.
    held : ndarray, optional
        Which amplitudes stay as they start, (pixel, order). The others may then be negative.
    """

    counts: np.ndarray
    energy: np.ndarray
    window: np.ndarray
    workers: Workers
    with_tail: bool = True
    with_background: bool = True
    threshold: int = 0
    known: np.ndarray | None = None
    peaks: PeakShape = field(default_factory=PeakShape)
    held: np.ndarray | None = None

    @property
    def bins(self) -> int:
        """The number of bins in a histogram."""
        return self.counts.shape[1]

    @property
    def orders(self) -> int:
        """The number of orders."""
        return self.energy.shape[1]

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and highest value of each parameter."""
        lower = np.concatenate([_LOWER, np.zeros(self.orders + 1)])
        upper = np.concatenate([_UPPER, np.full(self.orders + 1, np.inf)])
        upper[TAIL] *= self.with_tail
        lower[SHAPE_SIZE:-1] = 0 if self.held is None else -np.inf
        upper[-1] = np.inf if self.with_background else 0
        return np.stack([lower, upper])

    def profiles(self, pixels: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """Return each order's share of each bin in pixels of these shapes."""
        return self.peaks.profiles(pixels, shape, self.energy[pixels], self.bins)

    def start(self, pixels: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """Complete shapes to whole parameters, giving each order the photons nearest to it."""
        classes = model.classes(shape, self.energy[pixels], self.window[pixels], self.bins)
        amplitudes = model.class_sums(self.counts[pixels], classes, self.orders)
        return np.column_stack([shape, amplitudes, 0.5 + 0.002 * amplitudes.sum(axis=1)])

    def fit(
        self, pixels: np.ndarray, start: np.ndarray, prior: Prior, iterations: int = 40
    ) -> PixelFits:
        """Fit pixels from their starting parameters."""
        parameters, expected, deviance, score, information = self.solve(
            pixels, start, prior, iterations
        )
        # A peak that lies under the threshold can explain a stray photon with any amplitude.
        peaks = parameters[:, :SHAPE_SIZE], self.energy[pixels]
        top = model.centers(*peaks) + _OUT_OF_SIGHT * model.sigmas(*peaks)
        parameters[:, SHAPE_SIZE:-1][top < self.window[pixels, :1]] = 0
        free = parameters[:, SHAPE_SIZE:] != 0
        if self.held is not None:
            free[:, :-1] = ~self.held[pixels]
        return PixelFits(
            pixels, parameters, expected, deviance, *_marginalize(score, information, free)
        )

    def solve(
        self, pixels: np.ndarray, start: np.ndarray, prior: Prior, iterations: int = 40
    ) -> list[np.ndarray]:
        """Return what `momos._ext.mixture.fit` does: the score is of all the parameters."""
        mean, precision, bounds = prior.at(pixels), np.linalg.inv(prior.covariance), self.bounds

        def fit_part(first: int) -> Sequence[np.ndarray]:
            rows = slice(first, first + _PIXELS_A_TASK)
            part = pixels[rows]
            return mixture.fit(
                self.counts[part].astype(float),
                self.window[part],
                self.energy[part],
                np.ascontiguousarray(start[rows]),
                mean[rows],
                precision,
                bounds,
                iterations,
                self.peaks.wings(part, self.energy[part]),
                None if self.known is None else self.known[part],
                None if self.held is None else self.held[part].view(np.uint8),
            )

        if len(pixels) <= _PIXELS_A_TASK:
            return list(fit_part(0))
        parts = self.workers.map_threads(fit_part, range(0, len(pixels), _PIXELS_A_TASK))
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def goodness(self, fits: PixelFits) -> goodness.Goodness:
        """Judge fits against their histograms."""
        used = model.inside(self.window[fits.pixels], self.bins)
        return goodness.measure(self.counts[fits.pixels], fits.expected, used, self.orders + 3)


def _marginalize(
    score: np.ndarray, information: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Allow for the amplitudes being unknown, but for those held at zero."""
    shape, rest = slice(SHAPE_SIZE), slice(SHAPE_SIZE, None)
    cross = information[:, rest, shape] * free[:, :, np.newaxis]
    nuisance = information[:, rest, rest] * (free[:, :, np.newaxis] & free[:, np.newaxis, :])
    diagonal = np.arange(free.shape[1])
    nuisance[:, diagonal, diagonal] = nuisance[:, diagonal, diagonal] * (1 + 1e-9) + 1e-14
    leverage = np.linalg.solve(nuisance, cross).transpose(0, 2, 1)
    return (
        score[:, shape] - (leverage @ score[:, rest, np.newaxis])[:, :, 0],
        information[:, shape, shape] - leverage @ cross,
    )


def from_histograms(counts: np.ndarray) -> int:
    """Return a threshold that shows as a cliff in histograms (pixel, bin), or 0."""
    lowest = _lowest(counts)
    above = np.minimum(lowest[:, np.newaxis] + np.arange(1, 7), counts.shape[1] - 1)
    foot, beyond = np.take_along_axis(counts, above, axis=1).reshape(-1, 2, 3).sum(axis=2).T
    # A peak's own foot rises steeply from a single photon.
    return _highest(lowest, (foot >= 15) & (beyond < 2 * foot) & (beyond > foot / 2))


def from_fits(fitter: Fitter, fits: PixelFits) -> int:
    """Return a threshold under which the fits expect photons that are not there, or 0."""
    lowest = _lowest(fitter.counts[fits.pixels])
    level = fits.background / np.maximum(fitter.window[fits.pixels, 1], 1)
    under = np.arange(fitter.bins) < lowest[:, np.newaxis]
    missing = np.sum(fits.expected * under, axis=1) - level * lowest
    # Without a threshold, one photon on average is expected under the lowest that was seen.
    return _highest(lowest, missing > 5)


def first_bins(counts: np.ndarray, threshold: int) -> np.ndarray:
    """Return each pixel's first bin that is wholly above its own threshold."""
    return np.minimum(_lowest(counts) + 1, threshold)


def _lowest(counts: np.ndarray) -> np.ndarray:
    return np.argmax(counts > 0, axis=1)


def _highest(lowest: np.ndarray, cut: np.ndarray) -> int:
    return int(np.quantile(lowest[cut], 0.98)) + 1 if cut.mean() > 0.1 else 0
