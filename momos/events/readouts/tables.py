"""Photon tables as a source of photons, so that they can be cut, repacked or made raw again."""

from collections.abc import Generator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from momos.errors import MomosError
from momos.events.cuts import WHOLE_ARRAY
from momos.events.exposure import open_exposure
from momos.events.pixels import stored_beam_map
from momos.events.readouts.gaps import covered
from momos.events.readouts.source import EventSource, Ledger, Setup, TimeSpan
from momos.events.rows import TABLE, open_hdf5
from momos.events.table import TICKS_PER_SECOND, PhotonTable
from momos.events.timing import check_clock
from momos.instrument.sections import MAX_PIXELS
from momos.parallel.workers import Workers
from momos.readers.beam_maps import read_beam_map
from momos.storage.formats import file_type

#: What a table says of itself that stays true of any part of it.
_LASTING = ("OBJECT", "RA", "DEC")


class TableSource(EventSource):
    """Photon tables that follow one another in time."""

    kind = "photon tables"

    def __init__(self, paths: Sequence[Path], setup: Setup) -> None:
        if setup.add_baseline:
            raise MomosError("Photon tables hold no baseline. Leave out `add_baseline`.")
        exposure = open_exposure(paths)
        self.paths, self.instrument = list(exposure.paths), setup.instrument or exposure.instrument
        self._tables = []
        for table, offset in zip(exposure.tables, exposure.offsets, strict=True):
            check_clock(table)
            start = round(exposure.start * TICKS_PER_SECOND) + round(offset * TICKS_PER_SECOND)
            self._tables.append((table, TimeSpan(start, start + table.ticks)))
        for (earlier, before), (later, after) in pairwise(self._tables):
            if after.start < before.stop:
                raise MomosError(
                    f"{earlier.path} and {later.path} overlap in time. Convert them one by one."
                )
        self.extent = TimeSpan(self._tables[0][1].start, self._tables[-1][1].stop)
        if setup.beam_map is None:
            self.beam_map = stored_beam_map(self.paths)
        else:
            self.beam_map = read_beam_map(setup.beam_map, setup.shape, MAX_PIXELS)
        with open_hdf5(self.paths[0]) as file:
            stated = file[TABLE].attrs
            lasting = {name: stated[name] for name in _LASTING if name in stated}
        if exposure.dead_time is not None:
            lasting["dead_time"] = round(exposure.dead_time * TICKS_PER_SECOND, 6)
        self.attributes = lasting

    @classmethod
    def owns(cls, path: Path) -> bool:
        """Go by HDF5's mark, or else by the name."""
        return file_type(path) == "hdf5"

    def blocks(
        self, span: TimeSpan, ledger: Ledger, workers: Workers
    ) -> Generator[np.ndarray, None, None]:
        """Yield the rows in their stored order, with phases in their stored unit."""
        lost: dict[int, list[np.ndarray]] = {WHOLE_ARRAY: []}
        for table, own in self._tables:
            if own.overlaps(span):
                yield from _rows_within(table, own.start - span.start, span.length, workers)
                for resid, gaps in _stored_gaps(table).items():
                    lost.setdefault(resid, []).append(gaps + own.start - span.start)
        observed = np.array([(own.start, own.stop) for _, own in self._tables]) - span.start
        lost[WHOLE_ARRAY].append(covered([np.array([[0, span.length]]), observed], [1, -1], 1))
        for resid, parts in lost.items():
            gaps = covered([np.vstack(parts).clip(0, span.length)], [1], 1)
            ledger.gaps.append((None if resid == WHOLE_ARRAY else np.array([resid]), gaps))


def _rows_within(
    table: PhotonTable, shift: int, length: int, workers: Workers
) -> Generator[np.ndarray, None, None]:
    with table.open() as reader:
        for number in range(table.blocks):
            rows = reader.block(number)
            # As everywhere, a late photon counts at the table's end.
            time = np.minimum(rows["time"], table.ticks - 1).astype(np.int64) + shift
            inside = (time >= 0) & (time < length)
            kept = rows.compress(inside)
            kept["time"] = time[inside]
            workers.report(f"Reading {table.path.name}", number + 1, table.blocks)
            yield kept


def _stored_gaps(table: PhotonTable) -> dict[int, np.ndarray]:
    rows = table.listed_gaps()
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    resids, first = np.unique(rows[:, 0], return_index=True)
    return dict(zip(resids.tolist(), np.split(rows[:, 1:], first)[1:], strict=True))
