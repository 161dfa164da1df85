import numpy as np
import pytest

from momos import MomosError, MomosWarning
from momos.readers.beam_maps import beam_map_text, read_beam_map

ROWS = [(10, 0, 0, 0), (11, 0, 0, 1), (12, 3, 1, 0), (13, 0, 1, 1), (14, 2, 2, 0), (15, 1, 2, 1)]
RESIDS, FLAGS = [[10, 11], [12, 13], [14, 15]], [[0, 0], [4, 0], [2, 1]]


@pytest.fixture
def write(tmp_path):
    def run(rows, layout="{} {} {} {}", header=""):
        path = tmp_path / "map.txt"
        path.write_text(header + "".join(layout.format(*row) + "\n" for row in rows))
        return path

    return run


@pytest.mark.parametrize(
    ("layout", "header"),
    [
        ("  {} {} {} {}", ""),
        ("{:.18e} {:.18e} {:.18e} {:.18e}", ""),
        ("{}\t{}\t{}.7\t{}.2", "# resID flag x y\n"),
        ("{3};{2};{0};{1};99", "Y;X;Resonator ID;Flag;frequency\n"),
    ],
)
def test_layouts(write, layout, header):
    beam_map = read_beam_map(write(ROWS, layout, header))
    assert (beam_map.resids.tolist(), beam_map.flags.tolist()) == (RESIDS, FLAGS)
    assert beam_map_text(beam_map).split() == [str(cell) for row in ROWS for cell in row]


def test_unfinished_rows_take_no_place(write):
    unplaced = [(20, 2, "nan", "nan"), (21, 4, 900, 1), (22, 2, 0, 0), (23, 3, 1, -0.5)]
    assert read_beam_map(write(unplaced + ROWS)).resids.tolist() == RESIDS
    with pytest.warns(MomosWarning, match="no place on the array, the first on line 7"):
        assert read_beam_map(write([*ROWS, (24, 0, 767, 1023)])).resids.tolist() == RESIDS


def test_good_pixels_in_one_place_are_flagged(write):
    with pytest.warns(MomosWarning, match="2 resonator.* the same place"):
        assert read_beam_map(write([*ROWS, (24, 0, 1, 1)])).flags[1, 1] == 64


def test_a_known_shape_is_filled_out(write):
    beam_map = read_beam_map(write(ROWS), (5, 2))
    np.testing.assert_array_equal(beam_map.resids[:, 0], [10, 12, 14, -1, -1])
    assert beam_map.good.sum() == 3


@pytest.mark.parametrize(
    ("rows", "layout", "cause"),
    [
        (ROWS, "{} {} {}", "has four"),
        ([*ROWS, (10, 0, 3, 0)], "{} {} {} {}", "line 7: resID 10 is there twice"),
        ([*ROWS, (16.5, 0, 3, 0)], "{} {} {} {}", "line 7: the resID is 16.5"),
        (ROWS, "{1} {0} {2} {3}", "line 1: the flag is 10"),
        (ROWS, "{} 2 {} {}", "no good pixel"),
    ],
)
def test_refusals(write, rows, layout, cause):
    with pytest.raises(MomosError, match=cause):
        read_beam_map(write(rows, layout))
