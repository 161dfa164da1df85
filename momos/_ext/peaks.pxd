# The row of peaks in one pixel's histogram, shared by the kernels that fit it and sort by it.
# Heights are in bins. docs/method.rst gives the equations.

cimport cython
from libc.math cimport ceil, exp
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from momos._ext.vectors cimport (
    add_scaled, at_least, at_most, exponential, mills_ratio, normal_below, normal_density, wide,
)

cdef enum:
    GAIN, SLOPE, CURVE, CUBIC, WIDTH, WIDTH_SLOPE, TAIL, TAIL_LENGTH, SHAPE_SIZE

cdef enum:
    MAX_PEAKS = 256
    EDGE_ROWS = 6
    EDGE_ROOM = 8

# A peak's shares change with its centre, the log of its sigma, and the two parameters of its wings.
cdef enum:
    BY_CENTER, BY_SIGMA, BY_TAIL, BY_LENGTH, KINDS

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
    double* slopes          # (order, KINDS, bin): its derivatives
    int kinds               # how many of them are in use
    double* by_shape        # (SHAPE_SIZE, bin): the derivatives of a whole histogram
    double* edges           # (EDGE_ROWS, bins + EDGE_ROOM): room for values at the bins' edges
    const double* energy
    double gain
    double scale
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
    peaks.share = <double*>calloc(
        (orders * (1 + KINDS) + SHAPE_SIZE) * bins + EDGE_ROWS * (bins + EDGE_ROOM), sizeof(double)
    )
    if peaks.share == NULL:
        raise MemoryError
    peaks.slopes = peaks.share + orders * bins
    peaks.by_shape = peaks.slopes + orders * KINDS * bins
    peaks.edges = peaks.by_shape + SHAPE_SIZE * bins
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
    # A NaN is dropped, so hostile parameters still give an index in range.
    return <int>at_most(at_least(value, low), high)


cdef inline const double* place_of(const Peaks* peaks, int order) noexcept nogil:
    return peaks.places + (peaks.pixel * peaks.orders + order) * PLACE_SIZE


@cython.cdivision(True)
cdef inline void look_up(
    const Wing* wing, int node, double blend, double x, double step, int count, double* below,
    double* density,
) noexcept nogil:
    """Interpolate a wing's CDF and density at x, x + step, ..., between two nodes of energy."""
    cdef double first = (x - wing.first) / wing.step, stride = step / wing.step
    cdef double last = wing.points - 1, position, ahead, low, high
    cdef double found[2]
    cdef const double* table = wing.table + 2 * node * wing.points
    cdef const double* one
    cdef const double* other
    cdef int edge, point, i, points = wing.points
    for edge in range(count):
        position = first + edge * stride
        if not position > 0:
            below[edge] = density[edge] = 0
            continue
        position = at_most(position, last)
        point = min(<int>position, points - 2)
        ahead, one = position - point, table + 2 * point
        other = one + 2 * points
        for i in range(2):
            low = one[i] + ahead * (one[2 + i] - one[i])
            high = other[i] + ahead * (other[2 + i] - other[i])
            found[i] = low + blend * (high - low)
        below[edge], density[edge] = found[0], found[1]


cdef inline double* at_edges(const Peaks* peaks, int row) noexcept nogil:
    return peaks.edges + row * (peaks.bins + EDGE_ROOM)


cdef inline double* slopes_of(const Peaks* peaks, int order, int kind) noexcept nogil:
    return peaks.slopes + (order * KINDS + kind) * peaks.bins


cdef inline int in_lanes(int count) noexcept nogil:
    """Round up, so that a loop over edges has no scalar end."""
    return (count + 3) & ~3


cdef inline void gaussian_edges(double z, double step, int count, double* below, double* density) noexcept nogil:
    cdef int edge
    for edge in range(in_lanes(count)):
        density[edge] = normal_density(z + edge * step)
    for edge in range(in_lanes(count)):
        below[edge] = normal_below(z + edge * step, density[edge])


cdef inline void differences(double* out, const double* values, double factor, int size) noexcept nogil:
    cdef int i
    for i in range(size):
        out[i] = factor * (values[i + 1] - values[i])


cdef inline void set_shares(Peaks* peaks, int order, const double* below, double factor) noexcept nogil:
    cdef double* share = peaks.share + order * peaks.bins + peaks.first[order]
    cdef int i
    for i in range(peaks.last[order] - peaks.first[order]):
        share[i] = at_least(factor * (below[i + 1] - below[i]), 0)


