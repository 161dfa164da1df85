"""What all figures share. It is set on each artist, never in the settings of matplotlib."""

from typing import Any

import numpy as np
from matplotlib import colormaps, font_manager
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# The colour-blind-safe palette of Okabe and Ito, less the yellow that white paper swallows.
BLUE, SKY, RED = "#0072B2", "#56B4E9", "#D55E00"
_PALETTE = (BLUE, "#E69F00", "#009E73", "#CC79A7", SKY, RED)
GREY, PALE = "0.45", "0.85"
WIDTH = 10.0
PHASE_LABEL = "Phase (the table's unit)"
#: The share of the values at each end that a scale leaves out.
OUTLYING = 0.002
_MOST_ORDER_LABELS = 22


def panels(figure: Figure, *heights: float, shared: bool = True) -> list[Axes]:
    """Stack panels of these heights in inches, on one horizontal axis if `shared`."""
    figure.set_size_inches(WIDTH, sum(heights) + 1.1)
    return list(
        figure.subplots(len(heights), sharex=shared, squeeze=False, height_ratios=heights).flat
    )


def set_title(figure: Figure, text: str) -> None:
    """Head a figure with text that may be a user's, and so must not be read as mathematics."""
    figure.suptitle(drawable(text), parse_math=False, usetex=False, fontsize="large")


def drawable(text: str) -> str:
    """Write the characters that the font lacks as escapes."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text)


def shorten(name: str, most: int = 36) -> str:
    """Drop the middle of a name that would not fit in a title."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def order_color(index: int) -> str:
    """Return the colour of an order. Colours repeat, so `label_orders` tells which is which."""
    return _PALETTE[index % len(_PALETTE)]


def label_orders(axes: Axes, orders: np.ndarray, positions: np.ndarray) -> None:
    """Write the orders along the top of a panel whose limits are set, where there is room."""
    low, high = sorted(axes.get_xlim())
    room = (high - low) / (2 * _MOST_ORDER_LABELS * axes.get_position().width)
    shown: list[int] = []
    for index in np.flatnonzero((positions >= low) & (positions <= high)).tolist():
        if not shown or abs(positions[index] - positions[shown[-1]]) >= room:
            shown.append(index)
    top = axes.secondary_xaxis("top")
    top.set_xticks(positions[shown], [str(order) for order in orders[shown]])
    axes.annotate(
        "Order", (0, 1), (-8, 7), "axes fraction", "offset points", ha="right", va="bottom"
    )
    for index, label in zip(shown, top.get_xticklabels(), strict=True):
        label.set(color=order_color(index), fontweight="bold")


def image(
    axes: Axes,
    values: np.ndarray,
    extent: tuple[float, float, float, float],
    label: str,
    norm: Normalize,
    colors: str = "viridis",
) -> None:
    """Draw rows from the bottom up, with NaN in grey, and a colour bar."""
    drawn = axes.imshow(
        values,
        extent=extent,
        norm=norm,
        cmap=colormaps[colors].with_extremes(bad=PALE),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    axes.figure.colorbar(drawn, ax=axes, label=label, pad=0.01, aspect=14)


def error_band(
    axes: Axes, x: np.ndarray, value: np.ndarray, error: np.ndarray, color: str, **line: Any
) -> None:
    """Draw samples as steps in a band of ±1σ, with gaps at NaN."""
    axes.fill_between(x, value - error, value + error, step="mid", color=color, alpha=0.3, lw=0)
    axes.plot(x, value, drawstyle="steps-mid", color=color, **{"lw": 0.6, **line})
    # A line passes over a sample that has no neighbour.
    known = np.pad(np.isfinite(value), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    if alone.any():
        axes.scatter(x[alone], value[alone], s=2, color=color, linewidths=0)


def compress_above(axes: Axes, knee: float) -> None:
    """Make the vertical scale logarithmic above a round number near `knee`, and say so."""
    steps = np.outer(10.0 ** (np.floor(np.log10(knee)) + np.arange(12)), [1, 2, 5]).ravel()
    low, high = axes.get_ylim()
    above = steps[(steps >= knee) & (steps < high)]
    if len(above) < 2:
        return
    knee, decades = above[0], np.log10(high / above[0])
    axes.set_yscale("symlog", linthresh=knee, linscale=1.2 * decades)
    linear = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, knee)
    ticks = [*linear[linear < 0.99 * knee], *above[:: 1 if len(above) < 5 else 3]]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_ylim(max(low, -knee), high * 10 ** (0.1 * decades))
    axes.axhline(knee, color=PALE, lw=0.8, zorder=0)
    place = axes.get_yaxis_transform()
    axes.text(
        0.006, knee, "logarithmic above", transform=place, va="bottom", color=GREY, size="small"
    )


def legend(axes: Axes, **options: Any) -> None:
    """Add a legend that hides little."""
    options = {"loc": "upper right", "fontsize": "small", "framealpha": 0.85, **options}
    for line in axes.legend(**options).get_lines():
        line.set_linewidth(max(line.get_linewidth(), 1.2))


def say(axes: Axes, text: str) -> None:
    """Explain an empty panel."""
    box = {"facecolor": "white", "edgecolor": PALE}
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", bbox=box)


def span(values: np.ndarray, trim: float = 0.0) -> tuple[float, float]:
    """Return a range, never empty, that holds the finite values but for a share at each end."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [trim, 1 - trim]) if finite.size else (0.0, 1.0)
    return float(low), float(high if high > low else low + (abs(low) or 1.0))
