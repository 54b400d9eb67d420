"""Runs `simd/radial/potentials.h` for the boxes of `potentials/summation.py`."""

cimport cython
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, malloc

from ..._support._machine cimport avx2, avx512
from .._layout cimport Pieces, pieces
from ._tables cimport Radial, Shelf, Simplex, set_radial

import numpy as np

from ..potentials._layers import POINTS

cdef extern from "radial/radial.h" nogil:
    ctypedef struct Pairing:
        pass

    ctypedef void AddPointPotentials(const Pieces *, const double *, const double *, int64_t, int, const double *,
                                     double *) noexcept
    ctypedef void AddSimplexPotentials(const Radial *, const int32_t *, const double *, int, int, const double *,
                                       Pairing *, Shelf *, double *) noexcept

    AddPointPotentials add_point_potentials_baseline, add_point_potentials_avx2, add_point_potentials_avx512
    AddSimplexPotentials add_simplex_potentials_baseline, add_simplex_potentials_avx2, add_simplex_potentials_avx512

cdef enum:
    WIDEST_LANES = 8


@cython.final
cdef class RadialPotentials:
    """It keeps the densities of its simplices itself, and so `add` gets their numbers in the place of those."""

    cdef Pieces kernel
    cdef Radial radial
    cdef list tables
    cdef const double[:, :, ::1] densities, points, charges
    cdef bint has_charges
    cdef AddPointPotentials *add_points
    cdef AddSimplexPotentials *add_simplices

    def __init__(self, kernel):
        # The kernels read these arrays through bare pointers.
        self.tables = [kernel]
        self.kernel = pieces(kernel)
        self.add_points = (&add_point_potentials_avx512 if avx512 else &add_point_potentials_avx2 if avx2
                           else &add_point_potentials_baseline)
        self.add_simplices = (&add_simplex_potentials_avx512 if avx512 else &add_simplex_potentials_avx2 if avx2
                              else &add_simplex_potentials_baseline)

    def take_simplices(self, tables, densities):
        """`densities` is listed by simplex, monomial and column."""
        self.tables.append(tables)
        set_radial(&self.radial, tables)
        self.densities = densities

    def take_charges(self, points, charges):
        """These stand for each simplex that lies wholly within the horizon."""
        self.points = points
        self.charges = charges
        self.has_charges = True

    def add(self, int kind, const double[:, :, ::1] corners, const double[:, ::1] densities,
            const int64_t[:, ::1] runs, const double[:, ::1] targets, double[:, ::1] out):
        """Adds to `out` the potentials of the sources from runs[k, 0] up to runs[k, 1], for each k."""
        cdef int64_t i, j, run
        if kind != POINTS:
            if len(runs):
                numbers = np.concatenate([densities[start:stop, 0] for start, stop in np.asarray(runs)])
                self.add_some(numbers.astype(np.int32), targets, out)
            return
        with nogil:
            for run in range(runs.shape[0]):
                j = runs[run, 0]
                for i in range(targets.shape[0]):
                    self.add_points(&self.kernel, &corners[j, 0, 0], &densities[j, 0], runs[run, 1] - j, out.shape[1],
                                    &targets[i, 0], &out[i, 0])

    cdef add_some(self, const int32_t[::1] numbers, const double[:, ::1] targets, double[:, ::1] out):
        cdef int64_t i
        cdef int count
        cdef int32_t[::1] partners = np.zeros(len(numbers) + WIDEST_LANES, np.int32)
        # The pages of the shelf that are never written cost nothing.
        cdef Shelf *shelf = <Shelf *> malloc(sizeof(Shelf))
        cdef Pairing *plans = <Pairing *> malloc(2 * len(numbers) * sizeof(Pairing))
        try:
            if not (shelf and plans):
                raise MemoryError("no memory left for the potentials' workspace")
            with nogil:
                for i in range(targets.shape[0]):
                    count = self.add_charges(numbers, &targets[i, 0], &partners[0], &out[i, 0])
                    self.add_simplices(&self.radial, &partners[0], &self.densities[0, 0, 0], count, out.shape[1],
                                       &targets[i, 0], plans, shelf, &out[i, 0])
        finally:
            free(shelf)
            free(plans)

    cdef int add_charges(self, const int32_t[::1] numbers, const double *x, int32_t *rest, double *out) noexcept nogil:
        """Adds the simplices that their charges serve. Lists the others, and returns their number."""
        cdef int64_t k
        cdef int32_t number
        cdef int count = 0
        for k in range(numbers.shape[0]):
            number = numbers[k]
            if self.has_charges and self.is_within(self.radial.simplex + number, x):
                self.add_points(&self.kernel, &self.points[number, 0, 0], &self.charges[number, 0, 0],
                                self.points.shape[1], self.charges.shape[2], x, out)
            else:
                rest[count] = number
                count += 1
        return count

    cdef inline bint is_within(self, const Simplex *simplex, const double *x) noexcept nogil:
        cdef int k, axis
        cdef double square
        for k in range(self.radial.corners):
            square = 0
            for axis in range(3):
                square += (simplex.corner[k][axis] - x[axis]) ** 2
            if square >= self.radial.horizon:
                return False
        return True
