"""Measuring from airglow how far each fiber's spectrum has moved since the lamp."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from momos.calibration.wavelength.lines import measure_lines
from momos.calibration.wavelength.matching import Catalog
from momos.calibration.wavelength.peaks import Peaks, find_peaks
from momos.calibration.wavelength.profiles import ROOT_TWO_PI, Arc, prepare_arc
from momos.errors import MomosError, MomosWarning
from momos.instrument import geometry
from momos.instrument.layout import PixelLayout
from momos.sources.atmosphere import airglow_lines
from momos.spectra.extraction import Extraction
from momos.spectra.resampling import ascending, line_sigma

STEP = "sky_lines"
_WITHOUT_WAVELENGTHS = {"flat", "air", "barycentric"}
#: Shifts are looked for as far as this, and most are expected within this, in pixels.
_REACH, _USUAL_SHIFT = 30.0, 1.5
#: Log odds against chance that the airglow must reach.
_LEAST_EVIDENCE = np.log(3e3)
#: Trial values for how many of the strongest lines show, and the share of those that do.
_RANKS, _SEEN_SHARE = np.array([3, 10, 40]), 0.7
#: With fewer lines than this, as from a nebula's own [OI], the sky's strongest must be among them.
_LINES_ENOUGH = 3
#: How far a blend may move a peak, in line widths σ.
_PULL = 0.15
#: The error of the wavelength solution at a line, and of a line that a star disturbs, in pixels.
_FLOOR, _DISTURBED = 0.01, 0.5
_DISTURBED_SHARE = 0.1
#: The relative error of a molecular line's computed wavelength: its own, and that of them all.
_MOLECULAR_ERROR, _MOLECULAR_BIAS = 5e-6, 2e-6
_MOST_ERROR = 0.15  # pixels


class Shift(NamedTuple):
    """How far a spectrum has moved toward higher pixel numbers, and the 1σ error, in pixels."""

    pixels: float
    error: float
    lines: int


def correct_shift(extraction: Extraction) -> Extraction:
    """Correct each fiber's wavelengths by the shift of its airglow lines.

    A fiber that shows too little airglow is left as it is, with a warning.
    """
    if taken := [name for name in extraction.steps if name not in {STEP, *_WITHOUT_WAVELENGTHS}]:
        raise MomosError(
            f"The {taken[0]} step has used the wavelengths already. Measure the sky's lines first."
        )
    shifts = [measure_shift(extraction, fiber) for fiber in range(len(extraction.counts))]
    if missing := [str(fiber) for fiber, shift in enumerate(shifts) if shift is None]:
        warnings.warn(
            f"There is no usable airglow in fiber{'s' * (len(missing) > 1)} {', '.join(missing)}, "
            "so the wavelengths there stay the lamp's. The exposure may be too short, the target "
            f"too bright, or the spectrum more than {_REACH:.0f} pixels from where it was.",
            MomosWarning,
            stacklevel=3,
        )
    if not any(shifts):
        return extraction
    table = np.array([shift[:2] if shift else (np.nan, np.nan) for shift in shifts])
    width = geometry.layout(extraction.instrument).gradient(extraction.wavelength)
    moved = extraction.wavelength - np.nan_to_num(table[:, :1, np.newaxis]) * width
    details = "; ".join(
        f"fiber {fiber} {shift.pixels:+.3f} +/- {shift.error:.3f} pixel from {shift.lines} lines"
        for fiber, shift in enumerate(shifts)
        if shift
    )
    return extraction.with_step(STEP, details, wavelength=moved, sky_shift=table)


def measure_shift(extraction: Extraction, fiber: int) -> Shift | None:
    """Return one fiber's shift, or None if its airglow does not tell."""
    rising = ascending(extraction.wavelength[fiber])
    parts = extraction.counts, extraction.variance, extraction.quality == 0, extraction.flat.value
    counts, variance, usable, flat = (part[fiber, :, rising] for part in parts)
    wavelength = extraction.wavelength[fiber, :, rising]
    arc, layout = (
        prepare_arc(counts, variance, usable, flat),
        geometry.layout(extraction.instrument),
    )
    airglow = _Airglow.lay(wavelength, np.nan_to_num(flat) * usable, layout)
    # A bright star's own ripples can mislead about the width of a line, and so can the design.
    for sigma in (None, line_sigma(extraction.instrument, wavelength)):
        found = airglow.measure(arc, find_peaks(arc, sigma).clear_of(layout.breaks))
        if found is not None and found.error < _MOST_ERROR:
            return found._replace(pixels=found.pixels * rising.step)
    return None


