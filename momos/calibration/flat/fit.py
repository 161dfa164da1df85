"""From a flat's histograms to the MKID spread function."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from momos.calibration.flat import paper_route, pixel_fits, population, screening, tracing
from momos.calibration.flat.numbering import find_numberings
from momos.calibration.flat.pixel_fits import Fitter, PixelFits, Prior
from momos.calibration.flat.population import Population
from momos.calibration.flat.tracing import Trace
from momos.errors import CalibrationError
from momos.events.grid import HeightGrid
from momos.instrument import Instrument, geometry
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response import model
from momos.response.model import CURVE, SHAPE_SIZE, TAIL, TAIL_LENGTH
from momos.response.neighbors import local_median
from momos.response.shapes import TabulatedPeaks
from momos.response.spread_function import SpreadFunction

_MOST_ROUNDS = 10
#: The array is learnt from about this many pixels before all of them are fitted.
_SAMPLE = 400
#: lmfit takes a tenth of a second a pixel, so only this many get it as a second try.
_MOST_SECOND_TRIES = 40
#: Past this misfit of the simple shape, a better one will be learnt and every pixel tried again.
_FIRST_FIT_ONLY = 5e-4
#: A tabulated line is fitted this many σ above the top peak, so that its high side is learnt too.
TABULATED_REACH = 8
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
    return _screen_and_retry(fitter, fits, learnt, total, paper)


def _screen_and_retry(
    fitter: Fitter, fits: PixelFits, learnt: Population, total: np.ndarray, paper: bool
) -> ArrayFit:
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
            fitter.threshold = pixel_fits.from_fits(fitter, fits)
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
    energy = fitter.energy[fits.pixels]
    if isinstance(fitter.peaks, TabulatedPeaks):
        window = model.windows(fits.shape, energy, fitter.bins, TABULATED_REACH)
        first = fitter.window[fits.pixels, 0]
    else:
        window = model.windows(fits.shape, energy, fitter.bins)
        first = pixel_fits.first_bins(fitter.counts[fits.pixels], fitter.threshold)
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

    def is_last_fit() -> bool:
        is_learnt = isinstance(fitter.peaks, TabulatedPeaks)
        return is_learnt or bool(np.median(fitter.goodness(fits).misfit) < _FIRST_FIT_ONLY)

    for attempt, most in ((from_neighbors, None), (from_clusters, _MOST_SECOND_TRIES)):
        rows = np.flatnonzero(quality & _WORTH_RETRYING)[:most]
        # Loading the libraries that cluster takes longer than fitting the array.
        if len(rows) and (attempt is from_neighbors or is_last_fit()):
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


#: A sample whose peak is placed no better than this share of its σ is flagged.
_MOST_CENTER_ERROR = 0.25
#: An array that the model misses by more than this deviance a photon is refused.
MOST_MISFIT = 0.02
#: Up to this, simple peaks still number the orders of lines whose shape is yet to be learnt.
_MOST_ROUGH_MISFIT = 0.1
#: Peaks typically closer than this many σ merge so far that fits slip by an order unnoticed.
_LEAST_SEPARATION = 1.7


@dataclass(frozen=True)
class FlatHistograms:
    """A flat's histograms (fiber, pixel, bin), with each pixel's triggers and beam-map flag.

    `caught` is the share of the light that each pixel was live for.
    `false_counts` are those that a dark leads one to expect in the histograms.
    """

    grid: HeightGrid
    counts: np.ndarray
    total: np.ndarray
    flagged: np.ndarray
    caught: np.ndarray | None = None
    false_counts: np.ndarray | None = None

    def screen(self, fiber: int) -> np.ndarray:
        """Flag one fiber's pixels by their triggers alone."""
        caught = 1.0 if self.caught is None else self.caught[fiber]
        return screening.screen_rates(self.total[fiber], self.flagged[fiber], caught)


def choose_grid(heights: np.ndarray, instrument: Instrument) -> HeightGrid:
    """Return bins about a third of the design's σ wide that hold a sample of heights with room."""
    top = 1.75 * float(np.quantile(heights[heights > 0], 0.99))
    bins = 4.4 * model.design_energies(instrument).max() / geometry.energy_sigma(instrument)
    bins = int(np.clip(bins, 256, 2048))
    return HeightGrid(top / bins, bins)


