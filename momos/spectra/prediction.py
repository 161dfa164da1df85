"""The counts that a source should give in an exposure, and the likelihood of those it gave."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import astropy.constants as constants
import astropy.units as u
import numpy as np
from numpy.polynomial.legendre import legvander

from momos.errors import MomosError
from momos.instrument import filters, geometry
from momos.readers.curves import CurveLike
from momos.sources import Sky, Source, blackbody
from momos.sources import sky as default_sky
from momos.sources.base import effective_area
from momos.sources.named import as_source
from momos.sources.spectra import PHOTON_FLUX
from momos.sources.stars import Star
from momos.spectra.extraction import Extraction, check_fiber
from momos.spectra.flux import for_each
from momos.spectra.noise import noise_of
from momos.spectra.projection import Projection, barycentric_stretch, design_blaze, usable_samples

#: The flat lamp's own spectrum is taken to be a polynomial of this degree, in logarithms.
_LAMP_DEGREE = 3
#: erg / (s cm² Å) of one photon a second for each m² and nm, at a wavelength of 1 nm.
_ENERGY_FLUX = float((constants.h * constants.c / u.nm).to_value(u.erg)) / 1e5
_STEPS_THROUGH_AIR = {"flux", "extinction", "telluric"}
#: The share of a sample's floor below which a model's mean is held to be impossible.
_LEAST_MEAN = 0.01


def predict(
    extraction: Extraction,
    model: Source | CurveLike | Sequence[Source | CurveLike],
    sky: Sky | bool | None = None,
) -> np.ndarray:
    """Return the counts expected of one source, or of one for each fiber."""
    fibers, every = len(extraction.counts), np.ones(extraction.counts.shape[1:], bool)
    given = model if isinstance(model, Sequence) and not isinstance(model, str) else None
    sources = for_each(list(map(as_source, given)) if given else as_source(model), fibers, "fibers")
    own = [_Predictor(extraction, f, every, sky).of_source(each) for f, each in enumerate(sources)]
    measured_sky = 0 if extraction.sky is None else extraction.sky.value
    return np.reshape(own, extraction.counts.shape) + measured_sky


def throughput(extraction: Extraction) -> np.ndarray:
    """Return the nm of a spectrum that each sample gathers, times the share that it counts.

    The flat tells how pixels, orders and fibers differ, but not its own lamp's brightness or
    colour. For those, the brightest fiber is taken to be as designed on the whole.
    """
    instrument, wavelength = extraction.instrument, extraction.wavelength
    blaze = [design_blaze(extraction, fiber) for fiber in range(len(wavelength))]
    design = np.abs(geometry.layout(instrument).gradient(wavelength)) * blaze
    design *= filters.transmission(instrument, wavelength)
    flat = extraction.flat.value
    known = (flat > 0) & (design > 0.01 * design.max())
    if not known.any():
        raise MomosError("The flat is too faint, or too unlike the design, to predict counts by.")
    color = np.log(wavelength).clip(*np.log([wavelength[known].min(), wavelength[known].max()]))
    shapes = legvander(2 * (color - color.min()) / np.ptp(color) - 1, _LAMP_DEGREE)[..., 1:]
    fiber = np.eye(len(flat))[np.indices(flat.shape)[0]]
    terms, ratio = np.concatenate([fiber, shapes], -1)[known], flat[known] / design[known]
    weight = np.sqrt(design[known])
    fit = np.linalg.lstsq(terms * weight[:, None], weight * np.log(ratio))[0]
    # The mean of logarithms lies too low where pixels differ.
    fit += np.linalg.lstsq(terms * weight[:, None], weight * (ratio / np.exp(terms @ fit) - 1))[0]
    levels = np.where(known.any(axis=(1, 2)), fit[: len(flat)], -np.inf)
    lamp = np.exp(shapes @ fit[len(flat) :] + levels.max())
    return np.where(flat > 0, flat / lamp, design * np.exp(levels - levels.max())[:, None, None])


class _Predictor:
    """The counts, less any measured sky, that light gives in the `chosen` samples of a fiber."""

    def __init__(
        self, extraction: Extraction, fiber: int, chosen: np.ndarray, sky: Sky | bool | None
    ) -> None:
        if not isinstance(sky, Sky | bool | None):
            raise MomosError(f"`sky` must be True or come from momos.sources.sky(), not {sky!r}.")
        self.extraction, self.fiber, self.chosen = extraction, fiber, chosen
        self.projection = Projection(extraction, fiber, chosen)
        self.stretch = barycentric_stretch(extraction) or 1.0
        self.sky = default_sky() if sky is True else sky or None
        self.air = None if extraction.steps.keys() & _STEPS_THROUGH_AIR else self.sky
        measured = extraction.sky
        self.sky_counts = np.zeros(chosen.sum()) if measured is None else self._own(measured.value)
        self.airglow = np.zeros(chosen.sum())
        if self.sky is not None and not np.nan_to_num(self.sky_counts).any():
            self.airglow = self.of_source(self.sky)

    def of_source(self, source: Source) -> np.ndarray:
        """Return the counts of a source. One with no scale gets that of the counts observed."""
        is_sky = isinstance(source, Sky)
        # As in a simulation, a fiber on blank sky sees the sky that is given.
        source = self.sky if is_sky and self.sky is not None else source
        if is_sky or (source.is_lamp and not isinstance(source, Star)):
            counts = self._below_air * self._blurred(self._density(source, under_sky=False))
        else:
            density = self._density(source, under_sky=True, stretch=self.stretch)
            counts = self._above_air * self._blurred(density)
        if not source.is_lamp:
            return counts - self.sky_counts if is_sky else counts + self.airglow
        net = self._own(self.extraction.net.value) - self.airglow
        usable = (self._own(self.extraction.quality) == 0) & np.isfinite(net + counts)
        return counts * max(net[usable].sum(), 0) / (counts[usable].sum() or 1) + self.airglow

    def of_photon_flux(self, flux: np.ndarray) -> np.ndarray:
        """Return the counts of photons/s/m²/nm above the air, at the projection's nodes."""
        return self._above_air * (self.projection.matrix @ (flux * self._gathered)) + self.airglow

    def _own(self, array: np.ndarray) -> np.ndarray:
        return array[self.fiber][self.chosen]

    def _blurred(self, density: np.ndarray) -> np.ndarray:
        return (self.projection.matrix @ density).clip(0)

    def _density(self, source: Source, *, under_sky: bool, stretch: float = 1) -> np.ndarray:
        instrument = self.extraction.instrument

        def photons(edges: np.ndarray) -> np.ndarray:
            rate = source.photon_rate(edges * stretch, instrument)
            if under_sky and self.air is not None:
                rate = rate * self.air.transmission(edges)
            # A standard star has measured what is lost at the fiber.
            if under_sky and self.sky is not None and self.extraction.sensitivity is None:
                rate = rate * self.sky.entering(source, edges, instrument)
            return rate

        return self.projection.density(photons)

    @cached_property
    def _gathered(self) -> np.ndarray | float:
        """The m² that a star's light is gathered over, at each node."""
        area, star = effective_area(self.extraction.instrument) * self.stretch, blackbody()
        return area * self._density(star, under_sky=True) / self._density(star, under_sky=False)

    @cached_property
    def _below_air(self) -> np.ndarray:
        """The counts for a photon a second in each nm that enters the spectrograph."""
        return self.extraction.exposure * self._own(throughput(self.extraction))

    @cached_property
    def _above_air(self) -> np.ndarray:
        """The same, through as much of the air and the optics as standard stars have measured."""
        whole = self.extraction
        response = self._own(whole.response.value)
        if whole.sensitivity is not None:
            flux = _ENERGY_FLUX / self._own(whole.wavelength) / effective_area(whole.instrument)
            return response * flux
        if "flat" in whole.steps and whole.steps.keys() & _STEPS_THROUGH_AIR:
            return self._below_air * response / (whole.exposure * self._own(whole.flat.value))
        return self._below_air * (1 if "flat" in whole.steps else response)


