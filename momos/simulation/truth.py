"""What a simulation knew, kept in the ``/truth`` group apart from the photons."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import h5py
import numpy as np

from momos.errors import MomosError
from momos.instrument.instrument import Instrument, parse_toml
from momos.simulation import readout
from momos.simulation.illumination import Light
from momos.simulation.lines import Lines
from momos.storage.atomic import PathLike
from momos.storage.formats import check_format_version

if TYPE_CHECKING:
    from momos.events.exposure import Exposure

_ARRAYS = ("wave", "counts", "center", "sigma", "dead", "hot", "bursts")
#: The tables of release 1.0 lack these.
_LATER_ARRAYS = ("live_time", "exchanged")


@dataclass(frozen=True, eq=False)
class Truth:
    """What a perfect reduction of a simulated exposure would find.

    Attributes
    ----------
    counts : ndarray
        Mean photons of each order over the whole exposure, before dead time, as bare numbers
        shaped (fiber, order, pixel) like the next two. They are all of a line's Gaussian core, and
        the parts of its tail and floor that pass the pixel's threshold.
    center, sigma : ndarray
        The centre and standard deviation of each order's Gaussian core, in the table's phase unit,
        at the exposure's mean gain.
    dead, hot : ndarray of bool
        The faulty pixels, shaped (fiber, pixel).
    bursts : ndarray
        The start and end of each cosmic-ray burst in seconds, shaped (burst, 2).
    instrument : Instrument
        The instrument with its faults.
    live_time : ndarray
        The seconds of the exposure outside ``faults.outages``, shaped (fiber, pixel).
    exchanged : ndarray of bool
        The pixels that the beam map takes for another, shaped (fiber, pixel).
    """

    wave: np.ndarray
    counts: np.ndarray
    center: np.ndarray
    sigma: np.ndarray
    dead: np.ndarray
    hot: np.ndarray
    bursts: np.ndarray
    instrument: Instrument
    live_time: np.ndarray = field(default_factory=lambda: np.zeros(0), kw_only=True)
    exchanged: np.ndarray = field(default_factory=lambda: np.zeros(0, bool), kw_only=True)

    def __repr__(self) -> str:
        return f"<Truth: {self.counts.sum():.4g} photons on {self.instrument.name}>"

    @property
    def wavelength(self) -> u.Quantity:
        """The vacuum wavelength at each pixel's centre, shaped (fiber, order, pixel)."""
        return self.wave * u.nm


def make_truth(
    instrument: Instrument,
    lights: Sequence[Light],
    lines: Sequence[Lines],
    bursts: np.ndarray,
    start: float,
    stop: float,
    exptime: float,
) -> Truth:
    """Return the truth between two times in seconds, of an exposure that lasts `exptime`."""
    faults, pixels = instrument.faults, np.arange(instrument.detector.pixels)
    arrays = [each.array for each in lines]
    arrivals = [light.counts(start, stop) for light in lights]
    pairs = list(zip(arrivals, lines, strict=True))

    hot_share = 1 if faults.hot_switch_time is None else 0.5
    rate = np.array([np.sum(counts * each.drawn, axis=0) for counts, each in pairs]) / (
        stop - start
    )
    rate += [array.dark_rate + hot_share * array.noise_rate for array in arrays]
    gain = readout.gain_at_rate(faults, rate) * [array.gain_change for array in arrays]
    gain = gain[:, np.newaxis] * readout.mean_drift(faults, start, stop, exptime)
    return Truth(
        wave=np.array([each.wave[each.listed] for each in lines]),
        counts=np.array([(counts * each.counted)[each.listed] for counts, each in pairs]),
        center=gain * [each.center[each.listed] for each in lines],
        sigma=gain * [each.sigma[each.listed] for each in lines],
        dead=np.array([array.dead for array in arrays]),
        hot=np.array([array.noise_rate > 0 for array in arrays]),
        bursts=bursts[(bursts[:, 0] >= start) & (bursts[:, 0] < stop)] - start,
        instrument=instrument,
        live_time=np.array(
            [readout.live_time(faults, fiber, pixels, start, stop) for fiber in range(len(lines))]
        ),
        exchanged=np.array([array.partner != pixels for array in arrays]),
    )


def store_truth(truth: Truth, file: h5py.File) -> None:
    """Add the ``/truth`` group to an open photon table."""
    group = file.create_group("truth")
    group.attrs["instrument"] = truth.instrument.to_toml()
    for name in (*_ARRAYS, *_LATER_ARRAYS):
        group[name] = getattr(truth, name)


def read_truth(tables: "PathLike | Sequence[PathLike] | Exposure") -> Truth:
    """Read the truth that a simulation stored with its photons.

    Parameters
    ----------
    tables : path-like, list of path-like or Simulation
        One photon table, or the files of one exposure, whose counts are then summed.

    Returns
    -------
    Truth
    """
    given = tables.paths if hasattr(tables, "paths") else tables
    paths = [given] if isinstance(given, str | os.PathLike) else list(given)
    parts = sorted((_read_one(Path(path).expanduser()) for path in paths), key=lambda part: part[0])
    if not parts:
        raise MomosError("No photon table was given. Name one that momos simulated.")
    starts, lengths, truths = zip(*parts, strict=True)
    first = truths[0]
    if any(truth.instrument != first.instrument for truth in truths):
        raise MomosError("The tables come from different instruments. Read each one's truth apart.")
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num([truth.center / first.center - 1 for truth in truths])
    gain = 1 + np.average(changes, axis=0, weights=lengths)
    bursts = [each.bursts + (start - starts[0]) for start, each in zip(starts, truths, strict=True)]
    return replace(
        first,
        counts=np.sum([truth.counts for truth in truths], axis=0),
        center=first.center * gain,
        sigma=first.sigma * gain,
        bursts=np.concatenate(bursts),
        live_time=np.sum([truth.live_time for truth in truths], axis=0),
    )


def _read_one(path: Path) -> tuple[float, float, Truth]:
    """Return a table's Unix start, its exposure time and its truth."""
    if not path.is_file():
        raise MomosError(f"There is no file {path}. Check its name.")
    try:
        with h5py.File(path, "r") as file:
            if "truth" not in file:
                raise MomosError(f"{path} holds no truth. Give a table that momos simulated.")
            check_format_version(path, "photons", int(file.attrs["format_version"]))
            group, header = file["truth"], file["photons/photontable"].attrs
            arrays = {name: group[name][()] for name in _ARRAYS}
            exptime, shape = float(header.get("EXPTIME", 1)), arrays["dead"].shape
            arrays |= {"live_time": np.full(shape, exptime), "exchanged": np.zeros(shape, bool)}
            arrays |= {name: group[name][()] for name in _LATER_ARRAYS if name in group}
            truth = Truth(**arrays, instrument=parse_toml(group.attrs["instrument"], path))
            return float(header.get("UNIXSTR", 0)), exptime, truth
    except (OSError, KeyError) as error:
        raise MomosError(
            f"{path} is not a simulated photon table, or is truncated or damaged. "
            "Check the name, or simulate it again."
        ) from error
