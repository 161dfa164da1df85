"""Tests that one smooth curve holds along the whole array.

A missing pixel in a beam map, or a gap between two halves of an array, leaves a curve that is
right in one part. The lines of the other part are then left unmatched, or bend the curve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from momos.calibration.wavelength.catalog import Catalog
from momos.calibration.wavelength.curve import fit_curve
from momos.calibration.wavelength.fitting import Fit
from momos.calibration.wavelength.matching import likelihood_ratio
from momos.calibration.wavelength.peaks import Peaks

_JUDGED_PEAKS = 250
_LONGEST_JUMP = 30  # line widths σ
_LEAST_JUMP = 0.4  # pixels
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
    place = fit.curve.place(peaks.position)
    doubt = fit.curve.uncertainty(peaks.position) ** 2 + (0.1 * sigma) ** 2
    # Blends of one kind may pull all the peaks one way, which is no jump.
    pulls = np.linspace(-sigma, sigma, 11)[:, None]
    place += pulls[
        np.log1p(likelihood_ratio(peaks, catalog, place + pulls, doubt)).sum(axis=1).argmax()
    ]
    ratio = likelihood_ratio(peaks, catalog, place + np.r_[0, jumps][:, None], doubt)
    share = np.minimum(peaks.share_like_each(ratio[0] > 1), 0.9)
    return jumps, np.log1p(share * (ratio - 1))


def _bent_by_jump(fit: Fit) -> Seam | None:
    """Find a jump that explains the measured lines far better than a smooth curve does."""
    peaks, place, curve = fit.lines.peaks, fit.lines.place, fit.curve
    if len(peaks) < 12:
        return None
    root = 1 / np.hypot(peaks.error, max(curve.floor, 0.05))
    smooth = legendre.legvander(2 * peaks.position / curve.pixels - 1, 3) * root[:, None]
    basis = np.linalg.qr(smooth)[0]
    cuts = np.sort(peaks.position)[2:-3]
    steps = (peaks.position[:, None] > cuts) * root[:, None]
    steps -= basis @ (basis.T @ steps)
    overlap, norm = ((place - peaks.position) * root) @ steps, np.sum(steps**2, axis=0) + 1e-9
    best = np.argmax(overlap**2 / norm)
    jump = overlap[best] / norm[best]
    if abs(jump) < _LEAST_JUMP:
        return None
    mended = place - jump * (peaks.position > cuts[best])
    first = peaks.position + basis @ (basis.T @ ((mended - peaks.position) * root)) / root
    stepped = fit_curve(replace(fit.lines, place=mended), first, curve.pixels).evidence
    # The jump's place and size were chosen to fit, which chance alone repays by about this much.
    if stepped - curve.evidence - 2 * np.log(len(peaks)) < _JUMP_EVIDENCE:
        return None
    return Seam(cuts[best], curve.pixels, True)
