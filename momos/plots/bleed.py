"""An exposure's orders before and after the bleed between them is corrected."""

from dataclasses import replace

import h5py
import numpy as np
from matplotlib.figure import Figure

from momos.calibration.calibration import Calibration
from momos.calibration.exposures import exposure_clock
from momos.errors import MomosError
from momos.plots import style
from momos.plots.spectra import Orders
from momos.plots.subjects import Photons, View
from momos.reduction.counts import sort_exposure
from momos.response import model
from momos.response.sorting import LEAST_VARIANCE


def draw(figure: Figure, photons: Photons, view: View) -> str:
    """Draw the counts between the boundaries beside the sorted counts, how each errs, and S/N."""
    calibration, fiber = photons.calibration, view.fiber
    if calibration is None:
        raise MomosError("The bleed figure needs the orders' boundaries. Give a `calibration`.")
    if view.truth is None and _is_simulated(photons):
        view = replace(view, truth=photons.exposure)
    truth = view.read_truth(calibration.instrument.shape)
    result = sort_exposure(photons.exposure, calibration)
    wavelength = calibration.wavelength[fiber].to_value("nm")
    orders = Orders(calibration.instrument.orders, wavelength, result.quality[fiber], view)
    variance = np.maximum(np.einsum("poo->op", result.covariance[fiber]), LEAST_VARIANCE)
    after = result.counts[fiber], np.sqrt(np.where(variance > 0, variance, np.nan))
    before = _between_boundaries(photons, calibration, fiber, result.exptime)
    reference = after[0] if truth is None else truth.counts[fiber]

    figure.set_size_inches(style.WIDTH, 6.6)
    left, right = figure.subplots(3, 2, sharex=True, sharey="row", height_ratios=(3, 1.6, 1.6)).T
    # The uncorrected side comes last, so that its ghosts set the scales.
    sides = ((right, "Corrected", after), (left, "Between the boundaries", before))
    for (top, middle, bottom), title, (counts, error) in sides:
        orders.draw(top, counts, error, fit=top is left[0])
        if truth is not None:
            orders.draw_truth(top, truth.wave[fiber], reference)
        if counts is reference:
            style.say(middle, "No truth to compare with")
        else:
            orders.draw_pulls(middle, (counts - reference) / error)
        # Light that has bled in or out is noise, not signal.
        snr = after[0] / np.hypot(error, counts - after[0])
        orders.draw_snr(bottom, snr, np.sqrt(reference.clip(0)))
        orders.label(top, bottom)
        top.set_title(title, fontsize="medium")
    left[0].set_ylabel("Photons in a pixel")
    left[1].set_ylabel("Excess (σ)" if truth is None else "Residual (σ)")
    left[2].set_ylabel("S/N in a pixel")
    style.legend(right[2], loc="lower right")
    if truth is not None:
        style.legend(right[0])
    return "bleed between orders, before and after correction"


def _between_boundaries(
    photons: Photons, calibration: Calibration, fiber: int, exptime: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return counts corrected for lost time alone, and their errors."""
    _, histograms = photons.count(reject_bursts=True)
    classes, orders = calibration.msf.classes(fiber), len(calibration.instrument.orders)
    counts = model.class_sums(histograms.counts[fiber], classes, orders).T
    clock = exposure_clock(photons.exposure, calibration.instrument, histograms.pixel_live_time)
    scale = clock[fiber].correction(histograms.total[fiber]) * histograms.coverage.scale[fiber]
    scale *= exptime / histograms.live_time
    return counts * scale, np.sqrt(np.maximum(counts, 1)) * scale


def _is_simulated(photons: Photons) -> bool:
    with h5py.File(photons.exposure.paths[0], "r") as file:
        return "truth" in file
