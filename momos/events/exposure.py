"""An exposure: one photon table, or several that reduce as one."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.events.table import PhotonTable, inspect_table
from momos.instrument import Instrument
from momos.storage.atomic import PathLike


@dataclass(frozen=True)
class Exposure:
    """Photon tables on one time axis, of seconds from `start`. No file is held open.

    Attributes
    ----------
    tables : tuple of PhotonTable
        The files, in order of time.
    offsets : tuple of float
        Seconds from `start` to the start of each file.
    start : float
        Unix time at which the first file starts.
    """

    tables: tuple[PhotonTable, ...]
    offsets: tuple[float, ...]
    start: float

    @property
    def paths(self) -> tuple[Path, ...]:
        """The files, in order of time."""
        return tuple(table.path for table in self.tables)

    @property
    def name(self) -> str:
        """The files, in a few words for a message."""
        others = len(self.tables) - 1
        return f"{self.paths[0]}" + (f" (and {others} more)" if others else "")

    @property
    def rows(self) -> int:
        """The number of rows in all files."""
        return sum(table.rows for table in self.tables)

    @property
    def copies(self) -> float:
        """How many times its usual row is there: 1, unless some tables are copies of others."""
        alike = Counter(map(_contents, self.tables))
        counted = sum(table.rows * alike[_contents(table)] for table in self.tables)
        return counted / self.rows if self.rows else 1

    @property
    def exptime(self) -> float:
        """Seconds of exposure, summed over the files."""
        return sum(table.exptime for table in self.tables)

    @property
    def span(self) -> float:
        """Seconds from the first file's start to the last one's end."""
        pairs = zip(self.offsets, self.tables, strict=True)
        return max(offset + table.exptime for offset, table in pairs)

    @property
    def dead_time(self) -> float | None:
        """The dead time in seconds, if a file gives it."""
        return next((t.dead_time for t in self.tables if t.dead_time is not None), None)

    @property
    def instrument(self) -> Instrument | None:
        """The nominal instrument, if a file carries it."""
        return next((t.instrument for t in self.tables if t.instrument is not None), None)


class HasPaths(Protocol):
    """Anything that names photon tables, as a simulation does."""

    @property
    def paths(self) -> Sequence[PathLike]:
        """The tables."""


#: The photon tables of one exposure.
TablesLike = PathLike | HasPaths | Sequence[PathLike | HasPaths]


def open_exposure(source: object) -> Exposure:
    """Check the photon tables of an exposure, and place them in time.

    Parameters
    ----------
    source : path, object with ``paths``, list of these, or Exposure
        The files, in any order.
    """
    if isinstance(source, Exposure):
        return source
    paths = _list_paths(source)
    if not paths:
        raise MomosError("No photon table was given. Give at least one file.")
    tables = [inspect_table(path) for path in paths]
    _check_distinct(tables)
    check_one_instrument(tables)
    exposure = _without_shared_seconds(_place(tables))
    if not exposure.rows:
        raise MomosError(
            f"{exposure.name} is empty: its table has no photons. Check that light reached the "
            "detector, or expose for longer. An empty dark has nothing to subtract: leave it out."
        )
    return exposure


def _list_paths(source: object) -> list[Path]:
    if hasattr(source, "paths"):
        return _list_paths(source.paths)
    if isinstance(source, str | bytes | os.PathLike):
        return [Path(os.fsdecode(source)).expanduser()]
    if isinstance(source, Iterable) and getattr(source, "ndim", None) != 0:
        return [path for item in source for path in _list_paths(item)]
    raise MomosError(f"A photon table is given by its path, not by {type(source).__name__}.")


def _contents(table: PhotonTable) -> object:
    return table.rows, table.start, table.checksum


def _check_distinct(tables: list[PhotonTable]) -> None:
    files: set[object] = set()
    contents: dict[object, PhotonTable] = {}
    for table in tables:
        status = table.path.stat()
        # Some network file systems give every file the inode 0.
        identity = (status.st_dev, status.st_ino or table.path.resolve())
        if identity in files:
            raise MomosError(
                f"{table.path} is given twice, which would count its photons twice. "
                "Give each file once."
            )
        files.add(identity)
        original = contents.setdefault(_contents(table), table)
        if table.rows and original is not table:
            warnings.warn(
                f"{table.path} seems to be a copy of {original.path}. If so, its photons count "
                "twice and the errors come out too small. Simulations are copies unless their "
                "`seed` or `start` differs, as `exposures` arranges.",
                MomosWarning,
                stacklevel=3,
            )


def check_one_instrument(tables: list[PhotonTable]) -> None:
    """Refuse tables whose designs or dead times differ."""
    designs = [(t.path, _design(t.instrument)) for t in tables if t.instrument is not None]
    dead_times = [(t.path, round(t.dead_time, 9)) for t in tables if t.dead_time is not None]
    for what, values in (("designs", designs), ("dead times", dead_times)):
        for path, value in values[1:]:
            if value != values[0][1]:
                raise MomosError(
                    f"{values[0][0]} and {path} come from different instruments: their {what} "
                    "differ. Reduce them separately."
                )


def _design(instrument: Instrument) -> str:
    return instrument.replace({"name": "any"}).to_toml()


def _place(tables: list[PhotonTable]) -> Exposure:
    """Order files by UNIXSTR. Those without it follow the rest, end to end, as given."""
    start = min((table.start for table in tables if table.start is not None), default=0.0)
    # Unix times are good to a few tenths of a microsecond in a float.
    placed = [(round(t.start - start, 6), t) for t in tables if t.start is not None]
    placed.sort(key=lambda pair: pair[0])
    for table in tables:
        if table.start is None:
            end = max((offset + other.exptime for offset, other in placed), default=0.0)
            placed.append((end, table))
    offsets, ordered = zip(*placed, strict=True)
    return Exposure(ordered, offsets, start)


def _without_shared_seconds(exposure: Exposure) -> Exposure:
    """End a table that has an extra second where another starts in it, and say so once."""
    tables, offsets = list(exposure.tables), np.array(exposure.offsets)
    longer = [number for number, table in enumerate(tables) if table.extra_second]
    for number in longer:
        table, later = tables[number], offsets - offsets[number]
        later = later[(later > max(table.exptime - 1.001, 0)) & (later < table.exptime)]
        if len(later):
            tables[number] = table.until(round(later.min(), 6))
    result = replace(exposure, tables=tuple(tables))
    if longer:
        shared = ", with the seconds that tables share counted once" * (result != exposure)
        warnings.warn(
            f"{tables[longer[0]].path} holds one second more than its EXPTIME, as the MKID "
            f"Pipeline's tables do. The exposure time is taken as {result.exptime:g} s{shared}.",
            MomosWarning,
            stacklevel=3,
        )
    return result
