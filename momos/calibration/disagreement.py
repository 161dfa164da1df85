"""Naming the cause when an exposure's pulses do not follow a calibration."""

import warnings
from dataclasses import dataclass

import numpy as np

from momos.calibration.exposures import BinnedExposure
from momos.calibration.flat.pixel_fits import Fitter, Prior
from momos.errors import CalibrationError, MomosWarning
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response import model
from momos.response.model import GAIN, SHAPE_SIZE, SLOPE, TAIL, WIDTH
from momos.response.neighbors import robust_scatter
from momos.response.sorting import OrderCounts
from momos.response.spread_function import SpreadFunction

#: The deviance a photon that no model error explains; another detector's gains give far more.
_FOREIGN_MISFIT = 0.1
#: Over this share of pixels that do not fit is worth a warning; a few come and go in any array.
_MANY_MISFITS = 0.02
#: A fitted background is worth a warning from this share of an order's photons.
_LARGE_BACKGROUND = 0.005
#: So are peaks whose width has changed by this share, though each pixel alone still fits.
_MUCH_WIDER = 0.03
#: The cause is sought in this many pixels. It is what takes away this share of their misfit.
_STUDIED, _EXPLAINED = 60, 0.6
#: Pulses outside the bins in use are a cause from this share of the triggers, beyond the flat's.
_MANY_STRAYS = 0.008
#: Counts a second under which one pulse hardly disturbs the next.
_FAST = 3000
#: Gains that scatter by more than this are another detector's.
_FOREIGN_GAINS = 0.025
#: The properties of the peaks that are freed in turn, and by how much.
_CHANGES = (GAIN, 0.05), (WIDTH, 0.5), (SLOPE, 0.2), (TAIL, 0.2)
_FOREIGN = (
    "It likely comes from another detector, or from this one with other gains, another phase unit "
    "or other resIDs. Use a flat taken with the same detector and settings"
)


