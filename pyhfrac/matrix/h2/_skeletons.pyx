"""Cluster bases and couplings of a symmetric matrix, from O(N) of its entries.

Each cluster t gets an orthonormal basis Q_t of its rows of the scaled matrix W A W, a few of those rows as its skeleton
J_t, and a matrix C_t with

    Q_tᵀ W A[t, F] ≈ C_t A[J_t, F]    on its far field F,

so that a coupling is S_ts = C_t A[J_t, J_s] C_sᵀ. The candidates I for J_t are a leaf's rows, or the children's
skeletons; in both cases some Ĉ takes A[I, F] to orthonormal coordinates. Pivoted Gram-Schmidt on a sample of F gives
A[I, F] ≈ T A[J_t, F]. The leading directions E of Ĉ A[I, F] are the leaf's basis or the transfer matrix, and
C_t = Eᵀ Ĉ T. A second sample checks both steps; if they fail, they are repeated on twice as many samples.
"""

cimport cython
from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from .._source cimport RECTANGLE, Indices, Source
from .._table cimport COL, COLS, OFFSET, ROW, TABLE_WIDTH
from ..small._kernels cimport (ADD, AS_IS, OVERWRITE, TRANSPOSE, Scratch, copy, gemm, padded, release, substitute,
                               sum_squares, take)
from ..small._lowrank cimport Accuracy, LowRank, compress_dense, extend_basis, take_padded
from ._sampling cimport Sample, Sampler

import numpy as np

cdef double SAMPLES_PER_CANDIDATE = 2.5
cdef int SPARE_SAMPLES = 24
cdef int MOST_CORNERS = 1000
cdef bint NO_CORNERS = False
cdef double ROUNDING = 16 * DBL_EPSILON  # of a sample's norm
cdef double CHECK_MARGIN = 2  # A fit is always somewhat worse on a new sample than on its own.

ctypedef struct Skeleton:
    int rows, rank, size  # E is rows × rank, and C is rank × size
    int64_t *index
    double *C
    double *E
    Scratch memory, until_stored

ctypedef struct Candidates:
    int rows, size  # of Ĉ
    int64_t *index
    double *lengths  # of the columns of Ĉ: how much an error in each candidate counts
    double *directions  # Ĉ over those lengths

ctypedef struct Fit:  # of a sample X ≈ Q Bᵀ ≈ X[:, pivots] Tᵀ, whose columns are scaled by the candidates' lengths
    int size
    int *pivots
    double *B
    double *Tt
    LowRank leading  # its U is E
    double *C


cdef inline double frobenius(const double *X, int m, int n) noexcept nogil:
    return sqrt(sum_squares(X, <int64_t> padded(m) * n))


cdef int interpolate(double *X, int m, int n, double threshold, Fit *fit, Scratch *scratch) except -1 nogil:
    """Chooses the skeleton from a sample X, and sets T = B L⁻¹, for the triangle L = B[pivots]."""
    cdef int64_t i, j, k
    cdef int64_t ld = padded(n)
    cdef double *Q = take(scratch, <int64_t> padded(m) * n)
    fit.pivots = <int *> take(scratch, n)
    fit.B = take(scratch, ld * n)
    k = fit.size = extend_basis(X, m, n, Accuracy(threshold, n), Q, 0, fit.B, fit.pivots)
    cdef double *L = take(scratch, k * k)
    cdef int *in_order = <int *> take(scratch, k)
    for j in range(k):
        in_order[j] = j
        for i in range(k):
            L[i + j * k] = fit.B[fit.pivots[i] + j * ld]
    fit.Tt = take(scratch, k * n)
    copy(TRANSPOSE, k, n, fit.B, ld, fit.Tt, k)
    return substitute(L, in_order, k, TRANSPOSE, fit.Tt, k, n)


