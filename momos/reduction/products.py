"""The files that may be made from one exposure, all checked before any is written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u

from momos.events.grid import MAX_SERIES_CELLS
from momos.reduction import tables
from momos.reduction.extract import extract_series
from momos.reduction.light_curves import light_curve
from momos.reduction.photon_lists import photon_list
from momos.reduction.recipe import Recipe
from momos.reduction.request import Request
from momos.spectra import files
from momos.spectra.extraction import Extraction, check_fiber
from momos.spectra.merging import Rebinning
from momos.storage.formats import Provenance
from momos.timing.series import band_samples

if TYPE_CHECKING:
    from astropy.table import Table


@dataclass(frozen=True)
class Products:
    """An opened exposure, and the options of all that may be made from it."""

    request: Request
    recipe: Recipe
    binning: Rebinning
    fiber: int
    time_bin: u.Quantity | None
    band: Sequence[u.Quantity] | None
    overwrite: bool

    def write(
        self,
        spectrum: Path | None,
        merged: Path | None,
        series: Path | None,
        curve: Path | None,
        photons: Path | None,
    ) -> tuple[list[str], Extraction | None]:
        """Make the files that are named. Return what to say of them, and the spectra if made."""
        reduce = self.recipe.prepare(self.request)
        self._check(series, curve, photons)
        # The list comes first, since only it knows its own limit.
        written = [self._photon_list(photons)] if photons else []
        written += [self._series(series)] if series else []
        written += [self._light_curve(curve)] if curve else []
        if not (spectrum or merged):
            return written, None
        extraction = reduce()
        return [*written, self._spectra(extraction, spectrum, merged)], extraction

    def _check(self, series: Path | None, curve: Path | None, photons: Path | None) -> None:
        calibration = self.request.calibration
        check_fiber(self.fiber, calibration.instrument.shape[0])
        for table in filter(None, [curve, photons]):
            tables.table_format(table)
        if series:
            self.request.time_edges(self.time_bin, MAX_SERIES_CELLS // calibration.quality.size)
        if curve:
            self.request.time_edges(self.time_bin)
            wavelength = calibration.wavelength.to_value("nm")
            band_samples(wavelength, calibration.quality, self.band, self.fiber)

    def _spectra(self, extraction: Extraction, spectrum: Path | None, merged: Path | None) -> str:
        how: dict[str, Any] = {"binning": self.binning, "overwrite": self.overwrite}
        if spectrum:
            files.write_extraction(extraction, spectrum, **how)
        if merged:
            files.write_plain(extraction, merged, fiber=self.fiber, **how)
        names = " and ".join(str(path) for path in (spectrum, merged) if path)
        return f"Wrote {names}:"

    def _series(self, path: Path) -> str:
        series = self._call(
            extract_series,
            time_bin=self.time_bin,
            method=self.request.method,
            scheduler=self.request.workers.scheduler,
            output=path,
            overwrite=self.overwrite,
        )
        return f"Wrote {path}: spectra in {len(series):,} time bins."

    def _light_curve(self, path: Path) -> str:
        table = self._call(light_curve, time_bin=self.time_bin, band=self.band, fiber=self.fiber)
        band = self.band and [str(end) for end in self.band]
        self._write_table(table, path, time_bin=str(self.time_bin), band=band, fiber=self.fiber)
        return f"Wrote {path}: a light curve of {len(table):,} time bins."

    def _photon_list(self, path: Path) -> str:
        table = self._call(photon_list)
        self._write_table(table, path)
        return f"Wrote {path}: {len(table):,} photons."

    def _call(self, function: Callable[..., Any], **options: object) -> Any:
        request = self.request
        return function(
            request.exposure,
            request.provenance.inputs["calibration"][0],
            time_range=None if request.time_range is None else request.time_range * u.s,
            reject_bursts=request.reject_bursts,
            track_gain=request.track_gain,
            check_live_time=request.check_live_time,
            threads=request.workers.threads,
            progress=request.workers.progress,
            **options,
        )

    def _write_table(self, table: "Table", path: Path, **options: object) -> None:
        asked = self.request.provenance
        provenance = Provenance(asked.inputs, {**asked.options, **options})
        instrument = self.request.calibration.instrument
        tables.write_table(table, path, instrument, provenance, overwrite=self.overwrite)
