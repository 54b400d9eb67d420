"""The far blocks V_t S_ts W_sᵀ of the matrix that is being factored. They are never formed at their full size.

A basis follows its cluster into the coordinates that are left. The far field of t is its rows of its own far blocks and
of those of its ancestors p, the latter times a power of |p| / |t|. It is condensed to V_t Z_t, with a square Z_t, from
the root down (Börm, 2010). Z_t Z_tᵀ is an upper bound of the field's Gram matrix, so rounding cannot hide a direction.
"""

from cython.parallel cimport prange
from libc.float cimport DBL_MIN
from libc.math cimport fabs, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from ..._table cimport COLS, OFFSET, ROWS
from ...h2._couplings cimport expand, stairs_of
from ...small._kernels cimport ADD, AS_IS, OVERWRITE, TRANSPOSE, allocate, copy, gemm, release, take
from ._rotation cimport add_gram, square_root

import numpy as np

cdef double GRAM_ROUNDING = 1e-13  # of its diagonal


cdef class Bases:
    """The row bases or the column bases of the scaled matrix. `table` is from `nested.transfer_table`.

    `norms` bounds each ‖V_t‖₂, and is the unit of Z_t. That keeps all squares in range.
    """

    def __init__(self, tree, table, data, weights):
        self.ranges = tree.ranges
        self.first_child = tree.first_child
        self.table = table
        self.data = data if len(data) else np.zeros(1)
        self.weights = weights
        self.norms = np.ones(len(table))
        self.current = <double **> calloc(2 * len(table), sizeof(double *))
        if not self.current:
            raise MemoryError("cannot allocate the cluster bases")
        self.count = len(table)
        self.fields = self.current + self.count

    def __dealloc__(self):
        cdef int64_t t
        for t in range(2 * self.count):
            free(self.current[t])
        free(self.current)

    def measure_level(self, int64_t start, int64_t stop, int threads):
        """Sets the norms of a level, after those of the level below."""
        cdef int64_t t
        for t in prange(start, stop, nogil=True, num_threads=threads, schedule="guided"):
            self.measure(t)

    def forget(self, int64_t start, int64_t stop):
        """Frees what some clusters hold."""
        cdef int64_t t
        for t in range(start, stop):
            free(self.current[t])
            free(self.fields[t])
            self.current[t] = NULL
            self.fields[t] = NULL

    cdef int rank(self, int64_t t) noexcept nogil:
        return self.table[t, <int> COLS]

    cdef const double *transfer(self, int64_t t, int64_t parent) noexcept nogil:
        """The rows of the parent's transfer matrix that belong to t."""
        cdef int64_t first = self.first_child[parent]
        return &self.data[0] + self.table[parent, <int> OFFSET] + (self.rank(first) if t > first else 0)

    cdef int measure(self, int64_t t) except -1 nogil:
        """‖V_t‖₂² is at most the largest row sum of |BᵀB|, for B a leaf's basis, or E with the children's norms."""
        cdef int64_t i, j
        cdef int64_t child = self.first_child[t]
        cdef int m = self.table[t, <int> ROWS]
        cdef int k = self.rank(t)
        cdef double row_sum
        cdef double largest = 0
        cdef const double *E = &self.data[0] + self.table[t, <int> OFFSET]
        cdef Scratch scratch = Scratch(NULL)
        cdef double *scales = take(&scratch, m + <int64_t> (m + k) * k)
        cdef double *B = scales + m
        cdef double *G = B + <int64_t> m * k
        for i in range(m):
            scales[i] = self.norms[child + (i >= self.rank(child))] if child else self.weights[self.ranges[t, 0] + i]
        for j in range(k):
            for i in range(m):
                B[i + j * m] = scales[i] * E[i + j * m]
        gemm(TRANSPOSE, AS_IS, k, k, m, 1, B, m, B, m, OVERWRITE, G, k)
        for j in range(k):
            row_sum = 0
            for i in range(k):
                row_sum += fabs(G[i + j * k])
            largest = max(largest, row_sum)
        self.norms[t] = sqrt(max(largest, DBL_MIN))
        release(&scratch)
        return 0

    cdef int build(self, int64_t t, const int64_t *sizes) except -1 nogil:
        """Forms V_t in the cluster's coordinates, of which `sizes` has the numbers."""
        cdef int64_t i, j, child
        cdef int64_t first = self.first_child[t]
        cdef int n = sizes[t]
        cdef int k = self.rank(t)
        cdef const double *unscaled
        cdef double *V = allocate(<int64_t> n * k)
        self.current[t] = V
        if not first:
            unscaled = &self.data[0] + self.table[t, <int> OFFSET]
            for j in range(k):
                for i in range(n):
                    V[i + j * n] = self.weights[self.ranges[t, 0] + i] * unscaled[i + j * n]
            return 0
        for child in range(first, first + 2):
            gemm(AS_IS, AS_IS, sizes[child], k, self.rank(child), 1, self.current[child], sizes[child],
                 self.transfer(child, t), self.table[t, <int> ROWS], OVERWRITE, V, n)
            V += sizes[child]
        return 0

    cdef int field(self, int64_t t, int n, Slab *X, Scratch *scratch) except -1 nogil:
        """X ← (V_t Z_t)ᵀ, for a cluster of n coordinates."""
        cdef int k = self.rank(t)
        cdef double *values = take(scratch, <int64_t> n * k)
        gemm(AS_IS, AS_IS, n, k, k, 1 / self.norms[t], self.current[t], n, self.fields[t], k, OVERWRITE, values, n)
        X[0] = Slab(values, k, True)
        return 0

    cdef int project(self, int64_t t, int n, int kept, const double *Q, Scratch *scratch) except -1 nogil:
        """V_t ← Sᵀ V_t, for the first `kept` columns S of Q."""
        cdef int k = self.rank(t)
        cdef double *V = take(scratch, <int64_t> kept * k)
        gemm(TRANSPOSE, AS_IS, kept, k, n, 1, Q, n, self.current[t], n, OVERWRITE, V, kept)
        copy(AS_IS, kept, k, V, kept, self.current[t], kept)
        return 0


