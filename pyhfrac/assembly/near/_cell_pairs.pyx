"""Runs `simd/cell_pairs/rows.h`, or `simd/radial/rows.h`, over the cells of a mesh."""

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t

from ..._support._machine cimport avx2, avx512
from .._layout cimport Power, TensorRules, address, power, tensor_rules
from ..radial._tables cimport Radial, Shelf, set_radial

import numpy as np

cdef extern from "solids/solids.h" nogil:
    ctypedef struct Solid:
        pass

    ctypedef struct Memo:
        pass

    ctypedef struct Recurrences:
        const uint16_t *sources
        const uint16_t *exponents
        const uint32_t *sweeps
        const int64_t *starts
        const int64_t *sweep_starts

    ctypedef struct Programs:
        const uint32_t *steps
        const uint16_t *results
        const uint16_t *places
        const double *scales
        const int64_t *counts

    ctypedef struct Panels:
        const double *nodes
        const uint8_t *plain
        const uint8_t *graded

    ctypedef struct Lines:
        Power first, second, kernel
        const double *series
        double whole

    ctypedef struct Solids:
        const Solid *solid
        const double *vertex_bits
        double s, softening, rate_offset, rate_slope
        Recurrences recurrences
        Programs programs
        Panels panels
        Lines lines

cdef extern from "cell_pairs/pairs.h" nogil:
    ctypedef struct CellRules:
        const double *values
        const float *singles
        const int64_t *places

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
        CellRules rules
        const float *single_kernel
        const Solids *solids
        const double *weights
        const uint16_t *used
        const int32_t *factors
        const int32_t *unknowns
        const int32_t *star
        const int32_t *close
        const int64_t *star_start
        const int64_t *close_start

    ctypedef int CellRow(const CellPairs *, int64_t, int32_t *, uint8_t *, Memo *, double *) noexcept

    CellRow cell_row_baseline, cell_row_avx2, cell_row_avx512

cdef extern from "radial/radial.h" nogil:
    ctypedef int RadialRows(const CellPairs *, const Radial *, const int64_t *, const int64_t *, int, int32_t *,
                            uint8_t *, Shelf *, double *) noexcept

    RadialRows radial_rows_baseline, radial_rows_avx2, radial_rows_avx512

cdef enum:
    GROUP = 8  # cells, which fill the lanes for a radial kernel


cdef void set_solids(Solids *solids, tables) except *:
    solids.solid = <const Solid *> address(tables.records, tables.records.dtype)
    solids.vertex_bits = <const double *> address(tables.vertex_bits, float)
    solids.s = tables.s
    solids.softening = tables.softening
    solids.rate_offset, solids.rate_slope = tables.gauss_rate
    solids.recurrences.sources = <const uint16_t *> address(tables.recurrences.sources, np.uint16)
    solids.recurrences.exponents = <const uint16_t *> address(tables.recurrences.exponents, np.uint16)
    solids.recurrences.sweeps = <const uint32_t *> address(tables.recurrences.sweeps, np.uint32)
    solids.recurrences.starts = <const int64_t *> address(tables.recurrences.starts, np.int64)
    solids.recurrences.sweep_starts = <const int64_t *> address(tables.recurrences.sweep_starts, np.int64)
    solids.programs.steps = <const uint32_t *> address(tables.programs.steps, np.uint32)
    solids.programs.results = <const uint16_t *> address(tables.programs.results, np.uint16)
    solids.programs.places = <const uint16_t *> address(tables.programs.places, np.uint16)
    solids.programs.scales = <const double *> address(tables.programs.scales, float)
    solids.programs.counts = <const int64_t *> address(tables.programs.counts, np.int64)
    solids.panels.nodes = <const double *> address(tables.panels.nodes, float)
    solids.panels.plain = <const uint8_t *> address(tables.panels.plain, np.uint8)
    solids.panels.graded = <const uint8_t *> address(tables.panels.graded, np.uint8)
    solids.lines.first = power(tables.lines.first)
    solids.lines.second = power(tables.lines.second)
    solids.lines.kernel = power(tables.lines.kernel)
    solids.lines.series = <const double *> address(tables.lines.series, float)
    solids.lines.whole = tables.lines.whole


