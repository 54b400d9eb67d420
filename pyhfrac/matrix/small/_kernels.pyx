"""Dense blocks, stored by columns: the kernels of small.h for small ones, and BLAS for the rest."""

from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm

from ..._support._machine cimport avx2, avx512

cdef extern from "small.h" nogil:
    void gemm_outer(int64_t, int64_t, int64_t, double, const double *, int64_t, const double *, int64_t, int64_t, int,
                    double *, int64_t)
    void gemm_inner(int64_t, int64_t, int64_t, double, const double *, int64_t, const double *, int64_t, int, double *,
                    int64_t)
    void deflate_baseline(double *, int64_t, int64_t, const double *, double *, double *)
    void deflate_avx2(double *, int64_t, int64_t, const double *, double *, double *)
    void sum_squares_baseline(const double *, int64_t, double *)
    void sum_squares_avx2(const double *, int64_t, double *)
    void substitute_baseline(const double *, const int *, int64_t, int, double *, int64_t, int64_t, double *)
    void substitute_avx2(const double *, const int *, int64_t, int, double *, int64_t, int64_t, double *)

cdef extern from "small_avx512.h" nogil:
    void gemm_outer_avx512(int64_t, int64_t, int64_t, double, const double *, int64_t, const double *, int64_t, int64_t,
                           int, double *, int64_t)
    void gemm_inner_avx512(int64_t, int64_t, int64_t, double, const double *, int64_t, const double *, int64_t, int,
                           double *, int64_t)
    void deflate_avx512(double *, int64_t, int64_t, const double *, double *, double *)

cdef enum:
    CACHE_LINE = 64  # bytes
    LARGEST_SMALL = 96  # BLAS is faster once all three sizes of a product are larger.
    # Up to these lengths, vectors of four are faster than those of AVX-512.
    LONGEST_NARROW_SUM = 12
    LONGEST_NARROW_COLUMN = 16
    # In bytes, of glibc's malloc. It finds a large chunk by a walk through all free sizes near it, so fewer are faster.
    SMALLEST_LARGE_CHUNK = 1024
    CHUNK_HEADER = 8
    CHUNK_STEP = 256


cdef double *allocate(int64_t count) except NULL nogil:
    """Room for `count` doubles, which the caller frees."""
    cdef int64_t size = max(count, 1) * sizeof(double)
    if size >= SMALLEST_LARGE_CHUNK:
        size = (size + CHUNK_HEADER + CHUNK_STEP - 1) // CHUNK_STEP * CHUNK_STEP - CHUNK_HEADER
    cdef double *memory = <double *> malloc(size)
    if not memory:
        with gil:
            raise MemoryError(f"cannot allocate {8 * count} bytes of workspace")
    return memory


cdef double *take(Scratch *scratch, int64_t count) except NULL nogil:
    """Room for `count` doubles, at the start of a cache line."""
    cdef void **memory = <void **> allocate(count + CACHE_LINE // sizeof(double))
    # The start of each allocation links to the one before it.
    memory[0] = scratch.last
    scratch.last = memory
    return <double *> ((<size_t> memory + CACHE_LINE) & ~<size_t> (CACHE_LINE - 1))


cdef void release(Scratch *scratch) noexcept nogil:
    """Frees all that was taken."""
    cdef void *memory
    while scratch.last:
        memory = scratch.last
        scratch.last = (<void **> scratch.last)[0]
        free(memory)


cdef void gemm(bint ta, bint tb, int m, int n, int k, double alpha, const double *A, int lda, const double *B, int ldb,
               bint keep, double *C, int ldc) noexcept nogil:
    """C ← α op(A) op(B), plus C if `keep`. C is m × n, and op transposes if its flag is set."""
    cdef bint small = avx2 and min(m, n, k) <= LARGEST_SMALL
    cdef double beta = keep
    cdef int j
    if m == 0 or n == 0 or k == 0:
        if not keep:
            for j in range(n):
                memset(C + <int64_t> j * ldc, 0, m * sizeof(double))
    elif small and not ta and m >= 4:
        (gemm_outer_avx512 if avx512 and m > 4 else gemm_outer)(
            m, n, k, alpha, A, lda, B, ldb if tb else 1, 1 if tb else ldb, keep, C, ldc)
    elif small and ta and not tb and k >= 4:
        (gemm_inner_avx512 if avx512 and k > LONGEST_NARROW_SUM else gemm_inner)(
            m, n, k, alpha, A, lda, B, ldb, keep, C, ldc)
    else:
        dgemm(b"T" if ta else b"N", b"T" if tb else b"N", &m, &n, &k, &alpha, <double *> A, &lda, <double *> B, &ldb,
              &beta, C, &ldc)


cdef void copy(bint transposed, int m, int n, const double *A, int64_t lda, double *B, int64_t ldb) noexcept nogil:
    """B ← A or Aᵀ, where B is m × n."""
    cdef int64_t i, j
    for j in range(n):
        if transposed:
            for i in range(m):
                B[i + j * ldb] = A[j + i * lda]
        else:
            memcpy(B + j * ldb, A + j * lda, m * sizeof(double))


cdef double sum_squares(const double *x, int64_t m) noexcept nogil:
    cdef double total
    (sum_squares_avx2 if avx2 else sum_squares_baseline)(x, m, &total)
    return total


cdef void deflate(double *A, int m, int n, const double *q, double *b, double *squares) noexcept nogil:
    """b ← Aᵀ q, A ← A − q bᵀ, and the squared lengths of the new columns. m and n are multiples of four."""
    if avx512 and m > LONGEST_NARROW_COLUMN:
        deflate_avx512(A, m, n, q, b, squares)
    else:
        (deflate_avx2 if avx2 else deflate_baseline)(A, m, n, q, b, squares)


cdef int substitute(const double *T, const int *rows, int n, bint transposed, double *X, int ldx,
                    int count) except -1 nogil:
    """X ← T⁻¹ X or T⁻ᵀ X, where T[rows] is lower triangular."""
    cdef Scratch scratch = Scratch(NULL)
    cdef double *work = take(&scratch, 8 * n)
    (substitute_avx2 if avx2 else substitute_baseline)(T, rows, n, transposed, X, ldx, count, work)
    release(&scratch)
    return 0
