"""From sources of light to a photon table."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from momos.calibration.calibration import CalibrationLike
from momos.errors import MomosError, MomosWarning
from momos.events.observation import ObservationInfo, Site
from momos.events.time_frames import TimeFrame
from momos.events.writing import segment_paths, segment_times
from momos.instrument import sections
from momos.instrument.instrument import Instrument, InstrumentLike
from momos.parallel.workers import Progress, Workers
from momos.readers.coordinates import parse_coordinates
from momos.simulation import optics, pointing, segments
from momos.simulation.calibrated import CalibratedDetector
from momos.simulation.changes import with_changes
from momos.simulation.detector import make_array
from momos.simulation.drawing import draw_bursts, exposure_key
from momos.simulation.illumination import (
    Light,
    as_sky,
    as_sources,
    designed_rates,
    illuminate,
    seen_through,
)
from momos.simulation.light_curve import as_light_curves
from momos.simulation.lines import Lines, formula_lines
from momos.simulation.measured import MeasuredPixel
from momos.simulation.truth import Truth, make_truth
from momos.sources.base import Sky, Source
from momos.storage.atomic import PathLike, atomic_outputs, check_output
from momos.storage.formats import Provenance, input_files
from momos.units import positive_value

if TYPE_CHECKING:
    from distributed import Client

MIN_EXPTIME, MAX_EXPTIME = 1e-6, 1e6
MAX_BURSTS = MAX_SWITCHES = 1e6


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
    source: object,
    output: PathLike,
    *,
    instrument: InstrumentLike = "on-blaze",
    exptime: u.Quantity = 20 * u.s,
    seed: int = 0,
    peak_rate: u.Quantity | None = None,
    sky: bool | Sky | None = None,
    light_curve: object = None,
    like: CalibrationLike | None = None,
    target: str | None = None,
    ra: u.Quantity | str | float | None = None,
    dec: u.Quantity | str | float | None = None,
    start: pointing.Start | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: "str | Client | None" = None,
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
        The atmosphere that absorbs starlight and adds airglow; True gives the default one. So does
        None, if `ra`, `dec` and the instrument's site place a star in the sky.
    light_curve : tuple, table, path-like, or a list of these, optional
        A factor on the source, but not on the sky, against time from the start: a
        ``(time, factor)`` pair, or a table or text file with those columns. The factor is linear
        between its points and constant beyond them. A list has one curve, or None, for each fiber.
    like : Calibration or path-like, optional
        Draw through this calibration's detector: its lines, gains, dead pixels and wavelengths.
        The instrument is then the calibration's, unless one of the same design is given.
    target : str, optional
        The name of the object, for the table's header.
    ra, dec : Quantity, str or float, optional
        Its ICRS place, as ``"23:19:58.4"`` and ``"-05:09:56"`` or in degrees. With the site in
        ``[telescope]``, they set the airmass and the stars' barycentric Doppler shift.
    start : str, float, datetime or Time, optional
        ISO text in UTC, or Unix seconds; 2025-01-01 00:00 by default.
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

    References
    ----------
    Kim, Bailey, López, Clay and Mazin (see :doc:`/credits`).
    :doc:`/simulation` gives the equations.

    Examples
    --------
    >>> import astropy.units as u
    >>> import momos
    >>> star = momos.sources.blackbody(4000 * u.K, magnitude=14)
    >>> momos.simulate(star, "star.h5", exptime=5 * u.s, sky=True).truth.counts.shape
    (1, 5, 2048)
    """
    workers = Workers(threads, scheduler, progress)
    inputs = input_files(source=source, sky=sky, light_curve=light_curve, like=like)
    calibrated = None if like is None else CalibratedDetector.open(like, instrument)
    instrument = calibrated.instrument if calibrated else Instrument.load(instrument)
    inputs |= input_files(instrument=[instrument, instrument.filters])
    seconds = _checked_exptime(exptime, instrument)
    seed = sections.integer(0, 2**63 - 1)(seed, "seed")
    peak = None if peak_rate is None else _per_second(peak_rate)
    begins = segments.UNIX_START if start is None else pointing.unix_seconds(start)
    name = sections.optional(sections.text)(target, "`target`")
    east, north = parse_coordinates(ra, dec)
    seen = ObservationInfo(name, east, north, begins, begins + seconds, Site.of(instrument))

    overrun = instrument.faults.overrun.to_value("s")
    times = segment_times(seconds, overrun)
    paths = segment_paths(Path(output).expanduser(), len(times))
    protected = [name for names in inputs.values() for name in names]
    protected += [line.file for line in instrument.faults.measured_lines]
    for path in paths:
        check_output(path, overwrite=overwrite, inputs=protected)

    fibers = instrument.spectrograph.fibers
    curves = as_light_curves(light_curve, fibers, seconds + overrun)
    sources = as_sources(source, fibers)
    curves = with_changes(curves, sources, TimeFrame(seen, begins, seconds + overrun))
    sources, air = _as_seen(sources, sky, seen)
    rates = calibrated.rates if calibrated else designed_rates(instrument)
    lights = illuminate(seen_through(sources, air), air, curves, instrument, peak, rates)
    lines = _lines(instrument, lights, calibrated)
    key = exposure_key(
        seed, instrument.detector.seed, seconds, lights, None if start is None else begins
    )
    bursts = draw_bursts(instrument, seconds + overrun, key)
    provenance = Provenance(inputs, _options(lights, seconds, seed, peak, air is not None))
    shared = instrument, lights, lines, key, bursts, provenance, begins, seconds, seen.attributes()
    parts = [segments.Segment(*shared, *span) for span in times]
    expected = sum(part.expected_rows() for part in parts)
    segments.check_size(expected, paths[0])

    with atomic_outputs(paths, overwrite=overwrite) as temporaries:
        photons = segments.write_segments(parts, temporaries, expected, workers)
    truth = make_truth(instrument, lights, lines, bursts, 0, seconds, seconds)
    return Simulation(tuple(paths), photons, truth)


