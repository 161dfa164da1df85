"""Drawing photons in blocks of bounded size, each of which any thread or worker can draw alone."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from momos._ext.draw import PIXEL, ROW, draw_triggers
from momos.instrument.instrument import Instrument
from momos.simulation import detector
from momos.simulation.illumination import Light
from momos.simulation.lines import Lines
from momos.simulation.readout import Readout

#: The triggers expected of a block, at most. Changing this changes what a seed draws.
BLOCK_ROWS = 500_000
_MICROSECONDS = 1e6


@dataclass(frozen=True)
class Block:
    """Some neighbouring pixels over a stretch of time; the arguments of `draw_triggers`."""

    key: np.ndarray
    pixels: np.ndarray
    energy: np.ndarray
    steady: np.ndarray
    varying: np.ndarray
    curve: np.ndarray | None
    bursts: np.ndarray
    physics: dict[str, float]
    start: float
    stop: float
    width: np.ndarray
    tables: np.ndarray
    state: np.ndarray | None = None
    chance: np.ndarray | None = None


#: A block, the rows that it is expected to have, and what the readout does to them.
Task = tuple[Block, float, Readout]


def draw_block(task: Task) -> np.ndarray:
    """Return the rows of a block."""
    block, expected, readout = task
    room = int(expected + 6 * np.sqrt(expected)) + 64
    while True:
        rows = np.empty(room, ROW)
        count = draw_triggers(rows, **vars(block))
        if count >= 0:
            return readout.record(rows[:count])
        room *= 2


def _kept_shares(block: Block) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each knot's state, and the share of a pixel's varying light that each state keeps."""
    if block.state is None or block.chance is None:
        return None
    weights = block.varying / np.maximum(block.varying.sum(axis=1, keepdims=True), 1e-300)
    return block.state, np.einsum("pso,po->ps", block.chance, weights)


def exposure_key(
    seed: int, detector_seed: int, exptime: float, lights: Sequence[Light], start: float | None
) -> list[int]:
    """Return the entropy of an exposure.

    The light is part of it, so that a flat and a star drawn with one seed share no noise. It is
    rounded first, since its last digits differ between maths libraries.
    """
    digest = hashlib.sha256(f"{seed} {detector_seed} {exptime!r}".encode())
    for value in (start, *(light.laser_nm for light in lights)):
        digest.update(b"" if value is None else f"{value:.6f}".encode())
    for light in lights:
        curve = [] if light.curve is None else [light.curve.time, light.curve.factor]
        curve += [] if light.chance is None else [light.chance]
        for values in (light.steady, light.varying, *curve):
            digest.update((np.round(values, 6) + 0.0).astype("<f4").tobytes())
    return np.frombuffer(digest.digest(), "<u4").tolist()


def draw_bursts(instrument: Instrument, exptime: float, key: list[int]) -> np.ndarray:
    """Return the start and end in seconds of cosmic-ray bursts that do not overlap, (burst, 2)."""
    faults = instrument.faults
    random = np.random.Generator(np.random.PCG64(key))
    count = random.poisson(faults.cosmic_ray_rate.to_value("Hz") * exptime)
    starts = np.sort(random.uniform(0, exptime, count))
    length = faults.cosmic_ray_duration.to_value("s")
    starts = starts[np.diff(starts, prepend=-np.inf) >= length]
    return np.column_stack([starts, np.minimum(starts + length, exptime)])


