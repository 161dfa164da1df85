"""``momos info``."""

from typing import Annotated

from momos.cli import console, options
from momos.cli.options import argument, option
from momos.cli.parsing import changed_instrument, only_with
from momos.errors import MomosError


def info(
    files: Annotated[
        list[str],
        argument(
            "FILE...",
            "A photon table, calibration, spectrum, series or instrument file, or a preset.",
        ),
    ],
    toml: Annotated[
        bool, option("--toml", None, "Print the file's instrument, as an instrument file.")
    ] = False,
    settings: options.Settings = None,
) -> None:
    """Describe a file or an instrument preset."""
    from momos.cli.contents import read_contents

    only_with("--toml", toml, set=settings)
    if toml and len(files) > 1:
        raise MomosError("--toml prints one instrument. Give one file.")
    for name in files:
        contents = read_contents(name)
        if not toml:
            console.say(f"{name}: {contents.kind}\n{console.facts_text(contents.facts)}")
        elif contents.instrument is None:
            raise MomosError(f"{name} carries no instrument. Start from a preset, as on-blaze.")
        else:
            console.say(changed_instrument(contents.instrument, settings).to_toml().rstrip())
