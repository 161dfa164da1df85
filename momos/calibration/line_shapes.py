"""Learning the shape of one fiber's lines from its flat, its lamp and any lasers.

In a flat, one order's floor cannot be told from another's, nor a hump from the order that it lies
under. A pixel on a lamp's line is lit by one order, and the atlas says which others are dark there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from momos.calibration.flat import screening
from momos.calibration.flat.fit import TABULATED_REACH, FlatHistograms, refit_fiber
from momos.calibration.flat.pixel_fits import Fitter, Prior
from momos.calibration.flat.population import BROAD_SCATTER
from momos.calibration.flat.wings import NODES, USUAL_SCALES, Rows, WingFit, WingModel
from momos.errors import CalibrationError
from momos.instrument import Instrument
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response import model
from momos.response.background import Background
from momos.response.model import GAIN, SHAPE_SIZE, TAIL, TAIL_LENGTH
from momos.response.neighbors import local_median
from momos.response.shapes import TabulatedPeaks
from momos.response.sorter import Sorter
from momos.response.spread_function import SpreadFunction
from momos.sources.atlas import Atlas

#: An exposure gives at most this many histograms, each of at least this many photons.
_MOST_ROWS, _LEAST_PHOTONS = 400, 200
#: Past this share of pulses piled up or of time dead, a histogram shows its rate, not its line.
_MOST_PILED_UP, _MOST_DEAD = 0.01, 0.25
#: A simple shape stays if the array's histograms, laid over each other, miss it by a χ² under this
#: for each photon: about a hundredth of their height.
_MOST_MISFIT = 1.5e-4
#: A tail of more σ than this, and more than this share of the line, is a floor. As a tail it would
#: be followed under the threshold, and add photons that were never there.
_FLOOR_LENGTH, _FLOOR_SHARE = 14, 0.005
#: An order may hold a line of its own if it has this share of the photons of its pixel's brightest.
_OWN_LINE = 0.3
_ALL = (0, slice(None))


@dataclass(frozen=True)
class Evidence:
    """One fiber's exposures, each as sorted by the same simple MSF with all its orders listed.

    Attributes
    ----------
    flat, lamp, lasers : Sorter
        The exposures.
    names : tuple of str
        Those of the lasers.
    background : Background, optional
        The false counts in all of them.
    """

    flat: Sorter
    lamp: Sorter | None
    lasers: Sequence[Sorter]
    names: Sequence[str]
    background: Background | None
    workers: Workers

    @property
    def msf(self) -> SpreadFunction:
        """The simple MSF."""
        return self.flat.msf

    @property
    def exposures(self) -> list[Sorter]:
        """All the exposures."""
        return [self.flat, *([self.lamp] if self.lamp else []), *self.lasers]

    def known_counts(self, exposure: Sorter) -> np.ndarray:
        """Return an exposure's pile-up and false counts, (pixel, bin)."""
        piled_up = np.concatenate([exposure.known_counts(part) for part in self.msf.parts()])
        if self.background is None:
            return piled_up
        return piled_up + self.background.rate[0] * exposure.seconds(_ALL)


def expected_lines(
    atlas: Atlas, order_times_wavelength: np.ndarray, instrument: Instrument, evidence: Evidence
) -> np.ndarray:
    """Return the strength of the atlas's lines that may reach each sample, (order, pixel)."""
    wavelength = order_times_wavelength / instrument.orders[:, np.newaxis]
    fwhm = wavelength / instrument.spectrograph.resolving_power
    reach = 2 * fwhm + 1.5 * np.median(np.abs(np.diff(wavelength)), axis=1, keepdims=True)
    ends = np.searchsorted(atlas.wavelength_nm, [wavelength - reach, wavelength + reach])
    strength = np.diff(np.r_[0, np.cumsum(atlas.strength)][ends], axis=0)[0]
    # The flat shows the blaze, the filters and which orders get no light.
    in_flat = model.class_sums(evidence.flat.counts[0], evidence.msf.classes(0), len(wavelength))
    return strength * local_median(in_flat, evidence.msf.window[0, :, 1] > 0).T


def simple_misfit(evidence: Evidence, lines: np.ndarray | None) -> float:
    """Return the χ² a photon by which the simple shape misses an exposure, or 0 if it serves.

    `lines` are the photons that the atlas leads one to expect in the lamp, (order, pixel).
    """
    msf = evidence.msf
    rows = _gather(evidence, msf.window[0], lines, most=100)
    rows.fitter.with_tail = bool(msf.has_tail[0])
    in_flat = msf.shape[0, rows.pixels[rows.exposure == 0]]
    usual = np.median(in_flat, axis=0)
    if usual[TAIL] > _FLOOR_SHARE and usual[TAIL_LENGTH] > np.log(_FLOOR_LENGTH):
        return np.inf
    prior = Prior(rows.start[:, :SHAPE_SIZE], np.cov(in_flat.T) + np.diag(BROAD_SCATTER / 20) ** 2)
    parameters, expected, *_ = rows.fitter.solve(rows.all, rows.start, prior, iterations=10)
    return _worst_misfit(rows, parameters, expected)


