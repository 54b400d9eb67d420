"""Moments of hats and bubbles, and of tetrahedra, around their centroids.

Over a cell T with vertices v₀, ..., v_d, the hat of v₀ has

    ∫ φ(x) (ξ·x)ⁿ / n! dx = d! |T| / (n + d + 1)! · hₙ(ξ·v₀, ξ·v₀, ξ·v₁, ..., ξ·v_d),

where hₙ, the complete homogeneous polynomial, is the part of degree n of Π 1 / (1 − ξ·v). Its coefficient of ξ^α
is the moment ∫ φ x^α / α!. Polynomials in ξ are stored in the order of `expansion.exponents`.
A product of m barycentric coordinates repeats the vertex of each, and has d + m in the place of d + 1. So the cell
itself has the same formula with m = 0.

The loops over a polynomial are too short for vectors, so the lanes run over hats, or over cells. The formula is that of
Lasserre and Avrachenkov (2001).
"""

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from ..._support._machine cimport avx2

cdef extern from "hats.h":
    enum: MAX_ORDER, VERTEX_X, CENTRE_X, MASS, AMPLITUDE, VARIANCE, SKEW, RADIUS, TAILS, MOMENTS, MOMENTS_3D

cdef extern from "polynomials.h" nogil:
    ctypedef struct lanes:
        pass

    int terms_below(int degree, int axes)
    void divide_baseline(lanes *, int, int, const lanes *, int, lanes *)
    void divide_avx2(lanes *, int, int, const lanes *, int, lanes *)
    double *lane_of(const lanes *vectors, int k, int lane)

FIELDS = {"vertex": VERTEX_X, "centre": CENTRE_X, "mass": MASS, "amplitude": AMPLITUDE, "variance": VARIANCE,
          "skew": SKEW, "radius": RADIUS, "tails": TAILS}
FIRST_MOMENT = {2: MOMENTS, 3: MOMENTS_3D}  # by the number of axes

cdef enum:
    TERMS = 969  # of a polynomial of degree MAX_ORDER in space
    LANES = 4
    MAX_FACTORS = 4


cdef inline void divide(lanes *series, int order, int axes, const lanes *v, int count, lanes *total) noexcept nogil:
    (divide_avx2 if avx2 else divide_baseline)(series, order, axes, v, count, total)


cdef inline void store(const lanes *series, int lane, int order, int axes, int d, double *record) noexcept nogil:
    """Writes one lane's terms of each degree n ≥ 2 to a record, times d! / (n + d)!."""
    cdef int n, k
    cdef double weight = 1.0 / (d + 1)
    cdef double *moments = record + (MOMENTS if axes == 2 else MOMENTS_3D) - 1 - axes
    for n in range(2, order + 1):
        weight /= d + n
        for k in range(terms_below(n, axes), terms_below(n + 1, axes)):
            moments[k] = weight * lane_of(series, k, lane)[0]


cdef inline void corner_offset(const double *corner, int axes, double *record, lanes *v, int lane) noexcept nogil:
    """A lane of v ← the corner less the record's centroid. The record's radius grows to reach it."""
    cdef int axis
    cdef double x
    cdef double square = 0
    for axis in range(axes):
        x = (corner[axis] - record[VERTEX_X + axis]) - record[CENTRE_X + axis]
        lane_of(v, axis, lane)[0] = x
        square += x * x
    record[<int> RADIUS] = max(record[<int> RADIUS], sqrt(square))


cdef struct Mesh:
    const double *points
    const int64_t *cells
    const double *volumes
    int axes, size  # of a point, and of a cell


cdef struct Hats:  # Each is the product of the barycentric coordinates of some vertices, on the cells of its star.
    const int64_t *start
    const int64_t *star
    const int64_t *factors  # `degree` for each, filled up with −1
    int degree


cdef inline int factor_count(Hats hats, int i) noexcept nogil:
    return hats.degree if hats.factors[(i + 1) * hats.degree - 1] >= 0 else 1


cdef double place_hat(Mesh mesh, Hats hats, int i, double *record) noexcept nogil:
    """Sets the vertex and the centroid of one function, and returns the volume of its support."""
    cdef const int64_t *factors = hats.factors + i * hats.degree
    cdef const double *vertex = mesh.points + factors[0] * mesh.axes
    cdef int64_t e, k, cell
    cdef int axis
    cdef int count = factor_count(hats, i)
    cdef double volume = 0
    cdef double[3] centre = [0, 0, 0]
    for e in range(hats.start[i], hats.start[i + 1]):
        cell = hats.star[e]
        volume += mesh.volumes[cell]
        for k in range(cell * mesh.size, (cell + 1) * mesh.size):
            for axis in range(mesh.axes):
                centre[axis] += mesh.volumes[cell] * (mesh.points[mesh.cells[k] * mesh.axes + axis] - vertex[axis])
    for k in range(1, count):
        for axis in range(mesh.axes):
            centre[axis] += volume * (mesh.points[factors[k] * mesh.axes + axis] - vertex[axis])
    for axis in range(3):
        record[VERTEX_X + axis] = vertex[axis] if axis < mesh.axes else 0
        record[CENTRE_X + axis] = centre[axis] / (volume * (mesh.size + count))
    record[<int> RADIUS] = 0
    return volume


