"""``momos velocity``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from momos.cli import console, options
from momos.cli.light import parse_steady_source
from momos.cli.options import argument, option
from momos.cli.parsing import given, quantities, quantity

if TYPE_CHECKING:
    import astropy.units as u


def velocity(
    spectrum: Annotated[Path, argument("SPECTRUM", "A file from momos extract.")],
    template: Annotated[
        str,
        option("--template", "SOURCE", "The object at rest, as NAME|FILE[:KEY=VALUE,...]."),
    ],
    fiber: Annotated[int, option("--fiber", "N", "Counted from 0.")] = 0,
    band: Annotated[
        tuple[str, str] | None, option("--band", "LOW HIGH", "The wavelengths to use, in nm.")
    ] = None,
    search: Annotated[
        str | None, option("--search", "KM/S", "How far to look each way; 1000 by default.")
    ] = None,
    wave_unit: options.WaveUnit = None,
    flux_unit: options.FluxUnit = None,
    flux_column: options.FluxColumn = None,
    medium: options.Medium = None,
) -> None:
    """Measure a radial velocity against a template."""
    from momos.spectra.spectra import Spectra
    from momos.spectra.velocity import as_template, radial_velocity

    spectra = Spectra.read(spectrum)
    limits = given(band=quantities(band, "nm"), search=quantity(search, "km/s"))
    reading = dict(wave_unit=wave_unit, flux_unit=flux_unit, flux_column=flux_column, medium=medium)
    text = parse_steady_source(template, **reading)
    only_read = text.name is None and text.parameters.keys() <= reading.keys()
    source = as_template(text.origin, **text.parameters) if only_read else text.make()
    found = radial_velocity(spectra, source, fiber=fiber, **limits)
    if found.correction is None:
        frame = f"topocentric: a barycentric one needs {spectra.observation.lacks(site=False)}"
    else:
        frame = f"barycentric, with a correction of {found.correction:+.3f}"
    console.say(f"Velocity {found.velocity.value:+.3f} +/- {_speed(found.error)}, {found.frame}")
    facts = [
        ("frame", frame.replace(" / ", "/")),
        ("lines seen at", f"{found.significance:.1f} sigma"),
        ("calibration's error", _speed(found.calibration_error)),
        ("template's error", _speed(found.template_error)),
    ]
    console.say(console.facts_text(facts))
    rows = [
        (str(order), f"{speed.value:+.3f}", f"{error.value:.3f}", str(samples))
        for order, speed, error, samples in found.orders.iterrows()
        if samples
    ]
    console.say()
    console.say(console.table_text([("order", "km/s", "error", "samples"), *rows]))


def _speed(speed: "u.Quantity") -> str:
    return f"{speed.value:.3f} km/s" if speed.value >= 0 else "not in this file"
