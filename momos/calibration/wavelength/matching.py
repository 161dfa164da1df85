"""Which atlas line is which peak, and the odds that the match is more than chance.

Each peak is scored by a likelihood ratio: either it is an atlas line, or it fell at random among
the lines near it. By chance the ratio averages one, so the product over peaks, averaged over all
alignments, exceeds B in at most one case in B. Its logarithm is called the evidence here.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from momos.calibration.wavelength.peaks import Peaks
from momos.calibration.wavelength.profiles import ROOT_TWO_PI
from momos.calibration.wavelength.terms import ABSENT, GAPS, Correction, Terms
from momos.instrument import geometry
from momos.instrument.instrument import Instrument
from momos.sources.atlas import Atlas

#: Lines of one row are searched as one sorted list with the others, this many pixels apart.
_ROW_STRIDE = 1e7
#: A peak's odds of being an atlas line go as some power of the line's strength; none is assumed.
_POWERS = np.array([0, 0.5, 1, 2])
#: Pixels over which the density of lines is averaged to give the odds of a chance match.
_NEIGHBOURHOOD = 80.0


@dataclass(frozen=True)
class Catalog:
    """Atlas lines, once for each order that shows them, sorted by row and place.

    A place is a position in the design, in pixels; `line` is the index in the atlas.
    """

    row: np.ndarray
    place: np.ndarray
    strength: np.ndarray
    line: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    @cached_property
    def odds(self) -> np.ndarray:
        """Each line's weight over the weight per pixel about it: how much a match to it tells."""
        from scipy.ndimage import gaussian_filter1d

        step = _NEIGHBOURHOOD / 8
        cell = ((self.place - self.place.min()) / step).astype(int)
        odds = np.zeros(len(self))
        for power in _POWERS:
            weight = self.strength**power + 1e-300
            density = np.zeros((self.row.max() + 1, cell.max() + 1))
            np.add.at(density, (self.row, cell), weight / step)
            density = gaussian_filter1d(density, _NEIGHBOURHOOD / step, axis=1, mode="constant")
            odds += weight / density[self.row, cell] / len(_POWERS)
        return odds

    def neighbours(
        self, row: np.ndarray, place: np.ndarray, number: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of `number` lines each side of some places, and their offsets.

        The offset is infinite where the row has no more lines.
        """
        start = np.searchsorted(self.row * _ROW_STRIDE + self.place, row * _ROW_STRIDE + place)
        wanted = start[:, None] + np.arange(-number, number)
        index = np.clip(wanted, 0, len(self) - 1)
        real = (index == wanted) & (self.row[index] == row[:, None])
        return index, np.where(real, self.place[index] - place[:, None], np.inf)


def lay_atlas(
    atlas: Atlas, instrument: Instrument, orders: np.ndarray, sigma: float, margin: float
) -> Catalog:
    """Place the lines that fall within `margin` pixels of the array, for rows of these orders.

    Past two lines to each `sigma` pixels, the weakest add nothing and are left out.
    """
    reach = geometry.layout(instrument).length / 2 + margin
    rows = []
    for row, order in enumerate(orders):
        place = geometry.position_of(instrument, order * atlas.wavelength_nm)
        line = np.flatnonzero(np.abs(place - instrument.detector.pixels / 2) < reach)
        strongest = np.argsort(-atlas.strength[line], kind="stable")[: int(4 * reach / sigma)]
        line = line[np.sort(strongest)]
        rows.append((np.full(len(line), row), place[line], atlas.strength[line], line))
    in_row, place, strength, line = map(np.concatenate, zip(*rows, strict=True))
    return Catalog(in_row, place, strength / strength.max(initial=1e-300), line)


#: The search reaches past the stated limits, so that a bench at the limit is well inside it.
SEARCH_SHIFT = 130.0
SEARCH_SCALE = 0.03
_SEARCH_PEAKS = 60
_JUDGED_PEAKS = 150
_CANDIDATES = 6
#: How far blending moves a clean peak and a blended one, in line widths σ, and the share of each.
_PULLS, _PULL_SHARES = np.array([0.06, 0.5]), np.array([0.6, 0.4])
#: Trial values for the share of the lamp's lines that the atlas lists.
_LISTED_SHARES = np.array([0.3, 0.6, 0.9])
#: Trial values for how many of the brightest peaks are lines at all.
_RANKS = np.array([8, 16, 40, _JUDGED_PEAKS])
#: Prior σ in pixels of the Legendre terms past the straight line, and of the colour term.
_BENDS = (((), 0.0), ((1.0, 1.0, 0.2, 0.1), 0.0), ((6.0, 6.0, 0.7, 0.3), 1.0))
#: A gap is looked for within this many times its σ.
_GAP_REACH = 2.0


@dataclass(frozen=True)
class Match(Correction):
    """An alignment of peaks with a catalog.

    `ratio` is the likelihood ratio of each of `peaks`. If `reversed`, their pixels are numbered
    from the other end.
    """

    reversed: bool
    evidence: float
    peaks: Peaks
    ratio: np.ndarray

    @property
    def matched(self) -> np.ndarray:
        """Which peaks lie on a line."""
        return self.ratio > 1

    @property
    def gain(self) -> np.ndarray:
        """Each peak's part in the evidence."""
        return np.log((1 + self.ratio) / 2)

    def differs_from(self, other: "Match") -> bool:
        """Say whether two matches take most of this one's peaks for different lines."""
        at = self.peaks[self.matched].at
        apart = np.abs(self.place(*at) - other.place(*at))
        far = apart > 2 * self.peaks.sigma[self.matched]
        return self.reversed != other.reversed or 2 * far.sum() > len(far)


def find_matches(
    peaks: Peaks,
    catalog: Catalog,
    terms: Terms,
    shift: float = SEARCH_SHIFT,
    scale: float = SEARCH_SCALE,
) -> list[Match]:
    """Return the likeliest alignments within a shift and a change of scale, the best first."""
    peaks = peaks.clear_of(terms.layout.breaks)
    if not len(catalog) or not len(peaks):
        return []
    reach = np.array([shift, scale * terms.layout.length / 2])
    sides = {False: peaks, True: peaks.flipped(terms.pixels)}
    starts = [
        (score, reverse, start)
        for reverse, side in sides.items()
        for score, start in _search(side.brightest(_SEARCH_PEAKS), catalog, terms, reach)
    ]
    starts.sort(key=lambda each: -each[0])
    matches = [
        _grow(sides[reverse].brightest(_JUDGED_PEAKS), catalog, start, reverse, prior)
        for score, reverse, start in starts[:_CANDIDATES]
        if score > starts[0][0] - 20
        for prior in (terms.prior(np.r_[reach, bends], color) for bends, color in _BENDS)
    ]
    return sorted(matches, key=lambda match: -match.evidence)


def likelihood_ratio(
    peaks: Peaks, catalog: Catalog, places: np.ndarray, doubt: np.ndarray
) -> np.ndarray:
    """Return each peak's likelihood ratio, for each row of trial places with variance `doubt`."""
    repeat = np.tile(np.arange(len(peaks)), len(places))
    terms, _, _ = _terms(peaks[repeat], catalog, places.ravel(), doubt[repeat], 3)
    return terms.sum(axis=(1, 2)).reshape(places.shape)


def _search(
    peaks: Peaks, catalog: Catalog, terms: Terms, reach: np.ndarray
) -> list[tuple[float, Correction]]:
    """Score every shift and stretch on a grid, and return the summits with their scores.

    Each chip has a shift of its own, within reach of the one before.
    """
    from scipy.ndimage import gaussian_filter1d, maximum_filter, maximum_filter1d

    layout = terms.layout
    tolerance = max(0.7 * np.median(peaks.sigma), 0.7, np.sqrt(reach.prod()) / 250)
    step = tolerance / 1.5
    shifts, stretches = (np.arange(-(n := int(each / step) + 1), n + 1) for each in reach)
    origin = layout.position(0) - reach.sum() - 4 * step
    table = np.zeros((peaks.row.max() + 1, int((layout.pixels - 2 * origin) / step) + 2))
    cell = np.rint((catalog.place - origin) / step).astype(int)
    on = (cell >= 0) & (cell < table.shape[1]) & (catalog.row < len(table))
    np.add.at(table, (catalog.row[on], cell[on]), catalog.odds[on] / step)
    table = np.log(0.4 + 0.6 * gaussian_filter1d(table, tolerance / step, axis=1))
    runs = np.lib.stride_tricks.sliding_window_view(table.astype("f4"), len(shifts), axis=1)
    scores = np.zeros((len(layout.chips), len(stretches), len(shifts)), dtype="f4")
    first = (layout.position(peaks.position)[:, None] - origin) / step + shifts[0]
    first = np.rint(first + np.outer(terms.along(peaks.position), stretches)).astype(int)
    for chip, row, cells in zip(layout.chip_of(peaks.position), peaks.row, first, strict=True):
        scores[chip] += runs[row, cells]
    slack = int(_GAP_REACH * terms.gap_error / step)
    for before, score in pairwise(scores):
        score += maximum_filter1d(before, 2 * slack + 1, axis=1)
    summits = np.argwhere(scores[-1] == maximum_filter(scores[-1], 7))
    best = summits[np.argsort(-scores[-1][tuple(summits.T)], kind="stable")[:_CANDIDATES]]
    found = []
    for stretch, last in best:
        own = step * shifts[_trace_back(scores[:-1, stretch], last, slack)]
        start = np.zeros(GAPS.start + len(layout.gaps))
        start[:2], start[GAPS] = (own[[0, -1]].mean(), step * stretches[stretch]), np.diff(own)
        found.append((scores[-1, stretch, last], Correction(terms, start)))
    return found


def _trace_back(scores: np.ndarray, last: int, slack: int) -> list[int]:
    """Return the index of each chip's shift, on the best way to the last chip's."""
    path = [last]
    for score in scores[::-1]:
        near = np.arange(max(path[0] - slack, 0), min(path[0] + slack + 1, len(score)))
        path.insert(0, near[np.argmax(score[near] - 1e-3 * np.abs(near - path[0]))])
    return path


def _grow(
    peaks: Peaks, catalog: Catalog, start: Correction, reverse: bool, prior: np.ndarray
) -> Match:
    """Refine an alignment, letting it bend as far as `prior` allows, and weigh it.

    Each peak is identified from the curve that the others give, so none can vouch for itself.
    """
    terms, free = start.terms, prior > ABSENT
    basis, drawn = terms.basis(*peaks.at)[:, free], terms.layout.position(peaks.position)
    correction, prior = start.coefficients[free], prior[free]
    guess = basis @ correction
    doubt = np.maximum(0.5 * peaks.sigma, 0.6) ** 2
    for _ in range(10):
        ratio, offset, weight = _compare(peaks, catalog, drawn + guess, doubt)
        target = guess + offset
        covariance = np.linalg.inv((basis.T * weight) @ basis + np.diag(prior**-2.0))
        previous, correction = correction, covariance @ (basis.T @ (weight * target))
        variance = np.sum((basis @ covariance) * basis, axis=1)
        freedom = np.maximum(1 - weight * variance, 1e-6)
        guess, doubt = target - (target - basis @ correction) / freedom, variance / freedom
        if np.abs(correction - previous).max() < 0.005:
            break
    ratio, _, _ = _compare(peaks, catalog, drawn + basis @ correction, 0 * doubt)
    # Of the prior's volume, in both directions and for every size of bend, this much still fits.
    occam = 0.5 * np.linalg.slogdet(covariance)[1] - np.log(prior).sum()
    occam -= 0.5 * np.sum((correction / prior) ** 2) + np.log(2 * len(_BENDS))
    coefficients = np.zeros(len(free))
    coefficients[free] = correction
    return Match(terms, coefficients, reverse, _evidence(peaks, ratio) + occam, peaks, ratio)


def _evidence(peaks: Peaks, ratio: np.ndarray) -> float:
    """Average over the share of peaks listed, and over the rank below which they are all junk."""
    gains = np.log1p(_LISTED_SHARES[:, None] * (ratio[np.argsort(-peaks.counts)] - 1))
    totals = np.cumsum(gains, axis=1)[:, np.minimum(_RANKS, len(peaks)) - 1]
    return float(np.logaddexp.reduce(totals.ravel()) - np.log(totals.size))


def _compare(
    peaks: Peaks, catalog: Catalog, place: np.ndarray, doubt: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each peak's likelihood ratio, the offset to its line, and the weight that merits."""
    terms, offset, own = _terms(peaks, catalog, place, doubt, 6)
    ratio = terms.sum(axis=(1, 2))
    each, likeliest = np.arange(len(peaks)), terms.sum(axis=2).argmax(axis=1)
    chance = terms[each, likeliest] / (ratio[:, None] + 0.7)
    sure = chance.sum(axis=1)
    spread = (chance * own).sum(axis=1) / np.maximum(sure, 1e-300)
    weight = np.where(sure > 0.5, sure / np.maximum(spread, 1e-300), 0)
    return ratio, np.where(sure > 0.5, offset[each, likeliest], 0), weight


def _terms(
    peaks: Peaks, catalog: Catalog, place: np.ndarray, doubt: np.ndarray, neighbours: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the likelihood ratio by peak, line, and whether the peak is clean or a blend.

    `doubt` is the variance of `place`. Also returns the lines' offsets and the peaks' variances.
    """
    index, offset = catalog.neighbours(peaks.row, place, neighbours)
    own = peaks.error[:, None] ** 2 + (peaks.sigma[:, None] * _PULLS) ** 2
    variance = (own + doubt[:, None])[:, None]
    density = np.exp(-0.5 * offset[..., None] ** 2 / variance) / (np.sqrt(variance) * ROOT_TWO_PI)
    return density * _PULL_SHARES * catalog.odds[index][..., None], offset, own
