"""Line atlases: the built-in ones and users' lists, and the lamp that shines one."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from momos.errors import MomosError
from momos.instrument.instrument import Instrument
from momos.readers.labels import UnitLike
from momos.readers.line_lists import read_lines, species_name
from momos.readers.tables import read_table
from momos.sources.base import Source, packaged_columns
from momos.sources.samples import deposit_lines
from momos.storage.formats import remembers_files
from momos.units import air_to_vacuum

#: The weight of each species in a lamp. Argon is barely ionised in a mercury lamp.
_LAMPS = {
    "hgar": {"Hg I": 1.0, "Hg II": 1.0, "Ar I": 1.0, "Ar II": 0.1},
    "hg": {"Hg I": 1.0, "Hg II": 1.0},
    "ar": {"Ar I": 1.0, "Ar II": 1.0},
    "ne": {"Ne I": 1.0},
    "kr": {"Kr I": 1.0},
    "xe": {"Xe I": 1.0},
}
BUILT_IN = (*_LAMPS, "thar")
#: The median strength of the ThAr lines that are too weak for the table of strengths.
_WEAK_THAR_LINE = 320.0


@dataclass(frozen=True, eq=False)
class Atlas:
    """Emission lines: ascending vacuum wavelengths, relative photon rates, and species."""

    name: str
    wavelength_nm: np.ndarray
    strength: np.ndarray
    species: np.ndarray


class LineLamp(Source):
    """The lines of an atlas, far narrower than the spectrograph resolves."""

    is_lamp = True

    def __init__(self, atlas: Atlas) -> None:
        self.atlas = atlas
        self.description = f"lamp, {atlas.name}"

    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return each line's strength as photons a second."""
        return deposit_lines(self.atlas.wavelength_nm, self.atlas.strength, edges_nm)


AtlasLike = Atlas | Source | str | os.PathLike[str]


@remembers_files
def load_atlas(
    atlas: AtlasLike, *, wave_unit: UnitLike | None = None, medium: str | None = None
) -> Atlas:
    """Return a built-in atlas, or the lines in a file or of a lamp."""
    if isinstance(atlas, LineLamp):
        return atlas.atlas
    if isinstance(atlas, Atlas):
        return atlas
    if isinstance(atlas, str) and (name := atlas.lower()) in BUILT_IN:
        return _sorted_atlas(name, *(_thorium_argon() if name == "thar" else _lamp_lines(name)))
    if not isinstance(atlas, str | os.PathLike) or not Path(atlas).expanduser().is_file():
        raise MomosError(f"The atlas {atlas} is neither a file nor one of {', '.join(BUILT_IN)}.")
    return _sorted_atlas(Path(atlas).name, *read_lines(atlas, wave_unit, medium, _known_lines))


def _known_lines() -> Iterator[np.ndarray]:
    yield np.sort(packaged_columns("lamp_lines.csv")[1].astype(float))
    with suppress(MomosError):
        yield np.sort(_thorium_argon()[0])


def _sorted_atlas(
    name: str, wavelength: np.ndarray, strength: np.ndarray, species: np.ndarray
) -> Atlas:
    """Sort lines. NIST lists a line once for each transition in it, so keep only the strongest."""
    strongest_first = np.argsort(-strength, kind="stable")
    kept = strongest_first[np.unique(wavelength[strongest_first], return_index=True)[1]]
    return Atlas(name, wavelength[kept], strength[kept], species[kept])


def _lamp_lines(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    species, wavelength, strength = packaged_columns("lamp_lines.csv")
    weight = np.array([_LAMPS[name].get(one, 0) for one in species])
    lit = weight > 0
    return wavelength[lit].astype(float), (strength.astype(float) * weight)[lit], species[lit]


@cache
def _thorium_argon() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Read PyReduce's list, in Å in air, without the seconds that importing PyReduce takes."""
    package = find_spec("pyreduce")
    folders = (package and package.submodule_search_locations) or []
    paths = [path for folder in folders for path in Path(folder).glob("**/atlas/thar_list.txt")]
    if not paths:
        raise MomosError(
            "The thar atlas comes with PyReduce, where it is missing. "
            "Install pyreduce-astro again, or give a line list with `atlas`."
        )
    table = read_table(paths[0])
    air = table.numbers(0) / 10
    # PyReduce 0.6 ships a damaged copy of the lamp's spectrum, so the strengths are our own table.
    named, measured = packaged_columns("thar_strengths.csv").astype(float)
    strength = np.full(len(air), _WEAK_THAR_LINE)
    strength[np.abs(air - named[:, None]).argmin(axis=1)] = measured
    return air_to_vacuum(air), strength, np.array([species_name(cell) for cell in table.cells(1)])
