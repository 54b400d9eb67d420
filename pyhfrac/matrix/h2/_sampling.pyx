"""Samples of a cluster's far field, which is the union of its own far blocks and those of its ancestors.

A kernel that is smooth away from the diagonal varies on the scale of the distance r. So a region of diameter δ is due
a share (δ / r)^d / r of the samples, however many nodes it has. That spreads them evenly over 1 / r, the variable in
which the far field is nearly a polynomial. With fewer distant samples, a fit fails far away on long, narrow domains.
A kernel that falls faster than a power has its far field in the few nearest nodes, which such a sample would miss. So
each share is damped by a root of the kernel's decay over the gap to the cluster. Shares misjudge long, thin
supports, so a part of the sample is spread evenly over the far blocks (a defensive mixture; Hesterberg, 1995).

Shares are passed down the cluster tree, and nodes are picked at equal steps of their running sum (systematic sampling;
Madow, 1949). A node that is picked with probability p has the weight p^(−½), so that a sum of squares over the sample
estimates that over the far field without bias.

A fit errs most where it extrapolates, at the tips of the far field, which chance seldom finds. So the corner nodes of
the nearest blocks can be added, and of all those within the distance up to which the kernel rises.
"""

cimport cython
from libc.math cimport INFINITY, log2, sqrt
from libc.stdlib cimport calloc, free

from ..small._kernels cimport next_random

import numpy as np

cdef double REACH = 1.5  # of a corner that is added, over the cluster's diameter or the distance of its far field
cdef double EVEN_PART = 0.35  # of a sample
cdef double TIPS = 16  # A corner stands for one in so many of its block's nodes.
# The residual of a fit falls more slowly than the entries do, and the gap between two boxes is only roughly theirs.
cdef double DAMPING_EXPONENT = 0.125
cdef double LEAST_DAMPING = 1e-30
cdef double DAMPINGS_PER_OCTAVE = 16
cdef double HARDLY_DAMPED = 0.9
# If a kernel decays so far within so many supports, its columns hardly resemble each other, and need more samples yet.
cdef double NARROW_DECAY = 1e-4
cdef double NARROW_SIZES = 16


cdef inline void enclose(Box *box, const Box *part) noexcept nogil:
    """Widens `box` to hold `part`."""
    cdef int axis
    cdef double square = 0
    for axis in range(3):
        box.low[axis] = min(box.low[axis], part.low[axis])
        box.high[axis] = max(box.high[axis], part.high[axis])
        square += (box.high[axis] - box.low[axis]) ** 2
    box.diameter = sqrt(square)


cdef inline double distance(const Box *a, const Box *b) noexcept nogil:
    cdef int axis
    cdef double gap
    cdef double square = 0
    for axis in range(3):
        gap = max(a.low[axis] - b.high[axis], b.low[axis] - a.high[axis], 0.0)
        square += gap * gap
    return sqrt(square)


cdef inline void pick(Sample *sample, int64_t i, double stands_for) noexcept nogil:
    if sample.size < sample.capacity:
        sample.places[sample.size] = i
        sample.weights[sample.size] = sqrt(stands_for)
        sample.size += 1


