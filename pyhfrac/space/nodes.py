"""The nodes of a whole mesh: its points, then those within its edges, edge by edge, and then those within triangles."""

from typing import NamedTuple

import numpy as np

from ..mesh.cells import topology
from ..mesh.mesh import Mesh
from .element import Element


class Nodes(NamedTuple):
    """The numbers of the nodes. The *further* nodes are those that are no mesh points."""

    of_cell: np.ndarray  # in the element's order
    further: np.ndarray  # For each of those, the vertices whose mean it is. There are as many as the degree.
    interior: np.ndarray  # the nodes that are not on the boundary, increasing

    def with_further(self, values: np.ndarray) -> np.ndarray:
        """Coordinates, or the values of a piecewise linear function, at all nodes, given those at the mesh points."""
        if len(self.further) == 0:
            return values
        # Steps from the first vertex leave a coordinate exact where all the vertices share it.
        first = values[self.further[:, 0]]
        return np.concatenate([values, first + (values[self.further] - first[:, None]).mean(axis=1)])


def number_nodes(mesh: Mesh, element: Element) -> Nodes:
    degree = element.degree
    if degree == 1:
        return Nodes(mesh.cells, np.empty((0, 1), np.int64), mesh.dofs)
    cells = mesh.cells
    count = len(mesh.points)
    edges = mesh.facets if mesh.dim == 2 else topology.faces(cells, 2)
    first_in_cells = count + (degree - 1) * len(edges.vertices)
    columns = []
    inner = [corners for corners in element.bubbles if len(set(corners)) == 3]
    for corners in element.bubbles:
        if corners in inner:
            columns.append(first_in_cells + len(inner) * np.arange(len(cells)) + inner.index(corners))
            continue
        # The cells at an edge agree on its nodes by counting them from its lower vertex.
        edge = edges.of_cell[:, corners[0] + corners[-1] - 1]
        steps = np.count_nonzero(cells[:, corners] == edges.vertices[edge, 1:], axis=1)
        columns.append(count + (degree - 1) * edge + steps - 1)
    numbers = np.column_stack(columns)

    further = np.empty((numbers.max() + 1 - count, degree), np.int64)
    further[numbers - count] = np.sort(cells[:, element.bubbles])
    is_interior = np.ones(len(further), bool)
    if mesh.dim == 2:
        is_interior[: first_in_cells - count] = np.repeat(edges.sharing > 1, degree - 1)
    return Nodes(np.hstack([cells, numbers]), further, np.append(mesh.dofs, count + np.flatnonzero(is_interior)))