cdef int truncate(const Candidates *candidates, Fit *fit, double threshold, Scratch *scratch) except -1 nogil:
    """Sets E to the leading directions of Ĉ B, and C = Eᵀ Ĉ T."""
    cdef int64_t m = candidates.rows
    cdef int64_t n = candidates.size
    cdef int64_t k = fit.size
    cdef LowRank *E = &fit.leading
    cdef double *Z = take(scratch, m * k)
    E[0] = LowRank(m, k, 0, NULL, 0, NULL, 0)
    gemm(AS_IS, AS_IS, m, k, n, 1, candidates.directions, m, fit.B, padded(n), OVERWRITE, Z, m)
    compress_dense(Z, m, E, Accuracy(threshold, k), scratch)
    fit.C = take(scratch, E.rank * k)
    gemm(AS_IS, TRANSPOSE, m, k, n, 1, candidates.directions, m, fit.Tt, k, OVERWRITE, Z, m)
    gemm(TRANSPOSE, AS_IS, E.rank, k, m, 1, E.U, E.ldu, Z, m, OVERWRITE, fit.C, E.rank)
    return 0


cdef double misfit(const double *X, int size, const Candidates *candidates, const Fit *fit,
                   Scratch *scratch) except -1 nogil:
    """‖X Ĉᵀ − X[:, pivots] Cᵀ Eᵀ‖_F"""
    cdef const LowRank *E = &fit.leading
    cdef int64_t j
    cdef int64_t ld = padded(size)
    cdef int64_t m = candidates.rows
    cdef double *known = take(scratch, ld * (fit.size + E.rank + m))
    cdef double *coefficients = known + ld * fit.size
    cdef double *residual = coefficients + ld * E.rank
    for j in range(fit.size):
        copy(AS_IS, ld, 1, X + fit.pivots[j] * ld, ld, known + j * ld, ld)
    gemm(AS_IS, TRANSPOSE, ld, E.rank, fit.size, 1, known, ld, fit.C, E.rank, OVERWRITE, coefficients, ld)
    gemm(AS_IS, TRANSPOSE, ld, m, candidates.size, 1, X, ld, candidates.directions, m, OVERWRITE, residual, ld)
    gemm(AS_IS, TRANSPOSE, ld, m, E.rank, -1, coefficients, ld, E.U, E.ldu, ADD, residual, ld)
    return frobenius(residual, size, m)


cdef int make_room(Skeleton *cluster, int64_t rank, int64_t size) except -1 nogil:
    cluster.C = take(&cluster.memory, (rank + 1) * size)
    cluster.index = <int64_t *> (cluster.C + rank * size)
    cluster.rank = rank
    cluster.size = size
    return 0


cdef int store(const Candidates *candidates, const Fit *fit, bint leaf, Skeleton *cluster) except -1 nogil:
    """Undoes the scaling: C applies to plain entries, and a leaf's basis is W⁻¹ Q."""
    cdef int64_t i, j
    cdef int64_t m = candidates.rows
    cdef int64_t k = fit.size
    cdef int64_t rank = fit.leading.rank
    if rank == 0:
        return 0
    cluster.E = take(&cluster.until_stored, m * rank)
    make_room(cluster, rank, k)
    for j in range(k):
        cluster.index[j] = candidates.index[fit.pivots[j]]
        for i in range(rank):
            cluster.C[i + j * rank] = fit.C[i + j * rank] * candidates.lengths[fit.pivots[j]]
    for j in range(rank):
        for i in range(m):
            cluster.E[i + j * m] = fit.leading.U[i + j * fit.leading.ldu] / (candidates.lengths[i] if leaf else 1)
    return 0


