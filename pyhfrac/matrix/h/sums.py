"""α L A R, A + S and A + B, for the blocks of H-matrices A and B, diagonal L and R, and a sparse S. All are exact.

A finite element matrix joins only neighbours, so its entries all fall into near blocks. An entry in a far block raises
the rank of that block.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..._support import checks
from ..trees.clusters import Trees
from . import _scaling, blocks
from .blocks import COL, FULL, OFFSET, RANK, ROW, ROWS, BlockFactors, Blocks

_ROUNDED_SYMMETRY = 1e-14  # of the largest entries in the two rows


class SparseEntries(NamedTuple):
    """Those of a sparse matrix, without repeats, at their places in cluster order."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    symmetric: bool  # If so, the list holds both triangles, and they agree exactly.


class Scaling(NamedTuple):
    """A ↦ α L A R, with the diagonals in cluster order."""

    factor: float
    left: np.ndarray
    right: np.ndarray

    @property
    def is_symmetric(self) -> bool:
        return np.array_equal(self.left, self.right)


def diagonal_of(S: Any, tree: Trees) -> np.ndarray | None:
    """The diagonal of a sparse matrix in cluster order, if it is real and finite, and S has no other entries."""
    listed = coo_array(S)
    if listed.dtype.kind == "c" or listed.data[listed.row != listed.col].any() or not np.isfinite(listed.data).all():
        return None
    return listed.astype(float).diagonal()[tree.order]


def entries_of(S: Any, tree: Trees) -> SparseEntries:
    """A matrix that is symmetric up to its rounding counts as symmetric."""
    size = len(tree.order)
    if S.shape != (size, size):
        raise ValueError(f"a sparse matrix of shape {S.shape} cannot be added to a matrix of shape {(size, size)}")
    matrix = csr_array(S)
    matrix = csr_array((checks.real_array("the sparse matrix", matrix.data), matrix.indices, matrix.indptr), S.shape)
    skew = coo_array(matrix - matrix.T)
    roots = np.sqrt(abs(matrix).max(axis=1).toarray().ravel())
    symmetric = bool((np.abs(skew.data) <= _ROUNDED_SYMMETRY * roots[skew.row] * roots[skew.col]).all())
    listed = coo_array(matrix / 2 + matrix.T / 2 if symmetric else matrix, copy=True)
    listed.sum_duplicates()
    listed.eliminate_zeros()
    places = tree.order.argsort()
    return SparseEntries(places[listed.row], places[listed.col], listed.data, symmetric)


def scaled(storage: Blocks, tree: Trees, scaling: Scaling) -> Blocks:
    """α L A R, in new storage."""
    if storage.symmetric and not scaling.is_symmetric:
        storage = _with_both_triangles(storage, tree)
        result = storage
    else:
        blocks.require_room_for_values(len(storage.data))
        result = storage._replace(data=np.zeros(len(storage.data)))
    _scaling.scale(storage.table, storage.data, *scaling, result.data)
    return result


def added(first: Blocks, second: Blocks, tree: Trees) -> Blocks:
    """A + B, in new storage. The rank of each far block is the sum of the two."""
    if first.symmetric != second.symmetric:
        first, second = (_with_both_triangles(each, tree) if each.symmetric else each for each in (first, second))
    aligned = second._replace(table=second.table[_find(second.table, first.table[:, [ROW, COL]], len(tree.order))])
    table = first.table.copy()
    table[:, RANK] = np.maximum(table[:, RANK] + aligned.table[:, RANK], FULL)
    result = Blocks(table, blocks.allocate(table), first.symmetric)
    for views, own, other in zip(result.factors(), first.factors(), aligned.factors(), strict=True):
        if len(views) == 1:
            np.add(own[0], other[0], out=views[0])
        else:
            for view, *parts in zip(views, own, other, strict=True):
                np.concatenate(parts, axis=1, out=view)
    return result


