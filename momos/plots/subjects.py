"""Reading what is to be drawn, and choosing the part of it to show."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import astropy.units as u
import numpy as np

from momos.calibration.calibration import Calibration, CalibrationLike, as_calibration
from momos.calibration.flat.fit import choose_grid
from momos.errors import MomosError
from momos.events.exposure import Exposure, open_exposure
from momos.events.grid import HeightGrid
from momos.events.histograms import Histograms, histogram
from momos.events.pixels import pixel_map
from momos.events.streaming import sample_heights
from momos.instrument.instrument import PRESETS, Instrument, InstrumentLike
from momos.simulation.truth import Truth, read_truth
from momos.spectra import files
from momos.spectra.extraction import Extraction
from momos.spectra.merging import Merged, merge
from momos.storage.atomic import PathLike
from momos.storage.fits import open_fits, read_plain_table
from momos.storage.formats import file_type
from momos.timing.series import Series
from momos.units import interval

if TYPE_CHECKING:
    from astropy.table import QTable


@dataclass(frozen=True)
class View:
    """The options of `momos.plots.plot`, as they were given."""

    fiber: int = 0
    pixel: int | None = None
    order: int | None = None
    band: u.Quantity | None = None
    truth: Truth | Exposure | PathLike | None = None
    calibration: CalibrationLike | None = None
    instrument: InstrumentLike | None = None
    resids: PathLike | np.ndarray | None = None

    @property
    def band_nm(self) -> tuple[float, float]:
        """The ends of the band asked for."""
        return interval(self.band, "nm", "band")

    def choose_pixel(self, usable: np.ndarray) -> int:
        """Return the pixel asked for, or else the usable one nearest the middle."""
        if self.pixel is not None:
            return _check_whole("pixel", self.pixel, 0, len(usable) - 1)
        distance = np.abs(np.arange(len(usable)) - len(usable) // 2)
        return int(np.argmin(distance + len(usable) * ~usable))

    def choose_orders(self, orders: np.ndarray) -> np.ndarray:
        """Return the index of the order asked for, or else those of all."""
        if self.order is None:
            return np.arange(len(orders))
        return np.flatnonzero(orders == _check_whole("order", self.order, orders[0], orders[-1]))

    def in_band(self, wavelength: np.ndarray) -> np.ndarray:
        """Return which wavelengths in nm lie in the band asked for."""
        if self.band is None:
            return np.ones(wavelength.shape, dtype=bool)
        low, high = self.band_nm
        inside = (wavelength >= low) & (wavelength <= high)
        if inside.sum() < 2:
            raise MomosError(
                f"There is too little to draw from {low:g} to {high:g} nm. Choose a wider band "
                f"within {wavelength.min():.0f} to {wavelength.max():.0f} nm."
            )
        return inside

    def read_truth(self, shape: tuple[int, ...]) -> Truth | None:
        """Return the truth asked for, which must have this many fibers, orders and pixels."""
        if self.truth is None:
            return None
        truth = self.truth if isinstance(self.truth, Truth) else read_truth(self.truth)
        if truth.counts.shape != shape:
            raise MomosError(
                f"The truth has {truth.counts.shape} fibers, orders and pixels, not {shape}. "
                "Give the photon table that the spectrum came from."
            )
        return truth


def _check_whole(name: str, value: object, first: int, last: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not first <= int(value) <= last
    ):
        raise MomosError(
            f"The {name} must be a whole number from {first} to {last}, not {value!r}."
        )
    return int(value)


_LIGHT_CURVE_COLUMNS = {"exposure", "counts", "error"}


class Subject(NamedTuple):
    """A source once read: which sort it is, its name for a title, and the files it came from."""

    sort: str
    data: Any
    name: str = ""
    paths: tuple[Path, ...] = ()

    @property
    def fibers(self) -> int:
        """The number of fibers to choose from."""
        instrument = getattr(self.data, "instrument", self.data)
        has_fibers = isinstance(instrument, Instrument) and self.sort != "comparison"
        return instrument.shape[0] if has_fibers else 1


@dataclass(frozen=True)
class Photons:
    """An exposure, with what is known of the array that took it."""

    exposure: Exposure
    instrument: Instrument
    calibration: Calibration | None
    resids: PathLike | np.ndarray | None

    def count(self, *, reject_bursts: bool = False) -> tuple[HeightGrid, Histograms]:
        """Histogram every pixel, in the calibration's bins if there is one."""
        if self.calibration is not None:
            resids, grid = self.calibration.resids, self.calibration.msf.grid
        else:
            resids = pixel_map(self.exposure, self.instrument, self.resids).resids
            grid = choose_grid(self._heights(), self.instrument)
        return grid, histogram(self.exposure, resids, grid, reject_bursts=reject_bursts)

    def _heights(self) -> np.ndarray:
        heights = sample_heights(self.exposure)
        if not np.any(heights > 0):
            raise MomosError(f"{self.exposure.name} has no negative phase. Give a table of phases.")
        return heights


