"""Spectra with their error bands: by order, merged, and over the truth."""

from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momos.calibration.calibration import Calibration
from momos.errors import MomosError
from momos.plots import style
from momos.plots.subjects import Extracted, View
from momos.simulation.truth import Truth
from momos.spectra.extraction import COUNT_UNIT, FLUX_UNIT, RATE_UNIT, Extraction
from momos.spectra.merging import Merged

if TYPE_CHECKING:
    from specutils import Spectrum

ALL_FLAGGED = "Every sample here is flagged"
#: Residuals past this many σ are drawn large, or a ghost would be lost among thousands.
_OUTLIER = 5
_CROWDED = 300
#: A sample sets the scale if its error is within this many medians, or its S/N is over this.
_USUAL_ERRORS, _CLEAR_SNR = 3, 5
#: The scale turns logarithmic if a line is this many times the level that most samples are under.
_TOWERING, _MOST = 4, 0.9
_LABELS = {
    u.Unit(COUNT_UNIT): "Photons in a pixel",
    u.Unit(RATE_UNIT): "Flat-divided rate (photons/s)",
    u.Unit(FLUX_UNIT): "Flux density (erg s⁻¹ cm⁻² Å⁻¹)",
}


class Orders:
    """The samples of one fiber, shaped (order, pixel), that a view shows."""

    def __init__(
        self, orders: np.ndarray, wavelength: np.ndarray, quality: np.ndarray, view: View
    ) -> None:
        rows = view.choose_orders(orders)
        self.orders, self.wavelength = orders, wavelength
        self.shown = np.zeros(wavelength.shape, dtype=bool)
        self.shown[rows] = view.in_band(wavelength[rows])
        self.usable = self.shown & (quality == 0)

    def draw(self, axes: Axes, value: np.ndarray, error: np.ndarray, *, fit: bool = True) -> None:
        """Draw each order in its colour, without its flagged samples, and `fit` the scale."""
        value = np.where(self.usable, value, np.nan)
        for index, shown in self._rows():
            x, y, sigma = (part[index, shown] for part in (self.wavelength, value, error))
            style.error_band(axes, x, y, sigma, style.order_color(index), gid=self._name(index))
        if fit:
            _fit_height(axes, value, error)

    def draw_truth(
        self, axes: Axes, wavelength: np.ndarray, counts: np.ndarray, label: str = "Truth"
    ) -> None:
        """Draw the truth as a thin black line."""
        for index, shown in self._rows():
            (line,) = axes.plot(
                wavelength[index, shown], counts[index, shown], "k", lw=0.5, gid="truth"
            )
        line.set_label(label)

    def draw_pulls(self, axes: Axes, pulls: np.ndarray) -> None:
        """Draw differences in units of their errors, over a band of ±1."""
        pulls = np.where(self.usable, pulls, np.nan)
        axes.axhspan(-1, 1, color=style.PALE, lw=0)
        for index, shown in self._rows():
            x, y = self.wavelength[index, shown], pulls[index, shown]
            area = np.where(np.abs(y) > _OUTLIER, 14, 1 if len(x) > _CROWDED else 7)
            axes.scatter(x, y, area, style.order_color(index), linewidths=0)
        low, high = style.span(pulls)
        axes.set_ylim(min(-_OUTLIER, 1.1 * low), max(_OUTLIER, 1.1 * high))

    def draw_snr(self, axes: Axes, snr: np.ndarray, ideal: np.ndarray) -> None:
        """Draw the S/N, and in black what it would be if the orders did not overlap."""
        self.draw(axes, snr, np.zeros(snr.shape), fit=False)
        self.draw_truth(axes, self.wavelength, np.where(self.usable, ideal, np.nan), "No overlap")

    def label(self, top: Axes, bottom: Axes, medium: str = "vacuum") -> None:
        """Put wavelengths under the panels, and the orders' numbers over them."""
        visible = self.usable if self.usable.sum() > 1 else self.shown
        bottom.set_xlabel(f"{medium.capitalize()} wavelength (nm)")
        bottom.set_xlim(style.span(self.wavelength[visible]))
        middles = np.full(len(self.orders), np.nan)
        for index in np.flatnonzero(visible.any(axis=1)):
            middles[index] = np.median(self.wavelength[index, visible[index]])
        style.label_orders(top, self.orders, middles)

    def _rows(self) -> list[tuple[int, np.ndarray]]:
        return [(index, shown) for index, shown in enumerate(self.shown) if shown.any()]

    def _name(self, index: int) -> str:
        return f"order-{self.orders[index]}"


def draw_both(figure: Figure, spectrum: Extracted, view: View) -> str:
    """Draw the orders over the merged spectrum."""
    top, bottom = style.panels(figure, 2.8, 2.8)
    orders = _orders_panel(top, spectrum.extraction, view)
    _merged_panel(bottom, spectrum.merged(view.fiber), view)
    orders.label(top, bottom, spectrum.extraction.medium)
    return "orders and merged spectrum, ±1σ"


def draw_orders(figure: Figure, spectrum: Extracted, view: View) -> str:
    """Draw the orders; with a truth, their counts over it and the differences below."""
    extraction = spectrum.extraction
    if (truth := view.read_truth(extraction.counts.shape)) is not None:
        return _draw_over_truth(figure, extraction, truth, view)
    (axes,) = style.panels(figure, 3.6)
    _orders_panel(axes, extraction, view).label(axes, axes, extraction.medium)
    return "orders, ±1σ"


