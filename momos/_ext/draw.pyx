# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Draw the triggers of MKID pixels: arrivals, pile-up, noise, threshold, dead time and phase.

Times are in microseconds and energies in eV. Random numbers come from xoshiro256++ (Blackman and
Vigna 2021), shaped by the ziggurat method (Marsaglia and Tsang 2000). Both are inline here because
NumPy's generators are reached through a function pointer, which costs more than the rest of a
photon.
"""

from libc.math cimport INFINITY, copysign, exp, fabs, log, sqrt
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

import numpy as np

cdef enum:
    LAYERS = 1024
    BATCH = 256
    GUIDE_BITS = 10
    MAX_ORDERS = 255

cdef struct Stream:
    uint64_t a, b, c, d

cdef struct Row:
    uint32_t resid
    uint32_t time
    float phase
    float weight

cdef struct Pixel:
    uint32_t resid
    double sigma, threshold, constant, linear, quadratic, saturation
    double origin, step  # the lowest energy in its tables, and the width of their bins

cdef struct Physics:
    double dead_time, pileup_time, tail_fraction, tail_length, floor_fraction
    double noise_energy, burst_share, burst_length, burst_low, burst_high

# A light curve, linear between its knots, with its integral up to each.
cdef struct Curve:
    const double* time
    const double* factor
    const double* integral
    Py_ssize_t knots

# One Poisson process on a pixel, with its next events drawn ahead in a tight loop.
cdef struct Arrivals:
    const double* energies
    Py_ssize_t orders
    double gap  # the mean time between events
    # 31 random bits choose the first order whose bound they are under; after the orders comes the
    # noise of a hot pixel. The guide says where to begin looking, and is nearly always right.
    uint32_t bound[MAX_ORDERS + 1]
    uint8_t guide[1 << GUIDE_BITS]
    double wait[BATCH]
    double energy[BATCH]
    double noise[BATCH]
    uint8_t order[BATCH]

# What a pixel has coming besides its steady light: a photon of the light curve, or a cosmic ray.
cdef struct Extras:
    Arrivals varying
    double photon, hit
    Py_ssize_t index, knot, burst

cdef struct Job:
    Physics physics
    Curve curve
    const double* bursts
    Py_ssize_t burst_count
    double start, stop
    const Pixel* pixel
    # Each order's width over the pixel's. Orders from `first_table` on have a cumulative table.
    const double* widths
    const float* tables
    Py_ssize_t first_table, bins
    # If the spectrum changes: each knot's state, and the chance to keep a photon by (state, order).
    const int* state
    const float* chance
    # The first stream serves every event; the second serves what is rare.
    Stream bulk, stream

cdef double NORMAL_EDGE[LAYERS + 1]
cdef double NORMAL_HEIGHT[LAYERS + 1]
cdef double EXPONENTIAL_EDGE[LAYERS + 1]
cdef double EXPONENTIAL_HEIGHT[LAYERS + 1]

ROW = np.dtype([("resID", "u4"), ("time", "u4"), ("wavelength", "f4"), ("weight", "f4")])
_PIXEL_VALUES = "sigma threshold constant linear quadratic saturation origin step".split()
PIXEL = np.dtype([("resid", "u4"), *((name, "f8") for name in _PIXEL_VALUES)], align=True)


cdef void _build_ziggurats() noexcept:
    """Stack layers of equal area under each density; only this base makes them end at its top."""
    cdef double normal_area = 0.0012263246463530852, exponential_area = 0.0009796789906620215
    cdef int i
    NORMAL_EDGE[1], EXPONENTIAL_EDGE[1] = 4.038849846109505, 9.256164544265543
    NORMAL_HEIGHT[1] = exp(-0.5 * NORMAL_EDGE[1] * NORMAL_EDGE[1])
    EXPONENTIAL_HEIGHT[1] = exp(-EXPONENTIAL_EDGE[1])
    NORMAL_EDGE[0] = normal_area / NORMAL_HEIGHT[1]
    EXPONENTIAL_EDGE[0] = exponential_area / EXPONENTIAL_HEIGHT[1]
    for i in range(1, LAYERS - 1):
        NORMAL_HEIGHT[i + 1] = NORMAL_HEIGHT[i] + normal_area / NORMAL_EDGE[i]
        NORMAL_EDGE[i + 1] = sqrt(-2 * log(NORMAL_HEIGHT[i + 1]))
        EXPONENTIAL_HEIGHT[i + 1] = EXPONENTIAL_HEIGHT[i] + exponential_area / EXPONENTIAL_EDGE[i]
        EXPONENTIAL_EDGE[i + 1] = -log(EXPONENTIAL_HEIGHT[i + 1])
    NORMAL_EDGE[<int>LAYERS], EXPONENTIAL_EDGE[<int>LAYERS] = 0, 0
    NORMAL_HEIGHT[<int>LAYERS], EXPONENTIAL_HEIGHT[<int>LAYERS] = 1, 1


_build_ziggurats()


cdef inline uint64_t _mix(uint64_t x) noexcept nogil:
    """The SplitMix64 finaliser: neighbouring numbers become unrelated ones."""
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline Stream _stream(const uint64_t* key, uint32_t resid, double start) noexcept nogil:
    """The random numbers of one pixel from one moment on."""
    cdef uint64_t moment, pixel = resid * 0x9E3779B97F4A7C15ULL
    cdef Stream stream
    memcpy(&moment, &start, 8)
    stream.a = _mix(_mix(key[0] + pixel) + moment)
    stream.b = _mix(_mix(key[1] + pixel + stream.a) + moment)
    stream.c = _mix(_mix(key[2] + pixel + stream.b) + moment)
    stream.d = _mix(_mix(key[3] + pixel + stream.c) + moment) | 1  # never all zero
    return stream


cdef inline uint64_t _bits(Stream* s) noexcept nogil:
    cdef uint64_t total = s.a + s.d, shifted = s.b << 17
    cdef uint64_t result = ((total << 23) | (total >> 41)) + s.a
    s.c ^= s.a
    s.d ^= s.b
    s.b ^= s.c
    s.a ^= s.d
    s.c ^= shifted
    s.d = (s.d << 45) | (s.d >> 19)
    return result


cdef inline double _fraction(uint64_t bits) noexcept nogil:
    return <double><int64_t>(bits >> 11) * 1.1102230246251565e-16


cdef inline double _uniform(Stream* s) noexcept nogil:
    return _fraction(_bits(s))


cdef inline double _between(double low, double high, Stream* s) noexcept nogil:
    return low + (high - low) * _uniform(s)


cdef inline double _exponential(uint64_t bits, Stream* s) noexcept nogil:
    """Turn random bits into an exponential deviate; the stream is seldom needed."""
    cdef uint64_t layer = bits & (LAYERS - 1)
    cdef double x = _fraction(bits) * EXPONENTIAL_EDGE[layer]
    return x if x < EXPONENTIAL_EDGE[layer + 1] else _exponential_rim(x, layer, s)


cdef double _exponential_rim(double x, uint64_t layer, Stream* s) noexcept nogil:
    if layer == 0:
        return EXPONENTIAL_EDGE[1] - log(1 - _uniform(s))
    if _between(EXPONENTIAL_HEIGHT[layer], EXPONENTIAL_HEIGHT[layer + 1], s) < exp(-x):
        return x
    return _exponential(_bits(s), s)


cdef inline double _normal(uint64_t bits, Stream* s) noexcept nogil:
    """Turn the top 33 random bits into a normal deviate, as fine as a float32 phase can show."""
    cdef uint64_t layer = (bits >> 31) & (LAYERS - 1)
    cdef double x = (<int64_t>(bits >> 41) - 4194303.5) * (1 / 4194304.0) * NORMAL_EDGE[layer]
    return x if fabs(x) < NORMAL_EDGE[layer + 1] else _normal_rim(x, layer, s)


cdef double _normal_rim(double x, uint64_t layer, Stream* s) noexcept nogil:
    cdef double excess
    if layer > 0:
        if _between(NORMAL_HEIGHT[layer], NORMAL_HEIGHT[layer + 1], s) < exp(-0.5 * x * x):
            return x
        return _normal(_bits(s), s)
    while True:
        excess = -log(1 - _uniform(s)) / NORMAL_EDGE[1]
        if -2 * log(1 - _uniform(s)) > excess * excess:
            return NORMAL_EDGE[1] + excess if x > 0 else -NORMAL_EDGE[1] - excess


cdef void _aim(
    Arrivals* arrivals, const double* sums, const double* energies, Py_ssize_t orders
) noexcept nogil:
    """Set a process to the running sums of a pixel's rates."""
    cdef Py_ssize_t order, slot = 0
    arrivals.energies, arrivals.orders, arrivals.gap = energies, orders, INFINITY
    if sums[orders] < 1e-200:
        return
    arrivals.gap = 1 / sums[orders]
    for order in range(orders + 1):
        arrivals.bound[order] = <uint32_t>(sums[order] / sums[orders] * 2147483648.0)
        while (<uint64_t>slot << (31 - GUIDE_BITS)) < arrivals.bound[order]:
            arrivals.guide[slot] = order
            slot += 1


