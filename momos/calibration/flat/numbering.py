"""Which peak is which order.

A few pixels are fitted from many starts, and every numbering of their peaks is traced along the
array. A wrong one fits worse wherever it leaves a peak without an order; among those that fit
alike, the blaze decides. The lamp has the last word, so the runners-up are kept.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from momos.calibration.flat import tracing
from momos.calibration.flat.pixel_fits import Fitter, Prior
from momos.calibration.flat.tracing import Trace
from momos.instrument import Instrument, geometry
from momos.instrument.filters import cold_filter
from momos.response import model
from momos.response.model import CUBIC, CURVE, GAIN, SHAPE_SIZE, SLOPE, TAIL, TAIL_LENGTH, WIDTH

#                         gain slope curve cubic width width_slope tail tail_length
_FIRST_SCATTER = np.array([10.0, 1.0, 0.12, 0.03, 1.0, 0.2, 0.08, 0.25])
_MOST_NUMBERINGS = 6
#: Many orders allow many numberings. From each starting point, so many are followed.
_MOST_TRACED = 6


def find_numberings(fitter: Fitter, pixels: np.ndarray, instrument: Instrument) -> list[Trace]:
    """Return the numberings that these pixels allow, the likeliest first."""
    blocks = tracing.split_blocks(pixels)
    traces: list[Trace] = []
    for first, shape, shares in _starting_points(fitter, blocks, instrument):
        energy = fitter.energy[blocks[first][0]]
        if not any(_same_numbering(known.shapes[first], shape, energy) for known in traces):
            light = shares * np.median(fitter.counts[blocks[first]].sum(axis=1))
            traces.append(tracing.trace(fitter, blocks, first, shape, light))
    photons = np.median(fitter.counts[pixels].sum(axis=1))
    cost = np.array([trace.cost for trace in traces])
    # The model is never exact, so a small difference in a bright flat proves nothing.
    handicap = np.minimum((cost - cost.min(axis=0)) / (5 + 0.001 * photons), 30).mean(axis=1)
    handicap -= handicap.min()
    unlike_blaze = np.array([_distance_from_blaze(trace, instrument) for trace in traces])
    ranking = np.argsort(handicap + np.log(unlike_blaze + 1e-3))
    return [traces[index] for index in ranking if handicap[index] < 5][:_MOST_NUMBERINGS]


def _starting_points(
    fitter: Fitter, blocks: list[np.ndarray], instrument: Instrument
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield blocks, each with a shape and shares that could be its own."""
    usual = np.zeros(SHAPE_SIZE)
    usual[[SLOPE, CURVE, TAIL, TAIL_LENGTH]] = 0.2, -0.04, 0.02, np.log(2)
    usual[WIDTH] = model.design_width(instrument)
    prior = Prior(usual, np.diag(_FIRST_SCATTER**2))
    light = np.cumsum([np.median(fitter.counts[block].sum(axis=1)) for block in blocks])
    for first in np.searchsorted(light, light[-1] * np.array([0.5, 0.7, 0.3])):
        pixel = tracing.typical_pixels(fitter, blocks[first])[0]
        shape, shares = _fit_unaided(fitter, pixel, prior)
        numberings = list(_renumberings(shape, shares, fitter.energy[pixel]))
        if len(numberings) > 2 * _MOST_TRACED:
            numberings.sort(key=lambda each: _cost_in(fitter, blocks[first], *each))
            del numberings[_MOST_TRACED:]
        for shifted in numberings:
            yield first, *shifted
    yield first, *_as_designed(fitter, pixel, usual, instrument)


def _cost_in(fitter: Fitter, block: np.ndarray, shape: np.ndarray, shares: np.ndarray) -> float:
    light = shares * np.median(fitter.counts[block].sum(axis=1))
    return float(tracing.trace(fitter, [block], 0, shape, light).cost.sum())


