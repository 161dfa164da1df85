"""One simulated array of MKIDs: each pixel's resolution, phase law, threshold and health."""

from dataclasses import dataclass

import numpy as np

from momos.instrument import geometry
from momos.instrument.instrument import Instrument
from momos.units import HC

#: Pulse heights in units of π at the red end of the bandpass, and their rise to its blue end.
_RED_HEIGHT, _HEIGHT_RISE = 0.2, 0.6
#: A bandpass narrower than the presets' rises by less, or its red end would be near zero phase.
_FULL_RISE_BANDWIDTH = 850 / 330 - 1
#: A smaller pulse triggers at no threshold.
_LEAST_HEIGHT = 0.005
PHASE_OF_PI = {"pi": 1.0, "rad": np.pi, "deg": 180.0}

#: As shares of the lowest energy on the array: the default threshold, and the mean height over
#: the threshold of a hot pixel's noise.
_THRESHOLD_SHARE, _NOISE_SHARE = 0.6, 0.15
#: Hot pixels fire at between hot_rate divided and multiplied by this.
_HOT_RATE_RANGE = 2.0
#: Dark rates are uniform within this share of dark_rate.
_DARK_SPREAD = 0.5


@dataclass(frozen=True)
class Array:
    """The pixels behind one fiber. Energies are in eV, and arrays have one value a pixel."""

    sigma: np.ndarray
    threshold: np.ndarray
    #: Coefficients of 1, E and E² in the phase, shaped (3, pixel).
    law: np.ndarray
    #: The energy past which the phase grows no more.
    saturation: np.ndarray
    dead: np.ndarray
    #: Noise triggers a second; zero but in hot pixels.
    noise_rate: np.ndarray
    #: False counts a second with no light.
    dark_rate: np.ndarray
    #: The pixel's own factors on the common width and threshold.
    width_factor: np.ndarray
    threshold_factor: np.ndarray
    #: Its gain as built, and the factor by which that has since moved.
    gain: np.ndarray
    gain_change: np.ndarray
    resid: np.ndarray
    #: The pixel whose resID its rows carry: itself, unless the beam map exchanges the two.
    partner: np.ndarray

    def select(self, pixels: np.ndarray) -> "Array":
        """Return some of the pixels."""
        return Array(**{name: values[..., pixels] for name, values in vars(self).items()})

    def phase(self, energy: np.ndarray) -> np.ndarray:
        """Return the phase of energies shaped (..., pixel)."""
        energy = np.minimum(energy, self.saturation)
        return self.law[0] + energy * (self.law[1] + energy * self.law[2])

    def phase_sigma(self, energy: np.ndarray) -> np.ndarray:
        """Return `sigma` in phase, at energies shaped (..., pixel)."""
        slope = self.law[1] + 2 * self.law[2] * np.minimum(energy, self.saturation)
        return np.abs(slope) * self.sigma


def make_array(instrument: Instrument, fiber: int = 0) -> Array:
    """Draw a fiber's pixels, which depend on ``detector.seed`` and on no exposure."""
    detector, faults = instrument.detector, instrument.faults
    # Every property is drawn whether or not it is used, so that no fault redraws another.
    random = np.random.Generator(np.random.PCG64([detector.seed, fiber]))
    gain, power, fall, dead_rank, hot_rank, hot_rate = random.uniform(-1, 1, (6, detector.pixels))
    threshold, dark, pair_rank = random.uniform(-1, 1, (3, detector.pixels))
    scatter = random.standard_normal(detector.pixels)

    heights, saturation = _height_law(
        instrument, faults.slope_fall * (1 + faults.slope_fall_spread * fall)
    )
    gain = 1 + detector.gain_spread * gain
    threshold = 1 + faults.threshold_spread * threshold
    dead = _lowest(dead_rank, faults.dead_fraction)
    hot = _lowest(hot_rank, faults.hot_fraction) & ~dead
    return Array(
        sigma=geometry.energy_sigma(instrument) / (1 + detector.resolving_power_spread * power),
        threshold=np.maximum(
            threshold * _trigger_threshold(instrument), _energy_at(heights, _LEAST_HEIGHT)
        ),
        law=-(gain * PHASE_OF_PI[detector.phase_unit]) * heights,
        saturation=saturation,
        dead=dead,
        noise_rate=hot * faults.hot_rate.to_value("Hz") * _HOT_RATE_RANGE**hot_rate,
        dark_rate=faults.dark_rate.to_value("Hz") * (1 + _DARK_SPREAD * dark),
        width_factor=1 / (1 + detector.resolving_power_spread * power),
        threshold_factor=threshold,
        gain=gain,
        gain_change=np.exp(faults.gain_scatter * scatter),
        resid=_first_resid(detector.pixels, fiber) + np.arange(detector.pixels),
        partner=_partners(pair_rank, faults.exchanged_pairs),
    )


def _first_resid(pixels: int, fiber: int) -> int:
    """Put each array on its own feedline."""
    return (10_000 if pixels <= 10_000 else 100_000) * (fiber + 1)


def _partners(rank: np.ndarray, pairs: int) -> np.ndarray:
    partner, chosen = np.arange(rank.size), np.argsort(rank)[: 2 * pairs].reshape(pairs, 2)
    partner[chosen] = chosen[:, ::-1]
    return partner


def band_energies(instrument: Instrument) -> tuple[float, float]:
    """Return the eV of the red and the blue end of the bandpass."""
    blue, red = (HC / edge.to_value("nm") for edge in instrument.bandpass)
    return float(red), float(blue)


def noise_energy(instrument: Instrument) -> float:
    """Return the mean eV by which a hot pixel's noise passes the threshold."""
    return _NOISE_SHARE * _lowest_energy(instrument)


def _lowest_energy(instrument: Instrument) -> float:
    longest = geometry.wavelengths(instrument, [instrument.detector.pixels]).max()
    return max(float(HC / longest), band_energies(instrument)[0])


def _trigger_threshold(instrument: Instrument) -> float:
    threshold = instrument.detector.trigger_threshold
    if threshold is None:
        return _THRESHOLD_SHARE * _lowest_energy(instrument)
    return float(threshold.to_value("eV"))


def _lowest(rank: np.ndarray, share: float) -> np.ndarray:
    return np.argsort(np.argsort(rank)) < round(share * rank.size)


def _height_law(instrument: Instrument, fall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the parabolas through both ends of the band whose slope falls by `fall` across it."""
    red, blue = band_energies(instrument)
    width = blue - red
    rise = _HEIGHT_RISE * min(1, width / red / _FULL_RISE_BANDWIDTH)
    red_slope = rise / width / (1 - fall / 2)
    curvature = -red_slope * fall / (2 * width)
    constant = _RED_HEIGHT - red_slope * red + curvature * red**2
    vertex = red + np.divide(width, fall, out=np.full(fall.shape, np.inf), where=fall > 1e-12)
    return np.array([constant, red_slope - 2 * curvature * red, curvature]), vertex


def _energy_at(heights: np.ndarray, height: float) -> np.ndarray:
    constant, linear, quadratic = heights
    rise = height - constant
    return 2 * rise / (linear + np.sqrt(linear**2 + 4 * quadratic * rise))
