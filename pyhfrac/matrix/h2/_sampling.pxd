cimport cython
from libc.stdint cimport int64_t, uint64_t


ctypedef struct Sample:
    int64_t *places  # in cluster order
    double *weights
    int64_t size, capacity
    uint64_t random

ctypedef struct Box:
    double[3] low, high
    double diameter

ctypedef struct Walk:
    const Box *target
    Sample *sample
    double position  # the part of a sample that is due; at 1 a node is picked


@cython.final
cdef class Sampler:
    cdef const int64_t[:, ::1] ranges
    cdef const int64_t[::1] first_child, parent, far_start, partners
    cdef const double[:, ::1] nodes
    cdef const double[::1] sizes, volumes, dampings
    cdef double least_damped_gap, surplus, summit
    cdef int64_t[:, ::1] corners
    cdef Box *boxes
    cdef Box node_box(self, int64_t i) noexcept nogil
    cdef inline double share(self, const Box *target, const Box *box) noexcept nogil
    cdef void offer(self, int64_t t, int direction, int64_t i) noexcept nogil
    cdef int64_t population(self, int64_t t) noexcept nogil
    cdef void draw(self, int64_t t, int64_t count, Sample *sample) noexcept nogil
    cdef void visit(self, Walk *walk, int64_t s, double due) noexcept nogil
    cdef void visit_leaf(self, Walk *walk, int64_t s, double due) noexcept nogil
    cdef inline double node_share(self, const Box *target, int64_t i) noexcept nogil
    cdef void add_corners(self, int64_t t, Sample *sample) noexcept nogil
