"""The S/N that mean photon rates will reach, for any brightness and any exposure time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from momos.instrument import Instrument
from momos.planning.bins import Bins
from momos.planning.fibers import Fiber, Noise
from momos.sources.base import Sky, Source
from momos.sources.lamps import Flat
from momos.spectra.resampling import interpolate_chips, line_sigma
from momos.spectra.smoothing import Estimate

#: The noise is costly to find, and nearly linear in the star's brightness. So it is interpolated
#: from a brightness within this factor, if there is one.
_NEAR = 3.0
#: Brightnesses and times are looked for within this many e-folds, in steps of the second.
_REACH, _STRIDE = 70.0, 2.0
#: Further sky fibers are taken to be like this many.
MOST_SKY_FIBERS = 4


class Dimmed(Source):
    """A source's own light under a sky, without the airglow."""

    def __init__(self, source: Source, sky: Sky | None) -> None:
        self.source, self.sky, self.description = source, sky, source.description

    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return the photons a second that enter the fiber."""
        if self.sky is None:
            return self.source.photon_rate(edges_nm, instrument)
        return self.sky.reaching(self.source, edges_nm, instrument)


class SkyFibers(NamedTuple):
    """The number of fibers whose mean is subtracted, and the first few of them."""

    number: int
    fibers: Sequence[Fiber]


class Forecast:
    """A star in one fiber, less the sky that others measure. Rates are (order, pixel).

    A *scale* is a factor on the star's brightness.
    """

    def __init__(self, fiber: Fiber, star: Source, sky: Sky | None, blank: SkyFibers) -> None:
        self.fiber, self.source, self.atmosphere = fiber, star, sky
        self._star = fiber.rates(Dimmed(star, sky))
        self._sky = np.zeros_like(self._star) if sky is None else fiber.rates(sky)
        self.star, self.sky = self._star[fiber.listed], self._sky[fiber.listed]
        self.sky_fibers = blank.number if sky is not None and self.sky.any() else 0
        self._subtracted = Noise(np.zeros_like(self.sky), np.zeros_like(self.sky))
        if sky is not None and self.sky_fibers:
            self._subtracted = _noise_of_mean_sky(fiber, sky, blank)
        self.usable = fiber.usable & np.isfinite(self._subtracted.shot + self._subtracted.floor)
        self._known: dict[float, Noise] = {}
        for scale in (0.0, 1.0):
            self._learn(scale)

    def pixel_rates(self, scale: float = 1.0) -> np.ndarray:
        """Return the photons a second on each pixel, of all orders."""
        return (scale * self._star + self._sky).sum(axis=0)

    def variance(self, seconds: float, scale: float = 1.0, *, divided: bool = True) -> np.ndarray:
        """Return the variance of the star's counts, which is infinite where they are flagged.

        It has the error of the flat in it, if they are to be `divided` by that.
        """
        fiber, own = self.fiber, self._noise(scale)
        shot = own.shot * fiber.losses(scale * self._star + self._sky) + self._subtracted.shot
        floor = own.floor + self._subtracted.floor
        if divided:
            floor = floor + fiber.flat_variance * (scale * self.star) ** 2
        reads = 1 + 1 / self.sky_fibers if self.sky_fibers else 1
        variance = shot * seconds + floor * seconds**2 + reads * fiber.read_variance(seconds)
        return np.where(self.usable, np.maximum(variance, 1e-300), np.inf)

    def snr(self, bins: Bins, seconds: float, scale: float = 1.0) -> np.ndarray:
        """Return the S/N in each bin of the merged spectrum."""
        return bins.snr(scale * seconds * self.star, self.variance(seconds, scale))

    def median_snr(self, bins: Bins, seconds: float, scale: float = 1.0) -> float:
        """Return the median S/N of the chosen bins."""
        return bins.median(self.snr(bins, seconds, scale))

    def scale_for(self, snr: float, bins: Bins, seconds: float, *, exact: bool = True) -> float:
        """Return the scale at which `median_snr` is `snr`; NaN if there is none."""

        def reached(scale: float) -> float:
            return self.median_snr(bins, seconds, scale)

        scale = _solve(reached, snr, 1.0)
        if exact and np.isfinite(scale):
            self._learn(scale)
            return _solve(reached, snr, scale)
        return scale

    def time_for(self, snr: float, bins: Bins, guess: float) -> float:
        """Return the seconds in which `median_snr` reaches `snr`; infinite if it never does."""
        seconds = _solve(lambda seconds: self.median_snr(bins, seconds), snr, guess)
        return np.inf if np.isnan(seconds) else seconds

    def times_for(self, snr: float, bins: Bins, seconds: float) -> np.ndarray:
        """Return the seconds in which each bin reaches `snr`, for a detector with no read noise."""
        with np.errstate(divide="ignore", invalid="ignore"):
            now, later = (self.snr(bins, each) ** -2 for each in (seconds, 2 * seconds))
            margin = snr**-2 - (2 * later - now)
            times = np.where(margin > 0, 2 * (now - later) * seconds / margin, np.inf)
        return np.where(np.isnan(now), np.nan, times)

    def saturating_scale(self) -> float:
        """Return the scale at which the first usable pixel counts all that it can."""
        room, star = self.fiber.highest_rate - self._sky.sum(axis=0), self._star.sum(axis=0)
        lit = self.fiber.usable.any(axis=0) & (star > 0)
        return float(np.min(room[lit] / star[lit], initial=np.inf).clip(0))

    def _learn(self, scale: float) -> None:
        self._known[scale] = self.fiber.noise(scale * self._star + self._sky)

    def _noise(self, scale: float) -> Noise:
        if not any(known / _NEAR <= scale <= known * _NEAR for known in self._known):
            self._learn(scale)
        if scale in self._known:
            return self._known[scale]
        known = sorted(self._known)
        above = min(int(np.searchsorted(known, scale)), len(known) - 1)
        # Past the brightest, the line from no star at all is the safer one to follow.
        low, high = known[above - 1] if scale < known[above] else 0.0, known[above]
        first, last, way = self._known[low], self._known[high], (scale - low) / (high - low)
        root = np.sqrt(first.floor) + way * (np.sqrt(last.floor) - np.sqrt(first.floor))
        return Noise(first.shot + way * (last.shot - first.shot).clip(0), root**2)


def _solve(rising: Callable[[float], float], wanted: float, guess: float) -> float:
    """Return where a rising function of a positive number has a value; NaN if it never does."""
    from scipy.optimize import brentq

    def excess(log: float) -> float:
        return float(np.log(max(rising(np.exp(log)), 1e-300) / wanted))

    place = start = np.log(guess)
    miss = excess(start)
    if miss < np.log(1e-200):
        return np.nan
    while abs(place - start) < _REACH:
        # An S/N goes as its argument or as the root of that, until it meets a floor.
        step = -np.sign(miss) * np.clip(2.1 * abs(miss), 0.01, 5 * _STRIDE)
        further = excess(place + step)
        if miss * further <= 0:
            return float(np.exp(brentq(excess, place, place + step, xtol=1e-6)))
        if abs(further - miss) < 1e-4 * abs(step):
            break
        place, miss = place + step, further
    return np.nan


def _noise_of_mean_sky(target: Fiber, sky: Sky, blank: SkyFibers) -> Noise:
    """Return what subtracting the sky adds to a fiber's noise; NaN where no fiber has that sky."""
    flat = target.rates(Flat())[target.listed]
    each = np.array([_sky_seen_from(target, fiber, sky) for fiber in blank.fibers])
    number = np.isfinite(each.sum(axis=1)).sum(axis=0)
    number = np.where(number > 0, number, np.nan)
    shot, floor = np.nansum(each, axis=0) * flat**2 / number**2 * len(each) / blank.number
    return Noise(shot, floor + target.flat_variance * target.rates(sky)[target.listed] ** 2)


def _sky_seen_from(target: Fiber, fiber: Fiber, sky: Sky) -> np.ndarray:
    """Return the two terms of a sky fiber's flat-divided noise, at the target's wavelengths."""
    rates, flat = fiber.rates(sky), np.maximum(fiber.rates(Flat())[fiber.listed], 1e-100)
    noise, level = fiber.noise(rates), rates[fiber.listed] / flat
    shot = noise.shot * fiber.losses(rates) / flat**2
    floor = noise.floor / flat**2 + fiber.flat_variance * level**2
    is_ideal = fiber.usable.all() and not np.any(fiber.flat_variance)
    if is_ideal and np.array_equal(fiber.wavelength, target.wavelength):
        return np.array([shot, floor])
    sigma, terms = line_sigma(fiber.instrument, fiber.wavelength), []
    for value, variance in ((0 * level, shot), (level, floor)):
        known = np.where(fiber.usable, [value, variance], np.nan).swapaxes(0, 1)
        rows = zip(target.wavelength, fiber.wavelength, known, strict=True)
        moved = [
            interpolate_chips(to, at, Estimate(*row), sigma, fiber.instrument)
            for to, at, row in rows
        ]
        terms.append([row.variance for row in moved])
    return np.array(terms)
