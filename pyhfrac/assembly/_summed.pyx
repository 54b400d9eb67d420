"""A source of entries that is a weighted sum of others, plus a sparse matrix. All of them are symmetric."""

cimport cython
from cpython.object cimport PyObject
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from ..matrix._source cimport Indices, Source
from ..matrix.small._kernels cimport allocate

import numpy as np

cdef enum:
    RESIDUES = 4096


@cython.final
cdef class SummedSource(Source):
    """`parts` has pairs of a weight and a source. `entries` gives the same sum in Python."""

    cdef list sources
    cdef Py_ssize_t[::1] addresses  # of the sources, since a list cannot be read without the GIL
    cdef const double[::1] weights, values
    cdef const int64_t[::1] start, cols
    cdef int count

    def __init__(self, parts, sparse, entries):
        self.entries = entries
        self.sources = [source for _, source in parts]
        self.addresses = np.array([<Py_ssize_t> <PyObject *> source for source in self.sources], np.intp)
        self.weights = np.array([weight for weight, _ in parts], float)
        self.count = len(parts)
        self.native = all([source.native for source in self.sources])
        self.start = sparse.indptr.astype(np.int64)
        self.cols = sparse.indices.astype(np.int64)
        self.values = sparse.data

    cdef int panel(self, Indices *rows, Indices *cols, bint square_first, double *out) except -1 nogil:
        cdef int64_t size = rows.size * cols.size
        cdef int k
        cdef double *term = self.begin(size, out)
        try:
            for k in range(self.count):
                (<Source> <PyObject *> self.addresses[k]).panel(rows, cols, square_first, term if k else out)
                self.add(k, size, term, out)
        finally:
            free(term)
        self.add_sparse(rows, cols.index, cols.size, out)
        return 0

    cdef int line(self, Indices *others, int64_t index, bint is_row, double *out) except -1 nogil:
        """The cache of `others` is a list with a copy of them for each source, which has that source's cache."""
        cdef int k
        if not others.cache:
            others.cache = calloc(self.count + 1, sizeof(Indices))
            if not others.cache:
                with gil:
                    raise MemoryError("no memory left for the assembler's workspace")
        cdef Indices *copies = <Indices *> others.cache
        cdef double *term = self.begin(others.size, out)
        try:
            for k in range(self.count):
                copies[k].index = others.index
                copies[k].size = others.size
                (<Source> <PyObject *> self.addresses[k]).line(&copies[k], index, is_row, term if k else out)
                self.add(k, others.size, term, out)
        finally:
            free(term)
        self.add_sparse(others, &index, 1, out)
        return 0

    cdef void forget(self, Indices *indices) noexcept nogil:
        cdef int k
        if indices.cache:
            for k in range(self.count):
                (<Source> <PyObject *> self.addresses[k]).forget(<Indices *> indices.cache + k)
        free(indices.cache)

    cdef inline double *begin(self, int64_t size, double *out) except NULL nogil:
        """Room for each source after the first, which writes straight to `out`."""
        if self.count == 0:
            memset(out, 0, size * sizeof(double))
        return allocate(size if self.count > 1 else 0)

    cdef inline void add(self, int k, int64_t size, const double *term, double *out) noexcept nogil:
        cdef double weight = self.weights[k]
        cdef int64_t i
        if k:
            for i in range(size):
                out[i] += weight * term[i]
        elif weight != 1:
            for i in range(size):
                out[i] *= weight

    cdef void add_sparse(self, const Indices *rows, const int64_t *cols, int64_t count, double *out) noexcept nogil:
        """Most blocks hold none of the sparse entries, which a table of the rows' residues shows without a search."""
        cdef char[RESIDUES] is_present
        cdef int64_t e, i, j, row
        if self.values.shape[0] == 0:
            return
        memset(is_present, 0, RESIDUES)
        for i in range(rows.size):
            is_present[rows.index[i] % RESIDUES] = True
        for j in range(count):
            for e in range(self.start[cols[j]], self.start[cols[j] + 1]):
                row = self.cols[e]
                if is_present[row % RESIDUES]:
                    for i in range(rows.size):
                        if rows.index[i] == row:
                            out[j * rows.size + i] += self.values[e]