@dataclass(frozen=True)
class Comparison:
    """An exposure, the MSF that sorted some of its fibers, and the result.

    `reference` says where the MSF comes from, such as "the flat".
    """

    counted: BinnedExposure
    msf: SpreadFunction
    result: OrderCounts
    reference: str
    first_fiber: int = 0

    def check_same_detector(self) -> None:
        """Refuse an exposure whose phases miss the peaks at large."""
        result, name = self.result, self.counted.exposure.name
        for fiber, excess in enumerate(result.excess):
            photons = self.counted.histograms.total[self.first_fiber + fiber]
            judged = np.isfinite(result.counts[fiber]).all(axis=0) & (photons >= 3)
            judged &= result.quality[fiber, 0] & Quality.SATURATED == 0
            if _is_foreign(excess[judged], photons[judged]):
                where = f" in fiber {fiber}" if len(result.excess) > 1 else ""
                raise CalibrationError(
                    f"The phases in {name} do not follow the peaks of {self.reference}{where}. "
                    f"{self.cause(fiber, judged) or _FOREIGN}."
                )

    def warn(self, before: np.ndarray) -> None:
        """Warn of what sorting flagged or subtracted, in samples that had no flag `before`."""
        name, usable = self.counted.exposure.name, (before == 0).any(axis=1)
        saturated, misfit = (
            usable & (self.result.quality[:, 0] & flag != 0)
            for flag in (Quality.SATURATED, Quality.MISFIT)
        )
        messages = [self._background_warning(before)]
        if saturated.any():
            messages.append(
                f"{saturated.sum()} pixels of {name} are flagged as saturated: they count too fast "
                "to be corrected. Use less light."
            )
        if np.sum(misfit := misfit & ~saturated) > _MANY_MISFITS * usable.sum():
            fiber = int(misfit.sum(axis=1).argmax())
            cause = self.cause(fiber, misfit[fiber]) or (
                "No change of gain, width or background explains them. Take a new flat and lamp"
            )
            messages.append(
                f"{misfit.sum()} pixels of {name} are flagged: they do not follow "
                f"{self.reference}. {cause}."
            )
        elif abs(change := max(np.atleast_1d(self.result.widening), key=abs)) > _MUCH_WIDER:
            messages.append(
                f"The pixels of {name} do not quite follow {self.reference}, so light may be in "
                f"the wrong orders. {_other_width(np.expm1(change))}."
            )
        for message in filter(None, messages):
            warnings.warn(message, MomosWarning, stacklevel=4)

    def cause(self, fiber: int, failed: np.ndarray) -> str | None:
        """Return what the `failed` pixels of a fiber show, and the remedy, if it is plain."""
        pixels = np.flatnonzero(failed)
        pixels = pixels[np.unique(np.linspace(0, len(pixels) - 1, _STUDIED).astype(int))]
        msf, found = self.msf.every_order(), self.counted.histograms
        counts, triggers = (each[self.first_fiber + fiber] for each in (found.counts, found.total))
        rate = triggers / np.maximum(self.counted.clock[self.first_fiber + fiber].live_time, 1e-9)
        change = _changed_peaks(msf, fiber, counts, pixels)
        sound = (self.result.quality[fiber] == 0).any(axis=0)
        if sound.any() and np.median(rate[pixels]) > max(3 * np.median(rate[sound]), _FAST):
            return (
                f"They are the brightest, at {np.median(rate[pixels]):,.0f} counts/s, where pulses "
                "pile up or disturb one another more than the flat showed. Use less light"
            )
        return change or _strays(msf, fiber, counts, triggers, pixels)

    def _background_warning(self, before: np.ndarray) -> str | None:
        result, fitted = self.result, self.result.fitted_background
        if fitted is None:
            return None
        usable = (before | result.quality) == 0
        taken, left = (np.sum(each, axis=(0, 2), where=usable) for each in (fitted, result.counts))
        # An order with next to no light must not raise the alarm alone.
        share = np.abs(taken) / np.maximum(np.abs(left), 0.02 * np.abs(left).sum() + 1)
        if share.max() < _LARGE_BACKGROUND:
            return None
        # Peaks that have moved or widened leave counts between the old ones too.
        fiber = int(np.nansum(np.abs(fitted), axis=(1, 2)).argmax())
        counts = self.counted.histograms.counts[self.first_fiber + fiber]
        brightest = np.sort(np.argsort(-counts.sum(axis=1) * usable[fiber].any(axis=0))[:_STUDIED])
        if cause := _changed_peaks(self.msf.every_order(), fiber, counts, brightest, _CHANGES[:-1]):
            return (
                f"The pixels of {self.counted.exposure.name} do not follow {self.reference}, and "
                f"their counts may be {share.max():.0%} off. {cause}."
            )
        pixels = max(usable.any(axis=1).sum(), 1)
        rate = abs(taken.sum()) / pixels / self.counted.histograms.live_time
        found = f"has false counts: about {rate:.2g} a second under each pixel's peaks"
        remedy = "Calibrate with a dark exposure (`dark`)"
        if self.msf.dark is not None:
            more = "more" if taken.sum() > 0 else "fewer"
            found = f"has {rate:.2g} false counts a second a pixel {more} than the dark"
            remedy = "Take a dark nearer in time"
        return (
            f"{self.counted.exposure.name} {found}, or {share.max():.1%} of order "
            f"{self.counted.instrument.orders[share.argmax()]}. They are fitted between the peaks "
            f"and allowed for, but what lies under the peaks is a guess. {remedy}."
        )


def _is_foreign(excess: np.ndarray, photons: np.ndarray) -> bool:
    """Tell whether pixels with this excess deviance and these photons miss their peaks at large."""
    if len(photons) < 8:
        return False
    misfit, bright = np.minimum(excess / photons, 1), photons >= 100
    # Dark counts spoil only the faint pixels, so bright ones that fit settle the matter.
    if bright.sum() >= 16 and np.median(misfit[bright]) < _FOREIGN_MISFIT / 2:
        return False
    # Each pixel has one vote, so that a few hot ones do not decide.
    weight = np.minimum(photons, 30)
    return bool(np.average(misfit, weights=weight) > _FOREIGN_MISFIT + 5 / np.sqrt(weight.sum()))


