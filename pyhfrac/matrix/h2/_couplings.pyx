"""Coupling matrices as staircases: each strip of four columns keeps only its first rows."""

from cython.parallel cimport prange
from libc.float cimport DBL_MIN
from libc.string cimport memset

from .._small cimport copy

import numpy as np

STRIP_WIDTH = STRIP


cdef void expand(const int64_t *block, const int32_t *heights, const double *data, double *S) noexcept nogil:
    """S ← the whole matrix of a row of a coupling table."""
    cdef int64_t j, m = block[ROWS], n = block[COLS]
    heights, data = heights + block[FIRST_STRIP], data + block[OFFSET]
    memset(S, 0, m * n * sizeof(double))
    for j in range(n):
        copy(False, heights[j // STRIP], 1, data, 0, S + j * m, 0)
        data += heights[j // STRIP]


def locate(int64_t[:, ::1] table, const int32_t[::1] heights, int64_t size):
    """Sets each block's first strip and offset, and checks that the blocks fill `size` values."""
    cdef int64_t b, j, strip = 0, offset = 0
    for b in range(table.shape[0]):
        table[b, <int> FIRST_STRIP], table[b, <int> OFFSET] = strip, offset
        for j in range(0, table[b, <int> COLS], 4):
            if strip == heights.shape[0] or not 0 <= heights[strip] <= table[b, <int> ROWS]:
                raise ValueError("a coupling matrix does not fit its bases")
            strip, offset = strip + 1, offset + heights[strip] * min(<int64_t> STRIP, table[b, <int> COLS] - j)
    if strip != heights.shape[0] or offset != size:
        raise ValueError("the coupling matrices do not fill their array")


cdef int64_t measure(const double *S, int64_t m, int64_t n, double threshold, int32_t *heights) noexcept nogil:
    """Strips share the threshold; what the last ones leave of it passes to those before. Returns the values kept."""
    cdef int64_t strip, j, height, width, kept = 0
    cdef double left = 1, share, square, unit = 1 / max(threshold, DBL_MIN)
    for strip in range((n + STRIP - 1) // STRIP - 1, -1, -1):
        height, width, share = m, min(<int64_t> STRIP, n - strip * STRIP), left / (strip + 1)
        while height:
            square = 0
            for j in range(strip * STRIP, strip * STRIP + width):
                square += (unit * S[height - 1 + j * m]) ** 2
            if square > share:
                break
            height, share, left = height - 1, share - square, left - square
        heights[strip], kept = height, kept + height * width
    return kept


cdef void keep(const double *S, int64_t m, int64_t n, const int32_t *heights, double *out) noexcept nogil:
    cdef int64_t i, j
    for j in range(n):
        for i in range(heights[j // STRIP]):
            out[i] = S[i + j * m]
        out += heights[j // STRIP]


def trim(const int64_t[:, ::1] table, const double[::1] values, const double[:] thresholds, int32_t[::1] heights,
         room, int threads):
    """Sets the `heights` for the whole blocks of `table`, and copies the staircases to the array `room(size)`."""
    cdef int64_t b, count = table.shape[0]
    cdef int64_t[::1] first = np.append(0, np.cumsum(-(-np.asarray(table)[:, COLS] // STRIP)))
    cdef int64_t[::1] kept = np.zeros(count + 1, np.int64)
    cdef double[::1] out
    for b in prange(count, nogil=True, num_threads=threads, schedule="static"):
        if table[b, <int> ROWS] and table[b, <int> COLS]:
            kept[b + 1] = measure(&values[table[b, <int> OFFSET]], table[b, <int> ROWS], table[b, <int> COLS],
                                  thresholds[b], &heights[first[b]])
    kept = np.cumsum(kept)
    out = room(kept[count])
    for b in prange(count, nogil=True, num_threads=threads, schedule="static"):
        if kept[b + 1] > kept[b]:
            keep(&values[table[b, <int> OFFSET]], table[b, <int> ROWS], table[b, <int> COLS], &heights[first[b]],
                 &out[kept[b]])
