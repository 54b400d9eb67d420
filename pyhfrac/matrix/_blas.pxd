"""BLAS by value. Matrices are stored by columns, with the leading dimension after the pointer."""

from scipy.linalg.cython_blas cimport dgemm, dgemv


cdef inline void gemm(char ta, char tb, int m, int n, int k, double alpha, const double *A, int lda,
                      const double *B, int ldb, double beta, double *C, int ldc) noexcept nogil:
    """C ← α op(A) op(B) + β C, where C is m × n"""
    if m > 0 and n > 0:
        lda, ldb = max(lda, 1), max(ldb, 1)
        dgemm(&ta, &tb, &m, &n, &k, &alpha, <double *> A, &lda, <double *> B, &ldb, &beta, C, &ldc)


cdef inline void gemv(char ta, int m, int n, double alpha, const double *A, int lda, const double *x, int incx,
                      double beta, double *y) noexcept nogil:
    """y ← α op(A) x + β y, where A is m × n"""
    cdef int one = 1
    if m > 0 and n > 0:
        dgemv(&ta, &m, &n, &alpha, <double *> A, &lda, <double *> x, &incx, &beta, y, &one)
