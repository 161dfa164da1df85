"""From what a filter's column holds, by its heading, to the share of light passed."""

import re

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.readers import labels
from momos.readers.curves import Curve
from momos.readers.settling import warn

#: Noise takes a measured curve a little past full transmission.
_HIGHEST_FRACTION = 1.1
_OD = r"(?<![a-z])(?:o\.?d\.?|abs\.?|absorbance|(?:optical.)?density)(?![a-z])"
_DENSITY = re.compile(_OD, re.I)
#: "OD 0.3" and "neutral density" name a filter, and say nothing of the column.
_FILTER_NAME = re.compile(rf"{_OD}[ _=:-]*\.?\d[\d.,]*|neutral.density", re.I)
_DENSITY_AS_UNIT = re.compile(rf"{_OD}[\s\])]*$", re.I)
_PASSED = re.compile(r"trans|through|respon|effic|(?<![a-z])(t|q\.?e)(?![a-z])", re.I)
_LOST = re.compile(r"absor[bp]|attenu|extin[ck]|block|loss|opac|depth", re.I)
_DECIBELS = re.compile(r"(?<![a-z])db(?![a-z])", re.I)


def as_fraction(curve: Curve, values: np.ndarray) -> np.ndarray:
    """Return the share passed, from fractions, percent, optical density or decibels."""
    label, unit = curve.value_label, curve.value_unit
    percent = unit == u.percent or "%" in label
    if _DECIBELS.search(label):  # A loss is written with either sign.
        return _from_density(curve.name, values / (10 if np.median(values) > 0 else -10))
    if _is_density(curve, percent):
        return _from_density(curve.name, values)
    if unit is not None and not unit.is_equivalent(labels.RELATIVE):
        raise MomosError(f"{curve.name} is in {unit}, not a transmission. Give a filter curve.")
    if label and not _PASSED.search(label):
        warn(
            f"{curve.name}: the column {label!r} is taken as the share of light passed. To be "
            "sure, head it 'transmission', or 'OD' if it is an optical density."
        )
    return _from_linear(curve.name, values, percent)


def _is_density(curve: Curve, percent: bool) -> bool:
    """Return whether a column is an optical density, and refuse a loss of any other kind."""
    label = _FILTER_NAME.sub("", curve.value_label)
    if labels.is_magnitude(label):
        raise _unclear(curve)
    if _PASSED.search(label):
        return not percent and bool(_DENSITY_AS_UNIT.search(label))
    if _DENSITY.search(label) and not percent:
        return True
    only_named = not percent and _DENSITY.search(curve.value_label)
    if only_named or _DENSITY.search(label) or _LOST.search(label):
        raise _unclear(curve)
    return False


def _unclear(curve: Curve) -> MomosError:
    return MomosError(
        f"{curve.name}: the column {curve.value_label!r} does not tell how much light passes. "
        "Give one headed 'transmission', 'transmission [%]', or 'OD' for optical density."
    )


def _from_density(name: str, density: np.ndarray) -> np.ndarray:
    if np.median(density) < -np.log10(_HIGHEST_FRACTION):
        raise MomosError(
            f"{name} has negative optical densities, which would add light. Check their sign."
        )
    return 10 ** -np.maximum(density, 0)


def _from_linear(name: str, values: np.ndarray, percent: bool) -> np.ndarray:
    if not percent and _HIGHEST_FRACTION < values.max() <= 100 * _HIGHEST_FRACTION:
        warn(
            f"{name} reaches {values.max():.3g}, so it is taken to be in percent. "
            "To be sure, give it the heading 'transmission [%]'."
        )
        percent = True
    fraction = values / 100 if percent else values
    if fraction.max() > _HIGHEST_FRACTION:
        raise MomosError(
            f"{name} reaches {values.max():.3g}, which is no transmission. "
            "Give fractions or percent."
        )
    return fraction
