from libc.stdint cimport int64_t, uint64_t


cdef enum:  # whether a routine takes a matrix or its transpose
    AS_IS, TRANSPOSE

cdef enum:  # whether a product takes the place of C, or is added to it
    OVERWRITE, ADD

ctypedef struct Scratch:  # memory that is freed all at once
    void *last


cdef double *allocate(int64_t count) except NULL nogil
cdef double *take(Scratch *scratch, int64_t count) except NULL nogil
cdef void release(Scratch *scratch) noexcept nogil

cdef void gemm(bint ta, bint tb, int m, int n, int k, double alpha, const double *A, int lda, const double *B, int ldb,
               bint keep, double *C, int ldc) noexcept nogil
cdef void copy(bint transposed, int m, int n, const double *A, int64_t lda, double *B, int64_t ldb) noexcept nogil
cdef double sum_squares(const double *x, int64_t m) noexcept nogil
cdef void deflate(double *A, int m, int n, const double *q, double *b, double *squares) noexcept nogil
cdef int substitute(const double *T, const int *rows, int n, bint transposed, double *X, int ldx,
                    int count) except -1 nogil


cdef inline uint64_t next_random(uint64_t state) noexcept nogil:
    """A step of a linear congruential generator, with Knuth's constants. Its leading bits are the good ones."""
    return state * 6364136223846793005ULL + 1442695040888963407ULL


cdef inline int padded(int size) noexcept nogil:
    """The size, rounded up to whole vectors of four."""
    return (size + 3) & ~3
