"""The sections of an instrument file: every key, its default and its allowed range."""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import PurePath
from typing import Any

import astropy.units as u

from momos.errors import MomosError
from momos.units import as_quantity

#: Takes a value as the user gave it and the key's name; returns the checked value.
Parser = Callable[[object, str], Any]


def quantity(unit: str, low: float, high: float) -> Parser:
    """Accept a quantity from `low` to `high`, both in `unit`."""

    def parse(value: object, name: str) -> u.Quantity:
        parsed = as_quantity(value, unit, name)
        if not parsed.isscalar or not low <= parsed.to_value(unit) <= high:
            raise MomosError(f"{name} must be from {low:g} to {high:g} {unit}, not {value}.")
        return parsed

    return parse


def number(low: float, high: float) -> Parser:
    """Accept a bare number from `low` to `high`."""

    def parse(value: object, name: str) -> float:
        if not isinstance(value, Real) or isinstance(value, bool) or value != value:
            raise MomosError(f"{name} must be a number without a unit, not {value!r}.")
        if value < low or not value <= high:
            raise MomosError(f"{name} must be from {low:g} to {high:g}, not {value}.")
        return float(value)

    return parse


def integer(low: int, high: int) -> Parser:
    """Accept a whole number from `low` to `high`."""

    def parse(value: object, name: str) -> int:
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        if isinstance(whole, bool) or not (
            isinstance(whole, Integral) and low <= int(whole) <= high
        ):
            raise MomosError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
        return int(whole)

    return parse


def choice(*choices: str) -> Parser:
    """Accept one of a few words, in any letter case."""

    def parse(value: object, name: str) -> str:
        if str(value).lower() not in choices:
            raise MomosError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
        return str(value).lower()

    return parse


def boolean(value: object, name: str) -> bool:
    """Accept true or false."""
    if str(value).lower() not in ("true", "false"):
        raise MomosError(f"{name} must be true or false, not {value!r}.")
    return str(value).lower() == "true"


def text(value: object, name: str) -> str:
    """Accept a string."""
    if not isinstance(value, str):
        raise MomosError(f"{name} must be text in quotes, not {value!r}.")
    return value


def optional(parser: Parser) -> Parser:
    """Accept what `parser` does, or nothing."""
    return lambda value, name: None if value is None else parser(value, name)


def several(parser: Parser) -> Parser:
    """Accept a list of what `parser` does; a single value is a list of one."""

    def parse(value: object, name: str) -> tuple[object, ...]:
        is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        items = value if is_list and isinstance(value, Iterable) else [value]
        return tuple(parser(item, name) for item in items)

    return parse


def interval(parser: Parser) -> Parser:
    """Accept a first and a last value."""

    def parse(value: object, name: str) -> tuple[object, ...]:
        ends = several(parser)(value, name)
        if len(ends) != 2 or ends[0] > ends[1]:
            raise MomosError(f"{name} must be [first, last], the lower one first, not {value}.")
        return ends

    return parse


def to_toml_value(value: object) -> object:
    """Return a checked value as TOML holds it."""
    if isinstance(value, tuple):
        return [to_toml_value(item) for item in value]
    if isinstance(value, u.Quantity):
        return f"{repr(float(value.value)).removesuffix('.0')} {value.unit}"
    if isinstance(value, Section):
        return {name: to_toml_value(item) for name, item in vars(value).items() if item is not None}
    return value


MAX_PIXELS = 65_536
MAX_FIBERS = 64
MAX_CHIPS = 64
#: A bin holds the index of its order in a signed byte, and a few unlisted orders may be added.
MAX_ORDERS = 120
MAX_SAMPLES = 4_000_000


def key(default: object, parser: Parser) -> Any:
    """Declare a key. Defaults are the on-blaze preset, and can never change once released."""
    return dataclasses.field(default=default, metadata={"parse": parser})


def later_key(default: object, parser: Parser) -> Any:
    """Declare a key that release 1.0 does not know, and that is therefore written only if set."""
    return dataclasses.field(default=default, metadata={"parse": parser, "later": True})


@dataclass(frozen=True)
class Section:
    """A group of keys, which checks and converts its values when it is made."""

    def __post_init__(self) -> None:
        prefix = "" if hasattr(self, "bandpass") else f"{type(self).__name__.lower()}."
        for field in dataclasses.fields(self):
            if "parse" in field.metadata:
                value = field.metadata["parse"](getattr(self, field.name), prefix + field.name)
                object.__setattr__(self, field.name, value)

    def unset_later_keys(self) -> list[str]:
        """Return the keys made by `later_key` that have their defaults.

        :meta private:
        """
        return [
            field.name
            for field in dataclasses.fields(self)
            if "later" in field.metadata
            and getattr(self, field.name) == field.metadata["parse"](field.default, field.name)
        ]


