"""``momos search``."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from momos.cli import console, options
from momos.cli.light import make_sky, parse_steady_source
from momos.cli.options import argument, option
from momos.cli.parsing import changed_instrument, check_outputs, given, quantities, quantity

if TYPE_CHECKING:
    from momos.planning.search import Search

_COLUMNS = (
    ("rank", "", "rank", "d"),
    ("name", "", "design", "s"),
    ("groove_density", "grooves", "/mm", ".5g"),
    ("blaze_angle", "blaze", "deg", ".2f"),
    ("incidence_angle", "used at", "deg", ".2f"),
    ("first_order", "first", "order", "d"),
    ("last_order", "last", "order", "d"),
    ("focal_length", "camera", "mm", ".1f"),
    ("coverage", "", "covers", ".1%"),
    ("efficiency", "effi-", "ciency", ".1%"),
    ("bleed", "", "bleed", ".2%"),
    ("resolving_power", "", "R", ".0f"),
    ("snr", "", "S/N", ".1f"),
    ("score", "", "score", ".3f"),
)
_SHOWN = 10


def search(
    source: Annotated[
        str, argument("[SOURCE]", "The star that the S/N is for, as blackbody:magnitude=18,band=J.")
    ] = "blackbody:magnitude=15",
    band: Annotated[
        tuple[str, str] | None,
        option("--band", "LOW HIGH", "In vacuum nm; by default what the filters pass."),
    ] = None,
    catalog: Annotated[
        Path | None, option("--catalog --catalogue", "FILE", "Stock gratings to choose from.")
    ] = None,
    focal_length: Annotated[
        list[str] | None,
        option("--focal-length", "MM", "The camera's; give it twice for the least and the most."),
    ] = None,
    bleed_limit: Annotated[
        float | None, option("--bleed-limit", "SHARE", "Leave out designs that bleed more.")
    ] = None,
    exptime: options.Exptime = "20",
    flat_counts: options.FlatCounts = None,
    output: Annotated[
        Path | None, option("--output -o", "FILE.toml", "Save the best as an instrument file.")
    ] = None,
    table: Annotated[
        Path | None, option("--table", "TABLE", "Save every design: .fits, .ecsv or .csv.")
    ] = None,
    plot: Annotated[
        Path | None, option("--plot", "PICTURE", "Draw the trade-offs: .png, .pdf or .svg.")
    ] = None,
    instrument: options.Instrument = "on-blaze",
    settings: options.Settings = None,
    filters: options.Filters = None,
    on_sky: options.OnSky = False,
    airmass: options.Airmass = None,
    seeing: options.Seeing = None,
    moon: options.Moon = None,
    sky_table: options.SkyTable = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Find the grating for a band, an array and a detector.

    The instrument gives all but the grating, its orders and the focal length. Change its array
    with --set detector.pixels=4096, and its detector with --set detector.resolving_power=30.
    """
    from momos.planning.search import search as find
    from momos.reduction import tables
    from momos.storage.formats import Provenance, input_files

    star, bench = parse_steady_source(source), changed_instrument(instrument, settings, filters)
    if table is not None:
        tables.table_format(table)
    inputs = [*star.files, instrument, *bench.filters, catalog, sky_table]
    check_outputs([output, table, plot], overwrite, inputs)
    sky = make_sky([star], on_sky, airmass=airmass, seeing=seeing, moon=moon, sky_table=sky_table)
    result = find(
        quantities(band, "nm"),
        bench,
        catalog=catalog,
        focal_length=quantities(focal_length or None, "mm"),
        bleed_limit=bleed_limit,
        source=star.make(sky),
        exptime=quantity(exptime, "s"),
        sky=sky,
        flat_counts=flat_counts,
    )
    if plot is not None:
        from momos import plots

        plots.plot(result, output=plot, overwrite=overwrite)
    if table is not None:
        files = input_files(source=star.files, instrument=bench, catalog=catalog, sky=sky)
        asked = given(source=source, set=settings, band=band, focal_length=focal_length)
        provenance = Provenance(files, asked | given(bleed_limit=bleed_limit, on_sky=on_sky))
        tables.write_table(result.table, table, result.best, provenance, overwrite=overwrite)
    if output is not None:
        result.best.write(output, overwrite=overwrite)
    facts = [*_facts(result), *(("wrote", path) for path in (output, table, plot) if path)]
    rows = console.column_text(result.leaders(_SHOWN), _COLUMNS)
    console.say(f"{rows}\n\n{console.facts_text(facts)}", quiet=quiet)


def _facts(result: "Search") -> Iterator[console.Fact]:
    best, table = result.best, result.table
    detector, (low, high) = best.detector, best.bandpass
    yield "tried", f"{sum(~table['reference']):,} designs for {low.value:g} to {high:g}"
    if table["reference"].any():
        yield "for reference", ", ".join(table["name"][table["reference"]]) + ", on this array"
    yield "array", f"{detector.pixels} pixels of {detector.pixel_size:g}"
    yield "MKID R", f"{detector.resolving_power:g} at {detector.reference_wavelength:g}"
    yield "filters", f"{len(best.filters)}" if best.filters else "none but the band's own edges"
    star = f"{table.meta['exptime']:g} s on {table.meta['source']}"
    yield "S/N", f"the median for a resolution element, in {star}"
    counts = table.meta["flat_counts"]
    yield "flat", f"{counts:g} counts" if counts else "taken as exact (see --flat-counts)"
    sampling = table["sampling"][~table["reference"]][0]
    yield "best", f"{best.name}, with {sampling:.2f} pixels across a line"
