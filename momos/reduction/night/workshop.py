"""What the stages of a night share: its plan, its folders, and what has been said so far."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from momos.events.readouts.convert import convert
from momos.instrument import Instrument
from momos.parallel.workers import Workers
from momos.reduction.night.jobs import Facts, Job, Outcome, digest, run_jobs, safe_name, stamps
from momos.reduction.night.plan import Entry, Plan

_LONGEST_STEM = 60


@dataclass
class Workshop:
    """One run of a night.

    Attributes
    ----------
    folder : Path
        Where the results go. What leads up to them is in its subfolder ``work``.
    notes : list of (str, str)
        Each warning, after the label of the exposure or the name of the object that it is of.
    done, kept : int
        The jobs that this run did, and those that it found done.
    """

    plan: Plan
    folder: Path
    workers: Workers
    notes: list[tuple[str, str]] = field(default_factory=list)
    done: int = 0
    kept: int = 0

    def open(self) -> None:
        """Make the folders."""
        for part in ("tables", "calibrations", "exposures", "objects"):
            (self.folder / "work" / part).mkdir(parents=True, exist_ok=True)

    def place(self, part: str, name: str, *identity: object) -> Path:
        """Return a path, with no suffix, that is one job's own from run to run."""
        stem = safe_name(re.sub(r"\.(h5|hdf5|npy|bin)\b", "", name), _LONGEST_STEM)
        return (
            self.folder / "work" / part / f"{stem.replace('.', '_')}-{digest(name, identity)[:8]}"
        )

    def job(
        self, place: Path, depends_on: object, work: Callable[..., tuple], *given: object
    ) -> Job:
        """Return the job of calling ``work(*given, workers)``, with its record at `place`."""
        instrument = self.plan.instrument and self.plan.instrument.to_toml()
        key = digest(place, depends_on, instrument)
        return Job(place.with_suffix(".json"), key, partial(work, *given))

    def run(self, step: str, jobs: Sequence[Job]) -> list[Outcome]:
        """Run jobs side by side."""
        outcomes = run_jobs(step, jobs, self.workers)
        self.done += sum(outcome.fresh for outcome in outcomes)
        self.kept += sum(not outcome.fresh for outcome in outcomes)
        return outcomes

    def note(self, subject: str, texts: Sequence[str]) -> None:
        """Keep warnings about an exposure, an object or, with no subject, the night."""
        self.notes += [(subject, text) for text in texts if (subject, text) not in self.notes]

    def usable(self, kind: str) -> list[Entry]:
        """Return the exposures of one kind that have not failed."""
        return [entry for entry in self.plan.entries if entry.kind == kind and not entry.failure]

    def convert_raw(self) -> None:
        """Give each span of raw files its photon table."""
        entries = [e for e in self.plan.entries if e.conversion is not None and not e.failure]
        jobs = []
        for entry in entries:
            options = entry.conversion or {}
            place = self.place("tables", entry.label, options.get("exptime"))
            read = stamps([*entry.paths, *filter(None, [options.get("beam_map")])])
            given = entry.paths, place.with_suffix(".h5"), options, self.plan.instrument
            jobs.append(self.job(place, [read, options], _convert, *given))
        for entry, outcome in zip(entries, self.run("Converting raw files", jobs), strict=True):
            self.note(entry.label, outcome.warnings)
            entry.paths, entry.failure = tuple(outcome.paths), outcome.failure


def _convert(
    raw: Sequence[Path], table: Path, options: dict, instrument: Instrument | None, workers: Workers
) -> tuple[Sequence[Path], Facts]:
    running: dict = {"threads": workers.threads, "progress": workers.progress}
    return convert(
        raw, table, instrument=instrument, overwrite=True, **options, **running
    ).paths, {}
