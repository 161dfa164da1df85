"""Sources and the sky as the command line names them: ``NAME|FILE[:KEY=VALUE,...]``."""

import json
import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from momos.cli.parsing import flag, given, number, only_with, quantity
from momos.errors import MomosError, MomosWarning

if TYPE_CHECKING:
    from momos.sources import Sky, Source

_STAR = ("magnitude", "band", "radius", "distance", "radial_velocity", "redshift", "light_curve")
_NAMED_KEYS = {
    "flat": ("light_curve",),
    "lamp": ("atlas", "wave_unit", "medium", "redshift", "light_curve"),
    "blackbody": ("temperature", *_STAR),
    "phoenix": ("temperature", "log_g", "metallicity", "phoenix_folder", *_STAR),
    "sky": (),
    "dark": (),
    "laser": ("wavelength", "light_curve"),
}
#: The sources that shine from inside the dome.
INTERNAL_SOURCES = ("flat", "lamp", "dark", "laser")
_FILE_KEYS = ("wave_unit", "flux_unit", "flux_column", "medium", *_STAR)
_BARE_UNITS = {
    "wavelength": "nm",
    "temperature": "K",
    "radius": "R_sun",
    "distance": "pc",
    "radial_velocity": "km/s",
    "pwv": "mm",
    "seeing": "arcsec",
    "moon_separation": "deg",
    "moon_altitude": "deg",
}
_NUMBERS = ("magnitude", "log_g", "metallicity", "redshift")
# A colon or a comma counts only before KEY=, so C:\star.fits and 21:30,b.txt stay whole.
_BEFORE_KEY = r"(?=\s*[A-Za-z][\w-]*\s*=)"


@dataclass(frozen=True)
class SourceText:
    """A source's name or file, and the text of its parameters."""

    origin: str
    parameters: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "SourceText":
        """Split a source from its parameters. A file's name may itself look as if it had some."""
        colons = [match.start() for match in re.finditer(f":{_BEFORE_KEY}", text)]
        end = next((end for end in (len(text), *colons) if _exists(text[:end])), None)
        if end is None:
            raise MomosError(
                f"The source {text} is neither a file nor one of {', '.join(_NAMED_KEYS)}. "
                "Parameters follow a colon, as in blackbody:temperature=4000,magnitude=12."
            )
        source = cls(text[:end], {})
        for setting in filter(None, re.split(f",{_BEFORE_KEY}", text[end + 1 :])):
            source._add(setting)
        return source

    @property
    def name(self) -> str | None:
        """The name of a built-in source, or None for a file."""
        return self.origin.lower() if self.origin.lower() in _NAMED_KEYS else None

    @property
    def keys(self) -> tuple[str, ...]:
        """The parameters that this kind of source has."""
        return _FILE_KEYS if self.name is None else _NAMED_KEYS[self.name]

    @property
    def files(self) -> list[str]:
        """All that may name an input file."""
        return [self.origin, *self.parameters.values()]

    def takes(self, key: str) -> bool:
        """Return whether a parameter would have an effect beside the others that it has."""
        others = self.parameters
        if self.name == "lamp" and key in ("wave_unit", "medium"):
            return not is_built_in_atlas(others.get("atlas"))
        if key == "band" and key in self.keys:
            return "magnitude" in others or (self.name is not None and "radius" not in others)
        return key in self.keys

    def make(self, sky: "Sky | None" = None) -> "Source | str":
        """Return what the library takes as this source, given the sky that ``sky`` stands for."""
        from momos import sources

        if self.name == "sky" and sky is not None:
            return sky
        keywords = {
            key.removeprefix("phoenix_"): _value(key, text)
            for key, text in self.parameters.items()
            if key != "light_curve"
        }
        if self.name is not None:
            return getattr(sources, self.name)(**keywords)
        # As a path, the file is recorded among the inputs.
        return sources.spectrum(self.origin, **keywords) if keywords else self.origin

    def _add(self, setting: str) -> None:
        spelling, _, value = (part.strip() for part in setting.partition("="))
        key = spelling.lower().replace("-", "_")
        if key not in self.keys:
            known = f"It has {', '.join(self.keys) or 'none'}."
            known = "Use options, as --airmass." if self.name == "sky" else known
            raise MomosError(f"The source {self.origin} has no parameter {spelling}. {known}")
        if key in self.parameters:
            raise MomosError(f"The source {self.origin} is given {key} twice. Give it once.")
        self.parameters[key] = value


