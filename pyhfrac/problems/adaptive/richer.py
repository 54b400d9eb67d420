"""A richer space around a given one, in which the error of a solution shows.

It has the next degree. Hats on round cells have all their edges cut instead, which is faster. Both gain little where
the solution is singular. So the space is also refined where the data are rough, and cut into geometric layers along the
boundary. They end at the distances ℓ / qʲ, for an ℓ within the usual cell there.

No point moves, so the given space lies within the richer one. In 3D that holds only nearly, since the new layers are
made into prisms. That shifts the facets within a first layer by the share q of its thickness.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...mesh import measures
from ...mesh.mesh import Mesh
from ...mesh.refine import collapse, features, layering, level_sets, refinement
from ...space.function import Function, from_nodal
from ...space.pointwise.evaluation import Evaluation
from ...space.space import Space
from .base import Base
from .jumps import DataJumps

_RATIO = 0.1  # q
_FIRST_LAYERS = {1: 4, 2: 1, 3: 1}  # with the next degree, by dimension
_THIN = 0.2  # A cell whose least height is a smaller share of its longest edge may need the next degree to improve.
_CLOSE_CUT = 0.3  # the share at which an edge is cut that starts at the boundary or a jump
_THINNEST_SHARE = 0.04  # of the thinnest layer that a result can have; these layers need few digits


class Enrichment(NamedTuple):
    """What a richer space is made from. `base.parents` are the cells of the given mesh."""

    base: Base
    degree: int
    is_free: bool
    layers: int  # within the usual cell at the boundary, and at a jump of the data


class Richer(NamedTuple):
    """`base.parents` are the cells of the given mesh."""

    base: Base
    space: Space
    is_innermost: np.ndarray  # whether each cell touches the boundary or a jump
    is_deepest: bool  # whether rounding allows no further layer

    def by_given_cell(self, values: np.ndarray) -> np.ndarray:
        """The sums over each given cell of some values on the cells, which lie along the last axis."""
        return np.apply_along_axis(partial(np.bincount, self.base.parents), -1, values)

    def prolonged(self, u: Function) -> Function:
        """The interpolant of a function of the given space."""
        return from_nodal(self.space, Evaluation(u.space, is_mapped=False).of(u.nodal, self.space.node_points()))


def first_enrichment(space: Space, inside: np.ndarray, jumps: DataJumps) -> Enrichment:
    """A cut of all edges leaves a layer of its own."""
    mesh = space.mesh
    base = Base.of(mesh, inside, jumps)
    is_round = measures.heights(mesh).min(axis=1) > _THIN * base.sizes()
    if mesh.dim > 1 and space.degree == 1 and is_round.all():
        return Enrichment(base.after(_cut_of_all_edges(base)), space.degree, space.is_free, layers=0)
    if mesh.dim == 1:
        # The next degree adds one function to an interval, which is blind to a feature of the other parity.
        base = base.after(_cut_of_all_edges(base))
    return Enrichment(base, space.degree + 1, space.is_free, _FIRST_LAYERS[mesh.dim])


def with_layers(enrichment: Enrichment) -> Richer:
    base = enrichment.base
    base = base.without_chords() if base.mesh.dim == 3 else base.without_hollows(at_ends=False)
    least = base.finest() * _THINNEST_SHARE
    firsts = []
    for find in Base.on_jumps, Base.boundary:
        faces = find(base)
        if len(faces) == 0:
            continue
        for step in level_sets.separations(base.mesh.points, base.mesh.cells, faces):
            base = base.after(step)
        distances = features.distances(base.mesh.points, faces, limit=base.sizes().max())
        distances[faces] = 0
        is_beside = np.isin(base.mesh.cells, faces).any(axis=1)
        depths = distances[base.mesh.cells[is_beside]]
        firsts.append(max(float(np.median(depths[depths > 0])) * _RATIO**enrichment.layers, least))
        step = _geometric_cut(base.mesh, distances, firsts[-1])
        base = base.after(step)
        if base.mesh.dim == 3 and len(step.edges):
            base = base.after(_collapse_of_clusters(base, step, distances))
    base = base._replace(mesh=layering.without_removed_points(base.mesh, len(enrichment.base.mesh.points)))
    is_innermost = _is_singular(base)[base.mesh.cells].any(axis=1)
    space = Space(base.mesh, enrichment.degree, is_free=enrichment.is_free)
    return Richer(base, space, is_innermost, is_deepest=max(firsts) == least)


def _cut_of_all_edges(base: Base) -> refinement.Refinement:
    """Edges are halved, but those that start at the boundary or a jump are cut close to that."""
    step = refinement.everywhere(base.mesh.points, base.mesh.cells)
    starts, ends = _is_singular(base)[step.edges].T
    return step._replace(shares=np.select([starts == ends, starts], [1 / 2, _CLOSE_CUT], 1 - _CLOSE_CUT))


def _is_singular(base: Base) -> np.ndarray:
    """Whether each point lies on the boundary or on a jump."""
    result = np.zeros(len(base.mesh.points), bool)
    result[np.vstack([base.on_jumps(), base.boundary()])] = True
    return result


def _geometric_cut(mesh: Mesh, distances: np.ndarray, first: float) -> refinement.Refinement:
    """Each vertex counts as lying on its nearest level, and one that is far within the first as lying on level 0."""
    is_off = distances > _RATIO * first
    levels = np.zeros(len(distances), np.int64)
    levels[is_off] = 1 + np.maximum(np.rint(np.log(distances[is_off] / first) / -math.log(_RATIO)), 0)
    return level_sets.cut(mesh.cells, levels, distances, np.append(0, first / _RATIO ** np.arange(levels.max())))


def _collapse_of_clusters(base: Base, cut: refinement.Refinement, distances: np.ndarray) -> refinement.Refinement:
    """Of the vertices that a cut has put on one level above an old one, only the nearest to that stays.

    A cut makes fourteen tetrahedra of the three in a prism, and this leaves six.
    """
    points = base.mesh.points
    roots = np.append(np.arange(len(distances)), cut.edges[:, 0])
    spans = np.hypot.reduce(points - points[roots], axis=1)
    heights = cut.with_new_points(distances)

    def is_spare(removed: np.ndarray, kept: np.ndarray) -> np.ndarray:
        is_level = np.abs(heights[kept] - heights[removed]) < _RATIO * heights[removed]
        return (roots[removed] == roots[kept]) & is_level & (spans[kept] < spans[removed])

    return collapse.collapsed(points, base.mesh.cells, layering.labels_of(base.mesh, base.inside), is_spare)
