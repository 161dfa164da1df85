"""``momos design``."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from momos.cli import console, options
from momos.cli.light import SourceText, make_sky, parse_steady_source
from momos.cli.options import argument, option
from momos.cli.parsing import changed_instrument, check_outputs, given, only_with, quantity

if TYPE_CHECKING:
    from momos.planning.design import Design

# Each column of the table of orders: its name in the library, two lines of heading, its format.
_ORDER_COLUMNS = (
    ("order", "", "order", "d"),
    ("start", "from", "nm", ".1f"),
    ("end", "to", "nm", ".1f"),
    ("pixel_width", "pixel", "km/s", ".1f"),
    ("resolving_power", "", "R", ".0f"),
    ("mkid_resolving_power", "MKID", "R", ".1f"),
    ("blaze_mean", "blaze", "mean", ".3f"),
    ("blaze_peak", "blaze", "peak", ".3f"),
    ("bleed", "bleed", "mean", ".2%"),
    ("bleed_worst", "bleed", "worst", ".2%"),
    ("counts", "", "photons", ",.0f"),
    ("snr", "median", "S/N", ".1f"),
)
_SNR_BANDS = 12


def design(
    source: Annotated[
        str | None, argument("[SOURCE]", "A star to predict the S/N of, as in momos simulate.")
    ] = None,
    exptime: Annotated[
        str | None, option("--exptime", "SECONDS", "The exposure time; 20 by default.")
    ] = None,
    bleed_limit: Annotated[
        float, option("--bleed-limit", "SHARE", "Find the least MKID R that bleeds this little.")
    ] = 0.01,
    snr: Annotated[
        float | None,
        option("--snr", "X", "The S/N in a pixel at the limiting magnitude; 10 by default."),
    ] = None,
    output: Annotated[
        Path | None,
        option("--output -o", "TABLE", "Save every sample's figures: .fits, .ecsv or .csv."),
    ] = None,
    plot: Annotated[
        Path | None, option("--plot", "PICTURE", "Draw the forecast: .png, .pdf or .svg.")
    ] = None,
    instrument: options.Instrument = "on-blaze",
    settings: options.Settings = None,
    filters: options.Filters = None,
    temperature: options.Temperature = None,
    log_g: options.LogG = None,
    metallicity: options.Metallicity = None,
    phoenix_folder: options.PhoenixFolder = None,
    magnitude: options.Magnitude = None,
    band: options.Band = None,
    radius: options.Radius = None,
    distance: options.Distance = None,
    radial_velocity: options.RadialVelocity = None,
    wave_unit: options.WaveUnit = None,
    flux_unit: options.FluxUnit = None,
    flux_column: options.FluxColumn = None,
    medium: options.Medium = None,
    on_sky: options.OnSky = False,
    airmass: options.Airmass = None,
    pwv: options.Pwv = None,
    sky_table: options.SkyTable = None,
    skycalc: options.Skycalc = False,
    skycalc_set: options.SkycalcSettings = None,
    sky_fibers: Annotated[
        int | None,
        option("--sky-fibers", "N", "How many see blank sky; 1 of several by default.", "Sky"),
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Predict coverage, bleed and S/N, without drawing photons."""
    from momos.planning.design import design as predict
    from momos.reduction import tables
    from momos.storage.formats import Provenance, input_files

    star = given(
        temperature=temperature,
        log_g=log_g,
        metallicity=metallicity,
        phoenix_folder=phoenix_folder,
        magnitude=magnitude,
        radius=radius,
        distance=distance,
        radial_velocity=radial_velocity,
        wave_unit=wave_unit,
        flux_unit=flux_unit,
        flux_column=flux_column,
        medium=medium,
    )
    asked = given(exptime=exptime, snr=snr, band=band, sky_fibers=sky_fibers, on_sky=on_sky)
    only_with("a SOURCE, such as blackbody", source, **star | asked)
    only_with("--on-sky", on_sky, sky_fibers=sky_fibers)
    sources = [_star(source, star, band)] if source else []
    if output is not None:
        tables.table_format(output)
    files = [name for each in sources for name in each.files]
    bench = changed_instrument(instrument, settings, filters)
    check_outputs([output, plot], overwrite, [*files, instrument, *bench.filters, sky_table])
    sky = make_sky(sources, on_sky, airmass, pwv, sky_table, skycalc, skycalc_set)
    band = band or (sources[0].parameters.get("band") if sources else None) or "V"
    result = predict(
        bench,
        source=sources[0].make(sky) if sources else None,
        sky=sky,
        bleed_limit=bleed_limit,
        band=band,
        **given(exptime=quantity(exptime, "s"), snr=snr, sky_fibers=sky_fibers),
    )
    if plot is not None:
        from momos import plots

        plots.plot(result, output=plot, overwrite=overwrite)
    if output is not None:
        inputs = input_files(source=files, instrument=bench, sky=sky)
        provenance = Provenance(inputs, {**given(source=source, set=settings), **star, **asked})
        tables.write_table(
            result.samples, output, result.instrument, provenance, overwrite=overwrite
        )
    console.say("\n\n".join(_paragraphs(result, band, snr or 10)), quiet=quiet)


