"""The plain tables that momos writes: light curves, photon lists, forecasts."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from momos.errors import MomosError
from momos.instrument import Instrument
from momos.storage.atomic import atomic_output
from momos.storage.fits import header_text, write_fits_table
from momos.storage.formats import Provenance

if TYPE_CHECKING:
    from astropy.table import Table

_FORMATS = {".fits": "fits", ".ecsv": "ascii.ecsv", ".csv": "ascii.csv"}


def table_format(path: Path) -> str:
    """Return astropy's name for the format of a table, refusing a suffix that has none."""
    if path.suffix.lower() not in _FORMATS:
        raise MomosError(
            f"The name {path} does not say the table's format. End it in {', '.join(_FORMATS)}."
        )
    return _FORMATS[path.suffix.lower()]


def write_table(
    table: "Table", path: Path, instrument: Instrument, provenance: Provenance, *, overwrite: bool
) -> None:
    """Write a table atomically, with its origin among its metadata. CSV holds the numbers only."""
    from astropy.table import Table

    origin = {
        "MOMOSVER": provenance.version,
        "INSTRUME": header_text(instrument.name),
        "INPUTS": json.dumps(provenance.inputs),
        "OPTIONS": json.dumps(provenance.options),
    }
    plain = Table(table, meta={**table.meta, **origin}, copy=False)
    if table_format(path) == "fits":
        write_fits_table(path, plain, overwrite=overwrite)
        return
    with atomic_output(path, overwrite=overwrite) as temporary:
        plain.write(temporary, format=table_format(path))
