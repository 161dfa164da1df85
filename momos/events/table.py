"""One photon table: what its header says, checked against a sample of its rows."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.events.rows import NEEDED_COLUMNS, ROW, TABLE, RowReader, as_words, open_hdf5
from momos.instrument.instrument import Instrument, parse_toml
from momos.storage.formats import check_format_version

#: The table's clock counts microseconds in 32 bits.
TICKS_PER_SECOND = 1_000_000
CLOCK_TICKS = 2**32

#: No true time is this large, and in microseconds it still fits 64 bits.
LARGEST_ATTRIBUTE = 1e11
PROBE_PLACES = 8
PROBE_ROWS = 16_384
#: No phase reaches this, even in degrees, and no wavelength in nm is below it.
LEAST_WAVELENGTH = 200
#: How PyTables and people write an attribute that is not set; "N." is a pickled None.
UNSET = {"", "n.", "none", "false", "0", "0.0"}
GAPS = "momos/gaps"
#: Rounding and the tails of bursts put rows this many ticks past the end without any fault.
LATE_TICKS = 2000
#: No pixel counts so fast that half its photons come within this many microseconds of the last.
LEAST_INTERVAL = 30

#: Given a block's number and rows, says which rows to drop, or returns None to keep all.
RowFilter = Callable[[int, np.ndarray], np.ndarray | None]


@dataclass(frozen=True)
class PhotonTable:
    """The description of one file, which is small enough to send to a worker.

    Attributes
    ----------
    path, location : Path
        The file as it was given, and as an absolute path, which a worker elsewhere can open.
    rows, block_rows : int
        The number of rows in all, and in each block that is read at once.
    start : float or None
        Unix time of the start.
    exptime : float
        Seconds of exposure.
    dead_time : float or None
        Seconds for which a pixel is blind after a trigger.
    instrument : Instrument or None
        The nominal instrument, in a file that momos wrote.
    checksum : int
        A checksum of some of the rows, to tell a copy.
    pointing : tuple
        The attributes OBJECT, RA and DEC as they stand, or None for each.
    has_gaps : bool
        Whether the file lists lost time.
    extra_second : bool
        Whether it holds one second more than its EXPTIME, as the MKID Pipeline's tables do.
    filters : tuple of callable
        What drops rows as they are read.
    """

    path: Path
    location: Path
    rows: int
    block_rows: int
    start: float | None
    exptime: float
    dead_time: float | None
    instrument: Instrument | None
    checksum: int
    pointing: tuple[object, ...] = (None, None, None)
    has_gaps: bool = False
    extra_second: bool = False
    filters: tuple[RowFilter, ...] = ()

    @property
    def blocks(self) -> int:
        """The number of blocks."""
        return -(-self.rows // self.block_rows)

    @property
    def ticks(self) -> int:
        """The length of the exposure on the table's clock."""
        return max(1, round(self.exptime * TICKS_PER_SECOND))

    @property
    def wraps(self) -> bool:
        """Whether the exposure outlasts the clock, so that a row's time is ambiguous."""
        return self.ticks > CLOCK_TICKS

    def without(self, rows: RowFilter) -> "PhotonTable":
        """Return the table with some rows dropped from its blocks."""
        return replace(self, filters=(*self.filters, rows))

    def until(self, exptime: float) -> "PhotonTable":
        """Return the table's first seconds."""
        shorter = replace(self, exptime=exptime)
        return shorter.without(partial(_from_tick, shorter.ticks))

    def listed_gaps(self) -> np.ndarray:
        """Return rows of resID, or -1 for all, and the ticks at which it stopped and resumed."""
        if not self.has_gaps or self.wraps:
            return np.empty((0, 3), np.int64)
        with open_hdf5(self.location) as file:
            gaps = np.asarray(file[GAPS][()] if isinstance(file[GAPS], h5py.Dataset) else None)
        if not gaps.size:
            return np.empty((0, 3), np.int64)
        if gaps.dtype.kind not in "iu" or gaps.shape[1:] != (3,) or any(gaps[:, 1] > gaps[:, 2]):
            raise MomosError(
                f"/{GAPS} in {self.path} must hold rows of three whole numbers: a resID, or -1 for "
                "the whole array, and the microseconds at which its gap starts and then stops."
            )
        return gaps.astype(np.int64)

    @contextmanager
    def open(self) -> Iterator[RowReader]:
        """Open the file to read its rows."""
        with open_hdf5(self.location) as file:
            reader = _FilteredReader(file, self.filters) if self.filters else RowReader(file)
            if (reader.rows, reader.block_rows) != (self.rows, self.block_rows):
                raise MomosError(
                    f"{self.path} changed while it was being read. Wait until it is complete."
                )
            yield reader


