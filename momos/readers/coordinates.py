"""Right ascensions and declinations, as people write them."""

import math
import re

import astropy.units as u

from momos.errors import MomosError

_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"
_ANGLE = re.compile(
    rf"([+-]?)\s*{_NUMBER}\s*(hourangle|hours?|hr?|degrees?|deg|d|°|º|:|\s|$)"
    rf"(?:\s*{_NUMBER}\s*(?:[m'′’:\s]|$))?(?:\s*{_NUMBER}\s*(?:s|\"|″|”|''|′′)?)?"
)
_TYPESET = str.maketrans({"−": "-", "–": "-", ",": "."})
DEGREES_PER_HOUR = 15


def parse_coordinates(ra: object, dec: object) -> tuple[float, float] | tuple[None, None]:
    """Return a place in degrees, or two Nones if neither half is given.

    One number is in degrees. A right ascension in parts, as ``23:19:58.4``, ``23 19 58.4`` or
    ``23h19m58.4s``, is in hours unless it says degrees. Quantities keep their own unit.
    """
    blank = [value is None or not str(value).strip() for value in (ra, dec)]
    if all(blank):
        return None, None
    if any(blank):
        raise MomosError("Give both the right ascension and the declination, or neither.")
    east, north = _degrees(ra, hours=True), _degrees(dec, hours=False)
    if not 0 <= east <= 360:
        raise MomosError(
            f"{str(ra)!r} is not a right ascension. Give hours as 23:19:58.4, or degrees from 0 "
            "to 360 as 349.993."
        )
    if not -90 <= north <= 90:
        raise MomosError(
            f"{str(dec)!r} is not a declination. Give degrees from -90 to 90, as -05:09:56 or "
            "-5.166."
        )
    return east % 360, north


def _degrees(value: object, *, hours: bool) -> float:
    """Return an angle in degrees, or NaN. `hours` is how to take parts that name no unit."""
    if isinstance(value, u.Quantity):
        is_angle = value.isscalar and value.unit.is_equivalent(u.deg)
        return float(value.to_value(u.deg)) if is_angle else math.nan
    text = str(value).strip().lower().translate(_TYPESET)
    try:
        return float(text)
    except ValueError:
        match = _ANGLE.fullmatch(text)
    if match is None:
        return math.nan
    sign, whole, mark, minutes, seconds = match.groups()
    parts = [part for part in (whole, minutes, seconds) if part is not None]
    if any("." in part for part in parts[:-1]) or any(float(part) > 60 for part in parts[1:]):
        return math.nan
    if mark.startswith("h") and not hours:
        return math.nan
    in_hours = hours and not mark.startswith(("d", "°", "º"))
    size = float(whole) + float(minutes or 0) / 60 + float(seconds or 0) / 3600
    return (-size if sign == "-" else size) * (DEGREES_PER_HOUR if in_hours else 1)