cdef double _from_table(const float* sums, Py_ssize_t bins, double fraction) noexcept nogil:
    """Invert a cumulative table, giving a position in bins.

    The density slopes within a bin as its neighbours do, since level bins would widen a line.
    """
    cdef double level = fraction * sums[bins], share, rise, fall, slope = 0, start
    cdef Py_ssize_t low = 0, high = bins, middle
    while high - low > 1:
        middle = (low + high) // 2
        if sums[middle] <= level:
            low = middle
        else:
            high = middle
    share = <double>sums[high] - sums[low]
    if not share > 0:
        return low
    if low > 0 and high < bins:
        rise = 1 - (<double>sums[low] - sums[low - 1]) / share
        fall = (<double>sums[high + 1] - sums[high]) / share - 1
        if rise * fall > 0:
            slope = copysign(min(fabs(rise + fall) / 2, 2 * fabs(rise), 2 * fabs(fall)), rise)
    level, start = (level - sums[low]) / share, 1 - slope / 2
    return low + 2 * level / (start + sqrt(max(start * start + 2 * slope * level, 1e-300)))


cdef void _refill(Arrivals* arrivals, Job* job) noexcept nogil:
    """Draw the next batch of events: the wait before each, its energy, and its readout noise."""
    cdef Stream bulk = job.bulk
    cdef Stream* rare = &job.stream
    cdef double sigma, chance, place, pixel_sigma = job.pixel.sigma, gap = arrivals.gap
    cdef double tail = job.physics.tail_fraction, lossy = tail + job.physics.floor_fraction
    cdef const double* widths = job.widths
    cdef const float* table
    cdef Py_ssize_t i, order, orders = arrivals.orders, first_table = job.first_table
    cdef uint64_t bits, level
    for i in range(BATCH):
        arrivals.wait[i] = gap * _exponential(_bits(&bulk), rare)
        bits = _bits(&bulk)
        level = bits & 0x7FFFFFFFULL
        order = arrivals.guide[level >> (31 - GUIDE_BITS)]
        while level >= arrivals.bound[order]:
            order += 1
        arrivals.order[i] = <uint8_t>order
        if order < first_table:
            sigma = pixel_sigma * widths[order]
            arrivals.energy[i] = arrivals.energies[order]
            arrivals.noise[i] = sigma * _normal(bits, rare)
            if lossy > 0:
                chance = _uniform(rare)
                if chance < tail:
                    sigma *= job.physics.tail_length
                    arrivals.energy[i] -= sigma * _exponential(_bits(rare), rare)
                elif chance < lossy:
                    arrivals.energy[i] *= _uniform(rare)
        elif order < orders:
            table = job.tables + (order - first_table) * (job.bins + 1)
            place = _from_table(table, job.bins, _uniform(rare))
            arrivals.energy[i] = arrivals.energies[order]
            arrivals.noise[i] = job.pixel.origin + place * job.pixel.step - arrivals.energy[i]
        else:
            arrivals.energy[i] = job.pixel.threshold
            arrivals.noise[i] = job.physics.noise_energy * _exponential(_bits(rare), rare)
    job.bulk = bulk


