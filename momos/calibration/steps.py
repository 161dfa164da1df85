"""The steps from counted exposures to a calibration of every fiber."""

from dataclasses import replace

import numpy as np

from momos.calibration import checks, false_counts
from momos.calibration.calibration import Calibration
from momos.calibration.exposures import BinnedExposure
from momos.calibration.fibers import (
    NewFlat,
    NewLamp,
    ReusedFlat,
    ReusedLamp,
    calibrate_fiber,
)
from momos.calibration.flat.fit import FlatHistograms
from momos.calibration.flat_heights import steady_flat
from momos.calibration.misplaced import flag_misplaced
from momos.calibration.moved_flat import check_reused_wavelengths, follow_spectrum
from momos.calibration.tracking import learn_sag
from momos.calibration.unlisted import Attempt, with_unlisted_orders
from momos.events.grid import HeightGrid
from momos.instrument import Instrument
from momos.parallel.workers import Workers
from momos.quality import Quality
from momos.response.gain.records import RateEffects
from momos.response.spread_function import SpreadFunction, join_fibers
from momos.storage.formats import Provenance


def from_counts(
    counted: dict[str, BinnedExposure],
    lamp: NewLamp | ReusedLamp,
    old: Calibration | None,
    *,
    grid: HeightGrid,
    resids: np.ndarray,
    effects: RateEffects,
    paper: bool,
    provenance: Provenance,
    workers: Workers,
) -> Calibration:
    """Calibrate from exposures by their role; `old` stands in for a missing flat or lamp."""
    design = next(iter(counted.values())).instrument

    def attempt(flat_step: NewFlat | ReusedFlat) -> Attempt:
        return _calibrate_fibers(design, flat_step, lamp, resids, provenance, workers)

    with checks.naming_saturation(counted) as saturated:
        if "flat" in counted:
            new_flat = _new_flat(counted, grid, paper, old, workers)
            result = with_unlisted_orders(new_flat, attempt)
        else:
            assert old is not None
            result = attempt(ReusedFlat(old, counted.get("dark")))
        if result.failed:
            raise result.refusals[0]
    calibration = replace(result.calibration, notes=(*saturated, *result.calibration.notes))
    if "lamp" in counted:
        sag = learn_sag(counted["lamp"], calibration, workers, effects.sag)
        effects = replace(effects, sag=sag)
    calibration = replace(calibration, rate_effects=effects)
    if old is not None:
        compare = follow_spectrum if "flat" not in counted else check_reused_wavelengths
        calibration = compare(calibration, old)
    return flag_misplaced(calibration)


def _new_flat(
    counted: dict[str, BinnedExposure],
    grid: HeightGrid,
    paper: bool,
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
    histograms = FlatHistograms(grid, counts, total, flat.flagged, caught, false)
    lasers = [counted[role] for role in counted if role.startswith("laser")]
    unlisted = old.msf.unlisted if old else (0, 0)
    return NewFlat(flat, histograms, paper, workers, dark, lasers, unlisted)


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
