"""The continuous, piecewise polynomial functions on a mesh that vanish on its boundary.

The basis has a function φᵢ for each interior node, which on each cell is one of `element.py`. The hats of the interior
vertices come first, and the bubbles of a higher degree after them. The *unknowns* are the coefficients of the basis
functions, numbered from 0. A *free* space lets the functions take any values on the boundary, whose nodes come last.
"""

import math
from collections.abc import Iterable
from functools import cached_property, reduce

import numpy as np
from scipy.sparse import csr_array

from .._support import checks
from ..mesh.cells import simplices, topology
from ..mesh.cells.quadrature import simplex_rule
from ..mesh.locate import Locator
from ..mesh.mesh import Mesh, conforming, require_mesh, require_unknowns
from . import fields
from .element import element_of
from .fields import Field
from .nodes import Nodes, number_nodes

HIGHEST_DEGREE = {1: 3, 2: 3, 3: 2}  # that a caller may ask for, by dimension. The next one measures errors.
NONE = -1  # the number of a node that has no unknown


class Space:
    """Joins a mesh to a basis. Its tables are made when they are first needed, so it is cheap to make."""

    def __init__(self, mesh: Mesh, degree: int = 1, *, is_free: bool = False) -> None:
        self.mesh = mesh
        self.degree = degree
        self.is_free = is_free
        self.element = element_of(mesh.dim, self.degree)
        self.cells_in_whole: np.ndarray | slice = slice(None)  # of a subspace from `within`
        self.domain = mesh  # the mesh that a `patch` was cut from
        self.cells_in_domain: np.ndarray | slice = slice(None)

    def __reduce__(self) -> tuple[type["Space"], tuple[Mesh, int], dict[str, object]]:
        """A pickle leaves out the tables."""
        return Space, (self.mesh, self.degree), {"is_free": self.is_free, "cells_in_whole": self.cells_in_whole}

    # The unknowns

    @property
    def dim(self) -> int:
        return self.mesh.dim

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.nodes.carriers)

    @cached_property
    def nodes(self) -> Nodes:
        nodes = number_nodes(self.mesh, self.element)
        return nodes.with_boundary() if self.is_free else nodes

    @property
    def node_count(self) -> int:
        """The number of all nodes, those on the boundary included."""
        return len(self.mesh.points) + len(self.nodes.further)

    def require_unknowns(self) -> None:
        if self.size == 0:
            require_unknowns(self.mesh)

    def node_points(self) -> np.ndarray:
        """The coordinates of all nodes."""
        return self.nodes.with_further(self.mesh.points)

    def peaks(self) -> np.ndarray:
        """The point at which each basis function is largest."""
        return self.node_points()[self.nodes.carriers]

    def numbers(self, none: int = NONE) -> np.ndarray:
        """The unknown of each node, or `none`."""
        number = np.full(self.node_count, none)
        number[self.nodes.carriers] = np.arange(self.size)
        return number

    def cell_unknowns(self, none: int = NONE) -> np.ndarray:
        """The unknown of each of the element's functions on each cell, or `none`."""
        return self.numbers(none)[self.nodes.of_cell]

    def factors(self) -> np.ndarray:
        """The vertices whose barycentric coordinates each basis function is the product of, filled up with `NONE`."""
        hats = np.pad(np.arange(len(self.mesh.points))[:, None], [(0, 0), (0, self.degree - 1)], constant_values=NONE)
        return np.vstack([hats, self.nodes.further])[self.nodes.carriers]

    def is_on_boundary(self) -> np.ndarray:
        """Whether the node of each unknown lies on the boundary."""
        return np.arange(self.size) >= self.nodes.inner_count

    def constant(self) -> np.ndarray:
        """The coefficients of the sum of all hats, which in a free space is 1."""
        return 1.0 * (self.nodes.carriers < len(self.mesh.points))

    # Coefficients and values at the nodes

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """Σ coefficients[i] φᵢ at each node."""
        values = np.zeros(self.node_count, complex if np.iscomplexobj(coefficients) else float)
        values[self.nodes.carriers] = coefficients if self.degree == 1 else self.to_nodal @ coefficients
        return self.with_twins(values)

    def with_twins(self, values: np.ndarray) -> np.ndarray:
        """Gives each merged vertex the value of the one that it was merged into, in place."""
        count = len(self.mesh.points)
        values[:count] = self.mesh.provenance.with_twins(values[:count])
        return values

    def with_idle_points(self, values: np.ndarray) -> np.ndarray:
        """Gives each mesh point that lies in no cell the function's value there, in place."""
        points, matrix = self._idle_points
        values[points] = matrix @ values
        return self.with_twins(values)

    @cached_property
    def _idle_points(self) -> tuple[np.ndarray, csr_array]:
        """The mesh points that are no vertices, and the matrix that takes the values at all nodes to theirs."""
        is_idle = np.ones(len(self.mesh.points), bool)
        is_idle[self.mesh.cells] = False
        idle = np.flatnonzero(is_idle)
        if len(idle) == 0:
            return idle, csr_array((0, self.node_count))
        found, cells, barycentric = map(
            np.concatenate, zip(*Locator(self.mesh).find(self.mesh.points[idle]), strict=True)
        )
        found, first = np.unique(found, return_index=True)
        cols = self.nodes.of_cell[cells[first]]
        entries = (self.element.lagrange(barycentric[first]).ravel(), (found.repeat(cols.shape[1]), cols.ravel()))
        return idle, csr_array(entries, shape=(len(idle), self.node_count))

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of the function that has these values at the nodes of the unknowns."""
        return values if self.degree == 1 else self.from_nodal @ values

    def interpolate(
        self, name: str, field: Field, unknowns: np.ndarray | slice = slice(None), *, or_complex: bool = False
    ) -> np.ndarray:
        """The coefficients of the function that is a field at the nodes of some unknowns, and zero at all others.

        Only those of `unknowns` are returned. `name` is the field's name in messages.
        """
        given = self.at_nodes(name, field, self.nodes.carriers[unknowns], or_complex=or_complex)
        values = np.zeros(self.size, given.dtype)
        values[unknowns] = given
        return self.coefficients(values)[unknowns]

    def at_nodes(self, name: str, field: Field, nodes: np.ndarray, *, or_complex: bool = False) -> np.ndarray:
        """The values of a field at some nodes. Values at the mesh points stand for their linear interpolant."""
        if self.degree == 1:
            return fields.at_vertices(name, field, self.mesh, nodes, or_complex=or_complex)
        if fields.is_on(field, self.mesh):
            local = checks.real_array(
                name, fields.on_cells(field, self.mesh, self.element.nodes), or_complex=or_complex
            )
            values = np.zeros(self.node_count, local.dtype)
            values[self.nodes.of_cell] = local
            return values[nodes]
        if callable(field):
            return fields.sampled(name, field, self.node_points()[nodes], or_complex=or_complex)
        everywhere = np.arange(len(self.mesh.points))
        at_vertices = fields.at_vertices(name, field, self.mesh, everywhere, or_complex=or_complex)
        return self.nodes.with_further(at_vertices)[nodes]

    @cached_property
    def to_nodal(self) -> csr_array:
        """The matrix that takes coefficients to values at the nodes of the unknowns."""
        return self._from_one_cell_each(self.element.to_nodal)

    @cached_property
    def from_nodal(self) -> csr_array:
        """The inverse of `to_nodal`."""
        return self._from_one_cell_each(self.element.from_nodal)

    def embedding(self) -> csr_array:
        """The matrix that takes coefficients to the values at all nodes of the cells."""
        ones = (np.ones(self.size), (self.nodes.carriers, np.arange(self.size)))
        return csr_array(ones, shape=(self.node_count, self.size)) @ self.to_nodal

    def lattice(self) -> "Space":
        """The hats on the mesh whose vertices are the nodes, with the same unknowns."""
        cells = self.nodes.of_cell[:, self.element.lattice].reshape(-1, self.dim + 1)
        hats = Space(conforming(self.node_points(), cells), is_free=self.is_free)
        hats.nodes = self.nodes._replace(of_cell=hats.mesh.cells, further=np.empty((0, 1), np.int64))
        return hats

    # Parts of the space

    def within(self, cells: np.ndarray) -> "Space":
        """The subspace of the functions that vanish outside some cells. Its mesh keeps all the points of this one."""
        part = Space(conforming(self.mesh.points, self.mesh.cells[cells]), self.degree)
        part.cells_in_whole = cells
        return part

    def places(self, part: "Space") -> np.ndarray:
        """The number here of each unknown of a subspace from `within`, or of this space itself. They increase."""
        return np.arange(self.size) if part is self else self._places(part, part.cells_in_whole)

    def patch(self, unknowns: np.ndarray) -> tuple["Space", np.ndarray]:
        """A small space on the supports of some basis functions alone, and the numbers that those have in it."""
        chosen = self._cells_around(unknowns)
        cells = self.mesh.cells[chosen]
        used = np.unique(cells)
        patch = Space(conforming(self.mesh.points[used], np.searchsorted(used, cells)), self.degree)
        patch.domain = self.mesh
        patch.cells_in_domain = chosen
        if self.is_free:
            self._free_on_boundary(patch, chosen)
        return patch, np.searchsorted(self._places(patch, chosen), unknowns)

    def _free_on_boundary(self, patch: "Space", cells: np.ndarray) -> None:
        """Gives a patch those unknowns on the boundary whose supports it holds."""
        here = self.nodes.of_cell
        own = patch.nodes
        wholes = np.zeros(patch.node_count, np.int64)
        wholes[own.of_cell] = here[cells]
        is_whole = np.bincount(own.of_cell.ravel()) == np.bincount(here.ravel())[wholes]
        further = np.setdiff1d(np.flatnonzero(is_whole), own.carriers)
        patch.is_free = True
        patch.nodes = own._replace(carriers=np.append(own.carriers, further))

    def neighbours(self, unknowns: np.ndarray) -> np.ndarray:
        """The increasing unknowns that share a cell with one of the given ones."""
        is_touched = np.zeros(self.node_count, bool)
        is_touched[self.nodes.of_cell[self._cells_around(unknowns)]] = True
        return np.flatnonzero(is_touched[self.nodes.carriers])

    def _cells_around(self, unknowns: np.ndarray) -> np.ndarray:
        is_wanted = np.zeros(self.node_count, bool)
        is_wanted[self.nodes.carriers[unknowns]] = True
        return np.flatnonzero(is_wanted[self.nodes.of_cell].any(axis=1))

    def _places(self, part: "Space", cells: np.ndarray | slice) -> np.ndarray:
        nodes = np.empty(part.size + 1, np.int64)
        nodes[part.cell_unknowns()] = self.nodes.of_cell[cells]
        return self.numbers()[nodes[:-1]]

    # The supports

    def stars(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the node of unknown i stands in a table of nodes: at `table.flat[places[start[i]:start[i + 1]]]`."""
        return topology.incidence(table, self.numbers(), self.size)

    def sum_over_supports(self, local: np.ndarray) -> np.ndarray:
        """For each basis function, the sum of the values that its cells have for it."""
        return self._summed(np.broadcast_to(local, self.nodes.of_cell.shape).T, slice(None))

    def _summed(self, columns: Iterable[np.ndarray], cells: np.ndarray | slice) -> np.ndarray:
        """Each column has the values of one of the element's functions on some cells. One at a time saves memory."""
        sums = np.zeros(self.node_count)
        for nodes, values in zip(self.nodes.of_cell.T, columns, strict=True):
            sums += np.bincount(nodes[cells], values, len(sums))
        return sums[self.nodes.carriers]

    def support_boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper corner of the box around the support of each basis function."""
        mesh = self.mesh
        lower = self.node_points().T.copy()
        upper = lower.copy()
        for axis, coordinates in enumerate(mesh.points.T):
            for extreme, box in (np.minimum, lower), (np.maximum, upper):
                of_cells = reduce(extreme, (coordinates[corner] for corner in mesh.cells.T))
                for nodes in self.nodes.of_cell.T:
                    extreme.at(box[axis], nodes, of_cells)
        return lower.T[self.nodes.carriers], upper.T[self.nodes.carriers]

    def integrals(self) -> np.ndarray:
        """∫ φᵢ, which is the moment of degree zero."""
        return self.from_means(self.element.means[None], slice(None))

    def support_sizes(self) -> np.ndarray:
        """(∫ φᵢ)^(1/d), which is about the spacing of the nodes."""
        return self.integrals() ** (1 / self.dim)

    # The local forms

    def mass(self) -> csr_array:
        """Mᵢⱼ = ∫ φᵢ φⱼ."""
        return self.from_cells(self.mesh.volumes[:, None, None] * self.element.mass)

    def stiffness(self) -> csr_array:
        """Kᵢⱼ = ∫ ∇φᵢ · ∇φⱼ."""
        return self.from_cells(np.tensordot(self.hat_stiffness(), self.element.stiffness, ((1, 2), (2, 3))))

    def quadrature(self, n: int) -> tuple[np.ndarray, csr_array]:
        """Gauss's points, n on each axis of each cell, and the matrix W with ∫ f φᵢ ≈ Σₖ Wᵢₖ f(points[k])."""
        mesh = self.mesh
        barycentric, weights = simplex_rule(self.dim, n)
        points = (barycentric @ mesh.points[mesh.cells]).reshape(-1, self.dim)
        local = mesh.volumes[:, None, None] * weights[:, None] * self.element.basis(barycentric)
        numbers = np.arange(len(points)).reshape(-1, len(weights), 1)
        rows, cols = np.broadcast_arrays(self.cell_unknowns()[:, None], numbers)
        kept = rows != NONE
        return points, csr_array((local[kept], (rows[kept], cols[kept])), shape=(self.size, len(points)))

    def hat_stiffness(self) -> np.ndarray:
        """∫ ∇λₐ · ∇λ_b over each cell."""
        normals = simplices.normals(simplices.sides(self.mesh.points, self.mesh.cells))
        normals /= math.factorial(self.dim) * np.sqrt(self.mesh.volumes)
        return np.einsum("xac,xbc->cab", normals, normals)

    def from_means(self, local: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
        """The vector that sums a value for each basis function on some cells, times the cell's volume."""
        if np.iscomplexobj(local):
            return self.from_means(local.real, cells) + 1j * self.from_means(local.imag, cells)
        volumes = self.mesh.volumes[cells]
        return self._summed((values * volumes for values in local.T), cells)

    def from_cells(self, local: np.ndarray, cells: np.ndarray | slice = slice(None)) -> csr_array:
        """The sparse matrix that sums one small matrix for each of some cells."""
        size = self.size
        index_type = np.int32 if size < np.iinfo(np.int32).max else np.int64
        # All nodes without an unknown share a last row and column, which are dropped at the end.
        unknowns = self.cell_unknowns(none=size)[cells].astype(index_type)
        rows, cols = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
        matrix = csr_array((local.ravel(), (rows.ravel(), cols.ravel())), shape=(size + 1, size + 1))
        # SciPy 1.13.0 leaves the duplicates in, where later versions sum them.
        matrix.sum_duplicates()
        return matrix[:size, :size]

    def _from_one_cell_each(self, local: np.ndarray) -> csr_array:
        """The sparse matrix whose row for each unknown is its row of a small matrix, on the first of its cells."""
        start, places = self.stars(self.nodes.of_cell)
        cells, rows = np.divmod(places[start[:-1]], len(local))
        cols = self.cell_unknowns()[cells]
        kept = (cols != NONE) & (local[rows] != 0)
        return csr_array((local[rows][kept], (np.nonzero(kept)[0], cols[kept])), shape=(self.size, self.size))


def checked_space(mesh: Mesh, degree: int, *, is_free: bool = False) -> Space:
    """The space for a caller's arguments."""
    require_mesh(mesh)
    return Space(mesh, checked_degree(degree, mesh.dim), is_free=is_free)


def checked_degree(degree: int, dim: int) -> int:
    degree = checks.integer("degree", degree, 1)
    if degree > HIGHEST_DEGREE[dim]:
        raise ValueError(f"degree = {degree} is not supported in {dim}D; the highest is {HIGHEST_DEGREE[dim]}")
    return degree