cdef inline Py_ssize_t _advance(Arrivals* arrivals, Py_ssize_t index, Job* job) noexcept nogil:
    """Return the index of the event after this one."""
    if index + 1 < BATCH:
        return index + 1
    _refill(arrivals, job)
    return 0


cdef inline Py_ssize_t _last_not_past(
    const double* values, Py_ssize_t size, double limit, Py_ssize_t index
) noexcept nogil:
    """Gallop, then bisect, so that a faint pixel does not walk through every knot of a curve."""
    cdef Py_ssize_t step = 1
    while index + step < size and values[index + step] <= limit:
        index += step
        step *= 2
    while step > 1:
        step >>= 1
        if index + step < size and values[index + step] <= limit:
            index += step
    return index


cdef inline double _slope(const Curve* curve, Py_ssize_t knot) noexcept nogil:
    return (curve.factor[knot + 1] - curve.factor[knot]) / (curve.time[knot + 1] - curve.time[knot])


cdef void _await_candidate(Extras* extras, Job* job, double now) noexcept nogil:
    """Find the time by which the light curve's integral has grown by the next wait."""
    cdef const Curve* curve = &job.curve
    cdef Py_ssize_t knot = _last_not_past(curve.time, curve.knots, now, extras.knot)
    cdef double lag, area, root, factor
    extras.photon = INFINITY
    if knot == curve.knots - 1:
        return
    extras.index = _advance(&extras.varying, extras.index, job)
    lag = now - curve.time[knot]
    area = curve.integral[knot] + lag * (curve.factor[knot] + 0.5 * _slope(curve, knot) * lag)
    area += extras.varying.wait[extras.index]
    knot = _last_not_past(curve.integral, curve.knots, area, knot)
    if knot == curve.knots - 1:
        return
    area -= curve.integral[knot]
    factor = curve.factor[knot]
    root = factor + sqrt(max(0.0, factor * factor + 2 * _slope(curve, knot) * area))
    extras.photon = max(now, curve.time[knot] + (2 * area / root if root > 0 else 0))
    extras.knot = knot


