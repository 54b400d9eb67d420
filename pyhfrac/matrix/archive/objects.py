"""`save` and `load`: which arrays stand for a matrix or a factorization. docs/matrices.md lists them."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._support import checks
from ..._support.output import FilePath, replacing
from ..arithmetic.factorization import Factorization
from ..arithmetic.skeleton.factors import SkeletonFactors, StoredSteps
from ..arithmetic.skeleton.plan import Schedule
from ..arithmetic.triangles import Triangles, lower_triangles
from ..h import blocks
from ..h.blocks import PADDING, Blocks
from ..h.matrix import HMatrix
from ..h2.matrix import H2Matrix
from ..h2.nested import Basis, Nested
from ..trees.clusters import Trees
from ..trees.partition import Partition
from . import container, integrity
from .container import HeaderLabels, NamedArrays
from .integrity import require

Storable = HMatrix | H2Matrix | Factorization

_TRUTH_VALUES = (False, True)
# A file gets the first version that has its kind, so that as many releases as possible can open it.
_VERSIONS = {"h": 1, "h2": 1, "factorization": 1, "skeleton": 2}


class _Parts(NamedTuple):
    """An object, taken apart."""

    kind: str
    symmetric: bool
    partition: Partition
    arrays: NamedArrays


def save(path: FilePath, obj: Storable) -> None:
    """Write a matrix or a factorization, with its partition.

    An existing file is replaced only once the new one is complete. Later releases keep opening the file.

    Parameters
    ----------
    path : str or path-like
        The extension is free.
    obj : HMatrix, H2Matrix or Factorization

    Examples
    --------
    >>> hf.save("A.hf", hf.FractionalLaplacian(hf.meshes.disc(0.2), s=0.5).assemble("h2"))
    """
    checks.assembled("obj", obj)
    if not isinstance(obj, Storable):
        hint = "the path comes first" if isinstance(path, Storable) else "a Solution has its own .save"
        raise TypeError(f"save takes an HMatrix, an H2Matrix or a factorization, not {type(obj).__name__}; {hint}")
    kind, symmetric, partition, arrays = _take_apart(obj)
    if not all(map(integrity.finite, arrays.values())):
        raise ValueError("the matrix has overflowed to infinity or NaN, and so could not be loaded again")
    labels = {"kind": kind, "symmetric": symmetric, "toolkit": partition.toolkit}
    arrays = {**partition.trees._asdict(), "nodes": partition.nodes, **arrays}
    with replacing(path) as draft:
        container.write(draft, labels, arrays, _VERSIONS[kind])


def load(path: FilePath) -> Any:
    """Read what `save` wrote, bit for bit. No code from the file is run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    HMatrix, H2Matrix or Factorization

    Raises
    ------
    ValueError
        If the file is truncated, altered, or of a newer format.

    Examples
    --------
    >>> A = hf.FractionalLaplacian(hf.meshes.disc(0.2), s=0.5).assemble("h")
    >>> hf.save("A.hf", A)
    >>> np.array_equal(hf.load("A.hf").toarray(), A.toarray())
    True
    """
    try:
        contents = _Contents(*container.read(Path(path)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    try:
        reader = _READERS[contents.label("kind", *_READERS)]
        return reader(contents, _read_partition(contents))
    except ValueError as error:
        raise ValueError(f"{path}: the file is inconsistent: {error}") from None


def _take_apart(obj: Storable) -> _Parts:
    if isinstance(obj, HMatrix):
        table, data, symmetric = obj.storage
        return _Parts("h", symmetric, obj.partition, {"table": table, "data": data})
    if isinstance(obj, H2Matrix):
        storage = obj.storage
        arrays = {"data": storage.near.data, "heights": storage.heights, "couplings": storage.couplings}
        for side, basis in zip(("row", "col"), storage.bases(), strict=False):
            arrays |= {f"{side}_ranks": basis.ranks, f"{side}_bases": basis.data}
        return _Parts("h2", storage.near.symmetric, obj.partition, arrays)
    partition = obj.partition
    factors = obj.factors
    if isinstance(factors, SkeletonFactors):
        steps = {**factors.stored.schedule._asdict(), **factors.stored._asdict(), "weights": factors.weights}
        del steps["schedule"]
        return _Parts("skeleton", factors.symmetric, partition, steps)
    arrays = {"table": factors.L.table, "data": factors.L.data, "pivots": factors.pivots, "weights": factors.weights}
    if not factors.symmetric:
        arrays["upper_table"] = factors.W.table
    return _Parts("factorization", factors.symmetric, partition, arrays)


class _Contents:
    """Hands out only what has the type and the shape that the reader asks for."""

    def __init__(self, labels: HeaderLabels, arrays: NamedArrays) -> None:
        self._labels = labels
        self._arrays = arrays

    def label(self, name: str, *allowed: Any) -> Any:
        require(self._labels.get(name) in allowed, f"its {name!r} is none of {allowed}")
        return allowed[allowed.index(self._labels[name])]

    @property
    def symmetric(self) -> bool:
        return bool(self.label("symmetric", *_TRUTH_VALUES))

    def array(self, name: str, dtype: type, widths: tuple[int, ...] = ()) -> np.ndarray:
        """A vector, or a table with one of the `widths`."""
        require(name in self._arrays, f"the array {name!r} is missing")
        array = self._arrays[name]
        shaped = (array.ndim == 2 and array.shape[1] in widths) if widths else array.ndim == 1
        require(shaped and np.issubdtype(array.dtype, dtype), f"the array {name!r} has the wrong shape or type")
        require(integrity.finite(array), f"the array {name!r} holds infinity or NaN")
        return array

    def table(self, name: str) -> np.ndarray:
        """A table of blocks."""
        return self.array(name, np.int64, widths=(blocks.OFFSET + 1,))


def _read_partition(contents: _Contents) -> Partition:
    vectors = {name: contents.array(name, np.int64) for name in ("order", "first_child")}
    tables = {name: contents.array(name, np.int64, widths=(2,)) for name in ("ranges", "far", "near")}
    tree = Trees(**vectors, **tables)
    integrity.check_clusters(tree)
    integrity.check_pairs(tree)
    nodes = contents.array("nodes", float, widths=(1, 2, 3))
    require(len(nodes) == len(tree.order), "the nodes are not those of the clusters")
    return Partition(tree, nodes, contents.label("toolkit", "h2tools", "builtin"))


def _read_h(contents: _Contents, partition: Partition) -> HMatrix:
    storage = Blocks(contents.table("table"), contents.array("data", float), contents.symmetric)
    integrity.check_blocks(storage, partition.trees)
    return HMatrix(partition, storage)


def _read_h2(contents: _Contents, partition: Partition) -> H2Matrix:
    tree = partition.trees
    symmetric = contents.symmetric
    near = Blocks(blocks.near_layout(tree, symmetric=symmetric), contents.array("data", float), symmetric)
    require(blocks.sizes(near.table).sum() + PADDING == len(near.data), "the near blocks do not fill their array")
    bases = []
    for side in ("row",) if symmetric else ("row", "col"):
        bases.append(Basis(contents.array(f"{side}_ranks", np.int64), contents.array(f"{side}_bases", float)))
        integrity.check_basis(bases[-1], tree)
    heights = contents.array("heights", np.int32)
    couplings = contents.array("couplings", np.floating)
    # The matrix itself checks that the couplings fit their bases.
    return H2Matrix(partition, Nested(near, bases[0], bases[-1], heights, couplings))


def _read_factorization(contents: _Contents, partition: Partition) -> Factorization:
    tree = partition.trees
    data = contents.array("data", float)
    tables = [contents.table(name) for name in (("table",) if contents.symmetric else ("table", "upper_table"))]
    for table in tables:
        # A triangle has the same blocks as a symmetric matrix.
        integrity.check_blocks(Blocks(table, data, symmetric=True), tree)
    L, W = lower_triangles(tree, tables, data)
    pivots = contents.array("pivots", np.int32)
    in_order = tree.places_in_leaves()
    integrity.check_pivots(pivots, in_order)
    return Factorization(partition, Triangles(L, W, pivots, in_order, _read_weights(contents, tree)))


def _read_skeleton(contents: _Contents, partition: Partition) -> Factorization:
    tree = partition.trees
    stored = StoredSteps(
        schedule=Schedule(*(contents.array(name, np.int64) for name in Schedule._fields)),
        neighbours=contents.array("neighbours", np.int64, widths=(2,)),
        kept=contents.array("kept", np.int64),
        offsets=contents.array("offsets", np.int64, widths=(2,)),
        doubles=contents.array("doubles", float),
        singles=contents.array("singles", np.float32),
    )
    integrity.check_schedule(stored.schedule, tree)
    integrity.check_steps(stored, tree, symmetric=contents.symmetric)
    weights = _read_weights(contents, tree)
    return Factorization(partition, SkeletonFactors(tree, stored, weights, symmetric=contents.symmetric))


def _read_weights(contents: _Contents, tree: Trees) -> np.ndarray:
    weights = contents.array("weights", float)
    require(len(weights) == len(tree.order) and weights.min() > 0, "the scaling is not one positive number a row")
    return weights


_READERS = {"h": _read_h, "h2": _read_h2, "factorization": _read_factorization, "skeleton": _read_skeleton}
