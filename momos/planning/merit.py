"""How good a grating is for a band, worked out in milliseconds."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import astropy.units as u
import numpy as np

from momos.instrument import Instrument, filters, geometry
from momos.instrument.sections import MAX_ORDERS, MAX_SAMPLES, Detector, Grating, Spectrograph
from momos.planning import coverage
from momos.planning.forecast import Dimmed
from momos.response import ideal
from momos.sources.base import Sky, Source
from momos.units import HC

#: A line must be this many pixels wide for its place to be known and the sky to be subtracted.
LEAST_SAMPLING = 2.0
_HIGHEST_ORDER, _GRAZING = 1000, np.radians(88)
#: The band is tried at this many resolution elements, which are smoothed in runs of the second.
_ELEMENTS, _RUN = 600, 20
#: Bleed is found at this many places on the array, and the noise of sorting at up to as many, or
#: at so many samples.
_PLACES, _SAMPLES = 16, 160
#: Bleed costs S/N, and it also makes a calibration harder; the score falls as this power for that.
_BLEED_POWER = 4


class Layout(NamedTuple):
    """A grating in use: grooves/mm, degrees and mm. By default its orders are all in the band."""

    name: str
    groove_density: float
    blaze_angle: float
    incidence_angle: float
    diffraction_angle: float
    focal_length: float
    orders: tuple[int, int] | None = None

    @classmethod
    def of(cls, instrument: Instrument) -> "Layout":
        """Return that of an instrument."""
        grating, optics = instrument.grating, instrument.spectrograph
        leaving = grating.diffraction_angle
        angles = grating.blaze_angle, grating.incidence_angle
        blaze, alpha, beta = (
            a.to_value("deg") for a in (*angles, angles[1] if leaving is None else leaving)
        )
        density, focal_length = grating.groove_density.value, optics.focal_length.to_value("mm")
        return cls(instrument.name, density, blaze, alpha, beta, focal_length, optics.orders)

    def grating(self) -> Grating:
        """Return the section of an instrument file."""
        is_littrow = self.diffraction_angle == self.incidence_angle
        return Grating(
            round(1e6 / self.groove_density, 6) * u.nm,
            self.blaze_angle * u.deg,
            self.incidence_angle * u.deg,
            None if is_littrow else self.diffraction_angle * u.deg,
        )


class Merit(NamedTuple):
    """What a layout achieves; :doc:`/search` defines each figure."""

    layout: Layout
    coverage: float
    efficiency: float
    bleed: float
    resolving_power: float
    sampling: float
    snr: float
    score: float


@dataclass(frozen=True)
class _Optics:
    """The parts of an instrument that `geometry` needs, which are quicker to make than it is."""

    grating: Grating
    spectrograph: Spectrograph
    detector: Detector
    orders: np.ndarray


class Yardstick:
    """An instrument's bandpass, array and telescope, and a star, to try gratings with."""

    def __init__(
        self, instrument: Instrument, star: Source, sky: Sky | None, seconds: float
    ) -> None:
        self.instrument, self.array = instrument, geometry.layout(instrument)
        self.band = filters.bandpass_nm(instrument)
        self.nm = np.geomspace(*self.band, 2 * _ELEMENTS + 1)[1::2]
        half = min(
            0.5 / instrument.spectrograph.resolving_power, np.log(self.nm[1] / self.nm[0]) / 3
        )
        edges = np.outer(self.nm, np.exp([-half, half])).ravel()
        self.passed = filters.transmission(instrument, self.nm)
        factor = seconds * self.passed / (2 * half * instrument.spectrograph.resolving_power)
        self.star = factor * Dimmed(star, sky).photon_rate(edges, instrument)[::2]
        self.sky = factor * (sky.photon_rate(edges, instrument)[::2] if sky else 0)
        usual = np.median(np.reshape(self.star + self.sky, (-1, _RUN)), axis=1)
        self._usual = self.nm[_RUN // 2 :: _RUN], usual + 1e-6 * (usual.max() or 1)
        ends = [(chip.start, chip.stop - chip.start) for chip in self.array.chips]
        self._chips = np.array([self.array.position(first) + np.array([0, n]) for first, n in ends])

    def rate(self, layout: Layout) -> Merit | None:
        """Return a layout's figures, or None if it is impossible or misses the band."""
        if (optics := self._optics(layout)) is None:
            return None
        orders = optics.orders[:, np.newaxis]
        place = geometry.position_of(optics, orders * self.nm)
        on_chip = np.searchsorted(self._chips.ravel(), place) % 2 == 1
        blaze = np.zeros(place.shape)
        rows, columns = np.nonzero(on_chip)
        each = replace(optics, orders=optics.orders[rows])
        blaze[on_chip] = geometry.blaze_efficiency(each, place[rows, columns, np.newaxis])[:, 0]
        seen = blaze.sum(axis=0) > 0
        if not seen.any():
            return None
        kept = np.sum(blaze / self._sorting_cost(optics, place), axis=0)[seen]
        step = np.log(
            np.divide(*geometry.order_times_wavelength(optics, self._chips[[-1, 0], [1, 0]]))
        )
        step /= self.array.length
        wanted = self.instrument.spectrograph.resolving_power
        sharpness, sampling = float(coverage.sharpness(self.instrument, step)), 1 / (wanted * step)
        power = self.instrument.detector.resolving_power
        bleed = float(
            coverage.mean_bleed(self.instrument, self._across(optics, _PLACES)[1], power).mean()
        )
        covered = self._coverage(optics)
        score = covered**2 * np.exp(np.log(kept).mean() / 2) * np.sqrt(sharpness / wanted)
        score *= min(1, sampling / LEAST_SAMPLING) ** 2 * (1 - bleed) ** _BLEED_POWER
        noise = self.star + self.sky * (2 if self.instrument.spectrograph.fibers > 1 else 1)
        snr = np.median(self.star[seen] * np.sqrt(kept / noise[seen].clip(1e-300)))
        layout = layout._replace(orders=(int(orders[0, 0]), int(orders[-1, 0])))
        efficiency = blaze.sum(axis=0)[seen].mean()
        return Merit(layout, covered, efficiency, bleed, sharpness, sampling, snr, score)

    def _optics(self, layout: Layout) -> _Optics | None:
        fibers, _, pixels = self.instrument.shape
        spectrograph = replace(
            self.instrument.spectrograph, focal_length=layout.focal_length * u.mm
        )
        optics = _Optics(layout.grating(), spectrograph, self.instrument.detector, np.ones(1))
        ends = self._chips[[0, -1], [0, 1]]
        low, high = geometry.order_times_wavelength(optics, ends)
        if low <= 0 or np.abs(geometry.diffraction_angle(optics, ends)).max() > _GRAZING:
            return None
        first, last = layout.orders or (int(low // self.band[1]) + 1, int(high // self.band[0]))
        most = min(MAX_ORDERS, MAX_SAMPLES // (fibers * pixels))
        if not 0 < last - first + 1 <= most or last > _HIGHEST_ORDER:
            return None
        return replace(optics, orders=np.arange(first, last + 1))

    def _across(self, optics: _Optics, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return some even places along the array, and each order's nm there."""
        places = self.array.position((np.arange(count) + 0.5) * self.array.pixels / count)
        return places, geometry.wavelengths(optics, places)

    def _sorting_cost(self, optics: _Optics, place: np.ndarray) -> np.ndarray:
        """Return each order's variance over its photons, at places shaped (order, element)."""
        places, nm = self._across(optics, int(np.clip(_SAMPLES // len(place), 2, _PLACES)))
        inside = (nm >= self.band[0]) & (nm <= self.band[1])
        counts = (
            1e3 * inside * np.interp(nm, *self._usual) * geometry.blaze_efficiency(optics, places)
        )
        faults = self.instrument.faults
        tail = faults.tail_fraction, faults.tail_length
        variance = ideal.sorted_variance(counts, HC / nm, geometry.energy_sigma(optics), *tail)
        cost = np.ones(place.shape)
        for row in np.flatnonzero(counts.any(axis=1)):
            lit = counts[row] > 0
            cost[row] = np.interp(place[row], places[lit], variance[row, lit] / counts[row, lit])
        return np.nan_to_num(cost, nan=1).clip(1)

    def _coverage(self, optics: _Optics) -> float:
        """Return the share of the band, in ln λ, that falls on a chip in some order."""
        ends = np.log(geometry.wavelengths(optics, self._chips.ravel()).clip(*self.band))
        starts, stops = ends.reshape(-1, 2)[np.argsort(ends.ravel()[::2])].T
        reached = np.maximum.accumulate(np.r_[starts[0], stops[:-1]])
        covered = np.clip(stops - np.maximum(starts, reached), 0, None).sum()
        return round(float(covered / np.log(self.band[1] / self.band[0])), 9)
