"""The stages of a night in their order, and what came of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from momos.calibration.verdict import Grade
from momos.errors import MomosError
from momos.instrument import Instrument, InstrumentLike
from momos.parallel.workers import Workers
from momos.readers.tables import read_numbers
from momos.reduction.night.calibrations import NightCalibration, calibrate_night
from momos.reduction.night.exposures import NightExposure, extract_night
from momos.reduction.night.jobs import Facts, Outcome, collected_warnings
from momos.reduction.night.objects import (
    FluxScale,
    add_objects,
    file_names,
    is_objects_file,
    scale_flux,
)
from momos.reduction.night.plan import Plan, read_plan
from momos.reduction.night.workshop import Workshop
from momos.spectra.extinction import load_curve
from momos.storage.atomic import PathLike, check_output

PAGE = "index.html"
#: What marks a night's page, which a later run may replace.
PAGE_MARK = "momos reduce"
_PAGE_HEAD_BYTES = 1000
#: A spectrum that moves by less than this is steady.
_STEADY_PIXELS = 0.2


@dataclass(frozen=True)
class NightObject:
    """One object's verdict, with its reasons. It has a `path` and `facts` unless it failed."""

    name: str
    grade: Grade
    reasons: list[str]
    path: Path | None
    facts: Facts

    @property
    def verdict(self) -> str:
        """The grade in words."""
        return ("good", "use with care", "do not trust" if self.path else "no spectrum")[self.grade]


@dataclass(frozen=True, eq=False, repr=False)
class Night:
    """What `momos.reduce` made of a night.

    Attributes
    ----------
    spectra : dict
        The path of each object's spectrum, by its name in the log.
    verdicts : dict
        For every object, "good", "use with care", "do not trust" or "no spectrum".
    failed : dict
        Why each exposure that could not be used failed, by its file in the log.
    warnings : list of str
        Every warning, after the exposure or the object that it is of.
    page : pathlib.Path
        The page that shows the night.
    """

    plan: Plan
    page: Path
    objects: list[NightObject]
    calibrations: list[NightCalibration]
    exposures: list[NightExposure]
    scale: FluxScale
    failed: dict[str, str]
    notes: list[tuple[str, str]]
    #: The jobs that this run did, and those that it found done.
    jobs: tuple[int, int]

    def __repr__(self) -> str:
        return f"<Night: {len(self.spectra)} spectra, {len(self.failed)} exposures failed>"

    @property
    def spectra(self) -> dict[str, Path]:  # noqa: D102
        return {each.name: each.path for each in self.objects if each.path}

    @property
    def verdicts(self) -> dict[str, str]:  # noqa: D102
        return {each.name: each.verdict for each in self.objects}

    @property
    def warnings(self) -> list[str]:  # noqa: D102
        subjects: dict[str, list[str]] = {}
        for subject, text in self.notes:
            subjects.setdefault(text, []).append(subject)
        named = {text: ", ".join(filter(None, own)) for text, own in subjects.items()}
        return [f"{subject}: {text}" if subject else text for text, subject in named.items()]


def run_night(
    log: PathLike,
    output: PathLike,
    *,
    instrument: InstrumentLike | None,
    resids: PathLike | None,
    extinction: PathLike | None,
    overwrite: bool,
    workers: Workers,
) -> Night:
    """Check a night, and do what is not yet done of it. The options are those of `momos.reduce`."""
    folder = Path(output).expanduser().resolve()
    with collected_warnings() as said:
        design = None if instrument is None else Instrument.load(instrument).nominal()
        curve = None if extinction is None else load_curve(Path(extinction).expanduser().resolve())
        pixels = None if resids is None else Path(resids).expanduser().resolve()
        if pixels is not None:
            read_numbers(pixels)
        plan = read_plan(Path(log).expanduser(), design)
        paths = file_names(plan.objects, folder, plan.inputs)
        shop = Workshop(plan, folder, workers)
        _check_folder(shop, list(paths.values()), overwrite)
        shop.convert_raw()
        calibrations = calibrate_night(shop, pixels)
        exposures = extract_night(shop, calibrations)
        scale = scale_flux(shop, exposures, curve)
        outcomes = add_objects(shop, exposures, scale, paths)
    shop.note("", said)
    failed = {entry.label: entry.failure for entry in plan.entries if entry.failure}
    for name, outcome in outcomes.items():
        shop.note(name, outcome.warnings)
        own = [s.label for e in exposures for s in e.sightings if s.seen.object == name]
        lost = outcome.facts.get("left_out", [(label, outcome.failure) for label in own])
        for label, cause in lost:
            failed.setdefault(label, f"It is left out of {name}: {cause.removesuffix('.')}.")
    _note_flexure(shop, calibrations, exposures)
    _note_omissions(shop, exposures, {p for outcome in outcomes.values() for p in outcome.paths})
    objects = [_judge(shop, name, outcomes.get(name), exposures, failed) for name in plan.objects]
    jobs = shop.done, shop.kept
    return Night(
        plan, folder / PAGE, objects, calibrations, exposures, scale, failed, shop.notes, jobs
    )


