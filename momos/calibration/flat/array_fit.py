"""Fitting every pixel of one array, once its peaks are numbered."""

from dataclasses import dataclass

import numpy as np

from momos.calibration.flat import paper_route, population, screening, threshold, tracing
from momos.calibration.flat.pixel_fits import Fitter, PixelFits, Prior
from momos.calibration.flat.population import Population
from momos.calibration.flat.tracing import Trace
from momos.quality import Quality
from momos.response import model
from momos.response.model import CURVE, TAIL, TAIL_LENGTH
from momos.response.neighbors import local_median

_MOST_ROUNDS = 10
#: The array is learnt from about this many pixels before all of them are fitted.
_SAMPLE = 400
#: lmfit takes a tenth of a second a pixel, so only this many get it as a second try.
_MOST_SECOND_TRIES = 40
_WORTH_RETRYING = Quality.BAD_FIT | Quality.ORDER_AMBIGUOUS


@dataclass(frozen=True)
class ArrayFit:
    """The fits to one array's pixels, with their flags and what they have in common."""

    fitter: Fitter
    fits: PixelFits
    quality: np.ndarray
    population: Population


def fit_array(fitter: Fitter, trace: Trace, total: np.ndarray, paper: bool) -> ArrayFit:
    """Fit the pixels of a trace, whose triggers on and off the histogram number `total`."""
    prior = _learn_from_sample(fitter, trace, total)
    fits, learnt = _learn_and_refit(fitter, _first_fits(fitter, trace, prior, 1), prior, total)
    quality = screening.screen_fits(fitter, fits, total)
    if paper:
        shares = local_median(fits.shares, quality == 0)
        fits = paper_route.fit_pixels(fitter, fits.pixels, shares, learnt.prior)
        quality = screening.screen_fits(fitter, fits, total)
    if np.mean(quality == 0) > 0.5:
        quality = _retry(fitter, fits, quality, learnt.prior, total)
    slipped = screening.slipped(fits, fitter.energy, quality == 0)
    # After a long slip there is no telling which part of the array is right.
    quality[slipped | (slipped.mean() > 0.1)] |= Quality.ORDER_AMBIGUOUS
    return ArrayFit(fitter, fits, quality, learnt)