@cython.final
cdef class Skeletons:
    """Builds bases and couplings from a source. `weights` is the diagonal of W, in cluster order."""

    cdef Source source
    cdef Sampler sampler
    cdef const int64_t[::1] order
    cdef const double[::1] weights
    cdef Skeleton *clusters
    cdef int64_t count
    cdef int threads

    def __init__(self, Source source, Sampler sampler, order, weights, int threads):
        self.source = source
        self.sampler = sampler
        self.order = order
        self.weights = weights
        self.threads = threads
        self.clusters = <Skeleton *> calloc(sampler.ranges.shape[0], sizeof(Skeleton))
        if not self.clusters:
            raise MemoryError("cannot allocate the cluster bases")
        self.count = sampler.ranges.shape[0]

    def __dealloc__(self):
        cdef int64_t t
        for t in range(self.count):
            release(&self.clusters[t].memory)
            release(&self.clusters[t].until_stored)
        free(self.clusters)

    def bases(self, const int64_t[::1] batch, const double[:, ::1] thresholds, int64_t[::1] ranks, room):
        """Sets the ranks of a batch of clusters, and writes their bases, in turn, to the array `room(size)`.

        A row of `thresholds` bounds the errors of a skeleton and of a basis. The children must be done, and so must
        their couplings.
        """
        cdef int64_t k
        cdef int64_t size = 0
        cdef double[::1] out
        cdef Skeleton *cluster
        for k in prange(batch.shape[0], nogil=True, num_threads=self.threads, schedule="dynamic"):
            self.build(batch[k], thresholds[batch[k], 0], thresholds[batch[k], 1])
        for k in range(batch.shape[0]):
            cluster = self.clusters + batch[k]
            ranks[batch[k]] = cluster.rank
            size += <int64_t> cluster.rows * cluster.rank
        out = room(size)
        size = 0
        for k in range(batch.shape[0]):
            cluster = self.clusters + batch[k]
            if cluster.rank:
                copy(AS_IS, cluster.rows, cluster.rank, cluster.E, cluster.rows, &out[size], cluster.rows)
            size += <int64_t> cluster.rows * cluster.rank
            release(&cluster.until_stored)

    def export(self, int64_t t):
        """Copies of J_t and of C_tᵀ. The parent's basis frees the originals."""
        cdef const Skeleton *cluster = self.clusters + t
        if cluster.rank == 0:
            return np.empty(0, np.int64), np.empty((0, 0))
        return (np.array(<int64_t[:cluster.size]> cluster.index),
                np.array(<double[:cluster.size, :cluster.rank]> cluster.C))

    def adopt(self, int64_t t, const int64_t[::1] index, const double[:, ::1] Ct):
        """Takes in a skeleton from `export`."""
        cdef Skeleton *cluster = self.clusters + t
        release(&cluster.memory)
        make_room(cluster, Ct.shape[1], Ct.shape[0])
        if cluster.rank:
            memcpy(cluster.index, &index[0], cluster.size * sizeof(int64_t))
            copy(AS_IS, cluster.rank, cluster.size, &Ct[0, 0], cluster.rank, cluster.C, cluster.rank)

    def couplings(self, const int64_t[:, ::1] table, const int64_t[::1] groups, double[::1] out):
        """Fills the whole couplings of `table`. Those from groups[g] to groups[g + 1] share their row cluster."""
        cdef int64_t g
        for g in prange(groups.shape[0] - 1, nogil=True, num_threads=self.threads, schedule="dynamic"):
            self.couple(&table[groups[g], 0], groups[g + 1] - groups[g], &out[0])

    cdef int couple(self, const int64_t *blocks, int64_t count, double *out) except -1 nogil:
        """Computes the couplings of one row cluster, from one panel of entries."""
        cdef const Skeleton *row = self.clusters + blocks[ROW]
        cdef const Skeleton *col
        cdef Indices rows = Indices(row.index, row.size, NULL)
        cdef Indices cols = Indices(NULL, 0, NULL)
        cdef Scratch scratch = Scratch(NULL)
        cdef int64_t b
        cdef int64_t total = 0
        cdef int64_t *index
        cdef double *entries
        cdef double *half
        for b in range(count):
            total += self.clusters[blocks[TABLE_WIDTH * b + COL]].size
        if row.size == 0 or total == 0:
            return 0
        try:
            cols.index = index = <int64_t *> take(&scratch, total)
            for b in range(count):
                col = self.clusters + blocks[TABLE_WIDTH * b + COL]
                if col.size:
                    memcpy(index + cols.size, col.index, col.size * sizeof(int64_t))
                cols.size += col.size
            entries = take(&scratch, total * row.size)
            half = take(&scratch, total * row.rank)
            self.source.panel(&rows, &cols, RECTANGLE, entries)
            gemm(AS_IS, AS_IS, row.rank, total, row.size, 1, row.C, row.rank, entries, row.size, OVERWRITE, half,
                 row.rank)
            for b in range(count):
                col = self.clusters + blocks[TABLE_WIDTH * b + COL]
                gemm(AS_IS, TRANSPOSE, row.rank, blocks[TABLE_WIDTH * b + COLS], col.size, 1, half, row.rank, col.C,
                     col.rank, OVERWRITE, out + blocks[TABLE_WIDTH * b + OFFSET], row.rank)
                half += <int64_t> row.rank * col.size
        finally:
            release(&scratch)
        return 0

    cdef int build(self, int64_t t, double fine, double threshold) except -1 nogil:
        """Builds the skeleton of one cluster to the error `fine`, and its basis to `threshold`."""
        cdef Scratch scratch = Scratch(NULL)
        cdef Sample sample = Sample(NULL, NULL, 0, 0, t)
        cdef Candidates candidates
        cdef Fit fit
        cdef int64_t count
        cdef int64_t population = self.sampler.population(t)
        cdef double *X
        try:
            self.gather(t, &candidates, &scratch)
            self.clusters[t].rows = candidates.rows
            if candidates.size == 0 or population == 0:
                return 0
            count = <int64_t> (SAMPLES_PER_CANDIDATE * candidates.size) + SPARE_SAMPLES
            count = <int64_t> (self.sampler.surplus * count)
            while True:
                X = self.fetch(t, &candidates, min(count, population), count < population, &sample, &scratch)
                fine = max(fine, ROUNDING * frobenius(X, sample.size, candidates.size))
                threshold = max(threshold, 2 * fine)
                interpolate(X, sample.size, candidates.size, fine, &fit, &scratch)
                truncate(&candidates, &fit, threshold, &scratch)
                if count >= population:
                    break
                X = self.fetch(t, &candidates, count // 2, NO_CORNERS, &sample, &scratch)
                if misfit(X, sample.size, &candidates, &fit, &scratch) <= CHECK_MARGIN * threshold:
                    break
                count *= 2
            store(&candidates, &fit, not self.sampler.first_child[t], self.clusters + t)
        finally:
            release(&scratch)
        return 0

    cdef int gather(self, int64_t t, Candidates *out, Scratch *scratch) except -1 nogil:
        """Collects the candidates of a cluster, and frees its children's skeletons."""
        cdef int64_t i, j
        cdef int64_t start = self.sampler.ranges[t, 0]
        cdef int64_t first = self.sampler.first_child[t]
        cdef Skeleton *child = self.clusters + first
        cdef int m = child[0].rank + child[1].rank if first else self.sampler.ranges[t, 1] - start
        cdef int n = child[0].size + child[1].size if first else m
        cdef int row = 0
        cdef int col = 0
        out.rows = m
        out.size = n
        out.index = <int64_t *> take(scratch, n)
        out.lengths = take(scratch, n)
        out.directions = take(scratch, <int64_t> m * n)
        memset(out.directions, 0, <int64_t> m * n * sizeof(double))
        if not first:
            for j in range(n):
                out.index[j] = self.order[start + j]
                out.lengths[j] = self.weights[start + j]
                out.directions[j + j * m] = 1
            return 0
        while child < self.clusters + first + 2:
            for j in range(child.size):
                out.index[col] = child.index[j]
                out.lengths[col] = sqrt(sum_squares(child.C + j * child.rank, child.rank))
                for i in range(child.rank if out.lengths[col] else 0):
                    out.directions[row + i + <int64_t> col * m] = child.C[i + j * child.rank] / out.lengths[col]
                col += 1
            release(&child.memory)
            row += child.rank
            child += 1
        return 0

    cdef double *fetch(self, int64_t t, const Candidates *candidates, int64_t count, bint corners, Sample *sample,
                       Scratch *scratch) except NULL nogil:
        """A new sample of about `count` far rows of A[:, I], each row and column times its weight, padded."""
        cdef int64_t i, j, m
        cdef int64_t n = candidates.size
        sample.capacity = count + MOST_CORNERS
        sample.places = <int64_t *> take(scratch, sample.capacity)
        sample.weights = take(scratch, sample.capacity)
        self.sampler.draw(t, count, sample)
        if corners:
            self.sampler.add_corners(t, sample)
        m = sample.size
        for i in range(m):
            sample.weights[i] *= self.weights[sample.places[i]]
            sample.places[i] = self.order[sample.places[i]]
        # The candidates are neighbours, and so fill the vector lanes of the rows with like work.
        cdef Indices rows = Indices(candidates.index, n, NULL)
        cdef Indices cols = Indices(sample.places, m, NULL)
        cdef double *entries = take(scratch, m * n)
        cdef double *X = take_padded(scratch, m, n)
        if m:
            self.source.panel(&rows, &cols, RECTANGLE, entries)
        for j in range(n):
            for i in range(m):
                X[i + j * padded(m)] = entries[j + i * n] * sample.weights[i] * candidates.lengths[j]
        return X
