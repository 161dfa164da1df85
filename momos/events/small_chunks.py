"""Decompressing many small Blosc chunks in one call, outside HDF5.

The MKID Pipeline writes chunks of 250 rows. HDF5 reads them one by one and lets in one thread at a
time. But each is a Blosc frame of a single block, so a new header turns a run of them into one
frame of many blocks. Their places are read from the table's index, as the *HDF5 File Format
Specification* lays it out: a version 1 object header, and a version 1 B-tree.

Whatever is not just as expected is declined, and left to HDF5 to read or to refuse.
"""

import os
import struct
from contextlib import suppress

import blosc
import h5py
import numpy as np

_HEADER, _MESSAGE = struct.Struct("<BxHxxxxIxxxx"), struct.Struct("<HHxxxx")
_LAYOUT, _CONTINUATION = 8, 16
#: A layout message of version 3, for chunks, of a table of one dimension.
_CHUNKED = bytes([3, 2, 2])

#: A node's mark and type, its level, and the number of its entries.
_NODE = struct.Struct("<5sBH16x")
_CHUNK_NODE = b"TREE\x01"
_ENTRY = np.dtype(
    [("size", "<u4"), ("skipped", "<u4"), ("row", "<i8"), ("", "<i8"), ("address", "<i8")]
)

#: A frame's header, and where its first block starts. `form` is the versions, flags and item size.
_FRAME = np.dtype([(name, "<u4") for name in ("form", "bytes", "block", "size", "start")])
_FRAME_HEADER, _START = 16, 4
_NOT_COMPRESSED = 2 << 16
#: Chunks are read with all that lies between them, up to this many times their own size.
_MOST_SPREAD = 8
_DECLINED = (OSError, OverflowError, ValueError, struct.error, blosc.blosc_extension.error)


class SmallChunks:
    """The chunks of an open table whose only filter is Blosc."""

    def __init__(self, table: h5py.Dataset) -> None:
        file = table.file
        self._rows = table.chunks[0]
        self._bytes = self._rows * table.dtype.itemsize
        self._root = None
        usual = file.id.get_create_plist().get_sizes() == (8, 8) and not file.userblock_size
        if usual and file.driver == "sec2" and hasattr(os, "pread"):
            self._descriptor = file.id.get_vfd_handle()
            self._length = os.fstat(self._descriptor).st_size
            # Unlike h5o.get_info, this does not walk the whole index to measure it.
            low, high = h5py.h5g.get_objinfo(table.id).objno
            with suppress(*_DECLINED):
                self._root = None if high else self._find_root(low)

    def read(self, first_row: int, rows: int, out: np.ndarray) -> bool:
        """Fill `out` with the chunks of these rows, and return whether that could be done."""
        wanted = np.arange(first_row, first_row + rows, self._rows)
        if self._root is None or len(wanted) * self._bytes > out.nbytes:
            return False
        try:
            chunks = self._entries(self._root, first_row, first_row + rows)
            if not np.array_equal(chunks["row"], wanted) or chunks["skipped"].any():
                return False
            blosc.decompress_ptr(self._joined(chunks), out.ctypes.data)
        except _DECLINED:
            return False
        return True

    def _at(self, address: int, size: int) -> bytes:
        if not 0 <= address <= self._length - size:
            raise ValueError("outside the file")
        return os.pread(self._descriptor, size, address)

    def _find_root(self, address: int) -> int | None:
        """Return where the B-tree starts, from the messages of the table's header."""
        version, count, size = _HEADER.unpack(self._at(address, _HEADER.size))
        if version != 1:
            return None
        messages = self._at(address + _HEADER.size, size)
        for _ in range(count):
            kind, size = _MESSAGE.unpack_from(messages)
            body, messages = messages[_MESSAGE.size :][:size], messages[_MESSAGE.size + size :]
            if kind == _CONTINUATION:
                messages += self._at(*struct.unpack_from("<qq", body))
            if kind == _LAYOUT and body.startswith(_CHUNKED):
                return int(struct.unpack_from("<q", body, len(_CHUNKED))[0])
        return None

    def _entries(self, address: int, start: int, stop: int, above: int = 256) -> np.ndarray:
        """Return the entries of the chunks of some rows, under a node that is below a level."""
        mark, level, count = _NODE.unpack(self._at(address, _NODE.size))
        if mark != _CHUNK_NODE or level >= above:
            raise ValueError("not a node of the index")
        entries = np.frombuffer(self._at(address + _NODE.size, count * _ENTRY.itemsize), _ENTRY)
        after, last = entries["row"].searchsorted([start + 1, stop]).tolist()
        entries = entries[max(after - 1, 0) : last]
        if not level:
            return entries
        parts = (self._entries(child, start, stop, level) for child in entries["address"].tolist())
        return np.frombuffer(b"".join(part.tobytes() for part in parts), _ENTRY)

    def _joined(self, chunks: np.ndarray) -> bytes:
        """Return one frame whose blocks are the chunks, as they lie in the file."""
        first, sizes = int(chunks["address"].min()), chunks["size"]
        places = chunks["address"] - first
        length = int((places + sizes).max())
        if length > _MOST_SPREAD * len(chunks) * self._bytes or sizes.min() < _FRAME.itemsize:
            raise ValueError("scattered")
        stored = self._at(first, length)
        # A header at every byte, of which only those at `places` are taken.
        frames = np.ndarray(length - _FRAME.itemsize + 1, f"V{_FRAME.itemsize}", stored, 0, (1,))
        frames = frames[places].view(_FRAME)
        form = int(frames["form"][0])
        expected = form, self._bytes, self._bytes, sizes, _FRAME.itemsize
        differ = (
            frames[name] != value for name, value in zip(_FRAME.fields or (), expected, strict=True)
        )
        if form & _NOT_COMPRESSED or any(each.any() for each in differ):
            raise ValueError("not frames of one block, all alike")
        lead = _FRAME_HEADER + _START * len(chunks)
        header = struct.pack("<4I", form, len(chunks) * self._bytes, self._bytes, lead + length)
        starts = (lead + places + _FRAME.itemsize).astype("<u4")
        return b"".join([header, starts.tobytes(), stored])
