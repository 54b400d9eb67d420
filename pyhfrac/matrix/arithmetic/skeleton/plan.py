"""What is known of a skeletonization before any arithmetic: its blocks, the order of its steps, and its thresholds.

The levels of the cluster tree are taken from the deepest. The *front* is the clusters of the current level, and the
leaves above it. The step of a cluster t fills the blocks between any two of its *neighbours* in the front, of which t
is one. All the other blocks of t are *weak*.
"""

from collections.abc import Iterator
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...trees.clusters import Trees

# A near cluster is a neighbour if its box is within so many diameters. With fewer neighbours the skeletons grow, and
# with more the blocks do. This was the fastest on discs and lattices, and within a half of the fastest on balls.
REACH = 1.0

# The far field of an ancestor p counts (|p| / |t|) to this power in the squared error of t. Above 1, the errors that a
# far block gets from all the levels below it have a sum that does not grow with the depth.
FAR_EXPONENT = 2.0

# The levels share the error like this power of their numbers of steps, which is about how they share the time.
_LEVEL_EXPONENT = 0.5

# A run is long enough to keep its blocks in the cache, and a level has enough runs for many threads.
_LONGEST_RUN = 32
_RUNS_PER_LEVEL = 128


class Schedule(NamedTuple):
    """The steps in their order. They are cut into runs, and the runs of one stage may be taken side by side."""

    steps: np.ndarray  # the cluster of each
    runs: np.ndarray  # bounds in `steps`
    stages: np.ndarray  # bounds in `runs`


class EliminationPlan(NamedTuple):
    """The pairs of clusters are sorted."""

    blocks: np.ndarray  # all pairs that may have a block at some time
    neighbours: np.ndarray
    schedule: Schedule
    # These are the thresholds of each step, for errors that add up to at most 1.
    in_redundant_rows: np.ndarray
    among_neighbours: np.ndarray


def make_plan(tree: Trees, nodes: np.ndarray, reach: float) -> EliminationPlan:
    """The neighbours of t are its near clusters within `reach` times its diameter."""
    size = len(tree.ranges)
    lower, upper = _boxes(tree, nodes)
    all_levels = (np.diff(tree.levels()) ** _LEVEL_EXPONENT).sum()
    near = _near_leaves(tree)
    filled = near
    blocks = []
    neighbours = []
    stages: list[list[np.ndarray]] = []
    in_redundant_rows = np.empty(size)
    among_neighbours = np.empty(size)
    for level in tree.upward():
        own = slice(level.start, level.stop)
        pairs = _pairs(near[own], level.start)
        neighbours.append(pairs[_within_reach(pairs, lower, upper, reach)])
        strong = _pattern(neighbours[-1], size)
        filled = filled + strong.T @ strong
        rows = filled[own]
        blocks.append(_pairs(rows, level.start))
        strong = strong[own]
        stages += _stages(rows[:, own] + strong @ strong.T, level.start)

        share = len(level) ** _LEVEL_EXPONENT / all_levels
        in_redundant_rows[own] = np.sqrt(share / (np.bincount(rows.indices).max() + _far_load(tree, level)))
        among_neighbours[own] = share / np.bincount(strong.indices).max()
        if level.start:
            first, last = np.searchsorted(tree.far[:, 0], [level.start, level.stop])
            near = _lifted(near + _pattern(tree.far[first:last], size), tree, level)
            filled = _lifted(filled, tree, level) + near

    pairs = np.concatenate(blocks)
    all_blocks = _sorted([pairs, pairs[:, ::-1]], size)
    return EliminationPlan(
        all_blocks, _sorted(neighbours, size), _schedule(stages), in_redundant_rows, among_neighbours
    )


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The integers of some ranges, one after the other."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def _pattern(pairs: np.ndarray, size: int) -> csr_array:
    pattern = csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), (size, size))
    # SciPy 1.13.0 leaves the duplicates in. This also sorts each row.
    pattern.sum_duplicates()
    return pattern


def _pairs(rows: csr_array, first: int) -> np.ndarray:
    """The pairs in some rows of a pattern, which start at the row `first`."""
    return np.column_stack([first + np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)), rows.indices])


