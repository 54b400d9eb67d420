"""Where the entries of a matrix come from. A native subclass is called without the GIL, from many threads."""

from libc.stdlib cimport free
from libc.string cimport memcpy

import numpy as np

from .._support import checks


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
        if is_row:
            return self.panel(&one, others, RECTANGLE, out)
        return self.panel(others, &one, RECTANGLE, out)

    cdef void forget(self, Indices *indices) noexcept nogil:
        """Frees what `line` has kept of some indices."""
        free(indices.cache)


def checked(entries, rows, cols):
    """entries(rows, cols), as a finite array of the right shape."""
    if len(rows) == 0 or len(cols) == 0:
        return np.empty((len(rows), len(cols)))
    block = checks.real_array("the result of entries(rows, cols)", entries(rows, cols))
    if block.shape != (len(rows), len(cols)):
        raise ValueError(f"entries(rows, cols) must return shape {(len(rows), len(cols))}, not {block.shape}")
    return block


cdef int call(entries, Indices *rows, Indices *cols, double *out) except -1:
    # The function gets copies, since it may keep or change its arguments.
    row_list = np.array(<int64_t[:rows.size]> <int64_t *> rows.index)
    col_list = np.array(<int64_t[:cols.size]> <int64_t *> cols.index)
    cdef const double[::1, :] values = np.asfortranarray(checked(entries, row_list, col_list))
    memcpy(out, &values[0, 0], rows.size * cols.size * sizeof(double))
    return 0
