"""The options that several commands share, so that each has one name and one meaning."""

from pathlib import Path
from typing import Annotated, Any

import typer

_INSTRUMENT, _SOURCES, _UNITS = "Instrument", "Sources", "Files that state no units"
_SKY, _RUNNING = "Sky", "Running"


def option(names: str, metavar: str | None, text: str, heading: str | None = None) -> Any:
    """Declare an option by its names, separated by spaces, and its place in the help."""
    return typer.Option(*names.split(), metavar=metavar, help=text, rich_help_panel=heading)


def argument(metavar: str, text: str) -> Any:
    """Declare a positional argument."""
    return typer.Argument(metavar=metavar, help=text)


Instrument = Annotated[
    str, option("--instrument", "NAME|FILE", "on-blaze, off-blaze or a TOML file.", _INSTRUMENT)
]
Settings = Annotated[
    list[str] | None,
    option(
        "--set",
        "KEY=VALUE",
        "Change a key of the instrument, as detector.resolving_power=12. Repeatable.",
        _INSTRUMENT,
    ),
]
Filters = Annotated[
    list[str] | None,
    option("--filter", "FILE", "Add a filter curve to the instrument's. Repeatable.", _INSTRUMENT),
]
Like = Annotated[
    Path | None, option("--like", "CAL.fits", "Use the detector of this calibration.", _INSTRUMENT)
]
FlatCounts = Annotated[
    float | None,
    option("--flat-counts", "N", "In the flat's brightest pixel; by default it is exact."),
]
Exptime = Annotated[str, option("--exptime", "SECONDS", "The exposure time.")]

Temperature = Annotated[
    str | None, option("--temperature", "K", "Of blackbody or phoenix; 5800 by default.", _SOURCES)
]
LogG = Annotated[str | None, option("--log-g", "DEX", "Of phoenix; 4.5 by default.", _SOURCES)]
Metallicity = Annotated[
    str | None, option("--metallicity", "DEX", "Of phoenix; 0 by default.", _SOURCES)
]
PhoenixFolder = Annotated[
    str | None,
    option("--phoenix-folder", "DIR", "PHOENIX models to use instead of downloading.", _SOURCES),
]
Magnitude = Annotated[
    str | None,
    option(
        "--magnitude",
        "MAG",
        "A star's brightness. By default a model has 12, and a file keeps its own flux.",
        _SOURCES,
    ),
]
Band = Annotated[
    str | None,
    option(
        "--band", "NAME", "Of magnitudes: UBVRIYJHK (Vega), ugrizy (AB); V by default.", _SOURCES
    ),
]
Radius = Annotated[
    str | None, option("--radius", "R_SUN", "With --distance, instead of a magnitude.", _SOURCES)
]
Distance = Annotated[str | None, option("--distance", "PC", "With --radius.", _SOURCES)]
RadialVelocity = Annotated[
    str | None, option("--radial-velocity", "KM/S", "A star's; positive when receding.", _SOURCES)
]
Redshift = Annotated[
    str | None, option("--redshift", "Z", "Stretch wavelengths by 1 + Z.", _SOURCES)
]
ATLAS_HELP = "The lamp's lines: hgar (the default), hg, ar, ne, kr, xe, thar or a line list."

WaveUnit = Annotated[
    str | None, option("--wave-unit", "UNIT", "The file's wavelength unit, as nm or AA.", _UNITS)
]
FluxUnit = Annotated[
    str | None,
    option("--flux-unit", "UNIT", "Its flux unit, as erg/s/cm2/AA, Jy or relative.", _UNITS),
]
FluxColumn = Annotated[
    str | None, option("--flux-column", "NAME", "Which of its spectra, if it has several.", _UNITS)
]
Medium = Annotated[
    str | None, option("--medium", "air|vacuum", "The medium of its wavelengths.", _UNITS)
]

OnSky = Annotated[bool, option("--on-sky", None, "Absorb starlight and add airglow.", _SKY)]
Airmass = Annotated[float | None, option("--airmass", "X", "From 1 to 3; 1.2 by default.", _SKY)]
Pwv = Annotated[str | None, option("--pwv", "MM", "Precipitable water; 3.5 by default.", _SKY)]
Seeing = Annotated[
    str | None,
    option("--seeing", "ARCSEC", "At the zenith and 500 nm; loses light at the fiber.", _SKY),
]
Moon = Annotated[
    float | None, option("--moon", "SHARE", "Of its disc that is lit; 1 is full.", _SKY)
]
MoonSeparation = Annotated[
    str | None, option("--moon-separation", "DEG", "From the target; 45 by default.", _SKY)
]
MoonAltitude = Annotated[
    str | None, option("--moon-altitude", "DEG", "Above the horizon; 45 by default.", _SKY)
]
SkyTable = Annotated[
    Path | None, option("--sky-table", "FILE", "A SkyCalc table, instead of the offline sky.", _SKY)
]
Skycalc = Annotated[bool, option("--skycalc", None, "Ask ESO's SkyCalc over the network.", _SKY)]
SkycalcSettings = Annotated[
    list[str] | None,
    option("--skycalc-set", "KEY=VALUE", "A parameter of SkyCalc's own. Repeatable.", _SKY),
]

Overwrite = Annotated[bool, option("--overwrite", None, "Replace existing outputs.", _RUNNING)]
Threads = Annotated[int | None, option("--threads", "N", "By default one a core.", _RUNNING)]
Scheduler = Annotated[
    str | None, option("--scheduler", "ADDRESS", "Work on the photons on a Dask cluster.", _RUNNING)
]
Quiet = Annotated[bool, option("--quiet -q", None, "Print only warnings and errors.", _RUNNING)]