def fit_fiber(
    flat: FlatHistograms, fiber: int, instrument: Instrument, *, paper: bool, workers: Workers
) -> Iterator[SpreadFunction]:
    """Yield one fiber's MSF under each numbering of the orders that fits, the likeliest first.

    The peaks have a simple shape, which may be too simple: `check_misfit` says.

    Raises
    ------
    CalibrationError
        If no numbering fits.
    """
    total = flat.total[fiber]
    quality = _screen_rates(flat, fiber)
    pixels = np.flatnonzero(quality == 0)
    _check_photons(flat.counts[fiber, pixels].sum(axis=1), len(total))

    counts, energy = flat.counts[fiber], model.relative_energies(instrument)
    cliff = pixel_fits.from_histograms(counts[pixels])

    def new_fitter() -> Fitter:
        window = np.full((len(total), 2), flat.grid.bins, dtype=np.intc)
        window[:, 0] = pixel_fits.first_bins(counts, cliff)
        known = None if flat.false_counts is None else flat.false_counts[fiber]
        return Fitter(counts, energy, window, workers, threshold=cliff, known=known)

    passed_shares = []
    for trace in find_numberings(new_fitter(), pixels, instrument):
        array = fit_array(new_fitter(), trace, total, paper)
        misfit = array.fitter.goodness(array.fits).misfit
        passed_shares.append(
            np.mean((array.quality == 0) & (np.median(misfit) < _MOST_ROUGH_MISFIT))
        )
        if passed_shares[-1] > 0.5:
            _check_separation(array)
            yield _assemble(flat, fiber, array, quality)
    if max(passed_shares) <= 0.5:
        raise _no_row_of_peaks(instrument, 1 - max(passed_shares))


def refit_fiber(
    flat: FlatHistograms,
    fiber: int,
    fitter: Fitter,
    learnt: Population,
    start: np.ndarray,
    *,
    paper: bool,
) -> SpreadFunction:
    """Fit every pixel again, from shapes near `start`, with the line shape that has been learnt."""
    quality = _screen_rates(flat, fiber)
    pixels = np.flatnonzero(quality == 0)
    fits = fitter.fit(pixels, fitter.start(pixels, start[pixels]), learnt.prior)
    array = _screen_and_retry(fitter, fits, learnt, flat.total[fiber], paper)
    return _assemble(flat, fiber, array, quality)


def check_misfit(msf: SpreadFunction, instrument: Instrument) -> None:
    """Refuse one fiber's MSF if it misses the flat in most pixels."""
    failed = msf.quality[0, 0] & _WORTH_RETRYING != 0
    fitted = msf.window[0, :, 1] > 0
    if msf.misfit[0] > screening.allowed_misfit(np.array([MOST_MISFIT])):
        raise _no_row_of_peaks(instrument, 1)
    if np.mean(failed[fitted]) >= 0.5:
        raise _no_row_of_peaks(instrument, np.mean(failed[fitted]))


def _no_row_of_peaks(instrument: Instrument, share: float) -> CalibrationError:
    first, last = instrument.spectrograph.orders
    return CalibrationError(
        f"The flat's phases are not a row of peaks for orders {first} to {last} in "
        f"{share:.0%} of the pixels. The likely cause is the wrong "
        "instrument: check `instrument` and spectrograph.orders. Else the resIDs are in the "
        "wrong order (`resids`), or the detector cannot tell the orders apart."
    )


def _screen_rates(flat: FlatHistograms, fiber: int) -> np.ndarray:
    quality = flat.screen(fiber)
    on_grid = flat.counts[fiber].sum(axis=1)
    quality[(quality == 0) & (on_grid < screening.LEAST_PHOTONS / 2)] = Quality.BAD_FIT
    return quality


def unfitted_fiber(flat: FlatHistograms, fiber: int, instrument: Instrument) -> SpreadFunction:
    """Return the MSF of a fiber with no fits, every sample flagged."""
    energy = model.relative_energies(instrument)
    pixels, orders = energy.shape
    quality = flat.screen(fiber)
    quality[quality == 0] = Quality.BAD_FIT
    return SpreadFunction(
        grid=flat.grid,
        energy=energy,
        shape=np.zeros((1, pixels, SHAPE_SIZE)),
        covariance=np.zeros((1, pixels, SHAPE_SIZE, SHAPE_SIZE)),
        window=np.zeros((1, pixels, 2), dtype=np.intc),
        quality=np.tile(quality, (1, orders, 1)),
        goodness=np.full((1, pixels), np.nan),
        misfit=np.zeros(1),
        strays=np.zeros(1),
        flat=flat.counts[[fiber]],
    )


