"""Writing photon tables in the MKID Pipeline's layout, compressed on threads."""

import io
import json
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import blosc
import h5py
import hdf5plugin
import numpy as np

from momos.events.rows import ROW, TABLE
from momos.instrument import geometry
from momos.instrument.instrument import Instrument
from momos.parallel.workers import Workers
from momos.storage.formats import FORMAT_VERSIONS, Provenance
from momos.units import FWHM_PER_SIGMA

CHUNK_ROWS = 65_536
_COMPRESSION_LEVEL = 1


@dataclass(frozen=True)
class TableHeader:
    """All that a photon table holds besides its rows."""

    instrument: Instrument
    provenance: Provenance
    #: Shaped (fiber, pixel).
    resids: np.ndarray
    #: Unix seconds.
    start: float
    #: Seconds.
    exptime: float


def write_table(
    path: Path,
    header: TableHeader,
    blocks: Iterable[np.ndarray],
    workers: Workers,
    add_to: Callable[[h5py.File], None] = lambda file: None,
) -> int:
    """Write blocks of rows over an existing file, and return the number of rows.

    The file is never created here, so a task that outlives a cancelled run leaves nothing behind.
    `add_to` may store more in the open file.
    """
    # HDF5 calls back into Python to write. Off the main thread, Ctrl-C cannot land inside it.
    with _SteadyFile(path, "r+") as stream, ThreadPoolExecutor(1) as thread:
        stream.truncate(0)
        table = _OpenTable(stream)
        try:
            written = thread.submit(table.begin, header, add_to)
            for chunks, rows in workers.map_threads(_compress, _whole_chunks(blocks)):
                written.result()
                stream.raise_failure()
                written = thread.submit(table.append, chunks, rows)
            written.result()
        finally:
            thread.submit(table.close).result()
        stream.raise_failure()
    return table.rows


class _SteadyFile(io.FileIO):
    """A file that holds its errors back, since HDF5 cannot close cleanly after a failed write."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure


class _OpenTable:
    """The HDF5 file while it grows."""

    def __init__(self, stream: _SteadyFile) -> None:
        self.stream, self.rows = stream, 0
        self.file: Any = None
        self.table: Any = None

    def begin(self, header: TableHeader, add_to: Callable[[h5py.File], None]) -> None:
        self.file = h5py.File(self.stream, "w")
        self.table = _create_table(self.file, header)
        _describe(self.file, header)
        add_to(self.file)

    def append(self, chunks: list[bytes], rows: int) -> None:
        self.table.resize((self.rows + rows,))
        for number, chunk in enumerate(chunks):
            self.table.id.write_direct_chunk((self.rows + number * CHUNK_ROWS,), chunk)
        self.rows += rows

    def close(self) -> None:
        if self.table is not None:
            self.table.attrs.modify("NROWS", self.rows)
        if self.file is not None:
            self.file.close()


def _whole_chunks(blocks: Iterable[np.ndarray]) -> Iterator[tuple[list[np.ndarray], int]]:
    """Cut blocks into the bytes of chunks, copying only the rows that straddle two blocks."""
    size = CHUNK_ROWS * ROW.itemsize
    partial_chunk, filled = np.zeros(size, np.uint8), 0
    for block in blocks:
        data = block.astype(ROW, copy=False).view(np.uint8)
        head, rest = data[: size - filled], data[size - filled :]
        partial_chunk[filled : filled + len(head)] = head
        filled += len(head)
        if filled == size:
            whole, filled = divmod(len(rest), size)
            yield [partial_chunk, *rest[: whole * size].reshape(-1, size)], (whole + 1) * CHUNK_ROWS
            partial_chunk = np.zeros(size, np.uint8)
            partial_chunk[:filled] = rest[whole * size :]
    if filled:
        yield [partial_chunk], filled // ROW.itemsize


def _compress(batch: tuple[list[np.ndarray], int]) -> tuple[list[bytes], int]:
    chunks, rows = batch
    compress = partial(
        blosc.compress, typesize=ROW.itemsize, clevel=_COMPRESSION_LEVEL, cname="lz4"
    )
    return [compress(chunk) for chunk in chunks], rows


def _create_table(file: h5py.File, header: TableHeader) -> h5py.Dataset:
    table = file.create_dataset(
        TABLE,
        shape=(0,),
        maxshape=(None,),
        dtype=ROW,
        chunks=(CHUNK_ROWS,),
        **hdf5plugin.Blosc(cname="lz4", clevel=_COMPRESSION_LEVEL),
    )
    instrument = header.instrument
    detector = instrument.detector
    exptime = int(header.exptime) if header.exptime.is_integer() else header.exptime
    table.attrs.update(
        CLASS=np.bytes_("TABLE"),
        VERSION=np.bytes_("2.7"),
        TITLE=np.bytes_("Photon Datatable"),
        NROWS=np.int64(0),
        **{f"FIELD_{index}_NAME": np.bytes_(name) for index, name in enumerate(ROW.names or ())},
        EXPTIME=exptime,
        UNIXSTR=header.start,
        UNIXEND=header.start + exptime,
        # Photons that pile up are lost to the count just as those in the dead time are.
        dead_time=max(detector.dead_time, detector.pileup_time).to_value(u.us),
        min_wavelength=instrument.bandpass[0].to_value(u.nm),
        max_wavelength=instrument.bandpass[1].to_value(u.nm),
        energy_resolution=geometry.energy_sigma(instrument) * FWHM_PER_SIGMA,
        # This is how the MKID Pipeline marks a table that none of its steps has calibrated.
        **dict.fromkeys(("wavecal", "flatcal", "speccal"), h5py.Empty("S1")),
        **dict.fromkeys(("pixcal", "lincal", "cosmiccal"), np.uint8(0)),
    )
    return table


def _describe(file: h5py.File, header: TableHeader) -> None:
    provenance = header.provenance
    file["beammap/map"] = header.resids.T.astype(np.int64)
    file["beammap/flag"] = np.zeros(header.resids.T.shape, np.int64)
    file.attrs.update(
        momos_format="photons",
        format_version=FORMAT_VERSIONS["photons"],
        momos_version=provenance.version,
    )
    record = {"inputs": dict(provenance.inputs), "options": dict(provenance.options)}
    file.create_group("momos").attrs.update(
        instrument=header.instrument.nominal().to_toml(), provenance=json.dumps(record)
    )
