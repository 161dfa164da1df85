"""``momos simulate``."""

from pathlib import Path
from typing import Annotated, Any

from momos.cli import console, options
from momos.cli.light import INTERNAL_SOURCES, make_sky, parse_sources
from momos.cli.options import argument, option
from momos.cli.parsing import check_outputs, instrument_like, quantity

_POINTING = "Target"


def simulate(
    source: Annotated[
        list[str],
        argument(
            "SOURCE...",
            "flat, lamp, dark, laser, blackbody, phoenix, sky or a spectrum file: one for all "
            "fibers, or one for each. Its own parameters follow a colon: laser:wavelength=663 or "
            "blackbody:temperature=4000,magnitude=12.",
        ),
    ],
    output: Annotated[Path, option("--output -o", "FILE.h5", "The photon table to write.")],
    exptime: options.Exptime = "20",
    seed: Annotated[int, option("--seed", "N", "The same seed gives the same file.")] = 0,
    exposures: Annotated[
        int | None,
        option(
            "--exposures", "N", "Independent ones, back to back: FILE_1.h5, FILE_2.h5 and so on."
        ),
    ] = None,
    peak_rate: Annotated[
        str | None,
        option(
            "--peak-rate",
            "COUNTS_PER_S",
            "Of the brightest pixel. By default lamps have 1000, and stars their true rate.",
        ),
    ] = None,
    instrument: options.Instrument = "on-blaze",
    settings: options.Settings = None,
    filters: options.Filters = None,
    like: options.Like = None,
    target: Annotated[
        str | None, option("--target", "NAME", "The object's name, for the header.", _POINTING)
    ] = None,
    ra: Annotated[
        str | None, option("--ra", "ANGLE", "Hours as 23:19:58.4, or degrees.", _POINTING)
    ] = None,
    dec: Annotated[
        str | None,
        option("--dec", "ANGLE", "With the site, sets airmass and Doppler shift.", _POINTING),
    ] = None,
    start: Annotated[
        str | None, option("--start", "TIME", "ISO UTC or Unix seconds.", _POINTING)
    ] = None,
    temperature: options.Temperature = None,
    log_g: options.LogG = None,
    metallicity: options.Metallicity = None,
    phoenix_folder: options.PhoenixFolder = None,
    magnitude: options.Magnitude = None,
    band: options.Band = None,
    radius: options.Radius = None,
    distance: options.Distance = None,
    radial_velocity: options.RadialVelocity = None,
    redshift: options.Redshift = None,
    atlas: Annotated[
        str | None, option("--atlas", "NAME|FILE", options.ATLAS_HELP, "Sources")
    ] = None,
    light_curve: Annotated[
        str | None,
        option("--light-curve", "FILE", "A table of time and a factor on the source.", "Sources"),
    ] = None,
    wave_unit: options.WaveUnit = None,
    flux_unit: options.FluxUnit = None,
    flux_column: options.FluxColumn = None,
    medium: options.Medium = None,
    on_sky: options.OnSky = False,
    airmass: options.Airmass = None,
    pwv: options.Pwv = None,
    seeing: options.Seeing = None,
    moon: options.Moon = None,
    moon_separation: options.MoonSeparation = None,
    moon_altitude: options.MoonAltitude = None,
    sky_table: options.SkyTable = None,
    skycalc: options.Skycalc = False,
    skycalc_set: options.SkycalcSettings = None,
    overwrite: options.Overwrite = False,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
) -> None:
    """Simulate an exposure, and write its photon table.

    A bare number is in the unit shown for its option; text such as '5 min' works too.
    """
    from momos.simulation.series import series_paths, simulate_series
    from momos.simulation.simulate import simulate as simulate_one
    from momos.storage.formats import check_suffix

    sources = parse_sources(
        source,
        temperature=temperature,
        log_g=log_g,
        metallicity=metallicity,
        phoenix_folder=phoenix_folder,
        magnitude=magnitude,
        band=band,
        radius=radius,
        distance=distance,
        radial_velocity=radial_velocity,
        redshift=redshift,
        atlas=atlas,
        light_curve=light_curve,
        wave_unit=wave_unit,
        flux_unit=flux_unit,
        flux_column=flux_column,
        medium=medium,
    )
    files = [name for each in sources for name in each.files]
    outputs = [output] if exposures is None else series_paths(output, exposures)
    check_outputs(outputs, overwrite, [*files, instrument, *(filters or []), sky_table, like])
    check_suffix(output, "hdf5")
    design = instrument_like(instrument, settings, filters, like)
    if ra is not None and any(each.name not in INTERNAL_SOURCES for each in sources):
        on_sky = True
    sky = make_sky(
        sources,
        on_sky,
        airmass=airmass,
        pwv=pwv,
        seeing=seeing,
        moon=moon,
        moon_separation=moon_separation,
        moon_altitude=moon_altitude,
        sky_table=sky_table,
        skycalc=skycalc,
        skycalc_set=skycalc_set,
    )
    lights = [each.make(sky) for each in sources]
    with console.progress_bars(quiet) as progress:
        how: dict[str, Any] = dict(
            instrument=design,
            exptime=quantity(exptime, "s"),
            seed=seed,
            peak_rate=quantity(peak_rate, "1/s"),
            sky=sky if on_sky else None,
            light_curve=[each.parameters.get("light_curve") for each in sources],
            like=like,
            target=target,
            ra=ra,
            dec=dec,
            start=start,
            overwrite=overwrite,
            threads=threads,
            scheduler=scheduler,
            progress=progress,
        )
        if exposures is None:
            simulations = [simulate_one(lights, output, **how)]
        else:
            simulations = simulate_series(lights, output, exposures, **how)
    for simulation in simulations:
        names = ", ".join(map(str, simulation.paths))
        console.say(f"Wrote {names}: {simulation.photons:,} photons.", quiet=quiet)
