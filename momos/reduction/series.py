"""An exposure's spectrum in each bin of time or of phase."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from momos.errors import MomosWarning
from momos.events.axes import Axis, Fold
from momos.events.streaming import Photons
from momos.quality import Quality
from momos.reduction.boundaries import Boundaries
from momos.reduction.counts import SortedExposure
from momos.reduction.request import Request
from momos.timing.expected import expected_curve, expected_in_time
from momos.timing.series import Series

#: So many neighbouring pixels are sorted together, and lend each other their light curve.
_BLOCK_PIXELS = 32
#: A fold looks for structure within its bins down to this many parts of a cycle.
_FINE_PHASES = 1024
#: With fewer triggers in a bin, a pixel only seems saturated.
_LEAST_TRIGGERS = 30


class SeriesMaker:
    """The `Gatherer` of a series. It asks for photons only if the first pass misplaced them."""

    def __init__(self, request: Request, counted: SortedExposure, axis: Axis) -> None:
        self._request, self._counted, self._axis = request, counted, axis
        msf, has_background = request.calibration.msf, counted.background is not None
        self._boundaries = Boundaries.of(msf, has_background=has_background)
        assert counted.found.series is not None
        self._between = counted.found.series
        self._is_counted = counted.drift is None and has_background == (msf.dark is not None)
        if not self._is_counted:
            self._between = np.zeros_like(self._between)

    def summariser(self) -> Callable[[Photons], np.ndarray] | None:
        """Return what finds each photon's counter, unless they are counted."""
        if self._is_counted:
            return None
        return partial(_cells, self._axis, self._boundaries.classes(), self._boundaries.count)

    def add(self, part: np.ndarray) -> None:
        """Count photons."""
        np.add.at(self._between.reshape(-1), part, np.uint32(1))

    def result(self) -> tuple[Series, SortedExposure]:
        """Return the series, and the whole exposure that its bins add up to.

        The whole of a fold has its dead time corrected phase by phase.
        """
        counted, axis, listed = self._counted, self._axis, self._boundaries.listed
        unmixing = self._boundaries.unmixing()[..., listed].astype(np.float32)
        sorter = _BinSorter(counted, axis, self._between, unmixing)
        counts, error = (np.empty((len(axis), *counted.counts.shape), np.float32) for _ in range(2))
        names = ("counts", "covariance", "quality")
        whole = replace(counted, **{name: getattr(counted, name).copy() for name in names})
        for fiber, pixels, bins in sorter.blocks():
            own = fiber, slice(None), pixels
            counts[:, *own], error[:, *own] = bins.counts, np.sqrt(bins.variance)
            whole.counts[own] = bins.whole
            whole.covariance[fiber, pixels] *= bins.boost[:, np.newaxis, np.newaxis] ** 2
            whole.quality[own] |= bins.saturated * np.int32(Quality.SATURATED)
        if flagged := np.sum((whole.quality != counted.quality) & (counted.quality == 0)):
            warnings.warn(
                f"{flagged} samples of {counted.exposure.name} are flagged: in the pulse, their "
                "pixels count too fast to be corrected. Use less light.",
                MomosWarning,
                stacklevel=3,
            )
        extraction = self._request.extraction(whole)
        series = Series(extraction, axis, sorter.live_time, counts, error, unmixing[:, :, listed])
        return series, whole


def _cells(axis: Axis, classes: np.ndarray, count: int, photons: Photons) -> np.ndarray:
    """Return the place of each photon that has a class in (time, fiber, class, pixel)."""
    fibers, pixels, bins = classes.shape
    kind = classes.reshape(-1, bins)[photons.pixel, np.minimum(photons.height_bin, bins - 1)]
    fiber, pixel = np.divmod(photons.pixel, pixels)
    cells = ((axis.index(photons.time) * fibers + fiber) * count + kind) * pixels + pixel
    return cells[(kind >= 0) & (photons.height_bin < bins)].astype(np.uint32)


class _Bins(NamedTuple):
    """Some pixels' bins, (time, order, pixel); their sum, its rise by dead time, and their flag."""

    counts: np.ndarray
    variance: np.ndarray
    whole: np.ndarray
    boost: np.ndarray
    saturated: np.ndarray


class _FiberLight(NamedTuple):
    """By bin: each class's trigger rate, the share of the light, and `_BinSorter._peakedness`."""

    rate: np.ndarray
    share: np.ndarray
    peakedness: np.ndarray


