import subprocess
import sys

import numpy as np
import pytest

from momos.calibration.wavelength import fitting, pyreduce_adapter
from momos.calibration.wavelength.pyreduce_adapter import fit_polynomial
from momos.errors import MomosError

POSITION = np.linspace(-1, 1, 20)
CURVE = 1 + 1e-4 * POSITION**2

QUIET_IMPORT = """
import logging, warnings
import numpy as np
import astropy.io.fits
from momos.calibration.wavelength import pyreduce_adapter

warnings.simplefilter("error")
show = warnings.showwarning
kept, _ = pyreduce_adapter.fit_polynomial(np.linspace(-1, 1, 9), np.ones(9), 1, 1.0)
assert kept.all()
assert warnings.showwarning is show
assert not logging.getLogger("pyreduce").handlers and not logging.getLogger().handlers
try:
    warnings.warn("still an error", DeprecationWarning)
except DeprecationWarning:
    print("quiet")
"""


def test_lines_past_the_limit_are_dropped():
    ratio = CURVE.copy()
    ratio[[4, 11]] += np.array([30, 5]) / 299_792
    kept, fitted = fit_polynomial(POSITION, ratio, 2, 10)
    assert np.flatnonzero(~kept).tolist() == [4]
    expected = np.polyfit(POSITION[kept], ratio[kept], 2)[::-1]
    np.testing.assert_allclose(fitted, expected, atol=1e-12)


def test_none_is_kept_when_too_few_are_left():
    noise = np.random.default_rng(0).normal(0, 1e-4, 20)
    kept, _ = fit_polynomial(POSITION, CURVE + noise, 3, 1e-6)
    assert not kept.any()


def test_pyreduce_prints_nothing_and_leaves_logging_and_warnings_alone():
    result = subprocess.run([sys.executable, "-c", QUIET_IMPORT], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("quiet\n", "")


@pytest.mark.parametrize(
    ("bench", "degree"),
    [({"shift": 37, "scale": 1.008, "dead": 0.1}, None), ({"atlas": "ne", "reverse": True}, 2)],
)
def test_pyreduce_solves_and_agrees_with_the_weighted_solver(draw, bench, degree):
    lamp = draw(**bench)
    theirs, ours = lamp.solve(solver="pyreduce", degree=degree), lamp.solve(degree=degree)
    apart = np.abs(lamp.error(theirs) - lamp.error(ours))
    assert 1e-4 < apart.max() < 0.15
    assert lamp.rms(theirs) < min(0.06, 3 * np.sqrt(np.mean(theirs.uncertainty**2)))
    lines = theirs.lines[theirs.lines["used"]]
    assert abs(lines["residual"].mean()) < 1e-6  # as only an unweighted fit leaves them


def test_the_default_leaves_pyreduce_alone(draw, monkeypatch):
    monkeypatch.delattr(pyreduce_adapter, "_module")
    lamp = draw()
    assert lamp.rms(lamp.solve()) < 0.03


def test_the_default_falls_back_on_pyreduce_and_says_so(draw, monkeypatch):
    measure = fitting.measure_lines
    monkeypatch.setattr(fitting, "measure_lines", lambda *given: measure(*given)[np.arange(3)])
    lamp = draw(shift=12)
    solution = lamp.solve()
    assert lamp.rms(solution) < 0.06
    assert "PyReduce solved" in solution.notes[0]


def test_an_unknown_solver_is_refused(draw):
    with pytest.raises(MomosError, match="weighted or pyreduce"):
        draw().solve(solver="best")
