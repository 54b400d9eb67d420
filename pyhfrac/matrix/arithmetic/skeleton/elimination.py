"""Runs a skeletonization: sets up the native parts, finds room for the factors, and shows progress.

A − L Wᵀ = E + E′ᵀ + G. E has what the steps lose in their redundant rows, and E′ in their columns. Those rows are
orthogonal to each other. So if each step loses at most ε_t, then ‖E x‖² ≤ Σ ε_t² ‖x on t's blocks and far field‖², and
on one level that is at most ε² ‖x‖² times the most steps that share a column. G has the updates that are left out, and
their norms add up over the steps that share a neighbour. `plan.py` counts both.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ...._support import _machine, memory, runtime
from ...h import blocks, compression
from ...h.blocks import COL, OFFSET, ROW, Blocks
from ...h2 import nested
from ...h2.matrix import H2Matrix
from ...h2.nested import Nested
from ...trees.clusters import Trees
from .._recursion import SmallPivot
from ..truncation import ROUNDING, Truncation
from ._far import Bases, FarField
from ._front import Front
from ._pattern import Neighbours
from ._steps import Steps
from .factors import SkeletonFactors, StoredSteps, coordinate_counts
from .plan import FAR_EXPONENT, REACH, EliminationPlan, make_plan

_UPDATE_SHARE = 0.1  # of the bound, for G
# E and E′ share the rest. Each has two parts in different columns: what is dropped, and the rounding of F.
_ROW_SHARE = (1 - _UPDATE_SHARE) / 2 / math.sqrt(2)
_FINEST = 2e-16  # The scaled blocks are rounded by so much, and a step that kept their noise could eliminate nothing.
_WORK_PER_BATCH = 1e10  # multiplications for each thread, between two chances for Ctrl-C
_EXPECTED_SIZE = 4  # of a factor, over that of A: seldom too low, and room that is not written costs no memory
_LEVEL_SIZE = 2  # The memory that one level may take, over that of A.
# Rotations can spread a null vector over two pivots, so that only their product is rounding. With a bound of at least
# this, the smaller one is still under its threshold.
_REVEALING_BOUND = 1e-6
_DOUBTFUL_SHARE = 1e-3  # of the bound; a smaller singular value may be due to the truncation alone


def factor(
    A: H2Matrix, weights: np.ndarray, truncation: Truncation, *, symmetric: bool, progress: bool
) -> SkeletonFactors:
    """Cholesky's factors if `symmetric`, or else LU's. Raises `SmallPivot` at a pivot that may be all error."""
    tree = A.partition.trees
    # A cap on the rank is one on far blocks, so with it all near clusters are neighbours.
    plan = make_plan(tree, A.partition.nodes, REACH if truncation.rank is None else math.inf)
    with runtime.serial_blas(), runtime.progress_bar("factoring", len(tree.ranges), progress=progress) as bar:
        elimination = _Elimination(A, plan, weights, truncation, symmetric=symmetric)
        for level in tree.upward():
            for steps in elimination.take_level(level):
                bar.update(steps)
            # New pages are slow, so the freed blocks are kept for the next level unless memory is short.
            if memory.affordable(_LEVEL_SIZE * A.nbytes) < _LEVEL_SIZE * A.nbytes:
                _machine.release_freed_memory()
    factors = SkeletonFactors(tree, elimination.close(), weights, symmetric=symmetric)
    if truncation.bound < _REVEALING_BOUND:
        _require_regular(factors, max(_DOUBTFUL_SHARE * truncation.bound, ROUNDING))
    return factors


def _require_regular(factors: SkeletonFactors, least: float) -> None:
    """Raises `SmallPivot` if a step of inverse iteration finds a singular value of L Wᵀ that is not above `least`."""
    x = np.random.default_rng(0).standard_normal((len(factors.weights), 1))
    for transposed in False, True:
        x /= np.linalg.norm(x)
        with runtime.serial_blas():
            factors.solve(x, runtime.threads(), transposed=transposed)
    smallest = 1 / np.linalg.norm(x)
    if not smallest > least:
        raise SmallPivot(int(np.abs(x).argmax()), smallest)


class _Elimination:
    """The state between two steps."""

    def __init__(
        self, A: H2Matrix, plan: EliminationPlan, weights: np.ndarray, truncation: Truncation, *, symmetric: bool
    ) -> None:
        tree = A.partition.trees
        storage = A.storage
        count = len(tree.ranges)
        self._tree = tree
        self._plan = plan
        self._sides = 1 if symmetric else 2
        self._sizes = tree.sizes()
        self._bases, far = _far_field(tree, storage, weights)
        self._front = Front(
            tree,
            Neighbours(plan.blocks, count),
            Neighbours(tree.near, count),
            _near_offsets(tree, storage.near),
            storage.near.data,
            far,
            weights,
            self._sizes,
            truncation.shift,
            symmetric=symmetric,
        )
        thresholds = np.maximum(_ROW_SHARE * truncation.bound * plan.in_redundant_rows, _FINEST)
        self._steps = Steps(
            self._front,
            Neighbours(plan.neighbours, count),
            thresholds,
            negligible=_UPDATE_SHARE * truncation.bound * plan.among_neighbours,
            smallest_pivots=np.maximum(thresholds, ROUNDING),
            max_rank=compression.rank_limit(tree, truncation.rank),
        )
        expected = _EXPECTED_SIZE * self._sides * A.nbytes // 8
        self._doubles = blocks.Storage(0, expected)
        self._singles = blocks.Storage(0, expected, np.float32)

    def take_level(self, level: range) -> Iterator[int]:
        """Takes the steps of a level in batches, and yields how many each had."""
        own = slice(level.start, level.stop)
        self._sizes[own] = coordinate_counts(self._tree, self._sizes, own)
        steps, runs, stages = self._plan.schedule
        first = len(steps) - level.stop
        t, s = self._plan.neighbours[slice(*np.searchsorted(self._plan.neighbours[:, 0], [own.start, own.stop]))].T
        heights = np.bincount(t - level.start, self._sizes[s])
        # These bound the values that each step stores, and roughly its work. A level's steps follow those below it.
        order = steps[first : first + len(level)] - level.start
        values = (self._sides * self._sizes[own] * (self._sizes[own] + heights))[order]
        work = values * heights[order]

        own_stages = np.searchsorted(runs[stages], [first, first + len(level)])
        for first_run, last_run in pairwise(stages[own_stages[0] : own_stages[1] + 1]):
            bounds = runs[first_run : last_run + 1]
            costs = np.add.reduceat(work[bounds[0] - first : bounds[-1] - first], bounds[:-1] - bounds[0])
            for start, stop in runtime.batches(costs, _WORK_PER_BATCH):
                room = int(values[bounds[start] - first : bounds[stop] - first].sum())
                self._take_runs(bounds[start : stop + 1], level, room)
                yield bounds[stop] - bounds[start]
        children = 2 * int(np.count_nonzero(self._tree.first_child[own]))
        for bases in self._bases:
            bases.forget(level.stop, level.stop + children)

    def close(self) -> StoredSteps:
        plan = self._plan
        offsets = np.array(self._steps.offsets)
        arrays = (self._doubles.close(), self._singles.close())
        return StoredSteps(plan.schedule, plan.neighbours, self._sizes, offsets, *arrays)

    def _take_runs(self, bounds: np.ndarray, level: range, room: int) -> None:
        steps = self._plan.schedule.steps
        # The arrays may have been granted long before, and since then the blocks have taken memory too.
        blocks.require_room_for_values(room)
        self._doubles.reserve(room)
        self._singles.reserve(room)
        self._steps.take(steps, bounds, level.stop, self._doubles.data, self._singles.data, runtime.threads())
        self._doubles.used = self._steps.used_doubles
        self._singles.used = self._steps.used_singles
        self._check_pivots(steps[bounds[0] : bounds[-1]])

    def _check_pivots(self, clusters: np.ndarray) -> None:
        pivots = np.asarray(self._steps.pivots)[clusters]
        failed = np.flatnonzero(pivots != np.inf)
        if len(failed):
            raise SmallPivot(self._weakest_place(clusters[failed[0]]), pivots[failed[0]])

    def _weakest_place(self, t: int) -> int:
        """A place at which the least definite, or most nearly singular, direction of a cluster's block is large."""
        M = np.nan_to_num(self._front.diagonal_block(t))
        direction = np.linalg.eigh(M)[1][:, 0] if self._sides == 1 else np.linalg.svd(M)[2][-1]
        while self._tree.first_child[t]:
            child = self._tree.first_child[t]
            halves = np.split(direction, [self._sizes[child]])
            larger = int(np.linalg.norm(halves[1]) > np.linalg.norm(halves[0]))
            t = child + larger
            direction = halves[larger]
            n = int(coordinate_counts(self._tree, self._sizes, slice(t, t + 1))[0])
            if n > len(direction):
                S = self._doubles.data[self._steps.offsets[t, 0] :][: n * len(direction)]
                direction = direction @ S.reshape(-1, n)
        return int(self._tree.ranges[t, 0] + np.abs(direction).argmax())


