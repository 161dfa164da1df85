"""The plain tables that momos writes: light curves, photon lists, forecasts."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from momos.errors import MomosError
from momos.instrument import Instrument
from momos.reduction.request import Request
from momos.storage.atomic import PathLike, atomic_output
from momos.storage.fits import header_text, write_fits, write_fits_table
from momos.storage.formats import Provenance
from momos.timing.tables import Timed, ogip_hdus, with_energy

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
    table: "Table",
    path: Path,
    instrument: Instrument,
    provenance: Provenance,
    *,
    overwrite: bool,
    good: np.ndarray | None = None,
    pieces: Iterable[dict[str, np.ndarray]] | None = None,
) -> None:
    """Write a table atomically, with its origin among its metadata. CSV holds the numbers only.

    With `good` times, FITS follows the OGIP conventions, and may take `pieces` as in `Timed`.
    """
    from astropy.table import Table

    origin = {
        "MOMOSVER": provenance.version,
        "INSTRUME": header_text(instrument.name),
        "INPUTS": json.dumps(provenance.inputs),
        "OPTIONS": json.dumps(provenance.options),
    }
    plain = Table(table, meta={**table.meta, **origin}, copy=False)
    if table_format(path) != "fits":
        with atomic_output(path, overwrite=overwrite) as temporary:
            plain.write(temporary, format=table_format(path))
    elif good is None:
        write_fits_table(path, plain, overwrite=overwrite)
    else:
        rows = None if pieces is None else map(with_energy, pieces)
        write_fits(path, ogip_hdus(plain, good), overwrite=overwrite, rows=rows)


def check_table(request: Request, path: PathLike | None, *, overwrite: bool) -> None:
    """Refuse a table's file, if one is wanted, before the long work."""
    if path is not None:
        table_format(Path(path))
        request.check_output(path, overwrite=overwrite)


def write_timed(
    timed: Timed, path: PathLike, request: Request, options: dict[str, object], *, overwrite: bool
) -> None:
    """Write a light curve or a photon list, recording these options beside the request's."""
    asked, instrument = request.provenance, request.calibration.instrument
    provenance = Provenance(asked.inputs, {**asked.options, **options})
    table, good, pieces = timed
    write_table(
        table, Path(path), instrument, provenance, overwrite=overwrite, good=good, pieces=pieces
    )
