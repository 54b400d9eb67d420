"""A script for `geo.py`, which meshes the file that its first argument names. It writes into the working folder:

result.msh     the mesh
sides.npy      in 2D, points along the true curve of each curved side, in as many steps as the second argument says
surface.msh    in 3D, the boundary's cells in a high order, if any of it is curved
"""

import math
import sys
from typing import Any

import numpy as np

_NO_LIBRARY = 3
_NO_CURVES = 4
_SURFACE_ORDERS = ((2000, 5), (20_000, 3), (math.inf, 2))  # up to so many nodes, since small cells need less
_ON_THE_CURVE = 1e-4  # of the length of a cell
_WITHOUT_CURVES = ("Line", "Plane", "Discrete curve", "Discrete surface")


def main(path: str, steps: int) -> None:
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False)
    except Exception as error:
        sys.stderr.write(str(error))
        sys.exit(_NO_LIBRARY)
    try:
        _mesh(gmsh, path)
    except Exception as error:
        sys.exit(str(error))
    try:
        _describe_curves(gmsh, steps)
    except Exception as error:
        sys.stderr.write(str(error))
        sys.exit(_NO_CURVES)


def _has_cells(gmsh: Any, dim: int) -> bool:
    return len(gmsh.model.mesh.getElementTypes(dim)) > 0


def _mesh(gmsh: Any, path: str) -> None:
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(path)
    if not any(_has_cells(gmsh, dim) for dim in (2, 3) if dim >= gmsh.model.getDimension()):
        gmsh.model.mesh.generate(3)
    if not _has_cells(gmsh, -1):
        sys.exit("the script defines no geometry")
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    for name in "Binary", "SaveAll":
        gmsh.option.setNumber("Mesh." + name, 1)
    gmsh.write("result.msh")


def _describe_curves(gmsh: Any, steps: int) -> None:
    model = gmsh.model
    # The cells of a partitioned mesh belong to entities that have no geometry.
    model.mesh.unpartition()
    curved = [
        each for each in model.getEntities(1) + model.getEntities(2) if model.getType(*each) not in _WITHOUT_CURVES
    ]
    if curved and _has_cells(gmsh, 3):
        model.mesh.clear(model.getEntities(3))
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
        count = len(model.mesh.getNodes()[0])
        model.mesh.setOrder(next(order for most, order in _SURFACE_ORDERS if count <= most))
        gmsh.write("surface.msh")
    elif _has_cells(gmsh, 2):
        sides = [side for dim, tag in curved if dim == 1 for side in _sides(model, tag, steps)]
        if sides:
            np.save("sides.npy", gmsh.option.getNumber("Mesh.ScalingFactor") * np.array(sides))


def _sides(model: Any, curve: int, steps: int) -> list[np.ndarray]:
    """The points of each cell of a curve, in equal steps of its parameter."""
    bounds = np.ravel(model.getParametrizationBounds(1, curve))
    ends = np.reshape(model.getValue(1, curve, bounds), (2, 3))
    tags, places, _ = model.mesh.getNodes(1, curve)
    inner = dict(zip(tags, model.getParametrization(1, curve, places) if len(tags) else [], strict=True))
    result = []
    for _, cells, nodes in zip(*model.mesh.getElements(1, curve), strict=True):
        for pair in np.reshape(nodes, (len(cells), -1))[:, :2]:
            corners = np.array([model.mesh.getNode(node)[0] for node in pair])
            length = np.linalg.norm(corners[1] - corners[0])
            parameters = []
            for node, other, corner in zip(pair, pair[::-1], corners, strict=True):
                # The two ends of a closed curve are one node, which takes the bound that is nearer to its neighbour.
                is_there = np.linalg.norm(ends - corner, axis=1) < length / 2
                gaps = np.where(is_there, np.abs(bounds - inner.get(other, 0)), np.inf)
                parameters.append(inner.get(node, bounds[gaps.argmin()]))
            points = np.reshape(model.getValue(1, curve, np.linspace(parameters[0], parameters[1], steps + 1)), (-1, 3))
            if np.abs(points[[0, -1]] - corners).max() > _ON_THE_CURVE * length:
                raise ValueError(f"the nodes of curve {curve} do not lie on it")
            points[[0, -1]] = corners
            result.append(points)
    return result


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
