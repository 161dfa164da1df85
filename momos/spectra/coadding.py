"""Adding the exposures of one object, with outliers rejected.

No sample is resampled: each goes whole into the bin that holds its centre, and a bin's wavelength
is the weighted mean of its samples'. So bins stay independent, and their errors hold both for
their scatter and for their sums.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from momos.errors import MomosError, MomosWarning
from momos.events.observation import joined
from momos.instrument import geometry
from momos.quality import Quality
from momos.response.sorting import LEAST_VARIANCE
from momos.spectra.crosstalk import Crosstalk
from momos.spectra.extraction import Extraction, check_fiber
from momos.spectra.flux import check_same_flat, for_each
from momos.spectra.merging import Merged, crosstalk_of, expected_weights, merged_edges, usual_noise
from momos.spectra.resampling import bin_centers

#: A difference is real if it passes this many σ.
SIGNIFICANT = 5.0
#: Exposures whose brightness agrees within this share are added as they are.
_SAME_LEVEL = 0.05
#: One that is fainter or brighter than the rest by more than this factor is left out.
_MOST_SCALE = 5.0
#: An exposure is of another spectrum if it differs by this share in a quarter of these bands.
_OTHER_SHAPE, _BANDS = 0.15, 16
#: The share by which a bin may differ between sound exposures, beyond its noise.
_SLACK = 0.03
_NEIGHBOURS = 3


class Binned(NamedTuple):
    """Exposures on one grid, each array shaped (exposure, bin) and 0 where a bin is empty.

    `shared` is the relative error of the response, which more exposures do not lessen. `variance`
    has the floor of a lone sample, so that a stray photon is no outlier; `noise` has none.
    """

    weight: np.ndarray
    wavelength: np.ndarray
    flux: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    shared: np.ndarray
    quality: np.ndarray


@dataclass(frozen=True, eq=False)
class Coadded:
    """The sum of exposures, and what became of each.

    Attributes
    ----------
    levels : ndarray
        Each one's brightness, as a share of the sum's.
    left_out : dict
        The index of each one that was not used, and why.
    rejected : ndarray
        The number of each one's bins that were outliers.
    """

    merged: Merged
    levels: np.ndarray
    left_out: dict[int, str]
    rejected: np.ndarray


def coadd(exposures: Sequence[tuple[Extraction, int]], names: Sequence[str]) -> Coadded:
    """Add one fiber of each exposure by inverse variance. `names` are for messages."""
    exposures = [(e.divide_flat(), check_fiber(fiber, len(e.counts))) for e, fiber in exposures]
    _check_alike(exposures, names)
    best, fiber = max(exposures, key=lambda pair: np.sum(pair[0].flux_quality[pair[1]] == 0))
    edges = best.shown(merged_edges(best, fiber))
    usual = usual_noise(exposures)
    rows, pairs = zip(*(_binned(*each, edges, usual) for each in exposures), strict=True)
    binned = Binned(*map(np.array, zip(*rows, strict=True)))
    levels, scales, left_out = _compare(binned, names)
    used = np.array([[index not in left_out] for index in range(len(exposures))])
    binned = binned._replace(
        weight=used * binned.weight * scales**2,
        flux=binned.flux / scales,
        variance=binned.variance / scales**2,
    )
    outliers = _outliers(binned)
    weight = np.where(outliers, 0, binned.weight)
    covered = weight.any(axis=0)
    weight = weight / np.where(covered, weight.sum(axis=0), np.nan)
    flux, shared = np.sum(weight * [binned.flux, binned.shared], axis=1)
    flags = np.bitwise_or.reduce(binned.quality, axis=0) | Quality.NO_DATA
    details = f"{used.sum()} of {len(used)} exposures, {outliers.sum()} outlying bins rejected"
    merged = Merged(
        edges,
        flux,
        np.sum((weight / scales) ** 2 * binned.noise, axis=0) + (shared * flux) ** 2,
        np.where(covered, 0, flags).astype(np.int32),
        best.unit,
        best.medium,
        fiber,
        {**_common_steps([extraction for extraction, _ in exposures]), "coadd": details},
        np.where(covered, np.sum(weight * binned.wavelength, axis=0), bin_centers(edges)),
        Crosstalk.joined([p.scaled(edges, w) for p, w in zip(pairs, weight / scales, strict=True)]),
    )
    return Coadded(merged, levels, left_out, outliers.sum(axis=1))


def coadd_all(exposures: Sequence[Extraction], fiber: int | Sequence[int]) -> Merged:
    """Add exposures that have no names but their tables', and warn of any that is left out."""
    fibers = for_each(fiber, len(exposures), "exposures")
    tables = [
        exposure.provenance.inputs.get("target", ["an exposure"])[0] for exposure in exposures
    ]
    names = [f"{table}, fiber {own}" for table, own in zip(tables, fibers, strict=True)]
    for other in exposures:
        if other.sensitivity is None:
            check_same_flat(exposures[0], other, "Exposures with no flux calibration")
    added = coadd(list(zip(exposures, fibers, strict=True)), names)
    for index, cause in added.left_out.items():
        _warn(f"{names[index]} is left out: {cause}.")
    return added.merged


