"""Settling a file's units and medium, with no guess made in silence."""

import warnings
from typing import Any

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.medium import parse_medium
from momos.readers.curves import Curve, to_vacuum_nm
from momos.readers.labels import as_unit, has_factor, is_length, is_magnitude

_OPTIONS = {"axis_unit": "--wave-unit", "value_unit": "--flux-unit", "medium": "--medium"}
_MEANINGS = {"axis_unit": "wavelength unit", "value_unit": "flux unit", "medium": "medium"}
_EXAMPLES = {"axis_unit": "wavelength [nm]", "value_unit": "flux [erg/s/cm2/Angstrom]"}


def apply_options(curve: Curve, wave_unit: Any, flux_unit: Any, medium: str | None) -> None:
    """Put in what the user gave, with a warning where it overrides the file."""
    given = {
        "axis_unit": as_unit(wave_unit, "--wave-unit"),
        "value_unit": as_unit(flux_unit, "--flux-unit"),
        "medium": parse_medium(medium),
    }
    for key, value in given.items():
        if value is None:
            continue
        if (stated := getattr(curve, key)) is not None and stated != value:
            warn(
                f"{curve.name} gives its {_MEANINGS[key]} as {_show(stated)}, "
                f"but {_OPTIONS[key]} says {_show(value)}, which is used."
            )
        setattr(curve, key, value)


def assume_usual(curve: Curve) -> None:
    """Fill in what is still unknown from the file's layout, with a warning, or else refuse."""
    unknown = [key for key in _OPTIONS if getattr(curve, key) is None]
    if missing := [key for key in unknown if key != "medium" and key not in curve.usual]:
        if "value_unit" in missing and (doubt := _doubt(curve.value_label)):
            raise MomosError(f"{curve.name}: in the heading {curve.value_label!r}, {doubt}.")
        raise MomosError(
            f"{curve.name} states no {' or '.join(_MEANINGS[key] for key in missing)} that momos "
            f"knows. Give {' and '.join(_OPTIONS[key] for key in missing)}, or a heading such as "
            f"{', '.join(repr(_EXAMPLES[key]) for key in missing)}."
        )
    for key in unknown:
        setattr(curve, key, curve.usual.get(key, "vacuum"))
    by_convention = "medium" in curve.usual and not curve.layout
    if "medium" in unknown and (by_convention or not is_length(curve.axis_unit)):
        unknown.remove("medium")
    if unknown:
        assumed = ", ".join(f"{_MEANINGS[key]} {_show(getattr(curve, key))}" for key in unknown)
        reason = f"looks like {curve.layout}" if curve.layout else "does not say air or vacuum"
        options = ", ".join(_OPTIONS[key] for key in unknown)
        warn(f"{curve.name} {reason}, so momos assumes: {assumed}. To be sure, give {options}.")


def _doubt(label: str) -> str | None:
    """Return why a heading gives no flux unit, and the remedy, where it seems to give one."""
    if "MJY" in label:
        return "MJY could be mJy or MJy. Give --flux-unit"
    if is_magnitude(label):
        return "the magnitudes have no system that momos knows. Give --flux-unit ABmag or STmag"
    if has_factor(label):
        return (
            "it is not clear what the factor multiplies. Put it in the unit, as in "
            "'flux [1e-17 erg/s/cm2/Angstrom]', or give that as --flux-unit"
        )
    return None


def ascending_samples(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """Return vacuum nm, strictly ascending, and the values there, which may be NaN."""
    placed = np.isfinite(curve.axis) & (curve.axis > 0)
    wavelength = to_vacuum_nm(curve.axis[placed], curve.axis_unit, curve.medium, curve.name)
    values = np.where(np.isfinite(curve.values), curve.values, np.nan)[placed]
    if np.unique(wavelength[np.isfinite(values)]).size < 2:
        raise MomosError(f"{curve.name} has fewer than two usable samples. Check the file.")
    if wavelength[0] > wavelength[-1]:
        wavelength, values = wavelength[::-1], values[::-1]
    if np.any(np.diff(wavelength) < 0):
        warn(f"{curve.name} is out of wavelength order, and was sorted. Merge any orders first.")
        order = np.argsort(wavelength, kind="stable")
        wavelength, values = wavelength[order], values[order]
    # A wavelength given twice is a step, which needs a width to be interpolated.
    repeats = np.arange(len(wavelength)) - np.searchsorted(wavelength, wavelength)
    return wavelength * (1 + 1e-12 * repeats), values


def warn(message: str) -> None:
    """Warn about an input."""
    warnings.warn(message, MomosWarning, stacklevel=2)


def _show(value: Any) -> str:
    return str(value) or "relative"
