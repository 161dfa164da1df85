"""Well-known kinds of text file that do not state their units."""

import re

import astropy.units as u
import numpy as np

from momos.readers.curves import Curve
from momos.readers.fits_curves import PHOENIX_LAYOUT, SKYCALC_RADIANCE

_ESO_FLUX = u.Unit(1e-16 * u.erg / u.s / u.cm**2 / u.AA)


def recognise_layout(curve: Curve) -> None:
    """Note in a curve what its kind of file usually has."""
    if re.match(r"(?i)lte\d{5}-\d\.\d\d", curve.name):
        curve.layout, curve.usual = "a PHOENIX model", PHOENIX_LAYOUT
    elif _is_eso_standard(curve):
        curve.layout = "an ESO flux standard"
        curve.usual = {"axis_unit": u.AA, "value_unit": _ESO_FLUX, "medium": "air"}
    elif re.match(r"(?i)(sky.?)?radiance", curve.name) and not any(curve.labels):
        curve.layout = "SkyCalc's radiance"
        curve.usual = {"axis_unit": u.nm, "value_unit": SKYCALC_RADIANCE, "medium": "vacuum"}
        if np.nanmin(curve.axis) < 100:
            curve.usual["axis_unit"] = u.um


def _is_eso_standard(curve: Curve) -> bool:
    """Return whether the third column is the second in mJy, which proves both units."""
    if not curve.others or not np.all(curve.axis > 0):
        return False
    millijansky = _ESO_FLUX.to(u.mJy, curve.values, u.spectral_density(curve.axis * u.AA))
    return bool(np.mean(np.isclose(curve.others[0], millijansky, rtol=0.02, atol=0)) > 0.9)
