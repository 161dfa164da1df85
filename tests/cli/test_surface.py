"""Released commands and options must last: add to these lists, and never take away."""

import re
from pathlib import Path

import pytest
import typer

from momos.cli.app import app

STAR = (
    "--temperature --log-g --metallicity --phoenix-folder --magnitude --band --radius --distance "
    "--radial-velocity --wave-unit --flux-unit --medium --instrument --set --filter "
    "--flux-column --on-sky --airmass --pwv --sky-table --skycalc --skycalc-set "
    "--redshift --seeing --moon --moon-separation --moon-altitude --like"
)
WRITING = "--output -o --overwrite --quiet -q"
OPTIONS = {
    "demo": "--overwrite --threads --quiet -q",
    "simulate": f"{STAR} {WRITING} --exptime --seed --peak-rate --atlas --light-curve --threads "
    "--scheduler --exposures --target --ra --dec --start",
    "convert": f"{WRITING} --beam-map --start --exptime --instrument --add-baseline --to --threads",
    "calibrate": f"{WRITING} --flat --lamp --report --reuse --fitter --instrument --set --resids "
    "--dark --lasers "
    "--atlas --solver --degree --residual-limit --wave-unit --medium --threads --scheduler",
    "extract": f"{WRITING} --calibration --method --merged --series --light-curve --photon-list "
    "--fiber --time-range --time-bin --band --no-reject-bursts --divide-flat --sky-fiber "
    "--period --phase-bins --epoch --period-derivative --topocentric "
    "--sky-lines --no-track-gain --no-check-live-time "
    "--follow --until-snr --until-idle --plot --beam-map "
    "--sky-scale --standard --standard-fiber --reference --no-telluric --resolving-power --snr "
    "--extinction --barycentric --air --wave-unit --flux-unit --flux-column --medium "
    "--threads --scheduler",
    "log": WRITING,
    "reduce": f"{WRITING} --instrument --resids --extinction --threads --scheduler",
    "velocity": "--template --fiber --band --search --wave-unit --flux-unit --flux-column --medium",
    "design": f"{STAR} {WRITING} --exptime --bleed-limit --snr --plot --sky-fibers --per "
    "--wavelength --line-width --flat-counts --ccd --ccd-set",
    "search": f"{WRITING} --band --catalog --catalogue --focal-length --bleed-limit --exptime "
    "--flat-counts --table --plot --instrument --set --filter "
    "--on-sky --airmass --seeing --moon --sky-table",
    "info": "--toml --set",
    "plot": f"{WRITING} --show --kind --fiber --pixel --order --band --truth --calibration "
    "--instrument --resids",
}
DEFAULTS = {
    "demo": {"folder": Path("momos-demo")},
    "simulate": {"exptime": "20", "seed": 0, "instrument": "on-blaze"},
    "velocity": {"fiber": 0},
    "search": {"source": "blackbody:magnitude=15", "exptime": "20", "instrument": "on-blaze"},
    "design": {"bleed_limit": 0.01, "instrument": "on-blaze"},
}
COMMANDS = typer.main.get_command(app).commands


def test_the_commands_are_pinned():
    assert set(COMMANDS) == set(OPTIONS)


@pytest.mark.parametrize("name", OPTIONS)
def test_options_and_defaults_are_pinned(name):
    parameters = COMMANDS[name].params
    options = {flag for each in parameters for flag in each.opts if flag.startswith("-")}
    assert options == set(OPTIONS[name].split())
    defaults = {
        each.name: each.default
        for each in parameters
        if not each.required and each.default is not None and each.default is not False
    }
    assert defaults == DEFAULTS.get(name, {})


@pytest.mark.parametrize("name", OPTIONS)
def test_the_help_and_the_manual_give_every_option(name, momos):
    manual = (Path(__file__).parents[2] / "docs" / "commands.rst").read_text(encoding="utf-8")
    for text in (momos(f"{name} --help"), manual):
        assert set(re.findall(r"--?[a-z][a-z-]*", text)) >= set(OPTIONS[name].split())


def test_the_help_lists_every_kind_of_figure(momos):
    from momos.plots.figures import KINDS

    text = momos("plot --help")
    for sort in ("photon table", "calibration", "spectrum", "series", "instrument"):
        assert re.search(f"{sort} +{', '.join(KINDS[sort])}\n", text)


def test_version(momos):
    from momos import __version__

    assert momos("--version") == f"momos {__version__}\n"
