"""``momos design``."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from momos.cli import console, options
from momos.cli.light import SourceText, make_sky, parse_steady_source
from momos.cli.options import argument, option
from momos.cli.parsing import (
    check_outputs,
    given,
    instrument_like,
    number,
    only_with,
    quantities,
    quantity,
)
from momos.errors import MomosError

if TYPE_CHECKING:
    from momos.planning.design import Design, Terms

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
_QUESTION, _CCD = "The question", "Beside a CCD"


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
        option("--snr", "X", "The S/N wanted; 10 by default.", _QUESTION),
    ] = None,
    per: Annotated[
        str | None,
        option(
            "--per",
            "BIN",
            "pixel (the default), element, a resolving power, '1 nm' or '50 km/s'.",
            _QUESTION,
        ),
    ] = None,
    wavelength: Annotated[
        list[str] | None,
        option("--wavelength", "NM", "Answer for this one; give it twice for a range.", _QUESTION),
    ] = None,
    line_width: Annotated[
        str | None,
        option("--line-width", "KM/S", "An emission line's FWHM; 0 by default.", _QUESTION),
    ] = None,
    flat_counts: options.FlatCounts = None,
    ccd: Annotated[
        bool, option("--ccd", None, "Compare with a CCD; --plot then draws the comparison.", _CCD)
    ] = False,
    ccd_set: Annotated[
        list[str] | None,
        option(
            "--ccd-set",
            "KEY=VALUE",
            "Change read_noise, dark_current, quantum_efficiency, cross_disperser, "
            "longest_frame or rows. Repeatable.",
            _CCD,
        ),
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
    like: options.Like = None,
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
    sky_fibers: Annotated[
        int | None,
        option("--sky-fibers", "N", "How many see blank sky; 1 of several by default.", "Sky"),
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Predict coverage, bleed, S/N and exposure times, without drawing photons."""
    from momos.instrument import Instrument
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
        redshift=redshift,
        wave_unit=wave_unit,
        flux_unit=flux_unit,
        flux_column=flux_column,
        medium=medium,
    )
    asked = given(exptime=exptime, snr=snr, band=band, sky_fibers=sky_fibers, on_sky=on_sky)
    asked |= given(per=per, wavelength=wavelength, line_width=line_width, ccd=ccd, ccd_set=ccd_set)
    asked |= given(flat_counts=flat_counts)
    air = given(airmass=airmass, pwv=pwv, seeing=seeing, moon=moon)
    air |= given(moon_separation=moon_separation, moon_altitude=moon_altitude)
    only_with("--ccd", ccd, ccd_set=ccd_set)
    only_with("a SOURCE, such as blackbody", source, **star | asked)
    only_with("--on-sky", on_sky, sky_fibers=sky_fibers)
    sources = [_star(source, star, band)] if source else []
    if output is not None:
        tables.table_format(output)
    files = [name for each in sources for name in each.files]
    bench = instrument_like(instrument, settings, filters, like)
    loaded = Instrument.load(bench)
    check_outputs([output, plot], overwrite, [*files, instrument, *loaded.filters, sky_table, like])
    sky = make_sky(
        sources, on_sky, sky_table=sky_table, skycalc=skycalc, skycalc_set=skycalc_set, **air
    )
    band = band or (sources[0].parameters.get("band") if sources else None) or "V"
    result = predict(
        bench,
        source=sources[0].make(sky) if sources else None,
        sky=sky,
        bleed_limit=bleed_limit,
        band=band,
        **given(exptime=quantity(exptime, "s"), snr=snr, sky_fibers=sky_fibers),
        **given(per=per and number(per), line_width=quantity(line_width, "km/s")),
        wavelength=quantities(wavelength or None, "nm"),
        flat_counts=flat_counts,
        like=like,
        ccd=ccd and dict(map(_ccd_setting, ccd_set or [])),
    )
    if plot is not None:
        from momos import plots

        plots.plot(result, output=plot, overwrite=overwrite)
    if output is not None:
        inputs = input_files(source=files, instrument=loaded, sky=sky, like=like)
        provenance = Provenance(
            inputs, {**given(source=source, set=settings), **star, **asked, **air}
        )
        tables.write_table(
            result.samples, output, result.instrument, provenance, overwrite=overwrite
        )
    console.say("\n\n".join(_paragraphs(result)), quiet=quiet)


def _star(text: str, shared: dict[str, str], band: str | None) -> SourceText:
    """Parse the source. The band is that of the forecast, and of the source too if it has none."""
    star = parse_steady_source(text, **shared)
    if star.takes("band") and "band" not in star.parameters:
        return parse_steady_source(text, **shared, band=band)
    return star


def _layout_facts(result: "Design") -> Iterator[console.Fact]:
    gaps = [f"{gap['start'].value:.1f} to {gap['end']:.1f}" for gap in result.gaps]
    yield "gaps", ", ".join(gaps) or "none"
    detector = result.instrument.detector
    place = f"at {detector.reference_wavelength:g}"
    if math.isnan(result.least_resolving_power):
        yield "mean bleed", f"{100 * result.bleed:.3g}%, with the detector's own lines"
        return
    yield (
        "mean bleed",
        f"{100 * result.bleed:.3g}% with MKID R = {detector.resolving_power:g} {place}",
    )
    least = result.least_resolving_power
    needed = f"{least:.1f}" if least < float("inf") else "over 1000"
    yield "least MKID R", f"{needed}, for a mean bleed of {100 * result.bleed_limit:g}%"