def plus(storage: Blocks, tree: Trees, entries: SparseEntries) -> Blocks:
    """A + S, in new storage. The table may lack the far blocks if S has no entry in them."""
    if storage.symmetric and not entries.symmetric:
        result = _with_both_triangles(storage, tree)
    else:
        blocks.require_room_for_values(len(storage.data))
        result = storage._replace(data=storage.data.copy())
    table = result.table
    corners, _ = locate(tree, entries)
    stored = np.flatnonzero(corners[:, 0] >= corners[:, 1]) if result.symmetric else np.arange(len(corners))
    owners = _find(table, corners[stored], len(tree.order))
    rows = entries.rows[stored] - table[owners, ROW]
    cols = entries.cols[stored] - table[owners, COL]
    values = entries.values[stored]

    is_near = table[owners, RANK] == FULL
    result.data[(table[owners, OFFSET] + rows + cols * table[owners, ROWS])[is_near]] += values[is_near]
    if is_near.all():
        return result
    factors = list(result.factors())
    far = np.flatnonzero(~is_near)
    far = far[owners[far].argsort()]
    for some in np.split(far, np.flatnonzero(np.diff(owners[far])) + 1):
        block = owners[some[0]]
        factors[block] = _widened(factors[block], rows[some], cols[some], values[some])
    return blocks.pack(table, factors, symmetric=result.symmetric)


def locate(tree: Trees, entries: SparseEntries) -> tuple[np.ndarray, np.ndarray]:
    """The first row and column of each entry's block, and whether that block is far."""
    count = len(tree.ranges)
    size = len(tree.order)
    # All entries between two leaves lie in one block, so only one of them descends the block tree.
    leaf_starts = np.arange(size) - tree.places_in_leaves()
    keys, inverse = np.unique(leaf_starts[entries.rows] * size + leaf_starts[entries.cols], return_inverse=True)
    places = np.column_stack(np.divmod(keys, size))
    far_keys = np.append(tree.far @ [count, 1], count**2)
    pairs = np.zeros(places.shape, np.int64)
    while True:
        is_far = far_keys[np.searchsorted(far_keys, pairs @ [count, 1])] == pairs @ [count, 1]
        is_split = ~is_far & tree.first_child[pairs].all(axis=1)
        if not is_split.any():
            return tree.ranges[pairs, 0][inverse], is_far[inverse]
        children = tree.first_child[pairs[is_split]]
        pairs[is_split] = children + (places[is_split] >= tree.ranges[children, 1])


def _with_both_triangles(storage: Blocks, tree: Trees) -> Blocks:
    """A copy of symmetric blocks, with the mirror image of each."""
    has_far = (storage.table[:, RANK] != FULL).any()
    table = (blocks.layout if has_far else blocks.near_layout)(tree, symmetric=False)
    sources = storage.table[_find(storage.table, np.sort(table[:, [ROW, COL]])[:, ::-1], len(tree.order))]
    table[:, RANK] = sources[:, RANK]
    data = blocks.allocate(table)
    columns = [table, sources[:, OFFSET], blocks.sizes(table)]
    for row, m, col, n, rank, offset, source, size in np.column_stack(columns).tolist():
        stored = storage.data[source : source + size]
        if row >= col:
            data[offset : offset + size] = stored
        elif rank == FULL:
            data[offset : offset + size].reshape(n, m)[:] = stored.reshape(m, n).T
        else:
            # The two factors change places.
            np.concatenate([stored[n * rank :], stored[: n * rank]], out=data[offset : offset + size])
    return Blocks(table, data, symmetric=False)


def _find(table: np.ndarray, corners: np.ndarray, size: int) -> np.ndarray:
    """The blocks of a table that have these first rows and columns."""
    keys = table[:, [ROW, COL]] @ [size, 1]
    order = keys.argsort()
    return order[np.searchsorted(keys[order], corners @ [size, 1])]


def _widened(block: BlockFactors, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> BlockFactors:
    """U Vᵀ plus some entries, by its singular value decomposition. Each row of entries adds one term."""
    U, V = block
    distinct, terms = np.unique(rows, return_inverse=True)
    left = np.zeros((len(U), len(distinct)))
    right = np.zeros((len(V), len(distinct)))
    left[rows, terms] = 1
    right[cols, terms] = values
    Q_left, R_left = np.linalg.qr(np.hstack([U, left]))
    Q_right, R_right = np.linalg.qr(np.hstack([V, right]))
    X, sigma, Yt = np.linalg.svd(R_left @ R_right.T, full_matrices=False)
    return Q_left @ X * sigma, Q_right @ Yt.T
