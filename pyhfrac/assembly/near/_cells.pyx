"""Entries between close hats in 3D, from the means m(T, T′) over pairs of cells: Aᵢⱼ = Σ g_Ti · g_T′j m(T, T′).

Each mean is computed once, for T ≤ T′, and serves 16 entries. A tile of neighbouring cells T meets each cell T′ that
one of its wanted entries needs.
"""

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport calloc, free, malloc

from ...matrix._source cimport RECTANGLE, Indices, Source

import numpy as np

cdef extern from * nogil:
    """
    typedef double cell_lanes __attribute__((vector_size(64), aligned(8), may_alias));
    #define add_multiple(sums, factor, values) (*(cell_lanes *)(sums) += (factor) * *(cell_lanes *)(values))
    """
    void add_multiple(double *sums, double factor, const double *values)  # over a tile

cdef enum:
    TILE = 8  # one bit each in a mask

TILE_CELLS = TILE

ctypedef struct Column:  # a hat
    int32_t hat
    uint8_t lanes  # the cells of the tile that want it

ctypedef struct Work:  # for one tile
    const int64_t *rows
    int size
    int32_t *slot  # of each hat among the columns, from 1; all zero between tiles
    uint8_t *lanes  # that want each cell; all zero between tiles
    Column *columns
    int64_t *partners  # the cells of the columns
    int64_t width, count  # of those two lists
    double *means
    double *sums  # Σ m(T, T′) g_T′j, by slot, axis and lane


cdef void *allocated(void *memory) except NULL nogil:
    if not memory:
        with gil:
            raise MemoryError("no memory left for the assembler's workspace")
    return memory


@cython.final
cdef class CellTerms:
    """Σ g_Ti · g_T′j m(T, T′) over T′ ≥ T, with half of T′ = T, for each hat i of T and each j close to it."""

    cdef Source means
    cdef const double[:, :, ::1] gradients
    cdef const int32_t[:, ::1] hats
    cdef const int64_t[::1] star_start, close_start
    cdef const int32_t[::1] star, close

    def __init__(self, cells, pattern, Source means):
        self.means = means
        self.gradients = cells.gradients
        self.hats = cells.hats
        self.star_start = cells.star_start
        self.star = cells.star
        self.close_start = pattern.start
        self.close = pattern.cols

    def fill(self, const int64_t[::1] cells, const int64_t[::1] offsets, double[::1] out, int threads):
        """The terms of cells[k] go to out[offsets[k]:], hat by hat. `cells` increases."""
        cdef int64_t k
        cdef int thread
        cdef int32_t[:, ::1] slots = np.zeros((threads, self.close_start.shape[0]), np.int32)
        cdef uint8_t[:, ::1] lanes = np.zeros((threads, self.hats.shape[0]), np.uint8)
        for k in prange(0, cells.shape[0], <int> TILE, nogil=True, num_threads=threads, schedule="dynamic"):
            thread = cython.parallel.threadid()
            self.tile(Work(&cells[k], min(cells.shape[0] - k, <int64_t> TILE), &slots[thread, 0], &lanes[thread, 0],
                           NULL, NULL, 0, 0, NULL, NULL), &out[offsets[k]])

    cdef int tile(self, Work work, double *out) except -1 nogil:
        """Writes the terms of one tile of cells, and leaves the shared workspaces zero again."""
        cdef int64_t k
        cdef Indices cols
        cdef Indices rows = Indices(work.rows, work.size, NULL)
        try:
            self.list_columns(&work)
            self.list_partners(&work)
            work.means = <double *> allocated(malloc((work.count + 1) * work.size * sizeof(double)))
            work.sums = <double *> allocated(calloc((work.width + 1) * 3 * TILE, sizeof(double)))
            cols = Indices(work.partners, work.count, NULL)
            self.means.panel(&rows, &cols, RECTANGLE, work.means)
            for k in range(work.count):
                self.add_partner(&work, work.partners[k], work.means + k * work.size)
            self.contract(&work, out)
        finally:
            for k in range(work.count):
                work.lanes[work.partners[k]] = 0
            for k in range(work.width):
                work.slot[work.columns[k].hat] = 0
            free(work.columns)
            free(work.partners)
            free(work.means)
            free(work.sums)
        return 0

    cdef int list_columns(self, Work *work) except -1 nogil:
        """Lists the hats that are close to a hat of the tile's cells."""
        cdef int64_t e
        cdef int64_t most = 1
        cdef int32_t i, j, lane, corner
        for lane in range(work.size):
            for corner in range(4):
                i = self.hats[work.rows[lane], corner]
                most += self.close_start[i + 1] - self.close_start[i]
        work.columns = <Column *> allocated(malloc(most * sizeof(Column)))
        for lane in range(work.size):
            for corner in range(4):
                i = self.hats[work.rows[lane], corner]
                for e in range(self.close_start[i], self.close_start[i + 1]):
                    j = self.close[e]
                    if not work.slot[j]:
                        work.columns[work.width] = Column(j, 0)
                        work.width += 1
                        work.slot[j] = work.width
                    work.columns[work.slot[j] - 1].lanes |= 1 << lane
        return 0

    cdef int list_partners(self, Work *work) except -1 nogil:
        """Lists the cells of those hats, from the tile's first cell on."""
        cdef int64_t e, k, cell
        cdef int64_t count = 0
        cdef int64_t most = 1
        cdef Column column
        for k in range(work.width):
            most += self.star_start[work.columns[k].hat + 1] - self.star_start[work.columns[k].hat]
        work.partners = <int64_t *> allocated(malloc(most * sizeof(int64_t)))
        for k in range(work.width):
            column = work.columns[k]
            for e in range(self.star_start[column.hat + 1] - 1, self.star_start[column.hat] - 1, -1):
                cell = self.star[e]
                if cell < work.rows[0]:
                    break
                work.partners[count] = cell
                count += not work.lanes[cell]
                work.lanes[cell] |= column.lanes
        work.count = count
        return 0

    cdef inline void add_partner(self, Work *work, int64_t cell, const double *means) noexcept nogil:
        """Adds m(T, T′) g_T′j to the sums, for one cell T′ and each of its hats j."""
        cdef double[TILE] wanted
        cdef double zero = 0
        cdef double *sums
        cdef int lane, corner, axis
        # The mean of a lane that does not want this cell may not have been computed.
        for lane in range(TILE):
            wanted[lane] = (means + lane if work.lanes[cell] >> lane & 1 else &zero)[0]
        if cell <= work.rows[work.size - 1]:
            for lane in range(work.size):
                wanted[lane] *= 1 if work.rows[lane] < cell else 0.5 if work.rows[lane] == cell else 0
        for corner in range(4):
            sums = work.sums + 3 * TILE * work.slot[self.hats[cell, corner]]
            for axis in range(3):
                add_multiple(sums + axis * TILE, self.gradients[cell, corner, axis], wanted)

    cdef void contract(self, const Work *work, double *out) noexcept nogil:
        """Multiplies the sums by g_Ti."""
        cdef int64_t e
        cdef int32_t i, lane, corner
        cdef const double *g
        cdef const double *sums
        for lane in range(work.size):
            for corner in range(4):
                i = self.hats[work.rows[lane], corner]
                g = &self.gradients[work.rows[lane], corner, 0]
                for e in range(self.close_start[i], self.close_start[i + 1]):
                    sums = work.sums + 3 * TILE * work.slot[self.close[e]] + lane
                    out[0] = g[0] * sums[0] + g[1] * sums[<int> TILE] + g[2] * sums[2 * TILE]
                    out += 1
