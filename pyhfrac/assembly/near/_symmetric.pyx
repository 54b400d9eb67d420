"""Sums into the values of a sparse matrix whose pattern is symmetric, with sorted rows.

Each value is a row of an array, and has one part, or the two of a `Doubled`.
"""

from libc.stdint cimport int32_t, int64_t

import numpy as np

cdef extern from "doubled.h" nogil:
    ctypedef struct Doubled:
        double high, low

    Doubled doubled_sum(Doubled, Doubled)


def add_rows(double[:, ::1] values, const int64_t[::1] start, const int32_t[::1] rows, const double[:, ::1] terms):
    """Adds the terms, in turn, to the whole of each of `rows`."""
    cdef int64_t k, e
    cdef int64_t used = 0
    cdef double *plain = &values[0, 0]
    cdef Doubled *wide = <Doubled *> plain
    cdef const double *term = &terms[0, 0]
    with nogil:
        for k in range(rows.shape[0]):
            if values.shape[1] == 1:
                for e in range(start[rows[k]], start[rows[k] + 1]):
                    plain[e] += term[used]
                    used += 1
            else:
                for e in range(start[rows[k]], start[rows[k] + 1]):
                    wide[e] = doubled_sum(wide[e], (<const Doubled *> term)[used])
                    used += 1


def plus_transpose(const double[:, ::1] values, const int64_t[::1] start, const int32_t[::1] cols,
                   const double[::1] weights):
    """The values of W (B + Bᵀ) W, each in one double, for W = diag(weights)."""
    cdef int64_t i, j, e, part
    cdef double total
    cdef int64_t[::1] mirror = np.array(start)  # the place in each row of the next column that comes up
    cdef double[::1] out = np.empty(values.shape[0])
    with nogil:
        for i in range(weights.shape[0]):
            for e in range(mirror[i], start[i + 1]):
                j = cols[e]
                total = 0
                # Leading parts that cancel do so exactly.
                for part in range(values.shape[1]):
                    total += values[e, part] + values[mirror[j], part]
                out[e] = total * weights[i] * weights[j]
                out[mirror[j]] = out[e]
                mirror[j] += 1
    return np.asarray(out)
