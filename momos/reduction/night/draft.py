"""Drafting a night's log from the headers of the files in a folder."""

import csv
import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from momos.errors import MomosError, MomosWarning
from momos.events.exposure import open_exposure
from momos.events.observation import iso_time, name_key, observation_of
from momos.events.rows import open_hdf5
from momos.storage.atomic import PathLike, atomic_output, check_output
from momos.storage.formats import file_type

_COLUMNS = ("file", "kind", "object", "ra", "dec", "reference", "fiber", "sky", "start", "exptime")
_RAW_COLUMN = "beam_map"
#: The words by which a name gives its kind away.
_KINDS = {
    "dark": "darks?",
    "flat": "flats?|flatfield|continuum|quartz|halogen",
    "lamp": "lamps?|arcs?|hgar|thar",
    "standard": "std|standard",
}
_REFERENCES = (".fits", ".fit", ".gz", ".dat", ".txt", ".ecsv", ".csv")
_SHORTEST_NAME = 4

Row = dict[str, object]


def draft_log(folder: PathLike, output: PathLike, *, overwrite: bool = False) -> Path:
    """Draft a log for `momos.reduce` from the photon tables and raw files in a folder.

    Objects, coordinates and times come from the headers. The kind is guessed from the names of
    the object and the file, and is left blank where they do not tell. A star is a standard if a
    spectrum in the folder is named after it. Check the draft, and add the fibers.

    Parameters
    ----------
    folder : path-like
        The night's folder. Those within it are searched too.
    output : path-like
        The CSV file to write.
    overwrite : bool
        Whether to replace an existing file.

    Returns
    -------
    pathlib.Path
        The log.
    """
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise MomosError(f"There is no folder {folder}. Give the one that holds the night's files.")
    found = list(_walk(folder))
    tables = [path for path in found if file_type(path) == "hdf5"]
    output = check_output(output, overwrite=overwrite, inputs=tables)
    spectra = [path for path in found if path.suffix.lower() in _REFERENCES]
    rows = [_table_row(path, spectra) for path in tables] + list(_raw_rows(found))
    if not rows:
        raise MomosError(f"{folder} holds no photon tables and no raw files. Check the path.")
    rows.sort(key=lambda row: str(row.get("start") or "~"))
    columns = [*_COLUMNS, *[_RAW_COLUMN] * any(_RAW_COLUMN in row for row in rows)]
    with (
        atomic_output(output, overwrite=overwrite) as temporary,
        temporary.open("w", encoding="utf-8", errors="surrogateescape", newline="") as stream,
    ):
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(row.get(name), output.parent) for name in columns] for row in rows)
    if blank := sum(not row["kind"] for row in rows):
        message = f"The kind of {blank} row(s) of {output} is blank. Fill it in before reducing."
        warnings.warn(message, MomosWarning, stacklevel=2)
    return output


def _walk(folder: Path) -> Iterator[Path]:
    """Yield a folder's files, but for hidden ones and the work of an earlier reduction."""
    for parent, folders, names in os.walk(folder):
        is_work = Path(parent).name == "work" and "calibrations" in folders
        folders[:] = [] if is_work else sorted(name for name in folders if name[0] != ".")
        paths = (Path(parent, name) for name in sorted(names) if name[0] != ".")
        yield from (path for path in paths if path.is_file())


def _cell(value: object, home: Path) -> str:
    if isinstance(value, Path):
        name = Path(os.path.relpath(value.parent.resolve() / value.name, home.resolve())).as_posix()
        return name if name[0].isalnum() or name[0] == "." else f"./{name}"
    # A spreadsheet would run a name that looks like a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@")):
        return f'="{value}"'
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def _kind(*names: object) -> str:
    for name in names:
        for kind, words in _KINDS.items():
            if re.search(rf"(?i)(?<![a-z])({words})(?![a-z])", str(name or "")):
                return kind
    return ""


def _table_row(path: Path, spectra: list[Path]) -> Row:
    try:
        exposure = open_exposure(path)
    except MomosError as error:
        warnings.warn(f"{error} Its row is marked skip.", MomosWarning, stacklevel=3)
        return {"file": path, "kind": "skip"}
    seen = observation_of(exposure)
    row: Row = {"file": path, "exptime": exposure.exptime}
    row["start"] = seen.start and iso_time(seen.start).removesuffix(".000000")
    source = _simulated_source(path)
    kind = _kind(source.split(",")[0], seen.object, path.stem)
    if kind in ("dark", "flat", "lamp"):
        atlas = re.fullmatch(r"lamp, (\w+)", source)
        return row | {"kind": kind, "reference": atlas and atlas[1]}
    star = name_key(re.sub(r"\W", "", seen.object or ""))
    named = [
        spectrum
        for spectrum in spectra
        if len(star) >= _SHORTEST_NAME
        and re.match(rf"f?{star}(?!\d)", re.sub(r"[^\w.]|_(?=\d)", "", spectrum.name.casefold()))
        and not _is_ours(spectrum)
    ]
    kind = "standard" if named else kind or "target" * bool(seen.object or seen.ra or source)
    place = {"object": seen.object, "ra": seen.ra, "dec": seen.dec}
    return row | place | {"kind": kind, "reference": next(iter(named), None)}


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return b"MOMOSVER" in file.read(2880)


def _simulated_source(path: Path) -> str:
    """Return what lit the first fiber, if the table says."""
    with suppress(KeyError, ValueError, TypeError, IndexError), open_hdf5(path) as file:
        return str(json.loads(file["momos"].attrs["provenance"])["options"]["sources"][0])
    return ""


def _raw_rows(found: list[Path]) -> Iterator[Row]:
    """Yield a row for each Gen3 file, and for each unbroken run of Gen2 seconds in a folder."""
    maps = [path for path in found if re.search(r"(?i)\.bmap$|beam.?map.*\.txt$", path.name)]

    def row(file: Path, beside: Path) -> Row:
        near = [path for path in maps if path.parent == beside] or maps
        return {"file": file, "kind": _kind(file.stem), _RAW_COLUMN: next(iter(near), None)}

    yield from (row(path, path.parent) for path in found if path.suffix.lower() == ".npy")
    seconds: dict[Path, set[int]] = {}
    for path in found:
        if path.suffix.lower() == ".bin" and re.fullmatch("[0-9]{1,10}", path.stem):
            seconds.setdefault(path.parent, set()).add(int(path.stem))
    for folder, own in seconds.items():
        starts, lasts = (sorted(s for s in own if s + step not in own) for step in (-1, 1))
        for start, last in zip(starts, lasts, strict=True):
            times = {"start": iso_time(start)[:19], "exptime": last + 1 - start}
            yield row(folder.resolve(), folder) | times
