"""The shapes that a line may have: Gaussian, with a tail, or tabulated."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from momos._ext import mixture
from momos.response import model
from momos.storage.fits import image_hdu, native

Pixels = slice | np.ndarray


class Wings(NamedTuple):
    """A line's wings as the kernels take them.

    Attributes
    ----------
    near, far : ndarray
        The CDF and density, (node of energy, point, 2), beside a core that holds 1. The near wing
        runs against the distance from the core in σ, and a pixel multiplies it by its ``tail``.
        The far one runs against the height over the core's, times ``exp(tail_length)``.
    places : ndarray
        For each (pixel, order): its place among the nodes, the log of a factor on its σ, and the
        pixel's threshold in bins.
    axes : tuple of float
        The first point and the step of `near`, and then of `far`.
    """

    near: np.ndarray
    far: np.ndarray
    places: np.ndarray
    axes: tuple[float, float, float, float]


class PeakShape:
    """What share of one energy's photons falls in each bin of a pixel's histogram.

    Every line has a Gaussian core, which the pixel's parameters place (`momos.response.model`).
    For another shape, subclass this and return what lies round the core from `wings`: fitting,
    sorting and simulating need nothing more.
    """

    #: What the peaks have, to end a sentence.
    description = "no low-energy tail"
    #: Whether the pixels' ``tail`` and ``tail_length`` mean anything.
    has_tail = False

    def wings(self, pixels: Pixels, energy: np.ndarray) -> Wings | None:
        """Return the wings of these pixels' lines at ``u``, (pixel, order), if they have any."""
        return None

    def profiles(
        self, pixels: Pixels, shape: np.ndarray, energy: np.ndarray, bins: int
    ) -> np.ndarray:
        """Return the share of each order's photons in each bin, (pixel, order, bin)."""
        shape, energy = np.ascontiguousarray(shape), np.ascontiguousarray(energy)
        return mixture.profiles(shape, energy, bins, self.wings(pixels, energy))

    def widening(self, pixels: Pixels, energy: np.ndarray) -> np.ndarray:
        """Return the factor by which each core is wider than `momos.response.model.sigmas`."""
        return np.ones(energy.shape)

    def leak_variance(self, pixels: Pixels, counts: np.ndarray) -> np.ndarray:
        """Return the variance that this shape's own errors add to counts (pixel, order)."""
        return np.zeros(counts.shape)


class TailedPeaks(PeakShape):
    """A Gaussian, of which a share loses an exponential height; the kernels know its formula."""

    description = "a low-energy tail"
    has_tail = True


#: A tabulated wing is a sum of Gaussians. The near ones are as wide as the core, this many σ from
#: it; the far ones are at these shares of its height.
NEAR_OFFSETS = np.arange(-16, 8) * 0.75
FAR_HEIGHTS = np.arange(71) * 0.02
_FAR_WIDTH = 0.016
NEAR_POINTS = np.arange(-340, 201) * 0.05
FAR_POINTS = np.arange(751) * 0.002


@cache
def gaussians() -> tuple[np.ndarray, np.ndarray]:
    """Return the CDF and density of each near and each far Gaussian, (Gaussian, point, 2)."""
    from scipy.special import ndtr

    def table(points: np.ndarray, means: np.ndarray, width: float) -> np.ndarray:
        z = (points - means[:, np.newaxis]) / width
        return np.stack([ndtr(z), np.exp(-z * z / 2) / (width * np.sqrt(2 * np.pi))], axis=-1)

    return table(NEAR_POINTS, NEAR_OFFSETS, 1), table(FAR_POINTS, FAR_HEIGHTS, _FAR_WIDTH)


