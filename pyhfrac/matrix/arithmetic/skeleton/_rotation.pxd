from libc.stdint cimport int64_t

from ...small._kernels cimport Scratch
from ...small._lowrank cimport Accuracy


ctypedef struct Slab:  # some rows of a tall matrix, which are stored by columns, or else by rows if `transposed`
    const double *values
    int rows
    bint transposed


cdef void times(Slab X, int n, const double *Y, int count, double *out, int ld) noexcept nogil
cdef void add_gram(Slab X, int n, double *G) noexcept nogil
cdef int square_root(double *G, int n, double smallest, double *C, Scratch *scratch) except -1 nogil
cdef int rotation(const Slab *X, int64_t count, int n, Accuracy accuracy, double *Q, Scratch *scratch) except -1 nogil
