# The row of peaks in one pixel's histogram, shared by the kernels that fit it and sort by it.
# Heights are in bins. docs/method.rst gives the equations.

cimport cython
from libc.math cimport ceil, erfc, exp, floor, fmax, fmin
from libc.stdlib cimport calloc, free

cdef enum:
    GAIN, SLOPE, CURVE, CUBIC, WIDTH, WIDTH_SLOPE, TAIL, TAIL_LENGTH, SHAPE_SIZE

cdef enum:
    MAX_PEAKS = 256

# What a tabulated line needs to know of each (pixel, order).
cdef enum:
    NODE, WIDENING, THRESHOLD, PLACE_SIZE

cdef struct Wing:
    const double* table     # (node of energy, point, 2): the CDF and the density
    int points
    double first
    double step

cdef struct Peaks:
    int orders
    int bins
    int first[MAX_PEAKS]    # each peak is negligible outside its bins [first, last)
    int last[MAX_PEAKS]
    double* share           # (order, bin): the share of an order's photons in a bin
    double* slopes          # (order, bin, SHAPE_SIZE): its derivatives
    int nodes               # 0 unless the lines are tabulated
    Wing near               # against the distance from the core, in its sigma
    Wing far                # against the height, as a share of the core's
    const double* places    # (pixel, order, PLACE_SIZE)
    Py_ssize_t pixel
    double center[MAX_PEAKS]
    double sigma[MAX_PEAKS]
    double core[MAX_PEAKS]  # the share of a tabulated line that is in its core


cdef inline int allocate_peaks(Peaks* peaks, Py_ssize_t orders, Py_ssize_t bins) except -1:
    peaks.share, peaks.nodes = NULL, 0
    if not (0 < orders <= MAX_PEAKS and 0 < bins <= 65536):
        raise ValueError("the number of orders or bins is out of range")
    peaks.orders = <int>orders
    peaks.bins = <int>bins
    peaks.share = <double*>calloc(orders * bins * (1 + SHAPE_SIZE), sizeof(double))
    if peaks.share == NULL:
        raise MemoryError
    peaks.slopes = peaks.share + orders * bins
    return 0


cdef inline int load_wings(Peaks* peaks, wings, Py_ssize_t pixels) except -1:
    """Point to a `momos.response.shapes.Wings`, if there is one. The caller keeps it alive."""
    if wings is None:
        return 0
    cdef const double[:, :, ::1] near = wings.near, far = wings.far, places = wings.places
    if not (
        near.shape[0] == far.shape[0] > 1 and near.shape[1] > 1 and far.shape[1] > 1
        and near.shape[2] == far.shape[2] == 2 and places.shape[0] == pixels
        and places.shape[1] == peaks.orders and places.shape[2] == PLACE_SIZE
    ):
        raise ValueError("the wings are not shaped for these pixels")
    peaks.nodes, peaks.places = <int>near.shape[0], &places[0, 0, 0]
    peaks.near.table, peaks.near.points = &near[0, 0, 0], <int>near.shape[1]
    peaks.far.table, peaks.far.points = &far[0, 0, 0], <int>far.shape[1]
    peaks.near.first, peaks.near.step, peaks.far.first, peaks.far.step = wings.axes
    return 0


cdef inline void free_peaks(Peaks* peaks) noexcept nogil:
    free(peaks.share)


cdef inline int check_windows(const int[:, ::1] window, Py_ssize_t bins) except -1:
    cdef Py_ssize_t pixel
    if window.shape[1] != 2:
        raise ValueError("a window is a first and a last bin")
    for pixel in range(window.shape[0]):
        if not 0 <= window[pixel, 0] <= window[pixel, 1] <= bins:
            raise ValueError("a window lies outside the histogram")
    return 0


cdef inline int clamp(double value, int low, int high) noexcept nogil:
    # fmax drops a NaN, so hostile parameters still give an index in range.
    return <int>fmin(fmax(value, low), high)


cdef inline const double* place_of(const Peaks* peaks, int order) noexcept nogil:
    return peaks.places + (peaks.pixel * peaks.orders + order) * PLACE_SIZE


