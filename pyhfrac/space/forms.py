"""The forms of lower order, ∫ V φᵢ φⱼ and ∫ φᵢ b·∇φⱼ, by Gauss's rule on each cell, or on the pieces of a cell.

*Samples* are the values of a field at the points of that rule, with a row for each cell, and then one for each piece. A
*local* form has one small matrix for each cell, over all the element's functions, those on the boundary included.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._support import checks
from ..mesh import callbacks
from ..mesh.cells import simplices
from ..mesh.cells.quadrature import sample_points, simplex_rule
from ..mesh.mesh import Mesh
from . import fields
from .fields import Field
from .function import Function
from .pieces import Pieces, no_pieces, pieces_for
from .space import Space
from .subdivision import POINTS_PER_AXIS, USUAL_TOL

Drift = ArrayLike | Callable[[np.ndarray], ArrayLike]
Symbol = Callable[[ArrayLike, int], np.ndarray]  # of the operator, from frequencies and the dimension

_OBLIQUE = np.sqrt([1, 2, 3])  # A vector field is unlikely to be rough in no way that its product with this shows.


class Forms:
    """Integrates over all cells of a space, or over those of its subspace `part`.

    With `lean`, the rule has no more points than a cubic function of u needs to be integrated exactly.
    """

    def __init__(
        self, space: Space, part: Space | None = None, pieces: Pieces | None = None, *, lean: bool = False
    ) -> None:
        self.space = space
        self._region = (part or space).mesh
        self._cells = (part or space).cells_in_whole
        self._pieces = no_pieces(space.dim) if pieces is None else pieces
        count = POINTS_PER_AXIS[space.degree]
        self._barycentric, weights = simplex_rule(space.dim, min(2 * space.degree + 1, count) if lean else count)
        element = space.element
        self._basis = element.basis(self._barycentric)
        self._tests = weights[:, None] * self._basis
        # A column of these is a basis function of a cell, in those of one of its pieces.
        self._restrictions = element.from_nodal @ element.basis(element.nodes @ self._pieces.corners)

    @cached_property
    def _unknowns(self) -> np.ndarray:
        return self.space.cell_unknowns()[self._cells]

    @cached_property
    def batches(self) -> list[tuple[slice, np.ndarray]]:
        """Runs of rows with their points, for a function that is called again and again."""
        return list(self._batches())

    def _batches(self) -> Iterator[tuple[slice, np.ndarray]]:
        corners = self._region.points[self._region.cells]
        if len(self._pieces.cells):
            corners = np.vstack([corners, self._pieces.corners @ corners[self._pieces.cells]])
        return sample_points(corners, self._barycentric)

    def samples(self, name: str, field: Field, *, or_complex: bool = False) -> np.ndarray:
        """Those of a field. Values at the mesh points stand for their linear interpolant, which needs no pieces."""
        mesh = self.space.mesh
        field = fields.simplified(field, mesh)
        if fields.is_on(field, mesh):
            values = fields.on_cells(field, mesh, self._barycentric)[self._cells]
            return checks.real_array(name, values, or_complex=or_complex)
        if not callable(field):
            corners = fields.at_vertices(name, field, mesh, self._region.cells, or_complex=or_complex)
            # Steps from the first corner leave a constant exact.
            return corners[:, :1] + (corners - corners[:, :1]) @ self._barycentric.T
        parts = [fields.sampled(name, field, points, or_complex=or_complex) for _, points in self._batches()]
        return np.concatenate(parts).reshape(-1, len(self._tests))

    def vector_samples(self, name: str, b: Drift) -> np.ndarray:
        """Those of a vector field, with its components along a first axis."""
        mesh = self.space.mesh
        if not callable(b):
            vectors = _one_vector_each(name, b, mesh.points)
            return vectors.T[:, self._region.cells] @ self._barycentric.T
        parts = [_sampled_vectors(name, b, points).T for _, points in self._batches()]
        return np.hstack(parts).reshape(mesh.dim, -1, len(self._tests))

    def of_coefficients(self, x: np.ndarray) -> np.ndarray:
        """The samples of Σ xᵢ φᵢ."""
        return self._of_local(np.append(x, 0)[self._unknowns])

    def of_nodal(self, nodal: np.ndarray) -> np.ndarray:
        """The samples of the function that has these values at all nodes."""
        return self._of_local(self._local_coefficients(nodal))

    def means(self, samples: np.ndarray) -> np.ndarray:
        """The mean over each cell. The hats add up to 1."""
        of_rows = samples @ self._tests[:, : self.space.dim + 1].sum(axis=1)
        return self._by_cell(of_rows, lambda of_pieces: of_pieces)

    def load(self, samples: np.ndarray) -> np.ndarray:
        """bᵢ = ∫ f φᵢ."""
        means = self._by_cell(samples @ self._tests, lambda rows: np.einsum("pi,pij->pj", rows, self._restrictions))
        return self.space.from_means(means, self._cells)

    def local_mass(self, samples: np.ndarray) -> np.ndarray:
        """∫ V φᵢ φⱼ."""
        return self._region.volumes[:, None, None] * self._mean_products(samples)

    def extremes(self, samples: np.ndarray, local: np.ndarray) -> tuple[float, float]:
        """Bounds of Re ∫ V u² / ∫ u², from the samples of V and their `local_mass`.

        In a cell that has pieces, V may peak far beyond what any polynomial feels of it, so there they are computed.
        """
        cut = np.unique(self._pieces.cells)
        if len(cut) == 0:
            return float(samples.real.min()), float(samples.real.max())
        normalizer = np.linalg.inv(np.linalg.cholesky(self.space.element.mass))
        means = local[cut].real / self._region.volumes[cut, None, None]
        whole = np.delete(samples[: len(local)].real, cut, axis=0)
        quotients = np.append(whole, np.linalg.eigvalsh(normalizer @ means @ normalizer.T))
        return max(quotients.min(), samples.real.min()), min(quotients.max(), samples.real.max())

    def local_advection(self, samples: np.ndarray) -> np.ndarray:
        """∫ φᵢ b·∇φⱼ, where ∇φⱼ = Σ ∂φⱼ/∂λₐ ∇λₐ, and each ∂φⱼ/∂λₐ is a sum of basis functions."""
        element = self.space.element
        partials = np.tensordot(element.from_nodal, element.partials(element.nodes), 1)
        gradients = simplices.gradients(self._region.points, self._region.cells)
        derivatives = (np.tensordot(along, partials, (1, 2)) for along in gradients.transpose(2, 0, 1))
        return np.sum([self._mean_products(b) @ each for b, each in zip(samples, derivatives, strict=True)], axis=0)

    def matrix(self, local: np.ndarray) -> csr_array:
        """A local form, summed over the cells, for the unknowns."""
        return self.space.from_cells(local, self._cells)

    def action(self, local: np.ndarray, nodal: np.ndarray) -> np.ndarray:
        """A local form, for each φᵢ and the function that has these values at all nodes."""
        products = np.einsum("cij,cj->ci", local, self._local_coefficients(nodal))
        return self.space.from_means(products / self._region.volumes[:, None], self._cells)

    def _mean_products(self, samples: np.ndarray) -> np.ndarray:
        """The mean of V φᵢ φⱼ over each cell."""
        of_rows = np.tensordot(samples, np.einsum("qi,qj->qij", self._tests, self._basis), 1)
        return self._by_cell(of_rows, lambda rows: self._restrictions.swapaxes(1, 2) @ rows @ self._restrictions)

    def _by_cell(self, means: np.ndarray, in_cell_basis: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Means over the cells, from those for each row. A cell that has pieces takes theirs instead."""
        cells, _, shares = self._pieces
        if len(cells) == 0:
            return means
        result, of_pieces = np.split(means, [len(self._region.cells)])
        result[cells] = 0
        np.add.at(result, cells, (shares * in_cell_basis(of_pieces).T).T)
        return result

    def _of_local(self, local: np.ndarray) -> np.ndarray:
        """The samples of the function that has these coefficients on each cell."""
        if len(self._pieces.cells):
            local = np.vstack([local, np.einsum("pij,pj->pi", self._restrictions, local[self._pieces.cells])])
        return local @ self._basis.T

    def _local_coefficients(self, nodal: np.ndarray) -> np.ndarray:
        return nodal[self.space.nodes.of_cell[self._cells]] @ self.space.element.from_nodal.T


