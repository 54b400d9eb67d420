"""Entries of the stiffness matrix, A = c Jᵀ E J, on demand.

Rows are sorted in space and cut into tiles. Against each column, a tile first tries the moment expansion
(simd/multipole.h). The pairs that are too close for it are looked up in the table of assembly/near/table.py. For
hats in 2D that holds only the delicate pairs. The others are collected, and go to the facet-jump formula
(simd/jumps.h). The kernels are in assembly/simd.
"""

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from ._support._machine cimport avx2, avx512
from ._support._order cimport Positions, bisect
from .assembly._layout cimport Pieces, Power, TensorRules, address, aligned, pieces, power, tensor_rules
from .matrix._source cimport Indices, Source

import numpy as np

cdef extern from "hats.h" nogil:
    enum: TILE, VERTEX_X

    ctypedef struct Hats:
        int dim, order, even_power, cancelled
        double s, decay, separation, far_factor, near_factor, horizon
        Pieces taylor
        int64_t width
        Power kernel, logarithm
        TensorRules rules
        const double *records
        const double *odd_error
        const double *even_error
        const int64_t *close_start
        const int32_t *close
        const double *close_values
        const double *points
        const double *edge_bits
        const double *series
        const int64_t *edges
        const int64_t *star_start
        const int64_t *star

    ctypedef void PackRows(const Hats *, const int64_t *, int, double *) noexcept
    ctypedef uint64_t FarColumn(const Hats *, const int64_t *, int, double *, int64_t, double *) noexcept
    ctypedef int NearTile(const Hats *, const int64_t *, int, const int64_t *, const uint64_t *, int64_t,
                          double **) noexcept

    PackRows pack_rows_baseline, pack_rows_avx2, pack_rows_avx512
    FarColumn far_column_baseline, far_column_avx2, far_column_avx512
    NearTile near_tile_baseline, near_tile_avx2, near_tile_avx512
    int64_t panels_size(const Hats *)
    void prefetch_record(const Hats *, int64_t)
    uint64_t look_up(const Hats *, const int64_t *, int64_t, uint64_t, double *)

TILE_ROWS = TILE

cdef enum:
    QUEUE = 512  # columns
    UNSORTED = 8  # So few rows are not worth sorting.
    PREFETCH_AHEAD = 2  # columns
    MIRROR_WIDTH = 32  # columns that are transposed together, and so stay in the cache

ctypedef struct Queue:  # columns that have close pairs with the rows of a tile
    int count
    int64_t[QUEUE] cols
    uint64_t[QUEUE] masks
    (double *)[QUEUE] out

ctypedef struct Tile:  # up to TILE rows, and what is still to do for them
    const int64_t *rows
    int size
    double *panels
    Queue queue

ctypedef struct Panel:  # column k of A[rows, cols] goes to out + place[k] · m, its rows in sorted order
    const int64_t *rows
    const int64_t *cols
    const int64_t *place
    int64_t m, n
    bint square_first
    double *out


cdef int out_of_memory() except -1 with gil:
    raise MemoryError("no memory left for the assembler's workspace")


cdef void unsort(double *column, const int64_t *place, int64_t m, double *buffer) noexcept nogil:
    """Puts the rows of a column back in the caller's order."""
    cdef int64_t i
    for i in range(m):
        buffer[place[i]] = column[i]
    memcpy(column, buffer, m * sizeof(double))


cdef void mirror(const Panel *panel, int64_t start, int64_t stop) noexcept nogil:
    """Copies some rows of the leading square, from the right of the diagonal, into their columns."""
    cdef int64_t i, k
    cdef int64_t m = panel.m
    cdef int64_t first = start
    cdef double *column
    while first < m:
        for i in range(start, stop):
            column = panel.out + panel.place[i] * m
            for k in range(max(first, i + 1), min(first + MIRROR_WIDTH, m)):
                column[k] = panel.out[panel.place[k] * m + i]
        first += MIRROR_WIDTH


