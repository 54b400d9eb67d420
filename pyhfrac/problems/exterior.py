"""Non-zero exterior data g, in a collar of the mesh or on all of ℝᵈ outside it.

With a collar, u = 0 beyond the mesh. The unknowns split into those within Ω and the rest, where u is the interpolant of
g. So A_II u_I = b_I − A_IE g_E. Without one, g is lifted into the mesh by `assembly/potentials/lifting.py`.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from .._support import checks
from ..assembly.potentials.lifting import Extension, Lifting, constant_lifting
from ..mesh import measures, selection
from ..mesh.mesh import Mesh, provenance_of
from ..solvers.distributed.system import require_same_operator
from ..solvers.distributed.team import Team
from ..space import fields
from ..space.fields import Field
from ..space.space import Space

_NEGLIGIBLE = 1e-3  # of the largest |g|


class Domain(NamedTuple):
    """Where the equation holds, and what u is elsewhere."""

    part: Space | None  # the functions that vanish outside Ω; None if Ω is the whole mesh
    data: np.ndarray  # for each unknown of the whole space: g, or 0 within Ω
    lifting: Lifting | None = None  # of data beyond the mesh
    extension: Extension | None = None  # for those, unless they are constant

    def coefficients(self, name: str, u: Field | None, space: Space, *, or_complex: bool = False) -> np.ndarray | None:
        """Those of the interpolant of a field within Ω, less the lifting."""
        if u is None:
            return None
        free = space.places(self.part or space)
        values = space.interpolate(name, u, free, or_complex=or_complex)
        x = np.zeros(space.size, values.dtype)
        x[free] = values
        return x if self.lifting is None else x - self.lifting.coefficients(space)


def cells_of(mesh: Mesh, domain: selection.Region | None) -> np.ndarray:
    """Whether each cell lies in the `domain` of `solve`."""
    if domain is None:
        return np.ones(len(mesh.cells), bool)
    inside = selection.region("domain", domain, mesh.points, mesh.cells, provenance_of(mesh).groups)
    if not inside.any():
        raise ValueError("domain holds no cell of the mesh; a predicate is asked at the cells' centres")
    if callable(domain):
        _warn_of_cut_cells(mesh, domain, inside)
    return inside


def within(space: Space, inside: np.ndarray, g: Field | None) -> Domain:
    """The domain of some cells, with the data g in the others."""
    data = np.zeros(space.size)
    if inside.all() and g is None:
        return Domain(None, data)
    part = space.within(inside)
    if part.size == 0:
        raise ValueError("domain has no interior vertex, and so no unknown; refine the mesh")
    if g is not None:
        collar = _collar_of(space, part)
        if len(collar) == 0:
            raise ValueError(
                "exterior data with domain= need a collar: interior vertices of the mesh that lie outside the domain; "
                "without domain=, they hold on all of space outside the mesh"
            )
        data[collar] = space.interpolate("exterior", g, collar)
    return Domain(part, data)


def beyond(space: Space, s: float, g: Field, tol: float, team: Team | None, *, progress: bool) -> Domain:
    """The whole mesh as the domain, with the data g on all of ℝᵈ outside it, for solutions to `tol`."""
    data = np.zeros(space.size)
    if callable(g):
        if team:
            require_same_operator(team, space, s)
        extension = Extension(space, g)
        rank, ranks = (team.rank, team.size) if team else (0, 1)
        lifting = extension.lifting(s, tol, rank, ranks, progress=progress)
        if team:
            lifting = lifting._replace(loads=team.total(lifting.loads))
    else:
        fields.refuse_text("exterior", g)
        if np.ndim(g) > 0:
            raise ValueError(
                "values at the mesh points cannot be exterior data beyond the mesh; give a function of points, or "
                "domain=, the part of the mesh where the equation holds"
            )
        extension = None
        lifting = constant_lifting(space, s, checks.number("exterior", g, low=-math.inf))
    if team:
        team.require_same(exterior=lifting.nodal)
    return (
        Domain(None, data) if extension is None and not lifting.nodal.any() else Domain(None, data, lifting, extension)
    )


def _collar_of(space: Space, part: Space) -> np.ndarray:
    """The unknowns that are not those of a subspace."""
    return np.setdiff1d(np.arange(space.size), space.places(part), assume_unique=True)


def _warn_of_cut_cells(mesh: Mesh, domain: selection.Predicate, inside: np.ndarray) -> None:
    cut = selection.cut_cells("domain", domain, inside, mesh.points, mesh.cells)
    if cut.any():
        checks.warn(
            f"the boundary of the domain cuts through {cut.sum()} cells. Each counts whole, by its centre, which moves "
            "the boundary by up to half a cell, and u with it; use a mesh that follows the boundary"
        )


def warn_of_dropped_data(space: Space, inside: np.ndarray, g: Field) -> None:
    """Warns if g is far from zero on the boundary of the mesh.

    Data that fall to zero at that boundary, even like a small power of the distance, are far larger one cell inward.
    """
    mesh = space.mesh
    outer = _collar_of(space, space.within(inside))
    if len(outer) == 0:
        return
    sizes = np.zeros(space.node_count)
    sizes[space.nodes.interior[outer]] = np.abs(space.at_nodes("exterior", g, space.nodes.interior[outer]))
    rim = measures.rim(mesh)
    collar = mesh.cells[~inside]
    beside = collar[np.isin(collar, rim).any(axis=1)]
    rim = np.intersect1d(rim, beside)
    if len(rim) == 0:
        return
    # g need not be defined on the boundary.
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        dropped = np.abs(fields.at_vertices("exterior", g, mesh, rim)).max()
        if dropped > max(sizes[beside].max() / 2, _NEGLIGIBLE * sizes.max()):
            checks.warn(
                f"exterior reaches {dropped:.3g} on the boundary of the mesh, but u is 0 there and beyond; "
                "without domain=, it holds on all of space outside a mesh of the domain alone"
            )
