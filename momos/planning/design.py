"""What an instrument will do, worked out without drawing a photon."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable

from momos.errors import MomosError, MomosWarning
from momos.instrument import Instrument, InstrumentLike, sections
from momos.planning import forecast
from momos.planning.forecast import Forecast
from momos.simulation.illumination import as_sky
from momos.simulation.optics import photon_rates
from momos.sources.bands import check_band
from momos.sources.base import Sky, Source, under_sky
from momos.sources.named import as_source
from momos.storage.atomic import PathLike
from momos.units import positive_value

if TYPE_CHECKING:
    from specutils import Spectrum


@dataclass(frozen=True, eq=False)
class Design:
    """What to expect of an instrument. The last five attributes are None without a source.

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
        The ``detector.resolving_power`` at which `bleed` falls to the limit; infinite past 1000.
    snr : `~astropy.table.QTable`
        The ``snr`` of each pixel of the merged spectrum, against ``wavelength``.
    median_snr : float
        Its median, where the filters pass over half their best.
    peak_rate : Quantity
        The photons a second in the brightest pixel.
    magnitude : float
        The source's magnitude in the band that was asked for.
    limiting_magnitude : float
        The magnitude at which a source of this spectrum has the median S/N that was asked for.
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
) -> Design:
    """Predict an instrument's coverage and bleed, and the S/N that it reaches on a source.

    Parameters
    ----------
    instrument : Instrument, str or path-like
        A preset or an instrument file. Of its faults, only the low-energy tail counts.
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
        The median S/N in a pixel that defines the limiting magnitude.
    band : str
        The band of the magnitudes.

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
    instrument = Instrument.load(instrument)
    bleed_limit = sections.number(1e-15, 0.5)(bleed_limit, "bleed_limit")
    snr = sections.number(0.01, 1e6)(snr, "snr")
    check_band(band)
    seconds = positive_value(exptime, u.s, "exptime")
    if sky_fibers is None:
        sky_fibers = int(instrument.spectrograph.fibers > 1)
    sky_fibers = sections.integer(0, instrument.spectrograph.fibers - 1)(sky_fibers, "sky_fibers")
    orders = forecast.order_table(instrument, bleed_limit)
    result = Design(
        instrument=instrument,
        orders=orders,
        gaps=forecast.gap_table(instrument),
        samples=forecast.sample_table(instrument),
        bleed=float(orders["bleed"].mean()),
        bleed_limit=bleed_limit,
        least_resolving_power=forecast.least_resolving_power(instrument, bleed_limit),
    )
    if source is None:
        return result
    star = as_source(source)
    if star.is_lamp or isinstance(star, Sky):
        raise MomosError(
            f"The source ({star.description}) is not a star of known brightness, so it has no S/N "
            "to predict. Give a star, or a spectrum with a flux unit or a magnitude."
        )
    signal = _forecast(instrument, star, as_sky(sky), seconds, sky_fibers)
    return _with_limit(_with_snr(result, signal), signal, _magnitude(star, band), snr)


def _magnitude(star: Source, band: str) -> float:
    """Return NaN for a spectrum that misses the band, whose S/N is still worth having."""
    try:
        return star.magnitude(band)
    except MomosError as error:
        warnings.warn(f"There is no limiting magnitude. {error}", MomosWarning, stacklevel=3)
        return np.nan


def _forecast(
    instrument: Instrument, star: Source, sky: Source | None, seconds: float, sky_fibers: int
) -> Forecast:
    aligned = instrument.nominal()
    total = seconds * photon_rates(star if sky is None else under_sky(star, sky), aligned)
    airglow = np.zeros_like(total) if sky is None else seconds * photon_rates(sky, aligned)
    return Forecast(instrument, seconds, (total - airglow).clip(0), airglow, sky_fibers)


def _with_snr(result: Design, forecast: Forecast) -> Design:
    snr = forecast.star / np.sqrt(forecast.variance())
    samples, orders = result.samples.copy(), result.orders.copy()
    samples["counts"] = forecast.star.ravel() * u.ct
    samples["sky"] = forecast.sky.ravel() * u.ct
    samples["snr"] = snr.ravel()
    orders["counts"] = forecast.star.sum(axis=1) * u.ct
    orders["snr"] = np.median(snr, axis=1)
    merged = samples["wavelength", "order"]
    merged["snr"] = forecast.merged(snr).ravel()
    merged = merged[forecast.leading().ravel()]
    merged.sort("wavelength")
    _warn_if_too_bright(forecast, 1, "The source")
    return replace(
        result,
        orders=orders,
        samples=samples,
        snr=merged,
        median_snr=forecast.median_snr(snr),
        peak_rate=forecast.peak_rate() / u.s,
    )


def _with_limit(result: Design, forecast: Forecast, magnitude: float, snr: float) -> Design:
    scale = forecast.scale_for(snr)
    if np.isnan(scale):
        warnings.warn(
            "The source is dark over most of the band, so it has no limiting magnitude.",
            MomosWarning,
            stacklevel=3,
        )
    _warn_if_too_bright(forecast, scale, "A source at the limiting magnitude")
    limit = float(magnitude - 2.5 * np.log10(scale))
    return replace(result, magnitude=float(magnitude), limiting_magnitude=limit)


def _warn_if_too_bright(forecast: Forecast, scale: float, subject: str) -> None:
    rate = forecast.peak_rate(scale)
    limit = forecast.instrument.detector.max_count_rate.to_value("Hz")
    if rate > limit:
        warnings.warn(
            f"{subject} puts {rate:.3g} photons/s on a pixel: too bright for a detector that "
            f"counts up to {limit:g}. Pile-up will keep the S/N below this forecast.",
            MomosWarning,
            stacklevel=4,
        )