def _far_field(tree: Trees, storage: Nested, weights: np.ndarray) -> tuple[list[Bases], FarField]:
    threads = runtime.threads()
    bases = [Bases(tree, nested.transfer_table(tree, basis.ranks), basis.data, weights) for basis in storage.bases()]
    for level in tree.upward():
        for side in bases:
            side.measure_level(level.start, level.stop, threads)
    count = len(tree.ranges)
    stored = _find_or_mirror(nested.far_pairs(tree, symmetric=storage.near.symmetric), tree.far, count)
    table = nested.coupling_table(tree, storage)
    pairs = Neighbours(tree.far, count)
    couplings = (stored, table, storage.heights, storage.couplings)
    far = FarField(bases[0], bases[-1], pairs, tree.parents(), *couplings, power=FAR_EXPONENT / 2)
    for start, stop in pairwise(tree.levels()):
        far.condense_level(start, stop, threads)
    return bases, far


def _near_offsets(tree: Trees, near: Blocks) -> np.ndarray:
    """Where each near block starts in the data, or −1 − that of its mirror image."""
    rows = _find_or_mirror(near.table[:, [ROW, COL]], tree.ranges[tree.near, 0], len(tree.order))
    return np.where(rows >= 0, near.table[rows, OFFSET], -1 - near.table[-1 - rows, OFFSET])


def _find_or_mirror(stored: np.ndarray, wanted: np.ndarray, size: int) -> np.ndarray:
    """The row of `stored` that is each wanted pair of numbers under `size`, or else −1 − that of its mirror image."""
    keys = np.concatenate([stored @ [size, 1], stored @ [1, size]])
    order = keys.argsort(kind="stable")
    found = order[np.searchsorted(keys[order], wanted @ [size, 1])]
    return np.where(found < len(stored), found, len(stored) - 1 - found)
