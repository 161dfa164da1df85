"""A night's objects: their flux from its standards, and one file each of their exposures added."""

import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from momos.errors import MomosError, MomosWarning
from momos.events.observation import SECONDS_PER_DAY, UNIX_EPOCH_MJD, joined
from momos.parallel.workers import Workers
from momos.reduction.night.exposures import NightExposure, Sighting
from momos.reduction.night.jobs import Facts, Outcome, collected_warnings, safe_name, stamps
from momos.reduction.night.workshop import Workshop
from momos.reduction.recipe import Recipe
from momos.spectra import files
from momos.spectra.coadding import SIGNIFICANT, Coadded, coadd
from momos.spectra.extinction import ExtinctionCurve, mean_curve
from momos.spectra.extraction import Extraction
from momos.spectra.smoothing import Estimate
from momos.spectra.standards import Standard, Standards, brightness
from momos.storage.fits import header_text, table_hdu, write_fits

#: The keyword that marks an object's file, which a later run may replace.
MARK = "NCOMBINE"


@dataclass(frozen=True)
class FluxScale:
    """What calibrates a night's flux.

    Attributes
    ----------
    standards : Standards, optional
        None if no standard could be used.
    curve : ExtinctionCurve
        The extinction.
    throughput : list of (Sighting, float)
        Each standard's response above the air, as a share of the middle one's.
    depends_on : list
        What it was made from.
    """

    standards: Standards | None
    curve: ExtinctionCurve
    throughput: list[tuple[Sighting, float]]
    depends_on: list


