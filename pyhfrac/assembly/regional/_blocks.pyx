"""Runs `simd/radial/blocks.h`, from any number of threads."""

cimport cython
from libc.stdint cimport int64_t

from ..._support._machine cimport avx2, avx512
from .._layout cimport address
from ..radial._tables cimport Radial, Shelf, Simplex, set_radial

import threading

import numpy as np

cdef extern from "radial/radial.h" nogil:
    ctypedef struct Block:
        const Simplex *firsts
        const int64_t *seconds
        int64_t height, width
        const double *normals

    ctypedef void BlockMeans(const Radial *, const Block *, Shelf *, double *) noexcept

    BlockMeans block_means_baseline, block_means_avx2, block_means_avx512


@cython.final
cdef class FacetMeans:
    """The means of a kernel between simplices of the kind of the tables' first side, and the facets of their second."""

    cdef Radial radial
    cdef object tables
    cdef dict shelves  # by thread

    def __init__(self, tables):
        # The kernels read these arrays through bare pointers.
        self.tables = tables
        self.shelves = {}
        set_radial(&self.radial, tables)

    def each(self, records, facets):
        """m_ab, by facet, simplex, b and a."""
        out = np.empty((len(facets), len(records), self.radial.side[1].monomials, self.radial.side[0].monomials))
        self.run(records, facets, NULL, out.ravel())
        return out

    def with_heights(self, records, facets, normals):
        """The sum over the facets of n · (y − corner) m_a0, by simplex, corner and a. `normals` has three columns."""
        out = np.zeros((len(records), self.radial.side[0].corners, self.radial.side[0].monomials))
        self.run(records, facets, <const double *> address(normals, float), out.ravel())
        return out

    cdef run(self, records, const int64_t[::1] facets, const double *normals, double[::1] out):
        if len(records) == 0 or len(facets) == 0:
            return
        cdef const Simplex *firsts = <const Simplex *> address(records, self.tables.first.simplices.dtype)
        cdef Block block = Block(firsts, &facets[0], len(records), len(facets), normals)
        cdef BlockMeans *means = (&block_means_avx512 if avx512 else &block_means_avx2 if avx2
                                  else &block_means_baseline)
        if threading.get_ident() not in self.shelves:
            self.shelves[threading.get_ident()] = np.zeros(sizeof(Shelf) // sizeof(double))
        cdef double[::1] shelf = self.shelves[threading.get_ident()]
        with nogil:
            means(&self.radial, &block, <Shelf *> &shelf[0], &out[0])
