"""A sample of an exposure's pulse heights, from which to choose a grid."""

import numpy as np

from momos.errors import MomosError
from momos.events.exposure import Exposure
from momos.events.table import sample_rows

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
