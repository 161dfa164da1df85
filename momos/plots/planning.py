"""Figures for a proposal: an MKID beside a CCD, and the trade-offs between gratings."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momos.plots import style
from momos.plots.subjects import View

if TYPE_CHECKING:
    from momos.planning.design import Design
    from momos.planning.search import Search

#: Per cent. Less bleed than this is drawn as this.
_LEAST_BLEED = 1e-3


def draw_comparison(figure: Figure, design: "Design", view: View) -> str:
    """Draw S/N and limiting magnitude for both detectors, against magnitude, time and bins."""
    table, terms = design.comparison, design.terms
    assert table is not None
    assert terms is not None
    figure.set_size_inches(style.WIDTH, 6.9)
    top, bottom = figure.subplots(2, 3, sharex="col")
    kinds = [text.partition(",")[0].partition(":")[0] for text in table.meta["detectors"]]
    other = " and ".join(kinds)
    columns = (
        ("magnitude", "magnitude", f"{terms.band} magnitude"),
        ("exptime", "exptime", "Exposure (s)"),
        ("bins", "resolving_power", "Resolving power of the bins"),
    )
    for upper, lower, (varied, name, label) in zip(top, bottom, columns, strict=True):
        rows, asked = table[table["varied"] == varied], np.asarray(table[name])[0]
        x = np.asarray(rows[name])
        lower.set(xlabel=label, xscale="linear" if varied == "magnitude" else "log")
        _pair(upper, x, rows["mkid_snr"], rows["ccd_snr"], other)
        upper.set(
            yscale="log", ylabel="S/N in a bin" if varied == "bins" else f"S/N in {terms.per}"
        )
        upper.axhline(terms.snr, color=style.GREY, lw=0.7, ls=":")
        if varied == "magnitude":
            _ratio(lower, x, rows)
        else:
            _pair(lower, x, rows["mkid_limit"], rows["ccd_limit"], other)
            lower.set_ylabel(f"Limiting {terms.band} for S/N {terms.snr:g}")
        for axes in (upper, lower):
            axes.axvline(asked, color=style.GREY, lw=0.7, ls=":")
            axes.set_xlim(x[0], x[-1])
    if design.saturating_magnitude is not None and np.isfinite(design.saturating_magnitude):
        place = design.saturating_magnitude, 0.03
        where = top[0].get_xaxis_transform()
        top[0].text(
            *place, "MKID saturated", rotation=90, ha="right", transform=where, size="small"
        )
    style.legend(top[0])
    figure.supxlabel(_caption(design), size="small", parse_math=False)
    return f"MKID against {other.replace('Infra', 'infra')}"


def _pair(axes: Axes, x: np.ndarray, mkid: np.ndarray, ccd: np.ndarray, other: str) -> None:
    axes.plot(x, mkid, color=style.BLUE, lw=2, label="MKID")
    axes.plot(x, ccd, color=style.RED, lw=2, ls="--", label=other)
    _shade(axes, x, np.asarray(ccd - mkid), "The MKID loses")


def _ratio(axes: Axes, x: np.ndarray, rows: QTable) -> None:
    ratio = np.asarray(rows["mkid_snr"] / rows["ccd_snr"])
    axes.plot(x, ratio, "k", lw=2)
    axes.axhline(1, color=style.GREY, lw=0.7)
    axes.set(
        ylabel="S/N of the MKID over the other's", ylim=(0, 1.15 * np.nanmax(ratio, initial=1))
    )
    _shade(axes, x, 1 - ratio, "")


def _shade(axes: Axes, x: np.ndarray, lead: np.ndarray, label: str) -> None:
    """Shade where the conventional detector leads, or the MKID has no value."""
    index = np.linspace(0, len(x) - 1, 600)
    fine, lead = (np.interp(index, np.arange(len(x)), values) for values in (x, lead))
    look = {"color": style.RED, "alpha": 0.12, "lw": 0, "label": label}
    axes.fill_between(fine, 0, 1, ~(lead <= 0), transform=axes.get_xaxis_transform(), **look)  # type: ignore[arg-type]


def _caption(design: "Design") -> str:
    terms, telescope, detector = (
        design.terms,
        design.instrument.telescope,
        design.instrument.detector,
    )
    assert terms is not None
    assert design.comparison is not None
    mkid = f"MKID: R = {detector.resolving_power:g} at {detector.reference_wavelength:g}, "
    mkid += f"QE {detector.quantum_efficiency:.0%}, dead time {detector.dead_time:g}"
    scene = f"{style.shorten(terms.source, 60)}; {terms.seconds:g} s on {telescope.diameter:.3g}"
    lines = [
        f"{scene}; {terms.place}. Dotted lines mark this case.",
        style.shorten(terms.sky or "No sky", 120)
        + f"; {terms.sky_fibers} sky fiber(s)" * bool(terms.sky),
        f"Both: R = {design.instrument.spectrograph.resolving_power:g}, throughput "
        f"{telescope.throughput:.0%}, fiber {telescope.fiber_diameter:g}; flat {terms.flat}",
        mkid,
        *design.comparison.meta["detectors"],
    ]
    return "\n".join(map(style.drawable, lines))


def draw_search(figure: Figure, search: "Search", view: View) -> str:
    """Draw every design's coverage, efficiency, bleed, sharpness and S/N, coloured by its score."""
    table = search.table
    values = {
        "Coverage (%)": 100 * table["coverage"],
        "Efficiency (%)": 100 * table["efficiency"],
        "Bleed (%)": np.clip(100 * table["bleed"], _LEAST_BLEED, None),
        "Resolving power": table["resolving_power"],
        "S/N in a resolution element": table["snr"],
        "First order": table["first_order"],
    }
    coverage, efficiency, bleed, sharpness, snr, order = values
    figure.set_size_inches(style.WIDTH, 7)
    panels = figure.subplots(2, 2).ravel()
    tried = np.flatnonzero(~table["reference"])
    pairs = (bleed, coverage), (sharpness, efficiency), (bleed, snr), (order, coverage)
    for axes, (across, up) in zip(panels, pairs, strict=True):
        x, y = np.asarray(values[across]), np.asarray(values[up])
        rows = tried[::-1]
        dots = axes.scatter(x[rows], y[rows], 12, table["score"][rows], vmin=0, linewidths=0)
        axes.plot(x[tried[0]], y[tried[0]], "*", ms=16, color=style.RED, mec="k", label="Best")
        for row, marker in zip(np.flatnonzero(table["reference"]), "osD", strict=False):
            name = style.drawable(style.shorten(table["name"][row])).replace("$", r"\$")
            axes.plot(x[row], y[row], marker, ms=8, mfc="w", mec="k", label=f" {name}")
        axes.set(xlabel=across, ylabel=up, xscale="log" if across == bleed else "linear")
    panels[3].locator_params(axis="x", integer=True)
    style.legend(panels[0], loc="best")
    figure.colorbar(dots, ax=panels, label="Score", pad=0.01, aspect=30)
    low, high = search.best.bandpass
    return f"the best of {len(tried):,} designs for {low.value:g} to {high:g}"
