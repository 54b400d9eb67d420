from libc.stdint cimport int64_t


cdef enum:
    RECTANGLE = 0  # for `square_first`: the panel does not start with a symmetric square

ctypedef struct Indices:
    const int64_t *index
    int64_t size
    void *cache  # `line` may hang memory here, until the caller lets the source `forget` it.


cdef class Source:
    cdef object entries
    cdef readonly bint native
    cdef int panel(self, Indices *rows, Indices *cols, bint square_first, double *out) except -1 nogil
    cdef int line(self, Indices *others, int64_t index, bint is_row, double *out) except -1 nogil
    cdef void forget(self, Indices *indices) noexcept nogil
