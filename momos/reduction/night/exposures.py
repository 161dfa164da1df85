"""A night's exposures of the sky, each extracted and with its sky taken out."""

import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from momos.calibration.calibration import Calibration
from momos.errors import CalibrationError, MomosError, MomosWarning
from momos.events.observation import ObservationInfo
from momos.instrument import geometry
from momos.parallel.workers import Workers
from momos.reduction.night.calibrations import NightCalibration, nearest
from momos.reduction.night.jobs import Facts, Outcome, collected_warnings, stamps
from momos.reduction.night.plan import Entry, Sight
from momos.reduction.night.workshop import Workshop
from momos.reduction.recipe import Recipe
from momos.reduction.request import RelativeFlat, Request
from momos.spectra import files, flux, sky_lines
from momos.spectra.coadding import SIGNIFICANT
from momos.spectra.extraction import Extraction

#: Fibers on blank sky agree within this share, once the flat is divided out.
_BLANK = 0.1
#: A fiber keeps its own shift if that differs from the others' by this many σ.
_OWN_SHIFT = 3.0
_MODELLING = threading.Lock()
_GAINS_SHOWN = 7


@dataclass(frozen=True)
class Sighting:
    """One object in one extracted exposure. It is small, and reads its spectra when asked."""

    label: str
    path: Path
    fiber: int
    seen: ObservationInfo
    airmass: float | None
    reference: Path | None

    def read(self, first: Extraction | None = None) -> Extraction:
        """Return the exposure as one of this object, on the scale of the flat of `first`."""
        extraction = files.read_extraction(self.path).observed(self.seen, self.airmass)
        extraction = extraction.with_inputs(target=[self.label])
        if first is None or first.provenance.inputs["flat"] == extraction.provenance.inputs["flat"]:
            return extraction
        return flux.on_scale_of(extraction, first)


@dataclass(frozen=True)
class NightExposure:
    """An exposure that was extracted, with its calibration and the objects in it."""

    entry: Entry
    calibration: NightCalibration
    outcome: Outcome
    sightings: list[Sighting]


def extract_night(shop: Workshop, calibrations: Sequence[NightCalibration]) -> list[NightExposure]:
    """Extract each exposure of the sky with the calibration that is nearest in time."""
    for entry in shop.usable("target"):
        try:
            for sight in entry.sights:
                if sight.airmass is None and not (seen := shop.plan.seen(entry, sight)).lacks():
                    seen.airmass()
        except MomosError as error:
            entry.failure = str(error)
        if not calibrations:
            entry.failure = entry.failure or "The night has no calibration to extract it with."
    entries = [entry for entry in shop.usable("target") if entry.sights]
    chosen, jobs = [nearest(entry, calibrations) for entry in entries], []
    for entry, calibration in zip(entries, chosen, strict=True):
        place = shop.place("exposures", entry.label, [str(path) for path in entry.paths])
        held = [sight.fiber for sight in entry.sights]
        seen = shop.plan.seen(entry, entry.sights[0]) if len(held) == 1 else entry.seen
        # A flat's first calibration has the lamp that was nearest to it, and so its wavelengths.
        flat = next(each.path for each in calibrations if each.flat is calibration.flat)
        output = place.with_suffix(".fits")
        given = entry.paths, calibration.path, flat, seen, held, entry.sky, output
        read = stamps([*entry.paths, calibration.path, flat])
        jobs.append(shop.job(place, [read, given], _extract, *given))
    extracted = []
    outcomes = shop.run("Extracting exposures", jobs)
    for entry, calibration, outcome in zip(entries, chosen, outcomes, strict=True):
        shop.note(entry.label, outcome.warnings)
        entry.failure = outcome.failure
        if not outcome.failure:
            pairs = zip(entry.sights, outcome.facts["fibers"], strict=True)
            sightings = [_sighting(shop, entry, outcome, *pair) for pair in pairs]
            extracted.append(NightExposure(entry, calibration, outcome, sightings))
    return extracted


def _sighting(shop: Workshop, entry: Entry, outcome: Outcome, sight: Sight, fiber: int) -> Sighting:
    seen = replace(shop.plan.seen(entry, sight), mean_time=outcome.facts["mean_times"][fiber])
    # A log's airmass is often that of the start, and rounded.
    airmass = sight.airmass if seen.lacks() or seen.altitude() <= 0 else float(seen.airmass())
    return Sighting(entry.label, outcome.paths[0], fiber, seen, airmass, sight.reference)


def _extract(
    tables: Sequence[Path],
    calibration: Path,
    flat_file: Path,
    seen: ObservationInfo,
    held: Sequence[int | None],
    sky: Sequence[int] | None,
    output: Path,
    workers: Workers,
) -> tuple[list[Path], Facts]:
    with _MODELLING:
        flat = _shared_flat(flat_file, ascii(stamps([flat_file])))
    request = Request.open(tables, calibration, workers=workers)
    request = replace(request, flat=flat.at(request.calibration.wavelength.to_value("nm")))
    # The log may date the tables. The mean times are found below, for every fiber.
    request = replace(request, observation=replace(seen, ra=None, dec=None))
    counted = request.sort()
    times = request.mean_times(counted)
    mean_times = [float(time) if np.isfinite(time) else None for time in times]
    extraction = request.extraction(counted).observed(replace(seen, mean_time=mean_times[-1]))
    extraction, shift = _follow_the_sky(extraction)
    extraction = replace(extraction, flat=flat.at(extraction.wavelength))
    extraction = extraction.with_inputs(flat=[str(flat_file)])
    fibers, sky = _assign_fibers(extraction, held, sky)
    extraction = Recipe(sky_fibers=sky).apply(extraction)
    files.write_extraction(extraction, output, overwrite=True)
    facts = {"fibers": fibers, "sky": list(sky), "mean_times": mean_times, "shift": shift}
    return [output], facts | {"gain": _gains(extraction)}


