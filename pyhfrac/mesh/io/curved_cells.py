"""The true boundary of a file's cells of higher order, from their nodes beyond the corners.

Formats order those nodes in many ways. But most cells of a mesh are nearly straight, so that each column of nodes shows
by itself which place in the cell it stands for.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..cells import topology
from ..curves import patches
from .formats.contents import CORNERS, DIMENSIONS, Block
from .solids import FACES, oblique_places

_LEAST_BULGE = 1e-4  # of a side; with less on all sides, the nodes are off by no more than a file's few digits
_MOST_BULGE = 0.6  # A half circle has less, so that a node which lies farther off describes no side.
_SAMPLE = 200  # cells
_HIGHEST_ORDER = 10
_FACETS: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    **{shape: [tuple(dict.fromkeys(face)) for face in faces] for shape, faces in FACES.items()},
}
# The counts of nodes that a cell of the order k can have. Those of the first kind win where two orders agree.
_COUNTS = {
    "triangle": [lambda k: (k + 1) * (k + 2) // 2, lambda k: 3 * k],
    "quad": [lambda k: (k + 1) ** 2, lambda k: 4 * k],
    "tetra": [lambda k: (k + 1) * (k + 2) * (k + 3) // 6],
    "hexahedron": [lambda k: (k + 1) ** 3, lambda k: 12 * k - 4],
    "wedge": [lambda k: (k + 1) ** 2 * (k + 2) // 2, lambda k: 15 * (k == 2)],
    "pyramid": [lambda k: (k + 1) * (k + 2) * (2 * k + 3) // 6, lambda k: 13 * (k == 2)],
}


def of_cells(points: np.ndarray, blocks: Sequence[Block]) -> patches.Patches | None:
    """The patches of the facets that lie in one cell only, or None if they are all straight."""
    return _of_faces(points, blocks, are_faces=False)


def of_surface(points: np.ndarray, blocks: Sequence[Block]) -> patches.Patches | None:
    """The same for triangles and quadrilaterals in space that are themselves the boundary."""
    return _of_faces(points, [block for block in blocks if DIMENSIONS[block.shape] == 2], are_faces=True)


def _of_faces(points: np.ndarray, blocks: Sequence[Block], *, are_faces: bool) -> patches.Patches | None:
    parts = []
    for shape, nodes in blocks:
        order = _order(shape, nodes.shape[1])
        if order is None or len(nodes) == 0:
            continue
        faces = [tuple(range(CORNERS[shape]))] if are_faces else _FACETS[shape]
        is_outer = np.ones((len(nodes), 1), bool) if are_faces else _is_outer(nodes, faces)
        for face, chosen in zip(faces, is_outer.T, strict=True):
            if chosen.any():
                parts.append(_of_one_face(points, nodes, face, order, chosen))
    if not parts:
        return None
    result = patches.joined(parts)
    # A collapsed cell has faces without any extent.
    sides = result.corners[:, 1:] - result.corners[:, :1]
    is_whole = np.linalg.matrix_rank(sides) == sides.shape[1]
    result = patches.Patches(result.corners[is_whole], result.offsets[is_whole])
    return result if _LEAST_BULGE < result.bulges().max(initial=0) < _MOST_BULGE else None


def _order(shape: str, count: int) -> int | None:
    """None for a cell that has only corners, or is of an unknown kind."""
    orders = range(2, _HIGHEST_ORDER + 1)
    return next((k for formula in _COUNTS.get(shape, []) for k in orders if formula(k) == count), None)


def _is_outer(nodes: np.ndarray, faces: list[tuple[int, ...]]) -> np.ndarray:
    """Whether each face lies in one cell of its block only. Three of its corners tell a quadrilateral."""
    size = min(3, len(faces[0]))
    keys = np.stack([np.sort(nodes[:, face])[:, :size] for face in faces], axis=1).reshape(-1, size)
    distinct = topology.faces(keys, size)
    return (distinct.sharing[distinct.of_cell] == 1).reshape(len(nodes), -1)


def _of_one_face(
    points: np.ndarray, nodes: np.ndarray, face: tuple[int, ...], order: int, chosen: np.ndarray
) -> patches.Patches:
    """The patches of one face of the chosen cells."""
    corners = points[nodes[chosen][:, face]]
    if len(face) < 4:
        columns = _columns(points, nodes, face, patches.lattice(len(face), order) / order)
        return patches.through(corners, points[nodes[chosen][:, columns]])
    steps = patches.lattice(2, order) / order
    edges = [_columns(points, nodes, (face[k], face[(k + 1) % 4]), steps) for k in range(4)]
    offsets = points[nodes[chosen][:, edges]] - steps @ np.stack([corners, np.roll(corners, -1, axis=1)], axis=2)
    # The diagonal starts at the first corner in the order by which `solids.py` cuts the face.
    first = oblique_places(points)[nodes[chosen][:, face]].argmin(axis=1)
    turned = (np.arange(len(first))[:, None], (first[:, None] + np.arange(4)) % 4)
    return patches.joined([_of_half(corners[turned], offsets[turned], half, order) for half in ([0, 1, 2], [0, 2, 3])])


def _of_half(corners: np.ndarray, offsets: np.ndarray, half: list[int], order: int) -> patches.Patches:
    """A triangle of the surface that blends the four edges of a quadrilateral (Coons, 1967)."""
    degree = order + 1
    u, v = (patches.lattice(3, degree) / degree @ np.array([[0, 0], [1, 0], [1, 1], [0, 1]])[half]).T
    nodes = np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v]) @ corners
    for edge, (along, weight) in enumerate([(u, 1 - v), (v, u), (1 - u, v), (1 - v, 1 - u)]):
        nodes += weight[:, None] * patches.lagrange(order, np.column_stack([1 - along, along])) @ offsets[:, edge]
    return patches.through(corners[:, half], nodes)


def _columns(points: np.ndarray, nodes: np.ndarray, face: tuple[int, ...], barycentric: np.ndarray) -> np.ndarray:
    """The column of the nodes that stands for each of some points of a face."""
    sample = points[nodes[:: 1 + len(nodes) // _SAMPLE]]
    offsets = (barycentric @ sample[:, face])[:, :, None] - sample[:, None]
    sizes = np.ptp(sample, axis=1).max(axis=1)
    distances = np.hypot.reduce(offsets, axis=3) / sizes[:, None, None]
    return linear_sum_assignment(np.median(distances, axis=0) ** 2)[1]
