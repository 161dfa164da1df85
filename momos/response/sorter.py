"""Running the sorting kernels on an exposure's pixels, with what else their histograms hold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momos._ext import unmix
from momos.parallel.workers import Workers
from momos.response import background, goodness, model
from momos.response.background import Background
from momos.response.counting_losses import Clock, piled_up_histograms
from momos.response.spread_function import SpreadFunction

Part = tuple[int, slice]


def over_parts(
    msf: SpreadFunction, function: Callable[[Part], tuple[np.ndarray, ...]], workers: Workers
) -> list[np.ndarray]:
    """Run a function on runs of pixels, and join each of its results as (fiber, pixel, ...)."""
    results = zip(*workers.map_threads(function, msf.parts()), strict=True)
    joined = [np.concatenate(parts) for parts in results]
    return [array.reshape(*msf.shape.shape[:2], *array.shape[1:]) for array in joined]


@dataclass(frozen=True)
class Sorter:
    """An exposure's histograms, and all that the kernels need to sort a run of its pixels."""

    msf: SpreadFunction
    counts: np.ndarray
    triggers: np.ndarray
    orders: np.ndarray
    clock: Clock
    method: str = "likelihood"
    nan_share: float = 0
    background: Background | None = None
    #: How many times each photon was counted, which adds to the noise and is no misfit.
    copies: float = 1

    def amplitudes(self, part: Part) -> tuple[np.ndarray, ...]:
        """Return the photons recorded in each order, and how well they explain the histograms."""
        counts, msf = self.counts[part].astype(float), self.msf
        recorded, expected = unmix.amplitudes(counts, *self._kernel_arguments(part))
        fit = goodness.measure(counts / self.copies, expected / self.copies, self.used(part), 0)
        fit = replace(fit, photons=fit.photons * self.copies)
        # The MSF's own errors show as a misfit once an exposure is as deep as the flat.
        uncertain = 1 / np.maximum(msf.flat[part].sum(axis=1), 1)
        allowed = msf.misfit[part[0]] + 40 * uncertain + self._pileup_chance(part) * fit.photons
        strays = self._unexplained_strays(part, fit.photons)
        excess = fit.excess - 4 * uncertain * fit.photons + strays
        if self.background is not None:
            # So do those of the background. A fitted one has no more detail than a few knots.
            mean, variance = self.false_counts(part)
            leeway = np.sum((3 * variance + (0.15 * mean) ** 2) / (expected + 0.1), axis=1)
            excess, allowed = excess - leeway / 3, allowed + leeway / np.maximum(fit.photons, 1)
        misfit = fit.fails(allowed) | (strays > 15 + 0.01 * self.triggers[part])
        clear = background.clear_of_peaks(*self.cores(part), msf.grid.bins)
        sums = [np.sum(each * clear, axis=1) for each in (counts, expected, 1)]
        return recorded, excess, misfit, np.stack(sums, axis=1)

    def covariance(self, part: Part, expected: np.ndarray) -> tuple[np.ndarray]:
        """Return the covariance of the `amplitudes`, where these counts are `expected`."""
        arguments, (fiber, pixels) = self._kernel_arguments(part), part
        covariance, slopes = unmix.errors(expected[part], *arguments)
        covariance += slopes @ self.msf.covariance[part] @ slopes.transpose(0, 2, 1)
        own = np.arange(len(self.orders))
        covariance[:, own, own] += self.msf.peaks(fiber).leak_variance(pixels, expected[part])
        if self.background is not None:
            weights, variance = (
                unmix.weights(expected[part], *arguments),
                self.false_counts(part)[1],
            )
            covariance += weights.transpose(0, 2, 1) * variance[:, np.newaxis] @ weights
        return (covariance,)

    def flat_counts(self, part: Part) -> tuple[np.ndarray]:
        """Return the flat's photons between each order's boundaries."""
        return (model.class_sums(self.msf.flat[part], self.msf.classes(*part), len(self.orders)),)

    def knot_equations(self, part: Part, light: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
        """Return the equations of a background near this `level`, beside `light` in the orders."""
        shares, known = self.msf.profiles(*part), self.known_counts(part)
        variance = (light[part][:, np.newaxis] @ shares)[:, 0] + known + abs(level)
        variance[~model.inside(self.cores(part)[2], self.msf.grid.bins)] = np.inf
        excess = self.counts[part] - known
        changes = background.peak_changes(light[part], shares, self.cores(part)[1])
        terms = np.concatenate([self.knot_shapes(part), changes], axis=1)
        return background.knot_equations(excess, variance, shares, terms)

    def knot_shapes(self, part: Part) -> np.ndarray:
        """Return the tents of a fitted background."""
        return background.knot_shapes(*self.cores(part), self.msf.grid.bins)

    def used(self, part: Part) -> np.ndarray:
        """Return which bins are used."""
        return model.inside(self._window(part), self.msf.grid.bins)

    def seconds(self, part: Part) -> np.ndarray:
        """Return the time in which each pixel could record a pulse alone, (pixel, 1)."""
        clock = self.clock[part]
        return (clock.live_time / clock.correction(self.triggers[part]))[:, np.newaxis]

    def false_counts(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """Return the background's counts in the bins used, and their variance."""
        assert self.background is not None
        own, seconds = self.background[part], self.seconds(part) * self.used(part)
        return own.rate * seconds, own.variance * seconds**2

    def known_counts(self, part: Part) -> np.ndarray:
        """Return the counts in each bin that are no single photon's: pile-up and background."""
        msf, bins = self.msf, self.msf.grid.bins
        false = 0 if self.background is None else self.false_counts(part)[0]
        between = model.class_sums(self.counts[part] - false, msf.classes(*part), len(self.orders))
        shape, energy, chance = msf.shape[part], msf.energy[part[1]], self._pileup_chance(part)
        return false + piled_up_histograms(between, chance, self.orders, shape, energy, bins)

    def _window(self, part: Part) -> np.ndarray:
        return self.msf.window[part] if self.background is None else self.cores(part)[2]

    def cores(self, part: Part) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cores' centres and σ, and the windows round them."""
        shape, energy = self.msf.shape[part], self.msf.energy[part[1]]
        window = model.near_peaks(self.msf.window[part], shape, energy, self.msf.dark is not None)
        return model.centers(shape, energy), model.sigmas(shape, energy), window

    def _unexplained_strays(self, part: Part, in_window: np.ndarray) -> np.ndarray:
        """Count the triggers outside the bins in use, beyond what the flat and pile-up lead to."""
        triggers = self.triggers[part]
        piled_up = self._pileup_chance(part) * triggers
        usual = 2 * (self.msf.strays[part[0]] + piled_up + self.nan_share)
        strays = np.maximum(triggers * (1 - usual) - in_window, 0)
        if self.background is None:
            return strays
        # False counts fall outside the window as well, most of all at the threshold.
        under = np.arange(self.msf.grid.bins) < self._window(part)[:, :1]
        false = np.sum(self.background.rate[part] * self.seconds(part) * ~under, axis=1)
        return np.maximum(strays - np.sum(self.counts[part] * under, axis=1) - 3 * false - 3, 0)

    def _kernel_arguments(self, part: Part) -> tuple[Any, ...]:
        msf, (fiber, pixels) = self.msf, part
        energy, known = msf.energy[pixels], np.ascontiguousarray(self.known_counts(part))
        classes = msf.classes(*part) if self.method == "boundaries" else None
        wings = msf.peaks(fiber).wings(pixels, energy)
        return msf.shape[part], energy, self._window(part), known, classes, wings

    def _pileup_chance(self, part: Part) -> np.ndarray:
        return self.clock[part].pileup_chance(self.triggers[part])


def fit_background(
    sorter: Sorter,
    recorded: np.ndarray,
    light: Callable[[], np.ndarray],
    clear: np.ndarray,
    quality: np.ndarray,
    workers: Workers,
) -> tuple[Sorter | None, np.ndarray]:
    """Return a sorter that subtracts the counts left between the peaks, if they are a background.

    `light` gives the counts expected in the orders, and is called only if they are needed.
    Also return the log of each fiber's widening, where wider peaks explain them better.
    """
    widening = np.zeros(len(quality))
    msf, usable = sorter.msf, (quality == 0).any(axis=1) & np.isfinite(recorded).all(axis=2)
    photons = np.nan_to_num(recorded).clip(0).sum(axis=2)
    levels = [
        background.level_between_peaks(clear[fiber, good], photons[fiber, good])
        for fiber, good in enumerate(usable)
    ]
    # Only a dark can have been too high.
    levels = [level if msf.dark else max(level, 0) for level in levels]
    if not any(levels):
        return None, widening
    expected = light()
    information, score = over_parts(
        msf, lambda part: sorter.knot_equations(part, expected, levels[part[0]] or 1), workers
    )
    knots = np.zeros((len(levels), background.KNOTS))
    factor, variance = np.ones((2, *usable.shape))
    for fiber in np.flatnonzero(levels).tolist():
        own, tents = (fiber, usable[fiber]), slice(background.KNOTS)
        if (wider := background.widening_instead(information[own], score[own])) is not None:
            widening[fiber] = wider
            continue
        knots[fiber], factor[own], variance[own] = background.solve_knots(
            information[own][:, tents, tents], score[own][:, tents], photons[own], levels[fiber]
        )
        if msf.dark is None and _are_other_peaks(sorter, fiber, knots[fiber]):
            knots[fiber] = 0
    if not knots.any():
        return None, widening

    def rates(part: Part) -> tuple[np.ndarray, np.ndarray]:
        usual = knots[part[0]] @ sorter.knot_shapes(part) / np.maximum(sorter.seconds(part), 1e-9)
        an_order = usual.sum(axis=1) / (len(sorter.orders) + 1)
        rate, spread = usual * factor[part][:, None], usual * (variance[part] * an_order)[:, None]
        if msf.dark is None:
            return rate, spread
        return np.maximum(rate + msf.dark.rate[part], 0), spread + msf.dark.variance[part]

    return replace(sorter, background=Background(*over_parts(msf, rates, workers))), widening


def _are_other_peaks(sorter: Sorter, fiber: int, knots: np.ndarray) -> bool:
    """Tell whether a large background is the peaks of pixels with other gains, blurred together."""
    msf, part = sorter.msf, (fiber, slice(None))
    center, _, window = sorter.cores(part)
    used = model.inside(window, msf.grid.bins)
    counts = sorter.counts[fiber] * used
    if center.shape[1] < 2 or knots.mean() * used.sum() < 0.3 * counts.sum():
        return False
    lag = max(int(np.median(np.diff(center)) / 2), 2)
    in_flat, here = (background.peakedness(each, lag) for each in (msf.flat[fiber] * used, counts))
    # The pixels' own peaks hold more photons than the bins halfway between them.
    peaks = np.clip(np.nan_to_num(center), 0, msf.grid.bins - 1 - lag).astype(np.intp)
    on, off = (np.take_along_axis(counts, peaks[:, :-1] + n, axis=1).sum() for n in (0, lag))
    return here > 0.6 * in_flat > 0.1 and on < 1.3 * off + 2 * np.sqrt(on + off)
