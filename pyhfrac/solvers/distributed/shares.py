"""Which rank keeps what of a symmetric H²-matrix.

The leaves, in cluster order, are cut into runs of equal work, one for each rank. A cluster belongs to the rank of its
first node, and is *shared* if it reaches into further runs; each cut passes through at most one cluster of a level.
A far block belongs to its row cluster, and a near block to its leaf.
"""

import numpy as np

from ...matrix.h2 import nested
from ...matrix.trees.clusters import Trees

# The times to assemble, in entries of a near block, from a profile in 2D. In 3D the blocks take longer.
_CLOSE_ENTRIES = 3000  # of one node, if they are computed with its blocks
_BASIS = 30_000
_COUPLING = 1800
_PIECES_PER_RANK = 32


class Shares:
    """`on_demand` marks the unknowns whose close entries are computed with their blocks, and not by `close.py`."""

    def __init__(self, tree: Trees, ranks: int, on_demand: np.ndarray) -> None:
        self.tree = tree
        self.parents = tree.parents()
        self._far = nested.far_pairs(tree, symmetric=True)
        self._near = tree.near[tree.near[:, 0] >= tree.near[:, 1]]
        # At least one cluster of a near block is a leaf.
        self._leaves = np.where(tree.first_child[self._near[:, 0]], self._near[:, 1], self._near[:, 0])

        self.cuts = self._balanced_cuts(ranks, on_demand)  # Rank r has the places from cuts[r] to cuts[r + 1].
        self.place_owners = np.repeat(np.arange(ranks, dtype=np.int32), np.diff(self.cuts))
        starts, stops = tree.ranges.T
        self.owners = self.place_owners[starts]
        self.shared = self.owners != self.place_owners[stops - 1]
        t, s = self._far.T
        self._is_crossing = self.shared[t] | self.shared[s] | (self.owners[t] != self.owners[s])

    def node_owners(self) -> np.ndarray:
        """The rank of each node, in the caller's order."""
        owners = np.empty_like(self.place_owners)
        owners[self.tree.order] = self.place_owners
        return owners

    def touched(self, rank: int) -> np.ndarray:
        """Whether each cluster has a node of that rank."""
        return np.diff(self.tree.ranges.clip(self.cuts[rank], self.cuts[rank + 1])).ravel() > 0

    def near(self, rank: int) -> np.ndarray:
        """The near blocks of a rank."""
        return self._near[self.owners[self._leaves] == rank]

    def inner_pairs(self, rank: int) -> np.ndarray:
        """The far blocks between clusters that lie within the run of a rank."""
        return self._far[~self._is_crossing & (self.owners[self._far[:, 0]] == rank)]

    def crossing_pairs(self) -> np.ndarray:
        """All other far blocks, of any rank."""
        return self._far[self._is_crossing]

    def _balanced_cuts(self, ranks: int, on_demand: np.ndarray) -> np.ndarray:
        starts = self.tree.ranges[:, 0]
        sizes = self.tree.sizes()
        is_leaf = self.tree.first_child == 0
        couplings = np.bincount(self._far[:, 0], minlength=len(sizes))
        near_entries = np.bincount(self._leaves, sizes[self._near].prod(axis=1), len(sizes))
        close_rows = np.diff(np.append(0, np.cumsum(on_demand[self.tree.order]))[self.tree.ranges]).ravel()
        work = _BASIS + _CLOSE_ENTRIES * close_rows * is_leaf + _COUPLING * couplings + near_entries

        # The cuts fall between small clusters, so that few clusters are shared, and those are far from their partners.
        is_small = is_leaf | (sizes * ranks * _PIECES_PER_RANK <= sizes[0])
        is_piece = is_small & ((self.parents < 0) | ~is_small[self.parents])
        # The work of a cluster counts for its first piece, which goes to the rank that has the middle of its work.
        piece_starts = np.sort(starts[is_piece])
        by_piece = np.bincount(np.searchsorted(piece_starts, starts, side="right") - 1, work)
        middles = np.cumsum(by_piece) - by_piece / 2
        return np.append(piece_starts, sizes[0])[np.searchsorted(middles, np.linspace(0, by_piece.sum(), ranks + 1))]