def _worst_misfit(rows: Rows, parameters: np.ndarray, expected: np.ndarray) -> float:
    cell = _cells(rows.fitter, parameters[:, :SHAPE_SIZE])
    fit = rows.goodness(expected)
    trusted = rows.trust(fit) == 1
    return max(
        _misfit(rows.fitter.counts[own], expected[own], cell[own], fit.excess[own].sum())
        for own in (trusted & (rows.exposure == each) for each in np.unique(rows.exposure))
    )


def _cells(fitter: Fitter, shape: np.ndarray) -> np.ndarray:
    """Return a number for each bin, from its nearest peak and σ from it; 0 off the window."""
    nearest = model.classes(shape, fitter.energy, fitter.window, fitter.bins).astype(np.intp)
    center, sigma = (
        np.take_along_axis(each(shape, fitter.energy), nearest, axis=1)
        for each in (model.centers, model.sigmas)
    )
    z = np.clip(np.floor((np.arange(fitter.bins) + 0.5 - center) / sigma), -7, 6) + 8
    return np.where(nearest < 0, 0, 14 * nearest + np.nan_to_num(z).astype(np.intp))


def _misfit(counts: np.ndarray, expected: np.ndarray, cell: np.ndarray, excess: float) -> float:
    """Return the χ² a photon of histograms summed by cell, if it is beyond chance and matters.

    Their own `excess` deviance must not belie it, since noise that pixels share adds up too.
    """
    seen, mean = (np.bincount(cell.ravel(), each.ravel(), 2)[1:] for each in (counts, expected))
    # A few stray pulses, as bursts leave, are no shape.
    variance = mean + 1 + 2e-4 * seen.sum()
    chi_square, by_chance = np.sum((seen - mean) ** 2 / variance), np.sum(mean / variance)
    if excess < -3 * np.sqrt(2 * np.count_nonzero(counts)):
        return 0.0
    allowed = by_chance + 6 * np.sqrt(2 * by_chance) + 10 + _MOST_MISFIT * seen.sum()
    return float(chi_square / seen.sum()) if chi_square > allowed else 0.0


def learn_shape(
    evidence: Evidence,
    flat: FlatHistograms,
    fiber: int,
    *,
    lines: np.ndarray | None,
    stretch: np.ndarray,
    kept: TabulatedPeaks | None,
    paper: bool,
) -> SpreadFunction | None:
    """Return the fiber's MSF with a tabulated line shape, unless that does little better.

    Parameters
    ----------
    evidence : Evidence
        The exposures.
    flat, fiber
        The flat, whose every pixel is then fitted again.
    lines : ndarray, optional
        As for `simple_misfit`.
    stretch : ndarray
        Each pixel's true energies over the design's.
    kept : TabulatedPeaks, optional
        A shape learnt before, which is used in place of a new one.
    paper : bool
        Whether to fit the pixels the paper's way.
    """
    msf, shape, energy = evidence.msf, evidence.msf.shape[0], evidence.msf.energy
    window = model.windows(shape, energy, msf.grid.bins, TABULATED_REACH)
    window[:, 0] = threshold = np.minimum(_thresholds(evidence), window[:, 1])
    if evidence.background is not None and evidence.background is not msf.dark:
        # Only a dark tells the floor from noise at the threshold.
        window = model.near_peaks(window, shape, energy, measured=False)
    rows = _gather(evidence, window, lines, _MOST_ROWS, stretch)
    rows.start[:, TAIL:SHAPE_SIZE] = USUAL_SCALES
    usable = np.unique(rows.pixels[rows.exposure == 0])
    prior = _first_prior(shape, usable)
    log_energy = np.log((1 + energy) * stretch[:, np.newaxis])
    nodes = np.linspace(log_energy.min() - 1e-3, log_energy.max() + 1e-3, NODES)
    if kept is None:
        wing_model = _first_wings(rows, shape[usable], np.exp(nodes) - 1)
        peaks = TabulatedPeaks(np.empty(0), nodes, stretch, threshold.astype(float))
    else:
        wing_model, peaks = None, replace(kept, threshold=threshold.astype(float))
    learnt = WingFit(rows, peaks, wing_model, prior).run()
    if 2 * _worst_misfit(rows, learnt.parameters, learnt.expected) > simple_misfit(evidence, lines):
        return None

    start = shape + learnt.population.prior.mean - prior.mean
    start[:, TAIL:] = USUAL_SCALES
    known = evidence.known_counts(evidence.flat)
    fitter = Fitter(flat.counts[fiber], energy, window, evidence.workers, known=known)
    fitter.peaks, fitter.with_background = learnt.peaks, False
    result = refit_fiber(flat, fiber, fitter, learnt.population, start, paper=paper)
    return replace(result, dark=msf.dark)


