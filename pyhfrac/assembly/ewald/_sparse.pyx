"""Products with sparse matrices in CSR form, without the GIL, and in one pass where SciPy takes two."""

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport free, malloc

from .._layout cimport address

import numpy as np

ctypedef struct Rows:
    int64_t count
    const int32_t *start
    const int32_t *cols
    const double *values

ctypedef struct Piece:
    Rows matrix
    const int32_t *rows


cdef Rows rows_of(matrix) except *:
    return Rows(matrix.shape[0], <const int32_t *> address(matrix.indptr, np.int32),
                <const int32_t *> address(matrix.indices, np.int32), <const double *> address(matrix.data, float))


cdef inline int64_t sum_rows(Rows A, int64_t i, Rows B, double *sums, uint8_t *is_listed, int32_t *cols,
                             double *values) noexcept nogil:
    """Writes row i of A B, and returns its length. The two workspaces are zero before and after."""
    cdef int64_t e, f
    cdef int64_t count = 0
    cdef int32_t j
    cdef double factor
    for e in range(A.start[i], A.start[i + 1]):
        factor = A.values[e]
        if factor == 0:
            continue
        for f in range(B.start[A.cols[e]], B.start[A.cols[e] + 1]):
            j = B.cols[f]
            cols[count] = j
            count += 1 - is_listed[j]
            is_listed[j] = 1
            sums[j] += factor * B.values[f]
    for e in range(count):
        values[e] = sums[cols[e]]
        sums[cols[e]] = 0
        is_listed[cols[e]] = 0
    return count


def product(left, right, int64_t room):
    """The values, columns and row starts of left · right, by the method of Gustavson (1978). Rows are not sorted.

    `room` is a guess of the number of values.
    """
    cdef Rows A = rows_of(left)
    cdef Rows B = rows_of(right)
    cdef int64_t i
    cdef int64_t width = right.shape[1]
    cdef double[::1] sums = np.zeros(width)
    cdef uint8_t[::1] is_listed = np.zeros(width, np.uint8)
    cdef int32_t[::1] start = np.zeros(A.count + 1, np.int32)
    cdef int32_t[::1] cols = np.empty(room + width + 1, np.int32)
    cdef double[::1] values = np.empty(cols.shape[0])
    with nogil:
        for i in range(A.count):
            if start[i] + width >= cols.shape[0]:
                with gil:
                    cols = np.resize(cols, 2 * cols.shape[0])
                    values = np.resize(values, cols.shape[0])
            start[i + 1] = start[i] + sum_rows(A, i, B, &sums[0], &is_listed[0], &cols[start[i]], &values[start[i]])
    return np.asarray(values)[:start[A.count]], np.asarray(cols)[:start[A.count]], np.asarray(start)


cdef void add_both_ways(Rows B, const int32_t *rows, const double *x, double *y) noexcept nogil:
    cdef int64_t k, e
    cdef double own, total
    for k in range(B.count):
        own = x[rows[k]]
        total = 0
        for e in range(B.start[k], B.start[k + 1]):
            total += B.values[e] * x[B.cols[e]]
            y[B.cols[e]] += B.values[e] * own
        y[rows[k]] += total


@cython.final
cdef class SymmetricSum:
    """The matrix Σ (B + Bᵀ), for pieces B that each come as the numbers of some rows, and a matrix of those rows."""

    cdef object pieces
    cdef Piece *table

    def __cinit__(self, pieces):
        self.pieces = pieces
        self.table = <Piece *> malloc(len(pieces) * sizeof(Piece))
        if not self.table:
            raise MemoryError("no memory left for the table of a sparse matrix")
        for k, (rows, matrix) in enumerate(pieces):
            self.table[k] = Piece(rows_of(matrix), <const int32_t *> address(rows, np.int32))

    def __dealloc__(self):
        free(self.table)

    def multiply(self, const double[::1] x, int threads):
        """Each thread sums into a vector of its own."""
        cdef int64_t k
        cdef double[:, ::1] sums = np.zeros((threads, x.shape[0]))
        cdef int64_t count = len(self.pieces)
        for k in prange(count, nogil=True, num_threads=threads, schedule="static", chunksize=1):
            add_both_ways(self.table[k].matrix, self.table[k].rows, &x[0], &sums[cython.parallel.threadid(), 0])
        return np.sum(sums, axis=0)
