"""Moments of hat functions around their centroids.

Over a cell T with vertices v₀, ..., v_d, the hat of v₀ has

    ∫ φ(x) (ξ·x)ⁿ / n! dx = d! |T| / (n + d + 1)! · hₙ(ξ·v₀, ξ·v₀, ξ·v₁, ..., ξ·v_d),

where hₙ, the complete homogeneous polynomial, is the part of degree n of Π 1 / (1 − ξ·v). Its coefficient of ξ^α
is the moment ∫ φ x^α / α!. Polynomials in ξ = (ξ₁, ξ₂) are stored by degree, then by the power of ξ₂.
"""

from cython.parallel cimport prange
from libc.math cimport fmax, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

cdef extern from "../kernels/hats.h":
    enum: MAX_ORDER, VERTEX_X, VERTEX_Y, CENTRE_X, CENTRE_Y, MASS, AMPLITUDE, VARIANCE, SKEW, RADIUS, MOMENTS

FIELDS = {"mass": MASS, "amplitude": AMPLITUDE, "variance": VARIANCE, "skew": SKEW, "radius": RADIUS,
          "moments": MOMENTS}

cdef enum:
    TERMS = 153  # of a polynomial of degree MAX_ORDER


cdef inline void divide(double *series, int order, double x, double y) noexcept nogil:
    """series ← series / (1 − ξ·(x, y))"""
    cdef int n, b
    cdef double *below
    cdef double *level = series
    for n in range(1, order + 1):
        below, level = level, level + n
        level[0] += x * below[0]
        for b in range(1, n):
            level[b] += x * below[b] + y * below[b - 1]
        level[n] += y * below[n - 1]


cdef void describe_hat(const double[:, ::1] points, const int64_t[:, ::1] cells, const double[::1] volumes,
                       const int64_t *corners, int64_t count, int order, double *record) noexcept nogil:
    cdef int size = cells.shape[1], terms = (order + 1) * (order + 2) // 2, k, n
    cdef int64_t e, cell, v, vertex = cells[corners[0] // size, corners[0] % size]
    cdef double volume = 0, cx = 0, cy = 0, x, y, reach, weight
    cdef double[TERMS] total, part

    for e in range(count):
        cell = corners[e] // size
        volume += volumes[cell]
        for k in range(size):
            cx += volumes[cell] * (points[cells[cell, k], 0] - points[vertex, 0])
            cy += volumes[cell] * (points[cells[cell, k], 1] - points[vertex, 1])
    cx, cy = cx / (volume * (size + 1)), cy / (volume * (size + 1))

    memset(total, 0, terms * sizeof(double))
    reach = cx * cx + cy * cy
    for e in range(count):
        cell = corners[e] // size
        memset(part, 0, terms * sizeof(double))
        part[0] = volumes[cell] / volume
        for k in range(size):
            v = cells[cell, k]
            if v != vertex:
                x, y = (points[v, 0] - points[vertex, 0]) - cx, (points[v, 1] - points[vertex, 1]) - cy
                reach = fmax(reach, x * x + y * y)
                divide(part, order, x, y)
        for k in range(terms):
            total[k] += part[k]
    divide(total, order, -cx, -cy)
    divide(total, order, -cx, -cy)

    record[<int> VERTEX_X], record[<int> VERTEX_Y] = points[vertex, 0], points[vertex, 1]
    record[<int> CENTRE_X], record[<int> CENTRE_Y] = cx, cy
    record[<int> MASS], record[<int> RADIUS] = volume / size, sqrt(reach)
    weight = 1.0 / (size + 1)
    for n in range(2, order + 1):
        weight /= size + n
        for k in range(n * (n + 1) // 2, (n + 1) * (n + 2) // 2):
            record[MOMENTS + k - 3] = weight * total[k]


def describe_hats(const double[:, ::1] points, const int64_t[:, ::1] cells, const double[::1] volumes,
                  const int64_t[::1] start, const int64_t[::1] corners, int order, double[:, ::1] records,
                  int threads):
    """Fills the position, mass, radius and moments of each hat's record. `points` has two columns, in 1D too."""
    cdef Py_ssize_t i
    if not 2 <= order <= MAX_ORDER:
        raise ValueError(f"no expansion of order {order}")
    for i in prange(records.shape[0], nogil=True, num_threads=threads, schedule="static"):
        describe_hat(points, cells, volumes, &corners[start[i]], start[i + 1] - start[i], order, &records[i, 0])