@cython.final
cdef class Assembler(Source):
    """Evaluates entries from the tables of `assembly.tables`."""

    cdef Hats hats
    cdef object tables
    cdef PackRows *pack_rows
    cdef FarColumn *far_column
    cdef NearTile *near_tile  # for the close pairs that the table lacks, if any
    cdef readonly double rounding  # the largest estimate of rounding error over √(AᵢᵢAⱼⱼ) that is too large, or 0

    def __init__(self, far, table, jumps):
        self.native = True
        # The kernels read these arrays through bare pointers.
        self.tables = (far, table, jumps)
        self.set_far_field(far)
        self.set_close_entries(table)
        if jumps is not None:
            self.set_jumps(jumps)

    cdef set_far_field(self, far):
        cdef Hats *hats = &self.hats
        self.pack_rows = &pack_rows_avx512 if avx512 else &pack_rows_avx2 if avx2 else &pack_rows_baseline
        self.far_column = &far_column_avx512 if avx512 else &far_column_avx2 if avx2 else &far_column_baseline
        hats.dim = far.dim
        hats.order = far.order
        hats.width = far.records.shape[1]
        hats.far_factor = far.factor
        hats.decay = far.decay
        hats.separation = far.separation
        if far.horizon is None:
            hats.kernel = power(far.kernel)
        else:
            hats.taylor = pieces(far.kernel)
            hats.horizon = far.horizon
        hats.records = <const double *> address(far.records, float)
        hats.odd_error = <const double *> address(far.odd_error, float)
        hats.even_error = <const double *> address(far.even_error, float)

    cdef set_close_entries(self, table):
        self.rounding = table.rounding
        self.hats.close_start = <const int64_t *> address(table.pattern.start, np.int64)
        self.hats.close = <const int32_t *> address(table.pattern.cols, np.int32)
        self.hats.close_values = <const double *> address(table.values, float)

    cdef set_jumps(self, jumps):
        cdef Hats *hats = &self.hats
        self.near_tile = &near_tile_avx512 if avx512 else &near_tile_avx2 if avx2 else &near_tile_baseline
        hats.s = jumps.s
        hats.near_factor = jumps.factor
        hats.even_power = jumps.even_power
        hats.rules = tensor_rules(jumps.rules)
        hats.logarithm = power(jumps.logarithm)
        hats.series = <const double *> address(jumps.series, float)
        hats.points = <const double *> address(jumps.points, float)
        hats.edges = <const int64_t *> address(jumps.edges, np.int64)
        hats.star_start = <const int64_t *> address(jumps.star_start, np.int64)
        hats.star = <const int64_t *> address(jumps.star, np.int64)
        hats.edge_bits = <const double *> address(jumps.edge_bits, float)

    def cancel(self):
        """Makes the calls that other threads are in, and all later ones, end with an exception."""
        self.hats.cancelled = True

    cdef inline void begin(self, Tile *tile, const int64_t *rows, int64_t remaining, double *panels) noexcept nogil:
        tile.rows = rows
        tile.size = min(remaining, <int64_t> TILE)
        tile.panels = panels
        tile.queue.count = 0

    cdef int flush(self, Tile *tile) except -1 nogil:
        """Computes the close entries that wait in the queue."""
        cdef Queue *queue = &tile.queue
        if queue.count and self.near_tile(&self.hats, tile.rows, tile.size, queue.cols, queue.masks, queue.count,
                                          queue.out):
            out_of_memory()
        if self.hats.cancelled:
            with gil:
                raise InterruptedError("the assembler was cancelled")
        queue.count = 0
        return 0

    cdef inline int column(self, Tile *tile, int64_t j, uint64_t wanted, double *out) except -1 nogil:
        """Fills, or queues, the `wanted` rows of the tile's column j."""
        cdef Queue *queue = &tile.queue
        cdef uint64_t close = self.far_column(&self.hats, tile.rows, tile.size, tile.panels, j, out) & wanted
        if close:
            close = look_up(&self.hats, tile.rows, j, close, out)
        if close and self.near_tile:
            queue.cols[queue.count] = j
            queue.masks[queue.count] = close
            queue.out[queue.count] = out
            queue.count += 1
        return self.flush(tile) if queue.count == QUEUE else 0

    cdef int sweep(self, const Panel *panel, int64_t start, double *panels) except -1 nogil:
        """Fills one tile of rows in all columns. Of a leading square, it computes one triangle and mirrors it."""
        cdef Tile tile
        cdef int64_t k
        cdef int64_t first = start if panel.square_first else 0
        cdef int64_t m = panel.m
        cdef uint64_t wanted
        self.begin(&tile, panel.rows + start, m - start, panels)
        self.pack_rows(&self.hats, tile.rows, tile.size, panels)
        for k in range(first, panel.n):
            if k + PREFETCH_AHEAD < panel.n:
                prefetch_record(&self.hats, panel.cols[k + PREFETCH_AHEAD])
            wanted = ~(<uint64_t> 0)
            if panel.square_first and k - start < tile.size:
                wanted >>= TILE - 1 - (k - start)
            self.column(&tile, panel.cols[k], wanted, panel.out + panel.place[k] * m + start)
        self.flush(&tile)
        if panel.square_first:
            mirror(panel, start, start + tile.size)
        return 0

    cdef int sweep_alone(self, const Panel *panel, int64_t start) except -1 nogil:
        """`sweep`, with a workspace of its own."""
        cdef double *panels = <double *> aligned(panels_size(&self.hats) * sizeof(double))
        try:
            return self.sweep(panel, start, panels) if panels else out_of_memory()
        finally:
            free(panels)

    cdef void arrange(self, const Indices *rows, const Indices *cols, bint square_first, int64_t *work,
                      Panel *panel) noexcept nogil:
        """Sorts the rows. `work` has room for 2 (m + n) indices, and starts with the rows' places."""
        cdef int64_t k
        cdef int64_t m = rows.size
        cdef int64_t n = cols.size
        cdef int64_t *sorted_rows = work + m
        cdef int64_t *place = work + 2 * m
        cdef int64_t *sorted_cols = place + n
        cdef Positions positions = Positions(self.hats.records + VERTEX_X, rows.index, self.hats.width, self.hats.dim)
        for k in range(m):
            work[k] = k
        if m > UNSORTED:
            bisect(&positions, work, m)
        for k in range(m):
            sorted_rows[k] = rows.index[work[k]]
        for k in range(n):
            place[k] = work[k] if square_first and k < m else k
            sorted_cols[k] = cols.index[place[k]]
        panel[0] = Panel(sorted_rows, sorted_cols, place, m, n, square_first, NULL)

    cdef int panel(self, Indices *rows, Indices *cols, bint square_first, double *out) except -1 nogil:
        cdef int64_t k
        cdef int64_t m = rows.size
        cdef int64_t n = cols.size
        cdef int64_t *work = <int64_t *> malloc((3 * m + 2 * n) * sizeof(int64_t))
        cdef Panel panel
        try:
            if not work:
                out_of_memory()
            self.arrange(rows, cols, square_first, work, &panel)
            panel.out = out
            for k in range((m + TILE - 1) // TILE):
                self.sweep_alone(&panel, k * TILE)
            if m > UNSORTED:
                for k in range(n):
                    unsort(out + k * m, work, m, <double *> (work + 2 * (m + n)))
        finally:
            free(work)
        return 0

    cdef int line(self, Indices *others, int64_t index, bint is_row, double *out) except -1 nogil:
        """A is symmetric, so a row is a column too. The records of `others` are packed once, and kept in its cache."""
        cdef int64_t k
        cdef int64_t tiles = (others.size + TILE - 1) // TILE
        cdef int64_t stride = panels_size(&self.hats)
        cdef bint fresh = others.cache == NULL
        cdef Tile tile
        if fresh:
            others.cache = aligned(tiles * stride * sizeof(double))
            if not others.cache:
                out_of_memory()
        for k in range(tiles):
            self.begin(&tile, others.index + k * TILE, others.size - k * TILE, <double *> others.cache + k * stride)
            if fresh:
                self.pack_rows(&self.hats, tile.rows, tile.size, tile.panels)
            self.column(&tile, index, ~(<uint64_t> 0), out + k * TILE)
            self.flush(&tile)
        return 0

    def fill(self, const int64_t[::1] rows, const int64_t[::1] cols, double[:, ::1] out, batches, int threads, *,
             bint square):
        """out[k, i] ← A[rows[i], cols[k]]. Neither list repeats an index; `square` says that they are the same.

        `batches` yields consecutive ranges of the tiles of TILE_ROWS rows.
        """
        cdef int64_t k, start, stop
        cdef int64_t m = rows.shape[0]
        cdef int64_t n = cols.shape[0]
        cdef int64_t[::1] work = np.empty(2 * (m + n), np.int64)
        cdef double[:, ::1] buffers = np.empty((threads, m))
        cdef Indices row_list = Indices(&rows[0], m, NULL)
        cdef Indices col_list = Indices(&cols[0], n, NULL)
        cdef Panel panel
        self.arrange(&row_list, &col_list, square, &work[0], &panel)
        panel.out = &out[0, 0]
        for start, stop in batches:
            for k in prange(start, stop, nogil=True, num_threads=threads, schedule="dynamic"):
                self.sweep_alone(&panel, k * TILE)
        for k in prange(n, nogil=True, num_threads=threads, schedule="static"):
            if not self.hats.cancelled:
                unsort(&out[k, 0], &work[0], m, &buffers[cython.parallel.threadid(), 0])