def _first_prior(shape: np.ndarray, usable: np.ndarray) -> Prior:
    place = np.linspace(-1, 1, len(shape))
    trend = np.polynomial.legendre.legfit(place[usable], shape[usable], min(2, len(usable) - 1))
    mean = np.polynomial.legendre.legval(place, trend).T.copy()
    covariance = np.cov((shape - mean)[usable].T)
    covariance[TAIL:] = covariance[:, TAIL:] = 0
    mean[:, TAIL:] = USUAL_SCALES
    return Prior(mean, covariance + np.diag(BROAD_SCATTER / 20) ** 2)


def _first_wings(rows: Rows, shape: np.ndarray, energy: np.ndarray) -> WingModel:
    """Start from the simple shape's tail, and from the counts far below and above the peaks."""
    usual, fitter = np.median(shape, axis=0), rows.fitter
    assert fitter.known is not None
    tail = np.clip(usual[TAIL], 1e-3, 0.5)
    length = np.clip(np.exp(usual[TAIL_LENGTH]), 1, 4)
    own = rows.start[:, :SHAPE_SIZE], fitter.energy
    center, sigma, bins = model.centers(*own), model.sigmas(*own), np.arange(fitter.bins)
    used, light = model.inside(fitter.window, fitter.bins), fitter.counts - fitter.known
    share = light.sum(axis=1, keepdims=True) / center[:, -1:]
    floor, high = (
        np.clip(np.sum(light * zone) / max(np.sum(share * zone), 1e-9), 2e-4, 0.1)
        for zone in (
            used & (bins < (center - 4 * sigma)[:, :1]),
            used & (bins > (center + 4 * sigma)[:, -1:]),
        )
    )
    blur = model.sigmas(usual, energy) / np.maximum(model.centers(usual, energy), 1)
    return WingModel(np.log([tail / (1 - tail), length, floor, high / 5, high]), blur)


def _thresholds(evidence: Evidence) -> np.ndarray:
    """Return each pixel's first bin wholly above the height at which its floor ends."""
    msf, counts = evidence.msf, np.sum([each.counts[0] for each in evidence.exposures], axis=0)
    shape, bins = msf.shape[0], np.arange(msf.grid.bins)
    foot = (model.centers(shape, msf.energy) - 4 * model.sigmas(shape, msf.energy))[:, :1]
    under, total = bins < foot, counts.sum(axis=1, keepdims=True)
    lowest = np.argmax(counts > 0, axis=1)[:, np.newaxis]
    share = np.sum(counts * under, axis=1, keepdims=True) / np.maximum(total * (foot - lowest), 1)
    # The likeliest step up to the floor, so that a few pulses under the threshold do not move it.
    worth = (counts - 0.1 * np.median(share[msf.window[0, :, 1] > 0]) * total) * under
    step = np.argmax(np.cumsum(worth[:, ::-1], axis=1)[:, ::-1] - 1e-9 * (bins < lowest), axis=1)
    step = np.clip(step + 1, 0, np.maximum(foot[:, 0], 0))
    return np.maximum(step, msf.window[0, :, 0] * (lowest[:, 0] >= foot[:, 0] - 1)).astype(np.intc)