@dataclass(frozen=True, eq=False)
class TabulatedPeaks(PeakShape):
    """Wings that one array has learnt, at a few nodes of energy.

    Attributes
    ----------
    weights : ndarray
        For each node: those of the near Gaussians, those of the far ones, and the log widening.
    nodes : ndarray
        ``log(1 + u)`` at the nodes, evenly spaced.
    stretch : ndarray
        Each pixel's true energies over the design's.
    threshold : ndarray
        Each pixel's lowest bin. The far wing counts towards a line only from there up.
    leak : ndarray, optional
        (pixel, j, m): the 1σ error in order j for each photon of order m.
    """

    description = "a shape learnt from the data"
    has_tail = True

    weights: np.ndarray
    nodes: np.ndarray
    stretch: np.ndarray
    threshold: np.ndarray
    leak: np.ndarray | None = None

    def wings(self, pixels: Pixels, energy: np.ndarray) -> Wings:
        """Return the wings of these pixels' lines at ``u``, (pixel, order)."""
        node = self._node(pixels, energy)
        threshold = np.broadcast_to(self.threshold[pixels, np.newaxis], node.shape)
        places = np.stack([node, np.log(self.widening(pixels, energy)), threshold], axis=-1)
        near_step, far_step = NEAR_POINTS[1] - NEAR_POINTS[0], FAR_POINTS[1] - FAR_POINTS[0]
        axes = NEAR_POINTS[0], near_step, FAR_POINTS[0], far_step
        return Wings(*self._tables, np.ascontiguousarray(places), axes)

    def widening(self, pixels: Pixels, energy: np.ndarray) -> np.ndarray:
        """Return the factor by which each core is wider than `momos.response.model.sigmas`."""
        nodes = np.arange(len(self.nodes))
        return np.exp(np.interp(self._node(pixels, energy), nodes, self.weights[:, -1]))

    def leak_variance(self, pixels: Pixels, counts: np.ndarray) -> np.ndarray:
        """Return the variance that the table's errors add to counts (pixel, order)."""
        if self.leak is None:
            return np.zeros(counts.shape)
        return np.einsum("pjm,pm->pj", self.leak[pixels] ** 2, counts**2)

    def of_pixels(self, pixels: np.ndarray) -> "TabulatedPeaks":
        """Return the shape of an array made of these pixels."""
        stretch, threshold = self.stretch[pixels], self.threshold[pixels]
        return replace(self, stretch=stretch, threshold=threshold, leak=None)

    def _node(self, pixels: Pixels, energy: np.ndarray) -> np.ndarray:
        true = np.maximum((1 + energy) * self.stretch[pixels, np.newaxis], 1e-9)
        return np.interp(np.log(true), self.nodes, np.arange(len(self.nodes)))

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        near, far = np.split(self.weights[:, :-1], [len(NEAR_OFFSETS)], axis=1)
        near_tables, far_tables = gaussians()
        return np.tensordot(near, near_tables, 1), np.tensordot(far, far_tables, 1)


def simple_shape(shape: np.ndarray) -> PeakShape:
    """Return the analytic shape that pixels' parameters (pixel, parameter) describe."""
    return TailedPeaks() if np.any(shape[:, model.TAIL] > 0) else PeakShape()


_STORED = {
    "weights": "(node, term): near Gaussians, far Gaussians, log widening.",
    "nodes": "log(E / mean(E)) at each node.",
    "stretch": "Each pixel's true energies over the design's.",
    "threshold": "Each pixel's lowest bin.",
    "leak": "(pixel, j, m): error in order j for a photon of order m.",
}


def tables_to_hdus(tables: tuple[TabulatedPeaks | None, ...]) -> list[fits.ImageHDU]:
    """Return the extensions that hold the fibers' tabulated shapes, where they have one."""
    return [
        image_hdu(f"LINE{fiber}_{name.upper()}", getattr(table, name), note=note)
        for fiber, table in enumerate(tables)
        for name, note in _STORED.items()
        if table is not None
    ]


def tables_from_hdus(hdus: fits.HDUList, fibers: int) -> tuple[TabulatedPeaks | None, ...]:
    """Return the shapes that `tables_to_hdus` stored."""

    def read(fiber: int) -> TabulatedPeaks:
        arrays = {name: native(hdus[f"LINE{fiber}_{name.upper()}"].data) for name in _STORED}
        return TabulatedPeaks(**arrays)

    return tuple(read(each) if f"LINE{each}_WEIGHTS" in hdus else None for each in range(fibers))
