"""The matrix S of the means of a grid's B-splines over the facets. It is never stored, but applied by `splines.h`."""

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t

from ..._support._machine cimport avx2
from .._layout cimport address

import numpy as np

cdef extern from "splines.h" nogil:
    enum: c_order "ORDER"

    ctypedef struct Grid:
        int dim
        int64_t[3] strides
        const double *polynomials
        const double *points
        const int32_t *vertices
        const double *rules
        const int32_t *rule_start
        const int32_t *rule_of

    void exchange_baseline(const Grid *, int, const int32_t *, int64_t, double *, double *)
    void exchange_avx2(const Grid *, int, const int32_t *, int64_t, double *, double *)

ORDER = c_order


@cython.final
cdef class Splines:
    """`shape` is that of the grid, and the other tables are those of `Grid` in `splines.h`."""

    cdef Grid grid
    cdef object tables, shape
    cdef const int32_t[::1] members
    cdef const int64_t[::1] tile_start, colour_start

    def __init__(self, shape, polynomials, points, vertices, rules, rule_of, tiles):
        # The kernel reads these arrays through bare pointers.
        self.tables = (polynomials, points, vertices, rules, rule_of)
        self.shape = tuple(shape)
        self.members, self.tile_start, self.colour_start = tiles
        self.grid.dim = vertices.shape[1]
        self.grid.strides = [self.shape[self.grid.dim - 2] * self.shape[self.grid.dim - 1],
                             self.shape[self.grid.dim - 1], 1]
        self.grid.polynomials = <const double *> address(polynomials, float)
        self.grid.points = <const double *> address(points, float)
        self.grid.vertices = <const int32_t *> address(vertices, np.int32)
        self.grid.rules = <const double *> address(rules.rows, float)
        self.grid.rule_start = <const int32_t *> address(rules.start, np.int32)
        self.grid.rule_of = <const int32_t *> address(rule_of, np.int32)

    cdef void exchange(self, bint spreading, int64_t first, int64_t stop, double *values, double *nodes,
                       int threads) noexcept nogil:
        cdef int64_t tile
        for tile in prange(first, stop, num_threads=threads, schedule="dynamic"):
            (exchange_avx2 if avx2 else exchange_baseline)(
                &self.grid, spreading, &self.members[self.tile_start[tile]],
                self.tile_start[tile + 1] - self.tile_start[tile], values, nodes)

    def spread(self, double[::1] charges, int threads):
        """S times the charges of the facets. Tiles of one colour reach no common node, and so run together."""
        cdef int64_t colour
        cdef double[::1] nodes = np.zeros(self.shape).ravel()
        with nogil:
            for colour in range(self.colour_start.shape[0] - 1):
                self.exchange(True, self.colour_start[colour], self.colour_start[colour + 1], &charges[0], &nodes[0],
                              threads)
        return np.reshape(nodes, self.shape)

    def gather(self, potential, int threads):
        """Sᵀ times a potential on the grid."""
        cdef double[::1] nodes = np.reshape(potential, self.shape).ravel()
        cdef double[::1] means = np.empty(self.members.shape[0])
        with nogil:
            self.exchange(False, 0, self.tile_start.shape[0] - 1, &means[0], &nodes[0], threads)
        return np.asarray(means)
