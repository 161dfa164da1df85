# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The checksum of HDF5's Fletcher-32 filter, for chunks that bypass HDF5's filters."""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from momos._ext.vectors cimport wide

cdef enum:
    MODULUS = 65535
    # Sums side by side, which compilers keep in vector registers.
    LANES = 32
    # The most rows of lanes whose second sums fit 32 bits.
    ROWS = 360


cdef wide _sum_lanes(const uint8_t* at, Py_ssize_t rows, uint32_t* first, uint32_t* second) noexcept nogil:
    cdef uint32_t sums[LANES]
    cdef uint32_t sums_of_sums[LANES]
    cdef Py_ssize_t row, lane
    for lane in range(LANES):
        sums[lane] = sums_of_sums[lane] = 0
    for row in range(rows):
        for lane in range(LANES):
            sums[lane] += <uint16_t> (at[2 * lane] << 8 | at[2 * lane + 1])
            sums_of_sums[lane] += sums[lane]
        at += 2 * LANES
    for lane in range(LANES):
        first[lane], second[lane] = sums[lane], sums_of_sums[lane]


def fletcher32(const uint8_t[::1] data not None):
    """Return the checksum of some bytes, taken as big-endian words of 16 bits."""
    cdef Py_ssize_t size = data.shape[0], done = 0, rows, lane
    cdef const uint8_t* at = &data[0]
    cdef uint64_t first = 0, second = 0, any_set = 0
    cdef uint32_t sums[LANES]
    cdef uint32_t sums_of_sums[LANES]
    with nogil:
        while size - done >= 2 * LANES:
            rows = min(<Py_ssize_t> ROWS, (size - done) // (2 * LANES))
            _sum_lanes(at, rows, sums, sums_of_sums)
            at += 2 * LANES * rows
            second += first * rows * LANES
            for lane in range(LANES):
                first += sums[lane]
                second += <uint64_t> sums_of_sums[lane] * LANES - <uint64_t> sums[lane] * lane
            any_set |= first
            first, second = first % MODULUS, second % MODULUS
            done += 2 * LANES * rows
        while done < size:
            first += <uint32_t> at[0] << 8 | (at[1] if done + 1 < size else 0)
            second += first
            at += 2
            done += 2
    if not any_set | first:
        return 0
    # HDF5 folds its carries back in, so that a multiple of the modulus is all ones.
    return (second % MODULUS or MODULUS) << 16 | (first % MODULUS or MODULUS)
