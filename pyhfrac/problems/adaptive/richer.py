"""A richer space around a given one, in which the error of a solution shows.

It has the next degree, or where there is none, all edges cut. That gains little where the solution is singular. So
it is also refined where the data are rough, and cut into geometric layers along the boundary. They end at the distances
ℓ / qʲ, for an ℓ well within the thinnest cell there. No point moves, so the given space lies within the richer one.
"""

import math
from typing import NamedTuple

import numpy as np

from ...mesh import measures
from ...mesh.cells import simplices, topology
from ...mesh.mesh import Mesh
from ...mesh.refine import features, level_sets, refinement
from ...space.function import Function, from_nodal
from ...space.space import HIGHEST_DEGREE, Space
from .base import Base
from .jumps import DataJumps

_RATIO = 0.2  # q
_THIN = 0.1  # A cell whose least height is a smaller share of its longest edge lies in a layer.
_CLOSE_CUTS = {1: 0.5, 2: 0.1, 3: 0.2}  # the share at which the edges across such a cell are cut, by dimension
_BEYOND_THINNEST = 2  # layers may lie within the thinnest one that a result can have, since they need few digits


class Richer(NamedTuple):
    """`base.parents` are the cells of the given mesh."""

    base: Base
    degree: int
    is_innermost: np.ndarray  # whether each cell touches the boundary or a jump
    is_deepest: bool  # whether rounding allows no further layer
    has_spared: bool  # whether thin cells were spared their layers

    def prolonged(self, u: Function, space: Space) -> Function:
        """A function of the given space, as one of this space."""
        given = u.mesh
        parents = self.base.parents
        gradients = simplices.gradients(given.points, given.cells) / given.volumes[:, None, None]
        offsets = space.node_points()[space.nodes.of_cell] - given.points[given.cells[parents, :1]]
        further = offsets @ gradients[parents, 1:].swapaxes(1, 2)
        barycentric = np.concatenate([1 - further.sum(axis=2, keepdims=True), further], axis=2)
        local = u.nodal[u.space.nodes.of_cell[parents]] @ u.space.element.from_nodal.T
        nodal = np.zeros(space.node_count, local.dtype)
        nodal[space.nodes.of_cell] = np.einsum("cqn,cn->cq", u.space.element.basis(barycentric), local)
        return from_nodal(space, nodal)


def enriched(mesh: Mesh, inside: np.ndarray, degree: int, jumps: DataJumps) -> tuple[Base, int]:
    """The mesh and the degree before any layers. On a line, both steps cost nothing."""
    base = Base.of(mesh, inside, jumps)
    highest = HIGHEST_DEGREE[mesh.dim]
    if degree == highest or mesh.dim == 1:
        base = base.after(_cut_of_all_edges(base))
    return base, highest if mesh.dim == 1 else min(degree + 1, highest)


def with_layers(base: Base, degree: int, count: int, *, spares_thin_cells: bool) -> Richer:
    """`count` layers lie within the thinnest cell at the boundary, and within the usual one at a jump of the data.

    Layers within thin cells take most of the time. `_cut_of_all_edges` gives those cells one, which may be enough.
    """
    base = base.without_hollows(at_ends=False)
    least = base.finest() * _RATIO**_BEYOND_THINNEST
    firsts = []
    has_spared = False
    for find, choose in (Base.on_jumps, np.median), (Base.boundary, np.min):
        faces = find(base)
        if len(faces) == 0:
            continue
        for step in level_sets.separations(base.mesh.points, base.mesh.cells, faces):
            base = base.after(step)
        distances = features.distances(base.mesh.points, faces, limit=base.sizes().max())
        distances[faces] = 0
        is_beside = np.isin(base.mesh.cells, faces).any(axis=1)
        depths = distances[base.mesh.cells[is_beside]]
        depths = depths[depths > 0]
        if spares_thin_cells and _is_thin(base.mesh)[is_beside].mean() > 1 / 2:
            first = np.median(depths)
            has_spared = True
        else:
            first = choose(depths) * _RATIO**count
        firsts.append(max(float(first), least))
        base = base.after(_geometric_cut(base.mesh, distances, firsts[-1]))
    is_innermost = _is_singular(base)[base.mesh.cells].any(axis=1)
    return Richer(base, degree, is_innermost, is_deepest=max(firsts) == least, has_spared=has_spared)


def _cut_of_all_edges(base: Base) -> refinement.Refinement:
    """Edges are halved, but those that cross a thin cell from the boundary or a jump are cut close to that."""
    mesh = base.mesh
    step = refinement.everywhere(mesh.points, mesh.cells)
    is_across = np.zeros(len(step.edges), bool)
    is_across[topology.faces(mesh.cells, 2).of_cell[_is_thin(mesh)]] = True
    starts, ends = _is_singular(base)[step.edges].T
    shares = np.full(len(step.edges), 1 / 2)
    shares[is_across & starts & ~ends] = _CLOSE_CUTS[mesh.dim]
    shares[is_across & ends & ~starts] = 1 - _CLOSE_CUTS[mesh.dim]
    return step._replace(shares=shares)


def _is_thin(mesh: Mesh) -> np.ndarray:
    return measures.heights(mesh).min(axis=1) < _THIN * measures.edge_lengths(mesh).max(axis=1)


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
