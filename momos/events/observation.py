"""What was observed, when, from where, and through how much air.

Only the methods that need the Earth's place import astropy.coordinates, which is slow.
"""

import math
import re
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, Self
from urllib.parse import unquote

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from momos.errors import MomosError, MomosWarning
from momos.events.exposure import Exposure
from momos.events.table import PhotonTable
from momos.instrument import Instrument
from momos.readers.coordinates import parse_coordinates
from momos.storage.fits import header_text

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.time import Time
    from astropy.utils.iers import IERS_A

UNIX_EPOCH_MJD = 40587
SECONDS_PER_DAY = 86400
#: Degrees. Pointings further apart than this are of different objects.
SAME_PLACE = 1 / 60
#: That of the horizon.
MOST_AIRMASS = 40

#: How PyTables and people write an attribute that is not set; "N." is a pickled None.
_UNSET = ("", "n.", "none", "nan")

Cards = dict[str, tuple[str | float, str]]

# astropy's settings belong to the whole process.
_SETTINGS_LOCK = threading.RLock()


class Site(NamedTuple):
    """A place on the Earth: geodetic degrees, with east positive, and metres."""

    latitude: float
    longitude: float
    height: float = 0.0

    @classmethod
    def of(cls, instrument: Instrument | None) -> Self | None:
        """Return the site of an instrument's telescope, if it has one."""
        if instrument is None:
            return None
        telescope = instrument.telescope
        if telescope.latitude is None or telescope.longitude is None:
            return None
        height = 0.0 if telescope.height is None else telescope.height.to_value(u.m)
        angles = (telescope.latitude.to_value(u.deg), telescope.longitude.to_value(u.deg))
        return cls(float(angles[0]), float(angles[1]), float(height))


