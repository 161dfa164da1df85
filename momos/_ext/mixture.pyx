# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Fit rows of peaks to phase histograms by Poisson likelihood, with a Gaussian prior."""

import numpy as np

from libc.string cimport memcpy, memset

from momos._ext.peaks cimport (
    KINDS, MAX_PEAKS, SHAPE_SIZE, TAIL, Peaks, add_peaks, allocate_peaks, check_windows,
    differentiate_by_shape, evaluate_peaks, factorize, free_peaks, load_wings, solve,
)
from momos._ext.vectors cimport at_least, at_most, dot, logarithm, multiply, wide

# Photons that every bin is expected to hold, so that one stray photon has a finite cost.
cdef double FLOOR = 1e-3
cdef double TOLERANCE = 0.01

cdef struct Problem:
    # The parameters are the shape, then one amplitude an order, then a level background.
    int size
    int low
    int high
    bint with_tail
    const double* counts
    const double* energy
    const double* background    # known counts in each bin, or NULL
    const unsigned char* held   # which amplitudes stay as they start, or NULL
    const double* prior_mean
    const double* prior_precision
    const double* lower
    const double* upper
    double* model
    double* score
    double* information
    double* system
    double* step
    double* trial
    double deviance             # of `model`
    # Values for each bin.
    double* ones
    double* inverse
    double* residual
    double* weighted


def profiles(const double[:, ::1] shape, const double[:, ::1] energy, Py_ssize_t bins, wings=None):
    """Return the share of each order's photons in each bin, shaped (pixel, order, bin)."""
    if shape.shape[1] != SHAPE_SIZE or energy.shape[0] != shape.shape[0]:
        raise ValueError("shape and energy must have one row for each pixel")
    cdef Peaks peaks
    cdef Py_ssize_t pixel
    cdef int order, b
    cdef double[:, :, ::1] out
    allocate_peaks(&peaks, energy.shape[1], bins)
    try:
        load_wings(&peaks, wings, shape.shape[0])
        result = np.zeros((shape.shape[0], energy.shape[1], bins))
        out = result
        with nogil:
            for pixel in range(shape.shape[0]):
                peaks.pixel = pixel
                evaluate_peaks(&peaks, &shape[pixel, 0], &energy[pixel, 0], 0, peaks.bins, False, False)
                for order in range(peaks.orders):
                    for b in range(peaks.first[order], peaks.last[order]):
                        out[pixel, order, b] = peaks.share[order * peaks.bins + b]
    finally:
        free_peaks(&peaks)
    return result


def fit(
    const double[:, ::1] counts,
    const int[:, ::1] window,
    const double[:, ::1] energy,
    const double[:, ::1] start,
    const double[:, ::1] prior_mean,
    const double[:, ::1] prior_precision,
    const double[:, ::1] bounds,
    int iterations,
    wings=None,
    const double[:, ::1] background=None,
    const unsigned char[:, ::1] held=None,
):
    """Fit every pixel by Fisher scoring with Levenberg-Marquardt damping.

    Return the parameters, the model histograms, the deviances, and the score and Fisher
    information of the data alone. `background` is added to the model, and the amplitudes that
    `held` marks, (pixel, order), stay as they start.
    """
    cdef Py_ssize_t pixels = counts.shape[0], bins = counts.shape[1], pixel
    cdef Py_ssize_t size = SHAPE_SIZE + energy.shape[1] + 1
    if not pixels == window.shape[0] == energy.shape[0] == start.shape[0] == prior_mean.shape[0]:
        raise ValueError("the arrays must have one row for each pixel")
    if not (
        SHAPE_SIZE == prior_mean.shape[1] == prior_precision.shape[0] == prior_precision.shape[1]
        and size == start.shape[1] == bounds.shape[1] and bounds.shape[0] == 2
    ):
        raise ValueError("the start, prior and bounds must have one column for each parameter")
    if background is not None and not (background.shape[0] == pixels and background.shape[1] == bins):
        raise ValueError("background must be shaped like the histograms")
    if held is not None and not (held.shape[0] == pixels and held.shape[1] == energy.shape[1]):
        raise ValueError("held must be shaped like energy")
    check_windows(window, bins)

    cdef Peaks peaks
    cdef Problem problem
    cdef double[:, ::1] parameters, model, score, by_bin
    cdef double[:, :, ::1] information
    cdef double[::1] deviance, scratch
    allocate_peaks(&peaks, energy.shape[1], bins)
    try:
        load_wings(&peaks, wings, pixels)
        results = (
            np.array(start), np.zeros((pixels, bins)), np.zeros(pixels),
            np.zeros((pixels, size)), np.zeros((pixels, size, size)),
        )
        parameters, model, deviance, score, information = results
        scratch, by_bin = np.zeros(size * (size + 2)), np.ones((4, bins))
        problem.ones, problem.inverse = &by_bin[0, 0], &by_bin[1, 0]
        problem.residual, problem.weighted = &by_bin[2, 0], &by_bin[3, 0]
        problem.size = <int>size
        problem.with_tail = bounds[1, <int>TAIL] > 0
        problem.prior_precision = &prior_precision[0, 0]
        problem.lower, problem.upper = &bounds[0, 0], &bounds[1, 0]
        problem.step, problem.trial, problem.system = &scratch[0], &scratch[size], &scratch[2 * size]
        with nogil:
            for pixel in range(pixels):
                problem.low, problem.high = window[pixel, 0], window[pixel, 1]
                problem.counts, problem.energy = &counts[pixel, 0], &energy[pixel, 0]
                problem.prior_mean, peaks.pixel = &prior_mean[pixel, 0], pixel
                problem.background = NULL if background is None else &background[pixel, 0]
                problem.held = NULL if held is None else &held[pixel, 0]
                problem.model, problem.score = &model[pixel, 0], &score[pixel, 0]
                problem.information = &information[pixel, 0, 0]
                deviance[pixel] = fit_pixel(&problem, &peaks, &parameters[pixel, 0], iterations)
    finally:
        free_peaks(&peaks)
    return results


