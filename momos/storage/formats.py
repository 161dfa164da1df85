"""The kinds of file that momos writes: telling them apart, their versions and provenance."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import h5py

from momos._version import __version__
from momos.errors import MomosError
from momos.storage.atomic import PathLike

_Arguments = ParamSpec("_Arguments")
_Made = TypeVar("_Made")

#: The newest layout of each kind of file. Every older one must stay readable.
FORMAT_VERSIONS = {
    "instrument": 1,
    "photons": 1,
    "calibration": 2,
    "spectrum": 2,
    "series": 2,
}

_EXPOSURE = (
    "WAVE COUNTS ERR DQ COVAR FLAT FLAT_ERR SKY SKY_ERR SENS SENS_ERR BURSTS INSTRUMENT PROVENANCE"
)
#: The extensions of the first release. Programs may find them by number, so later ones follow them.
FIRST_EXTENSIONS = {
    "calibration": "WAVE DQ CENTER SIGMA CENTER_ERR SIGMA_ERR BOUNDARIES BLEED GOODNESS MSF "
    "MSF_COV MSF_ENERGY MSF_WINDOW MSF_MISFIT MSF_STRAYS MSF_DQ FLAT_HIST MLAMBDA WAVE_ERR "
    "EXTRAPOLATED LINES SOLUTIONS RESID FLAT FLAT_ERR LAMP NOTES INSTRUMENT PROVENANCE",
    "spectrum": f"{_EXPOSURE} WAVE_AIR FLUX FLUX_ERR FLUX_DQ MERGED",
    "series": f"{_EXPOSURE} TIME SERIES SERIES_ERR",
}


@dataclass(frozen=True)
class Provenance:
    """How a file came to be.

    Attributes
    ----------
    inputs : mapping
        The files read, by their role, such as ``{"flat": ["flat.h5"]}``.
    options : mapping
        The choices made, as values that JSON can hold.
    version : str
        The version of momos that did the work.
    """

    inputs: Mapping[str, list[str]] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    version: str = __version__


def input_files(**given: object) -> dict[str, list[str]]:
    """Return by their role the files that some arguments name, or were made from."""
    return {role: names for role, value in given.items() if (names := _file_names(value))}


def remembers_files(make: Callable[_Arguments, _Made]) -> Callable[_Arguments, _Made]:
    """Decorate a function so that `input_files` finds, from its result, the files it was given."""

    @wraps(make)
    def remembering(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Made:
        made = make(*arguments, **options)
        if names := _file_names([arguments, options, made]):
            vars(made)["_input_files"] = names
        return made

    return remembering


def _file_names(given: object) -> list[str]:
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        return list(dict.fromkeys(name for item in given for name in _file_names(item)))
    if isinstance(given, str | os.PathLike) and os.path.isfile(os.path.expanduser(given)):
        return [os.fspath(given)]
    return list(getattr(given, "_input_files", ()))


def check_format_version(path: PathLike, kind: str, version: object) -> None:
    """Refuse a file whose layout is newer than this momos knows."""
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise MomosError(f"{path} has no valid format version ({version!r}); it may be damaged.")
    if version > FORMAT_VERSIONS[kind]:
        raise MomosError(
            f"{path} is in {kind} format version {version}, but momos {__version__} reads up to "
            f"version {FORMAT_VERSIONS[kind]}. Upgrade momos."
        )


_FITS_STARTS = (b"SIMPLE", b"\x1f\x8b")
_SUFFIXES = {
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".fits": "fits",
    ".fit": "fits",
    ".ecsv": "ecsv",
    ".toml": "toml",
}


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
