"""``momos convert``."""

from pathlib import Path
from typing import Annotated

from momos.cli import console, options
from momos.cli.options import argument, option
from momos.cli.parsing import quantity


def convert(
    raw: Annotated[
        list[Path],
        argument("RAW...", "Gen2 .bin files, Gen3 .npy files or photon tables, or their folder."),
    ],
    output: Annotated[
        Path, option("--output -o", "FILE.h5", "The photon table to write; with --to, a folder.")
    ],
    beam_map: Annotated[
        Path | None, option("--beam-map", "FILE", "Rows of resID, flag, x and y. Gen2 needs one.")
    ] = None,
    start: Annotated[
        str | None,
        option("--start", "TIME", "Of the span, as ISO UTC or Unix seconds. It dates Gen3 files."),
    ] = None,
    exptime: Annotated[
        str | None, option("--exptime", "SECONDS", "Of the span; by default to the last photon.")
    ] = None,
    instrument: Annotated[
        str | None, option("--instrument", "NAME|FILE", "For the table to carry.")
    ] = None,
    add_baseline: Annotated[
        bool, option("--add-baseline", None, "To Gen2 phases, as the MKID Pipeline does.")
    ] = False,
    to: Annotated[
        str | None, option("--to", "gen2|gen3", "Write that readout's files instead of a table.")
    ] = None,
    overwrite: options.Overwrite = False,
    threads: options.Threads = None,
    quiet: options.Quiet = False,
) -> None:
    """Turn a readout's raw files into a photon table, or a table into raw files."""
    import momos
    from momos.events.readouts.convert import COUNTED
    from momos.events.readouts.source import iso_time

    with console.progress_bars(quiet) as progress:
        result = momos.convert(
            raw,
            output,
            beam_map=beam_map,
            start=start,
            exptime=quantity(exptime, "s"),
            instrument=instrument,
            add_baseline=add_baseline,
            to=to,
            overwrite=overwrite,
            threads=threads,
            progress=progress,
        )
    names = f"{len(result.paths)} file(s) in {output}" if to else ", ".join(map(str, result.paths))
    facts: list[console.Fact] = [
        ("start", f"{iso_time(result.start)} UTC"),
        ("exposure", f"{result.exptime:.9g}"),
        ("live time", f"{result.live_time:.9g}"),
        *(("counted", f"{n:,} {COUNTED[name]}") for name, n in result.counts.items() if n),
    ]
    console.say(f"Wrote {names}: {result.photons:,} photons.", quiet=quiet)
    console.say(console.facts_text(facts), quiet=quiet)
