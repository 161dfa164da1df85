"""Checking a whole log against its files, before any work, and turning it into a plan."""

import glob
import os
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import astropy.units as u

from momos.errors import MomosError, MomosWarning
from momos.events.exposure import Exposure, open_exposure
from momos.events.observation import ObservationInfo, Site, iso_time, name_key, observation_of
from momos.events.readouts.convert import open_source, unix_microseconds
from momos.events.readouts.source import Setup
from momos.events.table import TICKS_PER_SECOND
from momos.instrument import Instrument
from momos.readers.beam_maps import read_beam_map
from momos.readers.logs import LogRow, read_log
from momos.sources.atlas import BUILT_IN, load_atlas
from momos.spectra.standards import Reference, load_reference

ON_SKY = ("standard", "target", "sky")
_RAW_SUFFIXES = (".bin", ".npy")
#: Seconds by which a log's times may differ from a table's and mean the same.
_SAME_TIME, _SAME_START = 1.5, 120
_MOST_FAULTS_SHOWN = 30


@dataclass(frozen=True)
class Sight:
    """An object in one fiber of an exposure. The fiber is None until the light shows which."""

    name: str
    fiber: int | None
    reference: Path | None = None
    airmass: float | None = None


@dataclass
class Entry:
    """One exposure, from all the rows that name it.

    Attributes
    ----------
    label : str
        What the log calls it.
    kind : str
        "flat", "lamp" or "dark", or "target" for any exposure of the sky.
    conversion : dict, optional
        The options of `momos.convert`, if its photons must be converted first.
    sky : tuple of int, optional
        The fibers on blank sky; None if the log does not say.
    failure : str
        Why it cannot be used, once that is known.
    """

    label: str
    line: int
    kind: str
    paths: tuple[Path, ...]
    seen: ObservationInfo = field(default_factory=ObservationInfo)
    instrument: Instrument | None = None
    conversion: dict | None = None
    atlas: str | Path = "hgar"
    sights: list[Sight] = field(default_factory=list)
    sky: tuple[int, ...] | None = None
    failure: str = ""


@dataclass
class Plan:
    """A night's exposures in the order of its log, its objects, and its standards' true spectra."""

    log: Path
    instrument: Instrument | None
    entries: list[Entry] = field(default_factory=list)
    objects: dict[str, ObservationInfo] = field(default_factory=dict)
    references: dict[Path, Reference] = field(default_factory=dict)
    #: Every file that the log names, which no output may replace.
    inputs: list[Path] = field(default_factory=list)

    def seen(self, entry: Entry, sight: Sight) -> ObservationInfo:
        """Return one object as one exposure saw it."""
        place = self.objects[sight.name]
        return replace(entry.seen, object=sight.name, ra=place.ra, dec=place.dec)


def read_plan(log: Path, instrument: Instrument | None) -> Plan:
    """Return a log's plan, or refuse the log with all its faults.

    A file that exists but is damaged is no fault of the log: only its exposure fails.
    """
    checker = _Checker(Plan(log, instrument, inputs=[log]))
    checker.check()
    if checker.faults:
        faults = [f"Line {line}: {t}" if line else t for line, t in sorted(set(checker.faults))]
        more = len(faults) - _MOST_FAULTS_SHOWN
        shown = faults[:_MOST_FAULTS_SHOWN] + [f"And {more} more."] * (more > 0)
        raise MomosError("\n".join([f"{log} cannot be reduced, and nothing was done.", *shown]))
    return checker.plan


