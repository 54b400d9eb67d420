"""What a mesh misses of the data, as an error of the solution. It needs no solve, and tells where to refine.

The adaptive quadrature splits a function into its projection on the cells' polynomials, and *details* wₗ of the size
h / 2ˡ. At their frequency the operator has the symbol σₗ, to which a positive potential adds. So the squared error is

    Σ ∫ wₗ² / σₗ  for a source,    Σ ∫ wₗ² u² / σₗ  for a potential,    Σ ∫ wₗ² σₗ  for the data in a collar.

A high wall within a cell does no more harm than a boundary there, which costs about the energy of u in that cell.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...kernels import Kernel
from ...mesh import measures
from ...mesh.curves.carrying import carried
from ...mesh.mesh import Mesh
from ...mesh.refine import features
from ...solvers.terms import Nonlinear, depends_on_points, finite_values
from ...space.fields import Field
from ...space.forms import Forms
from ...space.function import Function
from ...space.pointwise.dirac import Dirac
from ...space.pointwise.evaluation import Evaluation
from ...space.projection import Projection, Source, project
from ...space.space import Space
from ..lower_order import LowerOrder

_ROUGH_QUADRATURE = 1e-3  # is enough to tell what a mesh misses
_FREQUENCY_PER_NODE = 2.0  # A detail of a cell of size h has about the frequency (p + 1) / h times this.


class Data(NamedTuple):
    """Those of one problem, with the best solutions so far."""

    kernel: Kernel
    sources: list[Source]
    lower_order: LowerOrder
    in_collar: Field | None
    solutions: list[Function]
    norms: list[float]  # of the solutions, in energy
    is_carried: bool  # whether the data are those of a curved domain, to be carried to the polygon of each mesh

    def errors(self, mesh: Mesh, inside: np.ndarray, degree: int) -> np.ndarray:
        """The relative squared error, by solution and cell."""
        result = np.zeros((len(self.solutions), len(mesh.cells)))
        boundary = mesh.provenance.boundary if self.is_carried else None
        V, _, g = self.terms_on(mesh)
        if not any(map(_has_details, [*self.sources, V, g, self.in_collar])):
            return result
        space = Space(mesh, degree)
        part = space.within(inside)
        scales = _Scales(part, self.kernel, V)
        of_potential = scales.of_potential(V) if callable(V) else None
        collar = of_collar = None
        if callable(self.in_collar) and not inside.all():
            collar = space.within(~inside)
            of_collar = project(collar, carried("exterior", self.in_collar, boundary), _ROUGH_QUADRATURE, "exterior")
        for errors, f, solution, norm in zip(result, self.sources, self.solutions, self.norms, strict=True):
            u = partial(Evaluation(solution.space, is_mapped=False).of, solution.nodal)
            if _has_details(f):
                projection = project(part, carried("f", f, boundary), _ROUGH_QUADRATURE)
                if isinstance(f, Dirac):
                    projection = projection._replace(details=f.details(part, projection.unit))
                errors[inside] += scales.of_source(projection.over(norm or projection.unit))
            if not norm:
                continue
            if of_potential is not None:
                errors[inside] += of_potential * (_largest_values(u, part.mesh) / norm) ** 2
            if g is not None and depends_on_points(g):
                errors[inside] += scales.of_source(project(part, partial(_along, g, u), _ROUGH_QUADRATURE).over(norm))
            if collar is not None and of_collar is not None:
                symbols = _symbols(collar, self.kernel, measures.heights(collar.mesh).min(axis=1), of_collar)
                errors[~inside] += collar.mesh.volumes * (of_collar.over(norm).details * symbols).sum(axis=0)
        return result

    def terms_on(self, mesh: Mesh) -> LowerOrder:
        """The terms of lower order, as they hold on a mesh."""
        return self.lower_order.carried(mesh.provenance.boundary if self.is_carried else None)

    def contrasts(self, mesh: Mesh, inside: np.ndarray, degree: int) -> np.ndarray:
        """(max V − min V) / (σ + min V₊) on each cell, for the symbol σ at its frequency.

        Since u is about f / (σ + V), a high contrast gives it a peak within the cell, however smooth V is.
        """
        V = self.terms_on(mesh).reaction
        result = np.zeros(len(inside))
        if callable(V):
            part = Space(mesh, degree).within(inside)
            samples = Forms(part).samples("reaction", V, or_complex=True).real
            frequencies = _FREQUENCY_PER_NODE * (degree + 1) / measures.heights(part.mesh).min(axis=1)
            rates = self.kernel.smooth_symbol(frequencies, mesh.dim) + np.maximum(samples.min(axis=1), 0)
            result[inside] = np.ptp(samples, axis=1) / rates
        return result

    def worst_errors(self, mesh: Mesh, inside: np.ndarray, degree: int) -> np.ndarray:
        """The largest of all solutions' errors, by cell."""
        return self.errors(mesh, inside, degree).max(axis=0)


