"""α A, and A + S for a sparse S within the near blocks, for the storage of an H²-matrix A. Nothing is truncated."""

import math

import numpy as np

from ..h import sums
from ..h.blocks import PADDING, require_room
from ..trees.clusters import Trees
from . import _couplings, nested
from .nested import Basis, Nested


def scaled(storage: Nested, tree: Trees, factor: float) -> Nested:
    """The bases of the leaves take the size of the factor, since couplings in single precision would round."""
    bases = []
    for basis in storage.bases():
        bases.append(Basis(basis.ranks, basis.data.copy()))
        for child, matrix in zip(tree.first_child.tolist(), nested.transfers(tree, bases[-1]), strict=True):
            if not child:
                matrix *= math.sqrt(abs(factor))
    couplings = -storage.couplings if factor < 0 else storage.couplings
    return Nested(sums.scaled(storage.near, factor), bases[0], bases[-1], storage.heights, couplings)


def plus_near(storage: Nested, tree: Trees, entries: sums.Entries) -> Nested:
    """The result shares the bases, and the couplings too unless S makes a symmetric matrix unsymmetric."""
    near = sums.plus(storage.near, tree, entries)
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
        require_room(size)
        return np.zeros(size + PADDING, storage.couplings.dtype)

    heights, couplings = _couplings.copy_or_transpose(table, is_mirrored, storage.heights, storage.couplings, room)
    return Nested(near, storage.rows, storage.rows, heights, couplings)