cdef void _await_photon(Extras* extras, Job* job, double now) noexcept nogil:
    """Find the next photon of the light curve that the spectrum of its moment keeps."""
    cdef const float* chance
    _await_candidate(extras, job, now)
    while job.chance != NULL and extras.photon < job.stop:
        chance = job.chance + job.state[extras.knot] * (extras.varying.orders + 1)
        if _uniform(&job.stream) < chance[extras.varying.order[extras.index]]:
            return
        _await_candidate(extras, job, extras.photon)


cdef void _await_hit(Extras* extras, Job* job, double now) noexcept nogil:
    while extras.burst < job.burst_count:
        extras.burst += 1
        if _uniform(&job.stream) < job.physics.burst_share:
            extras.hit = job.bursts[extras.burst - 1]
            extras.hit += job.physics.burst_length * _uniform(&job.stream)
            if extras.hit >= now:
                return
    extras.hit = INFINITY


cdef double _skip_extras(Extras* extras, Job* job, double now) noexcept nogil:
    """Pass over the extra events before `now`, and return the time of the next."""
    if extras.photon < now:
        _await_photon(extras, job, now)
    if extras.hit < now:
        _await_hit(extras, job, now)
    return min(extras.photon, extras.hit)


cdef double _take_extra(Extras* extras, Job* job) noexcept nogil:
    """Return the energy of the next extra event, and await the one after it."""
    cdef double energy
    if extras.photon < extras.hit:
        energy = extras.varying.energy[extras.index]
        _await_photon(extras, job, extras.photon)
    else:
        energy = _between(job.physics.burst_low, job.physics.burst_high, &job.stream)
        _await_hit(extras, job, extras.hit)
    return energy


