# Arithmetic in loops that compilers turn into vector instructions.
# Sums are made in a fixed order and nothing is fused, so every processor gives the same bits.

cimport cython
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    #define MOMOS_WIDE __attribute__((target_clones("avx2", "default"), flatten))
    #else
    #define MOMOS_WIDE
    #endif
    #if defined(__GNUC__)
    typedef double momos_lanes __attribute__((vector_size(32), aligned(8), may_alias));
    #endif
    static inline double momos_dot(const double* a, const double* b, int size) {
        double total = 0;
        int i = 0;
    #if defined(__GNUC__)
        momos_lanes even = {0}, odd = {0};
        for (; i + 8 <= size; i += 8) {
            even += *(const momos_lanes*) (a + i) * *(const momos_lanes*) (b + i);
            odd += *(const momos_lanes*) (a + i + 4) * *(const momos_lanes*) (b + i + 4);
        }
        even += odd;
        total = (even[0] + even[2]) + (even[1] + even[3]);
    #endif
        for (; i < size; i++) total += a[i] * b[i];
        return total;
    }
    """
    # A function of this type is built twice, with all it calls. The loader picks AVX2 if it can.
    ctypedef void wide "MOMOS_WIDE void"
    # A compiler may not reorder a sum by itself, so this one is written in lanes.
    double dot "momos_dot"(const double* a, const double* b, int size) noexcept nogil


cdef inline void add_scaled(double* out, const double* values, double factor, int size) noexcept nogil:
    cdef int i
    for i in range(size):
        out[i] += factor * values[i]


cdef inline void multiply(double* out, const double* a, const double* b, int size) noexcept nogil:
    cdef int i
    for i in range(size):
        out[i] = a[i] * b[i]


cdef inline double at_least(double value, double least) noexcept nogil:
    """Do as `fmax`, which drops a NaN too, but without a call."""
    return value if value > least else least


cdef inline double at_most(double value, double most) noexcept nogil:
    return value if value < most else most


cdef inline uint64_t bits_of(double value) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &value, 8)
    return bits


cdef inline double from_bits(uint64_t bits) noexcept nogil:
    cdef double value
    memcpy(&value, &bits, 8)
    return value


cdef inline double exponential(double x) noexcept nogil:
    """Return exp(x) to 14 digits, for x held to ±600: a power of two times a Taylor series."""
    x = at_most(at_least(x, -600), 600)
    # Adding 1.5 × 2⁵² rounds to a whole number, and leaves it in the low bits.
    cdef double shifted = x * 1.4426950408889634 + 6755399441055744.0
    cdef double r = x - (shifted - 6755399441055744.0) * 0.6931471805599453
    cdef double r2 = r * r, r4 = r2 * r2
    cdef double series = (
        (1 + r) + r2 * (1 / 2.0 + r * (1 / 6.0))
        + r4 * ((1 / 24.0 + r * (1 / 120.0)) + r2 * (1 / 720.0 + r * (1 / 5040.0)))
        + r4 * r4 * ((1 / 40320.0 + r * (1 / 362880.0)) + r2 * (1 / 3628800.0 + r * (1 / 39916800.0)))
    )
    return series * from_bits((bits_of(shifted) + 1023) << 52)


@cython.cdivision(True)
cdef inline double logarithm(double x) noexcept nogil:
    """Return log(x) to 14 digits, for a positive normal x: its exponent, and a series for atanh."""
    # The exponent is rounded so that the rest lies between the root of a half and that of two.
    cdef uint64_t power = (bits_of(x) + (bits_of(1) - bits_of(0.7071067811865476))) >> 52
    cdef double rest = from_bits(bits_of(x) - (power << 52) + bits_of(1))
    cdef double s = (rest - 1) / (rest + 1), s2 = s * s, s4 = s2 * s2
    cdef double series = (
        (1 + s2 * (1 / 3.0)) + s4 * (1 / 5.0 + s2 * (1 / 7.0))
        + s4 * s4 * ((1 / 9.0 + s2 * (1 / 11.0)) + s4 * (1 / 13.0 + s2 * (1 / 15.0) + s4 * (1 / 17.0)))
    )
    cdef double whole = from_bits(power | bits_of(4503599627370496.0)) - (4503599627370496.0 + 1023)
    return whole * 0.6931471805599453 + 2 * s * series


cdef inline double normal_density(double z) noexcept nogil:
    return 0.3989422804014327 * exponential(-0.5 * z * z)


@cython.cdivision(True)
cdef inline double mills_ratio(double z) noexcept nogil:
    """Return the normal distribution's share beyond |z| over its density there, to 11 digits.

    The polynomial interpolates the ratio over t at the 16 Chebyshev points of t = 4 / (4 + |z|).
    """
    cdef double t = 4 / (4 + at_least(z, -z)), x = 2 * t - 1, x2 = x * x, x4 = x2 * x2
    cdef double low = (0.4733047658257328 + 0.3809427277031783 * x)
    cdef double high = (8.343067229077405e-05 + 0.00014465628554916066 * x)
    low += x2 * (0.24260238889523947 + 0.11688524098419514 * x)
    high += x2 * (-8.91749060372149e-07 + -2.166936513958717e-05 * x)
    low += x4 * (
        (0.03784793676943227 + 0.004725107751485047 * x)
        + x2 * (-0.002180542347004266 + -0.0010219237212467647 * x)
    )
    high += x4 * (
        (3.075447807532328e-08 + 3.268463387939846e-06 * x)
        + x2 * (-5.016431714466307e-08 + -3.3944525057449937e-07 * x)
    )
    return t * (low + x4 * x4 * high)


cdef inline double normal_below(double z, double density) noexcept nogil:
    """Return the normal distribution's share under z, given its `normal_density` there."""
    cdef double beyond = density * mills_ratio(z)
    return 1 - beyond if z > 0 else beyond
