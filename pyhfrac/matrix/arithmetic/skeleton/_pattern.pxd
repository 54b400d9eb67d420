cimport cython
from libc.stdint cimport int64_t


@cython.final
cdef class Neighbours:
    cdef const int64_t[::1] start, cols

    cdef int64_t find(self, int64_t i, int64_t j) noexcept nogil