cdef void describe_hat_lanes(Mesh mesh, Hats hats, int count, int order, double *records, int64_t width) noexcept nogil:
    """Fills the records of `count` functions, one in each lane."""
    cdef int k, lane, used
    cdef int terms = terms_below(order + 1, mesh.axes)
    cdef int64_t e, cell, vertex
    cdef int64_t most = 0
    cdef double *record
    cdef double[LANES] volumes
    cdef lanes[9] others  # by corner and axis
    cdef lanes[3 * (MAX_FACTORS + 1)] own  # the first factor's vertex, and then that of each factor
    cdef lanes[TERMS] total, part

    memset(own, 0, sizeof(own))
    for lane in range(count):
        record = records + lane * width
        most = max(most, hats.start[lane + 1] - hats.start[lane])
        volumes[lane] = place_hat(mesh, hats, lane, record)
        for k in range(factor_count(hats, lane) + 1):
            vertex = hats.factors[lane * hats.degree + max(k - 1, 0)]
            corner_offset(mesh.points + vertex * mesh.axes, mesh.axes, record, own + 3 * k, lane)

    memset(total, 0, terms * sizeof(lanes))
    for e in range(most):
        memset(part, 0, terms * sizeof(lanes))
        memset(others, 0, sizeof(others))
        for lane in range(count):
            if hats.start[lane] + e < hats.start[lane + 1]:
                cell = hats.star[hats.start[lane] + e]
                lane_of(part, 0, lane)[0] = mesh.volumes[cell] / volumes[lane]
                used = 0
                for k in range(mesh.size):
                    vertex = mesh.cells[cell * mesh.size + k]
                    if vertex != hats.factors[lane * hats.degree]:
                        corner_offset(mesh.points + vertex * mesh.axes, mesh.axes, records + lane * width,
                                      others + 3 * used, lane)
                        used += 1
        divide(part, order, mesh.axes, others, mesh.size - 1, total)
    # A function's own vertices are the same in all its cells, so their factors are applied to the sum.
    divide(total, order, mesh.axes, own, hats.degree + 1, NULL)
    for lane in range(count):
        store(total, lane, order, mesh.axes, mesh.size - 1 + factor_count(hats, lane), records + lane * width)


cdef void describe_cell_lanes(const double *points, const int64_t *cells, int count, int order, double *records,
                              int64_t width) noexcept nogil:
    cdef int k, axis, lane
    cdef const int64_t *cell
    cdef double *record
    cdef lanes[12] v  # by corner and axis
    cdef lanes[TERMS] series
    memset(v, 0, sizeof(v))
    memset(series, 0, terms_below(order + 1, 3) * sizeof(lanes))
    for lane in range(count):
        record = records + lane * width
        cell = cells + 4 * lane
        lane_of(series, 0, lane)[0] = 1
        record[<int> MASS] = 1
        record[<int> RADIUS] = 0
        for axis in range(3):
            record[VERTEX_X + axis] = points[3 * cell[0] + axis]
            record[CENTRE_X + axis] = 0
            for k in range(1, 4):
                record[CENTRE_X + axis] += (points[3 * cell[k] + axis] - record[VERTEX_X + axis]) / 4
        for k in range(4):
            corner_offset(points + 3 * cell[k], 3, record, v + 3 * k, lane)
    divide(series, order, 3, v, 4, NULL)
    for lane in range(count):
        store(series, lane, order, 3, 3, records + lane * width)


def describe_hats(const double[:, ::1] points, const int64_t[:, ::1] cells, const double[::1] volumes,
                  const int64_t[::1] start, const int64_t[::1] star, const int64_t[:, ::1] factors, int order,
                  double[:, ::1] records, int threads):
    """Fills the position, radius and moments of each function's record. In 1D `points` has two columns."""
    cdef Py_ssize_t i
    cdef Py_ssize_t count = records.shape[0]
    cdef Mesh mesh = Mesh(&points[0, 0], &cells[0, 0], &volumes[0], points.shape[1], cells.shape[1])
    if not 2 <= order <= MAX_ORDER or factors.shape[1] > MAX_FACTORS:
        raise ValueError(f"no expansion of order {order} for the degree {factors.shape[1]}")
    for i in prange(0, count, <int> LANES, nogil=True, num_threads=threads, schedule="static"):
        describe_hat_lanes(mesh, Hats(&start[i], &star[0], &factors[i, 0], factors.shape[1]),
                           min(count - i, <int> LANES), order, &records[i, 0], records.shape[1])


def describe_cells(const double[:, ::1] points, const int64_t[:, ::1] cells, int order, double[:, ::1] records,
                   int threads):
    """Fills the position, radius and moments of each tetrahedron's record. Each has the mass 1."""
    cdef Py_ssize_t i
    cdef Py_ssize_t count = records.shape[0]
    if not 2 <= order <= MAX_ORDER:
        raise ValueError(f"no expansion of order {order}")
    for i in prange(0, count, <int> LANES, nogil=True, num_threads=threads, schedule="static"):
        describe_cell_lanes(&points[0, 0], &cells[i, 0], min(count - i, <int> LANES), order, &records[i, 0],
                            records.shape[1])