@dataclass(frozen=True)
class ObservationInfo:
    """What was observed, when and from where. Whatever is not known is None.

    The barycentric corrections are astropy's, on the Earth-orientation tables that it
    ships. Nothing is downloaded, and a date outside those tables gets a warning.

    Attributes
    ----------
    object : str or None
        The object's name.
    ra, dec : float or None
        ICRS degrees.
    start, end : float or None
        Unix seconds.
    site : tuple or None
        The telescope's latitude and east longitude in degrees, and its height in metres.
    mean_time : float or None
        The photons' mean time in Unix seconds, where it was measured.

    Examples
    --------
    >>> from momos import ObservationInfo
    >>> seen = ObservationInfo("Feige 110", 349.993, -5.166, 1.7568e9, 1.7568e9 + 600,
    ...                        site=(-29.015, -70.692, 2380))
    >>> round(seen.airmass(), 2)
    1.45
    """

    object: str | None = None
    ra: float | None = None
    dec: float | None = None
    start: float | None = None
    end: float | None = None
    site: Site | None = None
    mean_time: float | None = None

    def __post_init__(self) -> None:
        ra, dec = parse_coordinates(self.ra, self.dec)
        site = None if self.site is None else Site(*self.site)
        for name, value in (("ra", ra), ("dec", dec), ("site", site)):
            object.__setattr__(self, name, value)

    @property
    def time(self) -> float | None:
        """The Unix time at which corrections are taken: the photons' mean, else the middle."""
        if self.mean_time is not None:
            return self.mean_time
        if self.start is None or self.end is None:
            return self.start
        return (self.start + self.end) / 2

    def lacks(self, *, site: bool = True) -> str:
        """Say what is missing to place the object in the sky, or return "" if nothing is.

        :meta private:
        """
        needs = {
            "the object's coordinates": self.ra is None,
            "the time of the exposure": self.time is None,
            "the site ([telescope] latitude and longitude)": site and self.site is None,
        }
        return " and ".join(name for name, missing in needs.items() if missing)

    def altitude(self, times: ArrayLike | None = None) -> u.Quantity:
        """Return the object's angle above the horizon, without refraction.

        UTC stands in for the Earth's rotation, which is right to 14 arcseconds and needs no table.

        Parameters
        ----------
        times : array-like, optional
            Unix seconds. The default is `time`.
        """
        import erfa

        days = self._times("The airmass", times, site=True) / SECONDS_PER_DAY + UNIX_EPOCH_MJD
        assert self.site is not None
        ra, dec, latitude, longitude = np.radians(np.array([self.ra, self.dec, *self.site[:2]]))
        star, place = (ra, dec, 0, 0, 0, 0), (longitude, latitude, self.site.height, 0, 0)
        # The bare function does not warn of a year whose leap seconds are unknown.
        _, zenith, *_ = erfa.ufunc.atco13(*star, erfa.DJM0, days, 0, *place, 0, 0, 0, 1)
        return (90 - np.degrees(zenith)) * u.deg

    def airmass(self, times: ArrayLike | None = None) -> float | np.ndarray:
        """Return the secant of the zenith angle. An object below the horizon is refused.

        Parameters
        ----------
        times : array-like, optional
            Unix seconds. The default gives the mean over the exposure.
        """
        if times is None and self.start is not None and self.end is not None:
            # Gauss's two points give the mean of a cubic exactly.
            reach = (self.end - self.start) / math.sqrt(12)
            points = np.clip(np.array([-reach, reach]) + self.time, self.start, self.end)
            return float(np.mean(self.airmass(points)))
        altitude = self.altitude(times).to_value(u.deg)
        if np.min(altitude) <= 0:
            moment = np.array(self.time if times is None else times).flat[np.argmin(altitude)]
            raise MomosError(
                f"{self.object or 'The object'} is {-np.min(altitude):.1f} degrees below the "
                f"horizon at {iso_time(moment)[:19]} UTC. Check its coordinates, the time, and "
                "the site, whose longitude is positive to the east."
            )
        secant = 1 / np.sin(np.radians(altitude))
        return secant if np.ndim(secant) else float(secant)

    def barycentric_velocity(self, times: ArrayLike | None = None) -> u.Quantity:
        """Return the velocity v for which a barycentric wavelength is 1 + v/c times the observed.

        With no site it is that of the Earth's centre, which is up to 0.47 km/s away.

        Parameters
        ----------
        times : array-like, optional
            Unix seconds. The default is `time`.
        """
        with self._in_the_sky(times) as (target, when):
            if self.site is not None:
                return target.radial_velocity_correction(obstime=when).to(u.m / u.s)
            # astropy's correction holds the Earth's potential, which is infinite at its centre.
            # A pole does not turn, so it moves as the centre does.
            pole = replace(self, site=Site(90.0, 0.0))
            return pole.barycentric_velocity(times)

    def barycentric_delay(self, times: ArrayLike | None = None) -> u.Quantity:
        """Return the light travel time to add to a time in TDB to have it at the barycentre.

        With no site it is that of the Earth's centre, which is up to 21 ms away.

        Parameters
        ----------
        times : array-like, optional
            Unix seconds. The default is `time`.
        """
        with self._in_the_sky(times) as (target, when):
            return when.light_travel_time(target).to(u.s)

    def barycentric_time(self, times: ArrayLike | None = None) -> "Time":
        """Return when the light would have reached the barycentre, in TDB.

        Parameters
        ----------
        times : array-like, optional
            Unix seconds. The default is `time`.
        """
        with self._in_the_sky(times) as (target, when):
            return when.tdb + when.light_travel_time(target)

    def _times(self, purpose: str, times: ArrayLike | None, *, site: bool) -> np.ndarray:
        known = self if times is None else replace(self, mean_time=0.0)
        if missing := known.lacks(site=site):
            raise MomosError(f"{purpose} needs {missing}.")
        return np.asarray(self.time if times is None else times, dtype=float)

    @contextmanager
    def _in_the_sky(self, times: ArrayLike | None) -> Iterator[tuple["SkyCoord", "Time"]]:
        from astropy.coordinates import EarthLocation, SkyCoord
        from astropy.time import Time

        unix = self._times("The barycentric correction", times, site=False)
        if self.site is None:
            place = EarthLocation.from_geocentric(0, 0, 0, u.m)
        else:
            latitude, longitude, height = self.site
            place = EarthLocation.from_geodetic(longitude, latitude, height)
        with offline(unix):
            yield SkyCoord(self.ra, self.dec, unit="deg"), Time(unix, format="unix", location=place)

    def attributes(self) -> dict[str, str | float]:
        """Return the attributes by which a photon table says what it looked at."""
        given = {"OBJECT": self.object, "RA": self.ra, "DEC": self.dec}
        return {name: value for name, value in given.items() if value is not None}

    def cards(self) -> Cards:
        """Return the standard FITS keywords for what is known, each with its comment."""
        cards: Cards = {}
        if self.object is not None:
            cards["OBJECT"] = (header_text(self.object), "")
        if self.ra is not None and self.dec is not None:
            cards["RA"] = (self.ra, "[deg] right ascension")
            cards["DEC"] = (self.dec, "[deg] declination")
            cards["RADESYS"] = ("ICRS", "frame of RA and DEC")
        moments = {
            "OBS": (self.start, "start"),
            "BEG": (self.start, "start"),
            "AVG": (self.time, "middle" if self.mean_time is None else "photons' mean time"),
            "END": (self.end, "end"),
        }
        for key, (unix, note) in moments.items():
            if unix is not None:
                cards["TIMESYS"] = ("UTC", "time scale")
                cards[f"DATE-{key}"] = (iso_time(unix), note)
                cards[f"MJD-{key}"] = (UNIX_EPOCH_MJD + unix / SECONDS_PER_DAY, f"[d] {note}")
        if self.site is not None:
            import erfa

            latitude, longitude, height = self.site
            cards["OBSGEO-B"] = (latitude, "[deg] latitude of the site")
            cards["OBSGEO-L"] = (longitude, "[deg] its longitude, east positive")
            cards["OBSGEO-H"] = (height, "[m] its height")
            place = erfa.gd2gc(erfa.WGS84, math.radians(longitude), math.radians(latitude), height)
            for axis, metres in zip("XYZ", place, strict=True):
                cards[f"OBSGEO-{axis}"] = (float(metres), "[m] the site in the ITRS")
        return cards

    def time_axis(self, zero: float) -> Cards:
        """Return the FITS keywords that date a column of seconds from the Unix time `zero`."""
        if self.start is None:
            return {}
        days, seconds = divmod(zero, SECONDS_PER_DAY)
        return {
            "DATEREF": (iso_time(zero), "from which times count"),
            "MJDREF": (UNIX_EPOCH_MJD + zero / SECONDS_PER_DAY, "[d] the same"),
            "MJDREFI": (UNIX_EPOCH_MJD + int(days), "[d] its whole days"),
            "MJDREFF": (seconds / SECONDS_PER_DAY, "[d] and the rest"),
            "TIMEUNIT": ("s", "of the times"),
            "TREFPOS": ("TOPOCENTER", "where they were measured"),
        }

    @classmethod
    def from_header(cls, header: Mapping[str, str | float]) -> Self:
        """Return what the keywords of `cards` say."""

        def unix(key: str) -> float | None:
            if key not in header:
                return None
            return datetime.fromisoformat(str(header[key])).replace(tzinfo=UTC).timestamp()

        name = header.get("OBJECT")
        site = [float(header[key]) for key in ("OBSGEO-B", "OBSGEO-L", "OBSGEO-H") if key in header]
        ra, dec = parse_coordinates(header.get("RA"), header.get("DEC"))
        read = cls(
            None if name is None else unquote(str(name), errors="surrogateescape"),
            ra,
            dec,
            start=unix("DATE-BEG"),
            end=unix("DATE-END"),
            site=Site(*site) if len(site) == len(Site._fields) else None,
        )
        is_middle = read.time is None or iso_time(read.time) == header.get("DATE-AVG")
        return read if is_middle else replace(read, mean_time=unix("DATE-AVG"))

    def differs_from(self, other: "ObservationInfo") -> str:
        """Say how two observations are known to be of different objects, or return ""."""
        if self.object and other.object and name_key(self.object) != name_key(other.object):
            return f"{self.object!r} and {other.object!r}"
        if self.ra is None or self.dec is None or other.ra is None or other.dec is None:
            return ""
        import erfa

        apart = math.degrees(erfa.seps(*np.radians([self.ra, self.dec, other.ra, other.dec])))
        return f"places {apart:.3g} degrees apart" if apart > SAME_PLACE else ""


