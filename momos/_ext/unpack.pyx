# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Unpack the words of the MazinLab readouts into the rows of a photon table.

Rows go into an (n, 4) uint32 view of resID, time, phase and weight. `places` gives the pixel at
each place, -1 where there is none, and -2 where it is flagged. Both readers return the number of
rows, of photons off the map, of photons in flagged pixels, and of rows whose phase is positive.
"""

from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t, uint32_t, uint64_t

cdef packed struct Row:
    uint32_t resid
    uint32_t time
    float phase
    float weight

cdef enum:
    OFF_MAP = -1
    FLAGGED = -2
    BOARDS = 256

cdef uint64_t FILLER = 0x7FFFFFFFFFFFFFFFULL
cdef uint64_t CLOCK_MASK = 0xFFFFFFFFFULL


cdef Row* _room_for(uint32_t[:, ::1] rows, Py_ssize_t photons, int64_t length) except? NULL:
    if rows.shape[1] != 4 or rows.shape[0] < photons:
        raise ValueError("rows must have four columns, and a row for each word")
    if not 0 <= length <= 0x100000000LL:
        raise ValueError("the span must fit the table's 32-bit clock")
    return <Row*> &rows[0, 0]


cdef inline uint64_t _big_endian(const uint8_t* b) noexcept nogil:
    # Compilers make one instruction of this, and it is right in either byte order.
    return (
        <uint64_t> b[0] << 56 | <uint64_t> b[1] << 48 | <uint64_t> b[2] << 40
        | <uint64_t> b[3] << 32 | <uint64_t> b[4] << 24 | <uint64_t> b[5] << 16
        | <uint64_t> b[6] << 8 | <uint64_t> b[7]
    )


def unpack_gen2(
    const uint8_t[::1] data not None,
    const int64_t[:, ::1] packets not None,
    const int32_t[:, ::1] places not None,
    const uint32_t[::1] resids not None,
    int64_t length,
    tuple scale not None,
    uint8_t[:, ::1] heard not None,
    uint32_t[:, ::1] rows not None,
):
    """Unpack the photons that came from 0 up to `length` microseconds.

    Each row of `packets` holds the index of its header among the words of `data`, the index after
    its last word, its board, and its time. A row's phase is ``a * phase + b * baseline + c`` for
    `scale` (a, b, c). ``heard[board, pixel]`` is set for each row.
    """
    cdef Py_ssize_t p, i, kept = 0, off_map = 0, flagged = 0, positive = 0, end = 0
    cdef Py_ssize_t words = data.shape[0] // 8, pixels = resids.shape[0]
    cdef Row* row = _room_for(rows, words, length)
    cdef const uint8_t* start = &data[0]
    cdef const int32_t* place = &places[0, 0]
    cdef const uint32_t* resid = &resids[0]
    cdef uint64_t word, x, y, width = places.shape[0], height = places.shape[1]
    cdef int64_t tick, time
    cdef int32_t pixel, phase, baseline
    cdef uint8_t* heard_here
    cdef double per_phase, per_baseline, offset
    per_phase, per_baseline, offset = scale
    if packets.shape[1] != 4 or heard.shape[0] != BOARDS or heard.shape[1] != pixels:
        raise ValueError("packets or heard has the wrong shape")
    for p in range(packets.shape[0]):
        if not (end <= packets[p, 0] < packets[p, 1] <= words and 0 <= packets[p, 2] < BOARDS):
            raise ValueError("packets must follow one another inside the data, on boards 0 to 255")
        end = packets[p, 1]
    with nogil:
        for p in range(packets.shape[0]):
            end, tick, heard_here = packets[p, 1], packets[p, 3], &heard[packets[p, 2], 0]
            for i in range(packets[p, 0] + 1, end):
                word = _big_endian(start + 8 * i)
                time = tick + <int64_t> (word >> 35 & 0x1FF)
                if word == FILLER or word == 0 or <uint64_t> time >= <uint64_t> length:
                    continue
                x, y = word >> 54, word >> 44 & 0x3FF
                pixel = place[x * height + y] if x < width and y < height else OFF_MAP
                if not 0 <= pixel < pixels:
                    flagged += pixel == FLAGGED
                    off_map += pixel != FLAGGED
                    continue
                # Threads share this, and only writing makes them fight over it.
                if not heard_here[pixel]:
                    heard_here[pixel] = 1
                phase = <int32_t> ((word >> 17 & 0x3FFFF) ^ 0x20000) - 0x20000
                baseline = <int32_t> ((word & 0x1FFFF) ^ 0x10000) - 0x10000
                row[kept].resid = resid[pixel]
                row[kept].time = <uint32_t> time
                row[kept].phase = <float> (per_phase * phase + per_baseline * baseline + offset)
                row[kept].weight = 1
                positive += phase > 0
                kept += 1
    return kept, off_map, flagged, positive


def unpack_gen3(
    const uint64_t[::1] words not None,
    int64_t earliest,
    int64_t earliest_time,
    const int32_t[::1] places not None,
    const uint32_t[::1] resids not None,
    int64_t length,
    float scale,
    uint32_t[:, ::1] rows not None,
):
    """Unpack the photons that came from 0 up to `length` microseconds.

    The clock read `earliest` at `earliest_time`, and each photon came within a turn after that.
    """
    cdef Py_ssize_t i, kept = 0, off_map = 0, flagged = 0, positive = 0, pixels = resids.shape[0]
    cdef Row* row = _room_for(rows, words.shape[0], length)
    cdef const int32_t* place = &places[0]
    cdef const uint32_t* resid = &resids[0]
    cdef uint64_t word, channel, channels = places.shape[0]
    cdef int64_t time
    cdef int32_t pixel
    cdef int16_t phase
    with nogil:
        for i in range(words.shape[0]):
            word = words[i]
            time = earliest_time + <int64_t> (((word >> 28) - <uint64_t> earliest) & CLOCK_MASK)
            if word == 0 or <uint64_t> time >= <uint64_t> length:
                continue
            channel = word >> 16 & 0xFFF
            pixel = place[channel] if channel < channels else OFF_MAP
            if not 0 <= pixel < pixels:
                flagged += pixel == FLAGGED
                off_map += pixel != FLAGGED
                continue
            phase = <int16_t> word
            row[kept].resid = resid[pixel]
            row[kept].time = <uint32_t> time
            row[kept].phase = scale * phase
            row[kept].weight = 1
            positive += phase > 0
            kept += 1
    return kept, off_map, flagged, positive
