"""Extracted spectra as specutils objects."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import h5py
import numpy as np
from astropy.io.fits import Header
from astropy.nddata import StdDevUncertainty
from specutils import Spectrum, SpectrumList
from specutils.spectra import SpectralAxis

from momos.errors import MomosError
from momos.events.observation import MOST_AIRMASS, ObservationInfo
from momos.instrument import Instrument
from momos.instrument.sections import number
from momos.readers.curves import CurveLike
from momos.sources import Sky, Source
from momos.spectra import coadding, extinction, files, flux, merging, sky
from momos.spectra.extraction import Extraction, check_fiber
from momos.spectra.merging import Rebinning
from momos.spectra.prediction import Likelihood, predict
from momos.spectra.resampling import ascending
from momos.storage.atomic import PathLike, check_output


class Spectra(SpectrumList):
    """The orders of an exposure, as a list of `~specutils.Spectrum`, fiber by fiber.

    `momos.extract` and `read` make one. Each order has an uncertainty, a mask, and ascending
    wavelengths; its ``meta`` holds ``fiber``, ``order``, ``medium``, ``steps``, ``exposure`` and
    the ``quality`` bits behind the mask. The orders hold photon counts until an operation is
    applied. Operations return new spectra, may come in any order, and never change `counts`.
    """

    def __init__(self, extraction: Extraction) -> None:
        rows = np.ndindex(extraction.counts.shape[:2])
        super().__init__(_order_spectrum(extraction, *row) for row in rows)
        self._extraction = extraction

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._extraction,)

    def __repr__(self) -> str:
        fibers, orders, pixels = self._extraction.counts.shape
        steps = ", ".join(self.steps) or "as extracted"
        return (
            f"<Spectra: {fibers} x {orders} orders of {pixels} pixels, {self.exposure:g}; {steps}>"
        )

    @property
    def instrument(self) -> Instrument:
        """The instrument of the calibration."""
        return self._extraction.instrument

    @property
    def wavelength(self) -> u.Quantity:
        """The vacuum wavelength at each pixel's centre, shaped (fiber, order, pixel)."""
        return self._extraction.wavelength * u.nm

    @property
    def counts(self) -> u.Quantity:
        """Photons over the exposure, corrected for bleed and dead time, like `wavelength`."""
        return self._extraction.counts * u.ct

    @property
    def error(self) -> u.Quantity:
        """The one sigma error of `counts`."""
        return self._extraction.error * u.ct

    @property
    def covariance(self) -> u.Quantity:
        """The covariance of `counts` between orders, shaped (fiber, pixel, order, order)."""
        return self._extraction.covariance * u.ct**2

    @property
    def quality(self) -> np.ndarray:
        """The `Quality` bits of `counts`; 0 is usable."""
        return self._extraction.quality.copy()

    @property
    def exposure(self) -> u.Quantity:
        """The time that `counts` stand for."""
        return self._extraction.exposure * u.s

    @property
    def good_times(self) -> u.Quantity | None:
        """The start and stop of each span in which the array was live, shaped (n, 2).

        They count from the exposure's start. A file from before they were kept has none.
        """
        found = self._extraction.good_times
        return found.intervals * u.s if found else None

    @property
    def live_time(self) -> u.Quantity:
        """The time for which each (fiber, pixel) was live. `counts` are scaled to `exposure`."""
        whole, shape = self._extraction, self._extraction.counts.shape[::2]
        lost = whole.good_times.lost_time(shape) if whole.good_times else np.zeros(shape)
        return (whole.live_time - lost).clip(0) * u.s

    @property
    def steps(self) -> dict[str, str]:
        """The operations applied so far, each with its details."""
        return dict(self._extraction.steps)

    @property
    def observation(self) -> ObservationInfo:
        """What was observed, when and from where."""
        return self._extraction.observation

    @property
    def airmass(self) -> float | None:
        """The mean airmass of the exposure, if it is known."""
        return self._extraction.airmass

    def orders(self, fiber: int = 0) -> SpectrumList:
        """Return the orders of one fiber.

        Parameters
        ----------
        fiber : int
            Counted from 0.

        Returns
        -------
        `~specutils.SpectrumList`
        """
        fiber = check_fiber(fiber, len(self._extraction.counts))
        return SpectrumList(order for order in self if order.meta["fiber"] == fiber)

    def divide_flat(self) -> Spectra:
        """Divide out the blaze, the filters, and the response of pixels and fibers.

        Returns
        -------
        Spectra
            The count rate that each sample would have if it were as bright in the flat as the
            flat's brightest. The flat lamp's own spectrum is divided out too.
        """
        return Spectra(self._extraction.divide_flat())

    def subtract_sky(
        self, fiber: int | Sequence[int], *, scale: float | Sequence[float] = 1.0
    ) -> Spectra:
        """Subtract the sky from the other fibers, shifted to their wavelengths.

        Parameters
        ----------
        fiber : int or sequence of int
            The fiber on blank sky, or several to average. These keep their spectra of the sky.
        scale : float or sequence of float
            A factor on the sky, for all fibers or for each, if the flat lit the fibers unequally.

        Returns
        -------
        Spectra
        """
        return Spectra(sky.subtract_sky(self._extraction, fiber, scale))

    def with_observation(self, *, airmass: float | None = None, **known: Any) -> Spectra:
        """Say what was observed, where the photon tables do not, or for one fiber's object.

        Parameters
        ----------
        airmass : float, optional
            By default it follows from the rest, if that is enough.
        **known
            Attributes of `ObservationInfo`, such as ``object``, ``ra``, ``dec`` and ``site``.

        Returns
        -------
        Spectra
        """
        seen = replace(self.observation, **known)
        if airmass is not None:
            airmass = number(1, MOST_AIRMASS)(airmass, "airmass")
        elif seen.lacks():
            airmass = self.airmass
        return Spectra(self._extraction.observed(seen, airmass))

    def calibrate_flux(
        self,
        standard: Spectra | PathLike | Sequence[Spectra | PathLike],
        reference: object,
        *,
        fiber: int | Sequence[int] | None = None,
        telluric: bool = True,
    ) -> Spectra:
        """Calibrate flux with one or more exposures of standard stars.

        Where the airmasses are known, extinction and telluric lines are corrected for their
        difference. The extinction is fitted if the standards span 0.3 in airmass, and is
        otherwise the mean curve, unless `correct_extinction` gives another.

        Parameters
        ----------
        standard : Spectra or path-like, or a list of these
            The standard's exposure, of any length, extracted with the same calibration and with
            its sky subtracted. It may be this exposure.
        reference : path-like, Source, or a specutils or synphot spectrum, or a list of these
            The standard's true flux. For a file that states no units, give
            ``momos.sources.spectrum(path, wave_unit=..., flux_unit=...)``.
        fiber : int or list of int, optional
            The fiber that holds the standard, if there are several.
        telluric : bool
            Whether to divide out the lines of the O₂ and H₂O bands as the standard shows them.
            Elsewhere, and everywhere if False, the response is a smooth curve.

        Returns
        -------
        Spectra
            In erg / (s cm² Å).
        """
        several = isinstance(standard, list | tuple) and not isinstance(standard, Spectra)
        observed = [_as_standard(each) for each in (standard if several else [standard])]  # type: ignore[union-attr]
        return Spectra(
            flux.calibrate_flux(
                self._extraction, observed, reference, fiber=fiber, telluric=telluric
            )
        )

    def correct_extinction(self, curve: PathLike | None = None) -> Spectra:
        """Take out the air's smooth extinction, in place of any curve that was used before.

        In calibrated flux, only the difference from the standard's airmass is left to correct.

        Parameters
        ----------
        curve : path-like, optional
            A table of wavelength and magnitudes for each airmass. The default is the mean curve
            of Paranal.

        Returns
        -------
        Spectra
        """
        return Spectra(extinction.correct_extinction(self._extraction, curve))

    def correct_telluric(
        self, standard: Spectra | PathLike, reference: object = None, *, fiber: int | None = None
    ) -> Spectra:
        """Divide out the O₂ and H₂O bands that a star shows, deepened to this airmass.

        `calibrate_flux` does this by itself, unless it is told not to.

        Parameters
        ----------
        standard, reference, fiber
            One exposure, as in `calibrate_flux`. With no reference, the star must have no lines
            of its own in the bands.

        Returns
        -------
        Spectra
        """
        star = _as_standard(standard)
        return Spectra(flux.correct_telluric(self._extraction, star, reference, fiber=fiber))

    def to_barycentric(self) -> Spectra:
        """Give the orders and the merged spectrum wavelengths at the solar system's barycentre.

        The correction is that of `observation`, at the photons' mean time.

        Returns
        -------
        Spectra
        """
        return Spectra(self._extraction.to_barycentric())

    def to_air(self) -> Spectra:
        """Give the orders and the merged spectrum wavelengths in standard air.

        Returns
        -------
        Spectra
        """
        return Spectra(self._extraction.to_air())

    def predict(
        self,
        model: Source | CurveLike | Sequence[Source | CurveLike],
        *,
        sky: Sky | bool | None = None,
    ) -> u.Quantity:
        """Return the `counts` that a source is expected to give.

        The light passes the calibration's measured line width and flat, and the response that
        standard stars gave, or else the design's. A sky that was subtracted is added back.

        Parameters
        ----------
        model : Source, path-like, a specutils or synphot spectrum, or a list with one a fiber
            As in `momos.simulate`. It is barycentric if `observation` allows. One with no absolute
            flux, such as a lamp, is scaled to the counts.
        sky : Sky or bool, optional
            The sky to see it through, for what was not measured: its absorption unless that was
            corrected, and its airglow unless that was subtracted.

        Returns
        -------
        Quantity
            Shaped (fiber, order, pixel), and NaN where a step left no response or no sky.
        """
        return predict(self._extraction, model, sky) * u.ct

    def likelihood(
        self, fiber: int = 0, *, band: u.Quantity | None = None, sky: Sky | bool | None = None
    ) -> Likelihood:
        """Return the Poisson likelihood of a fiber's counts, for an optimiser or a sampler.

        Parameters
        ----------
        fiber : int
            Counted from 0.
        band : Quantity, optional
            The shortest and longest of `wavelength` to use; by default all.
        sky : Sky or bool, optional
            As in `predict`.

        Returns
        -------
        Likelihood
        """
        return Likelihood(self._extraction, fiber, band, sky)

    def merge(
        self,
        fiber: int = 0,
        *,
        resolving_power: float | None = None,
        snr: float | None = None,
        edges: u.Quantity | None = None,
    ) -> Spectrum:
        """Merge a fiber's flat-divided orders by inverse variance, and rebin them if asked.

        Parameters
        ----------
        fiber : int
            Counted from 0.
        resolving_power : float, optional
            Rebin so that wavelength over the width of a bin is this.
        snr : float, optional
            Rebin so that bins reach this signal-to-noise ratio.
        edges : Quantity, optional
            Rebin to these ascending edges.

        Returns
        -------
        `~specutils.Spectrum`
            By default on the pixels of the brightest order at each wavelength. Masked bins hold
            NaN.
        """
        binning = Rebinning(resolving_power, snr, edges)
        return merged_spectrum(binning.apply(merging.merge(self._extraction, fiber)))

    def coadd(
        self,
        *others: Spectra,
        fiber: int | Sequence[int] = 0,
        resolving_power: float | None = None,
        snr: float | None = None,
        edges: u.Quantity | None = None,
    ) -> Spectrum:
        """Add this exposure and others of the same object by inverse variance.

        Outlying bins are rejected. With a warning, an exposure that is over 5% fainter or
        brighter than the rest is scaled to them, and one that is unlike them is left out.

        Parameters
        ----------
        *others : Spectra
            The other exposures, after the same steps.
        fiber : int or sequence of int
            The object's fiber, in all of them or in each.
        resolving_power, snr, edges : optional
            How to rebin, as in `merge`.

        Returns
        -------
        `~specutils.Spectrum`
            Unless it is rebinned, each bin's wavelength is the weighted mean of its samples'.
        """
        binning = Rebinning(resolving_power, snr, edges)
        if not all(isinstance(other, Spectra) for other in others):
            raise MomosError("Give each exposure to add as an argument of its own, as Spectra.")
        exposures = [each._extraction for each in (self, *others)]
        return merged_spectrum(binning.apply(coadding.coadd_all(exposures, fiber)))

    @classmethod
    def read(cls, path: PathLike) -> Spectra:
        """Read a spectrum file.

        Parameters
        ----------
        path : path-like
            The FITS file.

        Returns
        -------
        Spectra
        """
        return cls(files.read_extraction(path))

    def write(
        self,
        path: PathLike,
        *,
        resolving_power: float | None = None,
        snr: float | None = None,
        edges: u.Quantity | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write a spectrum file, with the orders and every fiber's merged spectrum.

        Parameters
        ----------
        path : path-like
            The FITS file.
        resolving_power, snr, edges : optional
            How to rebin the merged spectra, as in `merge`.
        overwrite : bool
            Whether to replace an existing file.
        """
        binning = Rebinning(resolving_power, snr, edges)
        check_output(path, overwrite=overwrite, inputs=self._extraction.input_names)
        files.write_extraction(self._extraction, path, binning=binning, overwrite=overwrite)

    def write_merged(
        self,
        path: PathLike,
        fiber: int = 0,
        *,
        resolving_power: float | None = None,
        snr: float | None = None,
        edges: u.Quantity | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write one merged spectrum as a FITS table that specutils opens without momos.

        Parameters
        ----------
        path : path-like
            The FITS file.
        fiber, resolving_power, snr, edges : optional
            As in `merge`.
        overwrite : bool
            Whether to replace an existing file.
        """
        binning = Rebinning(resolving_power, snr, edges)
        check_output(path, overwrite=overwrite, inputs=self._extraction.input_names)
        files.write_plain(self._extraction, path, fiber=fiber, binning=binning, overwrite=overwrite)


def as_extraction(spectra: Spectra | PathLike) -> Extraction:
    """Return the arrays behind spectra, or behind their file."""
    return spectra._extraction if isinstance(spectra, Spectra) else files.read_extraction(spectra)


def _as_standard(given: object) -> Extraction:
    if isinstance(given, Spectra) or (
        isinstance(given, str | os.PathLike) and not h5py.is_hdf5(given)
    ):
        return as_extraction(given)
    raise MomosError("The standard must be what momos.extract returns, or its FITS file.")


def merged_spectrum(merged: merging.Merged) -> Spectrum:
    """Return a merged spectrum as a specutils object that knows its bins' edges."""
    axis = SpectralAxis(merged.edges * u.nm, bin_specification="edges")
    axis = axis if merged.centers is None else merged.centers * u.nm
    meta = {"fiber": merged.fiber, "medium": merged.medium, "steps": dict(merged.steps)}
    return _spectrum(axis, merged.flux, merged.variance, merged.quality, merged.unit, meta)


def _order_spectrum(extraction: Extraction, fiber: int, index: int) -> Spectrum:
    row = fiber, index, ascending(extraction.wavelength[fiber])
    meta = {
        "fiber": fiber,
        "order": int(extraction.instrument.orders[index]),
        "medium": extraction.medium,
        "steps": dict(extraction.steps),
        "exposure": extraction.exposure * u.s,
    }
    axis = extraction.shown(extraction.wavelength[row]) * u.nm
    value, variance = (part[row] for part in extraction.flux)
    return _spectrum(axis, value, variance, extraction.flux_quality[row], extraction.unit, meta)


def _spectrum(
    axis: u.Quantity,
    value: np.ndarray,
    variance: np.ndarray,
    quality: np.ndarray,
    unit: str,
    meta: dict[str, Any],
) -> Spectrum:
    return Spectrum(
        spectral_axis=axis,
        flux=value * u.Unit(unit),
        uncertainty=StdDevUncertainty(np.sqrt(variance)),
        mask=quality != 0,
        # Of all that is in meta, specutils writes only the header to a FITS file.
        meta={**meta, "quality": quality.copy(), "header": Header({"MEDIUM": meta["medium"]})},
    )
