"""Histograms of pulse height for every pixel of an exposure, over its good times."""

import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.events.activity import Timeline
from momos.events.cuts import CutRows
from momos.events.exposure import Exposure
from momos.events.fault_search import find_lost_time
from momos.events.good_times import GoodTimes
from momos.events.grid import MAX_HISTOGRAM_CELLS, HeightGrid, TimeBins
from momos.events.heights import UNCORRECTED, HeightCorrection
from momos.events.lost_time import Coverage, LostTime
from momos.events.passes import TableCounter, TableScan
from momos.events.periodic_light import without_periodic
from momos.events.rows import UINT32_MAX
from momos.events.table import LATE_TICKS, TICKS_PER_SECOND, PhotonTable
from momos.events.tally import (
    BinLayout,
    Counters,
)
from momos.events.thinning import PhotonSample, Thinning
from momos.events.timing import TimeRange, Window, check_clock, select_windows
from momos.parallel.workers import Workers


@dataclass(frozen=True)
class Histograms:
    """The photons of an exposure, counted.

    Attributes
    ----------
    counts : ndarray of int64
        Photons by (fiber, pixel, bin of height).
    total : ndarray of int64
        Every kept trigger by (fiber, pixel), with those that are off the grid or NaN.
    exptime, live_time : float
        Seconds observed in the time range, and what is left without bursts and the array's gaps.
    good_times : GoodTimes
        When the array and each pixel were live.
    coverage : Coverage
        The shares of `live_time`, and of the light in it, that each pixel caught.
    kept : Exposure
        The tables without repeated rows and those in lost time. Bursts are still in them.
    bursts : ndarray
        The start and end in seconds of each burst taken out, (n, 2).
    nan_rows, unknown_rows : int
        Rows whose phase is not finite, and rows whose resID is no pixel's.
    live_spans : ndarray
        The (n, 2) seconds that `live_time` is the sum of. Those of different tables may overlap.
    series : ndarray of uint32, optional
        Photons by (time, fiber, class, pixel), if there were time bins.
    series_live_time : ndarray, optional
        The live time of each time bin.
    sample : PhotonSample, optional
        Some of the photons, with their times.
    """

    counts: np.ndarray
    total: np.ndarray
    exptime: float
    live_time: float
    good_times: GoodTimes
    coverage: Coverage
    kept: Exposure
    bursts: np.ndarray
    nan_rows: int
    unknown_rows: int
    live_spans: np.ndarray
    series: np.ndarray | None = None
    series_live_time: np.ndarray | None = None
    sample: PhotonSample | None = None

    @property
    def pixel_live_time(self) -> np.ndarray:
        """The seconds in which each (fiber, pixel) gathered its `counts`."""
        return self.live_time * self.coverage.time


def histogram(
    exposure: Exposure,
    resids: np.ndarray,
    grid: HeightGrid,
    *,
    time_range: TimeRange | None = None,
    reject_bursts: bool = True,
    check_live_time: bool = True,
    line_sigma: float = 1.0,
    time_bins: TimeBins | None = None,
    correction: HeightCorrection = UNCORRECTED,
    workers: Workers | None = None,
) -> Histograms:
    """Count an exposure's photons by pixel and pulse height.

    The tables are read once. Blocks that hold a burst or lost time are read again, to take those
    photons out. If rows are there twice, everything is counted again without the copies.

    Parameters
    ----------
    exposure : Exposure
        The photon tables.
    resids : ndarray
        The resID of each (fiber, pixel).
    grid : HeightGrid
        The bins of height.
    time_range : (float, float), optional
        Count from the first of these seconds after the exposure's start, until the second.
    reject_bursts : bool
        Whether to take out cosmic-ray bursts.
    check_live_time : bool
        Whether to search for the times in which pixels were silent or hot.
    line_sigma : float
        The σ of an unresolved line in pixels. What is much sharper cannot be light.
    time_bins : TimeBins, optional
        Also count a series in time.
    correction : HeightCorrection, optional
        What to undo in each height before it is binned.
    workers : Workers, optional
        Where the work runs. The result does not depend on it.
    """
    windows = select_windows(exposure, time_range)
    resids = np.ascontiguousarray(resids, np.uint32)
    timeline = Timeline.of(windows, resids.size)
    binning = BinLayout(resids, grid, time_bins, correction, Thinning.of(windows), timeline)
    _check_binning(exposure, binning)
    counter = TableCounter(binning, workers or Workers(), exposure)
    surveys = counter.survey(windows, reject_bursts)
    if any(survey.repeats for survey in surveys):
        counter = TableCounter(binning, workers or Workers(), exposure)
        windows = [_without_repeats(survey) for survey in surveys]
        surveys = counter.survey(windows, reject_bursts)
    counter.take_out_bursts(surveys)
    bursts, sigma = [survey.bursts for survey in surveys], line_sigma if check_live_time else None
    lost = find_lost_time(counter.tally.activity, windows, bursts, resids, sigma)
    if time_bins is not None and time_bins.fold:
        lost = without_periodic(lost, time_bins.fold, resids.shape)
    _check_rows(exposure, surveys, lost)
    lost.warn(exposure.name, resids.shape)
    counter.take_out_faults(surveys, lost.table_faults)
    return _collect(exposure, binning, counter.tally, surveys, lost)


def _without_repeats(survey: TableScan) -> Window:
    window, repeats = survey.window, survey.repeats
    if repeats is None:
        return window
    first, last = (round(tick / TICKS_PER_SECOND, 3) for tick in (repeats.first, repeats.last))
    _warn(
        f"{repeats.rows:,} of the {window.table.rows:,} rows in {window.table.path}, from "
        f"{first:g} s to {last:g} s, are copies of others, as when a raw file is read twice. "
        "Each photon is counted once."
    )
    return dataclasses.replace(window, table=window.table.without(repeats))


