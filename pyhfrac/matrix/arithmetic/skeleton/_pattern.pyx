"""Pairs of clusters, as native code looks them up."""

import numpy as np


cdef class Neighbours:
    """Row i has the columns cols[start[i] : start[i + 1]]. `pairs` is sorted, and there are `count` clusters."""

    def __init__(self, pairs, count):
        self.start = np.searchsorted(pairs[:, 0], np.arange(count + 1))
        self.cols = np.ascontiguousarray(pairs[:, 1], np.int64)

    cdef int64_t find(self, int64_t i, int64_t j) noexcept nogil:
        """The place of a pair in the list, or −1."""
        cdef int64_t middle
        cdef int64_t low = self.start[i]
        cdef int64_t high = self.start[i + 1]
        while low < high:
            middle = (low + high) // 2
            if self.cols[middle] == j:
                return middle
            if self.cols[middle] < j:
                low = middle + 1
            else:
                high = middle
        return -1