def _snr_rows(result: "Design", terms: "Terms") -> list[tuple[str, ...]]:
    """Give the median S/N in a few runs of the merged spectrum's pixels."""
    import numpy as np

    assert result.snr is not None
    pixels = np.column_stack([result.snr["wavelength"].to_value("nm"), result.snr["snr"]])
    pixels = pixels[~np.isnan(pixels[:, 1])]
    runs = [run.T for run in np.array_split(pixels, _SNR_BANDS) if len(run)]
    rows = [(f"{nm[0]:.0f}", f"{nm[-1]:.0f}", f"{np.median(snr):.1f}") for nm, snr in runs]
    return [("from nm", "to nm", f"S/N {terms.per}"), *rows]


def _ccd_setting(setting: str) -> tuple[str, object]:
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise MomosError(f"--ccd-set takes KEY=VALUE, as read_noise=2, not {setting}.")
    return key, number(text)


def _paragraphs(result: "Design") -> Iterator[str]:
    from momos.cli.descriptions import instrument_summary

    yield instrument_summary(result.instrument)
    yield console.column_text(result.orders, _ORDER_COLUMNS)
    yield console.facts_text(_layout_facts(result))
    if (terms := result.terms) is not None:
        yield console.table_text(_snr_rows(result, terms))
        yield console.facts_text([*_scene_facts(result, terms), *_answers(result, terms)])
        if result.comparison is not None:
            yield console.table_text(_comparison_rows(result, terms))
            yield console.facts_text(_comparison_facts(result, terms))


def _scene_facts(result: "Design", terms: "Terms") -> Iterator[console.Fact]:
    from momos.planning.design import USUAL_FLAT

    yield "source", f"{terms.band} = {result.magnitude:.2f}"
    yield "exposure", f"{_duration(terms.seconds)}; the answers are {terms.place}"
    if terms.sky is not None:
        measured = f"measured in {terms.sky_fibers} other fiber(s), and subtracted"
        known = "taken as known; measuring it in another fiber adds noise"
        yield "sky", measured if terms.sky_fibers else known
    if terms.with_usual_flat is not None:
        usual = f"one of {USUAL_FLAT:,} counts would leave an S/N of {terms.with_usual_flat:.1f}"
        yield "flat", f"{terms.flat}; {usual} (see --flat-counts)"
    else:
        yield "flat", terms.flat


def _answers(result: "Design", terms: "Terms") -> Iterator[console.Fact]:
    def shown(name: str, unit: str) -> float:
        return float(getattr(result, name).to_value(unit))

    goal, band = f"S/N {terms.snr:g}", terms.band
    yield "median S/N", f"{result.median_snr:.1f} {terms.per}"
    yield f"time to {goal}", _duration(shown("time_to_snr", "s"))
    yield "limiting magnitude", f"{band} = {result.limiting_magnitude:.2f}, for {goal}"
    yield "limiting line", f"{shown('limiting_line_flux', 'erg/(s cm2)'):.3g} erg/s/cm2, for {goal}"
    speed = shown("velocity_precision", "m/s")
    precision = f"{speed:.3g} m/s" if speed < 1e3 else f"{speed / 1e3:.3g} km/s"
    yield "velocity precision", precision if speed < math.inf else "none: no lines are seen"
    place = f"{shown('peak_wavelength', 'nm'):.1f} nm"
    yield "brightest pixel", f"{shown('peak_rate', '1/s'):.4g} photons/s, with the most at {place}"
    limit, over = result.saturating_magnitude, result.samples["saturated"].mean()
    star = "on the sky alone" if limit == math.inf else f"at {band} = {limit:.2f}"
    yield "count rate saturates", star + f"; now in {100 * over:.3g}% of the pixels" * bool(over)


def _comparison_rows(result: "Design", terms: "Terms") -> list[tuple[str, ...]]:
    assert result.comparison is not None
    assert result.time_to_snr is not None
    row, times = (
        result.comparison[0],
        (result.time_to_snr, result.comparison.meta["ccd_time_to_snr"]),
    )
    rows = [
        ("", "MKID", "CCD"),
        (f"S/N in {terms.per}", f"{row['mkid_snr']:.1f}", f"{row['ccd_snr']:.1f}"),
        (f"limiting {terms.band}", f"{row['mkid_limit']:.2f}", f"{row['ccd_limit']:.2f}"),
        (f"time to S/N {terms.snr:g}", *(_duration(time.to_value("s")) for time in times)),
    ]
    return [tuple("saturated" if cell == "nan" else cell for cell in row) for row in rows]


def _comparison_facts(result: "Design", terms: "Terms") -> Iterator[console.Fact]:
    table = result.comparison
    assert table is not None
    for text in table.meta["detectors"]:
        name, _, settings = text.partition(": ")
        yield name, settings
    efficiency = result.instrument.detector.quantum_efficiency
    remark = ", which flatters it: set detector.quantum_efficiency" * (efficiency == 1)
    yield "MKID", f"QE {efficiency:.0%}{remark}"
    spans = [f"from {terms.band} = {low:.1f} to {high:.1f}" for low, high in table.meta["ccd_wins"]]
    first, last = table["magnitude"][table["varied"] == "magnitude"][[0, -1]]
    yield "the CCD wins", f"{' and '.join(spans) or 'at none'}, of {first:.1f} to {last:.1f} tried"


def _duration(seconds: float) -> str:
    if seconds == math.inf:
        return "never"
    return f"{seconds:.4g} s" if seconds < 1e4 else f"{seconds / 3600:.4g} h"