def observation_of(exposure: Exposure, instrument: Instrument | None = None) -> ObservationInfo:
    """Return what an exposure's tables say, refusing those of different objects.

    `instrument` gives the site if they do not.
    """
    parts = [_observation_in(table) for table in exposure.tables]
    whole = joined(parts, exposure.paths)
    return replace(whole, site=whole.site or Site.of(instrument))


def _observation_in(table: PhotonTable) -> ObservationInfo:
    name, ra, dec = (None if str(it).strip().lower() in _UNSET else it for it in table.pointing)
    try:
        ra, dec = parse_coordinates(ra, dec)
    except MomosError as error:
        message = f"The coordinates in {table.path} are not used. {error}"
        warnings.warn(message, MomosWarning, stacklevel=2)
        ra = dec = None
    start = table.start or None
    end = start and start + table.exptime
    name = None if name is None else str(name).strip()
    return ObservationInfo(name, ra, dec, start, end, Site.of(table.instrument))


def joined(parts: Sequence[ObservationInfo], names: Sequence[object]) -> ObservationInfo:
    """Return one observation that spans several, refusing those of different objects.

    `names` says what to call each part in the message.
    """
    named = next((part for part in parts if part.object), parts[0])
    placed = next((part for part in parts if part.ra is not None), parts[0])
    for part, name in zip(parts, names, strict=True):
        for first in (named, placed):
            if difference := first.differs_from(part):
                raise MomosError(
                    f"{names[parts.index(first)]} and {name} are of different objects: "
                    f"{difference}. Reduce each object by itself, or the night with momos reduce."
                )
    return ObservationInfo(
        named.object,
        placed.ra,
        placed.dec,
        start=min((part.start for part in parts if part.start is not None), default=None),
        end=max((part.end for part in parts if part.end is not None), default=None),
        site=next((part.site for part in parts if part.site is not None), None),
    )


