import numpy as np
import pytest
from scipy import stats

from momos import MomosError, MomosWarning
from momos.readers.pulse_heights import read_pulse_heights

LINE = stats.norm(2, 0.1)
EDGES = np.linspace(1.5, 2.5, 101)
MIDDLES, COUNTS = EDGES[1:] - 0.005, np.round(1e5 * np.diff(LINE.cdf(EDGES)))
UNEVEN = np.r_[np.linspace(1.5, 1.99, 50), np.linspace(2, 2.5, 201)]


def read(tmp_path, heading, *columns):
    rows = [",".join(f"{value:.6g}" for value in row) for row in zip(*columns, strict=True)]
    (tmp_path / "line.csv").write_text("\n".join([heading, *rows]))
    return read_pulse_heights(tmp_path / "line.csv")


@pytest.mark.parametrize(
    ("heading", "columns", "radians"),
    [
        ("phase_rad,density_per_rad", (-UNEVEN, LINE.pdf(UNEVEN)), 1),
        ("", (UNEVEN, LINE.pdf(UNEVEN)), None),
        ("Counts,Phase (degrees)", (COUNTS[::-1], MIDDLES[::-1]), np.pi / 180),
        ("low_rad,high_rad,counts", (UNEVEN[:-1], UNEVEN[1:], np.diff(LINE.cdf(UNEVEN))), 1),
        (",height [pi],N,error", (np.arange(100), MIDDLES, COUNTS, COUNTS**0.5), np.pi),
        ("phase,log10(density)", (MIDDLES, np.log10(LINE.pdf(MIDDLES))), None),
        ("phase", (-LINE.rvs(40_000, random_state=1),), None),
    ],
)
def test_curves_histograms_and_lists_give_one_line(tmp_path, heading, columns, radians):
    line = read(tmp_path, heading, *columns)
    np.testing.assert_allclose(line.cdf, LINE.cdf(line.height), atol=0.007)
    assert line.radians == radians


def test_a_row_without_a_value_is_left_out(tmp_path):
    with pytest.warns(MomosWarning, match="1 of its rows"):
        line = read(tmp_path, "phase,counts", MIDDLES, np.r_[np.nan, COUNTS[1:]])
    assert np.interp(2, line.height, line.cdf) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("heading", "columns", "cause"),
    [
        ("phase,counts", (MIDDLES[:5], COUNTS[:5]), "too few rows"),
        ("phase,counts", (MIDDLES, 0 * COUNTS), "zero or negative"),
        ("", (COUNTS, -MIDDLES), "zero or negative"),
        ("phase,counts", (MIDDLES, MIDDLES[9] == MIDDLES), "too coarse"),
        ("low_rad,high_rad", (EDGES[:-1], EDGES[1:]), "no peak"),
        ("phase", (UNEVEN[50:],), "no peak"),
        ("counts", (COUNTS,), "needs the columns"),
        ("phase,counts a,counts b", (MIDDLES, COUNTS, COUNTS), "needs the columns"),
        ("phase,red,blue", (MIDDLES, COUNTS, COUNTS[::-1]), "does not trace"),
    ],
)
def test_what_traces_no_line_is_refused(tmp_path, heading, columns, cause):
    with pytest.raises(MomosError, match=cause):
        read(tmp_path, heading, *columns)
