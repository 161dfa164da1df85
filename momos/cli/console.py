"""What the commands print: results on stdout; progress, warnings and errors on stderr."""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import typer

from momos.errors import MomosWarning

if TYPE_CHECKING:
    from astropy.table import QTable

#: A label and its value.
Fact = tuple[str, object]

_ARGUMENT = re.compile(r"`([a-z_]+)(?:=(True|False|'[^'`]*'))?`")
#: The flags that are not spelt like their arguments.
_FLAGS = {"table": "sky-table", "folder": "phoenix-folder", "sky": "on-sky"}


def say(text: str = "", *, quiet: bool = False) -> None:
    """Print a result, unless told to be quiet."""
    if not quiet:
        typer.echo(text)


def complain(text: str) -> None:
    """Print one line on stderr, if that is still open."""
    with suppress(OSError):
        print("momos:", *map(str.strip, with_flags(text).splitlines()), file=sys.stderr)


def with_flags(message: str) -> str:
    """Turn the Python arguments that a message of the library names into flags."""

    def flag(match: re.Match[str]) -> str:
        name, value = _FLAGS.get(match[1], match[1].replace("_", "-")), match[2] or "True"
        return {"True": f"--{name}", "False": f"--no-{name}"}.get(value, f"--{name} {value[1:-1]}")

    return _ARGUMENT.sub(flag, message)


def facts_text(facts: Iterable[Fact]) -> str:
    """Lay out labels and their values in two indented columns."""
    facts = list(facts)
    width = max(len(label) for label, _ in facts)
    return "\n".join(f"  {label:<{width}}  {value}" for label, value in facts)


def table_text(rows: Sequence[Sequence[str]]) -> str:
    """Lay out rows of text in indented columns, aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.rjust, row, widths)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def column_text(table: "QTable", columns: Iterable[tuple[str, str, str, str]]) -> str:
    """Lay out the columns that a table has, from a name, two lines of heading and a format."""
    import numpy as np

    cells = [
        [upper, lower, *(format(value, style) for value in np.asarray(table[name]))]
        for name, upper, lower, style in columns
        if name in table.colnames
    ]
    return table_text(list(zip(*cells, strict=True)))


@contextmanager
def tidy_warnings() -> Iterator[None]:
    """Show each different warning once, as one line."""
    seen = set()

    def show(message: object, *details: object, **more: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", MomosWarning)
        warnings.showwarning = show
        yield


@contextmanager
def progress_bars(quiet: bool) -> Iterator[Callable[[str, float, float], None] | None]:
    """Yield a listener that draws a bar for each step, or None if stderr is not a terminal."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    terminal = Console(stderr=True, soft_wrap=True)
    with progress.Progress(*columns, console=terminal, redirect_stdout=False) as bars:
        running: dict[str, progress.TaskID] = {}
        reached: dict[str, float] = {}

        def report(step: str, done: float, total: float) -> None:
            # A step that starts again, as for the lamp after the flat, gets a bar of its own.
            if step not in running or done < reached[step]:
                running[step] = bars.add_task(step)
            reached[step] = done
            bars.update(running[step], completed=done, total=total)

        yield report
