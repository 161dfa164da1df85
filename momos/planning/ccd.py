"""The same telescope and spectrograph with a cross-disperser and a conventional detector."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import QTable

from momos.errors import MomosError
from momos.instrument import geometry
from momos.instrument.sections import Section, key, number, optional, quantity
from momos.planning.bins import BinRule, Bins
from momos.planning.fibers import Fiber, Noise
from momos.planning.forecast import Forecast, SkyFibers
from momos.sources.base import Source

#: Silicon is all but blind past this, and an infrared array takes over.
SILICON_NM = 1000.0
#: docs/design.rst gives the source of each.
_SILICON = {"read_noise": 2.67, "dark_current": "1.1 / h", "quantum_efficiency": 0.85}
_SILICON |= {"longest_frame": "1 h"}
_INFRARED = {"read_noise": 5.8, "dark_current": "0.025 / s", "quantum_efficiency": 0.66}
_INFRARED |= {"longest_frame": "10 min"}
_POINTS = 13
#: The curves reach this many magnitudes past saturation and the limit, this factor either way in
#: time, and down to this resolving power.
_MORE_MAGNITUDES, _TIME_REACH, _COARSEST = 2.0, 100.0, 30.0


@dataclass(frozen=True)
class Ccd(Section):
    """A detector that integrates and is read out. Noise and dark current are in electrons."""

    read_noise: float = key(None, number(0, 1e4))
    dark_current: u.Quantity = key(None, quantity("1 / s", 0, 1e6))
    quantum_efficiency: float = key(None, number(1e-3, 1))
    longest_frame: u.Quantity = key(None, quantity("s", 1e-3, 1e7))
    #: The share of light that the cross-disperser passes.
    cross_disperser: float = key(0.86, number(1e-3, 1))
    #: The pixels across an order. By default a fiber's image is round: as high as a line is wide.
    rows: float | None = key(None, optional(number(1, 1000)))

    def __str__(self) -> str:
        return (
            f"read noise {self.read_noise:g} e, dark {self.dark_current.to_value('1/h'):g} e/h, "
            f"QE {self.quantum_efficiency:.0%}, cross-disperser {self.cross_disperser:.0%}, "
            f"{self.rows:.3g} rows, frames of up to {self.longest_frame.to_value('s'):g} s"
        )


class CcdFiber(Fiber):
    """A fiber with the optics of another, on silicon or, past its reach, an infrared array."""

    def __init__(self, mkid: Fiber, changes: Mapping[str, object]) -> None:
        super().__init__(mkid.instrument)
        self.mkid, self.listed = mkid, mkid.listed
        self.wavelength, self.blaze = mkid.wavelength, mkid.blaze
        # Its flat is as good, so that the two differ in their detectors alone.
        self.flat_variance = mkid.flat_variance
        known = [field.name for field in dataclasses.fields(Ccd)]
        given = {str(name).lower().replace("-", "_"): value for name, value in changes.items()}
        if unknown := sorted(set(given) - set(known)):
            raise MomosError(f"The CCD has no {', '.join(unknown)}. It has: {', '.join(known)}.")
        step = np.abs(geometry.layout(self.instrument).gradient(np.log(self.wavelength))).mean()
        rows = max(1 / (self.instrument.spectrograph.resolving_power * step), 1)
        self.silicon, self.infrared = (
            Ccd(**{**usual, "rows": rows, **given})  # type: ignore[arg-type]
            for usual in (_SILICON, _INFRARED)
        )
        self._rows = self._each("rows")
        # The rates have the MKID's own efficiency in them.
        self._share = self._each("quantum_efficiency") * self._each("cross_disperser")
        self._share /= self.instrument.detector.quantum_efficiency
        self._frame, self._read_noise = self._each("longest_frame", "s"), self._each("read_noise")

    def describe(self, nm: np.ndarray) -> list[str]:
        """Describe the detectors that serve some wavelengths."""
        kinds = [f"CCD: {self.silicon}"] * bool(nm.min() < SILICON_NM)
        if nm.max() >= SILICON_NM:
            kinds.append(f"Infrared array, past {SILICON_NM:g} nm: {self.infrared}")
        return kinds

    def rates(self, source: Source) -> np.ndarray:
        """Return the photons a second that the MKIDs would have."""
        return self.mkid.rates(source)

    def noise(self, rates: np.ndarray) -> Noise:
        """Return the noise of light and dark current. Orders do not disturb each other."""
        electrons = rates[self.listed] * self._share + self._rows * self._each(
            "dark_current", "1/s"
        )
        return Noise(electrons / self._share**2, np.zeros_like(electrons))

    def read_variance(self, seconds: float) -> np.ndarray:
        """Return the variance of as few frames as the exposure allows."""
        frames = np.ceil(seconds / self._frame * (1 - 1e-9))
        return frames * self._rows * (self._read_noise / self._share) ** 2

    def _each(self, name: str, unit: str = "") -> np.ndarray:
        values = [
            u.Quantity(getattr(each, name)).to_value(unit) for each in (self.silicon, self.infrared)
        ]
        return np.where(self.wavelength < SILICON_NM, values[0], values[1])


def with_ccd(mkid: Forecast, changes: Mapping[str, object]) -> Forecast:
    """Return the forecast of the same star and sky for a conventional detector."""
    fiber = CcdFiber(mkid.fiber, changes)
    return Forecast(fiber, mkid.source, mkid.atmosphere, SkyFibers(mkid.sky_fibers, [fiber]))


def comparison(
    mkid: Forecast, ccd: Forecast, bins: Bins, seconds: float, snr: float, magnitude: float
) -> QTable:
    """Return both detectors' S/N and limiting magnitude: as asked, then with one thing varied."""
    saturating, rows = mkid.saturating_scale(), []
    asked = [each.scale_for(snr, bins, seconds) for each in (mkid, ccd)]
    for varied, scale, time, own in _cases(bins, seconds, [1, saturating, *asked]):
        limits = asked
        if varied in ("exptime", "bins"):
            limits = [each.scale_for(snr, own, time, exact=False) for each in (mkid, ccd)]
        reached = [each.median_snr(own, time, scale) for each in (mkid, ccd)]
        # What an MKID cannot count has no S/N.
        reached[0] = reached[0] if scale <= saturating else np.nan
        limits = [limits[0] if limits[0] <= saturating else np.nan, limits[1]]
        star, *faintest = magnitude - 2.5 * np.log10([scale, *limits])
        rows.append((varied, star, time * u.s, _resolving_power(own), *reached, *faintest))
    names = "varied magnitude exptime resolving_power mkid_snr ccd_snr mkid_limit ccd_limit"
    table = QTable(rows=rows, names=names.split())
    table.meta["ccd_wins"] = _where_ccd_wins(table[table["varied"] == "magnitude"])
    return table


