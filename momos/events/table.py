"""One photon table: what its header says, checked against a sample of its rows."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.events.rows import NEEDED_COLUMNS, TABLE, RowReader, open_hdf5
from momos.instrument.instrument import Instrument, parse_toml
from momos.storage.formats import check_format_version

#: The table's clock counts microseconds in 32 bits.
TICKS_PER_SECOND = 1_000_000
CLOCK_TICKS = 2**32

#: No true time is this large, and in microseconds it still fits 64 bits.
LARGEST_ATTRIBUTE = 1e11
PROBE_PLACES = 8
PROBE_ROWS = 2048
#: No phase reaches this, even in degrees, and no wavelength in nm is below it.
LEAST_WAVELENGTH = 200
#: How PyTables and people write an attribute that is not set; "N." is a pickled None.
UNSET = {"", "n.", "none", "false", "0", "0.0"}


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

    @contextmanager
    def open(self) -> Iterator[RowReader]:
        """Open the file to read its rows."""
        with open_hdf5(self.location) as file:
            reader = RowReader(file)
            if (reader.rows, reader.block_rows) != (self.rows, self.block_rows):
                raise MomosError(
                    f"{self.path} changed while it was being read. Wait until it is complete."
                )
            yield reader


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
        return PhotonTable(
            path=path,
            location=path.absolute(),
            rows=reader.rows,
            block_rows=reader.block_rows,
            start=_number(table, "UNIXSTR"),
            exptime=_exposure_time(path, _number(table, "EXPTIME"), reader, probe["time"]),
            dead_time=None if dead_time is None or dead_time < 0 else dead_time / TICKS_PER_SECOND,
            instrument=instrument,
            checksum=zlib.crc32(probe.tobytes()),
            pointing=tuple(_attribute(table, name) for name in ("OBJECT", "RA", "DEC")),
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


def _exposure_time(path: Path, stated: float | None, reader: RowReader, times: np.ndarray) -> float:
    """Return EXPTIME, unless it is missing or over 1% of the photons come well after it."""
    if stated is None or stated <= 0:
        problem = "has no usable EXPTIME"
    elif np.count_nonzero(times > 1.001 * stated * TICKS_PER_SECOND) > 0.01 * times.size:
        problem = f"has photons long after its EXPTIME of {stated:g} s"
    else:
        return stated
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
