"""Following a folder as files appear in it. This needs both the reduction and the plots."""

import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from momos.calibration.calibration import CalibrationLike, as_calibration
from momos.errors import MomosError, MomosWarning
from momos.events.exposure import Exposure, open_exposure
from momos.events.readouts.arrivals import Arrivals
from momos.events.readouts.convert import by_numbers, convert
from momos.events.readouts.gen2 import Gen2Source
from momos.events.readouts.tables import TableSource
from momos.instrument.sections import MAX_PIXELS
from momos.parallel.workers import Workers
from momos.readers.beam_maps import read_beam_map
from momos.reduction.products import Products
from momos.reduction.recipe import Recipe
from momos.reduction.request import RelativeFlat, Request
from momos.reduction.running_sum import RunningSum
from momos.response.sorting import check_method
from momos.spectra import files
from momos.spectra.extraction import Extraction, check_fiber
from momos.spectra.merging import Merged, Rebinning, merge
from momos.storage.atomic import PathLike, atomic_output, check_output
from momos.storage.formats import check_suffix, input_files
from momos.units import positive_value

if TYPE_CHECKING:
    from momos.spectra.spectra import Spectra

#: Seconds between two looks at the folder, for which a file must also hold still.
POLL = 0.2


def follow(
    folder: PathLike,
    calibration: CalibrationLike,
    *,
    until_snr: float | None = None,
    until_idle: u.Quantity | None = None,
    on_update: "Callable[[Spectra, float], object] | None" = None,
    beam_map: PathLike | None = None,
    fiber: int = 0,
    resolving_power: float | None = None,
    method: str = "likelihood",
    reject_bursts: bool = True,
    track_gain: bool = True,
    check_live_time: bool = True,
    recipe: Recipe | None = None,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
) -> "Spectra":
    """Keep a spectrum up to date as photon tables or raw files appear in a folder.

    Each update reads only the new files. When a condition is met, or on `KeyboardInterrupt`, all
    the files are extracted once as one exposure. See :doc:`/following`.

    Parameters
    ----------
    folder : path-like
        Where the files of one target appear. Those that are there already count too.
    calibration : Calibration or path-like
        What `momos.calibrate` made for this detector.
    until_snr : float, optional
        End when the median S/N of the merged spectrum's bins reaches this.
    until_idle : Quantity, optional
        End when no file has appeared or changed for this long.
    on_update : callable, optional
        Called as ``on_update(spectra, snr)`` after each update. It returns True to end.
    beam_map : path-like, optional
        For raw files, as in `momos.convert`.
    fiber : int
        The fiber whose S/N is measured and drawn.
    resolving_power : float, optional
        Rebin the merged spectra to this, and measure the S/N in those bins.
    method, reject_bursts, track_gain, check_live_time, recipe : optional
        As in `momos.extract`.
    output, plot : path-like, optional
        A FITS file and a picture, each replaced whole at every update.
    overwrite : bool
        Whether they may replace files that exist at the start.
    threads : int, optional
        Threads to use; by default one for each core.

    Returns
    -------
    Spectra
        What `momos.extract` gives for the same files.
    """
    from momos.spectra.spectra import Spectra

    check_method(method)
    steps, binning, workers = recipe or Recipe(), Rebinning(resolving_power), Workers(threads)
    inputs = [calibration, beam_map, *steps.inputs]
    path = None if output is None else check_output(output, overwrite=overwrite, inputs=inputs)
    check_suffix(path, "fits")
    picture = None if plot is None else check_output(plot, overwrite=overwrite, inputs=inputs)

    def products(tables: object) -> Products:
        request = Request.open(
            tables,
            calibration,
            method=method,
            reject_bursts=reject_bursts,
            track_gain=track_gain,
            check_live_time=check_live_time,
            workers=workers,
        )
        return Products(request, steps, binning, fiber, None, None, overwrite=True)

    def tell(spectra: Extraction, snr: float) -> object:
        return on_update and on_update(Spectra(spectra), snr)

    plan = Plan(fiber, until_snr, until_idle, beam_map, path, None, picture, threads)
    follower = Follower(Path(folder).expanduser(), calibration, products, plan)
    with follower.run(tell) as final:
        spectra = steps.prepare(final.request)(final.request.extraction())
        if path:
            files.write_extraction(spectra, path, binning=binning, overwrite=True)
        follower.draw(spectra, final.binning)
    return Spectra(spectra)


