"""Cuts hexahedra, prisms and pyramids into tetrahedra that fit across every face.

All points are put in one order. Each quadrilateral face is cut by the diagonal from its first corner, on which the
cells at both its sides agree. A cell is then the cone from its own first corner over its other faces. The order is that
along an oblique line, so that it holds across a seam whose vertices are not merged yet, and so that a grid is cut alike
everywhere. A cell that is too distorted for that cone gets a new point at its centre.
"""

import numpy as np

from ..._support import checks
from .. import selection
from ..cells import simplices
from .formats.contents import CORNERS, Block, Contents

_NAMES = {"hexahedron": "hexahedra", "wedge": "prisms", "pyramid": "pyramids"}
FACES: dict[str, list[tuple[int, ...]]] = {  # All turn the same way. A triangle has its last corner twice.
    "hexahedron": [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    "wedge": [(0, 2, 1, 1), (3, 4, 5, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "pyramid": [(0, 3, 2, 1), (0, 1, 4, 4), (1, 2, 4, 4), (2, 3, 4, 4), (3, 0, 4, 4)],
}
_OBLIQUE = np.sqrt([1, 2, 5])
_POOR = 0.01  # of the volume of its cell; the cone of a cube has tetrahedra of 1/6


def cut(contents: Contents) -> Contents:
    """Each cell keeps its number, the further tetrahedra come last, and any new points follow the file's own."""
    if not any(shape in _NAMES and len(nodes) for shape, nodes in contents.blocks):
        return contents
    points = checks.coordinates("points", contents.points)
    if points.shape[1] != 3:
        raise ValueError(f"the points of 3D cells cannot have {points.shape[1]} coordinates each")
    simplices.require_in_range(points)
    places = oblique_places(points)
    blocks = []
    further = []
    parents = [np.arange(sum(len(nodes) for _, nodes in contents.blocks))]
    counts = dict.fromkeys(_NAMES, 0)
    higher = []
    first = 0
    for shape, nodes in contents.blocks:
        first += len(nodes)
        if shape not in _NAMES or len(nodes) == 0:
            blocks.append(Block(shape, nodes))
            continue
        if nodes.ndim != 2 or nodes.shape[1] < CORNERS[shape]:
            raise ValueError(f"{shape} cells cannot have the shape {nodes.shape}")
        corners = checks.indices("cells", nodes[:, : CORNERS[shape]], len(points))
        tetrahedra, owners, centred = _tetrahedra(points, places, corners, FACES[shape], len(contents.points))
        contents = _with_centres(contents, corners[centred])
        is_first = np.diff(owners, prepend=-1) > 0
        blocks.append(Block("tetra", tetrahedra[is_first]))
        further.append(Block("tetra", tetrahedra[~is_first]))
        parents.append(first - len(nodes) + owners[~is_first])
        counts[shape] += len(nodes)
        if nodes.shape[1] > CORNERS[shape]:
            higher.append(Block(shape, checks.indices("cells", nodes, len(points))))
    notes = [f"cut {count} {_NAMES[shape]} into tetrahedra" for shape, count in counts.items() if count]
    added = len(contents.points) - len(points)
    notes += [f"added a point at the centre of {added} distorted cells"] if added else []
    groups = selection.inherited(contents.groups, np.concatenate(parents))
    return contents._replace(blocks=blocks + further, notes=[*contents.notes, *notes], groups=groups, uncut=higher)


def oblique_places(points: np.ndarray) -> np.ndarray:
    """The place of each point in the one order."""
    return np.unique((points - points[0]) @ _OBLIQUE, return_inverse=True)[1]


def _tetrahedra(
    points: np.ndarray, places: np.ndarray, cells: np.ndarray, faces: list[tuple[int, ...]], first_new: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tetrahedra, the cell of each, and the cells whose centres they number from `first_new` on."""
    rings = cells[:, faces]
    rings = np.take_along_axis(rings, (places[rings].argmin(axis=2)[..., None] + np.arange(4)) % 4, axis=2)
    triangles = rings[:, :, [[0, 1, 2], [0, 2, 3]]].reshape(len(cells), -1, 3)
    ranks = places[triangles]
    # A collapsed cell, too, has corners that coincide.
    is_face = (ranks != np.roll(ranks, 1, axis=2)).all(axis=2)
    apexes = cells[np.arange(len(cells)), places[cells].argmin(axis=1)]
    is_used = is_face & (ranks[..., 0] != places[apexes, None])
    shares = _least_shares(points, triangles, is_used, points[apexes])

    poor = np.flatnonzero(shares < _POOR)
    with_centres = _least_shares(points, triangles[poor], is_face[poor], points[cells[poor]].mean(axis=1))
    hopeless = poor[np.maximum(shares[poor], with_centres) <= 0]
    if len(hopeless):
        raise ValueError(f"the cell with vertices {cells[hopeless[0]].tolist()} crosses itself, or has no volume")
    centred = poor[with_centres > shares[poor]]
    apexes[centred] = first_new + np.arange(len(centred))
    is_used[centred] = is_face[centred]
    owners, _ = np.nonzero(is_used)
    return np.column_stack([apexes[owners], triangles[is_used]]), owners, centred


def _least_shares(points: np.ndarray, triangles: np.ndarray, is_used: np.ndarray, apexes: np.ndarray) -> np.ndarray:
    """For each cone, the least share that a tetrahedron has of its volume. That of an inverted one is negative."""
    volumes = np.array([simplices.determinants(points[each] - apexes[:, None]) for each in triangles.swapaxes(0, 1)]).T
    totals = (volumes * is_used).sum(axis=1, keepdims=True)
    shares = np.divide(volumes, totals, out=np.zeros(volumes.shape), where=totals != 0)
    return np.where(is_used | (totals == 0), shares, 1).min(axis=1)


def _with_centres(contents: Contents, cells: np.ndarray) -> Contents:
    """The contents with a further point for each of some cells, at which the fields have their means."""
    if len(cells) == 0:
        return contents

    def extended(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, values[cells].mean(axis=1)])

    fields = {name: extended(values) for name, values in contents.fields.items() if values.dtype.kind in "biuf"}
    return contents._replace(points=extended(contents.points), fields=fields)