cdef class FarField:
    """`stored` has the row of `table` for each of the far `pairs`. For a mirror image of row b, it has −1 − b.

    `power` is that of |p| / |t|.
    """

    def __init__(self, Bases rows, Bases cols, Neighbours pairs, parents, stored, table, heights, couplings,
                 double power):
        self.power = power
        self.rows = rows
        self.cols = cols
        self.pairs = pairs
        self.parents = parents
        self.stored = stored
        self.table = table
        self.arrays = (heights, couplings)
        self.stairs = stairs_of(heights, couplings)

    def condense_level(self, int64_t start, int64_t stop, int threads):
        """Sets Z_t on a level, after the level above."""
        cdef int64_t t
        for t in prange(start, stop, nogil=True, num_threads=threads, schedule="guided"):
            self.condense(t, self.rows, self.cols, of_columns=False)
            if self.cols is not self.rows:
                self.condense(t, self.cols, self.rows, of_columns=True)

    cdef bint coupling(self, int64_t t, int64_t s, double *S) noexcept nogil:
        """Writes S_ts for a far pair, or its transpose if that is what is stored, and tells which."""
        cdef int64_t row = self.stored[self.pairs.find(t, s)]
        expand(&self.table[row if row >= 0 else -1 - row, 0], self.stairs, S)
        return TRANSPOSE if row < 0 else AS_IS

    cdef int condense(self, int64_t t, Bases own, Bases other, bint of_columns) except -1 nogil:
        cdef int64_t i, entry, s
        cdef int64_t parent = self.parents[t]
        cdef int k = own.rank(t)
        cdef int widest = own.rank(parent) if t else 0
        cdef int width
        cdef bint flipped
        cdef double factor
        cdef double *G
        cdef double *S
        cdef Scratch scratch = Scratch(NULL)
        own.fields[t] = allocate(<int64_t> k * k)
        if k == 0:
            return 0
        for entry in range(self.pairs.start[t], self.pairs.start[t + 1]):
            widest = max(widest, other.rank(self.pairs.cols[entry]))
        try:
            G = take(&scratch, <int64_t> k * k)
            S = take(&scratch, <int64_t> k * widest)
            memset(G, 0, <int64_t> k * k * sizeof(double))
            if t:
                width = own.rank(parent)
                factor = own.norms[t] / own.norms[parent] * (length(own, parent) / length(own, t)) ** self.power
                gemm(AS_IS, AS_IS, k, width, width, factor, own.transfer(t, parent), own.table[parent, <int> ROWS],
                     own.fields[parent], width, OVERWRITE, S, k)
                add_gram(Slab(S, width, True), k, G)
            for entry in range(self.pairs.start[t], self.pairs.start[t + 1]):
                s = self.pairs.cols[entry]
                width = other.rank(s)
                flipped = not self.coupling(s, t, S) if of_columns else self.coupling(t, s, S)
                factor = own.norms[t] * other.norms[s]
                for i in range(<int64_t> k * width):
                    S[i] *= factor
                add_gram(Slab(S, width, not flipped), k, G)
            for i in range(k):
                G[i + i * k] *= 1 + GRAM_ROUNDING
            square_root(G, k, DBL_MIN, own.fields[t], &scratch)
        finally:
            release(&scratch)
        return 0

    cdef int add(self, int64_t t, int64_t s, const int64_t *sizes, double *M, int ldm) except -1 nogil:
        """M ← M + V_t S_ts W_sᵀ, for a far pair whose steps are done."""
        cdef int m = sizes[t]
        cdef int n = sizes[s]
        cdef int k = self.rows.rank(t)
        cdef int width = self.cols.rank(s)
        cdef Scratch scratch = Scratch(NULL)
        cdef double *S = take(&scratch, <int64_t> (k + m) * width)
        cdef double *half = S + <int64_t> k * width
        cdef bint flipped = self.coupling(t, s, S)
        gemm(AS_IS, flipped, m, width, k, 1, self.rows.current[t], m, S, width if flipped else k, OVERWRITE, half, m)
        gemm(AS_IS, TRANSPOSE, m, n, width, 1, half, m, self.cols.current[s], n, ADD, M, ldm)
        release(&scratch)
        return 0


cdef inline double length(Bases bases, int64_t t) noexcept nogil:
    """|t|, the number of nodes."""
    return bases.ranges[t, 1] - bases.ranges[t, 0]
