"""The wavelength solution of one fiber, from its sorted lamp spectrum."""

from dataclasses import replace
from numbers import Integral

import numpy as np

from momos.calibration.wavelength.fitting import SOLVERS, Fit
from momos.calibration.wavelength.matching import Catalog, Match
from momos.calibration.wavelength.peaks import Peaks, find_peaks
from momos.calibration.wavelength.profiles import prepare_arc
from momos.calibration.wavelength.review import find_chips, find_seam, review, review_seam
from momos.calibration.wavelength.solution import LINE_DTYPE, WavelengthSolution
from momos.calibration.wavelength.terms import MAX_DEGREE, Correction
from momos.calibration.wavelength.verdict import (
    CHIP_COUNTS,
    identify,
    match_other_gaps,
    unlisted_gaps,
)
from momos.calibration.wavelength.widths import measure_widths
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
    usable, peaks = arc.usable, peaks.clear_of(match.terms.layout.breaks)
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
    notes += _check_joins(trial, peaks, catalog, match)
    solution = _solution(chosen.finish(trial), match.reversed, atlas, usable)
    notes += review(solution, match, usable.sum(axis=0) > 0, instrument)
    widths = measure_widths(arc, peaks, catalog, trial.curve.place)
    widths = widths[:, ::-1] if match.reversed else widths
    return replace(solution, notes=tuple(notes), line_width=widths)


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


def _check_joins(trial: Fit, peaks: Peaks, catalog: Catalog, match: Match) -> tuple[str, ...]:
    """Refuse lines that jump where no gap is drawn, or return a note if they only may."""
    seam = find_seam(trial, peaks, catalog)
    found: Correction | None = find_chips(trial)
    if seam is not None and found is None:
        others = match_other_gaps(peaks, catalog, match.terms, [match], CHIP_COUNTS)
        found = others[0] if others else None
    if found is not None and found.terms.layout != match.terms.layout:
        raise CalibrationError(unlisted_gaps(found, match.reversed))
    return review_seam(seam, match)


def _line_table(fit: Fit, reverse: bool, atlas: Atlas, instrument: Instrument) -> np.ndarray:
    peaks, line, curve = fit.lines.peaks, fit.lines.line, fit.curve
    residual = curve.place(*peaks.at) - fit.lines.place
    table = np.zeros(len(peaks), LINE_DTYPE)
    table["order"] = instrument.orders[peaks.row]
    table["position"] = curve.pixels - peaks.position if reverse else peaks.position
    table["position_error"] = np.hypot(peaks.error, curve.floor)
    table["wavelength"], table["species"] = atlas.wavelength_nm[line], atlas.species[line]
    table["counts"], table["used"] = peaks.counts, fit.used
    table["residual"] = -residual if reverse else residual
    return np.sort(table, order=["order", "position"])


def _solution(fit: Fit, reverse: bool, atlas: Atlas, usable: np.ndarray) -> WavelengthSolution:
    """Describe a fit in the array's own pixel numbers."""
    curve, instrument = fit.curve, fit.curve.terms.instrument
    lines = _line_table(fit, reverse, atlas, instrument)
    used = lines[lines["used"]]
    rising = slice(None, None, -1 if reverse else 1)
    pixel, middle = np.arange(curve.pixels) + 0.5, curve.pixels / 2
    row, red_ward = np.arange(usable.size) // curve.pixels, np.tile(pixel[rising], len(usable))
    places = curve.place(row, red_ward).reshape(usable.shape)
    uncertainty = curve.uncertainty(row, red_ward).reshape(usable.shape)
    place = places[len(places) // 2]
    products = geometry.order_times_wavelength(instrument, places)
    common = products[len(places) // 2]
    built = replace(curve.terms.layout, gaps=tuple(curve.gaps[rising].tolist()))
    return WavelengthSolution(
        order_times_wavelength=common,
        uncertainty=np.sqrt(np.average(uncertainty**2, axis=0, weights=usable + 1e-6)),
        extrapolated=(pixel < used["position"].min()) | (pixel > used["position"].max()),
        lines=lines,
        rms=float(np.sqrt(np.average(used["residual"] ** 2, weights=used["position_error"] ** -2))),
        shift=float(np.interp(middle, place[rising], built.centers[rising]) - middle),
        scale=float(np.ptp(built.centers) / np.ptp(place)),
        reversed=reverse,
        degree=int(curve.degree),
        atlas=atlas.name,
        gaps=built.gaps,
        color=products - common if curve.colored else None,
        color_uncertainty=uncertainty if curve.colored else None,
    )
