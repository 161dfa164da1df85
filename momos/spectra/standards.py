"""What exposures of standard stars say of the instrument's response, and of the air."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import astropy.units as u
import numpy as np

from momos.errors import CalibrationError, MomosError, MomosWarning
from momos.instrument import Instrument
from momos.sources.named import as_source
from momos.spectra import tellurics
from momos.spectra.extinction import ExtinctionCurve, fit_curve, mean_curve
from momos.spectra.extraction import FLUX_UNIT, Extraction, check_fiber, doppler_factor
from momos.spectra.merging import Merged, merge
from momos.spectra.resampling import bin_centers, line_sigma
from momos.spectra.smoothing import Estimate, adaptive_ratio, gaussian_mean, reliable, window_sum
from momos.storage.formats import input_files
from momos.units import HC

ADVICE = "Check the standard's fiber and exposure, and the reference's range and units."
#: Standards must span this much airmass for the extinction to be fitted.
LEAST_AIRMASS_SPAN = 0.3
# Half-widths of the smoothing, as shares of the wavelength.
_WIDEST, _NARROWEST = 0.075, 0.025
# The bands are known to hold lines, so detail there needs little proof.
_BAND_THRESHOLD = 1.2
_LONGEST_BRIDGE = 8
_PHOTON_FLUX = (HC * u.eV / (u.s * u.m**2 * u.nm)).to_value(FLUX_UNIT)
#: However bright, a standard gives the response no better than this share.
_LEAST_ERROR = 0.002
#: Standards of a clear night agree within this share, once the extinction is allowed for.
_CLEAR = 0.05
#: How far a clear night's extinction may lie below and above the mean curve, for each airmass.
_CLEARER, _HAZIER = 0.1, 0.25


class Reference(Protocol):
    """A star's true spectrum."""

    def covers(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return whether each cell has data throughout."""

    def photon_flux(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the photons/s/m² in each cell."""


def load_reference(reference: object) -> Reference:
    """Return a star's source as it is, or else read a file or a specutils or synphot object."""
    star = reference if hasattr(reference, "photon_flux") else as_source(reference)
    relative = getattr(star, "is_lamp", False) or getattr(star, "relative", False)
    if relative or not hasattr(star, "photon_flux"):
        raise MomosError("The reference has no absolute scale. Give the standard star's flux.")
    return star  # type: ignore[return-value]


def standard_fiber(instrument: Instrument, fiber: int | None) -> int:
    """Return the fiber that holds the standard, which is never guessed."""
    fibers = instrument.spectrograph.fibers
    if fiber is None and fibers > 1:
        raise MomosError("The standard's exposure has several fibers. Say which holds the star.")
    return check_fiber(0 if fiber is None else fiber, fibers, "standard's fiber")


@dataclass(frozen=True, eq=False)
class Standard:
    """One exposure of a standard star over its true flux. `measure` makes one.

    Attributes
    ----------
    edges : ndarray
        Of the bins, in vacuum nm as observed.
    sigma : float
        The spectrograph's blur, in bins.
    continuum : Estimate
        The flat-divided rate for unit flux, through the air but for its bands.
    lines : Estimate
        The share of that which the bands let through.
    mended : bool
        Whether the reference held bands of its own, which were bridged.
    """

    exposure: Extraction
    fiber: int
    reference_name: str
    edges: np.ndarray
    sigma: float
    continuum: Estimate
    lines: Estimate
    mended: bool

    @classmethod
    def measure(cls, exposure: Extraction, reference: object, fiber: int | None) -> "Standard":
        """Compare a fiber with its `reference`. With None, the star is taken to be featureless."""
        fiber = standard_fiber(exposure.instrument, fiber)
        observed = merge(replace(exposure, sensitivity=None, steps={}), fiber)
        sigma = line_sigma(exposure.instrument, observed.wavelength)
        expected, mended = np.ones(observed.flux.shape), False
        if reference is not None:
            seen = exposure.observation
            shift = 1.0 if seen.lacks(site=False) else doppler_factor(seen.barycentric_velocity())
            expected, mended = _true_flux(load_reference(reference), observed.edges, shift, sigma)
        continuum, lines = _response(observed, expected)
        standard = cls(
            exposure, fiber, _name(reference), observed.edges, sigma, continuum, lines, mended
        )
        if np.isnan(reliable(continuum).value).all():
            raise CalibrationError(f"The standard gives no response at any wavelength. {ADVICE}")
        return standard

    @property
    def wavelength(self) -> np.ndarray:
        """The middle of each bin."""
        return bin_centers(self.edges)

    @property
    def name(self) -> str:
        """What to call it in a message."""
        tables = self.exposure.provenance.inputs.get("target", [])
        return f"{self.exposure.observation.object or 'the standard'} in {', '.join(tables[:1])}"

    @property
    def weight(self) -> float:
        """Its weight among others."""
        sure = reliable(self.continuum)
        return float(1 / (np.nanmedian(sure.variance / sure.value**2) + _LEAST_ERROR**2))

    def log_response(self, wavelength: np.ndarray) -> Estimate:
        """Return the log of the continuum at other wavelengths, and NaN where it is unsure."""
        value, variance = self.on_grid(reliable(self.continuum), wavelength)
        return Estimate(np.log(value), variance / value**2 + _LEAST_ERROR**2)

    def on_grid(self, curve: Estimate, wavelength: np.ndarray) -> Estimate:
        """Interpolate one of its curves."""
        return Estimate(*(np.interp(wavelength, self.wavelength, p, np.nan, np.nan) for p in curve))

    def lines_at(self, airmass: float | None, powers: np.ndarray | None = None) -> Estimate:
        """Return what the bands let through at another airmass, if both are known."""
        own = self.exposure.airmass
        if own is None or airmass is None or own == airmass:
            return self.lines
        factor = tellurics.growth(self.edges, self.sigma, own, airmass)
        if powers is not None:
            factor **= tellurics.band_values(powers, self.wavelength)
        return tellurics.deepened(self.lines, factor)


@dataclass(frozen=True, eq=False)
class Standards:
    """The standards that calibrate flux, and what they say of the air. `combine` makes one.

    Attributes
    ----------
    used : tuple of Standard
        Those that agree.
    curve : ExtinctionCurve
        The one given, else fitted, else the mean.
    powers : ndarray, optional
        For each telluric band, the power of the model's growth with airmass.
    """

    used: tuple[Standard, ...]
    curve: ExtinctionCurve
    powers: np.ndarray | None = None

    @classmethod
    def combine(
        cls, standards: Sequence[Standard], curve: ExtinctionCurve | None = None
    ) -> "Standards":
        """Leave out standards that were dimmed, and fit the air if the rest span enough of it."""
        used = _agreeing(standards, curve or mean_curve())
        airmasses = [standard.exposure.airmass or np.nan for standard in used]
        if not np.ptp(airmasses) >= LEAST_AIRMASS_SPAN:
            return cls(used, curve or mean_curve())
        if curve is None:
            wavelength = _sampling(used)
            responses = np.swapaxes([standard.log_response(wavelength) for standard in used], 0, 1)
            curve = fit_curve(wavelength, Estimate(*responses), airmasses)
        _warn_of_scatter(used, curve)
        low, high = used[np.argmin(airmasses)], used[np.argmax(airmasses)]
        factor = tellurics.growth(low.edges, low.sigma, min(airmasses), max(airmasses))
        thick = high.on_grid(high.lines, low.wavelength)
        return cls(used, curve, tellurics.growth_powers(low.wavelength, low.lines, thick, factor))

    @property
    def airmass(self) -> float | None:
        """Their weighted mean airmass, if each one's is known."""
        airmasses = [standard.exposure.airmass or np.nan for standard in self.used]
        mean = np.average(airmasses, weights=[standard.weight for standard in self.used])
        return None if np.isnan(mean) else float(mean)


def brightness(standards: Sequence[Standard], curve: ExtinctionCurve) -> np.ndarray:
    """Return the log of each standard's response above the air, less that of the middle one."""
    wavelength = _sampling(standards)
    extinction = np.log(curve.passed(wavelength, 1.0))
    airmass = np.array([[standard.exposure.airmass or 0] for standard in standards])
    logs = np.ma.masked_invalid([standard.log_response(wavelength).value for standard in standards])
    logs -= airmass.all() * airmass * extinction
    levels = np.ma.median(logs - np.ma.median(logs, axis=0), axis=1).filled(0)
    # Of two, the brighter: light is lost far more often than it is gained.
    return levels - np.sort(levels)[len(levels) // 2]


def _agreeing(standards: Sequence[Standard], curve: ExtinctionCurve) -> tuple[Standard, ...]:
    """Leave out those that differ from the middle one by more than any clear air explains."""
    if len(standards) == 1:
        return tuple(standards)
    levels = brightness(standards, curve)
    airmass = np.array([standard.exposure.airmass or np.nan for standard in standards])
    further = airmass - airmass[np.argmin(np.abs(levels))]
    explained = np.array([_CLEARER * further, -_HAZIER * further])
    if np.isnan(further).any():
        explained = np.array([[_HAZIER], [-_HAZIER]])
    agrees = (levels >= explained.min(axis=0) - _CLEAR) & (levels <= explained.max(axis=0) + _CLEAR)
    for standard, level, kept in zip(standards, levels, agrees, strict=True):
        if not kept:
            warnings.warn(
                f"The standard {standard.name} gives {np.exp(level):.0%} of the response that "
                "the others do, and is not used. Cloud, light lost at the fiber or a wrong "
                "reference would do that.",
                MomosWarning,
                stacklevel=4,
            )
    return tuple(standard for standard, kept in zip(standards, agrees, strict=True) if kept)


def _warn_of_scatter(standards: Sequence[Standard], curve: ExtinctionCurve) -> None:
    if (spread := np.ptp(brightness(standards, curve))) > _CLEAR:
        warnings.warn(
            f"With {curve.description}, the standards still differ by {spread:.0%}. The night "
            "may not have been clear, and fluxes are no better than that.",
            MomosWarning,
            stacklevel=4,
        )


def _sampling(standards: Sequence[Standard]) -> np.ndarray:
    """Return wavelengths outside the bands, far enough apart to be nearly independent."""
    low, high = standards[0].edges[[0, -1]]
    count = max(round(np.log(high / low) / _NARROWEST), 4)
    wavelength = bin_centers(np.geomspace(low, high, count + 1))
    clear = ~tellurics.absorbing(wavelength)
    return wavelength[clear] if clear.any() else wavelength


def _name(reference: object) -> str:
    if files := input_files(reference=reference):
        return files["reference"][0]
    if isinstance(reference, str):
        return reference
    return getattr(reference, "description", type(reference).__name__)


def _true_flux(
    reference: Reference, edges: np.ndarray, shift: float, sigma: float
) -> tuple[np.ndarray, bool]:
    """Return the reference as the spectrograph would blur it, or zero where it has no data.

    It is read beyond the ends too, so that a band there can be bridged.
    """
    beyond = np.linspace(0, _WIDEST, 200)[1:]
    wide = np.r_[edges[0] * (1 - beyond[::-1]), edges, edges[-1] * (1 + beyond)] * shift
    per_nm = reference.covers(wide) * reference.photon_flux(wide) / np.diff(wide)
    middle = bin_centers(wide)
    flux, mended = tellurics.above_the_air(middle, per_nm * _PHOTON_FLUX / middle)
    flux = flux[len(beyond) : -len(beyond)]
    return (flux > 0) * gaussian_mean(flux, sigma, flux > 0), mended


def _response(observed: Merged, expected: np.ndarray) -> tuple[Estimate, Estimate]:
    """Return observed over expected: a curve that is smooth, and the air's lines beside it."""
    wavelength = observed.wavelength
    usable = (observed.quality == 0) & (expected > 0)
    step = np.median(np.diff(np.log(wavelength)))
    widest, narrowest = (max(round(share / step), 2) for share in (_WIDEST, _NARROWEST))
    in_band, absorbing = tellurics.in_bands(wavelength), tellurics.absorbing(wavelength)
    weight = _noise_weight(observed, usable, narrowest)
    data = weight * observed.flux, weight**2 * observed.variance
    outside = adaptive_ratio(*data, weight * expected * ~in_band, widest, narrowest)
    # Under the bands, their faint outskirts are a better guide than a reach from far outside.
    under = adaptive_ratio(*data, weight * expected * ~(absorbing & in_band), widest, narrowest)
    under = _bridged(under, wavelength, absorbing & in_band)
    sharp = adaptive_ratio(*data, weight * expected * in_band, widest, 0, _BAND_THRESHOLD)
    beside_data = window_sum(usable * 1.0, np.ones(2 * _LONGEST_BRIDGE + 1)) > 0
    known = beside_data & (expected > 0)
    continuum = Estimate(*np.where(known, np.where(in_band, under, outside), np.nan))
    level = np.where(usable & (continuum.value > 0), continuum.value, np.nan)
    # The continuum's error cancels in its product with the lines, so it is not counted twice.
    lines = [sharp.value / level, np.fmax(sharp.variance - continuum.variance, 0) / level**2]
    return continuum, Estimate(np.where(in_band, lines[0], 1), np.where(in_band, lines[1], 0))


def _bridged(curve: Estimate, wavelength: np.ndarray, gaps: np.ndarray) -> Estimate:
    """Join a curve across gaps with straight lines, and hold it level past its ends."""
    known = ~gaps & np.isfinite(curve.value)
    if not known.any():
        return curve
    across = [np.interp(wavelength, wavelength[known], part[known]) for part in curve]
    inside = (wavelength > wavelength[known][0]) & (wavelength < wavelength[known][-1])
    return Estimate(*np.where(gaps & (inside | np.isnan(reliable(curve).value)), across, curve))


def _noise_weight(observed: Merged, usable: np.ndarray, half_width: int) -> np.ndarray:
    """Return weights that play down noisy stretches, too smooth to follow lines or noise."""
    kernel = np.bartlett(half_width // 2 * 2 + 3)
    noise = window_sum(np.where(usable, np.sqrt(observed.variance), 0), kernel)
    number = window_sum(usable * 1.0, kernel)
    return np.divide(number, noise, out=np.zeros_like(noise), where=usable & (noise > 0))