cdef inline void set_slopes(Peaks* peaks, int order, int kind, const double* values, double factor) noexcept nogil:
    cdef int first = peaks.first[order]
    differences(slopes_of(peaks, order, kind) + first, values, factor, peaks.last[order] - first)


@cython.cdivision(True)
cdef inline void tabulated_line(
    Peaks* peaks, int order, double tail, double level, int low, int high, bint with_slopes
) noexcept nogil:
    """Integrate a Gaussian core and its two wings, which together hold one photon."""
    cdef const double* place = place_of(peaks, order)
    cdef int node = clamp(place[<int>NODE], 0, peaks.nodes - 2), edge
    cdef double blend = place[<int>NODE] - node, center = at_least(peaks.center[order], 1e-3)
    cdef double sigma = peaks.sigma[order] * exp(place[<int>WIDENING])
    cdef double whole_near, whole_far, unseen, unused
    look_up(&peaks.near, node, blend, 1e9, 0, 1, &whole_near, &unused)
    look_up(&peaks.far, node, blend, 1e9, 0, 1, &whole_far, &unused)
    look_up(&peaks.far, node, blend, place[<int>THRESHOLD] / center, 0, 1, &unseen, &unused)
    whole_far -= unseen
    cdef double core = 1 / (1 + tail * whole_near + level * whole_far)
    cdef double top = center * (peaks.far.first + peaks.far.step * peaks.far.points)
    cdef int first = clamp(place[<int>THRESHOLD], low, high)
    cdef int last = clamp(at_least(top, center + 8 * sigma), first, high), count = last - first + 1
    peaks.sigma[order], peaks.core[order] = sigma, core
    peaks.first[order], peaks.last[order] = first, last

    cdef double step = 1 / sigma, z = (first - center) * step
    cdef double* below = at_edges(peaks, 0)
    cdef double* density = at_edges(peaks, 1)
    cdef double* near = at_edges(peaks, 2)
    cdef double* near_density = at_edges(peaks, 3)
    cdef double* far = at_edges(peaks, 4)
    cdef double* far_density = at_edges(peaks, 5)
    cdef int begin = clamp(center - 6 * sigma - first, 0, count)
    cdef int end = clamp(center + 6 * sigma - first + 1, begin, count)
    gaussian_edges(z + begin * step, step, end - begin, below + begin, density + begin)
    for edge in range(begin):
        below[edge] = density[edge] = 0
    for edge in range(end, count):
        below[edge], density[edge] = 1, 0
    look_up(&peaks.near, node, blend, z, step, count, near, near_density)
    look_up(&peaks.far, node, blend, first / center, 1 / center, count, far, far_density)
    for edge in range(count):
        below[edge] += tail * near[edge] + level * far[edge]
    set_shares(peaks, order, below, core)
    if not with_slopes:
        return
    cdef const double* share = peaks.share + order * peaks.bins + first
    cdef double stretch = level / (center * center)
    add_scaled(density, near_density, tail, count)
    for edge in range(count):
        far_density[edge] = density[edge] * step + far_density[edge] * (first + edge) * stretch
        density[edge] *= z + edge * step
    set_slopes(peaks, order, BY_CENTER, far_density, -core)
    set_slopes(peaks, order, BY_SIGMA, density, -core)
    set_slopes(peaks, order, BY_TAIL, near, core)
    set_slopes(peaks, order, BY_LENGTH, far, core * level)
    add_scaled(slopes_of(peaks, order, BY_TAIL) + first, share, -core * whole_near, count - 1)
    add_scaled(slopes_of(peaks, order, BY_LENGTH) + first, share, -core * level * whole_far, count - 1)


