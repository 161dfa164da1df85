"""An extracted exposure and what has been done to it, on bare arrays."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import astropy.units as u
import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.events.good_times import GoodTimes
from momos.events.observation import Cards, ObservationInfo
from momos.instrument import Instrument
from momos.quality import Quality
from momos.response.gain.records import Drift
from momos.response.sorting import LEAST_VARIANCE
from momos.spectra.smoothing import Estimate
from momos.storage.formats import Provenance
from momos.units import vacuum_to_air

COUNT_UNIT = "ct"
RATE_UNIT = "ct / s"
FLUX_UNIT = "erg / (Angstrom s cm2)"
#: A magnitude as a natural logarithm.
MAGNITUDE = 0.4 * np.log(10)
_LIGHT_SPEED = 299_792_458.0
_NEED_OBSERVATION = ("flux", "extinction", "telluric", "barycentric")


@dataclass(frozen=True, eq=False)
class Extraction:
    """Counts by (fiber, order, pixel), and the corrections that turn them into flux.

    The counts never change. Each operation only adds its correction, and its name and details to
    `steps`, so the operations may come in any order.

    Attributes
    ----------
    wavelength : ndarray
        Vacuum nm at each pixel's centre.
    covariance : ndarray
        Of the counts, shaped (fiber, pixel, order, order).
    flat : Estimate
        The model of the flat, 1 at its brightest.
    start : float
        The Unix time from which times count.
    sky_shift : ndarray, optional
        Each fiber's shift by airglow and its error, in pixels; NaN where it was not corrected.
    sky : Estimate, optional
        The counts that are due to the sky.
    sensitivity : Estimate, optional
        The flat-divided count rate that a unit of flux gives, through the standards' air.
    airmass, standard_airmass : float, optional
        Of this exposure, and of the air that `sensitivity` holds.
    extinction : Estimate, optional
        Magnitudes for each airmass.
    telluric : Estimate, optional
        The share of light that the air's bands pass, unless `sensitivity` holds it.
    velocity, delay : float, optional
        The barycentric corrections, in m/s and in seconds.
    drift : Drift, optional
        The gains that were followed, if they had moved since the flat.
    good_times : GoodTimes, optional
        When the array and each pixel were live.
    line_width, wavelength_error : ndarray, optional
        The calibration's FWHM of a line and 1σ error of `wavelength`, in pixels.
    """

    instrument: Instrument
    wavelength: np.ndarray
    counts: np.ndarray
    covariance: np.ndarray
    quality: np.ndarray
    flat: Estimate
    exposure: float
    live_time: float
    bursts: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    nan_rows: int = 0
    unknown_rows: int = 0
    start: float = 0.0
    provenance: Provenance = field(default_factory=Provenance)
    steps: Mapping[str, str] = field(default_factory=dict)
    sky_shift: np.ndarray | None = None
    sky: Estimate | None = None
    sensitivity: Estimate | None = None
    observation: ObservationInfo = field(default_factory=ObservationInfo)
    airmass: float | None = None
    standard_airmass: float | None = None
    extinction: Estimate | None = None
    telluric: Estimate | None = None
    velocity: float | None = None
    delay: float | None = None
    drift: Drift | None = None
    good_times: GoodTimes | None = None
    line_width: np.ndarray | None = None
    wavelength_error: np.ndarray | None = None

    @property
    def variance(self) -> np.ndarray:
        """The variance of the counts."""
        return np.einsum("fpoo->fop", self.covariance)

    @property
    def error(self) -> np.ndarray:
        """The 1σ error of each sample taken alone."""
        return np.sqrt(np.maximum(self.variance, LEAST_VARIANCE))

    @property
    def medium(self) -> str:
        """Whether wavelengths are shown in "air" or in "vacuum"."""
        return "air" if "air" in self.steps else "vacuum"

    @property
    def unit(self) -> str:
        """The unit of `flux`."""
        if self.sensitivity is not None:
            return FLUX_UNIT
        return RATE_UNIT if "flat" in self.steps else COUNT_UNIT

    @property
    def input_names(self) -> list[str]:
        """The files that this came from, which no output may replace."""
        return [name for names in self.provenance.inputs.values() for name in names]

    @cached_property
    def net(self) -> Estimate:
        """The counts less the sky."""
        if self.sky is None:
            return Estimate(self.counts, self.variance)
        return Estimate(self.counts - self.sky.value, self.variance + self.sky.variance)

    @cached_property
    def response(self) -> Estimate:
        """The counts that one `unit` of flux gives."""
        value, relative = np.ones(self.counts.shape), np.zeros(self.counts.shape)
        factors = [self.telluric if "telluric" in self.steps else None]
        if "flat" in self.steps:
            value *= self.exposure or np.nan  # A time bin between files has none.
            factors += [self.flat, self.sensitivity]
        for factor in filter(None, factors):
            value *= factor.value
            relative += factor.variance / factor.value**2
        if "extinction" in self.steps and self.extinction and self.airmass:
            depth = MAGNITUDE * (self.airmass - (self.standard_airmass or 0))
            value *= np.exp(-depth * self.extinction.value)
            relative += depth**2 * self.extinction.variance
        return Estimate(value, relative * value**2)

    @cached_property
    def flux(self) -> Estimate:
        """The spectrum after all the steps. Only counts as extracted have the floor of `error`."""
        value = self.net.value / self.response.value
        as_extracted = self.sky is None and self.unit == COUNT_UNIT
        variance = np.maximum(self.net.variance, as_extracted * LEAST_VARIANCE)
        variance += value**2 * self.response.variance
        return Estimate(value, variance / self.response.value**2)

    def net_covariance(self, fiber: int) -> np.ndarray:
        """Return the covariance of one fiber's `net` counts, shaped (pixel, order, order).

        The sky's orders are correlated as they are in the fibers that saw it.
        """
        covariance = self.covariance[fiber]
        if self.sky is None:
            return covariance
        seen = np.zeros(covariance.shape)
        pixels, wanted = np.arange(len(seen)), self.wavelength[fiber, 0]
        for other in np.flatnonzero(~np.any(self.sky.variance > 0, axis=(1, 2))):
            rising = np.argsort(self.wavelength[other, 0])
            place = np.interp(wanted, self.wavelength[other, 0, rising], pixels[rising])
            seen += np.nan_to_num(self.covariance[other, np.rint(place).astype(int)])
        own = np.einsum("poo->po", seen)
        scale = np.sqrt(np.nan_to_num(self.sky.variance[fiber].T) / np.where(own > 0, own, np.inf))
        return covariance + seen * scale[:, :, np.newaxis] * scale[:, np.newaxis]

    @cached_property
    def flux_quality(self) -> np.ndarray:
        """The quality bits of `flux`."""
        quality = self.quality.astype(np.int32)
        quality[np.isnan(self.response.value)] |= Quality.NO_RESPONSE
        if self.sky is not None:
            quality[np.isnan(self.sky.value)] |= Quality.NO_SKY
        return quality

    def shown(self, vacuum_nm: np.ndarray) -> np.ndarray:
        """Return wavelengths in the frame and the medium that were asked for."""
        if "barycentric" in self.steps:
            vacuum_nm = vacuum_nm * doppler_factor(self.velocity or 0)
        return vacuum_to_air(vacuum_nm) if self.medium == "air" else vacuum_nm

    def share_of_light(self, marked: np.ndarray) -> float:
        """Return the share of the flat's light in usable samples that falls in those marked."""
        light = np.where(self.quality == 0, np.nan_to_num(self.flat.value), 0)
        return float(light[marked].sum() / max(light.sum(), 1e-300))

    def cards(self) -> Cards:
        """Return the FITS keywords that say what was observed, when, where and in which frame."""
        cards = self.observation.cards()
        if self.airmass is not None:
            cards["AIRMASS"] = (self.airmass, "mean over the exposure")
        if self.velocity is not None and self.delay is not None:
            cards["BARYVEL"] = (self.velocity, "[m/s] barycentric correction at DATE-AVG")
            cards["BARYTIME"] = (self.delay, "[s] light travel time to the barycentre")
        return cards

    def needed_airmass(self, purpose: str) -> float:
        """Return the airmass, or say why there is none."""
        if self.airmass is None and (missing := self.observation.lacks()):
            raise MomosError(f"{purpose} needs the airmass, and so {missing}.")
        return self.airmass or float(self.observation.airmass())

    def observed(self, observation: ObservationInfo, airmass: float | None = None) -> "Extraction":
        """Return a copy that says what was observed, with its airmass unless that is given."""
        if used := [name for name in _NEED_OBSERVATION if name in self.steps]:
            raise MomosError(f"The {used[0]} step is taken already. Say what was observed first.")
        if airmass is None and not observation.lacks():
            try:
                airmass = float(observation.airmass())
            except MomosError as error:
                warnings.warn(f"There is no airmass. {error}", MomosWarning, stacklevel=3)
        return replace(self, observation=observation, airmass=airmass)

    def during(self, first: float, last: float) -> "Extraction":
        """Return a copy that is dated to a span of seconds from the start."""
        if self.observation.start is None:
            return self
        span = {"start": self.start + first, "end": self.start + last, "mean_time": None}
        return self.observed(replace(self.observation, **span))  # type: ignore[arg-type]

    def to_barycentric(self) -> "Extraction":
        """Show wavelengths as they would be at the barycentre of the solar system."""
        if "barycentric" in self.steps:
            return self
        seen = self.observation
        velocity, delay = float(seen.barycentric_velocity().value), seen.barycentric_delay().value
        if seen.site is None:
            warnings.warn(
                "With no site, the barycentric correction is that of the Earth's centre, and "
                "wrong by up to 0.47 km/s and 21 ms. Give [telescope] latitude and longitude.",
                MomosWarning,
                stacklevel=3,
            )
        details = f"{velocity / 1e3:+.4f} km/s" + ", from the Earth's centre" * (seen.site is None)
        return self.with_step("barycentric", details, velocity=velocity, delay=float(delay))

    def with_inputs(self, **names: list[str]) -> "Extraction":
        """Return a copy that names more of the files that it came from, by their role."""
        inputs = {**self.provenance.inputs, **names}
        inputs = {role: list(dict.fromkeys(files)) for role, files in inputs.items() if files}
        return replace(self, provenance=replace(self.provenance, inputs=inputs))

    def divide_flat(self) -> "Extraction":
        """Divide out the blaze and the pixels' response, unless that is done."""
        return self if "flat" in self.steps else self.with_step("flat", "divided by the flat")

    def to_air(self) -> "Extraction":
        """Show wavelengths in standard air."""
        return self if "air" in self.steps else self.with_step("air", "standard air")

    def with_step(self, name: str, details: str, **corrections: Any) -> "Extraction":
        """Return a copy with one more step, which may be taken only once."""
        if name in self.steps:
            raise MomosError(
                f"The {name} step has been applied already ({self.steps[name]}). "
                "Start from the spectra as they were extracted."
            )
        return replace(self, steps={**self.steps, name: details}, **corrections)


def doppler_factor(velocity: u.Quantity | float) -> float:
    """Return barycentric over observed wavelength, for a correction that is in m/s if bare."""
    return 1 + float(u.Quantity(velocity, "m/s").value) / _LIGHT_SPEED


def check_fiber(fiber: object, fibers: int, name: str = "fiber") -> int:
    """Return the number of a fiber that is one of `fibers`."""
    if isinstance(fiber, bool) or not isinstance(fiber, Integral) or not 0 <= int(fiber) < fibers:
        choice = f"a whole number from 0 to {fibers - 1}" if fibers > 1 else "0, the only fiber"
        raise MomosError(f"The {name} must be {choice}, not {fiber!r}.")
    return int(fiber)
