"""Moments of hat functions, and of tetrahedra, around their centroids.

Over a cell T with vertices v₀, ..., v_d, the hat of v₀ has

    ∫ φ(x) (ξ·x)ⁿ / n! dx = d! |T| / (n + d + 1)! · hₙ(ξ·v₀, ξ·v₀, ξ·v₁, ..., ξ·v_d),

where hₙ, the complete homogeneous polynomial, is the part of degree n of Π 1 / (1 − ξ·v). Its coefficient of ξ^α
is the moment ∫ φ x^α / α!. Polynomials in ξ are stored in the order of `expansion.exponents`.
The cell itself has the same formula with v₀ once, and d in the place of d + 1.
"""

from cython.parallel cimport prange
from libc.math cimport fmax, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

cdef extern from "hats.h":
    enum: MAX_ORDER, VERTEX_X, CENTRE_X, MASS, AMPLITUDE, VARIANCE, SKEW, RADIUS, TAILS, MOMENTS, MOMENTS_3D

FIELDS = {"vertex": VERTEX_X, "centre": CENTRE_X, "mass": MASS, "amplitude": AMPLITUDE, "variance": VARIANCE,
          "skew": SKEW, "radius": RADIUS, "tails": TAILS}
FIRST_MOMENT = {2: MOMENTS, 3: MOMENTS_3D}  # by the number of axes

cdef enum:
    TERMS = 969  # of a polynomial of degree MAX_ORDER in space


cdef inline int terms_below(int degree, int axes) noexcept nogil:
    return degree * (degree + 1) // 2 if axes == 2 else degree * (degree + 1) * (degree + 2) // 6


cdef inline void multiply(const double *row, int size, double y, double z, double *out) noexcept nogil:
    """out += row · (y ξ + z ξ′), for a homogeneous polynomial in the last two variables."""
    cdef int k
    out[0] += y * row[0]
    for k in range(1, size):
        out[k] += y * row[k] + z * row[k - 1]
    out[size] += z * row[size - 1]


cdef inline void divide(double *series, int order, int axes, const double *v) noexcept nogil:
    """series ← series / (1 − ξ·v)"""
    cdef int n, k
    cdef double x = v[0]
    cdef double *below
    cdef double *level = series
    for n in range(1, order + 1):
        below, level = level, series + terms_below(n, axes)
        if axes == 2:
            multiply(below, n, x, v[1], level)
            continue
        for k in range(level - below):
            level[k] += x * below[k]
        for k in range(1, n + 1):
            multiply(below + terms_below(k - 1, 2), k, v[1], v[2], level + terms_below(k, 2))


cdef inline void store(const double *series, int order, int axes, int d, double *record) noexcept nogil:
    """The terms of each degree n ≥ 2, times d! / (n + d)!"""
    cdef int n, k
    cdef double weight = 1.0 / (d + 1)
    cdef double *moments = record + (MOMENTS if axes == 2 else MOMENTS_3D) - 1 - axes
    for n in range(2, order + 1):
        weight /= d + n
        for k in range(terms_below(n, axes), terms_below(n + 1, axes)):
            moments[k] = weight * series[k]


cdef void describe_hat(const double[:, ::1] points, const int64_t[:, ::1] cells, const double[::1] volumes,
                       const int64_t *corners, int64_t count, int order, double *record) noexcept nogil:
    cdef int size = cells.shape[1], axes = points.shape[1], terms = terms_below(order + 1, axes), k, axis
    cdef int64_t e, cell, vertex = cells[corners[0] // size, corners[0] % size]
    cdef double volume = 0, reach = 0
    cdef double[3] centre = [0, 0, 0], v = [0, 0, 0]
    cdef double[TERMS] total, part

    for e in range(count):
        cell = corners[e] // size
        volume += volumes[cell]
        for k in range(size):
            for axis in range(axes):
                centre[axis] += volumes[cell] * (points[cells[cell, k], axis] - points[vertex, axis])
    for axis in range(3):
        centre[axis] /= volume * (size + 1)
        record[VERTEX_X + axis], record[CENTRE_X + axis] = points[vertex, axis] if axis < axes else 0, centre[axis]
        reach += centre[axis] * centre[axis]

    memset(total, 0, terms * sizeof(double))
    for e in range(count):
        cell = corners[e] // size
        memset(part, 0, terms * sizeof(double))
        part[0] = volumes[cell] / volume
        for k in range(size):
            if cells[cell, k] != vertex:
                for axis in range(axes):
                    v[axis] = (points[cells[cell, k], axis] - points[vertex, axis]) - centre[axis]
                reach = fmax(reach, v[0] * v[0] + v[1] * v[1] + v[2] * v[2])
                divide(part, order, axes, v)
        for k in range(terms):
            total[k] += part[k]
    for axis in range(axes):
        v[axis] = -centre[axis]
    divide(total, order, axes, v)
    divide(total, order, axes, v)

    record[<int> MASS], record[<int> RADIUS] = volume / size, sqrt(reach)
    store(total, order, axes, size, record)


cdef void describe_cell(const double[:, ::1] points, const int64_t *cell, int order, double *record) noexcept nogil:
    cdef int k, axis
    cdef double[3] v
    cdef double[TERMS] series
    memset(series, 0, terms_below(order + 1, 3) * sizeof(double))
    series[0], record[<int> MASS], record[<int> RADIUS] = 1, 1, 0
    for axis in range(3):
        record[VERTEX_X + axis], record[CENTRE_X + axis] = points[cell[0], axis], 0
        for k in range(1, 4):
            record[CENTRE_X + axis] += (points[cell[k], axis] - points[cell[0], axis]) / 4
    for k in range(4):
        for axis in range(3):
            v[axis] = (points[cell[k], axis] - points[cell[0], axis]) - record[CENTRE_X + axis]
        record[<int> RADIUS] = fmax(record[<int> RADIUS], sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2]))
        divide(series, order, 3, v)
    store(series, order, 3, 3, record)


def describe_hats(const double[:, ::1] points, const int64_t[:, ::1] cells, const double[::1] volumes,
                  const int64_t[::1] start, const int64_t[::1] corners, int order, double[:, ::1] records,
                  int threads):
    """Fills the position, mass, radius and moments of each hat's record. In 1D `points` has two columns."""
    cdef Py_ssize_t i
    if not 2 <= order <= MAX_ORDER:
        raise ValueError(f"no expansion of order {order}")
    for i in prange(records.shape[0], nogil=True, num_threads=threads, schedule="static"):
        describe_hat(points, cells, volumes, &corners[start[i]], start[i + 1] - start[i], order, &records[i, 0])


def describe_cells(const double[:, ::1] points, const int64_t[:, ::1] cells, int order, double[:, ::1] records,
                   int threads):
    """The same for tetrahedra, each of mass 1."""
    cdef Py_ssize_t i
    if not 2 <= order <= MAX_ORDER:
        raise ValueError(f"no expansion of order {order}")
    for i in prange(records.shape[0], nogil=True, num_threads=threads, schedule="static"):
        describe_cell(points, &cells[i, 0], order, &records[i, 0])
