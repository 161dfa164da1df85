"""The bands of O₂ and H₂O: their places, their growth with airmass, and references with them.

A standard star gives the bands' depth. The model of the sky says only where they matter, and how
saturated they are.
"""

import numpy as np

from momos.sources.atmosphere import RANGE_NM, molecular_transmission
from momos.spectra.resampling import bin_centers
from momos.spectra.smoothing import Estimate, gaussian_mean

#: Vacuum nm of the bands of O2 and H2O, where the air absorbs in lines.
TELLURIC_BANDS = (
    (586, 600),
    (626, 634),
    (646, 652),
    (686, 746),
    (758, 773),
    (784, 846),
    (890, 1000),
    (1060, 1230),
    (1250, 1520),
    (1720, 2090),
    (2350, 5500),
)
_USUAL_WATER_MM = 3.5
#: Where the model has no lines, depth grows as this power of the airmass: between the 1 of weak
#: lines and the 1/2 of saturated ones.
_USUAL_GROWTH, _LEAST_DEPTH = 0.7, 1e-3
_LEAST_TRANSMISSION = 1e-3
#: The error in a band's mean depth that bridging the continuum brings, and the share by which a
#: site's growth may be expected to differ from the model's, and may at most.
_CONTINUUM_ERROR, _GROWTH_SPREAD, _GROWTH_LIMITS = 0.004, 0.4, (0.5, 2.0)
#: Tables of standards have bins up to this wide, which spread a band by about this σ.
_WIDEST_BIN_NM, _COARSE_NM = 5.0, 1.5
#: The mean absorption at which a band matters, and at which a reference cannot hide it.
_NOTICEABLE, _STRONG = 0.007, 0.04
#: A reference holds a band if it dips by this share of the model's.
_SHARE_HELD = 0.3
#: Below this share of its median, a reference's value only marks that it has none.
_PLACEHOLDER = 1e-4
#: No continuum changes by this share in a nm, but the line down to a placeholder does.
_STEEP = 0.03
#: No star's line is as deep as this share of its continuum.
_DEEPEST = 0.05
_ANCHOR_NM = 2.0


def in_bands(wavelength: np.ndarray) -> np.ndarray:
    """Return whether each wavelength lies in a band."""
    return np.searchsorted(np.ravel(TELLURIC_BANDS), wavelength) % 2 == 1


def coarse_absorption(wavelength: np.ndarray) -> np.ndarray:
    """Return the share of light that the bands take at the zenith, at low resolution."""
    step = _COARSE_NM / 3
    edges = np.arange(RANGE_NM[0], RANGE_NM[1], step)
    taken = 1 - gaussian_mean(molecular_transmission(edges, 1.0, _USUAL_WATER_MM), 3)
    beyond = (wavelength > RANGE_NM[1]) & in_bands(wavelength)
    return np.interp(wavelength, bin_centers(edges), taken, 0, 0) + beyond


def absorbing(wavelength: np.ndarray) -> np.ndarray:
    """Return where the bands are too deep to count as continuum."""
    return coarse_absorption(wavelength) > _NOTICEABLE


def growth(edges: np.ndarray, sigma: float, before: float, after: float) -> np.ndarray:
    """Return the factor on each bin's optical depth from one airmass to another.

    `sigma` is the spectrograph's blur in bins.
    """

    def depth(airmass: float) -> np.ndarray:
        passed = gaussian_mean(molecular_transmission(edges, airmass, _USUAL_WATER_MM), sigma)
        return -np.log(passed.clip(_LEAST_TRANSMISSION, 1)) + _LEAST_DEPTH * airmass**_USUAL_GROWTH

    return depth(after) / depth(before)


def deepened(passed: Estimate, factor: np.ndarray) -> Estimate:
    """Return a transmission with its optical depth multiplied by `factor`."""
    before = np.where(passed.value > 0, passed.value, np.nan)
    after = before**factor
    return Estimate(after, passed.variance * (factor * after / before) ** 2)


