"""What is kept of the gain: a calibration's effects of count rate, and an exposure's drift."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from momos.events.heights import GainTrack, Riding
from momos.storage.fits import image_hdu, native, table_hdu


@dataclass(frozen=True)
class RateEffects:
    """How a pixel's pulses disturb the heights of its other pulses.

    Attributes
    ----------
    riding : Riding, optional
        What a pulse adds to the next, if anything.
    sag : float
        The share of its gain that a pixel loses for each count a second.
    """

    riding: Riding | None = None
    sag: float = 0.0

    def describe(self) -> list[str]:
        """Return a phrase for each effect that there is."""
        phrases = []
        if riding := self.riding:
            fading = f"fading in {riding.decay * 1e6:.0f} us"
            phrases.append(f"a pulse adds {riding.amplitude:.1%} of itself to the next, {fading}")
        if self.sag:
            phrases.append(f"the gain changes by {-1000 * self.sag:+.2%} for each 1000 counts/s")
        return phrases

    def hdus(self) -> list[fits.BinTableHDU]:
        """Return the extension that holds the effects, or none if there are none."""
        if self == RateEffects():
            return []
        riding = self.riding or Riding(0.0, 0.0)
        columns = {"RIDING": (riding.amplitude, ""), "DECAY": (riding.decay, "s")}
        columns |= {"UNSEEN": (riding.unseen, ""), "SAG": (self.sag, "s / count")}
        rows = {name: (np.array([value]), unit) for name, (value, unit) in columns.items()}
        return [table_hdu("RATE_EFFECTS", **rows)]

    @classmethod
    def from_hdus(cls, hdus: fits.HDUList) -> "RateEffects":
        """Return what `hdus` stored."""
        if "RATE_EFFECTS" not in hdus:
            return cls()
        row = hdus["RATE_EFFECTS"].data[0]
        amplitude, decay, sag = (float(row[name]) for name in ("RIDING", "DECAY", "SAG"))
        return cls(Riding(amplitude, decay, bool(row["UNSEEN"])) if amplitude else None, sag)


@dataclass(frozen=True, eq=False)
class Drift:
    """The gains that were followed in an exposure, over those of its calibration.

    Attributes
    ----------
    track : GainTrack
        The gains.
    own_error, common_error : ndarray
        The relative 1σ errors of the track's two parts.
    level : float
        The array's mean gain, without what the count rates explain.
    scatter : float
        The relative standard deviation of the pixels' gains from their neighbours'.
    """

    track: GainTrack
    own_error: np.ndarray
    common_error: np.ndarray
    level: float
    scatter: float

    def __str__(self) -> str:
        low, high = self.level * self.track.common.min(), self.level * self.track.common.max()
        span = f"{low - 1:+.2%}" + (f" to {high - 1:+.2%}" if high > low else "")
        return f"{span} from the calibration's, with {self.scatter:.2%} of scatter between pixels"

    def hdus(self) -> list[fits.ImageHDU | fits.BinTableHDU]:
        """Return the extensions that hold the drift."""
        track = self.track
        own = image_hdu("GAIN", track.own, note="Mean gain over the calibration's, (fiber, pixel).")
        own.header["LEVEL"] = (self.level, "the array's mean, less the effect of count rate")
        own.header["SCATTER"] = (self.scatter, "relative scatter between pixels")
        response = np.broadcast_to(track.response, track.own.shape)
        return [
            own,
            image_hdu("GAIN_ERR", self.own_error, note="Relative 1 sigma error of GAIN."),
            image_hdu("GAIN_RESPONSE", response, note="Change in gain if the count rate doubles."),
            table_hdu(
                "GAIN_TRACK",
                TIME=(track.times, "s"),
                COMMON=(track.common, ""),
                COMMON_ERR=(self.common_error, ""),
                SURGE=(np.broadcast_to(track.surge, track.times.shape), ""),
            ),
        ]

    @classmethod
    def from_hdus(cls, hdus: fits.HDUList) -> "Drift | None":
        """Return what `hdus` stored, if anything."""
        if "GAIN_TRACK" not in hdus:
            return None
        own, error, response = (
            native(hdus[f"GAIN{end}"].data) for end in ("", "_ERR", "_RESPONSE")
        )
        table, header = hdus["GAIN_TRACK"].data, hdus["GAIN"].header
        times, common, common_error, surge = (
            native(table[name]) for name in ("TIME", "COMMON", "COMMON_ERR", "SURGE")
        )
        track = GainTrack(own, times, common, response, surge)
        return cls(track, error, common_error, header["LEVEL"], header["SCATTER"])
