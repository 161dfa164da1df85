"""``momos demo``."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from momos.cli import console, options
from momos.cli.options import argument
from momos.cli.parsing import check_outputs

if TYPE_CHECKING:
    from momos.simulation.truth import Truth
    from momos.spectra.extraction import Extraction

_FILES = ("flat.h5", "lamp.h5", "target.h5", "calibration.fits", "spectrum.fits", "demo.png")
#: The array is off its design by this many pixels, which the calibration is not told.
_SHIFT = 7.3
#: Below this many photons, a sample's error is too far from Gaussian to judge by.
_LEAST_COUNTS = 25


def demo(
    folder: Annotated[Path, argument("[DIR]", "The folder for the files.")] = Path("momos-demo"),
    overwrite: options.Overwrite = False,
    threads: options.Threads = None,
    quiet: options.Quiet = False,
) -> None:
    """Simulate, calibrate and extract a star on sky, offline."""
    import astropy.units as u

    import momos
    from momos.parallel.workers import Workers
    from momos.reduction.request import Request
    from momos.spectra.files import write_extraction

    folder = folder.expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in _FILES]
    check_outputs(paths, overwrite, [])
    flat, lamp, target, calibration, spectrum, picture = paths
    instrument = momos.Instrument.load().replace({"faults.shift": _SHIFT})
    star = momos.sources.blackbody(4500 * u.K, magnitude=16.5)

    console.say("Simulating a flat, a HgAr lamp, and a V = 16.5 star on sky.", quiet=quiet)
    with console.progress_bars(quiet) as progress:
        how: dict[str, Any] = {"overwrite": overwrite, "threads": threads, "progress": progress}
        momos.simulate("flat", flat, instrument=instrument, exptime=10 * u.s, **how)
        momos.simulate("lamp", lamp, instrument=instrument, **how)
        truth = momos.simulate(
            star, target, instrument=instrument, exptime=10 * u.min, sky=True, **how
        ).truth
    console.say(f"Calibrating, without being told of a {_SHIFT:g} pixel shift.", quiet=quiet)
    with console.progress_bars(quiet) as progress:
        how["progress"] = progress
        momos.calibrate(flat, lamp, output=calibration, **how)
    console.say("Extracting the star.", quiet=quiet)
    with console.progress_bars(quiet) as progress:
        workers = Workers(threads, progress=progress)
        extraction = Request.open(target, calibration, workers=workers).extraction()
    write_extraction(extraction, spectrum, overwrite=overwrite)
    momos.plots.plot(spectrum, truth=target, output=picture, overwrite=overwrite)
    console.say("\nAgainst the truth:", quiet=quiet)
    console.say(console.facts_text(_closeness(extraction, truth)), quiet=quiet)
    console.say(f"\nThe files are in {folder}. Look at {picture}.", quiet=quiet)


def _closeness(extraction: "Extraction", truth: "Truth") -> Iterator[console.Fact]:
    import numpy as np

    bright = truth.counts > _LEAST_COUNTS
    judged = bright & (extraction.quality == 0)
    miss = ((extraction.wavelength - truth.wave) / np.gradient(truth.wave, axis=-1))[judged]
    counts, expected = extraction.counts[judged], truth.counts[judged]
    pulls = (counts - expected) / np.sqrt(extraction.variance[judged])
    yield (
        "usable",
        f"{judged.sum() / bright.sum():.1%} of samples with over {_LEAST_COUNTS} photons",
    )
    yield "wavelengths", f"within {np.sqrt(np.mean(miss**2)):.3f} pixel RMS"
    yield "photons", f"{counts.sum():,.0f} found, {expected.sum():,.0f} expected"
    yield "miss / error", f"mean {pulls.mean():+.2f}, scatter {pulls.std():.2f} (ideally 0 and 1)"
