"""The ways in which a real bench may depart from its design, as the terms of a linear model."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from momos.instrument import filters, geometry
from momos.instrument.instrument import Instrument
from momos.instrument.layout import PixelLayout

MAX_DEGREE = 7
#: The columns of `Terms.basis`.
POLYNOMIAL, COLOR, GAPS = slice(0, 8), slice(8, 14), slice(14, None)
#: Each colour term's power of position and of colour, and its size beside the first's. The first
#: three change the focal length, the next two move the axis, and the last changes the distortion.
_COLOR_TERMS = np.array(
    [(1, 1, 1.0), (1, 2, 0.7), (1, 3, 0.3), (0, 1, 0.3), (0, 2, 0.05), (2, 1, 0.05)]
).T
#: Unlit orders are taken to go on changing with colour only this far; the band ends at 1.
_FURTHEST_COLOR = 1.5
#: The prior σ of a term that is left out.
ABSENT = 1e-9


@dataclass(frozen=True)
class Terms:
    """Legendre polynomials in position, terms in colour, and a step at each gap, all in pixels.

    Light that falls on a coordinate of a row has a *place*: the position at which the design puts
    its wavelength. That is the coordinate's position as drawn, plus the terms.

    Attributes
    ----------
    layout : PixelLayout
        The array as drawn.
    gap_error : float
        The σ in pixels by which a gap may be built otherwise.
    """

    instrument: Instrument
    layout: PixelLayout
    gap_error: float = 2.0

    @classmethod
    def as_drawn(cls, instrument: Instrument) -> "Terms":
        """Return the terms for the array that an instrument describes."""
        return cls(instrument, geometry.layout(instrument))

    def with_chips(self, chips: int, gap_error: float) -> "Terms":
        """Return the terms for another number of equal chips, about as far apart."""
        gap = self.layout.gaps[0] if self.layout.gaps else 0.0
        layout = PixelLayout.equal_chips(self.pixels, chips, gap)
        return replace(self, layout=layout, gap_error=gap_error)

    @property
    def pixels(self) -> int:
        """The number of pixels."""
        return self.layout.pixels

    def along(self, coordinate: np.ndarray) -> np.ndarray:
        """Return where coordinates lie, from -1 at one end of the array to 1 at the other."""
        return (2 * self.layout.position(coordinate) - self.pixels) / self.layout.length

    def basis(self, row: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
        """Return each term at each point, shaped (point, term)."""
        along, color = self.along(coordinate), self._color(row, coordinate)
        colors = along[:, None] ** _COLOR_TERMS[0] * color[:, None] ** _COLOR_TERMS[1]
        steps = (coordinate[:, None] >= self.layout.breaks) - 0.5
        return np.hstack([legendre.legvander(along, MAX_DEGREE), colors, steps])

    def prior(self, polynomial: np.ndarray, color: float) -> np.ndarray:
        """Return the σ of every term, given those of the first polynomials and colour term."""
        polynomial = np.pad(polynomial, (0, MAX_DEGREE + 1 - len(polynomial)))
        gaps = np.full(len(self.layout.gaps), self.gap_error)
        return np.maximum(np.r_[polynomial, color * _COLOR_TERMS[2], gaps], ABSENT)

    def _color(self, row: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
        """Return the logarithm of the design's wavelength, from -1 to 1 across the band."""
        product = geometry.order_times_wavelength(self.instrument, self.layout.position(coordinate))
        blue, red = np.log(filters.lit_range_nm(self.instrument))
        color = (2 * np.log(product / self.instrument.orders[row]) - blue - red) / (red - blue)
        return color.clip(-_FURTHEST_COLOR, _FURTHEST_COLOR)


@dataclass(frozen=True)
class Correction:
    """The `coefficients` of some `terms`: how one bench departs from its design."""

    terms: Terms
    coefficients: np.ndarray

    @property
    def pixels(self) -> int:
        """The number of pixels."""
        return self.terms.pixels

    @property
    def gaps(self) -> np.ndarray:
        """The gaps as built, in pixels."""
        stretch = 1 + 2 * self.coefficients[1] / self.terms.layout.length
        return self.terms.layout.gaps + self.coefficients[GAPS] / stretch

    def place(self, row: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
        """Return where the design puts the light that falls on some coordinates of some rows."""
        drawn = self.terms.layout.position(coordinate)
        return drawn + self.terms.basis(row, coordinate) @ self.coefficients
