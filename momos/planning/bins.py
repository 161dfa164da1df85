"""From the samples of every order to the bins of one spectrum, as a reduction merges them."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.constants import c

from momos.errors import MomosError
from momos.instrument import filters, geometry, sections
from momos.planning.fibers import Fiber
from momos.sources.lamps import Flat
from momos.spectra.merging import MAX_BINS, MIN_COVERAGE
from momos.spectra.resampling import ascending, bin_centers, overlaps
from momos.units import positive_value

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The band is where the filters pass this share of their best.
IN_BAND = 0.5


class Pixels:
    """The pixels of a merged spectrum: those of the order with the best blaze at each wavelength.

    Attributes
    ----------
    index : ndarray
        Of each among the flattened (order, pixel) samples, by ascending wavelength.
    wavelength, width : ndarray
        In nm.
    in_band : ndarray
        Whether the filters pass at least half their best.
    """

    def __init__(self, fiber: Fiber) -> None:
        self.fiber, self.layout = fiber, geometry.layout(fiber.instrument)
        wavelength, rising = fiber.wavelength, ascending(fiber.wavelength)
        passed, best = filters.transmission(fiber.instrument, wavelength), np.zeros_like(wavelength)
        for row, blaze in zip(wavelength[:, rising], fiber.blaze[:, rising], strict=True):
            near = (wavelength.max(axis=1) >= row[0]) & (wavelength.min(axis=1) <= row[-1])
            best[near] = np.maximum(best[near], np.interp(wavelength[near], row, blaze, 0, 0))
        leading = np.flatnonzero((fiber.blaze * passed > 0) & (fiber.blaze >= best))
        if not leading.size:
            raise MomosError(
                "The filters pass no light that reaches the array. Check their curves."
            )
        self.index = leading[np.argsort(wavelength.flat[leading], kind="stable")]
        self.sample_width = np.abs(self.layout.gradient(wavelength))
        self.wavelength, self.width = (
            wavelength.flat[self.index],
            self.sample_width.flat[self.index],
        )
        self.in_band = passed.flat[self.index] >= IN_BAND * passed.max()

    @cached_property
    def flat(self) -> np.ndarray:
        """The rates under a flat, (order, pixel), which spectra are divided by."""
        return self.fiber.rates(Flat())[self.fiber.listed]

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return each pixel's part of a quantity that adds up over (order, pixel) samples."""
        return self._shares @ values.ravel()

    @cached_property
    def _shares(self) -> "csr_array":
        from scipy.sparse import csr_array

        wavelength, rising = self.fiber.wavelength, ascending(self.fiber.wavelength)
        size, entries = wavelength.shape[1], []
        for order, row in enumerate(wavelength):
            place = np.interp(self.wavelength, row[rising], np.arange(size)[rising], -1, -1)
            rows = np.flatnonzero(place >= 0)
            left = np.minimum(place[rows].astype(int), size - 2)
            across = self.layout.chip_of(left) != self.layout.chip_of(left + 1)
            for side, weight in enumerate([left + 1 - place[rows], place[rows] - left]):
                sample = order * size + left + side
                share = weight * self.width[rows] / self.sample_width.flat[sample]
                # In a gap between chips, only a pixel's own place is on it.
                entries.append((share * (~across | (weight > 1 - 1e-6)), rows, sample))
        share, rows, samples = map(np.concatenate, zip(*entries, strict=True))
        return csr_array((share, (rows, samples)), shape=(len(self.index), wavelength.size))


