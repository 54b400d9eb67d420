from ...small._kernels cimport Scratch
from ...small._lowrank cimport Accuracy


cdef void gram(const double *X, int m, int n, double *G) noexcept nogil
cdef int square_root(double *G, int n, double smallest, double *C, Scratch *scratch) except -1 nogil
cdef int rotation(const double *X, int m, int n, Accuracy accuracy, double *Q, Scratch *scratch) except -1 nogil
