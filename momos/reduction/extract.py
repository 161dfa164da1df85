"""From photon tables to spectra."""

from typing import Any

import astropy.units as u

from momos.parallel.workers import Progress, Workers
from momos.reduction.request import Request
from momos.spectra.spectra import Spectra
from momos.storage.atomic import PathLike


def extract(
    targets: Any,
    calibration: Any,
    *,
    method: str = "likelihood",
    time_range: u.Quantity | None = None,
    reject_bursts: bool = True,
    output: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Spectra:
    """Sort an exposure's photons into orders, and return their spectra.

    Parameters
    ----------
    targets : path-like, Simulation, or a list of these
        The photon tables, which reduce as one exposure.
    calibration : Calibration or path-like
        What `momos.calibrate` made for this detector.
    method : {"likelihood", "boundaries"}
        Fit each pixel's orders to its histogram, or count between boundaries and undo the bleed.
    time_range : Quantity, optional
        The start and end of the part to use, counted from the exposure's start.
    reject_bursts : bool
        Whether to cut out cosmic-ray bursts.
    output : path-like, optional
        A FITS file to write.
    overwrite : bool
        Whether to replace an existing file.
    threads : int, optional
        Threads to use; by default one for each core.
    scheduler : str or distributed.Client, optional
        A Dask cluster that reads the photons.
    progress : callable, optional
        Called as ``progress(step, done, total)``.

    Returns
    -------
    Spectra
        A `~specutils.SpectrumList` of photon counts, with methods that merge and calibrate them.
    """
    request = Request.open(
        targets,
        calibration,
        method=method,
        time_range=time_range,
        reject_bursts=reject_bursts,
        workers=Workers(threads, scheduler, progress),
    )
    request.check_output(output, overwrite=overwrite)
    spectra = Spectra(request.extraction())
    if output is not None:
        spectra.write(output, overwrite=overwrite)
    return spectra
