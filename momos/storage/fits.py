"""Reading and writing the FITS files of momos, with their kind, version and provenance."""

import gzip
import io
import json
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO
from urllib.parse import quote, unquote

import numpy as np
from astropy.io import fits

from momos.errors import MomosError, MomosWarning
from momos.quality import Quality
from momos.storage.atomic import PathLike, atomic_output
from momos.storage.formats import (
    FIRST_EXTENSIONS,
    FORMAT_VERSIONS,
    Provenance,
    check_format_version,
    file_type,
)
from momos.storage.long_tables import fill_table

if TYPE_CHECKING:
    from astropy.table import Table

# Every printable character but the escape itself and those that FITS continuation cards use.
_HEADER_SAFE = "".join(chr(code) for code in range(32, 127) if chr(code) not in "%&'")
_LONG_STRINGS = ("OGIP 1.0", "long strings go on in CONTINUE cards")
#: The extension in which users may add flags.
_EDITABLE = "DQ"
_TABLE_FORMATS = {"fits": "fits", "ecsv": "ascii.ecsv"}
_ALL_ONES = 2**32 - 1
#: astropy raises any of these for a damaged file, by where the damage lies.
_READ_ERRORS = (
    OSError, EOFError, zlib.error, Warning, LookupError, TypeError, ValueError, AttributeError,
    AssertionError, fits.VerifyError,
)  # fmt: skip


def header_text(text: str) -> str:
    """Fit any text for a FITS header by percent-encoding; `urllib.parse.unquote` undoes it."""
    encoded = quote(text, safe=_HEADER_SAFE, errors="surrogateescape")
    # FITS drops the spaces at the end of a string.
    return f"{encoded[:-1]}%20" if encoded.endswith(" ") else encoded


def primary_hdu(kind: str, provenance: Provenance) -> fits.PrimaryHDU:
    """Start a file of the given kind, with its inputs named in the header for people to read."""
    hdu = fits.PrimaryHDU()
    header = hdu.header
    header["MOMOSFMT"] = (kind, "kind of momos file")
    header["FORMATV"] = (FORMAT_VERSIONS[kind], "version of its layout")
    header["MOMOSVER"] = (provenance.version, "version of momos")
    header["LONGSTRN"] = _LONG_STRINGS
    named = [f"{role}: {name}" for role, names in provenance.inputs.items() for name in names]
    for number, text in enumerate(named[:999], start=1):
        header[f"INPUT{number}"] = header_text(text)
    return hdu


def table_hdu(name: str, **columns: tuple[np.ndarray, str]) -> fits.BinTableHDU:
    """Hold columns, each given as its values and its unit."""
    layout = [(column, data.dtype) for column, (data, _) in columns.items()]
    records = np.rec.fromarrays([data for data, _ in columns.values()], dtype=layout)
    hdu = fits.BinTableHDU(name=name)
    # Given to the constructor, the data would have it import astropy.table, which is slow.
    hdu.data = fits.FITS_rec.from_columns(records)
    for column, (_, unit) in columns.items():
        hdu.columns[column].unit = unit or None
    return hdu


def text_hdu(name: str, text: str) -> fits.BinTableHDU:
    """Hold a text as a table with one row a line, percent-encoded."""
    lines = np.array([header_text(line) for line in text.split("\n")], dtype="S")
    return table_hdu(name, LINE=(lines, ""))


def hdu_text(hdu: fits.BinTableHDU) -> str:
    """Return the text that `text_hdu` stored."""
    return "\n".join(unquote(line, errors="surrogateescape") for line in hdu.data["LINE"])


def provenance_hdu(provenance: Provenance) -> fits.BinTableHDU:
    """Hold the inputs and options in full, as JSON."""
    record = {"inputs": dict(provenance.inputs), "options": dict(provenance.options)}
    return text_hdu("PROVENANCE", json.dumps(record, indent=1))


def read_provenance(hdus: fits.HDUList) -> Provenance:
    """Return the provenance of an open file."""
    record = json.loads(hdu_text(hdus["PROVENANCE"]))
    return Provenance(record["inputs"], record["options"], hdus[0].header["MOMOSVER"])


