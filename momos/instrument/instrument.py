"""The instrument as a whole: loading, changing, checking and saving it."""

import dataclasses
import difflib
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from os.path import expanduser
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import tomli_w

from momos.errors import MomosError
from momos.instrument import geometry, sections
from momos.instrument.sections import (
    ALTERNATIVES,
    MAX_ORDERS,
    MAX_SAMPLES,
    Detector,
    Faults,
    Grating,
    Section,
    Spectrograph,
    Telescope,
    key,
)
from momos.readers.filter_curves import filter_entries, is_inline
from momos.readers.text import read_text
from momos.storage.atomic import PathLike, atomic_output
from momos.storage.formats import FORMAT_VERSIONS, check_format_version, remembers_files

PRESETS = ("on-blaze", "off-blaze")
_LEAST_CHIP = 8
BUILT_IN_FILTER = "cold"
_SECTIONS = ("grating", "spectrograph", "detector", "telescope", "faults")
#: Only these may leave out their brackets in a setting: elsewhere a comma could be a decimal mark.
_PAIRS = ("bandpass", "spectrograph.orders")
#: Keys whose values are tables.
_TABLES = ("faults.outages", "faults.repeats", "faults.measured_lines")


@dataclass(frozen=True)
class Instrument(Section):
    """An MKID echelle spectrometer. Make one with `load`, and vary it with `replace`.

    Each key of the instrument file is an attribute, such as ``detector.resolving_power``.

    Examples
    --------
    >>> from momos import Instrument
    >>> instrument = Instrument.load("off-blaze").replace({"detector.resolving_power": 12})
    >>> instrument.orders
    array([4, 5, 6, 7])
    """

    name: str = key("on-blaze", sections.text)
    bandpass: tuple[u.Quantity, u.Quantity] = key(
        ("330 nm", "850 nm"), sections.interval(sections.quantity("nm", 10, 1e5))
    )
    filters: tuple[str, ...] = key(BUILT_IN_FILTER, filter_entries)
    grating: Grating = field(default_factory=Grating)
    spectrograph: Spectrograph = field(default_factory=Spectrograph)
    detector: Detector = field(default_factory=Detector)
    telescope: Telescope = field(default_factory=Telescope)
    faults: Faults = field(default_factory=Faults)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_size()
        self._check_faults()
        self._check_grating()

    def __eq__(self, other: object) -> bool:
        # From Python 3.13 the generated method would return the last quantity's NumPy bool.
        return isinstance(other, Instrument) and self._values() == other._values()

    @classmethod
    @remembers_files
    def load(cls, source: "InstrumentLike" = "on-blaze") -> "Instrument":
        """Load a preset or an instrument file.

        Parameters
        ----------
        source : str, path-like or Instrument
            ``"on-blaze"``, ``"off-blaze"``, or a TOML file. Keys that a file leaves out have
            their on-blaze values.

        Returns
        -------
        Instrument
        """
        if isinstance(source, Instrument):
            return source
        if isinstance(source, str) and source.lower() in PRESETS:
            preset = files("momos.instrument") / "presets" / f"{source.lower()}.toml"
            return parse_toml(preset.read_text(encoding="utf-8"), source)
        if not isinstance(source, str | os.PathLike) or not os.path.isfile(expanduser(source)):
            raise MomosError(
                f"The instrument {source} is neither a file nor a preset ({', '.join(PRESETS)})."
            )
        path = Path(source).expanduser()
        return parse_toml(read_text(path), path, default_name=path.stem)._located(path.parent)

    @remembers_files
    def replace(self, changes: Mapping[str, object] | Iterable[str]) -> "Instrument":
        """Return a copy with some keys changed.

        Parameters
        ----------
        changes : mapping or iterable of str
            ``{"detector.dead_time": 20 * u.us}``, or ``["detector.dead_time=20 us"]``.

        Returns
        -------
        Instrument
        """
        if not isinstance(changes, Mapping):
            changes = dict(map(_parse_setting, [changes] if isinstance(changes, str) else changes))
        sections: dict[str, dict[str, Any]] = {}
        given = {self._known_key(name): value for name, value in _flatten(changes).items()}
        for name, value in _without_alternatives(given).items():
            section, _, leaf = name.rpartition(".")
            sections.setdefault(section, {})[leaf] = value
        top = sections.pop("", {})
        for section, values in sections.items():
            top[section] = dataclasses.replace(getattr(self, section), **values)
        return dataclasses.replace(self, **top)

    def nominal(self) -> "Instrument":
        """Return the design alone, without its faults: all that a reduction is told."""
        return dataclasses.replace(self, faults=Faults())

    @property
    def orders(self) -> np.ndarray:
        """The grating orders, ascending."""
        first, last = self.spectrograph.orders
        return np.arange(first, last + 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of fibers, orders and pixels."""
        return self.spectrograph.fibers, len(self.orders), self.detector.pixels

    @property
    def wavelength(self) -> u.Quantity:
        """The design's vacuum wavelength at each pixel's centre, shaped (order, pixel)."""
        return geometry.wavelengths(self, geometry.pixel_centers(self)) * u.nm

    @property
    def blaze_efficiency(self) -> np.ndarray:
        """The grating's efficiency at each pixel's centre, shaped (order, pixel)."""
        return geometry.blaze_efficiency(self, geometry.pixel_centers(self))

    def to_toml(self) -> str:
        """Return the text of an instrument file.

        It has every key of release 1.0, and later ones only if they are set.
        """
        unset = {
            f"{section}.{leaf}"
            for section in _SECTIONS
            for leaf in getattr(self, section).unset_later_keys()
        }
        document: dict[str, Any] = {"format_version": FORMAT_VERSIONS["instrument"]}
        for name, value in self._values().items():
            section, _, leaf = name.rpartition(".")
            if value is not None and name not in unset:
                table = document.setdefault(section, {}) if section else document
                table[leaf] = sections.to_toml_value(value)
        if self.faults == Faults():
            del document["faults"]
        return tomli_w.dumps(document)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save as an instrument file.

        Parameters
        ----------
        path : path-like
            The TOML file to write.
        overwrite : bool
            Whether to replace an existing file.
        """
        with atomic_output(path, overwrite=overwrite) as temporary:
            temporary.write_text(self._located(Path.cwd()).to_toml(), encoding="utf-8")

    def _located(self, folder: Path) -> "Instrument":
        """Make the paths of files absolute, so that they are found from any working folder."""

        def locate(name: str) -> str:
            return str((folder / Path(name).expanduser()).absolute())

        filters = [
            name if name == BUILT_IN_FILTER or is_inline(name) else locate(name)
            for name in self.filters
        ]
        lines = [
            dataclasses.replace(line, file=locate(line.file)) for line in self.faults.measured_lines
        ]
        return self.replace({"filters": filters, "faults.measured_lines": lines})

    def _values(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return _flatten(values | {section: vars(values[section]) for section in _SECTIONS})

    def _known_key(self, name: str) -> str:
        known = [*self._values(), *ALTERNATIVES]
        if name.lower() in known:
            return name.lower()
        leaf = name.lower().rpartition(".")[2]
        close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.8)
        close = [other for other in known if other.rpartition(".")[2] == leaf] or close
        hint = f"Did you mean {' or '.join(close)}?" if close else f"The keys: {', '.join(known)}."
        raise MomosError(f"Unknown instrument key {name}. {hint}")

    def _check_size(self) -> None:
        fibers, orders, pixels = self.shape
        if orders > MAX_ORDERS:
            raise MomosError(
                f"spectrograph.orders spans {orders} orders; the limit is {MAX_ORDERS}."
            )
        if pixels % self.detector.chips or pixels < _LEAST_CHIP * self.detector.chips:
            raise MomosError(
                f"detector.chips must cut the {pixels} pixels into equal chips of {_LEAST_CHIP} "
                f"or more, which {self.detector.chips} does not."
            )
        if fibers * orders * pixels > MAX_SAMPLES:
            raise MomosError(
                f"{fibers} fibers of {orders} orders and {pixels} pixels are past the limit of "
                f"{MAX_SAMPLES:,} samples. Split the fibers over several instruments."
            )

    def _check_faults(self) -> None:
        faults, (fibers, _, pixels) = self.faults, self.shape
        for name in ("shift", "focal_length_error", "reversed", "fiber_throughput"):
            if len(getattr(faults, name)) not in (1, fibers):
                raise MomosError(
                    f"faults.{name} needs one value, or one for each of {fibers} fibers."
                )
        if 2 * faults.exchanged_pairs > pixels:
            raise MomosError(f"faults.exchanged_pairs is more than {pixels} pixels can make.")
        for name in ("outages", "repeats"):
            for span in getattr(faults, name):
                if (span.fiber or 0) >= fibers or (span.pixels and span.pixels[1] >= pixels):
                    raise MomosError(
                        f"faults.{name} reaches off the array, whose fibers run from 0 to "
                        f"{fibers - 1} and pixels from 0 to {pixels - 1}."
                    )

    def _check_grating(self) -> None:
        ends = [0, self.detector.pixels]
        wavelength = geometry.wavelengths(self, ends)
        if (
            np.abs(geometry.diffraction_angle(self, ends)).max() >= np.pi / 2
            or wavelength.min() <= 0
        ):
            raise MomosError(
                "Impossible grating: part of the array lies past the zeroth order or behind the "
                "grating. Check its angles, spectrograph.focal_length and the detector's size."
            )
        low, high = (edge.to_value("nm") for edge in self.bandpass)
        if not np.any((wavelength[:, 1] > low) & (wavelength[:, 0] < high)) or low == high:
            raise MomosError(
                f"Impossible grating: its orders cover {wavelength.min():.0f} to "
                f"{wavelength.max():.0f} nm, all outside the bandpass of {low:g} to {high:g} nm. "
                "Check grating.groove_spacing, its angles and spectrograph.orders."
            )
        if not np.any(self.blaze_efficiency > 0):
            raise MomosError(
                "Impossible grating: the grooves face away from the light. "
                "Check grating.blaze_angle and grating.incidence_angle."
            )


InstrumentLike = Instrument | str | os.PathLike[str]


def parse_toml(text: str, origin: PathLike, default_name: str = "on-blaze") -> Instrument:
    """Make an instrument from the text of its file, naming `origin` in any error."""
    try:
        values = _flatten(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise MomosError(
            f'{origin} is not valid TOML: {error}. A value with a unit goes in quotes, as "20 um".'
        ) from error
    check_format_version(origin, "instrument", values.pop("format_version", 1))
    if not values:
        raise MomosError(f"{origin} holds no instrument keys. Name a preset or fill the file in.")
    try:
        default = Instrument(name=default_name)
        instrument = default.replace(values)
    except MomosError as error:
        raise MomosError(f"{origin}: {error}") from error
    # The presets' filter would darken most of an instrument made for other wavelengths.
    (low, high), (usual_low, usual_high) = instrument.bandpass, default.bandpass
    if "filters" not in map(str.lower, values) and (low < usual_low or high > usual_high):
        return instrument.replace({"filters": []})
    return instrument


def _without_alternatives(values: dict[str, object]) -> dict[str, object]:
    for name, (stored, convert) in ALTERNATIVES.items():
        if name in values:
            if stored in values:
                raise MomosError(f"{name} and {stored} say the same thing. Give only one.")
            values[stored] = convert(values.pop(name), name)
    return values


def _flatten(values: Mapping[str, object], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in values.items():
        is_whole = (prefix + name).lower() in _TABLES
        if isinstance(value, Mapping) and not is_whole and (value or name.lower() in _SECTIONS):
            flat.update(_flatten(value, f"{prefix}{name}."))
        else:
            flat[prefix + name] = value
    return flat


def _parse_setting(setting: str) -> tuple[str, object]:
    """Split KEY=VALUE, where the shell may have taken the value's quotes away."""
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise MomosError(f"A setting is KEY=VALUE, as detector.resolving_power=12, not {setting}.")
    if name.lower() in _PAIRS and not text.startswith("["):
        text = f"[{text}]"
    if text.startswith("[") and text.endswith("]") and not set(text) & set("\"'{"):
        return name, [_parse_value(item.strip()) for item in text[1:-1].split(",") if item.strip()]
    return name, _parse_value(text)


def _parse_value(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text