cdef double fit_pixel(Problem* problem, Peaks* peaks, double* parameters, int iterations) noexcept nogil:
    cdef double damping = 1e-4, deviance, trial_deviance, gain
    cdef bint stale = False
    cdef int i
    for i in range(problem.size):
        parameters[i] = at_most(at_least(parameters[i], problem.lower[i]), problem.upper[i])
    deviance = evaluate(problem, peaks, parameters)
    differentiate(problem, peaks, parameters)
    for i in range(iterations):
        gain = propose(problem, parameters, damping)
        if damping > 1e4 or (0 <= gain < TOLERANCE and damping < 0.1):
            break
        if gain >= 0:
            trial_deviance = evaluate(problem, peaks, problem.trial)
            stale = True
            gain = deviance + penalty(problem, parameters)
            gain -= trial_deviance + penalty(problem, problem.trial)
        if gain > 0:
            memcpy(parameters, problem.trial, problem.size * sizeof(double))
            deviance, stale = trial_deviance, False
            differentiate(problem, peaks, parameters)
            damping *= 0.2
            if gain < 0.1 * TOLERANCE:
                break
        else:
            damping = at_least(damping * 10, 1e-3)
    if stale:
        evaluate(problem, peaks, parameters)
    return deviance


cdef double evaluate(Problem* problem, Peaks* peaks, const double* parameters) noexcept nogil:
    """Fill in the model, and return its Poisson deviance."""
    evaluate_peaks(peaks, parameters, problem.energy, problem.low, problem.high, True, problem.with_tail)
    compare(problem, peaks, parameters)
    return problem.deviance


cdef wide compare(Problem* problem, Peaks* peaks, const double* parameters) noexcept nogil:
    cdef int b, low = problem.low, high = problem.high
    cdef double level = FLOOR + parameters[problem.size - 1] / max(high - low, 1), least = FLOOR
    cdef const double* counts = problem.counts
    cdef double* model = problem.model
    cdef double* terms = problem.weighted
    cdef double mean, ratio
    for b in range(low, high):
        model[b] = level + (problem.background[b] if problem.background else 0)
    add_peaks(peaks, parameters + SHAPE_SIZE, model)
    for b in range(low, high):
        # Only amplitudes below zero can take it under the floor.
        mean = model[b] = least if model[b] < least else model[b]
        ratio = (counts[b] if counts[b] > 1e-100 else mean) / mean
        terms[b] = mean - counts[b] + counts[b] * logarithm(ratio)
    problem.deviance = 2 * dot(terms + low, problem.ones, high - low)


cdef double penalty(const Problem* problem, const double* parameters) noexcept nogil:
    cdef double total = 0
    cdef int i, j
    for i in range(SHAPE_SIZE):
        for j in range(SHAPE_SIZE):
            total += (
                (parameters[i] - problem.prior_mean[i]) * (parameters[j] - problem.prior_mean[j])
                * problem.prior_precision[i * SHAPE_SIZE + j]
            )
    return total


