"""Rewrites valid files that meshio would misread into forms that it reads, and refuses those it would read in part."""

import re
from collections.abc import Callable, Iterator

import numpy as np
from meshio.wkt._wkt import triangle_re

from . import text

_MEDIT_CORNERS = {b"Edges": 2, b"Triangles": 3, b"Quadrilaterals": 4, b"Tetrahedra": 4}
_MEDIT_CORNERS |= {b"Pyramids": 5, b"Prisms": 6, b"Hexahedra": 8, b"Hexaedra": 8}


def pieces(name: str, data: bytes, notes: list[str]) -> Iterator[bytes]:
    """Files of meshio's format `name` that together hold the mesh."""
    if name == "vtu":
        yield from _vtu(data if text.is_binary(data) else _xml(data))
    elif text.is_binary(data):
        yield data
    elif name == "medit":
        yield _medit(data, notes)
    else:
        yield _REPAIRS[name](data) if name in _REPAIRS else data


def _xml(data: bytes) -> bytes:
    """The text is UTF-8 by now, whatever it declares."""
    return re.sub(rb"\A\s*<\?xml[^>]*>", b"", data)


def _vtu(data: bytes) -> Iterator[bytes]:
    """meshio keeps the cells of the last piece only."""
    header = data.partition(b"<AppendedData")[0]
    starts = [piece.start() for piece in re.finditer(rb"<Piece\b", header)]
    end = header.rfind(b"</UnstructuredGrid")
    if len(starts) < 2 or end < starts[-1]:
        yield data
        return
    for start, stop in zip(starts, [*starts[1:], end], strict=True):
        if not re.match(rb"""[^>]*NumberOfCells=["']0["']""", header[start:stop]):
            yield data[: starts[0]] + data[start:stop] + data[end:]


def _medit(data: bytes, notes: list[str]) -> bytes:
    """meshio rounds version 1 to single precision, wants each count on a line of its own, and stops at new keywords."""
    before, *parts = re.split(rb"(?m)^[ \t]*([A-Z][A-Za-z]{2}\w*)", re.sub(rb"#.*", b"", data))
    if before.strip() or parts[:1] != [b"MeshVersionFormatted"]:
        return data
    kept = [b"MeshVersionFormatted 2"]
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        shape = re.sub(rb"[PQ]\d$", b"", keyword)
        if shape not in (b"Dimension", b"Vertices", *_MEDIT_CORNERS):
            continue
        count, rows = [*body.split(maxsplit=1), b""][:2]
        width, corners = len(rows.partition(b"\n")[0].split()), _MEDIT_CORNERS.get(shape)
        if corners and width > corners + 1 and len(words := rows.split()) == int(count) * width:
            rows = b" ".join(np.array(words).reshape(-1, width)[:, [*range(corners), -1]].ravel())
            notes += [] if shape == b"Edges" else [f"used only the corners of {int(count)} {keyword.decode()}"]
        kept += [shape, count, rows]
    return b"\n".join([*kept, b"End\n"])


def _gmsh(data: bytes) -> bytes:
    """Gmsh writes version 4.0 as "4", which meshio takes for 4.1. Without $Entities, partial tags do no harm."""
    if re.search(rb"\$Nodes\s+\d+ \d+ *\n", data):
        data = re.sub(rb"(\$MeshFormat\s+4) ", rb"\1.0 ", data, count=1)
    return re.sub(rb"(?s)\$Entities.*\$EndEntities\s*", b"", data)


def _avs(data: bytes) -> bytes:
    if not re.sub(rb"#.*", b"", data).strip():
        raise ValueError("it has only comments")
    return data


def _nastran(data: bytes) -> bytes:
    """meshio insists on a line that Gmsh leaves out."""
    return data if b"BEGIN BULK" in data else b"BEGIN BULK\n" + data


def _stl(data: bytes) -> bytes:
    """meshio stumbles over blank lines and capitals."""
    data = re.sub(rb"\n\s*", b"\n", data.lower()).lstrip()
    if data.rfind(b"endsolid") < data.rfind(b"vertex"):
        raise ValueError("it has no endsolid; is it truncated?")
    return data


def _obj(data: bytes) -> bytes:
    """meshio fails unless there are as many normals and texture coordinates as vertices."""
    return re.sub(rb"(?m)^[ \t]*v[nt]\s.*", b"", data)


def _tecplot(data: bytes) -> bytes:
    if len(re.findall(rb"(?im)^[ \t]*ZONE\b", data)) > 1:
        raise ValueError("it has several zones, and only one can be read; save the mesh as a single zone")
    return data


def _wkt(data: bytes) -> bytes:
    """meshio's pattern for the whole file takes exponential time to fail."""
    if not re.fullmatch(r"\s*TIN\s*\([\s,]*\)\s*", triangle_re.sub("", data.decode())):
        raise ValueError("it is not a complete TIN of triangles")
    return data


_REPAIRS: dict[str, Callable[[bytes], bytes]] = {
    "avsucd": _avs,
    "dolfin-xml": _xml,
    "gmsh": _gmsh,
    "nastran": _nastran,
    "obj": _obj,
    "stl": _stl,
    "tecplot": _tecplot,
    "wkt": _wkt,
}
