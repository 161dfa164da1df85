"""A night in one call. It stands above the reduction and the plots, since it needs both."""

import warnings
from typing import TYPE_CHECKING

from momos.errors import MomosWarning
from momos.instrument import InstrumentLike
from momos.parallel.workers import Progress, Workers
from momos.plots.night import write_page
from momos.reduction.night.run import Night, run_night
from momos.storage.atomic import PathLike

if TYPE_CHECKING:
    from distributed import Client


def reduce(
    log: PathLike,
    output: PathLike,
    *,
    instrument: InstrumentLike | None = None,
    resids: PathLike | None = None,
    extinction: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: "str | Client | None" = None,
    progress: Progress | None = None,
) -> Night:
    """Reduce a night from its log, to a spectrum of each object and a page that shows them.

    The whole log is checked before any work. An exposure that fails does not stop the rest. A
    second call redoes only what is missing or changed.

    Parameters
    ----------
    log : path-like
        A table with the columns ``file`` and ``kind``, and usually ``object``, ``ra``, ``dec``
        and ``reference``.
    output : path-like
        The folder for the results, which is made if need be.
    instrument : Instrument, str or path-like, optional
        The design and the site; by default those that the tables carry.
    resids : path-like, optional
        Each pixel's resID, as in `momos.calibrate`.
    extinction : path-like, optional
        A table of wavelength and magnitudes for each airmass. By default the curve is fitted if
        the standards span 0.3 in airmass, and is otherwise the mean curve of Paranal.
    overwrite : bool
        Whether to replace files that no earlier night wrote. A night's own always are.
    threads : int, optional
        Threads to share among the exposures; by default one for each core.
    scheduler : str or distributed.Client, optional
        A Dask cluster to run the exposures on. Its workers must see the same files.
    progress : callable, optional
        Called as ``progress(step, done, total)``.

    Returns
    -------
    Night

    Raises
    ------
    MomosError
        If the log cannot be used; the message lists its faults by line.

    Warns
    -----
    MomosWarning
        Once all is written, for each of the night's warnings and each exposure that failed.
    """
    night = run_night(
        log,
        output,
        instrument=instrument,
        resids=resids,
        extinction=extinction,
        overwrite=overwrite,
        workers=Workers(threads, scheduler, progress),
    )
    write_page(night)
    failures = [f"{label} failed. {cause}" for label, cause in night.failed.items()]
    for text in [*night.warnings, *failures]:
        warnings.warn(text, MomosWarning, stacklevel=2)
    return night
