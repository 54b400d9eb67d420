"""The potentials ∫ ρ(y) k(|x − y|²) dy of densities ρ on points and simplices, at any points x.

k is a power x^β, or L(x) = (x^β − 1) / β, from a table of `powers.py`. All points have three coordinates.

    points      have one or two charges each, and are summed by `simd/charges/`
    segments    have a quadratic ρ, given at 0, ½ and 1; Gauss panels shrink toward the point that is nearest to x
    cells       are right triangles in the plane of x, with the sharpest corner first; they have a linear ρ, which is
                given at the corners, and times twice the area, since the rounded corners of a thin cell would lose that
    faces       are triangles in space with a linear ρ, given at the corners
    solids      are tetrahedra with a constant ρ, which is given times the volume. The last two corners are the closest

Close to a simplex, the integral along each ray from x, or from its foot, is known. That leaves integrals over facets.
"""

cimport cython
from libc.math cimport fabs, fmax, fmin, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from ..._support._machine cimport avx2
from .._layout cimport Power, power

import numpy as np

from .._layout import TABLE_BITS

cdef extern from "charges/charges.h" nogil:
    enum:
        MOST_COLUMNS

    ctypedef void AddCharges(const Power *, const double *, const double *, int64_t, int, const double *, int64_t,
                             double *) noexcept

    AddCharges add_charges_baseline, add_charges_avx2

cdef enum:
    MOST_NODES = 8  # of a Gauss rule
    MOST_POINTS = 2048  # on a segment: two sides, with up to 128 panels each
    SERIES_TERMS = 5  # of `simd/power.h`, which give 45 bits

cdef enum:
    POINT, SEGMENT, CELL, FACE, SOLID

POINTS, SEGMENTS, CELLS, FACES, SOLIDS = POINT, SEGMENT, CELL, FACE, SOLID

cdef int SHIFT = 52 - TABLE_BITS
cdef double PANEL_RATIO = 2.5  # of the distances of a panel's two ends
cdef double ON_LINE = 1e-14  # of a segment's length; a point that is closer to its line lies on it
cdef double INNERMOST = 1e-10  # of a segment's length; ρ counts as constant on so short a panel
cdef double MOST_EXTRAPOLATION = 20  # in barycentric coordinates; the formula along rays loses its square in rounding
cdef double FAR_FACE = 1.5  # Beyond so many diameters, a product rule is cheaper than the formula along rays.
cdef double NARROW = 3  # Beyond so many lengths of its shortest edge, a simplex is cut into slices across that.

ctypedef struct Vector:
    double x, y, z

ctypedef struct Rules:
    double nodes[MOST_NODES + 1][MOST_NODES]  # on (0, 1), by their number
    double weights[MOST_NODES + 1][MOST_NODES]
    double reaches[MOST_NODES + 1]  # The rule serves from this distance on, in lengths of its panel.

ctypedef struct Kernels:
    Power k
    Power along_rays  # L for the exponent β + 1, for faces
    Rules rules


cdef inline Vector minus(Vector a, Vector b) noexcept nogil:
    return Vector(a.x - b.x, a.y - b.y, a.z - b.z)


cdef inline Vector plus(Vector a, double t, Vector b) noexcept nogil:
    """a + t b."""
    return Vector(a.x + t * b.x, a.y + t * b.y, a.z + t * b.z)


cdef inline double dot(Vector a, Vector b) noexcept nogil:
    return a.x * b.x + a.y * b.y + a.z * b.z


cdef inline Vector cross(Vector a, Vector b) noexcept nogil:
    return Vector(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)


cdef inline double length_of(Vector a) noexcept nogil:
    return sqrt(dot(a, a))


cdef inline double evaluate(const Power *f, double x) noexcept nogil:
    """The table's function, as `simd/power.h` computes it in vectors."""
    cdef uint64_t bits
    cdef double centre
    cdef int term
    if x == 0 and f.series[1] > 0:
        return -f.series[0] / f.series[1]
    x += f.floor
    memcpy(&bits, &x, sizeof(double))
    bits >>= SHIFT
    cdef double value = f.values[bits - f.first]
    bits = (2 * bits + 1) << (SHIFT - 1)
    memcpy(&centre, &bits, sizeof(double))
    cdef double delta = (x - centre) / x
    cdef double total = 0
    for term in range(SERIES_TERMS, 0, -1):
        total = (total + f.series[1 + term]) * delta
    return value + (f.series[0] + f.series[1] * value) * total