def _where_ccd_wins(rows: QTable) -> list[tuple[float, float]]:
    """Return the spans of magnitude in which the CCD has the higher S/N, or the only one."""
    fine = np.linspace(rows["magnitude"][0], rows["magnitude"][-1], 2001)
    wins = ~(np.interp(fine, rows["magnitude"], rows["mkid_snr"] / rows["ccd_snr"]) >= 1)
    ends = np.flatnonzero(np.diff(wins, prepend=False, append=False)).reshape(-1, 2)
    return [(float(fine[start]), float(fine[stop - 1])) for start, stop in ends]


def _cases(
    bins: Bins, seconds: float, scales: list[float]
) -> Iterator[tuple[str, float, float, Bins]]:
    yield "nothing", 1.0, seconds, bins
    marks, more = [each for each in scales if 0 < each < np.inf], 10 ** (0.4 * _MORE_MAGNITUDES)
    steps = np.geomspace(max(marks) * more, min(marks) / more, 2 * _POINTS)
    # The curve runs right up to the brightest star that the MKIDs can count.
    for scale in sorted({*steps, *(each for each in marks if each == scales[1])}, reverse=True):
        yield "magnitude", scale, seconds, bins
    for time in seconds * np.geomspace(1 / _TIME_REACH, _TIME_REACH, _POINTS):
        yield "exptime", 1.0, time, bins
    single = Bins(bins.pixels, BinRule(), bins.where)
    yield "bins", 1.0, seconds, single
    finest = _resolving_power(single)
    for power in np.geomspace(finest, min(_COARSEST, finest / 10), _POINTS)[1:].clip(1):
        yield "bins", 1.0, seconds, Bins(bins.pixels, BinRule("", power), bins.where)


def _resolving_power(bins: Bins) -> float:
    width = bins.pixels.width if bins.edges is None else np.diff(bins.edges)
    return bins.rule.resolving_power or bins.median(bins.wavelength / width)