class _Checker:
    """Builds a plan, and gathers the log's faults instead of stopping at the first."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.rows, self.faults = read_log(plan.log)
        self.entries: dict[tuple[tuple[Path, ...], float | None, float | None], Entry] = {}

    def check(self) -> None:
        every_row_read = not self.faults
        on_sky = []
        for row in self.rows:
            with self._at(row):
                entry = self._entry(row)
                on_sky += [(row, entry)] * (row.kind in ON_SKY)
        self.plan.entries = list(self.entries.values())
        carried = (entry.instrument for entry in self.plan.entries if entry.instrument)
        design = self.plan.instrument or next(carried, None)
        sites = (entry.seen.site for entry in self.plan.entries if entry.seen.site)
        site, usual_site = Site.of(self.plan.instrument), next(sites, None)
        for entry in self.plan.entries:
            entry.seen = replace(entry.seen, site=site or entry.seen.site or usual_site)
        for row, entry in on_sky:
            with self._at(row):
                self._add_sights(row, entry, design.shape[0] if design else 1)
        for entry in self.plan.entries:
            if entry.sky and not entry.sights and not self.faults:
                self.faults.append((entry.line, f"No row names an object in {entry.label}."))
        self._place_objects()
        kinds = {row.kind for row in self.rows}
        for wanted in ({"flat"}, {"lamp"}, {"target", "standard"}):
            if every_row_read and not kinds & wanted:
                self.faults.append((0, f"It has no {' or '.join(sorted(wanted))}. Add one."))

    @contextmanager
    def _at(self, row: LogRow) -> Iterator[None]:
        try:
            yield
        except MomosError as error:
            self.faults.append((row.line, str(error)))
        except OSError as error:
            self.faults.append((row.line, f"Cannot read {error.filename}: {error.strerror}."))

    def _find(self, cell: str, *, several: bool = False) -> list[Path]:
        """Return the files that a cell names, relative to the log."""
        folder = self.plan.log.parent
        for spelling in (cell, unicodedata.normalize("NFD", cell), cell.replace("\\", "/")):
            spelling = os.path.expanduser(spelling)
            found = [spelling] if os.path.exists(folder / spelling) else []
            if several and not found:
                found = sorted(glob.glob(spelling, root_dir=folder))
            if found:
                paths = [Path(os.path.realpath(folder / name)) for name in found]
                self.plan.inputs += paths
                return paths
        raise MomosError(f"There is no file {cell}. Paths are relative to the log.")

    def _entry(self, row: LogRow) -> Entry:
        paths = tuple(self._find(row.file, several=True))
        start, end = (
            unix_microseconds(t) / TICKS_PER_SECOND if t else None for t in (row.start, row.end)
        )
        length = row.exptime or (None if end is None or start is None else end - start)
        if length is not None and length <= 0:
            raise MomosError("The exposure ends before it starts.")
        kind = "target" if row.kind in ON_SKY else row.kind
        entry = Entry(row.file, row.line, kind, paths)
        if kind == "lamp" and row.reference:
            built_in = row.reference.lower() in BUILT_IN
            entry.atlas = row.reference.lower() if built_in else self._find(row.reference)[0]
            load_atlas(entry.atlas)
        # A further row of an exposure need not repeat its times.
        same_file = [old for (files, *_), old in self.entries.items() if files == paths]
        old = self.entries.get((paths, start, length))
        old = old or (same_file[-1] if same_file and start is None and length is None else None)
        if old is None:
            if any(path.is_dir() or path.suffix.lower() in _RAW_SUFFIXES for path in paths):
                self._open_raw(entry, row, start, length)
            else:
                self._open_tables(entry, start, length)
            old = next((each for each in self.entries.values() if _overlap(each, entry)), None)
            if old is None:
                return self.entries.setdefault((paths, start, length), entry)
        elif kind == old.kind == "target":
            return old
        raise MomosError(f"{row.file} repeats photons of line {old.line}. Give each exposure once.")

    def _open_raw(
        self, entry: Entry, row: LogRow, start: float | None, length: float | None
    ) -> None:
        """Check a span of raw files. A blank beam map is the nearest one above, or the first."""
        maps = [other for other in self.rows if other.beam_map]
        above = [other for other in maps if other.line <= row.line]
        beam_map = self._find((above[-1:] or maps)[0].beam_map)[0] if maps else None
        ticks = [None if t is None else round(t * TICKS_PER_SECOND) for t in (start, length)]
        setup = Setup(beam_map, self.plan.instrument, ticks[0], ticks[1])
        if beam_map is not None:
            read_beam_map(beam_map, setup.shape)
        elif any(p.suffix.lower() == ".bin" or any(p.glob("*.bin")) for p in entry.paths):
            raise MomosError("Gen2 files need their beam map. Name it in a column beam_map.")
        entry.label += f" from {iso_time(start).removesuffix('.000000')}" if start else ""
        entry.conversion = {
            "beam_map": beam_map,
            "start": start,
            "exptime": length and length * u.s,
        }
        try:
            source = open_source(entry.paths, setup)
        except MomosError as error:
            entry.failure = str(error)
            return
        span = setup.span(source.extent)
        if not span.overlaps(source.extent):
            raise MomosError(f"{row.file} covers {source.extent}, and not the {span}.")
        entry.paths = tuple(source.paths) or entry.paths
        self.plan.inputs += entry.paths
        times = (span.start / TICKS_PER_SECOND, span.stop / TICKS_PER_SECOND)
        # A Gen3 clock that was never set counts from 1970.
        if start is not None or times[0] > 2**36 / TICKS_PER_SECOND:
            entry.seen = ObservationInfo(start=times[0], end=times[1])

    def _open_tables(self, entry: Entry, start: float | None, length: float | None) -> None:
        """Read what tables say. The log's times choose a part of them, or else date them."""
        try:
            exposure = open_exposure(entry.paths)
            tables = exposure if entry.kind == "target" else _without_pointing(exposure)
            entry.seen, entry.instrument = observation_of(tables), exposure.instrument
        except MomosError as error:
            entry.failure = str(error)
            return
        first = exposure.start
        if start is None:
            return
        inside = (
            length and first - _SAME_TIME <= start <= first + exposure.span + _SAME_TIME - length
        )
        if inside and length and length < exposure.span - _SAME_TIME:
            entry.label += f" from {iso_time(start).removesuffix('.000000')}"
            entry.conversion = {"start": start, "exptime": length * u.s}
            entry.seen = replace(entry.seen, start=start, end=start + length)
        elif entry.seen.start is None or abs(start - first) > _SAME_START:
            if entry.seen.start is not None:
                _warn(
                    f"{entry.label} says that it starts at {iso_time(first)[:19]}, but the log's "
                    f"{iso_time(start)[:19]} is used. Both should be in UTC."
                )
            entry.seen = replace(entry.seen, start=start, end=start + exposure.span)

    def _add_sights(self, row: LogRow, entry: Entry, fibers: int) -> None:
        is_sky = row.kind == "sky" or (row.object.lower() == "sky" and row.fibers is not None)
        held, sky = ((), row.fibers or row.sky) if is_sky else (row.fibers, row.sky)
        if is_sky and not sky:
            raise MomosError("A row of sky must say which fibers, in the column fiber.")
        if (last := max([*(held or ()), *(sky or ()), 0])) >= fibers:
            raise MomosError(
                f"There is no fiber {last}: the instrument has {fibers}, counted from 0."
            )
        if sky is not None:
            entry.sky = tuple(sorted({*(entry.sky or ()), *sky}))
        name = row.object or entry.seen.object or Path(row.file).stem or row.file
        reference = self._reference(row, name) if row.kind == "standard" else None
        for fiber in [0 if fibers == 1 else None] if held is None else held:
            entry.sights.append(Sight(name, fiber, reference, row.airmass))
        taken = [*(sight.fiber for sight in entry.sights), *(entry.sky or ())]
        if None in taken and len(entry.sights) > 1:
            raise MomosError(f"{row.file} is in line {entry.line} too. Give each row its fiber.")
        if len(set(taken)) < len(taken):
            raise MomosError(f"A fiber of {row.file} is named twice. Each holds one object or sky.")
        if None in taken and len(taken) > fibers:
            raise MomosError("Every fiber is named as sky, so none is left for the object.")

    def _reference(self, row: LogRow, name: str) -> Path:
        """Load a standard's true spectrum, which any row of that star may name."""
        cells = [row.reference, *(other.reference for other in self.rows if other.object == name)]
        if not any(cells):
            raise MomosError(f"The standard {name} needs its true spectrum, as its reference.")
        path = self._find(next(filter(None, cells)))[0]
        if path not in self.plan.references:
            self.plan.references[path] = load_reference(path)
        return path

    def _place_objects(self) -> None:
        """Give each object the coordinates that the log gives it, or else that a table does."""
        objects = self.plan.objects
        for entry in self.plan.entries:
            for sight in entry.sights:
                objects.setdefault(sight.name, ObservationInfo(sight.name))
        for row in self.rows:
            unnamed = (
                e.sights[0].name for e in self.plan.entries if e.line == row.line and e.sights
            )
            name = row.object or next(unnamed, "")
            if name in objects and row.ra is not None:
                here = ObservationInfo(name, row.ra, row.dec)
                if difference := objects[name].differs_from(here):
                    fault = f"{name} is at two {difference}. Correct one, or rename it."
                    self.faults.append((row.line, fault))
                objects[name] = here if objects[name].ra is None else objects[name]
        for entry in self.plan.entries:
            for sight in entry.sights:
                if objects[sight.name].ra is None:
                    objects[sight.name] = ObservationInfo(sight.name, entry.seen.ra, entry.seen.dec)
            if len(entry.sights) == 1:
                _compare_with_header(entry, objects[entry.sights[0].name])
        spellings: dict[str, ObservationInfo] = {}
        for name, place in objects.items():
            first = spellings.setdefault(name_key(name), place)
            if first is not place and not first.differs_from(place):
                _warn(
                    f"{first.object!r} and {name!r} are kept apart. To add them, spell them alike."
                )


