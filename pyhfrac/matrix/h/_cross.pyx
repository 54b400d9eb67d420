"""Fills the blocks of an H-matrix from a `Source`: near blocks in full, far ones by adaptive cross approximation.

That (Bebendorf, 2000) takes a row r of the residual R, the column c through its largest entry p, and subtracts c r / p.
A small cross alone proves little, since whole rows can be zero. So it stops only after further rows and columns of R
are small too: those nearest the other cluster, those that the crosses have touched least, those farthest from all used
ones, and random ones. On a stretched mesh, whole groups of lines are nearly equal, and the third kind finds a new one.
That serves a smooth kernel. The blocks of a Python callback must also pass `audit.py`, or are compressed whole.

An entry may come out differently in its row and in its column, by the error of the source. So R is taken as zero on
every line that has been used, as it is in exact arithmetic. Then |r / p| ≤ 1, as in LU with partial pivoting. Otherwise
a pivot below that error would multiply it, again with each cross.
"""

cimport cython
from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from .._source cimport RECTANGLE, Indices, Source
from .._table cimport COL, COLS, OFFSET, RANK, ROW, ROWS, TABLE_WIDTH
from ..small._kernels cimport ADD, AS_IS, TRANSPOSE, Scratch, copy, gemm, next_random, release, sum_squares, take
from ..small._lowrank cimport Accuracy, LowRank, compress_dense, recompress

import numpy as np

from . import audit

cdef enum:  # the kinds of line that are probed before the approximation stops
    NEAREST, LEAST_TOUCHED, LONELIEST, RANDOM

cdef enum:
    PROBES = 8  # a row and a column of each kind
    NEAREST_PROBES = 2  # These are not repeated after a further cross.
    FIRST_CAPACITY = 24  # terms
    # A block with no more entries, or no wider, is fetched whole. Each call of a Python function is dear.
    WHOLE_IF_NATIVE = 400
    WHOLE_IF_PYTHON = 10000
    WHOLE_WIDTH = 6

cdef double CROSS_SHARE = 0.25  # of a block's error; the rest goes to its truncation
cdef double ROUNDING = 8 * DBL_EPSILON  # of the largest cross

ctypedef struct Side:  # the rows, or the columns, of a block
    Indices indices
    int64_t start
    double **factor
    double *touched  # Σ |entries of the crosses| at each index; infinite once its line has been used
    int64_t *used  # the indices of those lines
    int64_t used_count

ctypedef struct Cross:
    Side[2] sides
    LowRank *block
    int capacity  # of the block's factors, in terms
    Scratch scratch
    uint64_t random

ctypedef struct Result:  # a block's factors, until their place is known
    double *values
    int64_t size
    Scratch scratch


cdef inline double norm(const double *x, int size) noexcept nogil:
    return sqrt(sum_squares(x, size))


cdef int make_room(Cross *cross) except -1 nogil:
    """Makes sure that the factors can take one more term."""
    cdef LowRank *block = cross.block
    cdef LowRank old = block[0]
    if block.rank == cross.capacity:
        cross.capacity = max(2 * cross.capacity, <int> FIRST_CAPACITY)
        block.U = take(&cross.scratch, <int64_t> (block.m + block.n) * cross.capacity)
        block.V = block.U + <int64_t> block.m * cross.capacity
        copy(AS_IS, old.m, old.rank, old.U, old.m, block.U, old.m)
        copy(AS_IS, old.n, old.rank, old.V, old.n, block.V, old.n)
    return 0


cdef inline double *next_column(Cross *cross, int side) noexcept nogil:
    """The place of the next term in the factor of one side."""
    return cross.sides[side].factor[0] + cross.sides[side].indices.size * cross.block.rank


cdef inline void mark_used(Side *side, int64_t i) noexcept nogil:
    side.touched[i] = INFINITY
    side.used[side.used_count] = i
    side.used_count += 1


