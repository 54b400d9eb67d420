"""Runs `simd/radial/potentials.h` for the boxes of `potentials/summation.py`."""

cimport cython
from libc.stdint cimport int64_t

from ..._support._machine cimport avx2, avx512
from .._layout cimport Pieces, address, pieces
from ._tables cimport Radial, Shelf, set_radial

import threading

import numpy as np

cdef extern from "radial/radial.h" nogil:
    ctypedef struct Targets:
        const double *points
        double *values
        int64_t count
        int columns

    ctypedef struct Polynomials:
        const double *densities
        const double *points
        const double *charges
        int points_each

    ctypedef void AddPointPotentials(const Pieces *, const double *, const double *, int64_t, const Targets *) noexcept
    ctypedef void AddSimplexPotentials(const Radial *, const Polynomials *, const int64_t *, int64_t, const Targets *,
                                       Shelf *) noexcept

    AddPointPotentials add_point_potentials_baseline, add_point_potentials_avx2, add_point_potentials_avx512
    AddSimplexPotentials add_simplex_potentials_baseline, add_simplex_potentials_avx2, add_simplex_potentials_avx512


@cython.final
cdef class RadialPotentials:
    """Adds to `out` the potentials of one kernel at some targets. All points have three coordinates."""

    cdef Pieces kernel
    cdef Radial radial
    cdef list tables
    cdef Polynomials polynomials
    cdef dict shelves  # by thread

    def __init__(self, kernel):
        # The kernels read these arrays through bare pointers.
        self.tables = [kernel]
        self.shelves = {}
        self.kernel = pieces(kernel)

    def take_simplices(self, tables, densities):
        """`densities` is listed by simplex, monomial and column."""
        self.tables += [tables, densities]
        set_radial(&self.radial, tables)
        self.polynomials.densities = <const double *> address(densities, float)

    def take_charges(self, points, charges):
        """These stand for each simplex that lies wholly within the horizon."""
        self.tables += [points, charges]
        self.polynomials.points = <const double *> address(points, float)
        self.polynomials.charges = <const double *> address(charges, float)
        self.polynomials.points_each = points.shape[1]

    def add_points(self, const double[:, ::1] points, const double[:, ::1] charges, const int64_t[:, ::1] runs,
                   const double[:, ::1] targets, double[:, ::1] out):
        """Those of the charges from runs[k, 0] up to runs[k, 1], for each k."""
        cdef int64_t first, run
        cdef Targets at = Targets(&targets[0, 0], &out[0, 0], out.shape[0], out.shape[1])
        cdef AddPointPotentials *add = (&add_point_potentials_avx512 if avx512 else &add_point_potentials_avx2 if avx2
                                        else &add_point_potentials_baseline)
        with nogil:
            for run in range(runs.shape[0]):
                first = runs[run, 0]
                add(&self.kernel, &points[first, 0], &charges[first, 0], runs[run, 1] - first, &at)

    def add_simplices(self, const int64_t[::1] numbers, const double[:, ::1] targets, double[:, ::1] out):
        """Those of some of the simplices that it has taken."""
        cdef Targets at = Targets(&targets[0, 0], &out[0, 0], out.shape[0], out.shape[1])
        cdef AddSimplexPotentials *add = (&add_simplex_potentials_avx512 if avx512 else &add_simplex_potentials_avx2
                                          if avx2 else &add_simplex_potentials_baseline)
        if threading.get_ident() not in self.shelves:
            self.shelves[threading.get_ident()] = np.zeros(sizeof(Shelf) // sizeof(double))
        cdef double[::1] shelf = self.shelves[threading.get_ident()]
        if len(numbers):
            with nogil:
                add(&self.radial, &self.polynomials, &numbers[0], numbers.shape[0], &at, <Shelf *> &shelf[0])
