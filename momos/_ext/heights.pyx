# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Take each row of a photon table from its pulse height, pixel and time to a bin of height.

Rows come as an (n, 4) uint32 view of resID, time, phase and weight. A row whose pixel is out of
range is binned as it stands.
"""

cimport cython
from libc.float cimport FLT_MAX
from libc.math cimport fabsf
from libc.stdint cimport int32_t, int64_t, uint32_t

from momos._ext.vectors cimport at_least, at_most, wide

import numpy as np

cdef struct Row:
    uint32_t resid
    uint32_t time
    float phase
    float weight

cdef struct Pulse:
    uint32_t time
    float residue
    float left
    int32_t block

# A phase beyond this, or not finite, leaves nothing in the next.
cdef float HUGE_PHASE = 1e30

PULSE = np.dtype([("time", "u4"), ("residue", "f4"), ("left", "f4"), ("block", "i4")])


cdef const Row* _as_rows(const uint32_t[:, ::1] rows, Py_ssize_t length) except? NULL:
    if rows.shape[1] != 4 or rows.shape[0] != length:
        raise ValueError("rows must have four columns, and the other arrays a value for each row")
    return <const Row*> &rows[0, 0]


@cython.final
cdef class PulseMemory:
    """Each pixel's last pulse, which leaves `amplitude` times fading[ticks] of itself in the next.

    The last of `fading` holds for all longer gaps, and for rows that go back in time.
    """

    cdef Pulse[::1] pulses
    cdef const float[::1] fading
    cdef float amplitude

    def __cinit__(self, Py_ssize_t pixel_count, float amplitude, const float[::1] fading not None):
        if fading.shape[0] < 1:
            raise ValueError("fading must not be empty")
        self.pulses, self.amplitude, self.fading = np.zeros(pixel_count, PULSE), amplitude, fading

    def residues(self, const uint32_t[:, ::1] rows not None, const int32_t[::1] pixels not None, int32_t block):
        """Return what earlier pulses, of this block and the one before, add to each height."""
        cdef const Row* row = _as_rows(rows, pixels.shape[0])
        found = np.zeros(rows.shape[0], np.float32)
        cdef float[::1] residues = found
        cdef uint32_t gap, longest = self.fading.shape[0] - 1
        cdef Py_ssize_t i, size = self.pulses.shape[0]
        cdef float amplitude = self.amplitude, kept = 1 - self.amplitude
        cdef const float* fading = &self.fading[0]
        cdef Pulse* pulses = &self.pulses[0]
        # The pulse in hand stays out of memory while the pixel is the same, since each waits for it.
        cdef int32_t pixel = -1
        cdef Pulse last = Pulse(0, 0, 0, 0)
        with nogil:
            for i in range(rows.shape[0]):
                if not 0 <= pixels[i] < size:
                    continue
                if pixels[i] != pixel:
                    if pixel >= 0:
                        pulses[pixel] = last
                    pixel = pixels[i]
                    last = pulses[pixel]
                    if not (0 <= <int64_t> block - last.block <= 1 and fabsf(last.left) <= FLT_MAX):
                        last.residue = last.left = 0
                    last.block = block
                gap, last.time = row[i].time - last.time, row[i].time
                # A row that is written twice does not ride on itself.
                last.residue = last.left * fading[min(gap, longest)] if gap else last.residue
                if fabsf(row[i].phase) <= HUGE_PHASE:
                    last.left = kept * last.residue - amplitude * row[i].phase
                else:
                    last.left = 0
                residues[i] = last.residue
            if pixel >= 0:
                pulses[pixel] = last
        return found


cdef inline int32_t _bin(double position, float phase, int32_t bins) noexcept nogil:
    # Written without branches, for vector instructions. A NaN is held to -1.
    cdef double held = at_most(at_least(position, -1), bins)
    cdef int32_t column = <int32_t> (held if held >= 0 else bins)
    return column + (not fabsf(phase) <= FLT_MAX)


cdef wide _steady_bins(
    const Row* row, const float* residues, Py_ssize_t size, double step, int32_t bins, int32_t* out
) noexcept nogil:
    cdef Py_ssize_t i
    if residues == NULL:
        for i in range(size):
            out[i] = _bin(-<double> row[i].phase / step, row[i].phase, bins)
    else:
        for i in range(size):
            out[i] = _bin((-<double> row[i].phase - residues[i]) / step, row[i].phase, bins)


def height_bins(
    const uint32_t[:, ::1] rows not None,
    const int32_t[::1] pixels not None,
    double step,
    int32_t bins,
    const float[::1] residues,
    const float[:, ::1] by_pixel,
    const float[:, ::1] by_time,
    int shift,
):
    """Return each row's bin: `bins` if it is off the grid, and one more if its phase is not finite.

    The height loses its residue, and is divided by a gain: the product of the first columns of
    by_pixel[pixel] and by_time[time >> shift], times one plus the product of their second columns.
    The residues may be None, and so may the two tables.
    """
    cdef const Row* row = _as_rows(rows, pixels.shape[0])
    cdef bint riding = residues is not None, drifting = by_pixel is not None
    cdef Py_ssize_t i
    cdef double height, gain
    cdef const float* own
    cdef const float* now
    if not (step > 0 and 0 < bins < 2**31 - 1):
        raise ValueError("the grid needs a positive step, and bins")
    if riding:
        _as_rows(rows, residues.shape[0])
    if drifting and not (
        by_time is not None and by_time.shape[0] > 0 and 0 <= shift < 32
        and by_pixel.shape[1] == by_time.shape[1] == 2
    ):
        raise ValueError("the gains need two columns each, and a shift under 32")
    found = np.empty(rows.shape[0], np.int32)
    cdef int32_t[::1] out = found
    with nogil:
        if not drifting:
            _steady_bins(row, &residues[0] if riding else NULL, rows.shape[0], step, bins, &out[0])
        else:
            for i in range(rows.shape[0]):
                height, gain = -row[i].phase, 1
                if riding:
                    height -= residues[i]
                if 0 <= pixels[i] < by_pixel.shape[0]:
                    own = &by_pixel[pixels[i], 0]
                    now = &by_time[min(<Py_ssize_t> (row[i].time >> shift), by_time.shape[0] - 1), 0]
                    gain = own[0] * now[0] * (1 + own[1] * now[1])
                out[i] = _bin(height / (gain * step), row[i].phase, bins)
    return found
