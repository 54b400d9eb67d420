"""The nodes of a whole mesh: its points, then those within its edges, edge by edge, and then those within triangles."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..mesh.cells import topology
from ..mesh.mesh import Mesh
from .element import Element


class Nodes(NamedTuple):
    """The numbers of the nodes. The *further* nodes are those that are no mesh points."""

    of_cell: np.ndarray  # in the element's order
    further: np.ndarray  # For each of those, the vertices whose mean it is. There are as many as the degree.
    carriers: np.ndarray  # the node of each unknown: the interior nodes, increasing, and then any on the boundary
    inner_count: int  # of the interior ones among those

    def with_boundary(self) -> "Nodes":
        """The same nodes, all of which carry unknowns."""
        return self._replace(carriers=np.append(self.carriers, np.setdiff1d(self.of_cell, self.carriers)))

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
        return Nodes(mesh.cells, np.empty((0, 1), np.int64), mesh.dofs, len(mesh.dofs))
    cells = mesh.cells
    count = len(mesh.points)
    columns = []
    is_interior = []
    first = count
    for size in sorted({len(set(corners)) for corners in element.bubbles}):
        numbers, is_inner = _on_faces(mesh, [each for each in element.bubbles if len(set(each)) == size])
        columns.append(first + numbers)
        is_interior.append(is_inner)
        first += len(is_inner)
    numbers = np.hstack(columns)
    further = np.empty((first - count, degree), np.int64)
    further[numbers - count] = np.sort(cells[:, element.bubbles])
    interior = np.append(mesh.dofs, count + np.flatnonzero(np.concatenate(is_interior)))
    return Nodes(np.hstack([cells, numbers]), further, interior, len(interior))


def _on_faces(mesh: Mesh, bubbles: list[tuple[int, ...]]) -> tuple[np.ndarray, np.ndarray]:
    """For the bubbles within the faces of one size: their numbers on each cell, and whether each is interior."""
    cells = mesh.cells
    size = len(set(bubbles[0]))
    if size == 3 and mesh.dim == 2:
        total = len(cells) * len(bubbles)
        return np.arange(total).reshape(len(cells), -1), np.ones(total, bool)
    faces = mesh.facets if size == mesh.dim else topology.faces(cells, size)
    places = list(combinations(range(mesh.dim + 1), size))
    on_each = len(bubbles) // len(places)
    columns = []
    for corners in bubbles:
        face = faces.of_cell[:, places.index(tuple(sorted(set(corners))))]
        # The cells at an edge agree on its nodes by counting them from its lower vertex. A face of a solid has one.
        steps = np.count_nonzero(cells[:, corners] == faces.vertices[face, -1:], axis=1)
        columns.append(on_each * face + steps - 1)

    # The facets of a cell stand in the reverse order of the corners that they leave out.
    faces_boundary = (mesh.facets.sharing[mesh.facets.of_cell] == 1)[:, ::-1]
    is_interior = np.ones(len(faces.sharing), bool)
    for own, corners in zip(faces.of_cell.T, places, strict=True):
        is_interior[own[np.delete(faces_boundary, corners, axis=1).any(axis=1)]] = False
    return np.column_stack(columns), is_interior.repeat(on_each)
