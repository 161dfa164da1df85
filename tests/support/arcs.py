"""Sorted counts of a bench with a distorting camera and several chips, in closed form.

It takes only line lists from momos, and shares no geometry with it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from momos.calibration.wavelength.solve import solve_wavelengths
from momos.instrument import Instrument
from momos.sources.atlas import load_atlas
from momos.spectra.extraction import Extraction
from momos.spectra.smoothing import Estimate

SPACING, ANGLE, FIELD = 6481.80363, np.radians(16.29), 2048 * 0.02 / 350
ORDERS = np.arange(5, 10)[:, np.newaxis]
#: How the focal length may go with wavelength and order; each changes by about 1 over the band.
COLOR_LAWS = {
    "linear": lambda nm: (nm - 600) / 400,
    "glass": lambda nm: ((600 / nm) ** 2 - 1) / 1.7,
    "achromat": lambda nm: ((nm - 570) / 220) ** 2,
    "order": lambda nm: (ORDERS - 7) / 4 + 0 * nm,
}


@dataclass(frozen=True)
class Bench:
    """Lengths are in pixels. `bends` are the square and cubic distortion at the ends."""

    pixels: int = 2048
    shift: float = 0.0
    scale: float = 1.0
    reverse: bool = False
    bends: tuple = (0.0, 0.0)
    color: float = 0.0
    law: str = "linear"
    gaps: tuple = ()
    sigma: float = 1.2

    def instrument(self, chips=1, gap=0.0, fibers=1):
        """Return what momos is told."""
        step = FIELD / self.pixels / (2 * np.tan(ANGLE))
        return Instrument().replace(
            {
                "detector": {"pixels": self.pixels, "chips": chips, "chip_gap": f"{20 * gap} um"},
                "spectrograph": {
                    "focal_length": f"{350 * self.pixels / 2048} mm",
                    "resolving_power": 1 / (2.3548 * self.sigma * step),
                    "fibers": fibers,
                },
            }
        )

    def wavelength_at(self, part):
        """Return nm at this part of the way across every pixel, shaped (order, pixel)."""
        pixel = np.arange(self.pixels)
        lost = np.cumsum([0, *self.gaps])[pixel * (len(self.gaps) + 1) // self.pixels]
        x = pixel + part + lost - (self.pixels + sum(self.gaps)) / 2 - self.shift
        x = x + np.polyval([*self.bends[::-1], 0, 0], 2 * x / self.pixels)
        tangent = FIELD * x / self.pixels / self.scale * (-1 if self.reverse else 1)
        nm = 600.0
        for _ in range(3):
            beta = ANGLE + np.arctan(tangent / (1 + self.color * COLOR_LAWS[self.law](nm)))
            nm = SPACING * (np.sin(ANGLE) + np.sin(beta)) / ORDERS
        return nm

    @cached_property
    def wavelength(self):
        return self.wavelength_at(0.5)

    @cached_property
    def width(self):
        return self.wavelength_at(1) - self.wavelength_at(0)

    @cached_property
    def blaze(self):
        nm = self.wavelength
        passed = ndtr((nm - 385) / 5) * ndtr((790 - nm) / 8)
        return passed * np.sinc(2 * SPACING * np.sin(ANGLE) / nm - ORDERS) ** 2

    def emission(self, wavelength, strength):
        light = np.zeros(self.wavelength.shape)
        for row, own, width in zip(light, self.wavelength, np.abs(self.width), strict=True):
            rising = np.argsort(own)
            near = np.searchsorted(own[rising], wavelength)[:, None] + np.arange(-12, 12)
            on, near = (near >= 0) & (near < self.pixels), rising[near.clip(0, self.pixels - 1)]
            z = (own[near] - wavelength[:, None]) / width[near]
            share = ndtr((z + 0.5) / self.sigma) - ndtr((z - 0.5) / self.sigma)
            np.add.at(row, near, on * share * strength[:, None])
        return light * self.blaze

    def lamp(self, atlas="hgar", peak=2e4):
        atlas = load_atlas(atlas)
        light = self.emission(atlas.wavelength_nm, atlas.strength)
        return light * peak / light.sum(axis=0).max()

    def flat(self, peak=12_000):
        return self.blaze * peak / self.blaze.sum(axis=0).max()

    def solve(self, atlas="hgar", seed=0, peak=2e4, told=None, **options):
        rng = np.random.default_rng(seed)
        counts, flat = (1.0 * rng.poisson(each) for each in (self.lamp(atlas, peak), self.flat()))
        told = told or self.instrument()
        return solve_wavelengths(counts, counts, flat > 20, told, atlas, response=flat, **options)

    def error(self, wavelength):
        """Return the error of the lit samples, in pixels."""
        return ((wavelength - self.wavelength) / self.width)[self.blaze > 0.1]

    def rms(self, solution):
        return np.sqrt(np.mean(self.error(solution.wavelengths(ORDERS[:, 0])) ** 2))


def extraction(instrument, benches, counts):
    """Return counts as momos would extract them, if its calibration knew each fiber's bench."""
    counts = np.array(counts, dtype=float)
    flat = np.array([np.where(bench.blaze > 0.01, bench.blaze, np.nan) for bench in benches])
    return Extraction(
        instrument,
        np.array([bench.wavelength for bench in benches]),
        counts,
        counts.swapaxes(1, 2)[..., np.newaxis] * np.eye(len(ORDERS)),
        np.zeros(counts.shape, np.int32),
        Estimate(flat, 0 * flat),
        exposure=1.0,
        live_time=1.0,
    )
