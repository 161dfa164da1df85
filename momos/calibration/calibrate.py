"""From a flat and a lamp to a calibration."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import astropy.units as u
from numpy.typing import ArrayLike

from momos.calibration import checks
from momos.calibration.calibration import Calibration, CalibrationLike, as_calibration
from momos.calibration.exposures import Counting, count_exposure
from momos.calibration.fibers import (
    NewLamp,
    ReusedLamp,
)
from momos.calibration.flat.fit import choose_grid
from momos.calibration.flat_heights import learn_riding
from momos.calibration.steps import from_counts
from momos.calibration.wavelength.solve import check_options
from momos.errors import MomosError, MomosWarning
from momos.events.exposure import Exposure, TablesLike, open_exposure
from momos.events.heights import HeightCorrection
from momos.events.pixels import pixel_map
from momos.events.streaming import sample_heights
from momos.instrument import Instrument, InstrumentLike
from momos.parallel.workers import Progress, Workers
from momos.response.gain.records import RateEffects
from momos.sources.atlas import AtlasLike, load_atlas
from momos.storage.atomic import PathLike, check_output
from momos.storage.formats import Provenance, input_files
from momos.units import positive_value

if TYPE_CHECKING:
    from distributed import Client

FITTERS = ("compiled", "paper")


def calibrate(
    flat: TablesLike | None = None,
    lamp: TablesLike | None = None,
    *,
    dark: TablesLike | None = None,
    lasers: TablesLike | None = None,
    atlas: AtlasLike = "hgar",
    instrument: InstrumentLike | None = None,
    resids: PathLike | ArrayLike | None = None,
    reuse: CalibrationLike | None = None,
    fitter: str = "compiled",
    solver: str = "weighted",
    degree: int | None = None,
    residual_limit: u.Quantity | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: "str | Client | None" = None,
    progress: Progress | None = None,
) -> Calibration:
    """Fit every pixel's MSF to a flat, and solve the wavelengths from a lamp.

    Parameters
    ----------
    flat, lamp : path-like, list of path-like or Simulation
        The photon tables of a continuum and of a line lamp. With `reuse`, give only one.
    dark : path-like, list of path-like or Simulation, optional
        The photon tables of an exposure with no light. Every extraction then subtracts each
        pixel's false counts. With `reuse`, it may be given alone.
    lasers : list of path-like or Simulation, optional
        Exposures to one laser each, at any wavelengths. They help to learn the lines' shape.
    atlas : str, path-like or Source
        The lamp's lines: a built-in name, or a line list. For a list that states no unit or
        medium, give ``momos.sources.lamp(path, wave_unit=..., medium=...)``.
    instrument : str, path-like or Instrument, optional
        The design, for tables that do not carry theirs. Its faults are ignored.
    resids : path-like or array, optional
        Each pixel's resID, for tables whose beam map does not give them.
    reuse : Calibration or path-like, optional
        An earlier calibration. Its MSF is kept if there is no flat, and its wavelength solution
        if there is no lamp.
    fitter : {"compiled", "paper"}
        ``"paper"`` fits each pixel by clustering and lmfit, which takes minutes.
    solver : {"weighted", "pyreduce"}
        ``"pyreduce"`` has PyReduce centre the lamp's lines and fit the wavelengths, as the paper
        does. The default falls back on it.
    degree : int, optional
        The degree of the polynomial that corrects the design's wavelengths. By default, the
        one for which the lines give the most evidence.
    residual_limit : Quantity, optional
        The velocity by which a line may miss the solution and still be used.
    output : path-like, optional
        A FITS file to save the calibration in.
    overwrite : bool
        Whether `output` may replace a file.
    threads : int, optional
        Threads to use; by default one for each core.
    scheduler : str or distributed.Client, optional
        A Dask cluster on which to read the photons.
    progress : callable, optional
        Called as ``progress(step, done, total)``.

    Returns
    -------
    Calibration

    Raises
    ------
    CalibrationError
        If the exposures give no calibration that can be trusted; the message names the cause.

    References
    ----------
    Kim, Bailey, López, Clay and Mazin (see :doc:`/credits`); :doc:`/method` and
    :doc:`/wavelengths` give the equations, and the departures from the paper.

    Examples
    --------
    With the files of ``momos demo``:

    >>> import momos
    >>> calibration = momos.calibrate("momos-demo/flat.h5", "momos-demo/lamp.h5", output="cal.fits")
    >>> calibration.wavelength[0, :, 1024].round()
    <Quantity [727., 606., 519., 454., 404.] nm>
    """
    workers = Workers(threads, scheduler, progress)
    limit = (
        None if residual_limit is None else positive_value(residual_limit, "km/s", "residual_limit")
    )
    check_options(degree, limit, solver)
    each_laser = lasers if isinstance(lasers, list | tuple) else [lasers]
    given = {"flat": flat, "lamp": lamp, "dark": dark}
    given |= {f"laser {number}": laser for number, laser in enumerate(each_laser, start=1)}
    given = {role: tables for role, tables in given.items() if tables is not None}
    _check_choices(set(given), reuse is not None, fitter)
    exposures = {role: open_exposure(tables) for role, tables in given.items()}
    files = input_files(**{role: exposure.paths for role, exposure in exposures.items()})
    files |= input_files(atlas=atlas, instrument=instrument, resids=resids)
    files |= {} if isinstance(reuse, Calibration) else input_files(reuse=reuse)
    if output is not None:
        inputs = [path for paths in files.values() for path in paths]
        check_output(output, overwrite=overwrite, inputs=inputs)
    old = None if reuse is None else as_calibration(reuse)
    design = _choose_design(instrument, exposures, old)
    lines = load_atlas(atlas)
    kept_msf = old if flat is None else None
    if kept_msf is None:
        pixels = pixel_map(exposures["flat"], design, resids)
        grid = choose_grid(sample_heights(exposures["flat"]), design)
    else:
        pixels = pixel_map(next(iter(exposures.values())), design, kept_msf.resids)
        grid = kept_msf.msf.grid
    options: dict[str, object] = {
        "atlas": lines.name,
        "degree": degree,
        "residual_limit_km_s": limit,
        "solver": solver,
    }
    provenance = _provenance(files, fitter, options, old)

    effects = old.rate_effects if old else RateEffects()
    if kept_msf is None:
        effects = replace(effects, riding=learn_riding(exposures["flat"], pixels.resids, grid))
    counting = Counting(correction=HeightCorrection(effects.riding), workers=workers)
    counted = {
        role: count_exposure(exposure, design, pixels.resids, grid, **counting)
        for role, exposure in exposures.items()
    }
    lamp_step = (
        ReusedLamp(old)
        if old is not None and lamp is None
        else NewLamp(counted["lamp"], lines, degree, limit, solver, workers, effects.sag)
    )

    calibration = from_counts(
        counted,
        lamp_step,
        old,
        grid=grid,
        resids=pixels.resids,
        effects=effects,
        paper=fitter == "paper",
        provenance=provenance,
        workers=workers,
    )
    for note in calibration.notes:
        warnings.warn(note, MomosWarning, stacklevel=2)
    if output is not None:
        calibration.write(output, overwrite=overwrite)
    return calibration


def _check_choices(roles: set[str], reused: bool, fitter: str) -> None:
    if fitter not in FITTERS:
        raise MomosError(f"The fitter must be {' or '.join(FITTERS)}, not {fitter!r}.")
    if "laser 1" in roles and "flat" not in roles:
        raise MomosError("Lasers help to fit a flat, so `lasers` needs `flat` as well.")
    if len(roles & {"flat", "lamp"}) + reused != 2 and not (reused and roles == {"dark"}):
        raise MomosError(
            "Give a flat and a lamp (`flat`, `lamp`), or one of them and an earlier calibration "
            "for the other (`reuse`)."
        )


def _choose_design(
    given: InstrumentLike | None, exposures: dict[str, Exposure], old: Calibration | None
) -> Instrument:
    """Return the design to work with, having checked that all who name one agree."""
    named = {} if given is None else {"the instrument given": Instrument.load(given).nominal()}
    if old is not None:
        named["the reused calibration"] = old.instrument
    for role, exposure in exposures.items():
        if exposure.instrument is not None and given is None:
            named[f"the {role} {exposure.name}"] = exposure.instrument
    if not named:
        warnings.warn(
            "The tables do not say which instrument they come from, so it is taken to be on-blaze. "
            "Name it with `instrument`.",
            MomosWarning,
            stacklevel=3,
        )
        return Instrument.load()
    (name, design), *others = named.items()
    for other_name, other in others:
        checks.check_same_design(design, other, f"{name[0].upper()}{name[1:]} and {other_name}")
    return design


def _provenance(
    files: dict[str, list[str]],
    fitter: str,
    lamp_options: dict[str, object],
    old: Calibration | None,
) -> Provenance:
    """Record the inputs and options, with those of the half that is reused."""
    options: dict[str, object] = {"fitter": fitter} if "flat" in files else {}
    options |= lamp_options if "lamp" in files else {}
    if old is None:
        return Provenance(files, options)
    return Provenance({**old.provenance.inputs, **files}, {**old.provenance.options, **options})
