"""Counting a flat with its heights corrected, before there is an MSF to correct them by.

A flat is bright enough that each pixel's own histogram, smoothed, shows where its peaks are. Pulses
that come soon after another miss those peaks if they ride, and early and late ones if the gain
drifts.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momos._ext.histogram import PixelIndex
from momos.calibration.exposures import BinnedExposure
from momos.calibration.tracking import MOST_RECOUNTS, changing_track
from momos.events.exposure import Exposure
from momos.events.grid import HeightGrid
from momos.events.heights import HeightCorrection, Riding
from momos.events.rows import ROW, as_words
from momos.events.table import TICKS_PER_SECOND
from momos.response.gain.curves import fit_time_curve
from momos.response.gain.scores import look_up, score_table, smooth_components, stretch_slope

#: Riding is learnt from this many rows for each pixel of the array, in up to so many pixels.
_ROWS_FOR_PIXEL, _LEAST_ROWS, _MOST_PIXELS = 400, 2**20, 512
#: The search tries these decay times, in µs, and these amplitudes. A filter may undershoot.
_DECAYS = np.geomspace(8, 400, 11)
_AMPLITUDES = np.r_[-np.geomspace(0.004, 0.4, 17), np.geomspace(0.004, 1.2, 26)]
#: The pulses that the search and the fit use.
_SEARCHED_PULSES, _FITTED_PULSES = 6000, 60_000
#: The gains in log likelihood for which the fit is tried, and kept.
_WORTH_FITTING, _WORTH_KEEPING = 6, 25
#: Riding that adds less than this to the closest pulses moves no peak by a tenth of its width.
_LEAST_RIDING = 0.002
#: A drift about the flat's mean gain only blurs its peaks: under this share of σ, by under 0.5%.
_LEAST_BLUR = 0.1
_SMOOTHING_BINS = 1.5 ** np.arange(7)
#: The share of a pixel's pulses that is allowed to lie anywhere.
_STRAY_SHARE = 0.001
_LEAST_PHOTONS = 30
#: An unseen pulse is given the heights of this many others of its pixel in turn.
_UNSEEN_HEIGHTS = 6
_PIXELS_AT_ONCE = 256


def steady_flat(flat: BinnedExposure) -> BinnedExposure:
    """Return a flat counted at its mean gain throughout, which is itself if its gain held still."""
    curve = None
    for _ in range(MOST_RECOUNTS):
        assert flat.histograms.sample is not None
        scores, width = _own_scores(flat.histograms.counts)
        curve = fit_time_curve(flat.histograms.sample, scores, _LEAST_BLUR * width, curve)
        if curve is None:
            break
        track = changing_track(np.ones(flat.flagged.shape), curve)
        flat = flat.recount(HeightCorrection(flat.correction.riding, track))
    return flat


def _own_scores(counts: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each photon's score against its pixel's own histogram, and a peak's rough width."""
    histograms = counts.reshape(-1, counts.shape[-1])
    smoothing, scores = _best_smoothing(histograms), np.zeros(histograms.shape, np.float32)
    middles = np.zeros(len(histograms))
    for first in range(0, len(histograms), _PIXELS_AT_ONCE):
        run = slice(first, first + _PIXELS_AT_ONCE)
        below = np.cumsum(histograms[run], axis=1)
        middles[run] = np.sum(below < below[:, -1:] / 2, axis=1)
        # The trigger's threshold is an edge that does not move with the gain.
        lowest = np.sum(below == 0, axis=1, keepdims=True) + 3 * smoothing
        used = (np.arange(below.shape[1]) > lowest) & (below[:, -1:] > _LEAST_PHOTONS)
        density = _densities(histograms[run], smoothing)
        # A lamp that warms up changes its colour, which tilts the histogram but moves no peak.
        peaks = used & (below > 0.002 * below[:, -1:]) & (below < 0.998 * below[:, -1:])
        tilts = smooth_components(peaks) * density[:, np.newaxis]
        tilts *= peaks.sum(axis=1, dtype=np.float32)[:, np.newaxis, np.newaxis] / 3
        slope = stretch_slope(density, used) * peaks
        scores[run] = score_table(tilts, np.ones(tilts.shape[:2], np.float32), slope)
    return scores, smoothing / max(float(np.quantile(middles, 0.9)), 1)


