"""The last look at a wavelength solution: what to refuse, and what to warn of.

A missing pixel in a beam map, or a gap between two halves of an array, leaves a curve that is
right in one part. The lines of the other part are then left unmatched, or bend the curve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from momos.calibration.wavelength.curve import DispersionCurve, fit_curve
from momos.calibration.wavelength.fitting import Fit
from momos.calibration.wavelength.matching import Catalog, Match, likelihood_ratio
from momos.calibration.wavelength.peaks import Peaks
from momos.calibration.wavelength.solution import WavelengthSolution
from momos.calibration.wavelength.terms import ABSENT, Correction, Terms
from momos.calibration.wavelength.verdict import CHIP_COUNTS, explained_share
from momos.errors import CalibrationError
from momos.instrument import geometry
from momos.instrument.instrument import Instrument

_JUDGED_PEAKS = 250
_LONGEST_JUMP = 30  # line widths σ
_LEAST_JUMP, _LEAST_GAP = 0.4, 0.2  # pixels
#: Jumps are looked for among so many lines or more, as steps on a polynomial of this degree.
_LINES_FOR_JUMP, _SMOOTH_DEGREE = 12, 3
#: The χ² that each further chip must save to be looked into.
_WORTH_A_CHIP = 3.0
#: Log odds at which a jump is believed, and at which an unmatched end is in doubt or disproved.
_JUMP_EVIDENCE = 4.0
_DOUBTED, _DISPROVED = 5.0, 12.0


@dataclass(frozen=True)
class Seam:
    """A stretch of positions where the curve fails: surely if `certain`, or else perhaps."""

    start: float
    stop: float
    certain: bool


def find_seam(fit: Fit, peaks: Peaks, catalog: Catalog) -> Seam | None:
    """Return the part of the array whose lines do not follow the curve of the rest, if any."""
    seams = [_bent_by_jump(fit), *_failing_ends(fit, peaks.brightest(_JUDGED_PEAKS), catalog)]
    return max(filter(None, seams), key=lambda seam: seam.certain, default=None)


def _failing_ends(fit: Fit, peaks: Peaks, catalog: Catalog) -> Iterator[Seam]:
    """Find ends whose peaks match the atlas only if moved together, or do not match it at all."""
    peaks = peaks[np.argsort(peaks.position)]
    jumps, gain = _gains_if_moved(fit, peaks, catalog)
    odds = 1 / np.abs(jumps[:, None])  # small jumps are as likely as large, octave for octave
    for inward, end in ((slice(None), 0), (slice(None, None, -1), fit.curve.pixels)):
        total = np.cumsum(gain[:, inward], axis=1)
        moved = np.logaddexp.reduce(total[1:] + np.log(odds / odds.sum()), axis=0) - total[0]
        jumped, unmatched = moved.max() - np.log(len(peaks)), -total[0].min()
        if jumped > 0 or unmatched > _DOUBTED:
            last = moved.argmax() if jumped > 0 else total[0].argmin()
            start, stop = sorted((end, peaks.position[inward][last]))
            yield Seam(start, stop, jumped > _JUMP_EVIDENCE or unmatched > _DISPROVED)


def _gains_if_moved(fit: Fit, peaks: Peaks, catalog: Catalog) -> tuple[np.ndarray, np.ndarray]:
    """Return trial jumps, and each peak's evidence with no jump and then with each of them."""
    sigma = float(np.median(peaks.sigma))
    jumps = np.arange(_LEAST_JUMP, _LONGEST_JUMP * sigma, 0.25 * sigma)
    jumps = np.r_[jumps, -jumps]
    place = fit.curve.place(*peaks.at)
    doubt = fit.curve.uncertainty(*peaks.at) ** 2 + (0.1 * sigma) ** 2
    # Blends of one kind may pull all the peaks one way, which is no jump.
    pulls = np.linspace(-sigma, sigma, 11)[:, None]
    place += pulls[
        np.log1p(likelihood_ratio(peaks, catalog, place + pulls, doubt)).sum(axis=1).argmax()
    ]
    ratio = likelihood_ratio(peaks, catalog, place + np.r_[0, jumps][:, None], doubt)
    share = np.minimum(peaks.share_like_each(ratio[0] > 1), 0.9)
    return jumps, np.log1p(share * (ratio - 1))


