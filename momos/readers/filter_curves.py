"""Users' filter curves, in percent or as fractions."""

import os
import re
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.readers import labels
from momos.readers.curve_formats import read_curve
from momos.readers.curves import Curve, ascending_samples, warn
from momos.storage.atomic import PathLike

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


#: A curve that ends above this share of its peak was cut off while still passing light.
_OPEN_END = 0.02
#: A filter is all but dark below this share of the light, or this share of its own peak.
_DARK, _BLOCKED = 1e-5, 1e-2
_INLINE = "curve:"


@dataclass(frozen=True, eq=False)
class FilterCurve:
    """The share of photons passed at ascending vacuum wavelengths, and none beyond them."""

    name: str
    wavelength_nm: np.ndarray
    passed: np.ndarray

    def __call__(self, wavelength_nm: np.ndarray) -> np.ndarray:
        """Return the share passed at some wavelengths."""
        return np.interp(wavelength_nm, self.wavelength_nm, self.passed, left=0, right=0)

    def check_covers(self, low: float, high: float) -> None:
        """Refuse a filter that is dark from `low` to `high` nm, and warn if it stops short."""
        first, last = self.wavelength_nm[[0, -1]]
        inside = (self.wavelength_nm >= low) & (self.wavelength_nm <= high)
        span = f"{self.name} runs from {first:.6g} to {last:.6g} nm"
        peak = np.r_[self.passed[inside], self(np.array([low, high]))].max()
        if peak == 0:
            raise MomosError(
                f"{span} and passes nothing from {low:.0f} to {high:.0f} nm. "
                "Check the unit of its wavelengths."
            )
        if peak < max(_DARK, _BLOCKED * self.passed.max()):
            warn(
                f"{span} and passes at most {peak:.2g} of the light from {low:.0f} to {high:.0f} "
                "nm. Check that it is the right filter, and the headings of its columns."
            )
        is_open = self.passed[[0, -1]] > _OPEN_END * self.passed.max()
        if (first > low + 0.5 and is_open[0]) or (last < high - 0.5 and is_open[1]):
            warn(
                f"{span}, and does not cover the bandpass of {low:.0f} to {high:.0f} nm. "
                "It is taken as opaque beyond its ends."
            )


def read_filter(path: PathLike, bandpass_nm: tuple[float, float]) -> FilterCurve:
    """Read a file for use in a bandpass."""
    curve = read_curve(path, labels.TRANSMISSION)
    if curve.axis_unit is None:
        curve.axis_unit = _only_fitting_unit(curve, *bandpass_nm)
    return _settled(curve)


def _settled(curve: Curve) -> FilterCurve:
    wavelength, values = ascending_samples(curve)
    known = np.isfinite(values)
    passed = np.clip(as_fraction(curve, values[known]), 0, 1)
    return FilterCurve(curve.name, wavelength[known], passed)


def filter_entries(value: Any, name: str) -> tuple[str, ...]:
    """Check an instrument's filters. An object becomes the text of its curve, for saving."""
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(
        os.fsdecode(item) if isinstance(item, str | os.PathLike) else _as_text(item, name)
        for item in items
    )


def is_inline(entry: str) -> bool:
    """Return whether one of an instrument's filters is a curve itself, and not a file's name."""
    return entry.startswith(_INLINE)


def read_entry(entry: str, bandpass_nm: tuple[float, float]) -> FilterCurve:
    """Return the curve of one of an instrument's filters."""
    if not is_inline(entry):
        return read_filter(entry, bandpass_nm)
    try:
        wavelength, passed = np.array(entry[len(_INLINE) :].split(), float).reshape(-1, 2).T
        curve = Curve("the instrument's filter", wavelength, passed, u.nm, labels.RELATIVE)
    except ValueError as error:
        raise MomosError(
            "A filter's curve must be pairs of numbers: nm, and a fraction."
        ) from error
    return _settled(curve)


def _as_text(origin: Any, name: str) -> str:
    if isinstance(origin, int | float | dict | None):
        raise MomosError(f"{name} must be names of files in quotes, not {origin!r}.")
    curve = _settled(read_curve(origin, labels.TRANSMISSION))
    passed = curve.passed.round(5)
    level = np.diff(passed) == 0
    needed = np.pad(~(level[:-1] & level[1:]), 1, constant_values=True)
    pairs = zip(curve.wavelength_nm[needed], passed[needed], strict=True)
    return " ".join([_INLINE, *(f"{wavelength:.9g} {share:g}" for wavelength, share in pairs)])


def _only_fitting_unit(curve: Curve, low: float, high: float) -> Any:
    """Return the one unit in which a curve spans the bandpass, or else meets it."""
    ends = np.array([np.nanmin(curve.axis), np.nanmax(curve.axis)])
    spans = {unit: unit.to(u.nm, ends) for unit in (u.nm, u.AA, u.um)}
    fitting = [unit for unit, (first, last) in spans.items() if first <= low and last >= high] or [
        unit for unit, (first, last) in spans.items() if first < high and last > low
    ]
    if len(fitting) != 1:
        raise MomosError(
            f"{curve.name} states no wavelength unit, and its range of {ends[0]:g} to {ends[1]:g} "
            "does not settle it. Give it a heading such as 'wavelength [nm]'."
        )
    warn(
        f"{curve.name} states no wavelength unit. Only {fitting[0]} fits the bandpass, so that is "
        f"assumed. To be sure, give it the heading 'wavelength [{fitting[0]}]'."
    )
    return fitting[0]
