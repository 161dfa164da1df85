# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Sort phase histograms into orders.

Both methods give a photon in bin b the weights (Q Pᵀ)⁻¹ Q[:, b], where P holds each order's share
of each bin; that is unbiased for any Q chosen without looking at the photon. With boundaries, Q
marks each order's own bins. With likelihood, Q is P over the expected histogram.
"""

import numpy as np

from libc.math cimport NAN, fabs
from libc.string cimport memcpy, memset

from momos._ext.peaks cimport (
    MAX_PEAKS, SHAPE_SIZE, Peaks, add_peaks, allocate_peaks, check_windows,
    differentiate_by_shape, evaluate_peaks, factorize, free_peaks, load_wings, solve,
)
from momos._ext.vectors cimport at_least, dot, multiply, wide

# Photons assumed in every order beyond those seen, so that an empty order keeps its own bins.
cdef double PSEUDOCOUNT = 0.5
cdef int ITERATIONS = 4
cdef int ORDERS_AT_ONCE = 4
# An order of so many photons is bright, and a photon with less weight than this does not sway one.
cdef double BRIGHT = 20, NO_WEIGHT = 1e-5
# With more photons than this under wings that span the histogram, no one of them sways the weights.
cdef double MANY_PHOTONS = 2000

cdef struct Sorter:
    Peaks peaks
    int low
    int high
    const signed char* classes  # each bin's order by boundaries; NULL for likelihood
    const double* background
    double* by_bin              # room for three histograms
    double* filters             # Q, (order, bin); each row is zero outside its bins [first, last)
    int first[MAX_PEAKS]
    int last[MAX_PEAKS]
    double* factors
    double* weights             # (bin, order)


cdef class _Workspace:
    """The checks and memory that the kernels need."""

    cdef Sorter sorter
    cdef double[::1] scratch
    cdef const double[:, ::1] shape, energy, background
    cdef const int[:, ::1] window
    cdef const signed char[:, ::1] classes
    cdef bint by_boundaries

    def __cinit__(self, shape, energy, window, background, classes, wings):
        self.shape, self.energy, self.window, self.background = shape, energy, window, background
        cdef Py_ssize_t pixels = background.shape[0], bins = background.shape[1], orders = energy.shape[1]
        if tuple(shape.shape) != (pixels, SHAPE_SIZE) or not pixels == len(energy) == len(window):
            raise ValueError("the arrays must have one row for each pixel")
        self.by_boundaries = classes is not None
        if self.by_boundaries:
            self.classes = classes
            if tuple(classes.shape) != (pixels, bins):
                raise ValueError("classes must be shaped like the histograms")
        check_windows(self.window, bins)
        allocate_peaks(&self.sorter.peaks, orders, bins)
        load_wings(&self.sorter.peaks, wings, pixels)
        self.scratch = np.zeros((3 + 2 * orders) * bins + orders * orders)
        self.sorter.by_bin, self.sorter.filters = &self.scratch[0], &self.scratch[3 * bins]
        self.sorter.weights = &self.scratch[(3 + orders) * bins]
        self.sorter.factors = &self.scratch[(3 + 2 * orders) * bins]

    def __dealloc__(self):
        free_peaks(&self.sorter.peaks)

    cdef Sorter* select(self, Py_ssize_t pixel, bint with_slopes) noexcept nogil:
        cdef Sorter* sorter = &self.sorter
        sorter.low, sorter.high = self.window[pixel, 0], self.window[pixel, 1]
        sorter.classes = &self.classes[pixel, 0] if self.by_boundaries else NULL
        sorter.background, sorter.peaks.pixel = &self.background[pixel, 0], pixel
        evaluate_peaks(
            &sorter.peaks, &self.shape[pixel, 0], &self.energy[pixel, 0], sorter.low, sorter.high,
            with_slopes, False,
        )
        return sorter


def amplitudes(const double[:, ::1] counts, shape, energy, window, background, classes, wings=None):
    """Return the photons in each order, (pixel, order), and the histograms that they imply."""
    cdef _Workspace work = _Workspace(shape, energy, window, background, classes, wings)
    if not (counts.shape[0] == background.shape[0] and counts.shape[1] == background.shape[1]):
        raise ValueError("background must be shaped like the histograms")
    results = np.zeros((counts.shape[0], energy.shape[1])), np.array(background)
    cdef double[:, ::1] out = results[0], model = results[1]
    cdef double positive[MAX_PEAKS]
    cdef Sorter* sorter
    cdef Py_ssize_t pixel
    cdef int order
    cdef bint solved
    with nogil:
        for pixel in range(counts.shape[0]):
            sorter = work.select(pixel, False)
            solved = sort_pixel(sorter, &counts[pixel, 0], &out[pixel, 0])
            for order in range(sorter.peaks.orders):
                if not solved:
                    out[pixel, order] = NAN
                positive[order] = at_least(out[pixel, order], 0)
            add_peaks(&sorter.peaks, positive, &model[pixel, 0])
    return results


def errors(const double[:, ::1] expected, shape, energy, window, background, classes, wings=None):
    """Return the amplitudes' covariance from photon noise, and their derivatives by the shape."""
    cdef _Workspace work = _Workspace(shape, energy, window, background, classes, wings)
    cdef Py_ssize_t pixels = energy.shape[0], orders = energy.shape[1], pixel
    if not (expected.shape[0] == pixels and expected.shape[1] == orders):
        raise ValueError("expected must be shaped like energy")
    results = np.zeros((pixels, orders, orders)), np.zeros((pixels, orders, SHAPE_SIZE))
    cdef double[:, :, ::1] covariance = results[0], slopes = results[1]
    with nogil:
        for pixel in range(pixels):
            propagate(
                work.select(pixel, True), &expected[pixel, 0], &covariance[pixel, 0, 0],
                &slopes[pixel, 0, 0],
            )
    return results