@cython.final
cdef class Sampler:
    """`nodes`, and the positive `sizes` of their supports, are in cluster order. Their squares must be in range."""

    def __init__(self, tree, parent, far_start, partners, nodes, sizes, shape):
        cdef int64_t t, i, child
        cdef int direction
        cdef Box part
        self.ranges = tree.ranges
        self.first_child = tree.first_child
        self.parent = parent
        self.far_start = far_start
        self.partners = partners
        self.nodes = nodes
        self.sizes = sizes
        self.summit = shape.summit
        self.volumes = sizes ** nodes.shape[1]
        self.corners = np.repeat(tree.ranges[:, :1], 2 ** nodes.shape[1], axis=1)
        self.boxes = <Box *> calloc(len(parent), sizeof(Box))
        if not self.boxes:
            raise MemoryError("cannot allocate the boxes of the clusters")
        for t in range(self.parent.shape[0] - 1, -1, -1):
            self.boxes[t] = self.node_box(self.ranges[t, 0])
            child = self.first_child[t]
            if child:
                for i in range(child, child + 2):
                    enclose(self.boxes + t, self.boxes + i)
                    for direction in range(self.corners.shape[1]):
                        self.offer(t, direction, self.corners[i, direction])
            else:
                for i in range(self.ranges[t, 0], self.ranges[t, 1]):
                    part = self.node_box(i)
                    enclose(self.boxes + t, &part)
                    for direction in range(self.corners.shape[1]):
                        self.offer(t, direction, i)
        gaps = 2 ** np.arange(np.log2(sizes.min() / 4), np.log2(self.boxes[0].diameter), 1 / DAMPINGS_PER_OCTAVE)
        decay = shape.decay(gaps)
        dampings = np.maximum(decay ** DAMPING_EXPONENT, LEAST_DAMPING)
        undamped = np.count_nonzero(dampings > HARDLY_DAMPED)
        self.dampings = dampings[undamped:]
        self.least_damped_gap = np.append(gaps, INFINITY)[undamped]
        is_narrow = decay[gaps < NARROW_SIZES * sizes.max()].min() < NARROW_DECAY
        self.surplus = shape.steepness ** (2 if is_narrow else 1)

    def __dealloc__(self):
        free(self.boxes)

    cdef Box node_box(self, int64_t i) noexcept nogil:
        cdef Box box
        cdef int axis
        cdef double x
        for axis in range(3):
            x = self.nodes[i, axis] if axis < self.nodes.shape[1] else 0
            box.low[axis] = x - self.sizes[i] / 2
            box.high[axis] = x + self.sizes[i] / 2
        box.diameter = self.sizes[i]
        return box

    cdef inline double share(self, const Box *target, const Box *box) noexcept nogil:
        """(δ / r)^d / r times the damping, for a box of diameter δ at about the distance r from the target."""
        cdef int64_t step
        cdef int dim = self.nodes.shape[1]
        cdef double gap = distance(target, box)
        cdef double inverse = 1 / (gap + box.diameter / 4)
        cdef double angle = box.diameter * inverse
        cdef double undamped = inverse * angle * (angle if dim > 1 else 1) * (angle if dim > 2 else 1)
        if gap < self.least_damped_gap:
            return undamped
        step = <int64_t> (DAMPINGS_PER_OCTAVE * log2(gap / self.least_damped_gap))
        return undamped * self.dampings[min(step, self.dampings.shape[0] - 1)]

    cdef void offer(self, int64_t t, int direction, int64_t i) noexcept nogil:
        """Makes node i a corner of t, if it lies further along the diagonal whose signs are the direction's bits."""
        cdef int axis
        cdef double step
        cdef double ahead = 0
        for axis in range(self.nodes.shape[1]):
            step = self.nodes[i, axis] - self.nodes[self.corners[t, direction], axis]
            ahead += step if direction >> axis & 1 else -step
        if ahead > 0:
            self.corners[t, direction] = i

    cdef int64_t population(self, int64_t t) noexcept nogil:
        """The number of nodes in the far field of t."""
        cdef int64_t b
        cdef int64_t total = 0
        while t >= 0:
            for b in range(self.far_start[t], self.far_start[t + 1]):
                total += self.ranges[self.partners[b], 1] - self.ranges[self.partners[b], 0]
            t = self.parent[t]
        return total

    cdef void draw(self, int64_t t, int64_t count, Sample *sample) noexcept nogil:
        """At most `count` nodes of t's far field, and all of it if it has no more."""
        cdef int64_t b
        cdef int64_t ancestor = t
        cdef double due
        cdef double total = 0
        cdef int64_t blocks = 0
        cdef bint takes_all = self.population(t) <= count
        sample.size = 0
        sample.random = next_random(sample.random)
        cdef Walk walk = Walk(self.boxes + t, sample, (sample.random >> 11) / 2.0 ** 53)
        while ancestor >= 0:
            for b in range(self.far_start[ancestor], self.far_start[ancestor + 1]):
                total += self.share(walk.target, self.boxes + self.partners[b])
                blocks += 1
            ancestor = self.parent[ancestor]
        while t >= 0:
            for b in range(self.far_start[t], self.far_start[t + 1]):
                due = (1 - EVEN_PART) * self.share(walk.target, self.boxes + self.partners[b]) / total
                due += EVEN_PART / blocks
                self.visit(&walk, self.partners[b], INFINITY if takes_all else count * due)
            t = self.parent[t]

    cdef void visit(self, Walk *walk, int64_t s, double due) noexcept nogil:
        """Picks about `due` nodes of cluster s."""
        cdef int64_t child = self.first_child[s]
        cdef double first, second
        if walk.position + due < 1:
            walk.position += due
        elif child:
            first = self.share(walk.target, self.boxes + child)
            second = self.share(walk.target, self.boxes + child + 1)
            self.visit(walk, child, due * (first / (first + second)))
            self.visit(walk, child + 1, due * (second / (first + second)))
        else:
            self.visit_leaf(walk, s, due)

    cdef void visit_leaf(self, Walk *walk, int64_t s, double due) noexcept nogil:
        cdef int64_t i
        cdef double chance
        cdef double total = 0
        cdef double position = walk.position
        cdef double gap = distance(walk.target, self.boxes + s)
        cdef double diameter = self.boxes[s].diameter
        cdef const Box *near = walk.target if gap < diameter or gap + diameter > self.least_damped_gap else NULL
        for i in range(self.ranges[s, 0], self.ranges[s, 1]):
            total += self.node_share(near, i)
        due /= total
        for i in range(self.ranges[s, 0], self.ranges[s, 1]):
            chance = min(1.0, due * self.node_share(near, i))
            position += chance
            if position >= 1:
                position -= 1
                pick(walk.sample, i, 1 / chance)
        walk.position = position

    cdef inline double node_share(self, const Box *target, int64_t i) noexcept nogil:
        """The share of one node. Without a target, the nodes of a leaf count as equally far."""
        cdef Box box
        if not target:
            return self.volumes[i]
        box = self.node_box(i)
        return self.share(target, &box)

    cdef void add_corners(self, int64_t t, Sample *sample) noexcept nogil:
        """Adds the corners of the far field that lie near t."""
        cdef const Box *target = self.boxes + t
        cdef int64_t b, s, direction
        cdef int64_t ancestor = t
        cdef double reach
        cdef double nearest = INFINITY
        cdef Box box
        while ancestor >= 0:
            for b in range(self.far_start[ancestor], self.far_start[ancestor + 1]):
                nearest = min(nearest, distance(target, self.boxes + self.partners[b]))
            ancestor = self.parent[ancestor]
        reach = REACH * max(nearest, target.diameter, self.summit)
        while t >= 0:
            for b in range(self.far_start[t], self.far_start[t + 1]):
                s = self.partners[b]
                if distance(target, self.boxes + s) > reach:
                    continue
                for direction in range(self.corners.shape[1]):
                    box = self.node_box(self.corners[s, direction])
                    if distance(target, &box) <= reach:
                        pick(sample, self.corners[s, direction],
                             max(1.0, (self.ranges[s, 1] - self.ranges[s, 0]) / TIPS))
            t = self.parent[t]
