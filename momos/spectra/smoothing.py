"""Smoothing a noisy response, such as the flat, as far as the data allow and no further."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

# Keeps the slope and curvature defined where a window holds fewer than three samples.
_RIDGE = 1e-6


class Estimate(NamedTuple):
    """Values and their variance, both NaN where there is no estimate."""

    value: np.ndarray
    variance: np.ndarray


def window_sum(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Sum the neighbours of each sample of a row, weighted by a kernel of odd length."""
    return np.correlate(np.pad(values, len(kernel) // 2), kernel, mode="valid")


def gaussian_mean(values: np.ndarray, sigma: float, used: np.ndarray | bool = True) -> np.ndarray:
    """Blur the samples of a row that are `used` with a Gaussian of `sigma` samples."""
    reach = int(4 * sigma) + 1
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    weight = used * np.ones(len(values))
    return window_sum(weight * values, kernel) / window_sum(weight, kernel).clip(1e-12)


def local_ratio(
    counts: np.ndarray, variance: np.ndarray, expected: np.ndarray, half_width: int
) -> Estimate:
    """Fit ``counts = ratio * expected`` with a ratio that is quadratic round each sample.

    Counts and expectation are summed apart, with weights that ignore the noise. So faint counts
    give no bias, and nor do lines that are sharper in one than in the other. A sample whose
    `expected` is zero is left out.
    """
    used = expected > 0
    counts, variance = np.where(used, counts, 0), np.where(used, variance, 0)
    offset = np.arange(-half_width, half_width + 1) / (half_width + 1)
    kernel = 1 - offset**2
    moments = [window_sum(expected, kernel * offset**power) for power in range(5)]
    weights = _intercept_weights(moments)
    sums = [window_sum(counts, kernel * offset**power) for power in range(3)]
    spreads = [window_sum(variance, kernel**2 * offset**power) for power in range(5)]
    return Estimate(
        np.sum(weights * sums, axis=0),
        np.abs(sum(weights[i] * weights[j] * spreads[i + j] for i, j in np.ndindex(3, 3))),
    )


def adaptive_ratio(
    counts: np.ndarray,
    variance: np.ndarray,
    expected: np.ndarray,
    widest: int,
    narrowest: int = 0,
    threshold: float = 4.0,
) -> Estimate:
    """Smooth like `local_ratio` at the widest scale, then restore the finer detail that is real.

    The half-width falls by a factor of three at a time, as far as `narrowest`; zero is no
    smoothing at all. Detail is real where its power is over `threshold` times the noise's.
    """
    value, error = local_ratio(counts, variance, expected, widest)
    half_width = widest
    while half_width > narrowest:
        half_width = max(half_width // 3, narrowest)
        residual = counts - np.nan_to_num(value) * expected
        detail = local_ratio(residual, variance, expected, half_width)
        gain = _detail_gain(detail, expected > 0, half_width, threshold)
        value = value + gain * np.nan_to_num(detail.value)
        error = error + gain * np.fmax(detail.variance - error, 0)
    return Estimate(value, error)


def _intercept_weights(moments: list[np.ndarray]) -> np.ndarray:
    """Return the first row of the inverse of each sample's 3 by 3 matrix of moments."""
    total = np.where(moments[0] > 0, moments[0], np.nan)
    m1, m2, m3, m4 = (moment / total for moment in moments[1:])
    slope, curve = m2 + _RIDGE, m4 + _RIDGE
    cofactors = np.array([slope * curve - m3**2, m2 * m3 - m1 * curve, m1 * m3 - m2 * slope])
    return cofactors / (total * (cofactors[0] + m1 * cofactors[1] + m2 * cofactors[2]))


def _detail_gain(
    detail: Estimate, used: np.ndarray, half_width: int, threshold: float
) -> np.ndarray:
    """Return the share of the detail to keep: none where it looks like noise nearby."""
    measured = used & (detail.variance > 0)
    power = np.where(measured, detail.value**2 / np.where(measured, detail.variance, 1), 0)
    kernel = np.bartlett(4 * max(half_width, 4) + 3)
    noise = threshold * window_sum(measured.astype(float), kernel)
    signal = window_sum(power, kernel)
    return 1 - np.divide(noise, signal, out=np.ones_like(noise), where=signal > noise)


#: Dividing by a response less sure than this would bias the result by over 1%.
MAX_RELATIVE_ERROR = 0.1
# Half-widths: of the widest smoothing as a share of the array, and of a pixel's neighbourhood.
_WIDEST, _WIDEST_BETWEEN_FIBERS = 0.08, 1.0
_PIXEL_SCALE = 24
_OUTLIER_SIGMA = 4.5


class FlatModel(NamedTuple):
    """A flat as a smooth `curve` in each order, times a `response` for each pixel."""

    curve: Estimate
    response: Estimate

    def whole(self, wavelengths: tuple[np.ndarray, np.ndarray] | None = None) -> Estimate:
        """Return their product, NaN where it is too faint to divide by.

        Given the flat's own `wavelengths` and an exposure's, the curves follow the spectrum.
        """
        curve, response = self
        if wavelengths is not None:
            curve = Estimate(*(moved(part, *wavelengths) for part in curve))
        variance = curve.variance * response.value**2 + response.variance * curve.value**2
        return reliable(Estimate(curve.value * response.value, variance))


def fit_flat(
    rate: np.ndarray,
    error: np.ndarray,
    usable: np.ndarray,
    slots: np.ndarray | None = None,
    wavelength: np.ndarray | None = None,
) -> FlatModel:
    """Model a sorted flat, running on across unusable samples.

    All arrays are (fiber, order, pixel). `slots` spaces the pixels of chips, shaped (fiber, pixel).
    Given the flat's `wavelength`, the fibers share their curves as far as they agree, which leaves
    less noise between fibers.
    """
    usable = usable & np.isfinite(rate) & np.isfinite(error)
    rate, variance = np.where(usable, rate, 0), np.where(usable, error, 0) ** 2
    slots = np.tile(np.arange(rate.shape[2]), (len(rate), 1)) if slots is None else slots
    response = _by_fiber(_pixel_response, slots, rate, variance, usable)
    seen = usable * response.value
    curve = _by_fiber(partial(_curves, _WIDEST), slots, rate, variance, seen)
    if wavelength is not None and len(rate) > 1:
        shared = _shared_curve(wavelength, reliable(curve))
        seen = seen * np.nan_to_num(shared)
        own = _by_fiber(partial(_curves, _WIDEST_BETWEEN_FIBERS), slots, rate, variance, seen)
        pooled = Estimate(own.value * shared, own.variance * shared**2)
        curve = Estimate(*np.where(np.isfinite(pooled.value), pooled, curve))
    return FlatModel(curve, response)


def model_flat(
    rate: np.ndarray, error: np.ndarray, usable: np.ndarray, slots: np.ndarray | None = None
) -> Estimate:
    """Return the whole of the model that `fit_flat` makes of each fiber by itself."""
    return fit_flat(rate, error, usable, slots).whole()


def moved(values: np.ndarray, wavelength: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate smooth values, shaped (fiber, order, pixel), to wavelengths a little way off.

    They are held level for a pixel past their ends, and are NaN beyond.
    """
    result = np.empty(values.shape)
    for row in np.ndindex(values.shape[:2]):
        rising = np.argsort(wavelength[row])
        known = np.pad(wavelength[row][rising], 1, "reflect", reflect_type="odd")
        level = np.pad(values[row][rising], 1, "edge")
        result[row] = np.interp(wanted[row], known, level, np.nan, np.nan)
    return result


def reliable(response: Estimate) -> Estimate:
    """Blank a response wherever it is too uncertain to divide by."""
    sure = (response.value > 0) & (response.variance <= (MAX_RELATIVE_ERROR * response.value) ** 2)
    return Estimate(*np.where(sure, response, np.nan))


def _by_fiber(model: Callable[..., Estimate], slots: np.ndarray, *arrays: np.ndarray) -> Estimate:
    """Apply a model to each fiber's arrays, with zeros in the gaps between its chips."""
    result = np.empty((2, *arrays[0].shape))
    for fiber, slot in enumerate(slots):
        spaced = [np.zeros((array.shape[1], slot[-1] + 1), array.dtype) for array in arrays]
        for room, array in zip(spaced, arrays, strict=True):
            room[:, slot] = array[fiber]
        result[0, fiber], result[1, fiber] = (part[..., slot] for part in model(*spaced))
    return Estimate(*result)


def _curves(share: float, rate: np.ndarray, variance: np.ndarray, expected: np.ndarray) -> Estimate:
    """Smooth each order of one fiber, at widest over a share of the array."""
    widest, rows = max(round(share * rate.shape[1]), 6), zip(rate, variance, expected, strict=True)
    return Estimate(*np.swapaxes([adaptive_ratio(*row, widest) for row in rows], 0, 1))


def _shared_curve(wavelength: np.ndarray, curves: Estimate) -> np.ndarray:
    """Return the usual shape of the fibers' curves at each sample's wavelength.

    Its noise is the same in all fibers, so it cancels between sky, standard and target.
    """
    shared = np.full(wavelength.shape, np.nan)
    for order in range(wavelength.shape[1]):
        known = np.isfinite(curves.value[:, order])
        lit = np.flatnonzero(known.sum(axis=1) > known.sum(axis=1).max() / 2)
        grid = np.unique(wavelength[lit, order][known[lit]])
        if len(grid) < 2:
            continue
        logs = []
        for fiber in lit:
            own, value = (part[fiber, order][known[fiber]] for part in (wavelength, curves.value))
            rising = np.argsort(own)
            logs.append(np.interp(grid, own[rising], np.log(value[rising]), np.nan, np.nan))
        # The median slope has no step where one fiber's order ends, nor any one's own detail.
        slope = np.ma.median(np.ma.masked_invalid(np.diff(logs)), axis=0).filled(0)
        level = np.cumsum(np.r_[0, slope])
        shared[:, order] = np.exp(np.interp(wavelength[:, order], grid, level, np.nan, np.nan))
    return shared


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
