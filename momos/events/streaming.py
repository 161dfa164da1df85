"""An exposure's photons one by one, in blocks."""

from collections.abc import Iterator

import numpy as np

from momos._ext.histogram import PixelIndex, select_times
from momos.events.exposure import Exposure
from momos.events.rows import as_words
from momos.events.timing import TimeRange, check_clock, select_windows


def iter_photons(
    exposure: Exposure, resids: np.ndarray, *, time_range: TimeRange | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the photons of known pixels, in the order of their rows.

    Photons in bursts, and those whose height is NaN, are among them.

    Yields
    ------
    time : ndarray of float64
        Seconds from the exposure's start.
    pixel : ndarray of int32
        The index into the flattened (fiber, pixel) `resids`.
    height : ndarray of float32
        Minus the phase.
    """
    index = PixelIndex(np.ascontiguousarray(resids, np.uint32).ravel())
    for window in select_windows(exposure, time_range):
        check_clock(window.table)
        with window.table.open() as reader:
            for number in range(window.table.blocks):
                rows = reader.block(number)
                pixels, _ = index.locate(as_words(rows))
                select_times(as_words(rows), pixels, window.limits)
                kept = pixels >= 0
                if kept.any():
                    ticks = np.minimum(rows["time"][kept], window.table.ticks - 1)
                    yield window.seconds(ticks), pixels[kept], -rows["wavelength"][kept]
