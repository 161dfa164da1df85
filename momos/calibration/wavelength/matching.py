"""Which atlas line is which peak, and the odds that the match is more than chance.

Each peak is scored by a likelihood ratio: either it is an atlas line, or it fell at random among
the lines near it. By chance the ratio averages one, so the product over peaks, averaged over all
alignments, exceeds B in at most one case in B. Its logarithm is called the evidence here.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from momos.calibration.wavelength.peaks import Peaks
from momos.calibration.wavelength.profiles import ROOT_TWO_PI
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
    reach = instrument.detector.pixels / 2 + margin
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
#: Prior σ in pixels, on an array of 2048, of the Legendre terms past the straight line.
_BENDS = ((), (2.0, 2.0, 0.3, 0.2), (8.0, 8.0, 1.0, 0.5))


@dataclass(frozen=True)
class Match:
    """An alignment of peaks with a catalog, in which a position's place is `place(position)`.

    `ratio` is the likelihood ratio of each of `peaks`. If `reversed`, their pixels are numbered
    from the other end.
    """

    correction: np.ndarray
    pixels: int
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

    def place(self, position: np.ndarray) -> np.ndarray:
        """Return where the design puts the light that falls at some positions."""
        return position + legendre.legval(2 * position / self.pixels - 1, self.correction)

    def differs_from(self, other: "Match") -> bool:
        """Say whether two matches take most of this one's peaks for different lines."""
        position = self.peaks.position[self.matched]
        apart = np.abs(self.place(position) - other.place(position))
        far = apart > 2 * self.peaks.sigma[self.matched]
        return self.reversed != other.reversed or 2 * far.sum() > len(far)


def find_matches(
    peaks: Peaks,
    catalog: Catalog,
    pixels: int,
    shift: float = SEARCH_SHIFT,
    scale: float = SEARCH_SCALE,
) -> list[Match]:
    """Return the likeliest alignments within a shift and a change of scale, the best first."""
    if not len(catalog):
        return []
    reach = np.array([shift, scale * pixels / 2])
    sides = {False: peaks, True: peaks.flipped(pixels)}
    starts = [
        (score, reverse, start)
        for reverse, side in sides.items()
        for score, start in _search(side.brightest(_SEARCH_PEAKS), catalog, pixels, reach)
    ]
    starts.sort(key=lambda each: -each[0])
    matches = [
        _grow(sides[reverse].brightest(_JUDGED_PEAKS), catalog, pixels, reverse, start, prior)
        for score, reverse, start in starts[:_CANDIDATES]
        if score > starts[0][0] - 20
        for prior in (np.r_[reach, np.multiply(bends, pixels / 2048)] for bends in _BENDS)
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
    peaks: Peaks, catalog: Catalog, pixels: int, reach: np.ndarray
) -> list[tuple[float, np.ndarray]]:
    """Score every shift and stretch on a grid, and return the summits with their scores."""
    from scipy.ndimage import gaussian_filter1d, maximum_filter

    tolerance = max(0.7 * np.median(peaks.sigma), 0.7, np.sqrt(reach.prod()) / 250)
    step = tolerance / 1.5
    shifts, stretches = (np.arange(-(n := int(each / step) + 1), n + 1) for each in reach)
    origin = -reach.sum() - 4 * step
    table = np.zeros((peaks.row.max() + 1, int((pixels - 2 * origin) / step) + 2))
    cell = np.rint((catalog.place - origin) / step).astype(int)
    on = (cell >= 0) & (cell < table.shape[1]) & (catalog.row < len(table))
    np.add.at(table, (catalog.row[on], cell[on]), catalog.odds[on] / step)
    table = np.log(0.4 + 0.6 * gaussian_filter1d(table, tolerance / step, axis=1))
    runs = np.lib.stride_tricks.sliding_window_view(table.astype("f4"), len(shifts), axis=1)
    score = np.zeros((len(stretches), len(shifts)), dtype="f4")
    for row, position in zip(peaks.row, peaks.position, strict=True):
        first = (position - origin) / step + stretches * (2 * position / pixels - 1) + shifts[0]
        score += runs[row, np.rint(first).astype(int)]
    summits = np.argwhere(score == maximum_filter(score, 7))
    best = summits[np.argsort(-score[tuple(summits.T)], kind="stable")[:_CANDIDATES]]
    return [(score[i, j], step * np.array([shifts[j], stretches[i]])) for i, j in best]


def _grow(
    peaks: Peaks,
    catalog: Catalog,
    pixels: int,
    reverse: bool,
    start: np.ndarray,
    prior: np.ndarray,
) -> Match:
    """Refine an alignment, letting it bend as far as `prior` allows, and weigh it.

    Each peak is identified from the curve that the others give, so none can vouch for itself.
    """
    basis = legendre.legvander(2 * peaks.position / pixels - 1, len(prior) - 1)
    correction = np.r_[start, np.zeros(len(prior) - 2)]
    guess = basis @ correction
    doubt = np.maximum(0.5 * peaks.sigma, 0.6) ** 2
    for _ in range(10):
        ratio, offset, weight = _compare(peaks, catalog, guess, doubt)
        target = guess + offset
        covariance = np.linalg.inv((basis.T * weight) @ basis + np.diag(prior**-2.0))
        previous, correction = correction, covariance @ (basis.T @ (weight * target))
        variance = np.sum((basis @ covariance) * basis, axis=1)
        freedom = np.maximum(1 - weight * variance, 1e-6)
        guess, doubt = target - (target - basis @ correction) / freedom, variance / freedom
        if np.abs(correction - previous).max() < 0.005:
            break
    ratio, _, _ = _compare(peaks, catalog, basis @ correction, 0 * doubt)
    # Of the prior's volume, in both directions and for every size of bend, this much still fits.
    occam = 0.5 * np.linalg.slogdet(covariance)[1] - np.log(prior).sum()
    occam -= 0.5 * np.sum((correction / prior) ** 2) + np.log(2 * len(_BENDS))
    return Match(correction, pixels, reverse, _evidence(peaks, ratio) + occam, peaks, ratio)


def _evidence(peaks: Peaks, ratio: np.ndarray) -> float:
    """Average over the share of peaks listed, and over the rank below which they are all junk."""
    gains = np.log1p(_LISTED_SHARES[:, None] * (ratio[np.argsort(-peaks.counts)] - 1))
    totals = np.cumsum(gains, axis=1)[:, np.minimum(_RANKS, len(peaks)) - 1]
    return float(np.logaddexp.reduce(totals.ravel()) - np.log(totals.size))


def _compare(
    peaks: Peaks, catalog: Catalog, correction: np.ndarray, doubt: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each peak's likelihood ratio, the offset to its line, and the weight that merits."""
    terms, offset, own = _terms(peaks, catalog, peaks.position + correction, doubt, 6)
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
