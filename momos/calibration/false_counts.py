"""A calibration's false counts: from a dark, or failing that from between a lamp's lines."""

from dataclasses import replace

import numpy as np

from momos.calibration.exposures import BinnedExposure
from momos.errors import CalibrationError
from momos.events.grid import HeightGrid
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response import model
from momos.response.background import Background, from_dark
from momos.response.sorter import Sorter
from momos.response.sorting import sort_histograms
from momos.response.spread_function import SpreadFunction

#: False counts under this share of a flat's photons do nothing to the shape that is learnt.
_NEGLIGIBLE = 0.001
#: A dark whose typical pixel counts over this share of the flat's rate is lit.
_MOST_OF_FLAT = 0.5

#: A new dark exposure, or what an old one showed, in the new bins.
Dark = BinnedExposure | Background


def check_dark(dark: BinnedExposure, flat_rate: np.ndarray) -> None:
    """Refuse a dark that is as bright as the flat, whose triggers a second are (fiber, pixel)."""
    lit = flat_rate > 0
    rate = dark.histograms.total / np.maximum(dark.clock.live_time, 1e-9)
    share = np.median(rate[lit] / flat_rate[lit]) if lit.any() else 0
    if share > _MOST_OF_FLAT:
        raise CalibrationError(
            f"The dark {dark.exposure.name} counts {share:.0%} as fast as the flat, so light seems "
            "to have reached it. Give an exposure with the shutter closed as `dark`."
        )


def rough_counts(dark: Dark, flat: BinnedExposure) -> np.ndarray:
    """Return the false counts in a flat, (fiber, pixel, bin), before its gains are known."""
    if isinstance(dark, Background):
        return dark.rate * _seconds(flat)[..., np.newaxis]
    alike, orders = np.ones(dark.flagged.shape[1]), len(flat.instrument.orders)
    pairs = zip(dark.histograms.counts, _seconds(dark), strict=True)
    rate = [
        from_dark(counts, seconds, alike, 0 * alike, orders).rate[0] for counts, seconds in pairs
    ]
    return np.array(rate) * _seconds(flat)[..., np.newaxis]


def with_dark(msf: SpreadFunction, dark: Dark | None, fiber: int) -> SpreadFunction:
    """Return one fiber's MSF with what a dark shows, if there is one."""
    if dark is None:
        return msf
    shape, energy = msf.shape[0], msf.every_order().energy
    window = model.near_peaks(msf.window[0], shape, energy)
    if isinstance(dark, Background):
        return replace(msf, dark=dark[fiber : fiber + 1], window=window[np.newaxis])
    gain = np.exp(shape[:, model.GAIN] - np.median(shape[:, model.GAIN])).clip(0.2, 5)
    counts, seconds = dark.histograms.counts[fiber], _seconds(dark)[fiber]
    measured = from_dark(counts, seconds, gain, window[:, 0], energy.shape[1])
    return replace(msf, dark=measured, window=window[np.newaxis])


def regridded(dark: Background, old: HeightGrid, new: HeightGrid) -> Background:
    """Return a dark in other bins."""
    # The share of each old bin that lies in each new one.
    shares = np.diff(np.clip(new.edges / old.step - np.arange(old.bins)[:, np.newaxis], 0, 1))
    return Background(dark.rate @ shares, dark.variance @ shares)


def between_lines(lamp: Sorter, flat: Sorter, workers: Workers) -> Background | None:
    """Return the background in the fainter pixels of a lamp, if it would matter to the flat."""
    bright = lamp.triggers > np.quantile(lamp.triggers, 0.6)
    # Under a bright line, a floor that is yet to be learnt would pass for a background.
    msf = replace(lamp.msf, quality=lamp.msf.quality | Quality.HOT * bright[:, np.newaxis])
    arguments = lamp.counts, lamp.triggers, lamp.orders, lamp.clock, lamp.method, workers
    found = sort_histograms(msf, *arguments).background
    if found is None:
        return None
    in_flat = found.rate[0] * flat.seconds((0, slice(None)))
    return found if in_flat.sum() > _NEGLIGIBLE * flat.triggers.sum() else None


def _seconds(exposure: BinnedExposure) -> np.ndarray:
    return exposure.clock.live_time / exposure.clock.correction(exposure.histograms.total)
