import numpy as np
import pytest

from momos import MomosError, MomosWarning
from momos.readers.beam_maps import beam_map_text, read_beam_map, read_resids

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


LISTED = np.array([[30, 43], [10, 41], [20, 40], [15, 42]])


@pytest.mark.parametrize(
    ("layout", "header", "order"),
    [
        ("{a} {b}", "", [0, 1, 2, 3]),
        ("{b},{a}", "fiber1,fiber0\n", [0, 1, 2, 3]),
        ("{b}\t{a}", "# Fibre 2\tFibre 1\n", [0, 1, 2, 3]),
        ("{b};{a}", "resID (fiber B);resID (fiber A)\n", [0, 1, 2, 3]),
        ("{b},{a}", "resid_1,resid_0\n", [0, 1, 2, 3]),
        ("{p} {a} {b}", "", [0, 1, 2, 3]),
        ("{a} {b} {n}", "", [3, 2, 1, 0]),
        ("{b},{n},{a}", "fiber1,Pixel,fiber0\n", [2, 0, 3, 1]),
        ("{p},{a},{b}", ",0,1\n", [0, 1, 2, 3]),
        ("1,{p},{b},4.2\n0,{p},{a},4.5", "fiber,pixel,resID,GHz\n", [2, 0, 3, 1]),
        ("{a} 0 {p} 0\n{b} 0 {p} 1", "resID flag x y\n", [0, 1, 2, 3]),
    ],
)
def test_lists_of_resids_go_by_their_headings(tmp_path, layout, header, order):
    rows = [layout.format(a=LISTED[p, 0], b=LISTED[p, 1], p=p, n=p + 1) for p in order]
    (tmp_path / "resids.txt").write_text(header + "\n".join(rows))
    values, flagged = read_resids(tmp_path / "resids.txt", 2)
    np.testing.assert_array_equal(values.T.reshape(2, 4), LISTED.T)
    assert not flagged.any()


@pytest.mark.parametrize(
    ("text", "resids"),
    [
        ("pixel,resid\n1,1\n0,2\n2,0", [2, 1, 0]),
        ("0 0\n1 1\n2 2", [0, 1, 2]),
        ("resID\n2\n1\n0", [2, 1, 0]),
        ("resID,channel\n7,2\n8,1\n9,0", [7, 8, 9]),
    ],
)
def test_resids_that_look_like_pixels(tmp_path, text, resids):
    (tmp_path / "resids.txt").write_text(text)
    assert read_resids(tmp_path / "resids.txt", 1)[0].ravel().tolist() == resids


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pixel,resid\n0,5\n1,6\n1,7", "line 4: pixel 1 is there twice"),
        ("pixel,resid\n0,5\n1,6\n3,7", "skips some pixels"),
        ("fiber0,fiber0\n1,5\n7,6\n3,8", "headed as one fiber"),
        ("fiber0,fiber1\n1,5\n7,\n3,8", "line 3: a resID is missing"),
    ],
)
def test_doubtful_lists_are_refused(tmp_path, text, cause):
    (tmp_path / "resids.txt").write_text(text)
    with pytest.raises(MomosError, match=cause):
        read_resids(tmp_path / "resids.txt", 2)
