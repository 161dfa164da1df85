"""From a pulse's height, pixel and time to its bin: the one way in for every count and list."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from momos._ext import heights as kernels
from momos.events.grid import HeightGrid
from momos.events.rows import RowReader, as_words
from momos.events.table import CLOCK_TICKS, TICKS_PER_SECOND
from momos.events.timing import Window

#: After this many decay times, what is left of a pulse is taken as nothing.
DECAYS_REMEMBERED = 10
#: Moving back more than this share would need the next order of a series.
_MOST_UNSEEN = 0.05
#: A table's gains are looked up in up to 2 to this power equal steps of time.
_TIME_STEP_BITS = 13


@dataclass(frozen=True)
class Riding:
    """What a pulse adds to the height of a later one in its pixel.

    That is its own height, times `amplitude`, times ``exp(-gap / decay)``, with times in seconds.
    If `unseen`, photons that come in the dead time leave such a tail too, though they have no row.
    """

    amplitude: float
    decay: float
    unseen: bool = False

    def memory(self, pixel_count: int) -> kernels.PulseMemory:
        """Return the kernel that follows pulses through blocks of rows."""
        ticks = self.decay * TICKS_PER_SECOND
        fading = np.r_[np.exp(-np.arange(DECAYS_REMEMBERED * ticks) / ticks), 0]
        return kernels.PulseMemory(pixel_count, self.amplitude, fading.astype(np.float32))

    def without_unseen(self, counts: np.ndarray, rate: np.ndarray, blind: float) -> np.ndarray:
        """Move back, in histograms (..., bin), as many photons as rode on pulses with no row.

        Which ones did cannot be known. If a pixel is `blind` for that many seconds after each of
        `rate` triggers a second, a share ``rate² blind decay`` is moved in each e-fold of distance.
        """
        if not (self.unseen and counts.any()):
            return counts
        bins = np.arange(counts.shape[-1])
        mean_height = np.average(bins + 0.5, weights=counts.reshape(-1, len(bins)).sum(axis=0))
        furthest = self.amplitude * mean_height * np.exp(-blind / 2 / self.decay)
        # The e-folds of distance that take a photon from each bin across the top of each other.
        part = (bins - bins[:, np.newaxis] + 0.5) / furthest
        crossing = -np.sign(furthest) * np.log(np.where((part > 0) & (part < 1), part, 1))
        share = np.minimum(rate**2 * blind * self.decay, _MOST_UNSEEN)[..., np.newaxis]
        # Counts stay whole. Each pixel rounds at another point, so the array is right on average.
        rounding = (np.arange(rate.size) * (np.sqrt(5) - 1) / 2 % 1).reshape(share.shape)
        below = np.cumsum(counts, axis=-1)
        mended = below + np.floor(share * (counts @ crossing) + rounding).astype(below.dtype)
        mended = np.maximum.accumulate(mended.clip(0, below[..., -1:]), axis=-1)
        return np.diff(mended, axis=-1, prepend=0)


@dataclass(frozen=True, eq=False)
class GainTrack:
    """Each pixel's gain at each time of an exposure, over its gain in the calibration.

    The gain is ``own * common(t) * (1 + response * surge(t))``. Curves are straight between their
    `times` and level beyond them. `momos.calibration.tracking` fits a track to the photons; one
    made in any other way, as from a thermometer, is used alike. A steady detector has none.

    Attributes
    ----------
    own : ndarray
        Each pixel's part that does not change in the exposure, (fiber, pixel).
    times : ndarray
        Ascending seconds from the exposure's start.
    common : ndarray
        The part that the array shares, at those times.
    response : ndarray or float
        The change in each pixel's gain if its mean count rate doubles.
    surge : ndarray or float
        The array's count rate over its mean, less one, at those times.
    """

    own: np.ndarray
    times: np.ndarray
    common: np.ndarray
    response: np.ndarray | float = 0.0
    surge: np.ndarray | float = 0.0

    def __call__(self, pixel: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Return the gain of pixels, given as flat indices, at these times."""
        own, response = self.by_pixel()[pixel].T
        common, surge = self.by_time(seconds).T
        return own * common * (1 + response * surge)

    def by_pixel(self) -> np.ndarray:
        """Return `own` and `response` as columns."""
        columns = np.broadcast_arrays(self.own, self.response)
        return np.stack(columns, axis=-1, dtype=np.float32).reshape(-1, 2)

    def by_time(self, seconds: np.ndarray) -> np.ndarray:
        """Return `common` and `surge` at these times, as columns."""
        curves = np.broadcast_arrays(self.common, self.surge)
        columns = [np.interp(seconds, self.times, curve) for curve in curves]
        return np.stack(columns, axis=-1, dtype=np.float32)


@dataclass(frozen=True)
class HeightCorrection:
    """What is undone in each height before it is binned: first the riding, then the gain."""

    riding: Riding | None = None
    track: GainTrack | None = None


UNCORRECTED = HeightCorrection()


class HeightBinner:
    """Bins the heights of one open table, a block at a time.

    A block's bins do not depend on which blocks came before it, so any thread or worker may take
    any of them, and a second pass finds each photon in the bin where the first one put it.

    Parameters
    ----------
    grid, correction
        The bins, and what to undo first.
    window, reader
        The table's place in the exposure's time, and its rows.
    locate : callable
        `momos._ext.histogram.PixelIndex.locate`, for an index of `pixel_count` pixels.
    """

    def __init__(
        self,
        grid: HeightGrid,
        correction: HeightCorrection,
        window: Window,
        reader: RowReader,
        locate: Callable[[np.ndarray], tuple[np.ndarray, object]],
        pixel_count: int,
    ) -> None:
        self._grid, self._reader, self._locate = grid, reader, locate
        self._memory = correction.riding.memory(pixel_count) if correction.riding else None
        self._next_block = 0
        self._gains = _gain_tables(correction.track, window)

    def bins(self, block: int, rows: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Return the bin of each row of a block, given the pixels before any row is left out.

        Heights off the grid have the bin after the last, and those not finite the one after that.
        """
        residues = None
        if self._memory is not None:
            if block and block != self._next_block:
                start = block * self._reader.block_rows
                before = as_words(self._reader.slice(start - self._reader.block_rows, start))
                self._memory.residues(before, self._locate(before)[0], block - 1)
            residues, self._next_block = self._memory.residues(rows, pixels, block), block + 1
        grid = self._grid
        return kernels.height_bins(rows, pixels, grid.step, grid.bins, residues, *self._gains)


def _gain_tables(
    track: GainTrack | None, window: Window
) -> tuple[np.ndarray | None, np.ndarray | None, int]:
    if track is None:
        return None, None, 0
    last = min(window.table.ticks, CLOCK_TICKS) - 1
    shift = max(last.bit_length() - _TIME_STEP_BITS, 0)
    middles = (np.arange((last >> shift) + 1) + 0.5) * 2**shift
    return track.by_pixel(), track.by_time(window.seconds(middles)), shift