@dataclass(frozen=True)
class Span(Section):
    """Some pixels for some of an exposure. What is left out means all."""

    fiber: int | None = key(None, optional(integer(0, MAX_FIBERS - 1)))
    pixels: tuple[int, int] | None = key(None, optional(interval(integer(0, MAX_PIXELS - 1))))
    start: u.Quantity = key("0 s", quantity("s", 0, 1e7))
    stop: u.Quantity | None = key(None, optional(quantity("s", 0, 1e7)))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stop is not None and self.stop <= self.start:
            raise MomosError(f"span.stop must come after its start, {self.start}.")


@dataclass(frozen=True)
class Line(Section):
    """A file of one pixel's pulse heights under light of one wavelength."""

    file: str = key(None, lambda value, name: text(_path_text(value), name))
    wavelength: u.Quantity = key(None, quantity("nm", 10, 1e5))


def _path_text(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _table(kind: type[Section], example: str) -> Parser:
    """Accept a TOML table with the keys of `kind`."""

    def parse(value: object, name: str) -> Section:
        if isinstance(value, kind):
            return value
        known = [field.name for field in dataclasses.fields(kind)]
        if not isinstance(value, Mapping) or not {str(each).lower() for each in value} <= {*known}:
            raise MomosError(
                f"{name} takes tables with the keys {', '.join(known)}, as [{example}], "
                f"not {value!r}."
            )
        try:
            return kind(**{each.lower(): item for each, item in value.items()})
        except MomosError as error:
            raise MomosError(str(error).replace(kind.__name__.lower(), name, 1)) from error

    return parse


_span = _table(Span, '{pixels = [0, 127], start = "3 s"}')
_LINE_EXAMPLE = '{file = "blue.csv", wavelength = "405.9 nm"}'


def _line(value: object, name: str) -> Section:
    """Accept a file with its wavelength, or alone if its name holds one."""
    if isinstance(path := _path_text(value), str):
        found = re.findall(r"(?i)(?<![\d.,])(\d+(?:\.\d+)?)[ _-]?nm(?![a-z])", PurePath(path).name)
        if len(found) != 1:
            raise MomosError(
                f"{name}: the name of {path} does not give one wavelength, as laser_406nm.csv "
                f"does. State it, as [{_LINE_EXAMPLE}]."
            )
        value = {"file": path, "wavelength": f"{found[0]} nm"}
    return _table(Line, _LINE_EXAMPLE)(value, name)


@dataclass(frozen=True)
class Grating(Section):
    """The grating, used in Littrow unless `diffraction_angle` is given."""

    groove_spacing: u.Quantity = key("6481.80363 nm", quantity("nm", 50, 1e7))
    blaze_angle: u.Quantity = key("16.29 deg", quantity("deg", 0.01, 89))
    incidence_angle: u.Quantity = key("16.29 deg", quantity("deg", -89, 89))
    diffraction_angle: u.Quantity | None = key(None, optional(quantity("deg", -89, 89)))

    @property
    def groove_density(self) -> u.Quantity:
        """The grooves in a millimetre."""
        return (1 / self.groove_spacing).to("1 / mm")


@dataclass(frozen=True)
class Spectrograph(Section):
    """The optics around the grating."""

    orders: tuple[int, int] = key((5, 9), interval(integer(1, 1000)))
    focal_length: u.Quantity = key("350 mm", quantity("mm", 1, 1e5))
    resolving_power: float = key(3500, number(10, 1e6))
    fibers: int = key(1, integer(1, MAX_FIBERS))


@dataclass(frozen=True)
class Detector(Section):
    """One linear MKID array for each fiber."""

    pixels: int = key(2048, integer(16, MAX_PIXELS))
    pixel_size: u.Quantity = key("20 um", quantity("um", 0.1, 1e4))
    chips: int = later_key(1, integer(1, MAX_CHIPS))
    chip_gap: u.Quantity = later_key("0 um", quantity("um", 0, 1e5))
    resolving_power: float = key(15, number(1, 1000))
    quantum_efficiency: float = later_key(1, number(1e-6, 1))
    reference_wavelength: u.Quantity = key("600 nm", quantity("nm", 10, 1e5))
    dead_time: u.Quantity = key("10 us", quantity("us", 0, 1e5))
    pileup_time: u.Quantity = key("1 us", quantity("us", 0, 1e3))
    trigger_threshold: u.Quantity | None = key(None, optional(quantity("eV", 0, 100)))
    max_count_rate: u.Quantity = key("5000 Hz", quantity("Hz", 1, 1e8))
    resolving_power_spread: float = key(0.15, number(0, 0.9))
    gain_spread: float = key(0.2, number(0, 0.9))
    phase_unit: str = key("pi", choice("pi", "rad", "deg"))
    seed: int = key(0, integer(0, 2**63 - 1))


@dataclass(frozen=True)
class Telescope(Section):
    """What gathers the light of stars and sky into a fiber."""

    area: u.Quantity = key("1 m2", quantity("m2", 1e-8, 1e4))
    throughput: float = key(0.5, number(1e-12, 1))
    fiber_diameter: u.Quantity = key("2 arcsec", quantity("arcsec", 1e-4, 1e5))
    latitude: u.Quantity | None = key(None, optional(quantity("deg", -90, 90)))
    longitude: u.Quantity | None = key(None, optional(quantity("deg", -360, 360)))
    height: u.Quantity | None = key(None, optional(quantity("m", -500, 50_000)))

    @property
    def diameter(self) -> u.Quantity:
        """That of a full circle of this area."""
        return ((4 / math.pi * self.area) ** 0.5).to("m")


def _spacing_of(density: object, name: str) -> u.Quantity:
    if isinstance(density, str):
        density = re.sub(
            r"(?i)(?<![a-z])(grooves?|lines?|lp|gr?|ln?)?\s*(/|per )\s*", " /", density
        )
    return (1 / quantity("1 / mm", 0.1, 2e4)(density, name)).to("nm")


def _area_of(diameter: object, name: str) -> u.Quantity:
    return (math.pi / 4 * quantity("m", 1e-3, 112)(diameter, name) ** 2).to("m2")


#: Keys that give another's value in other terms. Files are written with that other.
ALTERNATIVES: dict[str, tuple[str, Parser]] = {
    "grating.groove_density": ("grating.groove_spacing", _spacing_of),
    "telescope.diameter": ("telescope.area", _area_of),
}


@dataclass(frozen=True)
class Faults(Section):
    """How a simulated instrument departs from its design. The reduction is never told these."""

    slope_fall: float = key(0, number(0, 0.6))
    slope_fall_spread: float = key(0.25, number(0, 0.5))
    tail_fraction: float = key(0, number(0, 0.9))
    tail_length: float = key(2, number(0.01, 50))
    dead_fraction: float = key(0, number(0, 1))
    hot_fraction: float = key(0, number(0, 1))
    hot_rate: u.Quantity = key("500 Hz", quantity("Hz", 0, 1e6))
    shift: tuple[float, ...] = key(0, several(number(-MAX_PIXELS, MAX_PIXELS)))
    focal_length_error: tuple[float, ...] = key(0, several(number(-0.5, 0.5)))
    distortion: float = later_key(0, number(-MAX_PIXELS, MAX_PIXELS))
    lateral_color: float = later_key(0, number(-0.1, 0.1))
    chip_gap_error: tuple[float, ...] = later_key(0, several(number(-100, 100)))
    reversed: tuple[bool, ...] = key(False, several(boolean))
    cosmic_ray_rate: u.Quantity = key("0 Hz", quantity("Hz", 0, 1e3))
    cosmic_ray_share: float = key(0.5, number(0, 1))
    cosmic_ray_duration: u.Quantity = key("50 us", quantity("us", 1, 1e4))
    floor_fraction: float = later_key(0, number(0, 0.9))
    width_exponent: float = later_key(0, number(-2, 2))
    measured_lines: tuple[Line, ...] = later_key((), several(_line))
    threshold_spread: float = later_key(0, number(0, 0.9))
    dark_rate: u.Quantity = later_key("0 Hz", quantity("Hz", 0, 1e6))
    hot_switch_time: u.Quantity | None = later_key(None, optional(quantity("s", 0.01, 1e6)))
    pulse_decay_time: u.Quantity = later_key("0 us", quantity("us", 0, 1e4))
    riding_share: float = later_key(1, number(-2, 2))
    gain_droop: float = later_key(0, number(-0.5, 0.5))
    gain_drift: tuple[float, ...] = later_key(0, several(number(-0.5, 0.5)))
    gain_scatter: float = later_key(0, number(0, 0.2))
    fiber_throughput: tuple[float, ...] = later_key(1, several(number(0, 1)))
    exchanged_pairs: int = later_key(0, integer(0, MAX_PIXELS // 2))
    outages: tuple[Span, ...] = later_key((), several(_span))
    repeats: tuple[Span, ...] = later_key((), several(_span))
    overrun: u.Quantity = later_key("0 s", quantity("s", 0, 60))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tail_fraction + self.floor_fraction > 1:
            raise MomosError("faults.tail_fraction and faults.floor_fraction add up to over 1.")
        if not self.gain_drift:
            raise MomosError("faults.gain_drift needs a value or more; 0 is a steady gain.")

    def changed(self, names: Iterable[str]) -> list[str]:
        """Return those of some keys that do not have their defaults.

        :meta private:
        """
        sound = Faults()
        return [f"faults.{name}" for name in names if getattr(self, name) != getattr(sound, name)]
