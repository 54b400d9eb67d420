"""Runs `simd/cell_pairs/rows.h` over the cells of a mesh in 1D or 2D."""

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint8_t

from ..._support._machine cimport avx2, avx512
from .._layout cimport Power, TensorRules, address, power, tensor_rules

import numpy as np

cdef extern from "cell_pairs/pairs.h" nogil:
    ctypedef struct Cell:
        pass

    ctypedef struct RayConstants:
        pass

    ctypedef struct CellPairs:
        int dim, q, monomials, functions, components, cancelled
        double p, spare_bits, segment_bits
        Power kernel
        TensorRules tensor_rules
        const Cell *cell
        const RayConstants *rays
        const double *rules
        const double *weights
        const int32_t *factors
        const int32_t *unknowns
        const int32_t *star
        const int32_t *close
        const int64_t *rule_index
        const int64_t *star_start
        const int64_t *close_start

    ctypedef int CellRow(const CellPairs *, int64_t, int32_t *, uint8_t *, double *) noexcept

    CellRow cell_row_baseline, cell_row_avx2, cell_row_avx512


@cython.final
cdef class PairTerms:
    """Σ W_Ti · m(T, T′) W_T′j over T′ ≥ T, with half of T′ = T, for each unknown i of T and each j of its row in
    `pattern`."""

    cdef CellPairs pairs
    cdef object tables
    cdef Py_ssize_t cell_count, size

    def __init__(self, tables, pattern):
        cdef CellPairs *pairs = &self.pairs
        # The kernels read these arrays through bare pointers.
        self.tables = (tables, pattern)
        self.size = pattern.size
        self.cell_count, pairs.functions, pairs.components, pairs.monomials = tables.weights.shape
        pairs.dim = tables.dim
        pairs.q = tables.form.q
        pairs.p = tables.form.p
        pairs.kernel = power(tables.form.kernel)
        pairs.rays = <const RayConstants *> address(tables.form.rays, float)
        pairs.factors = <const int32_t *> address(tables.factors, np.int32)
        pairs.spare_bits = tables.spare_bits
        pairs.segment_bits = tables.segment_bits
        pairs.tensor_rules = tensor_rules(tables.tensor_rules)
        pairs.rules = <const double *> address(tables.rules.values, float)
        pairs.rule_index = <const int64_t *> address(tables.rules.places, np.int64)
        pairs.cell = <const Cell *> address(tables.records, float)
        pairs.unknowns = <const int32_t *> address(tables.unknowns, np.int32)
        pairs.weights = <const double *> address(tables.weights, float)
        pairs.star_start = <const int64_t *> address(tables.star_start, np.int64)
        pairs.star = <const int32_t *> address(tables.star, np.int32)
        pairs.close_start = <const int64_t *> address(pattern.start, np.int64)
        pairs.close = <const int32_t *> address(pattern.cols, np.int32)

    def cancel(self):
        """Makes the call that another thread is in end soon, with an exception."""
        self.pairs.cancelled = True

    def fill(self, const int64_t[::1] cells, const int64_t[::1] offsets, double[:, ::1] out, int threads):
        """The terms of cells[k] go to out[offsets[k]:], unknown by unknown."""
        cdef int64_t k
        cdef int64_t failures = 0
        cdef int thread
        cdef CellRow *cell_row = &cell_row_avx512 if avx512 else &cell_row_avx2 if avx2 else &cell_row_baseline
        cdef int32_t[:, ::1] slots = np.zeros((threads, self.size + 1), np.int32)
        cdef uint8_t[:, ::1] seen = np.zeros((threads, self.cell_count), np.uint8)
        for k in prange(cells.shape[0], nogil=True, num_threads=threads, schedule="dynamic", chunksize=4):
            thread = cython.parallel.threadid()
            if not self.pairs.cancelled:
                failures += cell_row(&self.pairs, cells[k], &slots[thread, 0], &seen[thread, 0], &out[offsets[k], 0])
        if failures:
            raise MemoryError("no memory left for the assembler's workspace")
        if self.pairs.cancelled:
            raise InterruptedError("the assembler was cancelled")
