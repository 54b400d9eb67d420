"""Products with a factor L = L₁ L₂ ⋯ of `factors.py`, with its inverse, and with their transposes.

The work is done in place. A cluster's coordinates are some rows of X: first those that it keeps, and then those that
it eliminates.
"""

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport dtrmm, dtrsm

from ...small._kernels cimport ADD, AS_IS, OVERWRITE, TRANSPOSE, Scratch, gemm, release, take
from ._pattern cimport Pattern

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void *)

ctypedef struct Columns:
    double *values
    int64_t rows
    int count


cdef inline void gather(Columns X, const int64_t *places, int64_t m, double *out, int64_t ld) noexcept nogil:
    cdef int64_t i, j
    for j in range(X.count):
        for i in range(m):
            out[i + j * ld] = X.values[places[i] + j * X.rows]


cdef inline void scatter(Columns X, const int64_t *places, int64_t m, const double *x, int64_t ld,
                         bint add) noexcept nogil:
    cdef int64_t i, j
    cdef double *column
    for j in range(X.count):
        column = X.values + j * X.rows
        for i in range(m):
            column[places[i]] = x[i + j * ld] + (column[places[i]] if add else 0)


@cython.final
cdef class Sweeps:
    """The rows of cluster t are places[first[t] : first[t] + sizes[t]].

    `widths` has the number of rows that each neighbour has at the step, and `heights` their sum for each step.
    """

    cdef Pattern neighbours
    cdef const int64_t[::1] steps, runs, stages, sizes, kept, first, places, widths, heights
    cdef const double[::1] doubles
    cdef const float[::1] singles

    def __init__(self, stored, sizes, first, places, widths, heights):
        self.steps, self.runs, self.stages = stored.schedule
        self.neighbours = Pattern(stored.neighbours, len(sizes))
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
        cdef int64_t turn, stage, first, last, run, k, t
        cdef int64_t count = self.stages.shape[0] - 1
        cdef bint upward = inverse != transposed
        cdef Columns columns = Columns(&X[0, 0], X.shape[0], X.shape[1])
        with nogil:
            for turn in range(count):
                stage = turn if upward else count - 1 - turn
                first = self.stages[stage]
                last = self.stages[stage + 1]
                for run in prange(first, last, num_threads=threads, schedule="dynamic"):
                    for k in range(self.runs[run], self.runs[run + 1]):
                        t = self.steps[k if upward else self.runs[run] + self.runs[run + 1] - 1 - k]
                        if self.kept[t] < self.sizes[t]:
                            self.step(t, &offsets[t, 0], columns, inverse, transposed)

    cdef int step(self, int64_t t, const int64_t *offsets, Columns X, bint inverse, bint transposed) except -1 nogil:
        """With x for the eliminated rows and z for the neighbours', L_t takes them to Q [T x] and z + F x."""
        cdef int64_t i
        cdef int n = self.sizes[t]
        cdef int kept = self.kept[t]
        cdef int r = n - kept
        cdef int m = self.heights[t]
        cdef int count = X.count
        cdef bint upward = inverse != transposed
        cdef double one = 1
        cdef double sign = -1 if inverse else 1
        cdef bint single = offsets[1] >= 0
        cdef int64_t size = <int64_t> m * r
        cdef double *Q = <double *> &self.doubles[offsets[0]]
        cdef double *T = Q + <int64_t> n * n
        cdef double *F = T + <int64_t> r * r
        cdef const float *floats
        cdef const int64_t *places = &self.places[self.first[t]]
        cdef Scratch scratch = Scratch(NULL)
        cdef double *x = take(&scratch, <int64_t> (r + 2 * n + m) * count + (size if single else 0))
        cdef double *work = x + <int64_t> r * count
        for i in range(0, F - Q + (0 if single else size), 8):
            prefetch(Q + i)
        if single:
            floats = &self.singles[offsets[1]]
            F = work + <int64_t> (2 * n + m) * count
            for i in range(0, size, 16):
                prefetch(floats + i)
            for i in range(size):
                F[i] = floats[i]

        if upward:
            rotate(X, places, n, Q, TRANSPOSE, work)
        gather(X, places + kept, r, x, r)
        if upward:
            (dtrsm if inverse else dtrmm)(b"L", b"L", b"T" if transposed else b"N", b"N", &r, &count, &one, T, &r, x, &r)
        if transposed:
            self.exchange(t, X, work, adding=False)
            gemm(TRANSPOSE, AS_IS, r, count, m, sign, F, m, work, m, ADD, x, r)
        else:
            gemm(AS_IS, AS_IS, m, count, r, sign, F, m, x, r, OVERWRITE, work, m)
            self.exchange(t, X, work, adding=True)
        if not upward:
            (dtrsm if inverse else dtrmm)(b"L", b"L", b"T" if transposed else b"N", b"N", &r, &count, &one, T, &r, x, &r)
        scatter(X, places + kept, r, x, r, add=False)
        if not upward:
            rotate(X, places, n, Q, AS_IS, work)
        release(&scratch)
        return 0

    cdef void exchange(self, int64_t t, Columns X, double *z, bint adding) noexcept nogil:
        """Copies the neighbours' rows to z, or adds z to them."""
        cdef int64_t entry
        cdef const int64_t *places
        for entry in range(self.neighbours.start[t], self.neighbours.start[t + 1]):
            places = &self.places[0] + self.first[self.neighbours.cols[entry]]
            if adding:
                scatter(X, places, self.widths[entry], z, self.heights[t], add=True)
            else:
                gather(X, places, self.widths[entry], z, self.heights[t])
            z += self.widths[entry]


cdef void rotate(Columns X, const int64_t *places, int n, const double *Q, bint transposed, double *work) noexcept nogil:
    """Multiplies some rows of X by Q or Qᵀ."""
    cdef double *result = work + <int64_t> n * X.count
    gather(X, places, n, work, n)
    gemm(transposed, AS_IS, n, X.count, n, 1, Q, n, work, n, OVERWRITE, result, n)
    scatter(X, places, n, result, n, add=False)
