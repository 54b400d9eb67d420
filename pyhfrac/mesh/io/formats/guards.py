"""Refuses the files that meshio would read in part, or wrongly, without a word.

Each guard stands for something that the reader of that format skips, and that can change the mesh or a field.
"""

import io
import re
import struct
from collections.abc import Callable
from typing import Any

from . import ledger, libraries, text

_CGNS_TETRAHEDRON = 10
_MEDIT_END = 54
_MEDIT_SKIPPED_CELLS = {  # by their keywords in a binary file
    24: "TrianglesP2",
    27: "QuadrilateralsQ2",
    30: "TetrahedraP2",
    33: "HexahedraQ2",
    46: "Polyhedra",
    47: "Polygons",
    **dict.fromkeys([*range(86, 92), *range(96, 104)], "cells of higher order"),
}
_ANNOUNCED_CELLS = {"vtu": rb"""NumberOfCells=["']\s*(\d+)""", "vtk": rb"(?m)^CELL_TYPES[ \t]+(\d+)"}
_WKT_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)"
_WKT_POINT = rf"{_WKT_NUMBER}(?:\s+{_WKT_NUMBER}){{2,3}}"
_WKT_TRIANGLE = rf"\(\s*\(\s*{_WKT_POINT}(?:\s*,\s*{_WKT_POINT}){{3}}\s*\)\s*\)"


def check(name: str, data: bytes) -> None:
    """For a file of meshio's format `name`."""
    if name in _IN_HDF5:
        with libraries.load("h5py", f"reading {name.upper()}").File(io.BytesIO(data), "r") as file:
            ledger.take_datasets(file)
            _IN_HDF5[name](file)
    elif name == "ansys":
        _fluent(data)
    elif name == "medit" and text.is_binary(data):
        _binary_medit(data)
    elif name in _IN_TEXT and not text.is_binary(data):
        _IN_TEXT[name](data)


def require_all_cells(name: str, data: bytes, count: int) -> None:
    """Refuses a piece of a VTK file of which meshio has read only `count` cells."""
    announced = re.search(_ANNOUNCED_CELLS[name], data) if name in _ANNOUNCED_CELLS else None
    if announced and count < int(announced[1]):
        raise ValueError(f"meshio cannot handle the type of {int(announced[1]) - count} of its cells")


def _count(pattern: bytes, data: bytes) -> int:
    """Of the lines that start with the pattern."""
    return len(re.findall(rb"(?im)^[ \t]*" + pattern, data))


def _avs(data: bytes) -> None:
    if not re.sub(rb"#.*", b"", data).strip():
        raise ValueError("it has only comments")


def _flac3d(data: bytes) -> None:
    if line := re.search(rb"(?m)^[ \t]*(?![GZF]\s|[ZF]GROUP\b)([A-Za-z]\w*)", data):
        raise ValueError(f"lines that start with {line[1].decode()} cannot be read")


def _fluent(data: bytes) -> None:
    """meshio knows cells that list their nodes, as it writes them itself. Fluent's are known by their faces alone."""
    zones = re.findall(rb"\(\s*(?:20|30)?12\s*\(\s*0*[1-9a-f]\w*\s+\w+\s+\w+\s+(\w+)\s*(\w*)\s*\)\s*(\(?)", data)
    listed = [bool(body) and shape not in (b"", b"0") for kind, shape, body in zones if kind != b"0"]
    if re.search(rb"\(\s*(?:20|30)?13\s*\(\s*0*[1-9a-f]", data) and not (listed and all(listed)):
        raise ValueError("it is a Fluent mesh, whose cells are given by their faces; export it in another format")
    if not all(listed):
        raise ValueError("it is a Fluent mesh with a zone that does not list the nodes of its cells")


def _binary_medit(data: bytes) -> None:
    """After a 1 and the version, each section starts with its keyword and the place of the next."""
    order = "<" if data[0] == 1 else ">"
    _, version = struct.unpack_from(f"{order}ii", data)
    heading = f"{order}ii" if version < 3 else f"{order}iq"
    place = 8
    while place + struct.calcsize(heading) <= len(data):
        keyword, following = struct.unpack_from(heading, data, place)
        if keyword in _MEDIT_SKIPPED_CELLS:
            raise ValueError(f"its {_MEDIT_SKIPPED_CELLS[keyword]} cannot be read; save it as text, in a .mesh file")
        if keyword == _MEDIT_END or following <= place:
            return
        place = following


