"""The facts that the commands print about instruments, calibrations and spectra."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from momos.cli.console import Fact
from momos.events.observation import iso_time
from momos.quality import Quality

if TYPE_CHECKING:
    from momos.calibration.calibration import Calibration
    from momos.instrument import Instrument
    from momos.spectra.extraction import Extraction
    from momos.spectra.merging import Merged
    from momos.storage.formats import Provenance


def instrument_summary(instrument: Instrument) -> str:
    """Name an instrument, with its size."""
    fibers, _, pixels = instrument.shape
    first, last = instrument.spectrograph.orders
    arrays = f"{fibers} fibers" if fibers > 1 else "1 fiber"
    return f"{instrument.name}: {arrays} of {pixels} pixels, orders {first} to {last}"


def calibration_facts(calibration: Calibration) -> Iterator[Fact]:
    """Say how much of a calibration is usable, and how well each fiber's lines fit."""
    yield "instrument", instrument_summary(calibration.instrument)
    yield from _quality_facts(calibration.quality, calibration.wavelength.to_value("nm"))
    for fiber, solution in enumerate(calibration.solutions):
        used = np.count_nonzero(solution.lines["used"])
        fit = (
            f"{used} {solution.atlas} lines, RMS {solution.rms:.3f} pixel; "
            f"shift {solution.shift:+.2f} pixels, scale {solution.scale:.4f}"
        )
        fit += ", reversed" * bool(solution.reversed)
        peaks = calibration.msf.peaks(fiber)
        fit += "; colour terms" * (solution.color is not None)
        if solution.gaps:
            fit += f"; gaps of {', '.join(f'{gap:.2f}' for gap in solution.gaps)} pixels"
        fit += f"; peaks have {peaks.description}" * peaks.has_tail
        yield f"fiber {fiber}", fit if used else "not calibrated"
    yield from (("corrects", effect) for effect in calibration.rate_effects.describe())


def extraction_facts(
    extraction: Extraction, merged: Iterable[Merged] = (), *, orders: bool = True
) -> Iterator[Fact]:
    """Say what was made of an extraction: its `orders`, `merged` spectra, and what was left out."""
    yield "instrument", instrument_summary(extraction.instrument)
    seen = extraction.observation
    if seen.object:
        yield "object", seen.object if seen.object.isprintable() else ascii(seen.object)
    if seen.start is not None:
        yield "start", f"{iso_time(seen.start)[:19]} UTC"
    if extraction.airmass is not None:
        yield "airmass", f"{extraction.airmass:.3f}"
    yield "exposure", f"{extraction.exposure:g} s"
    yield from _quality_facts(extraction.quality, extraction.wavelength)
    for fiber, quality in enumerate(extraction.flux_quality if orders else []):
        counts = f"{extraction.net.value[fiber][quality == 0].sum():,.0f} counts"
        if extraction.sky is not None and np.any(extraction.sky.variance[fiber]):
            counts += " above the sky"
        snr = _median_snr(extraction.flux.value[fiber], extraction.flux.variance[fiber], quality)
        yield f"fiber {fiber}", f"{counts}, median S/N {snr:.1f} a sample"
    for one in merged:
        snr = _median_snr(one.flux, one.variance, one.quality)
        yield f"merged {one.fiber}", f"{len(one.flux):,} bins, median S/N {snr:.1f} a bin"
    if extraction.drift:
        yield "gain", str(extraction.drift)
    left_out = {
        "cosmic-ray bursts": len(extraction.bursts),
        "rows with NaN phases": extraction.nan_rows,
        "rows with unknown resIDs": extraction.unknown_rows,
    }
    yield from (("left out", f"{count:,} {what}") for what, count in left_out.items() if count)
    yield from (("step", f"{name}: {details}") for name, details in extraction.steps.items())


def _median_snr(flux: np.ndarray, variance: np.ndarray, quality: np.ndarray) -> float:
    usable = (quality == 0) & (variance > 0)
    return float(np.median(flux[usable] / np.sqrt(variance[usable]))) if usable.any() else 0.0


def provenance_facts(provenance: Provenance) -> Iterator[Fact]:
    """Say how a file came to be."""
    yield "written by", f"momos {provenance.version}"
    for role, names in provenance.inputs.items():
        yield "input", f"{role}: {', '.join(names)}"
    for name, value in provenance.options.items():
        if value is not None:
            yield "option", f"{name}: {json.dumps(value, ensure_ascii=False)}"


def _quality_facts(quality: np.ndarray, wavelength: np.ndarray) -> Iterator[Fact]:
    usable = wavelength[quality == 0]
    reach = f", from {usable.min():.1f} to {usable.max():.1f} nm" if usable.size else ""
    yield "usable", f"{usable.size / quality.size:.1%} of {quality.size:,} samples{reach}"
    flagged = {flag.name: np.count_nonzero(quality & flag) for flag in Quality}
    if any(flagged.values()):
        yield "flagged", ", ".join(f"{n:,} {name}" for name, n in flagged.items() if n)