cdef inline int nodes_for(const Rules *rules, double distance, double length) noexcept nogil:
    cdef int n = 1
    while n < MOST_NODES and distance < rules.reaches[n] * length:
        n += 1
    return n


cdef int add_panels(const Rules *rules, double near, double far, double height, double sign, int count, double *places,
                    double *weights) noexcept nogil:
    """Appends a rule from sign · near to sign · far, for a singularity at ±i · height. Returns the new count."""
    cdef int n, k
    cdef double distance, stop
    while near < far and count + MOST_NODES <= MOST_POINTS:
        distance = sqrt(near * near + height * height)
        stop = fmin(far, fmax(PANEL_RATIO * near, near + distance))
        n = nodes_for(rules, distance, stop - near)
        for k in range(n):
            places[count] = sign * (near + (stop - near) * rules.nodes[n][k])
            weights[count] = (stop - near) * rules.weights[n][k]
            count += 1
        near = stop
    return count


cdef int graded_rule(const Rules *rules, double start, double stop, double height, double gap, double *places,
                     double *weights) noexcept nogil:
    """A rule from `start` to `stop` that leaves out (−gap, gap). Returns the number of its points."""
    cdef int count = add_panels(rules, fmax(start, gap), stop, height, 1, 0, places, weights)
    return add_panels(rules, fmax(-stop, gap), -start, height, -1, count, places, weights)


cdef inline double quadratic(const double *rho, double t) noexcept nogil:
    """The polynomial that has the values `rho` at 0, ½ and 1."""
    return rho[0] + t * (rho[2] - rho[0]) + 2 * t * (1 - t) * (2 * rho[1] - rho[0] - rho[2])


cdef inline double from_zero(const Power *k, double t) noexcept nogil:
    """∫ k(u²) du from 0 to t."""
    return t * (evaluate(k, t * t) - 2 * k.series[0]) / (2 * k.series[1] + 1)


cdef double segment(const Kernels *kernels, Vector a, Vector step, const double *rho) noexcept nogil:
    """The potential at the origin, of the segment from a to a + step."""
    cdef double places[MOST_POINTS]
    cdef double weights[MOST_POINTS]
    cdef double length = length_of(step)
    cdef double start = dot(a, step) / length
    cdef double stop = start + length
    cdef double height = length_of(cross(a, step)) / length
    cdef double gap = 0
    cdef double total = 0
    cdef int k
    if fmax(height, fmax(start, -stop)) > length:
        return distant_segment(kernels, a, step, length, rho)
    if height <= ON_LINE * length:
        height = 0
        gap = INNERMOST * length
        if start < gap and stop > -gap:
            total = from_zero(&kernels.k, fmin(stop, gap)) - from_zero(&kernels.k, fmax(start, -gap))
            total *= quadratic(rho, -start / length)
    for k in range(graded_rule(&kernels.rules, start, stop, height, gap, places, weights)):
        total += (weights[k] * quadratic(rho, (places[k] - start) / length)
                  * evaluate(&kernels.k, places[k] * places[k] + height * height))
    return total


cdef inline double distant_segment(const Kernels *kernels, Vector a, Vector step, double length,
                                   const double *rho) noexcept nogil:
    """The same by one Gauss rule, at a distance of at least its length."""
    cdef int k
    cdef int n = nodes_for(&kernels.rules, length_of(plus(a, 0.5, step)) - length / 2, length)
    cdef const double *t = kernels.rules.nodes[n]
    cdef Vector y
    cdef double total = 0
    for k in range(n):
        y = plus(a, t[k], step)
        total += kernels.rules.weights[n][k] * quadratic(rho, t[k]) * evaluate(&kernels.k, dot(y, y))
    return length * total


