"""y = A x for an H²-matrix that is spread over the ranks, by the serial kernels.

A rank's extended vector holds the places that its blocks touch, and no others. The way up the tree is linear, so each
rank takes its own nodes all the way, and the partial coefficients of a shared cluster are summed at its owner. Then
each rank fetches the values and coefficients that its blocks read. The way back is the transpose.
"""

import numpy as np

from ..._support import runtime
from ...matrix.h import blocks
from ...matrix.h.blocks import COL, COLS, ROW, ROWS
from ...matrix.h2 import nested
from ...matrix.h2._product import Product
from ...matrix.operators import Operator
from ...matrix.trees.clusters import coverage
from .assembly import Piece
from .halo import Halo
from .ranks import Ranks
from .shares import Shares


class H2Rows(Operator):
    """Takes and gives this rank's rows of a vector. All ranks must multiply together."""

    def __init__(self, team: Ranks, shares: Shares, piece: Piece) -> None:
        tree = shares.tree
        first, stop = shares.cuts[team.rank : team.rank + 2]
        super().__init__(stop - first)

        # These tables refer to the extended vector of the whole matrix.
        all_transfers = nested.transfer_table(tree, piece.ranks)
        near = piece.near.table.copy()
        far = nested.locate_couplings(all_transfers, all_transfers, piece.pairs, piece.heights, piece.couplings)
        transfers = all_transfers[piece.clusters]
        blocks.place(transfers)
        transfers = transfers[piece.clusters.argsort()]

        # The places that this rank keeps are numbered anew.
        owners = np.append(shares.place_owners, shares.owners.repeat(piece.ranks))
        is_read = _covered(len(owners), np.vstack([near, far]))
        is_partial = np.append(np.zeros(len(tree.order), bool), shares.touched(team.rank).repeat(piece.ranks))
        kept = np.flatnonzero(is_read | _covered(len(owners), transfers) | (owners == team.rank))
        self._ghosts = Halo(team, "block ends", kept, owners[kept], is_read[kept])
        self._shared = Halo(team, "shared clusters", kept, owners[kept], is_partial[kept])
        for table in near, transfers, far:
            table[:, [ROW, COL]] = np.searchsorted(kept, table[:, [ROW, COL]])

        basis = (transfers, piece.bases)
        self._product = Product(
            order=tree.order[first:stop].argsort().argsort(),
            levels=np.searchsorted(np.sort(piece.clusters), tree.levels()),
            near=piece.near._replace(table=near),
            sides=[basis, basis],
            far=far,
            heights=piece.heights,
            far_data=piece.couplings,
            place=(int(np.searchsorted(kept, first)), len(kept)),
        )
        self._workloads = nested.workloads(near, far, piece.couplings)
        held = (near, piece.near.data, far, piece.heights, piece.couplings, transfers, piece.bases)
        self.nbytes = sum(array.nbytes for array in held)

    def _multiply(self, X: np.ndarray, *, transposed: bool) -> np.ndarray:
        """The exchanges carry one vector at a time. A is symmetric, so `transposed` makes no difference."""
        Y = np.empty(X.shape)
        near, far = (workload.runs(runtime.threads()) for workload in self._workloads)
        for k in range(X.shape[1]):
            x = X[:, k : k + 1]
            y = Y[:, k : k + 1]
            self._product.multiply(near, far, x, y, transposed=False, at_top=self._share, after_blocks=self._collect)
        return Y

    def _share(self, x: np.ndarray) -> None:
        self._shared.add_back(x)
        self._ghosts.fetch(x)

    def _collect(self, y: np.ndarray) -> None:
        self._ghosts.add_back(y)
        self._shared.fetch(y)


def _covered(length: int, table: np.ndarray) -> np.ndarray:
    """Whether each place is a row or a column of some block."""
    starts = table[:, [ROW, COL]].ravel()
    return coverage(starts, starts + table[:, [ROWS, COLS]].ravel(), length) > 0
