"""Coupling matrices as staircases: each strip of four columns keeps only its first rows.

The corner that is dropped and the rounding of the rest to single precision share one threshold.
"""

from cython.parallel cimport prange
from libc.float cimport DBL_MIN
from libc.string cimport memcpy, memset

from .._table cimport COLS, OFFSET, ROWS

import numpy as np

STRIP_WIDTH = STRIP

cdef double MOST_ROUNDING = 0.5  # of a block's squared threshold

ctypedef fused Value:
    float
    double


cdef Stairs stairs_of(const int32_t[::1] heights, values) except *:
    """A view of two arrays, which the caller keeps."""
    if values.dtype not in (np.float32, float) or not values.flags.c_contiguous:
        raise TypeError("couplings must be a contiguous array of floats or doubles")
    cdef const int32_t *strips = NULL
    if heights.shape[0]:
        strips = &heights[0]
    return Stairs(strips, <void *> <size_t> values.ctypes.data, values.itemsize == 4)


cdef void widen(Stairs stairs, int64_t start, int64_t count, double *out) noexcept nogil:
    """Copies some of the stored values, as doubles."""
    cdef int64_t i
    if not stairs.single:
        memcpy(out, <const double *> stairs.values + start, count * sizeof(double))
        return
    for i in range(count):
        out[i] = (<const float *> stairs.values)[start + i]


