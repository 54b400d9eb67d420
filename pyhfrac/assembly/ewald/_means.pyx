"""The facets within reach of each other, and the means of the short-range kernel over those pairs."""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

from ..._support._machine cimport avx2
from .._layout cimport address

import numpy as np

cdef extern from "short_range/facets.h" nogil:
    enum:
        c_piece_bits "PIECE_BITS"
        c_highest_rule "HIGHEST_RULE"
        DONE
        NO_MEMORY

    ctypedef struct ErrorModel:
        float gap_share, centre_share, most_excess, offset, slope, width, dropped_bits

    ctypedef struct Facets:
        int dim
        const double *points
        const int32_t *vertices
        const double *bits
        double least_bits, most_bits
        const void *pieces
        int64_t piece_count, first_piece
        double floor
        const void *rules
        const int32_t *rule_start
        const int32_t *rule_of
        ErrorModel model

    ctypedef int FacetMeans(const Facets *, const int32_t *, int64_t, const int32_t *, const int32_t *,
                            double *) noexcept
    FacetMeans facet_means_baseline, facet_means_avx2, facet_means_single

PIECE_BITS = c_piece_bits
HIGHEST_RULE = c_highest_rule

cdef enum:  # the fields of a facet's row in `FacetSearch`, after the three of its centroid
    CUTOFF = 3
    BLUR = 4


@cython.final
cdef class FacetSearch:
    """Two facets are within reach if D² < (cutoff + cutoff′) (blur + blur′), for the distance D of their centroids.

    `records` has a row for each facet, in the order of `bins`.
    """

    cdef const double[:, ::1] records
    cdef const int64_t[::1] start
    cdef int64_t[3] shape
    cdef double[3] widths
    cdef double most_cutoff, most_blur

    def __init__(self, records, bins):
        self.records = records
        self.start = bins.start
        self.shape = bins.shape
        self.widths = bins.widths
        self.most_cutoff = records[:, CUTOFF].max()
        self.most_blur = records[:, BLUR].max()

    cdef inline int64_t bin(self, int axis, double x) noexcept nogil:
        return min(max(<int64_t> (x / self.widths[axis]), 0), self.shape[axis] - 1)

    cdef inline double gap(self, int axis, int64_t bin, double x) noexcept nogil:
        return max(bin * self.widths[axis] - x, x - (bin + 1) * self.widths[axis], 0.0)

    cdef int64_t add_row(self, int64_t F, int32_t *found, int64_t count, int64_t room) noexcept nogil:
        """Lists the facets G ≥ F within its reach from found[count] on, and returns the new count, or −1 if full."""
        cdef const double *own = &self.records[F, 0]
        cdef const double *other
        cdef double square = max(own[CUTOFF] + self.most_cutoff, 0.0) * (own[BLUR] + self.most_blur)
        cdef double reach = sqrt(square)
        cdef double rest, distance
        cdef int64_t i, j, G, pencil, first, stop
        for i in range(self.bin(0, own[0] - reach), self.bin(0, own[0] + reach) + 1):
            for j in range(self.bin(1, own[1] - reach), self.bin(1, own[1] + reach) + 1):
                pencil = (i * self.shape[1] + j) * self.shape[2]
                if self.start[pencil + self.shape[2]] <= F:
                    continue
                rest = sqrt(max(square - self.gap(0, i, own[0]) ** 2 - self.gap(1, j, own[1]) ** 2, 0.0))
                first = max(self.start[pencil + self.bin(2, own[2] - rest)], F)
                stop = self.start[pencil + self.bin(2, own[2] + rest) + 1]
                if count + stop - first > room:
                    return -1
                for G in range(first, stop):
                    other = &self.records[G, 0]
                    distance = (own[0] - other[0]) ** 2 + (own[1] - other[1]) ** 2 + (own[2] - other[2]) ** 2
                    found[count] = G
                    count += distance < (own[CUTOFF] + other[CUTOFF]) * (own[BLUR] + other[BLUR])
        return count

    def later_partners(self, const int32_t[::1] rows, int64_t room):
        """The pattern of the upper triangle in some rows, as `start` and `cols`. `room` is a guess of its size."""
        cdef int64_t k, count
        cdef int32_t[::1] start = np.zeros(rows.shape[0] + 1, np.int32)
        cdef int32_t[::1] cols = np.empty(room, np.int32)
        with nogil:
            for k in range(rows.shape[0]):
                count = self.add_row(rows[k], &cols[0], start[k], cols.shape[0])
                while count < 0:
                    with gil:
                        if cols.shape[0] >= 2**30:
                            raise MemoryError("a tile has more than 2³⁰ pairs of facets")
                        cols = np.resize(cols, 2 * cols.shape[0])
                    count = self.add_row(rows[k], &cols[0], start[k], cols.shape[0])
                start[k + 1] = count
        return np.asarray(start), np.asarray(cols)[:start[rows.shape[0]]]


@cython.final
cdef class Means:
    """Calls the kernel of `simd/short_range/`, in the precision of its table. Floats need AVX2."""

    cdef Facets facets
    cdef FacetMeans *facet_means
    cdef object tables

    def __init__(self, points, vertices, bits, served, kernel, rules, model):
        dtype = kernel.pieces.dtype
        rows = rules.rows.astype(dtype)
        # The kernel reads these arrays through bare pointers.
        self.tables = (points, vertices, bits, kernel, rules, rows)
        self.facet_means = &facet_means_avx2 if avx2 else &facet_means_baseline
        if dtype == np.float32:
            self.facet_means = &facet_means_single
        self.facets.least_bits, self.facets.most_bits = served
        self.facets.dim = vertices.shape[1]
        self.facets.points = <const double *> address(points, float)
        self.facets.vertices = <const int32_t *> address(vertices, np.int32)
        self.facets.bits = <const double *> address(bits, float)
        self.facets.pieces = address(kernel.pieces, dtype)
        self.facets.piece_count = kernel.pieces.shape[1]
        self.facets.first_piece = kernel.first
        self.facets.floor = kernel.floor
        self.facets.rules = address(rows, dtype)
        self.facets.rule_start = <const int32_t *> address(rules.start, np.int32)
        self.facets.rule_of = <const int32_t *> address(rules.of_degree, np.int32)
        self.facets.model = model._asdict()

    def add(self, const int32_t[::1] rows, const int32_t[::1] start, cols, means):
        """Adds to the values on a pattern of `FacetSearch`. The mean over a facet and itself is halved.

        Returns whether it has finished, rather than given up.
        """
        cdef const int32_t *partners = <const int32_t *> address(cols, np.int32)
        cdef double *values = <double *> address(means, float)
        cdef int status
        with nogil:
            status = self.facet_means(&self.facets, &rows[0], rows.shape[0], &start[0], partners, values)
        if status == NO_MEMORY:
            raise MemoryError("no memory left for the assembler's workspace")
        return status == DONE
