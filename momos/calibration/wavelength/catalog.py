"""An atlas laid on the array as the design would have it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momos.instrument import geometry
from momos.instrument.instrument import Instrument
from momos.sources.atlas import Atlas

#: Lines of one row are searched as one sorted list with the others, this many pixels apart.
_ROW_STRIDE = 1e7
#: A peak's odds of being an atlas line go as some power of the line's strength; none is assumed.
_POWERS = np.array([0, 0.5, 1, 2])
#: Pixels over which the density of lines is averaged to give the odds of a chance match.
_NEIGHBOURHOOD = 80.0


@dataclass(frozen=True)
class Catalog:
    """Atlas lines, once for each order that shows them, sorted by row and place.

    A place is a position in the design, in pixels; `line` is the index in the atlas.
    """

    row: np.ndarray
    place: np.ndarray
    strength: np.ndarray
    line: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    @cached_property
    def odds(self) -> np.ndarray:
        """Each line's weight over the weight per pixel about it: how much a match to it tells."""
        from scipy.ndimage import gaussian_filter1d

        step = _NEIGHBOURHOOD / 8
        cell = ((self.place - self.place.min()) / step).astype(int)
        odds = np.zeros(len(self))
        for power in _POWERS:
            weight = self.strength**power + 1e-300
            density = np.zeros((self.row.max() + 1, cell.max() + 1))
            np.add.at(density, (self.row, cell), weight / step)
            density = gaussian_filter1d(density, _NEIGHBOURHOOD / step, axis=1, mode="constant")
            odds += weight / density[self.row, cell] / len(_POWERS)
        return odds

    def neighbours(
        self, row: np.ndarray, place: np.ndarray, number: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of `number` lines each side of some places, and their offsets.

        The offset is infinite where the row has no more lines.
        """
        start = np.searchsorted(self.row * _ROW_STRIDE + self.place, row * _ROW_STRIDE + place)
        wanted = start[:, None] + np.arange(-number, number)
        index = np.clip(wanted, 0, len(self) - 1)
        real = (index == wanted) & (self.row[index] == row[:, None])
        return index, np.where(real, self.place[index] - place[:, None], np.inf)


def lay_atlas(
    atlas: Atlas, instrument: Instrument, orders: np.ndarray, sigma: float, margin: float
) -> Catalog:
    """Place the lines that fall within `margin` pixels of the array, for rows of these orders.

    Past two lines to each `sigma` pixels, the weakest add nothing and are left out.
    """
    reach = instrument.detector.pixels / 2 + margin
    rows = []
    for row, order in enumerate(orders):
        place = geometry.position_of(instrument, order * atlas.wavelength_nm)
        line = np.flatnonzero(np.abs(place - instrument.detector.pixels / 2) < reach)
        strongest = np.argsort(-atlas.strength[line], kind="stable")[: int(4 * reach / sigma)]
        line = line[np.sort(strongest)]
        rows.append((np.full(len(line), row), place[line], atlas.strength[line], line))
    in_row, place, strength, line = map(np.concatenate, zip(*rows, strict=True))
    return Catalog(in_row, place, strength / strength.max(initial=1e-300), line)
