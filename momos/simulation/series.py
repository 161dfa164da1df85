"""A series of exposures that share no photons."""

import math
from pathlib import Path
from typing import Any

import astropy.units as u

from momos.instrument import sections
from momos.simulation import pointing, segments
from momos.simulation.simulate import Simulation, simulate
from momos.storage.atomic import PathLike, check_output
from momos.units import positive_value

MAX_EXPOSURES = 10_000


def series_paths(output: PathLike, exposures: int) -> list[Path]:
    """Return the names of a series' files, which sort in order of time."""
    count = sections.integer(1, MAX_EXPOSURES)(exposures, "`exposures`")
    path, digits = Path(output).expanduser(), len(str(count))
    return [path.with_stem(f"{path.stem}_{number + 1:0{digits}}") for number in range(count)]


def simulate_series(
    source: object,
    output: PathLike,
    exposures: int,
    *,
    exptime: u.Quantity = 20 * u.s,
    start: pointing.Start | None = None,
    overwrite: bool = False,
    **options: Any,
) -> list[Simulation]:
    """Simulate independent exposures of one source, back to back.

    Each starts on the next whole second of the series, and so has photons of its own, and its own
    airmass. The first is the one that `simulate` would make. A light curve starts anew in each.

    Parameters
    ----------
    source : Source, str, path-like, spectrum, or a list of these
        As for `simulate`.
    output : path-like
        ``star.h5`` gives ``star_1.h5``, ``star_2.h5`` and so on.
    exposures : int
        How many.
    exptime : Quantity
        The time of each.
    start : str, float, datetime or Time, optional
        Of the first.
    overwrite : bool
        Whether to replace existing files.
    **options
        The other arguments of `simulate`.

    Returns
    -------
    list of Simulation
        `extract` takes it as one exposure.

    Examples
    --------
    >>> import astropy.units as u
    >>> import momos
    >>> series = momos.simulate_series("blackbody", "star.h5", 2, exptime=0.1 * u.s)
    >>> [each.paths[0].name for each in series]
    ['star_1.h5', 'star_2.h5']
    """
    paths = series_paths(output, exposures)
    for path in paths:
        check_output(path, overwrite=overwrite)
    first = segments.UNIX_START if start is None else pointing.unix_seconds(start)
    step = math.ceil(positive_value(exptime, u.s, "exptime"))
    starts = [start, *(first + number * step for number in range(1, len(paths)))]
    return [
        simulate(source, path, exptime=exptime, start=begins, overwrite=overwrite, **options)
        for path, begins in zip(paths, starts, strict=True)
    ]
