"""Gauss-Seidel sweeps and residuals for (K + σ M) x = b, with four shifts σ at once.

K and M come as one complex CSR matrix K + i M. Vectors have one column for each shift.
"""

from libc.stdint cimport int32_t, int64_t

import numpy as np

cdef enum:
    WIDTH = 4

SHIFTS = WIDTH

ctypedef struct Pencil:
    const int32_t *start
    const int32_t *cols
    const double *values
    double[WIDTH] shifts


cdef Pencil unpack(matrix, const double[::1] shifts) except *:
    cdef const int32_t[::1] start = matrix.indptr, cols = matrix.indices
    cdef const double[::1] values = matrix.data.view(float)
    return Pencil(&start[0], &cols[0], &values[0], [shifts[0], shifts[1], shifts[2], shifts[3]])


cdef inline const double *row_residual(const Pencil *A, int64_t i, const double *b, const double *x,
                                       double *out) noexcept nogil:
    """Returns the row's diagonal entry."""
    cdef int64_t e, diagonal = A.start[i]
    cdef int k
    cdef double[WIDTH] stiff = [0, 0, 0, 0], heavy = [0, 0, 0, 0]
    for e in range(A.start[i], A.start[i + 1]):
        diagonal = e if A.cols[e] == i else diagonal
        for k in range(WIDTH):
            stiff[k] += A.values[2 * e] * x[<int64_t> WIDTH * A.cols[e] + k]
            heavy[k] += A.values[2 * e + 1] * x[<int64_t> WIDTH * A.cols[e] + k]
    for k in range(WIDTH):
        out[k] = b[WIDTH * i + k] - stiff[k] - A.shifts[k] * heavy[k]
    return A.values + 2 * diagonal


def sweep(matrix, shifts, const double[:, ::1] b, double[:, ::1] x, bint backward):
    cdef Pencil A = unpack(matrix, shifts)
    cdef int64_t step, i, size = x.shape[0]
    cdef int k
    cdef double[WIDTH] r
    cdef const double *diagonal
    with nogil:
        for step in range(size):
            i = size - 1 - step if backward else step
            diagonal = row_residual(&A, i, &b[0, 0], &x[0, 0], r)
            for k in range(WIDTH):
                x[i, k] += r[k] / (diagonal[0] + A.shifts[k] * diagonal[1])


def residual(matrix, shifts, const double[:, ::1] b, const double[:, ::1] x):
    cdef Pencil A = unpack(matrix, shifts)
    cdef int64_t i
    result = np.empty((x.shape[0], WIDTH))
    cdef double[:, ::1] r = result
    with nogil:
        for i in range(x.shape[0]):
            row_residual(&A, i, &b[0, 0], &x[0, 0], &r[i, 0])
    return result
