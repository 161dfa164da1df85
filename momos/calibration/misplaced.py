"""Finding pixels that the beam map puts in each other's places.

A pixel far from its place shows the wrong mix of orders in the flat. One near it shows only where
a lamp line falls, as a spike or a notch sharper than any line. Either may have other causes, so a
pair is believed only if exchanging the two mends both places.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momos.calibration.calibration import Calibration
from momos.instrument import geometry
from momos.instrument.layout import PixelLayout
from momos.quality import Quality

_NEIGHBOURS = 6  # on each side
_MAD_TO_SIGMA = 1.4826
#: No share of a pixel's light, and no efficiency, is taken to be surer than this.
_LEAST_SHARE_ERROR, _LEAST_SCATTER = 0.002, 0.03
#: Any pixel may be odd in its efficiency, so that counts for no more χ² than this.
_MOST_FOR_LEVEL = 16.0
#: Lines may be this much sharper than most, in the curvature of their logarithm and beyond it.
_SHARPER, _SHARPER_STILL = 1.2, 0.1
#: The χ² that makes a pixel a suspect, that an exchange must save, and that it may leave.
_SUSPECT, _SAVED, _LEFT = 12.0, 60.0, 25.0
#: It may also leave this share of what the flat had against the two.
_LEFT_SHARE = 0.05
#: The χ² in the flat at which a pixel is out of place even with no partner found.
_ASTRAY = 200.0
#: An order is not seen if its error is this many times its pixel's usual, and its S/N is less.
_UNSEEN = 5.0
#: Partners that differ by less χ² are both named.
_TIE = 4.0
_MOST_SUSPECTS, _MOST_PARTNERS, _MOST_NAMED = 150, 3, 30


def flag_misplaced(calibration: Calibration) -> Calibration:
    """Flag the pixels that the flat and the lamp show out of place, and name them in a note."""
    layout, quality = geometry.layout(calibration.instrument), calibration.msf.quality.copy()
    notes = list(calibration.notes)
    for fiber, flags in enumerate(quality):
        # A misplaced pixel is often fitted well, and flagged only for being unlike its neighbours.
        sound = np.all(flags & ~int(Quality.UNLIT | Quality.ORDER_AMBIGUOUS) == 0, axis=0)
        parts = calibration.flat_rate, calibration.flat_rate_error, calibration.lamp_counts
        rate, error, lamp = (part[fiber] for part in parts)
        triggers = calibration.msf.flat[fiber].sum(axis=-1)
        if groups := find_misplaced(np.where(sound, rate, np.nan), error, triggers, lamp, layout):
            flags[:, np.concatenate(groups)] |= Quality.BEAM_MAP
            prefix = f"Fiber {fiber}: " if len(quality) > 1 else ""
            notes.append(prefix + _describe(groups, calibration.resids[fiber]))
    return replace(calibration, msf=replace(calibration.msf, quality=quality), notes=tuple(notes))


def find_misplaced(
    rate: np.ndarray, error: np.ndarray, triggers: np.ndarray, lamp: np.ndarray, layout: PixelLayout
) -> list[list[int]]:
    """Return each misplaced pixel, followed by those that may be its partner.

    `rate` is the sorted flat, NaN where it is not to be believed, and `triggers` the same unsorted.
    """
    # An order under the trigger threshold may come out at any rate, and would swamp the shares.
    unseen = (error > _UNSEEN * _median(error.T)) & (np.abs(rate) < _UNSEEN * error)
    rate, error = np.where(unseen, 0 * rate, rate), np.where(unseen, 0, error)
    sound = (np.nansum(rate, axis=0) > 0) & (triggers > 0)
    if sound.sum() <= 2 * _NEIGHBOURS:
        return []
    flat = _Flat.measure(np.nan_to_num(rate), np.nan_to_num(error), triggers, sound, layout)
    groups, taken = [], np.zeros(layout.pixels, dtype=bool)
    for one, partners in _exchanges(flat, np.where(sound, lamp, np.nan), sound, layout):
        if not taken[[one, *partners]].any():
            groups.append([one, *partners] if len(partners) <= _MOST_PARTNERS else [one])
            taken[groups[-1]] = True
    # A partner may be flagged, or itself be in a third pixel's place.
    pixel = np.arange(layout.pixels)
    left = flat.cost(pixel, pixel) * ~taken
    beside = np.maximum(np.roll(left, 1), np.roll(left, -1))
    for lone in np.flatnonzero((left > _SAVED) & (beside < _LEFT)).tolist():
        fits = (flat.cost(lone, pixel) < _SUSPECT) & (flat.spread[:, -1] < 2 * flat.scatter)
        partners = np.flatnonzero(fits & ~sound).tolist()
        if fits.any() and (partners or left[lone] > _ASTRAY):
            groups.append([lone, *partners] if len(partners) <= _MOST_PARTNERS else [lone])
    return sorted(sorted(group) if len(group) == 2 else group for group in groups)


def _exchanges(
    flat: "_Flat", counts: np.ndarray, sound: np.ndarray, layout: PixelLayout
) -> list[tuple[int, list[int]]]:
    """Return the pixels that an exchange would mend, with their partners, the surest first."""
    pixel, silent = np.arange(len(sound)), np.nansum(counts, axis=0) < 0.5
    # Where a pixel stands now, its efficiency in the flat may account for its notch.
    efficiency = np.exp(np.nan_to_num(flat.value - flat.expected)[:, -1])
    lamp, even = (
        _Lamp.measure(each, flat.scatter, layout) for each in (counts, counts / efficiency)
    )
    in_lamp = np.minimum(lamp.cost(pixel, pixel, pixel), even.cost(pixel, pixel, pixel))
    in_flat = flat.cost(pixel, pixel)
    # Among pixels that are surely astray, the best fit is the partner, not the furthest astray.
    cost, need = in_flat + in_lamp, np.minimum(in_flat, _SAVED) + np.minimum(in_lamp, _SAVED)
    others, trials = np.flatnonzero(cost > _SUSPECT), []
    suspects = others[sound[others]]
    for one in suspects[np.argsort(-cost[suspects])][:_MOST_SUSPECTS].tolist():
        here = flat.cost(others, one) + lamp.cost(one, one, others)
        # Wrong neighbours may have led the fit to number a pixel's orders one off.
        slipped = np.min([flat.cost(one, others, slip) for slip in (-1, 0, 1)], axis=0)
        there = np.where(sound[others], flat.cost(one, others), slipped)
        there += lamp.cost(others, one, others)
        each = np.array([cost[one] - here, cost[others] - there])
        mends = here + there < _LEFT + _LEFT_SHARE * (in_flat[one] + in_flat[others])
        # A flagged pixel has only its level to show, which must fit closely.
        mends &= np.where(sound[others], each.min(axis=0) > _SUSPECT, here < _SUSPECT / 2)
        # The notch of a pixel that missed the lamp can be moved out to the foot of its line.
        mends &= ~(silent[one] | silent[others]) | (np.abs(others - one) > _NEIGHBOURS)
        mends &= each.sum(axis=0) > _SAVED
        if mends.any():
            merit = np.where(mends, need[one] + need[others] - here - there, -np.inf)
            partners = others[merit > merit.max() - _TIE].tolist()
            if np.ptp([one, *partners]) <= _NEIGHBOURS:
                one, *partners = lamp.smoothest_exchange([one, *partners])
            trials.append((merit.max(), one, partners))
    return [trial[1:] for trial in sorted(trials, reverse=True)]


@dataclass(frozen=True)
class _Flat:
    """Each pixel's shares of the orders and log level, (pixel, order + 1), and those expected."""

    value: np.ndarray
    variance: np.ndarray
    expected: np.ndarray
    spread: np.ndarray
    scatter: float

    @classmethod
    def measure(
        cls,
        rate: np.ndarray,
        error: np.ndarray,
        triggers: np.ndarray,
        sound: np.ndarray,
        layout: PixelLayout,
    ) -> "_Flat":
        total = np.where(sound, rate.sum(axis=0), np.nan)
        # A bright pixel among faint ones is flagged as hot, and has a level but no shares.
        triggers = np.where(triggers > 0, triggers, np.nan)
        value = np.vstack([rate / total, np.log(triggers)])
        variance = np.vstack([(error / total) ** 2, 1 / triggers])
        known = np.where(sound, value, np.nan)
        expected, spread = np.dstack([_among_neighbours(known[:, on]) for on in layout.chips])
        scatter = _MAD_TO_SIGMA * np.median(np.nan_to_num(np.abs(value - expected)[-1, sound]))
        scatter = max(scatter, _LEAST_SCATTER)
        # The neighbours' noise is no part of their spread, but a little of it is in their median.
        noise = np.dstack([_among_neighbours(variance[:, on]) for on in layout.chips])[0]
        spread = np.sqrt(np.maximum(spread**2 - noise, 0) + noise / _NEIGHBOURS)
        spread = np.hypot(spread, np.r_[np.full(len(rate), _LEAST_SHARE_ERROR), scatter][:, None])
        return cls(value.T, variance.T, expected.T, spread.T, scatter)

    def cost(self, pixel: np.ndarray | int, place: np.ndarray | int, slip: int = 0) -> np.ndarray:
        """Return the χ² of pixels among the neighbours of some places, their orders renumbered."""
        columns = self.value.shape[1]
        order = np.r_[np.roll(np.arange(columns - 1), slip), columns - 1]
        value, variance = self.value[pixel][..., order], self.variance[pixel][..., order]
        # A ragged stretch of the flat must not become a home for any pixel.
        spread = np.fmin(self.spread[place], 2 * self.spread[pixel])
        squares = np.nan_to_num((value - self.expected[place]) ** 2 / (variance + spread**2))
        return squares[:, :-1].sum(axis=1) + np.minimum(squares[:, -1], _MOST_FOR_LEVEL)