@dataclass(frozen=True)
class Plan:
    """When to stop following, and which files to keep up to date. See `follow`."""

    fiber: int
    until_snr: float | None
    until_idle: u.Quantity | None
    beam_map: PathLike | None
    spectrum: Path | None
    merged: Path | None
    plot: Path | None
    threads: int | None


class Follower:
    """Follows one folder. `products` opens photon tables with the user's options.

    Attributes
    ----------
    stop : threading.Event
        Set this, from any thread or a signal's handler, to end the following.
    """

    def __init__(
        self,
        folder: Path,
        calibration: CalibrationLike,
        products: Callable[[object], Products],
        plan: Plan,
    ) -> None:
        self._arrivals, self._products, self._plan = Arrivals(folder), products, plan
        self._instrument = as_calibration(calibration).instrument
        check_fiber(plan.fiber, self._instrument.shape[0])
        idle = plan.until_idle
        self._idle = np.inf if idle is None else positive_value(idle, "s", "until_idle")
        if plan.until_snr is not None and not 0 < plan.until_snr < np.inf:
            raise MomosError(f"`until_snr` must be a positive number, not {plan.until_snr}.")
        if plan.beam_map is not None:
            shape = self._instrument.shape[::-2]
            read_beam_map(Path(plan.beam_map).expanduser(), shape, MAX_PIXELS)
        if plan.plot is not None:
            from momos.plots.figures import picture_format

            self._format = picture_format(plan.plot)
        self.stop = threading.Event()
        self._sum = RunningSum(self._extract, self._arrivals.in_step)
        self._opened: tuple[Products, Callable[[Extraction], Extraction]] | None = None
        self._history: list[tuple[float, float]] = []
        self._warned: set[str] = set()

    @contextmanager
    def run(self, tell: Callable[[Extraction, float], object]) -> Iterator[Products]:
        """Follow until it is time to stop, then yield all the whole files, opened as one exposure.

        `tell` is given each update's spectra and S/N, and returns True to stop.
        """
        # A night's table may not fit in the system's temporary folder.
        output = self._plan.spectrum or self._plan.merged
        with TemporaryDirectory(prefix=".momos-", dir=output and output.parent) as scratch:
            self._scratch = Path(scratch)
            with suppress(KeyboardInterrupt):
                self._follow(tell)
            self._arrivals.look()
            time.sleep(POLL)
            paths = sorted(self._arrivals.look(), key=by_numbers)
            self._arrivals.warn_of_unfinished()
            if not paths:
                raise MomosError(
                    f"No whole photon table or raw file appeared in {self._arrivals.folder}. "
                    "Check that the readout writes there."
                )
            final = self._products(self._tables(paths))
            yield replace(final, request=self._named(final.request, paths))

    def draw(self, spectra: Extraction, binning: Rebinning, note: str = "") -> float:
        """Return the S/N of some spectra, and replace the picture if there is one."""
        merged = merge(spectra, self._plan.fiber)
        # Bins that are made to reach an S/N would always show it.
        snr = median_snr(merged if binning.snr else binning.apply(merged))
        earlier = [point for point in self._history if point[0] < spectra.exposure]
        self._history = [*earlier, (spectra.exposure, snr)]
        if self._plan.plot:
            from momos.plots import following, style

            name = style.shorten(spectra.observation.object or self._arrivals.folder.name)
            title = f"{name}: median S/N {snr:.1f} in {spectra.exposure:.6g} s{note}"
            shown = binning.apply(merged)
            figure = following.draw(shown, self._history, self._plan.until_snr, title)
            with atomic_output(self._plan.plot, overwrite=True) as temporary:
                figure.savefig(temporary, format=self._format)
        return snr

    def _follow(self, tell: Callable[[Extraction, float], object]) -> None:
        changed = time.monotonic()
        while not self.stop.is_set():
            before, looked = self._arrivals.stamps, time.monotonic()
            whole = self._arrivals.look(still=POLL)
            if self._arrivals.stamps != before:
                changed = looked
            elif looked - changed >= self._idle:
                return
            spectra = self._sum.update(whole, self._arrivals.stamps)
            update = self._publish(spectra) if spectra else None
            if update and (tell(*update) or update[1] >= (self._plan.until_snr or np.inf)):
                return
            time.sleep(max(looked + POLL - time.monotonic(), 0))

    def _publish(self, spectra: Extraction) -> tuple[Extraction, float] | None:
        assert self._opened is not None
        (products, take_steps), plan, read = self._opened, self._plan, self._sum.files
        provenance = self._named(products.request, read).provenance
        spectra = replace(spectra, provenance=provenance)
        with self._forbearing("The spectrum is not updated yet."):
            spectra = take_steps(spectra).with_step("live", f"provisional, {len(read)} file(s)")
            binning = products.binning
            if plan.spectrum:
                files.write_extraction(spectra, plan.spectrum, binning=binning, overwrite=True)
            if plan.merged:
                files.write_plain(
                    spectra, plan.merged, fiber=plan.fiber, binning=binning, overwrite=True
                )
            return spectra, self.draw(spectra, binning, ", so far")
        return None

    def _extract(self, paths: list[Path]) -> tuple[Extraction | None, float]:
        """Return the spectra of some files by themselves, and their photons a pixel."""
        if self._arrivals.kind is Gen2Source and self._plan.beam_map is None:
            raise MomosError("Gen2 files need the array's beam map. Give it with `beam_map`.")
        exposure, spectra = None, None
        failure = f"{paths[0]} is not in the live spectrum yet."
        with self._forbearing(failure):
            # The ends of a few raw files look like losses, and the last run tells of true ones.
            with warnings.catch_warnings(action="ignore", category=MomosWarning):
                tables = self._tables(paths)
            exposure = _without_extra_second(open_exposure(tables))
        if exposure is None:
            return None, 0
        if self._opened is None:
            products = self._products(exposure)
            flat = RelativeFlat(products.request.calibration).at()
            products = replace(products, request=replace(products.request, flat=flat))
            self._opened = products, products.recipe.prepare(products.request)
        request = self._opened[0].request
        with self._forbearing(failure):
            if self._arrivals.kind is not TableSource:
                warnings.filterwarnings("ignore", ".*stopped recording", MomosWarning)
            spectra = request.for_tables(exposure).extraction()
        return spectra, exposure.rows / request.calibration.resids.size

    def _tables(self, paths: list[Path]) -> Sequence[Path]:
        if self._arrivals.kind is TableSource:
            return paths
        return convert(
            paths,
            self._scratch / f"{self._arrivals.folder.resolve().name}.h5",
            beam_map=self._plan.beam_map,
            instrument=self._instrument,
            overwrite=True,
            threads=self._plan.threads,
        ).paths

    def _named(self, request: Request, paths: Sequence[Path]) -> Request:
        """Return a request that names the files followed, and not a table made of them."""
        inputs = {**request.provenance.inputs, "target": [str(path) for path in paths]}
        if self._arrivals.kind is not TableSource:
            inputs |= {"target": [str(self._arrivals.folder)]}
            inputs |= input_files(beam_map=self._plan.beam_map)
        return replace(request, provenance=replace(request.provenance, inputs=inputs))

    @contextmanager
    def _forbearing(self, outcome: str) -> Iterator[None]:
        """Turn a refusal into a warning, and give each kind of warning once, not for each file."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MomosWarning)
            try:
                yield
            except MomosError as error:
                warnings.warn(f"{outcome} {error}", MomosWarning, stacklevel=1)
        for each in caught:
            kind = re.sub(r"\S*[\d/\\]\S*|\(and \d+ more\)|\W", "", str(each.message))
            if kind not in self._warned:
                self._warned.add(kind)
                warnings.warn(each.message, stacklevel=1)


def median_snr(merged: Merged) -> float:
    """Return the median S/N of a spectrum's usable bins, or zero if it has none."""
    usable = (merged.quality == 0) & (merged.variance > 0)
    ratios = merged.flux[usable] / np.sqrt(merged.variance[usable])
    return float(np.median(ratios)) if ratios.size else 0.0


def _without_extra_second(exposure: Exposure) -> Exposure:
    """Leave out the second that the last of the MKID Pipeline's tables shares with the next."""
    *others, last = exposure.tables
    return replace(
        exposure, tables=(*others, last.until(last.exptime - 1) if last.extra_second else last)
    )
