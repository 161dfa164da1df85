"""The lines' shape over the flat that it was fitted to, on a log scale."""

import numpy as np
from matplotlib.figure import Figure

from momos.calibration.calibration import Calibration
from momos.calibration.flat.pixel_fits import Fitter, Prior
from momos.parallel.workers import Workers
from momos.plots import style
from momos.plots.spectra import ALL_FLAGGED
from momos.plots.subjects import View
from momos.response import model

#: This share of the array is laid together: more would blur the orders' changing energies.
_STRETCH = 0.06


def draw(figure: Figure, calibration: Calibration, view: View) -> str:
    """Draw neighbouring pixels of the flat, laid over each other, with each order's whole line."""
    msf, fiber = calibration.msf.every_order(), view.fiber
    good = (calibration.quality[fiber] == 0).any(axis=0)
    top, bottom = style.panels(figure, 3.8, 1.1)
    top.set(ylabel="Photons in a bin")
    bottom.set(xlabel=style.PHASE_LABEL, ylabel="Residual (σ)", ylim=(-6, 6))
    if not good.any():
        style.say(top, ALL_FLAGGED)
        return "the lines' shape"
    middle, near = view.choose_pixel(good), np.flatnonzero(good)
    pixels = np.sort(near[np.argsort(abs(near - middle))[: int(_STRETCH * len(good)) + 1]])
    shape, counts = msf.shape[fiber], msf.flat[fiber]
    fitter = Fitter(counts, msf.energy, msf.window[fiber], Workers(1), peaks=msf.peaks(fiber))
    pinned = Prior(shape, 1e-12 * np.eye(model.SHAPE_SIZE))
    fitter.with_background = False
    photons = fitter.fit(pixels, fitter.start(pixels, shape[pixels]), pinned).amplitudes
    lines = photons[:, :, np.newaxis] * fitter.profiles(pixels, shape[pixels])
    false = np.zeros(counts[pixels].shape)
    if msf.dark is not None:
        rate = np.nansum(calibration.flat_rate[fiber][:, pixels])
        false = msf.dark.rate[fiber, pixels] * photons[:, calibration.msf.listed].sum() / rate

    # Each pixel's heights are moved so that its peaks lie on those of the middle one.
    centers, edges = model.centers(shape, msf.energy), np.arange(msf.grid.bins + 1.0)
    knots = np.column_stack([0 * centers[:, 0], centers, 10 * centers[:, -1]])
    knots = np.maximum.accumulate(knots, axis=1)
    moved = [np.interp(edges, knots[middle], knots[pixel]) for pixel in pixels]

    def laid_together(histograms: np.ndarray) -> np.ndarray:
        below = np.pad(np.cumsum(histograms, axis=1), ((0, 0), (1, 0)))
        return np.diff(sum(np.interp(x, edges, y) for x, y in zip(moved, below, strict=True)))

    seen, phase = laid_together(counts[pixels]), -(edges[1:] - 0.5) * msf.grid.step
    total = laid_together(lines.sum(axis=1) + false)
    top.plot(phase, seen, ".", ms=4, color=style.GREY, label="Flat", gid="data")
    for index in range(lines.shape[1]):
        color = style.order_color(index - calibration.msf.unlisted[0])
        top.plot(phase, laid_together(lines[:, index]), color=color, lw=1)
    if false.any():
        top.plot(phase, laid_together(false), "k:", lw=1, label="Dark")
    top.plot(phase, total, "k", lw=1.1, label="All orders", gid="model")
    shown = np.flatnonzero((seen > 0.5) & (edges[1:] < 1.15 * msf.window[fiber, middle, 1]))
    ends = (phase[shown[-1]], phase[shown[0]]) if len(shown) > 1 else None
    top.set(yscale="log", ylim=(0.5, 4 * seen.max() + 1), xlim=ends)
    style.label_orders(top, calibration.instrument.orders, calibration.center[fiber, :, middle])
    style.legend(top)
    bottom.axhspan(-1, 1, color=style.PALE, lw=0)
    bottom.plot(phase, (seen - total) / np.sqrt(np.maximum(total, 1)), "k.", ms=4, mew=0)
    return f"peaks with {msf.peaks(fiber).description}, in {len(pixels)} pixels round {middle}"
