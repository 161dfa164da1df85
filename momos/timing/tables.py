"""Light curves as tables, and the OGIP layout in which they and photon lists go into FITS.

The layout is that of OGIP/93-003 (rates) and OGIP/94-003 (events).
"""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits

from momos.errors import MomosError
from momos.events.axes import Axis, EvenBins
from momos.events.good_times import runs
from momos.events.observation import Cards
from momos.events.table import TICKS_PER_SECOND
from momos.events.time_frames import TimeFrame
from momos.quality import Quality
from momos.spectra.extraction import check_fiber
from momos.storage.fits import table_hdu
from momos.units import interval

if TYPE_CHECKING:
    from astropy.table import QTable, Table

#: A light curve's good times are its bins that were live for this share of their width.
_GOOD_SHARE = 0.5
#: What the primary header and the GTI extension repeat.
_SHARED = (
    "TELESCOP INSTRUME OBJECT RA_OBJ DEC_OBJ RADESYS DATE-OBS DATE-END TIMESYS TIMEREF TIMEUNIT "
    "TIMEZERO MJDREF MJDREFI MJDREFF TSTART TSTOP"
)


class Timed(NamedTuple):
    """A light curve or photon list, and its (n, 2) good-time intervals unless it is folded.

    A list that is to go into FITS has an empty `table`, and its rows come in `pieces`, by column.
    """

    table: QTable
    good: np.ndarray | None = None
    pieces: Iterable[dict[str, np.ndarray]] | None = None


def band_samples(
    wavelength: np.ndarray, quality: np.ndarray, band: u.Quantity | None, fiber: int
) -> np.ndarray:
    """Find one fiber's usable samples in a band, shaped (order, pixel)."""
    fiber = check_fiber(fiber, len(wavelength))
    low, high = (0, np.inf) if band is None else interval(band, "nm", "band")
    chosen = (quality[fiber] == 0) & (wavelength[fiber] >= low) & (wavelength[fiber] < high)
    if not chosen.any():
        raise MomosError(
            f"No usable sample lies from {low:g} to {high:g} nm. Choose a band within the orders, "
            f"which span {wavelength[fiber].min():.0f} to {wavelength[fiber].max():.0f} nm."
        )
    return chosen


def light_curve_table(
    axis: Axis, frame: TimeFrame, exposure: np.ndarray, counts: np.ndarray, variance: np.ndarray
) -> Timed:
    """Return a row for each bin. One with no exposure is flagged, and has no rate."""
    from astropy.table import QTable

    middles, good = (axis.edges[1:] + axis.edges[:-1]) / 2, None
    place, meta = {"phase": middles}, frame.keywords()
    if isinstance(axis, EvenBins):
        edges = frame.from_telescope(axis.edges)
        place = {"time": frame.from_telescope(middles) * u.s}
        good = edges[runs(exposure >= _GOOD_SHARE * np.diff(axis.edges))]
        meta |= {"TSTART": edges[0], "TSTOP": edges[-1], "TIMEDEL": EvenBins(edges).width}
    seconds = np.where(exposure > 0, exposure, np.nan)
    columns = {
        "exposure": exposure * u.s,
        "counts": counts * u.ct,
        "error": np.sqrt(variance) * u.ct,
        "rate": counts / seconds * (u.ct / u.s),
        "rate_error": np.sqrt(variance) / seconds * (u.ct / u.s),
        "quality": (exposure <= 0) * np.int32(Quality.NO_DATA),
    }
    return Timed(QTable(place | columns, meta=meta), good)


def ogip_hdus(table: Table, good: np.ndarray) -> list[fits.PrimaryHDU | fits.BinTableHDU]:
    """Return the FITS extensions of a light curve or a photon list. Columns are added to it."""
    is_curve = "rate" in table.colnames
    if is_curve:
        # stingray looks for OGIP's names in capitals, and lightkurve for its own.
        for name, same in {"RATE1": "rate", "ERROR1": "rate_error"}.items():
            table[name] = table[same]
        table["flux"], table["flux_err"] = table["rate"], table["rate_error"]
    else:
        table["energy"] = with_energy({"wavelength": table["wavelength"].quantity})["energy"]
    buffer = io.BytesIO()
    table.write(buffer, format="fits")
    buffer.seek(0)
    primary, main = fits.HDUList.fromstring(buffer.getvalue())
    main.header.update(_main_cards(main.header, good, is_curve))
    intervals = table_hdu("GTI", START=(good[:, 0], "s"), STOP=(good[:, 1], "s"))
    intervals.header.update(HDUCLASS="OGIP", HDUCLAS1="GTI", HDUCLAS2="STANDARD")
    for hdu in (primary, intervals):
        hdu.header.extend(main.header.cards[key] for key in _SHARED.split() if key in main.header)
    return [primary, main, intervals]


def with_energy(photons: dict[str, u.Quantity]) -> dict[str, u.Quantity]:
    """Return a photon list's columns, and the one that FITS adds to them."""
    return photons | {"energy": photons["wavelength"].to(u.eV, u.spectral()).astype(np.float32)}


def _main_cards(header: fits.Header, good: np.ndarray, is_curve: bool) -> Cards:
    cards: Cards = {
        "EXTNAME": ("RATE" if is_curve else "EVENTS", ""),
        "HDUCLASS": ("OGIP", "the conventions followed"),
        "HDUCLAS1": ("LIGHTCURVE" if is_curve else "EVENTS", ""),
        "HDUCLAS2": ("TOTAL" if is_curve else "ACCEPTED", ""),
        "TELESCOP": ("MOMOS", "an MKID echelle spectrometer"),
        "TIMEUNIT": ("s", "of the times"),
        "TIMEZERO": (0.0, "[s] to add to the times"),
        "ONTIME": (float(np.diff(good).sum()), "[s] sum of the good-time intervals"),
    }
    if is_curve:
        cards["HDUCLAS3"] = ("RATE", "")
        cards["TIMVERSN"] = ("OGIP/93-003", "")
        cards["TIMEPIXR"] = (0.5, "times are the middles of bins")
        cards["DEADAPP"] = (True, "rates are corrected for dead and lost time")
    else:
        cards["TIMEDEL"] = (1 / TICKS_PER_SECOND, "[s] the clock's tick")
    if "RA" in header:
        cards |= {f"{axis}_OBJ": (header[axis], "[deg]") for axis in ("RA", "DEC")}
    if "MJDREF" not in header:
        cards["MJDREF"] = (0.0, "[d] the photon table has no date")
    return cards
