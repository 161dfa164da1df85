# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Count the rows of a photon table by pixel, pulse height and time.

Rows come as an (n, 4) uint32 view of resID, time, phase and weight. Sizes are checked at the
door, and every index made from a row's values is checked where it is made.
"""

cimport cython
from libc.stdint cimport int8_t, int32_t, int64_t, uint16_t, uint32_t

from momos._ext.vectors cimport wide

import numpy as np

cdef struct Row:
    uint32_t resid
    uint32_t time
    float phase
    float weight

cdef enum:
    UNKNOWN = -1
    UNSELECTED = -2
    MAX_PIXELS = 16777216
    MAX_HITS = 65535
    MAX_SPAN = 1048576
    BATCH = 1024
    SHORT_BATCH = 256
    # The bits of a float32 that is 1.
    ONE = 0x3F800000

cdef struct Notes:
    Py_ssize_t unknown, weighted
    uint32_t first, last


cdef const Row* _as_rows(const uint32_t[:, ::1] rows) except? NULL:
    if rows.shape[1] != 4:
        raise ValueError("rows must have four columns")
    return <const Row*> &rows[0, 0]


cdef int _check_length(const uint32_t[:, ::1] rows, const int32_t[::1] pixels) except -1:
    if pixels.shape[0] != rows.shape[0]:
        raise ValueError("there must be one pixel index for each row")
    return 0


cdef wide _note_rows(const uint32_t* words, Py_ssize_t size, uint32_t* resids, Notes* notes) noexcept nogil:
    """Copy out the resIDs of at most 2³² rows, and add their weights and times to the notes."""
    cdef uint32_t weighted = 0, first = notes.first, last = notes.last
    cdef Py_ssize_t i
    for i in range(size):
        resids[i] = words[4 * i]
        first, last = min(first, words[4 * i + 1]), max(last, words[4 * i + 1])
        weighted += words[4 * i + 3] != <uint32_t> ONE
    notes.weighted += weighted
    notes.first, notes.last = first, last


cdef wide _are_equal(const uint32_t* values, Py_ssize_t size, bint* equal) noexcept nogil:
    cdef uint32_t differences = 0
    cdef Py_ssize_t i
    for i in range(size):
        differences |= values[i] ^ values[0]
    equal[0] = differences == 0


@cython.final
cdef class PixelIndex:
    """Finds the place of a resID in an array: directly if resIDs are close, else by hashing."""

    cdef uint32_t[::1] keys
    cdef int32_t[::1] places
    cdef uint32_t lowest, span, mask
    cdef int shift

    def __cinit__(self, const uint32_t[::1] resids not None):
        cdef Py_ssize_t place
        cdef uint32_t slot
        if not 0 < resids.shape[0] <= MAX_PIXELS:
            raise ValueError(f"there must be from 1 to {<int> MAX_PIXELS} resIDs")
        lowest, highest = int(np.min(resids)), int(np.max(resids))
        if highest - lowest < MAX_SPAN:
            # The slot after the last takes every resID outside the span.
            self.lowest, self.span = lowest, highest - lowest + 1
            slots = self.span + 1
        else:
            # At most a quarter full, so that a search is short and always ends.
            bits = int(resids.shape[0]).bit_length() + 2
            slots = 1 << bits
            self.shift, self.mask = 32 - bits, slots - 1
        self.keys = np.zeros(slots, np.uint32)
        self.places = np.full(slots, UNKNOWN, np.int32)
        for place in range(resids.shape[0]):
            slot = self._slot(resids[place])
            if self.places[slot] != UNKNOWN:
                raise ValueError(f"resID {resids[place]} is given twice")
            self.keys[slot] = resids[place]
            self.places[slot] = <int32_t> place

    cdef inline uint32_t _slot(self, uint32_t resid) noexcept nogil:
        cdef uint32_t slot = resid - self.lowest
        if self.span:
            return min(slot, self.span)
        slot = <uint32_t> (resid * 2654435769U) >> self.shift
        while self.keys[slot] != resid and self.places[slot] != UNKNOWN:
            slot = (slot + 1) & self.mask
        return slot

    def locate(self, const uint32_t[:, ::1] rows not None):
        """Return each row's pixel, or -1, and (unknown rows, weighted rows, first time, last)."""
        _as_rows(rows)
        found = np.empty(rows.shape[0], np.int32)
        cdef int32_t[::1] pixels = found
        cdef const int32_t* places = &self.places[0]
        cdef Py_ssize_t i, batch, size
        cdef Notes notes = Notes(0, 0, 0xFFFFFFFFU, 0)
        cdef uint32_t resids[BATCH]
        cdef int32_t pixel
        cdef int32_t* out
        cdef bint one_pixel
        with nogil:
            for batch in range((rows.shape[0] + BATCH - 1) // BATCH):
                size, out = min(<Py_ssize_t> BATCH, rows.shape[0] - batch * BATCH), &pixels[batch * BATCH]
                _note_rows(&rows[batch * BATCH, 0], size, resids, &notes)
                _are_equal(resids, size, &one_pixel)
                if one_pixel:
                    pixel = places[self._slot(resids[0])]
                    for i in range(size):
                        out[i] = pixel
                else:
                    for i in range(size):
                        out[i] = places[self._slot(resids[i])]
                for i in range(size):
                    notes.unknown += out[i] < 0
        return found, (notes.unknown, notes.weighted, notes.first, notes.last)


def select_times(
    const uint32_t[:, ::1] rows not None,
    int32_t[::1] pixels not None,
    const int64_t[::1] limits not None,
):
    """Give a negative pixel to rows outside the intervals [limits[0], limits[1]), [limits[2], ...

    The limits ascend.
    """
    cdef const Row* row = _as_rows(rows)
    cdef Py_ssize_t i, low, high, middle, passed = 0, size = limits.shape[0]
    cdef int64_t time, since = 0, until = 0
    _check_length(rows, pixels)
    with nogil:
        for i in range(rows.shape[0]):
            time = row[i].time
            if not since <= time < until:
                low, high = 0, size
                while low < high:
                    middle = (low + high) // 2
                    if limits[middle] <= time:
                        low = middle + 1
                    else:
                        high = middle
                passed = low
                since = limits[passed - 1] if passed > 0 else 0
                until = limits[passed] if passed < size else 0x100000000LL
            if passed % 2 == 0:
                pixels[i] = UNSELECTED


def add_heights(
    const uint32_t[:, ::1] rows not None,
    const int32_t[::1] pixels not None,
    const int32_t[::1] height_bins not None,
    int64_t[:, ::1] counts not None,
    int64_t[:, ::1] strays not None,
    int64_t amount,
):
    """Add `amount` to counts[pixel, bin] for each row that has a pixel.

    Heights off the grid go to strays[pixel, 0], and those that are not finite to strays[pixel, 1].
    """
    cdef Py_ssize_t i, column, bins = counts.shape[1], size = counts.shape[0]
    cdef Py_ssize_t batch, filled
    cdef int64_t* cells[BATCH]
    _check_length(rows, pixels)
    if strays.shape[0] != size or strays.shape[1] != 2:
        raise ValueError("strays must have two columns for each pixel")
    _check_length(rows, height_bins)
    with nogil:
        for batch in range((rows.shape[0] + BATCH - 1) // BATCH):
            filled = 0
            for i in range(batch * BATCH, min((batch + 1) * BATCH, rows.shape[0])):
                if 0 <= pixels[i] < size:
                    column = height_bins[i]
                    if 0 <= column < bins:
                        cells[filled] = &counts[pixels[i], column]
                    else:
                        cells[filled] = &strays[pixels[i], 1 if column > bins else 0]
                    filled += 1
            # Rows in time order all miss the cache. In so short a loop the misses overlap.
            for i in range(filled):
                cells[i][0] += amount


def add_series(
    const uint32_t[:, ::1] rows not None,
    const int32_t[::1] pixels not None,
    const int32_t[::1] height_bins not None,
    const int8_t[:, ::1] classes not None,
    const int64_t[::1] edges not None,
    uint32_t[:, :, :, ::1] series not None,
    int32_t amount,
):
    """Add `amount` to series[time, fiber, class, pixel], where class is classes[pixel, bin].

    The edges ascend. The search is quickest if all but the outermost are evenly spaced.
    """
    cdef const Row* row = _as_rows(rows)
    cdef Py_ssize_t batch, filled
    cdef uint32_t* cells[BATCH]
    cdef Py_ssize_t i, column, moment, times = series.shape[0], bins = classes.shape[1]
    cdef int32_t pixel, kind, width = <int32_t> series.shape[3]
    cdef int64_t time
    cdef double guess, origin = 0, rate = 0
    _check_length(rows, pixels)
    if times < 1 or edges.shape[0] != times + 1:
        raise ValueError("there must be one more edge than there are time bins")
    if not classes.shape[0] == series.shape[1] * series.shape[3] <= MAX_PIXELS:
        raise ValueError("classes and series must hold the same pixels")
    _check_length(rows, height_bins)
    if times > 2 and edges[times - 1] > edges[1]:
        origin = <double> edges[1]
        rate = (times - 2) / (<double> edges[times - 1] - origin)
    with nogil:
        for batch in range((rows.shape[0] + BATCH - 1) // BATCH):
            filled = 0
            for i in range(batch * BATCH, min((batch + 1) * BATCH, rows.shape[0])):
                pixel, time = pixels[i], row[i].time
                if not (0 <= pixel < classes.shape[0] and edges[0] <= time < edges[times]):
                    continue
                column = height_bins[i]
                kind = classes[pixel, column] if 0 <= column < bins else -1
                if not 0 <= kind < series.shape[2]:
                    continue
                guess = 1 + (time - origin) * rate
                moment = <Py_ssize_t> min(guess, times - 1.0) if guess > 0 else 0
                while time < edges[moment]:
                    moment -= 1
                while time >= edges[moment + 1]:
                    moment += 1
                cells[filled] = &series[moment, pixel // width, kind, pixel % width]
                filled += 1
            for i in range(filled):
                cells[i][0] += <uint32_t> amount


def add_hits(
    const uint32_t[:, ::1] rows not None,
    const int32_t[::1] pixels not None,
    Py_ssize_t pixel_count,
    int shift,
    uint16_t[::1] hits not None,
):
    """Count the pixels that fire in each slot of 2**shift microseconds, up to 65535.

    A pixel that fires again in the slot of its last row is not counted again.
    """
    cdef const Row* row = _as_rows(rows)
    cdef Py_ssize_t i
    cdef int32_t pixel
    cdef uint32_t slot
    cdef uint16_t seen
    _check_length(rows, pixels)
    if not (1 <= shift <= 31 and 0 < pixel_count <= MAX_PIXELS):
        raise ValueError("the shift or the number of pixels is out of range")
    cdef uint32_t[::1] latest = np.full(pixel_count, 0xFFFFFFFFU, np.uint32)
    with nogil:
        for i in range(rows.shape[0]):
            pixel, slot = pixels[i], row[i].time >> shift
            if 0 <= pixel < pixel_count and <Py_ssize_t> slot < hits.shape[0]:
                seen = hits[slot]
                hits[slot] = seen + ((latest[pixel] != slot) & (seen < MAX_HITS))
                latest[pixel] = slot


def add_activity(
    const uint32_t[:, ::1] rows not None,
    const int32_t[::1] pixels not None,
    const int32_t[::1] fibers not None,
    int64_t origin,
    int64_t ticks,
    int slice_shift,
    int slot_shift,
    uint32_t[:, ::1] cells not None,
    uint32_t[:, ::1] pulse not None,
    int32_t amount,
):
    """Add `amount` to cells[slice, pixel] and pulse[slot, fibers[pixel]] for rows before `ticks`.

    A row's slice and slot are its time plus `origin`, shifted right.
    """
    cdef const Row* row = _as_rows(rows)
    cdef Py_ssize_t i, size = cells.shape[1], width = pulse.shape[1]
    cdef int64_t time, pixel
    _check_length(rows, pixels)
    if not (0 <= origin < 2**62 and 0 < ticks < 2**62 and 0 <= slot_shift <= slice_shift < 63):
        raise ValueError("the clock is out of range")
    time = origin + ticks - 1
    if time >> slice_shift >= cells.shape[0] or time >> slot_shift >= pulse.shape[0]:
        raise ValueError("the counters do not reach the end of the clock")
    if not 0 < size == fibers.shape[0] or not 0 <= np.min(fibers) <= np.max(fibers) < width:
        raise ValueError("each pixel must have a fiber")
    cdef int slots_in_slice = slice_shift - slot_shift
    cdef uint32_t* cell = &cells[0, 0]
    cdef uint32_t* slot = &pulse[0, 0]
    cdef const int32_t* fiber = &fibers[0]
    cdef const int32_t* found = &pixels[0]
    with nogil:
        for i in range(rows.shape[0]):
            pixel, time = found[i], row[i].time
            if 0 <= pixel < size and time < ticks:
                time = (time + origin) >> slot_shift
                slot[time * width + fiber[pixel] if width > 1 else time] += <uint32_t> amount
                cell[(time >> slots_in_slice) * size + pixel] += <uint32_t> amount


cdef inline uint32_t _hash(const Row* row) noexcept nogil:
    return (row.time + 40503U * row.resid) * 2654435769U


cdef wide _least_hash(const Row* rows, Py_ssize_t size, uint32_t* found) noexcept nogil:
    cdef uint32_t least = 0xFFFFFFFFU
    cdef Py_ssize_t i
    for i in range(size):
        least = min(least, _hash(&rows[i]))
    found[0] = least


def sample_rows(const uint32_t[:, ::1] rows not None, double share):
    """Return the places of about this share of the rows, chosen by a hash of resID and time."""
    cdef const Row* row = _as_rows(rows)
    cdef Py_ssize_t i, batch, stop, taken = 0
    cdef uint32_t least, limit = <uint32_t> (min(share, 1.0) * 0xFFFFFFFFU) if share > 0 else 0
    found = np.empty(rows.shape[0], np.intp)
    cdef Py_ssize_t[::1] places = found
    with nogil:
        for batch in range((rows.shape[0] + SHORT_BATCH - 1) // SHORT_BATCH):
            stop = min((batch + 1) * SHORT_BATCH, rows.shape[0])
            _least_hash(row + batch * SHORT_BATCH, stop - batch * SHORT_BATCH, &least)
            if least <= limit:
                for i in range(batch * SHORT_BATCH, stop):
                    if _hash(&row[i]) <= limit:
                        places[taken] = i
                        taken += 1
    return found[:taken]


def select_pixel_times(
    const uint32_t[:, ::1] rows not None,
    int32_t[::1] pixels not None,
    Py_ssize_t pixel_count,
    int shift,
    const int64_t[::1] limits not None,
):
    """Do as `select_times`, with each row's time raised by its pixel << `shift`."""
    cdef const Row* row = _as_rows(rows)
    cdef Py_ssize_t i, low, high, middle, size = limits.shape[0]
    cdef int64_t key, pixel
    _check_length(rows, pixels)
    if not (32 <= shift <= 40 and 0 < pixel_count < 2**23):
        raise ValueError("the shift or the number of pixels is out of range")
    # For each pixel, the span of keys that its last row fell in, and how many limits precede it.
    cdef int64_t[:, ::1] known = np.zeros((pixel_count, 3), np.int64)
    with nogil:
        for i in range(rows.shape[0]):
            pixel = pixels[i]
            if not 0 <= pixel < pixel_count:
                pixels[i] = UNSELECTED
                continue
            key = (pixel << shift) + row[i].time
            if not known[pixel, 0] <= key < known[pixel, 1]:
                low, high = 0, size
                while low < high:
                    middle = (low + high) // 2
                    if limits[middle] <= key:
                        low = middle + 1
                    else:
                        high = middle
                known[pixel, 0] = limits[low - 1] if low > 0 else 0
                known[pixel, 1] = limits[low] if low < size else 0x7FFFFFFFFFFFFFFFLL
                known[pixel, 2] = low
            if known[pixel, 2] % 2 == 0:
                pixels[i] = UNSELECTED
