"""Reading the rows of one photon table, a block at a time, from any number of threads."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import blosc
import h5py
import hdf5plugin
import numpy as np

from momos._ext.checksum import fletcher32
from momos.errors import MomosError, MomosWarning
from momos.events.small_chunks import SmallChunks

TABLE = "photons/photontable"
ROW = np.dtype([("resID", "=u4"), ("time", "=u4"), ("wavelength", "=f4"), ("weight", "=f4")])
NEEDED_COLUMNS = ("resID", "time", "wavelength")
UINT32_MAX = 2**32 - 1

#: A megabyte of rows, which stays in a core's cache from decompression to counting.
BLOCK_ROWS = 65_536
MAX_BLOCK_ROWS = 2**22
#: Below this many rows in a chunk, a loop over chunks in Python is too slow.
MIN_DIRECT_ROWS = 4096

_BLOSC, _CHECKSUM = hdf5plugin.BLOSC_ID, h5py.h5z.FILTER_FLETCHER32
_CODEC_OPTION = 6
_OUR_CODECS = [blosc.name_to_code(name) for name in blosc.compressor_list()]

#: The filled rows of tables that end in blank ones, since each task opens its table anew.
_FILLED_ROWS: dict[tuple[str, int, int, int], int] = {}

#: h5py raises any of these for a damaged file, by where the damage lies.
_READ_ERRORS = (OSError, KeyError, RuntimeError, TypeError, ValueError, blosc.blosc_extension.error)

# Our threads each take a chunk of their own, so Blosc must neither lock nor start more. In
# writing, its own threads would also order a chunk's parts by chance.
blosc.set_releasegil(True)
blosc.set_nthreads(1)


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open a file read-only, and turn any failure to read it into a message."""
    if not path.is_file():
        problem = "is a folder, not a photon table" if path.is_dir() else "does not exist"
        raise MomosError(f"{path} {problem}. Check the path.")
    try:
        # No chunk is read twice, so HDF5's cache would only cost a copy.
        with h5py.File(path, "r", rdcc_nbytes=0) as file:
            yield file
    except MomosError:
        raise
    except _READ_ERRORS as error:
        raise MomosError(_explain(path, error)) from error


def _explain(path: Path, error: Exception) -> str:
    if isinstance(error, PermissionError):
        return f"{path} cannot be read: permission denied. Check the file's permissions."
    if isinstance(error, BlockingIOError) or "already open" in str(error):
        return f"{path} is open for writing in another program. Close it there, and try again."
    if "file signature not found" in str(error):
        return f"{path} is not an HDF5 file. Give a photon table, such as momos simulate writes."
    if "truncated file" in str(error):
        return f"{path} is truncated: it is shorter than its header says. Copy or write it again."
    return f"{path} is damaged and cannot be read ({error}). Copy or write it again."


