"""A calibration: the MSF joined to the wavelength solution, and its FITS file."""

import os
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from momos.calibration.wavelength.solution import (
    WavelengthSolution,
    solutions_from_hdus,
    solutions_to_hdus,
)
from momos.errors import MomosError
from momos.instrument.instrument import Instrument, parse_toml
from momos.quality import Quality, quality_hdu
from momos.response.gain.records import RateEffects
from momos.response.spread_function import SpreadFunction, msf_from_hdus, msf_to_hdus
from momos.storage import fits as fits_io
from momos.storage.atomic import PathLike
from momos.storage.formats import Provenance, remembers_files

#: A wavelength less sure than this many pixels is flagged.
MOST_WAVELENGTH_ERROR = 0.5

# The arrays that are stored as they are: attribute, extension, unit and meaning.
_ARRAYS = (
    ("resids", "RESID", "", "The resID of each (fiber, pixel)."),
    ("flat_rate", "FLAT", "count/s", "The flat, sorted into orders."),
    ("flat_rate_error", "FLAT_ERR", "count/s", "Its 1 sigma error."),
    ("lamp_counts", "LAMP", "count", "The lamp, sorted into orders; NaN where unusable."),
)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `momos.calibrate` learns from a flat and a lamp.

    Its arrays are shaped (fiber, order, pixel), orders ascending. Attributes that are not
    described here are internal.

    Attributes
    ----------
    instrument : Instrument
        The design that the calibration was told.
    notes : tuple of str
        The warnings given when it was made.
    """

    instrument: Instrument
    msf: SpreadFunction
    solutions: tuple[WavelengthSolution, ...]
    resids: np.ndarray
    flat_rate: np.ndarray
    flat_rate_error: np.ndarray
    lamp_counts: np.ndarray
    notes: tuple[str, ...]
    provenance: Provenance
    rate_effects: RateEffects = RateEffects()

    def __repr__(self) -> str:
        fibers, orders, pixels = self.instrument.shape
        return (
            f"<Calibration of {self.instrument.name}: {fibers} x {orders} x {pixels} samples, "
            f"{np.mean(self.quality == 0):.1%} usable>"
        )

    @property
    def wavelength(self) -> u.Quantity:
        """The vacuum wavelength at each pixel's centre."""
        orders = self.instrument.orders
        return np.array([solution.wavelengths(orders) for solution in self.solutions]) * u.nm

    @property
    def line_width(self) -> u.Quantity | None:
        """The FWHM of the lamp's lines before pixels bin them; None in a file that lacks it."""
        widths = [each.line_width for each in self.solutions if each.line_width is not None]
        return np.array(widths) * u.pixel if len(widths) == len(self.solutions) else None

    @property
    def wavelength_error(self) -> u.Quantity:
        """The one sigma uncertainty of `wavelength`, in pixels."""
        orders = self.instrument.orders
        return np.array([each.uncertainties(orders) for each in self.solutions]) * u.pixel

    @property
    def quality(self) -> np.ndarray:
        """The `momos.Quality` bits of each sample; 0 is usable."""
        sure = self.wavelength_error.value < MOST_WAVELENGTH_ERROR
        flags = np.where(sure, 0, Quality.NO_WAVELENGTH).astype(np.int32)
        return self.msf.quality | flags

    @property
    def center(self) -> np.ndarray:
        """The centre of each order's Gaussian core, in the photon table's phase unit."""
        return self.msf.center

    @property
    def sigma(self) -> np.ndarray:
        """The standard deviation of each order's Gaussian core, in the same unit."""
        return self.msf.sigma

    @classmethod
    @remembers_files
    def read(cls, path: PathLike) -> "Calibration":
        """Read a calibration file.

        Parameters
        ----------
        path : path-like
            The FITS file.

        Returns
        -------
        Calibration
        """
        with fits_io.open_fits(path, "calibration") as hdus:
            arrays = {name: fits_io.native(hdus[extension].data) for name, extension, *_ in _ARRAYS}
            flags = fits_io.native(hdus["DQ"].data).astype(np.int32)
            stored = cls(
                instrument=parse_toml(fits_io.hdu_text(hdus["INSTRUMENT"]), path),
                msf=msf_from_hdus(hdus),
                solutions=tuple(solutions_from_hdus(hdus)),
                notes=tuple(fits_io.hdu_text(hdus["NOTES"]).splitlines()),
                provenance=fits_io.read_provenance(hdus),
                rate_effects=RateEffects.from_hdus(hdus),
                **arrays,
            )
            # A user may have flagged more samples in the file.
            added = flags & ~stored.quality
        return replace(stored, msf=replace(stored.msf, quality=stored.msf.quality | added))

    def _fits_version_1(self) -> bool:
        """Tell whether a reader of that version would drop nothing in silence."""
        msf, colors = self.msf, [each.color is not None for each in self.solutions]
        newer = *colors, *msf.tables, *msf.unlisted, msf.dark, self.rate_effects.hdus()
        return not any(newer)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save as a FITS file.

        Parameters
        ----------
        path : path-like
            The file to write.
        overwrite : bool
            Whether to replace an existing file.
        """
        primary = fits_io.primary_hdu("calibration", self.provenance)
        if self._fits_version_1():
            primary.header["FORMATV"] = 1
        primary.header["INSTRUME"] = fits_io.header_text(self.instrument.name)
        primary.header["FIRSTORD"] = (int(self.instrument.orders[0]), "order of the first row")
        hdus = [
            primary,
            fits_io.image_hdu(
                "WAVE", self.wavelength.value, "nm", "Vacuum, at the pixel's centre."
            ),
            quality_hdu(self.quality),
            *msf_to_hdus(self.msf),
            *self.rate_effects.hdus(),
            *solutions_to_hdus(self.solutions),
            *(fits_io.image_hdu(ext, getattr(self, name), *rest) for name, ext, *rest in _ARRAYS),
            fits_io.text_hdu("NOTES", "\n".join(self.notes)),
            fits_io.text_hdu("INSTRUMENT", self.instrument.to_toml()),
            fits_io.provenance_hdu(self.provenance),
        ]
        fits_io.write_fits(path, hdus, overwrite=overwrite)


CalibrationLike = Calibration | str | os.PathLike[str]


def as_calibration(source: CalibrationLike) -> Calibration:
    """Return a calibration, reading it first if it is a path."""
    if isinstance(source, Calibration):
        return source
    if not isinstance(source, str | os.PathLike):
        raise MomosError(f"Give a Calibration or its file, not a {type(source).__name__}.")
    return Calibration.read(source)