cdef double cell(const Kernels *kernels, const Vector *corners, Vector x, const double *rho) noexcept nogil:
    """With p = 2β, the ray to a point y on an edge gives (ρ(x) / (p + 2) + (ρ(y) − ρ(x)) / (p + 3)) |y − x|^p."""
    cdef double along[3]
    cdef double shares[3]
    cdef Vector a, step
    cdef int e, k, n
    cdef double twice_area = cross(minus(corners[1], corners[0]), minus(corners[2], corners[0])).z
    cdef double p = 2 * kernels.k.series[1]
    cdef double here = 0
    cdef double extrapolation = 0
    cdef double total = 0
    for e in range(3):
        a = corners[(e + 1) % 3]
        shares[e] = cross(minus(a, x), minus(corners[(e + 2) % 3], a)).z / twice_area
    # The coordinates of x must add up to 1 in spite of their rounding, or the total of ρ would change.
    shares[1] = 1 - shares[0] - shares[2]
    for e in range(3):
        here += shares[e] * rho[e]
        extrapolation = fmax(extrapolation, fabs(shares[e]))
    if extrapolation <= MOST_EXTRAPOLATION:
        for e in range(3):
            if fabs(shares[e]) <= ON_LINE:
                continue
            along[0] = here / (p + 2) + (rho[(e + 1) % 3] - here) / (p + 3)
            along[2] = here / (p + 2) + (rho[(e + 2) % 3] - here) / (p + 3)
            along[1] = (along[0] + along[2]) / 2
            a = minus(corners[(e + 1) % 3], x)
            step = minus(corners[(e + 2) % 3], corners[(e + 1) % 3])
            total += shares[e] * segment(kernels, a, step, along) / length_of(step)
        return total

    # Seen from x, the triangle is narrow, so a few segments from its first corner stand for it.
    n = nodes_for(&kernels.rules, extrapolation / 4, 1)
    a = minus(corners[0], x)
    for k in range(n):
        step = plus(minus(corners[1], corners[0]), kernels.rules.nodes[n][k], minus(corners[2], corners[1]))
        along[0] = 0
        along[2] = rho[1] + kernels.rules.nodes[n][k] * (rho[2] - rho[1])
        along[1] = (rho[0] + along[2]) / 4
        total += kernels.rules.weights[n][k] * segment(kernels, a, step, along) / length_of(step)
    return total


cdef double solid(const Kernels *kernels, const Vector *corners, Vector x) noexcept nogil:
    """The kernel's mean, which is 3 / (2β + 3) · Σ λₖ(x) · its mean over the face opposite to corner k."""
    cdef Vector part[3]
    cdef Vector normal
    cdef double shares[4]
    cdef double[3] rho = [1, 1, 1]
    cdef Vector shortest = minus(corners[3], corners[2])
    cdef double distance = 0
    cdef double total = 0
    cdef int k, n
    for k in range(4):
        normal = cross(minus(corners[(k + 2) % 4], corners[(k + 1) % 4]),
                       minus(corners[(k + 3) % 4], corners[(k + 1) % 4]))
        shares[k] = dot(minus(x, corners[(k + 1) % 4]), normal) / dot(minus(corners[k], corners[(k + 1) % 4]), normal)
        if shares[k] < 0:
            distance = fmax(distance, fabs(dot(minus(x, corners[(k + 1) % 4]), normal)) / length_of(normal))
    if distance < NARROW * length_of(shortest):
        for k in range(4):
            for n in range(3):
                part[n] = corners[(k + 1 + n) % 4]
            if fabs(shares[k]) > ON_LINE:
                total += shares[k] * face(kernels, part, x, rho) / area_of(part)
        return 3 * total / (2 * kernels.k.series[1] + 3)

    # Those terms would cancel, so a few triangles on the opposite edge stand for the solid.
    n = nodes_for(&kernels.rules, distance, length_of(shortest))
    rho[:] = [0, 0, 3]
    part[0] = corners[0]
    part[1] = corners[1]
    for k in range(n):
        part[2] = plus(corners[2], kernels.rules.nodes[n][k], shortest)
        total += kernels.rules.weights[n][k] * face(kernels, part, x, rho) / area_of(part)
    return total


