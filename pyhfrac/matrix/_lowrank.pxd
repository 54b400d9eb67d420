from libc.stdint cimport int64_t


ctypedef struct LowRank:  # U Vᵀ, m × n, in malloc'ed columns with room for `capacity` terms
    int m, n, rank, capacity
    double *U
    double *V


cdef void *allocate(int64_t size) except NULL nogil
cdef int reserve(LowRank *block, int rank) except -1 nogil
cdef void release(LowRank *block) noexcept nogil
cdef int recompress(LowRank *block, double threshold, int max_rank) except -1 nogil