@dataclass(frozen=True)
class Extracted:
    """An extraction, and the file that holds its merged spectra if it came from one."""

    extraction: Extraction
    path: Path | None = None

    @property
    def instrument(self) -> Instrument:
        """The instrument of the calibration."""
        return self.extraction.instrument

    def merged(self, fiber: int) -> Merged:
        """Return a fiber's merged spectrum, binned as it was written."""
        if self.path is None:
            return merge(self.extraction, fiber)
        return files.read_merged(self.path, fiber)


def read_subject(source: object, view: View) -> Subject:
    """Read a file, a preset or one of the objects of momos."""
    if isinstance(source, Sequence) and type(source) in (list, tuple):  # Spectra are a list too.
        return read_subject(source[0], view) if len(source) == 1 else _photons(source, view)
    if hasattr(source, "paths"):
        return _photons(source.paths, view)
    if isinstance(source, str) and source.lower() in PRESETS:
        return _from_object(Instrument.load(source))
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source).expanduser(), view)
    return _from_object(source)


def _photons(source: PathLike | Sequence[PathLike], view: View) -> Subject:
    exposure = open_exposure(source)
    calibration = None if view.calibration is None else as_calibration(view.calibration)
    if calibration is None:
        instrument = Instrument.load(view.instrument or exposure.instrument or "on-blaze")
    elif view.instrument is None and view.resids is None:
        instrument = calibration.instrument
    else:
        raise MomosError("A calibration carries its instrument and resIDs. Leave those out.")
    photons = Photons(exposure, instrument, calibration, view.resids)
    return Subject("photon table", photons, exposure.paths[0].name, exposure.paths)


def _from_file(path: Path, view: View) -> Subject:
    if not path.is_file():
        raise MomosError(
            f"There is no file {path}. Check its name, or name a preset ({', '.join(PRESETS)})."
        )
    if (table := read_plain_table(path)) is not None:
        return _from_plain_table(table, path)._replace(name=path.name, paths=(path,))
    match file_type(path):
        case "fits":
            return Subject(*_from_fits(path), path.name, (path,))
        case "hdf5":
            return _photons(path, view)
        case "toml":
            return Subject("instrument", Instrument.load(path), path.name, (path,))
    raise MomosError(
        f"{path} is not a file that momos can plot. Give a photon table (HDF5), a calibration, "
        "spectrum or series (FITS), or an instrument file (.toml)."
    )


def _from_plain_table(table: QTable, path: Path) -> Subject:
    if "flux" not in table.colnames:
        return _from_object(table)
    from specutils import Spectrum

    spectrum = Spectrum.read(path, format="tabular-fits")
    spectrum.meta["medium"] = table.meta.get("MEDIUM")
    return _from_object(spectrum)


def _from_fits(path: Path) -> tuple[str, Calibration | Series | Extracted]:
    with open_fits(path) as hdus:
        sort = hdus[0].header["MOMOSFMT"]
    if sort == "calibration":
        return sort, Calibration.read(path)
    if sort == "series":
        return sort, Series.read(path)
    return sort, Extracted(files.read_extraction(path), path)


def _from_object(source: object) -> Subject:
    if isinstance(source, Instrument):
        return Subject("instrument", source, source.name)
    if isinstance(source, Calibration):
        return Subject("calibration", source, source.instrument.name)
    if isinstance(source, Series):
        return Subject("series", source)
    return _from_slow_object(source)


def _from_slow_object(source: object) -> Subject:
    """Recognise the classes that take seconds to import."""
    from astropy.table import QTable

    from momos.planning.design import Design
    from momos.planning.search import Search

    if isinstance(source, Design):
        sort = "design" if source.comparison is None else "comparison"
        return Subject(sort, source, source.instrument.name)
    if isinstance(source, Search):
        return Subject("search", source, source.best.name)
    if isinstance(source, QTable) and any(
        set(source.colnames) >= {axis, *_LIGHT_CURVE_COLUMNS} for axis in ("time", "phase")
    ):
        return Subject("light curve", source)

    from specutils import Spectrum

    from momos.spectra.spectra import Spectra, as_extraction

    if isinstance(source, Spectra):
        return Subject("spectrum", Extracted(as_extraction(source)))
    if isinstance(source, Spectrum) and source.flux.ndim == 1:
        return Subject("single spectrum", source)
    raise MomosError(
        f"momos cannot plot this {type(source).__name__}. Give a file, a preset, or what simulate, "
        "calibrate, extract, extract_series, light_curve, merge or design returns."
    )
