"""A night's calibrations: which flat, dark and lamp make each, and which serves each exposure."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from momos.calibration.calibrate import calibrate
from momos.calibration.verdict import Grade, judge
from momos.events.observation import ObservationInfo
from momos.parallel.workers import Workers
from momos.reduction.night.jobs import Facts, Job, Outcome, stamps
from momos.reduction.night.plan import Entry
from momos.reduction.night.workshop import Workshop

#: Flats, or darks, that follow one another within these seconds are one exposure.
_SAME_SERIES = 300
#: A flat is given up after it has failed with this many lamps.
_MOST_TRIES = 3

#: Exposures that are used as one.
Series = tuple[Entry, ...]


@dataclass(frozen=True)
class NightCalibration:
    """A calibration that was made, with the exposures that made it."""

    flat: Series
    lamp: Entry
    dark: Series
    outcome: Outcome

    @property
    def label(self) -> str:
        """What to call it."""
        return f"{_label(self.flat)} with {self.lamp.label}"

    @property
    def path(self) -> Path:
        """Its file."""
        return self.outcome.paths[0]


def distance(one: Entry, others: Iterable[Entry]) -> tuple[float, int]:
    """Return the seconds to the nearest of some exposures, and then the rows of the log."""

    def gap(first: ObservationInfo, second: ObservationInfo) -> float:
        if not (first.start and first.end and second.start and second.end):
            return float("inf")
        return max(first.start - second.end, second.start - first.end, 0)

    return min((gap(one.seen, other.seen), abs(other.line - one.line)) for other in others)


def nearest(entry: Entry, made: Sequence[NightCalibration]) -> NightCalibration:
    """Return the calibration with the nearest lamp, then flat, that is sound where it is needed."""
    needed = {sight.fiber for sight in entry.sights} | set(entry.sky or ())

    def remoteness(calibration: NightCalibration) -> tuple:
        failed = set(calibration.outcome.facts["failed_fibers"])
        unsound = len(failed if None in needed else failed & needed)
        return unsound, distance(entry, [calibration.lamp]), distance(entry, calibration.flat)

    return min(made, key=remoteness)


def calibrate_night(shop: Workshop, resids: Path | None) -> list[NightCalibration]:
    """Fit each flat once, with its nearest lamp, and solve every other lamp on its nearest flat."""
    darks = _series(shop, "dark")
    flats = _series(shop, "flat")
    made = _fit_flats(shop, flats, darks, resids)
    # One bad exposure must not take its whole series with it.
    spoilt = [flat for flat in flats if len(flat) > 1 and flat[0].failure]
    for entry in (entry for flat in spoilt for entry in flat):
        entry.failure = ""
    made += _fit_flats(shop, [(entry,) for flat in spoilt for entry in flat], darks, resids)
    made += _solve_lamps(shop, made, [dark for dark in darks if not dark[0].failure])
    for calibration in made:
        shop.note(calibration.label, calibration.outcome.warnings)
    return made


def _fit_flats(
    shop: Workshop, flats: list[Series], darks: list[Series], resids: Path | None
) -> list[NightCalibration]:
    """Try each flat with its nearest lamps in turn, and at last without its dark."""
    tries: list[list[tuple[Entry, Series]]] = []
    for flat in flats:
        lamps = sorted(shop.usable("lamp"), key=lambda lamp: distance(lamp, flat))[:_MOST_TRIES]
        dark = min(darks, key=lambda dark: distance(flat[0], dark), default=())
        tries.append([(lamp, dark) for lamp in lamps] + [(lamp, ()) for lamp in lamps[:1] if dark])
    made: dict[int, NightCalibration] = {}
    failures: dict[int, str] = {}
    while waiting := [i for i in range(len(flats)) if tries[i] and i not in made]:
        pairs = [tries[index].pop(0) for index in waiting]
        jobs = [
            _job(shop, flats[i], lamp, flat=_tables(flats[i]), dark=_tables(dark), resids=[resids])
            for i, (lamp, dark) in zip(waiting, pairs, strict=True)
        ]
        outcomes = shop.run("Fitting flats", jobs)
        for index, (lamp, dark), outcome in zip(waiting, pairs, outcomes, strict=True):
            if outcome.failure:
                failures.setdefault(index, f"With the lamp {lamp.label}: {outcome.failure}")
                continue
            made[index] = NightCalibration(flats[index], lamp, dark, outcome)
            if darks and not dark:
                _blame(
                    min(darks, key=lambda dark: distance(flats[index][0], dark)), failures[index]
                )
    for index in failures.keys() - made.keys():
        for entry in flats[index]:
            entry.failure = failures[index]
    return [made[index] for index in sorted(made)]


def _solve_lamps(
    shop: Workshop, fitted: list[NightCalibration], darks: list[Series]
) -> list[NightCalibration]:
    """Solve each other lamp on its nearest flat, with its own nearest dark if that works."""
    waiting = []
    for lamp in shop.usable("lamp") if fitted else []:
        first = min(fitted, key=lambda first: distance(lamp, first.flat))
        dark = min(darks, key=lambda dark: distance(lamp, dark), default=())
        if first.lamp is not lamp:
            waiting.append((lamp, first, () if dark is first.dark else dark))
    made = []
    failures: dict[str, tuple[Series, str]] = {}
    while tries := waiting:
        waiting = []
        jobs = [
            _job(shop, first.flat, lamp, reuse=[first.path], dark=_tables(dark))
            for lamp, first, dark in tries
        ]
        for (lamp, first, dark), outcome in zip(
            tries, shop.run("Solving lamps", jobs), strict=True
        ):
            if not outcome.failure:
                made.append(NightCalibration(first.flat, lamp, dark or first.dark, outcome))
                _blame(*failures.get(lamp.label, ((), "")))
            elif dark:
                waiting.append((lamp, first, ()))
                failures[lamp.label] = dark, outcome.failure
            elif all(each.lamp is not lamp for each in fitted):
                lamp.failure = outcome.failure
    return made


def _blame(dark: Series, cause: str) -> None:
    for entry in dark:
        entry.failure = f"The calibration works only without it. {cause}"


def _series(shop: Workshop, kind: str) -> list[Series]:
    """Group the exposures of one kind that were taken one after another."""
    groups: list[Series] = []
    previous: Entry | None = None
    for entry in sorted(shop.plan.entries, key=lambda entry: entry.seen.start or 0):
        if entry.kind == kind and entry.failure:
            continue
        if entry.kind == kind:
            end = previous.seen.end if previous and previous.kind == kind else None
            follows = end and entry.seen.start and entry.seen.start - end < _SAME_SERIES
            groups.append((*groups.pop(), entry) if follows else (entry,))
        previous = entry
    return groups


def _label(series: Series) -> str:
    return series[0].label + f" (and {len(series) - 1} more)" * (len(series) > 1)


def _tables(series: Series) -> list[Path]:
    return [path for entry in series for path in entry.paths]


def _job(shop: Workshop, series: Series, lamp: Entry, **inputs: Sequence[Path | None]) -> Job:
    """Return the job of one calibration. `inputs` are files for the arguments of `calibrate`."""
    files = {"lamp": lamp.paths, **inputs}
    files = {role: paths for role, given in files.items() if (paths := list(filter(None, given)))}
    options = {role: paths if len(paths) > 1 else paths[0] for role, paths in files.items()}
    read = [path for paths in files.values() for path in paths if path]
    read += [lamp.atlas] if isinstance(lamp.atlas, Path) else []
    place = shop.place("calibrations", lamp.label, _label(series), list(files))
    given = {**options, "atlas": lamp.atlas, "instrument": shop.plan.instrument}
    return shop.job(
        place, [stamps(read), str(lamp.atlas)], _calibrate, given, place.with_suffix(".fits")
    )


def _calibrate(given: dict[str, Any], output: Path, workers: Workers) -> tuple[list[Path], Facts]:
    running: dict = {"threads": workers.threads, "progress": workers.progress}
    calibration = calibrate(**given, output=output, overwrite=True, **running)
    verdict = judge(calibration)
    grades = [max(finding.grade for finding in fiber) for fiber in verdict.findings]
    shifts = [
        s.shift
        for s, grade in zip(calibration.solutions, grades, strict=True)
        if grade < Grade.FAIL
    ]
    return [output], {
        "grade": int(verdict.grade),
        "headline": verdict.headline,
        "reasons": verdict.reasons,
        "failed_fibers": [fiber for fiber, grade in enumerate(grades) if grade is Grade.FAIL],
        "shift": float(sum(shifts) / len(shifts)) if shifts else None,
    }
