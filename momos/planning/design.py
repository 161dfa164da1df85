"""What an instrument will do, worked out without drawing a photon."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import astropy.units as u
import numpy as np
from astropy.constants import c
from astropy.table import QTable

from momos.calibration.calibration import CalibrationLike
from momos.errors import MomosError, MomosWarning
from momos.instrument import Instrument, InstrumentLike, sections
from momos.planning import coverage, features
from momos.planning.bins import BinRule, Bins, Pixels
from momos.planning.calibrated import CalibratedFiber
from momos.planning.ccd import CcdFiber, comparison, with_ccd
from momos.planning.fibers import Fiber, designed_fiber
from momos.planning.forecast import MOST_SKY_FIBERS, Forecast, SkyFibers
from momos.simulation.calibrated import CalibratedDetector
from momos.simulation.illumination import as_sky
from momos.sources.bands import check_band
from momos.sources.base import Sky, Source
from momos.sources.floods import Dark
from momos.sources.named import as_source
from momos.storage.atomic import PathLike
from momos.units import positive_value

if TYPE_CHECKING:
    from specutils import Spectrum


#: The photons in the brightest pixel of a flat that is simulated with the defaults.
USUAL_FLAT = 20_000


class Terms(NamedTuple):
    """What a forecast was asked, for those who print or draw it."""

    band: str
    seconds: float
    snr: float
    #: The bins, in words, and the range of nm that medians are over, unless it is the band.
    per: str
    where: tuple[float, float] | None
    #: The source and the sky in words, and the fibers that measure the sky.
    source: str
    sky: str | None
    sky_fibers: int
    #: The median S/N with a flat of `USUAL_FLAT` counts, if the forecast took its flat as exact.
    with_usual_flat: float | None
    #: The flat in words.
    flat: str

    @property
    def place(self) -> str:
        """The wavelengths that the answers are for, in words."""
        if self.where is None:
            return "medians over the band"
        low, high = self.where
        return f"at {low:g} nm" if low == high else f"medians from {low:g} to {high:g} nm"


@dataclass(frozen=True, eq=False)
class Design:
    """What to expect of an instrument. The attributes from `snr` on need a source.

    Attributes
    ----------
    instrument : Instrument
        The instrument described.
    orders : `~astropy.table.QTable`
        Each order's coverage, resolving power, blaze and bleed, and its photons and median S/N.
    gaps : `~astropy.table.QTable`
        The ``start`` and ``end`` of each stretch between orders that misses the array.
    samples : `~astropy.table.QTable`
        Wavelength, blaze, filters and bleed for each order and pixel, and its photons and S/N.
    bleed : float
        The mean share of an order's photons that fall outside its own bin.
    bleed_limit : float
        The limit that `least_resolving_power` is for.
    least_resolving_power : float
        The ``detector.resolving_power`` at which `bleed` falls to the limit; infinite past 1000,
        and NaN for lines that no one resolving power describes.
    snr : `~astropy.table.QTable`
        The ``snr`` and the ``time_to_snr`` of each bin of the merged spectrum, by ``wavelength``.
    median_snr : float
        Its median, over the wavelengths asked for.
    peak_rate : Quantity
        The photons a second in the brightest pixel.
    magnitude : float
        The source's magnitude in the band that was asked for.
    limiting_magnitude : float
        The magnitude at which a source of this spectrum has the median S/N that was asked for.
    time_to_snr : Quantity
        The exposure in which this source reaches that S/N; infinite if it never does.
    limiting_line_flux : Quantity
        The flux of an emission line on this source that is measured with that S/N.
    velocity_precision : Quantity
        The 1σ error that noise leaves in the source's velocity; infinite if it has no lines.
    saturating_magnitude : float
        The magnitude at which the first pixel counts all that it can; infinite if the sky does it.
    peak_wavelength : Quantity
        Where that happens first for this source: the brightest light on the brightest pixel.
    comparison : `~astropy.table.QTable`
        With `ccd`, both detectors' S/N and limiting magnitude; :doc:`/design` gives its columns.
    """

    instrument: Instrument
    orders: QTable
    gaps: QTable
    samples: QTable
    bleed: float
    bleed_limit: float
    least_resolving_power: float
    snr: QTable | None = None
    median_snr: float | None = None
    peak_rate: u.Quantity | None = None
    magnitude: float | None = None
    limiting_magnitude: float | None = None
    time_to_snr: u.Quantity | None = None
    limiting_line_flux: u.Quantity | None = None
    velocity_precision: u.Quantity | None = None
    saturating_magnitude: float | None = None
    peak_wavelength: u.Quantity | None = None
    comparison: QTable | None = None
    terms: Terms | None = None

    def __repr__(self) -> str:
        return (
            f"<Design: {self.instrument.name}, {len(self.orders)} orders, {self.bleed:.2%} bleed>"
        )


def design(
    instrument: InstrumentLike = "on-blaze",
    *,
    source: Source | PathLike | Spectrum | None = None,
    exptime: u.Quantity = 20 * u.s,
    sky: Sky | bool | None = None,
    sky_fibers: int | None = None,
    bleed_limit: float = 0.01,
    snr: float = 10,
    band: str = "V",
    per: str | float | u.Quantity = "pixel",
    wavelength: u.Quantity | None = None,
    line_width: u.Quantity = 0 * u.km / u.s,
    flat_counts: float | None = None,
    like: CalibrationLike | None = None,
    ccd: bool | Mapping[str, object] = False,
) -> Design:
    """Predict an instrument's coverage and bleed, and what it reaches on a source.

    Parameters
    ----------
    instrument : Instrument, str or path-like
        A preset or an instrument file. Its lines, dark counts and bad pixels count.
    source : Source, str, path-like or spectrum, optional
        A star, as `momos.simulate` takes it.
    exptime : Quantity
        The exposure time.
    sky : bool or Sky, optional
        The atmosphere that absorbs starlight and adds airglow; True gives the default one.
    sky_fibers : int, optional
        The fibers on blank sky, whose noise sky subtraction adds. By default 1 if the instrument
        has several fibers, and else 0, which takes the sky as known.
    bleed_limit : float
        The mean bleed, as a share, for which to find the least resolving power.
    snr : float
        The S/N wanted, which defines the limits and the time needed.
    band : str
        The band of the magnitudes.
    per : {"pixel", "element"}, float or Quantity
        The bins of the merged spectrum: pixels, resolution elements, a resolving power, or a
        width as a wavelength or a velocity.
    wavelength : Quantity, optional
        One vacuum wavelength, or the two ends of a range, that the answers are for. By default
        they are medians over all that the filters pass with half their best.
    line_width : Quantity
        The emission line's own FWHM, as a velocity.
    flat_counts : float, optional
        The photons in the brightest pixel of the flat that spectra will be divided by, whose noise
        limits a bright star or a bright sky. By default the flat is taken as exact.
    like : Calibration or path-like, optional
        Take the detector from this calibration, with its errors, as `momos.simulate` does.
    ccd : bool or mapping
        Whether to compare with a conventional detector. A mapping changes its settings, as
        ``{"read_noise": 2}``; :doc:`/design` lists them.

    Returns
    -------
    Design

    References
    ----------
    Casini & Nelson (2014, JOSA A 31, 2179) for the blaze; :doc:`/design` gives the noise.

    Examples
    --------
    >>> import momos
    >>> print(f"{momos.design('on-blaze').bleed:.2%}")
    0.40%
    """
    calibrated = None if like is None else CalibratedDetector.open(like, instrument)
    instrument = calibrated.instrument if calibrated else Instrument.load(instrument)
    bleed_limit = sections.number(1e-15, 0.5)(bleed_limit, "bleed_limit")
    snr = sections.number(0.01, 1e6)(snr, "snr")
    check_band(band)
    seconds = positive_value(exptime, u.s, "exptime")
    rule, where = (
        BinRule.of(per, instrument.spectrograph.resolving_power),
        range_of(wavelength, "`wavelength`", "nm", 10, 1e5),
    )
    width = sections.quantity("km/s", 0, 3e4)(line_width, "`line_width`") / c.to("km/s")
    fiber, blank = choose_fibers(instrument, calibrated, sky_fibers, seconds, flat_counts)
    result = _layout(fiber, bleed_limit)
    if source is None:
        if ccd is not False:
            raise MomosError("The comparison with a CCD needs a source. Give a star.")
        return result
    star, air = as_star(source), as_sky(sky)
    forecast, bins = Forecast(fiber, star, air, blank), Bins(Pixels(fiber), rule, where)
    result = _with_snr(result, forecast, bins, seconds, snr)
    result = _with_limits(result, forecast, bins, seconds, snr, _magnitude(star, band))
    result = replace(
        result,
        limiting_line_flux=features.limiting_line_flux(forecast, bins, seconds, snr, float(width)),
        velocity_precision=features.velocity_precision(forecast, bins, seconds),
        terms=Terms(
            band,
            seconds,
            snr,
            rule.name,
            where,
            star.description,
            air.description if air else None,
            forecast.sky_fibers,
            None if calibrated or flat_counts else _snr_with_flat(forecast, bins, seconds),
            _flat_in_words(flat_counts, calibrated=bool(calibrated)),
        ),
    )
    return result if ccd is False else _with_ccd(result, forecast, bins, ccd)


def as_star(source: object) -> Source:
    """Return a source that has an S/N to forecast."""
    star = as_source(source)
    if star.is_lamp or isinstance(star, Sky | Dark):
        raise MomosError(
            f"The source ({star.description}) is not a star of known brightness, so it has no S/N "
            "to predict. Give a star, or a spectrum with a flux unit or a magnitude."
        )
    return star


def range_of(
    given: u.Quantity | None, name: str, unit: str, low: float, high: float
) -> tuple[float, float] | None:
    """Return the two ends of a range, which may be given as one value."""
    if given is None:
        return None
    ends = sections.several(sections.quantity(unit, low, high))(given, name)
    if len(ends) not in (1, 2):
        raise MomosError(f"{name} must be one value, or the two ends of a range.")
    return float(min(ends).to_value(unit)), float(max(ends).to_value(unit))


def choose_fibers(
    instrument: Instrument,
    calibrated: CalibratedDetector | None,
    sky_fibers: int | None,
    seconds: float,
    flat_counts: float | None,
) -> tuple[Fiber, SkyFibers]:
    """Put the star in the first fiber that works, and the sky in those after it."""
    shares = np.resize(instrument.faults.fiber_throughput, instrument.spectrograph.fibers)
    if calibrated:
        shares = shares * (calibrated.calibration.quality == 0).any(axis=(1, 2))
    working = np.flatnonzero(shares).tolist()
    if not working:
        raise MomosError("Every fiber is dark or flagged, so there is nothing to forecast.")
    if sky_fibers is None:
        sky_fibers = int(len(working) > 1)
    count = sections.integer(0, len(working) - 1)(sky_fibers, "sky_fibers")
    fibers = [
        CalibratedFiber(calibrated, n, seconds) if calibrated else designed_fiber(instrument, n)
        for n in working[: 1 + min(count, MOST_SKY_FIBERS)]
    ]
    if flat_counts is not None:
        if calibrated:
            raise MomosError(
                "With `like`, the calibration has its own flat. Leave `flat_counts` out."
            )
        counts = sections.number(100, 1e15)(flat_counts, "`flat_counts`")
        for each in fibers:
            each.use_flat(each.flat_variance_for(counts))
    return fibers[0], SkyFibers(count, fibers[1:])


def _layout(fiber: Fiber, bleed_limit: float) -> Design:
    instrument = fiber.instrument
    orders, samples = (
        coverage.order_table(instrument, bleed_limit),
        coverage.sample_table(instrument),
    )
    least = coverage.least_resolving_power(instrument, bleed_limit)
    samples["wavelength"], samples["blaze"] = fiber.wavelength.ravel() * u.nm, fiber.blaze.ravel()
    if fiber.bleed is not None:
        bleed = np.ma.masked_where(~fiber.usable, fiber.bleed)
        samples["bleed"] = bleed.filled(np.nan).ravel()
        orders["bleed"] = bleed.mean(axis=1).filled(np.nan)
        orders["bleed_worst"] = bleed.max(axis=1).filled(np.nan)
        # Such lines are not told by one resolving power.
        orders["least_resolving_power"] = least = np.nan
    gaps, mean = coverage.gap_table(instrument), float(np.nanmean(orders["bleed"]))
    return Design(instrument, orders, gaps, samples, mean, bleed_limit, least)


def _magnitude(star: Source, band: str) -> float:
    """Return NaN for a spectrum that misses the band, whose S/N is still worth having."""
    try:
        return star.magnitude(band)
    except MomosError as error:
        warnings.warn(f"There is no limiting magnitude. {error}", MomosWarning, stacklevel=3)
        return np.nan


def _with_snr(result: Design, forecast: Forecast, bins: Bins, seconds: float, snr: float) -> Design:
    samples, orders = result.samples.copy(), result.orders.copy()
    counts, rates = seconds * forecast.star, forecast.pixel_rates()
    each = _sample_snr(forecast, seconds)
    samples["counts"] = counts.ravel() * u.ct
    samples["sky"] = seconds * forecast.sky.ravel() * u.ct
    samples["snr"] = each.filled(np.nan).ravel()
    samples["saturated"] = np.tile(rates > forecast.fiber.highest_rate, len(counts))
    orders["counts"] = counts.sum(axis=1) * u.ct
    orders["snr"] = np.ma.median(each, axis=1).filled(np.nan)
    pixels = bins.pixels
    nearest = np.interp(bins.wavelength, pixels.wavelength, np.arange(len(pixels.index))).round()
    merged = QTable({"wavelength": bins.wavelength * u.nm})
    merged["order"] = samples["order"][pixels.index[nearest.astype(int)]]
    merged["snr"] = forecast.snr(bins, seconds)
    merged["time_to_snr"] = forecast.times_for(snr, bins, seconds) * u.s
    if np.isnan(merged["snr"][bins.chosen]).all():
        raise MomosError(
            "The pixels at the wavelengths wanted are dead or flagged, or have no sky to subtract. "
            "Choose another `wavelength`, or wider bins with `per`."
        )
    warn_if_too_bright(forecast, 1, "The source")
    busiest = rates.argmax()
    brightest_order = (forecast.star + forecast.sky)[:, busiest].argmax()
    return replace(
        result,
        orders=orders,
        samples=samples,
        snr=merged,
        median_snr=bins.median(np.asarray(merged["snr"])),
        time_to_snr=forecast.time_for(snr, bins, seconds) * u.s,
        peak_rate=rates.max() / u.s,
        peak_wavelength=forecast.fiber.wavelength[brightest_order, busiest] * u.nm,
    )


def _flat_in_words(counts: float | None, *, calibrated: bool) -> str:
    if counts:
        return f"of {counts:,.0f} counts in its brightest pixel"
    return "that of the calibration" if calibrated else "taken as exact"


def _snr_with_flat(forecast: Forecast, bins: Bins, seconds: float) -> float:
    shared = 1 + 1 / forecast.sky_fibers if forecast.sky_fibers else 0
    divided = seconds**2 * (forecast.star**2 + shared * forecast.sky**2)
    added = np.nan_to_num(forecast.fiber.flat_variance_for(USUAL_FLAT)) * divided
    return bins.median(bins.snr(seconds * forecast.star, forecast.variance(seconds) + added))


def _sample_snr(forecast: Forecast, seconds: float) -> np.ma.MaskedArray:
    snr = seconds * forecast.star / np.sqrt(forecast.variance(seconds, divided=False))
    return np.ma.masked_where(~forecast.usable, snr)


def _with_limits(
    result: Design, forecast: Forecast, bins: Bins, seconds: float, snr: float, magnitude: float
) -> Design:
    scale = forecast.scale_for(snr, bins, seconds)
    if np.isnan(scale):
        cause = f"No source reaches an S/N of {snr:g} in this time"
        cause += ", through dead time or the calibration's own errors, so there is"
        if not result.median_snr:
            cause = "The source is dark over most of the band, so it has"
        warnings.warn(f"{cause} no limiting magnitude.", MomosWarning, stacklevel=3)
    else:
        warn_if_too_bright(forecast, scale, "A source at the limiting magnitude")
    with np.errstate(divide="ignore"):
        limit, saturating = magnitude - 2.5 * np.log10([scale, forecast.saturating_scale()])
    return replace(
        result,
        magnitude=float(magnitude),
        limiting_magnitude=float(limit),
        saturating_magnitude=float(saturating),
    )


def _with_ccd(result: Design, forecast: Forecast, bins: Bins, changes: object) -> Design:
    if changes is not True and not isinstance(changes, Mapping):
        raise MomosError(f"`ccd` must be True, or a mapping of its settings, not {changes!r}.")
    if result.magnitude is None or np.isnan(result.magnitude):
        raise MomosError("The comparison with a CCD needs a magnitude. Name a `band` that has one.")
    terms, other = result.terms, with_ccd(forecast, changes if isinstance(changes, Mapping) else {})
    assert terms is not None
    assert result.snr is not None
    assert isinstance(other.fiber, CcdFiber)
    table = comparison(forecast, other, bins, terms.seconds, terms.snr, result.magnitude)
    table.meta["detectors"] = other.fiber.describe(bins.wavelength[bins.chosen])
    table.meta["ccd_time_to_snr"] = other.time_for(terms.snr, bins, terms.seconds) * u.s
    samples, merged = result.samples.copy(), result.snr.copy()
    samples["ccd_snr"] = _sample_snr(other, terms.seconds).filled(np.nan).ravel()
    merged["ccd_snr"] = other.snr(bins, terms.seconds)
    return replace(result, samples=samples, snr=merged, comparison=table)


def warn_if_too_bright(forecast: Forecast, scale: float, subject: str) -> None:
    """Warn if the star, at this scale, or the sky is more than a pixel can count."""
    rate, limit = forecast.pixel_rates(scale).max(), forecast.fiber.highest_rate
    if rate > limit:
        subject = "The sky" if forecast.pixel_rates(0).max() > limit else subject
        rate = forecast.pixel_rates(0).max() if subject == "The sky" else rate
        warnings.warn(
            f"{subject} puts {rate:.3g} photons/s on a pixel: too bright for a detector that "
            f"counts up to {limit:g}. Pile-up will keep the S/N below this forecast.",
            MomosWarning,
            stacklevel=4,
        )