def _learn_from_sample(fitter: Fitter, trace: Trace, total: np.ndarray) -> Prior:
    """Learn the array's prior, and settle the fitter's threshold, background and tail."""
    prior = trace.prior(len(total))
    stride = max(sum(map(len, trace.blocks)) // _SAMPLE, 1)
    fits = _first_fits(fitter, trace, prior, stride)
    for round_number in range(_MOST_ROUNDS):
        if not fitter.threshold:
            fitter.threshold = threshold.from_fits(fitter, fits)
            _set_windows(fitter, fits)
            fits = fitter.fit(fits.pixels, fits.parameters, prior)
        if round_number == 1:
            fits = _drop_needless_background(fitter, fits, prior)
        before = fits.shape[:, TAIL].mean()
        fits, learnt = _learn_and_refit(fitter, fits, prior, total)
        prior = learnt.prior
        if round_number > 0 and abs(fits.shape[:, TAIL].mean() - before) < 0.002:
            break
    if learnt.has_tail:
        return prior
    fitter.with_tail, prior = False, _without_tail(prior)
    fits = fitter.fit(fits.pixels, fits.parameters, prior)
    return _learn_and_refit(fitter, fits, prior, total)[1].prior


def _first_fits(fitter: Fitter, trace: Trace, prior: Prior, stride: int) -> PixelFits:
    def fit_block(index: int) -> PixelFits:
        shape = prior.mean[trace.positions[index]]
        pixels = trace.blocks[index][::stride]
        rough = tracing.fit_like(fitter, pixels, shape, trace.light[index], prior, iterations=6)
        _set_windows(fitter, rough)
        return fitter.fit(pixels, rough.parameters, prior)

    return PixelFits.join(list(fitter.workers.map_threads(fit_block, range(len(trace.blocks)))))


def _learn_and_refit(
    fitter: Fitter, fits: PixelFits, prior: Prior, total: np.ndarray
) -> tuple[PixelFits, Population]:
    good = screening.screen_fits(fitter, fits, total) == 0
    trusted = fits.select(good) if good.sum() > 3 else fits
    learnt = population.learn(trusted, prior.covariance, len(total), fitter.with_tail)
    _set_windows(fitter, fits)
    return fitter.fit(fits.pixels, fits.parameters, learnt.prior), learnt


def _drop_needless_background(fitter: Fitter, fits: PixelFits, prior: Prior) -> PixelFits:
    """Keep the background only if the array shows one: being never negative, it biases a tail."""
    fitter.with_background = False
    without = fitter.fit(fits.pixels, fits.parameters, prior)
    fitter.with_background = bool(np.median(without.deviance - fits.deviance) > 2)
    return fits if fitter.with_background else without


def _without_tail(prior: Prior) -> Prior:
    mean, covariance = prior.mean.copy(), prior.covariance.copy()
    mean[:, TAIL], mean[:, TAIL_LENGTH] = 0, np.log(2)
    covariance[:TAIL, TAIL:] = covariance[TAIL:, :TAIL] = 0
    return Prior(mean, covariance)


def _set_windows(fitter: Fitter, fits: PixelFits) -> None:
    """Leave out pile-up above the peaks, and the bins under the trigger threshold."""
    window = model.windows(fits.shape, fitter.energy[fits.pixels], fitter.bins)
    first = threshold.first_bins(fitter.counts[fits.pixels], fitter.threshold)
    window[:, 0] = np.minimum(first, window[:, 1])
    fitter.window[fits.pixels] = window


def _retry(
    fitter: Fitter, fits: PixelFits, quality: np.ndarray, prior: Prior, total: np.ndarray
) -> np.ndarray:
    """Give failed pixels new starts and a looser prior, in place; return the new flags."""
    loose = Prior(prior.mean, prior.covariance + tracing.NEIGHBOR_COVARIANCE)
    light = local_median(fits.amplitudes, quality == 0)
    shares = local_median(fits.shares, quality == 0)

    def from_neighbors(rows: np.ndarray) -> PixelFits:
        pairs = zip(fits.pixels[rows], light[rows], strict=True)
        return PixelFits.join([_best_of_curves(fitter, *pair, loose) for pair in pairs])

    def from_clusters(rows: np.ndarray) -> PixelFits:
        return paper_route.fit_pixels(fitter, fits.pixels[rows], shares[rows], loose)

    for attempt, most in ((from_neighbors, None), (from_clusters, _MOST_SECOND_TRIES)):
        rows = np.flatnonzero(quality & _WORTH_RETRYING)[:most]
        if len(rows):
            fitter.window[fits.pixels[rows], 1] = fitter.bins
            retried = attempt(rows)
            _set_windows(fitter, retried)
            fits.update(fitter.fit(retried.pixels, retried.parameters, loose))
            # A pixel that passed among slipped neighbours may stand out now that they are mended.
            quality = screening.screen_fits(fitter, fits, total)
    return quality


def _best_of_curves(fitter: Fitter, pixel: int, light: np.ndarray, prior: Prior) -> PixelFits:
    """Fit a pixel from laws of several curvatures; keep the fit likeliest beside its neighbours."""
    pixels = np.array([pixel])
    bend = prior.covariance[CURVE] / np.sqrt(prior.covariance[CURVE, CURVE])
    starts = prior.at(pixels) + np.outer([0, -0.6, 0.6, -1.3, 1.3], bend)
    fits = PixelFits.join([tracing.fit_like(fitter, pixels, each, light, prior) for each in starts])
    cost = fits.deviance + prior.distance(fits.pixels, fits.shape)
    cost += screening.pattern_distance(fits, light / max(light.sum(), 1e-9)) / 2
    return fits.select(np.argsort(cost)[:1])
