"""What befalls triggers on their way into the table: gain, riding, and rows lost or repeated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from momos.instrument.sections import Faults, Span
from momos.simulation.light_curve import LightCurve

#: Arrivals a second at which the gain has fallen by ``faults.gain_droop``, and where it stops.
DROOP_RATE, _LEAST_GAIN = 1000.0, 0.5
#: A smaller share of an earlier pulse is lost in the rounding of a stored phase.
_LEAST_REMNANT = 1e-8
_MICROSECOND = 1e-6


@dataclass(frozen=True)
class Readout:
    """The readout of some pixels of one fiber, during one file. Times are in seconds."""

    faults: Faults
    fiber: int
    #: For each pixel, in the order of `resids`: its place on the array, and its change of gain.
    pixels: np.ndarray
    resids: np.ndarray
    gain: np.ndarray
    #: Arrivals a second. The curve, whose rows begin with µs and factor, multiplies the second.
    steady: np.ndarray
    varying: np.ndarray
    curve: np.ndarray | None
    #: Of the file within the exposure.
    start: float
    exptime: float
    #: If the spectrum changes: the state at each knot, and the varying share by (pixel, state).
    kept: tuple[np.ndarray, np.ndarray] | None = None

    def record(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows that the table gets for these triggers, which may be changed."""
        faults = self.faults
        moves = any(faults.gain_drift) or faults.gain_scatter or faults.gain_droop
        decay_time = faults.pulse_decay_time.to_value("us")
        if not (moves or decay_time or faults.outages or faults.repeats):
            return rows
        index = np.searchsorted(self.resids, rows["resID"])
        time = self.start + rows["time"] * _MICROSECOND
        if moves:
            rows["wavelength"] *= self._gain(index, time, rows["time"])
        if decay_time:
            remnant = ridden(rows, decay_time) - rows["wavelength"]
            rows["wavelength"] += faults.riding_share * remnant
        if faults.outages or faults.repeats:
            copies = 1 + self._within(faults.repeats, index, time)
            rows = np.repeat(rows, copies * ~self._within(faults.outages, index, time))
        return rows

    def _gain(self, index: np.ndarray, time: np.ndarray, clock: np.ndarray) -> np.ndarray:
        track = _drift(self.faults, self.exptime)
        gain = self.gain[index] * np.interp(time, track.time, track.factor)
        if self.faults.gain_droop:
            rate = self.steady[index]
            if self.curve is not None:
                factor = np.interp(clock, self.curve[0], self.curve[1])
                if self.kept is not None:
                    knot = np.maximum(np.searchsorted(self.curve[0], clock, "right") - 1, 0)
                    factor *= self.kept[1][index, self.kept[0][knot]]
                rate += self.varying[index] * factor
            gain *= gain_at_rate(self.faults, rate)
        return gain

    def _within(self, spans: Sequence[Span], index: np.ndarray, time: np.ndarray) -> np.ndarray:
        within = np.zeros(time.size, bool)
        for span in spans:
            if (held := _holds(span, self.fiber, self.pixels)).any():
                # Half a tick earlier, so that rounding cannot move a row across an end.
                start, stop = np.array(_seconds(span)) - _MICROSECOND / 2
                within |= held[index] & (time >= start) & (time < stop)
        return within


def ridden(rows: np.ndarray, decay_time: float) -> np.ndarray:
    """Return each phase with what is left of its pixel's earlier pulses, which decay in µs."""
    phase, left = rows["wavelength"].astype(float), np.zeros(len(rows))
    follows = np.flatnonzero(rows["resID"][1:] == rows["resID"][:-1])
    left[follows + 1] = np.exp(-(np.diff(rows["time"])[follows] / decay_time))
    # Each pass doubles the number of earlier pulses that are summed.
    reach = 1
    while (riders := np.flatnonzero(left > _LEAST_REMNANT)).size:
        phase[riders] += left[riders] * phase[riders - reach]
        left[riders] *= left[riders - reach]
        reach *= 2
    return phase


def gain_at_rate(faults: Faults, arrivals: np.ndarray) -> np.ndarray:
    """Return the factor on the gain of pixels with these arrivals a second."""
    return np.maximum(1 - faults.gain_droop * arrivals / DROOP_RATE, _LEAST_GAIN)


def mean_drift(faults: Faults, start: float, stop: float, exptime: float) -> float:
    """Return the mean factor on the whole array's gain between two times."""
    return float(_drift(faults, exptime).cut(start, stop).integral()[-1] / (stop - start))


def live_time(
    faults: Faults, fiber: int, pixels: np.ndarray, start: float, stop: float
) -> np.ndarray:
    """Return the seconds between two times that no outage takes from each pixel."""
    live, covered = np.full(pixels.size, stop - start, float), np.full(pixels.size, start, float)
    for span in sorted(faults.outages, key=_seconds):
        first, last = np.clip(_seconds(span), start, stop)
        held = _holds(span, fiber, pixels)
        live[held] -= np.maximum(last - np.maximum(first, covered[held]), 0)
        covered[held] = np.maximum(covered[held], last)
    return live


def _drift(faults: Faults, exptime: float) -> LightCurve:
    factor = 1 + np.resize(faults.gain_drift, max(2, len(faults.gain_drift)))
    return LightCurve(np.linspace(0, exptime, factor.size), factor)


def _holds(span: Span, fiber: int, pixels: np.ndarray) -> np.ndarray:
    first, last = span.pixels or (0, np.inf)
    return (span.fiber in (None, fiber)) & (pixels >= first) & (pixels <= last)


def _seconds(span: Span) -> tuple[float, float]:
    return span.start.to_value("s"), np.inf if span.stop is None else span.stop.to_value("s")
