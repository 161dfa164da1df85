"""A spectrometer on a bench, photon by photon, that shares no code with momos.

Its pixels have the response of the Mazin Lab's Gen3 pixel under three lasers. It writes photon
tables in the MKID Pipeline's layout, and knows the truth of each.
"""

import csv
from dataclasses import dataclass, field
from functools import cached_property
from importlib.resources import files

import h5py
import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

HC = 1239.841984
ROW = np.dtype([("resID", "u4"), ("time", "u4"), ("wavelength", "f4"), ("weight", "f4")])

LASER_EV = HC / np.array([978, 663.1, 405.9])
LASER_PEAK = np.array([2.30, 2.77, 3.27])
LASER_SIGMA = np.array([0.236, 0.191, 0.135]) / 2.3548


def peak_height(energy):
    return np.polyval(np.polyfit(np.log(LASER_EV), LASER_PEAK, 2), np.log(energy))


def peak_sigma(energy):
    return np.exp(np.polyval(np.polyfit(np.log(LASER_EV), np.log(LASER_SIGMA), 1), np.log(energy)))


@dataclass(frozen=True)
class Lines:
    """A Gaussian, a low tail, a hump `hump_at` σ from the peak, and a floor up from `foot` rad."""

    tail: tuple = (0.26, 0.18, 0.11)
    tail_length: tuple = (1.3, 1.6, 2.0)
    floor: tuple = (0.04, 0.045, 0.05)
    hump: float = 0.0
    hump_at: float = -3.0
    foot: float = 1.0

    def __call__(self, energy, rng):
        tail, length, floor = (
            np.interp(energy, LASER_EV, each) for each in (self.tail, self.tail_length, self.floor)
        )
        center, sigma, kind = peak_height(energy), peak_sigma(energy), rng.random(len(energy))
        z = np.where(kind < tail, -length * rng.exponential(size=len(energy)), 0)
        z += np.where((kind > tail) & (kind < tail + self.hump), self.hump_at, 0)
        z += np.where(kind > 1 - floor, (self.foot - center) / sigma * rng.random(len(energy)), 0)
        return center + sigma * (z + rng.standard_normal(len(energy)))


GAUSSIAN = Lines(tail=(0, 0, 0), floor=(0, 0, 0))


class MeasuredLines:
    """The three measured curves, wiggles and all, with their quantiles blended in energy."""

    def __init__(self, folder):
        self.quantiles = []
        for name, energy in zip((978, 663, 406), LASER_EV, strict=True):
            path = folder / f"gen3_laser_{name}nm.csv"
            phase, density = np.loadtxt(path, delimiter=",", skiprows=1)[::-1].T
            below = np.cumsum(density + 1e-9) - density / 2
            z = (-phase - peak_height(energy)) / peak_sigma(energy)
            self.quantiles.append((below / below[-1], z))

    def __call__(self, energy, rng):
        rank = rng.random(len(energy))
        z = sum(
            np.interp(energy, LASER_EV, weights) * np.interp(rank, *quantiles)
            for weights, quantiles in zip(np.eye(3), self.quantiles, strict=True)
        )
        return peak_height(energy) + peak_sigma(energy) * z


