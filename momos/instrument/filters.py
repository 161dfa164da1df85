"""What an instrument's filters let through."""

import numpy as np
from numpy.typing import ArrayLike

from momos.instrument import geometry
from momos.instrument.instrument import BUILT_IN_FILTER, Instrument
from momos.readers.filter_curves import read_entry

_COLD_PEAK = 0.85
_COLD_HALF_POWER_NM = (390.0, 775.0)
_COLD_EDGE_NM = (2.5, 4.0)


def transmission(instrument: Instrument, wavelength_nm: ArrayLike) -> np.ndarray:
    """Return the product of the instrument's filters, which is zero outside its bandpass."""
    wavelength = np.asarray(wavelength_nm, dtype=float)
    low, high = bandpass_nm(instrument)
    passed = ((wavelength >= low) & (wavelength <= high)).astype(float)
    for name in instrument.filters:
        if name == BUILT_IN_FILTER:
            passed = passed * cold_filter(wavelength)
        else:
            curve = read_entry(name, (low, high))
            curve.check_covers(*lit_range_nm(instrument))
            passed = passed * curve(wavelength)
    return passed


def bandpass_nm(instrument: Instrument) -> tuple[float, float]:
    """Return the ends of the bandpass."""
    low, high = (float(edge.to_value("nm")) for edge in instrument.bandpass)
    return low, high


def lit_range_nm(instrument: Instrument) -> tuple[float, float]:
    """Return the part of the bandpass that the orders reach."""
    low, high = bandpass_nm(instrument)
    ends = geometry.wavelengths(instrument, [0, instrument.detector.pixels])
    return max(low, float(ends.min())), min(high, float(ends.max()))


def cold_filter(wavelength_nm: ArrayLike) -> np.ndarray:
    """Return the built-in filter: 85% from 400 to 760 nm, and half that at 390 and 775 nm."""
    wavelength = np.asarray(wavelength_nm, dtype=float)
    (blue, red), (blue_edge, red_edge) = _COLD_HALF_POWER_NM, _COLD_EDGE_NM
    rise = 1 + np.tanh((wavelength - blue) / (2 * blue_edge))
    fall = 1 + np.tanh((red - wavelength) / (2 * red_edge))
    return _COLD_PEAK * rise * fall / 4
