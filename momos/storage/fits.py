"""Reading and writing the FITS files of momos, with their kind, version and provenance."""

import gzip
import io
import json
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote, unquote

import numpy as np
from astropy.io import fits

from momos.errors import MomosError, MomosWarning
from momos.storage.atomic import PathLike, atomic_output
from momos.storage.formats import FORMAT_VERSIONS, Provenance, check_format_version

# Every printable character but the escape itself and those that FITS continuation cards use.
_HEADER_SAFE = "".join(chr(code) for code in range(32, 127) if chr(code) not in "%&'")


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
    header["LONGSTRN"] = ("OGIP 1.0", "long strings go on in CONTINUE cards")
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


def write_fits(path: PathLike, hdus: Iterable[fits.hdu.base._BaseHDU], *, overwrite: bool) -> None:
    """Write a file atomically, compressed if its name ends in ``.gz``."""
    hdu_list = fits.HDUList(list(hdus))
    hdu_list[0].header["NEXTEND"] = (len(hdu_list) - 1, "extensions in the whole file")
    for hdu in hdu_list[1:]:
        # astropy's own comment holds the time, so that no two files would be the same.
        hdu.add_datasum(when="checksum of the data")
    opener = gzip.open if Path(path).suffix == ".gz" else open
    with atomic_output(path, overwrite=overwrite) as temporary, opener(temporary, "wb") as stream:
        hdu_list.writeto(stream)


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
    try:
        with warnings.catch_warnings(), _open_checked(path) as stream:
            # astropy only warns of a truncated file.
            warnings.filterwarnings("error", module="astropy.io.fits")
            with fits.open(stream, memmap=False, lazy_load_hdus=False) as hdus:
                _check_kind(path, hdus, kind, wanted)
                _warn_of_changes(path, hdus)
                yield hdus
    except (MomosError, MomosWarning):
        raise
    except (OSError, EOFError, zlib.error, Warning, KeyError, TypeError, ValueError) as error:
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


def _warn_of_changes(path: Path, hdus: fits.HDUList) -> None:
    """Warn of data that fail their checksum. Users may add flags, so ``DQ`` is let off."""
    changed = [hdu.name for hdu in hdus[1:] if hdu.name != "DQ" and hdu.verify_datasum() == 0]
    if changed:
        warnings.warn(
            f"{', '.join(changed)} in {path} changed after momos wrote it. Unless you edited the "
            "file, it is damaged: copy or make it again.",
            MomosWarning,
            stacklevel=4,
        )


def _check_kind(path: Path, hdus: fits.HDUList, kind: str | None, wanted: str) -> None:
    header = hdus[0].header
    found = header.get("MOMOSFMT")
    if found is None:
        raise MomosError(f"{path} was not written by momos. Give {wanted}.")
    if found not in FORMAT_VERSIONS:
        raise MomosError(f"{path} is a {found} file, from a newer momos. Upgrade momos.")
    if kind is not None and found != kind:
        raise MomosError(f"{path} is a {found} file. Give {wanted}.")
    check_format_version(path, found, header.get("FORMATV"))
    if len(hdus) <= header.get("NEXTEND", 0):
        raise MomosError(f"{path} is truncated: extensions are missing. Make or copy it again.")
