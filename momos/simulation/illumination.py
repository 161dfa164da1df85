"""The light on every fiber: sources and sky through the optics, scaled and checked."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import cycle

import numpy as np

from momos import sources as models
from momos.errors import MomosError, MomosWarning
from momos.instrument.instrument import Instrument
from momos.simulation import changes, optics
from momos.simulation.light_curve import LightCurve
from momos.sources.base import Sky, Source, under_sky
from momos.sources.floods import Dark, Laser
from momos.sources.named import as_source

#: Photons a second in a lamp's brightest pixel, unless a peak rate is given.
LAMP_PEAK_RATE = 1000.0
#: At this rate a hundred photons pile up in every microsecond.
MAX_RATE = 1e8

#: Takes a source and a fiber; returns unscaled photons a second, shaped (order, pixel).
Rates = Callable[[Source, int], np.ndarray]


@dataclass(frozen=True)
class Light:
    """The photons a second on one fiber's pixels, shaped (order, pixel).

    It holds no source, so that a cluster's workers are sent neither its class nor its data.
    """

    description: str
    is_lamp: bool
    steady: np.ndarray
    #: The part that the light curve multiplies.
    varying: np.ndarray
    curve: LightCurve | None
    #: The factor by which the source's own brightness was changed.
    scale: float = 1.0
    #: The wavelength of a laser, whose photons are in the row of the first order.
    laser_nm: float | None = None
    #: Whether no light is meant to arrive.
    is_dark: bool = False
    #: If the spectrum changes, the share of the varying light that each of its states keeps.
    chance: np.ndarray | None = None

    def peak(self, factor: float = 1.0) -> float:
        """Return the rate in the brightest pixel, all orders summed."""
        return float((self.steady + factor * self.varying).sum(axis=0).max())

    def counts(self, start: float, stop: float) -> np.ndarray:
        """Return the mean photons between two times in seconds."""
        part = None if self.curve is None else self.curve.cut(start, stop)
        weight = 0 if part is None else part.integral()[-1]
        if part is not None and part.state is not None and self.chance is not None:
            seconds = np.bincount(part.state[:-1], np.diff(part.integral()), len(self.chance))
            weight = np.tensordot(seconds, self.chance, 1)
        return self.steady * (stop - start) + self.varying * weight


def as_sources(given: object, fibers: int) -> list[Source]:
    """Return each fiber's source, from one for all or one for each."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    if len(items) not in (1, fibers):
        raise MomosError(
            f"There are {len(items)} sources for {fibers} fibers. Give one for all or one for "
            f"each, or set spectrograph.fibers={len(items)}."
        )
    made: dict[str | int, Source] = {}
    identities = [item if isinstance(item, str) else id(item) for item in items]
    for identity, item in zip(identities, items, strict=True):
        if identity not in made:
            made[identity] = as_source(item)
    return [made[identity] for identity in identities] * (fibers // len(items))


def seen_through(sources: Sequence[Source], sky: Source | None) -> list[Source]:
    """Return the sources under a sky. A laser and a dark stay inside the instrument."""
    if sky is None:
        _warn_of_missing_airglow(sources)
        return list(sources)
    seen = cache(lambda each: each if isinstance(each, Dark | Laser) else under_sky(each, sky))
    return [seen(source) for source in sources]


def _warn_of_missing_airglow(sources: Sequence[Source]) -> None:
    has_star = any(not (source.is_lamp or isinstance(source, Sky)) for source in sources)
    if has_star and any(isinstance(source, Sky) for source in sources):
        warnings.warn(
            "A fiber looks at the sky, but the stars beside it get no airglow, so subtracting the "
            "sky from them would be wrong. Put them under the sky with `sky=True`.",
            MomosWarning,
            stacklevel=4,
        )


def as_sky(given: object) -> Sky | None:
    """Return the sky that `given` asks for: none, the default one, or its own."""
    if isinstance(given, bool | np.bool_):
        return models.sky() if given else None
    if given is not None and not isinstance(given, Sky):
        raise MomosError(f"sky must be True or come from momos.sources.sky(), not be {given!r}.")
    return given


def illuminate(
    sources: Sequence[Source],
    sky: Source | None,
    curves: Sequence[LightCurve | None],
    instrument: Instrument,
    peak_rate: float | None,
    rates: Rates,
) -> list[Light]:
    """Return each fiber's light. Lamps are scaled; stars only if `peak_rate` is given."""
    lights, spectra = [], cache(changes.spectra_of)
    for fiber, (source, curve) in enumerate(zip(sources, curves, strict=True)):
        if curve is not None and curve.state is not None:
            by_state = np.array([rates(each, fiber) for each in spectra(source)])
            least, more, chance, curve = changes.split(by_state, curve)
            lights.append(
                Light(source.description, source.is_lamp, least, more, curve, chance=chance)
            )
            continue
        laser_nm = source.wavelength_nm if isinstance(source, Laser) else None
        if laser_nm is None:
            total = steady = rates(source, fiber)
        else:
            total = steady = np.zeros(instrument.shape[1:])
            total[0] = 1
        if curve is not None:
            steady = np.zeros_like(total)
            if sky is not None and not source.is_lamp:
                steady = np.minimum(rates(sky, fiber), total)
        light = Light(source.description, source.is_lamp, steady, total - steady, curve)
        lights.append(replace(light, laser_nm=laser_nm, is_dark=isinstance(source, Dark)))
    lights = [_scaled(light, lights, peak_rate) for light in lights]
    _check_brightness(lights, instrument)
    return [
        replace(light, steady=light.steady * share, varying=light.varying * share)
        for light, share in zip(lights, cycle(instrument.faults.fiber_throughput))
    ]


def designed_rates(instrument: Instrument) -> Rates:
    """Return the instrument's own optics. Fibers that are aligned alike share the work."""
    alignments = [optics.alignment(instrument, fiber) for fiber in range(instrument.shape[0])]
    rates = cache(lambda source, fiber: optics.photon_rates(source, instrument, fiber))
    return lambda source, fiber: rates(source, alignments.index(alignments[fiber]))


def _scaled(light: Light, lights: Sequence[Light], peak_rate: float | None) -> Light:
    """Scale by one factor for each lamp and one for all stars, so that fibers stay comparable."""
    if light.is_dark or (not light.is_lamp and peak_rate is None):
        return light
    peak = max(other.peak() for other in lights if _group(other) == _group(light))
    if peak < np.finfo(float).tiny ** 0.5:
        raise MomosError(
            f"No light of the source ({light.description}) reaches the array, so it has no "
            "peak rate. Check its wavelengths against the orders, bandpass and filters."
        )
    scale = (peak_rate or LAMP_PEAK_RATE) / peak
    return replace(light, steady=light.steady * scale, varying=light.varying * scale, scale=scale)


def _group(light: Light) -> str | None:
    return light.description if light.is_lamp else None


def _check_brightness(lights: Sequence[Light], instrument: Instrument) -> None:
    peaks = [light.peak(light.curve.factor.max() if light.curve else 1) for light in lights]
    peak, light = max(peaks), lights[int(np.argmax(peaks))]
    finding = f"The source ({light.description}) puts {peak:.3g} photons/s on a pixel"
    remedy = "Make it fainter, check its flux unit, or rescale it with `peak_rate`."
    if not peak <= MAX_RATE:
        raise MomosError(f"{finding}, past the limit of {MAX_RATE:g}. {remedy}")
    limit = instrument.detector.max_count_rate.to_value("Hz")
    if peak > limit and light.scale == 1:
        warnings.warn(
            f"{finding}: too bright for a detector that counts up to {limit:g}. It is simulated as "
            f"it is, with its dead time and pile-up. {remedy}",
            MomosWarning,
            stacklevel=4,
        )
    unlit = [light.description for light in lights if light.peak() == 0 and not light.is_dark]
    for description in dict.fromkeys(unlit):
        warnings.warn(
            f"No light of the source ({description}) reaches the array. "
            "Check its wavelengths against the orders, bandpass and filters.",
            MomosWarning,
            stacklevel=4,
        )
