"""Decoding text files as people save them."""

import codecs
import gzip
import re
import unicodedata
import warnings
import zlib
from pathlib import Path

from momos.errors import MomosError, MomosWarning
from momos.storage.atomic import PathLike

MAX_TEXT_BYTES = 200_000_000

# The UTF-32 marks come first, as one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Bytes that are not UTF-8 are in Windows' Western code page. Of the five that it leaves
#: undefined, two are Å on the Mac and in DOS.
_STRAY_BYTES = {
    0xDC00 + byte: "Å" if byte in (0x81, 0x8F) else bytes([byte]).decode("cp1252", "replace")
    for byte in range(0x80, 0x100)
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CODE_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_GZIP = b"\x1f\x8b"


def read_text(path: PathLike) -> str:
    """Return a file's text, whatever its encoding and line ends."""
    data = read_bytes(path, MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise MomosError(
            f"{path} is past the limit of {MAX_TEXT_BYTES // 10**6} MB for a text file. "
            "Cut it to the part you need."
        )
    if data.startswith(_WORKBOOKS):
        raise MomosError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    text = _decode(data, path).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise MomosError(f"{path} is not a text file, or is damaged. Save it as UTF-8 text.")
    text = _CODE_FENCE.sub("", re.sub("\r\r?\n|\r", "\n", text))
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


def read_bytes(path: PathLike, limit: int) -> bytes:
    """Return up to `limit` bytes from the start of a file, which may be gzipped."""
    try:
        with Path(path).expanduser().open("rb") as file:
            zipped = file.peek(2).startswith(_GZIP)
            return gzip.GzipFile(fileobj=file).read(limit) if zipped else file.read(limit)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise MomosError(f"Cannot read {path}: {cause}. Check the file and its name.") from error


def _decode(data: bytes, path: PathLike) -> str:
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            raise MomosError(f"{path} is damaged or cut short. Save it as UTF-8 text.") from error
    escaped = data.decode("utf-8", "surrogateescape")
    if escaped.isascii():
        return escaped
    text = escaped.translate(_STRAY_BYTES)
    # Western words have an accent here and there; a run of them is another alphabet, misread.
    if text != escaped and (word := re.search(r"[^\0-\x7f]{4,}", text)):
        warnings.warn(
            f"{path} is in a code page that it does not name, so words such as {word[0]!r} may "
            "be garbled. Its numbers are not. To be sure, save it as UTF-8.",
            MomosWarning,
            stacklevel=3,
        )
    return text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without its mark, UTF-16 shows by the zero in every other byte of plain letters.
    even, odd = data[:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > 10 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > 10 * odd.count(0):
        return "utf-16-be"
    return None