def _fit_unaided(fitter: Fitter, pixel: int, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Fit a pixel by spreading every number of peaks over its histogram; keep the best."""
    cumulative = np.cumsum(fitter.counts[pixel]) / fitter.counts[pixel].sum()
    energy, orders = fitter.energy[pixel], fitter.orders
    starts = []
    for lit, low, high, curve in itertools.product(
        range(2, orders + 1), (0.015, 0.08), (0.95, 0.997), (0, -0.13)
    ):
        first = (orders - lit) // 2
        heights = np.searchsorted(cumulative, [low, high]) + np.array([0.25, 0.75])
        shape = prior.mean.copy()
        shape[CURVE] = curve
        shape[WIDTH] = np.log(0.3 * (energy[1] - energy[0]))
        starts.append(_through(shape, energy[[first, first + lit - 1]], heights))
    if orders == 1:
        starts.append(prior.mean.copy())
        starts[0][GAIN] = np.log(np.searchsorted(cumulative, 0.5) + 0.5)
    pixels = np.full(len(starts), pixel)
    fits = fitter.fit(pixels, fitter.start(pixels, np.array(starts)), prior, iterations=25)
    # Twice as many peaks, every other one empty, fit as well: count the span against them.
    lit_orders = fits.shares > 0.01
    span = orders - np.argmax(lit_orders[:, ::-1], axis=1) - np.argmax(lit_orders, axis=1)
    best = np.nanargmin(fits.deviance + prior.distance(pixels, fits.shape) + 4 * span)
    return fits.shape[best], fits.shares[best]


def _through(shape: np.ndarray, energy: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Set a shape's gain and slope so that two energies have these heights."""
    law = energy * (1 + energy * (shape[CURVE] + energy * shape[CUBIC]))
    scale = (height[1] - height[0]) / (law[1] - law[0])
    gain = max(height[0] - scale * law[0], 1)
    shape[[GAIN, SLOPE]] = np.log([gain, scale / gain])
    return shape


def _renumberings(
    shape: np.ndarray, shares: np.ndarray, energy: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the same peaks under every numbering that leaves no strong one out."""
    orders = len(energy)
    yield shape, shares
    # Among many orders, even a strong peak has a small share.
    weak = min(shares.max(), 0.1)
    for shift in sorted(range(1 - orders, orders), key=abs)[1:]:
        source = np.arange(orders) - shift
        moved = np.where((source >= 0) & (source < orders), shares[source % orders], 0)
        # A weak lowest peak may be the next one's tail.
        if moved.sum() < 1 - weak * (0.3 if shift > 0 else 1):
            continue
        u = np.linspace(energy[0], energy[-1], 8)
        heights = model.centers(shape, u - shift * (energy[1] - energy[0]))
        gain, scale, curve, cubic = np.polynomial.polynomial.polyfit(u, heights, 3)
        if gain > 1 and scale > 0:
            new = shape.copy()
            new[:WIDTH] = np.log(gain), np.log(scale / gain), curve / scale, cubic / scale
            new[WIDTH] += shape[GAIN] + shape[SLOPE] - np.log(scale)
            yield new, moved


def _as_designed(
    fitter: Fitter, pixel: int, usual: np.ndarray, instrument: Instrument
) -> tuple[np.ndarray, np.ndarray]:
    """Guess from the blaze and the histogram's first moments, for peaks too blended to see."""
    shares = _design_light(instrument, np.array([pixel]))[-1, 0]
    shares = shares / shares.sum()
    energy, height = fitter.energy[pixel], np.arange(fitter.bins) + 0.5
    mean_energy, mean_height = shares @ energy, np.average(height, weights=fitter.counts[pixel])
    spread_energy = np.sqrt(shares @ (energy - mean_energy) ** 2 + np.exp(2 * usual[WIDTH]))
    variance = np.average((height - mean_height) ** 2 + 0.1, weights=fitter.counts[pixel])
    ends = np.array([-1, 1])
    energies, heights = mean_energy + spread_energy * ends, mean_height + np.sqrt(variance) * ends
    return _through(usual.copy(), energies, heights), shares


def _same_numbering(one: np.ndarray, other: np.ndarray, energy: np.ndarray) -> bool:
    """Tell whether two shapes put the middle of the row as many peak spacings above zero."""
    if len(energy) == 1:
        return True
    spacings = np.exp(-np.array([one[SLOPE], other[SLOPE]])) / (energy[1] - energy[0])
    return bool(abs(spacings[0] - spacings[1]) < 0.35)


def _design_light(instrument: Instrument, pixels: np.ndarray) -> np.ndarray:
    """Return a flat spectrum's light, (filter, pixel, order), without and with the cold filter."""
    wavelength = geometry.wavelengths(instrument, pixels + 0.5).T
    light = (geometry.blaze_efficiency(instrument, pixels + 0.5).T + 1e-9) / instrument.orders
    return np.stack([light, light * (cold_filter(wavelength) + 1e-6)])


def _distance_from_blaze(trace: Trace, instrument: Instrument) -> float:
    """Return how unlike the blaze the orders' shares are, under the most fitting smooth lamp."""
    tilt, bend = np.meshgrid(np.arange(-6, 8.1, 0.5), [-8, -4, 0, 4])
    distances = []
    for pixels in (trace.positions, instrument.detector.pixels - 1 - trace.positions):
        color = np.log(geometry.wavelengths(instrument, pixels + 0.5).T)
        color -= color.mean()
        lamps = np.exp(np.multiply.outer(tilt, color) + np.multiply.outer(bend, color**2))
        light = lamps[:, :, np.newaxis] * _design_light(instrument, pixels)
        shares = light / light.sum(axis=-1, keepdims=True)
        hellinger = np.sum((np.sqrt(shares) - np.sqrt(trace.shares)) ** 2, axis=-1)
        distances.append(hellinger.mean(axis=-1).min())
    return float(min(distances))
