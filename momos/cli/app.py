"""The ``momos`` program: its commands, and the layout of their help."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from momos._version import __version__
from momos.cli import (
    calibrate,
    convert,
    demo,
    design,
    extract,
    info,
    plot,
    reduce,
    search,
    simulate,
    velocity,
)


class _Command(TyperCommand):
    """Lists its options under headings, as Typer does only through Rich, which is slow to load."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*(name for name, _ in self._arguments()), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections = {"Arguments": self._arguments(), "Options": []}
        for parameter in self.get_params(ctx):
            if parameter.param_type_name == "option" and (record := parameter.get_help_record(ctx)):
                heading = getattr(parameter, "rich_help_panel", None) or "Options"
                sections.setdefault(heading, []).append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def _arguments(self) -> list[tuple[str, str]]:
        arguments: list[Any] = [each for each in self.params if each.param_type_name == "argument"]
        return [(argument.metavar, argument.help) for argument in arguments]


class _CalibrateCommand(_Command):
    """Lets the options for photon tables take all the files that a shell's wildcard gives."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelt_out: list[str] = []
        for argument in args:
            option = spelt_out[-2] if len(spelt_out) > 1 else None
            if option in ("--flat", "--lamp", "--dark", "--lasers") and not argument.startswith(
                "-"
            ):
                spelt_out.append(option)
            spelt_out.append(argument)
        return super().parse_args(ctx, spelt_out)


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"momos {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Simulate an MKID echelle spectrometer, and reduce its photon tables to spectra.

    Start with 'momos demo'. 'momos COMMAND --help' lists a command's options.
    """


app.command(cls=_Command)(demo.demo)
app.command(cls=_Command)(simulate.simulate)
app.command(cls=_Command)(convert.convert)
app.command(cls=_CalibrateCommand)(calibrate.calibrate)
app.command(cls=_Command)(extract.extract)
app.command(cls=_Command)(reduce.log)
app.command(cls=_Command)(reduce.reduce)
app.command(cls=_Command)(velocity.velocity)
app.command(cls=_Command)(design.design)
app.command(cls=_Command)(search.search)
app.command(cls=_Command)(info.info)
app.command(cls=_Command)(plot.plot)
