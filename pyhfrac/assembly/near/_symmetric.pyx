"""Sums into the values of a sparse matrix whose pattern is symmetric, with sorted rows."""

from libc.stdint cimport int32_t, int64_t

import numpy as np


def add_rows(double[::1] values, const int64_t[::1] start, const int32_t[::1] rows, const double[::1] terms):
    """Adds the terms, in turn, to the whole of each of `rows`."""
    cdef int64_t k, e
    cdef int64_t used = 0
    with nogil:
        for k in range(rows.shape[0]):
            for e in range(start[rows[k]], start[rows[k] + 1]):
                values[e] += terms[used]
                used += 1


def add_transpose(double[::1] values, const int64_t[::1] start, const int32_t[::1] cols, const double[::1] weights):
    """B ← W (B + Bᵀ) W, for W = diag(weights)."""
    cdef int64_t i, j, e
    cdef int64_t[::1] mirror = np.array(start)  # the place in each row of the next column that comes up
    with nogil:
        for i in range(weights.shape[0]):
            for e in range(mirror[i], start[i + 1]):
                j = cols[e]
                values[e] = (values[e] + values[mirror[j]]) * weights[i] * weights[j]
                values[mirror[j]] = values[e]
                mirror[j] += 1
