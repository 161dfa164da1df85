"""From a spectrum on a fine grid to an exposure's samples, through the measured line width."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.instrument import geometry
from momos.spectra.extraction import Extraction, doppler_factor
from momos.units import FWHM_PER_SIGMA, interval

if TYPE_CHECKING:
    import astropy.units as u
    from scipy.sparse import csr_array

#: The nodes to a line's σ: as many as keep a projection quick, within these limits.
_NODES_PER_SIGMA, _QUICK = (3, 16), 8000
#: A source is integrated over cells as fine as the simulator's.
_CELLS_PER_SIGMA = 16
_REACH_SIGMAS = 5
#: Lines far narrower than a pixel need no finer grid than this share of one gives.
_LEAST_SIGMA = 0.125


class Projection:
    """The blur and the pixels of the `chosen` (order, pixel) of one fiber.

    Attributes
    ----------
    wavelength : ndarray
        The nodes, in vacuum nm as observed. They reach `margin` in ln λ beyond the samples.
    step : float
        Their spacing in ln λ.
    matrix : sparse array
        Each sample's weights on the nodes, which sum to 1.
    fwhm : float
        The usual width in ln λ of an unresolved line, once it is binned.
    """

    def __init__(
        self, extraction: Extraction, fiber: int, chosen: np.ndarray, margin: float = 0
    ) -> None:
        wavelength = extraction.wavelength[fiber]
        center = np.log(wavelength)
        width = np.abs(geometry.layout(extraction.instrument).gradient(center))
        if extraction.line_width is None:
            fwhm = np.full(width.shape, 1 / extraction.instrument.spectrograph.resolving_power)
            _warn_of_design_width(extraction)
        else:
            fwhm = extraction.line_width[fiber] * width
        tilt = np.gradient(np.log(design_blaze(extraction, fiber) + 0.01), axis=1)
        tilt = tilt / np.gradient(center, axis=1) + 1
        center, width, tilt = center[chosen], width[chosen], tilt[chosen]
        sigma = np.maximum(fwhm[chosen] / FWHM_PER_SIGMA, _LEAST_SIGMA * width)
        fineness = np.clip(_QUICK / len(center), *_NODES_PER_SIGMA)
        self.step = float(sigma.min() / fineness)
        self.fwhm = float(FWHM_PER_SIGMA * np.sqrt(np.median(sigma**2 + width**2 / 12)))
        self._cells = int(np.ceil(_CELLS_PER_SIGMA / fineness))
        reach = int(np.max(_REACH_SIGMAS * sigma + width / 2) / self.step) + 1
        first = center.min() - margin - (reach + 1) * self.step
        nodes = int((center.max() + margin - first) / self.step) + reach + 3
        self.wavelength = np.exp(first + self.step * np.arange(nodes))
        # The blaze weighs the light before it is blurred, which moves lines up its slope.
        place = (center + tilt * (sigma**2 + width**2 / 12) - first) / self.step
        self.matrix = _blur(place, width / self.step, sigma / self.step, reach, nodes)

    def density(self, photons: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the amount for each nm at the nodes, from a function of the edges of cells.

        Each cell is shared among three nodes so that a narrow line keeps its place and its width.
        """
        inside = (np.arange(self._cells) + 0.5) / self._cells - 0.5
        edges = np.arange(len(self.wavelength) * self._cells + 1) / self._cells - 0.5
        cells = photons(self.wavelength[0] * np.exp(self.step * edges)).reshape(-1, self._cells)
        total, mean, square = (cells @ inside**power for power in range(3))
        total = total - square
        total[1:] += (square + mean)[:-1] / 2
        total[:-1] += (square - mean)[1:] / 2
        return total / (self.wavelength * self.step)


def _blur(
    place: np.ndarray, width: np.ndarray, sigma: np.ndarray, reach: int, nodes: int
) -> "csr_array":
    from scipy.sparse import csr_array
    from scipy.special import ndtr

    index = np.rint(place).astype(np.int32)[:, np.newaxis] + np.arange(-reach, reach + 1, dtype="i")
    offset, half = np.abs(index - place[:, np.newaxis]), width[:, np.newaxis] / 2
    sigma = sigma[:, np.newaxis]
    weights = ndtr((half - offset) / sigma) - ndtr((-half - offset) / sigma)
    weights /= weights.sum(axis=1, keepdims=True)
    starts = np.arange(len(place) + 1, dtype="i") * index.shape[1]
    parts = weights.ravel(), index.ravel().clip(0, nodes - 1), starts
    return csr_array(parts, shape=(len(place), nodes))


def _warn_of_design_width(extraction: Extraction) -> None:
    warnings.warn(
        "These spectra come from a calibration that holds no measured line width, so the design's "
        f"resolving power of {extraction.instrument.spectrograph.resolving_power:g} is used. "
        "Calibrate and extract again to measure it.",
        MomosWarning,
        stacklevel=5,
    )


def design_blaze(extraction: Extraction, fiber: int) -> np.ndarray:
    """Return the efficiency of the grating as designed, at a fiber's wavelengths."""
    instrument = extraction.instrument
    place = geometry.position_of(instrument, extraction.wavelength[fiber, 0] * instrument.orders[0])
    return np.nan_to_num(geometry.blaze_efficiency(instrument, place))


def barycentric_stretch(extraction: Extraction) -> float | None:
    """Return barycentric over observed wavelength, if the exposure says enough."""
    if extraction.velocity is not None:
        return doppler_factor(extraction.velocity)
    seen = extraction.observation
    return None if seen.lacks(site=False) else doppler_factor(seen.barycentric_velocity())


def usable_samples(extraction: Extraction, fiber: int, band: "u.Quantity | None") -> np.ndarray:
    """Find a fiber's usable samples, (order, pixel), in a band of observed vacuum wavelengths."""
    low, high = (0, np.inf) if band is None else interval(band, "nm", "`band`")
    wavelength = extraction.wavelength[fiber]
    chosen = (extraction.divide_flat().flux_quality[fiber] == 0) & (wavelength >= low)
    chosen &= (wavelength < high) & np.isfinite(extraction.net.value[fiber])
    if not chosen.any():
        where = "" if band is None else f" from {low:g} to {high:g} nm"
        raise MomosError(
            f"Fiber {fiber} has no usable sample{where}. Its orders span "
            f"{wavelength.min():.0f} to {wavelength.max():.0f} nm."
        )
    return chosen
