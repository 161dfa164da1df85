# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Take photons from their times to bins of phase."""

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint32_t

import numpy as np

cdef double TICK = 1e-6
# Larger values have no fraction left, and may not fit an integer.
cdef double LARGEST = 2.0**52


def phase_bins(
    const double[::1] seconds not None,
    const double[::1] times not None,
    const double[::1] cycles not None,
    Py_ssize_t bins,
):
    """Return each time's bin of phase, where `cycles` is linear between ascending `times`.

    A time is the start of a tick, and is moved to a place in that tick by a hash. Otherwise a
    period of whole ticks would always give some bins one tick more than others.
    """
    cdef Py_ssize_t i, low, high, middle, knots = times.shape[0]
    cdef double time, count, since = 1, until = 0, level = 0, rate = 0
    if knots < 2 or cycles.shape[0] != knots or bins < 1:
        raise ValueError("there must be bins, two or more times, and a count of cycles for each")
    found = np.zeros(seconds.shape[0], np.intp)
    cdef Py_ssize_t[::1] out = found
    with nogil:
        for i in range(seconds.shape[0]):
            time = seconds[i]
            if not fabs(time) < LARGEST * TICK:
                continue
            time += <uint32_t> (<uint32_t> <int64_t> (time * 1e6 + 0.5) * 2654435769U) * (TICK / 2.0**32)
            if not since <= time < until:
                low, high = 0, knots - 1
                while high - low > 1:
                    middle = (low + high) // 2
                    if times[middle] <= time:
                        low = middle
                    else:
                        high = middle
                since, until, level = times[low], times[high], cycles[low]
                rate = (cycles[high] - level) / (until - since)
            count = level + rate * (time - since)
            if fabs(count) < LARGEST:
                count -= <int64_t> count
                count += count < 0
                out[i] = min(<Py_ssize_t> (count * bins), bins - 1)
    return found