cdef void expand(const int64_t *block, Stairs stairs, double *S) noexcept nogil:
    """S ← the whole matrix of a row of a coupling table."""
    cdef int64_t j
    cdef int64_t m = block[ROWS]
    cdef int64_t n = block[COLS]
    cdef int64_t start = block[OFFSET]
    cdef const int32_t *heights = stairs.heights + block[FIRST_STRIP]
    memset(S, 0, m * n * sizeof(double))
    for j in range(n):
        widen(stairs, start, heights[j // STRIP], S + j * m)
        start += heights[j // STRIP]


def locate(int64_t[:, ::1] table, const int32_t[::1] heights, int64_t size):
    """Sets each block's first strip and offset, and checks that the blocks fill `size` values."""
    cdef int64_t b, count, j
    cdef int64_t strip = 0
    cdef int64_t offset = 0
    for b in range(table.shape[0]):
        table[b, <int> FIRST_STRIP] = strip
        table[b, <int> OFFSET] = offset
        for count in range((table[b, <int> COLS] + STRIP - 1) // STRIP):
            j = count * STRIP
            if strip == heights.shape[0] or not 0 <= heights[strip] <= table[b, <int> ROWS]:
                raise ValueError("a coupling matrix does not fit its bases")
            offset += heights[strip] * min(<int64_t> STRIP, table[b, <int> COLS] - j)
            strip += 1
    if strip != heights.shape[0] or offset != size:
        raise ValueError("the coupling matrices do not fill their array")


cdef double rounding(const double *S, int64_t size, double unit) noexcept nogil:
    """The squared error of S in single precision, times unit²; infinite if it overflows."""
    cdef int64_t i
    cdef double total = 0
    for i in range(size):
        total += (unit * (S[i] - <float> S[i])) ** 2
    return total


cdef int64_t measure(const double *S, int64_t m, int64_t n, double unit, double left, int32_t *heights) noexcept nogil:
    """Sets the heights, and returns the number of values that they keep.

    The strips share the squared error `left`, and what the last ones leave of it passes to those before.
    """
    cdef int64_t strip, j, height, width
    cdef int64_t kept = 0
    cdef double share, square
    for strip in range((n + STRIP - 1) // STRIP - 1, -1, -1):
        height = m
        width = min(<int64_t> STRIP, n - strip * STRIP)
        share = left / (strip + 1)
        while height:
            square = 0
            for j in range(strip * STRIP, strip * STRIP + width):
                square += (unit * S[height - 1 + j * m]) ** 2
            if square > share:
                break
            height -= 1
            share -= square
            left -= square
        heights[strip] = height
        kept += height * width
    return kept


cdef void keep(const double *S, int64_t m, int64_t n, const int32_t *heights, Value *out) noexcept nogil:
    """Copies the staircase of S."""
    cdef int64_t i, j
    for j in range(n):
        for i in range(heights[j // STRIP]):
            out[i] = S[i + j * m]
        out += heights[j // STRIP]


def trim(const int64_t[:, ::1] table, const double[::1] values, const double[:] thresholds, int32_t[::1] heights,
         room, int threads):
    """Sets the `heights` for the whole blocks of `table`, and copies the staircases to `room(size, single=...)`.

    `single` tells whether that array may be of floats.
    """
    cdef int64_t b, m, n
    cdef int64_t count = table.shape[0]
    cdef int64_t precise = 0
    cdef int64_t[::1] first = np.append(0, np.cumsum(-(-np.asarray(table)[:, COLS] // STRIP)))
    cdef int64_t[::1] kept = np.zeros(count + 1, np.int64)
    cdef const double *S
    cdef double unit, used
    for b in prange(count, nogil=True, num_threads=threads, schedule="static"):
        m = table[b, <int> ROWS]
        n = table[b, <int> COLS]
        if m and n:
            S = &values[table[b, <int> OFFSET]]
            unit = 1 / max(thresholds[b], DBL_MIN)
            used = rounding(S, m * n, unit)
            if not used <= MOST_ROUNDING:
                precise += 1
                used = 0
            kept[b + 1] = measure(S, m, n, unit, 1 - used, &heights[first[b]])
    kept = np.cumsum(kept)
    cdef Stairs out = stairs_of(heights, room(kept[count], single=not precise))
    for b in prange(count, nogil=True, num_threads=threads, schedule="static"):
        if kept[b + 1] == kept[b]:
            continue
        S = &values[table[b, <int> OFFSET]]
        m = table[b, <int> ROWS]
        n = table[b, <int> COLS]
        if out.single:
            keep(S, m, n, out.heights + first[b], <float *> out.values + kept[b])
        else:
            keep(S, m, n, out.heights + first[b], <double *> out.values + kept[b])


cdef int64_t transposed_heights(const int64_t *block, const int32_t *heights, int32_t *out) noexcept nogil:
    """Sets the heights of the least staircase that holds the transpose of a block, and returns its size."""
    cdef int64_t i, j
    cdef int64_t size = 0
    for i in range(block[ROWS]):
        out[i // STRIP] = 0
        for j in range(block[COLS]):
            if heights[j // STRIP] > i - i % STRIP:
                out[i // STRIP] = j + 1
        size += out[i // STRIP]
    return size


cdef void transpose(const int64_t *block, const int32_t *heights, const Value *values, const int32_t *new_heights,
                    Value *out) noexcept nogil:
    """Copies a staircase into that of its transpose, which holds zeros."""
    cdef int64_t i, j, column_start
    for j in range(block[COLS]):
        column_start = 0
        for i in range(heights[j // STRIP]):
            out[column_start + j] = values[i]
            column_start += new_heights[i // STRIP]
        values += heights[j // STRIP]


def copy_or_transpose(const int64_t[:, ::1] table, const unsigned char[::1] is_transposed, const int32_t[::1] heights,
                      const Value[::1] values, room):
    """The heights and the values of the blocks of a coupling table in turn, some of them transposed.

    `room(size)` gives an array of zeros for the values.
    """
    cdef int64_t b, j
    cdef int64_t count = table.shape[0]
    widths = np.where(is_transposed, np.asarray(table)[:, ROWS], np.asarray(table)[:, COLS])
    cdef int64_t[::1] first = np.append(0, np.cumsum(-(-widths // STRIP)))
    cdef int64_t[::1] offsets = np.zeros(count + 1, np.int64)
    # One spare height keeps the pointers valid where blocks have no strips.
    cdef const int32_t[::1] old = np.append(heights, np.int32(0))
    cdef int32_t[::1] new = np.zeros(first[count] + 1, np.int32)
    cdef const int32_t *own
    for b in range(count):
        own = &old[table[b, <int> FIRST_STRIP]]
        offsets[b + 1] = offsets[b]
        if is_transposed[b]:
            offsets[b + 1] += transposed_heights(&table[b, 0], own, &new[first[b]])
            continue
        for j in range(table[b, <int> COLS]):
            new[first[b] + j // STRIP] = own[j // STRIP]
            offsets[b + 1] += own[j // STRIP]
    result = room(offsets[count])
    cdef Value[::1] out = result
    cdef const Value *source
    for b in range(count):
        source = &values[table[b, <int> OFFSET]]
        if is_transposed[b]:
            transpose(&table[b, 0], &old[table[b, <int> FIRST_STRIP]], source, &new[first[b]], &out[offsets[b]])
        else:
            memcpy(&out[offsets[b]], source, (offsets[b + 1] - offsets[b]) * sizeof(Value))
    return np.array(new[: first[count]]), result