class _Scales:
    """The sizes of the cells of a space, as the operator feels them."""

    def __init__(self, space: Space, kernel: Kernel, V: Field) -> None:
        mesh = space.mesh
        self._space = space
        self._kernel = kernel
        self._heights = measures.heights(mesh).min(axis=1)
        lengths = measures.edge_lengths(mesh).max(axis=1)
        depths = features.distances(mesh.points, mesh.facets.boundary(), limit=0.0)[mesh.cells].max(axis=1)
        # Along a thin cell f may vary slowly, and its effect is then limited by the distance from the boundary.
        # Which way it varies is not known, so the size is the geometric mean of the two.
        self._sizes = np.sqrt(np.clip(depths, self._heights, lengths) * self._heights)
        self._least = Forms(space).samples("reaction", V, or_complex=True).real.min(axis=1)

    def of_source(self, f: Projection) -> np.ndarray:
        """The squared error in each cell."""
        symbols = _symbols(self._space, self._kernel, self._sizes, f) + np.maximum(self._least, 0)
        return self._space.mesh.volumes * (f.details / symbols).sum(axis=0)

    def of_potential(self, V: Field) -> np.ndarray:
        """The same for |u| = 1."""
        space = self._space
        projection = project(space, V, _ROUGH_QUADRATURE, "reaction").over(1.0)
        errors = self.of_source(projection)
        own = self._kernel.smooth_symbol(1 / self._heights, space.dim)
        means = projection.means[:, : space.dim + 1].real.sum(axis=1)
        # A well has no such limit, since u may gather in it.
        is_wall = (means - self._least > own) & (self._least > -own)
        limits = space.mesh.volumes * (own + np.maximum(self._least, 0)) / (space.degree + 1)
        return np.where(is_wall, np.minimum(errors, limits), errors)


def _has_details(field: object) -> bool:
    return callable(field) or isinstance(field, Dirac)


def _symbols(space: Space, kernel: Kernel, sizes: np.ndarray, f: Projection) -> np.ndarray:
    """σₗ, by level and cell."""
    levels = np.arange(len(f.details))[:, None]
    return kernel.smooth_symbol(_FREQUENCY_PER_NODE * (space.degree + 1) * 2.0**levels / sizes, space.dim)


def _largest_values(u: Callable[[np.ndarray], np.ndarray], mesh: Mesh) -> np.ndarray:
    """The largest |u| at the corners and centres of each cell and its neighbours. A wall pins it in its own."""
    at_corners = np.abs(u(mesh.points))[mesh.cells].max(axis=1)
    own = np.maximum(at_corners, np.abs(u(mesh.points[mesh.cells].mean(axis=1))))
    around = np.zeros(len(mesh.points))
    np.maximum.at(around, mesh.cells, own[:, None])
    return around[mesh.cells].max(axis=1)


def _along(g: Nonlinear, u: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """g(x, u(x)). Between the points at which Newton's method has looked, u may leave the range of g by a little."""
    return finite_values(g, points, u(points))