def parse_sources(texts: Sequence[str], **options: str | None) -> list[SourceText]:
    """Parse sources, and give each option to those that take it and have no value of their own."""
    shared = given(**options)
    own = [SourceText.parse(text) for text in texts]
    sources = [_with_shared(source, shared) for source in own]
    for before, source in zip(own, sources, strict=True):
        for key in before.parameters:
            if not source.takes(key):
                raise MomosError(f"{key} has no effect on {source.origin}: {_scope(key)}.")
    for key in shared:
        pairs = zip(own, sources, strict=True)
        if not any(key in new.parameters and key not in old.parameters for old, new in pairs):
            raise MomosError(
                f"{flag(key)} has no effect on {' or '.join(dict.fromkeys(texts))}: "
                f"{_scope(key)}, unless the source has its own. Leave it out."
            )
    return sources


def parse_steady_source(text: str, **options: str | None) -> SourceText:
    """Parse one source for a command that has no use for a light curve."""
    (source,) = parse_sources([text], **options)
    if "light_curve" in source.parameters:
        raise MomosError("A light curve applies only in momos simulate. Leave it out.")
    return source


def make_sky(
    sources: Sequence[SourceText],
    on_sky: bool,
    *,
    sky_table: Path | None = None,
    skycalc: bool = False,
    skycalc_set: list[str] | None = None,
    **conditions: str | float | None,
) -> "Sky | None":
    """Return the sky that the options describe, or None if nothing is to see one."""
    from momos.sources import sky

    names = {source.name for source in sources}
    needed = on_sky or "sky" in names
    only_with("--on-sky", needed, **conditions, sky_table=sky_table, skycalc=skycalc)
    only_with("--on-sky", on_sky, seeing=conditions.get("seeing"))
    only_with("--skycalc", skycalc, skycalc_set=skycalc_set)
    if not needed:
        return None
    if not on_sky and names - {"sky", *INTERNAL_SOURCES}:
        message = "Only the sky fibers see airglow, since --on-sky is not given."
        warnings.warn(message, MomosWarning, stacklevel=2)
    query = dict(map(_skycalc_setting, skycalc_set or [])) if skycalc else False
    values = {key: _value(key, text) for key, text in given(**conditions).items()}
    return sky(**values, table=sky_table, skycalc=query)


def is_built_in_atlas(atlas: str | None) -> bool:
    """Return whether an atlas is one whose units are known; the default one is."""
    from momos.sources.atlas import BUILT_IN

    return atlas is None or atlas.lower() in BUILT_IN


def _exists(origin: str) -> bool:
    return origin.lower() in _NAMED_KEYS or os.path.exists(os.path.expanduser(origin))


def _with_shared(source: SourceText, shared: dict[str, str]) -> SourceText:
    own = source.parameters
    # A source that sets its brightness in one way is not also given the other.
    rivals = {"radius", "distance"} if "magnitude" in own else set()
    rivals |= {"magnitude"} if own.keys() & {"radius", "distance"} else set()
    offered = {key: text for key, text in shared.items() if key not in rivals}
    trial = replace(source, parameters=offered | own)
    return replace(source, parameters={k: v for k, v in offered.items() if trial.takes(k)} | own)


def _scope(key: str) -> str:
    if key == "band":
        return "it is the band of a star's magnitude"
    kinds = [name for name, keys in _NAMED_KEYS.items() if key in keys]
    if key in ("wave_unit", "medium"):
        kinds = ["a line list"]
    return f"it applies to {' or '.join(kinds + ['a spectrum file'] * (key in _FILE_KEYS))}"


def _value(key: str, text: str) -> Any:
    if key in _BARE_UNITS:
        return quantity(text, _BARE_UNITS[key])
    return number(text) if key in _NUMBERS else text


def _skycalc_setting(setting: str) -> tuple[str, object]:
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise MomosError(f"--skycalc-set takes KEY=VALUE, as incl_moon=Y, not {setting}.")
    with suppress(ValueError):
        return key, json.loads(text)
    return key, text