def _as_seen(
    sources: list[Source], sky: bool | Sky | None, seen: ObservationInfo
) -> tuple[list[Source], Source | None]:
    """Return the sources and the sky as the pointing makes them."""
    if seen.ra is None or not any(map(pointing.is_celestial, sources)):
        return sources, as_sky(sky)
    if seen.site is None:
        warnings.warn(
            "The instrument has no site, so `ra` and `dec` are only recorded, and set neither "
            "airmass nor Doppler shift. Give telescope.latitude and telescope.longitude.",
            MomosWarning,
            stacklevel=3,
        )
        return sources, as_sky(sky)
    if sky is None:
        sky = next((source for source in sources if isinstance(source, Sky)), True)
    air = as_sky(sky)
    return pointing.doppler_shifted(sources, seen), air and pointing.sky_toward(air, seen)


def _lines(
    instrument: Instrument, lights: Sequence[Light], calibrated: CalibratedDetector | None
) -> list[Lines]:
    """Return each fiber's lines: a calibration's, those of measured files, or the formula's."""
    make = (
        MeasuredPixel.read(instrument).lines if instrument.faults.measured_lines else formula_lines
    )
    lines = []
    for fiber, light in enumerate(lights):
        if light.laser_nm is not None:
            wave = np.full(light.steady.shape, light.laser_nm)
        elif calibrated:
            wave = calibrated.wavelengths(fiber)
        else:
            wave = optics.true_wavelengths(instrument, fiber)
        if calibrated:
            lines.append(calibrated.lines(fiber, wave))
        else:
            lines.append(make(instrument, make_array(instrument, fiber), wave))
    return lines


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
    if (spell := instrument.faults.hot_switch_time) is not None:
        fibers, _, pixels = instrument.shape
        switches = fibers * pixels * instrument.faults.hot_fraction * seconds / spell.to_value("s")
        if switches > MAX_SWITCHES:
            raise MomosError(
                f"Hot pixels would switch {switches:.2g} times; the limit is {MAX_SWITCHES:g}. "
                "Shorten the exposure, or raise faults.hot_switch_time."
            )
    return seconds


def _per_second(rate: u.Quantity) -> float:
    """Take a rate in 1/s or Hz, or in counts or photons a second."""
    for counted in (u.count, u.photon):
        if isinstance(rate, u.Quantity) and rate.unit.is_equivalent(counted / u.s):
            rate = rate / counted
    return positive_value(rate, u.Hz, "peak_rate")


def _options(
    lights: Sequence[Light], exptime: float, seed: int, peak_rate: float | None, on_sky: bool
) -> dict[str, object]:
    return {
        "sources": [light.description for light in lights],
        "exptime": exptime,
        "seed": seed,
        "peak_rate": peak_rate,
        "rescaled_by": [None if light.is_lamp else light.scale for light in lights],
        "on_sky": on_sky,
        "light_curve": [light.curve is not None for light in lights],
    }
