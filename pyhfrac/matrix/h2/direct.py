"""An H²-matrix straight from the entries of a smooth symmetric kernel, in linear time and memory.

The cluster tree is climbed once. Each cluster gets a skeleton and a basis from a sample of its far field, by an
interpolative decomposition as in Martinsson and Rokhlin (2005), and each coupling comes from the entries between two
skeletons. `_skeletons.pyx` has the formulas. All errors are those of the matrix scaled to a unit diagonal.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..._support import runtime
from .._source import Source
from ..h import compression
from ..trees.partition import Partition
from . import nested
from ._sampling import Sampler
from ._skeletons import Skeletons
from .nested import Basis, GrowingArray, Nested, Staircases

_CLUSTERS_PER_BATCH = 200
_VALUES_PER_BATCH = 5e5  # So many couplings stay in the cache until they are trimmed.
_COUPLING_OVERHEAD = 100  # in values

Skeleton = tuple[np.ndarray, np.ndarray]  # J_t and C_tᵀ of `_skeletons.pyx`


class Thresholds(NamedTuple):
    """The errors that each cluster may have, in the Frobenius norm."""

    skeleton: np.ndarray
    basis: np.ndarray
    corner: np.ndarray  # of each of its couplings


class Shape(NamedTuple):
    """How a kernel departs from a power of the distance, which decides where its far field is sampled."""

    decay: Callable[[np.ndarray], np.ndarray]  # against the power; it falls from 1 along rising distances
    steepness: float  # how many times faster it varies; it needs so many times the samples
    summit: float  # the distance up to which it rises


class Target(NamedTuple):
    """What the caller knows of the basis functions and the kernel, and how accurate the matrix must be."""

    sizes: np.ndarray  # of the nodes' supports
    thresholds: Callable[[np.ndarray], Thresholds]  # from the number of nodes in each cluster
    is_zero: np.ndarray  # whether each far block is known to vanish
    shape: Shape


def from_source(source: Source, partition: Partition, target: Target, *, progress: bool) -> Nested:
    tree = partition.trees
    near = compression.near_blocks(source, partition, symmetric=True, progress=progress)
    builder = Builder(partition, target)
    builder.read_from(source, tree.order, near.diagonal() ** -0.5)
    builder.climb(np.arange(len(tree.ranges))[::-1], nested.far_pairs(tree, symmetric=True), progress=progress)
    bases, heights, couplings = builder.close()
    basis = Basis(builder.ranks, bases)
    return Nested(near, basis, basis, heights, couplings)


class Builder:
    """Stores bases and couplings in the order in which they are asked for."""

    def __init__(self, partition: Partition, target: Target) -> None:
        tree = partition.trees
        thresholds = target.thresholds(tree.sizes())
        self.ranks = np.zeros(len(tree.ranges), np.int64)
        self._tree = tree
        self._thresholds = np.column_stack([thresholds.skeleton, thresholds.basis])
        self._corners = thresholds.corner
        self._sampler = _sampler(partition, target)
        self._bases = GrowingArray()
        self._staircases = Staircases(runtime.threads())

    def read_from(self, source: Source, order: np.ndarray, weights: np.ndarray) -> None:
        """Takes the entries from a source, in which place i has the number order[i], and is scaled by weights[i].

        The skeletons of an earlier source are dropped.
        """
        self._skeletons = Skeletons(source, self._sampler, order, weights, runtime.threads() if source.native else 1)

    def climb(
        self, clusters: np.ndarray, pairs: np.ndarray, *, kept: np.ndarray | None = None, progress: bool
    ) -> dict[int, Skeleton]:
        """Builds whole subtrees and the far pairs in them, both falling. Returns the skeletons that `kept` marks."""
        skeletons: dict[int, Skeleton] = {}
        levels = zip(self._tree.by_level(clusters), self._tree.by_level(pairs[:, 0]), strict=True)
        with runtime.serial_blas(), runtime.progress_bar("far blocks", len(clusters), progress=progress) as bar:
            for of_clusters, of_pairs in levels:
                level = clusters[of_clusters].copy()
                for start, stop in runtime.batches(np.ones(len(level)), _CLUSTERS_PER_BATCH):
                    self._skeletons.bases(level[start:stop], self._thresholds, self.ranks, self._bases.extend)
                    bar.update(stop - start)
                self.couple(pairs[of_pairs])
                if kept is not None:
                    skeletons |= {t: self._skeletons.export(t) for t in level[kept[level]].tolist()}
        return skeletons

    def build_apart(self, t: int) -> tuple[np.ndarray, Skeleton]:
        """The values of one cluster's basis, which are not stored, and its skeleton."""
        values = GrowingArray()
        with runtime.serial_blas():
            self._skeletons.bases(np.array([t]), self._thresholds, self.ranks, values.extend)
        return values.close(), self._skeletons.export(t)

    def adopt(self, t: int, skeleton: Skeleton) -> None:
        """Takes in the skeleton of a cluster that another builder has made."""
        self._skeletons.adopt(t, *skeleton)

    def couple(self, pairs: np.ndarray) -> None:
        """Builds the couplings of far pairs whose skeletons are there."""
        with runtime.serial_blas():
            for batch in _batches_of_rows(pairs, self.ranks):
                table, size = nested.whole_table(self.ranks, self.ranks, batch)
                values = np.empty(size)
                if size:
                    self._skeletons.couplings(table, nested.row_groups(batch), values)
                self._staircases.append(table, values, self._corners[batch].min(axis=1))

    def close(self, further: Iterable[np.ndarray] = ()) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bases, with the `further` ones at their end; the heights of the couplings; and their values."""
        for values in further:
            self._bases.extend(len(values))[:] = values
        heights, couplings = self._staircases.close()
        return self._bases.close(), heights, couplings


def _sampler(partition: Partition, target: Target) -> Sampler:
    tree = partition.trees
    sizes = target.sizes
    far = tree.far[~target.is_zero]
    # This unit keeps the squares of distances in range.
    unit = sizes.max()
    far_start = np.searchsorted(far[:, 0], np.arange(len(tree.ranges) + 1))
    partners = np.ascontiguousarray(far[:, 1])
    shape = Shape(lambda gaps: target.shape.decay(gaps * unit), target.shape.steepness, target.shape.summit / unit)
    return Sampler(tree, tree.parents(), far_start, partners, partition.nodes / unit, sizes[tree.order] / unit, shape)


def _batches_of_rows(pairs: np.ndarray, ranks: np.ndarray) -> list[np.ndarray]:
    """Batches of pairs, which do not part those of one row cluster."""
    groups = nested.row_groups(pairs)
    done = np.append(0, np.cumsum(ranks[pairs].prod(axis=1) + _COUPLING_OVERHEAD))
    batches = runtime.batches(np.diff(done[groups]), _VALUES_PER_BATCH)
    return [pairs[groups[start] : groups[stop]] for start, stop in batches]
