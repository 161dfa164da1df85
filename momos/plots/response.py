"""What one pixel measures in theory: each order's distribution, the CDF, and the photons drawn."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momos import sources
from momos.instrument import Instrument
from momos.plots import style
from momos.plots.subjects import Photons, View
from momos.simulation.optics import photon_rates
from momos.simulation.response import PixelResponse, pixel_response
from momos.simulation.truth import read_truth


def draw_instrument(figure: Figure, instrument: Instrument, view: View) -> str:
    """Draw a pixel's response to a flat."""
    rates = photon_rates(sources.flat(), instrument, view.fiber)
    pixel = view.choose_pixel(rates.sum(axis=0) > 0)
    shares = 100 * rates / (rates[:, pixel].sum() or 1)
    response = pixel_response(shares, instrument, [pixel], fiber=view.fiber)
    top, bottom = style.panels(figure, 2.6, 1.6)
    _theory_panels(top, bottom, response, instrument.orders, "Density (% per eV)")
    bottom.set_xlabel("Measured energy (eV)")
    return f"the response of pixel {pixel} to a flat"


def draw_table(figure: Figure, photons: Photons, view: View) -> str:
    """Draw the photons of a simulated pixel beside the distribution they were drawn from."""
    truth, fiber = read_truth(photons.exposure), view.fiber
    pixel = view.choose_pixel(~(truth.dead | truth.hot)[fiber] & truth.counts[fiber].any(axis=0))
    response = pixel_response(truth.counts[fiber], truth.instrument, [pixel], fiber=fiber)
    top, middle, bottom = style.panels(figure, 2.0, 1.5, 2.0)
    _theory_panels(top, middle, response, truth.instrument.orders, "Density (photons/eV)")
    grid, counted = photons.count()
    energy = response.energy.to_value("eV")
    edges = np.interp(grid.edges, -response.phase[0], energy, np.nan, np.nan)
    inside = np.flatnonzero(np.isfinite(edges))
    edges, counts = edges[inside], counted.counts[fiber, pixel, inside[:-1]]
    if counts.any():
        below = np.r_[0, np.cumsum(counts)] / counts.sum()
        middle.plot(edges, below, ".", ms=3, color=style.RED, label="Drawn", gid="drawn")
        bottom.stairs(counts, edges, fill=True, color=style.SKY, label="Drawn", gid="histogram")
    expected = np.diff(np.interp(edges, energy, response.cdf[0]))
    expected *= truth.counts[fiber, :, pixel].sum()
    label = "Expected, before dead time"
    bottom.plot((edges[1:] + edges[:-1]) / 2, expected, "k", lw=1, label=label, gid="expected")
    bottom.set(xlabel="Measured energy (eV)", ylabel="Photons in a bin")
    style.legend(middle, loc="lower right")
    style.legend(bottom)
    return f"the response of pixel {pixel}, and the {counts.sum():,} photons drawn from it"


def _theory_panels(
    top: Axes, bottom: Axes, response: PixelResponse, orders: np.ndarray, label: str
) -> None:
    energy, density = response.energy.to_value("eV"), response.density[0].value
    for index, peak in enumerate(density):
        top.fill_between(energy, peak, color=style.order_color(index), alpha=0.5, lw=0)
    top.plot(energy, density.sum(axis=0), "k", lw=1, gid="density")
    top.set(ylabel=label, xlim=(energy[0], energy[-1]), ylim=(0, None))
    tops = np.where(density.any(axis=1), energy[density.argmax(axis=1)], np.nan)
    style.label_orders(top, orders, tops)
    bottom.plot(energy, response.cdf[0], "k", lw=1, label="Expected", gid="cdf")
    bottom.set(ylabel="CDF (share)", ylim=(-0.04, 1.04))
    if not density.any():
        style.say(top, "No light falls on this pixel")
