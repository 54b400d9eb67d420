"""A binary tree of boxes, which finds those that meet another box.

SciPy's tree holds points, and so tries hundreds of cells for each one in a thin layer. Shapely's has two axes.
"""

cimport cython
from libc.stdint cimport int64_t

import numpy as np

from ..._support._order import compact_order, heap_of_maxima


@cython.final
cdef class BoxTree:
    """The corners are indexed by axis and box. Node k has the children 2k and 2k + 1, and the root is 1."""

    cdef const int64_t[::1] order
    cdef const double[:, ::1] lower, upper  # indexed by node and axis
    cdef int64_t first_leaf

    def __init__(self, lower, upper):
        order = compact_order(np.ascontiguousarray((lower + upper).T, float))
        self.order = order
        self.lower = -heap_of_maxima(-lower.T[order])
        self.upper = heap_of_maxima(upper.T[order])
        self.first_leaf = self.upper.shape[0] // 2

    def search(self, const double[:, :] lower, const double[:, :] upper, int64_t start, int64_t enough):
        """Pairs of one of the tree's boxes and one of the others, from `start` on, that have a common point.

        The search stops once it has `enough` of them, and also returns the first box that it has not tried.
        """
        cdef int64_t[:, ::1] pairs = np.empty((2, enough + self.order.shape[0]), np.int64)
        cdef int64_t count = 0
        cdef int64_t box = start
        cdef int64_t node
        cdef int axis
        cdef bint meets
        with nogil:
            while box < lower.shape[1] and count < enough:
                node = 1
                while node:
                    meets = True
                    for axis in range(lower.shape[0]):
                        meets &= self.lower[node, axis] <= upper[axis, box]
                        meets &= self.upper[node, axis] >= lower[axis, box]
                    if meets and node < self.first_leaf:
                        node *= 2
                        continue
                    if meets:
                        pairs[0, count] = self.order[node - self.first_leaf]
                        pairs[1, count] = box
                        count += 1
                    node = following(node)
                box += 1
        return np.array(pairs[:, :count]), box


cdef inline int64_t following(int64_t node) noexcept nogil:
    """The next node that does not lie below this one, or 0 after the last."""
    while node & 1:
        node >>= 1
    return node + 1 if node else 0
