"""A spectrum as samples of photon flux, and where it has none."""

from dataclasses import dataclass, field, replace

import astropy.constants as constants
import numpy as np

from momos.readers.curves import warn

_SECOND_RADIATION_CONSTANT = (constants.h * constants.c / constants.k_B).to_value("nm K")


def centers(edges: np.ndarray) -> np.ndarray:
    """Return the middle of each cell."""
    return (edges[:-1] + edges[1:]) / 2


def planck(wavelength_nm: np.ndarray, kelvin: float) -> np.ndarray:
    """Return the photons/s/m²/nm that leave a black surface."""
    energy = _SECOND_RADIATION_CONSTANT / (wavelength_nm * kelvin)
    occupation = np.exp(-energy) / -np.expm1(-energy)
    return 2 * np.pi * constants.c.value * (wavelength_nm * 1e-9) ** -4 * occupation * 1e-9


def deposit_lines(wavelength: np.ndarray, strength: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Split each line between the two nearest cells, so that its centroid is kept."""
    inside = (wavelength >= edges[0]) & (wavelength < edges[-1])
    cells = len(edges) - 1
    position = np.interp(wavelength[inside], centers(edges), np.arange(cells))
    lower = position.astype(int)
    upper_share = (position - lower) * strength[inside]
    return (
        np.bincount(lower, strength[inside] - upper_share, cells + 1)
        + np.bincount(lower + 1, upper_share, cells + 1)
    )[:cells].astype(float)


def integrate(wavelength: np.ndarray, density: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Integrate, over each cell, the straight lines that join samples; beyond them is nothing."""
    limits = np.clip(edges, wavelength[0], wavelength[-1])
    first, last = np.searchsorted(wavelength, limits[[0, -1]])
    points = np.union1d(limits, wavelength[first:last])
    values = np.interp(points, wavelength, density)
    # Summing the pieces of each cell, not differencing a running sum, keeps faint cells exact.
    cell = np.searchsorted(limits, points[:-1], side="right") - 1
    return np.bincount(cell, centers(values) * np.diff(points), len(edges) - 1).astype(float)


#: A step this many times wider than those around it is a gap.
_GAP_STEPS = 10
#: This many zeros in a row, in a spectrum that is mostly lit, stand for missing data.
_GAP_ZEROS = 3
#: Coverage that falls short by less than this is not worth a warning.
_SLACK_NM = 0.5


@dataclass(frozen=True, eq=False)
class SampledSpectrum:
    """Photons/s/m²/nm at ascending vacuum wavelengths, joined by straight lines."""

    name: str
    wavelength_nm: np.ndarray
    density: np.ndarray
    #: The ascending (start, stop) in nm of stretches without data.
    gaps: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    #: Whether the flux has no absolute scale.
    relative: bool = False
    #: Whether the flux is for each square arcsecond of sky.
    extended: bool = False
    #: The file's column that it came from, if others might have been meant.
    column: str = ""
    _checked: set[tuple[float, float]] = field(default_factory=set, init=False, repr=False)

    def photon_flux(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return the photons/s/m² in each cell, and none where noise makes that negative."""
        return np.maximum(integrate(self.wavelength_nm, self.density, edges_nm), 0)

    def covers(self, edges_nm: np.ndarray) -> np.ndarray:
        """Return whether each cell has data throughout."""
        inside = (edges_nm[:-1] >= self.wavelength_nm[0]) & (edges_nm[1:] <= self.wavelength_nm[-1])
        begun = np.searchsorted(self.gaps[:, 0], edges_nm[1:], side="left")
        ended = np.searchsorted(self.gaps[:, 1], edges_nm[:-1], side="right")
        return inside & (begun == ended)

    def scaled(self, factor: float) -> "SampledSpectrum":
        """Return the spectrum on an absolute scale, `factor` times as bright."""
        return replace(self, density=self.density * factor, relative=False)

    def stretched(self, factor: float) -> "SampledSpectrum":
        """Return the same photons at `factor` times their wavelength."""
        return replace(
            self,
            wavelength_nm=self.wavelength_nm * factor,
            density=self.density / factor,
            gaps=self.gaps * factor,
        )

    def check_covers(self, low: float, high: float) -> None:
        """Warn of what the spectrum lacks from `low` to `high` nm, once: every order asks."""
        if (low, high) not in self._checked:
            self._warn_of_lacks(low, high)
            self._checked.add((low, high))

    def _warn_of_lacks(self, low: float, high: float) -> None:
        first, last = self.wavelength_nm[[0, -1]]
        if first > low + _SLACK_NM or last < high - _SLACK_NM:
            warn(
                f"{self.name} runs from {first:.6g} to {last:.6g} nm, and does not cover the "
                f"bandpass of {low:.0f} to {high:.0f} nm. It is dark beyond its ends."
            )
        gaps = self.gaps[(self.gaps[:, 1] > low) & (self.gaps[:, 0] < high)]
        if len(gaps):
            start, stop = gaps[np.argmax(np.diff(gaps))]
            count = "a gap" if len(gaps) == 1 else f"{len(gaps)} gaps, the widest"
            warn(
                f"{self.name} has {count} from {start:.2f} to {stop:.2f} nm. Zeros stay dark, "
                "and a straight line bridges missing or masked samples."
            )
        density = self.density[slice(*np.searchsorted(self.wavelength_nm, (low, high)))]
        if -density[density < 0].sum() > 0.01 * density[density > 0].sum():
            warn(
                f"{self.name} is negative in {np.mean(density < 0):.0%} of its samples, which "
                "give no light. That leaves its mean too high; smooth it first."
            )


def find_gaps(wavelength: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the (start, stop) of stretches that are NaN, zero-filled or skipped."""
    absent = np.isnan(values)
    # A spectrum that is mostly zero is one of emission lines, and its zeros are data.
    if np.mean(values == 0) < 0.5:
        for start, stop in _runs(values == 0):
            absent[start:stop] = stop - start >= _GAP_ZEROS
    steps = np.diff(wavelength)
    around = np.pad(steps, 2, constant_values=np.inf)
    widest = np.max([around[:-4], around[1:-3], around[3:-1], around[4:]], axis=0)
    return wavelength[_runs(absent[:-1] | absent[1:] | (steps > _GAP_STEPS * widest))]


def _runs(flags: np.ndarray) -> np.ndarray:
    """Return the (start, stop) index of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