def _check_photons(photons: np.ndarray, pixels: int) -> None:
    enough = int(np.sum(photons >= 200))
    if enough < max(8, 0.1 * pixels):
        raise CalibrationError(
            f"The flat has too few photons: only {enough} of {pixels} pixels are good and hold 200 "
            "or more. Take a longer or brighter flat; some thousands in a pixel are best."
        )


def _check_separation(array: ArrayFit) -> None:
    shape, energy = array.fits.shape, array.fitter.energy[array.fits.pixels]
    gaps = np.diff(model.centers(shape, energy)) / model.sigmas(shape, energy)[:, 1:]
    if gaps.size and np.median(gaps) < _LEAST_SEPARATION:
        raise CalibrationError(
            f"The detector cannot tell the orders apart: their peaks are {np.median(gaps):.1f} σ "
            f"apart, and {_LEAST_SEPARATION} σ is the least that can be sorted. It needs a higher "
            "resolving power, or a grating with lower orders; `momos design` shows the bleed."
        )


def _assemble(
    flat: FlatHistograms, fiber: int, array: ArrayFit, quality: np.ndarray
) -> SpreadFunction:
    fitter, fits, size = array.fitter, array.fits, len(quality)
    goodness = fitter.goodness(fits)
    shape, covariance = array.population.prior.mean.copy(), np.zeros((size, SHAPE_SIZE, SHAPE_SIZE))
    shape[:, model.TAIL] = np.clip(shape[:, model.TAIL], 0, fitter.bounds[1, model.TAIL])
    shape[fits.pixels] = fits.shape
    free = np.arange(SHAPE_SIZE) < (SHAPE_SIZE if fitter.with_tail else model.TAIL)
    free = np.outer(free, free)
    # A model that is not quite right pins its parameters less well than it seems to.
    inflation = max(float(np.median(goodness.reduced)), 1)
    posterior = array.population.posterior_covariance(fits.information * free / inflation)
    covariance[fits.pixels] = posterior * free
    window, reduced = np.zeros_like(fitter.window), np.full(size, np.nan)
    window[fits.pixels], reduced[fits.pixels] = fitter.window[fits.pixels], goodness.reduced
    table = fitter.peaks if isinstance(fitter.peaks, TabulatedPeaks) else None
    if table is not None or fitter.known is not None:
        window = model.near_peaks(window, shape, fitter.energy)
    used = np.sum(fitter.counts * model.inside(window, fitter.bins), axis=1)[fits.pixels]
    flags = np.tile(quality, (fitter.orders, 1))
    unlit = _unlit(
        fits.shape, covariance[fits.pixels], fitter.energy[fits.pixels], window[fits.pixels]
    )
    flags[:, fits.pixels] = array.quality | np.where(unlit.T, Quality.UNLIT, 0)
    return SpreadFunction(
        grid=flat.grid,
        energy=fitter.energy,
        shape=shape[np.newaxis],
        covariance=covariance[np.newaxis],
        window=window[np.newaxis],
        quality=flags[np.newaxis],
        goodness=reduced[np.newaxis],
        misfit=np.array([screening.allowed_misfit(goodness.misfit)]),
        strays=1 - np.median(used / flat.total[fiber, fits.pixels], keepdims=True),
        flat=flat.counts[[fiber]],
        tables=(table,),
    )


def _unlit(
    shape: np.ndarray, covariance: np.ndarray, energy: np.ndarray, window: np.ndarray
) -> np.ndarray:
    """Find peaks that are placed too loosely, or that lie outside the bins in use."""
    center, sigma = model.centers(shape, energy), model.sigmas(shape, energy)
    placed = model.center_errors(shape, covariance, energy) < _MOST_CENTER_ERROR * sigma
    return ~(placed & (center > window[:, :1]) & (center < window[:, 1:]))