def weights(const double[:, ::1] expected, shape, energy, window, background, classes, wings=None):
    """Return what a photon in each bin adds to each order, (pixel, bin, order)."""
    cdef _Workspace work = _Workspace(shape, energy, window, background, classes, wings)
    if not (expected.shape[0] == energy.shape[0] and expected.shape[1] == energy.shape[1]):
        raise ValueError("expected must be shaped like energy")
    result = np.zeros((*background.shape, energy.shape[1]))
    cdef double[:, :, ::1] out = result
    cdef Sorter* sorter
    cdef Py_ssize_t pixel
    cdef int b
    with nogil:
        for pixel in range(expected.shape[0]):
            sorter = work.select(pixel, False)
            if prepare(sorter, &expected[pixel, 0]):
                for b in range(sorter.low, sorter.high):
                    photon_weights(sorter, b, &out[pixel, b, 0])
    return result


cdef bint sort_pixel(Sorter* sorter, const double* counts, double* amplitude) noexcept nogil:
    cdef int b, iteration, orders = sorter.peaks.orders
    cdef double photons = 0
    cdef double assumed[MAX_PEAKS]
    cdef double* light = sorter.by_bin + sorter.peaks.bins
    for b in range(sorter.low, sorter.high):
        light[b] = counts[b] - sorter.background[b]
    for iteration in range(ITERATIONS if sorter.classes == NULL else 1):
        memcpy(assumed, amplitude, orders * sizeof(double))
        if not prepare(sorter, assumed):
            return False
        filter_all(sorter, light, amplitude)
    for b in range(sorter.low, sorter.high if sorter.peaks.nodes else 0):
        photons += counts[b]
    if sorter.classes == NULL and overlap(&sorter.peaks) and photons < MANY_PHOTONS:
        return leave_one_out(sorter, counts, assumed, amplitude)
    return True


