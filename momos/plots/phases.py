"""Every pixel's histogram at once: phase against pixel."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from momos.calibration.calibration import Calibration
from momos.events.grid import HeightGrid
from momos.plots import style
from momos.plots.spectra import ALL_FLAGGED
from momos.plots.subjects import Photons, View
from momos.response import model
from momos.units import HC

#: More columns than this are averaged, so that the screen drops no pixel with a lamp line.
_MOST_COLUMNS = 1024
_ENERGY_BINS = 300


def draw_table(figure: Figure, photons: Photons, view: View) -> str:
    """Draw phase against pixel, over each pixel's count rate."""
    grid, counted = photons.count()
    top, bottom = style.panels(figure, 3.8, 1.4)
    _phase_panel(top, counted.counts[view.fiber], grid)
    total = counted.total[view.fiber]
    bottom.stairs(total / counted.live_time, color=style.BLUE, lw=0.6, baseline=None)
    bottom.set(xlabel="Pixel", ylabel="Rate (counts/s)", xlim=(0, len(total)), ylim=(0, None))
    return f"phases of {total.sum():,} photons in {counted.live_time:g} s"


def draw_calibration(figure: Figure, calibration: Calibration, view: View) -> str:
    """Draw the flat as measured, and on each pixel's fitted scale of energy."""
    top, bottom = style.panels(figure, 2.6, 2.8)
    counts = calibration.msf.flat[view.fiber]
    _phase_panel(top, counts, calibration.msf.grid)
    energy = HC / calibration.wavelength[view.fiber].to_value("nm")
    margin = 0.8 * energy[0].max() / calibration.instrument.orders[0]
    edges = np.linspace(max(energy.min() - margin, 0), energy.max() + margin, _ENERGY_BINS + 1)
    _counts_image(bottom, _by_energy(calibration, view.fiber, energy[0], edges), edges)
    bottom.set(xlabel="Pixel", ylabel="Fitted energy (eV)")
    if not np.any(calibration.quality[view.fiber] == 0):
        style.say(bottom, ALL_FLAGGED)
    return "the flat's phases, as measured and as fitted"


def filled_bins(counts: np.ndarray) -> slice:
    """Return the bins of a histogram that hold all but its outliers, with a margin."""
    if not counts.any():
        return slice(0, len(counts))
    shares = [style.OUTLYING, 1 - style.OUTLYING]
    first, last = np.searchsorted(np.cumsum(counts) / counts.sum(), shares)
    margin = 2 + (last - first) // 10
    return slice(int(max(first - margin, 0)), int(min(last + 1 + margin, len(counts))))


def _phase_panel(axes: Axes, counts: np.ndarray, grid: HeightGrid) -> None:
    bins = filled_bins(counts.sum(axis=0))
    _counts_image(axes, counts[:, bins], -grid.edges[bins.start : bins.stop + 1])
    axes.set_ylabel(style.PHASE_LABEL)


def _counts_image(axes: Axes, counts: np.ndarray, edges: np.ndarray) -> None:
    """Draw histograms (pixel, bin), leaving NaN pixels out of any average."""
    group = -(-len(counts) // _MOST_COLUMNS)
    firsts = np.arange(0, len(counts), group)
    known = np.add.reduceat(np.isfinite(counts[:, :1]).astype(int), firsts)
    mean = np.add.reduceat(np.nan_to_num(counts), firsts) / np.where(known, known, np.nan)
    top = style.span(mean[mean > 0], style.OUTLYING)[1]
    extent = (0, group * len(firsts), edges[0], edges[-1])
    style.image(axes, mean.T, extent, "Photons in a bin", PowerNorm(0.5, 0, top), "magma")
    axes.set_xlim(0, len(counts))


def _by_energy(
    calibration: Calibration, fiber: int, first_order: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Rebin the flat to energies in eV, where `first_order` is that order's in each pixel."""
    msf = calibration.msf
    relative = (1 + msf.energy[:, :1]) * edges / first_order[:, np.newaxis] - 1
    heights = np.maximum.accumulate(model.centers(msf.shape[fiber], relative), axis=1)
    counts = np.full((len(heights), len(edges) - 1), np.nan)
    for pixel in np.flatnonzero((calibration.quality[fiber] == 0).any(axis=0)):
        below = np.r_[0, np.cumsum(msf.flat[fiber, pixel])]
        counts[pixel] = np.diff(np.interp(heights[pixel], np.arange(len(below)), below))
    return counts