@dataclass(frozen=True)
class _BinSorter:
    """Takes counts `between` boundaries, (time, fiber, class, pixel), to photons by order."""

    whole: SortedExposure
    axis: Axis
    between: np.ndarray
    unmixing: np.ndarray

    @cached_property
    def live_time(self) -> np.ndarray:
        return self.axis.time_in(self.whole.found.live_spans)

    def blocks(self) -> Iterator[tuple[int, slice, _Bins]]:
        _, fibers, _, pixels = self.between.shape
        for fiber in range(fibers):
            light = self._light(fiber)
            for first in range(0, pixels, _BLOCK_PIXELS):
                block = slice(first, min(first + _BLOCK_PIXELS, pixels))
                yield fiber, block, self._sort(fiber, block, light)

    def _light(self, fiber: int) -> _FiberLight:
        whole, usable = self.whole, (self.whole.quality[fiber] == 0).any(axis=0)
        seen = self.between[:, fiber].sum(axis=2, where=usable, dtype=float)
        weights = usable * (whole.found.total * whole.coverage.scale)[fiber]
        live = self.axis.band_shares(whole.good_times, self.live_time, fiber, weights)
        exposed, known = self.live_time * live, self.live_time * live > 0
        in_all = expected_curve(seen.sum(axis=1), exposed)
        by_class = expected_in_time(seen[..., np.newaxis], in_all[:, np.newaxis, np.newaxis])
        rate = by_class[..., 0] / np.where(known, exposed, np.inf)[:, np.newaxis]
        # Where too few pixels were live to tell, the mean is the best guess.
        rate[~known] = self.live_time @ rate / max(self.live_time @ known, 1e-9)
        false = whole.false_rates[0][fiber, usable].sum()
        light = (np.maximum(rate.sum(axis=1) - false, 0) + 1e-9) * self.live_time
        return _FiberLight(rate, light / light.sum(), self._peakedness(fiber))

    def _peakedness(self, fiber: int) -> np.ndarray:
        """Return the mean square of a fiber's rate in each bin of phase, over its mean's square.

        Losses go as that square, so a pulse that is narrower than its bin loses so much more.
        """
        axis, sample = self.axis, self.whole.found.sample
        if not isinstance(axis, Fold) or sample is None or 2 * len(axis) > _FINE_PHASES:
            return np.ones(len(axis))
        fine = replace(axis, bins=_FINE_PHASES // len(axis) * len(axis))
        times = sample.time[sample.pixel // self.between.shape[3] == fiber]
        seen = np.bincount(fine.index(times), minlength=len(fine)).reshape(len(axis), -1)
        seconds = fine.time_in(self.whole.found.live_spans).reshape(seen.shape)
        # Pairs of photons measure a square without the bias of its noise.
        pairs = np.sum(seen * (seen - 1) / np.where(seconds > 0, seconds, np.inf), axis=1)
        total = seen.sum(axis=1)
        even = total * (total - 1) / np.maximum(seconds.sum(axis=1), 1e-9)
        return np.where(total >= _LEAST_TRIGGERS, pairs / np.maximum(even, 1e-9), 1)

    def _sort(self, fiber: int, pixels: slice, light: _FiberLight) -> _Bins:
        whole, own = self.whole, (fiber, pixels)
        seen = self.between[:, fiber, :, pixels].astype(np.float32)
        span = range(pixels.start, pixels.stop)
        live = self.axis.pixel_shares(whole.good_times, self.live_time, fiber, span)
        seconds = self.live_time[:, np.newaxis] * live
        expected = _expected(seen, light.rate, seconds)

        clock, triggers = replace(whole.clock, live_time=seconds), seen.sum(axis=1)
        busy = whole.found.total[own] / np.maximum(triggers.sum(axis=0, dtype=float), 1)
        busy = busy * light.peakedness[:, np.newaxis]
        # A photon is not lost to itself: with the others alone, a bin of a few has no bias.
        correction = clock.correction(busy * np.maximum(triggers - 1, 0))
        scale = whole.exptime / whole.live_time
        filled = np.divide(scale, live, out=np.zeros(live.shape), where=live > 0)
        factor = (filled * correction).astype(np.float32)[:, np.newaxis]
        usual = filled * clock.correction(busy * np.maximum(expected.sum(axis=1) - 1, 0))
        exposed = (scale * self.live_time[:, np.newaxis] * (live > 0))[:, np.newaxis]
        exposed = exposed.astype(np.float32)
        false, false_variance = (each[own].T for each in whole.false_rates)
        unmixing = self.unmixing[own]
        counts = _unmix(seen * factor - false * exposed, unmixing)
        noise = expected * (usual**2).astype(np.float32)[:, np.newaxis]
        variance = _unmix(noise + false_variance * exposed**2, unmixing**2)

        total, boost = whole.counts[fiber, :, pixels], np.ones(len(span))
        saturated = np.zeros(len(span), bool)
        if isinstance(self.axis, Fold):
            at_mean = whole.clock[own].correction(whole.found.total[own])
            more = np.sum(seen * (correction - at_mean)[:, np.newaxis], axis=0)
            total = (
                total + scale * whole.coverage.scale[own] * _unmix(more[np.newaxis], unmixing)[0]
            )
            boost += more.sum(axis=0) / at_mean / np.maximum(triggers.sum(axis=0), 1)
            saturated = np.any(clock.saturated(busy * triggers) & (triggers >= _LEAST_TRIGGERS), 0)
        share = light.share[:, np.newaxis, np.newaxis].astype(np.float32)
        if (out := live[:, np.newaxis] == 0).any():
            # The bins that are filled in share one error, so together they make up the whole's.
            unseen = np.einsum("poo->op", whole.covariance[own]) * (1 + whole.coverage.light[own])
            np.copyto(counts, share * total, "same_kind", out)
            np.copyto(variance, share * unseen, "same_kind", out)
        # What sorting the whole by likelihood changes is noise of zero mean, so it is shared out
        # as the noise is. The bins stay unbiased, and add up to the whole.
        weight = np.where(out, 0, variance) + np.float32(1e-12) * share
        counts += weight * ((total - counts.sum(axis=0, dtype=float)) / weight.sum(0, dtype=float))
        return _Bins(counts, variance, total, boost, saturated)


def _expected(seen: np.ndarray, rate: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return the means of counts (time, class, pixel), by way of the fiber's and the block's."""
    mean = seconds.mean(axis=1, keepdims=True)
    in_block = expected_in_time(seen.sum(axis=2, keepdims=True), (rate * mean)[..., np.newaxis])
    guess = in_block * (seconds / np.maximum(mean, 1e-9))[:, np.newaxis]
    return expected_in_time(seen, guess.astype(np.float32))


def _unmix(between: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Multiply counts (time, class, pixel) by each pixel's matrix."""
    return (np.ascontiguousarray(between.transpose(2, 0, 1)) @ matrices).transpose(1, 2, 0)
