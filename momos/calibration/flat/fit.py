"""From a flat's histograms to the MKID spread function."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from momos.calibration.flat import screening, threshold
from momos.calibration.flat.array_fit import ArrayFit, fit_array
from momos.calibration.flat.numbering import find_numberings
from momos.calibration.flat.pixel_fits import Fitter
from momos.errors import CalibrationError
from momos.events.grid import HeightGrid
from momos.instrument import Instrument, geometry
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response import model
from momos.response.model import SHAPE_SIZE
from momos.response.spread_function import SpreadFunction

#: A sample whose peak is placed no better than this share of its σ is flagged.
_MOST_CENTER_ERROR = 0.25
#: An array that the model misses by more than this deviance a photon is refused.
_MOST_MISFIT = 0.02
#: Peaks typically closer than this many σ merge so far that fits slip by an order unnoticed.
_LEAST_SEPARATION = 1.7


@dataclass(frozen=True)
class Flat:
    """A flat's histograms (fiber, pixel, bin), with each pixel's triggers and beam-map flag."""

    grid: HeightGrid
    counts: np.ndarray
    total: np.ndarray
    flagged: np.ndarray


def choose_grid(heights: np.ndarray, instrument: Instrument) -> HeightGrid:
    """Return bins about a third of the design's σ wide that hold a sample of heights with room."""
    top = 1.75 * float(np.quantile(heights[heights > 0], 0.99))
    bins = 4.4 * model.design_energies(instrument).max() / geometry.energy_sigma(instrument)
    bins = int(np.clip(bins, 256, 2048))
    return HeightGrid(top / bins, bins)


def fit_fiber(
    flat: Flat, fiber: int, instrument: Instrument, *, paper: bool, workers: Workers
) -> Iterator[SpreadFunction]:
    """Yield one fiber's MSF under each numbering of the orders that fits, the likeliest first.

    Raises
    ------
    CalibrationError
        If no numbering fits.
    """
    total = flat.total[fiber]
    quality = screening.screen_rates(total, flat.flagged[fiber])
    on_grid = flat.counts[fiber].sum(axis=1)
    quality[(quality == 0) & (on_grid < screening.LEAST_PHOTONS / 2)] = Quality.BAD_FIT
    pixels = np.flatnonzero(quality == 0)
    _check_photons(on_grid[pixels], len(total))

    counts, energy = flat.counts[fiber], model.relative_energies(instrument)
    cliff = threshold.from_histograms(counts[pixels])

    def new_fitter() -> Fitter:
        window = np.full((len(total), 2), flat.grid.bins, dtype=np.intc)
        window[:, 0] = threshold.first_bins(counts, cliff)
        return Fitter(counts, energy, window, workers, threshold=cliff)

    passed_shares = []
    for trace in find_numberings(new_fitter(), pixels, instrument):
        array = fit_array(new_fitter(), trace, total, paper)
        misfit = array.fitter.goodness(array.fits).misfit
        passed_shares.append(np.mean((array.quality == 0) & (np.median(misfit) < _MOST_MISFIT)))
        if passed_shares[-1] > 0.5:
            _check_separation(array)
            yield _assemble(flat, fiber, array, quality)
    if max(passed_shares) <= 0.5:
        first, last = instrument.spectrograph.orders
        raise CalibrationError(
            f"The flat's phases are not a row of peaks for orders {first} to {last} in "
            f"{1 - max(passed_shares):.0%} of the pixels. The likely cause is the wrong "
            "instrument: check --instrument and spectrograph.orders. Else the resIDs are in the "
            "wrong order (--resids), or the detector cannot tell the orders apart."
        )


def unfitted_fiber(flat: Flat, fiber: int, instrument: Instrument) -> SpreadFunction:
    """Return the MSF of a fiber with no fits, every sample flagged."""
    energy = model.relative_energies(instrument)
    pixels, orders = energy.shape
    quality = screening.screen_rates(flat.total[fiber], flat.flagged[fiber])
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


def _assemble(flat: Flat, fiber: int, array: ArrayFit, quality: np.ndarray) -> SpreadFunction:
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
        strays=1 - np.median(goodness.photons / flat.total[fiber, fits.pixels], keepdims=True),
        flat=flat.counts[[fiber]],
    )


def _unlit(
    shape: np.ndarray, covariance: np.ndarray, energy: np.ndarray, window: np.ndarray
) -> np.ndarray:
    """Find peaks that are placed too loosely, or that lie outside the bins in use."""
    center, sigma = model.centers(shape, energy), model.sigmas(shape, energy)
    placed = model.center_errors(shape, covariance, energy) < _MOST_CENTER_ERROR * sigma
    return ~(placed & (center > window[:, :1]) & (center < window[:, 1:]))
