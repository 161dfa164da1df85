"""The picture of an exposure that is being followed: its spectrum, and how its S/N has grown."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from momos.plots import style
from momos.plots.spectra import flux_label, one_curve
from momos.plots.subjects import View
from momos.spectra.merging import Merged


def draw(
    merged: Merged, history: Sequence[tuple[float, float]], goal: float | None, title: str
) -> Figure:
    """Draw a spectrum, and the median S/N after each of some exposure times."""
    # Fixed margins, since a fitted layout would double the time of each update.
    figure = Figure((style.WIDTH, 6.5))
    spacing = {"left": 0.1, "right": 0.97, "top": 0.91, "bottom": 0.08, "hspace": 0.3}
    spectrum, growth = figure.subplots(2, height_ratios=[3, 2], gridspec_kw=spacing)
    value = np.where(merged.quality == 0, merged.flux, np.nan)
    one_curve(spectrum, merged.wavelength, value, np.sqrt(merged.variance), View())
    spectrum.set_xlabel(f"{merged.medium.capitalize()} wavelength (nm)")
    spectrum.set_ylabel(flux_label(merged.unit))
    growth.plot(*np.transpose(history), ".-", color="0.15", gid="snr")
    if goal is not None:
        growth.axhline(goal, color="C1", linestyle="--", label=f"goal, {goal:g}")
        growth.legend(loc="lower right")
    growth.update_datalim([(0, 0)])
    growth.autoscale_view()
    growth.set(xlabel="Exposure (s)", ylabel="Median S/N", xlim=(0, None), ylim=(0, None))
    style.set_title(figure, title)
    return figure