class Likelihood:
    """The Poisson likelihood of one fiber's counts, to call with a model.

    `Spectra.likelihood` makes one. Sorted counts are not whole photons: they are scaled for lost
    time, parted from other orders, and less the dark and sky. A sample whose mean is μ has the
    variance *aμ + b*, so *(a × counts + b) / a²* is taken to be a Poisson variable. With none of
    those corrections this is the statistic of Cash (1979, ApJ 228, 939).

    Attributes
    ----------
    wavelength : Quantity
        The vacuum wavelengths at which to give a model's flux; barycentric if that is known.
    used : ndarray of bool
        The samples that count, shaped (order, pixel).
    """

    wavelength: u.Quantity
    used: np.ndarray

    def __init__(
        self, extraction: Extraction, fiber: int, band: u.Quantity | None, sky: Sky | bool | None
    ) -> None:
        fiber = check_fiber(fiber, len(extraction.counts))
        self.used = usable_samples(extraction, fiber, band)
        self._predictor = _Predictor(extraction, fiber, self.used, sky)
        self.wavelength = self._predictor.projection.wavelength * self._predictor.stretch * u.nm
        self._slope, floor = (part[self.used] for part in noise_of(extraction, fiber))
        self._floor = floor / self._slope**2
        self._seen = extraction.net.value[fiber][self.used] / self._slope + self._floor
        self._best = np.maximum(self._seen, _LEAST_MEAN * self._floor)
        self._to_photons: dict[u.UnitBase, np.ndarray] = {}

    def __repr__(self) -> str:
        low, high = self.wavelength.value[[0, -1]]
        return f"<Likelihood: {self.used.sum()} samples from {low:.1f} to {high:.1f} nm>"

    def __call__(self, model: u.Quantity | Source | CurveLike) -> float:
        """Return the natural log of the likelihood, less that of a perfect fit.

        Parameters
        ----------
        model : Quantity or Source
            A flux density at each `wavelength`, which is quickest; any source; or counts as
            `Spectra.predict` gives them.

        Returns
        -------
        float
            Twice its fall from the best fit is distributed as χ².
        """
        mean = self._net(model) / self._slope + self._floor
        if not np.isfinite(mean).all():
            raise MomosError("The model is not finite at every wavelength.")
        # A steep wall, and no infinity, leads an optimiser back from a negative mean.
        possible = np.maximum(mean, _LEAST_MEAN * self._floor)
        wall = (possible - mean) ** 2 / (_LEAST_MEAN * self._floor)
        terms = self._seen * np.log(possible / self._best) - possible + self._best - wall
        return float(terms.sum())

    def predict(self, model: u.Quantity | Source | CurveLike) -> u.Quantity:
        """Return the counts that a model gives, with any sky.

        Parameters
        ----------
        model : Quantity or Source
            As in a call.

        Returns
        -------
        Quantity
            To compare with ``spectra.counts[fiber][used]``.
        """
        return (self._net(model) + self._predictor.sky_counts) * u.ct

    def _net(self, model: u.Quantity | Source | CurveLike) -> np.ndarray:
        predictor = self._predictor
        if not isinstance(model, np.ndarray):
            return predictor.of_source(as_source(model))
        unit = getattr(model, "unit", None)
        if unit == u.ct and model.shape == predictor.extraction.counts.shape:
            return np.asarray(model)[predictor.fiber][self.used] - predictor.sky_counts
        if unit not in self._to_photons:
            density = u.spectral_density(self.wavelength)
            if isinstance(unit, u.UnitBase) and unit.is_equivalent(PHOTON_FLUX, density):
                self._to_photons[unit] = unit.to(PHOTON_FLUX, 1.0, density)
        if unit not in self._to_photons or model.shape not in ((), self.wavelength.shape):
            raise MomosError(
                f"The model must be a flux density, as in erg/s/cm2/Angstrom, at each of the "
                f"likelihood's {self.wavelength.size} wavelengths, or else a source. It is shaped "
                f"{model.shape}, with {unit or 'no unit'}."
            )
        return predictor.of_photon_flux(np.asarray(model) * self._to_photons[unit])
