"""Finding the grating for a band: a grid of layouts, and then a climb from the best of them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable

from momos.errors import MomosError, MomosWarning
from momos.instrument import Instrument, InstrumentLike, filters, geometry, sections
from momos.instrument.instrument import BUILT_IN_FILTER, PRESETS
from momos.planning.bins import IN_BAND, BinRule, Bins, Pixels
from momos.planning.design import as_star, choose_fibers, range_of, warn_if_too_bright
from momos.planning.forecast import Forecast
from momos.planning.merit import LEAST_SAMPLING, Layout, Merit, Yardstick
from momos.readers.gratings import StockGrating, read_gratings
from momos.simulation.illumination import as_sky
from momos.sources.base import Sky, Source
from momos.sources.stars import blackbody
from momos.storage.atomic import PathLike
from momos.units import interval, positive_value

if TYPE_CHECKING:
    from specutils import Spectrum

_FOCAL_MM = (50.0, 5000.0)
#: Degrees. The steepest is that of an R4 echelle.
_SHALLOWEST, _STEEPEST = 2.0, 76.0
#: The array spans at most this much of ln λ.
_WIDEST = 0.7
#: The grid: this many choices of the orders, for a free grating and for one from a catalogue.
_FREE_STEPS, _STOCK_STEPS = 55, 4
#: This many of the grid's best designs are improved, each in about so many trials.
_CLIMBS, _CLIMB_TRIALS = 6, 50
#: Of designs that are otherwise equal, that whose camera is nearest the instrument's own wins: the
#: score falls by this for each factor of e.
_CAMERA_COST = 0.01
#: The winner is warned of under this coverage, and over this bleed, the limit of Kim et al.
_FULL_COVERAGE, _MUCH_BLEED = 0.98, 0.05
#: So faint that its photons, and not the flat, limit its S/N.
_USUAL_MAGNITUDE = 15
_UNITS = {"groove_density": "1 / mm", "focal_length": "mm"}


@dataclass(frozen=True, eq=False)
class Search:
    """The designs that `search` tried.

    Attributes
    ----------
    table : `~astropy.table.QTable`
        A row for each, the best first; :doc:`/search` gives the columns.
    best : Instrument
        The best that is not one of the rows given for reference.
    """

    table: QTable
    best: Instrument
    _layouts: Sequence[Layout] = field(repr=False)

    def __repr__(self) -> str:
        return f"<Search: {len(self.table)} designs, of which the best is {self.best.name}>"

    def instrument(self, rank: int) -> Instrument:
        """Return one of the designs as an instrument.

        Parameters
        ----------
        rank : int
            Its ``rank`` in `table`, from 1.

        Returns
        -------
        Instrument
        """
        row = sections.integer(1, len(self.table))(rank, "rank") - 1
        return _built(self.best, self._layouts[row])

    def leaders(self, count: int) -> QTable:
        """Return the best row of each of a few kinds of design, and the rows for reference.

        :meta private:
        """
        table = self.table
        first: dict[str, int] = {}
        for row in np.flatnonzero(~table["reference"]).tolist():
            first.setdefault(table["name"][row], row)
        return table[sorted([*list(first.values())[:count], *np.flatnonzero(table["reference"])])]


def search(
    band: u.Quantity | None = None,
    instrument: InstrumentLike = "on-blaze",
    *,
    catalog: PathLike | None = None,
    focal_length: u.Quantity | None = None,
    bleed_limit: float | None = None,
    source: Source | PathLike | Spectrum | None = None,
    exptime: u.Quantity = 20 * u.s,
    sky: Sky | bool | None = None,
    flat_counts: float | None = None,
) -> Search:
    """Rank gratings, angles, orders and focal lengths for a band.

    Parameters
    ----------
    band : Quantity, optional
        Its two ends in vacuum; by default those at which the filters pass half their best.
    instrument : Instrument, str or path-like
        All that is kept: the array, the detector's and the spectrograph's resolving powers, the
        telescope, the filters, and the angle between the beams at the grating.
    catalog : path-like, optional
        A table of stock gratings to choose from. Without it, any grating may be ruled.
    focal_length : Quantity, optional
        The camera's, or the least and the most; from 50 mm to 5 m by default.
    bleed_limit : float, optional
        Leave out designs whose mean bleed is over this share.
    source, exptime, sky, flat_counts
        What the S/N is for, as in `design`; by default a blackbody of V = 15.

    Returns
    -------
    Search

    Warns
    -----
    MomosWarning
        If even the best design has gaps, bleeds over 5%, or has too few pixels across a line.
    """
    given, seconds = Instrument.load(instrument), positive_value(exptime, u.s, "exptime")
    ends = _filtered_band(given) if band is None else interval(band, "nm", "`band`")
    cameras = np.array(range_of(focal_length, "`focal_length`", "mm", 1, 1e5) or _FOCAL_MM)
    limit = sections.optional(sections.number(1e-15, 1))(bleed_limit, "`bleed_limit`") or 1
    stock = [None] if catalog is None else read_gratings(catalog)
    star = blackbody(magnitude=_USUAL_MAGNITUDE) if source is None else as_star(source)
    air, base = as_sky(sky), _for_band(given, ends)
    trials = _Trials(Yardstick(base, star, air, seconds), Layout.of(given), cameras, limit)
    _warn_of_filters(trials.yardstick)
    found = trials.explore(stock)
    if not found:
        raise MomosError(
            f"No design puts {ends[0]:g} to {ends[1]:g} nm on the array"
            f"{f' with a bleed under {limit:g}' * (limit < 1)}. Check the gratings, `focal_length` "
            "and detector.resolving_power."
        )
    own = dict.fromkeys(Layout.of(each) for each in (*map(Instrument.load, PRESETS), given))
    references = list(filter(None, map(trials.score, own)))
    merits = sorted([*found, *references], key=lambda merit: -merit.score)
    winner = max(found, key=lambda merit: merit.score)
    _warn_of_winner(winner)
    best = _built(base, winner.layout)
    table = _table(merits, references)
    # The quick estimates leave out dead time, darks and the sky's lines. The forecast has them.
    table["snr"] *= _forecast_snr(best, star, air, seconds, flat_counts) / (winner.snr or 1)
    table.meta |= {"source": star.description, "exptime": seconds, "flat_counts": flat_counts or 0}
    return Search(table, best, [merit.layout for merit in merits])


class _Trials:
    """Tries layouts, and keeps their merits.

    A *point* is the logarithm of m λ at the array's middle, of the ln λ that the array spans, and,
    for a grating that is yet to be ruled, of the focal length.
    """

    def __init__(
        self, yardstick: Yardstick, own: Layout, cameras: np.ndarray, limit: float
    ) -> None:
        self.yardstick, self.cameras, self.limit = yardstick, cameras, limit
        instrument = yardstick.instrument
        self.camera = float(np.clip(own.focal_length, *cameras))
        self.opening = own.incidence_angle - own.diffraction_angle
        self.length = geometry.layout(instrument).length * instrument.detector.pixel_size.to_value(
            "mm"
        )
        sampled = yardstick.array.length / (
            LEAST_SAMPLING * instrument.spectrograph.resolving_power
        )
        self.widest = min(sampled, _WIDEST)
        self.merits: dict[Layout, Merit | None] = {}

    def explore(self, stock: Sequence[StockGrating | None]) -> list[Merit]:
        """Return the merits of all the possible designs that were tried, within the bleed limit."""
        from scipy.optimize import minimize

        starts: dict[str, tuple[StockGrating | None, np.ndarray]] = {}
        tried = [
            (self._loss(point, each), each, point) for each in stock for point in self._grid(each)
        ]
        for loss, grating, point in sorted(tried, key=lambda trial: trial[0]):
            if loss < 0 and (merit := self._try(point, grating)):
                starts.setdefault(merit.layout.name, (grating, point))
        for grating, point in list(starts.values())[: _CLIMBS * (1 if stock == [None] else 2)]:
            steps = np.diag([min(0.15 * np.exp(point[1]), 0.03), 0.08, 0.2][: len(point)])
            options = {
                "maxfev": _CLIMB_TRIALS,
                "initial_simplex": np.vstack([point, point + steps]),
            }
            minimize(self._loss, point, (grating,), "Nelder-Mead", options=options)
        return [merit for merit in self.merits.values() if merit and merit.bleed <= self.limit]

    def score(self, layout: Layout) -> Merit | None:
        """Return a layout's merit, with the cost of its camera."""
        if merit := self.yardstick.rate(layout):
            cost = _CAMERA_COST * abs(np.log(layout.focal_length / self.camera))
            return merit._replace(score=merit.score * (1 - cost))
        return None

    def _grid(self, grating: StockGrating | None) -> Iterator[np.ndarray]:
        blue, red = self.yardstick.band
        span = np.log(red / blue)
        highest = min(
            max(3 / self.widest, 4), 0.9 * sections.MAX_ORDERS / np.expm1(span), 900 * blue / red
        )
        lowest = min(max(0.4 / self.widest, 0.8), highest / 4)
        middles = list(
            red * np.geomspace(lowest, highest, _STOCK_STEPS if grating else _FREE_STEPS)
        )
        # A narrow band fits in one order.
        middles += [order * np.sqrt(blue * red) for order in range(1, 6) if span < self.widest]
        if grating is not None:
            blazed = self._littrow(grating.density) * np.sin(np.radians(grating.blaze_angle))
            middles += [blazed + share * min(blue, blazed) for share in (-0.25, 0, 0.25)]
        cameras = [()] if grating else [(self.camera * factor,) for factor in (0.7, 1, 1.4)]
        for middle, camera in product(middles, cameras):
            needed = min(red / middle, span)
            widths = [
                *(needed * np.array([1.05, 1.4, 2])),
                *(self.widest * np.array([0.8, 1, 1.15])),
            ]
            for width in widths[:: 2 if grating else 1]:
                yield np.log([middle, width, *camera])

    def _littrow(self, density: float) -> float:
        """Return m λ in nm over the sine of the angle midway between the beams."""
        return 2e6 / density * np.cos(np.radians(self.opening / 2))

    def _loss(self, point: np.ndarray, grating: StockGrating | None) -> float:
        merit = self._try(point, grating)
        if merit is None:
            return 0.0
        # Past the limit the score still slopes, to lead the climb back.
        return -merit.score * (1 if merit.bleed <= self.limit else 1e-3 * self.limit / merit.bleed)

    def _try(self, point: np.ndarray, grating: StockGrating | None) -> Merit | None:
        middle, width, *camera = np.exp(point)
        width = min(width, _WIDEST)
        if grating is None:
            slope = np.degrees(
                np.arctan(self.length / (2 * np.clip(camera[0], *self.cameras) * width))
            )
            blaze = round(float(np.clip(slope, _SHALLOWEST, _STEEPEST - abs(self.opening) / 2)), 2)
            density = self._littrow(1) * np.sin(np.radians(blaze)) / middle
            name, density = "", float(f"{density:.5g}")
        else:
            name, density, blaze = grating
        sine = middle / self._littrow(density)
        if not (0.1 < density < 2e4 and sine < np.sin(np.radians(85 - abs(self.opening) / 2))):
            return None
        alpha = round(float(np.degrees(np.arcsin(sine))) + self.opening / 2, 2)
        beta = round(alpha - self.opening, 6) if self.opening else alpha
        focal_length = self.length * np.cos(np.radians(beta)) / (width * middle * density / 1e6)
        focal_length = float(np.clip(round(focal_length, 1), *self.cameras))
        layout = Layout(name, density, blaze, alpha, beta, focal_length)
        if layout not in self.merits:
            merit = self.score(layout)
            if merit and merit.layout.orders and not name:
                named = merit.layout._replace(name="orders {} to {}".format(*merit.layout.orders))
                merit = merit._replace(layout=named)
            self.merits[layout] = merit
        return self.merits[layout]


