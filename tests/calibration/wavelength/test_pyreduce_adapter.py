import subprocess
import sys

import numpy as np

from momos.calibration.wavelength.pyreduce_adapter import reject_lines

POSITION = np.linspace(-1, 1, 20)
CURVE = 1 + 1e-4 * POSITION**2

QUIET_IMPORT = """
import logging, threading, warnings
import numpy as np
import astropy.io.fits
from momos.calibration import pyreduce_adapter

warnings.simplefilter("error")
show = warnings.showwarning
thread = threading.Thread(target=pyreduce_adapter.preload)
thread.start()
thread.join()
kept, _ = pyreduce_adapter.reject_lines(np.linspace(-1, 1, 9), np.ones(9), 1, 1.0)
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
    kept, fitted = reject_lines(POSITION, ratio, 2, 10)
    assert np.flatnonzero(~kept).tolist() == [4]
    expected = np.polyval(np.polyfit(POSITION[kept], ratio[kept], 2), POSITION)
    np.testing.assert_allclose(fitted, expected, rtol=1e-12)


def test_none_is_kept_when_too_few_are_left():
    noise = np.random.default_rng(0).normal(0, 1e-4, 20)
    kept, _ = reject_lines(POSITION, CURVE + noise, 3, 1e-6)
    assert not kept.any()


def test_pyreduce_prints_nothing_and_leaves_logging_and_warnings_alone():
    result = subprocess.run([sys.executable, "-c", QUIET_IMPORT], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("quiet\n", "")