def find_chips(fit: Fit) -> DispersionCurve | None:
    """Return the curve for more chips than were drawn, if the measured lines call for them."""
    drawn, number = fit.curve.terms, len(fit.lines.place)
    listed, starts = len(drawn.layout.chips), {}
    for chips in {*CHIP_COUNTS, listed, 2 * listed, 3 * listed, 4 * listed}:
        if chips == listed or (chips % listed == 0 and number >= _LINES_FOR_JUMP + chips):
            start, misfit = _least_squares(fit, drawn.with_chips(chips, drawn.gap_error))
            starts[number * np.log(misfit) + _WORTH_A_CHIP * chips] = start
    start = starts[min(starts)]
    if start.terms.layout == drawn.layout:
        return None
    # Gaps that are all alike take fewer lines to believe, though their size was chosen to fit.
    even = replace(start.terms.layout, gaps=(float(start.gaps.mean()),) * len(start.gaps))
    alike, _ = _least_squares(fit, Terms(drawn.instrument, even, _LEAST_GAP / 2))
    curve, other = fit_curve(fit.lines, start), fit_curve(fit.lines, alike)
    evidence = max(curve.evidence, other.evidence - _JUMP_EVIDENCE) - fit.curve.evidence
    believed = evidence > _JUMP_EVIDENCE + np.log(len(starts))
    return curve if believed and curve.gaps.max() > _LEAST_GAP else None