def _filtered_band(instrument: Instrument) -> tuple[float, float]:
    nm = np.linspace(*filters.bandpass_nm(instrument), 5201)
    passed = filters.transmission(instrument, nm)
    low, high = nm[passed >= IN_BAND * passed.max()][[0, -1]]
    return float(low), float(high)


def _for_band(instrument: Instrument, band: tuple[float, float]) -> Instrument:
    """Return the instrument with this bandpass, and for now any grating that covers it all."""
    kept = list(instrument.filters)
    if filters.cold_filter(band).min() < 0.9 * IN_BAND * filters.cold_filter(600):
        kept = [name for name in kept if name != BUILT_IN_FILTER]
    length = instrument.detector.pixels * instrument.detector.pixel_size
    covering = {"groove_spacing": 2 * band[1] * u.nm, "diffraction_angle": None}
    covering |= dict.fromkeys(("blaze_angle", "incidence_angle"), 15 * u.deg)
    last = int(np.ceil(band[1] / band[0]))
    if last > sections.MAX_ORDERS // 4:
        raise MomosError(f"`band` spans a factor of {last} in wavelength. Check its unit.")
    optics = {"orders": (1, last), "focal_length": max(2 * length, 1 * u.mm)}
    changes = {
        "bandpass": band * u.nm,
        "filters": kept,
        "grating": covering,
        "spectrograph": optics,
    }
    return instrument.replace(changes)


