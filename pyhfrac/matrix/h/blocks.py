"""The storage of an H-matrix: one table of blocks and one flat array, both in cluster order.

A row of the table has a block's first row, its rows, its first column, its columns, its rank, and its offset in the
array.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._support import memory
from ..trees.clusters import Trees

ROW, ROWS, COL, COLS, RANK, OFFSET = range(6)
FULL = -1  # the rank of a near block
PADDING = 4  # values after the last block, since the product reads whole vectors

BlockFactors = tuple[np.ndarray, ...]  # (block,) or (U, V)

# A smooth kernel seldom needs a higher rank than the first number, plus the second for each digit of the tolerance.
_USUAL_RANK = 4
_USUAL_RANK_PER_DIGIT = 2
_BLOCK_OVERHEAD = 32  # the time that a product takes to start on a block, in values


class Blocks(NamedTuple):
    """A near block is stored by columns. A far block U Vᵀ is U, then V, by columns of falling weight.

    Near blocks come first, in the table and in `data`. If `symmetric`, only the blocks on and below the diagonal
    are stored.
    """

    table: np.ndarray
    data: np.ndarray
    symmetric: bool

    def factors(self) -> Iterator[BlockFactors]:
        """Views of each block."""
        for _, m, _, n, rank, offset in self.table.tolist():
            if rank == FULL:
                yield (self.data[offset : offset + m * n].reshape(n, m).T,)
            else:
                U = self.data[offset : offset + m * rank]
                V = self.data[offset + m * rank : offset + (m + n) * rank]
                yield U.reshape(rank, m).T, V.reshape(rank, n).T

    def truncated(self, rank: int) -> "Blocks":
        """A copy with the first `rank` terms of each far block."""
        kept = [block if len(block) == 1 else (block[0][:, :rank], block[1][:, :rank]) for block in self.factors()]
        return pack(self.table, kept, symmetric=self.symmetric)

    def diagonal(self) -> np.ndarray:
        leaves = self.table[self.table[:, ROW] == self.table[:, COL]]
        sizes = leaves[:, ROWS]
        place_in_leaf = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return self.data[np.repeat(leaves[:, OFFSET], sizes) + place_in_leaf * np.repeat(sizes + 1, sizes)]

    def near(self) -> "Blocks":
        """A view of the near blocks alone, whose padding is what follows them."""
        table = self.table[self.table[:, RANK] == FULL]
        start = table[0, OFFSET]
        size = place(table)
        return Blocks(table, self.data[start : start + size + PADDING], self.symmetric)

    def largest_near_entry(self) -> float:
        values = self.near().data[:-PADDING]
        return float(max(values.max(), -values.min()))

    def may_be_definite(self) -> bool:
        """Whether the matrix is symmetric, and has a positive diagonal."""
        return self.symmetric and bool(self.diagonal().min() > 0)

    def equilibration(self) -> np.ndarray:
        """Weights w such that the near entries of wᵢ Aᵢⱼ wⱼ are at most about 1."""
        diagonal = self.diagonal()
        if self.may_be_definite():
            return diagonal**-0.5
        return np.full(len(diagonal), self.largest_near_entry() or 1.0) ** -0.5


def near_layout(tree: Trees, pairs: np.ndarray | None = None, *, symmetric: bool) -> np.ndarray:
    """The table of all near blocks, or of those of some pairs of clusters."""
    table = _table(tree, tree.near if pairs is None else pairs, FULL, symmetric=symmetric)
    place(table)
    return table


def layout(tree: Trees, *, symmetric: bool) -> np.ndarray:
    """The table of all blocks, near ones first, with far ranks of zero."""
    table = np.concatenate([near_layout(tree, symmetric=symmetric), _table(tree, tree.far, 0, symmetric=symmetric)])
    place(table)
    return table


def stored_pairs(tree: Trees, pairs: np.ndarray, *, symmetric: bool) -> np.ndarray:
    """The places among some pairs of clusters of those that a table lists, in its order."""
    extents = tree.extents(pairs)
    # The diagonal block leads the blocks of its row cluster.
    order = np.lexsort([extents[:, ROW] != extents[:, COL], extents[:, ROWS], extents[:, ROW]])
    return order[extents[order, ROW] >= extents[order, COL]] if symmetric else order


def _table(tree: Trees, pairs: np.ndarray, rank: int, *, symmetric: bool) -> np.ndarray:
    extents = tree.extents(pairs[stored_pairs(tree, pairs, symmetric=symmetric)])
    return np.column_stack([extents, np.full((len(extents), 2), [rank, 0])])


def sizes(table: np.ndarray) -> np.ndarray:
    """The number of values in each block."""
    m = table[:, ROWS]
    n = table[:, COLS]
    return np.where(table[:, RANK] == FULL, m * n, (m + n) * table[:, RANK])


def expected_far_size(table: np.ndarray, tol: float, rank: int) -> int:
    """The number of values in the far blocks: a bound if `tol` is 0, or else a guess that is seldom too low."""
    extents = table[table[:, RANK] != FULL][:, [ROWS, COLS]]
    if tol > 0:
        rank = min(rank, _USUAL_RANK - int(_USUAL_RANK_PER_DIGIT * np.log10(min(tol, 1))))
    return int((extents.sum(axis=1) * np.minimum(extents.min(axis=1), rank)).sum())


def place(table: np.ndarray, start: int = 0) -> int:
    """Sets the offsets so that the blocks follow one another from `start`, and returns where they end."""
    size = sizes(table)
    table[:, OFFSET] = start + np.cumsum(size) - size
    return start + int(size.sum())


def allocate(table: np.ndarray) -> np.ndarray:
    """Sets the offsets of blocks whose ranks are known, and returns an array for them."""
    return Storage(place(table), expected=0).close()


def pack(table: np.ndarray, factors: Sequence[BlockFactors], *, symmetric: bool) -> Blocks:
    """Copies the factors of each block of the table into one array."""
    table = table.copy()
    table[:, RANK] = [FULL if len(block) == 1 else block[0].shape[1] for block in factors]
    blocks = Blocks(table, allocate(table), symmetric)
    for views, block in zip(blocks.factors(), factors, strict=True):
        for view, factor in zip(views, block, strict=True):
            view[:] = factor
    return blocks


def require_room_for_values(values: float) -> None:
    memory.require(8 * values, "a compressed matrix", "use a looser tol, a smaller leaf_size or a coarser mesh")


def _room(needed: int, wanted: int, dtype: np.dtype) -> np.ndarray:
    require_room_for_values(needed * dtype.itemsize / 8)
    return np.empty(max(needed, memory.affordable(dtype.itemsize * wanted) // dtype.itemsize) + PADDING, dtype)


class Storage:
    """A flat array for blocks whose ranks are not known yet. Room that is never written costs no memory."""

    def __init__(self, used: int, expected: int, dtype: type = float) -> None:
        self.used = used
        self.data = _room(used, used + expected, np.dtype(dtype))

    def extend(self, table: np.ndarray) -> np.ndarray:
        """Places the table's blocks after all others, and returns the array."""
        end = place(table, self.used)
        self.reserve(end - self.used)
        self.used = end
        return self.data

    def reserve(self, count: int) -> None:
        """Makes room for so many values after those that are used. The array may move."""
        end = self.used + count
        if end + PADDING > len(self.data):
            larger = _room(end, 2 * end, self.data.dtype)
            larger[: self.used] = self.data[: self.used]
            self.data = larger

    def close(self) -> np.ndarray:
        """Gives back the spare room. No view of the array may be in use, since it can move."""
        self.data.resize(self.used + PADDING, refcheck=False)
        self.data[self.used :] = 0
        return self.data


class Workload:
    """Cuts a list of blocks into runs of equal work."""

    def __init__(self, sizes: np.ndarray) -> None:
        self._done = np.concatenate([[0], np.cumsum(sizes + _BLOCK_OVERHEAD)])

    def runs(self, threads: int) -> np.ndarray:
        """The bounds of one run for each thread."""
        return np.searchsorted(self._done, np.arange(threads + 1) * int(self._done[-1]) // threads)