def _weighted(fit: Fit, terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lines' weights, and times those a smooth basis and the lines' misplacement."""
    peaks = fit.lines.peaks
    root = 1 / np.hypot(peaks.error, max(fit.curve.floor, 0.05))
    free = terms.prior(np.ones(_SMOOTH_DEGREE + 1), fit.curve.colored) > ABSENT
    target = fit.lines.place - terms.layout.position(peaks.position)
    return root, terms.basis(*peaks.at) * free * root[:, None], target * root


def _least_squares(fit: Fit, terms: Terms) -> tuple[Correction, float]:
    """Return the plain fit of some terms to the lines, and its χ²."""
    _, basis, target = _weighted(fit, terms)
    coefficients = np.linalg.lstsq(basis, target)[0]
    return Correction(terms, coefficients), np.sum((target - basis @ coefficients) ** 2) + 1e-9


def _bent_by_jump(fit: Fit) -> Seam | None:
    """Find a jump that explains the measured lines far better than a smooth curve does."""
    peaks, curve = fit.lines.peaks, fit.curve
    if len(peaks) < _LINES_FOR_JUMP:
        return None
    root, basis, target = _weighted(fit, curve.terms)
    cuts = np.sort(peaks.position)[2:-3]
    steps = (peaks.position[:, None] > cuts) * root[:, None]
    steps -= basis @ np.linalg.lstsq(basis, steps)[0]
    overlap, norm = target @ steps, np.sum(steps**2, axis=0) + 1e-9
    best = np.argmax(overlap**2 / norm)
    jump = overlap[best] / norm[best]
    if abs(jump) < _LEAST_JUMP:
        return None
    mended = replace(fit.lines, place=fit.lines.place - jump * (peaks.position > cuts[best]))
    first, _ = _least_squares(replace(fit, lines=mended), curve.terms)
    # The jump's place and size were chosen to fit, which chance alone repays by about this much.
    if fit_curve(mended, first).evidence - curve.evidence - 2 * np.log(len(peaks)) < _JUMP_EVIDENCE:
        return None
    return Seam(cuts[best], curve.pixels, True)


#: The stated limits of the search, in pixels and as a share.
_USUAL_SHIFT = 105
_USUAL_SCALE = 0.021
_USUAL_GAP_ERROR = 3.5
#: Errors in pixels that earn a warning or a refusal; in line widths σ where those are wider.
_WARN_ABOVE = 0.15
_REFUSE_ABOVE = 0.5
_LONG_EXTRAPOLATION = 0.25
#: The offset of an order that earns a warning, and the error of the lines that may show it.
_ORDER_OFFSET, _SHARP_LINE = 0.1, 0.25


def review(
    solution: WavelengthSolution, match: Match, lit: np.ndarray, instrument: Instrument
) -> tuple[str, ...]:
    """Return the notes on a solution, or raise `CalibrationError` if it is too poor to use."""
    unit = max(1.0, float(np.median(match.peaks.sigma)))
    _refuse_scatter(solution, unit)
    # A chip with no line on it is flagged, and costs the others nothing.
    layout = geometry.layout(instrument)
    chip = layout.chip_of(np.arange(layout.pixels))
    seen = np.isin(chip, layout.chip_of(solution.lines["position"][solution.lines["used"]]))
    _refuse_uncertain(solution, lit & seen, unit)
    notes = [
        _extrapolation(solution, lit, unit),
        _order_offsets(solution, unit),
        _unexplained(solution, match, instrument),
        _misalignment(solution, instrument),
        _odd_gaps(solution, instrument),
    ]
    return tuple(note for note in notes if note)


def review_seam(seam: Seam | None, match: Match) -> tuple[str, ...]:
    """Refuse a curve that fails in part of the array, or return a note if it only may."""
    if seam is None:
        return ()
    ends = np.array([seam.start, seam.stop])
    start, stop = match.pixels - ends[::-1] if match.reversed else ends
    where = f"The lamp's lines in pixels {start:.0f} to {stop:.0f} do not follow the others' curve"
    check = "a gap or misplaced pixels in the beam map or the resIDs"
    if seam.certain:
        raise CalibrationError(f"{where}. The likely cause is the wrong instrument, or {check}.")
    return (
        f"{where}. Unless the atlas lacks them, wavelengths there are wrong: look for {check}.",
    )


def _refuse_scatter(solution: WavelengthSolution, unit: float) -> None:
    if solution.rms > _REFUSE_ABOVE * unit:
        raise CalibrationError(
            f"The lamp's lines lie {solution.rms:.2f} pixel RMS from the best curve, of degree "
            f"{solution.degree}. If you set the degree, raise it; if not, check the instrument, "
            "and that the atlas is precise and not a mix of air and vacuum wavelengths."
        )


def _refuse_uncertain(solution: WavelengthSolution, lit: np.ndarray, unit: float) -> None:
    typical = np.sqrt(np.mean(solution.uncertainty[lit] ** 2))
    if typical > _REFUSE_ABOVE * unit:
        position = solution.lines["position"][solution.lines["used"]]
        raise CalibrationError(
            f"Too few lines: the {len(position)} used, between pixels {position.min():.0f} and "
            f"{position.max():.0f}, leave a curve of degree {solution.degree} uncertain by "
            f"{typical:.1f} pixel RMS. Expose the lamp for longer or use one with more lines; "
            "if you set the degree, leave it out."
        )


def _extrapolation(solution: WavelengthSolution, lit: np.ndarray, unit: float) -> str | None:
    beyond, poor = lit & solution.extrapolated, lit & (solution.uncertainty > _WARN_ABOVE * unit)
    remedy = "A longer exposure, or a lamp with more lines, would help."
    if np.any(poor & ~beyond):
        return (
            f"The wavelengths are uncertain by up to {solution.uncertainty[lit].max():.2f} pixel, "
            f"and are extrapolated over {beyond.sum()} pixels. {remedy}"
        )
    if poor.any() or beyond.sum() > _LONG_EXTRAPOLATION * lit.sum():
        first, last = np.flatnonzero(~solution.extrapolated)[[0, -1]]
        return (
            f"The wavelengths are extrapolated outside pixels {first} to {last}, where no lamp "
            f"line was matched, and uncertain there by up to "
            f"{solution.uncertainty[beyond].max():.2f} pixel. {remedy}"
        )
    return None


def _order_offsets(solution: WavelengthSolution, unit: float) -> str | None:
    """Name the orders whose lines stand to one side of the curve that all are meant to share."""
    found, lines = [], solution.lines[solution.lines["position_error"] < _SHARP_LINE * unit]
    for order in np.unique(lines["order"]):
        own = lines[lines["order"] == order]
        residual = own["residual"]
        middle = np.median(residual)
        scatter = max(1.9 * np.median(np.abs(residual - middle)), np.median(own["position_error"]))
        error = scatter / np.sqrt(len(residual))
        if len(residual) >= 5 and abs(middle) > max(_ORDER_OFFSET * unit, 5 * error):
            found.append(f"{middle:+.2f} pixel in order {order}")
    if not found:
        return None
    return (
        f"The orders do not share one curve: the lines are off by {', '.join(found)}. The "
        "wavelengths' stated uncertainty leaves that out. Check the atlas."
    )


def _unexplained(solution: WavelengthSolution, match: Match, instrument: Instrument) -> str | None:
    rows = match.peaks.row
    unmatched = (np.bincount(rows) >= 8) & (np.bincount(rows, match.matched) == 0)
    share = explained_share(match)
    if share >= 0.5 and not unmatched.any():
        return None
    orders = ", ".join(map(str, instrument.orders[np.flatnonzero(unmatched)]))
    none = f", and none of those in order {orders}" if orders else ""
    return (
        f"The atlas {solution.atlas} holds {share:.0%} of the lamp's bright lines{none}. "
        "Check that it is the lamp's own."
    )


def _misalignment(solution: WavelengthSolution, instrument: Instrument) -> str | None:
    # Distortion changes the whole length too, but not the scale in the middle.
    layout = geometry.layout(instrument)
    curves = [
        solution.order_times_wavelength,
        instrument.wavelength[0].value * instrument.orders[0],
    ]
    found, drawn = np.abs(layout.gradient(np.array(curves))[:, layout.pixels // 2])
    stretch = min(abs(solution.scale - 1), abs(drawn / found - 1))
    if abs(solution.shift) <= _USUAL_SHIFT and stretch <= _USUAL_SCALE:
        return None
    return (
        f"The spectrum lies {solution.shift:+.0f} pixels from where {instrument.name} puts it and "
        f"is {solution.scale:.3f} times as long. Check that this is the right instrument."
    )


def _odd_gaps(solution: WavelengthSolution, instrument: Instrument) -> str | None:
    drawn = geometry.layout(instrument).gaps
    if np.all(np.abs(np.subtract(solution.gaps, drawn)) <= _USUAL_GAP_ERROR):
        return None
    return (
        f"The gaps between the chips are {', '.join(f'{gap:.1f}' for gap in solution.gaps)} pixels "
        f"wide, where {instrument.name} has {drawn[0]:.1f}. Check detector.chip_gap."
    )
