"""Constants, wavelengths in air and in vacuum, and the stripping of units at the door.

The index of standard air is that of Peck & Reeder (1972), which NIST uses for its line lists.
Below 200 nm, where air is opaque, wavelengths are by convention always in vacuum.
"""

from functools import cache, lru_cache
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from momos.errors import MomosError

#: Planck's constant times the speed of light, in eV nm.
HC = 1239.8419843320025
FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))

MEDIA = ("air", "vacuum")
_OPAQUE_BELOW_NM = 200.0


def vacuum_to_air(wavelength_nm: ArrayLike) -> np.ndarray:
    """Return the wavelengths in standard air."""
    vacuum = np.asarray(wavelength_nm, dtype=float)
    return np.where(vacuum < _OPAQUE_BELOW_NM, vacuum, vacuum / _refractive_index(vacuum))


def air_to_vacuum(wavelength_nm: ArrayLike) -> np.ndarray:
    """Return the vacuum wavelengths of wavelengths in standard air."""
    air = vacuum = np.asarray(wavelength_nm, dtype=float)
    for _ in range(3):  # The index is a function of the vacuum wavelength.
        vacuum = air * _refractive_index(vacuum)
    return np.where(vacuum < _OPAQUE_BELOW_NM, air, vacuum)


def parse_medium(medium: str | None) -> str | None:
    """Return "air", "vacuum" or None from a user's word."""
    if medium is None:
        return None
    word = {"vac": "vacuum"}.get(str(medium).lower(), str(medium).lower())
    if word not in MEDIA:
        raise MomosError(f"The medium must be air or vacuum, not {medium!r}.")
    return word


def _refractive_index(vacuum_nm: np.ndarray) -> np.ndarray:
    squared = (1e3 / np.maximum(vacuum_nm, _OPAQUE_BELOW_NM)) ** 2
    return 1 + 1e-8 * (8060.51 + 2480990 / (132.274 - squared) + 17455.7 / (39.32957 - squared))


def as_quantity(value: object, unit: u.UnitBase | str, name: str) -> u.Quantity:
    """Return a finite quantity of the kind of `unit`, from a Quantity or text such as "20 s"."""
    kind, example = _kind(unit)
    try:
        quantity = _parsed(value).copy() if isinstance(value, str) else u.Quantity(value)
    except (TypeError, ValueError) as error:
        raise MomosError(
            f"{name} must be a number and a unit, {example}, not {value!r}."
        ) from error
    if quantity.unit == u.dimensionless_unscaled:
        raise MomosError(f"{name} = {value} has no unit. Give one, {example}.")
    if not quantity.unit.is_equivalent(kind):
        raise MomosError(f"{name} = {value} has the wrong kind of unit. Give one {example}.")
    if not np.all(np.isfinite(quantity.value)):
        raise MomosError(f"{name} must be finite, not {value}.")
    return quantity


# Every instrument that is read parses the same few dozen texts, and astropy's parser is slow.
_parsed = lru_cache(maxsize=512)(lambda text: u.Quantity(text))


@cache
def _kind(unit: u.UnitBase | str) -> tuple[u.UnitBase, str]:
    return u.Unit(unit), f'such as "1 {u.Unit(unit)}"'


def positive_value(value: object, unit: u.UnitBase | str, name: str) -> float:
    """Return one positive quantity as a bare number in `unit`."""
    quantity = as_quantity(value, unit, name)
    if not quantity.isscalar or quantity.value <= 0:
        raise MomosError(f"{name} must be one positive value, not {value}.")
    return float(quantity.to_value(unit))


def interval(given: Any, unit: str, name: str) -> tuple[float, float]:
    """Return an ascending pair of quantities as bare numbers in `unit`."""
    ends = list(given) if np.iterable(given) and not isinstance(given, str) else []
    values = [as_quantity(end, unit, name).to_value(unit) for end in ends[:3]]
    if [np.ndim(value) for value in values] != [0, 0] or not values[0] < values[1]:
        raise MomosError(f"{name} must be a start and then a larger end, not {given}.")
    return float(values[0]), float(values[1])