def _check_alike(pairs: Sequence[tuple[Extraction, int]], names: Sequence[str]) -> None:
    exposures, fibers = zip(*pairs, strict=True)
    joined([exposure.observation for exposure in exposures], names)
    for index, (exposure, name) in enumerate(zip(exposures, names, strict=True)):
        for step in ("flux", "barycentric", "air"):
            if (step in exposure.steps) != (step in exposures[0].steps):
                raise MomosError(
                    f"Only one of {names[0]} and {name} has had the {step} step. Take the same "
                    "steps on every exposure before adding them."
                )
        counts = exposure.counts[fibers[index]]
        for (earlier, fiber), other in zip(pairs[:index], names, strict=False):
            if np.array_equal(earlier.counts[fiber], counts, equal_nan=True):
                if name == other:
                    raise MomosError(f"{name} is given twice, which would count its photons twice.")
                _warn(f"{name} seems to be a copy of {other}. If so, the errors are too small.")


def _common_steps(exposures: Sequence[Extraction]) -> dict[str, str]:
    """Return the steps, each with those of its details that all the exposures share."""
    steps = {}
    for name in dict.fromkeys(name for exposure in exposures for name in exposure.steps):
        details = [exposure.steps.get(name, "").split("; ") for exposure in exposures]
        shared = [part for part in details[0] if all(part in own for own in details)]
        steps[name] = "; ".join(shared) or "each exposure by its own"
    return steps


def _binned(
    extraction: Extraction, fiber: int, edges: np.ndarray, usual: float
) -> tuple[Binned, Crosstalk]:
    """Return the weighted means of one exposure's samples in each bin."""
    wavelength = extraction.shown(extraction.wavelength[fiber])
    index, bins = np.searchsorted(edges, wavelength) - 1, len(edges) - 1
    inside, quality = (index >= 0) & (index < bins), extraction.flux_quality[fiber]
    layout = geometry.layout(extraction.instrument)
    weight = expected_weights(extraction, fiber, usual) * np.abs(layout.gradient(wavelength))
    kept = inside & (quality == 0) & (weight > 0)
    response, response_variance = (part[fiber][kept] for part in extraction.response)
    net, variance = (part[fiber][kept] for part in extraction.net)
    total = np.bincount(index[kept], weight[kept], bins).astype(float)
    share = weight[kept] / total[index[kept]]
    terms = (
        wavelength[kept],
        net / response,
        share * np.maximum(variance, LEAST_VARIANCE) / response**2,
        share * variance / response**2,
        np.sqrt(response_variance) / response,
    )
    means = [np.bincount(index[kept], share * term, bins).astype(float) for term in terms]
    flags = np.zeros(bins, np.int32)
    np.bitwise_or.at(flags, index[inside], quality[inside])
    reach = np.zeros(weight.shape)
    reach[kept] = share * np.diff(edges)[index[kept]]
    return Binned._make([total, *means, flags]), crosstalk_of(extraction, fiber, reach)


