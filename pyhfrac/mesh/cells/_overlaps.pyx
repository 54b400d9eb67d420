"""Whether two simplices overlap, by the separating axis theorem.

Two simplices are apart if their projections on some axis are. It is enough to try the axes that are normal to d − 1 of
their edges. Lines and planes are embedded in space, where the missing axes serve as further edges.
"""

from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t

import numpy as np

cdef double SHALLOW = 1e-4  # An overlap of this share of the thinner simplex is rounding.
cdef double ROUNDING = 8 * DBL_EPSILON  # of a coordinate

ctypedef struct Pair:
    int dim
    double[8][3] corners  # of both simplices in turn, from the first of all
    double[3] rounding


cdef void describe(Pair *pair, const double *points, const int64_t *first, const int64_t *second,
                   int dim) noexcept nogil:
    cdef int axis, k
    cdef int64_t vertex
    pair.dim = dim
    for axis in range(3):
        pair.rounding[axis] = 0
        for k in range(2 * dim + 2):
            vertex = first[k] if k <= dim else second[k - dim - 1]
            pair.corners[k][axis] = points[dim * vertex + axis] - points[dim * first[0] + axis] if axis < dim else 0
            pair.rounding[axis] = max(pair.rounding[axis], ROUNDING * fabs(pair.corners[k][axis]))


cdef inline void normal_to(const Pair *pair, const int64_t *ends, double *normal) noexcept nogil:
    """The cross product of the edges between some pairs of corners."""
    cdef double[2][3] edges = [[0, 0, 1], [0, 1, 0]]
    cdef int axis, k
    for k in range(pair.dim - 1):
        for axis in range(3):
            edges[1 - k][axis] = pair.corners[ends[2 * k + 1]][axis] - pair.corners[ends[2 * k]][axis]
    normal[0] = edges[0][1] * edges[1][2] - edges[0][2] * edges[1][1]
    normal[1] = edges[0][2] * edges[1][0] - edges[0][0] * edges[1][2]
    normal[2] = edges[0][0] * edges[1][1] - edges[0][1] * edges[1][0]


cdef inline bint are_apart_along(const Pair *pair, const double *normal) noexcept nogil:
    cdef double[2] low = [INFINITY, INFINITY]
    cdef double[2] high = [-INFINITY, -INFINITY]
    cdef const double *corner
    cdef double height, slack
    cdef int side, k
    for side in range(2):
        for k in range(pair.dim + 1):
            corner = pair.corners[side * (pair.dim + 1) + k]
            height = normal[0] * corner[0] + normal[1] * corner[1] + normal[2] * corner[2]
            low[side] = min(low[side], height)
            high[side] = max(high[side], height)
    slack = SHALLOW * min(high[0] - low[0], high[1] - low[1])
    for k in range(3):
        slack += fabs(normal[k]) * pair.rounding[k]
    return min(high[0], high[1]) - max(low[0], low[1]) < slack


cdef bint overlap(const double *points, const int64_t *first, const int64_t *second, int dim,
                  const int64_t[:, ::1] spans) noexcept nogil:
    cdef Pair pair
    cdef double[3] normal
    cdef int k
    describe(&pair, points, first, second, dim)
    for k in range(spans.shape[0]):
        normal_to(&pair, &spans[k, 0], normal)
        if are_apart_along(&pair, normal):
            return False
    return True


def overlaps(const double[:, ::1] points, const int64_t[:, ::1] cells, const int64_t[:, :] pairs,
             const int64_t[:, ::1] spans, int threads):
    """Whether each pair of cells overlaps. A row of `spans` starts with the corners at the ends of d − 1 edges."""
    cdef unsigned char[::1] result = np.empty(pairs.shape[1], np.uint8)
    cdef int64_t k
    for k in prange(pairs.shape[1], nogil=True, num_threads=threads, schedule="static"):
        result[k] = overlap(&points[0, 0], &cells[pairs[0, k], 0], &cells[pairs[1, k], 0], points.shape[1], spans)
    return np.asarray(result, bool)
