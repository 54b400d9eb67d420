from libc.stdint cimport int32_t, int64_t

cdef enum:
    STRIP = 4  # columns

cdef enum:
    ROW, ROWS, COL, COLS, FIRST_STRIP, OFFSET


cdef void expand(const int64_t *block, const int32_t *heights, const double *data, double *S) noexcept nogil
