"""Telling what a file holds, for the commands and figures that take any file."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
from astropy.io import fits

from momos.errors import MomosError

_FITS_STARTS = (b"SIMPLE", b"\x1f\x8b")
_SUFFIXES = {
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".fits": "fits",
    ".fit": "fits",
    ".ecsv": "ecsv",
    ".toml": "toml",
}
_TABLE_FORMATS = {"fits": "fits", "ecsv": "ascii.ecsv"}


def file_type(path: Path) -> str:
    """Return "fits", "hdf5", "ecsv", "toml" or "", by a file's first bytes or else its suffix."""
    try:
        with path.open("rb") as stream:
            start = stream.read(8)
    except OSError as error:
        raise MomosError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    if start.startswith(_FITS_STARTS):
        return "fits"
    return "hdf5" if h5py.is_hdf5(path) else _SUFFIXES.get(path.suffix.lower(), "")


def check_suffix(path: Path | None, kind: str) -> None:
    """Refuse to write a file of this kind, "fits" or "hdf5", under another format's suffix."""
    others = _SUFFIXES | dict.fromkeys((".csv", ".txt", ".png", ".pdf", ".html"), "")
    if path is not None and others.get(path.suffix.lower(), kind) != kind:
        usual = next(suffix for suffix, name in _SUFFIXES.items() if name == kind)
        raise MomosError(f"{path} would hold {kind.upper()}. Give it a name that ends in {usual}.")


def read_plain_table(path: Path) -> Any:
    """Return a plain table that momos wrote, or None for any other file or a damaged one."""
    kind = file_type(path)
    with suppress(OSError, EOFError, ValueError, TypeError, LookupError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = dict(fits.getheader(path)) if kind == "fits" else {}
        if kind in _TABLE_FORMATS and "MOMOSFMT" not in header:
            from astropy.table import QTable

            table = QTable.read(path, format=_TABLE_FORMATS[kind])
            table.meta = {**header, **table.meta}
            return table if "MOMOSVER" in table.meta else None
    return None
