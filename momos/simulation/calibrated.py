"""The detector and the optics that a calibration measured, for the simulator to draw through."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import astropy.units as u
import numpy as np

from momos._ext.convolve import blur_into_pixels
from momos.calibration.calibration import Calibration, CalibrationLike, as_calibration
from momos.errors import MomosError, MomosWarning
from momos.instrument import filters
from momos.instrument.instrument import Instrument, InstrumentLike
from momos.simulation import optics
from momos.simulation.detector import make_array
from momos.simulation.lines import HeightTables, Lines, tabulated_lines
from momos.simulation.readout import DROOP_RATE, gain_at_rate
from momos.sources.base import Source
from momos.sources.lamps import Flat
from momos.units import FWHM_PER_SIGMA

#: The faults that a calibration has values of its own for.
_REPLACED = (
    *("slope_fall", "tail_fraction", "floor_fraction", "width_exponent", "measured_lines"),
    *("threshold_spread", "shift", "focal_length_error", "reversed", "distortion"),
    *("lateral_color", "chip_gap_error"),
)
_STEPS_IN_MEDIAN, _LEAST_PASSED = 3, 1e-3


@dataclass(frozen=True)
class CalibratedDetector:
    """A calibration, behind an instrument that gives the telescope and any further faults.

    Its arrays have a row for each of `orders`, which may be more than the instrument lists.
    """

    calibration: Calibration
    instrument: Instrument

    def __post_init__(self) -> None:
        own, given = self.calibration.instrument, self.instrument
        if own.shape != given.shape or not np.allclose(
            own.wavelength.value, given.wavelength.value, rtol=1e-9
        ):
            raise MomosError(
                f"The calibration is of {own.name}, and `instrument` has other fibers, orders, "
                "pixels or optics. With `like`, leave those as the calibration has them."
            )
        effects = self._rate_faults()
        resolutions = [
            (each.detector.resolving_power, each.detector.trigger_threshold)
            for each in (own, given)
        ]
        clashing = given.faults.changed([*_REPLACED, *effects])
        if resolutions[0] != resolutions[1]:
            clashing.append("detector.resolving_power or detector.trigger_threshold")
        if clashing:
            raise MomosError(
                "With `like`, the calibration gives the lines and the wavelengths, so a change of "
                f"{' and '.join(clashing)} would have no effect. Leave it out."
            )
        object.__setattr__(self, "instrument", given.replace({"faults": effects}))
        self._warn_of_blocked_orders()

    def _warn_of_blocked_orders(self) -> None:
        lit = filters.transmission(self.instrument, self._wave[0]).max(axis=1) > _LEAST_PASSED
        lit[self.calibration.msf.listed] = True
        if not lit.all():
            warnings.warn(
                f"The calibration found light in order {', '.join(map(str, self.orders[~lit]))}, "
                "which the instrument's bandpass and filters block, so it is left out. Widen them.",
                MomosWarning,
                stacklevel=6,
            )

    def _rate_faults(self) -> dict[str, object]:
        """Return the faults that stand for the riding and the sag that the calibration found."""
        effects = self.calibration.rate_effects
        faults: dict[str, object] = {"gain_droop": effects.sag * DROOP_RATE} if effects.sag else {}
        if effects.riding:
            faults["pulse_decay_time"] = effects.riding.decay * u.s
            faults["riding_share"] = effects.riding.amplitude
        return faults

    @classmethod
    def open(cls, like: CalibrationLike, instrument: InstrumentLike) -> "CalibratedDetector":
        """Read a calibration. The default instrument stands for the calibration's own."""
        calibration = as_calibration(like)
        is_default = instrument == "on-blaze"
        return cls(
            calibration, calibration.instrument if is_default else Instrument.load(instrument)
        )

    @cached_property
    def orders(self) -> np.ndarray:
        """The orders that the calibration found light in."""
        (below, above), listed = self.calibration.msf.unlisted, self.instrument.orders
        return np.arange(listed[0] - below, listed[-1] + above + 1)

    def wavelengths(self, fiber: int) -> np.ndarray:
        """Return vacuum nm at each pixel's centre, shaped (order, pixel)."""
        return self._wave[fiber]

    def rates(self, source: Source, fiber: int) -> np.ndarray:
        """Return the photons a second on each pixel, unscaled, shaped (order, pixel)."""
        return self._designed_rates(source, fiber) * self._throughput[fiber]

    def _designed_rates(self, source: Source, fiber: int) -> np.ndarray:
        centers = np.log(self._wave[fiber] * self.orders[:, np.newaxis])
        ends = np.array([_pixel_ends(row) for row in centers])
        sigma = 1 / (self.instrument.spectrograph.resolving_power * FWHM_PER_SIGMA)
        even_edges = np.linspace(ends.min(), ends.max(), centers.shape[1] + 1)
        cells = optics.log_cell_edges(even_edges, sigma)
        rates = np.empty_like(centers)
        for order, flux in enumerate(optics.blazed_flux(source, self._every_order, np.exp(cells))):
            edges, index = np.unique(ends[order], return_inverse=True)
            between = blur_into_pixels(flux[:, np.newaxis].copy(), cells, edges, sigma)
            low, high = np.r_[0, np.cumsum(between)][index.reshape(2, -1)]
            rates[order] = abs(high - low)
        return rates

    def lines(self, fiber: int, wave: np.ndarray) -> Lines:
        """Return a fiber's lines for light of these wavelengths. A pixel with no fit is dead."""
        msf, listed = self.calibration.msf, self.calibration.msf.listed
        if np.array_equal(wave, self._wave[fiber]):
            msf = msf.every_order()
        else:
            # The model's energies are the design's, which a pixel's true ones lie close to.
            msf = replace(msf, energy=(msf.energy + 1) * (self._wave[fiber, listed] / wave).T - 1)
            listed = slice(None)
        first, last = msf.window[fiber].T
        parts = [pixels for own, pixels in msf.parts() if own == fiber]
        shares = np.zeros((*wave.T.shape, msf.grid.bins + 1), np.float32)
        passes = np.arange(msf.grid.bins) >= first[:, np.newaxis]
        dark = passes * (0.0 if msf.dark is None else np.nan_to_num(msf.dark.rate[fiber]).clip(0))
        for pixels in parts:
            profiles = (
                np.nan_to_num(msf.profiles(fiber, pixels)).clip(0) * passes[pixels, np.newaxis]
            )
            shares[pixels, :, 1:] = np.cumsum(profiles, axis=-1)

        array = make_array(self.instrument, fiber)
        dead = array.dead | (last <= first)
        # The lines are those at the flat's count rate, where the gain had already sagged.
        flat_rate = np.nansum(self.calibration.flat_rate[fiber], axis=0)
        has_sag = bool(self.calibration.rate_effects.sag)
        array = replace(
            array,
            gain_change=array.gain_change
            / gain_at_rate(self.instrument.faults, has_sag * flat_rate),
            dead=dead,
            noise_rate=array.noise_rate * ~dead,
            resid=self.calibration.resids[fiber].astype(np.int64),
        )
        tables = HeightTables(
            shares=shares,
            step=np.full(dead.size, msf.grid.step),
            threshold=first * msf.grid.step,
            center=-msf.center[fiber],
            sigma=msf.sigma[fiber],
            counted=np.ones_like(wave),
            dark=np.pad(np.cumsum(dark, axis=1), ((0, 0), (1, 0))),
        )
        return replace(tabulated_lines(self.instrument, array, wave, tables), listed=listed)

    @cached_property
    def _wave(self) -> np.ndarray:
        listed, wave = self.instrument.orders, self.calibration.wavelength.to_value("nm")
        nearest = self.orders.clip(listed[0], listed[-1])
        return wave[:, nearest - listed[0]] * (nearest / self.orders)[:, np.newaxis]

    @cached_property
    def _every_order(self) -> Instrument:
        return self.instrument.replace({"spectrograph.orders": self.orders[[0, -1]]})

    @cached_property
    def _throughput(self) -> np.ndarray:
        """Each fiber's light in the flat, over the best one's. Sky subtraction relies on it."""
        calibration = self.calibration
        levels = np.ones(len(self._wave))
        for fiber, usable in enumerate(calibration.quality == 0 if len(levels) > 1 else []):
            designed = self._designed_rates(Flat(), fiber)[calibration.msf.listed][usable].sum()
            levels[fiber] = calibration.flat_rate[fiber][usable].sum() / (designed or 1)
        return levels / levels.max()


def _pixel_ends(centers: np.ndarray) -> np.ndarray:
    """Return both ends of each pixel. One beside a gap between chips is as wide as any other."""
    from scipy.ndimage import median_filter

    half = median_filter(np.diff(centers), _STEPS_IN_MEDIAN, mode="mirror") / 2
    return np.array([centers - np.r_[half[0], half], centers + np.r_[half, half[-1]]])