def _sorted(parts: list[np.ndarray], size: int) -> np.ndarray:
    """The pairs of some lists, each once."""
    return _pairs(_pattern(np.concatenate(parts), size), 0)


def _leaves_in_order(tree: Trees) -> np.ndarray:
    leaves = np.flatnonzero(tree.first_child == 0)
    return leaves[tree.ranges[leaves, 0].argsort()]


def _near_leaves(tree: Trees) -> csr_array:
    """The pairs of leaves that lie within a near block, one of whose clusters need not be a leaf."""
    size = len(tree.ranges)
    leaves = _leaves_in_order(tree)
    first, last = np.searchsorted(tree.ranges[leaves, 0], tree.ranges.T)
    members = leaves[ranges(first, last - first)]
    below = csr_array((np.ones(len(members), bool), members, np.append(0, np.cumsum(last - first))), (size, size))
    return csr_array(below.T @ (_pattern(tree.near, size) @ below))


def _lifted(pattern: csr_array, tree: Trees, level: range) -> csr_array:
    """The pattern, with each cluster of the level replaced by its parent."""
    places = np.arange(len(tree.ranges))
    places[level.start : level.stop] = tree.parents()[level.start : level.stop]
    return _pattern(places[_pairs(pattern, 0)], len(places))


def _boxes(tree: Trees, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper corner of the box around each cluster's nodes."""
    leaves = _leaves_in_order(tree)
    corners = []
    for extreme in np.minimum, np.maximum:
        corner = np.empty((len(tree.ranges), nodes.shape[1]))
        corner[leaves] = extreme.reduceat(nodes, tree.ranges[leaves, 0])
        for level in tree.upward():
            split = level.start + np.flatnonzero(tree.first_child[level.start : level.stop])
            corner[split] = extreme(corner[tree.first_child[split]], corner[tree.first_child[split] + 1])
        corners.append(corner)
    return corners[0], corners[1]


def _within_reach(pairs: np.ndarray, lower: np.ndarray, upper: np.ndarray, reach: float) -> np.ndarray:
    t, s = pairs.T
    gaps = np.maximum(np.maximum(lower[t] - upper[s], lower[s] - upper[t]), 0)
    return np.hypot.reduce(gaps, axis=1) / reach <= np.hypot.reduce(upper - lower, axis=1)[t]


def _far_load(tree: Trees, level: range) -> float:
    """The most weight that the steps of a level give to one column: Σ (|t| / |p|)^FAR_EXPONENT, over the far blocks
    (p, q) that hold the column, and the steps t within p."""
    starts, stops = tree.ranges[: level.stop].T
    powers = (stops - starts) ** FAR_EXPONENT
    done = np.append(0, np.cumsum(powers[level.start :]))
    first, last = np.searchsorted(starts[level.start :], [starts, stops])
    p, q = tree.far[: np.searchsorted(tree.far[:, 0], level.stop)].T
    loads = np.bincount(q, ((done[last] - done[first]) / powers)[p], level.stop)
    ends, places = np.unique([starts, stops], return_inverse=True)
    return float(np.bincount(places.ravel(), np.append(loads, -loads), len(ends)).cumsum().max())


def _stages(conflicts: csr_array, first: int) -> Iterator[list[np.ndarray]]:
    """The runs of each stage of a level, by a greedy colouring. Two steps conflict if they touch the same block."""
    size = conflicts.shape[0]
    length = int(np.clip(size // _RUNS_PER_LEVEL, 1, _LONGEST_RUN))
    runs = np.split(first + np.arange(size), range(length, size, length))
    graph = _pattern(_pairs(conflicts, 0) // length, len(runs))
    colours = np.full(len(runs), -1)
    for run, (start, stop) in enumerate(pairwise(graph.indptr)):
        taken = set(colours[graph.indices[start:stop]].tolist())
        colours[run] = next(colour for colour in count() if colour not in taken)
    for colour in range(colours.max() + 1):
        yield [runs[run] for run in np.flatnonzero(colours == colour)]


def _schedule(stages: list[list[np.ndarray]]) -> Schedule:
    runs = [run for stage in stages for run in stage]
    return Schedule(np.concatenate(runs), np.cumsum([0, *map(len, runs)]), np.cumsum([0, *map(len, stages)]))
