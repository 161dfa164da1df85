"""The paper's way to fit a pixel: clustering for a first guess, then lmfit."""

import numpy as np

from momos.calibration.flat.pixel_fits import Fitter, PixelFits, Prior
from momos.parallel.workers import SLOW_IMPORTS
from momos.response import model
from momos.response.model import GAIN, SHAPE_SIZE

_FLOOR = 1e-3


def fit_pixels(fitter: Fitter, pixels: np.ndarray, shares: np.ndarray, prior: Prior) -> PixelFits:
    """Fit pixels one by one, where their neighbours' orders have these shares (pixel, order)."""
    parameters = []
    for done, (pixel, pixel_shares) in enumerate(zip(pixels, shares, strict=True)):
        shape = cluster(fitter, pixel, prior.at(pixel[np.newaxis])[0], pixel_shares)
        start = fitter.start(pixel[np.newaxis], shape[np.newaxis])[0]
        parameters.append(_minimize(fitter, pixel, start, prior))
        fitter.workers.report("Fitting pixels with lmfit", done + 1, len(pixels))
    return fitter.fit(pixels, np.array(parameters), prior, iterations=0)


def cluster(fitter: Fitter, pixel: int, shape: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return `shape` with the gain that puts the lit orders on the histogram's clusters."""
    with SLOW_IMPORTS:
        from sklearn.cluster import KMeans

    filled = np.flatnonzero(fitter.counts[pixel])
    height, weight = filled + 0.5, fitter.counts[pixel, filled]
    lit = np.sort(np.argsort(-shares)[: min(max(np.sum(shares > 0.03), 1), len(filled))])
    expected = model.centers(shape, fitter.energy[pixel])[lit]
    guess = (
        expected
        * np.average(height, weights=weight)
        / np.average(expected, weights=shares[lit] + 1e-9)
    )
    clusters = KMeans(len(lit), init=guess[:, np.newaxis], n_init=1, random_state=0)
    labels = clusters.fit_predict(height[:, np.newaxis], sample_weight=weight)
    found, sizes = clusters.cluster_centers_[:, 0], np.bincount(labels, weight, len(lit))
    result = shape.copy()
    result[GAIN] += np.log(np.sum(sizes * found * expected) / np.sum(sizes * expected**2))
    return result


def _minimize(fitter: Fitter, pixel: int, start: np.ndarray, prior: Prior) -> np.ndarray:
    """Minimize the Poisson deviance and the prior's χ² as a sum of squares."""
    with SLOW_IMPORTS:
        import lmfit

    bins = slice(*fitter.window[pixel])
    counts, mean = fitter.counts[pixel, bins], prior.at(np.array([pixel]))[0]
    known = _FLOOR + (0 if fitter.known is None else fitter.known[pixel, bins])
    whiten = np.linalg.inv(np.linalg.cholesky(prior.covariance))
    lower, upper = fitter.bounds
    start = np.clip(start, lower, upper)
    # lmfit's steps are relative, so the parameters are put on one scale, away from zero.
    scale = np.concatenate([np.sqrt(np.diag(prior.covariance)), np.sqrt(start[SHAPE_SIZE:] + 1)])
    free = np.flatnonzero(lower < upper)

    def unpack(parameters: lmfit.Parameters) -> np.ndarray:
        values = start.copy()
        values[free] += (np.array(list(parameters.valuesdict().values())) - 1) * scale[free]
        return np.clip(values, lower, upper)

    def residuals(parameters: lmfit.Parameters) -> np.ndarray:
        values = unpack(parameters)
        shares = fitter.profiles(np.array([pixel]), values[np.newaxis, :SHAPE_SIZE])
        expected = (
            values[SHAPE_SIZE:-1] @ shares[0, :, bins] + values[-1] / max(len(counts), 1) + known
        )
        deviance = 2 * (expected - counts + counts * np.log(np.maximum(counts, 1) / expected))
        signed = np.sign(counts - expected) * np.sqrt(np.maximum(deviance, 0))
        return np.concatenate([signed, whiten @ (values[:SHAPE_SIZE] - mean)])

    parameters = lmfit.Parameters()
    for i in free:
        low, high = (1 + (bound[i] - start[i]) / scale[i] for bound in (lower, upper))
        parameters.add(f"p{i}", value=1, min=low, max=high)
    with np.errstate(invalid="ignore"):  # lmfit's own error estimate, which is not used
        result = lmfit.minimize(
            residuals, parameters, method="least_squares", ftol=1e-5, max_nfev=1000
        )
    return unpack(result.params)
