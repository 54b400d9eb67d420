"""The orthogonal Q = [S R] that leaves a tall matrix X in few columns: ‖X R‖_F is small, and S is narrow.

X is read once, for its Gram matrix. With XᵀX ≈ C Cᵀ from Cholesky's method with pivoting, Q is that of C = Q U, and the
last rows of U tell what X R holds. That is the QLP decomposition of Stewart (1999). A Gram matrix has only half of X's
digits, so if more are needed, the same is done again on X R.
"""

from libc.float cimport DBL_EPSILON
from libc.string cimport memset
from scipy.linalg.cython_lapack cimport dgeqrf, dorgqr, dpstrf

from ...small._kernels cimport ADD, AS_IS, OVERWRITE, copy, gemm, sum_squares, take

cdef double RESOLUTION = 1e-12  # of a Gram matrix's trace: less than this is too close to its rounding
cdef double ROUNDING = 8 * DBL_EPSILON  # of ‖X‖_F
cdef double CHOLESKY_SHARE = 0.1  # of the squared error

cdef enum:
    STRIP = 24  # columns of a Gram matrix that are computed together
    WIDEST_STRIPS = 200  # A larger one goes to BLAS in a few wide strips.
    LAPACK_BLOCK = 32  # columns, for which its routines get a workspace


cdef void times(Slab X, int n, const double *Y, int count, double *out, int ld) noexcept nogil:
    """out ← X Y, for Y of n × count."""
    gemm(X.transposed, AS_IS, X.rows, count, n, 1, X.values, n if X.transposed else X.rows, Y, n, OVERWRITE, out, ld)


cdef void add_gram(Slab X, int n, double *G) noexcept nogil:
    """The lower triangle of G ← G + XᵀX, for X of n columns."""
    cdef int64_t j = 0
    cdef int width = STRIP if n <= WIDEST_STRIPS else WIDEST_STRIPS
    cdef int ld = n if X.transposed else X.rows
    cdef const double *strip
    while j < n:
        strip = X.values + (j if X.transposed else j * ld)
        gemm(not X.transposed, X.transposed, n - j, min(width, n - j), X.rows, 1, strip, ld, strip, ld, ADD,
             G + j + j * n, n)
        j += width


cdef int square_root(double *G, int n, double smallest, double *C, Scratch *scratch) except -1 nogil:
    """Sets C, of n × n, so that C Cᵀ is G but for the pivots up to `smallest`. Returns how many columns are not zero.

    G is given by its lower triangle, and is overwritten.
    """
    cdef int64_t i, j
    cdef int rank, info
    cdef int *pivots = <int *> take(scratch, n)
    dpstrf(b"L", &n, G, &n, pivots, &rank, &smallest, take(scratch, 2 * n), &info)
    memset(C, 0, <int64_t> n * n * sizeof(double))
    for j in range(rank):
        for i in range(j, n):
            C[pivots[i] - 1 + j * n] = G[i + j * n]
    return rank


cdef int split(double *G, int n, double total, double allowed, int most, double *Q, Scratch *scratch) except -1 nogil:
    """Sets Q so that trace(Rᵀ G R) ≤ allowed, or S has `most` columns, and returns their number.

    `total` is the trace of G.
    """
    cdef int64_t j
    cdef int info
    cdef int room = LAPACK_BLOCK * n
    cdef double *work = take(scratch, room + n)
    cdef double *tau = work + room
    cdef int rank = square_root(G, n, CHOLESKY_SHARE * allowed / n, Q, scratch)
    cdef int kept = rank
    cdef double dropped = total - sum_squares(Q, <int64_t> n * rank)
    dgeqrf(&n, &rank, Q, &n, tau, work, &room, &info)
    while kept > 1:
        for j in range(kept - 1, rank):
            dropped += Q[kept - 1 + j * n] ** 2
        if dropped > allowed:
            break
        kept -= 1
    kept = min(kept, most)
    dorgqr(&n, &n, &kept, Q, &n, tau, work, &room, &info)
    return kept


cdef int remainder_gram(const Slab *X, int64_t count, int n, const double *R, int r, double *G,
                        Scratch *scratch) except -1 nogil:
    """The lower triangle of G ← (X R)ᵀ X R, where R has r columns, and is the identity if r = n."""
    cdef int64_t k
    cdef int64_t most = 0
    memset(G, 0, <int64_t> r * r * sizeof(double))
    for k in range(count):
        most = max(most, X[k].rows)
    cdef double *turned = take(scratch, most * r)
    for k in range(count):
        if r == n:
            add_gram(X[k], n, G)
        else:
            times(X[k], n, R, r, turned, X[k].rows)
            add_gram(Slab(turned, X[k].rows, False), r, G)
    return 0


cdef int rotation(const Slab *X, int64_t count, int n, Accuracy accuracy, double *Q, Scratch *scratch) except -1 nogil:
    """Sets Q for X of `count` slabs and n columns, and returns the number of columns in S."""
    cdef int64_t i
    cdef int r, found
    cdef int kept = 0
    cdef int limit = min(accuracy.max_rank, n)
    cdef double total, allowed
    cdef double goal = accuracy.threshold ** 2
    cdef double *G = take(scratch, 2 * <int64_t> n * n)
    cdef double *turn = G + <int64_t> n * n
    cdef double *R
    memset(Q, 0, <int64_t> n * n * sizeof(double))
    for i in range(n):
        Q[i + i * n] = 1
    while kept < limit:
        r = n - kept
        R = Q + <int64_t> kept * n
        remainder_gram(X, count, n, R, r, G, scratch)
        total = 0
        for i in range(r):
            total += G[i + i * r]
        goal = max(goal, ROUNDING * ROUNDING * total)
        if not total > goal:
            break
        allowed = max(goal, RESOLUTION * total)
        found = split(G, r, total, allowed, limit - kept, turn if kept else Q, scratch)
        if kept:
            gemm(AS_IS, AS_IS, n, r, r, 1, R, n, turn, r, OVERWRITE, G, n)
            copy(AS_IS, n, r, G, n, R, n)
        kept += found
        if allowed == goal:
            break
    return kept
