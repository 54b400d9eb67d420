"""Layers of a given thickness around the features of a mesh, with no more vertices than they need.

The layers around a feature end at the distances ℓ ((j + j₀) / (1 + j₀))^μ, for j = 1, 2, ..., and they stop where the
cells are thin enough as they are. They are cut as in `level_sets.py`. That puts a vertex on every edge that crosses
a level, so each vertex of the feature gets a cluster of them on each level. Each cluster is then collapsed into one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .. import measures
from ..mesh import Mesh, after_step, conforming, require_room_for_cells
from . import collapse, features, level_sets
from .refinement import Refinement

# An edge is collapsed if it is shorter than this share of the cells that were cut, and crosses less than this share of
# a layer of any feature, by dimension.
_SPARE_LENGTH = 0.7
_SPARE_DEPTHS = {2: 0.35, 3: 0.55}
SKIN_SHARE = 0.3  # of the first layer
_CLUSTER_WIDTH = 3  # times the distance from the feature

Size = TypeVar("Size", float, np.ndarray)
# Gives the faces of a feature, from a mesh and its marked cells.
FeatureFinder = Callable[[Mesh, np.ndarray], np.ndarray]


class Layers(NamedTuple):
    """The layers around one feature."""

    find: FeatureFinder
    thinnest: float  # ℓ
    exponent: float  # μ
    offset: float  # j₀
    one_sided: bool  # whether only the marked cells are cut

    def ends(self, count: int) -> np.ndarray:
        """The distance of each level, from 0 to `count`."""
        levels = np.arange(1, count + 1)
        return np.append(0, self.thinnest * ((levels + self.offset) / (1 + self.offset)) ** self.exponent)

    def level(self, distances: np.ndarray) -> np.ndarray:
        """j at some distances, as a real number."""
        return (1 + self.offset) * (distances / self.thinnest) ** (1 / self.exponent) - self.offset

    def thickness(self, distances: np.ndarray) -> np.ndarray:
        """The derivative of the distance by j."""
        return (
            self.exponent / (1 + self.offset) * self.thinnest * (distances / self.thinnest) ** (1 - 1 / self.exponent)
        )

    def depth(self, thickness: Size) -> Size:
        """The distance at which the layers are so thick."""
        share = thickness * (1 + self.offset) / (self.exponent * self.thinnest)
        return self.thinnest * np.maximum(share, 1) ** (self.exponent / (self.exponent - 1))


class _Cut(NamedTuple):
    """Layers that have been cut, and the feature as it was then."""

    layers: Layers
    faces: np.ndarray
    depth: float


def layered(base: Mesh, marked: np.ndarray, plan: Sequence[Layers]) -> tuple[Mesh, np.ndarray]:
    """The mesh with layers, and the cell of `base` that each of its cells comes from.

    A cell may reach a little beyond that parent, but not beyond the marked cells, the others, or a physical group.
    """
    sizes = measures.edge_lengths(base).max(axis=1)
    labels = labels_of(base, marked)
    mesh = base
    parents = np.arange(len(base.cells))
    done: list[_Cut] = []

    def take(step: Refinement) -> None:
        nonlocal mesh, parents
        mesh = after_step(mesh, step)
        parents = parents[step.parents]

    for stage in plan:
        faces = stage.find(mesh, marked[parents])
        # Layers along edges that are too thick to cut anything are left out, since `separations` would add many cells.
        is_idle = faces.shape[1] < mesh.dim == 3 and np.rint(stage.level(sizes.max())) <= 1
        if len(faces) == 0 or is_idle:
            continue
        for step in level_sets.separations(mesh.points, mesh.cells, faces):
            take(step)
        done.append(_Cut(stage, faces, stage.depth(sizes.max())))
        count = len(mesh.points)
        take(_cut(mesh, marked[parents], done[-1]))
        if mesh.dim > 1 and len(mesh.points) > count:
            is_spare = _spare_edges(mesh, sizes[parents], done, count)
            take(collapse.collapsed(mesh.points, mesh.cells, labels[parents], is_spare))
    return without_removed_points(mesh, len(base.points)), parents


def labels_of(mesh: Mesh, marked: np.ndarray) -> np.ndarray:
    """A number for each cell, which is the same for those that are marked alike, and are in the same groups."""
    labels = marked.astype(np.int64)
    for members in mesh.provenance.groups.values():
        _, new = np.unique(labels[members], return_inverse=True)
        labels[members] = labels.max() + 1 + new
    return labels


def _cut(mesh: Mesh, marked: np.ndarray, cut: _Cut) -> Refinement:
    stage = cut.layers
    distances = features.distances(mesh.points, cut.faces, cut.depth)
    distances[cut.faces] = 0
    levels = np.maximum(np.rint(stage.level(np.minimum(distances, cut.depth))), 1).astype(np.int64)
    # A skin of far thinner cells does not do for the first layer, since the cell behind it would be the one that errs.
    levels[distances < SKIN_SHARE * stage.thinnest] = 0
    if stage.one_sided:
        levels[~np.isin(np.arange(len(levels)), mesh.cells[marked])] = 1
    levels[cut.faces] = 0
    require_room_for_cells(level_sets.most_cells(mesh.cells, levels), mesh.dim, "ask for less accuracy")
    return level_sets.cut(mesh.cells, levels, distances, stage.ends(levels.max()))


def _spare_edges(mesh: Mesh, sizes: np.ndarray, done: list[_Cut], first_new: int) -> collapse.Choice:
    """Only the vertices from `first_new` on may go. `sizes` are those of each cell's parent."""
    longest = np.full(len(mesh.points), np.inf)
    np.minimum.at(longest, mesh.cells.ravel(), np.repeat(_SPARE_LENGTH * sizes, mesh.dim + 1))
    longest[:first_new] = 0
    bearings = [_Bearings(mesh, cut) for cut in done]

    def is_spare(removed: np.ndarray, kept: np.ndarray) -> np.ndarray:
        moves = mesh.points[kept] - mesh.points[removed]
        is_short = np.hypot.reduce(moves, axis=1) < longest[removed]
        return np.all([is_short, *(each.allow(removed, kept, moves) for each in bearings)], axis=0)

    return is_spare


