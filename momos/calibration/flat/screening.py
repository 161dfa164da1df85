"""Telling bad pixels from good, before and after the fit."""

import numpy as np

from momos.calibration.flat.pixel_fits import Fitter, PixelFits
from momos.quality import Quality
from momos.response import model
from momos.response.neighbors import local_median, robust_scatter

#: The fewest photons with which a pixel is fitted.
LEAST_PHOTONS = 60


def screen_rates(
    total: np.ndarray, flagged: np.ndarray, caught: np.ndarray | float = 1.0
) -> np.ndarray:
    """Flag pixels by their count of triggers in the flat, of which each `caught` a share."""
    live = ~flagged & (total > 0)
    usual = np.maximum(local_median(total / caught, live) * caught, 1)
    # What is left after Poisson noise is the scatter of the pixels' own efficiencies.
    relative = (total / usual - 1)[live]
    scatter = np.sqrt(max(robust_scatter(relative) ** 2 - 1 / np.median(usual), 0.015**2))
    quality = np.zeros(len(total), dtype=np.int32)
    quality[total < LEAST_PHOTONS] = Quality.FEW_PHOTONS
    quality[(total <= 0.02 * usual) & (usual > 10)] = Quality.DEAD
    # Where the light changes fast, as at the array's ends, the local median lags behind it.
    lag = np.abs(usual - local_median(total / caught, live, half_width=3) * caught)
    quality[total - usual > 6 * np.sqrt(usual + (scatter * usual) ** 2) + 2 * lag + 5] = Quality.HOT
    quality[flagged] |= Quality.BEAM_MAP
    return quality


def screen_fits(fitter: Fitter, fits: PixelFits, total: np.ndarray) -> np.ndarray:
    """Flag fits that leave triggers unexplained, fit badly, or disagree with their neighbours."""
    goodness = fitter.goodness(fits)
    failed = goodness.fails(allowed_misfit(goodness.misfit))
    quality = np.zeros(len(fits.pixels), dtype=np.int32)
    quality[_ambiguous(fits, ~failed) | _unlike_neighbors(fits, ~failed)] = Quality.ORDER_AMBIGUOUS
    quality[failed] = Quality.BAD_FIT
    # Off the window is where a wrong fit leaves its photons, too.
    total = total[fits.pixels]
    quality[_stands_out(total - goodness.photons, total, 0.01, ~failed)] = Quality.BAD_FIT
    quality[_stands_out(_noise(fitter, fits), total, 0.003, ~failed)] = Quality.HOT
    return quality


def slipped(fits: PixelFits, energy: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Find stretches of the array that are numbered differently from its main part.

    A slip by one order shows as a step in how many peak spacings the row stands above zero.
    """
    if energy.shape[1] < 2 or trusted.sum() < 40:
        return np.zeros(len(trusted), dtype=bool)
    spacings = np.exp(-fits.shape[:, model.SLOPE]) / np.mean(energy[:, 1] - energy[:, 0])
    level = local_median(spacings, trusted)
    padded = np.pad(level, 4, mode="edge")
    least_step = 0.3 + 2.5 * robust_scatter((spacings - level)[trusted])
    step = padded[8:] - padded[:-8]
    # Each of the eight pixels round a step sees all of it.
    offset = np.cumsum(np.where(np.abs(step) > least_step, step, 0)) / 8
    return np.abs(offset - np.median(offset)) > least_step / 2


def allowed_misfit(misfit: np.ndarray) -> float:
    """Return the misfit a pixel may have, given what the model leaves in the whole array."""
    return 0.001 + 3 * max(float(np.median(misfit)), 0) if len(misfit) else 0.0


def pattern_distance(fits: PixelFits, shares: np.ndarray) -> np.ndarray:
    """Return a χ² between the fits' shares of the orders and these."""
    return 4 * fits.amplitudes.sum(axis=1) * fits.unlikeness(shares)


def _unlike_neighbors(fits: PixelFits, trusted: np.ndarray) -> np.ndarray:
    """Find lone pixels with odd shares. A feature of the lamp is wider than one pixel."""
    near, far = (pattern_distance(fits, local_median(fits.shares, trusted, n)) for n in (2, 7))
    usual = local_median(far, trusted, half_width=25)
    return np.minimum(near, far) > 20 + 4 * usual + 0.003 * fits.amplitudes.sum(axis=1)


def _noise(fitter: Fitter, fits: PixelFits) -> np.ndarray:
    """Count the triggers in no peak: the level background, and any excess under the lowest."""
    energy = fitter.energy[fits.pixels]
    foot = (model.centers(fits.shape, energy) - 3 * model.sigmas(fits.shape, energy))[:, :1]
    below = np.arange(fitter.bins) < foot
    excess = np.sum((fitter.counts[fits.pixels] - fits.expected) * below, axis=1)
    return fits.background + np.maximum(excess, 0)


def _stands_out(
    count: np.ndarray, total: np.ndarray, least_share: float, trusted: np.ndarray
) -> np.ndarray:
    share = count / np.maximum(total, 1)
    usual = local_median(share, trusted, half_width=25)
    return count > 15 + total * (least_share + 3 * usual + 5 * robust_scatter(share - usual))


def _ambiguous(fits: PixelFits, trusted: np.ndarray) -> np.ndarray:
    """Find fits whose orders' shares are not clearly likelier as numbered than moved by one."""
    usual = np.pad(local_median(fits.shares, trusted), ((0, 0), (1, 1)))
    log_share = np.log(usual + 0.002)
    down, kept, up = (
        np.sum(fits.amplitudes * log_share[:, first : first + usual.shape[1] - 2], axis=1)
        for first in range(3)
    )
    return kept - np.maximum(down, up) < 5