@dataclass(frozen=True)
class Lab:
    """Arrays are (order, pixel). Light is in photons a second, and heights are in radians."""

    lines: object = field(default_factory=Lines)
    pixels: int = 512
    orders: tuple = (2, 5)
    #: The orders that the instrument file lists, if not all.
    listed: tuple | None = None
    #: Each pixel's is within a tenth of this, times its gain.
    threshold: float = 1.35
    #: The mean of the pixels' false triggers a second.
    dark_rate: float = 0.0
    #: The share of a pulse that is still there after no time, and its decay in seconds.
    riding: float = 0.0
    decay: float = 50e-6
    #: The share of the gain that is lost for each 1000 counts/s.
    sag: float = 0.0
    dead_time: float = 10e-6
    shift: float = 3.0
    seed: int = 0

    SPACING, ANGLE, FIELD = 3547.0, np.radians(16.29), 2048 * 0.02 / 350
    LINE_SIGMA = 1.1

    def instrument(self, path):
        """Write the nominal instrument, which is all that momos is told."""
        fwhm = 2.3548 * self.LINE_SIGMA * np.gradient(self.wavelength[0]) / self.wavelength[0]
        path.write_text(
            f'name = "lab"\nbandpass = ["250 nm", "1150 nm"]\nfilters = []\n'
            f'[grating]\ngroove_spacing = "{self.SPACING} nm"\n'
            f"[spectrograph]\norders = {list(self.listed or self.orders)}\n"
            f'focal_length = "{350 * self.pixels / 2048} mm"\n'
            f"resolving_power = {1 / np.median(fwhm):.0f}\n"
            f"[detector]\npixels = {self.pixels}\nresolving_power = 6.5\n"
            f'phase_unit = "rad"\npileup_time = "0 us"\n'
        )
        return path

    @cached_property
    def order(self):
        return np.arange(self.orders[0], self.orders[1] + 1)[:, np.newaxis]

    def wavelength_at(self, position):
        beta = self.ANGLE + np.arctan(self.FIELD * ((position - self.shift) / self.pixels - 0.5))
        return self.SPACING * (np.sin(self.ANGLE) + np.sin(beta)) / self.order

    @cached_property
    def wavelength(self):
        return self.wavelength_at(np.arange(self.pixels) + 0.5)

    @cached_property
    def blaze(self):
        blazed = 2 * self.SPACING * np.sin(self.ANGLE) / self.wavelength
        return np.sinc(blazed - self.order) ** 2

    @cached_property
    def traits(self):
        """Each pixel's gain, compression, noise, threshold and dark rate, about 1."""
        rng = np.random.default_rng([self.seed, 99])
        return 1 + np.array([[0.15], [0.03], [0.12], [0.1], [0.8]]) * rng.uniform(
            -1, 1, (5, self.pixels)
        )

    def emission(self, wavelength, strength):
        edges = self.wavelength_at(np.arange(self.pixels + 1.0))
        light = np.zeros(self.wavelength.shape)
        for row, own in zip(light, edges, strict=True):
            seen = (wavelength > own[0]) & (wavelength < own[-1])
            place = PchipInterpolator(own, np.arange(self.pixels + 1))(wavelength[seen])
            z = (np.arange(self.pixels + 1) - place[:, np.newaxis]) / self.LINE_SIGMA
            row += strength[seen] @ np.diff(ndtr(z))
        return light * self.blaze

    def flat(self, peak=1000):
        return _scaled(self.blaze * (self.wavelength / 600) ** 0.5, peak)

    def lamp(self, peak=2000):
        text = (files("momos.sources") / "data" / "lamp_lines.csv").read_text()
        rows = [row for row in csv.reader(text.splitlines()) if row[0] in ("Hg I", "Ar I")]
        wavelength, strength = np.array([row[1:] for row in rows], float).T
        return _scaled(self.emission(wavelength, strength), peak)

    def laser(self, peak=500):
        """Return the light of a laser that floods the array; `expose` is told its wavelength."""
        return np.full((1, self.pixels), float(peak))

    def star(self, continuum=2.0, airglow=300):
        """Return a faint star under airglow: a few bright lines in each order."""
        rng = np.random.default_rng(5)
        lines = self.emission(rng.uniform(300, 1100, 90), rng.lognormal(0, 1, 90))
        return _scaled(self.blaze, continuum) + _scaled(lines, airglow)

    def expose(self, path, light, seconds, seed, *, wavelength=None, gain=None, edit=None):
        """Write a photon table, and return the mean photons that pass the thresholds.

        `gain` is a function of (seconds, pixel). `edit` takes the rows and returns those to write.
        """
        rng = np.random.default_rng([self.seed, seed])
        energy = HC / np.broadcast_to(wavelength or self.wavelength, light.shape)
        sample = np.repeat(np.arange(light.size), rng.poisson(light * seconds).ravel())
        pixel = sample % self.pixels
        height = self._heights(energy.ravel()[sample], pixel, rng)
        cut = self.threshold * self.traits[0] * self.traits[3]
        dark = np.repeat(
            np.arange(self.pixels), rng.poisson(self.dark_rate * self.traits[4] * seconds)
        )
        # Half of the false triggers are noise at the threshold, and half lie under the peaks.
        noise = np.where(rng.random(len(dark)) < 0.5, 0.1, 1.2) * rng.exponential(size=len(dark))
        pixel, height = np.r_[pixel, dark], np.r_[height, cut[dark] + noise]
        time = rng.random(len(pixel)) * seconds
        in_turn = np.argsort(pixel * (2.0 * seconds) + time)
        pixel, height, time = pixel[in_turn], height[in_turn], time[in_turn]

        height *= (1 - self.sag * light.sum(axis=0) / 1000)[pixel]
        height *= 1 if gain is None else gain(time, pixel)
        gap = np.diff(pixel * (2.0 * seconds) + time, prepend=-1)
        left, own = np.exp(-gap / self.decay), height.copy()
        for _ in range(4 if self.riding else 0):
            height = own + left * np.roll(self.riding * own + (height - own), 1)
        fired = np.flatnonzero(height > cut[pixel])
        fired = fired[_live((pixel * (2.0 * seconds) + time)[fired], self.dead_time)]
        fired = fired[np.argsort(time[fired])]

        rows = np.ones(len(fired), ROW)
        rows["resID"], rows["time"] = 10_000 + pixel[fired], time[fired] * 1e6
        rows["wavelength"] = -height[fired]
        self._write(path, rows if edit is None else edit(rows), seconds)
        return light * seconds * self._passing(energy, cut)

    def _heights(self, energy, pixel, rng):
        gain, compression, noise = self.traits[:3, pixel]
        center = peak_height(energy)
        own_center = 2.8 + compression * (center - 2.8)
        offset = self.lines(energy, rng) - center
        # A pixel's own noise widens the core, but does not move the far end of the floor.
        core = 3 * peak_sigma(energy)
        return gain * (own_center + offset + (noise - 1) * core * np.tanh(offset / core))

    def _passing(self, energy, cut, draws=300):
        rng = np.random.default_rng(0)
        pixel = np.tile(np.arange(self.pixels), len(energy) * draws)
        height = self._heights(np.tile(energy.ravel(), draws), pixel, rng)
        lost = (height <= cut[pixel]).reshape(draws, *energy.shape).mean(axis=0)
        # The loss is near 1%, and nearly linear in the threshold and the place along the order.
        basis = np.column_stack([np.ones(self.pixels), self.traits[3], np.arange(self.pixels)])
        return 1 - (basis @ np.linalg.lstsq(basis, lost.T)[0]).T

    def _write(self, path, rows, seconds):
        with h5py.File(path, "w") as file:
            table = file.create_dataset("photons/photontable", data=rows)
            table.attrs.update(EXPTIME=seconds, UNIXSTR=1_700_000_000)
            table.attrs["dead_time"] = self.dead_time * 1e6
            file["beammap/map"] = 10_000 + np.arange(self.pixels)[:, np.newaxis]
            file["beammap/flag"] = np.zeros((self.pixels, 1), int)


