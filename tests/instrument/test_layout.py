import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from momos.errors import MomosError
from momos.instrument import Instrument, geometry
from momos.instrument.layout import PixelLayout


def test_chips_move_apart_about_the_middle():
    keys = {"detector": {"pixels": 32, "chips": 4, "chip_gap": "110 um"}}
    centers = geometry.pixel_centers(Instrument().replace(keys))
    np.testing.assert_allclose(
        centers[[0, 7, 8, 15, 16, 31]], [-7.75, -0.75, 5.75, 12.75, 19.25, 39.75]
    )


@given(st.lists(st.floats(0, 20), max_size=4), st.floats(0.01, 5))
def test_a_pixel_beside_a_gap_is_as_wide_as_the_others(gaps, width):
    layout = PixelLayout(8 * len(gaps) + 8, tuple(range(8, 8 * len(gaps) + 1, 8)), tuple(gaps))
    values = 500 + width * layout.centers
    np.testing.assert_allclose(layout.gradient(values), width)
    expected = layout.with_gaps(np.ones(layout.pixels), np.nan)
    expected[np.isnan(expected)] = gaps
    np.testing.assert_allclose(np.diff(layout.edges(values)), width * expected, atol=1e-9)
    assert np.abs(np.diff(layout.slots(values[::-1]))[::-1] - np.diff(layout.centers)).max() < 0.51


@pytest.mark.parametrize("chips", [3, 16])
def test_chips_must_be_equal_and_not_tiny(chips):
    with pytest.raises(MomosError, match=r"detector\.chips must cut"):
        Instrument().replace({"detector": {"pixels": 64, "chips": chips}})