def _star(text: str, shared: dict[str, str], band: str | None) -> SourceText:
    """Parse the source. The band is that of the forecast, and of the source too if it has none."""
    star = parse_steady_source(text, **shared)
    if star.takes("band") and "band" not in star.parameters:
        return parse_steady_source(text, **shared, band=band)
    return star


def _paragraphs(result: "Design", band: str, snr: float) -> Iterator[str]:
    from momos.cli.descriptions import instrument_summary

    yield instrument_summary(result.instrument)
    yield console.table_text(_order_rows(result))
    yield console.facts_text(_layout_facts(result))
    if result.snr is not None:
        yield console.table_text(_snr_rows(result))
        yield console.facts_text(_source_facts(result, band, snr))


def _order_rows(result: "Design") -> list[tuple[str, ...]]:
    import numpy as np

    columns = [
        [upper, lower, *(format(value, style) for value in np.asarray(result.orders[name]))]
        for name, upper, lower, style in _ORDER_COLUMNS
        if name in result.orders.colnames
    ]
    return list(zip(*columns, strict=True))


def _layout_facts(result: "Design") -> Iterator[console.Fact]:
    gaps = [f"{gap['start'].value:.1f} to {gap['end']:.1f}" for gap in result.gaps]
    yield "gaps", ", ".join(gaps) or "none"
    detector = result.instrument.detector
    place = f"at {detector.reference_wavelength:g}"
    yield (
        "mean bleed",
        f"{100 * result.bleed:.3g}% with MKID R = {detector.resolving_power:g} {place}",
    )
    least = result.least_resolving_power
    needed = f"{least:.1f}" if least < float("inf") else "over 1000"
    yield "least MKID R", f"{needed}, for a mean bleed of {100 * result.bleed_limit:g}%"


def _snr_rows(result: "Design") -> list[tuple[str, ...]]:
    """Give the median S/N in a few runs of the merged spectrum's pixels."""
    import numpy as np

    assert result.snr is not None
    pixels = np.column_stack([result.snr["wavelength"].to_value("nm"), result.snr["snr"]])
    runs = [run.T for run in np.array_split(pixels, _SNR_BANDS) if len(run)]
    rows = [(f"{nm[0]:.0f}", f"{nm[-1]:.0f}", f"{np.median(snr):.1f}") for nm, snr in runs]
    return [("from nm", "to nm", "S/N a pixel"), *rows]


def _source_facts(result: "Design", band: str, snr: float) -> Iterator[console.Fact]:
    assert result.peak_rate is not None
    yield "source", f"{band} = {result.magnitude:.2f}"
    yield "median S/N", f"{result.median_snr:.1f} a pixel"
    yield "brightest pixel", f"{result.peak_rate.to_value('1/s'):.4g} photons/s"
    yield "limiting magnitude", f"{band} = {result.limiting_magnitude:.2f}, for S/N {snr:g}"
