"""The frame that times are given in: the telescope's clock, or the solar system's barycentre."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from momos.events.observation import SECONDS_PER_DAY, Cards, ObservationInfo, offline

if TYPE_CHECKING:
    from astropy.time import Time

#: The Earth's path is straight to 0.1 microseconds of light travel for this many seconds.
KNOT_SECONDS = 60.0
#: Fewer knots than that needs serve for an exposure of over two weeks.
_MOST_KNOTS = 20_000
_MJD_ZERO = 2400000.5


@dataclass(frozen=True, eq=False)
class TimeFrame:
    """Seconds since the light of an exposure's first moment, at the telescope or the barycentre.

    Attributes
    ----------
    seen : ObservationInfo
        The object and the site.
    start, span : float
        The Unix time of the exposure's start, and the seconds until its end.
    topocentric : bool
        Whether to stay with the telescope's clock, even if `seen` allows more.
    """

    seen: ObservationInfo
    start: float
    span: float
    topocentric: bool = False

    @property
    def is_barycentric(self) -> bool:
        """Whether times are at the barycentre, in TDB. If not they are the telescope's, in UTC."""
        return not (self.topocentric or self.seen.lacks())

    @property
    def knots(self) -> np.ndarray:
        """Seconds at the telescope between which `from_telescope` is linear."""
        count = min(math.ceil(self.span / KNOT_SECONDS), _MOST_KNOTS) if self.is_barycentric else 1
        return np.linspace(0, self.span, max(count, 1) + 1)

    def from_telescope(self, seconds: np.ndarray) -> np.ndarray:
        """Return seconds from the exposure's start as they are in this frame."""
        if not self.is_barycentric:
            return seconds
        return seconds + np.interp(seconds, self.knots, self._arrivals[1] - self.knots)

    def to_telescope(self, seconds: np.ndarray) -> np.ndarray:
        """Undo `from_telescope`."""
        if not self.is_barycentric:
            return seconds
        return seconds - np.interp(seconds, self._arrivals[1], self._arrivals[1] - self.knots)

    def seconds_at(self, moment: "Time") -> float:
        """Return the seconds in this frame at a date, which is taken to be in the frame too."""
        from astropy.time import Time

        with offline(np.array([])):
            zero = self._arrivals[0] if self.is_barycentric else Time(self.start, format="unix")
            # Without its place, a date's scale is converted as at the Earth's centre.
            plain = Time(moment.jd1, moment.jd2, format="jd", scale=moment.scale)
            return float(-(zero - plain).sec)

    def cards(self) -> Cards:
        """Return the FITS keywords of an observation that has a column of these seconds."""
        cards = self.seen.cards() | self.seen.time_axis(self.start)
        cards["TIMEREF"] = ("LOCAL", "where times are measured")
        if not self.is_barycentric:
            return cards
        # TIMESYS is the scale of every date in a header, so the other dates move as well.
        moments = {"OBS": self.seen.start, "BEG": self.seen.start, "AVG": self.seen.time}
        for key, unix in (moments | {"END": self.seen.end}).items():
            if unix is not None:
                text, days, rest = self._date(
                    float(self.from_telescope(np.array(unix - self.start)))
                )
                cards[f"DATE-{key}"] = (text, cards[f"DATE-{key}"][1])
                cards[f"MJD-{key}"] = (days + rest, cards[f"MJD-{key}"][1])
        text, days, rest = self._date(0)
        values: dict[str, str | float] = {
            "DATEREF": text,
            "MJDREF": days + rest,
            "MJDREFI": days,
            "MJDREFF": rest,
        }
        values |= {"TIMESYS": "TDB", "TREFPOS": "BARYCENTER", "TIMEREF": "SOLARSYSTEM"}
        # Readers that find a site take the times to be measured there.
        cards = {key: card for key, card in cards.items() if not key.startswith("OBSGEO")}
        return cards | {key: (value, cards[key][1]) for key, value in values.items()}

    def keywords(self) -> dict[str, str | float]:
        """Return `cards` as the metadata of a table."""
        return {"UNIXSTR": self.start} | {key: value for key, (value, _) in self.cards().items()}

    def _date(self, seconds: float) -> tuple[str, int, float]:
        """Return a barycentric time as ISO text, and as an MJD's whole days and the rest."""
        from astropy.time import Time

        zero = self._arrivals[0]
        days, rest = divmod(zero.jd1 - _MJD_ZERO, 1)
        more, rest = divmod(rest + zero.jd2 + seconds / SECONDS_PER_DAY, 1)
        text = Time(days + more, rest, format="mjd", scale="tdb", precision=6).isot
        return str(text), int(days + more), float(rest)

    @cached_property
    def _arrivals(self) -> tuple["Time", np.ndarray]:
        """The date at which the first light passed the barycentre, and each knot's seconds on."""
        dates = self.seen.barycentric_time(self.start + self.knots)
        days = (dates.jd1 - dates.jd1[0]) + (dates.jd2 - dates.jd2[0])
        return dates[0], days * SECONDS_PER_DAY
