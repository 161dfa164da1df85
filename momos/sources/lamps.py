"""Calibration lamps: a continuum, and emission lines."""

import numpy as np

from momos.instrument.instrument import Instrument
from momos.readers.labels import UnitLike
from momos.sources.atlas import AtlasLike, LineLamp, load_atlas
from momos.sources.base import Shifted, Source, checked_redshift
from momos.storage.formats import remembers_files


class Flat(Source):
    """Equal photons per unit wavelength."""

    description = "flat"
    is_lamp = True

    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return one photon a second for each nm."""
        return np.diff(edges_nm)


def flat() -> Source:
    """Make a continuum lamp with equal photons per unit wavelength.

    Returns
    -------
    Source
    """
    return Flat()


@remembers_files
def lamp(
    atlas: AtlasLike = "hgar",
    *,
    wave_unit: UnitLike | None = None,
    medium: str | None = None,
    redshift: float = 0.0,
) -> Source:
    """Make an emission-line lamp.

    Parameters
    ----------
    atlas : str or path-like
        ``hgar``, ``hg``, ``ar``, ``ne``, ``kr``, ``xe``, ``thar``, or a file of lines.
    wave_unit : str or `~astropy.units.Unit`, optional
        The unit of the file's wavelengths, if it states none.
    medium : {"air", "vacuum"}, optional
        The medium of the file's wavelengths, if it states none.
    redshift : float
        Wavelengths grow by 1 + this, to make a list of lines into an emission-line source.

    Returns
    -------
    Source
        Without a redshift, it also serves as the ``atlas`` of `momos.calibrate`.
    """
    shift = checked_redshift(redshift)
    lines = LineLamp(load_atlas(atlas, wave_unit=wave_unit, medium=medium))
    return Shifted(lines, 1 / (1 + shift), f", z = {shift:g}") if shift else lines
