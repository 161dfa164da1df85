"""Choosing the figure that fits a source, and saving it."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from matplotlib.figure import Figure

from momos.calibration.calibration import CalibrationLike
from momos.errors import MomosError
from momos.instrument import InstrumentLike
from momos.plots import (
    bleed,
    gain,
    line_shapes,
    lines,
    maps,
    optics,
    phases,
    pixels,
    planning,
    response,
    series,
    spectra,
    style,
)
from momos.plots.subjects import Subject, View, read_subject
from momos.simulation.truth import Truth
from momos.spectra.extraction import check_fiber
from momos.storage.atomic import PathLike, atomic_output, check_output

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "tif", "tiff", "webp")
DOTS_PER_INCH = 130


class Kind(NamedTuple):
    """A function that draws and returns a title, and the options it takes beside the fiber."""

    draw: Callable[[Figure, Any, View], str]
    options: tuple[str, ...] = ()


_ARRAY = ("instrument", "resids", "calibration")

#: The figures of each sort of source; the first is the default.
KINDS = {
    "photon table": {
        "phases": Kind(phases.draw_table, _ARRAY),
        "pixel": Kind(pixels.draw_table, ("pixel", *_ARRAY)),
        "response": Kind(response.draw_table, ("pixel",)),
        "bleed": Kind(bleed.draw, ("calibration", "truth", "order", "band")),
    },
    "calibration": {
        "maps": Kind(maps.draw),
        "pixel": Kind(pixels.draw_calibration, ("pixel",)),
        "lines": Kind(lines.draw, ("order",)),
        "phases": Kind(phases.draw_calibration),
        "shape": Kind(line_shapes.draw, ("pixel",)),
        "flat": Kind(spectra.draw_flat, ("order", "band")),
    },
    "spectrum": {
        "spectrum": Kind(spectra.draw_both, ("band",)),
        "orders": Kind(spectra.draw_orders, ("band", "order", "truth")),
        "merged": Kind(spectra.draw_merged, ("band",)),
        "gain": Kind(gain.draw),
    },
    "single spectrum": {"merged": Kind(spectra.draw_single, ("band",))},
    "series": {
        "dynamic": Kind(series.draw_dynamic, ("band",)),
        "light-curve": Kind(series.draw_light_curve, ("band",)),
    },
    "light curve": {"light-curve": Kind(series.draw_table)},
    "instrument": {
        "blaze": Kind(optics.draw_blaze),
        "response": Kind(response.draw_instrument, ("pixel",)),
        "mask": Kind(optics.draw_mask, ("pixel", "order")),
    },
    "design": {"design": Kind(optics.draw_design)},
    "comparison": {"ccd": Kind(planning.draw_comparison), "design": Kind(optics.draw_design)},
    "search": {"search": Kind(planning.draw_search)},
}


def plot(
    source: object,
    *,
    kind: str | None = None,
    fiber: int = 0,
    pixel: int | None = None,
    order: int | None = None,
    band: u.Quantity | None = None,
    truth: Truth | PathLike | None = None,
    calibration: CalibrationLike | None = None,
    instrument: InstrumentLike | None = None,
    resids: PathLike | np.ndarray | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    show: bool = False,
) -> Figure:
    """Draw a file of momos, or the object that it holds.

    Parameters
    ----------
    source : path-like, list of path-like or object
        A photon table, calibration, spectrum, merged spectrum, series, light curve, instrument
        file or preset; or a result of `momos.simulate`, `momos.calibrate`, `momos.extract`,
        `momos.extract_series`, `momos.light_curve`, `momos.design` or `momos.search`; or one
        `~specutils.Spectrum`.
    kind : str, optional
        The figure; by default the first of these that takes the options given.

        - Photon table: ``phases``, ``pixel``, ``response``, ``bleed``.
        - Calibration: ``maps``, ``pixel``, ``lines``, ``phases``, ``flat``.
        - Spectrum: ``spectrum``, ``orders``, ``merged``, ``gain``.
        - Series: ``dynamic``, ``light-curve``.
        - Instrument: ``blaze``, ``response``, ``mask``.
        - Design: ``ccd`` if it has a comparison, and ``design``.
    fiber : int
        Counted from 0.
    pixel : int, optional
        The pixel, for a figure of one; by default a usable one in the middle.
    order : int, optional
        The one grating order to draw.
    band : Quantity, optional
        The shortest and longest wavelengths to draw, or to sum in a light curve.
    truth : path-like, Simulation or Truth, optional
        The simulated photon table with which to compare a spectrum.
    calibration : Calibration or path-like, optional
        For a photon table: the calibration that parts its orders.
    instrument : str, path-like or Instrument, optional
        For a photon table that does not carry its instrument; by default on-blaze.
    resids : path-like or array, optional
        For a photon table whose beam map does not give each pixel's resID.
    output : path-like, optional
        A file to save in, whose suffix gives the format, such as ``.png``, ``.pdf`` or ``.svg``.
    overwrite : bool
        Whether `output` may replace a file.
    show : bool
        Whether to open a window, and wait for it to close. Otherwise pyplot is not touched.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> import momos
    >>> momos.plots.plot("off-blaze", output="blaze.png").get_suptitle()
    'off-blaze: blaze of each order across the array'
    """
    view = View(fiber, pixel, order, band, truth, calibration, instrument, resids)
    subject = read_subject(source, view)
    chosen = _choose_kind(subject.sort, kind, view)
    view = replace(view, fiber=check_fiber(fiber, subject.fibers))
    if output is not None:
        picture_format(output)
        check_output(output, overwrite=overwrite, inputs=_inputs(subject, view))
    if show:
        _check_display()
    figure = make_figure(chosen.draw, subject, view)
    if output is not None:
        with atomic_output(output, overwrite=overwrite) as temporary:
            figure.savefig(temporary, format=picture_format(output), dpi=DOTS_PER_INCH)
    if show:
        _show(figure)
    return figure


def make_figure(draw: Callable[[Figure, Any, View], str], subject: Subject, view: View) -> Figure:
    """Draw on a new figure, and head it with what it shows."""
    figure = Figure(layout="constrained")
    title = draw(figure, subject.data, view)
    where = [style.shorten(subject.name), f"fiber {view.fiber}" * (subject.fibers > 1)]
    parts = [", ".join(filter(None, where)), title]
    heading = ": ".join(filter(None, parts))
    style.set_title(figure, heading if subject.name else heading[0].upper() + heading[1:])
    return figure


def _choose_kind(sort: str, kind: str | None, view: View) -> Kind:
    kinds = KINDS[sort]
    given = [name for name, value in vars(view).items() if name != "fiber" and value is not None]
    fitting = [name for name, each in kinds.items() if set(given) <= set(each.options)]
    if kind is not None and kind not in list(kinds):
        raise MomosError(f"This {sort} has no figure {kind!r}. Choose from: {', '.join(kinds)}.")
    if kind in fitting or (kind is None and fitting):
        return kinds[kind or fitting[0]]
    if kind is not None and fitting:
        extra = " or ".join(name for name in given if name not in kinds[kind].options)
        raise MomosError(
            f"The {kind} figure takes no {extra}. Leave that out, or choose from: "
            f"{', '.join(fitting)}."
        )
    offered = [f"{name} ({', '.join(each.options) or 'none'})" for name, each in kinds.items()]
    raise MomosError(
        f"No figure of this {sort} takes {' with '.join(given)}. "
        f"Its figures, with their options: {'; '.join(offered)}."
    )


def picture_format(output: PathLike) -> str:
    """Return the format that a picture's name asks for."""
    suffix = Path(output).suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise MomosError(
            f"Cannot tell the picture format of {os.fspath(output)}. "
            f"End its name in one of: {', '.join(f'.{name}' for name in FORMATS)}."
        )
    return suffix


def _inputs(subject: Subject, view: View) -> list[object]:
    truths = getattr(view.truth, "paths", [view.truth])
    return [*subject.paths, *truths, view.calibration, view.instrument, view.resids]


def _check_display() -> None:
    from matplotlib import pyplot
    from matplotlib.backends import BackendFilter, backend_registry

    if pyplot.get_backend().lower() in backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE):
        raise MomosError(
            "There is no display to open a window on, or no toolkit such as Tk or Qt. "
            "Save the figure with `output` instead."
        )


def _show(figure: Figure) -> None:
    from matplotlib import pyplot

    # pyplot shows only figures that it has made, so it is made to make this one.
    pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]
    pyplot.show()
