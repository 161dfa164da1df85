"""Writing photon tables in the MKID Pipeline's layout, compressed on threads."""

import io
import json
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import blosc
import h5py
import hdf5plugin
import numpy as np

from momos._ext.checksum import fletcher32
from momos.errors import MomosWarning
from momos.events.rows import ROW, TABLE
from momos.instrument import geometry
from momos.instrument.instrument import Instrument
from momos.parallel.workers import Workers
from momos.storage.formats import FORMAT_VERSIONS, Provenance
from momos.units import FWHM_PER_SIGMA

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

CHUNK_ROWS = 65_536
_COMPRESSION_LEVEL = 1
#: PyTables reads this as an empty str, which a FITS header can hold, and not as bytes.
_NO_TEXT = h5py.Empty(h5py.string_dtype("utf-8", 1))
#: The whole seconds that a 32-bit count of microseconds holds, and the length of each file beyond.
CLOCK_SECONDS, SEGMENT_SECONDS = 4294, 3600

#: What the MKID Pipeline 1.9 calls the bits of /beammap/flag, from the lowest. Its steps set more.
_PIPELINE_FLAGS = {
    "beammap": "noDacTone failed yFailed xFailed double wrongFeedline duplicatePixel",
    "flatcal": "bad not_all_weights_valid",
    "pixcal": "hot cold dead",
    "wavecal": "bad failed_validation failed_convergence not_monotonic not_enough_histogram_fits "
    "not_attempted no_histograms histogram_fit_problems linear quadratic",
}


@dataclass(frozen=True)
class TableHeader:
    """All that a photon table holds besides its rows."""

    instrument: Instrument | None
    provenance: Provenance
    #: Shaped (fiber, pixel).
    resids: np.ndarray
    #: Unix seconds.
    start: float
    #: Seconds.
    exptime: float
    #: The MKID Pipeline's bit masks, shaped as `resids`. By default every pixel is good.
    flags: np.ndarray | None = None


def segment_times(exptime: float, overrun: float = 0) -> list[tuple[float, float]]:
    """Return the start and stop of each file of an exposure, in seconds."""
    fits = exptime + overrun <= CLOCK_SECONDS
    starts = [0.0] if fits else np.arange(0.0, exptime, SEGMENT_SECONDS)
    return list(pairwise([*map(float, starts), exptime]))


def segment_paths(output: Path, count: int) -> list[Path]:
    """Return the name of each file: `output` itself, or numbered names if there are several."""
    if count == 1:
        return [output]
    *paths, following = (output.with_stem(f"{output.stem}_{n:03d}") for n in range(count + 1))
    if following.exists():
        warnings.warn(
            f"{following} is not part of this exposure, which ends with {paths[-1].name}. "
            "Remove it, or leave it out of the reduction.",
            MomosWarning,
            stacklevel=3,
        )
    return paths


def write_table(
    path: Path,
    header: TableHeader,
    blocks: Iterable[np.ndarray],
    workers: Workers,
    add_to: Callable[[h5py.File], None] = lambda file: None,
) -> int:
    """Write blocks of rows over an existing file, and return the number of rows.

    The file is never created here, so a task that outlives a cancelled run leaves nothing behind.
    `add_to` may store more in the open file, once the rows are in it.
    """
    # HDF5 calls back into Python to write. Off the main thread, Ctrl-C cannot land inside it.
    with _SteadyFile(path, "r+") as stream, ThreadPoolExecutor(1) as thread:
        stream.truncate(0)
        table = _OpenTable(stream)
        try:
            written = thread.submit(table.begin, header)
            for chunks, rows in workers.map_threads(_compress, _whole_chunks(blocks)):
                written.result()
                stream.raise_failure()
                written = thread.submit(table.append, chunks, rows)
            written.result()
            thread.submit(add_to, table.file).result()
        finally:
            thread.submit(table.close).result()
        stream.raise_failure()
    return table.rows


