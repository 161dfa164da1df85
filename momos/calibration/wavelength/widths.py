"""The width of the spectrograph's lines along each order, from the lamp."""

import numpy as np

from momos.calibration.wavelength.lines import Placer, as_blends
from momos.calibration.wavelength.matching import Catalog
from momos.calibration.wavelength.peaks import Peaks
from momos.calibration.wavelength.profiles import Arc, fit_profiles
from momos.units import FWHM_PER_SIGMA

#: Each term of the log width: its powers of the order and of the pixel, which run from -1 to 1,
#: and its prior σ. A camera's focus changes along the array, and with colour.
_TERMS = ((0, 0, 10.0), (1, 0, 0.1), (0, 1, 0.1), (0, 2, 0.1), (2, 0, 0.05), (1, 1, 0.05))
#: The share by which one line's fit may leave the trend, and by which no width is surer.
_FREEDOM, _LEAST_ERROR = 0.3, 0.01
#: A line this many σ from the trend, such as an unlisted blend, has half its weight.
_OUTLIER = 2.5


def measure_widths(arc: Arc, peaks: Peaks, catalog: Catalog, place: Placer) -> np.ndarray:
    """Return the FWHM in pixels of an unresolved line before it is binned, (order, pixel)."""
    peaks, listed, _, _, blends = as_blends(arc, peaks, catalog, place)
    shape, sigma = arc.counts.shape, peaks.sigma
    terms = _terms(peaks.row, peaks.position, shape)
    prior = np.diag([spread**-2 for *_, spread in _TERMS])
    for _ in range(2):
        fit = fit_profiles(arc, peaks.row, peaks.position, sigma, blends, _FREEDOM)
        found, trend = np.log(fit.sigma), np.log(sigma)
        # Photons fix a line's width about as well as its place.
        variance = (fit.shift_error / sigma) ** 2 + _LEAST_ERROR**2
        for _ in range(10):
            weighted = terms.T * listed / (variance + ((found - trend) / _OUTLIER) ** 2)
            coefficients = np.linalg.solve(weighted @ terms + prior, weighted @ found)
            trend = terms @ coefficients
        sigma = np.exp(trend)
    grid = np.indices(shape)
    return FWHM_PER_SIGMA * np.exp(_terms(grid[0], grid[1] + 0.5, shape) @ coefficients)


def _terms(row: np.ndarray, position: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    across, along = (2 * row + 1) / shape[0] - 1, 2 * position / shape[1] - 1
    return np.stack([across**first * along**second for first, second, _ in _TERMS], axis=-1)
