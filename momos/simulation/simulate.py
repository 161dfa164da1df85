"""From sources of light to a photon table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u

from momos.errors import MomosError
from momos.instrument import sections
from momos.instrument.instrument import Instrument, InstrumentLike
from momos.parallel.workers import Progress, Workers
from momos.simulation import segments
from momos.simulation.drawing import draw_bursts, exposure_key
from momos.simulation.illumination import Light, as_sky, as_sources, illuminate
from momos.simulation.light_curve import as_light_curves
from momos.simulation.truth import Truth, make_truth
from momos.storage.atomic import PathLike, atomic_outputs, check_output
from momos.storage.formats import Provenance
from momos.units import positive_value

MIN_EXPTIME, MAX_EXPTIME = 1e-6, 1e6
MAX_BURSTS = 1e6


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated exposure, which stands in for its file or files in any function of momos.

    Attributes
    ----------
    paths : tuple of pathlib.Path
        The photon tables in order of time: one, unless the exposure is longer than 4294 s.
    photons : int
        The rows in all of them.
    truth : Truth
        What a perfect reduction would find.
    """

    paths: tuple[Path, ...]
    photons: int
    truth: Truth

    def __fspath__(self) -> str:
        if len(self.paths) > 1:
            raise MomosError(f"This exposure is {len(self.paths)} files, not one. Use its .paths.")
        return os.fspath(self.paths[0])


def simulate(
    source: Any,
    output: PathLike,
    *,
    instrument: InstrumentLike = "on-blaze",
    exptime: u.Quantity = 20 * u.s,
    seed: int = 0,
    peak_rate: u.Quantity | None = None,
    sky: Any = None,
    light_curve: Any = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Simulation:
    """Simulate an exposure photon by photon, and write it as a photon table.

    Parameters
    ----------
    source : Source, str, path-like, spectrum, or a list of these
        One source for all fibers, or one for each: a source of `momos.sources`, its name, a
        spectrum file, or a specutils or synphot object.
    output : path-like
        The HDF5 file. An exposure longer than 4294 s becomes files of an hour each, named as
        ``night_000.h5``, ``night_001.h5`` for ``night.h5``.
    instrument : Instrument, str or path-like
        A preset or an instrument file, with any faults.
    exptime : Quantity
        The exposure time.
    seed : int
        With the same inputs, a seed gives the same file. The detector has a seed of its own.
    peak_rate : Quantity, optional
        Photons a second in the brightest pixel, as ``500 / u.s``. By default lamps are scaled to
        1000 a second, and stars keep their true brightness.
    sky : bool or Sky, optional
        The atmosphere that absorbs starlight and adds airglow; True gives the default one.
    light_curve : tuple, table, path-like, or a list of these, optional
        A factor on the source, but not on the sky, against time from the start: a
        ``(time, factor)`` pair, or a table or text file with those columns. The factor is linear
        between its points and constant beyond them. A list has one curve, or None, for each fiber.
    overwrite : bool
        Whether to replace existing files.
    threads : int, optional
        Threads to use; by default one for each core.
    scheduler : str or distributed.Client, optional
        A Dask cluster that draws the photons.
    progress : callable, optional
        Called as ``progress(step, done, total)``.

    Returns
    -------
    Simulation

    Warns
    -----
    MomosWarning
        If a star is too bright for the detector.
    """
    workers = Workers(threads, scheduler, progress)
    files = {"source": source, "instrument": instrument, "light_curve": light_curve}
    inputs = {role: names for role, given in files.items() if (names := _file_names(given))}
    instrument = Instrument.load(instrument)
    seconds = _checked_exptime(exptime, instrument)
    seed = sections.integer(0, 2**63 - 1)(seed, "seed")
    peak = None if peak_rate is None else _per_second(peak_rate)

    times = segments.segment_times(seconds)
    paths = segments.segment_paths(Path(output).expanduser(), len(times))
    protected = [*instrument.filters, *(name for names in inputs.values() for name in names)]
    for path in paths:
        check_output(path, overwrite=overwrite, inputs=protected)

    fibers, sky = instrument.spectrograph.fibers, as_sky(sky)
    curves = as_light_curves(light_curve, fibers, seconds)
    lights = illuminate(as_sources(source, fibers, sky), sky, curves, instrument, peak)
    key = exposure_key(seed, instrument.detector.seed, seconds, lights)
    bursts = draw_bursts(instrument, seconds, key)
    provenance = Provenance(inputs, _options(lights, seconds, seed, peak, sky is not None))
    parts = [segments.Segment(instrument, lights, key, bursts, provenance, *span) for span in times]
    expected = sum(part.expected_rows() for part in parts)
    segments.check_size(expected, paths[0])

    with atomic_outputs(paths, overwrite=overwrite) as temporaries:
        photons = segments.write_segments(parts, temporaries, expected, workers)
    return Simulation(tuple(paths), photons, make_truth(instrument, lights, bursts, 0, seconds))


def _checked_exptime(exptime: u.Quantity, instrument: Instrument) -> float:
    seconds = positive_value(exptime, u.s, "exptime")
    if not MIN_EXPTIME <= seconds <= MAX_EXPTIME:
        raise MomosError(
            f"exptime must be from {MIN_EXPTIME:g} to {MAX_EXPTIME:g} s, not {seconds:g} s."
        )
    bursts = seconds * instrument.faults.cosmic_ray_rate.to_value("Hz")
    if bursts > MAX_BURSTS:
        raise MomosError(
            f"The exposure would hold {bursts:.2g} cosmic-ray bursts; the limit is {MAX_BURSTS:g}. "
            "Shorten it, or lower faults.cosmic_ray_rate."
        )
    return seconds


def _per_second(rate: Any) -> float:
    """Take a rate in 1/s or Hz, or in counts or photons a second."""
    for counted in (u.count, u.photon):
        if isinstance(rate, u.Quantity) and rate.unit.is_equivalent(counted / u.s):
            rate = rate / counted
    return positive_value(rate, u.Hz, "peak_rate")


def _file_names(given: Any) -> list[str]:
    items = given if isinstance(given, list | tuple) else [given]
    names = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    return [name for name in names if os.path.isfile(os.path.expanduser(name))]


def _options(
    lights: Sequence[Light], exptime: float, seed: int, peak_rate: float | None, on_sky: bool
) -> dict[str, Any]:
    return {
        "sources": [light.description for light in lights],
        "exptime": exptime,
        "seed": seed,
        "peak_rate": peak_rate,
        "rescaled_by": [None if light.is_lamp else light.scale for light in lights],
        "on_sky": on_sky,
        "light_curve": [light.curve is not None for light in lights],
    }
