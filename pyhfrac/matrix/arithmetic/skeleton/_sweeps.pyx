"""Products with a factor L = L₁ L₂ ⋯ of `factors.py`, with its inverse, and with their transposes.

The work is done in place. A cluster's coordinates are some rows of X: first those that it keeps, and then those that
it eliminates. The threads share the runs of a stage. If it has only one, they share the product with each large F.
"""

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport dtrmm, dtrsm

from ...small._kernels cimport ADD, AS_IS, OVERWRITE, TRANSPOSE, Scratch, gemm, release, take
from ._pattern cimport Neighbours

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void *)

cdef enum:
    TILE = 32768  # values of F that are applied at a time, and so stay in the cache once they are widened
    FEWEST_SHARED = 4  # tiles that are worth a barrier

ctypedef struct Sweep:
    double *X
    int64_t rows
    int count  # of X's columns
    const int64_t *offsets
    bint inverse, transposed
    bint upward  # whether the steps are taken in their order

ctypedef struct Panel:  # F, in one of the two precisions
    const double *doubles
    const float *singles
    int m, r


@cython.final
cdef class Sweeps:
    """The rows of cluster t are places[first[t] : first[t] + sizes[t]].

    `widths` has the number of rows that each neighbour has at the step, and `heights` their sum for each step.
    """

    cdef Neighbours neighbours
    cdef const int64_t[::1] steps, runs, stages, sizes, kept, first, places, widths, heights
    cdef const double[::1] doubles
    cdef const float[::1] singles

    def __init__(self, stored, sizes, first, places, widths, heights):
        self.steps, self.runs, self.stages = stored.schedule
        self.neighbours = Neighbours(stored.neighbours, len(sizes))
        self.kept = stored.kept
        self.doubles = stored.doubles
        self.singles = stored.singles
        self.sizes = sizes
        self.first = first
        self.places = places
        self.widths = widths
        self.heights = heights

    def apply(self, const int64_t[:, ::1] offsets, double[::1, :] X, int threads, *, bint inverse, bint transposed):
        """X ← L X, Lᵀ X, L⁻¹ X or L⁻ᵀ X, for the factor whose steps start at `offsets`."""
        cdef int64_t turn, stage, first, last, run
        cdef int64_t count = self.stages.shape[0] - 1
        cdef Sweep sweep = Sweep(&X[0, 0], X.shape[0], X.shape[1], &offsets[0, 0], inverse, transposed,
                                 inverse != transposed)
        with nogil:
            for turn in range(count):
                stage = turn if sweep.upward else count - 1 - turn
                first = self.stages[stage]
                last = self.stages[stage + 1]
                if last - first == 1:
                    self.take_run(first, &sweep, threads)
                    continue
                for run in prange(first, last, num_threads=threads, schedule="dynamic"):
                    self.take_run(run, &sweep, 1)

    cdef int take_run(self, int64_t run, const Sweep *sweep, int threads) except -1 nogil:
        cdef int64_t k, t
        cdef Scratch scratch = Scratch(NULL)
        for k in range(self.runs[run], self.runs[run + 1]):
            t = self.steps[k if sweep.upward else self.runs[run] + self.runs[run + 1] - 1 - k]
            if self.kept[t] < self.sizes[t]:
                try:
                    self.step(t, sweep, threads, &scratch)
                finally:
                    release(&scratch)
        return 0

    cdef int step(self, int64_t t, const Sweep *sweep, int threads, Scratch *scratch) except -1 nogil:
        """L_t adds F x to the neighbours' rows z, replaces the eliminated rows x by T x, and rotates t's rows by Q."""
        cdef int n = self.sizes[t]
        cdef int r = n - self.kept[t]
        cdef const int64_t *offsets = sweep.offsets + 2 * t
        cdef const int64_t *places = &self.places[self.first[t]]
        cdef const double *Q = &self.doubles[offsets[0]]
        cdef const double *T = Q + <int64_t> n * n
        cdef Panel F = Panel(T + <int64_t> r * r, NULL, self.heights[t], r)
        cdef double *x = take(scratch, <int64_t> (r + max(2 * n, F.m)) * sweep.count)
        cdef double *z = x + <int64_t> r * sweep.count
        if offsets[1] >= 0:
            F.singles = &self.singles[offsets[1]]
        read_ahead(Q, <int64_t> n * n + <int64_t> r * r)

        if sweep.upward:
            rotate(sweep, places, n, Q, TRANSPOSE, z)
        gather(sweep, places + n - r, r, x, r)
        if sweep.upward:
            apply_triangle(sweep, T, r, x)
        if sweep.transposed:
            self.exchange(t, sweep, z)
            apply_panel(sweep, &F, x, z, threads)
        else:
            apply_panel(sweep, &F, x, z, threads)
            self.exchange(t, sweep, z)
        if not sweep.upward:
            apply_triangle(sweep, T, r, x)
        scatter(sweep, places + n - r, r, x, r, OVERWRITE)
        if not sweep.upward:
            rotate(sweep, places, n, Q, AS_IS, z)
        return 0

    cdef void exchange(self, int64_t t, const Sweep *sweep, double *z) noexcept nogil:
        """Adds z to the neighbours' rows, or for a transpose copies them to z."""
        cdef int64_t entry
        cdef const int64_t *places
        for entry in range(self.neighbours.start[t], self.neighbours.start[t + 1]):
            places = &self.places[0] + self.first[self.neighbours.cols[entry]]
            if sweep.transposed:
                gather(sweep, places, self.widths[entry], z, self.heights[t])
            else:
                scatter(sweep, places, self.widths[entry], z, self.heights[t], ADD)
            z += self.widths[entry]


