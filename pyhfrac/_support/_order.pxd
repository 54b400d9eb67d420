from libc.stdint cimport int64_t


ctypedef struct Positions:  # the k-th is at first + index[k] · stride
    const double *first
    const int64_t *index
    int64_t stride
    int axes


cdef void bisect(const Positions *positions, int64_t *order, int64_t m) noexcept nogil
