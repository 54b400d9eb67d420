"""Runs `simd/radial/potentials.h` for the boxes of `potentials/summation.py`."""

cimport cython
from libc.stdint cimport int32_t, int64_t

from ..._support._machine cimport avx2, avx512
from .._layout cimport Pieces, address, pieces
from ._tables cimport Radial, Shelf, set_radial

import threading

import numpy as np

from ..potentials._layers import POINTS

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
    ctypedef void AddSimplexPotentials(const Radial *, const Polynomials *, const int32_t *, int64_t, const Targets *,
                                       Shelf *) noexcept

    AddPointPotentials add_point_potentials_baseline, add_point_potentials_avx2, add_point_potentials_avx512
    AddSimplexPotentials add_simplex_potentials_baseline, add_simplex_potentials_avx2, add_simplex_potentials_avx512


@cython.final
cdef class RadialPotentials:
    """It keeps the densities of its simplices itself, and so `add` gets their numbers in the place of those."""

    cdef Pieces kernel
    cdef Radial radial
    cdef list tables
    cdef Polynomials polynomials
    cdef dict shelves  # by thread
    cdef AddPointPotentials *add_points
    cdef AddSimplexPotentials *add_simplices

    def __init__(self, kernel):
        # The kernels read these arrays through bare pointers.
        self.tables = [kernel]
        self.shelves = {}
        self.kernel = pieces(kernel)
        self.add_points = (&add_point_potentials_avx512 if avx512 else &add_point_potentials_avx2 if avx2
                           else &add_point_potentials_baseline)
        self.add_simplices = (&add_simplex_potentials_avx512 if avx512 else &add_simplex_potentials_avx2 if avx2
                              else &add_simplex_potentials_baseline)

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

    def add(self, int kind, const double[:, :, ::1] corners, const double[:, ::1] densities,
            const int64_t[:, ::1] runs, const double[:, ::1] targets, double[:, ::1] out):
        """Adds to `out` the potentials of the sources from runs[k, 0] up to runs[k, 1], for each k."""
        cdef int64_t first, run
        cdef const int32_t[::1] numbers
        cdef double[::1] shelf
        cdef Targets points = Targets(&targets[0, 0], &out[0, 0], out.shape[0], out.shape[1])
        if kind == POINTS:
            with nogil:
                for run in range(runs.shape[0]):
                    first = runs[run, 0]
                    self.add_points(&self.kernel, &corners[first, 0, 0], &densities[first, 0], runs[run, 1] - first,
                                    &points)
        elif len(runs):
            numbers = np.concatenate([densities[start:stop, 0] for start, stop in np.asarray(runs)]).astype(np.int32)
            if threading.get_ident() not in self.shelves:
                self.shelves[threading.get_ident()] = np.zeros(sizeof(Shelf) // sizeof(double))
            shelf = self.shelves[threading.get_ident()]
            with nogil:
                self.add_simplices(&self.radial, &self.polynomials, &numbers[0], numbers.shape[0], &points,
                                   <Shelf *> &shelf[0])