class _Bearings:
    """Where each vertex lies as seen from a feature."""

    def __init__(self, mesh: Mesh, cut: _Cut) -> None:
        self._offsets = features.offsets(mesh.points, cut.faces, cut.depth)
        self._distances = np.hypot.reduce(self._offsets, axis=1)
        thicknesses = np.minimum(cut.layers.thickness(self._distances), self._distances)
        self._limits = _SPARE_DEPTHS[mesh.dim] * np.maximum(thicknesses, cut.layers.thinnest)
        self._is_surface = cut.faces.shape[1] == mesh.dim

    def allow(self, removed: np.ndarray, kept: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Whether collapsing each edge would leave the layers whole. A vertex comes with all its edges, or none."""
        # An edge along a layer changes neither the distance from the feature nor the direction to it.
        is_along = np.hypot.reduce(self._offsets[kept] - self._offsets[removed], axis=1) < self._limits[removed]
        if not self._is_surface:
            return is_along
        # Where the surface bends, however slightly, a vertex must stay close, or the layer would cut the bend.
        own = self._distances[removed]
        climbs = (moves * self._offsets[removed]).sum(axis=1) / np.maximum(own, np.finfo(float).tiny)
        surprises = np.abs(climbs - (self._distances[kept] - own))
        is_bend = (self._distances[kept] < own + self._limits[removed]) & (surprises > self._limits[removed])
        is_flat = np.bincount(removed, is_bend, len(self._distances)) == 0
        return is_along & (is_flat[removed] | (np.hypot.reduce(moves, axis=1) < _CLUSTER_WIDTH * own))


def without_removed_points(mesh: Mesh, first_new: int) -> Mesh:
    """Leaves out the points from `first_new` on that lie in no cell."""
    kept = np.union1d(np.arange(first_new), mesh.cells)
    return conforming(mesh.points[kept], np.searchsorted(kept, mesh.cells), mesh.provenance.among(kept))
