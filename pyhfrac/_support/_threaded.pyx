"""Products of a sparse matrix with dense arrays on all threads, where SciPy takes one."""

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t

import math

import numpy as np

from . import runtime

cdef enum:
    PRODUCTS_PER_THREAD = 100000  # Fewer are not worth waking a thread.


@cython.final
cdef class ThreadedMatrix:
    """Wraps a real CSR `matrix` with 32-bit indices. Results do not depend on the number of threads."""

    cdef readonly object matrix
    cdef const int32_t[::1] start, cols
    cdef const double[::1] values

    def __init__(self, matrix):
        self.matrix = matrix
        self.start = matrix.indptr
        self.cols = matrix.indices
        self.values = matrix.data

    def __matmul__(self, array):
        return self.along(array, 0)

    def along(self, array, int axis):
        """The product with each line of an array that runs along an axis."""
        rows, cols = self.matrix.shape
        before = array.shape[:axis]
        after = array.shape[axis + 1:]
        cdef const double[:, :, ::1] X = np.ascontiguousarray(array).reshape(math.prod(before), cols, math.prod(after))
        cdef double[:, :, ::1] Y = np.empty((X.shape[0], rows, X.shape[2]))
        cdef int64_t products = X.shape[0] * self.values.shape[0] * X.shape[2]
        if products == 0:
            return np.zeros((*before, rows, *after))
        cdef int threads = max(1, min(runtime.threads(), products // PRODUCTS_PER_THREAD))
        cdef int64_t line, layer, row
        for line in prange(Y.shape[0] * Y.shape[1], nogil=True, num_threads=threads, schedule="static"):
            layer = line // Y.shape[1]
            row = line % Y.shape[1]
            self.combine(row, &X[layer, 0, 0], X.shape[2], &Y[layer, row, 0])
        return np.reshape(Y, (*before, rows, *after))

    cdef inline void combine(self, int64_t row, const double *X, int64_t width, double *y) noexcept nogil:
        """y ← one row of the matrix times X, whose rows have that width."""
        cdef int64_t e, k
        cdef double total = 0
        if width == 1:
            for e in range(self.start[row], self.start[row + 1]):
                total += self.values[e] * X[self.cols[e]]
            y[0] = total
            return
        for k in range(width):
            y[k] = 0
        for e in range(self.start[row], self.start[row + 1]):
            for k in range(width):
                y[k] += self.values[e] * X[self.cols[e] * width + k]
