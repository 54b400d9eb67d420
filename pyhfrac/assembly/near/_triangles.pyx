"""Runs `simd/triangles/rows.h` over the faces of a tetrahedral mesh."""

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t

from ..._support._machine cimport avx2, avx512
from .._layout cimport Power, address, power

import numpy as np

cdef extern from "triangles/faces.h" nogil:
    ctypedef struct Face:
        pass

    ctypedef struct Faces:
        const Face *face
        const int32_t *cells
        const int32_t *sides
        const int32_t *close
        const int64_t *close_start
        Power logarithm
        const double *rules
        const int64_t *index
        const double *registers
        double rate_offset, rate_slope, most_bits
        int cancelled

    ctypedef int FaceRow(const Faces *, int64_t, int32_t *, double *) noexcept

    FaceRow face_row_baseline, face_row_avx2, face_row_avx512


@cython.final
cdef class FaceTerms:
    """Σ N_F · N_G mean(F, G) over the faces G ≥ F of a cell, with half of G = F, for each cell that is close to one
    of F's two. N is the outward normal times the area. `pattern` lists the close cells. A sum that the faces
    cannot give is NaN."""

    cdef Faces faces
    cdef object tables
    cdef Py_ssize_t count
    cdef FaceRow *face_row

    def __init__(self, faces, pattern, double most_bits):
        self.tables = (faces, pattern)
        self.count = len(faces.records)
        self.faces.most_bits = most_bits
        self.faces.rate_offset, self.faces.rate_slope = faces.gauss_rate
        self.face_row = &face_row_avx512 if avx512 else &face_row_avx2 if avx2 else &face_row_baseline
        self.faces.face = <const Face *> address(faces.records, float)
        self.faces.cells = <const int32_t *> address(faces.cells, np.int32)
        self.faces.sides = <const int32_t *> address(faces.sides, np.int32)
        self.faces.close_start = <const int64_t *> address(pattern.start, np.int64)
        self.faces.close = <const int32_t *> address(pattern.cols, np.int32)
        self.faces.logarithm = power(faces.logarithm)
        self.faces.rules = <const double *> address(faces.rules.values, float)
        self.faces.index = <const int64_t *> address(faces.rules.places, np.int64)
        self.faces.registers = <const double *> address(faces.registers, float)

    def cancel(self):
        """Makes the call that another thread is in end soon, with an exception."""
        self.faces.cancelled = True

    def fill(self, const int64_t[::1] faces, const int64_t[::1] offsets, double[::1] out, int threads):
        """The terms of faces[k] go to out[offsets[k]:], those of its first cell first."""
        cdef int64_t k
        cdef int64_t failures = 0
        cdef int thread
        cdef int32_t[:, ::1] slots = np.zeros((threads, self.count), np.int32)
        for k in prange(faces.shape[0], nogil=True, num_threads=threads, schedule="dynamic", chunksize=8):
            thread = cython.parallel.threadid()
            if not self.faces.cancelled:
                failures += self.face_row(&self.faces, faces[k], &slots[thread, 0], &out[offsets[k]])
        if failures:
            raise MemoryError("no memory left for the assembler's workspace")
        if self.faces.cancelled:
            raise InterruptedError("the assembler was cancelled")
