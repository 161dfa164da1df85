"""A source whose spectrum changes with time or with phase."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np

from momos.errors import MomosError
from momos.instrument.instrument import Instrument
from momos.sources.base import Sky, Source
from momos.sources.floods import Dark, Laser
from momos.storage.formats import remembers_files
from momos.units import as_quantity, positive_value


class Changing(Source):
    """Spectra that follow one another, each from its start in seconds; with a period, for ever."""

    def __init__(self, spectra: list[Source], starts: np.ndarray, period: float | None) -> None:
        self.spectra, self.starts, self.period = spectra, starts, period
        lit = [each for each in spectra if not isinstance(each, Dark)] or spectra
        if len({each.is_lamp for each in lit}) > 1:
            raise MomosError(
                "Some of the spectra have an absolute flux and some have none, so they have no "
                "common scale. Give each a magnitude, or a flux unit."
            )
        self.is_lamp = lit[0].is_lamp
        self.is_point = getattr(lit[0], "is_point", False)
        repeat = "" if period is None else f" every {period:.10g} s"
        self.description = f"{len(spectra)} spectra in turn{repeat}, from {lit[0].description}"

    def photon_rate(self, edges_nm: np.ndarray, instrument: Instrument) -> np.ndarray:
        """Return the mean over a period, which is what a forecast goes by."""
        if self.period is None:
            raise MomosError(
                f"The source ({self.description}) has no mean spectrum, so it can only be "
                "simulated. Give one of its spectra."
            )
        shares = np.diff(self.starts, append=self.starts[0] + self.period) / self.period
        rates = (each.photon_rate(edges_nm, instrument) for each in self.spectra)
        return np.asarray(sum(share * rate for share, rate in zip(shares, rates, strict=True)))


@remembers_files
def changing(
    spectra: Sequence[Source], *, times: u.Quantity | None = None, period: u.Quantity | None = None
) -> Source:
    """Make a source whose spectrum changes with time, or with the phase of a period.

    Each spectrum holds until the next one starts. Times count from the exposure's start, and are
    barycentric if the simulation has a site and coordinates, as those of a fold are.

    Parameters
    ----------
    spectra : sequence of Source
        Sources from `momos.sources`, which keep their relative brightness. `dark` is no light.
    times : Quantity, optional
        When each starts, ascending. With a period they share it equally by default.
    period : Quantity, optional
        The time after which they repeat.

    Returns
    -------
    Source

    Examples
    --------
    A star with a blue pulse in a tenth of its period:

    >>> import astropy.units as u
    >>> from momos import sources
    >>> quiet = sources.blackbody(4000 * u.K, magnitude=16)
    >>> pulse = sources.blackbody(20000 * u.K, magnitude=14)
    >>> pulsar = sources.changing([pulse, quiet], times=[0, 3.37] * u.ms, period=33.7 * u.ms)
    """
    spectra = list(spectra) if isinstance(spectra, Sequence | np.ndarray) else []
    if not spectra or not all(isinstance(each, Source) for each in spectra):
        raise MomosError("`spectra` must be a list of sources from momos.sources.")
    if any(isinstance(each, Sky | Laser | Changing) for each in spectra):
        raise MomosError("A sky, a laser or a changing source cannot be one of the `spectra`.")
    seconds = None if period is None else positive_value(period, "s", "period")
    if times is None:
        if seconds is None:
            raise MomosError("Say when the spectra change, with `times` or a `period`.")
        return Changing(spectra, np.arange(len(spectra)) * seconds / len(spectra), seconds)
    starts = np.atleast_1d(as_quantity(times, "s", "times").to_value("s")).astype(float)
    if starts.shape != (len(spectra),) or np.any(np.diff(starts) <= 0):
        raise MomosError(f"`times` must be {len(spectra)} ascending times, one for each spectrum.")
    if seconds is not None and np.ptp(starts) >= seconds:
        raise MomosError(f"The `times` span more than the period of {seconds:g} s.")
    return Changing(spectra, starts, seconds)