def _best_smoothing(histograms: np.ndarray) -> float:
    """Return the σ in bins of the smoothing that best foretells each photon from the others."""
    lit = histograms[histograms.sum(axis=1) > _LEAST_PHOTONS]
    some = lit[:: max(len(lit) // 64, 1)]
    strays = _STRAY_SHARE * some.mean(axis=1, keepdims=True)
    merits = []
    for width in _SMOOTHING_BINS:
        kernel = _gaussian(width)
        others = np.maximum(_convolve(some, kernel) - kernel.max(), 0)
        merits.append(np.sum(some * np.log(others + strays)))
    # A slope is noisier than a level, so it needs more.
    return 1.5 * float(_SMOOTHING_BINS[np.argmax(merits)])


def _densities(histograms: np.ndarray, smoothing: float) -> np.ndarray:
    smoothed = _convolve(histograms, _gaussian(smoothing))
    return smoothed / (smoothed.sum(axis=1, keepdims=True) + 1) + _STRAY_SHARE / smoothed.shape[1]


def _gaussian(width: float) -> np.ndarray:
    reach = int(4 * width)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return (kernel / kernel.sum()).astype(np.float32)


def _convolve(histograms: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    padded = np.pad(histograms.astype(np.float32), ((0, 0), (len(kernel) // 2,) * 2))
    return np.einsum("pbk,k->pb", sliding_window_view(padded, len(kernel), axis=1), kernel)


@dataclass(frozen=True)
class _Pulses:
    """Rows in order of pixel and then of time, with their pixels, and µs since the one before."""

    rows: np.ndarray
    pixel: np.ndarray
    gap: np.ndarray

    @property
    def usual_gap(self) -> float:
        return float(np.median(self.gap[:: max(len(self.gap) // 10_000, 1)]))

    def rates(self) -> np.ndarray:
        """Return each pixel's pulses in a µs, from gaps that do not span the blocks left unread."""
        known = self.gap < 30 * self.usual_gap
        pulses, time = (np.bincount(self.pixel, np.where(known, each, 0)) for each in (1, self.gap))
        return pulses / np.maximum(time, 1)

    def residues(self, riding: Riding | None) -> np.ndarray:
        if riding is None:
            return np.zeros(len(self.rows), np.float32)
        return riding.memory(self.pixel[-1] + 1).residues(as_words(self.rows), self.pixel, 0)


def learn_riding(flat: Exposure, resids: np.ndarray, grid: HeightGrid) -> Riding | None:
    """Return the riding that best brings close pulses back onto the peaks, if there is any."""
    pulses = _read_pulses(flat, resids, grid)
    if not np.any(pulses.gap < _DECAYS[-1]):
        return None
    trial = _Trial(pulses, grid, None, _DECAYS[-1], _SEARCHED_PULSES)
    merits = np.array([trial.merit(_AMPLITUDES[:, np.newaxis], decay) for decay in _DECAYS])
    if merits.max() < _WORTH_FITTING:
        return None
    slowness, size = np.unravel_index(merits.argmax(), merits.shape)
    amplitude, decay = _AMPLITUDES[size], _DECAYS[slowness]
    for _ in range(2):
        guess = Riding(amplitude, decay / TICKS_PER_SECOND)
        trial = _Trial(pulses, grid, guess, 5 * decay, _FITTED_PULSES)
        amplitude, decay = trial.best(amplitude, decay)
    most_added = abs(amplitude) * np.exp(-pulses.gap.min() / decay)
    if trial.merit(amplitude, decay) < _WORTH_KEEPING or most_added < _LEAST_RIDING:
        return None
    return Riding(
        float(amplitude), float(decay / TICKS_PER_SECOND), trial.shows_unseen(amplitude, decay)
    )


def _read_pulses(flat: Exposure, resids: np.ndarray, grid: HeightGrid) -> _Pulses:
    """Read blocks from all over the largest table, and keep some of the pixels in them."""
    table = max(flat.tables, key=lambda each: each.rows)
    index = PixelIndex(np.ascontiguousarray(resids, np.uint32).ravel())
    kept_rows, kept_pixels = [], []

    def is_mixed(pixel: np.ndarray) -> bool:
        # In a table sorted by resID a block has few pixels, and all are needed.
        return bool(np.count_nonzero(np.bincount(pixel + 1)) > _MOST_PIXELS)

    with table.open() as reader:
        mixed = is_mixed(index.locate(as_words(reader.block(table.blocks // 2)))[0])
        wanted = max(_ROWS_FOR_PIXEL * resids.size * mixed, _LEAST_ROWS)
        blocks = np.linspace(0, table.blocks - 1, -(-wanted // table.block_rows)).astype(int)
        for number in np.unique(blocks).tolist():
            rows = reader.block(number)
            pixel, _ = index.locate(as_words(rows))
            stride = -(-resids.size // _MOST_PIXELS) if is_mixed(pixel) else 1
            kept = np.flatnonzero((pixel >= 0) & (pixel % stride == 0))
            kept_rows.append(np.take(as_words(rows), kept, axis=0))
            kept_pixels.append(pixel[kept])
    words, pixel = np.concatenate(kept_rows), np.concatenate(kept_pixels)
    pixel = (np.cumsum(np.bincount(pixel) > 0) - 1)[pixel]
    in_turn = np.argsort(pixel.astype(np.min_scalar_type(pixel.max(initial=0))), kind="stable")
    rows, pixel = np.take(words, in_turn, axis=0).view(ROW)[:, 0], pixel[in_turn].astype(np.int32)
    gap = np.diff(rows["time"].astype(float), prepend=0)
    on_grid = (rows["wavelength"] < 0) & (rows["wavelength"] > -2 * grid.edges[-1])
    rows["wavelength"][~on_grid] = 0
    known = (gap > 0) & (np.diff(pixel, prepend=-1) == 0) & on_grid & np.roll(on_grid, 1)
    return _Pulses(rows, pixel, np.where(known, gap, np.inf))


class _Trial:
    """Up to `most` pulses within `reach` µs of another, and the peaks of those that came alone.

    The `guess` serves for what is smaller: the residue in the pulse before, and in the lone ones.
    """

    def __init__(
        self, pulses: _Pulses, grid: HeightGrid, guess: Riding | None, reach: float, most: int
    ) -> None:
        height, residue = -pulses.rows["wavelength"] / grid.step, pulses.residues(guess) / grid.step
        reach = min(reach, pulses.usual_gap)
        alone = pulses.gap > reach
        bins = np.clip(height - residue, 0, grid.bins - 1).astype(np.intp)
        cells = (pulses.pixel * grid.bins + bins)[alone]
        histograms = np.bincount(cells, minlength=(pulses.pixel[-1] + 1) * grid.bins)
        histograms = histograms.reshape(-1, grid.bins)
        # The first and last bins hold whatever is off the grid.
        histograms[:, [0, -1]] = 0
        self._log_density = np.log(_densities(histograms, _best_smoothing(histograms)))
        close = np.flatnonzero(~alone & (histograms.sum(axis=1) > _LEAST_PHOTONS)[pulses.pixel])
        close = close[:: max(-(-len(close) // most), 1)]
        self._pixel, self._height, self._gap = pulses.pixel[close], height[close], pulses.gap[close]
        self._before, self._carried = (height - residue)[close - 1], residue[close - 1]
        self._others = (height - residue)[close - np.arange(2, 2 + _UNSEEN_HEIGHTS)[:, np.newaxis]]
        self._rate = pulses.rates()[self._pixel]
        self._at_rest = look_up(self._log_density, self._pixel, self._height).sum(dtype=float)

    def merit(self, amplitude: np.ndarray | float, decay: float) -> np.ndarray:
        """Return the log likelihood over that of no riding; amplitudes may be a column."""
        each = self._log_likelihoods(amplitude * self._before, decay)
        return each.sum(axis=-1, dtype=float) - self._at_rest

    def shows_unseen(self, amplitude: float, decay: float) -> bool:
        """Tell whether as many pulses ride on a second, unseen one as the dead time would hide."""
        blind = self._gap.min()
        hidden = self._others * np.exp(blind / 2 / decay)
        single = self._log_likelihoods(amplitude * self._before, decay)
        double = self._log_likelihoods(amplitude * (self._before + hidden), decay)
        odds = np.exp(double - single).mean(axis=0)
        return bool(np.log1p(np.minimum(self._rate * blind, 0.5) * (odds - 1)).sum() > 0)

    def _log_likelihoods(self, added: np.ndarray, decay: float) -> np.ndarray:
        residue = (added + self._carried) * np.exp(-self._gap / decay)
        return look_up(self._log_density, self._pixel, self._height - residue)

    def best(self, amplitude: float, decay: float) -> tuple[float, float]:
        """Return the amplitude and decay of most merit near these."""
        from scipy.optimize import minimize

        found = minimize(
            lambda x: -self.merit(amplitude * np.exp(x[0]), decay * np.exp(x[1])),
            np.zeros(2),
            method="Nelder-Mead",
            bounds=[(-1, 1), (-1, 1)],
            options={"initial_simplex": [[0, 0], [0.1, 0], [0, 0.1]], "xatol": 2e-3, "fatol": 0.1},
        )
        return amplitude * np.exp(found.x[0]), decay * np.exp(found.x[1])