@cython.cdivision(True)
cdef inline void look_up(const Wing* wing, int node, double blend, double x, double* out) noexcept nogil:
    """Interpolate a wing's CDF and density, between a node of energy and the next."""
    cdef double position = (x - wing.first) / wing.step, ahead, low, high
    cdef int point, i
    if not position > 0:
        out[0] = out[1] = 0
        return
    position = position if position < wing.points - 1 else wing.points - 1
    point = min(<int>position, wing.points - 2)
    ahead = position - point
    cdef const double* one = wing.table + 2 * (node * wing.points + point)
    cdef const double* other = one + 2 * wing.points
    for i in range(2):
        low = one[i] + ahead * (one[2 + i] - one[i])
        high = other[i] + ahead * (other[2 + i] - other[i])
        out[i] = low + blend * (high - low)


@cython.cdivision(True)
cdef inline void tabulated_line(
    Peaks* peaks, int order, const double* shape, double u, double rise, double scale, int low,
    int high, bint with_slopes,
) noexcept nogil:
    """Integrate a Gaussian core and its two wings, which together hold one photon."""
    cdef const double* place = place_of(peaks, order)
    cdef int node = clamp(place[<int>NODE], 0, peaks.nodes - 2), edge, i
    cdef double blend = place[<int>NODE] - node, center = fmax(peaks.center[order], 1e-3)
    cdef double sigma = peaks.sigma[order] * exp(place[<int>WIDENING])
    cdef double tail = shape[TAIL], level = exp(shape[TAIL_LENGTH])
    cdef double near[2]
    cdef double far[2]
    cdef double now[5]
    cdef double before[5]
    cdef double z, y, density, whole_near, whole_far, core, share
    look_up(&peaks.near, node, blend, 1e9, near)
    look_up(&peaks.far, node, blend, 1e9, far)
    whole_near, whole_far = near[0], far[0]
    look_up(&peaks.far, node, blend, place[<int>THRESHOLD] / center, far)
    whole_far -= far[0]
    core = 1 / (1 + tail * whole_near + level * whole_far)
    peaks.sigma[order], peaks.core[order] = sigma, core
    peaks.first[order] = clamp(place[<int>THRESHOLD], low, high)
    y = peaks.far.first + peaks.far.step * peaks.far.points
    peaks.last[order] = clamp(fmax(center * y, center + 8 * sigma), peaks.first[order], high)
    for edge in range(peaks.first[order], peaks.last[order] + 1):
        z, y = (edge - center) / sigma, edge / center
        look_up(&peaks.near, node, blend, z, near)
        look_up(&peaks.far, node, blend, y, far)
        density = tail * near[1]
        now[0] = tail * near[0] + level * far[0]
        if z > 6:
            now[0] += 1
        elif z > -6:
            now[0] += 0.5 * erfc(-0.7071067811865476 * z)
            if with_slopes:
                density += 0.3989422804014327 * exp(-0.5 * z * z)
        now[1] = -density / sigma - level * far[1] * y / center
        now[2], now[3], now[4] = -density * z, near[0], far[0]
        if edge > peaks.first[order]:
            i = order * peaks.bins + edge - 1
            share = peaks.share[i] = fmax(core * (now[0] - before[0]), 0)
            if with_slopes:
                set_slopes(
                    peaks.slopes + i * SHAPE_SIZE, u, rise, scale, center,
                    core * (now[1] - before[1]), core * (now[2] - before[2]),
                    core * (now[3] - before[3] - share * whole_near),
                    core * level * (now[4] - before[4] - share * whole_far),
                )
        before = now


cdef inline void set_slopes(
    double* slopes, double u, double rise, double scale, double center, double by_center,
    double by_sigma, double by_tail, double by_length,
) noexcept nogil:
    slopes[GAIN] = by_center * center + by_sigma
    slopes[SLOPE] = by_center * rise + by_sigma
    slopes[CURVE] = by_center * scale * u * u
    slopes[CUBIC] = by_center * scale * u * u * u
    slopes[WIDTH] = by_sigma
    slopes[WIDTH_SLOPE] = by_sigma * u
    slopes[TAIL] = by_tail
    slopes[TAIL_LENGTH] = by_length


