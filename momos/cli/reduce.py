"""``momos reduce``, and ``momos log``, which drafts its log."""

from pathlib import Path
from typing import Annotated

import typer

from momos.cli import console, options
from momos.cli.options import argument, option

#: The night was reduced, but without some of its exposures.
PARTLY_FAILED = 3


def reduce(
    log: Annotated[Path, argument("LOG", "A table of file, kind, object, ra, dec and reference.")],
    output: Annotated[Path, option("--output -o", "DIR", "The folder for the spectra and page.")],
    instrument: Annotated[
        str | None,
        option("--instrument", "NAME|FILE", "With the site; by default the tables' own."),
    ] = None,
    resids: Annotated[
        Path | None, option("--resids", "FILE", "Each pixel's resID, in place of the beam map.")
    ] = None,
    extinction: Annotated[
        Path | None,
        option("--extinction", "FILE", "Magnitudes an airmass, in place of the fit or the mean."),
    ] = None,
    overwrite: options.Overwrite = False,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
) -> None:
    """Reduce a night from its log, to a spectrum of each object.

    A second run redoes only what is missing or changed. The exit status is 3 if an exposure failed.
    """
    import momos

    with console.progress_bars(quiet) as progress:
        night = momos.reduce(
            log,
            output,
            instrument=instrument,
            resids=resids,
            extinction=extinction,
            overwrite=overwrite,
            threads=threads,
            scheduler=scheduler,
            progress=progress,
        )
    facts: list[console.Fact] = []
    for each in night.objects:
        made = f"{each.path.name}, median S/N {each.facts['snr']:.1f}: " if each.path else ""
        facts.append(
            (
                ascii(each.name)[1:-1] if not each.name.isprintable() else each.name,
                made + each.verdict,
            )
        )
    done, kept = night.jobs
    console.say(f"Wrote {output / night.page.name} ({done} steps done, {kept} kept):", quiet=quiet)
    console.say(console.facts_text(facts), quiet=quiet)
    if night.failed:
        console.complain(
            f"error: {len(night.failed)} exposure(s) failed: {', '.join(night.failed)}."
        )
        raise typer.Exit(PARTLY_FAILED)


def log(
    folder: Annotated[Path, argument("FOLDER", "The night's photon tables and raw files.")],
    output: Annotated[Path, option("--output -o", "LOG.csv", "The log to write.")],
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Draft a night's log from the headers of a folder's files."""
    import momos

    momos.draft_log(folder, output, overwrite=overwrite)
    console.say(f"Wrote {output}. Check its kinds, and add fibers and references.", quiet=quiet)
