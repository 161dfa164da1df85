"""From a readout's files to a photon table, and back."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import h5py

from momos.errors import MomosError, MomosWarning
from momos.events.readouts.export import WRITERS, write_raw
from momos.events.readouts.gaps import lost_time, store_gaps
from momos.events.readouts.gen2 import Gen2Source
from momos.events.readouts.gen3 import Gen3Source
from momos.events.readouts.source import EventSource, Ledger, Setup, TimeSpan, not_covered
from momos.events.readouts.tables import TableSource
from momos.events.rows import TABLE
from momos.events.table import LARGEST_ATTRIBUTE, TICKS_PER_SECOND
from momos.events.writing import TableHeader, segment_paths, segment_times, write_table
from momos.instrument.instrument import Instrument, InstrumentLike
from momos.parallel.workers import Progress, Workers
from momos.storage.atomic import PathLike, atomic_outputs, check_output
from momos.storage.formats import Provenance, check_suffix, input_files
from momos.units import positive_value

if TYPE_CHECKING:
    from astropy.time import Time

#: Every kind of file that holds photons. The first that owns a file reads it.
SOURCES: tuple[type[EventSource], ...] = (Gen2Source, Gen3Source, TableSource)
MAX_EXPTIME = 1e6

#: What `Conversion.counts` holds, and how to say it.
COUNTED = {
    "lost_packets": "packet(s) lost",
    "missing_seconds": "second(s) missing",
    "cut_words": "file(s) cut short",
    "strays": "packet(s) or word(s) left out for an impossible time",
    "repeated_packets": "packet(s) left out as repeats",
    "headless_words": "word(s) skipped for want of a header",
    "off_map": "photon(s) left out as off the beam map",
    "flagged": "photon(s) left out from flagged pixels",
    "positive": "photon(s) of positive phase",
    "clock_wraps": "wrap(s) of the clock, undone",
}
#: These do no harm, so they give no warning.
_HARMLESS = ("flagged", "positive", "clock_wraps")
#: Noise gives a few positive phases. More than this share have wrapped round.
_POSITIVE_SHARE = 0.01
#: Unpacking and compressing each take this many threads at most, since one thread writes.
_MAX_THREADS = 4


@dataclass(frozen=True, eq=False)
class Conversion:
    """A converted exposure, which stands in for its file or files in any function of momos.

    Attributes
    ----------
    paths : tuple of pathlib.Path
        The files written: one photon table, unless the span is longer than 4294 s.
    photons : int
        The photons in all of them.
    start : float
        Unix seconds.
    exptime, live_time : Quantity
        The span's length, and what is left of it without the time lost, as a mean over pixels.
    counts : mapping
        The numbers of ``lost_packets``, ``missing_seconds``, ``cut_words``, ``strays``,
        ``repeated_packets``, ``headless_words`` and ``clock_wraps``, and of photons that are
        ``off_map``, ``flagged`` or ``positive``.
    """

    paths: tuple[Path, ...]
    photons: int
    start: float
    exptime: u.Quantity
    live_time: u.Quantity
    counts: Mapping[str, int]

    def __fspath__(self) -> str:
        if len(self.paths) > 1:
            raise MomosError(f"This exposure is {len(self.paths)} files, not one. Use its .paths.")
        return os.fspath(self.paths[0])


def convert(
    raw: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    beam_map: PathLike | None = None,
    start: "str | float | datetime | Time | None" = None,
    exptime: u.Quantity | None = None,
    instrument: InstrumentLike | None = None,
    add_baseline: bool = False,
    to: str | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Conversion:
    """Write the photons of a MazinLab readout's files as a photon table, with phases in degrees.

    Parameters
    ----------
    raw : path-like, or a list of these
        Gen2 ``.bin`` files, Gen3 ``.npy`` files or photon tables, or folders of one such kind.
    output : path-like
        The HDF5 file. A span longer than 4294 s becomes files of an hour each, named as
        ``night_000.h5``, ``night_001.h5`` for ``night.h5``.
    beam_map : path-like, optional
        A text file with rows of ``resID flag x y``. Gen2 files need one. Without one, a Gen3
        file's channel n is pixel n.
    start : str, float, datetime or Time, optional
        The start of the span, as ISO text in UTC or as Unix seconds. By default it is where the
        photons begin. Gen3 files hold no date, and take theirs from this.
    exptime : Quantity, optional
        The length of the span. By default it runs to where the photons end.
    instrument : Instrument, str or path-like, optional
        The instrument, which the table then carries, with its dead time and its site.
    add_baseline : bool
        Whether to add each Gen2 photon's baseline, less the median of all, to its phase, as the
        MKID Pipeline does by default.
    to : {"gen2", "gen3"}, optional
        Write that readout's files and their beam map instead, into the folder `output`.
    overwrite : bool
        Whether to replace existing files.
    threads : int, optional
        Threads to use; by default one for each core.
    progress : callable, optional
        Called as ``progress(step, done, total)``.

    Returns
    -------
    Conversion

    Warns
    -----
    MomosWarning
        If time or photons were lost. The table records the time, so that rates stay right.
    """
    workers = Workers(min(Workers(threads).thread_count, _MAX_THREADS), progress=progress)
    if to is not None and to not in WRITERS:
        raise MomosError(f"`to` must be {' or '.join(WRITERS)}, not {to!r}.")
    setup = Setup(
        None if beam_map is None else Path(beam_map).expanduser(),
        None if instrument is None else Instrument.load(instrument),
        None if start is None else unix_microseconds(start),
        None if exptime is None else _length(exptime),
        bool(add_baseline),
    )
    given, output = _listed(raw), Path(output).expanduser()
    source = open_source(given, setup)
    span = _span(source, setup)
    total = Ledger()
    if to is not None:
        paths = write_raw(source, span, output, to, total, workers, overwrite=overwrite)
    else:
        inputs = {"raw": [str(path) for path in given]}
        inputs |= input_files(beam_map=beam_map, instrument=instrument)
        protected = [*source.paths, *(name for names in inputs.values() for name in names)]
        check_suffix(output, "hdf5")
        paths = segment_paths(output, len(segment_times(span.length / TICKS_PER_SECOND)))
        for path in paths:
            check_output(path, overwrite=overwrite, inputs=protected)
        provenance = Provenance(inputs, {"from": source.kind, "add_baseline": setup.add_baseline})
        with atomic_outputs(paths, overwrite=overwrite) as temporaries:
            _write_tables(source, span, temporaries, provenance, total, workers)
    lost = lost_time(total, int(source.beam_map.good.sum()))
    result = Conversion(
        paths=tuple(paths),
        photons=total.counts["photons"],
        start=span.start / TICKS_PER_SECOND,
        exptime=span.length / TICKS_PER_SECOND * u.s,
        live_time=(span.length - lost) / TICKS_PER_SECOND * u.s,
        counts={name: int(total.counts[name]) for name in COUNTED},
    )
    _warn_of_losses(result, given[0])
    return result


def open_source(paths: Iterable[Path], setup: Setup) -> EventSource:
    """Return the source that reads some files, or the files in some folders."""
    owners: dict[type[EventSource], dict[Path, Path]] = {}
    try:
        for given in paths:
            for kind, path in _owned_in(given) if given.is_dir() else [(_owner(given), given)]:
                owners.setdefault(kind, {}).setdefault(path.resolve(), path)
        if len(owners) > 1:
            raise MomosError(
                f"There are {' and '.join(kind.kind for kind in owners)} among the files given. "
                "Convert one kind at a time."
            )
        ((kind, files),) = owners.items()
        return kind(list(files.values()), setup)
    except OSError as error:
        raise MomosError(
            f"Cannot read {error.filename}: {error.strerror}. Check the path."
        ) from error


def unix_microseconds(time: "str | float | datetime | Time") -> int:
    """Return a time given as ISO text, in UTC unless it says otherwise, or as Unix seconds."""
    moment = getattr(time, "unix", time)
    if isinstance(moment, u.Quantity) and moment.unit.is_equivalent(u.s):
        moment = moment.to_value(u.s)
    # Eight bare digits are a date such as 20181218, and not a time in 1970.
    if isinstance(moment, str) and not re.fullmatch(r"(?!\d{8}$)[\d.e+]+", moment.strip()):
        with suppress(ValueError):
            moment = datetime.fromisoformat(moment.strip().upper().removesuffix("UTC").strip())
    if isinstance(moment, datetime):
        moment = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
        moment = moment / timedelta(seconds=1)
    with suppress(TypeError, ValueError):
        if 0 <= float(moment) < LARGEST_ATTRIBUTE:
            return round(float(moment) * TICKS_PER_SECOND)
    raise MomosError(
        f"`start` is {time!r}. Give a time in UTC as 2018-12-18T11:07:20, or Unix seconds."
    )


def _length(exptime: u.Quantity) -> int:
    return max(1, round(min(positive_value(exptime, u.s, "exptime"), 1e12) * TICKS_PER_SECOND))


def _listed(raw: object) -> list[Path]:
    raw = getattr(raw, "paths", raw)
    if isinstance(raw, str | os.PathLike):
        return [Path(raw).expanduser()]
    paths = [p for item in raw for p in _listed(item)] if isinstance(raw, Iterable) else []
    if not paths:
        raise MomosError("No raw file was given. Give the path of a file or a folder, or a list.")
    return paths


def _owner(path: Path) -> type[EventSource]:
    path.stat()
    for kind in SOURCES:
        if kind.owns(path):
            return kind
    raise MomosError(f"{path} holds no photons that momos can read. Give {_kinds()}.")


def by_numbers(path: Path) -> str:
    """Return a key that puts file names in order, with 9 before 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)


