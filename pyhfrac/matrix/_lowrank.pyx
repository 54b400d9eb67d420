"""Low-rank blocks U Vᵀ, and their truncation by the singular value decomposition."""

from libc.stdlib cimport free, malloc, realloc
from scipy.linalg.cython_lapack cimport dgeqr2, dgesvd, dorg2r

from ._blas cimport gemm

import numpy as np


cdef void *allocate(int64_t size) except NULL nogil:
    cdef void *memory = malloc(max(size, 1))
    if not memory:
        with gil:
            raise MemoryError(f"cannot allocate {size} bytes for a block")
    return memory


cdef int grow(double **columns, int64_t size) except -1 nogil:
    cdef double *memory = <double *> realloc(columns[0], size * sizeof(double))
    if not memory:
        with gil:
            raise MemoryError(f"cannot allocate {8 * size} bytes for a block")
    columns[0] = memory
    return 0


cdef int reserve(LowRank *block, int rank) except -1 nogil:
    """Makes room for `rank` terms."""
    if rank > block.capacity:
        rank = max(rank, 2 * block.capacity, 16)
        grow(&block.U, <int64_t> block.m * rank)
        grow(&block.V, <int64_t> block.n * rank)
        block.capacity = rank
    return 0


cdef void release(LowRank *block) noexcept nogil:
    free(block.U)
    free(block.V)
    block.U, block.V, block.rank, block.capacity = NULL, NULL, 0, 0


cdef void orthogonalize(double *A, int m, int k, double *R, double *work) noexcept nogil:
    """A = Q R for m ≥ k; Q replaces A."""
    cdef int i, j, info
    dgeqr2(&m, &k, A, &m, work, work + k, &info)
    for j in range(k):
        for i in range(k):
            R[i + j * k] = A[i + <int64_t> j * m] if i <= j else 0
    dorg2r(&m, &k, &k, A, &m, work, work + k, &info)


cdef int recompress(LowRank *block, double threshold, int max_rank) except -1 nogil:
    """Keeps at most `max_rank` singular values, those above `threshold`, in memory of just that size.

    With U = Q R, V = Q′ R′ and R R′ᵀ = W Σ Zᵀ: U ← Q W Σ and V ← Q′ Z. The rank must be at most min(m, n).
    """
    cdef int m = block.m, n = block.n, k = block.rank, lwork = 8 * k + 8, rank = 0, i, info
    cdef int64_t square = <int64_t> k * k
    cdef LowRank result = LowRank(m, n, 0, 0, NULL, NULL)
    if k == 0:
        release(block)
        return 0
    cdef double *W = <double *> allocate((3 * square + k + lwork) * sizeof(double))
    cdef double *Z = W + square
    cdef double *core = Z + square
    cdef double *sigma = core + square
    try:
        orthogonalize(block.U, m, k, W, sigma)
        orthogonalize(block.V, n, k, Z, sigma)
        gemm(b"N", b"T", k, k, k, 1, W, k, Z, k, 0, core, k)
        dgesvd(b"S", b"S", &k, &k, core, &k, sigma, W, &k, Z, &k, sigma + k, &lwork, &info)
        if info:
            with gil:
                raise np.linalg.LinAlgError("the singular value decomposition of a block did not converge")
        while rank < min(k, max_rank) and sigma[rank] > threshold:
            for i in range(k):
                W[i + rank * k] *= sigma[rank]
            rank += 1
        result.U = <double *> allocate(<int64_t> m * rank * sizeof(double))
        result.V = <double *> allocate(<int64_t> n * rank * sizeof(double))
        result.rank = result.capacity = rank
        gemm(b"N", b"N", m, rank, k, 1, block.U, m, W, k, 0, result.U, m)
        gemm(b"N", b"T", n, rank, k, 1, block.V, n, Z, k, 0, result.V, n)
        block[0], result = result, block[0]
    finally:
        free(W)
        release(&result)
    return 0
