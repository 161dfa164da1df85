"""What every source of light has in common."""

from __future__ import annotations

import csv
import warnings
from abc import ABC, abstractmethod
from functools import cache
from importlib.resources import files

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.instrument import sections
from momos.instrument.filters import lit_range_nm
from momos.instrument.instrument import Instrument
from momos.sources.conditions import share_in_fiber
from momos.sources.samples import centers


class Source(ABC):
    """Light before the instrument. The functions of `momos.sources` make one.

    Attributes
    ----------
    description : str
        What the source is, as recorded in the files it leads to.
    is_lamp : bool
        Whether the source has no absolute brightness, so that a simulation sets its peak rate.
    """

    description: str
    is_lamp: bool = False
    #: Whether seeing blurs its light off the fiber.
    is_point: bool = False

    @abstractmethod
    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return the photons a second that enter the spectrograph between ascending vacuum edges.

        :meta private:
        """

    def magnitude(self, band: str = "V") -> float:
        """Return a star's magnitude above the atmosphere.

        Parameters
        ----------
        band : str
            Such as ``V``, ``r`` or ``J``; :doc:`/sources` lists them.

        Returns
        -------
        float
        """
        raise MomosError(
            f"The source ({self.description}) is not a star of known brightness, so it has no "
            "magnitude."
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.description}>"


class Sky(Source):
    """The night sky: a source of airglow, which also absorbs the light of stars."""

    airmass: float = 1.0
    #: Arcsec at the zenith and 500 nm; None if all of a star's light enters the fiber.
    seeing: float | None = None

    @abstractmethod
    def radiance(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the photons/s/m²/arcsec² in each cell.

        :meta private:
        """

    @abstractmethod
    def transmission(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the mean share of a star's light that reaches the ground in each cell.

        :meta private:
        """

    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return the airglow that one fiber gathers.

        :meta private:
        """
        self.check_covers(*lit_range_nm(instrument))
        return self.radiance(edges_nm) * fiber_area(instrument) * effective_area(instrument)

    def reaching(self, source: Source, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return the photons a second of a source that pass the air and enter the fiber.

        :meta private:
        """
        rate = source.photon_rate(edges_nm, instrument) * self.transmission(edges_nm)
        return rate * self.entering(source, edges_nm, instrument)

    def entering(
        self, source: Source, edges_nm: np.ndarray, instrument: Instrument
    ) -> np.ndarray | float:
        """Return the share of a source's light that the seeing lets into the fiber.

        :meta private:
        """
        if self.seeing is None or not source.is_point:
            return 1.0
        diameter = instrument.telescope.fiber_diameter.to_value("arcsec")
        return share_in_fiber(centers(edges_nm), self.seeing, self.airmass, diameter)

    @abstractmethod
    def check_covers(self, low: float, high: float) -> None:
        """Warn if the sky is not known from `low` to `high` nm.

        :meta private:
        """


class UnderSky(Source):
    """A source seen through the atmosphere."""

    def __init__(self, source: Source, sky: Sky) -> None:
        self.source, self.sky = source, sky
        self.is_lamp = source.is_lamp
        self.description = f"{source.description}, under {sky.description}"

    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return what the sky lets through, and its airglow if the source has a scale."""
        rate = self.sky.reaching(self.source, edges_nm, instrument)
        return rate if self.is_lamp else rate + self.sky.photon_rate(edges_nm, instrument)


class Shifted(Source):
    """A source whose wavelengths are divided by `stretch`, as by the Earth's motion."""

    def __init__(self, source: Source, stretch: float, remark: str = "") -> None:
        self.source, self.stretch = source, stretch
        self.description = source.description + remark
        self.is_lamp, self.is_point = source.is_lamp, source.is_point

    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return the photons whose own wavelengths are `stretch` times these."""
        return self.source.photon_rate(edges_nm * self.stretch, instrument)


def checked_redshift(redshift: object) -> float:
    """Return a redshift, refusing one that no source has."""
    return sections.number(-0.9, 100)(redshift, "`redshift`")


def effective_area(instrument: Instrument) -> float:
    """Return the telescope's area in m², times its throughput and the detector's efficiency."""
    telescope = instrument.telescope
    area = telescope.area.to_value("m2") * telescope.throughput
    return area * instrument.detector.quantum_efficiency


def fiber_area(instrument: Instrument) -> float:
    """Return the arcsec² of sky that one fiber sees."""
    return np.pi / 4 * instrument.telescope.fiber_diameter.to_value("arcsec") ** 2


def under_sky(source: Source, sky: Source) -> Source:
    """Return a source seen through a sky. A fiber on blank sky sees that sky, once."""
    if not isinstance(sky, Sky):
        raise MomosError(f"The sky must come from momos.sources.sky(), not be {sky!r}.")
    if isinstance(source, Sky):
        return sky
    if source.is_lamp:
        warnings.warn(
            f"The source ({source.description}) has no absolute flux, so the sky absorbs its "
            "light but adds no airglow. Give a spectrum a magnitude to put it on the sky's scale.",
            MomosWarning,
            stacklevel=2,
        )
    return UnderSky(source, sky)


@cache
def packaged_columns(name: str) -> np.ndarray:
    """Return a table in ``data/`` as text, shaped (column, row), without its header."""
    lines = (files("momos.sources") / "data" / name).read_text(encoding="utf-8").splitlines()
    _, *rows = csv.reader(line for line in lines if not line.startswith("#"))
    return np.transpose(rows)