cdef int64_t largest_unused(const double *line, const Side *side) noexcept nogil:
    """The index of a line's largest entry among those whose own line has not been used, or −1."""
    cdef int64_t i
    cdef int64_t best = -1
    cdef double largest = 0
    for i in range(side.indices.size):
        if fabs(line[i]) > largest and side.touched[i] < INFINITY:
            best = i
            largest = fabs(line[i])
    return best


@cython.final
cdef class Filler:
    """Fills blocks from a source. `order` and `nodes` are in cluster order."""

    cdef Source source
    cdef const int64_t[::1] order
    cdef const double[:, ::1] nodes
    cdef const double[::1] weights
    cdef int threads
    cdef int64_t whole

    def __init__(self, Source source, order, nodes, int threads):
        self.source = source
        self.order = order
        self.nodes = nodes
        # A Python callback need not be thread-safe.
        self.threads = threads if source.native else 1
        self.whole = WHOLE_IF_NATIVE if source.native else WHOLE_IF_PYTHON

    def near(self, const int64_t[:, ::1] table, const int64_t[::1] groups, double[::1] data, *, bint symmetric):
        """Blocks groups[g] to groups[g + 1] share their rows, and are fetched as one panel."""
        cdef int64_t g
        for g in prange(groups.shape[0] - 1, nogil=True, num_threads=self.threads, schedule="dynamic"):
            self.near_panel(&table[groups[g], 0], groups[g + 1] - groups[g], symmetric, &data[0])

    cdef int near_panel(self, const int64_t *block, int64_t count, bint symmetric, double *data) except -1 nogil:
        cdef Indices rows = Indices(&self.order[block[ROW]], block[ROWS], NULL)
        cdef Indices cols = Indices(NULL, 0, NULL)
        cdef int64_t b
        cdef int64_t total = 0
        cdef const int64_t *extent
        for b in range(count):
            total += block[TABLE_WIDTH * b + COLS]
        cdef Scratch scratch = Scratch(NULL)
        cdef int64_t *index = <int64_t *> take(&scratch, total)
        try:
            for b in range(count):
                extent = block + TABLE_WIDTH * b
                memcpy(index + cols.size, &self.order[extent[COL]], extent[COLS] * sizeof(int64_t))
                cols.index = index
                cols.size += extent[COLS]
            return self.source.panel(&rows, &cols, symmetric and block[ROW] == block[COL], data + block[OFFSET])
        finally:
            release(&scratch)

    def far(self, int64_t[:, ::1] table, weights, double threshold, storage):
        """Approximates W A W, with W = diag(weights), to `threshold` in each block, and stores the factors for A.

        Sets the table's ranks, then calls `storage()`, which must set its offsets and return the array they refer to.
        """
        cdef int64_t b
        cdef int64_t count = table.shape[0]
        cdef double[::1] data
        cdef Scratch scratch = Scratch(NULL)
        cdef Result *results = <Result *> take(&scratch, count * sizeof(Result) // sizeof(double))
        memset(results, 0, count * sizeof(Result))
        try:
            self.weights = weights
            for b in prange(count, nogil=True, num_threads=self.threads, schedule="dynamic"):
                self.far_block(&table[b, 0], threshold, results + b)
            data = storage()
            for b in prange(count, nogil=True, num_threads=self.threads, schedule="static", chunksize=16):
                memcpy(&data[table[b, <int> OFFSET]], results[b].values, results[b].size * sizeof(double))
        finally:
            for b in range(count):
                release(&results[b].scratch)
            release(&scratch)

    cdef int far_block(self, int64_t *extent, double threshold, Result *result) except -1 nogil:
        """Approximates one block, sets its rank in the table, and keeps its factors in `result`."""
        cdef int64_t i, k
        cdef int64_t m = extent[ROWS]
        cdef int64_t n = extent[COLS]
        cdef bint by_crosses = m * n > self.whole and min(m, n) > WHOLE_WIDTH
        cdef LowRank block = LowRank(m, n, 0, NULL, m, NULL, n)
        cdef Cross cross
        cdef double *V
        cross.block = &block
        cross.capacity = 0
        cross.scratch = Scratch(NULL)
        cdef double *work = take(&cross.scratch, m + n)
        cdef int64_t *used = <int64_t *> take(&cross.scratch, m + n)
        memset(work, 0, (m + n) * sizeof(double))
        cross.sides[0] = Side(Indices(&self.order[extent[ROW]], m, NULL), extent[ROW], &block.U, work, used, 0)
        cross.sides[1] = Side(Indices(&self.order[extent[COL]], n, NULL), extent[COL], &block.V, work + m, used + m, 0)
        cross.random = extent[ROW] * self.order.shape[0] + extent[COL]
        try:
            if by_crosses:
                self.approximate(&cross, CROSS_SHARE * threshold)
                recompress(&block, Accuracy((1 - CROSS_SHARE) * threshold, block.rank), &cross.scratch)
            if by_crosses and not self.source.native:
                with gil:
                    by_crosses = self.passes_audit(extent, &block, threshold)
            if not by_crosses:
                self.compress_whole(&cross, threshold)
            extent[RANK] = block.rank
            result.size = (m + n) * block.rank
            result.values = take(&result.scratch, result.size)
            V = result.values + m * block.rank
            for k in range(block.rank):
                for i in range(m):
                    result.values[k * m + i] = block.U[k * block.ldu + i] / self.weights[extent[ROW] + i]
                for i in range(n):
                    V[k * n + i] = block.V[k * block.ldv + i] / self.weights[extent[COL] + i]
        finally:
            self.source.forget(&cross.sides[0].indices)
            self.source.forget(&cross.sides[1].indices)
            release(&cross.scratch)
        return 0

    cdef int compress_whole(self, Cross *cross, double threshold) except -1 nogil:
        cdef int64_t i, j
        cdef int64_t m = cross.block.m
        cdef int64_t n = cross.block.n
        cdef double *entries = take(&cross.scratch, m * n)
        self.source.panel(&cross.sides[0].indices, &cross.sides[1].indices, RECTANGLE, entries)
        for j in range(n):
            for i in range(m):
                entries[i + j * m] *= self.weights[cross.sides[0].start + i] * self.weights[cross.sides[1].start + j]
        return compress_dense(entries, m, cross.block, Accuracy(threshold, m), &cross.scratch)

    cdef bint passes_audit(self, const int64_t *extent, const LowRank *block, double threshold) except -1:
        arrays = [np.asarray(self.order), np.asarray(self.nodes), np.asarray(self.weights)]
        sides = []
        for start, size in (extent[ROW], block.m), (extent[COL], block.n):
            parts = [array[start:start + size] for array in arrays]
            sides.append(audit.Side(*parts, np.empty((size, block.rank), order="F")))
        cdef double[::1, :] U = sides[0].factor
        cdef double[::1, :] V = sides[1].factor
        if block.rank:
            copy(AS_IS, block.m, block.rank, block.U, block.ldu, &U[0, 0], block.m)
            copy(AS_IS, block.n, block.rank, block.V, block.ldv, &V[0, 0], block.n)
        return audit.passes(self.source.entries, *sides, threshold)

    cdef int residual(self, Cross *cross, int side, int64_t i) except -1 nogil:
        """Puts row i (side 0) or column i (side 1) of the residual after the other side's factor.

        It is zero where it meets a used line.
        """
        cdef Side *own = &cross.sides[side]
        cdef Side *other = &cross.sides[1 - side]
        cdef int64_t j
        cdef int64_t size = other.indices.size
        cdef double *out = next_column(cross, 1 - side)
        cdef const double *weights = &self.weights[other.start]
        cdef double weight = self.weights[own.start + i]
        self.source.line(&other.indices, own.indices.index[i], side == 0, out)
        for j in range(size):
            out[j] *= weight * weights[j]
        gemm(AS_IS, TRANSPOSE, size, 1, cross.block.rank, -1, other.factor[0], size, own.factor[0] + i,
             own.indices.size, ADD, out, size)
        for j in range(size):
            if other.touched[j] == INFINITY:
                out[j] = 0
        return 0

    cdef int64_t probe(self, Cross *cross, int side, int kind) noexcept nogil:
        """An unused row or column to look at, or −1."""
        cdef const Side *own = &cross.sides[side]
        cdef const Side *other = &cross.sides[1 - side]
        cdef int64_t i, axis
        cdef int64_t best = -1
        cdef int64_t size = own.indices.size
        cdef double score
        cdef double lowest = INFINITY
        cdef double[3] low, high
        if kind == LONELIEST:
            return self.loneliest(own)
        if kind == RANDOM:
            cross.random = next_random(cross.random)
            for i in range(<int64_t> (cross.random >> 33) % size, 2 * size):
                if own.touched[i % size] < INFINITY:
                    return i % size
            return -1
        for axis in range(self.nodes.shape[1] if kind == NEAREST else 0):
            low[axis] = INFINITY
            high[axis] = -INFINITY
            for i in range(other.start, other.start + other.indices.size):
                low[axis] = min(low[axis], self.nodes[i, axis])
                high[axis] = max(high[axis], self.nodes[i, axis])
        for i in range(size):
            score = own.touched[i]
            if kind == NEAREST:
                score = 0
                for axis in range(self.nodes.shape[1]):
                    score += max(low[axis] - self.nodes[own.start + i, axis],
                                 self.nodes[own.start + i, axis] - high[axis], 0.0) ** 2
            if score < lowest:
                best = i
                lowest = score
        return best if best >= 0 and own.touched[best] < INFINITY else -1

    cdef int64_t loneliest(self, const Side *side) noexcept nogil:
        """The index whose node lies farthest from those of all used lines, or −1."""
        cdef int64_t i, k, axis
        cdef int64_t best = -1
        cdef double square, nearest
        cdef double farthest = 0
        for i in range(side.indices.size):
            nearest = INFINITY
            for k in range(side.used_count):
                square = 0
                for axis in range(self.nodes.shape[1]):
                    square += (self.nodes[side.start + i, axis] - self.nodes[side.start + side.used[k], axis]) ** 2
                nearest = min(nearest, square)
                if nearest <= farthest:
                    break
            if nearest > farthest:
                best = i
                farthest = nearest
        return best

    cdef int approximate(self, Cross *cross, double threshold) except -1 nogil:
        """Adds crosses until all probes are small. Line i of `side` is the next to try, unless i is −1."""
        cdef LowRank *block = cross.block
        cdef int[PROBES] kinds = [NEAREST, NEAREST, LEAST_TOUCHED, LEAST_TOUCHED, LONELIEST, LONELIEST, RANDOM, RANDOM]
        cdef int side = 0
        cdef int check = 0
        cdef int64_t j, e
        cdef int64_t i = -1
        cdef double size, pivot, length
        cdef double *line
        cdef double *term
        while block.rank < min(block.m, block.n):
            if i < 0:
                if check == PROBES:
                    break
                side = check % 2
                check += 1
                i = self.probe(cross, side, kinds[check - 1])
                if i < 0:
                    continue
            make_room(cross)
            self.residual(cross, side, i)
            line = next_column(cross, 1 - side)
            mark_used(&cross.sides[side], i)
            length = norm(line, cross.sides[1 - side].indices.size)
            j = largest_unused(line, &cross.sides[1 - side])
            # If all lines were like this one, ‖R‖_F would be √lines times its length.
            if j < 0 or length * sqrt(cross.sides[side].indices.size) <= threshold:
                i = -1
                continue
            self.residual(cross, 1 - side, j)
            mark_used(&cross.sides[1 - side], j)
            term = next_column(cross, side)
            pivot = line[j]
            term[i] = pivot
            size = norm(term, cross.sides[side].indices.size) * (length / fabs(pivot))
            for e in range(cross.sides[1 - side].indices.size):
                line[e] /= pivot
                cross.sides[1 - side].touched[e] += fabs(line[e])
            pivot = fabs(pivot)
            for e in range(cross.sides[side].indices.size):
                cross.sides[side].touched[e] += fabs(term[e]) / pivot
            threshold = max(threshold, ROUNDING * size)
            block.rank += 1
            i = largest_unused(term, &cross.sides[side])
            check = min(check, <int> NEAREST_PROBES)
        return 0