def name_key(name: str) -> str:
    """Return what two spellings of an object's name share: "WD 1" is "wd1" and "WD_1"."""
    return re.sub(r"[\s_]+", "", name).casefold()


def iso_time(unix: float) -> str:
    """Return Unix seconds as ISO text in UTC, to the microsecond."""
    moment = datetime(1970, 1, 1) + timedelta(seconds=float(unix))
    return moment.isoformat(timespec="microseconds")


@cache
def _earth_orientation() -> "IERS_A":
    from astropy.utils import iers

    return iers.IERS_A.read(iers.IERS_A_FILE)


@contextmanager
def offline(unix: np.ndarray) -> Iterator[None]:
    """Keep astropy to the tables that it ships, and say once if they miss these times."""
    from astropy.utils import iers

    with _SETTINGS_LOCK:
        table = _earth_orientation()
        first, last = (table["MJD"][[0, -1]].value - UNIX_EPOCH_MJD) * SECONDS_PER_DAY
        if np.any(unix < first) or np.any(unix >= last):
            warnings.warn(
                f"The date lies {'past' if np.any(unix >= last) else 'before'} the "
                f"Earth-orientation tables that astropy ships ({iso_time(first)[:10]} to "
                f"{iso_time(last)[:10]}). Velocities are still good, but barycentric "
                "times miss any leap second that the tables lack. Check the date, or upgrade "
                "astropy-iers-data.",
                MomosWarning,
                stacklevel=2,
            )
        with (
            iers.conf.set_temp("auto_download", False),
            iers.conf.set_temp("auto_max_age", None),
            iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
            iers.earth_orientation_table.set(table),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", ".*(dubious year|polar motions|date outside)")
            yield
