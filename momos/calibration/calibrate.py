"""From a flat and a lamp to a calibration."""

import warnings
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from momos.calibration import checks, false_counts
from momos.calibration.calibration import Calibration, CalibrationLike, as_calibration
from momos.calibration.exposures import BinnedExposure, Counting, count_exposure
from momos.calibration.fibers import (
    NewFlat,
    NewLamp,
    ReusedFlat,
    ReusedLamp,
    calibrate_fiber,
)
from momos.calibration.flat.fit import FlatHistograms, choose_grid
from momos.calibration.flat_heights import learn_riding, steady_flat
from momos.calibration.misplaced import flag_misplaced
from momos.calibration.moved_flat import check_reused_wavelengths, follow_spectrum
from momos.calibration.tracking import learn_sag
from momos.calibration.unlisted import Attempt, with_unlisted_orders
from momos.calibration.wavelength.solve import check_options
from momos.errors import MomosError, MomosWarning
from momos.events.exposure import Exposure, open_exposure
from momos.events.grid import HeightGrid
from momos.events.heights import HeightCorrection
from momos.events.pixels import pixel_map
from momos.events.streaming import sample_heights
from momos.instrument import Instrument, InstrumentLike
from momos.parallel.workers import Progress, Workers
from momos.quality import Quality
from momos.response.gain.records import RateEffects
from momos.response.spread_function import SpreadFunction, join_fibers
from momos.sources.atlas import load_atlas
from momos.storage.atomic import PathLike, check_output
from momos.storage.formats import Provenance, input_files
from momos.units import positive_value

FITTERS = ("compiled", "paper")