def file_names(names: Iterable[str], folder: Path, inputs: Iterable[Path]) -> dict[str, Path]:
    """Give each object a file of its own, even where a disk ignores case, and never an input."""

    def key(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    taken, paths = {key(path.name) for path in inputs if path.parent == folder}, {}
    # A name that needs no more than its spaces changed has the first claim to its file.
    for name in sorted(names, key=lambda name: safe_name(name) != name.replace(" ", "_")):
        stem, number = safe_name(name), 1
        while key(file := f"{stem}{f'-{number}' * (number > 1)}.fits") in taken:
            number += 1
        taken.add(key(file))
        paths[name] = folder / file
    return paths


def is_objects_file(path: Path) -> bool:
    """Return whether a night wrote a file."""
    with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        header = fits.getheader(path)
        return "MOMOSVER" in header and MARK in header
    return False


def scale_flux(
    shop: Workshop, exposures: Sequence[NightExposure], curve: ExtinctionCurve | None
) -> FluxScale:
    """Measure every standard, and combine those that can be used."""
    measured: list[tuple[Sighting, Standard]] = []
    for exposure in exposures:
        for sighting in exposure.sightings:
            if sighting.reference is None:
                continue
            with collected_warnings() as said:
                try:
                    extraction = sighting.read(measured[0][1].exposure if measured else None)
                    reference = shop.plan.references[sighting.reference]
                    standard = Standard.measure(extraction, reference, sighting.fiber)
                    standard = replace(standard, reference_name=str(sighting.reference))
                    measured.append((sighting, standard))
                except MomosError as error:
                    exposure.entry.failure = str(error)
            shop.note(sighting.label, said)
    given = stamps([Path(curve.file)] if curve and curve.file else [])
    if not measured:
        return FluxScale(None, curve or mean_curve(), [], [given])
    sightings, standards = zip(*measured, strict=True)
    with collected_warnings() as said:
        combined = Standards.combine(standards, curve)
    shop.note("flux", said)
    levels = np.exp(brightness(standards, combined.curve)).tolist()
    read = stamps(path for s in sightings for path in (s.path, s.reference) if path)
    throughput = list(zip(sightings, levels, strict=True))
    return FluxScale(combined, combined.curve, throughput, [given, read, sightings])


def add_objects(
    shop: Workshop, exposures: Sequence[NightExposure], scale: FluxScale, paths: dict[str, Path]
) -> dict[str, Outcome]:
    """Write the file of each object that has an exposure to add."""
    sightings: dict[str, list[Sighting]] = {}
    for exposure in exposures:
        for sighting in exposure.sightings:
            sightings.setdefault(sighting.seen.object or "", []).append(sighting)
    jobs = []
    for name, own in sightings.items():
        read = [stamps(each.path for each in own), own, scale.depends_on, paths[name]]
        given = own, scale.standards, scale.curve, paths[name]
        jobs.append(shop.job(shop.place("objects", name), read, _add, *given))
    return dict(zip(sightings, shop.run("Adding exposures", jobs), strict=True))


def _add(
    sightings: Sequence[Sighting],
    standards: Standards | None,
    curve: ExtinctionCurve,
    output: Path,
    workers: Workers,
) -> tuple[list[Path], Facts]:
    recipe = _recipe(sightings, standards, curve)
    first = standards.used[0].exposure if standards else sightings[0].read()
    exposures = [_one_fiber(recipe.apply(each.read(first)), each.fiber) for each in sightings]
    labels = [sighting.label for sighting in sightings]
    names = [
        f"{each.label}, fiber {each.fiber}" if labels.count(each.label) > 1 else each.label
        for each in sightings
    ]
    added = coadd([(exposure, 0) for exposure in exposures], names)
    used = [exposure for index, exposure in enumerate(exposures) if index not in added.left_out]
    whole = _as_one(used)
    hdus = files.plain_hdus(replace(added.merged, fiber=sightings[0].fiber), whole)
    hdus[0].header[MARK] = (len(used), "exposures added")
    if whole.delay is not None:
        moment = whole.observation.barycentric_time().mjd
        hdus[0].header["BMJD-TDB"] = (float(moment), "[d] DATE-AVG at the barycentre")
    if len({sighting.fiber for sighting in sightings}) > 1:
        del hdus[0].header["FIBER"]
    write_fits(output, [*hdus, _exposures_hdu(sightings, exposures, added)], overwrite=True)
    usable = added.merged.quality == 0
    snr = added.merged.flux[usable] / np.sqrt(added.merged.variance[usable])
    if snr.sum() < SIGNIFICANT * np.sqrt(snr.size):
        _warn("No light of it is detected. Check its fiber, and the pointing.")
    return [output], {
        "snr": float(np.median(snr)),
        "exposure": whole.exposure,
        "steps": dict(added.merged.steps),
        "labels": labels,
        "levels": [float(level) if np.isfinite(level) else None for level in added.levels],
        "left_out": [[labels[index], cause] for index, cause in added.left_out.items()],
    }


def _one_fiber(exposure: Extraction, fiber: int) -> Extraction:
    """Keep one fiber's samples, as fiber 0, since a night of all of them may not fit in memory."""

    def own(value: object) -> object:
        if isinstance(value, Estimate):
            return Estimate(*(part[[fiber]] for part in value))
        return value[[fiber]] if isinstance(value, np.ndarray) and value.ndim > 2 else value

    kept: dict = {each.name: own(getattr(exposure, each.name)) for each in fields(exposure)}
    return replace(Extraction(**kept), drift=None)


def _recipe(
    sightings: Sequence[Sighting], standards: Standards | None, curve: ExtinctionCurve
) -> Recipe:
    """Ask for every step that all the exposures allow, and warn of those that they do not."""
    unplaced = next(filter(None, (each.seen.lacks(site=False) for each in sightings)), "")
    if unplaced:
        _warn(f"The wavelengths are as observed: moving them to the barycentre needs {unplaced}.")
    if standards is None:
        _warn(
            "With no standard star, the spectrum is a count rate over the flat lamp's, and keeps "
            "its telluric lines. For flux, give the log a standard."
        )
    seen = [each.seen for each in sightings if each.airmass is None]
    seen += (
        [s.exposure.observation for s in standards.used if not s.exposure.airmass]
        if standards
        else []
    )
    if seen:
        _warn(
            f"Extinction is not corrected, since the airmass needs {seen[0].lacks()}, or a column "
            "airmass in the log. Each airmass dims the light by about 25% at 410 nm."
        )
    return Recipe(standard=standards, extinction=not seen and curve, barycentric=not unplaced)


def _as_one(exposures: Sequence[Extraction]) -> Extraction:
    """Return an extraction whose keywords and inputs are those of several together."""
    seen = [exposure.observation for exposure in exposures]
    seconds = [exposure.exposure for exposure in exposures]

    def mean(values: Sequence[float | None]) -> float | None:
        return None if None in values else float(np.average(np.array(values), weights=seconds))

    whole = replace(
        exposures[0],
        observation=replace(joined(seen, seen), mean_time=mean([each.time for each in seen])),
        exposure=sum(seconds),
        airmass=mean([exposure.airmass for exposure in exposures]),
    )
    if whole.velocity is not None:
        velocity, delay = (
            whole.observation.barycentric_velocity(),
            whole.observation.barycentric_delay(),
        )
        whole = replace(whole, velocity=float(velocity.value), delay=float(delay.value))
    roles = ("target", "calibration", "flat")
    return whole.with_inputs(
        **{role: [n for e in exposures for n in e.provenance.inputs[role]] for role in roles}
    )


def _exposures_hdu(
    sightings: Sequence[Sighting], exposures: Sequence[Extraction], added: Coadded
) -> fits.BinTableHDU:
    def column(values: Iterable[float | None], unit: str = "") -> tuple[np.ndarray, str]:
        return np.array(list(values), dtype=float), unit

    seen = [exposure.observation for exposure in exposures]
    barycentric = (
        None if exposure.delay is None else exposure.observation.barycentric_time().mjd
        for exposure in exposures
    )
    return table_hdu(
        "EXPOSURES",
        FILE=(np.array([header_text(each.label) for each in sightings], dtype="S"), ""),
        FIBER=(np.array([each.fiber for each in sightings], np.int32), ""),
        EXPTIME=column((exposure.exposure for exposure in exposures), "s"),
        MJD_AVG=column((s.time and UNIX_EPOCH_MJD + s.time / SECONDS_PER_DAY for s in seen), "d"),
        AIRMASS=column(exposure.airmass for exposure in exposures),
        BARYVEL=column((exposure.velocity for exposure in exposures), "m/s"),
        BARYTIME=column((exposure.delay for exposure in exposures), "s"),
        BMJD_TDB=column(barycentric, "d"),
        LEVEL=column(added.levels),
        USED=(np.array([index not in added.left_out for index in range(len(seen))]), ""),
        REJECTED=(added.rejected.astype(np.int32), ""),
    )


def _warn(message: str) -> None:
    warnings.warn(message, MomosWarning, stacklevel=2)
