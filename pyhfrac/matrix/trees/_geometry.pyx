"""The geometry of a partition, with the methods that h2tools asks of its `data`.

A cluster is split by halving the box around its nodes across the longest edge. Two clusters are far when the boxes
B, B′ around their supports have max(diam B, diam B′) ≤ η dist(B, B′). A kernel that ends at a horizon is not smooth
there, so the distances between their points must also lie on one side of it.
"""

cimport cython
from libc.math cimport INFINITY, hypot
from libc.stdint cimport int64_t

import numpy as np


@cython.final
cdef class Box:
    cdef readonly double[3] lower, upper
    cdef double diameter


cdef Box bounding_box(const double[:, ::1] lower, const double[:, ::1] upper, const int64_t[::1] index):
    cdef Box box = Box.__new__(Box)
    cdef Py_ssize_t axis, k
    cdef double low, high
    for axis in range(lower.shape[1]):
        low = INFINITY
        high = -INFINITY
        for k in range(index.shape[0]):
            low = min(low, lower[index[k], axis])
            high = max(high, upper[index[k], axis])
        box.lower[axis] = low
        box.upper[axis] = high
        box.diameter = hypot(box.diameter, high - low)
    return box


@cython.final
cdef class Geometry:
    """Nodes in at most three dimensions, each with a support between `lower` and `upper`."""

    cdef const double[:, ::1] nodes, lower, upper
    cdef const double[::1] horizons
    cdef double eta

    def __init__(self, nodes, lower, upper, double eta, horizons=()):
        self.nodes = nodes
        self.lower = lower
        self.upper = upper
        self.eta = eta
        self.horizons = np.array(horizons, float)

    def __len__(self):
        return self.nodes.shape[0]

    def compute_aux(self, index):
        """The box around the supports of a cluster."""
        return bounding_box(self.lower, self.upper, index.view(np.int64))

    def far_pairs(self, list boxes, const int64_t[:, :] pairs):
        """`check_far` for each pair of places in `boxes`."""
        cdef Py_ssize_t k
        cdef unsigned char[::1] far = np.empty(len(pairs), np.uint8)
        for k in range(pairs.shape[0]):
            far[k] = self.check_far(boxes[pairs[k, 0]], boxes[pairs[k, 1]])
        return np.asarray(far).view(bool)

    cpdef bint check_far(self, Box a, Box b):
        """Whether two clusters are far from each other."""
        cdef double gap
        cdef double distance = 0
        cdef double farthest = 0
        cdef int axis, k
        for axis in range(3):
            gap = max(a.lower[axis] - b.upper[axis], b.lower[axis] - a.upper[axis])
            if gap > 0:
                distance = hypot(distance, gap)
        for axis in range(3 if self.horizons.shape[0] else 0):
            farthest = hypot(farthest, max(a.upper[axis] - b.lower[axis], b.upper[axis] - a.lower[axis]))
        for k in range(self.horizons.shape[0]):
            if distance <= self.horizons[k] <= farthest:
                return False
        return distance > 0 and max(a.diameter, b.diameter) <= self.eta * distance

    def divide(self, index):
        """The order that puts the first child first, and the bounds of both children in it."""
        cdef const int64_t[::1] members = index.view(np.int64)
        cdef Box box = bounding_box(self.nodes, self.nodes, members)
        cdef Py_ssize_t k, right
        cdef Py_ssize_t axis = 0
        cdef Py_ssize_t size = members.shape[0]
        cdef Py_ssize_t left = 0
        for k in range(1, 3):
            if box.upper[k] - box.lower[k] > box.upper[axis] - box.lower[axis]:
                axis = k
        cdef double middle = box.lower[axis] / 2 + box.upper[axis] / 2
        for k in range(size):
            left += self.nodes[members[k], axis] <= middle
        if left == 0 or left == size:
            # The nodes coincide.
            return np.arange(size), [0, size // 2, size]
        order = np.empty(size, np.int64)
        bounds = [0, left, size]
        cdef int64_t[::1] place = order
        right = left
        left = 0
        for k in range(size):
            if self.nodes[members[k], axis] <= middle:
                place[left] = k
                left += 1
            else:
                place[right] = k
                right += 1
        return order, bounds
