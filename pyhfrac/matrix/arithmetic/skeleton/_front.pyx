"""The blocks between the clusters of the front: all of the remaining matrix but the far blocks of A.

A block is assembled when a step first needs it, and so is still in the cache when it is used. That of two leaves comes
from a near block of A. Any other comes from the blocks of the children, which are then freed, and from their far
blocks. A block that holds only zeros has no memory.
"""

from libc.stdlib cimport calloc, free
from libc.string cimport memset

from ...small._kernels cimport allocate, copy

import numpy as np


cdef class Front:
    """The matrix W A W + shift · I, with W = diag(weights). If `symmetric`, only the blocks with i ≥ j are kept.

    `near_offsets` has the place in `near_data` for each of the `near` pairs, and −1 − place for a mirror image.
    `sizes` has the number of coordinates that each cluster has at present, and is shared with the caller.
    """

    def __init__(self, tree, Neighbours pairs, Neighbours near, near_offsets, near_data, FarField far, weights, sizes,
                 double shift, *, bint symmetric):
        self.ranges = tree.ranges
        self.first_child = tree.first_child
        self.parents = tree.parents()
        self.pairs = pairs
        self.near = near
        self.near_offsets = near_offsets
        self.near_data = near_data
        self.far = far
        self.weights = weights
        self.sizes = sizes
        self.shift = shift
        self.symmetric = symmetric
        self.is_assembled = np.zeros(len(pairs.cols), np.uint8)
        self.values = <double **> calloc(len(pairs.cols), sizeof(double *))
        if not self.values:
            raise MemoryError("cannot allocate the table of blocks")
        self.count = len(pairs.cols)

    def __dealloc__(self):
        cdef int64_t index
        for index in range(self.count):
            free(self.values[index])
        free(self.values)

    def diagonal_block(self, int64_t t):
        """A copy of the block of a cluster with itself, once a step has asked for it."""
        cdef int64_t n = self.sizes[t]
        return np.array(<double[:n, :n]> self.writable(self.pairs.find(t, t), t, t)).T

    cdef Block locate(self, int64_t i, int64_t j) noexcept nogil:
        """Where the block of a pair is stored. The index is −1 if the pair never has one."""
        if self.symmetric and i < j:
            return Block(self.pairs.find(j, i), True)
        return Block(self.pairs.find(i, j), False)

    cdef int fetch(self, int64_t i, int64_t j, Block *block) except -1 nogil:
        """Locates a block of the plan, and assembles it if this is its first use."""
        block[0] = self.locate(i, j)
        if self.is_assembled[block.index]:
            return 0
        self.is_assembled[block.index] = True
        if block.transposed:
            i, j = j, i
        if self.first_child[i] or self.first_child[j]:
            return self.from_children(block.index, i, j)
        return self.from_near(block.index, i, j)

    cdef double *writable(self, int64_t index, int64_t i, int64_t j) except NULL nogil:
        """The values of a block, which gets memory if it has none."""
        if not self.values[index]:
            self.values[index] = allocate(self.sizes[i] * self.sizes[j])
            memset(self.values[index], 0, self.sizes[i] * self.sizes[j] * sizeof(double))
        return self.values[index]

    cdef int from_near(self, int64_t index, int64_t i, int64_t j) except -1 nogil:
        cdef int64_t a, b, offset
        cdef int64_t m = self.sizes[i]
        cdef int64_t n = self.sizes[j]
        cdef int64_t t = i
        cdef int64_t s = j
        cdef int64_t entry = self.near.find(t, s)
        # The clusters of a near pair are on one level, and one of them is a leaf. So only the deeper one need climb.
        while entry < 0 and t != s:
            if t > s:
                t = self.parents[t]
            else:
                s = self.parents[s]
            entry = self.near.find(t, s)
        if entry < 0:
            return 0

        cdef bint mirrored = self.near_offsets[entry] < 0
        cdef int64_t row = self.ranges[i, 0] - self.ranges[t, 0]
        cdef int64_t col = self.ranges[j, 0] - self.ranges[s, 0]
        cdef int64_t ld = self.ranges[s, 1] - self.ranges[s, 0] if mirrored else self.ranges[t, 1] - self.ranges[t, 0]
        cdef const double *left = &self.weights[self.ranges[i, 0]]
        cdef const double *right = &self.weights[self.ranges[j, 0]]
        cdef double *M = allocate(m * n)
        self.values[index] = M
        if mirrored:
            offset = -1 - self.near_offsets[entry] + col + row * ld
        else:
            offset = self.near_offsets[entry] + row + col * ld
        copy(mirrored, m, n, &self.near_data[offset], ld, M, m)
        for b in range(n):
            for a in range(m):
                M[a + b * m] = M[a + b * m] * left[a] * right[b]
        if i == j:
            for a in range(m):
                M[a + a * m] += self.shift
        return 0

    cdef int from_children(self, int64_t index, int64_t i, int64_t j) except -1 nogil:
        """A leaf stands for itself."""
        cdef int64_t t, s, row, col
        cdef int64_t m = self.sizes[i]
        cdef int64_t first_row = self.first_child[i] or i
        cdef int64_t first_col = self.first_child[j] or j
        cdef Block part
        cdef double *corner
        for s in range(first_col, first_col + (2 if self.first_child[j] else 1)):
            for t in range(first_row, first_row + (2 if self.first_child[i] else 1)):
                part = self.locate(t, s)
                row = self.sizes[first_row] if t > first_row else 0
                col = self.sizes[first_col] if s > first_col else 0
                if part.index >= 0 and self.values[part.index]:
                    corner = self.writable(index, i, j) + row + col * m
                    copy(part.transposed, self.sizes[t], self.sizes[s], self.values[part.index],
                         self.sizes[s] if part.transposed else self.sizes[t], corner, m)
                    # Within a symmetric block on the diagonal, the mirror image is still to come.
                    if not (self.symmetric and i == j and t > s):
                        free(self.values[part.index])
                        self.values[part.index] = NULL
                if self.far.pairs.find(t, s) >= 0:
                    self.far.add(t, s, &self.sizes[0], self.writable(index, i, j) + row + col * m, m)
        return 0