def _among_neighbours(values: np.ndarray) -> np.ndarray:
    """Return the median of each sample's neighbours in its row, and their robust σ."""
    padded = np.pad(values, [(0, 0), (_NEIGHBOURS, _NEIGHBOURS)], constant_values=np.nan)
    near = np.delete(sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1), _NEIGHBOURS, axis=2)
    middle = _median(near)
    return np.array([middle, _MAD_TO_SIGMA * _median(np.abs(near - middle[..., None]))])


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median of the finite values along the last axis, or NaN if under three."""
    ranked, number = np.sort(values), np.isfinite(values).sum(axis=-1, keepdims=True)
    two = np.take_along_axis(ranked, np.concatenate([(number - 1) // 2, number // 2], -1), -1)
    return np.where(number[..., 0] >= 3, two.mean(axis=-1), np.nan)


@dataclass(frozen=True)
class _Lamp:
    """The root of the lamp's counts and its error, (pixel, order).

    In any sum of Gaussian lines of width σ, no sample passes the geometric mean of its two
    neighbours by more than exp(1 / 2σ²). That factor is `limit`.
    """

    root: np.ndarray
    error: np.ndarray
    limit: float
    chip: np.ndarray

    @classmethod
    def measure(cls, counts: np.ndarray, scatter: float, layout: PixelLayout) -> "_Lamp":
        light = np.maximum(counts, 0) + 1
        # Sorting shares the noise of a pixel's orders, and the background's shows below zero.
        below = counts[counts < 0]
        variance = (light + np.nansum(light, axis=0)) / 2 + (scatter * light) ** 2
        variance += np.median(below**2) / 0.455 if below.size > counts.size / 10 else 0
        left, top, right = light[:, :-2], light[:, 1:-1], light[:, 2:]
        summit = (top > left) & (top > right) & (np.minimum(left, right) > 0.05 * top)
        bends = np.log(top / np.sqrt(left * right))[summit][np.argsort(-top[summit])[:20]]
        bend = np.percentile(bends, 75) if len(bends) else np.nan
        limit = np.exp(_SHARPER * bend + _SHARPER_STILL)
        error = np.sqrt(variance) / (np.sqrt(light + np.sqrt(variance)) + np.sqrt(light))
        return cls(np.sqrt(light).T, error.T, limit, layout.chip_of(np.arange(layout.pixels)))

    def cost(self, place: np.ndarray | int, one: np.ndarray | int, other: np.ndarray) -> np.ndarray:
        """Return the χ² of the spikes and notches about places, with two pixels exchanged."""
        place, one, other = (each[:, None] for each in np.broadcast_arrays(place, one, other))
        window = place + np.arange(-2, 3)
        index = window.clip(0, len(self.chip) - 1)
        same_chip = (index == window) & (self.chip[index] == self.chip[place])
        index = np.where(index == one, other, np.where(index == other, one, index))
        root, error = np.where(same_chip[..., None], self.root[index], np.nan), self.error[index]
        (left, top, right), (left_error, top_error, right_error) = (
            (each[:, :-2], each[:, 1:-1], each[:, 2:]) for each in (root, error)
        )
        # The number of errors by which all three must move to come within the limit.
        excess = np.maximum(top**2 - self.limit * left * right, 0)
        slope = top * top_error + self.limit * (left * right_error + right * left_error) / 2
        curve = self.limit * left_error * right_error - top_error**2
        errors = excess / (slope + np.sqrt(np.maximum(slope**2 + curve * excess, 0)))
        return np.nansum(errors**2, axis=(1, 2))

    def smoothest_exchange(self, near: list[int]) -> tuple[int, int]:
        """Return the pair about some pixels of one line whose exchange leaves it smoothest.

        Several exchanges may bring a line within the limit, but only one gives it its shape.
        """
        choices = np.arange(min(near) - 2, max(near) + 3)
        window = np.arange(choices[0] - 4, choices[-1] + 5).clip(0, len(self.chip) - 1)
        choices = np.intersect1d(choices, np.flatnonzero(np.isfinite(self.root).any(axis=1)))

        def roughness(pair: tuple[int, int]) -> float:
            index = np.select([window == pair[0], window == pair[1]], pair[::-1], window)
            return np.nansum(np.diff(self.root[index], 2, axis=0) ** 2)

        return min(combinations(choices.tolist(), 2), key=roughness)


def _describe(groups: list[list[int]], resids: np.ndarray) -> str:
    names = []
    for group in groups[:_MOST_NAMED]:
        one, *partners = (f"{pixel} (resID {resids[pixel]})" for pixel in group)
        names.append(f"{one} with {' or '.join(partners) or 'one that cannot be told'}")
    more = f"; and {len(groups) - _MOST_NAMED} more" if len(groups) > _MOST_NAMED else ""
    return (
        f"The beam map seems to exchange these pixels, which are flagged BEAM_MAP: "
        f"{'; '.join(names)}{more}. Correct it, or give `resids`. Other pairs may go unseen, if "
        "they lie close together where the lamp has no line."
    )
