cimport cython
from libc.stdint cimport int64_t

from ...h2._couplings cimport Stairs
from ...small._kernels cimport Scratch
from ._pattern cimport Neighbours
from ._rotation cimport Slab


@cython.final
cdef class Bases:
    cdef const int64_t[:, ::1] table, ranges
    cdef const int64_t[::1] first_child
    cdef const double[::1] data, weights
    cdef double[::1] norms
    cdef double **current
    cdef double **fields
    cdef int64_t count

    cdef int rank(self, int64_t t) noexcept nogil
    cdef const double *transfer(self, int64_t t, int64_t parent) noexcept nogil
    cdef int measure(self, int64_t t) except -1 nogil
    cdef int build(self, int64_t t, const int64_t *sizes) except -1 nogil
    cdef int field(self, int64_t t, int n, Slab *X, Scratch *scratch) except -1 nogil
    cdef int project(self, int64_t t, int n, int kept, const double *Q, Scratch *scratch) except -1 nogil


@cython.final
cdef class FarField:
    cdef Bases rows, cols
    cdef Neighbours pairs
    cdef const int64_t[:, ::1] table
    cdef const int64_t[::1] stored, parents
    cdef Stairs stairs
    cdef double power
    cdef object arrays

    cdef bint coupling(self, int64_t t, int64_t s, double *S) noexcept nogil
    cdef int condense(self, int64_t t, Bases own, Bases other, bint of_columns) except -1 nogil
    cdef int add(self, int64_t t, int64_t s, const int64_t *sizes, double *M, int ldm) except -1 nogil
