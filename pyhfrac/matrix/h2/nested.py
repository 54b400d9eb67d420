"""The storage of an H²-matrix, in cluster order.

The far block of clusters t and s is V_t S_ts W_sᵀ. A leaf stores its basis V_t. Any other cluster stores a transfer
matrix E_t, and has V_t = diag(V_t₁, V_t₂) E_t for its children t₁, t₂. Columns of a basis fall in weight, so the lower
right corner of a coupling matrix S_ts is negligible, and only a staircase of it is stored.

A product works on an extended vector: the N values, then the coefficients of each cluster. Everything is stored by
columns, from the last cluster to the first, which is the order in which it is built.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._support import _machine, memory
from ..h.blocks import COL, COLS, FULL, OFFSET, PADDING, ROWS, Blocks, Workload, place, require_room_for_values, sizes
from ..trees.clusters import Trees
from . import _couplings

_VALUES_PER_CHECK = 1 << 24  # of the free memory, as an array grows


class Basis(NamedTuple):
    """The bases of the leaves and the transfer matrices, in one array."""

    ranks: np.ndarray
    data: np.ndarray


class Nested(NamedTuple):
    """If `near.symmetric`, then `cols` is `rows`, and only the couplings below the diagonal are stored."""

    near: Blocks
    rows: Basis
    cols: Basis
    heights: np.ndarray  # of each strip of a coupling matrix's columns
    couplings: np.ndarray  # in single precision, if the tolerance allows it for all

    def bases(self) -> list[Basis]:
        """The row basis, and the column basis if that is another."""
        return [self.rows] if self.near.symmetric else [self.rows, self.cols]


def transfer_table(tree: Trees, ranks: np.ndarray) -> np.ndarray:
    """Row t is V_t or E_t, as a block of the matrix that takes an extended vector one step toward the leaves."""
    slots = len(tree.order) + np.cumsum(ranks) - ranks
    child = tree.first_child
    is_split = child > 0
    first_row = np.where(is_split, slots[child], tree.ranges[:, 0])
    rows = np.where(is_split, ranks[child] + ranks[child + is_split], tree.sizes())
    table = np.column_stack([first_row, rows, slots, ranks, np.full((len(ranks), 2), FULL)])
    place(table[::-1])
    return table


def transfers(tree: Trees, basis: Basis) -> list[np.ndarray]:
    """Views of V_t or E_t, for each cluster."""
    extents = transfer_table(tree, basis.ranks)[:, [ROWS, COLS, OFFSET]].tolist()
    return [basis.data[offset : offset + m * k].reshape(k, m).T for m, k, offset in extents]


def pack_basis(matrices: list[np.ndarray]) -> Basis:
    """The reverse of `transfers`."""
    data = np.concatenate([matrix.ravel("F") for matrix in matrices[::-1]])
    return Basis(np.array([matrix.shape[1] for matrix in matrices]), data)


def far_pairs(tree: Trees, *, symmetric: bool) -> np.ndarray:
    """The pairs of clusters whose couplings are stored, in the order of storage."""
    pairs = tree.far[tree.far[:, 0] > tree.far[:, 1]] if symmetric else tree.far
    return np.ascontiguousarray(pairs[::-1])


def row_groups(pairs: np.ndarray) -> np.ndarray:
    """The bounds of the runs of pairs that share their row cluster."""
    return np.flatnonzero(np.diff(pairs[:, 0], prepend=-1, append=-1))


def upward(tree: Trees, pairs: np.ndarray) -> Iterator[tuple[range, slice]]:
    """The clusters of each level, from the deepest, and their part of `pairs`. A far pair lies within one level."""
    return zip(tree.upward(), tree.by_level(pairs[:, 0]), strict=True)


def coupling_table(tree: Trees, nested: Nested) -> np.ndarray:
    """Each coupling as a block of a matrix on extended vectors, with its first strip in the place of a rank."""
    rows = transfer_table(tree, nested.rows.ranks)
    cols = transfer_table(tree, nested.cols.ranks)
    pairs = far_pairs(tree, symmetric=nested.near.symmetric)
    return locate_couplings(rows, cols, pairs, nested.heights, nested.couplings)


def locate_couplings(
    rows: np.ndarray, cols: np.ndarray, pairs: np.ndarray, heights: np.ndarray, couplings: np.ndarray
) -> np.ndarray:
    """The table of `coupling_table` for some pairs, given the transfer tables of both sides."""
    t, s = pairs.T
    table = np.column_stack([rows[t, COL : COLS + 1], cols[s, COL : COLS + 1], np.zeros((len(t), 2), np.int64)])
    _couplings.locate(table, heights, len(couplings) - PADDING)
    return table


def workloads(near: np.ndarray, far: np.ndarray, couplings: np.ndarray) -> tuple[Workload, Workload]:
    """The workloads of the table of near blocks, and of the table of couplings."""
    return Workload(sizes(near)), Workload(np.diff(far[:, OFFSET], append=len(couplings)))


def whole_table(row_ranks: np.ndarray, col_ranks: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, int]:
    """A table for the untrimmed couplings of `pairs`, with clusters as its rows and columns, and their total size."""
    t, s = pairs.T
    table = np.column_stack([t, row_ranks[t], s, col_ranks[s], np.full((len(t), 2), FULL)])
    return table, place(table)


class GrowingArray:
    """A flat array that is collected in pieces, since a copy as it grows would double the peak memory."""

    def __init__(self, dtype: type = float) -> None:
        self.dtype = dtype  # of the next pieces, and of the result
        self.size = 0
        self._pieces: list[np.ndarray] = []

    def extend(self, count: int) -> np.ndarray:
        """Room for `count` new values, which are unset."""
        if (self.size + count) // _VALUES_PER_CHECK > self.size // _VALUES_PER_CHECK:
            what = f"going on from {memory.amount(sum(piece.nbytes for piece in self._pieces))} of an H²-matrix"
            memory.require(8 * (count + 2 * _VALUES_PER_CHECK), what, "use a looser tol or a coarser mesh")
        self._pieces.append(np.empty(count, self.dtype))
        self.size += count
        return self._pieces[-1]

    def close(self) -> np.ndarray:
        """Moves the values to one array, piece by piece, so that they are never held twice."""
        whole: np.ndarray = np.empty(self.size, self.dtype)
        while self._pieces:
            stop = self.size
            self.size -= len(self._pieces[-1])
            whole[self.size : stop] = self._pieces.pop()
            if self.size // _VALUES_PER_CHECK < stop // _VALUES_PER_CHECK:
                _machine.release_freed_memory()
        return whole


class Staircases:
    """Collects couplings, each without its negligible corner."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._heights = GrowingArray(np.int32)
        self._values = GrowingArray(np.float32)

    def append(self, whole: np.ndarray, values: np.ndarray, thresholds: np.ndarray | float) -> None:
        """`whole` comes from `whole_table`. The thresholds bound the Frobenius norm of each block's error."""
        strips = (whole[:, COLS] + _couplings.STRIP_WIDTH - 1) // _couplings.STRIP_WIDTH
        heights = self._heights.extend(int(strips.sum()))
        heights[:] = 0
        _couplings.trim(whole, values, np.broadcast_to(thresholds, len(whole)), heights, self._room, self._threads)

    def _room(self, count: int, *, single: bool) -> np.ndarray:
        """Room for more values. The first that need double precision turn all into doubles."""
        if not single and self._values.dtype is not float:
            require_room_for_values(self._values.size)
            self._values.dtype = float
        return self._values.extend(count)

    def close(self) -> tuple[np.ndarray, np.ndarray]:
        """The heights and the values."""
        self._values.extend(PADDING)[:] = 0
        return self._heights.close(), self._values.close()


def lift(explicit: np.ndarray, tree: Trees, ranks: np.ndarray, t: int, transfer: np.ndarray) -> None:
    """Overwrites the bases of t's children, which are their rows of `explicit`, with V_t."""
    child = tree.first_child[t]
    rank = transfer.shape[1]
    if not child:
        explicit[tree.places(t), :rank] = transfer
        return
    for c, part in (child, transfer[: ranks[child]]), (child + 1, transfer[ranks[child] :]):
        rows = explicit[tree.places(c)]
        rows[:, :rank] = rows[:, : len(part)] @ part