cdef inline double area_of(const Vector *corners) noexcept nogil:
    return length_of(cross(minus(corners[1], corners[0]), minus(corners[2], corners[0]))) / 2


cdef double face(const Kernels *kernels, const Vector *corners, Vector x, const double *rho) noexcept nogil:
    cdef int i, j, n
    cdef Vector y, across
    cdef Vector a = minus(corners[0], x)
    cdef Vector u = minus(corners[1], corners[0])
    cdef Vector v = minus(corners[2], corners[1])
    cdef double diameter = sqrt(fmax(fmax(dot(u, u), dot(v, v)), dot(plus(u, 1, v), plus(u, 1, v))))
    cdef double distance = length_of(plus(plus(a, 2.0 / 3, u), 1.0 / 3, v)) - diameter / 2
    cdef double rise
    cdef double total = 0
    if distance < FAR_FACE * diameter:
        return close_face(kernels, corners, x, rho, diameter)
    n = nodes_for(&kernels.rules, distance, diameter)
    cdef const double *t = kernels.rules.nodes[n]
    cdef const double *w = kernels.rules.weights[n]
    for i in range(n):
        across = plus(u, t[i], v)
        rise = rho[1] - rho[0] + t[i] * (rho[2] - rho[1])
        for j in range(n):
            y = plus(a, t[j], across)
            total += w[i] * w[j] * t[j] * (rho[0] + t[j] * rise) * evaluate(&kernels.k, dot(y, y))
    return length_of(cross(u, v)) * total


cdef double sliced_face(const Kernels *kernels, const Vector *corners, Vector x, const double *rho, int edge,
                        double distance) noexcept nogil:
    """By a few segments from the opposite corner to an edge that is short beside the distance of x."""
    cdef double along[3]
    cdef Vector apex = corners[(edge + 2) % 3]
    cdef Vector across = minus(corners[(edge + 1) % 3], corners[edge])
    cdef Vector step
    cdef int k
    cdef int n = nodes_for(&kernels.rules, distance, length_of(across))
    cdef double total = 0
    for k in range(n):
        step = plus(minus(corners[edge], apex), kernels.rules.nodes[n][k], across)
        along[0] = 0
        along[2] = rho[edge] + kernels.rules.nodes[n][k] * (rho[(edge + 1) % 3] - rho[edge])
        along[1] = (rho[(edge + 2) % 3] + along[2]) / 4
        total += kernels.rules.weights[n][k] * segment(kernels, minus(apex, x), step, along) / length_of(step)
    return 2 * area_of(corners) * total


cdef double close_face(const Kernels *kernels, const Vector *corners, Vector x, const double *rho,
                       double diameter) noexcept nogil:
    """½ Σ ∫ ρ₀ (L(r²) − L(D²)) dθ + ∇ρ·n (L(r²) − L(D²)) dt over the edges, as the foot of x sees them.

    Here ρ₀ is the density at the foot, and D the distance of the face. If the foot lies within the face, that is the
    height of x. Otherwise the angles add up to zero, and any D would do.
    """
    cdef double places[MOST_POINTS]
    cdef double weights[MOST_POINTS]
    cdef double offsets[3]
    cdef double starts[3]
    cdef double stops[3]
    cdef int e, k
    cdef Vector a, step
    cdef Vector turned = Vector(0, 0, 0)  # ∇ρ, turned by a right angle
    cdef double at_foot = rho[0]
    cdef Vector normal = cross(minus(corners[1], corners[0]), minus(corners[2], corners[0]))
    cdef double twice_area = length_of(normal)
    cdef double height = dot(minus(corners[0], x), normal) / twice_area
    cdef double length, beyond, square, reach, flux, value
    cdef double aside = (FAR_FACE + 2) ** 2 * diameter ** 2
    cdef bint is_above = True
    cdef double total = 0
    if fabs(height) <= ON_LINE * diameter:
        height = 0
    for e in range(3):
        a = minus(corners[e], x)
        step = minus(corners[(e + 1) % 3], corners[e])
        length = length_of(step)
        offsets[e] = dot(cross(a, step), normal) / (length * twice_area)
        starts[e] = dot(a, step) / length
        stops[e] = starts[e] + length
        beyond = fmax(fmax(starts[e], -stops[e]), 0)
        aside = fmin(aside, offsets[e] ** 2 + beyond ** 2)
        is_above &= offsets[e] >= 0
        at_foot += (rho[(e + 2) % 3] - rho[0]) * offsets[e] * length / twice_area
        turned = plus(turned, (rho[(e + 2) % 3] - rho[0]) / twice_area, step)
    square = height ** 2 + (0 if is_above else aside)
    for e in range(3):
        if square > (NARROW * (stops[e] - starts[e])) ** 2:
            return sliced_face(kernels, corners, x, rho, e, sqrt(square))
    cdef double nearest = evaluate(&kernels.along_rays, square)
    for e in range(3):
        flux = -dot(turned, minus(corners[(e + 1) % 3], corners[e])) / (stops[e] - starts[e])
        if fabs(offsets[e]) <= ON_LINE * diameter:
            offsets[e] = 0
            if flux == 0:
                continue
        reach = sqrt(offsets[e] ** 2 + (height ** 2 if is_above else 0)) or fmax(fabs(height), INNERMOST * diameter)
        for k in range(graded_rule(&kernels.rules, starts[e], stops[e], reach, 0, places, weights)):
            square = offsets[e] ** 2 + places[k] ** 2
            value = evaluate(&kernels.along_rays, square + height ** 2) - nearest
            total += weights[k] * (at_foot * offsets[e] / square + flux) * value
    return total / 2


