"""A series of spectra in bins of time or of phase."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from momos.events.axes import Axis, EvenBins, Fold
from momos.events.good_times import LEAST_LIVE_SHARE
from momos.events.time_frames import TimeFrame
from momos.instrument import Instrument
from momos.quality import Quality
from momos.spectra import files
from momos.spectra.extraction import Extraction
from momos.storage.atomic import PathLike, check_output
from momos.storage.fits import image_hdu, native, open_fits, table_hdu, write_fits
from momos.timing.ephemeris import fold_keywords
from momos.timing.tables import band_samples, light_curve_table

if TYPE_CHECKING:
    from astropy.table import QTable

    from momos.spectra.spectra import Spectra

#: The most bins times pixels that are worked on at once.
_CELLS_AT_ONCE = 2**20


class Series:
    """Spectra in even bins of time or of phase, which add up to those of the whole exposure.

    `momos.extract_series` and `read` make one. ``series[i]`` is the `Spectra` of one bin, and
    ``series[i:j]`` the `Spectra` of several summed.
    """

    def __init__(
        self,
        whole: Extraction,
        axis: Axis,
        live_time: np.ndarray,
        counts: np.ndarray,
        error: np.ndarray,
        unmixing: np.ndarray | None = None,
    ) -> None:
        self._whole, self._axis, self._live_time = whole, axis, live_time
        self._counts, self._error, self._unmixing = counts, error, unmixing

    def __len__(self) -> int:
        return len(self._live_time)

    def __repr__(self) -> str:
        if self.period is not None:
            return f"<Series: {len(self)} bins of phase, folded on {self.period.value:.10g} s>"
        return f"<Series: {len(self)} bins of {np.diff(self._axis.edges)[0]:g} s>"

    def __getitem__(self, bins: int | slice) -> Spectra:
        from momos.spectra.spectra import Spectra

        if not isinstance(bins, Integral | slice):
            raise TypeError("A series is indexed by the number of a time bin, or by a slice.")
        return Spectra(self._part(np.atleast_1d(np.arange(len(self))[bins])))

    @property
    def instrument(self) -> Instrument:
        """The instrument of the calibration."""
        return self._whole.instrument

    @property
    def period(self) -> u.Quantity | None:
        """The period of a fold, at its epoch; None if the bins are of time."""
        options = self._whole.provenance.options
        return options["period"] * u.s if isinstance(self._axis, Fold) else None

    @property
    def phase_edges(self) -> np.ndarray | None:
        """The edges of a fold's bins, from 0 to 1; None if the bins are of time."""
        return self._axis.edges if isinstance(self._axis, Fold) else None

    @property
    def time_edges(self) -> u.Quantity:
        """The edges of the bins, on the telescope's clock from the start, or else from phase 0."""
        return self._axis.edges * (u.s if self.period is None else self.period)

    @property
    def exposure(self) -> u.Quantity:
        """The time that each bin's counts stand for; divide by it for a rate."""
        return self._live_time * self._whole.exposure / self._whole.live_time * u.s

    @property
    def wavelength(self) -> u.Quantity:
        """The vacuum wavelength at each pixel's centre, shaped (fiber, order, pixel)."""
        return self._whole.wavelength * u.nm

    @property
    def quality(self) -> np.ndarray:
        """The `Quality` bits of all the bins, shaped (fiber, order, pixel); 0 is usable."""
        return self._whole.quality.copy()

    @property
    def counts(self) -> u.Quantity:
        """Photons corrected for bleed and dead time, shaped (bin, fiber, order, pixel).

        A pixel that was out for all of a bin has its share of its own total there, so that the
        bins add up. ``series[i].quality`` flags it.
        """
        return self._counts << u.ct

    @property
    def error(self) -> u.Quantity:
        """The one sigma error of `counts`, from the photons to be expected in each bin."""
        return self._error << u.ct

    def light_curve(self, band: u.Quantity | None = None, *, fiber: int = 0) -> QTable:
        """Sum the usable samples of a band in each bin.

        Parameters
        ----------
        band : Quantity, optional
            The shortest and longest vacuum wavelengths; by default all.
        fiber : int
            Counted from 0.

        Returns
        -------
        `~astropy.table.QTable`
            As from `momos.light_curve`.
        """
        whole, axis = self._whole, self._axis
        chosen = band_samples(whole.wavelength, whole.quality, band, fiber)
        in_band = np.sum(whole.counts[fiber], axis=0, where=chosen).clip(0) + 1e-12
        weights, wanted = self._variance_weights(fiber, chosen), chosen.sum(axis=0) > 0
        counts, variance, live = np.zeros((3, len(self)))
        for pixels, shares in self._pixel_shares(fiber):
            own, error = (each[:, fiber, :, pixels] for each in (self._counts, self._error))
            counts += np.sum(own.sum(axis=1, where=chosen[:, pixels]) * shares, axis=1, dtype=float)
            noise = np.sum(np.nan_to_num(error) ** 2 * weights[:, pixels], axis=1)
            variance += np.sum(noise * shares**2, axis=1, where=wanted[pixels], dtype=float)
            live += shares @ in_band[pixels] / in_band.sum()
        # The pixels that were live in a bin stand for the whole band.
        factor = np.divide(1, live, out=np.zeros(len(live)), where=live >= LEAST_LIVE_SHARE)
        exposure = self.exposure.to_value("s") * (factor > 0)
        variance = variance.clip(0) * factor**2
        table = light_curve_table(axis, self._frame, exposure, counts * factor, variance).table
        table.meta.update(fold_keywords(whole.provenance.options))
        return table

    @classmethod
    def read(cls, path: PathLike) -> Series:
        """Read a series file.

        Parameters
        ----------
        path : path-like
            The FITS file.

        Returns
        -------
        Series
        """
        with open_fits(path, "series") as hdus:
            times = hdus["TIME"].data
            axis: Axis = EvenBins(np.r_[times["START"], times["STOP"][-1]].astype(float))
            if "FOLD" in hdus:
                knots = hdus["FOLD"].data
                axis = Fold(native(knots["TIME"]), native(knots["CYCLES"]), len(times))
            return cls(
                files.extraction_from_hdus(hdus, path),
                axis,
                native(times["LIVETIME"]),
                native(hdus["SERIES"].data),
                native(hdus["SERIES_ERR"].data),
                native(hdus["UNMIX"].data) if "UNMIX" in hdus else None,
            )

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a series file.

        Parameters
        ----------
        path : path-like
            The FITS file.
        overwrite : bool
            Whether to replace an existing file.
        """
        check_output(path, overwrite=overwrite, inputs=self._whole.input_names)
        edges, phases = self.time_edges.to_value("s"), self.phase_edges
        times = table_hdu(
            "TIME",
            START=(edges[:-1], "s"),
            STOP=(edges[1:], "s"),
            EXPTIME=(self.exposure.to_value("s"), "s"),
            LIVETIME=(self._live_time, "s"),
            **({} if phases is None else {"PHASE": ((phases[:-1] + phases[1:]) / 2, "")}),
        )
        cubes = [
            image_hdu("SERIES", self._counts, "count", "COUNTS by (time, fiber, order, pixel)."),
            image_hdu("SERIES_ERR", self._error, "count", "One sigma error of SERIES."),
        ]
        hdus = [*files.extraction_hdus(self._whole, "series"), times, *cubes]
        if self._unmixing is not None:
            note = "What a photon between boundaries adds to SERIES, (fiber, pixel, class, order)."
            hdus.append(image_hdu("UNMIX", self._unmixing, note=note))
        if isinstance(fold := self._axis, Fold):
            header = hdus[0].header
            # The first release would take the bins for times.
            header["FORMATV"] = 2
            header.update(fold_keywords(self._whole.provenance.options))
            frame = "BARYCENTER" if self._frame.is_barycentric else "TOPOCENTER"
            header["FOLDPOS"] = (frame, "where the times that were folded hold")
            hdus.append(table_hdu("FOLD", TIME=(fold.times, "s"), CYCLES=(fold.cycles, "")))
        write_fits(path, hdus, overwrite=overwrite, main_table="TIME")

    @cached_property
    def _frame(self) -> TimeFrame:
        whole, axis = self._whole, self._axis
        span = float(axis.times[-1] if isinstance(axis, Fold) else axis.edges[-1])
        topocentric = bool(whole.provenance.options.get("topocentric"))
        return TimeFrame(whole.observation, whole.start, span, topocentric)

    def _pixel_shares(self, fiber: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield runs of a fiber's pixels, with the share of each bin that they were live for."""
        pixels, step = range(self._counts.shape[3]), max(_CELLS_AT_ONCE // len(self), 1)
        for run in (slice(first, first + step) for first in pixels[::step]):
            good_times = self._whole.good_times
            yield run, self._axis.pixel_shares(good_times, self._live_time, fiber, pixels[run])

    @cached_property
    def _to_classes(self) -> np.ndarray:
        """The matrices that take the orders' variances back to those between the boundaries."""
        assert self._unmixing is not None
        return np.linalg.pinv(np.nan_to_num(self._unmixing).astype(float) ** 2)

    def _variance_weights(self, fiber: int, chosen: np.ndarray) -> np.ndarray:
        """Return what each sample's variance adds to that of the sum of the `chosen`.

        Photons that bleed between two of its orders bring no noise to the sum.
        """
        if self._unmixing is None:
            pairs = chosen.T[:, :, np.newaxis] & chosen.T[:, np.newaxis]
            in_sum = self._whole.covariance[fiber][pairs].sum()
            return chosen * in_sum / self._whole.variance[fiber][chosen].sum()
        adds = np.einsum("pco,op->pc", self._unmixing[fiber], chosen)
        return np.einsum("poc,pc->op", self._to_classes[fiber], adds**2).astype(np.float32)

    def _covariance(self, variance: np.ndarray) -> np.ndarray:
        """Return the covariance between the orders of some bins that have this variance in all."""
        whole = self._whole
        if self._unmixing is None:
            return _scaled(whole.covariance, np.sqrt(_ratio(variance, whole.variance)))
        # The whole has a better sorting and the calibration's error. Bins have their share of both.
        total = self._total_variance
        share = _ratio(variance, total)
        rest = whole.covariance - self._from_boundaries(total)
        return self._from_boundaries(variance) + _scaled(rest, share)

    def _from_boundaries(self, variance: np.ndarray) -> np.ndarray:
        assert self._unmixing is not None
        between = np.einsum("fop,fpoc->fpc", np.nan_to_num(variance), self._to_classes).clip(0)
        covariance = (self._unmixing * between[..., np.newaxis]).swapaxes(2, 3) @ self._unmixing
        return _scaled(covariance, np.sqrt(_ratio(variance, np.einsum("fpoo->fop", covariance))))

    @cached_property
    def _total_variance(self) -> np.ndarray:
        return np.einsum("tfop,tfop->fop", self._error, self._error, dtype=float)

    def _part(self, bins: np.ndarray) -> Extraction:
        """Sum some bins."""
        whole, live_time = self._whole, self._live_time[bins]
        counts, variance = np.zeros((2, *whole.counts.shape))
        for index in bins:
            counts += self._counts[index]
            variance += self._error[index] ** 2
        seen = np.full(whole.counts.shape[::2], live_time.sum())
        for fiber in np.unique(whole.good_times.pixel_gaps["fiber"]) if whole.good_times else ():
            for pixels, shares in self._pixel_shares(fiber):
                seen[fiber, pixels] = live_time @ shares[bins]
        return replace(
            self._dated(bins),
            counts=counts,
            covariance=self._covariance(variance),
            quality=whole.quality | (seen == 0)[:, np.newaxis] * np.int32(Quality.NO_DATA),
            exposure=float(live_time.sum()) * whole.exposure / whole.live_time,
            live_time=float(live_time.sum()),
        )

    def _dated(self, bins: np.ndarray) -> Extraction:
        """Return the whole, with the times, bursts and provenance of some bins."""
        whole, is_fold = self._whole, isinstance(self._axis, Fold)
        span = self._axis.edges[[bins.min(), bins.max() + 1]].tolist() if len(bins) else None
        options = {**whole.provenance.options, "phase_range" if is_fold else "time_range": span}
        dated = replace(
            whole,
            bursts=whole.bursts[np.isin(self._axis.index(whole.bursts[:, 0]), bins)],
            provenance=replace(whole.provenance, options=options),
        )
        if is_fold:
            return dated
        good_times = whole.good_times and whole.good_times.between(*span or (0, 0))
        return replace(dated.during(*span) if span else dated, good_times=good_times)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros(part.shape), where=whole > 0)


def _scaled(covariance: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Return the covariance of counts that are multiplied by a (fiber, order, pixel) factor."""
    factor = factor.swapaxes(1, 2)
    return covariance * factor[..., np.newaxis] * factor[..., np.newaxis, :]
