"""Optics that moved between an earlier calibration and the flat or lamp that it is reused with."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from momos.calibration.calibration import Calibration
from momos.calibration.wavelength.profiles import pixel_gains
from momos.instrument import geometry
from momos.quality import Quality

#: A flat that is out of step by fewer pixels leaves ripples of about 0.1%.
_LEAST_MOVE = 1.0
#: Two flats are compared in so many bins, where they have this share of their brightest.
_BINS, _LEAST_LIGHT = 32, 0.03
#: The degree in wavelength by which two flat lamps may differ.
_LAMP_DEGREE = 4
#: A move is believed at this many σ, if it leaves under this share of the flats' difference.
_SURE, _MOST_LEFT = 6.0, 0.5


def follow_spectrum(new: Calibration, old: Calibration) -> Calibration:
    """Return a calibration whose flat, which is `old`'s, is moved to its own wavelengths.

    The blaze, the filters and the flat lamp's spectrum go with the wavelengths. Each pixel's
    efficiency stays. Whatever else stays with the array cannot be told apart, so there is a note.
    """
    rate, error, notes = new.flat_rate.copy(), new.flat_rate_error.copy(), list(new.notes)
    quality, layout = new.msf.quality, geometry.layout(new.instrument)
    waves = zip(old.wavelength.value, new.wavelength.value, strict=True)
    for fiber, (before, now) in enumerate(waves):
        sure = (old.quality[fiber] == 0) & (new.quality[fiber] == 0)
        move = ((before - now) / layout.gradient(before))[sure]
        if not move.size or np.sqrt(np.mean(move**2)) < _LEAST_MOVE:
            continue
        measured = (quality[fiber] & ~int(Quality.UNLIT) == 0) & np.isfinite(rate[fiber])
        gain = pixel_gains(rate[fiber], measured)
        for row, good in enumerate(measured & (gain > 0)):
            known = np.flatnonzero(good)[np.argsort(before[row, good])]
            for flat in (rate[fiber, row], error[fiber, row]) if len(known) else ():
                spectrum = before[row, known], flat[known] / gain[known]
                flat[:] = gain * np.interp(now[row], *spectrum, np.nan, np.nan)
        prefix = f"Fiber {fiber}: " if len(rate) > 1 else ""
        notes.append(
            f"{prefix}The spectrum has moved by {move[np.abs(move).argmax()]:+.1f} pixels since "
            "the reused flat was taken, so that flat no longer fits. It is moved along, which is "
            "right for the blaze and the filters, but not for vignetting or a slow change in the "
            "pixels' efficiency, and it is extrapolated at one end. Take a new flat."
        )
    return replace(new, flat_rate=rate, flat_rate_error=error, notes=tuple(notes))


def check_reused_wavelengths(new: Calibration, old: Calibration) -> Calibration:
    """Return a calibration whose wavelengths are `old`'s, with a note if its flat has moved."""
    notes = list(new.notes)
    for fiber, wavelength in enumerate(new.wavelength.value):
        usable = (new.quality[fiber] == 0) & (old.quality[fiber] == 0)
        move = flat_move(old.flat_rate[fiber], new.flat_rate[fiber], usable, wavelength)
        if abs(move) > _LEAST_MOVE:
            prefix = f"Fiber {fiber}: " if len(new.solutions) > 1 else ""
            notes.append(
                f"{prefix}The new flat lies about {move:+.0f} pixels from the earlier one. If the "
                "optics have moved, the reused wavelengths are off by as much. Give a lamp as well."
            )
    return replace(new, notes=tuple(notes))


def flat_move(
    old: np.ndarray, new: np.ndarray, usable: np.ndarray, wavelength: np.ndarray
) -> float:
    """Return the pixels by which a flat has moved, or 0 unless that explains how it changed.

    Another lamp changes it smoothly with wavelength, and other efficiencies alike in all orders.
    """
    usable = usable & np.isfinite(old + new)
    bins = np.array_split(np.arange(old.shape[1]), min(_BINS, old.shape[1] // 4))
    parts = np.where(usable, [old, new, wavelength, usable], 0)
    binned = np.stack([parts[..., pixels].sum(axis=-1) for pixels in bins], axis=-1)
    sums, number = binned[:3], binned[3]
    before, now, color = np.log(np.where(sums.min(axis=0) > 0, sums / number.clip(1), np.nan))
    slope = np.gradient(before + now, axis=1) / 2 * len(bins) / old.shape[1]
    light = np.exp(before - np.fmax.reduce(before, axis=None))
    used = np.isfinite(slope) & (light > _LEAST_LIGHT)
    freedom = used.sum() - len(bins) - _LAMP_DEGREE - 1
    if freedom < len(bins) / 2:
        return 0.0
    color, root = color[used], np.sqrt(light * number)[used]
    lamps = legendre.legvander(2 * (color - color.min()) / np.ptp(color) - 1, _LAMP_DEGREE)
    others = np.hstack([lamps, np.eye(len(bins))[np.nonzero(used)[1]]]) * root[:, None]
    pair = np.column_stack([(before - now)[used], slope[used]]) * root[:, None]
    change, shape = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
    move = change @ shape / (shape @ shape)
    left, whole = np.sum((change - move * shape) ** 2), change @ change
    sure = left < _MOST_LEFT * whole and (whole - left) * freedom > _SURE**2 * left
    return float(move) if sure else 0.0