cdef Py_ssize_t _draw_pixel(
    Row* rows, Py_ssize_t room, Job* job, Arrivals* steady, Extras* extras
) noexcept nogil:
    """Fill rows with one pixel's triggers; return how many, or -1 if they do not fit."""
    cdef Pixel pixel = job.pixel[0]
    cdef double pileup_time = job.physics.pileup_time, dead_time = job.physics.dead_time
    cdef double time, energy, photon = INFINITY, extra, stop = job.stop
    cdef Py_ssize_t index = BATCH, count = 0
    if steady.gap < INFINITY:
        index = _advance(steady, index, job)
        photon = job.start + steady.wait[index]
    extras.index, extras.knot, extras.burst, extras.hit = BATCH, 0, 0, -INFINITY
    extras.photon = -INFINITY if job.curve.knots and extras.varying.gap < INFINITY else INFINITY
    extra = _skip_extras(extras, job, job.start)

    while photon < stop or extra < stop:
        # A pulse has the noise of one reading, however many photons pile up in it.
        if photon < extra:
            time, energy = photon, steady.noise[index]
        else:
            time = extra
            energy = extras.varying.noise[extras.index] if extras.photon < extras.hit else 0
        while True:
            if photon < extra:
                energy += steady.energy[index]
                index = _advance(steady, index, job)
                photon += steady.wait[index]
            else:
                energy += _take_extra(extras, job)
                extra = min(extras.photon, extras.hit)
            if not (photon < time + pileup_time or extra < time + pileup_time):
                break
        if energy < pixel.threshold:
            continue
        if count == room:
            return -1
        energy = min(energy, pixel.saturation)
        rows[count].resid = pixel.resid
        rows[count].time = <uint32_t><int64_t>time
        rows[count].phase = <float>(
            pixel.constant + energy * (pixel.linear + energy * pixel.quadratic)
        )
        rows[count].weight = 1
        count += 1
        # Arrivals have no memory, so those in the dead time need not be drawn one by one.
        if photon < time + dead_time:
            index = _advance(steady, index, job)
            photon = time + dead_time + steady.wait[index]
        if extra < time + dead_time:
            extra = _skip_extras(extras, job, time + dead_time)
    return count


def _running_sums(rates, pixels, columns):
    rates = np.asarray(rates, dtype=float)
    if rates.shape != (pixels, columns) or not np.all((rates >= 0) & (rates < 1e300)):
        raise ValueError("rates must be finite and not negative, for each order and the noise")
    return np.ascontiguousarray(np.cumsum(rates, axis=1))


cdef double _brightest(const Curve* curve, double start) noexcept nogil:
    """Return a curve's greatest factor, or -1 if it begins late, descends or is not finite."""
    cdef Py_ssize_t i, before
    cdef double greatest = 0
    for i in range(curve.knots):
        before = max(i - 1, 0)
        if not (
            0 <= curve.factor[i] < INFINITY
            and 0 <= curve.time[before] <= curve.time[i] < INFINITY
            and 0 <= curve.integral[before] <= curve.integral[i] < INFINITY
            and (curve.time[before] < curve.time[i] or curve.integral[before] == curve.integral[i])
        ):
            return -1
        greatest = max(greatest, curve.factor[i])
    return greatest if curve.time[0] <= start else -1