@dataclass(frozen=True)
class BinRule:
    """How wide bins are: a resolving power, a width in nm, or neither for single pixels."""

    name: str = "a pixel"
    resolving_power: float | None = None
    nm: float | None = None

    @classmethod
    def of(cls, per: object, resolving_power: float) -> "BinRule":
        """Read the `per` of `momos.design`, for a spectrograph of this resolving power."""
        if isinstance(per, Real):
            power = sections.number(1, 1e6)(per, "`per`, as a resolving power,")
            return cls(f"a bin of R = {power:g}", power)
        if isinstance(per, str) and per.lower() in ("pixel", "element"):
            return cls() if per.lower() == "pixel" else cls("a resolution element", resolving_power)
        try:
            width = u.Quantity(per)
        except (TypeError, ValueError):
            width = u.Quantity(0)
        if width.unit.is_equivalent("km/s"):
            speed = positive_value(width, "km/s", "`per`")
            return cls(f"a bin of {speed:g} km/s", max(c.to_value("km/s") / speed, 1))
        if width.unit.is_equivalent("nm"):
            return cls(f"a bin of {width:g}", nm=positive_value(width, "nm", "`per`"))
        raise MomosError(
            "`per` must be pixel, element, a resolving power, or a width such as '1 nm' or "
            f"'100 km/s', not {per!r}."
        )

    def edges(self, low: float, high: float, center: float | None) -> np.ndarray | None:
        """Return edges from `low` to `high` nm: those of a reduction, or with one bin centred."""
        if self.nm is None and self.resolving_power is None:
            return None
        ends = np.array([low, high, center or 1.0])
        step = self.nm or 2 * np.arctanh(0.5 / (self.resolving_power or 1))
        first, last, middle = (ends if self.nm else np.log(ends)) / step
        if last - first > MAX_BINS:
            raise MomosError(f"`per` makes over {MAX_BINS:,} bins. Make them wider.")
        phase = (middle + 0.5) % 1 if center else 0
        inner = step * (np.arange(np.floor(first - phase), last - phase) + phase)
        inner = inner if self.nm else np.exp(inner)
        return np.unique(np.r_[low, inner.clip(low, high), high])


class Bins:
    """The bins of a merged spectrum, and which of them a forecast speaks of.

    `where` is a range of nm, one wavelength twice, or None for the band.
    """

    def __init__(self, pixels: Pixels, rule: BinRule, where: tuple[float, float] | None) -> None:
        self.pixels, self.rule, self.where = pixels, rule, where
        sides = pixels.wavelength[:, np.newaxis] + np.outer(pixels.width, [-0.5, 0.5])
        self._sides = np.maximum.accumulate(sides.ravel())
        center = where[0] if where and where[0] == where[1] else None
        self.edges = rule.edges(self._sides[0], self._sides[-1], center)
        self.wavelength = pixels.wavelength if self.edges is None else bin_centers(self.edges)
        if where is None:
            chosen = np.interp(self.wavelength, pixels.wavelength, pixels.in_band) >= 0.5
        else:
            if not np.any((sides[:, 1] + pixels.width >= where[0]) & (sides[:, 0] <= where[1])):
                raise MomosError(
                    f"No light of that `wavelength` reaches the array, which covers "
                    f"{sides.min():.1f} to {sides.max():.1f} nm less any gaps."
                )
            chosen = (self.wavelength >= where[0]) & (self.wavelength <= where[1])
        if not chosen.any():
            middle = np.mean(where or pixels.wavelength)
            chosen[np.abs(self.wavelength - middle).argmin()] = True
        self.chosen = chosen

    def snr(self, signal: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return each bin's S/N; NaN where too many of its samples have an infinite variance."""
        pixels = self.pixels
        usable = pixels.total(np.isfinite(variance).astype(float)) >= MIN_COVERAGE
        if self.edges is None:
            return np.where(usable, np.sqrt(pixels.total(signal**2 / variance)), np.nan)
        weight = pixels.total(pixels.flat**2 / variance)
        usable &= weight > 0
        weight = np.where(usable, weight, np.inf)
        flux = pixels.total(signal * pixels.flat / variance) / weight
        covered, total, noise = (self._lengths @ v for v in (usable, flux, pixels.width / weight))
        enough = covered >= MIN_COVERAGE * np.diff(self.edges)
        return total / np.sqrt(np.where(enough, noise, np.nan))

    def median(self, values: np.ndarray) -> float:
        """Return the median over the chosen bins that have a value; 0 if there is none."""
        known = values[self.chosen & ~np.isnan(values)]
        return float(np.median(known)) if known.size else 0.0

    @cached_property
    def _lengths(self) -> "csr_array":
        """The nm that each bin shares with each pixel."""
        from scipy.sparse import csr_array

        assert self.edges is not None
        old, new, length, size = overlaps(self._sides, self.edges)
        length = np.where(old % 2, 0, length)
        return csr_array((length, (new, old // 2)), shape=(size, len(self.pixels.index)))
