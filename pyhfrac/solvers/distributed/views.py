"""The entries among a few unknowns, from tables of their own cells alone, and which unknowns a rank needs.

A rank needs its own unknowns, and those of its near blocks. The far field of its clusters is the whole mesh, but a
basis only samples it. So of a large foreign cluster the rank tabulates a few unknowns that are spread over it, and each
of the others has one of those nearby as its *stand-in*.
"""

from functools import partial

import numpy as np

from ...assembly.budget import BudgetByOrder
from ...assembly.entries import KernelAssembler, KernelTables
from ...assembly.tables import TermTables
from ...kernels.kernel import Kernel, Tabulated
from ...matrix._source import Source
from ...matrix.trees.clusters import Trees, coverage
from ...space.space import Space
from .shares import Shares

# A foreign cluster is halved so often, by dimension, and each part that is then no leaf has so many stand-ins.
_HALVINGS = {1: 3, 2: 3, 3: 4}
_STAND_INS = 8


class PatchEntries:
    """What it takes to tabulate any part of the matrix. `rounding` is the largest of all that have been tabulated."""

    def __init__(self, space: Space, kernel: Kernel, budgets: BudgetByOrder) -> None:
        self.space = space
        self.kernel = kernel
        self.rounding = 0.0
        self._budgets = budgets

    def tables(self, unknowns: np.ndarray) -> tuple[KernelTables, np.ndarray]:
        """The tables for some unknowns, and the numbers that those have there. The numbers keep their order."""
        patch, numbers = self.space.patch(unknowns)
        return KernelTables(patch, self.kernel, self._budgets), numbers

    def term_tables(self, term: Tabulated, unknowns: np.ndarray) -> tuple[TermTables, np.ndarray]:
        """The same for one term of the kernel."""
        patch, numbers = self.space.patch(unknowns)
        return TermTables(patch, self.kernel, term, self._budgets(term.order)), numbers

    def source(self) -> Source:
        """A source in the numbers of the whole space, which tabulates each block as it is asked for."""
        return Source(lambda rows, cols: self._block(*self._assembler(rows, cols), rows, cols))

    def source_within(self, rows: np.ndarray, cols: np.ndarray) -> Source:
        """The same for any blocks within rows × cols, which are tabulated at once."""
        if len(rows) == 0 or len(cols) == 0:
            return self.source()
        return Source(partial(self._block, *self._assembler(rows, cols)))

    def _assembler(self, rows: np.ndarray, cols: np.ndarray) -> tuple[KernelAssembler, np.ndarray, np.ndarray]:
        """An assembler, the increasing unknowns that it has, and their numbers in it."""
        unknowns = np.union1d(rows, cols)
        tables, numbers = self.tables(unknowns)
        rows, cols = (numbers[np.isin(unknowns, side)] for side in (rows, cols))
        assemblers = [
            each.assembler_with(each.table_of(each.tabled_pairs(rows, cols), rows, cols, progress=False))
            for each in tables.terms.values()
        ]
        return KernelAssembler(tables, assemblers), unknowns, numbers

    def _block(
        self, assembler: KernelAssembler, unknowns: np.ndarray, numbers: np.ndarray, rows: np.ndarray, cols: np.ndarray
    ) -> np.ndarray:
        distinct_cols, places = np.unique(cols, return_inverse=True)
        sides = (numbers[np.searchsorted(unknowns, side)] for side in (rows, distinct_cols))
        block = assembler.submatrix(*sides, brief=True)
        self.rounding = max(self.rounding, assembler.rounding)
        return block[:, places]


def seen_places(shares: Shares, rank: int, dim: int) -> np.ndarray:
    """Whether a rank tabulates each place."""
    tree = shares.tree
    parts = np.unique(tree.far[shares.touched(rank)[tree.far[:, 0]], 1])
    for _ in range(_HALVINGS[dim]):
        children = tree.first_child[parts]
        parts = np.unique(np.concatenate([parts[children == 0], children[children > 0], children[children > 0] + 1]))
    is_leaf = tree.first_child[parts] == 0
    is_seen = places_within(tree, np.append(parts[is_leaf], shares.near(rank)))
    is_seen[shares.cuts[rank] : shares.cuts[rank + 1]] = True
    starts, stops = tree.ranges[parts[~is_leaf]].T
    middles = (np.arange(_STAND_INS) + 0.5) / _STAND_INS
    is_seen[starts[:, None] + np.outer(stops - starts, middles).astype(np.int64)] = True
    return is_seen


def places_within(tree: Trees, clusters: np.ndarray) -> np.ndarray:
    """Whether each place lies in one of some clusters."""
    starts, stops = tree.ranges[clusters].T
    return coverage(starts, stops, len(tree.order)) > 0


def stand_ins(tree: Trees, is_seen: np.ndarray) -> np.ndarray:
    """For each place, a seen one from the smallest cluster around it that has any."""
    seen = np.flatnonzero(is_seen)
    first, last = np.searchsorted(seen, tree.ranges.T)
    parents = tree.parents()
    for level in tree.upward()[-2::-1]:
        unseen = level.start + np.flatnonzero(first[level.start : level.stop] == last[level.start : level.stop])
        first[unseen] = first[parents[unseen]]
        last[unseen] = last[parents[unseen]]
    leaves = np.flatnonzero(tree.first_child == 0)
    leaves = leaves[tree.ranges[leaves, 0].argsort()]
    sizes = tree.sizes()[leaves]
    following = np.cumsum(is_seen) - is_seen
    return seen[following.clip(first[leaves].repeat(sizes), last[leaves].repeat(sizes) - 1)]