def _permas(data: bytes) -> None:
    if _count(rb"\$COOR", data) > 1 or _count(rb"\$ENTER\s+COMPONENT", data) > 1:
        raise ValueError("it has several blocks of nodes, or several components, and only one can be read")
    if _count(rb"\$COOR\w*[ \t]+(?!CART[ \t]*$|!|NSET[ \t]*=[ \t]*\S+[ \t]*$)\S", data):
        raise ValueError("its $COOR has options, and only global Cartesian coordinates can be read")
    if _count(rb"\$(INCLUDE|READ|INSERT)", data):
        raise ValueError("it includes other files, which cannot be read")


def _stl(data: bytes) -> None:
    facets = _count(rb"facet\s", data)
    if data.lower().rfind(b"endsolid") < data.lower().rfind(b"vertex"):
        raise ValueError("it has no endsolid; is it truncated?")
    if _count(rb"vertex\s", data) != 3 * facets or _count(rb"(?!solid|end|outer)\S", data) != 4 * facets:
        raise ValueError("each facet must have a normal and three vertices, and nothing else")


def _su2(data: bytes) -> None:
    if _count(rb"NPOIN\s*=", data) > 1:
        raise ValueError("it has several zones, and only one can be read; save the mesh as a single zone")
    announced = sum(map(int, re.findall(rb"(?m)^[ \t]*(?:NPOIN|NELEM|MARKER_ELEMS)\s*=\s*(\d+)", data)))
    rows = _count(rb"[^%=\s][^=\n]*$", data)
    if rows != announced:
        raise ValueError(f"it announces {announced} points and cells, but has {rows} lines of them")


def _tecplot(data: bytes) -> None:
    if _count(rb"ZONE\b", data) > 1:
        raise ValueError("it has several zones, and only one can be read; save the mesh as a single zone")
    header = re.split(rb"(?m)^[ \t]*[-+.\d]", data, maxsplit=1)[0]
    if re.search(rb"(?i)\bNV\s*=", header):
        raise ValueError("its zone numbers the nodes by a variable, NV, which cannot be read")
    variables = header.upper().partition(b"ZONE")[0]
    height = re.search(rb'"(Z[ \[(][^"]*)"', variables)
    if height and not re.search(rb'"Z"', variables):
        raise ValueError(f"the variable {height[1].decode()!r} must be named Z if it is a coordinate")


def _wkt(data: bytes) -> None:
    """meshio's pattern for the whole file takes exponential time to fail."""
    if not re.fullmatch(r"\s*TIN\s*\([\s,]*\)\s*", re.sub(_WKT_TRIANGLE, "", data.decode())):
        raise ValueError("it is not a complete TIN of triangles")


def _cgns(file: Any) -> None:
    """meshio reads the section Base/Zone1/GridElements alone, and takes any cell of four nodes for a tetrahedron."""
    paths: list[str] = []
    file.visit(paths.append)
    sections = [path.removesuffix("/ElementConnectivity") for path in paths if path.endswith("/ElementConnectivity")]
    if sections != ["Base/Zone1/GridElements"]:
        raise ValueError("only a single section of tetrahedra, Base/Zone1/GridElements, can be read")
    if " data" in file[sections[0]] and file[sections[0]][" data"][0] != _CGNS_TETRAHEDRON:
        raise ValueError("its cells are not tetrahedra")


def _h5m(file: Any) -> None:
    if file["tstt/nodes/coordinates"].attrs.get("start_id", 1) != 1:
        raise ValueError("its nodes are not numbered from 1")


def _med(file: Any) -> None:
    meshes = file["ENS_MAA"]
    if len(meshes) != 1:
        raise ValueError(f"it has {len(meshes)} meshes, {', '.join(map(repr, meshes))}; export one of them alone")
    if any(mesh.attrs.get("REP", 0) != 0 for mesh in meshes.values()):
        raise ValueError("its coordinates are not Cartesian")


_IN_TEXT: dict[str, Callable[[bytes], None]] = {
    "avsucd": _avs,
    "flac3d": _flac3d,
    "permas": _permas,
    "stl": _stl,
    "su2": _su2,
    "tecplot": _tecplot,
    "wkt": _wkt,
}
_IN_HDF5: dict[str, Callable[[Any], None]] = {"cgns": _cgns, "h5m": _h5m, "hmf": lambda file: None, "med": _med}
