"""An H²-matrix straight from the entries of a smooth symmetric kernel, in linear time and memory.

The parts that different clusters drop are orthogonal, and each lies close to its cluster, so their total is a small
multiple of the largest. The shares of `tol` below are measured to leave it near a third of `tol`.
"""

import numpy as np

from ... import _runtime
from .. import compression, trees
from .._source import Source
from ..partition import Partition
from . import nested
from ._sampling import Sampler
from ._skeletons import Skeletons
from .nested import Basis, Growing, Nested, Staircases

_SKELETON_SHARE = 0.03
_BASIS_SHARE = 0.08
_CORNER_SHARE = 0.03
_SMALL_CLUSTER = 32  # nodes; larger clusters are few, and get smaller shares so that the levels' errors are summable
_CLUSTERS_PER_BATCH = 200
_VALUES_PER_BATCH = 5e5


def from_source(
    source: Source, partition: Partition, sizes: np.ndarray, tol: float, smoothness: float, progress: bool
) -> Nested:
    """With an error E of ‖D^(−½) E D^(−½)‖₂ ≤ tol, for the diagonal D. `sizes` are those of the nodes' supports.

    What a basis drops oscillates within its cluster. A caller for whom such errors count less, by
    (N / cluster's nodes)^smoothness, gets bases and couplings that are coarser by that factor.
    """
    tree, threads = partition._tree, _runtime.threads()
    near = compression.near_blocks(source, partition, True, progress)
    skeletons = Skeletons(source, _sampler(partition, sizes), tree.order, near.diagonal() ** -0.5, threads)
    pairs, nodes = nested.far_pairs(tree, True), np.diff(tree.ranges).ravel()
    strict, slack = tol * np.minimum(1, _SMALL_CLUSTER / nodes) ** 0.25, (nodes[0] / nodes) ** smoothness
    thresholds = np.column_stack([_SKELETON_SHARE * strict, _BASIS_SHARE * strict * slack])
    corners = _CORNER_SHARE * strict * slack
    ranks, bases, staircases = np.zeros(len(nodes), np.int64), Growing(), Staircases(threads)
    with _runtime.serial_blas, _runtime.progress_bar("far blocks", len(nodes), progress) as bar:
        for clusters, part in nested.upward(tree, pairs):
            for start, stop in _runtime.batches(np.ones(len(clusters)), _CLUSTERS_PER_BATCH, "", False):
                skeletons.bases(clusters.stop - stop, clusters.stop - start, thresholds, ranks, bases.extend)
                bar.update(stop - start)
            for batch in _by_rows(pairs[part], ranks):
                table, size = nested.whole_table(ranks, ranks, batch)
                values = np.empty(size + 1)
                skeletons.couplings(table, nested.row_groups(batch), values)
                staircases.append(table, values, corners[batch].min(axis=1))
    basis = Basis(ranks, bases.data)
    return Nested(near, basis, basis, *staircases.close())


def _sampler(partition: Partition, sizes: np.ndarray) -> Sampler:
    tree, unit = partition._tree, sizes.max()
    far_start = np.searchsorted(tree.far[:, 0], np.arange(len(tree.ranges) + 1))
    partners = np.ascontiguousarray(tree.far[:, 1])
    return Sampler(tree, trees.parents(tree), far_start, partners, partition._nodes / unit, sizes[tree.order] / unit)


def _by_rows(pairs: np.ndarray, ranks: np.ndarray) -> list[np.ndarray]:
    """Batches of whole runs, small enough to stay in the cache until they are trimmed."""
    groups = nested.row_groups(pairs)
    costs = np.diff(np.append(0, np.cumsum(ranks[pairs].prod(axis=1) + 100))[groups])
    return [pairs[groups[a] : groups[b]] for a, b in _runtime.batches(costs, _VALUES_PER_BATCH, "", False)]