def _compare(binned: Binned, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Return each exposure's level, the factor to divide it by, and why any is left out."""
    empty = ~binned.weight.any(axis=1)
    if empty.all():
        raise MomosError(f"Every sample of {', '.join(names)} is flagged, so there is no spectrum.")
    left_out = dict.fromkeys(np.flatnonzero(empty).tolist(), "every sample is flagged")
    flux, variance, template = _bands(binned)
    with np.errstate(divide="ignore", invalid="ignore"):
        level = flux.sum(axis=1) / template.sum(axis=1)
        error = np.sqrt(variance.sum(axis=1)) / np.abs(template.sum(axis=1))
    seen = flux.sum(axis=1) > SIGNIFICANT * np.sqrt(variance.sum(axis=1))
    scales = np.ones((len(names), 1))
    if not seen.any() or not np.all(template.sum(axis=1)[seen] > 0):
        return np.full(len(names), np.nan), scales, left_out
    odd = _odd_shapes(flux, variance, template, level, seen)
    if 2 * odd.sum() < seen.sum():
        left_out |= dict.fromkeys(np.flatnonzero(odd).tolist(), "its spectrum is unlike the others")
        seen &= ~odd
    else:
        _warn(
            f"The spectra of {', '.join(names)} differ in shape. They are added all the same; "
            "check that they are of one steady object, and that their sky is subtracted."
        )
    usual, usual_error = _usual_level(level[seen], error[seen])
    level, error = level / usual, np.hypot(error, usual_error) / usual
    differs = np.abs(level - 1) > np.maximum(_SAME_LEVEL, SIGNIFICANT * error)
    for index in np.flatnonzero(differs).tolist():
        if index in left_out:
            continue
        cause = f"it has {max(level[index], 0):.0%} of the light of the others"
        if seen[index] and 1 / _MOST_SCALE < level[index] < _MOST_SCALE:
            scales[index] = level[index]
            _warn(
                f"{names[index]} is scaled before it is added: {cause}. That is right for cloud "
                "or light lost at the fiber, and hides a change in the object itself."
            )
        else:
            left_out[int(index)] = cause
    return level, scales, left_out


def _bands(binned: Binned) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return sums in broad bands of each exposure's flux, its variance and the mean spectrum.

    The sums have the same weights, so that their ratios do not depend on an exposure's gaps.
    """
    present = binned.weight > 0
    count = present.sum(axis=0)
    mean = binned.flux.sum(axis=0) / count.clip(1)
    weight = present * np.sqrt(binned.weight.sum(axis=0))
    starts = np.linspace(0, len(mean), _BANDS, endpoint=False).astype(int)
    terms = weight * binned.flux, weight**2 * binned.variance, weight * mean
    flux, variance, template = (np.add.reduceat(term, starts, axis=1) for term in terms)
    return flux, variance, template


def _odd_shapes(
    flux: np.ndarray,
    variance: np.ndarray,
    template: np.ndarray,
    level: np.ndarray,
    seen: np.ndarray,
) -> np.ndarray:
    """Find the exposures whose colours differ from the median's."""
    known = seen[:, np.newaxis] & (template > 0)
    expected = np.ma.array(template * np.where(seen, level, 1)[:, np.newaxis], mask=~known)
    shape = flux / expected
    usual = np.ma.median(shape, axis=0)
    noise = np.ma.sqrt(variance / expected**2 + np.ma.median(variance / expected**2, axis=0))
    # The median of two lies halfway between them.
    miss = np.abs(shape - usual) * (2 if seen.sum() == 2 else 1)
    differs = (miss > _OTHER_SHAPE * np.abs(usual)) & (miss > SIGNIFICANT * noise)
    return 4 * differs.filled(False).sum(axis=1) > known.sum(axis=1)


def _usual_level(level: np.ndarray, error: np.ndarray) -> tuple[float, float]:
    """Return the level on which most agree, or else the brightest, since light is easily lost."""
    noise = SIGNIFICANT * np.hypot(error, error[:, np.newaxis])
    agree = np.abs(level - level[:, np.newaxis]) <= np.maximum(_SAME_LEVEL * level, noise)
    middle = np.argsort(level)[len(level) // 2]
    group = agree[middle if 2 * agree[middle].sum() > len(level) else np.argmax(level - error)]
    weight = error[group] ** -2
    return float(np.average(level[group], weights=weight)), float(weight.sum() ** -0.5)


def _outliers(binned: Binned) -> np.ndarray:
    """Find the bins in which an exposure stands far from the median of all."""
    present = binned.weight > 0
    flux = np.ma.array(binned.flux, mask=~present)
    middle = np.ma.median(flux, axis=0).filled(np.nan)
    windows = np.lib.stride_tricks.sliding_window_view
    near = np.ma.masked_invalid(windows(np.pad(middle, _NEIGHBOURS, "edge"), 2 * _NEIGHBOURS + 1))
    # Where the exposures are even in number, the neighbouring bins have the casting vote.
    casting = np.ma.masked_where(present.sum(axis=0) % 2 == 1, np.ma.median(near, axis=1))
    usual = np.ma.median(np.ma.vstack([flux, casting]), axis=0)
    # A sample that is low by chance has too small a variance of its own.
    variance = np.ma.maximum(binned.variance, 1 / np.ma.array(binned.weight, mask=~present))
    # Samples lie up to a bin apart, which matters on the side of a line.
    level = usual.filled(np.nan)
    steps = np.abs(np.diff(level, prepend=np.nan, append=np.nan))
    offset = np.ma.array(binned.wavelength, mask=~present)
    spread = np.ma.ptp(offset, axis=0) / np.gradient(_filled(offset.mean(axis=0)))
    slope = np.nan_to_num(np.fmax(steps[1:], steps[:-1])) * spread
    noise = np.ma.sqrt(variance + np.ma.median(variance, axis=0) + (binned.shared * usual) ** 2)
    miss = np.abs(flux - usual) / (SIGNIFICANT * noise + _SLACK * np.abs(usual) + 2 * slope)
    return ((miss > 1) & (miss > miss.min(axis=0))).filled(False)


def _filled(values: np.ma.MaskedArray) -> np.ndarray:
    """Return rising values, with those that are masked filled in along a line."""
    index, known = np.arange(len(values)), ~np.ma.getmaskarray(values)
    return np.interp(index, index[known], values[known]) + 1e-9 * index


def _warn(message: str) -> None:
    warnings.warn(message, MomosWarning, stacklevel=5)
