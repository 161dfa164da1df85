"""What a simulation knew, kept in the ``/truth`` group apart from the photons."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import astropy.units as u
import h5py
import numpy as np

from momos.errors import MomosError
from momos.instrument.instrument import Instrument, parse_toml
from momos.simulation.detector import make_array
from momos.simulation.illumination import Light
from momos.simulation.optics import true_wavelengths
from momos.storage.formats import check_format_version
from momos.units import HC

_ARRAYS = ("wave", "counts", "center", "sigma", "dead", "hot", "bursts")


@dataclass(frozen=True, eq=False)
class Truth:
    """What a perfect reduction of a simulated exposure would find.

    Attributes
    ----------
    counts : ndarray
        Mean photons that fall on the pixel over the exposure, before dead time, as bare numbers
        shaped (fiber, order, pixel) like the next two.
    center, sigma : ndarray
        The centre and standard deviation of each order's Gaussian core, in the table's phase unit.
    dead, hot : ndarray of bool
        The faulty pixels, shaped (fiber, pixel).
    bursts : ndarray
        The start and end of each cosmic-ray burst in seconds, shaped (burst, 2).
    instrument : Instrument
        The instrument with its faults.
    """

    wave: np.ndarray
    counts: np.ndarray
    center: np.ndarray
    sigma: np.ndarray
    dead: np.ndarray
    hot: np.ndarray
    bursts: np.ndarray
    instrument: Instrument

    def __repr__(self) -> str:
        return f"<Truth: {self.counts.sum():.4g} photons on {self.instrument.name}>"

    @property
    def wavelength(self) -> u.Quantity:
        """The vacuum wavelength at each pixel's centre, shaped (fiber, order, pixel)."""
        return self.wave * u.nm


def make_truth(
    instrument: Instrument, lights: Sequence[Light], bursts: np.ndarray, start: float, stop: float
) -> Truth:
    """Return the truth of an exposure between two times in seconds."""
    arrays = [make_array(instrument, fiber) for fiber in range(len(lights))]
    wave = np.array([true_wavelengths(instrument, fiber) for fiber in range(len(lights))])
    peaks = list(zip(arrays, HC / wave, strict=True))
    return Truth(
        wave=wave,
        counts=np.array([light.counts(start, stop) for light in lights]),
        center=np.array([array.phase(energy) for array, energy in peaks]),
        sigma=np.array([array.phase_sigma(energy) for array, energy in peaks]),
        dead=np.array([array.dead for array in arrays]),
        hot=np.array([array.noise_rate > 0 for array in arrays]),
        bursts=bursts[(bursts[:, 0] >= start) & (bursts[:, 0] < stop)] - start,
        instrument=instrument,
    )


def store_truth(truth: Truth, file: h5py.File) -> None:
    """Add the ``/truth`` group to an open photon table."""
    group = file.create_group("truth")
    group.attrs["instrument"] = truth.instrument.to_toml()
    for name in _ARRAYS:
        group[name] = getattr(truth, name)


def read_truth(tables: Any) -> Truth:
    """Read the truth that a simulation stored with its photons.

    Parameters
    ----------
    tables : path-like, list of path-like or Simulation
        One photon table, or the files of one exposure, whose counts are then summed.

    Returns
    -------
    Truth
    """
    tables = getattr(tables, "paths", tables)
    paths = [tables] if isinstance(tables, str | os.PathLike) else list(tables)
    parts = sorted((_read_one(Path(path).expanduser()) for path in paths), key=lambda part: part[0])
    if not parts:
        raise MomosError("No photon table was given. Name one that momos simulated.")
    first_start, first = parts[0]
    if any(truth.instrument != first.instrument for _, truth in parts):
        raise MomosError("The tables come from different instruments. Read each one's truth apart.")
    return replace(
        first,
        counts=np.sum([truth.counts for _, truth in parts], axis=0),
        bursts=np.concatenate([truth.bursts + (start - first_start) for start, truth in parts]),
    )


def _read_one(path: Path) -> tuple[float, Truth]:
    if not path.is_file():
        raise MomosError(f"There is no file {path}. Check its name.")
    try:
        with h5py.File(path, "r") as file:
            if "truth" not in file:
                raise MomosError(f"{path} holds no truth. Give a table that momos simulated.")
            check_format_version(path, "photons", int(file.attrs["format_version"]))
            group = file["truth"]
            arrays = {name: group[name][()] for name in _ARRAYS}
            truth = Truth(**arrays, instrument=parse_toml(group.attrs["instrument"], path))
            return float(file["photons/photontable"].attrs.get("UNIXSTR", 0)), truth
    except (OSError, KeyError) as error:
        raise MomosError(
            f"{path} is not a simulated photon table, or is truncated or damaged. "
            "Check the name, or simulate it again."
        ) from error