@cython.cdivision(True)
cdef inline void evaluate_peaks(
    Peaks* peaks, const double* shape, const double* energy, int low, int high,
    bint with_slopes, bint with_tail,
) noexcept nogil:
    """Integrate every peak over the bins [low, high), by differences of its CDF."""
    cdef double gain = exp(shape[GAIN]), scale = gain * exp(shape[SLOPE])
    cdef double fraction = shape[TAIL], length = exp(shape[TAIL_LENGTH])
    cdef double u, rise, center, sigma, z, normal, tail = 0, density
    cdef double now[5]
    cdef double before[5]
    cdef int order, edge, i
    with_tail = with_tail or fraction > 0
    for order in range(peaks.orders):
        u = energy[order]
        rise = scale * u * (1 + u * (shape[CURVE] + u * shape[CUBIC]))
        center = gain + rise
        sigma = scale * exp(shape[WIDTH] + shape[WIDTH_SLOPE] * u)
        peaks.center[order], peaks.sigma[order] = center, sigma
        if peaks.nodes:
            tabulated_line(peaks, order, shape, u, rise, scale, low, high, with_slopes)
            continue
        peaks.first[order] = clamp(
            floor(center - sigma * (fmax(6, 2 + 12 * length) if with_tail else 6)), low, high
        )
        peaks.last[order] = clamp(ceil(center + 6 * sigma), peaks.first[order], high)
        for edge in range(peaks.first[order], peaks.last[order] + 1):
            z = (edge - center) / sigma
            now[0] = 0.5 * erfc(-0.7071067811865476 * z) if z > -8 else 0
            if with_tail:
                tail = erfc(0.7071067811865476 * (z + 1 / length)) if z + 1 / length > -8 else 2
                if tail > 0:
                    tail *= 0.5 * exp((z + 0.5 / length) / length)
                now[0] += fraction * tail
            if with_slopes:
                normal = 0.3989422804014327 * exp(-0.5 * z * z) if z > -8 else 0
                density = normal + fraction * (tail / length - normal)
                now[1] = -density / sigma
                now[2] = -density * z
                now[3] = tail
                now[4] = fraction * (normal - tail * (z + 1 / length)) / length
            if edge > peaks.first[order]:
                i = order * peaks.bins + edge - 1
                peaks.share[i] = fmax(now[0] - before[0], 0)
                if with_slopes:
                    set_slopes(
                        peaks.slopes + i * SHAPE_SIZE, u, rise, scale, center, now[1] - before[1],
                        now[2] - before[2], now[3] - before[3], now[4] - before[4],
                    )
            for i in range(5 if with_slopes else 1):
                before[i] = now[i]


cdef inline void add_peaks(const Peaks* peaks, const double* amplitude, double* model) noexcept nogil:
    """Add each peak, times its amplitude, to a histogram."""
    cdef int order, b
    cdef const double* share
    for order in range(peaks.orders):
        share = peaks.share + order * peaks.bins
        for b in range(peaks.first[order], peaks.last[order]):
            model[b] += amplitude[order] * share[b]


@cython.cdivision(True)
cdef inline bint factorize(double* matrix, int size) noexcept nogil:
    """LU-factorize in place. Positive definite and diagonally dominant matrices need no pivoting."""
    cdef int i, j, k
    cdef double factor
    for k in range(size):
        if not matrix[k * size + k] > 0:
            return False
        for i in range(k + 1, size):
            if matrix[i * size + k] != 0:
                factor = matrix[i * size + k] / matrix[k * size + k]
                matrix[i * size + k] = factor
                for j in range(k + 1, size):
                    matrix[i * size + j] -= factor * matrix[k * size + j]
    return True


@cython.cdivision(True)
cdef inline void solve(const double* factors, int size, double* vector) noexcept nogil:
    """Replace a right-hand side by its solution."""
    cdef int i, j
    for i in range(size):
        for j in range(i):
            vector[i] -= factors[i * size + j] * vector[j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= factors[i * size + j] * vector[j]
        vector[i] /= factors[i * size + i]
