"""Where each pixel lies on the focal plane."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class PixelLayout:
    """A row of equal pixels, which may be cut into chips with gaps between them.

    A *coordinate* counts pixels: pixel ``i`` covers ``[i, i + 1)``. A *position* is a length along
    the focal plane, in pixel widths, on which the middle of the array lies at ``pixels / 2``. With
    no gaps the two are the same. Whatever takes a pixel's width from its neighbours must do so
    chip by chip, as `gradient` and `edges` do.

    Attributes
    ----------
    pixels : int
        The number of pixels on all chips together.
    breaks : tuple of int
        The first pixel of each chip but the first.
    gaps : tuple of float
        The length lost before each of those, in pixel widths.
    """

    pixels: int
    breaks: tuple[int, ...] = ()
    gaps: tuple[float, ...] = ()

    @classmethod
    def equal_chips(cls, pixels: int, chips: int, gap: float) -> "PixelLayout":
        """Return chips of one length, one `gap` apart."""
        breaks = tuple(round(pixels * chip / chips) for chip in range(1, chips))
        return cls(pixels, breaks, (gap,) * len(breaks))

    @property
    def chips(self) -> list[slice]:
        """The pixels of each chip."""
        return [slice(*ends) for ends in pairwise((0, *self.breaks, self.pixels))]

    @property
    def length(self) -> float:
        """The length of the array, gaps and all."""
        return self.pixels + sum(self.gaps)

    @property
    def centers(self) -> np.ndarray:
        """The position of each pixel's centre."""
        return self.position(np.arange(self.pixels) + 0.5)

    def chip_of(self, coordinate: ArrayLike) -> np.ndarray:
        """Return the number of the chip that holds each coordinate."""
        return np.searchsorted(self.breaks, np.asarray(coordinate), side="right")

    def position(self, coordinate: ArrayLike) -> np.ndarray:
        """Return the position of each coordinate."""
        lost = np.cumsum([0.0, *self.gaps])
        return np.asarray(coordinate) + (lost - lost[-1] / 2)[self.chip_of(coordinate)]

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Return how much values at the pixels' centres, along the last axis, change in a pixel."""
        return np.concatenate([np.gradient(values[..., on], axis=-1) for on in self.chips], -1)

    def edges(self, centers: np.ndarray) -> np.ndarray:
        """Return the edges round ascending values at the pixels' centres, along the last axis.

        Each gap is a bin of its own, for which `with_gaps` makes room in other arrays.
        """
        parts = []
        for on in self.chips:
            ends = [(0, 0)] * (centers.ndim - 1) + [(1, 1)]
            padded = np.pad(centers[..., on], ends, mode="reflect", reflect_type="odd")
            parts.append((padded[..., 1:] + padded[..., :-1]) / 2)
        # Chips that touch may be measured to overlap a little.
        return np.maximum.accumulate(np.concatenate(parts, -1), axis=-1)

    def with_gaps(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Return values with `fill` put in for each gap, along the last axis."""
        return np.insert(values, np.array(self.breaks, dtype=int), fill, axis=-1)

    def slots(self, values: np.ndarray) -> np.ndarray:
        """Return each pixel's index on an even grid, with gaps as in a row of wavelengths."""
        steps = np.diff(values) / self.gradient(values)[1:]
        return np.r_[0, np.cumsum(np.rint(steps).clip(1))].astype(int)