def _without_pointing(exposure: Exposure) -> Exposure:
    tables = tuple(replace(table, pointing=(None, None, None)) for table in exposure.tables)
    return replace(exposure, tables=tables)


def _overlap(one: Entry, other: Entry) -> bool:
    """Return whether two exposures share photons."""
    if not set(one.paths) & set(other.paths):
        return False
    if one.conversion is None or other.conversion is None:
        return True
    times = [one.seen.start, one.seen.end, other.seen.start, other.seen.end]
    start, end, other_start, other_end = (time or 0 for time in times)
    return min(end, other_end) - max(start, other_start) > 1e-3


def _compare_with_header(entry: Entry, logged: ObservationInfo) -> None:
    """Let the log win, unless a table's name and place both say that it is of another object."""
    names = replace(entry.seen, ra=None, dec=None).differs_from(logged)
    places = replace(entry.seen, object=None).differs_from(logged)
    if names and places:
        entry.failure = (
            f"Its header and the log give different objects: {names}, at {places}. Check the "
            "file's name in the log."
        )
    elif places or (names and entry.seen.ra is None):
        _warn(f"The header of {entry.label} and the log give {places or names}. The log is used.")


def _warn(message: str) -> None:
    warnings.warn(message, MomosWarning, stacklevel=2)