def _built(base: Instrument, layout: Layout) -> Instrument:
    assert layout.orders is not None
    optics = replace(
        base.spectrograph, orders=layout.orders, focal_length=layout.focal_length * u.mm
    )
    return replace(base, name=layout.name, grating=layout.grating(), spectrograph=optics)


def _table(merits: Sequence[Merit], references: Sequence[Merit]) -> QTable:
    table = QTable({"rank": np.arange(len(merits)) + 1})
    layouts = [merit.layout for merit in merits]
    table["name"] = [layout.name for layout in layouts]
    for name in Layout._fields[1:-1]:
        table[name] = [getattr(layout, name) for layout in layouts] * u.Unit(
            _UNITS.get(name, "deg")
        )
    table["first_order"], table["last_order"] = np.array([layout.orders for layout in layouts]).T
    for name in Merit._fields[1:]:
        table[name] = [getattr(merit, name) for merit in merits]
    table["reference"] = [any(merit is other for other in references) for merit in merits]
    return table


def _forecast_snr(
    best: Instrument, star: Source, sky: Sky | None, seconds: float, flat_counts: float | None
) -> float:
    fiber, blank = choose_fibers(best, None, None, seconds, flat_counts)
    forecast = Forecast(fiber, star, sky, blank)
    warn_if_too_bright(forecast, 1, "The source")
    rule = BinRule.of("element", best.spectrograph.resolving_power)
    return forecast.median_snr(Bins(Pixels(fiber), rule, None), seconds)


def _warn_of_filters(yardstick: Yardstick) -> None:
    if not yardstick.passed.any():
        raise MomosError("The instrument's filters pass none of `band`. Change one or the other.")
    if (blocked := np.mean(yardstick.passed < 0.1 * yardstick.passed.max())) > 1 - _FULL_COVERAGE:
        _warn(f"The instrument's filters block {blocked:.0%} of the band, whatever the grating.")


def _warn_of_winner(winner: Merit) -> None:
    faults = {
        f"covers only {winner.coverage:.0%} of the band": winner.coverage < _FULL_COVERAGE,
        f"bleeds {winner.bleed:.1%}, and may not calibrate": winner.bleed > _MUCH_BLEED,
        f"has only {winner.sampling:.1f} pixels across a line": winner.sampling
        < 0.9 * LEAST_SAMPLING,
    }
    if found := [fault for fault, is_so in faults.items() if is_so]:
        _warn(
            f"The best design {' and '.join(found)}. More pixels, a narrower band, a lower "
            "spectrograph.resolving_power, a better detector or other gratings would help."
        )


def _warn(message: str) -> None:
    warnings.warn(message, MomosWarning, stacklevel=4)
