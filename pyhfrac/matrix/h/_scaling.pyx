"""α L A R for the blocks of `blocks.py`, and diagonal matrices L and R."""

from libc.stdint cimport int64_t

from .._table cimport COL, COLS, OFFSET, RANK, ROW, ROWS


cdef inline void scale_rows(const double *source, const double *weights, double factor, int64_t rows,
                            double *target) noexcept nogil:
    cdef int64_t i
    for i in range(rows):
        target[i] = factor * weights[i] * source[i]


def scale(const int64_t[:, ::1] table, const double[::1] data, double factor, const double[::1] left,
          const double[::1] right, double[::1] out):
    """`left` and `right` are in cluster order. Of a far block U Vᵀ, U takes α and L, and V takes R."""
    cdef int64_t b, k, m, n, place, _
    with nogil:
        for b in range(table.shape[0]):
            m = table[b, ROWS]
            n = table[b, COLS]
            place = table[b, OFFSET]
            if table[b, RANK] < 0:
                for k in range(n):
                    scale_rows(&data[place], &left[table[b, ROW]], factor * right[table[b, COL] + k], m, &out[place])
                    place += m
            for _ in range(table[b, RANK]):
                scale_rows(&data[place], &left[table[b, ROW]], factor, m, &out[place])
                place += m
            for _ in range(table[b, RANK]):
                scale_rows(&data[place], &right[table[b, COL]], 1, n, &out[place])
                place += n
