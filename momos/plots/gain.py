"""The gains that were followed in an exposure: the array's in time, and each pixel's."""

import numpy as np
from matplotlib.figure import Figure

from momos.plots import style
from momos.plots.subjects import Extracted, View

_LABEL = "Gain over the flat's (%)"


def draw(figure: Figure, extracted: Extracted, view: View) -> str:
    """Draw the part of the gain that the array shares, and each usable pixel's mean gain."""
    extraction, drift = extracted.extraction, extracted.extraction.drift
    figure.set_size_inches(style.WIDTH, 6)
    in_time, by_pixel = figure.subplots(2)
    in_time.set(xlabel="Time from the start (s)", ylabel=_LABEL, title="The array")
    by_pixel.set(xlabel="Pixel", ylabel=_LABEL, title="Each pixel, with the effect of its rate")
    if drift is None:
        for axes in (in_time, by_pixel):
            style.say(axes, "The gains were taken to be the flat's")
        return "no gain was followed"
    track = drift.track
    span = extraction.provenance.options.get("time_range") or (0, extraction.exposure)
    times = np.union1d(track.times, np.clip(span, 0, max(track.times[-1], extraction.exposure)))
    shared = 100 * (drift.level * np.interp(times, track.times, track.common) - 1)
    error = 100 * np.interp(times, track.times, drift.common_error)
    in_time.fill_between(times, shared - error, shared + error, color=style.BLUE, alpha=0.3, lw=0)
    in_time.plot(times, shared, color=style.BLUE, gid="common")
    usable = (extraction.quality[view.fiber] == 0).any(axis=0)
    own = np.where(usable, 100 * (track.own[view.fiber] - 1), np.nan)
    error = 100 * drift.own_error[view.fiber]
    style.error_band(by_pixel, np.arange(len(own)), own, error, style.BLUE, gid="own")
    for axes in (in_time, by_pixel):
        axes.axhline(0, color=style.GREY, lw=0.8)
        axes.margins(x=0)
    return "gain track, ±1σ"
