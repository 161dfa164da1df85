"""One pixel's histogram, with its first guess, its fit and the boundaries of its orders."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momos.calibration import verdict
from momos.calibration.calibration import Calibration
from momos.calibration.flat import paper_route
from momos.calibration.flat.pixel_fits import Fitter, PixelFits, Prior
from momos.events.grid import HeightGrid
from momos.parallel.workers import Workers
from momos.plots import style
from momos.plots.phases import filled_bins
from momos.plots.subjects import Photons, View
from momos.quality import Quality
from momos.response import model
from momos.response.spread_function import SpreadFunction

# A prior so narrow that a fit moves the amplitudes alone.
_PINNED = 1e-12 * np.eye(model.SHAPE_SIZE)


def draw_table(figure: Figure, photons: Photons, view: View) -> str:
    """Draw a pixel of an exposure; with a calibration, also its peaks fitted in strength."""
    grid, counted = photons.count()
    counts, calibration = counted.counts[view.fiber], photons.calibration
    if calibration is not None:
        pixel = view.choose_pixel((calibration.quality[view.fiber] == 0).any(axis=0))
        return _draw_fit(figure, calibration, counts, view.fiber, pixel, guess=False)
    pixel = view.choose_pixel(counts.any(axis=1))
    (axes,) = style.panels(figure, 3.6)
    _histogram(axes, counts[pixel], grid)
    axes.set_xlabel(style.PHASE_LABEL)
    return f"pixel {pixel}, {counts[pixel].sum():,} photons"


def draw_calibration(
    figure: Figure, calibration: Calibration, view: View, *, guess: bool = True
) -> str:
    """Draw a pixel of the flat. The first guess costs the import of scikit-learn."""
    pixel = view.choose_pixel((calibration.quality[view.fiber] == 0).any(axis=0))
    counts = calibration.msf.flat[view.fiber]
    return _draw_fit(figure, calibration, counts, view.fiber, pixel, guess=guess)


def _draw_fit(
    figure: Figure,
    calibration: Calibration,
    counts: np.ndarray,
    fiber: int,
    pixel: int,
    *,
    guess: bool,
) -> str:
    msf = calibration.msf
    title = f"pixel {pixel}, {counts[pixel].sum():,} photons{_flags(calibration, fiber, pixel)}"
    if not msf.window[fiber, pixel, 1] or not counts[pixel].any():
        (axes,) = style.panels(figure, 3.6)
        _histogram(axes, counts[pixel], msf.grid)
        axes.set_xlabel(style.PHASE_LABEL)
        return f"{title}; no fit"
    top, bottom = style.panels(figure, 3.4, 1.1)
    _histogram(top, counts[pixel], msf.grid)
    fitter = Fitter(counts, msf.every_order().energy, msf.window[fiber], Workers())
    fitter.peaks = msf.peaks(fiber)
    if guess:
        first = _first_guess(fitter, calibration, fiber, pixel)
        top.plot(_phases(msf), first, ":", color=style.GREY, label="First guess (clustering)")
    fit = _fit_amplitudes(fitter, msf.shape[fiber, pixel], pixel)
    expected = np.where(model.inside(fitter.window[pixel], fitter.bins), fit.expected[0], np.nan)
    shares = msf.profiles(fiber, slice(pixel, pixel + 1))[0]
    peaks = fit.amplitudes[0, msf.listed, np.newaxis] * shares
    for index, peak in enumerate(peaks):
        top.fill_between(_phases(msf), peak, color=style.order_color(index), alpha=0.45, lw=0)
    top.plot(_phases(msf), expected, "k", lw=1.1, label="Fit")
    _mark_orders(top, calibration, fiber, pixel)
    top.set_ylim(0, 1.18 * top.get_ylim()[1])
    style.legend(top, ncols=4, loc="upper center", framealpha=1)
    _residual_panel(bottom, _phases(msf), counts[pixel], expected)
    return title


def _histogram(axes: Axes, counts: np.ndarray, grid: HeightGrid) -> None:
    label = f"Photons, in bins of {grid.step:.2g}"
    axes.stairs(counts, -grid.edges, fill=True, facecolor="0.92", label=label, gid="histogram")
    axes.stairs(counts, -grid.edges, color=style.GREY, lw=0.7)
    bins = filled_bins(counts)
    axes.set_xlim(-grid.edges[bins.stop], -grid.edges[bins.start])
    axes.set(ylabel="Photons in a bin", ylim=(0, 1.05 * max(counts.max(), 1)))
    if not counts.any():
        style.say(axes, "This pixel has no photons")


def _mark_orders(axes: Axes, calibration: Calibration, fiber: int, pixel: int) -> None:
    """Draw the boundaries, and widen the panel to the outermost orders."""
    msf = calibration.msf
    center, sigma = msf.center[fiber, :, pixel], msf.sigma[fiber, :, pixel]
    low, high = axes.get_xlim()
    axes.set_xlim(min(low, np.min(center - 4 * sigma)), max(high, np.max(center + 4 * sigma)))
    axes.vlines(
        msf.boundaries[fiber, 1:-1, pixel],
        0,
        1,
        "k",
        "dashed",
        label="Boundaries",
        lw=0.7,
        transform=axes.get_xaxis_transform(),
    )
    style.label_orders(axes, calibration.instrument.orders, center)


def _residual_panel(axes: Axes, phase: np.ndarray, counts: np.ndarray, fit: np.ndarray) -> None:
    residual = (counts - fit) / np.sqrt(np.maximum(fit, 1))
    axes.axhspan(-1, 1, color=style.PALE, lw=0)
    axes.plot(phase, residual, ".", ms=4, mew=0, color="k", gid="residual")
    reach = max(4, 1.1 * style.span(np.abs(residual))[1])
    axes.set(xlabel=style.PHASE_LABEL, ylabel="Residual (σ)", ylim=(-reach, reach))


def _phases(msf: SpreadFunction) -> np.ndarray:
    return -(msf.grid.edges[:-1] + msf.grid.step / 2)


def _fit_amplitudes(fitter: Fitter, shape: np.ndarray, pixel: int) -> PixelFits:
    pixels = np.array([pixel])
    return fitter.fit(pixels, fitter.start(pixels, shape[np.newaxis]), Prior(shape, _PINNED))


def _first_guess(fitter: Fitter, calibration: Calibration, fiber: int, pixel: int) -> np.ndarray:
    """Return the histogram of the paper's first guess: the array's usual shape, on the clusters."""
    msf = calibration.msf
    usual = np.median(msf.shape[fiber, msf.window[fiber, :, 1] > 0], axis=0)
    light = np.pad(verdict.flat_light(calibration, fiber)[:, pixel], msf.unlisted) + 1e-9
    shape = paper_route.cluster(fitter, pixel, usual, light / light.sum())[np.newaxis]
    amplitudes = fitter.start(np.array([pixel]), shape)[0, model.SHAPE_SIZE :][: fitter.orders]
    return amplitudes @ fitter.profiles(np.array([pixel]), shape)[0]


def _flags(calibration: Calibration, fiber: int, pixel: int) -> str:
    """Name the flags that all the pixel's orders carry."""
    shared = Quality(int(np.bitwise_and.reduce(calibration.quality[fiber, :, pixel])))
    return f", flagged {' and '.join(str(flag.name) for flag in shared)}" if shared else ""