@cython.final
cdef class LayerPotentials:
    """Adds up potentials for one kernel, with quadrature errors of about `tol`, relatively. Threads may share it."""

    cdef Kernels kernels
    cdef object tables

    def __init__(self, kernel, along_rays, double tol):
        self.tables = (kernel, along_rays)
        self.kernels.k = power(kernel)
        self.kernels.along_rays = power(along_rays)
        for n in range(1, MOST_NODES + 1):
            nodes, weights = np.polynomial.legendre.leggauss(n)
            for k in range(n):
                self.kernels.rules.nodes[n][k] = (nodes[k] + 1) / 2
                self.kernels.rules.weights[n][k] = weights[k] / 2
            # A quadratic ρ takes one node, and each further one gains the square of four times the distance.
            self.kernels.rules.reaches[n] = tol ** (-0.5 / (n - 1)) / 4 if n > 2 else np.inf

    def add(self, int kind, const double[:, :, ::1] corners, const double[:, ::1] densities,
            const int64_t[:, ::1] runs, const double[:, ::1] targets, double[:, ::1] out):
        """Adds to `out` the potentials of the simplices from runs[k, 0] up to runs[k, 1], for each k."""
        cdef int64_t i, j, run
        cdef Vector x
        cdef const Vector *own
        cdef const Kernels *kernels = &self.kernels
        cdef AddCharges *add_charges = &add_charges_avx2 if avx2 else &add_charges_baseline
        if out.shape[1] > (MOST_COLUMNS if kind == POINT else 1):
            raise ValueError("too many potentials at once")
        with nogil:
            for run in range(runs.shape[0]):
                j = runs[run, 0]
                if kind == POINT:
                    add_charges(&kernels.k, &corners[j, 0, 0], &densities[j, 0], runs[run, 1] - j, out.shape[1],
                                &targets[0, 0], targets.shape[0], &out[0, 0])
                    continue
                for j in range(runs[run, 0], runs[run, 1]):
                    own = <const Vector *> &corners[j, 0, 0]
                    for i in range(targets.shape[0]):
                        x = (<const Vector *> &targets[i, 0])[0]
                        if kind == SEGMENT:
                            out[i, 0] += segment(kernels, minus(own[0], x), minus(own[1], own[0]), &densities[j, 0])
                        elif kind == CELL:
                            out[i, 0] += cell(kernels, own, x, &densities[j, 0])
                        elif kind == FACE:
                            out[i, 0] += face(kernels, own, x, &densities[j, 0])
                        else:
                            out[i, 0] += densities[j, 0] * solid(kernels, own, x)