def block_rows(table: h5py.Dataset) -> int:
    """Return the rows to read at once: whole chunks, so that none is decompressed twice."""
    chunk = table.chunks[0] if table.chunks else 1
    return min(chunk * max(1, BLOCK_ROWS // chunk), MAX_BLOCK_ROWS)


class RowReader:
    """The rows of an open file, as arrays of `ROW` whatever their layout on disk.

    Rows that were set aside and never filled are left out. `rows` counts up to the last filled
    one, and `unfilled` those after it.
    """

    def __init__(self, file: h5py.File) -> None:
        self._name = file.filename
        self._table = file[TABLE]
        self._dtype = self._table.dtype
        self.block_rows = block_rows(self._table)
        self._type = self._table.id.get_type()
        self._as_is = self._type == h5py.h5t.py_create(self._dtype) and not self._dtype.hasobject
        layout = self._table.id.get_create_plist()
        self._filters = [layout.get_filter(index)[0] for index in range(layout.get_nfilters())]
        direct = self._direct_chunk_rows()
        self._chunk_rows = direct if direct >= MIN_DIRECT_ROWS else 0
        is_small = 0 < direct < MIN_DIRECT_ROWS and self._filters == [_BLOSC]
        self._small_chunks = SmallChunks(self._table) if is_small else None
        self._buffer = np.empty(self.block_rows if self._as_is else 0, self._dtype)
        self._check_filters(layout)
        # momos fills every row, so in its own tables a chunk that is not there is damage.
        self._is_ours = "momos_format" in file.attrs
        self._fill = np.asarray(self._table.fillvalue, self._dtype)
        self.rows = len(self._table) if self._is_ours else self._filled_rows()
        self.unfilled = len(self._table) - self.rows

    def block(self, number: int) -> np.ndarray:
        """Return the rows of one block, which the next call may overwrite."""
        start = number * self.block_rows
        stop = min(start + self.block_rows, self.rows)
        if not self._as_is:
            return self.slice(start, stop)
        if self._chunk_rows:
            for offset in range(0, stop - start, self._chunk_rows):
                self._read_chunk(start + offset, self._buffer[offset : offset + self._chunk_rows])
        elif not (
            self._small_chunks and self._small_chunks.read(start, stop - start, self._buffer)
        ):
            self._read_unconverted(start, self._buffer[: stop - start])
        return self._standardize(self._buffer[: stop - start])

    def slice(self, start: int, stop: int) -> np.ndarray:
        """Return any range of rows, through HDF5's own filters."""
        return self._standardize(self._table[start:stop])

    def _check_filters(self, layout: h5py.h5p.PropDCID) -> None:
        for index, code in enumerate(self._filters):
            if not h5py.h5z.filter_avail(code):
                name = layout.get_filter(index)[3].decode(errors="replace") or "a filter"
                raise MomosError(
                    f"{self._name} is compressed with {name} (HDF5 filter {code}), which h5py "
                    "lacks. Copy it with ptrepack --complib blosc, or install that plugin."
                )

    def _is_blank(self, stored: np.ndarray) -> np.ndarray:
        """Return whether each row holds only zeros, or only the table's fill values."""
        zero, fill = np.ones((2, len(stored)), bool)
        for name in ("wavelength", "time", "resID"):
            values, filler = stored[name], self._fill[name]
            zero &= (is_zero := values == 0)
            fill &= (
                np.isnan(values) if np.isnan(filler) else values == filler if filler else is_zero
            )
            if not (zero.any() or fill.any()):
                break
        return zero | fill

    def _filled_rows(self) -> int:
        stop = len(self._table)
        status = os.stat(self._name)
        version = (os.path.abspath(self._name), status.st_mtime_ns, status.st_size, stop)
        if version in _FILLED_ROWS:
            return _FILLED_ROWS[version]
        if not stop or not self._is_blank(self._table[-1:]).all():
            return stop
        if self._table.chunks:
            starts = [-self._table.chunks[0]]
            self._table.id.chunk_iter(lambda chunk: starts.append(chunk.chunk_offset[0]))
            stop = min(stop, max(starts) + self._table.chunks[0])
        elif not self._table.id.get_storage_size() and not self._table.is_virtual:
            stop = 0
        while stop:
            start = (stop - 1) // self.block_rows * self.block_rows
            filled = np.flatnonzero(~self._is_blank(self._table[start:stop]))
            stop = start + int(filled.max(initial=-1)) + 1
            if filled.size:
                break
        _FILLED_ROWS[version] = stop
        return stop

    def check_whole(self) -> None:
        """Refuse damaged attributes and a table with no filled row; warn if some are unfilled."""
        # Listing them makes HDF5 try their checksum. Read one by one, they would seem to be absent.
        list(self._table.attrs)
        if self.unfilled and not self.rows:
            raise MomosError(
                f"{self._name} was preallocated, but none of its {self.unfilled:,} rows was "
                "filled. Check that the program that wrote it finished."
            )
        if self.unfilled:
            warnings.warn(
                f"The last {self.unfilled:,} rows of {self._name} were preallocated and never "
                "filled, and are left out. If its writer was stopped early, photons are missing.",
                MomosWarning,
                stacklevel=3,
            )

    def _direct_chunk_rows(self) -> int:
        """Return the rows in a chunk if we can decompress chunks ourselves, else zero.

        h5py lets one thread in at a time, so only what is done outside it uses every core.
        """
        if self._filters not in ([_BLOSC], [_BLOSC, _CHECKSUM]) or not self._as_is:
            return 0
        # Blosc's Python package is built without some codecs, such as snappy, that HDF5's has.
        options = self._table.id.get_create_plist().get_filter(0)[2]
        if options[_CODEC_OPTION:] and options[_CODEC_OPTION] not in _OUR_CODECS:
            return 0
        rows = self._table.chunks[0]
        return rows if rows <= MAX_BLOCK_ROWS else 0

    def _read_unconverted(self, first_row: int, out: np.ndarray) -> None:
        """Read in the file's own type, which in small chunks is twice as fast as slicing."""
        space = self._table.id.get_space()
        space.select_hyperslab((first_row,), out.shape)
        self._table.id.read(h5py.h5s.create_simple(out.shape), space, out, self._type)

    def _read_chunk(self, first_row: int, out: np.ndarray) -> None:
        try:
            skipped, chunk = self._table.id.read_direct_chunk((first_row,))
        except (OSError, RuntimeError):
            if self._is_ours:
                raise
            # HDF5 tells a chunk that was never written from a damaged one.
            self._read_unconverted(first_row, out[: self.rows - first_row])
            return
        data, filter_skipped = memoryview(chunk), skipped & 1
        if _CHECKSUM in self._filters and not skipped & 2:
            data = data[:-4]
            if fletcher32(data) != int.from_bytes(chunk[-4:], "little"):
                raise OSError(f"the chunk at row {first_row} fails its checksum")
        # Blosc writes as many bytes as its header says, whether or not they fit.
        if (len(data) if filter_skipped else int.from_bytes(data[4:8], "little")) != out.nbytes:
            raise OSError(f"the chunk at row {first_row} has the wrong size")
        if filter_skipped:
            out[:] = np.frombuffer(data, self._dtype)
        else:
            blosc.decompress_ptr(data, out.ctypes.data)

    def _standardize(self, stored: np.ndarray) -> np.ndarray:
        if not self._is_ours and (blank := self._is_blank(stored)).any():
            stored = stored[~blank]
        if stored.dtype == ROW:
            return stored
        rows = np.empty(len(stored), ROW)
        for name in ("resID", "time"):
            rows[name] = self._whole_numbers(stored[name], name)
        with np.errstate(over="ignore", invalid="ignore"):
            rows["wavelength"] = stored["wavelength"]
            rows["weight"] = stored["weight"] if "weight" in self._dtype.names else 1
        return rows

    def _whole_numbers(self, values: np.ndarray, name: str) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            converted = values.astype(np.uint32)
        wrong = converted != values
        if wrong.any():
            raise MomosError(
                f"{self._name} has a {name} of {values[wrong][0]}. Write resID, and time in "
                f"microseconds from the file's start, as whole numbers from 0 to {UINT32_MAX}."
            )
        return converted


def as_words(rows: np.ndarray) -> np.ndarray:
    """View rows as the (n, 4) array of uint32 that the kernels take."""
    return rows.view(np.uint32).reshape(-1, 4)
