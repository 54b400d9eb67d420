"""Where the entries of a matrix come from. A native subclass is called without the GIL, from many threads."""

from libc.string cimport memcpy

import numpy as np

from .. import _checks


cdef class Source:
    """Entries from a Python function of (row indices, column indices)."""

    def __init__(self, entries):
        self.entries = entries
        self.native = False

    cdef int panel(self, Indices *rows, Indices *cols, bint square_first, double *out) except -1 nogil:
        """out ← A[rows, cols], by columns. `square_first`: A is symmetric, and `cols` starts with `rows`."""
        with gil:
            return call(self.entries, rows, cols, out)

    cdef int line(self, Indices *others, int64_t index, bint is_row, double *out) except -1 nogil:
        """out ← A[index, others] or A[others, index]"""
        cdef Indices one = Indices(&index, 1, NULL)
        return self.panel(&one, others, False, out) if is_row else self.panel(others, &one, False, out)


cdef int call(entries, Indices *rows, Indices *cols, double *out) except -1:
    cdef const double[::1, :] values
    block = _checks.real_array("the result of entries(rows, cols)", entries(
        np.array(<int64_t[:rows.size]> <int64_t *> rows.index), np.array(<int64_t[:cols.size]> <int64_t *> cols.index)))
    if block.shape != (rows.size, cols.size):
        raise ValueError(f"entries(rows, cols) must return shape {(rows.size, cols.size)}, not {block.shape}")
    values = np.asfortranarray(block)
    memcpy(out, &values[0, 0], rows.size * cols.size * sizeof(double))
    return 0