def calibrate(
    flat: Any = None,
    lamp: Any = None,
    *,
    dark: Any = None,
    lasers: Any = None,
    atlas: Any = "hgar",
    instrument: InstrumentLike | None = None,
    resids: Any = None,
    reuse: CalibrationLike | None = None,
    fitter: str = "compiled",
    solver: str = "weighted",
    degree: int | None = None,
    residual_limit: u.Quantity | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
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
    lasers = (
        [] if lasers is None else list(lasers) if isinstance(lasers, list | tuple) else [lasers]
    )
    _check_choices(flat, lamp, reuse, fitter, dark, lasers)
    given = {"flat": flat, "lamp": lamp, "dark": dark}
    given |= {f"laser {number}": laser for number, laser in enumerate(lasers, start=1)}
    exposures = {
        role: open_exposure(tables) for role, tables in given.items() if tables is not None
    }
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
        pixels, grid = (
            pixel_map(next(iter(exposures.values())), design, kept_msf.resids),
            kept_msf.msf.grid,
        )
    options = {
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

    def attempt(flat_step: NewFlat | ReusedFlat) -> Attempt:
        return _calibrate_fibers(design, flat_step, lamp_step, pixels.resids, provenance, workers)

    with checks.naming_saturation(counted) as saturated:
        if kept_msf is None:
            new_flat = _new_flat(counted, grid, pixels.flagged, fitter, old, workers)
            result = with_unlisted_orders(new_flat, attempt)
        else:
            result = attempt(ReusedFlat(kept_msf, counted.get("dark")))
        if result.failed:
            raise result.refusals[0]
    calibration = replace(result.calibration, notes=(*saturated, *result.calibration.notes))
    if lamp is not None:
        sag = learn_sag(counted["lamp"], calibration, workers, effects.sag)
        effects = replace(effects, sag=sag)
    calibration = replace(calibration, rate_effects=effects)
    if old is not None:
        compare = follow_spectrum if flat is None else check_reused_wavelengths
        calibration = compare(calibration, old)
    calibration = flag_misplaced(calibration)
    for note in calibration.notes:
        warnings.warn(note, MomosWarning, stacklevel=2)
    if output is not None:
        calibration.write(output, overwrite=overwrite)
    return calibration


def _check_choices(
    flat: Any, lamp: Any, reuse: CalibrationLike | None, fitter: str, dark: Any, lasers: list[Any]
) -> None:
    if fitter not in FITTERS:
        raise MomosError(f"The fitter must be {' or '.join(FITTERS)}, not {fitter!r}.")
    if lasers and flat is None:
        raise MomosError("Lasers help to fit a flat, so `lasers` needs `flat` as well.")
    halves = sum(given is not None for given in (flat, lamp, reuse))
    if halves != 2 and not (halves == 1 and reuse is not None and dark is not None):
        raise MomosError(
            "Give a flat and a lamp (`flat`, `lamp`), or one of them and an earlier calibration "
            "for the other (`reuse`)."
        )


def _new_flat(
    counted: dict[str, BinnedExposure],
    grid: HeightGrid,
    flagged: np.ndarray,
    fitter: str,
    old: Calibration | None,
    workers: Workers,
) -> NewFlat:
    flat = steady_flat(counted["flat"])
    counts, total = flat.histograms.counts, flat.histograms.total
    in_lamp = counted["lamp"].histograms.total if "lamp" in counted else None
    caught = 1 / flat.histograms.coverage.scale
    checks.check_flat_is_continuum(total / caught, in_lamp, flat.exposure.name)
    dark: false_counts.Dark | None = counted.get("dark")
    if "dark" in counted:
        false_counts.check_dark(counted["dark"], total / np.maximum(flat.clock.live_time, 1e-9))
    elif old is not None and old.msf.dark is not None:
        dark = false_counts.regridded(old.msf.dark, old.msf.grid, grid)
    false = None if dark is None else false_counts.rough_counts(dark, flat)
    histograms = FlatHistograms(grid, counts, total, flagged, caught, false)
    lasers = [counted[role] for role in counted if role.startswith("laser")]
    unlisted = old.msf.unlisted if old else (0, 0)
    return NewFlat(flat, histograms, fitter == "paper", workers, dark, lasers, unlisted)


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
    files: dict[str, list[str]], fitter: str, lamp_options: dict[str, Any], old: Calibration | None
) -> Provenance:
    """Record the inputs and options, with those of the half that is reused."""
    options = {"fitter": fitter} if "flat" in files else {}
    options |= lamp_options if "lamp" in files else {}
    if old is None:
        return Provenance(files, options)
    return Provenance({**old.provenance.inputs, **files}, {**old.provenance.options, **options})


def _calibrate_fibers(
    design: Instrument,
    flat: NewFlat | ReusedFlat,
    lamp: NewLamp | ReusedLamp,
    resids: np.ndarray,
    provenance: Provenance,
    workers: Workers,
) -> Attempt:
    """Calibrate each fiber. One that fails is flagged."""
    fibers = design.spectrograph.fibers
    results, refusals, notes = [], [], []
    for fiber in range(fibers):
        workers.report("Fitting peaks and wavelengths", fiber, fibers)
        prefix = f"Fiber {fiber}: " if fibers > 1 else ""
        response, wavelengths, refusal = calibrate_fiber(fiber, flat, lamp, design)
        if refusal is None:
            remarks = [*_pixel_notes(response.msf), *response.notes, *wavelengths.solution.notes]
        else:
            refusals.append(refusal)
            remarks = [f"not calibrated, and flagged throughout. {refusal}"]
        results.append((response, wavelengths))
        notes += [prefix + remark for remark in remarks]
    workers.report("Fitting peaks and wavelengths", fibers, fibers)
    responses, solved = zip(*results, strict=True)
    calibration = Calibration(
        instrument=design,
        msf=join_fibers([response.msf for response in responses]),
        solutions=tuple(each.solution for each in solved),
        resids=resids,
        flat_rate=np.array([response.rate for response in responses]),
        flat_rate_error=np.array([response.rate_error for response in responses]),
        lamp_counts=np.array([each.lamp_counts for each in solved]),
        notes=tuple(notes),
        provenance=provenance,
    )
    return Attempt(calibration, refusals)


def _pixel_notes(msf: SpreadFunction) -> list[str]:
    """Say so if many live pixels could not be fitted, or the model misses the whole array."""
    notes = []
    failed = np.mean(msf.quality[0, 0] & (Quality.BAD_FIT | Quality.ORDER_AMBIGUOUS) != 0)
    if failed > 0.05:
        notes.append(f"{failed:.0%} of the pixels could not be fitted, and are flagged.")
    goodness = np.nanmedian(msf.goodness)
    if goodness > 1.5:
        notes.append(
            f"The peaks' shape is not quite the model's (median goodness {goodness:.1f}, where 1 "
            "is a perfect fit). Faint orders beside bright ones may show ghosts."
        )
    return notes