def draw_triggers(
    Row[::1] rows,
    const uint64_t[::1] key,
    const Pixel[::1] pixels,
    const double[:, ::1] energy,
    steady,
    varying,
    const double[:, ::1] curve,
    const double[::1] bursts,
    Physics physics,
    double start,
    double stop,
    const double[:, ::1] width=None,
    const float[:, :, ::1] tables=None,
    const int[::1] state=None,
    const float[:, :, ::1] chance=None,
):
    """Fill `rows` with triggers, by pixel and then time; return how many, or -1 if they overflow.

    `energy` is shaped (pixel, order). The rates `steady` and `varying` have one more column, for
    noise triggers. `varying` is multiplied by the light curve; without a curve it is not used.
    `bursts` are the times at which bursts begin, and `physics` is a dict. `width` multiplies each
    order's σ. The last orders take their measured energies from `tables`, which are cumulative and
    shaped (pixel, some orders, bin edge). A varying photon is kept with chance[pixel, state, order],
    if that is given, with the `state` of the curve's knot before it.
    """
    cdef Py_ssize_t count = pixels.shape[0], orders = energy.shape[1]
    if key.shape[0] != 8 or energy.shape[0] != count or not 0 < orders <= MAX_ORDERS:
        raise ValueError("key needs eight words, and energy up to 255 orders for each pixel")
    if not 0 <= start <= stop <= 4294967296.0:
        raise ValueError("start and stop must lie within the 32-bit clock")
    if not all(0 <= value < 1e9 for value in (<object>physics).values()):
        raise ValueError("physics must be finite and not negative")
    if not np.all(np.isfinite(bursts)):
        raise ValueError("bursts must be finite")
    if width is None:
        width = np.ones((count, orders))
    if tables is None:
        tables = np.zeros((count, 0, 2), np.float32)
    if width.shape[0] != count or width.shape[1] != orders:
        raise ValueError("width must be shaped like energy")
    if tables.shape[0] != count or tables.shape[1] > orders or tables.shape[2] < 2:
        raise ValueError("tables must have a row for each pixel, and a bin or more")
    cdef const double[:, ::1] steady_sums = _running_sums(steady, count, orders + 1)
    cdef const double[:, ::1] varying_sums = _running_sums(varying, count, orders + 1)

    cdef Job job
    job.physics, job.start, job.stop = physics, start, stop
    job.bursts, job.burst_count = &bursts[0] if bursts.shape[0] else NULL, bursts.shape[0]
    job.first_table, job.bins = orders - tables.shape[1], tables.shape[2] - 1
    job.curve = Curve(NULL, NULL, NULL, 0)
    cdef double brightest = 0
    if curve is not None:
        if curve.shape[0] != 3 or curve.shape[1] < 2:
            raise ValueError("curve must hold the time, factor and integral of two or more knots")
        job.curve = Curve(&curve[0, 0], &curve[1, 0], &curve[2, 0], curve.shape[1])
        with nogil:
            brightest = _brightest(&job.curve, start)
        if brightest < 0:
            raise ValueError("curve must be finite, begin by the start, and ascend")
    if chance is not None:
        if curve is None or state is None or state.shape[0] != curve.shape[1]:
            raise ValueError("chance needs a state for each knot of a curve")
        if not 0 <= np.min(state) <= np.max(state) < chance.shape[1]:
            raise ValueError("chance must hold every state")
        if chance.shape[0] != count or chance.shape[2] != orders + 1:
            raise ValueError("chance must have the pixels and the columns of the rates")
        job.state = &state[0]
    # At far higher rates the waits would vanish in rounding, and time would stand still.
    if max(np.max(steady_sums, initial=0), brightest * np.max(varying_sums, initial=0)) > 1e4:
        raise ValueError("rates must stay under 1e4 a microsecond")

    cdef Row* first = &rows[0] if rows.shape[0] else NULL
    cdef Py_ssize_t i, drawn = 0, filled = 0
    cdef Arrivals arrivals
    cdef Extras extras
    with nogil:
        for i in range(count):
            job.pixel, job.widths = &pixels[i], &width[i, 0]
            job.tables = &tables[i, 0, 0] if tables.shape[1] else NULL
            job.chance = &chance[i, 0, 0] if chance is not None else NULL
            job.bulk = _stream(&key[0], pixels[i].resid, start)
            job.stream = _stream(&key[4], pixels[i].resid, start)
            _aim(&arrivals, &steady_sums[i, 0], &energy[i, 0], orders)
            _aim(&extras.varying, &varying_sums[i, 0], &energy[i, 0], orders)
            drawn = _draw_pixel(first + filled, rows.shape[0] - filled, &job, &arrivals, &extras)
            if drawn < 0:
                break
            filled += drawn
    return -1 if drawn < 0 else filled
