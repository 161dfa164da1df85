"""The versions of the files that momos writes, and the provenance that each one carries."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from momos._version import __version__
from momos.errors import MomosError
from momos.storage.atomic import PathLike

#: The newest layout of each kind of file. Every older one must stay readable.
FORMAT_VERSIONS = {
    "instrument": 1,
    "photons": 1,
    "calibration": 1,
    "spectrum": 1,
    "series": 1,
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


def check_format_version(path: PathLike, kind: str, version: object) -> None:
    """Refuse a file whose layout is newer than this momos knows."""
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise MomosError(f"{path} has no valid format version ({version!r}); it may be damaged.")
    if version > FORMAT_VERSIONS[kind]:
        raise MomosError(
            f"{path} is in {kind} format version {version}, but momos {__version__} reads up to "
            f"version {FORMAT_VERSIONS[kind]}. Upgrade momos."
        )
