"""``momos plot``."""

from pathlib import Path
from typing import Annotated

from momos.cli import console, options
from momos.cli.options import argument, option
from momos.cli.parsing import check_outputs, given, quantities

_TABLES = "For photon tables"


def plot(
    files: Annotated[
        list[str],
        argument("FILE...", "A file that momos reads or wrote, a preset, or an exposure's tables."),
    ],
    output: Annotated[
        Path | None,
        option(
            "--output -o", "PICTURE", "Such as .png, .pdf or .svg; by default a PNG beside FILE."
        ),
    ] = None,
    show: Annotated[
        bool, option("--show", None, "Open a window, and write a file only with -o.")
    ] = False,
    kind: Annotated[
        str | None,
        option("--kind", "NAME", "The figure; by default the first that takes the options given."),
    ] = None,
    fiber: Annotated[int | None, option("--fiber", "N", "0, the first, by default.")] = None,
    pixel: Annotated[int | None, option("--pixel", "N", "For a figure of one pixel.")] = None,
    order: Annotated[int | None, option("--order", "N", "The one grating order to draw.")] = None,
    band: Annotated[
        tuple[str, str] | None, option("--band", "LOW HIGH", "The wavelengths to draw, in nm.")
    ] = None,
    truth: Annotated[
        Path | None, option("--truth", "FILE.h5", "A simulated table to compare a spectrum with.")
    ] = None,
    calibration: Annotated[
        Path | None, option("--calibration", "CAL.fits", "What parts their orders.", _TABLES)
    ] = None,
    instrument: Annotated[
        str | None, option("--instrument", "NAME|FILE", "If they do not carry theirs.", _TABLES)
    ] = None,
    resids: Annotated[
        Path | None, option("--resids", "FILE", "In place of their beam map.", _TABLES)
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Draw the figure that fits a file.

    \b
    The kinds of figure:
      photon table  phases, pixel, response, bleed
      calibration   maps, pixel, lines, phases, shape, flat
      spectrum      spectrum, orders, merged, gain
      series        dynamic, light-curve
      instrument    blaze, response, mask
    """  # noqa: D301, as \b keeps the help from rewrapping the lines
    from momos import plots

    choices = given(kind=kind, fiber=fiber, order=order, pixel=pixel)
    if output is None and not show:
        output = _beside(files[0], choices)
    elif output is not None:
        check_outputs([output], overwrite, files)
    plots.plot(
        files,
        band=quantities(band, "nm"),
        truth=truth,
        calibration=calibration,
        instrument=instrument,
        resids=resids,
        output=output,
        overwrite=overwrite,
        show=show,
        **choices,
    )
    if output is not None:
        console.say(f"Wrote {output}.", quiet=quiet)


def _beside(file: str, choices: dict[str, str | int]) -> Path:
    """Name a picture after its file and the choices, as in ``cal-lines-order5.png``."""
    path = Path(file.removesuffix(".gz"))
    words = [f"{value}" if name == "kind" else f"{name}{value}" for name, value in choices.items()]
    return path.parent / f"{'-'.join([path.stem, *words])}.png"
