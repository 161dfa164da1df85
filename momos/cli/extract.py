"""``momos extract``."""

from pathlib import Path
from typing import Annotated

from momos.cli import console, options
from momos.cli.follow import follow_folder
from momos.cli.light import parse_steady_source
from momos.cli.options import argument, option
from momos.cli.parsing import check_outputs, given, only_with, quantities, quantity
from momos.errors import MomosError

_OUTPUTS, _STEPS, _TIME = "Outputs, of which at least one is needed", "Steps on spectra", "Time"
_LIVE = "Following a folder"


def extract(
    targets: Annotated[
        list[Path], argument("TARGET.h5...", "Photon tables, which reduce as one exposure.")
    ],
    calibration: Annotated[
        Path, option("--calibration", "CAL.fits", "What momos calibrate wrote for this detector.")
    ],
    method: Annotated[
        str | None,
        option("--method", "likelihood|boundaries", "How to sort orders; likelihood by default."),
    ] = None,
    output: Annotated[
        Path | None,
        option("--output -o", "SPECTRUM.fits", "Every fiber's orders, also merged.", _OUTPUTS),
    ] = None,
    merged: Annotated[
        Path | None,
        option("--merged", "FILE.fits", "One merged spectrum, for plain specutils.", _OUTPUTS),
    ] = None,
    series: Annotated[
        Path | None, option("--series", "FILE.fits", "Counts in each time or phase bin.", _OUTPUTS)
    ] = None,
    light_curve: Annotated[
        Path | None,
        option("--light-curve", "TABLE", "A band's rate in each of those bins.", _OUTPUTS),
    ] = None,
    photon_list: Annotated[
        Path | None,
        option("--photon-list", "TABLE", "Each photon's time, order and wavelength.", _OUTPUTS),
    ] = None,
    fiber: Annotated[
        int | None,
        option(
            "--fiber", "N", "Of --merged and --light-curve; 0, the first, by default.", _OUTPUTS
        ),
    ] = None,
    time_range: Annotated[
        tuple[str, str] | None,
        option("--time-range", "START END", "Use only these seconds from the start.", _TIME),
    ] = None,
    time_bin: Annotated[
        str | None, option("--time-bin", "SECONDS", "The width of a bin, from 1 ms.", _TIME)
    ] = None,
    period: Annotated[
        str | None, option("--period", "SECONDS", "Fold on this, into bins of phase.", _TIME)
    ] = None,
    phase_bins: Annotated[
        int | None, option("--phase-bins", "N", "The bins in a period; 32 by default.", _TIME)
    ] = None,
    epoch: Annotated[
        str | None,
        option("--epoch", "TIME", "Of phase 0: MJD, ISO, or '0.5 s' from the start.", _TIME),
    ] = None,
    period_derivative: Annotated[
        float | None, option("--period-derivative", "X", "In seconds a second.", _TIME)
    ] = None,
    topocentric: Annotated[
        bool, option("--topocentric", None, "Keep the telescope's times, not barycentric.", _TIME)
    ] = False,
    band: Annotated[
        tuple[str, str] | None,
        option("--band", "LOW HIGH", "Of --light-curve, in vacuum nm; all by default.", _TIME),
    ] = None,
    no_reject_bursts: Annotated[
        bool, option("--no-reject-bursts", None, "Leave cosmic-ray bursts in.", _TIME)
    ] = False,
    no_track_gain: Annotated[
        bool, option("--no-track-gain", None, "Take the gains to be those of the flat.", _TIME)
    ] = False,
    no_check_live_time: Annotated[
        bool, option("--no-check-live-time", None, "Take silent and hot pixels for light.", _TIME)
    ] = False,
    divide_flat: Annotated[
        bool, option("--divide-flat", None, "Divide the orders by the flat.", _STEPS)
    ] = False,
    sky_lines: Annotated[
        bool, option("--sky-lines", None, "Correct the wavelengths by airglow lines.", _STEPS)
    ] = False,
    sky_fiber: Annotated[
        list[int] | None,
        option("--sky-fiber", "N", "Subtract this fiber from the others. Repeatable.", _STEPS),
    ] = None,
    sky_scale: Annotated[
        list[float] | None,
        option("--sky-scale", "X", "A factor on the sky: one, or one for each fiber.", _STEPS),
    ] = None,
    standard: Annotated[
        list[Path] | None,
        option("--standard", "FILE", "A standard star's spectrum file or photon tables.", _STEPS),
    ] = None,
    standard_fiber: Annotated[
        int | None,
        option("--standard-fiber", "N", "Its fiber; of the target, if no --standard.", _STEPS),
    ] = None,
    reference: Annotated[
        str | None,
        option("--reference", "SOURCE", "Calibrate flux with this, its true spectrum.", _STEPS),
    ] = None,
    no_telluric: Annotated[
        bool, option("--no-telluric", None, "Do not divide out its telluric lines.", _STEPS)
    ] = False,
    extinction: Annotated[
        str | None,
        option("--extinction", "FILE|mean", "Correct for the airmass with this curve.", _STEPS),
    ] = None,
    barycentric: Annotated[
        bool, option("--barycentric", None, "Give wavelengths at the barycentre.", _STEPS)
    ] = False,
    resolving_power: Annotated[
        float | None, option("--resolving-power", "R", "Rebin merged spectra to this.", _STEPS)
    ] = None,
    snr: Annotated[
        float | None, option("--snr", "X", "Rebin merged spectra to this S/N.", _STEPS)
    ] = None,
    air: Annotated[bool, option("--air", None, "Give wavelengths in air.", _STEPS)] = False,
    follow: Annotated[
        bool, option("--follow", None, "TARGET is a folder: update as files appear.", _LIVE)
    ] = False,
    until_snr: Annotated[
        float | None, option("--until-snr", "X", "End at this median S/N.", _LIVE)
    ] = None,
    until_idle: Annotated[
        str | None, option("--until-idle", "SECONDS", "End after so long with no new file.", _LIVE)
    ] = None,
    plot: Annotated[
        Path | None, option("--plot", "FILE.png", "A picture of the spectrum and S/N.", _LIVE)
    ] = None,
    beam_map: Annotated[
        Path | None, option("--beam-map", "FILE", "For raw files, as in momos convert.", _LIVE)
    ] = None,
    wave_unit: options.WaveUnit = None,
    flux_unit: options.FluxUnit = None,
    flux_column: options.FluxColumn = None,
    medium: options.Medium = None,
    overwrite: options.Overwrite = False,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
) -> None:
    """Sort photons into spectra, time series or a photon list.

    A TABLE ends in .fits, .ecsv or .csv. A bare number is in the unit shown for its option; text
    such as '5 ms' works too.
    """
    from momos.cli.descriptions import extraction_facts
    from momos.parallel.workers import Progress, Workers
    from momos.reduction.products import Products
    from momos.reduction.recipe import Recipe
    from momos.reduction.request import Request
    from momos.spectra.merging import Rebinning, merge
    from momos.storage.formats import check_suffix

    outputs = (output, merged, series, light_curve, photon_list)
    if not any(outputs):
        raise MomosError("No output is named. Give -o SPECTRUM.fits, or see momos extract --help.")
    if (series or light_curve) and time_bin is None and period is None:
        raise MomosError(
            "--series and --light-curve need the width of a bin. Add --time-bin, or --period."
        )
    units = given(wave_unit=wave_unit, flux_unit=flux_unit, flux_column=flux_column, medium=medium)
    steps = given(divide_flat=divide_flat, sky_fiber=sky_fiber, reference=reference, air=air)
    steps |= given(sky_lines=sky_lines, extinction=extinction, barycentric=barycentric)
    rule = given(resolving_power=resolving_power, snr=snr)
    of_standard = given(standard=standard, standard_fiber=standard_fiber, no_telluric=no_telluric)
    only_with("-o or --merged", output or merged, **steps, **rule)
    only_with("-o or --series", output or merged or series, method=method)
    timed = period or series or light_curve or photon_list
    only_with("--period, --light-curve or --photon-list", timed, topocentric=topocentric)
    only_with("--series FILE or --light-curve FILE", series or light_curve, time_bin=time_bin)
    only_with("--merged or --light-curve", merged or light_curve or follow, fiber=fiber)
    live = given(until_snr=until_snr, until_idle=until_idle, plot=plot, beam_map=beam_map)
    only_with("--follow", follow, **live)
    only_with("-o or --merged", output or merged, follow=follow)
    if follow and time_range:
        raise MomosError("--follow takes all the time in its folder. Leave out --time-range.")
    only_with("--light-curve", light_curve, band=band)
    only_with("--sky-fiber", sky_fiber, sky_scale=sky_scale)
    only_with("--reference", reference, **of_standard, **units)
    only_with(
        "--standard or --standard-fiber",
        standard or standard_fiber is not None,
        reference=reference,
    )
    star = parse_steady_source(reference, **units) if reference else None
    inputs = [*targets, calibration, extinction, *(standard or []), *(star.files if star else [])]
    check_outputs([*outputs, plot], overwrite, [*inputs, beam_map])
    for path in (output, merged, series):
        check_suffix(path, "fits")

    def products(tables: object, progress: Progress | None = None) -> Products:
        request = Request.open(
            tables,
            calibration,
            time_range=quantities(time_range, "s"),
            reject_bursts=not no_reject_bursts,
            track_gain=not no_track_gain,
            check_live_time=not no_check_live_time,
            workers=Workers(threads, scheduler, progress),
            **given(method=method),
        ).timed(quantity(period, "s"), phase_bins, epoch, period_derivative, topocentric)
        return Products(
            request,
            Recipe(
                divide_flat=divide_flat,
                sky_lines=sky_lines,
                sky_fibers=sky_fiber or [],
                sky_scale=sky_scale or 1.0,
                standard=standard,
                standard_fiber=standard_fiber,
                reference=star.make() if star else None,
                telluric=not no_telluric,
                extinction=extinction == "mean" or extinction or False,
                barycentric=barycentric,
                air=air,
            ),
            binning=Rebinning(**rule),
            fiber=fiber or 0,
            time_bin=quantity(time_bin, "s"),
            band=quantities(band, "nm"),
            overwrite=overwrite or follow,
        )

    if follow:
        from momos.following import Plan

        idle = quantity(until_idle, "s")
        plan = Plan(fiber or 0, until_snr, idle, beam_map, output, merged, plot, threads)
        written, spectra = follow_folder(targets, calibration, products, plan, outputs, quiet)
    else:
        with console.progress_bars(quiet) as progress:
            written, spectra = products(targets, progress).write(*outputs)
    if spectra:
        fibers = range(len(spectra.counts)) if output else [fiber or 0]
        each = (Rebinning(**rule).apply(merge(spectra, one)) for one in fibers)
        written.append(console.facts_text(extraction_facts(spectra, each, orders=bool(output))))
    if output and not merged:
        written.append("For Specviz or plain specutils, write one spectrum with --merged FILE.")
    console.say("\n".join(written), quiet=quiet)