@cython.final
cdef class PairTerms:
    """Σ W_Ti · m(T, T′) W_T′j over T′ ≥ T, with half of T′ = T, for each unknown i of T and each j of its row in
    `pattern`. The means m are those of the kernel that it is then given."""

    cdef CellPairs pairs
    cdef Solids solids
    cdef Radial radial
    cdef list tables
    cdef double[:, ::1] memos  # one for each thread
    cdef Py_ssize_t cell_count, size, memo_size

    def __init__(self, sums, pattern):
        cdef CellPairs *pairs = &self.pairs
        # The kernels read these arrays through bare pointers.
        self.tables = [sums, pattern]
        self.size = pattern.size
        self.cell_count, pairs.functions, pairs.components, pairs.monomials = sums.weights.shape
        pairs.unknowns = <const int32_t *> address(sums.unknowns, np.int32)
        pairs.weights = <const double *> address(sums.weights, float)
        pairs.used = <const uint16_t *> address(sums.used, np.uint16)
        pairs.star_start = <const int64_t *> address(sums.star_start, np.int64)
        pairs.star = <const int32_t *> address(sums.star, np.int32)
        pairs.close_start = <const int64_t *> address(pattern.start, np.int64)
        pairs.close = <const int32_t *> address(pattern.cols, np.int32)
        self.memos = np.zeros((0, 1))
        self.memo_size = 1

    def take_radial(self, tables):
        self.tables.append(tables)
        set_radial(&self.radial, tables)
        self.memo_size = sizeof(Shelf) // sizeof(double)

    def take_power(self, tables):
        cdef CellPairs *pairs = &self.pairs
        self.tables.append(tables)
        pairs.dim = tables.dim
        pairs.q = tables.form.q
        pairs.p = tables.form.p
        pairs.kernel = power(tables.form.kernel)
        pairs.rays = <const RayConstants *> address(tables.form.rays, float)
        pairs.factors = <const int32_t *> address(tables.factors, np.int32)
        pairs.spare_bits = tables.spare_bits
        pairs.segment_bits = tables.segment_bits
        pairs.tensor_rules = tensor_rules(tables.tensor_rules)
        pairs.rules.values = <const double *> address(tables.rules.values, float)
        pairs.rules.singles = <const float *> address(tables.rules.singles, np.float32)
        pairs.rules.places = <const int64_t *> address(tables.rules.places, np.int64)
        pairs.single_kernel = <const float *> address(tables.single_kernel, np.float32)
        pairs.cell = <const Cell *> address(tables.records, float)
        if tables.solids is not None:
            set_solids(&self.solids, tables.solids)
            pairs.solids = &self.solids
            self.memo_size = sizeof(Memo) // sizeof(double)

    def cancel(self):
        """Makes the call that another thread is in end soon, with an exception."""
        self.pairs.cancelled = True

    def fill(self, const int64_t[::1] cells, const int64_t[::1] offsets, double[::1] out, int threads):
        """The terms of cells[k] go to out[offsets[k]:], unknown by unknown."""
        cdef int64_t k
        cdef int64_t failures = 0
        cdef int64_t count = cells.shape[0]
        cdef int thread
        cdef RadialRows *radial_rows = (&radial_rows_avx512 if avx512 else &radial_rows_avx2 if avx2
                                        else &radial_rows_baseline)
        cdef CellRow *cell_row = &cell_row_avx512 if avx512 else &cell_row_avx2 if avx2 else &cell_row_baseline
        cdef int32_t[:, ::1] slots = np.zeros((threads, self.size + 1), np.int32)
        cdef uint8_t[:, ::1] seen = np.zeros((threads, self.cell_count), np.uint8)
        if len(self.memos) < threads:
            self.memos = np.zeros((threads, self.memo_size))
        if self.radial.dim:
            for k in prange(0, count, <int> GROUP, nogil=True, num_threads=threads, schedule="dynamic", chunksize=4):
                thread = cython.parallel.threadid()
                if not self.pairs.cancelled:
                    failures += radial_rows(&self.pairs, &self.radial, &cells[k], &offsets[k],
                                            min(count - k, <int> GROUP), &slots[thread, 0], &seen[thread, 0],
                                            <Shelf *> &self.memos[thread, 0], &out[0])
        else:
            for k in prange(count, nogil=True, num_threads=threads, schedule="dynamic", chunksize=8):
                thread = cython.parallel.threadid()
                if not self.pairs.cancelled:
                    failures += cell_row(&self.pairs, cells[k], &slots[thread, 0], &seen[thread, 0],
                                         <Memo *> &self.memos[thread, 0], &out[offsets[k]])
        if failures:
            raise MemoryError("no memory left for the assembler's workspace")
        if self.pairs.cancelled:
            raise InterruptedError("the assembler was cancelled")