def _kept(exposure: Exposure, resids: np.ndarray, lost: LostTime) -> Exposure:
    tables = {}
    for window, faults in zip(lost.windows, lost.table_faults, strict=True):
        cuts, table = faults.for_kernel(window), window.table
        is_cut = len(cuts.common) or len(cuts.own)
        tables[table.location] = table.without(CutRows(cuts, resids)) if is_cut else table
    kept = tuple(tables.get(table.location, table) for table in exposure.tables)
    return dataclasses.replace(exposure, tables=kept)


def _check_binning(exposure: Exposure, binning: BinLayout) -> None:
    shape = (*binning.resids.shape, binning.grid.bins)
    if binning.resids.size * binning.grid.bins > MAX_HISTOGRAM_CELLS:
        raise MomosError(
            f"Histograms of {binning.resids.size:,} pixels in {binning.grid.bins:,} bins are past "
            f"the limit of {MAX_HISTOGRAM_CELLS:,} counters. Reduce fewer fibers at a time."
        )
    if binning.time_bins is not None:
        if binning.time_bins.classes.shape != shape:
            raise ValueError(f"The time bins' classes must have the shape {shape}.")
        for table in exposure.tables:
            check_clock(table)


def _check_rows(exposure: Exposure, surveys: list[TableScan], lost: LostTime) -> None:
    notes = np.concatenate([survey.notes for survey in surveys])
    rows = sum(survey.window.table.rows for survey in surveys)
    unknown, weighted = int(notes["unknown"].sum()), int(notes["weighted"].sum())
    if unknown and unknown == rows:
        raise MomosError(
            f"No resID in {exposure.name} belongs to a known pixel. It may come from another "
            "detector; check the calibration, the beam map or `resids`."
        )
    if unknown:
        _warn(
            f"{unknown:,} of the {rows:,} rows in {exposure.name} have an unknown resID, and are "
            "left out. If that is many, check the beam map or `resids`."
        )
    if weighted:
        _warn(
            f"{weighted:,} rows in {exposure.name} have a weight other than 1. Weights are "
            "ignored: each row counts as one photon."
        )
    for number, survey in enumerate(surveys):
        if len(survey.notes):
            last = int(survey.notes["last"].max())
            _check_times(survey.window.table, last, lost.explains_end(number))


def _check_times(table: PhotonTable, last: int, end_explained: bool) -> None:
    seconds = f"{last / TICKS_PER_SECOND:g} s"
    if table.wraps:
        _warn(
            f"{table.path} lasts longer than its 32-bit clock, so bursts and lost time cannot be "
            "found in it."
        )
    elif last > table.ticks + LATE_TICKS:
        _warn(
            f"{table.path} has photons as late as {seconds}, after its EXPTIME of "
            f"{table.exptime:g} s. They are counted at the end of the exposure."
        )
    elif end_explained:
        return
    # By chance, a gap of 30 mean intervals has odds of 1e-13. Our own EXPTIME needs no check.
    elif table.instrument is None and last < table.ticks * (0.95 - 30 / table.rows):
        _warn(
            f"The photons in {table.path} stop at {seconds}, but its EXPTIME is "
            f"{table.exptime:g} s. If the exposure was cut short, or its times are not in "
            "microseconds, rates and the dead-time correction will be too low."
        )


def _collect(
    exposure: Exposure,
    binning: BinLayout,
    tally: Counters,
    surveys: list[TableScan],
    lost: LostTime,
) -> Histograms:
    counts = tally.counts.reshape(*binning.resids.shape, -1)
    bursts = np.concatenate([survey.window.seconds(survey.bursts) for survey in surveys])
    pairs = zip(lost.windows, lost.table_cuts, strict=True)
    live = [(w, np.r_[w.first, cuts.common.ravel(), w.stop].reshape(-1, 2)) for w, cuts in pairs]
    result = Histograms(
        counts=counts,
        total=counts.sum(axis=-1) + tally.strays.sum(axis=-1).reshape(binning.resids.shape),
        exptime=sum(window.stop - window.first for window in lost.windows) / TICKS_PER_SECOND,
        live_time=sum(int(np.diff(ticks).sum()) / TICKS_PER_SECOND for _, ticks in live),
        live_spans=np.concatenate([window.seconds(ticks) for window, ticks in live]),
        good_times=lost.good_times(binning.resids.shape[1]),
        coverage=lost.coverage(tally.activity),
        kept=_kept(exposure, binning.resids, lost),
        bursts=bursts[np.argsort(bursts[:, 0], kind="stable")],
        nan_rows=int(tally.strays[:, 1].sum()),
        unknown_rows=sum(int(survey.notes["unknown"].sum()) for survey in surveys),
        sample=binning.thinning.sample(tally.sample, [s.window for s in surveys], counts.shape[-1]),
    )
    if result.nan_rows and result.nan_rows == result.total.sum():
        raise MomosError(
            f"The phases in {exposure.name} are all NaN or infinite. Check the program that "
            "wrote it."
        )
    if result.nan_rows:
        _warn(
            f"{result.nan_rows:,} rows in {exposure.name} have a phase that is NaN or infinite, "
            "and are left out."
        )
    if binning.time_bins is None:
        return result
    if result.total.max() > UINT32_MAX:
        raise MomosError(
            f"A pixel has over {UINT32_MAX:,} photons, more than a time series can count. "
            "Use a shorter time range."
        )
    by_bin = binning.time_bins.axis.time_in(result.live_spans)
    return dataclasses.replace(result, series=tally.series, series_live_time=by_bin)


def _warn(message: str) -> None:
    warnings.warn(message, MomosWarning, stacklevel=4)
