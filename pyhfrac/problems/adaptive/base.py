"""A mesh that is being refined by bisection, with the cells of the domain marked, before any layers are cut into it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...mesh import measures
from ...mesh.cells import topology
from ...mesh.mesh import Mesh, after_step, require_room_for_cells
from ...mesh.refine import features, level_sets, refinement
from .jumps import DataJumps

STEP_SLACK = 1.2  # An edge that is too long by less than this factor is left whole.

_MARKED_SHARE = 0.8  # of the error, in each pass (Dörfler, 1996)
_MARKING_EXCESS = 1.6  # times the error that is to go, since a refined cell keeps some of its own
_CUT_SHARE = 1e-3  # of the error of a marked cell; a jump is followed through all cells that have more
_MOST_CUTS = 6  # passes in a row
_LONG = 6  # times the depth of the domain
_CONCAVE = 1.3  # times the mean depth of its vertices
# At a sharp corner, the half of such a cell has the same shape. Along a ridge, each halving also doubles their number.
_MOST_HALVINGS = {1: 12, 2: 12, 3: 1}
_HOLLOW = 3  # times the depth of the deepest vertex
_SMALLEST_CELL = 100  # times the thinnest layer that rounding allows

DataErrors = Callable[[Mesh, np.ndarray], np.ndarray]  # by cell, from a mesh and its cells in the domain


class Base(NamedTuple):
    """Each method gives a new one."""

    mesh: Mesh
    inside: np.ndarray  # whether each cell lies in the domain
    parents: np.ndarray  # the cell of the first mesh that each lies in
    jumps: DataJumps

    @classmethod
    def of(cls, mesh: Mesh, inside: np.ndarray, jumps: DataJumps) -> "Base":
        return cls(mesh, inside, np.arange(len(mesh.cells)), jumps)

    def sizes(self) -> np.ndarray:
        """The longest edge of each cell."""
        return measures.edge_lengths(self.mesh).max(axis=1)

    def finest(self) -> float:
        """The thinnest layer that rounding allows."""
        return level_sets.THINNEST * float(np.abs(self.mesh.points[measures.rim(self.mesh)]).max())

    def boundary(self) -> np.ndarray:
        """The facets on the boundary of the domain, and on that of its collar."""
        mesh = self.mesh
        return np.unique(
            np.vstack([mesh.facets.boundary(), features.boundary(mesh.points, mesh.cells[self.inside])]), axis=0
        )

    def on_jumps(self) -> np.ndarray:
        """The facets across which the data jump."""
        return self.jumps.facets(self.mesh, self.inside)

    def after(self, step: refinement.Refinement) -> "Base":
        require_room_for_cells(len(step.cells), self.mesh.dim, "ask for less accuracy")
        return Base(after_step(self.mesh, step), self.inside[step.parents], self.parents[step.parents], self.jumps)

    def shortened(self, limits: np.ndarray) -> "Base":
        """Edges are halved until none is longer than the limit of one of its cells."""
        base = self
        while True:
            step = refinement.where_longer(base.mesh.points, base.mesh.cells, limits)
            if len(step.edges) == 0:
                return base
            base = base.after(step)
            limits = limits[step.parents]

    def without_hollows(self, *, at_ends: bool) -> "Base":
        """Cells are halved whose centre lies far deeper than their vertices tell, since layers follow those alone.

        That happens behind the corner of a thin skin, and, if `at_ends` asks for it, in a long cell at the end of a
        strip.
        """
        base = self
        for _ in range(_MOST_HALVINGS[self.mesh.dim]):
            mesh = base.mesh
            sizes = base.sizes()
            points = np.vstack([mesh.points, mesh.points[mesh.cells].mean(axis=1)])
            depths = features.distances(points, base.boundary(), limit=sizes.max())
            at_corners = depths[mesh.cells]
            at_centres = depths[len(mesh.points) :]
            # `level_sets.separations` splits the cells whose vertices all lie on the boundary itself.
            is_hollow = (at_centres > _HOLLOW * at_corners.max(axis=1)) & (at_corners.max(axis=1) > base.finest())
            is_hollow |= at_ends & (at_centres > _CONCAVE * at_corners.mean(axis=1)) & (sizes > _LONG * depths.max())
            if not is_hollow.any():
                break
            base = base.shortened(np.where(is_hollow, sizes / STEP_SLACK, np.inf))
        return base

    def without_chords(self) -> "Base":
        """Edges are halved whose middle lies far deeper than their ends. To halve others too would spoil layers."""
        mesh = self.mesh
        edges = topology.faces(mesh.cells, 2)
        points = np.vstack([mesh.points, mesh.points[edges.vertices].mean(axis=1)])
        depths = features.distances(points, self.boundary(), limit=self.sizes().max())
        at_ends = depths[edges.vertices].max(axis=1)
        is_chord = (depths[len(mesh.points) :] > _HOLLOW * at_ends) & (at_ends > self.finest())
        return self.after(refinement.at_shares(mesh.points, mesh.cells, edges, np.where(is_chord, 1 / 2, np.nan)))

    def resolving(self, data_errors: DataErrors, allowed: float, *, excess: float = _MARKING_EXCESS) -> "Base":
        """Cells are cut along jumps, or else halved, until the errors are within what is allowed, or are rounding."""
        base = self
        cuts = 0
        while True:
            errors = data_errors(base.mesh, base.inside)
            sizes = base.sizes()
            is_smallest = sizes < _SMALLEST_CELL * base.finest()
            allowed = max(allowed, 2 * errors[is_smallest].sum())
            if errors.sum() <= allowed:
                return base
            errors[is_smallest] = 0
            wanted = min(_MARKED_SHARE * errors.sum(), excess * (errors.sum() - allowed))
            is_marked = first_ones(-errors, errors, wanted)
            if not is_marked.any():
                return base
            # A curved jump crosses the new edges too, and is followed more closely once they are halved.
            is_rough = base.inside & (errors > _CUT_SHARE * errors[is_marked].min())
            step = base.jumps.cut(base.mesh, is_rough) if cuts < _MOST_CUTS and is_rough.any() else None
            if step is not None:
                base = base.after(step)
                cuts += 1
                continue
            cuts = 0
            base = base.shortened(np.where(is_marked, STEP_SLACK * sizes / 2, np.inf))


def first_ones(keys: np.ndarray, amounts: np.ndarray, wanted: float) -> np.ndarray:
    """Marks the lowest keys, as many as it takes for their amounts to reach `wanted`."""
    order = keys.argsort(kind="stable")
    is_marked = np.empty(len(keys), bool)
    is_marked[order] = np.cumsum(amounts[order]) - amounts[order] < wanted
    return is_marked