@lru_cache(maxsize=4)
def _shared_flat(path: Path, stamp: str) -> RelativeFlat:
    """Model a flat once for all its exposures. The file's `stamp` tells when it has changed."""
    return RelativeFlat(Calibration.read(path), share=True)


def _gains(extraction: Extraction) -> list[tuple[float, float]]:
    """Return some Unix times, and the array's gain then over the calibration's."""
    seen, drift = extraction.observation, extraction.drift
    if seen.start is None or seen.end is None:
        return []
    seconds = np.linspace(0, seen.end - seen.start, _GAINS_SHOWN)
    gains = np.ones(len(seconds))
    if drift is not None:
        gains = drift.level * np.interp(seconds, drift.track.times, drift.track.common)
    return list(zip((seen.start + seconds).tolist(), gains.tolist(), strict=True))


def _follow_the_sky(extraction: Extraction) -> tuple[Extraction, float | None]:
    """Correct the wavelengths by the airglow, and return its mean shift in pixels, if it shows.

    Flexure moves all fibers alike. So one whose star outshines the airglow takes the others'
    shift, and so does any that agrees with them, since their mean is the more exact.
    """
    # Whether an exposure without airglow matters is for the night to say.
    with collected_warnings():
        corrected = Recipe(sky_lines=True).apply(extraction)
    if corrected.sky_shift is None:
        return extraction, None
    width = geometry.layout(extraction.instrument).gradient(extraction.wavelength)
    redward = np.sign(width[:, 0, 0])
    shifts, errors = corrected.sky_shift[:, 0] * redward, corrected.sky_shift[:, 1]
    own = np.abs(shifts - np.nanmedian(shifts)) > _OWN_SHIFT * np.hypot(errors, np.nanmin(errors))
    pooled = np.isfinite(shifts) & ~(own & (2 * own.sum() < np.isfinite(shifts).sum()))
    mean = np.average(shifts[pooled], weights=errors[pooled] ** -2)
    table = np.column_stack([
        np.where(own, shifts, mean) * redward,
        np.where(own, errors, np.sum(errors[pooled] ** -2) ** -0.5),
    ])  # fmt: skip
    wavelength = extraction.wavelength - table[:, :1, np.newaxis] * width
    details = f"{mean:+.3f} pixel to the red, from {pooled.sum()} fiber(s)"
    moved = extraction.with_step(sky_lines.STEP, details, wavelength=wavelength, sky_shift=table)
    return moved, float(table[:, 0].mean())


def _assign_fibers(
    extraction: Extraction, held: Sequence[int | None], sky: Sequence[int] | None
) -> tuple[list[int], Sequence[int]]:
    """Return each object's fiber and the sky's. The light decides where the log does not say."""
    named = [fiber for fiber in held if fiber is not None]
    free = [f for f in range(len(extraction.counts)) if f not in named and f not in (sky or ())]
    if len(named) < len(held) and len(free) == 1:
        return free, sky or ()
    if not free or (sky is not None and named):
        return named, sky or ()
    dark, bright = _dark_and_bright(extraction, free)
    if not named and len(bright) != 1:
        raise CalibrationError(
            f"The log does not say which fiber holds the object, and {len(bright) or 'none'} of "
            f"the {len(free)} stand out from the sky. Give the columns fiber and sky."
        )
    # One fiber alone could hold anything, unless it is the only other of a pair.
    found = dark if sky is None and (len(dark) > 1 or not named) else []
    guesses = (
        [f"the object is taken to be in fiber {bright[0]}, the brightest"] if not named else []
    )
    guesses += [f"the sky is taken from fiber {', '.join(map(str, found))}"] if found else []
    if guesses:
        warnings.warn(
            f"Going by the light, {', and '.join(guesses)}. To be sure, give the log the columns "
            "fiber and sky.",
            MomosWarning,
            stacklevel=2,
        )
    return named or bright, sky or found


def _dark_and_bright(extraction: Extraction, fibers: list[int]) -> tuple[list[int], list[int]]:
    """Part fibers into those that are as faint as the faintest, and the rest."""
    usable = (extraction.quality == 0) & np.isfinite(extraction.flat.value)
    fibers = [fiber for fiber in fibers if usable[fiber].any()]
    parts = (extraction.counts, extraction.variance, extraction.flat.value)
    counts, variance, flat = (np.sum(part, axis=(1, 2), where=usable)[fibers] for part in parts)
    level, error = counts / flat, np.sqrt(variance) / flat
    least = np.min(level, initial=np.inf)
    faint = level - least <= _BLANK * least + SIGNIFICANT * np.sqrt(2) * error
    return np.compress(faint, fibers).tolist(), np.compress(~faint, fibers).tolist()
