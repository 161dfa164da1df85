"""Which resID is which pixel, and which pixels the beam map says not to use."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from momos.errors import MomosError
from momos.events.exposure import Exposure
from momos.events.rows import UINT32_MAX, open_hdf5
from momos.instrument import Instrument
from momos.instrument.sections import MAX_FIBERS, MAX_PIXELS
from momos.readers.beam_maps import NO_RESONATOR, BeamMap, read_resids
from momos.storage.atomic import PathLike

MAP_REMEDY = "Give each pixel's resID with `resids`, or check `instrument`."
#: A row that is too long for Gen2 is cut into rows of this many pixels.
FOLD = 512


@dataclass(frozen=True)
class PixelMap:
    """The pixels of an instrument, in arrays of shape (fiber, pixel).

    Attributes
    ----------
    resids : ndarray of uint32
        The resID of each pixel, all different.
    flagged : ndarray of bool
        Whether the pixel is flagged in a beam map, or has no resonator.
    """

    resids: np.ndarray
    flagged: np.ndarray


def pixel_map(
    exposure: Exposure, instrument: Instrument, resids: PathLike | ArrayLike | None = None
) -> PixelMap:
    """Find the pixels' resIDs and flags.

    Parameters
    ----------
    exposure : Exposure
        The files whose beam maps are read. A pixel flagged in any of them is flagged.
    instrument : Instrument
        Gives the numbers of fibers and pixels.
    resids : path or array, optional
        The resIDs, to use in place of the beam map's.
    """
    fibers, _, pixels = instrument.shape
    if resids is None:
        return _from_beam_maps(exposure.paths, (fibers, pixels))
    given = _from_list(resids, (fibers, pixels))
    flagged = given.flagged.copy()
    for path in exposure.paths:
        flagged |= _flags_by_resid(path, given)
    return PixelMap(given.resids, flagged)


def stored_beam_map(paths: Sequence[Path]) -> BeamMap:
    """Return the beam map that some tables share, whatever its shape, with the flags of all."""
    maps = []
    for path in paths:
        if (stored := _read_beam_map(path)) is None:
            raise MomosError(f"{path} has no usable /beammap/map. Give one with `beam_map`.")
        resids, flags = (values.reshape(len(values), -1) for values in stored)
        checked = _checked(resids, flags != 0, f"the beam map of {path}")
        resids = np.where(checked.resids == resids, checked.resids.astype(np.int64), NO_RESONATOR)
        maps.append(BeamMap(resids, flags.astype(np.int64) | (resids == NO_RESONATOR)))
        if not np.array_equal(resids, maps[0].resids):
            raise MomosError(f"{paths[0]} and {path} have different beam maps. Keep them apart.")
    return BeamMap(resids, np.bitwise_or.reduce([each.flags for each in maps]))


def _from_beam_maps(paths: tuple[Path, ...], shape: tuple[int, int]) -> PixelMap:
    maps = {path: _from_beam_map(path, shape) for path in paths}
    first = maps[paths[0]]
    for path, other in maps.items():
        if not np.array_equal(other.resids, first.resids):
            raise MomosError(
                f"{paths[0]} and {path} have different beam maps. Reduce them separately, or "
                "give each pixel's resID with `resids`."
            )
    return PixelMap(first.resids, np.any([each.flagged for each in maps.values()], axis=0))


def _from_beam_map(path: Path, shape: tuple[int, int]) -> PixelMap:
    beam_map = _read_beam_map(path)
    if beam_map is None:
        raise MomosError(f"{path} has no usable /beammap/map. {MAP_REMEDY}")
    resids, flagged = (_arrange(values, shape) for values in beam_map)
    if resids is None:
        resids, flagged = _unfolded(*beam_map, shape)
    if resids is None or flagged is None:
        raise MomosError(
            f"The beam map in {path} is {_dimensions(beam_map[0].shape)}, but the instrument has "
            f"{shape[1]} pixels and {shape[0]} fiber(s). {MAP_REMEDY}"
        )
    return _checked(resids, flagged != 0, f"the beam map of {path}")


def _unfolded(
    resids: np.ndarray, flags: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """Join the rows of a map whose fibers are too long for Gen2, if the resIDs then run on."""
    fibers, pixels = shape
    if resids.shape != (FOLD, fibers * -(-pixels // FOLD)):
        return None, None
    resids, flags = (values.T.reshape(fibers, -1) for values in (resids, flags))
    good = (flags == 0) & (resids != NO_RESONATOR)
    steps = np.concatenate([np.diff(resids[n, good[n]].astype(float)) for n in range(fibers)])
    if not np.all((steps > 0) & (steps < FOLD)) or good[:, pixels:].any():
        return None, None
    return resids[:, :pixels], flags[:, :pixels]


def _from_list(source: PathLike | ArrayLike, shape: tuple[int, int]) -> PixelMap:
    if isinstance(source, str | os.PathLike):
        origin, (values, flagged) = os.fspath(source), read_resids(source, shape[0])
    else:
        origin, values = "resids", np.asarray(source)
        if values.shape == shape:
            values = values.T
        flagged = np.zeros(values.shape, bool)
    resids = _arrange(values, shape) if values.dtype.kind in "uif" else None
    flags = _arrange(flagged, shape)
    if resids is None or flags is None:
        raise MomosError(
            f"{origin} holds {_dimensions(values.shape)} values, but the instrument has "
            f"{shape[1]} pixels and {shape[0]} fiber(s). Give a number for each pixel, in one "
            "column for each fiber or in one long column, or check `instrument`."
        )
    return _checked(resids, flags, origin)


def _read_beam_map(path: Path) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the resIDs as stored, and their flags."""
    with open_hdf5(path) as file:
        resids, flags = (_read_array(file.get(f"beammap/{name}")) for name in ("map", "flag"))
    if resids is None:
        return None
    if flags is None:
        return resids, np.zeros(resids.shape, np.int64)
    if flags.squeeze().shape != resids.squeeze().shape:
        raise MomosError(
            f"In {path}, /beammap/flag is {_dimensions(flags.shape)} but /beammap/map is "
            f"{_dimensions(resids.shape)}. Write one flag for each resID."
        )
    return resids, flags.reshape(resids.shape)


