"""A series of spectra in bins of time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.events.good_times import LEAST_LIVE_SHARE
from momos.instrument import Instrument
from momos.quality import Quality
from momos.spectra import files
from momos.spectra.extraction import Extraction, check_fiber
from momos.storage.atomic import PathLike, check_output
from momos.storage.fits import image_hdu, native, open_fits, table_hdu, write_fits
from momos.units import interval

if TYPE_CHECKING:
    from astropy.table import QTable

    from momos.spectra.spectra import Spectra


class Series:
    """Spectra in even bins of time, which add up to those of the whole exposure.

    `momos.extract_series` and `read` make one. ``series[i]`` is the `Spectra` of one bin, and
    ``series[i:j]`` the `Spectra` of several summed.
    """

    def __init__(
        self,
        whole: Extraction,
        time_edges: np.ndarray,
        live_time: np.ndarray,
        counts: np.ndarray,
        error: np.ndarray,
    ) -> None:
        self._whole, self._time_edges, self._live_time = whole, time_edges, live_time
        self._counts, self._error = counts, error

    def __len__(self) -> int:
        return len(self._live_time)

    def __repr__(self) -> str:
        return f"<Series: {len(self)} bins of {np.diff(self._time_edges)[0]:g} s>"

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
    def time_edges(self) -> u.Quantity:
        """The edges of the bins, counted from the exposure's start."""
        return self._time_edges * u.s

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
        """Photons corrected for bleed and dead time, shaped (time, fiber, order, pixel).

        A pixel that was out for all of a bin has its share of its own total there, so that the
        bins add up. ``series[i].quality`` flags it.
        """
        return self._counts << u.ct

    @property
    def error(self) -> u.Quantity:
        """The one sigma error of `counts`."""
        return self._error << u.ct

    def light_curve(self, band: u.Quantity | None = None, *, fiber: int = 0) -> QTable:
        """Sum the usable samples of a band in each bin of time.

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
        chosen = band_samples(self._whole.wavelength, self._whole.quality, band, fiber)
        in_band = np.sum(self._whole.counts[fiber], axis=0, where=chosen).clip(0) + 1e-12
        counts, variance, live = np.zeros((3, len(self)))
        for index, shares in enumerate(self._pixel_shares(np.arange(len(self)))):
            # The pixels that were live in a bin stand for the whole band.
            live[index] = np.average(shares[fiber], weights=in_band)
            weights = shares[fiber] * (live[index] >= LEAST_LIVE_SHARE) / max(live[index], 1e-9)
            counts[index] = np.sum(self._counts[index, fiber] * weights, where=chosen)
            variance[index] = np.sum((self._error[index, fiber] * weights) ** 2, where=chosen)
        # Photons that bleed between two orders of the band bring no noise to their sum.
        pairs = chosen.T[:, :, np.newaxis] & chosen.T[:, np.newaxis]
        whole = self._whole.covariance[fiber][pairs].sum()
        variance *= whole / self._whole.variance[fiber][chosen].sum()
        exposure = self.exposure.to_value("s") * (live >= LEAST_LIVE_SHARE)
        table = light_curve_table(self._time_edges, exposure, counts, variance, self._whole.start)
        table.meta.update(self._whole.observation.table_keywords(self._whole.start))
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
            return cls(
                files.extraction_from_hdus(hdus, path),
                np.r_[times["START"], times["STOP"][-1]].astype(float),
                native(times["LIVETIME"]),
                native(hdus["SERIES"].data),
                native(hdus["SERIES_ERR"].data),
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
        times = table_hdu(
            "TIME",
            START=(self._time_edges[:-1], "s"),
            STOP=(self._time_edges[1:], "s"),
            EXPTIME=(self.exposure.to_value("s"), "s"),
            LIVETIME=(self._live_time, "s"),
        )
        cubes = [
            image_hdu("SERIES", self._counts, "count", "COUNTS by (time, fiber, order, pixel)."),
            image_hdu("SERIES_ERR", self._error, "count", "One sigma error of SERIES."),
        ]
        hdus = [*files.extraction_hdus(self._whole, "series"), times, *cubes]
        write_fits(path, hdus, overwrite=overwrite, main_table="TIME")

    def _pixel_shares(self, bins: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the share of each of these bins that each (fiber, pixel) was live for."""
        good_times, shape = self._whole.good_times, self._whole.counts.shape[::2]
        for index in bins:
            if good_times is None:
                yield np.ones(shape)
            else:
                edges, live_time = self._time_edges[index:][:2], self._live_time[index:][:1]
                yield good_times.pixel_shares(edges, live_time, shape)[0]

    def _part(self, bins: np.ndarray) -> Extraction:
        """Sum some bins. Their orders are taken to be correlated as the whole exposure's are."""
        whole, live_time = self._whole, float(self._live_time[bins].sum())
        counts, variance = np.zeros((2, *whole.counts.shape))
        seen = np.zeros(whole.counts.shape[::2])
        for index, shares in zip(bins, self._pixel_shares(bins), strict=True):
            seen += shares * self._live_time[index]
            counts += self._counts[index]
            variance += self._error[index] ** 2
        share = np.divide(variance, whole.variance, out=variance.copy(), where=whole.variance > 0)
        scale = np.sqrt(share).swapaxes(1, 2)
        starts = np.searchsorted(self._time_edges, whole.bursts[:, 0], side="right") - 1
        span = self._time_edges[[bins.min(), bins.max() + 1]].tolist() if len(bins) else None
        options = {**whole.provenance.options, "time_range": span}
        return replace(
            whole.during(*span) if span else whole,
            counts=counts,
            covariance=whole.covariance * scale[..., np.newaxis] * scale[..., np.newaxis, :],
            quality=whole.quality | (seen == 0)[:, np.newaxis] * np.int32(Quality.NO_DATA),
            exposure=live_time * whole.exposure / whole.live_time,
            live_time=live_time,
            bursts=whole.bursts[np.isin(starts, bins)],
            good_times=whole.good_times and whole.good_times.between(*span or (0, 0)),
            provenance=replace(whole.provenance, options=options),
        )


def band_samples(wavelength: np.ndarray, quality: np.ndarray, band: Any, fiber: int) -> np.ndarray:
    """Find one fiber's usable samples in a band, shaped (order, pixel)."""
    fiber = check_fiber(fiber, len(wavelength))
    low, high = (0, np.inf) if band is None else interval(band, "nm", "band")
    chosen = (quality[fiber] == 0) & (wavelength[fiber] >= low) & (wavelength[fiber] < high)
    if not chosen.any():
        raise MomosError(
            f"No usable sample lies from {low:g} to {high:g} nm. Choose a band within the orders, "
            f"which span {wavelength[fiber].min():.0f} to {wavelength[fiber].max():.0f} nm."
        )
    return chosen


def light_curve_table(
    edges: np.ndarray, exposure: np.ndarray, counts: np.ndarray, variance: np.ndarray, start: float
) -> QTable:
    """Return a row for each bin of time. One with no exposure is flagged, and has no rate."""
    from astropy.table import QTable

    seconds = np.where(exposure > 0, exposure, np.nan)
    columns = {
        "time": (edges[1:] + edges[:-1]) / 2 * u.s,
        "exposure": exposure * u.s,
        "counts": counts * u.ct,
        "error": np.sqrt(variance) * u.ct,
        "rate": counts / seconds * (u.ct / u.s),
        "rate_error": np.sqrt(variance) / seconds * (u.ct / u.s),
        "quality": (exposure <= 0) * np.int32(Quality.NO_DATA),
    }
    return QTable(columns, meta={"UNIXSTR": start})
