"""Writes points and cells to a file, with their physical groups or with values at the points."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..._support import checks
from ..._support.output import FilePath, replacing, write_csv
from .. import selection
from ..cells import simplices
from ..curves.boundary import Boundary
from ..selection import Groups
from . import marks
from .formats import arrays, libraries, saved_curves
from .formats.contents import CORNERS, SIMPLICES, Block

Fields = Mapping[str, np.ndarray]

# These formats keep a field on the points. meshio's other writers would drop it without a word.
_FORMATS = {
    ".vtu": "vtu",
    ".vtk": "vtk",
    ".msh": "gmsh22",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".dat": "tecplot",
    ".tec": "tecplot",
    ".avs": "avsucd",
    ".npz": "npz",
    ".csv": "csv",
}
_WITH_TAGS = ("vtu", "vtk", "gmsh22", "xdmf")  # the formats that keep the number of a group for each cell
# meshio's names for cells of higher order, by their shape and their number of nodes.
_HIGHER_ORDER = {
    ("line", 3): "line3",
    ("line", 4): "line4",
    ("triangle", 6): "triangle6",
    ("triangle", 10): "triangle10",
    ("tetra", 10): "tetra10",
}
_MIRRORED = {"tetra": [2, 1, 0, 3], "tetra10": [2, 1, 0, 3, 5, 4, 6, 9, 8, 7]}  # the nodes, with two corners exchanged
_HIGHEST_DEGREE = {"vtu": 3, "vtk": 3, "gmsh22": 3, "npz": 3, "csv": 3, "xdmf": 2, "tecplot": 1, "avsucd": 1}
_TAG = "gmsh:physical"
_LARGEST_TAG = np.iinfo(np.int32).max


def output_format(path: FilePath, what: str = "a solution") -> str:
    """The name of the format that the extension stands for, which for most is meshio's."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise ValueError(f"{path}: {what} can be saved as {', '.join(_FORMATS)}, but not as {suffix!r}")
    if _FORMATS[suffix] == "xdmf":
        libraries.require("h5py", f"{path}: writing XDMF")
    return _FORMATS[suffix]


def highest_degree(path: FilePath) -> int:
    """The highest order of the cells in a path's format."""
    return _HIGHEST_DEGREE[output_format(path)]


def keeps_curves(path: FilePath) -> bool:
    """Whether a path's format holds the true boundary of a mesh."""
    return output_format(path) == "npz"


def require_degree(path: FilePath, degree: int) -> None:
    """Refuses a format that has no cells of this order. A degree that no format has is left to its own check."""
    if highest_degree(path) < degree <= max(_HIGHEST_DEGREE.values()):
        able = ", ".join(suffix for suffix, name in _FORMATS.items() if degree <= _HIGHEST_DEGREE[name])
        raise ValueError(f"{path}: this format cannot hold a function of degree {degree}; save it as {able}")


def write_fields(
    path: FilePath, points: np.ndarray, cells: Block, fields: Fields, boundary: Boundary | None = None
) -> None:
    """Writes cells of any order with values at their nodes. A table has the points and the values alone.

    Only NumPy's archive keeps the true `boundary`.
    """
    file_format = output_format(path)
    if file_format == "csv":
        fields = {name: values for name, values in fields.items() if not name.startswith(marks.PREFIX)}
        header = [*"xyz"[: points.shape[1]], *fields]
        write_csv(path, header, np.column_stack([points, *fields.values()]).tolist())
    elif file_format == "npz":
        corners, further = np.hsplit(cells.nodes, [CORNERS[cells.shape]])
        higher = {arrays.FURTHER_NODES: further} if further.size else {}
        _write_arrays(path, {"points": points, "cells": corners, **higher, **fields, **saved_curves.entries(boundary)})
    else:
        name = _HIGHER_ORDER.get((cells.shape, cells.nodes.shape[1]), cells.shape)
        if name == "triangle10" and file_format != "gmsh22":
            name = "VTK_LAGRANGE_TRIANGLE"
        _write_by_meshio(path, file_format, _meshio_mesh(points, name, cells.nodes, fields))