def _read_array(node: h5py.HLObject | None) -> np.ndarray | None:
    if not isinstance(node, h5py.Dataset) or not node.ndim or node.dtype.kind not in "buif":
        return None
    return node[()] if node.size <= MAX_FIBERS * MAX_PIXELS else None


def _flags_by_resid(path: Path, given: PixelMap) -> np.ndarray:
    """Return the beam map's flags for the given resIDs, unless it maps another camera."""
    beam_map = _read_beam_map(path)
    if beam_map is not None:
        resids, flagged = beam_map[0], beam_map[1] != 0
        sizes = (resids.size, np.count_nonzero(resids != NO_RESONATOR))
        fits = given.resids.size in sizes or given.resids.shape[1] in resids.shape
        if fits and np.isin(given.resids, resids).mean() > 0.5:
            return np.isin(given.resids, np.setdiff1d(resids[flagged], resids[~flagged]))
    return np.zeros_like(given.flagged)


def _arrange(values: np.ndarray, shape: tuple[int, int]) -> np.ndarray | None:
    """Return (fiber, pixel) from (pixel, fiber), from its transpose, or from one long column."""
    values = values.squeeze()
    if values.shape == shape[::-1]:
        return values.T
    return values.reshape(shape) if values.shape in (shape, (shape[0] * shape[1],)) else None


def _checked(values: np.ndarray, flagged: np.ndarray, origin: str) -> PixelMap:
    values = values.astype(float)
    valid = (values >= 0) & (values <= UINT32_MAX) & (values == np.floor(values))
    wrong = ~valid & ~flagged & (values != NO_RESONATOR)
    if wrong.any():
        raise MomosError(
            f"There is a resID of {values[wrong][0]:.12g} in {origin}. Give whole numbers from 0 "
            f"to {UINT32_MAX}, or {NO_RESONATOR} for a pixel with no resonator."
        )
    # Flagged pixels often share one placeholder.
    absent = ~valid | (flagged & _repeated(values))
    repeated = values[~absent][_repeated(values[~absent])]
    if repeated.size:
        raise MomosError(
            f"resID {repeated[0]:.0f} belongs to more than one pixel in {origin}, so their photons "
            f"cannot be told apart. Give each pixel its own, or {NO_RESONATOR}, with `resids`."
        )
    spare = np.setdiff1d(UINT32_MAX - 1 - np.arange(values.size), values[valid])
    values[absent] = spare[: absent.sum()]
    return PixelMap(values.astype(np.uint32, order="C"), np.ascontiguousarray(flagged | absent))


def _repeated(values: np.ndarray) -> np.ndarray:
    unique, counts = np.unique(values, return_counts=True)
    return np.isin(values, unique[counts > 1])


def _dimensions(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape or (1,)))