@dataclass(frozen=True)
class _Airglow:
    """The sky's lines where the wavelengths put them, each as strong as the flat lets it be.

    `power` is a molecular line's wavelength over a pixel's width, and zero for an atom's.
    """

    catalog: Catalog
    power: np.ndarray

    @classmethod
    def lay(cls, wavelength: np.ndarray, flat: np.ndarray, layout: PixelLayout) -> "_Airglow":
        nm, strength, atomic = airglow_lines()
        centers, width = np.arange(layout.pixels) + 0.5, layout.gradient(wavelength)
        rows = []
        for row, own in enumerate(wavelength):
            place = np.interp(nm, own, centers, np.nan, np.nan)
            seen = strength * np.interp(nm, own, flat[row] / width[row], 0, 0)
            on = (seen > 0) & np.all(np.abs(place[:, None] - layout.breaks) > 0.5, axis=1)
            power = ~atomic * nm / np.interp(nm, own, width[row])
            rows.append((np.full(on.sum(), row), place[on], seen[on], power[on]))
        in_row, place, seen, power = map(np.concatenate, zip(*rows, strict=True))
        return cls(Catalog(in_row, place, seen, np.arange(len(place))), power)

    def measure(self, arc: Arc, peaks: Peaks) -> Shift | None:
        """Find the airglow among some peaks, and measure its lines with their blends."""
        if min(len(peaks), len(self.catalog)) < 2:
            return None
        strongest = self._strongest(float(np.median(peaks.sigma)))
        shift, evidence, seen = self._align(peaks, strongest, arc.pixels)
        if evidence < _LEAST_EVIDENCE or not (seen[0] or seen.sum() >= _LINES_ENOUGH):
            return None
        lines = measure_lines(arc, peaks, self.catalog, lambda _, position: position - shift)
        lines = lines[np.isin(lines.line, strongest[seen])]
        if len(lines.line) < 2:
            return None
        power = self.power[lines.line]
        variance = lines.peaks.error**2 + _FLOOR**2 + (_MOLECULAR_ERROR * power) ** 2
        shift, error = _robust_mean(lines.peaks.position - lines.place, variance)
        bias = _MOLECULAR_BIAS * np.average(power, weights=1 / variance)
        return Shift(shift, float(np.hypot(error, bias)), len(power))

    def _strongest(self, sigma: float) -> np.ndarray:
        """Return the entries of the lines that no stronger one hides, the strongest first."""
        first = np.argsort(-self.catalog.strength, kind="stable")[: 4 * _RANKS[-1]]
        row, place = self.catalog.row[first], self.catalog.place[first]
        close = (row[:, None] == row) & (np.abs(place[:, None] - place) < 2.5 * sigma)
        return first[~np.tril(close, -1).any(axis=1)][: _RANKS[-1]]

    def _align(
        self, peaks: Peaks, entries: np.ndarray, pixels: int
    ) -> tuple[float, float, np.ndarray]:
        """Return the likeliest shift, its log odds against chance, and which lines then show.

        A match to the nth brightest peak of an order tells 1/n as much as one to the brightest,
        so a star's many ripples neither hide the airglow nor pass for it.
        """
        step = 0.5 * _PULL * np.median(peaks.sigma)
        shifts = np.arange(-_REACH, _REACH, step)
        together = peaks.row[:, None] == peaks.row
        worth = 1 / np.sum(together & (peaks.counts >= peaks.counts[:, None]), axis=1)
        worth *= pixels / (together @ worth)
        offset = peaks.position - self.catalog.place[entries, None]
        near = (self.catalog.row[entries, None] == peaks.row) & (np.abs(offset) < _REACH)
        line, peak = np.nonzero(near)
        spread = np.hypot(peaks.error, _PULL * peaks.sigma)[peak, None]
        ratio = np.zeros((len(entries), len(shifts)))
        np.add.at(ratio, line, worth[peak, None] * _normal(offset[near, None] - shifts, spread))
        gains = np.cumsum(np.log1p(_SEEN_SHARE * (ratio - 1)), axis=0)
        prior = 1 / (1 + (shifts / _USUAL_SHIFT) ** 2)
        odds = gains[np.minimum(_RANKS, len(entries)) - 1] + np.log(prior / prior.sum())
        odds = np.logaddexp.reduce(odds, axis=0) - np.log(len(_RANKS))
        best = np.argmax(odds)
        return float(shifts[best]), float(np.logaddexp.reduce(odds)), ratio[:, best] > 1


def _robust_mean(values: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """Return the mean and its error, where any value may be disturbed far beyond its variance."""
    trials = np.arange(values.min() - 1, values.max() + 1, _FLOOR / 10)[:, None]
    density = (1 - _DISTURBED_SHARE) * _normal(trials - values, np.sqrt(variance))
    density += _DISTURBED_SHARE * _normal(trials - values, np.sqrt(variance + _DISTURBED**2))
    total = np.log(density + 1e-300).sum(axis=1)
    belief = np.exp(total - total.max())
    mean = np.average(trials[:, 0], weights=belief)
    return float(mean), float(np.sqrt(np.average((trials[:, 0] - mean) ** 2, weights=belief)))


def _normal(offset: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (offset / sigma) ** 2) / (sigma * ROOT_TWO_PI)
