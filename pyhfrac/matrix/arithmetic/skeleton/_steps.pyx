"""The step of a cluster t, as `factors.py` states it: find Q = [S R], eliminate R, and leave S.

A *side* is the matrix M of the front, for the factor L, or its transpose, for the factor W. Cholesky has one side. The
blocks in the columns of t are copied one above the other into two panels, of the neighbours and of the weak blocks.
"""

cimport cython
from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dswap, dtrsm
from scipy.linalg.cython_lapack cimport dgetrf, dpotrf

from ...small._kernels cimport ADD, AS_IS, OVERWRITE, TRANSPOSE, Scratch, copy, gemm, release, sum_squares, take
from ...small._lowrank cimport Accuracy
from ._far cimport FarField
from ._front cimport Block, Front
from ._pattern cimport Pattern
from ._rotation cimport rotation

import numpy as np

cdef extern from * nogil:
    int64_t atomic_add "__sync_fetch_and_add"(int64_t *, int64_t)

# LU leaves a cluster to its parent if a pivot is under this share of the length of a usual column.
cdef double STABLE_PIVOT = 1e-3

ctypedef struct Part:  # of a panel
    int64_t cluster
    Block block
    int64_t row

ctypedef struct Panel:
    Part *parts
    int64_t count
    int64_t rows
    double *values

ctypedef struct Step:
    int64_t t
    int n, kept
    double *Q[2]  # LU's pivoting permutes R on the side of L.
    double *T[2]


