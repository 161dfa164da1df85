"""A fiber's resolution, bleed, goodness of fit and flags along its array."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from momos.calibration import verdict
from momos.calibration.calibration import Calibration
from momos.plots import style
from momos.plots.spectra import ALL_FLAGGED
from momos.plots.subjects import View
from momos.quality import Quality

# Per cent. Less bleed than this is drawn as this.
_LEAST_BLEED = 1e-4
# Bleed that reaches this many times its median gets a logarithmic scale.
_WIDE_RANGE = 10


def draw(figure: Figure, calibration: Calibration, view: View) -> str:
    """Draw the maps, with flagged samples in grey."""
    fiber, instrument = view.fiber, calibration.instrument
    flags = verdict.flagged(calibration, fiber)
    top, second, third, bottom = style.panels(figure, 1.8, 1.8, 1.2, 0.4 + 0.2 * len(flags))
    power = verdict.resolving_power(calibration, fiber)
    label = (
        f"$R_\\mathrm{{MKID}}$ at {instrument.detector.reference_wavelength.to_value('nm'):g} nm"
    )
    _map(top, instrument.orders, power, label, Normalize(*style.span(power, style.OUTLYING)))
    bleed = (100 * verdict.bleed(calibration, fiber)).clip(_LEAST_BLEED)
    _map(second, instrument.orders, bleed, "Bleed (%)", _bleed_scale(bleed))
    _goodness_panel(third, calibration.msf.goodness[fiber], calibration.quality[fiber])
    _flags_panel(bottom, flags)
    bottom.set(xlabel="Pixel", xlim=(0, instrument.detector.pixels))
    return "resolution, bleed and flags (grey is flagged)"


def _map(axes: Axes, orders: np.ndarray, values: np.ndarray, label: str, norm: Normalize) -> None:
    extent = (0, values.shape[1], orders[0] - 0.5, orders[-1] + 0.5)
    style.image(axes, values, extent, label, norm)
    axes.set(ylabel="Order", ylim=extent[2:])
    axes.yaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    if np.isnan(values).all():
        style.say(axes, ALL_FLAGGED)


def _bleed_scale(bleed: np.ndarray) -> Normalize:
    low, high = style.span(bleed, style.OUTLYING)
    median = style.span(bleed, 0.5)[0]
    return LogNorm(low, high) if high / _WIDE_RANGE > median > low > 0 else Normalize(0, high)


def _goodness_panel(axes: Axes, goodness: np.ndarray, quality: np.ndarray) -> None:
    """Draw the goodness, with a triangle at the top for one that is off the scale."""
    position, usable = np.arange(len(goodness)) + 0.5, (quality == 0).any(axis=0)
    top = max(2.5, 1.3 * style.span(goodness[usable])[1])
    axes.axhline(1, color="k", lw=0.6)
    axes.plot(position[usable], goodness[usable], ".", ms=3, mew=0, color=style.BLUE)
    rejected = ~usable & np.isfinite(goodness)
    for chosen, marker in ((goodness <= top, "x"), (goodness > top, "^")):
        x, y = position[rejected & chosen], goodness[rejected & chosen].clip(max=top)
        axes.plot(x, y, marker, ms=3.5, color=style.GREY, clip_on=False, in_layout=False)
    axes.set(ylabel="Goodness of fit\n(1 is perfect)", ylim=(0, top))


def _flags_panel(axes: Axes, flags: dict[Quality, np.ndarray]) -> None:
    """Mark pixels with lines, since an image narrower than the array would drop some."""
    for row, (flag, marked) in enumerate(flags.items()):
        position = np.flatnonzero(marked.any(axis=0)) + 0.5
        width = max(0.7, 600 / marked.shape[1])
        axes.vlines(position, row - 0.4, row + 0.4, style.RED, lw=width, gid=flag.name)
    axes.set_yticks(range(len(flags)), [str(flag.name) for flag in flags], fontsize="small")
    axes.set(ylabel="Flags", ylim=(max(len(flags), 1) - 0.5, -0.5))
    if not flags:
        style.say(axes, "Nothing is flagged")
