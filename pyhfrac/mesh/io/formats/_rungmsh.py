"""A script for `geo.py`, which meshes the file that its first argument names. It writes into the working folder:

result.msh     the mesh
sides.npy      in 2D, points along the true curve of each curved side, in as many steps as the second argument says
surface.msh    in 3D, the boundary's cells in a high order, if any of it is curved
"""

import sys
from typing import Any

import numpy as np

_NO_LIBRARY = 3
_SURFACE_ORDER = 5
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
        _describe_curves(gmsh, steps)
    except Exception as error:
        sys.exit(str(error))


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
    curved = [
        each for each in model.getEntities(1) + model.getEntities(2) if model.getType(*each) not in _WITHOUT_CURVES
    ]
    if curved and _has_cells(gmsh, 3):
        model.mesh.clear(model.getEntities(3))
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
        model.mesh.setOrder(_SURFACE_ORDER)
        gmsh.write("surface.msh")
    elif _has_cells(gmsh, 2):
        sides = [side for dim, tag in curved if dim == 1 for side in _sides(model, tag, steps)]
        if sides:
            np.save("sides.npy", gmsh.option.getNumber("Mesh.ScalingFactor") * np.array(sides))


def _sides(model: Any, curve: int, steps: int) -> list[np.ndarray]:
    """The cells of a curve run the way of its parameter, which the nodes at its two ends do not have."""
    (low,), (high,) = model.getParametrizationBounds(1, curve)
    tags, _, parameters = model.mesh.getNodes(1, curve)
    known = dict(zip(tags, parameters, strict=False))
    result = []
    for _, cells, nodes in zip(*model.mesh.getElements(1, curve), strict=True):
        for first, last, *_ in np.reshape(nodes, (len(cells), -1)):
            shares = np.linspace(known.get(first, low), known.get(last, high), steps + 1)
            points = np.reshape(model.getValue(1, curve, shares), (-1, 3))
            points[[0, -1]] = [model.mesh.getNode(node)[0] for node in (first, last)]
            result.append(points)
    return result


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