def _check_folder(shop: Workshop, spectra: list[Path], overwrite: bool) -> None:
    """Make the folder, refusing to replace files in it that no night wrote."""
    folder, page = shop.folder, shop.folder / PAGE
    if any(path.is_relative_to(folder / "work") for path in shop.plan.inputs):
        raise MomosError(f"The log names files in {folder / 'work'}. Choose another folder.")
    try:
        if folder.is_dir():
            for path in spectra:
                check_output(path, overwrite=overwrite or is_objects_file(path))
            check_output(page, overwrite=overwrite or _is_page(page), inputs=shop.plan.inputs)
        shop.open()
    except OSError as error:
        raise MomosError(
            f"Cannot make the folder {folder}: {error.strerror}. Check it and its permissions."
        ) from error


def _is_page(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as page:
        return f'content="{PAGE_MARK}"'.encode() in page.read(_PAGE_HEAD_BYTES)


def _note_flexure(
    shop: Workshop, calibrations: Sequence[NightCalibration], exposures: Sequence[NightExposure]
) -> None:
    """Warn of exposures that show no airglow, in a night whose spectrum is seen to move."""
    lamps = [each.outcome.facts["shift"] for each in calibrations]
    sky = [each.outcome.facts["shift"] for each in exposures]
    lamps, sky = ([shift for shift in shifts if shift is not None] for shifts in (lamps, sky))
    moved = max([max(lamps, default=0) - min(lamps, default=0), *map(abs, sky)])
    for exposure in exposures:
        if exposure.outcome.facts["shift"] is None and moved > _STEADY_PIXELS:
            text = (
                "There is too little airglow to follow, so the wavelengths are the nearest lamp's, "
                f"though the spectrum moved by {moved:.1f} pixels during the night."
            )
            shop.note(exposure.entry.label, [text])


def _note_omissions(shop: Workshop, exposures: Sequence[NightExposure], written: set[Path]) -> None:
    for exposure in exposures:
        if not exposure.outcome.facts["sky"] and exposure.entry.sky is None:
            text = (
                "No fiber holds sky, so the sky's light stays in the spectrum. In the log's column "
                "sky, name the fibers that do, or write none to accept that."
            )
            shop.note(exposure.entry.label, [text])
    for path in sorted(set(shop.folder.glob("*.fits")) - written):
        if is_objects_file(path):
            shop.note("", [f"{path.name} is left from an earlier run, and is no part of this one."])


def _judge(
    shop: Workshop,
    name: str,
    outcome: Outcome | None,
    exposures: Sequence[NightExposure],
    failed: dict[str, str],
) -> NightObject:
    """Give an object the worst grade of all that went into it."""
    labels = [e.label for e in shop.plan.entries if any(sight.name == name for sight in e.sights)]
    reasons = [f"{label} failed. {failed[label]}" for label in labels if label in failed]
    if outcome is None or outcome.failure:
        return NightObject(name, Grade.FAIL, reasons, None, {})
    grade, subjects = Grade.PASS, {name, "flux", *labels}
    left_out = {label for label, _ in outcome.facts["left_out"]}
    for exposure in exposures:
        own = {s.fiber for s in exposure.sightings if s.seen.object == name}
        if own and exposure.entry.label not in left_out:
            facts = exposure.calibration.outcome.facts
            if own.union(exposure.outcome.facts["sky"]) & set(facts["failed_fibers"]):
                grade = Grade.FAIL
            if facts["grade"]:
                reasons.append(f"{facts['headline']}: {exposure.calibration.label}.")
    reasons += [text for subject, text in shop.notes if subject in subjects]
    standards = {s.label for e in exposures for s in e.sightings if s.reference} - subjects
    warned = [
        subject for subject, text in shop.notes if subject in standards and text not in reasons
    ]
    reasons += [f"The standard in {label} was warned of." for label in warned]
    grade = max(grade, Grade.CAUTION if reasons else Grade.PASS)
    return NightObject(name, grade, list(dict.fromkeys(reasons)), outcome.paths[0], outcome.facts)
