"""The multicharge Barnes-Hut method of Mikhalev and Oseledets, as h2tools implements it, on our partition."""

import importlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from ... import _runtime
from .. import compression, norms, trees
from .._source import Source, checked
from ..compressed import CompressedMatrix
from ..partition import Partition
from ..trees import Entries, Trees
from . import maxvol, nested
from .nested import Nested, Staircases

Matrix = TypeVar("Matrix", bound=CompressedMatrix)

_ATTEMPTS = 3
_FIRST_SAMPLE = 8  # of each cluster; without it, a cluster with no far block of its own can stay without a basis
_ROWS_CHECKED = 64
_IMPORTING, _SEEDING = threading.Lock(), threading.RLock()


def approximate(
    entries: Entries, partition: Partition, tol: float, symmetric: bool, wrap: Callable[[Nested], Matrix]
) -> Matrix:
    """h2tools's tolerance is relative to each cluster's far field, and bounds nothing. So the error is estimated from
    sampled rows, and the method runs again, with a finer tolerance and one more sweep, if that misses `tol`."""
    trees.require_h2tools("method='mcbh'")
    from h2tools import ClusterTree, Problem

    tree, order = partition._tree, partition._tree.order

    def callback(row_data: _Replay, rows: np.ndarray, col_data: _Replay, cols: np.ndarray) -> np.ndarray:
        return checked(entries, order[rows], order[cols])

    clusters = ClusterTree(_Replay(tree), np.diff(tree.ranges[tree.first_child == 0]).max())
    problem, tau = Problem(callback, clusters, clusters, symmetric), tol
    with _runtime.serial_blas:
        near = compression.near_blocks(Source(entries), partition, symmetric, False)
        for sweeps in range(1, _ATTEMPTS + 1):
            with _seeded():
                theirs = _method()(problem, tau, iters=sweeps, onfly=True, random_init=_FIRST_SAMPLE * sweeps)
            result = wrap(Nested(near, *_far_field(theirs, tree, symmetric)))
            error, norm = _sampled_error(entries, result), norms.lower_bound(result)
            if error <= tol * norm:
                return result
            tau *= max(1e-3, 0.2 * tol * norm / error) if norm else 1e-3
    message = f"mcbh may miss tol = {tol:g}: sampled rows show an error of about {error:.1e}, for a norm of {norm:.1e}"
    warnings.warn(f"{message}; try method='cross'", RuntimeWarning, stacklevel=3)
    return result


@contextmanager
def _seeded() -> Iterator[None]:
    """h2tools draws from NumPy's global generator, which is left as it was."""
    with _SEEDING:
        before = np.random.get_bit_generator()
        np.random.set_bit_generator(np.random.PCG64(0))
        try:
            yield
        finally:
            np.random.set_bit_generator(before)


@cache
def _method() -> Callable[..., Any]:
    """h2tools imports maxvolpy, which does not build with NumPy 2. If it is missing, `maxvol.py` stands in for as long
    as the import takes."""
    stand_ins = {"maxvolpy": ModuleType("maxvolpy"), "maxvolpy.maxvol": maxvol}
    with _IMPORTING:
        before = {name: sys.modules[name] for name in stand_ins if name in sys.modules}
        try:
            importlib.import_module("maxvolpy.maxvol")
            stand_ins = {}
        except ImportError:
            sys.modules.update(stand_ins)
        try:
            return importlib.import_module("h2tools.mcbh").mcbh
        finally:
            for name in stand_ins:
                del sys.modules[name]
            sys.modules.update(before)


class _Replay:
    """The `data` from which h2tools rebuilds a given pair of trees. Its indices are places in cluster order."""

    def __init__(self, tree: Trees) -> None:
        self._tree, self._far = tree, set(map(tuple, tree.far.tolist()))
        self._numbers = {(start, stop - start): t for t, (start, stop) in enumerate(tree.ranges.tolist())}

    def __len__(self) -> int:
        return len(self._tree.order)

    def compute_aux(self, index: np.ndarray) -> int:
        return self._numbers[int(index[0]), len(index)]

    def check_far(self, t: int, s: int) -> bool:
        return (t, s) in self._far

    def divide(self, index: np.ndarray) -> tuple[np.ndarray, list[int]]:
        start, stop = self._tree.ranges[self._tree.first_child[self.compute_aux(index)]].tolist()
        return np.arange(len(index)), [0, stop - start, len(index)]


def _far_field(theirs: Any, tree: Trees, symmetric: bool) -> tuple[nested.Basis, nested.Basis, np.ndarray, np.ndarray]:
    """Their transfer matrices are ours. A coupling is the submatrix of the two clusters' chosen rows and columns."""
    bases = [
        nested.pack_basis([np.empty((0, 0)) if E is None else E for E in side])
        for side in (theirs.row_transfer, theirs.col_transfer)[: 2 - symmetric]
    ]
    pairs, staircases = nested.far_pairs(tree, symmetric), Staircases(1)
    for row in np.split(pairs, nested.row_groups(pairs)[1:-1]) if len(pairs) else []:
        cols = np.concatenate([theirs.col_basis[s] for s in row[:, 1]])
        values = theirs.func(theirs.row_basis[row[0, 0]], cols).ravel("F")
        staircases.append(nested.whole_table(bases[0].ranks, bases[-1].ranks, row)[0], values, 0.0)
    return bases[0], bases[-1], *staircases.close()


def _sampled_error(entries: Entries, matrix: CompressedMatrix) -> float:
    """An estimate of the error's Frobenius norm, which bounds its spectral norm, from rows spread over the clusters."""
    size = matrix.shape[0]
    rows = matrix.partition._tree.order[np.unique(np.linspace(0, size - 1, _ROWS_CHECKED).astype(int))]
    error = checked(entries, rows, np.arange(size)).T - matrix.T @ (np.arange(size)[:, None] == rows)
    return float(np.hypot.reduce(error.ravel()) * np.sqrt(size / len(rows)))
