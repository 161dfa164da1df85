"""Filling a FITS table piece by piece, which astropy can do only for images.

The checksums are those of the FITS standard 4.0, section 4.4.2.7 and appendix J.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits

_BLOCK = 2880
_ALL_ONES = 0xFFFFFFFF
_ZERO = ord("0")
#: A checksum is written in digits and letters, so it steps round these.
_PUNCTUATION = b":;<=>?@[\\]^_`"


def fill_table(path: Path, pieces: Iterable[Mapping[str, np.ndarray]]) -> None:
    """Put rows, given by column, into a file's first extension: an empty table of plain numbers."""
    with fits.open(path) as hdus:
        header, layout = hdus[1].header, hdus[1].columns.dtype.newbyteorder(">")
        place = hdus[1].fileinfo()
    with path.open("r+b") as file:
        file.seek(place["datLoc"])
        later_extensions = file.read()
        file.seek(place["datLoc"])
        total, odd_bytes = 0, b""
        for piece in pieces:
            rows = np.empty(len(piece[layout.names[0]]), layout)
            for name in layout.names:
                rows[name] = piece[name]
            header["NAXIS2"] += len(rows)
            file.write(written := rows.tobytes())
            data = memoryview(odd_bytes + written)
            whole = len(data) // 4 * 4
            total, odd_bytes = _add_words(total, data[:whole]), bytes(data[whole:])
        total = _add_words(total, odd_bytes.ljust(4, b"\0"))
        file.write(bytes(-file.tell() % _BLOCK) + later_extensions)
        header["DATASUM"], header["CHECKSUM"] = str(total), "0" * 16
        header["CHECKSUM"] = _as_text(_ALL_ONES - _add_words(total, header.tostring().encode()))
        file.seek(place["hdrLoc"])
        file.write(header.tostring().encode())


def _add_words(total: int, data: bytes | memoryview) -> int:
    """Add big-endian words of 32 bits to a ones' complement sum."""
    total += int(np.frombuffer(data, ">u4").sum(dtype=np.uint64))
    return total and (total % _ALL_ONES or _ALL_ONES)


def _as_text(value: int) -> str:
    """Return the 16 characters that raise a header's sum by `value`, in place of 16 zeros."""
    text = np.empty((4, 4), np.uint8)
    for place, byte in enumerate(value.to_bytes(4, "big")):
        shares = np.full(4, _ZERO + byte // 4)
        shares[0] += byte % 4
        for pair in shares.reshape(2, 2):
            while any(int(each) in _PUNCTUATION for each in pair):
                pair += 1, -1
        text[:, place] = shares
    # The value starts in column 12 of its card, one byte before a word does.
    return np.roll(text.ravel(), 1).tobytes().decode()
