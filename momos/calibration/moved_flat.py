"""Keeping a reused flat with the spectrum, when a new lamp shows that the optics have moved."""

from dataclasses import replace

import numpy as np

from momos.calibration.calibration import Calibration
from momos.calibration.wavelength.profiles import pixel_gains
from momos.instrument import geometry
from momos.quality import Quality

#: A flat that is out of step by fewer pixels leaves ripples of about 0.1%.
_LEAST_MOVE = 1.0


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
