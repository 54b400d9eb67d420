cimport cython
from libc.stdint cimport int64_t

from ._far cimport FarField
from ._pattern cimport Neighbours


ctypedef struct Block:  # as it is stored, which is by columns
    int64_t index
    bint transposed  # whether it is the mirror image that is stored


@cython.final
cdef class Front:
    cdef FarField far
    cdef Neighbours pairs, near
    cdef const int64_t[:, ::1] ranges
    cdef const int64_t[::1] first_child, parents, near_offsets
    cdef const double[::1] near_data, weights
    cdef int64_t[::1] sizes
    cdef double **values
    cdef unsigned char[::1] is_assembled
    cdef int64_t count
    cdef double shift
    cdef bint symmetric

    cdef Block locate(self, int64_t i, int64_t j) noexcept nogil
    cdef int fetch(self, int64_t i, int64_t j, Block *block) except -1 nogil
    cdef double *writable(self, int64_t index, int64_t i, int64_t j) except NULL nogil
    cdef int from_near(self, int64_t index, int64_t i, int64_t j) except -1 nogil
    cdef int from_children(self, int64_t index, int64_t i, int64_t j) except -1 nogil