def _strays(
    msf: SpreadFunction, fiber: int, counts: np.ndarray, triggers: np.ndarray, pixels: np.ndarray
) -> str | None:
    """Name an excess of pulses above or below the peaks, or a lack of those below."""
    shape, energy, bins = msf.shape[fiber, pixels], msf.energy[pixels], np.arange(msf.grid.bins)
    center, sigma = model.centers(shape, energy), model.sigmas(shape, energy)
    under, over = bins < (center - 4 * sigma)[:, :1], bins > (center + 4 * sigma)[:, -1:]
    here, flat = counts[pixels], msf.flat[fiber, pixels]

    def beyond_flat(zone: np.ndarray, more: np.ndarray | int = 0) -> float:
        usual = np.sum(flat * zone) / max(flat.sum(), 1)
        return float((np.sum(here * zone) + np.sum(more)) / triggers[pixels].sum() - 1.5 * usual)

    high, low = beyond_flat(over, triggers[pixels] - here.sum(axis=1)), beyond_flat(under)
    if max(high, low) > 0.5:
        return _FOREIGN
    if high > max(_MANY_STRAYS, 2 * low):
        return (
            f"{high:.1%} of their pulses are larger than the highest order's. That is light in "
            "orders that the flat lacked, or more pile-up than detector.pileup_time allows. Block "
            "that light, or take a flat that has it"
        )
    if low > max(_MANY_STRAYS, 2 * high):
        return (
            f"{low:.1%} of their pulses are smaller than the lowest order's. That is noise at the "
            "trigger threshold, or light in orders that the flat lacked. Take a dark with these "
            "settings, or a flat that has that light"
        )
    lowest, before = (np.argmax(each > 0, axis=1) for each in (here, flat))
    if np.median((lowest - before) / sigma[:, 0]) > 1 and np.median(triggers[pixels]) > 300:
        return "Their trigger thresholds are higher than in the flat. Take a flat with these ones"
    return None


def _changed_peaks(
    msf: SpreadFunction,
    fiber: int,
    counts: np.ndarray,
    pixels: np.ndarray,
    changes: tuple[tuple[int, float], ...] = _CHANGES,
) -> str | None:
    """Free one property of the peaks after another, and name the first that makes them fit."""
    shape, window = msf.shape[fiber], msf.window[fiber].copy()
    window[:, 1] = np.minimum(1.1 * window[:, 1], msf.grid.bins)
    fitter = Fitter(counts, msf.energy, window, Workers(1), peaks=msf.peaks(fiber))
    fitter.with_background = False
    scatter, start = np.full(SHAPE_SIZE, 1e-6), fitter.start(pixels, shape[pixels])
    before = fitter.goodness(fitter.fit(pixels, start, Prior(shape, np.diag(scatter**2))))
    if before.excess.sum() < 5 * np.linalg.norm(before.scatter) + 0.005 * before.photons.sum():
        return None
    for free, allowed in changes:
        scatter[free] = allowed
        fits = fitter.fit(pixels, start, Prior(shape, np.diag(scatter**2)))
        if fitter.goodness(fits).excess.sum() < (1 - _EXPLAINED) * before.excess.sum():
            break
    else:
        return None
    change = (fits.shape - shape[pixels])[:, free]
    usual, spread = np.expm1(np.median(change)), robust_scatter(change)
    gains = robust_scatter((fits.shape - shape[pixels])[:, GAIN])
    if gains > _FOREIGN_GAINS:
        return _FOREIGN
    causes = {
        GAIN: f"Their gains are {usual:+.1%} from the flat's, with {spread:.1%} of scatter. Let "
        "the gain be tracked, or take a flat nearer in time",
        WIDTH: _other_width(usual),
        SLOPE: f"Their peaks are spaced {usual:+.1%} from the flat's, so the detector's response "
        "or baseline has changed. Take a flat with it as it is now",
        TAIL: "Their lines have another tail than in the flat. Take a new flat and lamp",
    }
    return causes[free]


def _other_width(change: float) -> str:
    return (
        f"Their peaks are {abs(change):.0%} {'wider' if change > 0 else 'narrower'} than in the "
        "flat, so the detector's noise or filter has changed. Take a flat with it as it is now"
    )
