"""The step of a cluster t, as `factors.py` states it: find Q = [S R], eliminate R, and leave S.

A *side* is the matrix M of the front, for the factor L, or its transpose, for the factor W. Cholesky has one side.
A *panel* is some blocks of a side in the columns of t, one above the other.
"""

cimport cython
from cython.parallel cimport prange
from libc.float cimport FLT_EPSILON
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from scipy.linalg.cython_blas cimport dswap, dtrsm
from scipy.linalg.cython_lapack cimport dgetrf, dpotrf

from ...small._kernels cimport (ADD, AS_IS, OVERWRITE, TRANSPOSE, Scratch, allocate, copy, gemm, release, sum_squares,
                                take)
from ...small._lowrank cimport Accuracy
from ._far cimport FarField
from ._front cimport Block, Front
from ._pattern cimport Neighbours
from ._rotation cimport Slab, rotation, times

import numpy as np

cdef extern from * nogil:
    int64_t atomic_add "__sync_fetch_and_add"(int64_t *, int64_t)

# LU leaves a cluster to its parent if a pivot is under this share of the length of a usual column.
cdef double STABLE_PIVOT = 1e-3

cdef enum:
    MOST_BASES = 2
    SMALLEST_SHARED = 48  # coordinates of a step that is worth a few barriers

ctypedef struct Panel:
    Slab *slabs
    int64_t *indices  # of the slabs' blocks in the front
    int64_t count

ctypedef struct Step:
    int64_t t
    int n, kept
    int threads  # that share its blocks
    double *Q[2]  # LU's pivoting permutes R on the side of L.
    double *T[2]
    double *F[2]
    int m  # the rows of F
    int64_t *starts  # of each neighbour's rows in F
    double *norms[2]  # of those rows
    double *St  # Sᵀ
    Panel weak
    Panel strong[2]  # the neighbours' blocks on each side


