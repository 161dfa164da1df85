"""The wavelength solution: the lamp's lines, their residuals and the curve's uncertainty."""

import numpy as np
from astropy.constants import c
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momos.calibration.calibration import Calibration
from momos.calibration.wavelength.solution import WavelengthSolution
from momos.plots import style
from momos.plots.spectra import Orders
from momos.plots.subjects import View

_MOST_NAMES = 40


def draw(figure: Figure, calibration: Calibration, view: View) -> str:
    """Draw the sorted lamp against wavelength, and the residuals against pixel."""
    fiber, numbers = view.fiber, calibration.instrument.orders
    solution, counts = calibration.solutions[fiber], calibration.lamp_counts[fiber]
    lines = solution.lines[np.isin(solution.lines["order"], numbers[view.choose_orders(numbers)])]
    figure.set_size_inches(style.WIDTH, 6.8)
    top, middle, bottom = figure.subplots(3, height_ratios=(2.8, 1.7, 1))
    middle.sharex(bottom)
    middle.tick_params(labelbottom=False)
    middle.set_ylabel("Residual (pixels)")
    orders = Orders(numbers, calibration.wavelength[fiber].to_value("nm"), np.isnan(counts), view)
    orders.draw(top, counts, np.zeros(counts.shape), fit=False)
    orders.label(top, top)
    top.set_ylabel("Photons in a pixel")
    bottom.set(xlabel="Pixel", ylabel="Solution's 1σ\n(pixels)", xlim=(0, counts.shape[1]))
    if not len(solution.lines):
        style.say(middle, "This fiber has no wavelength solution")
        return "no wavelength solution"
    _mark_atlas(top, lines[lines["used"]], style.span(counts[orders.usable])[1], view.order)
    _residual_panel(middle, solution, lines, numbers[0])
    _uncertainty_panel(bottom, solution)
    used = f"{solution.lines['used'].sum()} lines of {style.shorten(solution.atlas, 20)}"
    return f"{used} over all orders, {solution.rms:.3f} pixel RMS, degree {solution.degree}"


def _mark_atlas(axes: Axes, lines: np.ndarray, peak: float, order: int | None) -> None:
    """Put the lamp on a scale that shows faint lines, under ticks at the atlas's wavelengths."""
    axes.set_yscale("symlog", linthresh=10, linscale=0.5)
    peak = max(peak, 100)
    named = order is not None
    axes.set_ylim(0, peak * (peak / 3) ** (0.75 if named else 0.3))
    tick = peak * (peak / 3) ** 0.07
    axes.plot(lines["wavelength"], np.full(len(lines), tick), "k|", label="Atlas lines used")
    if not named:
        style.legend(axes, borderpad=0.2, borderaxespad=0.2)
        return
    room = np.ptp(axes.get_xlim()) / (2 * _MOST_NAMES)
    taken: list[float] = []
    for line in lines[np.argsort(-lines["counts"])]:
        if all(abs(line["wavelength"] - other) > room for other in taken):
            taken.append(line["wavelength"])
            axes.annotate(
                style.drawable(f"{line['species']} {line['wavelength']:.3f}"),
                (line["wavelength"], tick),
                (0, 6),
                textcoords="offset points",
                rotation=90,
                ha="center",
                fontsize="x-small",
                parse_math=False,
                usetex=False,
            )


def _residual_panel(
    axes: Axes, solution: WavelengthSolution, lines: np.ndarray, first_order: int
) -> None:
    used, unused = lines[lines["used"]], lines[~lines["used"]]
    reach = 1.4 * np.abs(used["residual"]).max(initial=0.02)
    axes.axhline(0, color="k", lw=0.6)
    for order in np.unique(used["order"]):
        own, color = used[used["order"] == order], style.order_color(order - first_order)
        points = own["position"], own["residual"], own["position_error"]
        axes.errorbar(*points, fmt="o", ms=3.5, lw=0.7, color=color)
    if len(unused):
        residual = unused["residual"].clip(-0.95 * reach, 0.95 * reach)
        axes.plot(unused["position"], residual, "kx", ms=4, label="Not used; at the edge if beyond")
        style.legend(axes, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
    axes.set_ylim(-reach, reach)
    _velocity_axis(axes, solution)


def _uncertainty_panel(axes: Axes, solution: WavelengthSolution) -> None:
    sigma = solution.uncertainty
    position, top = np.arange(len(sigma)) + 0.5, 1.3 * style.span(sigma)[1]
    axes.plot(position, sigma, "k", lw=1.2, gid="uncertainty")
    if solution.extrapolated.any():
        beyond = np.where(solution.extrapolated, top, np.nan)
        axes.fill_between(position, beyond, color=style.PALE, lw=0, label="Extrapolated")
        style.legend(axes, loc="upper center")
    axes.set_ylim(0, top)
    _velocity_axis(axes, solution)


def _velocity_axis(axes: Axes, solution: WavelengthSolution) -> None:
    speed = c.to_value("km/s") * np.median(np.abs(np.diff(np.log(solution.order_times_wavelength))))
    right = axes.secondary_yaxis("right", functions=(lambda x: x * speed, lambda v: v / speed))
    right.set_ylabel("km/s")
