"""Factorization and inversion, by recursion over 2 × 2 blocks. Each block of a result is written once.

A = L Wᵀ, with L and W lower triangular, and W = L for Cholesky:

    L₁₁ W₁₁ᵀ = A₁₁,    L₂₁ W₁₁ᵀ = A₂₁,    W₂₁ L₁₁ᵀ = A₁₂ᵀ,    L₂₂ W₂₂ᵀ = A₂₂ − L₂₁ W₂₁ᵀ.

B = A⁻¹ solves B L = W⁻ᵀ, whose right side is upper triangular, and likewise Bᵀ W = L⁻ᵀ. So no triangular factor has
to be inverted (the recurrence of Takahashi, Fagan and Chen, 1973):

    B₂₂ L₂₂ = W₂₂⁻ᵀ,    B₂₁ L₁₁ = −B₂₂ L₂₁,    B₁₂ᵀ W₁₁ = −B₂₂ᵀ W₂₁,    B₁₁ L₁₁ = W₁₁⁻ᵀ − B₁₂ L₂₁.

The right sides are the `Sum`s of _sums.pyx.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.string cimport memset
from scipy.linalg.cython_lapack cimport dgetrf, dpotrf

from .._table cimport OFFSET, RANK
from ..small._kernels cimport AS_IS, TRANSPOSE, Scratch, copy, release, take
from ..small._lowrank cimport Accuracy, LowRank
from ._sums cimport Sum, as_dense, as_low_rank, part_of, prepare_split, start_sum, subtract, transpose_sum
from ._tasks cimport TaskPool
from ._tree cimport (FULL, SPLIT, Block, Tree, Triangle, child, cols_of, corner, left_factor, right_factor, rows_of,
                     solve, transpose)

cdef extern from * nogil:
    """
    #define atomic_add(p, value) __atomic_fetch_add(p, value, __ATOMIC_RELAXED)
    """
    int64_t atomic_add(int64_t *, int64_t)

cdef enum:
    SMALLEST_FORK = 48  # rows
    PADDING = 4  # as in h/blocks.py

ctypedef struct Equation:  # X Tᵀ = right, or one row of its 2 × 2 blocks
    void *engine
    Block X
    Triangle T
    Sum *right
    int row


class OutOfRoom(Exception):
    """The array for the result is too short."""


class SmallPivot(Exception):
    """Its arguments are the pivot's place in cluster order, and its value."""


cdef int solve_equation(void *argument) except -1 nogil:
    cdef Equation *equation = <Equation *> argument
    return (<Engine> equation.engine).solve_block(equation)


cdef int solve_row(void *argument) except -1 nogil:
    cdef Equation *equation = <Equation *> argument
    return (<Engine> equation.engine).solve_block_row(equation)


cdef int start(void *engine) except -1 nogil:
    return (<Engine> engine).start()


