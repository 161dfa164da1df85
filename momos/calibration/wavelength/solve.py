"""The wavelength solution of one fiber, from its sorted lamp spectrum."""

from dataclasses import replace
from numbers import Integral

import numpy as np

from momos.calibration.wavelength.curve import MAX_DEGREE
from momos.calibration.wavelength.fitting import SOLVERS, Fit
from momos.calibration.wavelength.peaks import find_peaks
from momos.calibration.wavelength.profiles import prepare_arc
from momos.calibration.wavelength.review import find_seam, review, review_seam
from momos.calibration.wavelength.solution import LINE_DTYPE, WavelengthSolution
from momos.calibration.wavelength.verdict import identify
from momos.errors import CalibrationError, MomosError
from momos.instrument import geometry
from momos.instrument.instrument import Instrument
from momos.sources.atlas import Atlas, AtlasLike, load_atlas


def solve_wavelengths(
    counts: np.ndarray,
    variance: np.ndarray,
    usable: np.ndarray,
    instrument: Instrument,
    atlas: AtlasLike,
    *,
    response: np.ndarray | None = None,
    degree: int | None = None,
    residual_limit: float | None = None,
    solver: str = "weighted",
) -> WavelengthSolution:
    """Find the wavelengths of one fiber from a lamp, with no hints.

    Parameters
    ----------
    counts, variance : ndarray
        The lamp's sorted photons and their variance, shaped (order, pixel).
    usable : ndarray of bool
        Which samples to believe.
    instrument : Instrument
        The design. Its faults are not looked at.
    atlas : Atlas, str or path-like
        The lamp's lines.
    response : ndarray, optional
        The sorted flat, in any unit, which shows each pixel's efficiency.
    degree : int, optional
        The degree of the correction to the design's geometry. By default the lines decide.
    residual_limit : float, optional
        Lines further than this from the curve, in km/s, are not used. By default it is half
        the measured FWHM of a line.
    solver : {"weighted", "pyreduce"}
        Who centres the lines and fits the curve. The first falls back on the second.

    Returns
    -------
    WavelengthSolution

    Raises
    ------
    CalibrationError
        If the lamp gives no solution that can be trusted. The message names the likely cause.
    """
    check_options(degree, residual_limit, solver)
    _check_shapes(instrument, counts, variance, usable, response)
    atlas = load_atlas(atlas)
    arc = prepare_arc(counts, variance, usable, response)
    peaks = find_peaks(arc)
    match, catalog = identify(arc, peaks, atlas, instrument)
    lit = arc.usable.sum(axis=0) > 0
    if match.reversed:
        arc, peaks = arc.flipped(), peaks.flipped(arc.pixels)
    chosen, notes = SOLVERS[solver](instrument, degree, residual_limit), list[str]()
    try:
        trial = chosen.measure(arc, peaks, catalog, match)
    except CalibrationError as refusal:
        # Only lines that cannot be measured are left to PyReduce. It would hide any other fault.
        if solver == "pyreduce":
            raise
        chosen = SOLVERS["pyreduce"](instrument, degree, residual_limit)
        trial = chosen.measure(arc, peaks, catalog, match)
        notes.append(f"PyReduce solved the wavelengths, as the weighted solver failed. {refusal}")
    notes += review_seam(find_seam(trial, peaks, catalog), match)
    solution = _solution(chosen.finish(trial), match.reversed, atlas, instrument)
    return replace(solution, notes=(*notes, *review(solution, match, lit, instrument)))


def check_options(degree: int | None, residual_limit: float | None, solver: str) -> None:
    """Refuse options that no lamp could be solved with."""
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise MomosError(f"The solver must be {' or '.join(SOLVERS)}, not {solver!r}.")
    if degree is not None and not (isinstance(degree, Integral) and 1 <= degree <= MAX_DEGREE):
        raise MomosError(
            f"The degree must be a whole number from 1 to {MAX_DEGREE}, not {degree}. "
            "Leave it out to let the lines decide."
        )
    if residual_limit is not None and not residual_limit > 0:
        raise MomosError(f"The residual limit must be above 0 km/s, not {residual_limit}.")


def _check_shapes(instrument: Instrument, *arrays: np.ndarray | None) -> None:
    for array in arrays:
        if array is not None and np.shape(array) != instrument.shape[1:]:
            raise CalibrationError(
                f"Wrong instrument: {instrument.name} has (orders, pixels) of "
                f"{instrument.shape[1:]}, but the lamp's spectrum has {np.shape(array)}."
            )


def _line_table(fit: Fit, reverse: bool, atlas: Atlas, instrument: Instrument) -> np.ndarray:
    peaks, line, curve = fit.lines.peaks, fit.lines.line, fit.curve
    residual = curve.place(peaks.position) - fit.lines.place
    table = np.zeros(len(peaks), LINE_DTYPE)
    table["order"] = instrument.orders[peaks.row]
    table["position"] = curve.pixels - peaks.position if reverse else peaks.position
    table["position_error"] = np.hypot(peaks.error, curve.floor)
    table["wavelength"], table["species"] = atlas.wavelength_nm[line], atlas.species[line]
    table["counts"], table["used"] = peaks.counts, fit.used
    table["residual"] = -residual if reverse else residual
    return np.sort(table, order=["order", "position"])


def _solution(fit: Fit, reverse: bool, atlas: Atlas, instrument: Instrument) -> WavelengthSolution:
    """Describe a fit in the array's own pixel numbers."""
    lines = _line_table(fit, reverse, atlas, instrument)
    used = lines[lines["used"]]
    centers = geometry.pixel_centers(instrument)
    red_ward = centers[::-1] if reverse else centers
    place, rising = fit.curve.place(red_ward), np.argsort(red_ward)
    middle = instrument.detector.pixels / 2
    return WavelengthSolution(
        order_times_wavelength=geometry.order_times_wavelength(instrument, place),
        uncertainty=fit.curve.uncertainty(red_ward),
        extrapolated=(centers < used["position"].min()) | (centers > used["position"].max()),
        lines=lines,
        rms=float(np.sqrt(np.average(used["residual"] ** 2, weights=used["position_error"] ** -2))),
        shift=float(np.interp(middle, place[rising], centers[rising]) - middle),
        scale=float(np.ptp(centers) / np.ptp(place)),
        reversed=reverse,
        degree=int(fit.curve.degree),
        atlas=atlas.name,
    )
