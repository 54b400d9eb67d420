"""α L A R for diagonal L and R, and A + S for a sparse S within the near blocks, for an H²-matrix A. Both are exact."""

import math

import numpy as np

from ..h import sums
from ..h.blocks import PADDING, Blocks, require_room_for_values
from ..trees.clusters import Trees
from . import _couplings, nested
from .nested import Basis, Nested


def scaled(storage: Nested, tree: Trees, scaling: sums.Scaling) -> Nested:
    """The bases of the leaves take the size of the factor too, since couplings in single precision would round."""
    result = _with_near(storage, tree, sums.scaled(storage.near, tree, scaling))
    bases = []
    for basis, weights in zip(result.bases(), (scaling.left, scaling.right), strict=False):
        bases.append(Basis(basis.ranks, basis.data.copy()))
        for t, matrix in enumerate(nested.transfers(tree, bases[-1])):
            if not tree.first_child[t]:
                matrix *= math.sqrt(abs(scaling.factor)) * weights[tree.places(t), None]
    couplings = -result.couplings if scaling.factor < 0 else result.couplings
    return Nested(result.near, bases[0], bases[-1], result.heights, couplings)


def plus_near(storage: Nested, tree: Trees, entries: sums.SparseEntries) -> Nested:
    return _with_near(storage, tree, sums.plus(storage.near, tree, entries))


def _with_near(storage: Nested, tree: Trees, near: Blocks) -> Nested:
    """The result shares the bases, and the couplings too unless the new near blocks make the matrix unsymmetric."""
    if near.symmetric == storage.near.symmetric:
        return storage._replace(near=near)
    count = len(tree.ranges)
    stored_keys = nested.far_pairs(tree, symmetric=True) @ [count, 1]
    pairs = nested.far_pairs(tree, symmetric=False)
    order = stored_keys.argsort()
    sources = order[np.searchsorted(stored_keys[order], np.sort(pairs, axis=1) @ [1, count])]
    table = nested.coupling_table(tree, storage)[sources]
    is_mirrored = (pairs[:, 0] < pairs[:, 1]).view(np.uint8)

    def room(size: int) -> np.ndarray:
        require_room_for_values(size)
        return np.zeros(size + PADDING, storage.couplings.dtype)

    heights, couplings = _couplings.copy_or_transpose(table, is_mirrored, storage.heights, storage.couplings, room)
    return Nested(near, storage.rows, storage.rows, heights, couplings)
