"""The source that a name, a file or another library's spectrum stands for."""

import os
from collections.abc import Callable
from pathlib import Path

from momos.errors import MomosError
from momos.readers.curves import CurveLike
from momos.sources import Source, blackbody, dark, flat, lamp, laser, phoenix, sky, spectrum

NAMED_SOURCES: dict[str, Callable[[], Source]] = {
    "flat": flat,
    "lamp": lamp,
    "blackbody": blackbody,
    "phoenix": phoenix,
    "sky": sky,
    "dark": dark,
    "laser": laser,
}


def as_source(source: "Source | CurveLike") -> Source:
    """Return a source from its name, a spectrum file, or a specutils or synphot object."""
    if isinstance(source, Source):
        return source
    if isinstance(source, str) and source.lower() in NAMED_SOURCES:
        return NAMED_SOURCES[source.lower()]()
    if isinstance(source, str | os.PathLike) and not Path(source).expanduser().exists():
        raise MomosError(
            f"The source {source} is neither a file nor one of {', '.join(NAMED_SOURCES)}."
        )
    return spectrum(source)