def write_mesh(
    path: FilePath, points: np.ndarray, cells: np.ndarray, groups: Groups, fields: Fields, boundary: Boundary | None
) -> None:
    """Writes the mesh with its groups and its true boundary, and warns of what the format cannot hold."""
    file_format = output_format(path, "a mesh")
    if file_format == "csv":
        raise ValueError(f"{path}: a table of points cannot hold the cells of a mesh; save it as .npz or .vtu")
    if file_format == "npz":
        members = {arrays.group_entry(key): group for key, group in groups.items()}
        _write_arrays(path, {"points": points, "cells": cells, **members, **fields, **saved_curves.entries(boundary)})
        return
    mesh = _meshio_mesh(points, SIMPLICES[cells.shape[1] - 1], cells, fields)
    kept: list[str | int] = []
    if file_format in _WITH_TAGS:
        kept = _add_groups(mesh, groups, with_names=file_format == "gmsh22")
    _write_by_meshio(path, file_format, mesh)
    lost = {key: group for key, group in groups.items() if key not in kept}
    if lost:
        checks.warn(f"{path}: this format cannot hold the physical groups {selection.listed(lost)}; .npz holds all")
    if boundary is not None:
        warn_of_lost_curves(path)


def warn_of_lost_curves(path: FilePath) -> None:
    checks.warn(f"{path}: this format keeps the straight cells, and not the curved boundary; .npz holds both")


def _add_groups(mesh: meshio.Mesh, groups: Groups, *, with_names: bool) -> list[str | int]:
    """Tags each cell with the number of one group, and returns the keys of the groups that the tags describe."""
    (block,) = mesh.cells
    tags = np.zeros(len(block), np.int32)
    kept: list[str | int] = []
    for number, members in groups.items():
        if isinstance(number, str) or not 0 < number <= _LARGEST_TAG or tags[members].any():
            continue
        tags[members] = number
        kept.append(number)
        for name, others in groups.items():
            if with_names and isinstance(name, str) and name not in kept and _same_cells(members, others):
                mesh.field_data[name] = np.array([number, block.dim])
                kept.append(name)
                break
    if kept:
        mesh.cell_data[_TAG] = [tags]
    return kept


def _same_cells(first: np.ndarray, second: np.ndarray) -> bool:
    return len(first) == len(second) and np.array_equal(np.sort(first), np.sort(second))


def _meshio_mesh(points: np.ndarray, name: str, cells: np.ndarray, fields: Fields) -> meshio.Mesh:
    if name in _MIRRORED:
        # VTK, and so ParaView, integrates with signed volumes. This exchange keeps the way that a cell is refined.
        is_inverted = simplices.signed_volumes(points, cells[:, :4]) < 0
        cells = np.where(is_inverted[:, None], cells[:, _MIRRORED[name]], cells)
    in_space = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    return meshio.Mesh(in_space, [(name, cells)], point_data=dict(fields))


def _write_by_meshio(path: FilePath, file_format: str, mesh: meshio.Mesh) -> None:
    options = {}
    if file_format == "gmsh22":
        # Without both tags the writer prints a complaint. Gmsh wants each entity within one group.
        tags = mesh.cell_data.setdefault(_TAG, [np.ones(len(mesh.cells[0]), int)])
        mesh.cell_data["gmsh:geometrical"] = [1 + np.unique(tags[0], return_inverse=True)[1]]
    if file_format == "xdmf":
        # The default would leave a second file, of HDF5.
        options["data_format"] = "XML"
    with replacing(path) as draft:
        meshio.write(draft, mesh, file_format, **options)


def _write_arrays(path: FilePath, named: dict[str, Any]) -> None:
    # Given a name, NumPy would append ".npz" to one that ends in capitals.
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **named)