def _gather(
    evidence: Evidence,
    window: np.ndarray,
    lines: np.ndarray | None,
    most: int,
    stretch: np.ndarray | None = None,
) -> Rows:
    """Choose the histograms to learn from, and say what is known of their orders' counts."""
    msf, parts = evidence.msf, []
    exposures = [evidence.flat, evidence.lamp, *evidence.lasers]
    for number, exposure in enumerate(exposures):
        if exposure is None:
            continue
        known, energy, shape = evidence.known_counts(exposure), msf.energy, msf.shape[0].copy()
        photons = model.class_sums(exposure.counts[0] - known, msf.classes(0), energy.shape[1])
        # A laser's pixels are the most telling, and cost little.
        wanted = _MOST_ROWS if number > 1 else most
        pixels = _choose(exposure, photons.sum(axis=1), wanted, brightest=number > 0)
        held = np.zeros(photons.shape, bool)
        if len(pixels) == 0:
            continue
        if number == 1:
            photons, held = _lamp_amplitudes(exposure, photons, lines)
        elif number > 1:
            name = evidence.names[number - 2]
            energy, shape = _laser_energy(exposure, pixels, stretch, name)
            held[:, 1:] = True
            photons = np.where(held, 0, photons.sum(axis=1, keepdims=True))
        start = np.column_stack([shape, photons, np.zeros(len(shape))])
        every = np.arange(len(shape))
        own = exposure.counts[0], energy, window, known, held, every, 0 * every + number, start
        parts.append([each[pixels] for each in own])
    counts, energy, window, known, held, *rest = map(np.concatenate, zip(*parts, strict=True))
    fitter = Fitter(counts.astype(float), energy, window, evidence.workers, known=known, held=held)
    fitter.with_background = False
    return Rows(fitter, *rest)


def _choose(exposure: Sorter, photons: np.ndarray, most: int, *, brightest: bool) -> np.ndarray:
    """Return good pixels with enough photons: the brightest, or a sample along the array."""
    clock, triggers = exposure.clock[_ALL], exposure.triggers[0]
    good = exposure.msf.quality[0, 0] & ~Quality.UNLIT == 0
    if brightest:
        good &= clock.pileup_chance(triggers) * triggers < _MOST_PILED_UP
        good &= clock.correction(triggers) < 1 / (1 - _MOST_DEAD)
        pixels = np.flatnonzero(good & (photons >= _LEAST_PHOTONS))
        return np.sort(pixels[np.argsort(-photons[pixels], kind="stable")[:most]])
    pixels = np.flatnonzero(good & (photons >= screening.LEAST_PHOTONS / 2))
    return pixels[np.unique(np.linspace(0, len(pixels) - 1, most).astype(int))]


def _lamp_amplitudes(
    lamp: Sorter, photons: np.ndarray, lines: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lamp's counts by (pixel, order), and which are held at its continuum."""
    if lines is None:
        return photons.clip(0.1), np.zeros(photons.shape, bool)
    brightest = photons.max(axis=1, keepdims=True)
    expected = lines.T * photons.clip(0).sum() / max(lines.sum(), 1e-300)
    # An atlas's strengths may be out by tens, and a wing of a few per cent is the noise.
    held = (30 * expected < 0.2 * np.sqrt(brightest.clip(0))) & (photons < _OWN_LINE * brightest)
    faint = (
        photons.sum(axis=1) <= local_median(photons.sum(axis=1), np.ones(len(photons)), 25) * 1.5
    )
    faint &= lamp.msf.window[0, :, 1] > 0
    continuum = np.column_stack([local_median(each, faint) for each in photons.T]).clip(0)
    return np.where(held, continuum, photons.clip(0.1)), held


def _laser_energy(
    laser: Sorter, pixels: np.ndarray, stretch: np.ndarray | None, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return a laser's ``u``, found from the height of its peak, and shapes with gains to suit."""
    msf = laser.msf
    stretch = np.ones(len(msf.energy)) if stretch is None else stretch
    shape, counts = msf.shape[0].copy(), laser.counts[0, pixels]
    running = np.cumsum(np.pad(counts, ((0, 0), (3, 2))), axis=1)
    smooth = running[:, 5:] - running[:, :-5]
    peak = np.argmax(smooth, axis=1) + 0.5
    reach = 0.15 * (1 + msf.energy.max())
    trials = np.linspace(max(msf.energy.min() - reach, -0.9), msf.energy.max() + reach, 200)
    heights = np.maximum.accumulate(model.centers(shape[pixels], trials), axis=1)
    own = np.array([np.interp(*pair, trials) for pair in zip(peak, heights, strict=True)])
    energy = np.median((1 + own) * stretch[pixels]) / stretch[:, np.newaxis] - 1
    center, sigma = model.centers(shape, energy)[pixels], model.sigmas(shape, energy)[pixels]
    apart = np.abs(np.arange(counts.shape[1]) - peak[:, np.newaxis]) > 8 * sigma
    if np.median(np.max(smooth * apart, axis=1) / smooth.max(axis=1)) > 0.2:
        raise CalibrationError(
            f"{name} is given as a laser, but its pixels show several peaks. Give each laser an "
            "exposure of its own."
        )
    shape[pixels, GAIN] += np.log(peak / np.maximum(center[:, 0], 1))
    return np.repeat(energy, msf.energy.shape[1], axis=1), shape
