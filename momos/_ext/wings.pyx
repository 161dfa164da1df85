# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""What fitted histograms say about the wings of a tabulated line."""

import numpy as np

from libc.math cimport exp
from libc.string cimport memset

from momos._ext.peaks cimport (
    BY_SIGMA, MAX_PEAKS, NODE, SHAPE_SIZE, TAIL, TAIL_LENGTH, Peaks, Wing, allocate_peaks,
    check_windows, clamp, differentiate_by_shape, evaluate_peaks, free_peaks, load_wings, place_of,
    slopes_of,
)

cdef struct Slopes:
    # The derivatives of one bin that are not zero, in no order and with repeats.
    int used
    int index[10 * MAX_PEAKS]
    double value[10 * MAX_PEAKS]


def information(
    const double[:, ::1] counts,
    const double[:, ::1] expected,
    const int[:, ::1] window,
    const double[:, ::1] energy,
    const double[:, ::1] parameters,
    const double[::1] weight,
    wings,
    int stride,
):
    """Return the score and Fisher information of the wings, summed over pixels with a `weight`.

    At each node of energy, the unknowns are the near and the far density at every `stride`-th
    point of their tables, and then the widening. The third result is each pixel's unweighted
    information between its shape and amplitudes and these, (pixel, parameter, unknown).
    """
    cdef Py_ssize_t pixels = counts.shape[0], orders = energy.shape[1], pixel
    if not (
        pixels == expected.shape[0] == window.shape[0] == energy.shape[0] == parameters.shape[0]
        == weight.shape[0] and counts.shape[1] == expected.shape[1]
        and parameters.shape[1] >= SHAPE_SIZE + orders and stride > 0 and wings is not None
    ):
        raise ValueError("the arrays must have one row for each pixel")
    check_windows(window, counts.shape[1])
    cdef Peaks peaks
    cdef Slopes slopes
    cdef double[::1] score
    cdef double[:, ::1] square
    cdef double[:, :, ::1] cross
    cdef double own[SHAPE_SIZE + MAX_PEAKS]
    cdef double scaled
    cdef int size, b, i, j
    allocate_peaks(&peaks, orders, counts.shape[1])
    try:
        load_wings(&peaks, wings, pixels)
        size = peaks.nodes * (knots(&peaks.near, stride) + knots(&peaks.far, stride) + 1)
        results = np.zeros(size), np.zeros((size, size)), np.zeros((pixels, size, SHAPE_SIZE + orders))
        score, square, cross = results
        with nogil:
            for pixel in range(pixels):
                peaks.pixel = pixel
                evaluate_peaks(
                    &peaks, &parameters[pixel, 0], &energy[pixel, 0], window[pixel, 0],
                    window[pixel, 1], True, True,
                )
                differentiate_by_shape(
                    &peaks, &parameters[pixel, <int>SHAPE_SIZE], window[pixel, 0], window[pixel, 1]
                )
                for b in range(window[pixel, 0], window[pixel, 1]):
                    differentiate(&peaks, &parameters[pixel, 0], b, stride, &slopes, own)
                    for i in range(slopes.used):
                        scaled = slopes.value[i] / expected[pixel, b]
                        for j in range(SHAPE_SIZE + orders):
                            cross[pixel, slopes.index[i], j] += scaled * own[j]
                        scaled *= weight[pixel]
                        score[slopes.index[i]] += scaled * (counts[pixel, b] - expected[pixel, b])
                        square[slopes.index[i], slopes.index[i]] += 0.5 * scaled * slopes.value[i]
                        for j in range(i):
                            square[slopes.index[i], slopes.index[j]] += scaled * slopes.value[j]
    finally:
        free_peaks(&peaks)
    return results[0], results[1] + results[1].T, results[2].transpose(0, 2, 1)


cdef inline int knots(const Wing* wing, int stride) noexcept nogil:
    return (wing.points - 1) // stride + 1


cdef void differentiate(
    const Peaks* peaks, const double* parameters, int b, int stride, Slopes* slopes, double* own
) noexcept nogil:
    """Fill in a bin's derivatives by the wings, and by its pixel's `own` parameters."""
    cdef int near = knots(&peaks.near, stride), far = knots(&peaks.far, stride), order, node, i
    cdef double amplitude, photons, center, sigma, blend, by_sigma, level = exp(parameters[<int>TAIL_LENGTH])
    slopes.used = 0
    memset(own, 0, (SHAPE_SIZE + peaks.orders) * sizeof(double))
    for i in range(SHAPE_SIZE):
        own[i] = peaks.by_shape[i * peaks.bins + b]
    for order in range(peaks.orders):
        if not peaks.first[order] <= b < peaks.last[order]:
            continue
        amplitude = parameters[SHAPE_SIZE + order]
        by_sigma = slopes_of(peaks, order, BY_SIGMA)[b]
        own[SHAPE_SIZE + order] = peaks.share[order * peaks.bins + b]
        if amplitude == 0:
            continue
        center, sigma = peaks.center[order], peaks.sigma[order]
        node = clamp(place_of(peaks, order)[<int>NODE], 0, peaks.nodes - 2)
        blend = place_of(peaks, order)[<int>NODE] - node
        for i in range(2):
            photons = amplitude * (blend if i else 1 - blend)
            add_tent(
                slopes, &peaks.near, stride, (node + i) * (near + far + 1), (b + 0.5 - center) / sigma,
                photons * peaks.core[order] * parameters[<int>TAIL] / sigma,
            )
            add_tent(
                slopes, &peaks.far, stride, (node + i) * (near + far + 1) + near, (b + 0.5) / center,
                photons * peaks.core[order] * level / center,
            )
            if by_sigma != 0:
                add(slopes, (node + i + 1) * (near + far + 1) - 1, photons * by_sigma)


cdef inline void add_tent(
    Slopes* slopes, const Wing* wing, int stride, int offset, double x, double value
) noexcept nogil:
    cdef double position = (x - wing.first) / (wing.step * stride)
    cdef int knot
    if 0 <= position < knots(wing, stride) - 1:
        knot = <int>position
        add(slopes, offset + knot, value * (knot + 1 - position))
        add(slopes, offset + knot + 1, value * (position - knot))


cdef inline void add(Slopes* slopes, int index, double value) noexcept nogil:
    slopes.index[slopes.used], slopes.value[slopes.used] = index, value
    slopes.used += 1
