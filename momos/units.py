"""Checking and stripping units at the door."""

from typing import Any

import astropy.units as u
import numpy as np

from momos.errors import MomosError


def as_quantity(value: Any, unit: Any, name: str) -> u.Quantity:
    """Return a finite quantity of the kind of `unit`, from a Quantity or text such as "20 s"."""
    example = f'such as "1 {u.Unit(unit)}"'
    try:
        quantity = u.Quantity(value)
    except (TypeError, ValueError) as error:
        raise MomosError(
            f"{name} must be a number and a unit, {example}, not {value!r}."
        ) from error
    if quantity.unit == u.dimensionless_unscaled:
        raise MomosError(f"{name} = {value} has no unit. Give one, {example}.")
    if not quantity.unit.is_equivalent(unit):
        raise MomosError(f"{name} = {value} has the wrong kind of unit. Give one {example}.")
    if not np.all(np.isfinite(quantity)):
        raise MomosError(f"{name} must be finite, not {value}.")
    return quantity


def positive_value(value: Any, unit: Any, name: str) -> float:
    """Return one positive quantity as a bare number in `unit`."""
    quantity = as_quantity(value, unit, name)
    if not quantity.isscalar or quantity.value <= 0:
        raise MomosError(f"{name} must be one positive value, not {value}.")
    return float(quantity.to_value(unit))