def draw_merged(figure: Figure, spectrum: Extracted, view: View) -> str:
    """Draw the merged spectrum."""
    _merged_panel(style.panels(figure, 3.6)[0], spectrum.merged(view.fiber), view)
    return "merged spectrum, ±1σ"


def draw_single(figure: Figure, spectrum: "Spectrum", view: View) -> str:
    """Draw one specutils spectrum."""
    from astropy.nddata import StdDevUncertainty

    value, error = spectrum.flux.value, np.zeros(spectrum.flux.shape)
    if spectrum.uncertainty is not None:
        sigma = spectrum.uncertainty.represent_as(StdDevUncertainty)
        error = sigma.quantity.to_value(spectrum.flux.unit)
    if spectrum.mask is not None:
        value = np.where(spectrum.mask, np.nan, value)
    (axes,) = style.panels(figure, 3.6)
    try:
        wavelength = spectrum.spectral_axis.to_value("nm", u.spectral())
    except u.UnitsError:
        raise MomosError("The spectrum has no wavelengths. Give it a spectral axis.") from None
    one_curve(axes, wavelength, value, error, view)
    medium = spectrum.meta.get("medium")
    axes.set_xlabel(f"{medium.capitalize()} wavelength (nm)" if medium else "Wavelength (nm)")
    axes.set_ylabel(flux_label(spectrum.flux.unit))
    return "spectrum, ±1σ"


def draw_flat(figure: Figure, calibration: Calibration, view: View) -> str:
    """Draw the flat, sorted into orders."""
    fiber, wavelength = view.fiber, calibration.wavelength.to_value("nm")
    orders = Orders(
        calibration.instrument.orders, wavelength[fiber], calibration.quality[fiber], view
    )
    (axes,) = style.panels(figure, 3.0)
    orders.draw(axes, calibration.flat_rate[fiber], calibration.flat_rate_error[fiber])
    axes.set_ylabel("Rate in a pixel (photons/s)")
    orders.label(axes, axes)
    return "the flat, sorted into orders, ±1σ"


def _orders_panel(axes: Axes, extraction: Extraction, view: View) -> Orders:
    fiber, (value, variance) = view.fiber, extraction.flux
    wavelength = extraction.shown(extraction.wavelength[fiber])
    orders = Orders(extraction.instrument.orders, wavelength, extraction.flux_quality[fiber], view)
    orders.draw(axes, value[fiber], np.sqrt(variance[fiber]))
    axes.set_ylabel(flux_label(extraction.unit))
    return orders


def _draw_over_truth(figure: Figure, extraction: Extraction, truth: Truth, view: View) -> str:
    if extraction.provenance.options.get("time_range") is not None:
        raise MomosError(
            "The truth is of the whole exposure, but this spectrum is of a time range. "
            "Extract it all, or leave the truth out."
        )
    fiber = view.fiber
    counts, error = extraction.counts[fiber], extraction.error[fiber]
    wavelength = extraction.shown(extraction.wavelength[fiber])
    orders = Orders(extraction.instrument.orders, wavelength, extraction.quality[fiber], view)
    top, bottom = style.panels(figure, 3.2, 1.3)
    orders.draw(top, counts, error)
    orders.draw_truth(top, extraction.shown(truth.wave[fiber]), truth.counts[fiber])
    top.set_ylabel(flux_label(COUNT_UNIT))
    style.legend(top)
    orders.draw_pulls(bottom, (counts - truth.counts[fiber]) / np.where(error > 0, error, np.nan))
    bottom.set_ylabel("Residual (σ)")
    orders.label(top, bottom, extraction.medium)
    return "extracted orders, ±1σ, over the truth"


def _merged_panel(axes: Axes, merged: Merged, view: View) -> None:
    value = np.where(merged.quality == 0, merged.flux, np.nan)
    one_curve(axes, merged.wavelength, value, np.sqrt(merged.variance), view)
    axes.set_xlabel(f"{merged.medium.capitalize()} wavelength (nm)")
    axes.set_ylabel(flux_label(merged.unit))


def one_curve(
    axes: Axes, wavelength: np.ndarray, value: np.ndarray, error: np.ndarray, view: View
) -> None:
    """Draw a spectrum in its band of errors, on a scale that suits it."""
    shown = view.in_band(wavelength)
    style.error_band(axes, wavelength[shown], value[shown], error[shown], "0.15", gid="merged")
    axes.set_xlim(style.span(wavelength[shown]))
    _fit_height(axes, value[shown], error[shown])


def _fit_height(axes: Axes, value: np.ndarray, error: np.ndarray) -> None:
    """Scale to the signal, not to the noise that dividing by a faint flat blows up."""
    known = np.isfinite(value) & np.isfinite(error)
    if not known.any():
        style.say(axes, ALL_FLAGGED)
        return
    value, error = value[known], error[known]
    telling = (error <= _USUAL_ERRORS * np.median(error)) | (value > _CLEAR_SNR * error)
    low, high = style.span(np.r_[(value - error)[telling], (value + error)[telling]])
    low = 0 if 0 < low < high / 2 else low
    # Bright lines would flatten the continuum.
    usual = max(np.quantile((value + 2 * error)[telling], _MOST), -low, 1e-4 * high)
    compress = high > _TOWERING * usual
    margin = 0.03 * ((usual if compress else high) - low)
    axes.set_ylim(low - margin, high + 2 * margin)
    if compress:
        style.compress_above(axes, usual)


def flux_label(unit: str | u.UnitBase) -> str:
    """Return the label of an axis in this unit."""
    return _LABELS.get(u.Unit(unit), f"Flux ({unit})")
