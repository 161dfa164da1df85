import itertools

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from momos.storage.fits import table_hdu, write_fits


@pytest.mark.parametrize("sizes", [[], [0], [1], [3, 0, 5, 1000], [2880], [7] * 40])
def test_a_table_filled_in_pieces_is_the_one_that_astropy_writes_whole(tmp_path, sizes):
    random, count = np.random.default_rng(len(sizes)), sum(sizes)
    # Rows of 11 bytes, so that pieces end inside the checksum's words.
    columns = {
        "time": random.random(count),
        "order": random.integers(-99, 99, count, np.int16),
        "flag": random.integers(0, 256, count, np.uint8),
    }

    def hdus(rows):
        main = fits.table_to_hdu(Table(columns)[rows])
        return [fits.PrimaryHDU(), main, table_hdu("GTI", START=(np.arange(3.0), "s"))]

    ends = np.cumsum([0, *sizes])
    pieces = ({k: v[a:b] for k, v in columns.items()} for a, b in itertools.pairwise(ends))
    write_fits(tmp_path / "pieces.fits", hdus(slice(0)), overwrite=False, rows=pieces)
    write_fits(tmp_path / "whole.fits", hdus(slice(None)), overwrite=False)
    assert (tmp_path / "pieces.fits").read_bytes() == (tmp_path / "whole.fits").read_bytes()
