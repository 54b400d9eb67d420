"""The forms of lower order, ∫ V φᵢ φⱼ and ∫ φᵢ b·∇φⱼ, by the rule that also integrates loads.

*Samples* are the values of a field at the points of that rule, with a row for each cell. A *local* form has one small
matrix for each cell, over all the element's functions, those on the boundary included.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._support import checks
from ..mesh import callbacks, simplices
from ..mesh.mesh import Mesh, volumes_of
from . import fields
from .fields import Field
from .function import Function
from .quadrature import sample_points, simplex_rule
from .space import Space

Drift = ArrayLike | Callable[[np.ndarray], ArrayLike]


class Forms:
    """Integrates over all cells of a space, or over those of its subspace `part`.

    With `lean`, the rule has no more points than a cubic function of u needs to be integrated exactly.
    """

    def __init__(self, space: Space, part: Space | None = None, *, lean: bool = False) -> None:
        self.space = space
        self._region = (part or space).mesh
        self._cells = (part or space).cells_in_whole
        count = min(2 * space.degree + 1, space.load_points_per_axis) if lean else space.load_points_per_axis
        self._barycentric, weights = simplex_rule(space.dim, count)
        self._basis = space.element.basis(self._barycentric)
        self._tests = weights[:, None] * self._basis

    @cached_property
    def _unknowns(self) -> np.ndarray:
        return self.space.cell_unknowns()[self._cells]

    @cached_property
    def batches(self) -> list[tuple[slice, np.ndarray]]:
        """Runs of cells with their points, for a function that is called again and again."""
        return list(sample_points(self._region, self._barycentric))

    def samples(self, name: str, field: Field, *, or_complex: bool = False) -> np.ndarray:
        """Those of a field. Values at the mesh points stand for their linear interpolant."""
        mesh = self.space.mesh
        if fields.is_on(field, mesh):
            values = fields.on_cells(field, self._barycentric)[self._cells]
            return checks.real_array(name, values, or_complex=or_complex)
        if not callable(field):
            corners = fields.at_vertices(name, field, mesh, self._region.cells, or_complex=or_complex)
            # Steps from the first corner leave a constant exact.
            return corners[:, :1] + (corners - corners[:, :1]) @ self._barycentric.T
        batches = sample_points(self._region, self._barycentric)
        values = np.concatenate([fields.sampled(name, field, points, or_complex=or_complex) for _, points in batches])
        return values.reshape(-1, len(self._tests))

    def vector_samples(self, name: str, b: Drift) -> np.ndarray:
        """Those of a vector field, with its components along a last axis."""
        mesh = self.space.mesh
        if not callable(b):
            vectors = _one_vector_each(name, b, len(mesh.points), mesh.dim)
            return self._barycentric @ vectors[self._region.cells]
        parts = [
            _one_vector_each(f"{name}(points)", callbacks.evaluate(name, b, points), len(points), mesh.dim)
            for _, points in sample_points(self._region, self._barycentric)
        ]
        return np.concatenate(parts).reshape(-1, len(self._tests), mesh.dim)

    def of_coefficients(self, x: np.ndarray) -> np.ndarray:
        """The samples of Σ xᵢ φᵢ."""
        return np.append(x, 0)[self._unknowns] @ self._basis.T

    def of_nodal(self, nodal: np.ndarray) -> np.ndarray:
        """The samples of the function that has these values at all nodes."""
        return self._local_coefficients(nodal) @ self._basis.T

    def means(self, samples: np.ndarray) -> np.ndarray:
        """The mean over each cell. The hats add up to 1."""
        return samples @ self._tests[:, : self.space.dim + 1].sum(axis=1)

    def load(self, samples: np.ndarray) -> np.ndarray:
        """bᵢ = ∫ f φᵢ."""
        return self.space.from_means(samples @ self._tests, self._cells)

    def local_mass(self, samples: np.ndarray) -> np.ndarray:
        """∫ V φᵢ φⱼ."""
        products = np.einsum("qi,qj->qij", self._tests, self._basis)
        return volumes_of(self._region)[:, None, None] * np.tensordot(samples, products, 1)

    def local_advection(self, samples: np.ndarray) -> np.ndarray:
        """∫ φᵢ b·∇φⱼ, where ∇φⱼ = Σ ∂φⱼ/∂λₐ ∇λₐ."""
        products = np.einsum("qi,qja->qaij", self._tests, self.space.element.partials(self._barycentric))
        gradients = simplices.gradients(self._region.points, self._region.cells)
        return np.tensordot(samples @ gradients.transpose(0, 2, 1), products, 2)

    def matrix(self, local: np.ndarray) -> csr_array:
        """A local form, summed over the cells, for the unknowns."""
        return self.space.from_cells(local, self._cells)

    def action(self, local: np.ndarray, nodal: np.ndarray) -> np.ndarray:
        """A local form, for each φᵢ and the function that has these values at all nodes."""
        products = np.einsum("cij,cj->ci", local, self._local_coefficients(nodal))
        return self.space.from_means(products / volumes_of(self._region)[:, None], self._cells)

    def _local_coefficients(self, nodal: np.ndarray) -> np.ndarray:
        return nodal[self.space.nodes.of_cell[self._cells]] @ self.space.element.from_nodal.T


def drift_on_any_mesh(name: str, b: Drift, mesh: Mesh) -> Drift:
    """A vector field of `mesh`, in a form that holds on other meshes too."""
    if callable(b):
        return b
    vectors = _one_vector_each(name, b, len(mesh.points), mesh.dim)
    if np.size(b) == mesh.dim:
        return b
    components = [Function(mesh, values) for values in vectors.T]
    return lambda points: np.column_stack([component(points) for component in components])


def _one_vector_each(name: str, values: ArrayLike, count: int, dim: int) -> np.ndarray:
    fields.refuse_text(name, values)
    array = checks.real_array(name, values)
    if dim == 1 and array.shape in ((), (count,)):
        array = array[..., None]
    if array.shape not in ((dim,), (count, dim)):
        advice = "; np.column_stack joins the components" if array.shape == (dim, count) else ""
        raise ValueError(
            f"{name} must be one vector of {dim} components, or a row of those for each of {count} points, "
            f"not of shape {array.shape}{advice}"
        )
    return np.broadcast_to(array, (count, dim))