cdef wide differentiate(Problem* problem, Peaks* peaks, const double* parameters) noexcept nogil:
    """Fill in the score and information at the parameters last evaluated."""
    # Each parameter's derivatives are zero outside its bins [first, last).
    cdef const double* slope[SHAPE_SIZE + MAX_PEAKS + 1]
    cdef int first[SHAPE_SIZE + MAX_PEAKS + 1]
    cdef int last[SHAPE_SIZE + MAX_PEAKS + 1]
    cdef int size = problem.size, low = problem.low, high = problem.high, b, i, j, begin, end
    cdef double* weighted = problem.weighted
    cdef double* inverse = problem.inverse
    cdef double* residual = problem.residual
    cdef double level = 1.0 / max(high - low, 1), factor, total
    differentiate_by_shape(peaks, parameters + SHAPE_SIZE, low, high)
    for i in range(SHAPE_SIZE):
        slope[i], first[i] = peaks.by_shape + i * peaks.bins, low
        last[i] = high if i < TAIL or peaks.kinds == KINDS else low
    for i in range(peaks.orders):
        slope[SHAPE_SIZE + i] = peaks.share + i * peaks.bins
        first[SHAPE_SIZE + i], last[SHAPE_SIZE + i] = peaks.first[i], peaks.last[i]
    slope[size - 1], first[size - 1], last[size - 1] = problem.ones, low, high
    for b in range(low, high):
        inverse[b], residual[b] = 1 / problem.model[b], problem.counts[b] - problem.model[b]
    for i in range(size):
        begin, end, factor = first[i], last[i], level if i == size - 1 else 1
        multiply(weighted + begin, slope[i] + begin, inverse + begin, end - begin)
        problem.score[i] = factor * dot(weighted + begin, residual + begin, end - begin)
        for j in range(i + 1):
            begin, end = max(first[i], first[j]), min(last[i], last[j])
            total = factor * dot(weighted + begin, slope[j] + begin, end - begin)
            problem.information[i * size + j] = problem.information[j * size + i] = total
    problem.information[size * size - 1] *= level


cdef double propose(Problem* problem, const double* parameters, double damping) noexcept nogil:
    """Fill in a trial point; return the fall in cost that it promises, or -1 if there is none."""
    cdef double score[SHAPE_SIZE + MAX_PEAKS + 1]
    cdef double pinned[SHAPE_SIZE + MAX_PEAKS + 1]
    cdef bint held[SHAPE_SIZE + MAX_PEAKS + 1]
    cdef int size = problem.size, i, j, attempt
    cdef double gain = 0, target
    cdef bint crossed
    for i in range(size):
        score[i] = problem.score[i]
        if i < SHAPE_SIZE:
            for j in range(SHAPE_SIZE):
                score[i] -= problem.prior_precision[i * SHAPE_SIZE + j] * (parameters[j] - problem.prior_mean[j])
        pinned[i] = 0
        held[i] = (
            (parameters[i] <= problem.lower[i] and score[i] <= 0)
            or (parameters[i] >= problem.upper[i] and score[i] >= 0)
            or (problem.held != NULL and SHAPE_SIZE <= i < size - 1 and problem.held[i - SHAPE_SIZE])
        )
    # A parameter that would cross its bound stops there, and the others are solved for again.
    for attempt in range(4):
        if not solve_step(problem, score, held, pinned, damping):
            return -1
        crossed = False
        for i in range(size):
            target = parameters[i] + problem.step[i]
            problem.trial[i] = at_most(at_least(target, problem.lower[i]), problem.upper[i])
            if problem.trial[i] != target and not held[i]:
                held[i], pinned[i], crossed = True, problem.trial[i] - parameters[i], True
        if not crossed:
            break
    for i in range(size):
        gain += score[i] * (problem.trial[i] - parameters[i])
    return gain if gain >= 0 else -1


cdef bint solve_step(
    Problem* problem, const double* score, const bint* held, const double* pinned, double damping
) noexcept nogil:
    cdef int size = problem.size, i, j
    cdef double* system = problem.system
    memcpy(system, problem.information, size * size * sizeof(double))
    for i in range(SHAPE_SIZE):
        for j in range(SHAPE_SIZE):
            system[i * size + j] += problem.prior_precision[i * SHAPE_SIZE + j]
    for i in range(size):
        system[i * size + i] = system[i * size + i] * (1 + damping) + 1e-12
        problem.step[i] = score[i]
        if held[i]:
            memset(system + i * size, 0, size * sizeof(double))
            system[i * size + i], problem.step[i] = 1, pinned[i]
    if not factorize(system, size):
        return False
    solve(system, size, problem.step)
    return True
