"""The partition of a matrix into far blocks, which are held in low rank, and near blocks, which are held in full."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._support import checks
from . import clusters, plots
from ._geometry import Geometry
from .clusters import Entries, Trees
from .toolkit import has_h2tools

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAF_SIZE = 48


class BlockList(Sequence[tuple[np.ndarray, np.ndarray]]):
    """Blocks as (row indices, column indices), which are made when they are asked for."""

    def __init__(self, tree: Trees, pairs: np.ndarray) -> None:
        self.trees = tree
        self._pairs = pairs

    def __len__(self) -> int:
        return len(self._pairs)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return BlockList(self.trees, self._pairs[key])
        return tuple(self.trees.members(t) for t in self._pairs[key])

    def __repr__(self) -> str:
        return f"<{len(self)} blocks>"


class Partition:
    """Far and near blocks that tile a square matrix. `FractionalLaplacian.partition` and `from_points` make one.

    A pair of clusters is far when max(diam) ≤ η · dist for their boxes. Otherwise both are split, unless one has at
    most `leaf_size` nodes, and then the pair is near.

    Examples
    --------
    >>> partition = hf.FractionalLaplacian(hf.meshes.interval(0.01), s=0.5).partition()
    >>> sum(len(rows) * len(cols) for rows, cols in [*partition.far, *partition.near]) == 199**2
    True
    """

    def __init__(self, tree: Trees, nodes: np.ndarray, toolkit: str) -> None:
        self.trees = Trees(*map(checks.frozen, tree))
        self.nodes = checks.frozen(nodes)  # their coordinates, in cluster order
        self._toolkit = toolkit

    @classmethod
    def from_points(
        cls, points: ArrayLike, eta: float = 2.0, leaf_size: int = LEAF_SIZE, toolkit: str = "auto"
    ) -> Partition:
        """Build the partition for a kernel between points.

        Parameters
        ----------
        points : (n, d) array_like
            With d at most 3.
        eta, leaf_size, toolkit : optional
            As in `FractionalLaplacian.partition`.

        Returns
        -------
        Partition

        Examples
        --------
        >>> hf.Partition.from_points(np.linspace(0, 1, 100), leaf_size=25)
        <Partition 100×100: 6 far and 10 near blocks, depth 2>
        """
        nodes = checks.coordinates("points", points)
        if nodes.shape[1] > 3:
            raise ValueError(f"points must have 1, 2 or 3 coordinates each, but their shape is {nodes.shape}")
        return partition_boxes(nodes, nodes, nodes, eta, leaf_size, toolkit, _no_entries)

    @property
    def far(self) -> BlockList:
        """The far blocks, as a sequence of (row indices, column indices)."""
        return BlockList(self.trees, self.trees.far)

    @property
    def near(self) -> BlockList:
        """The near blocks, as a sequence of (row indices, column indices)."""
        return BlockList(self.trees, self.trees.near)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return len(self.nodes), len(self.nodes)

    @property
    def toolkit(self) -> str:
        """What built the trees: "h2tools" or "builtin"."""
        return self._toolkit

    @property
    def depth(self) -> int:
        """The deepest level of the cluster tree, whose root is on level 0."""
        return len(self.trees.levels()) - 2

    @property
    def sparsity(self) -> int:
        """The constant C_sp, which is the largest number of far blocks that share a cluster."""
        return int(np.bincount(self.trees.far[:, 0], minlength=1).max())

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the blocks, with rows and columns sorted by cluster. Near blocks are orange, and far ones blue.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The default is those of a new figure.
        **style
            Matplotlib's properties of the far blocks, such as `facecolor`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        tree = self.trees
        return plots.draw_blocks(tree.extents(tree.near), tree.extents(tree.far), None, ax, style)

    def __repr__(self) -> str:
        n = self.shape[0]
        return f"<Partition {n}×{n}: {len(self.far)} far and {len(self.near)} near blocks, depth {self.depth}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.trees, self.nodes, self._toolkit)


def require_partition(partition: Partition, shape: tuple[int, ...] | None = None) -> None:
    if not isinstance(partition, Partition):
        raise TypeError(f"partition must be a Partition, not {type(partition).__name__}")
    if shape is not None and partition.shape != shape:
        raise ValueError(f"the partition is for a matrix of shape {partition.shape}, not {shape}")


def partition_boxes(
    nodes: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    eta: float,
    leaf_size: int,
    toolkit: str,
    entries: Entries,
    horizons: Sequence[float] = (),
) -> Partition:
    """The partition for nodes whose supports lie in the boxes from `lower` to `upper`."""
    leaf_size = checks.integer("leaf_size", leaf_size, 1)
    nodes, lower, upper = map(np.ascontiguousarray, (nodes, lower, upper))
    geometry = Geometry(nodes, lower, upper, checks.number("eta", eta), horizons)
    if checks.choice("toolkit", toolkit, ("auto", "h2tools", "builtin")) == "auto":
        toolkit = "h2tools" if has_h2tools() else "builtin"
    if toolkit == "h2tools":
        tree = clusters.by_h2tools(geometry, leaf_size, entries)
    else:
        tree = clusters.by_traversal(geometry, leaf_size)
    return Partition(tree, nodes[tree.order], toolkit)


def _no_entries(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """h2tools looks at one entry to learn its type."""
    return np.zeros((len(rows), len(cols)))