@cython.final
cdef class Steps:
    """Takes the steps, and writes their factors to two arrays, as `factors.StoredSteps` describes.

    `thresholds` bounds what a step drops from its redundant rows, and also what it loses there by storing F in single
    precision. `negligible` bounds what it drops from its update. `pivots` receives the pivot of a step that fails.
    """

    cdef Front front
    cdef FarField far
    cdef Neighbours neighbours
    cdef const double[::1] thresholds, negligible, smallest_pivots
    cdef int max_rank, sides
    cdef double[::1] doubles
    cdef float[::1] singles
    cdef unsigned char[::1] has_waited
    cdef readonly int64_t used_doubles, used_singles
    cdef readonly int64_t[:, ::1] offsets
    cdef readonly double[::1] pivots

    def __init__(self, Front front, Neighbours neighbours, thresholds, negligible, smallest_pivots, int max_rank):
        self.front = front
        self.far = front.far
        self.neighbours = neighbours
        self.thresholds = thresholds
        self.negligible = negligible
        self.smallest_pivots = smallest_pivots
        self.max_rank = max_rank
        self.sides = 1 if front.symmetric else 2
        self.has_waited = np.zeros(len(thresholds), np.uint8)
        self.offsets = np.full((len(thresholds), 2), [0, -1], np.int64)
        self.pivots = np.full(len(thresholds), np.inf)

    def take(self, const int64_t[::1] steps, const int64_t[::1] runs, int64_t level_end, doubles, singles, int threads):
        """Takes some runs of one stage, whose level ends before the cluster `level_end`. The arrays must have room.

        The threads share the runs. If there is only one, they share the blocks of each large step.
        """
        cdef int64_t run, k
        self.doubles = doubles
        self.singles = singles
        try:
            if runs.shape[0] == 2:
                with nogil:
                    for k in range(runs[0], runs[1]):
                        self.step(steps[k], level_end, threads)
                return
            for run in prange(runs.shape[0] - 1, nogil=True, num_threads=threads, schedule="dynamic"):
                for k in range(runs[run], runs[run + 1]):
                    self.step(steps[k], level_end, 1)
        finally:
            # The caller may move the arrays.
            self.doubles = None
            self.singles = None

    cdef int step(self, int64_t t, int64_t level_end, int threads) except -1 nogil:
        cdef Step step
        cdef Scratch scratch = Scratch(NULL)
        step.t = t
        step.n = self.front.sizes[t]
        step.threads = threads if step.n >= SMALLEST_SHARED else 1
        try:
            self.list_blocks(&step, level_end, &scratch)
            if step.n and self.rotate(&step, &scratch) and self.factor_diagonal(&step, &scratch):
                self.eliminate(&step, &scratch)
        finally:
            release(&scratch)
        return 0

    cdef int list_blocks(self, Step *step, int64_t level_end, Scratch *scratch) except -1 nogil:
        """Sets the panels. The blocks with deeper clusters have been merged by now."""
        cdef int side
        cdef int64_t entry, j
        cdef int64_t t = step.t
        cdef int64_t first = self.front.pairs.start[t]
        cdef int64_t last = self.front.pairs.start[t + 1]
        cdef bint is_weak
        cdef Block block
        cdef Panel *panel
        self.far.rows.build(t, &self.front.sizes[0])
        if self.far.cols is not self.far.rows:
            self.far.cols.build(t, &self.front.sizes[0])
        new_panel(&step.weak, self.sides * (last - first) + MOST_BASES, scratch)
        for side in range(self.sides):
            new_panel(step.strong + side, last - first, scratch)
            for entry in range(first, last):
                j = self.front.pairs.cols[entry]
                if j >= level_end:
                    break
                self.front.fetch(t if side else j, j if side else t, &block)
                is_weak = self.neighbours.find(t, j) < 0
                if is_weak and not self.front.values[block.index]:
                    continue
                panel = &step.weak if is_weak else step.strong + side
                panel.slabs[panel.count] = Slab(self.front.writable(block.index, j, t), self.front.sizes[j],
                                                block.transposed != side)
                panel.indices[panel.count] = block.index
                panel.count += 1
        return 0

    cdef int rotate(self, Step *step, Scratch *scratch) except -1 nogil:
        """Sets Q from the weak blocks and the far field, and tells whether there is anything to eliminate."""
        cdef int64_t count = step.weak.count + 1
        cdef Accuracy accuracy = Accuracy(self.thresholds[step.t], self.max_rank)
        self.far.rows.field(step.t, step.n, step.weak.slabs + count - 1, scratch)
        if self.far.cols is not self.far.rows:
            self.far.cols.field(step.t, step.n, step.weak.slabs + count, scratch)
            count += 1
        step.Q[0] = take(scratch, <int64_t> step.n * step.n)
        step.kept = rotation(step.weak.slabs, count, step.n, accuracy, step.Q[0], scratch)
        return step.kept < step.n

    cdef int factor_diagonal(self, Step *step, Scratch *scratch) except -1 nogil:
        """Sets the triangles of Rᵀ M_tt R, and tells whether their pivots will do."""
        cdef int64_t t = step.t
        cdef int n = step.n
        cdef int r = n - step.kept
        cdef int64_t child = self.front.first_child[t]
        cdef const double *R = step.Q[0] + <int64_t> n * step.kept
        cdef const double *M = self.front.writable(self.front.pairs.find(t, t), t, t)
        cdef double pivot
        cdef double *half = take(scratch, <int64_t> n * r)
        step.T[0] = take(scratch, <int64_t> r * r)
        gemm(AS_IS, AS_IS, n, r, n, 1, M, n, R, n, OVERWRITE, half, n)
        gemm(TRANSPOSE, AS_IS, r, r, n, 1, R, n, half, n, OVERWRITE, step.T[0], r)
        if self.sides == 1:
            pivot = cholesky(step, self.smallest_pivots[t])
        else:
            pivot = lu(step, scratch)
            # Only one level may wait, or else a singular matrix would be factored as a dense one.
            if t and not (child and (self.has_waited[child] or self.has_waited[child + 1])):
                if not pivot > max(self.smallest_pivots[t], STABLE_PIVOT * sqrt(sum_squares(M, <int64_t> n * n) / n)):
                    self.has_waited[t] = True
                    return False
        if not pivot > self.smallest_pivots[t]:
            self.pivots[t] = pivot
            return False
        return True

    cdef int eliminate(self, Step *step, Scratch *scratch) except -1 nogil:
        """Stores the factors, and leaves only the skeleton in the front."""
        cdef int side
        cdef int n = step.n
        cdef int kept = step.kept
        cdef int64_t t = step.t
        cdef int64_t own = self.neighbours.find(t, t) - self.neighbours.start[t]
        cdef double *half
        step.St = take(scratch, <int64_t> kept * n)
        copy(TRANSPOSE, kept, n, step.Q[0], n, step.St, kept)
        self.front.sizes[t] = kept
        for side in range(self.sides):
            # The cluster's own rows in the panel are those of its skeleton.
            half = take(scratch, <int64_t> kept * n)
            gemm(AS_IS, side, kept, n, n, 1, step.St, kept, step.strong[side].slabs[own].values, n, OVERWRITE, half,
                 kept)
            step.strong[side].slabs[own] = Slab(half, kept, False)
            solve_panel(step, side, self.sides - 1 - side, scratch)
        self.store(step)

        self.project(step, &step.weak)
        # The cluster's own block is in both panels, and the last one to replace it has it as it is stored.
        for side in range(self.sides - 1, -1, -1):
            self.project(step, step.strong + side)
        self.far.rows.project(t, n, kept, step.Q[0], scratch)
        if self.far.cols is not self.far.rows:
            self.far.cols.project(t, n, kept, step.Q[0], scratch)
        return self.update(step)

    cdef void store(self, Step *step) noexcept nogil:
        """If F is stored in single precision, it is rounded in place too, so that the update agrees with it."""
        cdef int side
        cdef int64_t i
        cdef int64_t n = step.n
        cdef int64_t r = n - step.kept
        cdef int64_t size = step.m * r
        cdef double error
        cdef bint single = True
        for side in range(self.sides):
            error = FLT_EPSILON / 2 * sqrt(sum_squares(step.F[side], size))
            single &= error * triangle_norm(step.T[self.sides - 1 - side], r) <= self.thresholds[step.t]
        cdef int64_t length = n * n + r * r + (0 if single else size)
        cdef float *floats
        cdef double *out
        self.offsets[step.t, 0] = atomic_add(&self.used_doubles, self.sides * length)
        if single:
            self.offsets[step.t, 1] = atomic_add(&self.used_singles, self.sides * size)
        for side in range(self.sides):
            out = &self.doubles[self.offsets[step.t, 0] + side * length]
            copy(AS_IS, n, n, step.Q[side], n, out, n)
            copy(AS_IS, r, r, step.T[side], r, out + n * n, r)
            if not single:
                copy(AS_IS, step.m, r, step.F[side], step.m, out + n * n + r * r, step.m)
                continue
            floats = &self.singles[self.offsets[step.t, 1] + side * size]
            for i in range(size):
                floats[i] = <float> step.F[side][i]
                step.F[side][i] = floats[i]

    cdef int project(self, const Step *step, const Panel *panel) except -1 nogil:
        """Replaces the blocks of a panel by their products with S."""
        cdef int64_t k
        for k in prange(panel.count, num_threads=step.threads, schedule="dynamic"):
            self.project_block(step, panel.slabs[k], panel.indices[k])
        return 0

    cdef int project_block(self, const Step *step, Slab X, int64_t index) except -1 nogil:
        cdef int kept = step.kept
        cdef double *block = allocate(<int64_t> X.rows * kept)
        if X.transposed:
            gemm(AS_IS, AS_IS, kept, X.rows, step.n, 1, step.St, kept, X.values, step.n, OVERWRITE, block, kept)
        else:
            times(X, step.n, step.Q[0], kept, block, X.rows)
        free(self.front.values[index])
        self.front.values[index] = block
        return 0

    cdef int update(self, const Step *step) except -1 nogil:
        """M ← M − F Gᵀ on the neighbours, where G is the F of the other side. The longest rows of blocks go first."""
        cdef int64_t a
        for a in prange(step.strong[0].count - 1, -1, -1, num_threads=step.threads, schedule="dynamic"):
            self.update_row(step, a)
        return 0

    cdef int update_row(self, const Step *step, int64_t a) except -1 nogil:
        """The product of two distant neighbours is often negligible, and would make a block where there is none."""
        cdef int64_t b, i, j
        cdef int64_t count = step.strong[0].count
        cdef int other = self.sides - 1
        cdef Block block
        cdef const int64_t *clusters = &self.neighbours.cols[self.neighbours.start[step.t]]
        for b in range(count if other else a + 1):
            if count * step.norms[0][a] * step.norms[other][b] <= self.negligible[step.t]:
                continue
            i = clusters[a]
            j = clusters[b]
            self.front.fetch(i, j, &block)
            gemm(AS_IS, TRANSPOSE, self.front.sizes[i], self.front.sizes[j], step.n - step.kept, -1,
                 step.F[0] + step.starts[a], step.m, step.F[other] + step.starts[b], step.m, ADD,
                 self.front.writable(block.index, i, j), self.front.sizes[i])
        return 0


