"""``momos calibrate``."""

from pathlib import Path
from typing import Annotated, Any

from momos.cli import console, options
from momos.cli.light import is_built_in_atlas
from momos.cli.options import option
from momos.cli.parsing import changed_instrument, check_outputs, given, only_with, quantity

_WAVELENGTHS = "Wavelengths"


def calibrate(
    *,
    flat: Annotated[
        list[Path] | None, option("--flat", "FLAT.h5...", "The photon tables of a continuum.")
    ] = None,
    lamp: Annotated[
        list[Path] | None, option("--lamp", "LAMP.h5...", "The photon tables of a line lamp.")
    ] = None,
    dark: Annotated[
        list[Path] | None,
        option("--dark", "DARK.h5...", "Photon tables taken with no light, to subtract."),
    ] = None,
    lasers: Annotated[
        list[Path] | None,
        option("--lasers", "LASER.h5...", "A photon table for each laser, to learn line shapes."),
    ] = None,
    output: Annotated[Path, option("--output -o", "CAL.fits", "The calibration to write.")],
    report: Annotated[
        Path | None, option("--report", "FILE.html", "Also write a report on its quality.")
    ] = None,
    reuse: Annotated[
        Path | None,
        option("--reuse", "CAL.fits", "An earlier calibration, in place of the flat or the lamp."),
    ] = None,
    fitter: Annotated[
        str | None,
        option(
            "--fitter",
            "compiled|paper",
            "How to fit the MSF; compiled by default. The paper's way takes minutes.",
        ),
    ] = None,
    instrument: Annotated[
        str | None,
        option(
            "--instrument",
            "NAME|FILE",
            "on-blaze, off-blaze or a TOML file; by default the one that the tables carry.",
            "Instrument",
        ),
    ] = None,
    settings: options.Settings = None,
    resids: Annotated[
        Path | None,
        option("--resids", "FILE", "Each pixel's resID, in place of the beam map.", "Instrument"),
    ] = None,
    atlas: Annotated[
        str | None, option("--atlas", "NAME|FILE", options.ATLAS_HELP, _WAVELENGTHS)
    ] = None,
    solver: Annotated[
        str | None,
        option(
            "--solver",
            "weighted|pyreduce",
            "Who fits the lamp's lines; weighted by default. PyReduce is the paper's way.",
            _WAVELENGTHS,
        ),
    ] = None,
    degree: Annotated[
        int | None,
        option(
            "--degree",
            "N",
            "Of the correction to the design, 1 to 7; by default the likeliest, given the lines.",
            _WAVELENGTHS,
        ),
    ] = None,
    residual_limit: Annotated[
        str | None,
        option("--residual-limit", "KM/S", "Drop lines that miss by more.", _WAVELENGTHS),
    ] = None,
    wave_unit: options.WaveUnit = None,
    medium: options.Medium = None,
    overwrite: options.Overwrite = False,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
) -> None:
    """Fit each pixel's peaks to a flat, and wavelengths to a lamp."""
    import momos
    from momos.cli.descriptions import calibration_facts
    from momos.storage.formats import check_suffix

    if reuse is not None:
        only_with("--flat", flat, fitter=fitter, resids=resids)
        only_with("--lamp", lamp, atlas=atlas, degree=degree, residual_limit=residual_limit)
        only_with("--lamp", lamp, solver=solver)
    tables = [*(flat or []), *(lamp or []), *(dark or []), *(lasers or [])]
    check_outputs([output, report], overwrite, [*tables, reuse, instrument, resids, atlas])
    check_suffix(output, "fits")
    with console.progress_bars(quiet) as progress:
        calibration = momos.calibrate(
            flat or None,
            lamp or None,
            dark=dark or None,
            lasers=lasers or None,
            instrument=_instrument(instrument, settings, tables, reuse),
            resids=resids,
            reuse=reuse,
            degree=degree,
            residual_limit=quantity(residual_limit, "km/s"),
            output=output,
            overwrite=overwrite,
            threads=threads,
            scheduler=scheduler,
            progress=progress,
            **given(atlas=_atlas(atlas, wave_unit, medium), fitter=fitter, solver=solver),
        )
    if report is not None:
        from momos.plots import write_report

        write_report(calibration, report, overwrite=overwrite)
    if not quiet:
        console.say(f"Wrote {output}" + (f" and {report}:" if report else ":"))
        console.say(console.facts_text(calibration_facts(calibration)))


def _atlas(atlas: str | None, wave_unit: str | None, medium: str | None) -> Any:
    from momos.sources.atlas import load_atlas

    units = given(wave_unit=wave_unit, medium=medium)
    only_with("a line list as --atlas", not is_built_in_atlas(atlas), **units)
    return load_atlas(atlas, **units) if atlas and units else atlas


def _instrument(
    named: str | None, settings: list[str] | None, tables: list[Path], reuse: Path | None
) -> Any:
    """Apply ``--set`` to the instrument that is named, or else to the one the inputs carry."""
    from momos.calibration.calibration import Calibration
    from momos.events.exposure import open_exposure

    if not settings:
        return named
    base: Any = named
    for table in tables:
        base = base or open_exposure(table).instrument
    if base is None and reuse is not None:
        base = Calibration.read(reuse).instrument
    return changed_instrument(base or "on-blaze", settings)
