# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Sums over the bins of each pixel's histogram, for which NumPy would make many copies."""

import numpy as np

from libc.math cimport NAN
from libc.string cimport memset

from momos._ext.vectors cimport at_least, at_most, logarithm, wide


def classes(const double[:, ::1] boundaries, const int[:, ::1] window, Py_ssize_t bins):
    """Return how many of its pixel's boundaries each bin's middle is past, or -1 off the window."""
    if not (window.shape[0] == boundaries.shape[0] and window.shape[1] == 2 and 0 < bins):
        raise ValueError("there must be a window for each pixel, and bins")
    result = np.full((boundaries.shape[0], bins), -1, np.int8)
    cdef signed char[:, ::1] out = result
    cdef double[:, ::1] ascending = np.sort(boundaries, axis=1)
    cdef Py_ssize_t pixel, passed, first, stop, last
    with nogil:
        for pixel in range(out.shape[0]):
            first, last = max(window[pixel, 0], 0), min(window[pixel, 1], bins)
            for passed in range(ascending.shape[1] + 1):
                stop = last
                if passed < ascending.shape[1]:
                    # A NaN is sorted last, and is never passed.
                    stop = <Py_ssize_t> at_least(at_most(ascending[pixel, passed] + 0.5, last), 0)
                if first < stop:
                    memset(&out[pixel, first], <int> passed, stop - first)
                    first = stop
    return result


def by_class(const double[:, ::1] values, const signed char[:, ::1] classes, Py_ssize_t count):
    """Sum each pixel's values by class, (pixel, class). Bins of no such class are left out."""
    if not (values.shape[0] == classes.shape[0] and values.shape[1] == classes.shape[1]):
        raise ValueError("classes must be shaped like the histograms")
    result = np.zeros((values.shape[0], count))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t pixel, b, bins = values.shape[1]
    cdef signed char kind
    cdef double total
    with nogil:
        for pixel in range(values.shape[0]):
            b = 0
            while b < bins:
                kind, total = classes[pixel, b], 0
                while b < bins and classes[pixel, b] == kind:
                    total += values[pixel, b]
                    b += 1
                if 0 <= kind < count:
                    out[pixel, kind] += total
    return result


cdef wide _logarithms(
    const double* counts, const double* model, double strays, int bins, double* of_counts, double* of_model
) noexcept nogil:
    cdef int b
    for b in range(bins):
        of_counts[b] = logarithm(at_least(counts[b], 1))
        of_model[b] = logarithm(at_least(model[b] + strays, 1e-300))


def deviance(
    const double[:, ::1] counts,
    const double[:, ::1] model,
    const unsigned char[:, ::1] used,
    double strays,
    const double[:, ::1] moments,
):
    """Return each pixel's Poisson deviance, the sums of its terms' `moments`, and its counts.

    `moments` has even steps of log(model + strays) in its first column, and a term's mean and
    variance there in the others. A bin that is not used counts as one in which both are zero.
    """
    cdef Py_ssize_t pixels = counts.shape[0], bins = counts.shape[1], pixel, b, row
    if not (pixels == model.shape[0] == used.shape[0] and bins == model.shape[1] == used.shape[1]):
        raise ValueError("the model and the bins used must be shaped like the histograms")
    if not (moments.shape[0] > 1 and moments.shape[1] == 3 and 0 < bins < 2**31):
        raise ValueError("there must be bins, and three columns of moments")
    result = np.zeros((4, pixels))
    cdef double[:, ::1] out = result, logs = np.empty((2, bins))
    cdef double origin = moments[0, 0], rate = 1 / (moments[1, 0] - origin)
    cdef double total, mean, variance, photons, seen, last = moments.shape[0] - 1
    with nogil:
        for pixel in range(pixels):
            _logarithms(&counts[pixel, 0], &model[pixel, 0], strays, <int> bins, &logs[0, 0], &logs[1, 0])
            total = mean = variance = photons = 0
            for b in range(bins):
                row = 0
                if used[pixel, b]:
                    seen = counts[pixel, b]
                    total += model[pixel, b] - seen + seen * (logs[0, b] - logs[1, b])
                    if model[pixel, b] < -strays:
                        total = NAN
                    photons += seen
                    row = <Py_ssize_t> at_most(at_least((logs[1, b] - origin) * rate + 0.5, 0), last)
                mean += moments[row, 1]
                variance += moments[row, 2]
            out[0, pixel], out[1, pixel], out[2, pixel], out[3, pixel] = 2 * total, mean, variance, photons
    return result
