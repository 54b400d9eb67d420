"""Orders points so that each aligned run of 4, 8, 16, ... is compact. Vector lanes then need like work."""

from libc.math cimport INFINITY

import numpy as np


cdef inline double at(const Positions *positions, int64_t k, int axis) noexcept nogil:
    return positions.first[positions.index[k] * positions.stride + axis]


cdef void bisect(const Positions *positions, int64_t *order, int64_t m) noexcept nogil:
    """Sorts `order` by cutting its points across their longest axis, after a power of two of them, again and again."""
    cdef double[3] low = [INFINITY, INFINITY, INFINITY]
    cdef double[3] high = [-INFINITY, -INFINITY, -INFINITY]
    cdef int64_t i, j
    cdef int64_t half = 4
    cdef int64_t left = 0
    cdef int64_t right = m - 1
    cdef int k
    cdef int axis = 0
    cdef double pivot
    if m <= half:
        return
    while 2 * half < m:
        half *= 2
    for i in range(m):
        for k in range(positions.axes):
            low[k] = min(low[k], at(positions, order[i], k))
            high[k] = max(high[k], at(positions, order[i], k))
    for k in range(1, positions.axes):
        if high[k] - low[k] > high[axis] - low[axis]:
            axis = k
    # The selection of Hoare (1961) brings the `half` lowest points to the front.
    while left < right:
        i = left
        j = right
        pivot = at(positions, order[(left + right) // 2], axis)
        while i <= j:
            while at(positions, order[i], axis) < pivot:
                i += 1
            while at(positions, order[j], axis) > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                i += 1
                j -= 1
        if j < half:
            left = i
        if half < i:
            right = j
    bisect(positions, order, half)
    bisect(positions, order + half, m - half)


def compact_order(const double[:, ::1] points):
    """The permutation that `bisect` finds for the rows of an array."""
    cdef int64_t[::1] index = np.arange(len(points))
    cdef int64_t[::1] order = np.arange(len(points))
    cdef Positions positions = Positions(&points[0, 0], &index[0], points.shape[1], points.shape[1])
    with nogil:
        bisect(&positions, &order[0], order.shape[0])
    return np.asarray(order)


def heap_of_maxima(leaves):
    """A binary tree over the rows of an array, in which row k is the maximum of the rows 2k and 2k + 1.

    The root is row 1. The leaves fill the second half from its start, and the spare ones are −∞.
    """
    width = 1 << (len(leaves) - 1).bit_length()
    heap = np.full((2 * width, leaves.shape[1]), -np.inf)
    heap[width : width + len(leaves)] = leaves
    while width > 1:
        heap[width // 2 : width] = np.maximum(heap[width : 2 * width : 2], heap[width + 1 : 2 * width : 2])
        width //= 2
    return heap
