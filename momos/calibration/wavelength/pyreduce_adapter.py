"""All use of PyReduce, which is slow to import and changes the process's logging when it is."""

import functools
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import numpy as np

from momos.parallel.workers import SLOW_IMPORTS

_GAUSSIAN_TERMS = 4


def center_of(pixel: np.ndarray, counts: np.ndarray) -> float:
    """Return the centre of PyReduce's Gaussian through some samples, or NaN if it finds none."""
    util = _module().util
    if len(pixel) <= _GAUSSIAN_TERMS or np.ptp(counts) == 0:
        return np.nan
    try:
        with np.errstate(all="ignore"):
            return float(util.gaussfit2(np.ma.array(pixel), np.ma.array(counts / counts.max()))[1])
    except (ValueError, RuntimeError):
        return np.nan


def fit_polynomial(
    position: np.ndarray, wavelength: np.ndarray, degree: int, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a polynomial with PyReduce, which drops the worst line until all are within a limit.

    Parameters
    ----------
    position : ndarray
        The lines' positions, scaled to lie between -1 and 1.
    wavelength : ndarray
        Each line's m λ, in any unit. All orders share that curve, so PyReduce is given them as one.
    degree : int
        The polynomial's degree.
    limit : float
        The largest residual, in km/s.

    Returns
    -------
    kept : ndarray of bool
        Which lines are within the limit. None is, if too few are left for the degree.
    coefficients : ndarray
        The polynomial's, from the constant up.
    """
    module = _module()
    ones = np.ones(len(position))
    row = np.zeros(len(position), dtype=int)
    lines = module.LineList.from_list(wavelength, row, position, ones, ones, ones > 0).data
    fitter = module.WavelengthCalibration(
        threshold=limit * 1e3, degree=degree, dimensionality="1D", plot=False
    )
    # PyReduce 0.6 has the first name of each pair, and 0.10 the second.
    fitter.nord = fitter.ntrace = 1
    fit = getattr(fitter, "build_2d_solution", None) or fitter.fit_wavelengths
    with _ignoring(np.exceptions.RankWarning):
        lines = fitter.reject_lines(lines)
        coefficients = fit(lines)[0, ::-1]
    kept = np.array(lines["flag"], dtype=bool)
    # Short of lines, PyReduce lowers the degree or returns NaN, and raises nothing.
    return kept & (kept.sum() >= degree + 2) & np.isfinite(coefficients).all(), coefficients


def _module() -> ModuleType:
    with SLOW_IMPORTS:
        return _import_quietly()


@functools.cache
def _import_quietly() -> ModuleType:
    with _ignoring(DeprecationWarning), _ignoring(PendingDeprecationWarning):
        _import_package()
        from pyreduce import wavelength_calibration
    return wavelength_calibration


def _import_package() -> None:
    """Import the bare package, which is quick, and take back what it does to logging."""
    logger = logging.getLogger("pyreduce")
    handlers, show_warning = list(logger.handlers), warnings.showwarning
    import pyreduce  # noqa: F401

    if warnings.showwarning is not show_warning:
        logging.captureWarnings(False)
    for handler in set(logger.handlers) - set(handlers):
        logger.removeHandler(handler)
        logger.setLevel(logging.ERROR)


@contextmanager
def _ignoring(category: type[Warning]) -> Iterator[None]:
    """Ignore a kind of warning for a while.

    `warnings.catch_warnings` would put back the whole list of filters, and so undo whatever
    another thread had set meanwhile. This takes out only the entry that it put in.
    """
    entry = ("ignore", None, category, None, 0)
    filters: list = warnings.filters  # type: ignore[assignment]
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread may have swapped the list for a copy.
        for each in (filters, warnings.filters):
            each[:] = [other for other in each if other is not entry]  # type: ignore[index]