def _owned_in(folder: Path) -> list[tuple[type[EventSource], Path]]:
    """Return a folder's raw files in the order of their names, or else its photon tables."""
    files = sorted(
        (p for p in folder.iterdir() if p.is_file() and p.name[0] != "."), key=by_numbers
    )
    for kind in SOURCES:
        if found := [(kind, path) for path in files if kind.owns(path)]:
            return found
    raise MomosError(f"The folder {folder} holds no {_kinds()}. Check the path.")


def _kinds() -> str:
    return " or ".join(kind.kind for kind in SOURCES)


def _span(source: EventSource, setup: Setup) -> TimeSpan:
    span = setup.span(source.extent)
    if not span.overlaps(source.extent):
        raise not_covered(source.extent)
    if span.length > MAX_EXPTIME * TICKS_PER_SECOND:
        raise MomosError(
            f"The span is {span}, past the limit of {MAX_EXPTIME:g} s. Choose a part of it with "
            "`start` and `exptime`."
        )
    return span


def _write_tables(
    source: EventSource,
    span: TimeSpan,
    paths: list[Path],
    provenance: Provenance,
    total: Ledger,
    workers: Workers,
) -> None:
    for path, times in zip(paths, segment_times(span.length / TICKS_PER_SECOND), strict=True):
        part = TimeSpan(*(span.start + round(time * TICKS_PER_SECOND) for time in times))
        ledger = _write_table(source, part, path, provenance, workers)
        total.counts.update(ledger.counts)
        total.gaps += ledger.gaps
    if not total.counts["photons"]:
        causes = "".join(f"; {words}" for words in _said(total.counts, COUNTED))
        raise MomosError(
            f"No photon of a good pixel lies in the {span}{causes}. The files cover "
            f"{source.extent}. Check `start`, `exptime` and `beam_map`."
        )


