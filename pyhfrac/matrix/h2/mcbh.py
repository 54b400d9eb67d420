"""The multicharge Barnes-Hut method of Mikhalev and Oseledets (2016), as h2tools implements it, on our partition."""

import importlib
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._support import checks, runtime
from .. import norms
from .._source import Source, checked
from ..h import compression
from ..h.compressed import CompressedMatrix
from ..trees import toolkit
from ..trees.clusters import Entries, Trees
from ..trees.partition import Partition
from . import maxvol, nested
from .nested import Basis, Nested, Staircases

Matrix = TypeVar("Matrix", bound=CompressedMatrix)

_MOST_SWEEPS = 10
_FIRST_SAMPLE = 24  # nodes of each cluster, from which the first sweep starts
_FLOOR = 1e-4  # of the near entries: a far field that is weaker is resolved no finer, or it would be to its noise
_STALLED = 3  # A sweep that lessens the error by a smaller factor has stalled.
_AIM = 0.5  # of the tolerance, for the sweep after one that has stalled
_TIGHTENING = (0.03, 0.3)  # the range of the factor by which h2tools's tolerance is then made finer
_ROWS_CHECKED = 64


class _Side(NamedTuple):
    """What h2tools has found for the rows, or for the columns. A cluster without a far field has None."""

    chosen: list[Any]  # the rows or columns of each cluster
    transfers: list[Any]


def approximate(
    entries: Entries, partition: Partition, tol: float, wrap: Callable[[Nested], Matrix], *, symmetric: bool
) -> Matrix:
    """The matrix to `tol`, which `wrap` makes from its storage.

    h2tools's tolerance τ is relative to each cluster's far field, and bounds nothing. So the error is estimated from
    sampled rows, and sweeps go on until that meets `tol`. When they stall, τ is made finer.
    """
    toolkit.require_h2tools("method='mcbh'")
    h2tools = toolkit.load()
    tree = partition.trees

    def callback(row_data: _Replay, rows: np.ndarray, col_data: _Replay, cols: np.ndarray) -> np.ndarray:
        return checked(entries, tree.order[rows], tree.order[cols])

    clusters = h2tools.ClusterTree(_Replay(tree), tree.sizes()[tree.first_child == 0].max())
    problem = h2tools.Problem(callback, clusters, clusters, symmetric=symmetric)
    first = [np.unique(np.linspace(start, stop - 1, _FIRST_SAMPLE).astype(np.uint64)) for start, stop in tree.ranges]
    sides = [_Side(first, []), _Side(first, [])]
    tau = tol
    error = np.inf
    with runtime.serial_blas():
        near = compression.near_blocks(Source(entries), partition, symmetric=symmetric)
        for _ in range(_MOST_SWEEPS):
            sides = _sweep(problem, sides, tau, _FLOOR * tau * near.largest_near_entry())
            result = wrap(Nested(near, *_far_field(problem, sides, tree)))
            previous_error = error
            error = _sampled_error(entries, result)
            norm = norms.lower_bound(result)
            if error <= tol * norm:
                return result
            if error > previous_error / _STALLED:
                tau *= np.clip(_AIM * tol * norm / error, *_TIGHTENING)
    checks.warn_of_accuracy(
        f"mcbh may miss tol = {tol:g}: sampled rows show an error of about {error:.1e}, for a norm of {norm:.1e}; "
        "try method='cross'"
    )
    return result


def _sweep(problem: Any, sides: list[_Side], tau: float, alpha: float) -> list[_Side]:
    """Goes down the tree to choose a few columns of each far field, and up again to choose the bases.

    h2tools's own driver, `mcbh`, is not used, but only its two steps. In 1.1.1 it visits children before parents on the
    way down, so a cluster never sees its grandparent's far field, and on a graded mesh can be left with no basis at
    all.
    """
    steps = _steps()
    timings = [0.0, 0, 0, 0.0]
    rows: list[np.ndarray | None] = [None] * len(sides[0].chosen)
    cols = rows if problem.symmetric else rows.copy()
    known = (problem, sides[0].chosen, sides[1].chosen, rows, cols, problem.func, timings, maxvol.TOL)
    far_fields = {"row": rows} if problem.symmetric else {"row": rows, "col": cols}
    for name, fields in far_fields.items():
        for t in np.flatnonzero(np.logical_not(problem.row_notransition)):
            fields[t] = steps._downward_node((name, t), *known)  # noqa: SLF001
    result = steps._upward_sequential(problem, tau, alpha, rows, cols, timings)  # noqa: SLF001
    return [_Side(*result[1:3]), _Side(*result[4:6])]


@cache
def _steps() -> ModuleType:
    """h2tools's module. It imports maxvolpy, which does not build with NumPy 2, and for which `maxvol.py` stands in."""
    try:
        importlib.import_module("maxvolpy.maxvol")
    except ImportError:
        return toolkit.load("h2tools.mcbh", {"maxvolpy": ModuleType("maxvolpy"), "maxvolpy.maxvol": maxvol})
    return toolkit.load("h2tools.mcbh")


class _Replay:
    """The `data` from which h2tools rebuilds a given pair of trees. Its indices are places in cluster order."""

    def __init__(self, tree: Trees) -> None:
        self._tree = tree
        self._far = set(map(tuple, tree.far.tolist()))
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


def _far_field(problem: Any, sides: list[_Side], tree: Trees) -> tuple[Basis, Basis, np.ndarray, np.ndarray]:
    """The bases and the couplings. A coupling is the submatrix of the two clusters' chosen rows and columns."""
    row_basis = _basis(sides[0])
    col_basis = row_basis if problem.symmetric else _basis(sides[1])
    pairs = nested.far_pairs(tree, symmetric=problem.symmetric)
    staircases = Staircases(threads=1)
    for start, stop in pairwise(nested.row_groups(pairs)):
        row = pairs[start:stop]
        cols = np.concatenate([sides[1].chosen[s] for s in row[:, 1]])
        values = problem.func(sides[0].chosen[row[0, 0]], cols).ravel("F")
        table, _ = nested.whole_table(row_basis.ranks, col_basis.ranks, row)
        staircases.append(table, values, 0.0)
    heights, couplings = staircases.close()
    return row_basis, col_basis, heights, couplings


def _basis(side: _Side) -> Basis:
    """h2tools's transfer matrices have the same meaning as ours."""
    return nested.pack_basis([np.empty((0, 0)) if E is None else E for E in side.transfers])


def _sampled_error(entries: Entries, matrix: CompressedMatrix) -> float:
    """An estimate of the error's Frobenius norm, which bounds its spectral norm, from rows spread over the clusters."""
    size = matrix.shape[0]
    places = np.unique(np.linspace(0, size - 1, _ROWS_CHECKED).astype(int))
    rows = matrix.partition.trees.order[places]
    error = checked(entries, rows, np.arange(size)).T - matrix.T @ (np.arange(size)[:, None] == rows)
    return float(np.hypot.reduce(error.ravel()) * np.sqrt(size / len(rows)))