def _scaled(light, peak):
    return light * peak / light.sum(axis=0).max()


def _live(time, dead_time):
    """Return which of these ascending triggers a non-paralysable pixel records."""
    live, index = np.ones(len(time), bool), np.arange(len(time))
    close = np.flatnonzero(np.diff(time, prepend=-np.inf) < dead_time)
    while len(close):
        last = np.maximum.accumulate(np.where(live, index, 0))[close - 1]
        settled = time[close] - time[last] >= dead_time
        if np.array_equal(settled, live[close]):
            break
        live[close] = settled
    return live


def score(spectra, truth, lab):
    """Return the figures by which a reduction of the first fiber is judged."""
    first = (lab.listed or lab.orders)[0] - lab.orders[0]
    counts, error, usable = spectra.counts.value[0], spectra.error.value[0], spectra.quality[0] == 0
    rows = slice(first, first + len(counts))
    truth, wavelength = truth[rows], lab.wavelength[rows]
    lit = lab.blaze[rows] > 0.1
    pull = ((counts - truth) / error)[usable & lit]
    off = (spectra.wavelength.value[0] - wavelength) / np.gradient(wavelength, axis=1)
    return {
        "usable": usable[lit].mean(),
        "mean": pull.mean(),
        "deviation": pull.std(),
        "ghost": pull.max(),
        "totals": np.sum(counts, axis=1, where=usable) / np.sum(truth, axis=1, where=usable) - 1,
        "wavelength": np.sqrt(np.mean(off[usable & lit] ** 2)),
    }