cdef inline void read_ahead(const double *values, int64_t count) noexcept nogil:
    """The kernels cross the columns of a matrix, which the processor does not foresee."""
    cdef int64_t i
    for i in range(0, min(count, <int64_t> TILE), 8):
        prefetch(values + i)


cdef inline void gather(const Sweep *sweep, const int64_t *places, int64_t m, double *x, int64_t ld) noexcept nogil:
    cdef int64_t i, j
    for j in range(sweep.count):
        for i in range(m):
            x[i + j * ld] = sweep.X[places[i] + j * sweep.rows]


cdef inline void scatter(const Sweep *sweep, const int64_t *places, int64_t m, const double *x, int64_t ld,
                         bint add) noexcept nogil:
    cdef int64_t i, j
    cdef double *column
    for j in range(sweep.count):
        column = sweep.X + j * sweep.rows
        for i in range(m):
            column[places[i]] = x[i + j * ld] + (column[places[i]] if add else 0)


cdef void rotate(const Sweep *sweep, const int64_t *places, int n, const double *Q, bint transposed,
                 double *work) noexcept nogil:
    """Multiplies some rows of X by Q or Qᵀ."""
    cdef double *result = work + <int64_t> n * sweep.count
    gather(sweep, places, n, work, n)
    gemm(transposed, AS_IS, n, sweep.count, n, 1, Q, n, work, n, OVERWRITE, result, n)
    scatter(sweep, places, n, result, n, OVERWRITE)


cdef void apply_triangle(const Sweep *sweep, const double *T, int r, double *x) noexcept nogil:
    cdef int count = sweep.count
    cdef double one = 1
    cdef char *operation = b"T" if sweep.transposed else b"N"
    (dtrsm if sweep.inverse else dtrmm)(b"L", b"L", operation, b"N", &r, &count, &one, <double *> T, &r, x, &r)


cdef int apply_panel(const Sweep *sweep, const Panel *F, double *x, double *z, int threads) except -1 nogil:
    """z ← ±F x by tiles of rows, or x ← x ± Fᵀ z by tiles of columns. The sign is − for an inverse."""
    cdef int64_t k
    cdef int64_t length = F.r if sweep.transposed else F.m
    cdef int64_t tiles = min(<int64_t> F.m * F.r // TILE + 1, length)
    if threads == 1 or tiles < FEWEST_SHARED:
        for k in range(tiles):
            apply_tile(sweep, F, k * length // tiles, (k + 1) * length // tiles, x, z)
        return 0
    for k in prange(tiles, num_threads=threads, schedule="static"):
        apply_tile(sweep, F, k * length // tiles, (k + 1) * length // tiles, x, z)
    return 0


cdef int apply_tile(const Sweep *sweep, const Panel *F, int64_t start, int64_t stop, double *x,
                    double *z) except -1 nogil:
    cdef int64_t i, j
    cdef int64_t m = F.m if sweep.transposed else stop - start
    cdef int64_t r = stop - start if sweep.transposed else F.r
    cdef int64_t corner = start * F.m if sweep.transposed else start
    cdef int ld = F.m
    cdef double sign = -1 if sweep.inverse else 1
    cdef double *wide
    cdef const double *tile = F.doubles + corner
    cdef const float *column
    cdef Scratch scratch = Scratch(NULL)
    if F.singles:
        wide = take(&scratch, m * r)
        for j in range(r):
            column = F.singles + corner + j * F.m
            for i in range(0, m, 16):
                prefetch(column + F.m + i)
            for i in range(m):
                wide[i + j * m] = column[i]
        tile = wide
        ld = m
    else:
        for j in range(r):
            read_ahead(tile + j * ld, m)
    if sweep.transposed:
        gemm(TRANSPOSE, AS_IS, r, sweep.count, m, sign, tile, ld, z, F.m, ADD, x + start, F.r)
    else:
        gemm(AS_IS, AS_IS, m, sweep.count, r, sign, tile, ld, x, F.r, OVERWRITE, z + start, F.m)
    release(&scratch)
    return 0