@cython.final
cdef class Steps:
    """Takes the steps, and writes their factors to an array.

    `offsets` receives where those of each cluster start, and `pivots` the pivot of a step that fails.
    """

    cdef Front front
    cdef FarField far
    cdef Pattern neighbours
    cdef const double[::1] thresholds, smallest_pivots
    cdef int max_rank, sides
    cdef double[::1] data
    cdef unsigned char[::1] has_waited
    cdef readonly int64_t used
    cdef readonly int64_t[::1] offsets
    cdef readonly double[::1] pivots

    def __init__(self, Front front, Pattern neighbours, thresholds, smallest_pivots, int max_rank):
        self.front = front
        self.far = front.far
        self.neighbours = neighbours
        self.thresholds = thresholds
        self.smallest_pivots = smallest_pivots
        self.max_rank = max_rank
        self.sides = 1 if front.symmetric else 2
        self.has_waited = np.zeros(len(thresholds), np.uint8)
        self.offsets = np.zeros(len(thresholds), np.int64)
        self.pivots = np.full(len(thresholds), np.inf)

    def take(self, const int64_t[::1] steps, const int64_t[::1] runs, int64_t level_end, data, int threads):
        """Takes some runs of one stage, whose level ends before the cluster `level_end`. `data` must have room."""
        cdef int64_t run, k
        self.data = data
        try:
            for run in prange(runs.shape[0] - 1, nogil=True, num_threads=threads, schedule="dynamic"):
                for k in range(runs[run], runs[run + 1]):
                    self.step(steps[k], level_end)
        finally:
            # The caller may move the array.
            self.data = None

    cdef int step(self, int64_t t, int64_t level_end) except -1 nogil:
        cdef int side
        cdef int n = self.front.sizes[t]
        cdef Panel weak
        cdef Panel[2] strong
        cdef Step step
        cdef Scratch scratch = Scratch(NULL)
        self.far.rows.build(t, &self.front.sizes[0])
        if self.far.cols is not self.far.rows:
            self.far.cols.build(t, &self.front.sizes[0])
        step.t = t
        step.n = n
        try:
            self.gather_weak(&step, level_end, &weak, &scratch)
            for side in range(self.sides):
                self.list_neighbours(t, side, &strong[side], &scratch)
            if n == 0:
                return 0
            step.Q[0] = take(&scratch, <int64_t> n * n)
            step.kept = rotation(weak.values, weak.rows, n, Accuracy(self.thresholds[t], self.max_rank), step.Q[0],
                                 &scratch)
            if step.kept == n or not self.factor_diagonal(&step, &scratch):
                return 0
            self.eliminate(&step, strong, &weak, &scratch)
        finally:
            release(&scratch)
        return 0

    cdef int append(self, Panel *panel, int64_t j, int64_t t, int side) except -1 nogil:
        """Lists the block of a side in the rows of j and the columns of t."""
        cdef Part *part = panel.parts + panel.count
        if side:
            self.front.fetch(t, j, &part.block)
            part.block.transposed = not part.block.transposed
        else:
            self.front.fetch(j, t, &part.block)
        part.cluster = j
        panel.count += 1
        return 0

    cdef int fill(self, Panel *panel, const Step *step, int64_t spare_rows, Scratch *scratch) except -1 nogil:
        """Copies the listed blocks. The cluster's own stands for Sᵀ M_tt, whose rows are left unset."""
        cdef int64_t k, column, m
        cdef Part *part
        cdef const double *block
        panel.rows = spare_rows
        for k in range(panel.count):
            part = panel.parts + k
            part.row = panel.rows
            panel.rows += step.kept if part.cluster == step.t else self.front.sizes[part.cluster]
        panel.values = take(scratch, panel.rows * step.n)
        for k in range(panel.count):
            part = panel.parts + k
            m = self.front.sizes[part.cluster]
            block = self.front.values[part.block.index]
            if part.cluster == step.t:
                continue
            if block:
                copy(part.block.transposed, m, step.n, block, step.n if part.block.transposed else m,
                     panel.values + part.row, panel.rows)
            else:
                for column in range(step.n):
                    memset(panel.values + part.row + column * panel.rows, 0, m * sizeof(double))
        return 0

    cdef int gather_weak(self, const Step *step, int64_t level_end, Panel *panel, Scratch *scratch) except -1 nogil:
        """The far field, above the weak blocks of all sides. Blocks with deeper clusters have been merged by now."""
        cdef int side
        cdef int64_t entry, j
        cdef int64_t t = step.t
        cdef int64_t first = self.front.pairs.start[t]
        cdef int64_t last = self.front.pairs.start[t + 1]
        cdef bint two_bases = self.far.cols is not self.far.rows
        cdef int row_rank = self.far.rows.rank(t)
        new_panel(panel, self.sides * (last - first), scratch)
        for entry in range(first, last):
            j = self.front.pairs.cols[entry]
            if j < level_end and self.neighbours.find(t, j) < 0:
                for side in range(self.sides):
                    self.append(panel, j, t, side)
                    if not self.front.values[panel.parts[panel.count - 1].block.index]:
                        panel.count -= 1
        self.fill(panel, step, row_rank + (self.far.cols.rank(t) if two_bases else 0), scratch)
        self.far.rows.field(t, step.n, panel.values, panel.rows)
        if two_bases:
            self.far.cols.field(t, step.n, panel.values + row_rank, panel.rows)
        return 0

    cdef int list_neighbours(self, int64_t t, int side, Panel *panel, Scratch *scratch) except -1 nogil:
        cdef int64_t entry
        new_panel(panel, self.neighbours.start[t + 1] - self.neighbours.start[t], scratch)
        for entry in range(self.neighbours.start[t], self.neighbours.start[t + 1]):
            self.append(panel, self.neighbours.cols[entry], t, side)
        return 0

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

    cdef int eliminate(self, const Step *step, Panel *strong, const Panel *weak, Scratch *scratch) except -1 nogil:
        cdef int side, other, m
        cdef int n = step.n
        cdef int kept = step.kept
        cdef int r = n - kept
        cdef int64_t t = step.t
        cdef int64_t own = self.neighbours.find(t, t) - self.neighbours.start[t]
        cdef int64_t diagonal = strong.parts[own].block.index
        cdef double one = 1
        cdef double *F[2]
        cdef double *St = take(scratch, <int64_t> kept * n)
        copy(TRANSPOSE, kept, n, step.Q[0], n, St, kept)
        for side in range(self.sides):
            self.fill(strong + side, step, 0, scratch)
            gemm(AS_IS, side, kept, n, n, 1, St, kept, self.front.values[diagonal], n, OVERWRITE,
                 strong[side].values + strong[side].parts[own].row, strong.rows)

        m = strong.rows
        cdef int64_t size = <int64_t> n * n + <int64_t> (r + m) * r
        self.offsets[t] = atomic_add(&self.used, self.sides * size)
        cdef double *out = &self.data[self.offsets[t]]
        for side in range(self.sides):
            other = self.sides - 1 - side
            copy(AS_IS, n, n, step.Q[side], n, out, n)
            copy(AS_IS, r, r, step.T[side], r, out + <int64_t> n * n, r)
            F[side] = out + size - <int64_t> m * r
            gemm(AS_IS, AS_IS, m, r, n, 1, strong[side].values, m, step.Q[other] + <int64_t> kept * n, n, OVERWRITE,
                 F[side], m)
            if m:
                dtrsm(b"R", b"L", b"T", b"N", &m, &r, &one, step.T[other], &r, F[side], &m)
            out += size

        self.front.sizes[t] = kept
        self.project(step, weak, St)
        for side in range(self.sides):
            self.project(step, strong + side, St)
        self.far.rows.project(t, n, kept, step.Q[0], scratch)
        if self.far.cols is not self.far.rows:
            self.far.cols.project(t, n, kept, step.Q[0], scratch)
        return self.update(strong, r, F[0], F[self.sides - 1])

    cdef void project(self, const Step *step, const Panel *panel, const double *St) noexcept nogil:
        """Stores the blocks of a panel again, times S."""
        cdef int64_t k, m
        cdef const Part *part
        cdef const double *rows
        cdef double *block
        cdef int kept = step.kept
        for k in range(panel.count):
            part = panel.parts + k
            m = self.front.sizes[part.cluster]
            rows = panel.values + part.row
            block = self.front.values[part.block.index]
            if not block:
                continue
            if part.block.transposed:
                gemm(AS_IS, TRANSPOSE, kept, m, step.n, 1, St, kept, rows, panel.rows, OVERWRITE, block, kept)
            else:
                gemm(AS_IS, AS_IS, m, kept, step.n, 1, rows, panel.rows, step.Q[0], step.n, OVERWRITE, block, m)
            self.front.shrink(part.block.index, m * kept)

    cdef int update(self, const Panel *panel, int r, const double *F, const double *G) except -1 nogil:
        """M ← M − F Gᵀ, on the neighbours."""
        cdef int64_t a, b, i, j
        cdef Block block
        for a in range(panel.count):
            i = panel.parts[a].cluster
            for b in range(a + 1 if self.sides == 1 else panel.count):
                j = panel.parts[b].cluster
                self.front.fetch(i, j, &block)
                gemm(AS_IS, TRANSPOSE, self.front.sizes[i], self.front.sizes[j], r, -1, F + panel.parts[a].row,
                     panel.rows, G + panel.parts[b].row, panel.rows, ADD, self.front.writable(block.index, i, j),
                     self.front.sizes[i])
        return 0


cdef int new_panel(Panel *panel, int64_t most_parts, Scratch *scratch) except -1 nogil:
    panel[0] = Panel(<Part *> take(scratch, most_parts * sizeof(Part) // sizeof(double)), 0, 0, NULL)
    return 0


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
