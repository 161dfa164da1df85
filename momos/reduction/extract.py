"""From photon tables to spectra."""

from __future__ import annotations

from typing import TYPE_CHECKING

import astropy.units as u

from momos.parallel.workers import Progress, Workers
from momos.reduction.recipe import Recipe
from momos.reduction.request import Request
from momos.reduction.second_pass import gather
from momos.reduction.series import SeriesMaker
from momos.storage.atomic import PathLike
from momos.timing.ephemeris import Epoch
from momos.timing.series import Series

if TYPE_CHECKING:
    from distributed import Client

    from momos.calibration.calibration import CalibrationLike
    from momos.spectra.spectra import Spectra


def extract(
    targets: object,
    calibration: CalibrationLike,
    *,
    method: str = "likelihood",
    time_range: u.Quantity | None = None,
    reject_bursts: bool = True,
    track_gain: bool = True,
    check_live_time: bool = True,
    recipe: Recipe | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: str | Client | None = None,
    progress: Progress | None = None,
) -> Spectra:
    """Sort an exposure's photons into orders, and return their spectra.

    Parameters
    ----------
    targets : path-like, Simulation, or a list of these
        The photon tables, which reduce as one exposure. They must be of one object.
    calibration : Calibration or path-like
        What `momos.calibrate` made for this detector.
    method : {"likelihood", "boundaries"}
        Fit each pixel's orders to its histogram, or count between boundaries and undo the bleed.
    time_range : Quantity, optional
        The start and end of the part to use, counted from the exposure's start.
    reject_bursts : bool
        Whether to cut out cosmic-ray bursts.
    track_gain : bool
        Whether to follow, from the photons, gains that have moved since the flat.
    check_live_time : bool
        Whether to find, and correct for, the times in which pixels were silent or hot.
    recipe : Recipe, optional
        Steps to take on the spectra, as ``momos extract`` takes them.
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

    References
    ----------
    Kim, Bailey, López, Clay and Mazin (see :doc:`/credits`), whose method is ``boundaries``;
    :doc:`/method` gives the equations.

    Examples
    --------
    With the files of ``momos demo``:

    >>> import momos
    >>> momos.extract("momos-demo/target.h5", "momos-demo/calibration.fits")
    <Spectra: 1 x 5 orders of 2048 pixels, 600 s; as extracted>
    """
    from momos.spectra.spectra import Spectra

    request = Request.open(
        targets,
        calibration,
        method=method,
        time_range=time_range,
        reject_bursts=reject_bursts,
        track_gain=track_gain,
        check_live_time=check_live_time,
        workers=Workers(threads, scheduler, progress),
    )
    recipe = recipe or Recipe()
    request.check_output(output, overwrite=overwrite, others=recipe.inputs)
    spectra = Spectra(recipe.prepare(request)(request.extraction()))
    if output is not None:
        spectra.write(output, overwrite=overwrite)
    return spectra


def extract_series(
    targets: object,
    calibration: CalibrationLike,
    *,
    time_bin: u.Quantity | None = None,
    period: u.Quantity | None = None,
    phase_bins: int | None = None,
    epoch: Epoch | None = None,
    period_derivative: u.Quantity | float | None = None,
    topocentric: bool = False,
    method: str = "likelihood",
    time_range: u.Quantity | None = None,
    reject_bursts: bool = True,
    track_gain: bool = True,
    check_live_time: bool = True,
    output: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: str | Client | None = None,
    progress: Progress | None = None,
) -> Series:
    """Extract a spectrum for each bin of time or of phase, in one pass over the photons.

    Parameters
    ----------
    targets, calibration
        As in `momos.extract`.
    time_bin : Quantity, optional
        The width of a bin, from 1 ms. A series holds up to 2²⁸ samples in all.
    period : Quantity, optional
        Fold on this period instead. Pulses that keep to it are never cut as cosmic rays.
    phase_bins : int, optional
        The number of bins in a period; 32 by default.
    epoch : Time, float, str or Quantity, optional
        A time of phase 0, at which `period` holds: a `~astropy.time.Time`, an MJD, a JD, ISO text,
        or a time from the exposure's start. By default it is that start. A date is one at the
        barycentre if times are, and is then in TDB unless it has a scale of its own.
    period_derivative : float, optional
        The change of the period, in seconds a second.
    topocentric : bool
        Whether to keep the telescope's times. By default phases and light curves have barycentric
        times, if the site and the object's coordinates are known.
    method, time_range, reject_bursts, track_gain, check_live_time : optional
        As in `momos.extract`.
    output, overwrite, threads, scheduler, progress : optional
        As in `momos.extract`.

    Returns
    -------
    Series

    Examples
    --------
    With the files of ``momos demo``:

    >>> import astropy.units as u
    >>> import momos
    >>> files = "momos-demo/target.h5", "momos-demo/calibration.fits"
    >>> momos.extract_series(*files, time_bin=1 * u.min)
    <Series: 10 bins of 60 s>
    >>> momos.extract_series(*files, period=33.7 * u.ms, phase_bins=20)
    <Series: 20 bins of phase, folded on 0.0337 s>
    """
    request = Request.open(
        targets,
        calibration,
        method=method,
        time_range=time_range,
        reject_bursts=reject_bursts,
        track_gain=track_gain,
        check_live_time=check_live_time,
        workers=Workers(threads, scheduler, progress),
    ).timed(period, phase_bins, epoch, period_derivative, topocentric)
    request.check_output(output, overwrite=overwrite)
    axis = request.axis(time_bin, request.most_spectra)
    counted = request.sort(axis)
    maker = SeriesMaker(request, counted, axis)
    gather(request, counted, [maker])
    series, _ = maker.result()
    if output is not None:
        series.write(output, overwrite=overwrite)
    return series