cdef int new_panel(Panel *panel, int64_t most, Scratch *scratch) except -1 nogil:
    panel.slabs = <Slab *> take(scratch, most * sizeof(Slab) // sizeof(double) + 1)
    panel.indices = <int64_t *> take(scratch, most)
    panel.count = 0
    return 0


cdef int solve_panel(Step *step, int side, int other, Scratch *scratch) except -1 nogil:
    """F ← P R T⁻ᵀ, for the neighbours' panel P of one side, and R and T of the other."""
    cdef int64_t k, j
    cdef int r = step.n - step.kept
    cdef double one = 1
    cdef const double *R = step.Q[other] + <int64_t> step.kept * step.n
    cdef const Panel *panel = step.strong + side
    step.starts = <int64_t *> take(scratch, panel.count)
    step.m = 0
    for k in range(panel.count):
        step.starts[k] = step.m
        step.m += panel.slabs[k].rows
    cdef double *F = take(scratch, <int64_t> step.m * r)
    cdef double *norms = take(scratch, panel.count)
    for k in prange(panel.count, num_threads=step.threads, schedule="dynamic"):
        times(panel.slabs[k], step.n, R, r, F + step.starts[k], step.m)
    if step.m:
        dtrsm(b"R", b"L", b"T", b"N", &step.m, &r, &one, step.T[other], &r, F, &step.m)
    for k in range(panel.count):
        norms[k] = 0
        for j in range(r):
            norms[k] += sum_squares(F + step.starts[k] + j * step.m, panel.slabs[k].rows)
        norms[k] = sqrt(norms[k])
    step.F[side] = F
    step.norms[side] = norms
    return 0


cdef double triangle_norm(const double *T, int64_t r) noexcept nogil:
    """The Frobenius norm of a lower triangle."""
    cdef int64_t j
    cdef double total = 0
    for j in range(r):
        total += sum_squares(T + j + j * r, r - j)
    return sqrt(total)


cdef double cholesky(Step *step, double smallest) noexcept nogil:
    """Factors T[0] in place. Returns the first pivot that is not above `smallest`, or else the last."""
    cdef int64_t i
    cdef int info
    cdef int r = step.n - step.kept
    cdef double *T = step.T[0]
    cdef double pivot = 0
    dpotrf(b"L", &r, T, &r, &info)
    for i in range(r):
        # LAPACK leaves a pivot that it cannot take as it is.
        if i == info - 1:
            return T[i + i * r] if T[i + i * r] < 0 else 0
        pivot = T[i + i * r] ** 2
        if not pivot > smallest:
            break
    return pivot


cdef double lu(Step *step, Scratch *scratch) except -1 nogil:
    """Factors T[0] as Π T[0] T[1]ᵀ, and takes Π into Q[0]. Returns the size of the smallest pivot."""
    cdef int64_t i
    cdef int info
    cdef int stride = 1
    cdef int n = step.n
    cdef int r = n - step.kept
    cdef double *T = step.T[0]
    cdef double *R = step.Q[0] + <int64_t> n * step.kept
    cdef int *swaps = <int *> take(scratch, r)
    step.Q[1] = take(scratch, <int64_t> n * n)
    step.T[1] = take(scratch, <int64_t> r * r)
    dgetrf(&r, &r, T, &r, swaps, &info)
    copy(AS_IS, n, n, step.Q[0], n, step.Q[1], n)
    copy(TRANSPOSE, r, r, T, r, step.T[1], r)
    cdef double pivot = fabs(T[0])
    for i in range(r):
        pivot = min(pivot, fabs(T[i + i * r]))
        T[i + i * r] = 1
        dswap(&n, R + i * n, &stride, R + <int64_t> (swaps[i] - 1) * n, &stride)
    return pivot