class _FilteredReader(RowReader):
    """A reader whose blocks lack some rows."""

    def __init__(self, file: h5py.File, filters: tuple[RowFilter, ...]) -> None:
        super().__init__(file)
        self._plain, self._drops = RowReader(file), filters

    def block(self, number: int) -> np.ndarray:
        return self._kept(number, self._plain.block(number))

    def slice(self, start: int, stop: int) -> np.ndarray:
        rows = self._plain.slice(start, stop)
        is_block = start % self.block_rows == 0 and stop - start == self.block_rows
        return self._kept(start // self.block_rows, rows) if is_block else rows

    def _kept(self, number: int, rows: np.ndarray) -> np.ndarray:
        dropped = [mask for drop in self._drops if (mask := drop(number, rows)) is not None]
        if not any(mask.any() for mask in dropped):
            return rows
        return as_words(rows).compress(~np.any(dropped, axis=0), axis=0).view(ROW)[:, 0]


def _from_tick(tick: int, _number: int, rows: np.ndarray) -> np.ndarray:
    return rows["time"] >= tick


def inspect_table(path: Path) -> PhotonTable:
    """Describe a photon table, or refuse a file that is not one of phases."""
    with open_hdf5(path) as file:
        instrument = _stored_instrument(file, path)
        table = _find_table(file, path)
        reader = RowReader(file)
        reader.check_whole()
        probe = sample_rows(reader, PROBE_PLACES, PROBE_ROWS)
        _check_phases(path, table, probe["wavelength"])
        dead_time = _number(table, "dead_time")
        stated = _number(table, "EXPTIME")
        extra_second = stated is not None and stated > 0 and _has_extra_second(stated, probe)
        return PhotonTable(
            path=path,
            location=path.absolute(),
            rows=reader.rows,
            block_rows=reader.block_rows,
            start=_number(table, "UNIXSTR"),
            exptime=_exposure_time(path, stated and stated + extra_second, reader, probe),
            dead_time=None if dead_time is None or dead_time < 0 else dead_time / TICKS_PER_SECOND,
            instrument=instrument,
            checksum=zlib.crc32(probe.tobytes()),
            pointing=tuple(_attribute(table, name) for name in ("OBJECT", "RA", "DEC")),
            has_gaps=GAPS in file,
            extra_second=extra_second,
        )


def sample_rows(reader: RowReader, places: int, length: int) -> np.ndarray:
    """Return runs of `length` rows from evenly spread places, or all of a small table."""
    if reader.rows <= places * length:
        return reader.slice(0, reader.rows)
    starts = np.linspace(0, reader.rows - length, places).astype(np.int64)
    return np.concatenate([reader.slice(start, start + length) for start in starts])


def _attribute(node: h5py.HLObject, name: str) -> Any:
    """Return an attribute as one plain value, or None. A pickle stays the text that it is."""
    try:
        value = node.attrs.get(name)
    except (OSError, TypeError):  # a type that h5py cannot represent
        return None
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else None
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return None if isinstance(value, h5py.Empty) else value


def _number(node: h5py.HLObject, name: str) -> float | None:
    try:
        number = float(_attribute(node, name))
    except (TypeError, ValueError):
        return None
    return number if abs(number) < LARGEST_ATTRIBUTE else None


def _stored_instrument(file: h5py.File, path: Path) -> Instrument | None:
    if _attribute(file, "momos_format") is None:
        return None
    check_format_version(path, "photons", _attribute(file, "format_version"))
    text = _attribute(file["momos"], "instrument") if "momos" in file else None
    return parse_toml(text, path) if isinstance(text, str) else None


def _find_table(file: h5py.File, path: Path) -> h5py.Dataset:
    table = file[TABLE] if TABLE in file else None  # noqa: SIM401, as get() hides damage
    if not isinstance(table, h5py.Dataset) or table.ndim != 1:
        raise MomosError(
            f"{path} is an HDF5 file, but not a photon table: it has no table /{TABLE}. "
            "Give a file in the MKID Pipeline's layout."
        )
    columns = table.dtype.names or ()
    for name in (*NEEDED_COLUMNS, *({"weight"} & set(columns))):
        if name not in columns or table.dtype[name].kind not in "uif":
            raise MomosError(
                f"{path} has no column of numbers named {name!r} in /{TABLE}. "
                f"A photon table needs the columns {', '.join(NEEDED_COLUMNS)}."
            )
    return table


def _check_phases(path: Path, table: h5py.Dataset, values: np.ndarray) -> None:
    remedy = "momos needs the phases: give the table as it was before wavelength calibration."
    if str(_attribute(table, "wavecal")).strip().lower() not in UNSET:
        raise MomosError(
            f"The phases in {path} were already turned into wavelengths: its wavecal attribute "
            f"is set. {remedy}"
        )
    values = values[np.isfinite(values) & (values != 0)]
    # A few phases wrap round to positive values, so it takes nearly all to refuse a table.
    if np.count_nonzero(values > 0) <= 0.9 * values.size:
        return
    typical = np.median(values.astype(float))
    if typical >= LEAST_WAVELENGTH:
        raise MomosError(
            f"The phases in {path} were already turned into wavelengths: its values are "
            f"positive, around {typical:.0f}. {remedy}"
        )
    raise MomosError(
        f"The phases in {path} are positive, around {typical:.3g}, but a photon's phase is "
        "negative. If they are pulse heights, change their sign; if they are energies or "
        "wavelengths, give the table as it was before calibration."
    )


def _has_extra_second(stated: float, probe: np.ndarray) -> bool:
    """Tell whether the photons go on for just one second after EXPTIME, at about their rate."""
    late = probe["time"] / TICKS_PER_SECOND - stated
    late = late[late > LATE_TICKS / TICKS_PER_SECOND]
    if len(late) < max(3, 0.02 * len(probe) / (stated + 1)):
        return False
    slack = LATE_TICKS / TICKS_PER_SECOND
    return bool(1 - min(slack + 15 / len(late), 0.5) < late.max() < 1 + slack)


def _in_milliseconds(path: Path, stated: float, probe: np.ndarray) -> float | None:
    """Return the exposure's seconds if EXPTIME is in milliseconds, and say so."""
    seconds = stated / 1000
    seconds += seconds.is_integer() and _has_extra_second(seconds, probe)
    last = probe["time"].max(initial=0) / TICKS_PER_SECOND
    if len(probe) < 100 or not 0.5 * seconds < last < seconds + LATE_TICKS / TICKS_PER_SECOND:
        return None
    # Times in milliseconds would look just the same, but for rates that no pixel reaches.
    moments = np.sort(probe["resID"].astype(np.uint64) << np.uint64(32) | probe["time"])
    if np.median(np.diff(moments)) < LEAST_INTERVAL:
        return None
    warnings.warn(
        f"The EXPTIME of {path}, {stated:g}, is in milliseconds: its photons end at {last:.4g} s. "
        f"The exposure time is taken as {seconds:g} s. Write EXPTIME in seconds, and the times "
        "in microseconds.",
        MomosWarning,
        stacklevel=3,
    )
    return seconds


def _exposure_time(path: Path, stated: float | None, reader: RowReader, probe: np.ndarray) -> float:
    """Return EXPTIME, unless it is missing or over 1% of the photons come well after it."""
    times = probe["time"]
    if stated is None or stated <= 0:
        problem = "has no usable EXPTIME"
    elif np.count_nonzero(times > 1.001 * stated * TICKS_PER_SECOND) > 0.01 * times.size:
        problem = f"has photons long after its EXPTIME of {stated:g} s"
    else:
        return _in_milliseconds(path, stated, probe) or stated
    if not reader.rows:
        return 0.0
    blocks = range(-(-reader.rows // reader.block_rows))
    last = max(int(reader.block(number)["time"].max(initial=0)) for number in blocks)
    exptime = (last + 1) / TICKS_PER_SECOND
    warnings.warn(
        f"{path} {problem}, so the time of its last photon, {exptime:.6g} s, is taken as the "
        "exposure time.",
        MomosWarning,
        stacklevel=2,
    )
    return exptime