def potential_forms(
    space: Space, part: Space | None, name: str, V: Field, symbol: Symbol, tol: float | None = None
) -> Forms:
    """Forms whose pieces resolve a potential. However high it is elsewhere, it counts beside the slowest rate."""
    if not callable(V) or fields.is_on(V, space.mesh):
        return Forms(space, part)
    rate = float(symbol(space.mesh.measure ** (-1 / space.dim), space.dim))
    return Forms(space, part, pieces_for(part or space, name, V, tol or USUAL_TOL[space.dim], ceiling=rate))


def drift_forms(space: Space, part: Space | None, name: str, b: Drift) -> Forms:
    """Forms whose pieces resolve a drift."""
    if not callable(b):
        return Forms(space, part)

    def component(points: np.ndarray) -> np.ndarray:
        return _sampled_vectors(name, b, points) @ _OBLIQUE[: space.dim]

    return Forms(space, part, pieces_for(part or space, name, component, USUAL_TOL[space.dim]))


def drift_on_any_mesh(name: str, b: Drift, mesh: Mesh) -> Drift:
    """A vector field of `mesh`, in a form that holds on other meshes too."""
    if callable(b):
        return b
    vectors = _one_vector_each(name, b, mesh.points)
    if np.size(b) == mesh.dim:
        return b
    components = [Function(mesh, values) for values in vectors.T]
    return lambda points: np.column_stack([component(points) for component in components])


def _sampled_vectors(name: str, b: Callable[[np.ndarray], ArrayLike], points: np.ndarray) -> np.ndarray:
    return _one_vector_each(f"{name}(points)", callbacks.evaluate(name, b, points), points)


def inflow(mesh: Mesh, name: str, b: Drift) -> float:
    """The largest speed at which a drift enters the domain, at the centre of a facet."""
    facets = mesh.facets
    vertices = facets.boundary()
    _, _, inward = simplices.behind_facets(mesh.points, mesh.cells, facets.sides()[0][facets.sharing == 1])
    if callable(b):
        vectors = _sampled_vectors(name, b, mesh.points[vertices].mean(axis=1))
    else:
        vectors = _one_vector_each(name, b, mesh.points)[vertices].mean(axis=1)
    return float(((vectors * inward).sum(axis=1) / np.hypot.reduce(inward, axis=1, initial=0)).max())


def _one_vector_each(name: str, values: ArrayLike, points: np.ndarray) -> np.ndarray:
    count, dim = points.shape
    fields.refuse_text(name, values)
    array = checks.real_array(name, values, points=points)
    if dim == 1 and array.shape in ((), (count,)):
        array = array[..., None]
    if array.shape not in ((dim,), (count, dim)):
        advice = "; np.column_stack joins the components" if array.shape == (dim, count) else ""
        raise ValueError(
            f"{name} must be one vector of {dim} components, or a row of those for each of {count} points, "
            f"not of shape {array.shape}{advice}"
        )
    return np.broadcast_to(array, (count, dim))
