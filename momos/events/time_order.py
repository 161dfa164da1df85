"""Putting any number of photons in order of time, with few of them in memory at once."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from momos.events.streaming import Photons

#: About this many photons are sorted together.
SPAN_PHOTONS = 500_000
_MOST_BYTES_HELD = 2**25
_RECORD = np.dtype([("time", "f8"), ("pixel", "i4"), ("height_bin", "i4")])


class Batch(NamedTuple):
    """Photons in order of their span of time, and where each span's begin and the last's end."""

    records: np.ndarray
    starts: np.ndarray


def _by_span(edges: np.ndarray, photons: Photons) -> Batch:
    span = np.searchsorted(edges, photons.time, side="right").astype(np.uint16)
    order = np.argsort(span, kind="stable")
    records = np.empty(len(span), _RECORD)
    for name, column in photons._asdict().items():
        records[name] = column[order]
    return Batch(records, np.r_[0, np.cumsum(np.bincount(span, minlength=len(edges) + 1))])


class TimeOrder:
    """Takes blocks of photons in any order, and gives them back by time. Close it after use.

    Parameters
    ----------
    sample : ndarray
        The times of some of the photons, which show how to cut them into spans of equal number.
    photons : int
        About how many there will be.
    folder : Path, optional
        Where they wait in a nameless file if they are many; by default the system's folder.
    """

    def __init__(self, sample: np.ndarray, photons: int, folder: Path | None = None) -> None:
        shares = np.linspace(0, 1, -(-max(photons, 1) // SPAN_PHOTONS) + 1)[1:-1]
        self._edges = np.quantile(sample, shares) if len(sample) else np.empty(0)
        place = None if folder is None else str(folder)
        self._file = tempfile.SpooledTemporaryFile(_MOST_BYTES_HELD, dir=place)  # noqa: SIM115
        self._starts: list[np.ndarray] = []
        self.count = 0
        #: Makes of a block what `add` takes. It may run on any thread or worker.
        self.prepare = partial(_by_span, self._edges)

    def close(self) -> None:
        """Let go of the photons."""
        self._file.close()

    def add(self, batch: Batch) -> None:
        """Keep a prepared block. Photons of one time come back in the order they were added."""
        self._file.write(batch.records.tobytes())
        self._starts.append((batch.starts + self.count) * _RECORD.itemsize)
        self.count += len(batch.records)

    def __iter__(self) -> Iterator[Photons]:
        """Yield the photons a span at a time; one span at least."""
        starts = np.array(self._starts, np.int64).reshape(-1, len(self._edges) + 2)
        for first, stop in zip(starts.T[:-1], starts.T[1:], strict=True):
            data = bytearray()
            for place, size in np.c_[first, stop - first][stop > first].tolist():
                self._file.seek(place)
                data += self._file.read(size)
            records = np.frombuffer(data, _RECORD)
            order = np.argsort(records["time"], kind="stable")
            yield Photons(*(records[name][order] for name in Photons._fields))