@dataclass(frozen=True)
class FiberSegment:
    """One fiber over the time of one file, from `start` to `stop` seconds into the exposure.

    Its own arrays hold the pixels in the order of the resIDs that their rows carry.
    """

    instrument: Instrument
    fiber: int
    light: Light
    lines: Lines
    key: list[int]
    bursts: np.ndarray
    start: float
    stop: float
    #: Of the whole exposure.
    exptime: float

    def expected_rows(self) -> np.ndarray:
        """Return about how many triggers each pixel will have."""
        return self._expected(slice(None), 0, self._length)

    def blocks(self) -> Iterator[Task]:
        """Yield the blocks to draw, in the order of resID and then time."""
        expected = self.expected_rows()
        running = np.cumsum(expected)
        switches = self.instrument.faults.hot_switch_time is not None
        switching = np.flatnonzero(switches & (self._array.noise_rate > 0))
        cuts = np.unique([0, *switching, *(switching + 1), expected.size])
        for first, end in pairwise(cuts.tolist()):
            if first in switching:
                for start, stop, is_on in self._spells(first):
                    yield from self._split_in_time(slice(first, end), start, stop, is_on)
                continue
            while first < end:
                limit = running[first] - expected[first] + BLOCK_ROWS
                last = int(np.clip(np.searchsorted(running, limit, side="right"), first + 1, end))
                yield from self._split_in_time(slice(first, last), 0, self._length, True)
                first = last

    def _spells(self, pixel: int) -> Iterator[tuple[float, float, bool]]:
        """Yield the start and stop of each spell in which a hot pixel is on, or is off."""
        mean = self.instrument.faults.hot_switch_time
        assert mean is not None
        random = np.random.default_rng([*self.key, int(self.start), self.fiber, pixel + 1])
        count = random.poisson(self._length / mean.to_value("us"))
        times = np.unique([0, *random.uniform(0, self._length, count), self._length])
        for number, (start, stop) in enumerate(pairwise(times.tolist()), int(random.integers(2))):
            yield start, stop, number % 2 == 0

    def _split_in_time(
        self, pixels: slice, start: float, stop: float, is_hot: bool
    ) -> Iterator[Task]:
        expected = float(self._expected(pixels, start, stop).sum())
        if expected > BLOCK_ROWS and pixels.stop - pixels.start == 1:
            middle = (start + stop) / 2
            yield from self._split_in_time(pixels, start, middle, is_hot)
            yield from self._split_in_time(pixels, middle, stop, is_hot)
        elif expected > 0:
            block = self._block(pixels, start, stop, is_hot)
            yield block, expected, self._readout(pixels, block)

    def _block(self, pixels: slice, start: float, stop: float, is_hot: bool) -> Block:
        steady, varying = (rates[pixels].copy() for rates in self._rates)
        steady[:, -1] *= is_hot
        curve, state = self._curve, self._state
        if curve is not None:
            first, last = np.searchsorted(curve[0], [start, stop])
            knots = slice(max(first - 1, 0), last + 1)
            curve = np.ascontiguousarray(curve[:, knots])
            state = None if state is None else state[knots]
        # A block knows nothing of the one before it, so it begins by waiting out a dead time.
        wait = self._dead_time if start > 0 or self.start > 0 else 0
        entropy = np.random.SeedSequence([*self.key, int(self.start)])
        energy, width, tables = self.lines.for_kernel(self._order[pixels])
        return Block(
            key=entropy.generate_state(8, np.uint64),
            pixels=self._pixels[pixels],
            energy=energy,
            steady=steady,
            varying=varying,
            curve=curve,
            bursts=self._bursts_between(start, stop),
            physics=self._physics,
            start=min(start + wait, stop),
            stop=stop,
            width=width,
            tables=tables,
            state=state,
            chance=None if self._chance is None else self._chance[pixels],
        )

    def _readout(self, pixels: slice, block: Block) -> Readout:
        return Readout(
            faults=self.instrument.faults,
            fiber=self.fiber,
            pixels=self._order[pixels],
            resids=block.pixels["resid"],
            gain=self._array.gain_change[pixels],
            steady=block.steady.sum(axis=1) * _MICROSECONDS,
            varying=block.varying.sum(axis=1) * _MICROSECONDS,
            curve=block.curve,
            kept=_kept_shares(block),
            start=self.start,
            exptime=self.exptime,
        )

    def _expected(self, pixels: slice, start: float, stop: float) -> np.ndarray:
        steady, varying = self._rates
        arrivals = steady[pixels].sum(axis=1) * (stop - start)
        if self._curve is not None:
            arrivals += varying[pixels].sum(axis=1) * self._curve_integral(start, stop)
        hits = self._bursts_between(start, stop).size * self._physics["burst_share"]
        arrivals += np.where(self._array.dead[pixels], 0, hits)
        return arrivals / (1 + arrivals / (stop - start) * self._dead_time)

    def _curve_integral(self, start: float, stop: float) -> float:
        assert self._curve is not None
        time, factor, integral = self._curve
        ends = np.array([start, stop])
        knots = np.searchsorted(time, ends, side="right") - 1
        mean = (factor[knots] + np.interp(ends, time, factor)) / 2
        return max(0.0, float(np.diff(integral[knots] + mean * (ends - time[knots]))[0]))

    def _bursts_between(self, start: float, stop: float) -> np.ndarray:
        times = self._burst_times
        first, last = np.searchsorted(times, [start - self._physics["burst_length"], stop])
        return times[first:last]

    @property
    def _length(self) -> float:
        return (self.stop - self.start) * _MICROSECONDS

    @property
    def _dead_time(self) -> float:
        return max(self._physics["dead_time"], self._physics["pileup_time"])

    @cached_property
    def _burst_times(self) -> np.ndarray:
        return (self.bursts[:, 0] - self.start) * _MICROSECONDS

    @cached_property
    def _order(self) -> np.ndarray:
        array = self.lines.array
        return np.argsort(array.resid[array.partner])

    @cached_property
    def _array(self) -> detector.Array:
        return self.lines.array.select(self._order)

    @cached_property
    def _rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Steady and varying arrivals a microsecond, shaped (pixel, orders, dark and noise)."""
        array, shares = self.lines.array, self.lines.drawn
        others = np.array([array.dark_rate, array.noise_rate])
        alive = ~array.dead / _MICROSECONDS
        steady = np.vstack([self.light.steady * shares, others]) * alive
        varying = np.vstack([self.light.varying * shares, np.zeros_like(others)]) * alive
        return steady.T[self._order], varying.T[self._order]

    @cached_property
    def _curve(self) -> np.ndarray | None:
        if self.light.curve is None:
            return None
        curve = self.light.curve.cut(self.start, self.stop)
        time, integral = curve.time * _MICROSECONDS, curve.integral() * _MICROSECONDS
        return np.array([time, curve.factor, integral])

    @cached_property
    def _state(self) -> np.ndarray | None:
        curve = self.light.curve
        return None if curve is None else curve.cut(self.start, self.stop).state

    @cached_property
    def _chance(self) -> np.ndarray | None:
        """The light's, shaped (pixel, state, and the columns of `_rates`)."""
        if self.light.chance is None:
            return None
        by_pixel = self.light.chance.transpose(2, 0, 1)[self._order]
        return np.ascontiguousarray(np.pad(by_pixel, ((0, 0), (0, 0), (0, 2))), np.float32)

    @cached_property
    def _pixels(self) -> np.ndarray:
        array = self._array
        pixels = np.zeros(array.sigma.size, PIXEL)
        pixels["resid"] = np.sort(array.resid)
        pixels["sigma"], pixels["saturation"] = array.sigma, array.saturation
        # Not even a cosmic ray triggers a dead pixel.
        pixels["threshold"] = np.where(array.dead, np.inf, array.threshold)
        pixels["constant"], pixels["linear"], pixels["quadratic"] = array.law
        pixels["origin"] = self.lines.origin[self._order]
        pixels["step"] = self.lines.step[self._order]
        return pixels

    @cached_property
    def _physics(self) -> dict[str, float]:
        instrument, faults = self.instrument, self.instrument.faults
        red, blue = detector.band_energies(instrument)
        return {
            "dead_time": instrument.detector.dead_time.to_value("us"),
            "pileup_time": instrument.detector.pileup_time.to_value("us"),
            "tail_fraction": faults.tail_fraction,
            "tail_length": faults.tail_length,
            "floor_fraction": faults.floor_fraction,
            "noise_energy": detector.noise_energy(instrument),
            "burst_share": faults.cosmic_ray_share,
            "burst_length": faults.cosmic_ray_duration.to_value("us"),
            "burst_low": red,
            "burst_high": blue,
        }