@cython.cdivision(True)
cdef inline void simple_line(
    Peaks* peaks, int order, double fraction, double length, int low, int high, bint with_slopes
) noexcept nogil:
    """Integrate a Gaussian, of whose photons a `fraction` may lose an exponential height."""
    cdef double center = peaks.center[order], sigma = peaks.sigma[order]
    cdef double reach = at_least(2 + 12 * length, 6) if peaks.kinds == KINDS else 6
    cdef int first = clamp(center - sigma * reach, low, high)
    cdef int last = clamp(ceil(center + 6 * sigma), first, high), count = last - first + 1, edge
    cdef double step = 1 / sigma, z = (first - center) * step, decay = 1 / length, moved, beyond
    cdef double* below = at_edges(peaks, 0)
    cdef double* density = at_edges(peaks, 1)
    cdef double* tail = at_edges(peaks, 2)
    cdef double* by_length = at_edges(peaks, 3)
    peaks.first[order], peaks.last[order] = first, last
    gaussian_edges(z, step, count, below, density)
    if peaks.kinds == KINDS:
        for edge in range(in_lanes(count)):
            tail[edge] = exponential((z + edge * step + 0.5 * decay) * decay)
        for edge in range(in_lanes(count)):
            moved = z + edge * step + decay
            beyond = density[edge] * mills_ratio(moved)
            tail[edge] = beyond if moved > 0 else tail[edge] - beyond
        add_scaled(below, tail, fraction, count)
    set_shares(peaks, order, below, 1)
    if not with_slopes:
        return
    if peaks.kinds == KINDS:
        for edge in range(in_lanes(count)):
            by_length[edge] = density[edge] - tail[edge] * (z + edge * step + decay)
            density[edge] += fraction * (tail[edge] * decay - density[edge])
        set_slopes(peaks, order, BY_TAIL, tail, 1)
        set_slopes(peaks, order, BY_LENGTH, by_length, fraction * decay)
    set_slopes(peaks, order, BY_CENTER, density, -step)
    for edge in range(in_lanes(count)):
        density[edge] *= z + edge * step
    set_slopes(peaks, order, BY_SIGMA, density, -1)


cdef inline wide evaluate_peaks(
    Peaks* peaks, const double* shape, const double* energy, int low, int high,
    bint with_slopes, bint with_tail,
) noexcept nogil:
    """Integrate every peak over the bins [low, high), by differences of its CDF."""
    cdef double gain = exp(shape[GAIN]), length = exp(shape[TAIL_LENGTH]), u
    cdef int order
    peaks.gain, peaks.scale, peaks.energy = gain, gain * exp(shape[SLOPE]), energy
    peaks.kinds = KINDS if with_tail or shape[TAIL] > 0 or peaks.nodes else BY_TAIL
    for order in range(peaks.orders):
        u = energy[order]
        peaks.center[order] = gain + peaks.scale * u * (1 + u * (shape[CURVE] + u * shape[CUBIC]))
        peaks.sigma[order] = peaks.scale * exp(shape[WIDTH] + shape[WIDTH_SLOPE] * u)
        if peaks.nodes:
            tabulated_line(peaks, order, shape[TAIL], length, low, high, with_slopes)
        else:
            simple_line(peaks, order, shape[TAIL], length, low, high, with_slopes)


cdef inline void add_peaks(const Peaks* peaks, const double* amplitude, double* model) noexcept nogil:
    """Add each peak, times its amplitude, to a histogram."""
    cdef int order, first
    for order in range(peaks.orders):
        first = peaks.first[order]
        add_scaled(
            model + first, peaks.share + order * peaks.bins + first, amplitude[order],
            peaks.last[order] - first,
        )


cdef inline void add_slopes(Peaks* peaks, int parameter, int order, int kind, double factor) noexcept nogil:
    cdef int first = peaks.first[order]
    add_scaled(
        peaks.by_shape + parameter * peaks.bins + first, slopes_of(peaks, order, kind) + first,
        factor, peaks.last[order] - first,
    )


cdef inline wide differentiate_by_shape(Peaks* peaks, const double* amplitude, int low, int high) noexcept nogil:
    """Fill in `by_shape` for the bins [low, high), in which the peaks were evaluated with slopes."""
    cdef int order, parameter
    cdef double photons, u
    for parameter in range(SHAPE_SIZE):
        memset(peaks.by_shape + parameter * peaks.bins + low, 0, (high - low) * sizeof(double))
    for order in range(peaks.orders):
        photons, u = amplitude[order], peaks.energy[order]
        add_slopes(peaks, GAIN, order, BY_CENTER, photons * peaks.center[order])
        add_slopes(peaks, SLOPE, order, BY_CENTER, photons * (peaks.center[order] - peaks.gain))
        add_slopes(peaks, CURVE, order, BY_CENTER, photons * peaks.scale * u * u)
        add_slopes(peaks, CUBIC, order, BY_CENTER, photons * peaks.scale * u * u * u)
        add_slopes(peaks, WIDTH, order, BY_SIGMA, photons)
        add_slopes(peaks, WIDTH_SLOPE, order, BY_SIGMA, photons * u)
        if peaks.kinds == KINDS:
            add_slopes(peaks, TAIL, order, BY_TAIL, photons)
            add_slopes(peaks, TAIL_LENGTH, order, BY_LENGTH, photons)
    # The gain and the slope widen the peaks as well.
    for parameter in range(GAIN, SLOPE + 1):
        add_scaled(
            peaks.by_shape + parameter * peaks.bins + low, peaks.by_shape + WIDTH * peaks.bins + low,
            1, high - low,
        )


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
