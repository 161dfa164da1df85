"""An exposure's photons one by one, in blocks."""

from collections.abc import Iterator

import numpy as np

from momos._ext.histogram import PixelIndex, select_times
from momos.errors import MomosError
from momos.events.exposure import Exposure
from momos.events.grid import HeightGrid
from momos.events.heights import UNCORRECTED, HeightBinner, HeightCorrection
from momos.events.rows import as_words
from momos.events.table import sample_rows
from momos.events.timing import TimeRange, check_clock, select_windows


def iter_photons(
    exposure: Exposure,
    resids: np.ndarray,
    grid: HeightGrid,
    *,
    time_range: TimeRange | None = None,
    correction: HeightCorrection = UNCORRECTED,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the photons of known pixels, in the order of their rows.

    Photons in bursts, and those whose height is NaN, are among them.

    Yields
    ------
    time : ndarray of float64
        Seconds from the exposure's start.
    pixel : ndarray of int32
        The index into the flattened (fiber, pixel) `resids`.
    height_bin : ndarray of int32
        The bin of the corrected height, or the one after the last if it is off the grid.
    """
    index = PixelIndex(np.ascontiguousarray(resids, np.uint32).ravel())
    for window in select_windows(exposure, time_range):
        check_clock(window.table)
        with window.table.open() as reader:
            binner = HeightBinner(grid, correction, window, reader, index.locate, resids.size)
            for number in range(window.table.blocks):
                rows = reader.block(number)
                pixels, _ = index.locate(as_words(rows))
                bins = binner.bins(number, as_words(rows), pixels)
                select_times(as_words(rows), pixels, window.limits)
                kept = pixels >= 0
                if kept.any():
                    ticks = np.minimum(rows["time"][kept], window.table.ticks - 1)
                    yield window.seconds(ticks), pixels[kept], np.minimum(bins[kept], grid.bins)


#: Each place costs one chunk's decompression, and in a table sorted by resID shows one pixel.
PLACES = 128


def sample_heights(exposure: Exposure, size: int = 200_000) -> np.ndarray:
    """Return about `size` finite heights (minus the phase), from all over the exposure."""
    samples = []
    for table in exposure.tables:
        share = table.rows / exposure.rows
        places = max(1, round(PLACES * share))
        with table.open() as reader:
            rows = sample_rows(reader, places, int(np.ceil(size * share / places)))
        samples.append(rows["wavelength"][np.isfinite(rows["wavelength"])])
    heights = -np.concatenate(samples).astype(float)
    if not heights.size:
        raise MomosError(
            f"The phases in {exposure.name} are all NaN or infinite. Check the program that "
            "wrote it."
        )
    return heights
