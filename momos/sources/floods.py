"""Exposures that go round the grating: no light at all, and a laser on every pixel."""

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.instrument import sections
from momos.instrument.instrument import Instrument
from momos.sources.base import Source


class Dark(Source):
    """A closed shutter."""

    description = "dark"
    is_lamp = True

    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return no photons."""
        return np.zeros(len(edges_nm) - 1)


class Laser(Source):
    """Light of one wavelength, shone straight on the array."""

    is_lamp = True

    def __init__(self, wavelength_nm: float) -> None:
        self.wavelength_nm, self.description = wavelength_nm, f"laser, {wavelength_nm:g} nm"

    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Refuse, since none of it enters the spectrograph."""
        raise MomosError(
            "A laser floods the array and does not pass the grating, so it can only be simulated. "
            "For one line through the spectrograph, use a lamp with a line list."
        )


def dark() -> Source:
    """Make the source of a dark exposure, which holds only the detector's false counts.

    Returns
    -------
    Source
    """
    return Dark()


def laser(wavelength: u.Quantity | str = 600 * u.nm) -> Source:
    """Make a laser that floods all pixels alike, passing neither filters nor grating.

    Parameters
    ----------
    wavelength : `~astropy.units.Quantity`
        In vacuum.

    Returns
    -------
    Source
    """
    checked = sections.quantity("nm", 10, 1e5)(wavelength, "wavelength")
    return Laser(float(checked.to_value(u.nm)))