def image_hdu(name: str, data: np.ndarray, unit: str = "", note: str = "") -> fits.ImageHDU:
    """Hold an array, with its unit and a line that says what it is."""
    hdu = fits.ImageHDU(data, name=name)
    if unit:
        hdu.header["BUNIT"] = unit
    if note:
        hdu.header.add_comment(note)
    return hdu


def native(data: np.ndarray) -> np.ndarray:
    """Copy an array out of a FITS file into this machine's byte order."""
    return np.array(data, dtype=data.dtype.newbyteorder("="))


def write_fits(
    path: PathLike,
    hdus: Iterable[fits.hdu.base._BaseHDU],
    *,
    overwrite: bool,
    main_table: str | None = None,
    rows: Iterable[Mapping[str, np.ndarray]] | None = None,
) -> None:
    """Write a file atomically, with checksums, and compressed if its name ends in ``.gz``.

    Other programs read a file's first table, so `main_table` changes places with that one.
    Extensions that are newer than the first release go last. `rows` are pieces for `fill_table`.
    """
    primary, *extensions = hdus
    first = FIRST_EXTENSIONS.get(primary.header.get("MOMOSFMT"), "").split()
    hdus = [primary, *sorted(extensions, key=lambda hdu: hdu.name not in first)]
    if main_table is not None:
        tables = [place for place, hdu in enumerate(hdus) if isinstance(hdu, fits.BinTableHDU)]
        main = next(place for place in tables if hdus[place].name == main_table)
        hdus[tables[0]], hdus[main] = hdus[main], hdus[tables[0]]
    hdu_list = fits.HDUList(hdus)
    hdu_list[0].header["NEXTEND"] = (len(hdu_list) - 1, "extensions in the whole file")
    for hdu in hdu_list:
        _complete_header(hdu)
    with atomic_output(path, overwrite=overwrite) as temporary:
        with temporary.open("wb") as stream:
            hdu_list.writeto(stream)
        _seal(temporary)
        if rows is not None:
            fill_table(temporary, rows)
        if Path(path).suffix == ".gz":
            temporary.write_bytes(gzip.compress(temporary.read_bytes(), mtime=0))


def write_fits_table(path: PathLike, table: "Table", *, overwrite: bool) -> None:
    """Write a table as `write_fits` does, in the layout of astropy's own writer."""
    # Only that writer describes columns such as times, so let it make the extensions.
    buffer = io.BytesIO()
    table.write(buffer, format="fits")
    buffer.seek(0)
    with fits.open(buffer) as hdus:
        write_fits(path, hdus, overwrite=overwrite)


def _complete_header(hdu: fits.hdu.base._BaseHDU) -> None:
    if any(len(card.image) > fits.Card.length for card in hdu.header.cards):
        hdu.header["LONGSTRN"] = _LONG_STRINGS
    if hdu.name == _EDITABLE:
        hdu.header["NFLAGGED"] = (np.count_nonzero(hdu.data), "samples that momos flagged")
    hdu.header.update(CHECKSUM="", DATASUM="")


def _seal(path: Path) -> None:
    """Fill in the checksums of a file, whose headers astropy may have changed in writing it."""
    headers = {}
    with fits.open(path, do_not_scale_image_data=True) as hdus:
        for hdu in hdus:
            # astropy's own comments hold the time, so that no two files would be the same.
            hdu.add_datasum(when="checksum of the data")
            hdu.add_checksum(when="checksum of the header and data", override_datasum=True)
            headers[hdu.fileinfo()["hdrLoc"]] = hdu.header.tostring()
    with path.open("r+b") as file:
        for place, text in headers.items():
            file.seek(place)
            file.write(text.encode("ascii"))