def growth_powers(
    wavelength: np.ndarray, low: Estimate, high: Estimate, factor: np.ndarray
) -> np.ndarray:
    """Return for each band the power of the model's growth, `factor`, that two standards show.

    `low` and `high` are their transmissions on one grid. A weak band keeps the model's growth.
    """
    powers = np.ones(len(TELLURIC_BANDS))
    known = np.isfinite(low.value + high.value)
    for number, (start, stop) in enumerate(TELLURIC_BANDS):
        inside = known & (wavelength > start) & (wavelength < stop)
        if not inside.any():
            continue
        thin = low.value[inside].clip(_LEAST_TRANSMISSION)
        means = [thin.mean(), high.value[inside].mean(), np.mean(thin ** factor[inside])]
        before, after, expected = -np.log(np.clip(means, _LEAST_TRANSMISSION, None))
        if min(before, after, expected - before) > _CONTINUUM_ERROR:
            noise = np.sum((low.variance + high.variance)[inside]) / inside.sum() ** 2
            lever = np.log(expected / before)
            variance = (_CONTINUUM_ERROR**2 + noise) / (before * lever) ** 2
            trust = _GROWTH_SPREAD**2 / (_GROWTH_SPREAD**2 + variance)
            powers[number] += trust * (np.log(after / before) / lever - 1)
    return powers.clip(*_GROWTH_LIMITS)


def band_values(values: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    """Spread one value for each band over the wavelengths."""
    band = np.searchsorted([start for start, _ in TELLURIC_BANDS], wavelength) - 1
    return values[band.clip(0)]


def above_the_air(wavelength: np.ndarray, flux: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return a reference without the bands that it holds or blanks, and whether it had any.

    A table measured from the ground often still has them, or a magnitude of 99 in their place.
    They are bridged from both sides. Zero, given or returned, means no data.
    """
    flux = np.where(_holes(wavelength, flux), 0, flux)
    taken = coarse_absorption(wavelength)
    bands = _runs(taken > _NOTICEABLE)
    strong = [band for band in bands if taken[band].mean() > _STRONG]
    held = [
        band for band in strong if _dip(wavelength, flux, band) > _SHARE_HELD * taken[band].mean()
    ]
    # A star's own lines can pass for a weak band, so the strong ones speak for those.
    held += [band for band in bands if held and band not in strong]
    spoilt = np.zeros(len(flux), bool)
    for band in held:
        first, last = wavelength[band][[0, -1]]
        spoilt |= (wavelength > first - _WIDEST_BIN_NM) & (wavelength < last + _WIDEST_BIN_NM)
    doubtful, near_bands, mended = spoilt | (flux <= 0), spoilt | in_bands(wavelength), flux.copy()
    for run in _runs(doubtful):
        if near_bands[run].mean() > 0.5:
            mended[run] = np.nan_to_num(_bridge(wavelength, np.where(doubtful, 0, flux), run))
    return mended, bool(np.any(mended != flux))


def _holes(wavelength: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Find where a reference has placeholders, with the lines that join them to its data."""
    empty = flux <= _PLACEHOLDER * np.median(flux[flux > 0]) if flux.any() else flux <= 0
    slope = np.abs(np.gradient(flux, wavelength))
    holes = np.zeros(len(flux), bool)
    for run in _runs(empty | (slope > _STEEP * flux)):
        # One placeholder alone is a point, which may fall between two bins.
        reaches_zero = flux[run].min() <= np.max(slope[run] * np.gradient(wavelength)[run])
        holes[run] = empty[run].any() or (
            reaches_zero and flux[run].min() < _DEEPEST * flux[run].max()
        )
    return holes


def _runs(marked: np.ndarray) -> list[slice]:
    ends = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    return [slice(*pair) for pair in ends.tolist()]


def _bridge(wavelength: np.ndarray, flux: np.ndarray, run: slice) -> np.ndarray:
    """Return the power law that joins the flux on the two sides of a run, or NaN."""
    first, last = wavelength[run][[0, -1]]
    sides = [
        (wavelength < first) & (wavelength >= wavelength[max(run.start - 1, 0)] - _ANCHOR_NM),
        (wavelength > last) & (wavelength <= wavelength[run.stop % len(flux)] + _ANCHOR_NM),
    ]
    sides = [side & (flux > 0) for side in sides]
    if not all(side.any() for side in sides):
        return np.full(run.stop - run.start, np.nan)
    anchors = np.log([[wavelength[side].mean(), np.median(flux[side])] for side in sides])
    return np.exp(np.interp(np.log(wavelength[run]), *anchors.T))


def _dip(wavelength: np.ndarray, flux: np.ndarray, run: slice) -> float:
    """Return the mean share by which the flux in a run lies below that beside it.

    A blank between data counts as no flux; the reference's own ends count for nothing.
    """
    known = flux > 0
    beside = known.copy()
    beside[run] = False
    within = (np.cumsum(known) > 0) & (np.cumsum(known[::-1])[::-1] > 0)
    if not (beside.any() and within[run].any()):
        return 0.0
    level = np.interp(wavelength[run], wavelength[beside], flux[beside])
    return float(1 - np.mean((flux[run] / level)[within[run]]))
