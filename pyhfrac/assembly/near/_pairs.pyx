"""The pairs of hats, or of cells, that the expansion of `simd/multipole.h` cannot serve.

Its error estimate grows with each one's radius, amplitude, variance and skew, and falls with the distance. So the
largest values in a set of hats, at the distance of its box, bound the estimates of all its members, and a search can
skip whole branches of a tree. A pair that straddles a horizon is never served, and one beyond it is zero.
"""

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

import numpy as np

from ..._support._order import compact_order, heap_of_maxima
from .._layout cimport Pieces, pieces
from ..far._moments import FIELDS

cdef extern from "hats.h" nogil:
    enum: TAYLOR_WIDTH
    double rough_log2(double)

cdef enum:  # the fields of a node of the tree
    LOW = 0  # The lower corner is negated, so that a parent is the maximum of its children.
    HIGH = 3
    RADIUS = 6
    AMPLITUDE = 7
    VARIANCE = 8
    SKEW = 9
    LAST = 10  # the highest number of a hat below it

cdef enum:
    USUAL = 512  # A row with no more close pairs is searched only once.

ctypedef struct Found:
    int32_t *list
    int64_t count, room
    double lowest

# The kernel must never find a pair too close that is not listed, despite rough functions and rounding.
cdef double ROUGH_ROOT = 1.07
cdef double ROUGH_LOG = 0.09
cdef double SHORTER = 0.999
cdef double STEP_BITS = 0.2  # of a table's size, from one piece to the next


def _bounds(records, index):
    """The leaves of the tree for some hats."""
    centres = records[index, FIELDS["vertex"]:][:, :3] + records[index, FIELDS["centre"]:][:, :3]
    sizes = records[np.ix_(index, [FIELDS[name] for name in ("radius", "amplitude", "variance", "skew")])]
    # The sum has rounded, which matters beside a tiny hat.
    rounding = np.spacing(np.abs(centres))
    return np.hstack([rounding - centres, centres + rounding, sizes, index[:, None]])


@cython.final
cdef class Search:
    """Finds close hats among `cols`. The tree is a heap, with node k above 2k and 2k + 1, and hats as leaves."""

    cdef object records
    cdef const double[:, ::1] tree
    cdef object table
    cdef Pieces taylor
    cdef double odd_error, even_error, decay, separation, horizon
    cdef int order

    def __init__(self, far, cols):
        self.records = far.records
        self.table = far.kernel
        self.horizon = far.horizon or INFINITY
        if far.horizon:
            self.taylor = pieces(far.kernel)
        self.order = far.order
        self.decay = far.decay
        self.separation = far.separation
        self.odd_error = far.odd_error[far.order // 2]
        self.even_error = far.even_error[far.order // 2]
        bounds = _bounds(self.records[:, :FIELDS["tails"]], cols)
        self.tree = heap_of_maxima(bounds[compact_order(bounds[:, HIGH:RADIUS].copy())])

    cdef inline double size_bits(self, double square) noexcept nogil:
        """log₂ of the size that the error estimate takes for the kernel, from above."""
        if not self.taylor.rows:
            return -self.decay / 2 * rough_log2(square)
        cdef double x = min(max(square * self.taylor.scale, self.taylor.low), self.taylor.high)
        cdef int64_t piece
        memcpy(&piece, &x, sizeof(double))
        piece = (piece >> (52 - self.taylor.bits)) - self.taylor.first
        return rough_log2(self.taylor.rows[(piece + 1) * TAYLOR_WIDTH - 1]) + ROUGH_LOG + STEP_BITS

    cdef inline bint close(self, const double *hat, const double *node) noexcept nogil:
        """Whether the expansion of the highest order may fail between a hat and some hat below a node."""
        cdef double gap, inverse, spread, error
        cdef double square = 0
        cdef double widest = 0
        cdef double radii = hat[RADIUS] + node[RADIUS]
        cdef int k, _
        for k in range(3):
            gap = SHORTER * max(-node[LOW + k] - hat[HIGH + k], -hat[LOW + k] - node[HIGH + k], 0.0)
            square += gap * gap
            widest += max(node[HIGH + k] + hat[LOW + k], hat[HIGH + k] + node[LOW + k]) ** 2
        if square > (self.horizon + radii) ** 2:
            return False
        if square * self.separation ** 2 <= radii ** 2 or widest >= max(SHORTER * self.horizon - radii, 0.0) ** 2:
            return True
        inverse = 1 / square
        spread = (hat[VARIANCE] + node[VARIANCE]) * inverse
        error = self.odd_error * max(hat[SKEW], node[SKEW]) * ROUGH_ROOT * sqrt(inverse) + self.even_error * spread
        for _ in range(self.order // 2 - 1):
            error *= spread
        return rough_log2(error * hat[AMPLITUDE] * node[AMPLITUDE]) + ROUGH_LOG + self.size_bits(square) >= 0

    cdef void visit(self, const double *hat, int64_t node, Found *found) noexcept nogil:
        cdef int64_t leaves = self.tree.shape[0] // 2
        if self.tree[node, <int> LAST] < found.lowest or not self.close(hat, &self.tree[node, 0]):
            return
        if node < leaves:
            self.visit(hat, 2 * node, found)
            self.visit(hat, 2 * node + 1, found)
            return
        if found.count < found.room:
            found.list[found.count] = <int32_t> self.tree[node, <int> LAST]
        found.count += 1

    cdef int64_t search(self, const double *hat, bint upper, int32_t *out, int64_t room) noexcept nogil:
        cdef Found found = Found(out, 0, room, hat[LAST] if upper else 0)
        self.visit(hat, 1, &found)
        return found.count

    def close_to(self, rows, int threads, *, bint upper):
        """How many are close to each of `rows`, and all of them in turn. With `upper`, none below the row's number."""
        cdef const double[:, ::1] hats = _bounds(self.records[:, :FIELDS["tails"]], rows)
        cdef int64_t i
        cdef int64_t[::1] counts = np.empty(len(rows), np.int64)
        cdef int32_t[:, ::1] first = np.empty((len(rows), USUAL), np.int32)
        for i in prange(hats.shape[0], nogil=True, num_threads=threads, schedule="guided"):
            counts[i] = self.search(&hats[i, 0], upper, &first[i, 0], USUAL)
        cdef int64_t[::1] start = np.cumsum(counts) - counts
        cdef int32_t[::1] found = np.empty(np.sum(counts) + 1, np.int32)
        for i in prange(hats.shape[0], nogil=True, num_threads=threads, schedule="guided"):
            if counts[i] > USUAL:
                self.search(&hats[i, 0], upper, &found[start[i]], counts[i])
            else:
                memcpy(&found[start[i]], &first[i, 0], counts[i] * sizeof(int32_t))
        return np.asarray(counts), np.asarray(found)[:len(found) - 1]