def _write_table(
    source: EventSource, span: TimeSpan, path: Path, provenance: Provenance, workers: Workers
) -> Ledger:
    ledger = Ledger()

    def add_to(file: h5py.File) -> None:
        file[TABLE].attrs.update(source.attributes)
        file["momos"].attrs.update({name: ledger.counts[name] for name in COUNTED})
        store_gaps(ledger, file)

    start, exptime = span.start / TICKS_PER_SECOND, span.length / TICKS_PER_SECOND
    resids, flags = source.beam_map.resids.T, source.beam_map.flags.T
    header = TableHeader(source.instrument, provenance, resids, start, exptime, flags)
    path.touch()
    with closing(source.blocks(span, ledger, workers)) as blocks:
        rows = write_table(path, header, blocks, workers, add_to)
    ledger.counts.update(photons=rows)
    return ledger


def _said(counts: Mapping[str, int], names: Iterable[str]) -> Iterator[str]:
    return (f"{counts[name]:,} {COUNTED[name]}" for name in names if counts[name])


def _warn_of_losses(result: Conversion, name: Path) -> None:
    faults = list(_said(result.counts, (name for name in COUNTED if name not in _HARMLESS)))
    if (lost := result.exptime - result.live_time) > 0:
        faults.append(f"{lost:.4g} of the {result.exptime:g} is left out of the live time")
    if result.counts["positive"] > _POSITIVE_SHARE * result.photons:
        faults.append(
            f"{result.counts['positive'] / result.photons:.0%} of the phases are positive, so the "
            "largest pulses may have wrapped round"
        )
    if faults:
        warnings.warn(f"In {name}: {'; '.join(faults)}.", MomosWarning, stacklevel=3)
