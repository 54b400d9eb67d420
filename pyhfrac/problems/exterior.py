"""Non-zero exterior data g, in a collar of the mesh, on all of ℝᵈ outside it, or in both.

With a collar, the unknowns split into those within Ω and the rest, where u is the interpolant of g. So
A_II u_I = b_I − A_IE g_E. Data beyond the mesh are lifted into it by `assembly/potentials/lifting.py`.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._support import checks
from ..assembly import budget
from ..assembly.potentials.lifting import Extension, Lifting, constant_lifting
from ..kernels import Kernel
from ..mesh import callbacks, cutting, measures, selection
from ..mesh.mesh import Mesh, after_step
from ..operator import NonlocalOperator
from ..solvers.team import Team
from ..space import fields
from ..space.fields import Field
from ..space.function import on_any_mesh
from ..space.space import Space

_NEGLIGIBLE = 1e-6  # of the largest |g|
# Rounding leaves dist^s far from zero on the boundary. But it falls to this share from a point so far toward the centre
# of the cell, while data that do not vanish hardly change.
_INSET = 1e-4
_STEEP_FALL = 0.9


class Domain(NamedTuple):
    """Where the equation holds, and what u is elsewhere."""

    part: Space | None  # the functions that vanish outside Ω; None if Ω is the whole mesh
    data: np.ndarray  # for each unknown of the whole space: g less the lifting, or 0 within Ω
    lifting: Lifting | None = None  # of data beyond the mesh

    def coefficients(self, name: str, u: Field | None, space: Space, *, or_complex: bool = False) -> np.ndarray | None:
        """Those of the interpolant of a field within Ω, less the lifting."""
        if u is None:
            return None
        free = space.places(self.part or space)
        values = space.interpolate(name, u, free, or_complex=or_complex)
        x = np.zeros(space.size, values.dtype)
        x[free] = values
        return x if self.lifting is None else x - self.lifting.coefficients(space)


class Exterior(NamedTuple):
    """The data, and where they hold."""

    g: Field | None
    in_collar: bool  # in the cells outside a `domain`
    is_beyond: bool  # outside the mesh

    def on_any_mesh(self, mesh: Mesh) -> "Exterior":
        """The same data, in a form that holds on refined meshes too."""
        return self._replace(g=on_any_mesh("exterior", self.g, mesh)) if self.in_collar and self.g is not None else self

    def on(
        self,
        operator: NonlocalOperator,
        inside: np.ndarray,
        tol: float,
        accuracy: float | None,
        team: Team,
        *,
        progress: bool,
    ) -> Domain:
        """The domain of some cells, for solutions to `tol`."""
        space = operator.space
        domain = Domain(None, np.zeros(space.size))
        if self.g is not None and self.is_beyond:
            domain = beyond(operator, self.g, tol, accuracy, team, progress=progress)
        if inside.all() and (self.is_beyond or not self.in_collar):
            return domain
        part = space.within(inside)
        if part.size == 0:
            raise ValueError("domain has no interior vertex, and so no unknown; refine the mesh")
        collar = np.setdiff1d(np.arange(space.size), space.places(part), assume_unique=True)
        if self.g is not None and len(collar):
            domain.data[collar] = _collar_data(space, collar, self.g, domain.lifting)
        elif self.g is not None and not self.is_beyond:
            raise ValueError(
                "exterior data with domain= need a collar: interior vertices of the mesh that lie outside the domain; "
                "without domain=, they hold on all of space outside the mesh"
            )
        return domain._replace(part=part)


def refuse_for_regional(kernel: Kernel, **arguments: object) -> None:
    """Refuses those of the arguments `domain` and `exterior` that are given."""
    for name, value in arguments.items():
        if kernel.is_regional and value is not None:
            raise ValueError(
                f"{name}= cannot go with the regional kernel {kernel!r}, whose domain is the whole mesh and which sees "
                "nothing outside it"
            )


def exterior_of(mesh: Mesh, g: Field | None, *, has_domain: bool) -> Exterior:
    """Data in a collar go on beyond the mesh, unless they vanish at the vertices of its boundary."""
    callbacks.require_points_only("exterior", g)
    if g is None or not has_domain:
        return Exterior(g, in_collar=False, is_beyond=g is not None)
    if np.ndim(g) == 0 and not fields.is_on(g, mesh):  # type: ignore[arg-type]
        return Exterior(g, in_collar=True, is_beyond=not _vanishes_on_rim(mesh, g))
    values = np.abs(fields.at_vertices("exterior", g, mesh, np.arange(len(mesh.points))))
    dropped = values[measures.rim(mesh)].max()
    if dropped > _NEGLIGIBLE * values.max():
        checks.warn(
            f"exterior reaches {dropped:.3g} on the boundary of the mesh, but values on a mesh end there, so u "
            "is 0 there and beyond; a number or a function of points holds beyond the mesh too"
        )
    return Exterior(g, in_collar=True, is_beyond=False)


def domain_of(mesh: Mesh, domain: selection.Region | None) -> tuple[Mesh, np.ndarray]:
    """The mesh, cut along the boundary of a predicate that runs through cells, and which cells lie in the domain."""
    if domain is None:
        return mesh, np.ones(len(mesh.cells), bool)
    inside = selection.region("domain", domain, mesh.points, mesh.cells, mesh.provenance.groups)
    if callable(domain) and cutting.is_cut("domain", domain, mesh.points, mesh.cells).any():
        steps, inside = cutting.cut_along("domain", domain, mesh.points, mesh.cells)
        mesh = reduce(after_step, steps, mesh)
    if not inside.any():
        raise ValueError("domain holds no cell of the mesh; a predicate is asked at the cells' centres and vertices")
    return mesh, inside


def beyond(
    operator: NonlocalOperator, g: Field, tol: float, accuracy: float | None, team: Team, *, progress: bool
) -> Domain:
    """The whole mesh as the domain, with the data g on all of ℝᵈ outside it, for solutions to `tol`."""
    space = operator.space
    kernel = operator.kernel
    data = np.zeros(space.size)
    if callable(g):
        if kernel.reaches_by_entries:
            raise ValueError(
                f"a function as exterior data beyond the mesh cannot be summed for the kernel {kernel!r}; give a "
                "number, or data in a collar that vanish on the boundary of the mesh, with domain="
            )
        needed = min(budget.TOLERABLE_EXTERIOR_ERROR, budget.ACCURACY_EXTERIOR_SHARE * (accuracy or 1))
        lifting = Extension(space, g).lifting(kernel, tol, needed, team.share, progress=progress)
        lifting = lifting._replace(loads=team.total(lifting.loads))
    else:
        fields.refuse_text("exterior", g)
        if np.ndim(g) > 0:
            raise ValueError(
                "values at the mesh points cannot be exterior data beyond the mesh; give a function of points, or "
                "domain=, the part of the mesh where the equation holds"
            )
        lifting = constant_lifting(space, kernel, checks.number("exterior", g, low=-math.inf))
    team.require_same(exterior=lifting.nodal)
    return Domain(None, data, lifting if callable(g) or lifting.nodal.any() else None)


def _collar_data(space: Space, collar: np.ndarray, g: Field, lifting: Lifting | None) -> np.ndarray:
    """The coefficients of some unknowns, with which the lifting makes the interpolant of g."""
    data = space.interpolate("exterior", g, collar)
    return data if lifting is None else data - lifting.coefficients(space)[collar]


def _vanishes_on_rim(mesh: Mesh, g: Field) -> bool:
    """Whether a number or a function is zero at the vertices of the boundary. A function may be undefined there."""
    if not callable(g):
        return not fields.at_vertices("exterior", g, mesh, measures.rim(mesh)).any()
    cells, corners = np.nonzero(np.isin(mesh.cells, measures.rim(mesh)))
    on_rim = mesh.points[mesh.cells[cells, corners]]
    centres = mesh.points[mesh.cells[cells]].mean(axis=1)

    def sizes(share: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = callbacks.evaluate("exterior", g, on_rim + share * (centres - on_rim))
            return np.abs(np.nan_to_num(np.ma.filled(values, 0).ravel() * 1.0, posinf=0, neginf=0))

    own = sizes(0.0)
    # A vertex vanishes if the data fall toward it from any of its cells.
    falls = (own <= _STEEP_FALL * sizes(_INSET)) | (own <= _NEGLIGIBLE * sizes(1.0).max())
    vertices = mesh.cells[cells, corners]
    return bool(np.isin(vertices, vertices[np.broadcast_to(falls, len(vertices))]).all())
