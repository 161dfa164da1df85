"""Where the grating sends each wavelength, and how efficiently, on bare arrays.

A position is in pixel widths along the focal plane; `PixelLayout` says where each pixel lies.
"""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from momos.instrument.layout import PixelLayout
from momos.instrument.sections import Detector, Grating, Spectrograph
from momos.units import FWHM_PER_SIGMA, HC


class Optics(Protocol):
    """The parts of an instrument that decide where light falls."""

    @property
    def grating(self) -> Grating: ...  # noqa: D102
    @property
    def spectrograph(self) -> Spectrograph: ...  # noqa: D102
    @property
    def detector(self) -> Detector: ...  # noqa: D102
    @property
    def orders(self) -> np.ndarray: ...  # noqa: D102


def layout(instrument: Optics) -> PixelLayout:
    """Return the array as it is drawn."""
    detector = instrument.detector
    gap = float((detector.chip_gap / detector.pixel_size).to_value(""))
    return PixelLayout.equal_chips(detector.pixels, detector.chips, gap)


def pixel_centers(instrument: Optics) -> np.ndarray:
    """Return the position of each pixel's centre."""
    return layout(instrument).centers


def diffraction_angle(instrument: Optics, position: ArrayLike) -> np.ndarray:
    """Return the angle in radians at which light leaves the grating for a position."""
    offset = np.asarray(position, dtype=float) - instrument.detector.pixels / 2
    return _central_angle(instrument) + np.arctan(_pitch(instrument) * offset)


def order_times_wavelength(instrument: Optics, position: ArrayLike) -> np.ndarray:
    """Return m λ in vacuum nm, which all orders share at a position."""
    grating = instrument.grating
    beta = diffraction_angle(instrument, position)
    spacing = grating.groove_spacing.to_value("nm")
    return spacing * (np.sin(grating.incidence_angle.to_value("rad")) + np.sin(beta))


def position_of(instrument: Optics, order_times_wavelength: ArrayLike) -> np.ndarray:
    """Return the position on which m λ falls; NaN where the grating sends it nowhere near."""
    grating = instrument.grating
    sine = np.asarray(order_times_wavelength) / grating.groove_spacing.to_value("nm")
    sine = sine - np.sin(grating.incidence_angle.to_value("rad"))
    angle = np.arcsin(np.where(np.abs(sine) < 1, sine, np.nan)) - _central_angle(instrument)
    angle = np.where(np.abs(angle) < np.pi / 2, angle, np.nan)
    return instrument.detector.pixels / 2 + np.tan(angle) / _pitch(instrument)


def wavelengths(instrument: Optics, position: ArrayLike) -> np.ndarray:
    """Return vacuum nm, shaped (order, position)."""
    return order_times_wavelength(instrument, position) / instrument.orders[:, np.newaxis]


def blaze_efficiency(instrument: Optics, position: ArrayLike) -> np.ndarray:
    """Return the grating's efficiency (Casini & Nelson 2014), shaped (order, position)."""
    alpha = instrument.grating.incidence_angle.to_value("rad")
    delta = instrument.grating.blaze_angle.to_value("rad")
    beta = diffraction_angle(instrument, position)
    shadowing = np.cos(beta) * np.cos(alpha - delta) / (np.cos(alpha) * np.cos(beta - delta))
    q = np.cos(delta) - np.sin(delta) / np.tan((alpha + beta) / 2)
    rho = np.cos(delta) if alpha < delta else np.cos(alpha) / np.cos(alpha - delta)
    return np.clip(shadowing, 0, 1) * np.sinc(instrument.orders[:, np.newaxis] * rho * q) ** 2


def energy_sigma(instrument: Optics) -> float:
    """Return the standard deviation in eV with which a typical pixel measures an energy."""
    detector = instrument.detector
    energy = HC / detector.reference_wavelength.to_value("nm")
    return float(energy / detector.resolving_power / FWHM_PER_SIGMA)


def _central_angle(instrument: Optics) -> float:
    grating = instrument.grating
    angle = grating.diffraction_angle
    return float((grating.incidence_angle if angle is None else angle).to_value("rad"))


def _pitch(instrument: Optics) -> float:
    ratio = instrument.detector.pixel_size / instrument.spectrograph.focal_length
    return float(ratio.to_value(""))