class _SteadyFile(io.FileIO):
    """A file that holds its errors back, since HDF5 cannot close cleanly after a failed write."""

    failure: OSError | None = None

    def write(self, data: "ReadableBuffer") -> int:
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
        self.file: h5py.File = None
        self.table: h5py.Dataset = None

    def begin(self, header: TableHeader) -> None:
        # The format of HDF5 1.8 is the oldest with checksums on headers and attributes.
        self.file = h5py.File(self.stream, "w", libver=("v108", "v108"))
        self.table = _create_table(self.file, header)
        _describe(self.file, header)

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
    """Return chunks as HDF5's filters would leave them: compressed, and then with a checksum."""
    chunks, rows = batch
    packed = (
        blosc.compress(each, ROW.itemsize, _COMPRESSION_LEVEL, cname="lz4") for each in chunks
    )
    return [data + fletcher32(data).to_bytes(4, "little") for data in packed], rows


def _create_table(file: h5py.File, header: TableHeader) -> h5py.Dataset:
    table = file.create_dataset(
        TABLE,
        shape=(0,),
        maxshape=(None,),
        dtype=ROW,
        chunks=(CHUNK_ROWS,),
        fletcher32=True,
        **hdf5plugin.Blosc(cname="lz4", clevel=_COMPRESSION_LEVEL),
    )
    # The MKID Pipeline cannot open a table without a band and a resolution, if only nominal ones.
    instrument = header.instrument or Instrument.load()
    # Photons that pile up are lost to the count just as those in the dead time are.
    dead_time = max(instrument.detector.dead_time, instrument.detector.pileup_time).to_value(u.us)
    start, exptime = (int(x) if x == int(x) else x for x in (header.start, header.exptime))
    flags = [f"{step}.{name}" for step, names in _PIPELINE_FLAGS.items() for name in names.split()]
    table.attrs.update(
        CLASS=np.bytes_("TABLE"),
        VERSION=np.bytes_("2.7"),
        TITLE=np.bytes_("Photon Datatable"),
        NROWS=np.int64(0),
        **{f"FIELD_{index}_NAME": np.bytes_(name) for index, name in enumerate(ROW.names or ())},
        EXPTIME=exptime,
        UNIXSTR=start,
        UNIXEND=start + exptime,
        dead_time=dead_time if header.instrument else _NO_TEXT,
        # PyTables stores a tuple as a pickle. This one holds only text, and momos never reads it.
        flags=np.bytes_(pickle.dumps(tuple(flags), protocol=0)),
        data_path=_NO_TEXT,
        # The MKID Pipeline makes images only with the FITS keywords of one of its two cameras.
        INSTRUME="XKID",
        min_wavelength=instrument.bandpass[0].to_value(u.nm),
        max_wavelength=instrument.bandpass[1].to_value(u.nm),
        energy_resolution=geometry.energy_sigma(instrument) * FWHM_PER_SIGMA,
        # This is how the MKID Pipeline marks a table that none of its steps has calibrated.
        **dict.fromkeys(("wavecal", "flatcal", "speccal"), _NO_TEXT),
        **dict.fromkeys(("pixcal", "lincal", "cosmiccal"), np.uint8(0)),
    )
    return table


def _describe(file: h5py.File, header: TableHeader) -> None:
    provenance = header.provenance
    flags = np.zeros_like(header.resids) if header.flags is None else header.flags
    for name, values in (("map", header.resids), ("flag", flags)):
        file.create_dataset(f"beammap/{name}", data=values.T.astype(np.int64), fletcher32=True)
    file.attrs.update(
        momos_format="photons",
        format_version=FORMAT_VERSIONS["photons"],
        momos_version=provenance.version,
    )
    record = {"inputs": dict(provenance.inputs), "options": dict(provenance.options)}
    file.create_group("momos").attrs["provenance"] = json.dumps(record)
    if header.instrument is not None:
        file["momos"].attrs["instrument"] = header.instrument.nominal().to_toml()
