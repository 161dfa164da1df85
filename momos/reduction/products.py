"""The files that may be made from one exposure, all checked before any is written."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u

from momos.events.axes import Axis
from momos.reduction import tables
from momos.reduction.light_curves import CurveMaker, check_band, curve_options
from momos.reduction.photon_lists import ListMaker, check_size
from momos.reduction.recipe import Recipe
from momos.reduction.request import Request
from momos.reduction.second_pass import gather
from momos.reduction.series import SeriesMaker
from momos.spectra import files
from momos.spectra.extraction import Extraction, check_fiber
from momos.spectra.merging import Rebinning
from momos.timing.tables import Timed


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
        """Make the files that are named. Return what to say of them, and the spectra if made.

        The photons are read once for the spectra and the series, and once more for all the rest.
        """
        request, fold = self.request, self.request.fold
        reduce = self.recipe.prepare(request)
        cube_axis, curve_axis = self._check(series, curve, photons)
        counted = request.sort(cube_axis)
        cube = SeriesMaker(request, counted, cube_axis) if cube_axis else None
        band = (
            CurveMaker(request, counted, curve_axis, self.band, self.fiber) if curve_axis else None
        )
        listed = []
        with ListMaker(request, counted, photons) if photons else nullcontext() as listing:
            gather(request, counted, [cube, band, listing])
            if photons and listing:
                listing.write(photons, overwrite=self.overwrite)
                listed.append(f"Wrote {photons}: {listing.count:,} photons.")

        written, light = [], band.result() if band else None
        if cube:
            made, counted = cube.result()
            if curve and fold:
                light = Timed(made.light_curve(self.band, fiber=self.fiber))
            if series:
                made.write(series, overwrite=self.overwrite)
                written.append(f"Wrote {series}: spectra in {self._bins(len(made))}.")
        if curve and light:
            options = curve_options(self.time_bin, self.band, self.fiber)
            tables.write_timed(light, curve, request, options, overwrite=self.overwrite)
            written.append(f"Wrote {curve}: a light curve of {self._bins(len(light.table))}.")
        written += listed
        written += [self._frame()] if fold or curve or photons else []
        if not (spectrum or merged):
            return written, None
        extraction = reduce(request.extraction(counted))
        return [*written, self._spectra(extraction, spectrum, merged)], extraction

    def _check(
        self, series: Path | None, curve: Path | None, photons: Path | None
    ) -> tuple[Axis | None, Axis | None]:
        """Return the bins to hold a spectrum for, and those to hold only a band's counts for."""
        request = self.request
        check_fiber(self.fiber, request.calibration.instrument.shape[0])
        for table in filter(None, [curve, photons]):
            tables.table_format(table)
        if photons:
            check_size(request)
        if curve:
            check_band(request, self.band, self.fiber)
        if request.fold:
            return request.axis(self.time_bin), None
        cube_axis = request.axis(self.time_bin, request.most_spectra) if series else None
        return cube_axis, request.axis(self.time_bin) if curve else None

    def _bins(self, count: int) -> str:
        return f"{count:,} {'phase' if self.request.fold else 'time'} bins"

    def _frame(self) -> str:
        frame = self.request.frame
        if frame.is_barycentric:
            return "Times are barycentric, in TDB."
        why = "" if frame.topocentric else f" Barycentric ones need {frame.seen.lacks()}."
        return f"Times are the telescope's, in UTC.{why}"

    def _spectra(self, extraction: Extraction, spectrum: Path | None, merged: Path | None) -> str:
        how: dict[str, Any] = {"binning": self.binning, "overwrite": self.overwrite}
        if spectrum:
            files.write_extraction(extraction, spectrum, **how)
        if merged:
            files.write_plain(extraction, merged, fiber=self.fiber, **how)
        names = " and ".join(str(path) for path in (spectrum, merged) if path)
        return f"Wrote {names}:"