cdef bint leave_one_out(
    const Sorter* sorter, const double* counts, const double* assumed, double* amplitude
) noexcept nogil:
    """Weigh each photon by the fit to all the others, which removes the bias of a faint fit.

    A photon sways only the orders near its own, so many orders are taken a stretch at a time.
    """
    cdef int orders = sorter.peaks.orders, bins = sorter.high - sorter.low
    cdef int stretches = max(orders // ORDERS_AT_ONCE - 1, 1), stretch, low, high, lowest
    cdef double fitted[MAX_PEAKS]
    cdef Sorter near
    memcpy(fitted, amplitude, orders * sizeof(double))
    for stretch in range(stretches):
        low = sorter.low + bins * stretch // stretches
        high = sorter.low + bins * (stretch + 1) // stretches
        lowest = orders_near(sorter, low, high, &near)
        if not reweigh(&near, counts, low, high, assumed + lowest, fitted + lowest, amplitude + lowest):
            return False
    return True


cdef int orders_near(const Sorter* sorter, int low, int high, Sorter* near) noexcept nogil:
    """Narrow a sorter to the peaks that reach these bins, and those that reach them in turn.

    Return the first of their orders.
    """
    cdef const Peaks* peaks = &sorter.peaks
    cdef int lowest = 0, stop = peaks.orders, order, step
    for step in range(2):
        lowest, stop = 0, peaks.orders
        while lowest < stop and peaks.last[lowest] <= low:
            lowest += 1
        while lowest < stop and peaks.first[stop - 1] >= high:
            stop -= 1
        for order in range(lowest, stop):
            if peaks.first[order] < peaks.last[order]:
                low, high = min(low, peaks.first[order]), max(high, peaks.last[order])
    near[0] = sorter[0]
    near.low, near.high = low, high
    near.peaks.orders, near.peaks.share = stop - lowest, peaks.share + lowest * peaks.bins
    for order in range(lowest, stop):
        near.peaks.first[order - lowest] = peaks.first[order]
        near.peaks.last[order - lowest] = peaks.last[order]
    return lowest


cdef bint reweigh(
    Sorter* sorter, const double* counts, int low, int high, const double* assumed,
    const double* fitted, double* amplitude,
) noexcept nogil:
    """Add what leaving each one out changes in the weights of the photons in these bins.

    In bright orders that is linear in what a photon adds to each, so one refit an order serves.
    """
    cdef int orders = sorter.peaks.orders, b, order, other
    cdef double others[MAX_PEAKS]
    cdef double weights[MAX_PEAKS]
    cdef double* together = sorter.by_bin + sorter.peaks.bins
    cdef double* taken = together + sorter.peaks.bins
    cdef const double* own
    cdef bint alone, any_together = False
    if not prepare(sorter, assumed):
        return False
    for b in range(low, high):
        if counts[b] > 0:
            photon_weights(sorter, b, sorter.weights + b * orders)
    for b in range(low, high):
        together[b], own, alone = 0, sorter.weights + b * orders, False
        if not counts[b] > 0:
            continue
        for order in range(orders):
            others[order] = fitted[order] - own[order]
            alone |= fitted[order] < BRIGHT and fabs(own[order]) > NO_WEIGHT
        if not alone:
            together[b], any_together = counts[b], True
            continue
        if not prepare(sorter, others):
            return False
        photon_weights(sorter, b, weights)
        for order in range(orders):
            amplitude[order] += counts[b] * (weights[order] - own[order])
    if not any_together:
        return True
    # Their new weights are a blend: of the whole fit's, and of those with one fewer in each order.
    memset(taken + sorter.low, 0, (sorter.high - sorter.low) * sizeof(double))
    for other in range(-1, orders):
        memcpy(others, fitted, orders * sizeof(double))
        if other >= 0:
            others[other] -= 1
        for b in range(low, high):
            taken[b] = together[b]
            if together[b] > 0 and other >= 0:
                taken[b] *= sorter.weights[b * orders + other]
            elif together[b] > 0:
                for order in range(orders):
                    taken[b] -= together[b] * sorter.weights[b * orders + order]
                    amplitude[order] -= together[b] * sorter.weights[b * orders + order]
        if not prepare(sorter, others):
            return False
        filter_all(sorter, taken, weights)
        for order in range(orders):
            amplitude[order] += weights[order]
    return True


cdef bint overlap(const Peaks* peaks) noexcept nogil:
    cdef int order
    for order in range(1, peaks.orders):
        if peaks.first[order] < peaks.last[order - 1]:
            return True
    return False


cdef bint prepare(Sorter* sorter, const double* amplitude) noexcept nogil:
    """Choose Q for these amplitudes, and factorize Q Pᵀ."""
    cdef int orders = sorter.peaks.orders, i
    cdef double* matrix = sorter.factors
    choose_filters(sorter, amplitude)
    for i in range(orders):
        # An order off the histogram must not stop the others from being sorted.
        if matrix[i * orders + i] < 1e-14:
            matrix[i * orders + i] = 1
    return factorize(matrix, orders)


cdef wide choose_filters(Sorter* sorter, const double* amplitude) noexcept nogil:
    cdef Peaks* peaks = &sorter.peaks
    cdef int orders = peaks.orders, low = sorter.low, high = sorter.high, i, j, b, first
    cdef double* inverse = sorter.by_bin
    cdef double* row
    cdef double assumed[MAX_PEAKS]
    if sorter.classes == NULL:
        for i in range(orders):
            assumed[i] = at_least(amplitude[i], 0) + PSEUDOCOUNT
        for b in range(low, high):
            inverse[b] = sorter.background[b] + 1e-6
        add_peaks(peaks, assumed, inverse)
        for b in range(low, high):
            inverse[b] = 1 / inverse[b]
    for i in range(orders):
        row, first = sorter.filters + i * peaks.bins, peaks.first[i]
        if sorter.classes == NULL:
            sorter.first[i], sorter.last[i] = first, peaks.last[i]
            multiply(row + first, peaks.share + i * peaks.bins + first, inverse + first, peaks.last[i] - first)
        else:
            sorter.first[i], sorter.last[i] = low, high
            for b in range(low, high):
                row[b] = sorter.classes[b] == i
        for j in range(i + 1 if sorter.classes == NULL else orders):
            sorter.factors[i * orders + j] = filtered(
                sorter, i, peaks.share + j * peaks.bins, peaks.first[j], peaks.last[j]
            )
            if sorter.classes == NULL:
                sorter.factors[j * orders + i] = sorter.factors[i * orders + j]


cdef inline double filtered(
    const Sorter* sorter, int order, const double* values, int first, int last
) noexcept nogil:
    """Return a row of Q times values that are zero outside the bins [first, last)."""
    first, last = max(first, sorter.first[order]), min(last, sorter.last[order])
    return dot(sorter.filters + order * sorter.peaks.bins + first, values + first, last - first)


cdef wide filter_all(const Sorter* sorter, const double* values, double* out) noexcept nogil:
    """Give each order the sum of a histogram's weights."""
    cdef int order
    for order in range(sorter.peaks.orders):
        out[order] = filtered(sorter, order, values, sorter.low, sorter.high)
    solve(sorter.factors, sorter.peaks.orders, out)


cdef inline void photon_weights(const Sorter* sorter, int b, double* weights) noexcept nogil:
    cdef int order
    for order in range(sorter.peaks.orders):
        weights[order] = 0
        if sorter.first[order] <= b < sorter.last[order]:
            weights[order] = sorter.filters[order * sorter.peaks.bins + b]
    solve(sorter.factors, sorter.peaks.orders, weights)


cdef wide propagate(Sorter* sorter, const double* expected, double* covariance, double* slopes) noexcept nogil:
    cdef Peaks* peaks = &sorter.peaks
    cdef int orders = peaks.orders, low = sorter.low, high = sorter.high, i, j, first, last
    cdef double column[MAX_PEAKS]
    cdef double* mean = sorter.by_bin
    cdef double* weighted = sorter.by_bin + peaks.bins
    if not prepare(sorter, expected):
        for i in range(orders * orders):
            covariance[i] = NAN
        return
    differentiate_by_shape(peaks, expected, low, high)
    for j in range(SHAPE_SIZE):
        filter_all(sorter, peaks.by_shape + j * peaks.bins, column)
        for i in range(orders):
            slopes[i * SHAPE_SIZE + j] = -column[i]
    memcpy(mean + low, sorter.background + low, (high - low) * sizeof(double))
    add_peaks(peaks, expected, mean)
    for i in range(low, high):
        mean[i] = at_least(mean[i], 0)
    # The covariance of Q times the histogram, with (Q Pᵀ)⁻¹ applied to one side and then the other.
    for i in range(orders):
        first, last = sorter.first[i], sorter.last[i]
        multiply(weighted + first, sorter.filters + i * peaks.bins + first, mean + first, last - first)
        for j in range(orders):
            column[j] = filtered(sorter, j, weighted, first, last)
        solve(sorter.factors, orders, column)
        for j in range(orders):
            covariance[j * orders + i] = column[j]
    for i in range(orders):
        solve(sorter.factors, orders, covariance + i * orders)
        for j in range(i):
            covariance[j * orders + i] = covariance[i * orders + j]
