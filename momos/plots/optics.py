"""An instrument as designed: its blaze, a pixel's edges, and a forecast of bleed and S/N."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momos._ext.convolve import blur_into_pixels
from momos.instrument import Instrument, filters
from momos.plots import style
from momos.plots.subjects import View
from momos.simulation.optics import log_grid

if TYPE_CHECKING:
    from momos.planning.design import Design

# Per cent. Less bleed than this is drawn as this.
_LEAST_BLEED = 1e-10
# Bleed that falls this many times under the limit gets a logarithmic scale.
_WIDE_RANGE = 20


def draw_blaze(figure: Figure, instrument: Instrument, view: View) -> str:
    """Draw each order's blaze, and the filters."""
    _blaze_panel(style.panels(figure, 3.4)[0], instrument).set_xlabel("Vacuum wavelength (nm)")
    return "blaze of each order across the array"


def draw_design(figure: Figure, design: "Design", view: View) -> str:
    """Draw the blaze, the bleed and, for a source, the S/N."""
    axes = style.panels(figure, *[2.2, 1.8, 2.2][: 2 if design.snr is None else 3])
    _blaze_panel(axes[0], design.instrument)
    shape, wavelength = design.instrument.shape[1:], design.instrument.wavelength.to_value("nm")
    bleed = 100 * np.reshape(design.samples["bleed"], shape)
    _order_curves(axes[1], wavelength, bleed.clip(_LEAST_BLEED))
    limit = 100 * design.bleed_limit
    axes[1].axhline(limit, color="k", ls="--", lw=0.8, label=f"Limit, {limit:g}%")
    axes[1].set(
        ylabel="Bleed (%)", yscale="log" if np.nanmin(bleed) < limit / _WIDE_RANGE else "linear"
    )
    style.legend(axes[1], loc="lower left")
    if design.snr is not None:
        _order_curves(axes[2], wavelength, np.reshape(design.samples["snr"], shape))
        merged = design.snr["wavelength"].to_value("nm"), np.asarray(design.snr["snr"])
        axes[2].plot(*merged, "k", lw=0.7, label="Merged")
        per = design.terms.per if design.terms else "a pixel"
        axes[2].set(
            ylabel="S/N in a pixel" + f",\nand merged in {per}" * (per != "a pixel"), ylim=(0, None)
        )
        style.legend(axes[2], loc="upper left")
    axes[-1].set_xlabel("Vacuum wavelength (nm)")
    return f"forecast, with a mean bleed of {100 * design.bleed:.2g}%"


def draw_mask(figure: Figure, instrument: Instrument, view: View) -> str:
    """Draw the share of each cell of the simulator's fine grid that one pixel takes."""
    pixel = view.choose_pixel(np.ones(instrument.detector.pixels, dtype=bool))
    order = instrument.orders[view.choose_orders(instrument.orders)[0]]
    all_edges, cells, sigma = log_grid(instrument.nominal())
    edges = all_edges[pixel : pixel + 2]
    reach = 4 * sigma + 0.25 * np.ptp(edges)
    cells = cells[(cells > edges[0] - reach) & (cells < edges[1] + reach)]
    mask = np.diff(cells.clip(*edges)) / np.diff(cells)
    blurred = blur_into_pixels(np.eye(len(mask)), cells, edges, sigma)[0]
    center = np.exp(edges).mean() / order
    offset = 1e3 * (np.exp(cells) / order - center)
    (axes,) = style.panels(figure, 3.2)
    axes.stairs(mask, offset, fill=True, color=style.SKY, label="The pixel's mask", gid="mask")
    middles = (offset[1:] + offset[:-1]) / 2
    axes.plot(middles, mask, ".", color=style.BLUE)
    axes.plot(middles, blurred, "k.-", lw=0.8, ms=3, label="With the line spread", gid="blurred")
    axes.set(xlabel=f"Offset from {center:.3f} nm (pm)", ylabel="Share of the cell's light")
    style.legend(axes)
    return f"apodizing mask of pixel {pixel} in order {order}"


def _blaze_panel(axes: Axes, instrument: Instrument) -> Axes:
    wavelength, blaze = instrument.wavelength.to_value("nm"), 100 * instrument.blaze_efficiency
    _order_curves(axes, wavelength, blaze)
    axes.set(ylabel="Grating efficiency (%)", xlim=style.span(wavelength))
    axes.set_ylim(0, 1.05 * blaze.max())
    # Off blaze the efficiency is far below the filters', so those have their own scale.
    right, grid = axes.twinx(), np.linspace(wavelength.min(), wavelength.max(), 2000)
    right.plot(grid, 100 * filters.transmission(instrument, grid), ":", color=style.GREY, lw=1.2)
    right.set_ylabel("Filters, dotted (%)", color=style.GREY)
    right.set_ylim(0, 105)
    style.label_orders(axes, instrument.orders, np.median(wavelength, axis=1))
    return axes


def _order_curves(axes: Axes, wavelength: np.ndarray, values: np.ndarray) -> None:
    for index, (x, y) in enumerate(zip(wavelength, values, strict=True)):
        axes.plot(x, y, color=style.order_color(index), lw=1.4)
