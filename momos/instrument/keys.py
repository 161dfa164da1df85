"""The kinds of value in an instrument file: how each is checked, and how it is written back."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import astropy.units as u

from momos.errors import MomosError
from momos.units import as_quantity

#: Takes a value as the user gave it and the key's name; returns the checked value.
Parser = Callable[[Any, str], Any]


def quantity(unit: str, low: float, high: float) -> Parser:
    """Accept a quantity from `low` to `high`, both in `unit`."""

    def parse(value: Any, name: str) -> u.Quantity:
        parsed = as_quantity(value, unit, name)
        if not parsed.isscalar or not low <= parsed.to_value(unit) <= high:
            raise MomosError(f"{name} must be from {low:g} to {high:g} {unit}, not {value}.")
        return parsed

    return parse


def number(low: float, high: float) -> Parser:
    """Accept a bare number from `low` to `high`."""

    def parse(value: Any, name: str) -> float:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not is_number or value != value:
            raise MomosError(f"{name} must be a number without a unit, not {value!r}.")
        if not low <= value <= high:
            raise MomosError(f"{name} must be from {low:g} to {high:g}, not {value}.")
        return float(value)

    return parse


def integer(low: int, high: int) -> Parser:
    """Accept a whole number from `low` to `high`."""

    def parse(value: Any, name: str) -> int:
        whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not whole or not low <= int(value) <= high:
            raise MomosError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
        return int(value)

    return parse


def choice(*choices: str) -> Parser:
    """Accept one of a few words, in any letter case."""

    def parse(value: Any, name: str) -> str:
        if str(value).lower() not in choices:
            raise MomosError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
        return str(value).lower()

    return parse


def boolean(value: Any, name: str) -> bool:
    """Accept true or false."""
    if str(value).lower() not in ("true", "false"):
        raise MomosError(f"{name} must be true or false, not {value!r}.")
    return str(value).lower() == "true"


def text(value: Any, name: str) -> str:
    """Accept a string."""
    if not isinstance(value, str):
        raise MomosError(f"{name} must be text in quotes, not {value!r}.")
    return value


def optional(parser: Parser) -> Parser:
    """Accept what `parser` does, or nothing."""
    return lambda value, name: None if value is None else parser(value, name)


def several(parser: Parser) -> Parser:
    """Accept a list of what `parser` does; a single value is a list of one."""

    def parse(value: Any, name: str) -> tuple[Any, ...]:
        is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        return tuple(parser(item, name) for item in (value if is_list else [value]))

    return parse


def interval(parser: Parser) -> Parser:
    """Accept a first and a last value."""

    def parse(value: Any, name: str) -> tuple[Any, ...]:
        ends = several(parser)(value, name)
        if len(ends) != 2 or ends[0] > ends[1]:
            raise MomosError(f"{name} must be [first, last], the lower one first, not {value}.")
        return ends

    return parse


def to_toml_value(value: Any) -> Any:
    """Return a checked value as TOML holds it."""
    if isinstance(value, tuple):
        return [to_toml_value(item) for item in value]
    if isinstance(value, u.Quantity):
        return f"{repr(float(value.value)).removesuffix('.0')} {value.unit}"
    return value
