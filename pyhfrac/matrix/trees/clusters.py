"""The cluster tree and the block tree of a `Geometry`, by h2tools or by a built-in traversal.

Both ways give the same arrays. The construction is that of Grasedyck and Hackbusch (2003).
"""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import toolkit
from ._geometry import Box, Geometry

Entries = Callable[[np.ndarray, np.ndarray], ArrayLike]

_CHILD_PAIRS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])


class Trees(NamedTuple):
    """Clusters are numbered level by level from the root, which is 0.

    `order` lists the nodes so that those of each cluster stand together. A node's *place* is its position in that list.
    """

    order: np.ndarray
    ranges: np.ndarray  # the first place of each cluster, and the one after its last
    first_child: np.ndarray  # The second child follows it. A leaf has 0.
    far: np.ndarray  # pairs of clusters, sorted
    near: np.ndarray

    def places(self, t: int) -> slice:
        """The places of the nodes of cluster t."""
        start, stop = self.ranges[t]
        return slice(start, stop)

    def members(self, t: int) -> np.ndarray:
        """The nodes of cluster t."""
        return self.order[self.places(t)]

    def sizes(self) -> np.ndarray:
        """The number of nodes in each cluster."""
        return self.ranges[:, 1] - self.ranges[:, 0]

    def parents(self) -> np.ndarray:
        """The parent of each cluster, which is −1 for the root."""
        return np.append(-1, np.flatnonzero(self.first_child).repeat(2))

    def levels(self) -> np.ndarray:
        """The bounds of the levels: level l holds the clusters from levels[l] to levels[l + 1]."""
        children_end = 1 + 2 * np.cumsum(self.first_child > 0)
        bounds = [0, 1]
        while bounds[-1] < len(children_end):
            bounds.append(int(children_end[bounds[-1] - 1]))
        return np.array(bounds)

    def upward(self) -> list[range]:
        """The clusters of each level, from the deepest."""
        return [range(start, stop) for start, stop in pairwise(self.levels())][::-1]

    def by_level(self, falling: np.ndarray) -> Iterator[slice]:
        """The part of a falling list of clusters that lies on each level, from the deepest."""
        ends = len(falling) - np.searchsorted(falling[::-1], self.levels()[::-1])
        return (slice(start, stop) for start, stop in pairwise(ends))

    def places_in_leaves(self) -> np.ndarray:
        """How far each place is from the start of its leaf."""
        starts, stops = np.sort(self.ranges[self.first_child == 0], axis=0).T
        return (np.arange(len(self.order)) - np.repeat(starts, stops - starts)).astype(np.intc)

    def far_distances(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest distance between the two boxes of each far block, from the boxes of the nodes."""
        order = np.append(self.order, 0)
        # Every other sum runs from the end of one cluster to the start of the next.
        lows = np.minimum.reduceat(lower[order], self.ranges.ravel())[::2][self.far]
        highs = np.maximum.reduceat(upper[order], self.ranges.ravel())[::2][self.far]
        gaps = lows - highs[:, ::-1]
        least = np.maximum(gaps.max(axis=1), 0)
        return np.hypot.reduce(least, axis=1, initial=0), np.hypot.reduce(gaps.min(axis=1), axis=1, initial=0)

    def extents(self, pairs: np.ndarray) -> np.ndarray:
        """The first row, the rows, the first column and the columns of each block, in cluster order."""
        bounds = self.ranges[pairs]
        bounds[..., 1] -= bounds[..., 0]
        return bounds.reshape(-1, 4)


def coverage(starts: np.ndarray, stops: np.ndarray, length: int) -> np.ndarray:
    """How many of some ranges hold each of the places from 0 to `length`."""
    changes = np.bincount(starts, minlength=length + 1) - np.bincount(stops, minlength=length + 1)
    return np.cumsum(changes[:-1])


def child_pairs(first_child: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The four pairs of children of each pair of clusters."""
    return (first_child[pairs][:, None] + _CHILD_PAIRS).reshape(-1, 2)


def by_h2tools(geometry: Geometry, leaf_size: int, entries: Entries) -> Trees:
    toolkit.require_h2tools("toolkit='h2tools'")
    h2tools = toolkit.load()

    def callback(row_data: Geometry, rows: np.ndarray, col_data: Geometry, cols: np.ndarray) -> ArrayLike:
        return entries(rows, cols)

    tree = h2tools.ClusterTree(geometry, leaf_size)
    problem = h2tools.Problem(callback, tree, tree, symmetric=True)
    return Trees(
        order=tree.index.index.astype(np.int64),
        ranges=np.array(tree.index.node, np.int64),
        first_child=np.array([children[0] if children else 0 for children in tree.child]),
        far=_listed_pairs(problem.row_far),
        near=_listed_pairs(problem.row_close),
    )


def _listed_pairs(partners: list[list[int]]) -> np.ndarray:
    rows = np.repeat(np.arange(len(partners)), [len(row) for row in partners])
    return np.column_stack([rows, np.fromiter(chain.from_iterable(partners), np.int64, len(rows))])


def cluster_tree(geometry: Geometry, leaf_size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Box]]:
    """The first three fields of `Trees`, and the box of each cluster."""
    order = np.arange(len(geometry))
    ranges = [(0, len(geometry))]
    children = []
    boxes = []
    # The list of ranges grows as clusters are split.
    for start, stop in ranges:
        boxes.append(geometry.compute_aux(order[start:stop]))
        children.append(len(ranges) if stop - start > leaf_size else 0)
        if children[-1]:
            permutation, (_, middle, _) = geometry.divide(order[start:stop])
            order[start:stop] = order[start:stop][permutation]
            ranges += [(start, start + middle), (start + middle, stop)]
    return order, np.array(ranges), np.array(children), boxes


def by_traversal(geometry: Geometry, leaf_size: int) -> Trees:
    order, ranges, first_child, boxes = cluster_tree(geometry, leaf_size)
    far = []
    near = []
    level = np.zeros((1, 2), np.int64)
    while len(level):
        is_far = geometry.far_pairs(boxes, level)
        is_split = ~is_far & first_child[level].all(axis=1)
        far.append(level[is_far])
        near.append(level[~is_far & ~is_split])
        level = child_pairs(first_child, level[is_split])
    return Trees(order, ranges, first_child, _sorted_pairs(far), _sorted_pairs(near))


def _sorted_pairs(parts: list[np.ndarray]) -> np.ndarray:
    pairs = np.concatenate(parts)
    # Children keep their parents' order, so the partners of each cluster increase already.
    return pairs[pairs[:, 0].argsort(kind="stable")]
