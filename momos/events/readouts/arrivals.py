"""The files of a folder that a readout, or some other program, is still writing to."""

import math
import os
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from momos.errors import MomosError, MomosWarning
from momos.events.exposure import Exposure, check_one_instrument
from momos.events.observation import observation_of
from momos.events.readouts import gen3
from momos.events.readouts.convert import SOURCES, by_numbers
from momos.events.readouts.source import EventSource
from momos.events.readouts.tables import TableSource
from momos.events.table import PhotonTable, inspect_table

#: A file's size, and the time of its last change.
Stamp = tuple[int, int]


class Arrivals:
    """Tells, at each look, which files of a folder are whole.

    A file is whole if it is as it was at the look before, and can be read. Of several kinds of
    file, that which `momos.convert` would take is followed.

    Attributes
    ----------
    kind : type of EventSource, or None
        The kind that is followed, once there is any.
    stamps : dict
        Every file of that kind, as it was last seen.
    """

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise MomosError(f"{folder} is not a folder. Give the folder in which files appear.")
        self.folder = folder
        self.kind: type[EventSource] | None = None
        self.stamps: dict[Path, Stamp] = {}
        self._seen: dict[str, tuple[Stamp, Path, type[EventSource] | None]] = {}
        self._whole: dict[Path, Stamp] = {}
        self._causes: dict[Path, str] = {}
        self._foreign: dict[Path, Stamp] = {}
        self._first: PhotonTable | None = None

    def look(self, still: float = math.inf) -> dict[Path, Stamp]:
        """Return the files that are whole now. One last written `still` seconds ago may be new."""
        before, long_ago = self.stamps, time.time_ns() - 1e9 * still
        self._scan()
        whole = {path: at for path, at in self._whole.items() if self.stamps.get(path) == at}
        for path in sorted(self.stamps.keys() - whole.keys(), key=by_numbers):
            _, written = stamp = self.stamps[path]
            if (before.get(path) == stamp or written < long_ago) and self._admit(path):
                whole[path] = stamp
        self._whole = whole
        return self._whole

    def in_step(self, paths: Sequence[Path]) -> list[Path]:
        """Return some whole files in order, less those of a board that is ahead of the others."""
        paths = sorted(paths, key=by_numbers)
        if self.kind is not gen3.Gen3Source:
            return paths
        heard = {path: file.heard for path in paths if (file := gen3.open_file(path))}
        middles = {path: (span.start + span.stop) // 2 for path, span in heard.items()}
        boards = {
            path: sum(span.start <= middle < span.stop for span in heard.values())
            for path, middle in middles.items()
        }
        most = max(boards.values(), default=0)
        end = max((heard[path].stop for path in heard if boards[path] == most), default=0)
        return [path for path in heard if middles[path] < end]

    def warn_of_unfinished(self) -> None:
        """Name the files that were not whole at the last look."""
        for path in sorted(self.stamps.keys() - self._whole.keys() - self._foreign.keys()):
            cause = self._causes.get(path, "It was still being written.")
            warnings.warn(f"{path} is left out. {cause}", MomosWarning, stacklevel=2)

    def _scan(self) -> None:
        seen = {}
        with os.scandir(self.folder) as entries:
            for entry in entries:
                # A file may be renamed, or be locked, at any moment.
                with suppress(OSError, MomosError):
                    if entry.name.startswith(".") or not entry.is_file():
                        continue
                    status, known = entry.stat(), self._seen.get(entry.name)
                    stamp = status.st_size, status.st_mtime_ns
                    if known is None or known[0] != stamp:
                        path = Path(entry.path)
                        known = stamp, path, next((k for k in SOURCES if k.owns(path)), None)
                    seen[entry.name] = known
        self._seen, kinds = seen, {kind for _, _, kind in seen.values()}
        self.kind = next((kind for kind in SOURCES if kind in kinds), None)
        self.stamps = {path: at for at, path, kind in seen.values() if kind and kind is self.kind}

    def _admit(self, path: Path) -> bool:
        if self._foreign.get(path) == self.stamps[path]:
            return False
        try:
            with warnings.catch_warnings(action="ignore", category=MomosWarning):
                if self.kind is gen3.Gen3Source:
                    gen3.open_file(path)
                table = inspect_table(path) if self.kind is TableSource else None
        except (MomosError, OSError) as error:
            self._causes[path] = str(error)
            return False
        self._causes.pop(path, None)
        return table is None or self._belongs(table)

    def _belongs(self, table: PhotonTable) -> bool:
        """Return whether a table reduces as one exposure with the first, and warn if not."""
        if (
            self._first is None
            or self._first.path == table.path
            or self._first.path not in self.stamps
        ):
            self._first = table
        try:
            check_one_instrument([self._first, table])
            with warnings.catch_warnings(action="ignore", category=MomosWarning):
                observation_of(Exposure((self._first, table), (0, 0), 0))
        except MomosError as error:
            self._foreign[table.path] = self.stamps[table.path]
            warnings.warn(f"{table.path} is left out. {error}", MomosWarning, stacklevel=2)
            return False
        return True
