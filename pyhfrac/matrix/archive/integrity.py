"""What native code takes for granted of trees and tables. A checksum shows only that a file is unchanged."""

import numpy as np

from ..arithmetic.skeleton.factors import StoredSteps, coordinate_counts, shapes_of
from ..arithmetic.skeleton.plan import Schedule
from ..h import blocks
from ..h.blocks import COL, FULL, OFFSET, PADDING, RANK, ROW, ROWS, Blocks
from ..h2 import nested
from ..h2.nested import Basis
from ..trees.clusters import Trees, child_pairs

# Native code recurses over the levels. A double can be halved 2,100 times, on each of three axes.
_DEEPEST = 6500


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def within(values: np.ndarray, low: np.ndarray | int, high: np.ndarray | int) -> bool:
    return bool(((low <= values) & (values <= high)).all())


def finite(values: np.ndarray) -> bool:
    """Whether no value is infinite or NaN. The two extremes tell, and need no array of the same size."""
    return bool(np.isfinite([values.min(initial=0), values.max(initial=0)]).all())


def check_clusters(tree: Trees) -> None:
    """The clusters must form a binary tree that is numbered by levels, and each must be the union of its children."""
    order, ranges, first_child, _, _ = tree
    require(len(order) and np.array_equal(np.sort(order), np.arange(len(order))), "the order is no permutation")

    split = np.flatnonzero(first_child)
    in_turn = np.array_equal(first_child[split], 1 + 2 * np.arange(len(split)))
    after_parents = (first_child[split] > split).all()
    complete = len(first_child) == len(ranges) == 1 + 2 * len(split)
    require(in_turn and after_parents and complete, "the clusters form no tree")

    first = ranges[1::2]
    second = ranges[2::2]
    halves = (first[:, 0] == ranges[split, 0]) & (first[:, 1] == second[:, 0]) & (second[:, 1] == ranges[split, 1])
    whole = ranges[0].tolist() == [0, len(order)] and (ranges[:, 0] < ranges[:, 1]).all()
    require(whole and halves.all(), "a cluster is not the union of its children")
    require(len(tree.levels()) - 2 <= _DEEPEST, "the cluster tree is too deep")


def check_pairs(tree: Trees) -> None:
    """The far and near pairs must be the leaves of a symmetric block tree, and sorted."""
    fault = "the blocks do not tile the matrix"
    count = len(tree.ranges)
    require(within(tree.far, 0, count - 1) and within(tree.near, 0, count - 1), fault)
    # A pair (t, s) has the key t · count + s.
    far_keys = tree.far @ [count, 1]
    is_symmetric = np.array_equal(far_keys, np.sort(tree.far @ [1, count]))
    require(is_symmetric and np.diff(tree.far).all(), fault)

    # The block tree is built again, and must end in the same leaves.
    known = np.append(far_keys, count**2)
    unmet = len(tree.far) + len(tree.near)
    far = []
    near = []
    level = np.zeros((1, 2), np.int64)
    while len(level):
        require(len(level) <= unmet, fault)
        keys = level @ [count, 1]
        is_far = known[np.searchsorted(known, keys)] == keys
        is_split = ~is_far & tree.first_child[level].all(axis=1)
        far.append(keys[is_far])
        near.append(keys[~is_far & ~is_split])
        unmet -= int(np.count_nonzero(~is_split))
        level = child_pairs(tree.first_child, level[is_split])
    for found, stored in (far, tree.far), (near, tree.near):
        require(np.array_equal(np.sort(np.concatenate(found)), stored @ [count, 1]), fault)


def check_blocks(storage: Blocks, tree: Trees) -> None:
    """Near blocks must be as `blocks.layout` has them. Far blocks may come in any order, and lie anywhere."""
    table = storage.table
    expected = blocks.layout(tree, symmetric=storage.symmetric)
    near = np.count_nonzero(expected[:, RANK] == FULL)
    same_near = np.array_equal(table[:near, :OFFSET], expected[:near, :OFFSET])
    same_far = np.array_equal(_sorted_extents(table[near:]), _sorted_extents(expected[near:]))
    has_ranks = within(table[near:, RANK], 0, len(tree.order))
    require(same_near and same_far and has_ranks, "the blocks are not those of the partition")

    inside = within(table[:, OFFSET], 0, len(storage.data) - PADDING - blocks.sizes(table))
    in_turn = np.array_equal(table[:near, OFFSET] - table[0, OFFSET], expected[:near, OFFSET])
    require(inside and in_turn, "a block lies outside its array")


def _sorted_extents(table: np.ndarray) -> np.ndarray:
    return table[np.lexsort(table[:, [COL, ROW]].T), :RANK]


def check_basis(basis: Basis, tree: Trees) -> None:
    fault = "a cluster basis does not fit its cluster"
    require(len(basis.ranks) == len(tree.ranges) and within(basis.ranks, 0, len(tree.order)), fault)
    table = nested.transfer_table(tree, basis.ranks)
    require(within(basis.ranks, 0, table[:, ROWS]) and blocks.sizes(table).sum() == len(basis.data), fault)


def check_pivots(pivots: np.ndarray, in_order: np.ndarray) -> None:
    fault = "the pivots do not permute the rows of each leaf"
    require(len(pivots) == len(in_order), fault)
    leaf_starts = np.arange(len(in_order)) - in_order
    require(np.array_equal(pivots[np.lexsort([pivots, leaf_starts])], in_order), fault)


def check_schedule(schedule: Schedule, tree: Trees) -> None:
    """Each cluster must take one step, from the deepest level on, and the runs and the stages must cut them all."""
    fault = "the steps are not those of the clusters"
    steps, runs, stages = schedule
    require(np.array_equal(np.sort(steps), np.arange(len(tree.ranges))), fault)
    require((np.diff(np.searchsorted(tree.levels(), steps, side="right")) <= 0).all(), fault)
    for bounds, count in (runs, len(steps)), (stages, len(runs) - 1):
        require(len(bounds) > 1 and within(bounds, 0, count) and (np.diff(bounds) > 0).all(), fault)
        require(bounds[0] == 0 and bounds[-1] == count, fault)


def check_steps(stored: StoredSteps, tree: Trees, *, symmetric: bool) -> None:
    """The skeletons must fit their clusters, and the steps' factors must fill the two arrays."""
    count = len(tree.ranges)
    kept = stored.kept
    fault = "a skeleton does not fit its cluster"
    require(len(kept) == count and within(kept, 0, len(tree.order)), fault)
    require(kept[0] == 0 and within(kept, 0, coordinate_counts(tree, kept)), fault)

    t, s = stored.neighbours.T
    fault = "the neighbours are no sorted pairs of clusters"
    require(within(stored.neighbours, 0, count - 1) and (np.diff(t * count + s) > 0).all(), fault)
    require(np.count_nonzero(t == s) == count, fault)

    fault = "the steps do not fill their arrays"
    require(len(stored.offsets) == count and (stored.offsets >= [0, -1]).all(), fault)
    all_lengths = shapes_of(tree, stored).lengths * (1 if symmetric else 2)
    for offsets, lengths, values in zip(stored.offsets.T, all_lengths.T, (stored.doubles, stored.singles), strict=True):
        order = np.flatnonzero(lengths)[offsets[lengths > 0].argsort()]
        require(np.array_equal(offsets[order], np.cumsum(lengths[order]) - lengths[order]), fault)
        require(lengths.sum() + PADDING == len(values) and offsets.max() < len(values), fault)