@contextmanager
def open_fits(path: PathLike, kind: str | None = None) -> Iterator[fits.HDUList]:
    """Open a FITS file that momos wrote, refusing a foreign, damaged or newer one.

    Parameters
    ----------
    path : path-like
        The file.
    kind : str, optional
        The kind of file it must be.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise MomosError(f"There is no file {path}. Check its name.")
    wanted = f"a momos {kind or 'FITS'} file"
    with _reading(path, wanted) as hdus:
        _check_kind(path, hdus, kind, wanted)
        warn_of_damage(path, hdus)
        yield hdus


@contextmanager
def _reading(path: Path, wanted: str) -> Iterator[fits.HDUList]:
    try:
        with warnings.catch_warnings(), _open_checked(path) as stream:
            # astropy only warns of a truncated file.
            warnings.filterwarnings("error", module="astropy.io.fits")
            with fits.open(stream, memmap=False, lazy_load_hdus=False) as hdus:
                yield hdus
    except (MomosError, MomosWarning):
        raise
    except _READ_ERRORS as error:
        detail = str(error).split(". ")[0].splitlines()[0] if str(error) else "unreadable"
        raise MomosError(
            f"{path} is not {wanted}, or is truncated or damaged ({detail}). "
            "Check the name, or make the file again."
        ) from error


def _open_checked(path: Path) -> BinaryIO:
    """Open a file. A compressed one is unpacked whole, since its checksum comes at its end."""
    if path.suffix == ".gz":
        return io.BytesIO(gzip.decompress(path.read_bytes()))
    return path.open("rb")


def warn_of_damage(path: PathLike, hdus: fits.HDUList) -> None:
    """Warn of the parts that fail their checksums, if momos wrote the file."""
    # Other programs copy our keywords into files of their own, whose extensions differ.
    if hdus[0].header.get("NEXTEND", 0) >= len(hdus) or not any(
        "MOMOSVER" in hdu.header or hdu.name == "PROVENANCE" for hdu in hdus
    ):
        return
    changed = [f"the header of {hdu.name}" for hdu in hdus if not _header_is_intact(hdu.header)]
    changed += [hdu.name for hdu in hdus if hdu.verify_datasum() == 0 and not _has_more_flags(hdu)]
    if changed:
        warnings.warn(
            f"{', '.join(changed)} in {path} changed after momos wrote it. Unless you edited the "
            "file, it is damaged: copy or make it again.",
            MomosWarning,
            stacklevel=4,
        )


def _header_is_intact(header: fits.Header) -> bool:
    """Check a header against the data's sum as it was written, which an edit leaves behind."""
    if "CHECKSUM" not in header:
        return True
    words = np.frombuffer(header.tostring().encode("latin-1"), ">u4")
    stated = str(header.get("DATASUM", ""))
    return stated.isdecimal() and (int(words.sum(dtype=np.uint64)) + int(stated)) % _ALL_ONES == 0


def _has_more_flags(hdu: fits.hdu.base._BaseHDU) -> bool:
    """Tell a user's added flags from damage, which clears flags or sets bits that mean nothing."""
    return (
        hdu.name == _EDITABLE
        and np.count_nonzero(hdu.data) >= hdu.header.get("NFLAGGED", 0)
        and not (hdu.data.astype(np.int64) & ~int(sum(Quality))).any()
    )


def read_plain_table(path: Path) -> "Table | None":
    """Return a plain table that momos wrote, or None for any other file or an unreadable one."""
    kind, table = file_type(path), None
    with suppress(*_READ_ERRORS), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = dict(fits.getheader(path)) if kind == "fits" else {}
        if kind in _TABLE_FORMATS and "MOMOSFMT" not in header:
            from astropy.table import QTable

            table = QTable.read(path, format=_TABLE_FORMATS[kind])
            table.meta = {**header, **table.meta}
    if table is None or "MOMOSVER" not in table.meta:
        return None
    if kind == "fits":
        with _reading(path, "a table") as hdus:
            warn_of_damage(path, hdus)
    return table


def _check_kind(path: Path, hdus: fits.HDUList, kind: str | None, wanted: str) -> None:
    header = hdus[0].header
    found = header.get("MOMOSFMT")
    if found is None and "MOMOSVER" in header:
        raise MomosError(f"{path} is a plain table or merged spectrum. Give {wanted}.")
    if found is None:
        raise MomosError(f"{path} was not written by momos. Give {wanted}.")
    if found not in FORMAT_VERSIONS:
        raise MomosError(f"{path} is a {found} file, from a newer momos. Upgrade momos.")
    if kind is not None and found != kind:
        raise MomosError(f"{path} is a {found} file. Give {wanted}.")
    check_format_version(path, found, header.get("FORMATV"))
    if len(hdus) <= header.get("NEXTEND", 0):
        raise MomosError(f"{path} is truncated: extensions are missing. Make or copy it again.")
