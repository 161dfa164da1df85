"""What any kind of file holds, for ``momos info``. Its imports are too slow for ``--help``."""

import dataclasses
import json
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import h5py
import numpy as np

from momos.calibration.calibration import Calibration
from momos.cli import console, descriptions
from momos.cli.console import Fact
from momos.errors import MomosError
from momos.events.rows import RowReader, open_hdf5
from momos.events.table import PhotonTable, inspect_table, sample_rows
from momos.instrument.instrument import PRESETS, Instrument
from momos.instrument.sections import to_toml_value
from momos.simulation.truth import read_truth
from momos.spectra.files import extraction_from_hdus
from momos.storage.fits import open_fits, read_plain_table
from momos.storage.formats import Provenance, file_type

if TYPE_CHECKING:
    from astropy.table import QTable

_SAMPLED_RUNS, _RUN_ROWS = 16, 4096


class Contents(NamedTuple):
    """What a file is, the instrument it carries, and facts about it."""

    kind: str
    instrument: Instrument | None
    facts: list[Fact]


def read_contents(name: str) -> Contents:
    """Describe a file, going by its first bytes, or else by its suffix."""
    if name.lower() in PRESETS:
        return _instrument(name, "instrument preset")
    path = Path(name).expanduser()
    if not path.is_file():
        raise MomosError(f"{name} is neither a file nor a preset ({', '.join(PRESETS)}).")
    if (table := read_plain_table(path)) is not None:
        return _plain_table(table)
    match file_type(path):
        case "fits":
            return _fits(path)
        case "hdf5":
            return _photons(path)
    try:
        return _instrument(name, "instrument file")
    except MomosError as error:
        if path.suffix.lower() == ".toml":
            raise
        raise MomosError(
            f"{name} is not HDF5, FITS or an instrument file. Give a photon table, a file that "
            "momos wrote, or an instrument's TOML."
        ) from error


def _instrument(name: str, kind: str) -> Contents:
    instrument = Instrument.load(name)
    detector, wavelength = instrument.detector, instrument.wavelength
    low, high = instrument.bandpass
    facts: list[Fact] = [
        ("instrument", descriptions.instrument_summary(instrument)),
        ("orders span", f"{wavelength.min():.1f} to {wavelength.max():.1f}"),
        ("bandpass", f"{low:g} to {high:g}"),
        ("spectrograph", f"R = {instrument.spectrograph.resolving_power:g}"),
        ("detector", f"R = {detector.resolving_power:g} at {detector.reference_wavelength:g}"),
        ("dead time", f"{detector.dead_time:g}"),
    ]
    return Contents(kind, instrument, [*facts, *_fault_facts(instrument)])


def _fault_facts(instrument: Instrument) -> Iterator[Fact]:
    sound = instrument.nominal().faults
    for field in dataclasses.fields(sound):
        value = getattr(instrument.faults, field.name)
        if value != getattr(sound, field.name):
            yield "fault", f"{field.name} = {to_toml_value(value)}"


def _plain_table(table: "QTable") -> Contents:
    facts: list[Fact] = [("rows", f"{len(table):,}"), ("columns", ", ".join(table.colnames))]
    inputs, options = (json.loads(table.meta.get(key, "{}")) for key in ("INPUTS", "OPTIONS"))
    facts += descriptions.provenance_facts(Provenance(inputs, options, table.meta["MOMOSVER"]))
    return Contents("table", None, facts)


def _fits(path: Path) -> Contents:
    with open_fits(path) as hdus:
        kind, version = hdus[0].header["MOMOSFMT"], hdus[0].header["FORMATV"]
        if kind == "calibration":
            calibration = Calibration.read(path)
            instrument, provenance = calibration.instrument, calibration.provenance
            facts = list(descriptions.calibration_facts(calibration))
            facts += [("warning", console.with_flags(note)) for note in calibration.notes]
        else:
            extraction = extraction_from_hdus(hdus, path)
            instrument, provenance = extraction.instrument, extraction.provenance
            facts = list(descriptions.extraction_facts(extraction))
        if kind == "series":
            bins = hdus["TIME"].data
            name = "phase bins" if "FOLD" in hdus else "time bins"
            facts.append((name, f"{len(bins):,} of {bins['STOP'][0] - bins['START'][0]:g} s"))
    facts += descriptions.provenance_facts(provenance)
    return Contents(f"{kind}, format version {version}", instrument, facts)


def _photons(path: Path) -> Contents:
    table = inspect_table(path)
    facts = list(_table_facts(table))
    with open_hdf5(path) as file:
        facts += _row_facts(file)
        facts += _origin_facts(file)
        simulated, version = "truth" in file, file.attrs.get("format_version")
    if simulated:
        facts.append(("truth", "stored by the simulation"))
        facts += _fault_facts(read_truth(path).instrument)
    origin = f"format version {version}" if version is not None else "from other software"
    return Contents(f"photon table, {origin}", table.instrument, facts)


def _table_facts(table: PhotonTable) -> Iterator[Fact]:
    if table.instrument is None:
        yield "instrument", "not stated; give momos calibrate an --instrument"
    else:
        yield "instrument", descriptions.instrument_summary(table.instrument)
    yield "photons", f"{table.rows:,}" if table.rows else "none: the table is empty"
    yield "exposure", f"{table.exptime:g} s"
    if table.start is not None:
        with suppress(OverflowError, OSError, ValueError):  # a start that is no date
            yield "start", f"{datetime.fromtimestamp(table.start, UTC):%Y-%m-%d %H:%M:%S} UTC"
    if table.dead_time is not None:
        yield "dead time", f"{table.dead_time * 1e6:g} us"


def _row_facts(file: h5py.File) -> Iterator[Fact]:
    phases = sample_rows(RowReader(file), _SAMPLED_RUNS, _RUN_ROWS)["wavelength"]
    if np.isfinite(phases).any():
        low, high = np.percentile(phases[np.isfinite(phases)], [0.5, 99.5])
        yield "phases", f"{low:.3g} to {high:.3g}, for 99% of a sample of rows"
    beam_map, flags = file.get("beammap/map"), file.get("beammap/flag")
    if isinstance(beam_map, h5py.Dataset):
        flagged = np.count_nonzero(flags[()]) if isinstance(flags, h5py.Dataset) else 0
        yield "beam map", f"{' x '.join(map(str, beam_map.shape))} pixels, {flagged:,} flagged"
    else:
        yield "beam map", "none; give momos calibrate the --resids"


def _origin_facts(file: h5py.File) -> list[Fact]:
    # A table is still of use when its record of origin is missing or damaged.
    with suppress(KeyError, TypeError, ValueError):
        record = json.loads(file["momos"].attrs["provenance"])
        provenance = Provenance(record["inputs"], record["options"], file.attrs["momos_version"])
        return list(descriptions.provenance_facts(provenance))
    return []
