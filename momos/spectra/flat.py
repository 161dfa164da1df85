"""A model of the flat with the blaze and the pixels' response in it, and little of its noise."""

import numpy as np

from momos.spectra.smoothing import Estimate, adaptive_ratio, local_ratio

#: Dividing by a response less sure than this would bias the result by over 1%.
MAX_RELATIVE_ERROR = 0.1
# Half-widths: of the widest smoothing as a share of the array, and of a pixel's neighbourhood.
_WIDEST = 0.08
_PIXEL_SCALE = 24
_OUTLIER_SIGMA = 4.5


def model_flat(rate: np.ndarray, error: np.ndarray, usable: np.ndarray) -> Estimate:
    """Model a sorted flat as a smooth curve in each order times a response for each pixel.

    All arrays are (fiber, order, pixel). The model runs on across unusable samples, and is NaN
    where it is too faint to divide by.
    """
    usable = usable & np.isfinite(rate) & np.isfinite(error)
    rate, variance = np.where(usable, rate, 0), np.where(usable, error, 0) ** 2
    fibers = [_model_fiber(*arrays) for arrays in zip(rate, variance, usable, strict=True)]
    return reliable(Estimate(*np.swapaxes(fibers, 0, 1)))


def reliable(response: Estimate) -> Estimate:
    """Blank a response wherever it is too uncertain to divide by."""
    sure = (response.value > 0) & (response.variance <= (MAX_RELATIVE_ERROR * response.value) ** 2)
    return Estimate(*np.where(sure, response, np.nan))


def _model_fiber(rate: np.ndarray, variance: np.ndarray, usable: np.ndarray) -> Estimate:
    pixel = _pixel_response(rate, variance, usable)
    rows = zip(rate, variance, usable * pixel.value, strict=True)
    widest = max(round(_WIDEST * rate.shape[1]), 6)
    curve, curve_variance = np.swapaxes([adaptive_ratio(*row, widest) for row in rows], 0, 1)
    return Estimate(
        curve * pixel.value, curve_variance * pixel.value**2 + pixel.variance * curve**2
    )


def _pixel_response(rate: np.ndarray, variance: np.ndarray, usable: np.ndarray) -> Estimate:
    """Compare each pixel with its neighbours in all orders at once.

    The answer is drawn towards 1 by as much as the scatter between pixels is only noise.
    """
    rows = zip(rate, variance, usable.astype(float), strict=True)
    smooth = [local_ratio(*row, _PIXEL_SCALE).value for row in rows]
    expected = np.where(usable, smooth, 0).sum(axis=0)
    lit = (expected > 0) & (rate.sum(axis=0) > 0) & (variance.sum(axis=0) > 0)
    response = Estimate(np.ones(lit.shape), np.zeros(lit.shape))
    if lit.any():
        excess = rate.sum(axis=0)[lit] / expected[lit] - 1
        noise = variance.sum(axis=0)[lit] / expected[lit] ** 2
        scatter = _true_scatter(excess, noise)
        odd = excess**2 > _OUTLIER_SIGMA**2 * (scatter + noise)
        kept = np.where(odd, 1, scatter / (scatter + noise))
        response.value[lit] += kept * excess
        response.variance[lit] = kept * noise
    return response


def _true_scatter(excess: np.ndarray, noise: np.ndarray) -> float:
    """Return the variance of `excess` beyond its noise, leaving out the odd pixels."""
    score = excess**2 / noise
    ordinary = score <= max(40 * np.median(score), _OUTLIER_SIGMA**2)
    beyond_noise = (excess**2 - noise)[ordinary]
    return max(float(np.average(beyond_noise, weights=noise[ordinary] ** -2)), 0.0)