@cython.final
cdef class Engine:
    """One factorization or inversion. Far blocks of the result are appended to `data`, from `used` on."""

    cdef TaskPool pool
    cdef Accuracy accuracy
    cdef double[::1] data
    cdef readonly int64_t used
    cdef int64_t done
    cdef Triangle L, W
    cdef Block A, B
    cdef const double *weights
    cdef double smallest_pivot
    cdef bint symmetric

    def __init__(self, double[::1] data, int64_t used, double threshold, int max_rank, int threads):
        self.data = data
        self.used = used
        self.accuracy = Accuracy(threshold, max_rank)
        self.pool = TaskPool(threads)

    def factor(self, Tree A, const double[::1] weights, Tree L, int[::1] pivots, Tree W, const int[::1] in_order,
               double smallest_pivot, report):
        """L Wᵀ ← diag(weights) A diag(weights); Cholesky if W is L. `report` gets the count of finished blocks."""
        self.A = A.root
        self.weights = &weights[0]
        self.smallest_pivot = smallest_pivot
        self.symmetric = W is L
        self.L = Triangle(L.root, &pivots[0])
        self.W = Triangle(W.root, &in_order[0])
        self.pool.run(start, <void *> self, lambda: report(self.done))
        self.record(L)
        self.record(W)

    def invert(self, Tree L, const int[::1] pivots, Tree W, const int[::1] in_order, Tree B, report):
        """B ← (L Wᵀ)⁻¹. If W is L, B has the lower blocks only."""
        self.B = B.root
        self.symmetric = W is L
        self.L = Triangle(L.root, &pivots[0])
        self.W = Triangle(W.root, &in_order[0])
        self.pool.run(start, <void *> self, lambda: report(self.done))
        self.record(B)

    cdef record(self, Tree tree):
        """Writes the rank and the offset of each finished block to the tree's table."""
        cdef int64_t[:, ::1] table = tree.table
        cdef int64_t b
        for b in range(table.shape[0]):
            table[b, <int> RANK] = tree.nodes[b].rank
            table[b, <int> OFFSET] = tree.nodes[b].data - &self.data[0]

    cdef int start(self) except -1 nogil:
        cdef Sum first = start_sum(self.A, self.weights, rows_of(self.L.block))
        cdef Sum second = first
        if self.B.node:
            return self.invert_block(self.B, self.L, self.W, &first, &second)
        return self.factor_block(self.L, self.W, &first)

    cdef int solve_block(self, Equation *equation) except -1 nogil:
        """Solves X Tᵀ = S for X. The two block rows of a split X are independent."""
        cdef Block X = equation.X
        cdef Equation[2] rows = [equation[0], equation[0]]
        cdef Scratch scratch = Scratch(NULL)
        self.pool.check()
        try:
            if X.node.rank == SPLIT:
                prepare_split(equation.right, self.accuracy, &scratch)
                rows[0].row = 0
                rows[1].row = 1
                if rows_of(X) >= SMALLEST_FORK:
                    return self.pool.both(solve_row, &rows[0], &rows[1])
                self.solve_block_row(&rows[0])
                return self.solve_block_row(&rows[1])
            if X.node.rank == FULL:
                as_dense(equation.right, self.accuracy, &scratch)
                self.store_full(X, equation.right, equation.T, &scratch)
            else:
                as_low_rank(equation.right, self.accuracy, &scratch)
                self.store_low_rank(X, &equation.right.terms, equation.T)
            atomic_add(&self.done, 1)
        finally:
            release(&scratch)
        return 0

    cdef int solve_block_row(self, const Equation *whole) except -1 nogil:
        """For a lower triangle, X₁ T₁₁ᵀ = S₁ and then X₂ T₂₂ᵀ = S₂ − X₁ T₂₁ᵀ; for an upper one, in reverse."""
        cdef int step, j
        cdef int i = whole.row
        cdef int first = whole.T.block.transposed
        cdef Sum right
        cdef Equation part
        cdef Scratch scratch = Scratch(NULL)
        try:
            for step in range(2):
                j = first ^ step
                part_of(whole.right, whole.X, i, j, &right, &scratch)
                if step:
                    subtract(&right, child(whole.X, i, first), child(whole.T.block, j, first))
                part = Equation(whole.engine, child(whole.X, i, j), corner(whole.T, j), &right, 0)
                self.solve_block(&part)
        finally:
            release(&scratch)
        return 0

    cdef int solve_pair(self, Equation *equations) except -1 nogil:
        """The equations of a lower block and of its upper twin, which is the same block in the symmetric case."""
        if self.symmetric:
            return self.solve_block(equations)
        return self.pool.both(solve_equation, equations, equations + 1)

    cdef int store_full(self, Block X, const Sum *right, Triangle T, Scratch *scratch) except -1 nogil:
        """Xᵀ ← T⁻¹ Sᵀ"""
        cdef int m = rows_of(X)
        cdef int n = cols_of(X)
        cdef double *flipped = take(scratch, <int64_t> m * n)
        copy(TRANSPOSE, n, m, right.dense, right.ld, flipped, n)
        solve(T, m, flipped, n)
        copy(not X.transposed, X.node.size[0], X.node.size[1], flipped, n, X.node.data, X.node.size[0])
        return 0

    cdef int store_low_rank(self, Block X, const LowRank *right, Triangle T) except -1 nogil:
        """X ← U (T⁻¹ V)ᵀ"""
        cdef int64_t size = <int64_t> (right.m + right.n) * right.rank
        cdef int64_t offset = atomic_add(&self.used, size)
        if offset + size + PADDING > self.data.shape[0]:
            with gil:
                raise OutOfRoom
        X.node.rank = right.rank
        X.node.data = &self.data[offset]
        copy(AS_IS, right.m, right.rank, right.U, right.ldu, left_factor(X), right.m)
        copy(AS_IS, right.n, right.rank, right.V, right.ldv, right_factor(X), right.n)
        return solve(T, right.rank, right_factor(X), right.n)

    cdef int factor_block(self, Triangle L, Triangle W, Sum *S) except -1 nogil:
        """L Wᵀ = S, for a diagonal block."""
        cdef Sum[2] parts
        cdef Equation[2] equations
        cdef Scratch scratch = Scratch(NULL)
        try:
            if L.block.node.rank == FULL:
                as_dense(S, self.accuracy, &scratch)
                return self.factor_leaf(L, W, S, &scratch)
            prepare_split(S, self.accuracy, &scratch)
            part_of(S, L.block, 0, 0, &parts[0], &scratch)
            self.factor_block(corner(L, 0), corner(W, 0), &parts[0])

            part_of(S, L.block, 1, 0, &parts[0], &scratch)
            if not self.symmetric:
                part_of(S, L.block, 0, 1, &parts[1], &scratch)
                transpose_sum(&parts[1], &scratch)
            equations[0] = Equation(<void *> self, child(L.block, 1, 0), corner(W, 0), &parts[0], 0)
            equations[1] = Equation(<void *> self, child(W.block, 1, 0), corner(L, 0), &parts[1], 0)
            self.solve_pair(equations)

            part_of(S, L.block, 1, 1, &parts[0], &scratch)
            subtract(&parts[0], child(L.block, 1, 0), child(W.block, 1, 0))
            return self.factor_block(corner(L, 1), corner(W, 1), &parts[0])
        finally:
            release(&scratch)

    cdef int factor_leaf(self, Triangle L, Triangle W, Sum *S, Scratch *scratch) except -1 nogil:
        """S = P L U by LAPACK. The leaf of L holds P L, so that L Wᵀ = A needs no permutation."""
        cdef int n = rows_of(L.block)
        cdef int first = L.block.node.start[0]
        cdef int info = 0
        cdef int64_t i, j
        cdef int64_t ld = S.ld
        cdef int *rows = <int *> L.rows + first
        cdef int *swaps = <int *> take(scratch, n)
        cdef double *lower = L.block.node.data
        cdef double *upper = W.block.node.data
        cdef double pivot
        if self.symmetric:
            dpotrf(b"L", &n, S.dense, &S.ld, &info)
        else:
            dgetrf(&n, &n, S.dense, &S.ld, swaps, &info)
        for i in range(n):
            pivot = S.dense[i + i * ld]
            if not self.symmetric:
                pivot = fabs(pivot)
            elif i + 1 != info:  # dpotrf leaves the pivot at which it fails, and the square roots of the others.
                pivot *= pivot
            if i + 1 == info or not pivot > self.smallest_pivot:
                with gil:
                    raise SmallPivot(first + i, pivot)
            if not self.symmetric:
                j = swaps[i] - 1
                rows[i], rows[j] = rows[j], rows[i]
        for j in range(n):
            for i in range(n):
                if self.symmetric:
                    lower[i + j * n] = S.dense[i + j * ld] if i >= j else 0
                else:
                    lower[rows[i] + j * n] = S.dense[i + j * ld] if i > j else 1.0 if i == j else 0.0
                    upper[i + j * n] = S.dense[j + i * ld] if i >= j else 0
        atomic_add(&self.done, 1 if self.symmetric else 2)
        return 0

    cdef int invert_block(self, Block B, Triangle L, Triangle W, Sum *S, Sum *twin) except -1 nogil:
        """B L = W⁻ᵀ + S on and below the diagonal, and Bᵀ W = L⁻ᵀ + twin below it."""
        cdef Sum[2] parts
        cdef Equation[2] equations
        cdef (Sum *)[2] sums = [S, twin]
        cdef Block[2] sides = [B, transpose(B)]
        cdef Triangle[2] uppers = [Triangle(transpose(L.block), L.rows), Triangle(transpose(W.block), W.rows)]
        cdef int k
        cdef int count = 1 if self.symmetric else 2
        cdef Scratch scratch = Scratch(NULL)
        try:
            if B.node.rank == FULL:
                as_dense(S, self.accuracy, &scratch)
                return self.invert_leaf(B, uppers[0], uppers[1], S, &scratch)
            for k in range(count):
                prepare_split(sums[k], self.accuracy, &scratch)
                part_of(sums[k], B, 1, 1, &parts[k], &scratch)
            self.invert_block(child(B, 1, 1), corner(L, 1), corner(W, 1), &parts[0], &parts[1])

            for k in range(count):
                part_of(sums[k], B, 1, 0, &parts[k], &scratch)
                subtract(&parts[k], child(sides[k], 1, 1), child(uppers[k].block, 0, 1))
                equations[k] = Equation(<void *> self, child(sides[k], 1, 0), corner(uppers[k], 0), &parts[k], 0)
            self.solve_pair(equations)

            for k in range(count):
                part_of(sums[k], B, 0, 0, &parts[k], &scratch)
                subtract(&parts[k], child(sides[k], 0, 1), child(uppers[k].block, 0, 1))
            return self.invert_block(child(B, 0, 0), corner(L, 0), corner(W, 0), &parts[0], &parts[1])
        finally:
            release(&scratch)

    cdef int invert_leaf(self, Block B, Triangle Lt, Triangle Wt, Sum *S, Scratch *scratch) except -1 nogil:
        """B = (W⁻ᵀ + S) L⁻¹, made exactly symmetric if it should be."""
        cdef int64_t i, j
        cdef int64_t n = rows_of(B)
        cdef double *inverse = take(scratch, n * n)
        cdef double *X = B.node.data
        memset(inverse, 0, n * n * sizeof(double))
        for i in range(n):
            inverse[i + i * n] = 1
        solve(Wt, n, inverse, n)
        for j in range(n):
            for i in range(n):
                S.dense[i + j * S.ld] += inverse[i + j * n]
        self.store_full(B, S, Lt, scratch)
        if self.symmetric:
            for j in range(n):
                for i in range(j):
                    X[i + j * n] = (X[i + j * n] + X[j + i * n]) / 2
                    X[j + i * n] = X[i + j * n]
        atomic_add(&self.done, 1)
        return 0
