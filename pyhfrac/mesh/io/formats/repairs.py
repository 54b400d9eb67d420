"""Rewrites valid files that meshio would misread, or refuse, into forms that it reads."""

import base64
import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Literal
from xml.etree import ElementTree

import numpy as np

from . import text, vtk_sizes

_MEDIT_CORNERS = {b"Edges": 2, b"Triangles": 3, b"Quadrilaterals": 4, b"Tetrahedra": 4}
_MEDIT_CORNERS |= {b"Pyramids": 5, b"Prisms": 6, b"Hexahedra": 8, b"Hexaedra": 8}
_VTK_INTEGERS = {
    b"char": b"int8",
    b"signed_char": b"int8",
    b"short": b"int16",
    b"int": b"int32",
    b"vtkIdType": b"int32",
}
_VTK_INTEGERS |= {b"unsigned_char": b"uint8", b"unsigned_short": b"uint16", b"unsigned_int": b"uint32"}


def pieces(name: str, data: bytes, notes: list[str]) -> Iterator[bytes]:
    """Files of meshio's format `name` that together hold the mesh."""
    if name == "vtu":
        xml = _inlined(data if text.is_binary(data) else text.undeclared(data))
        vtk_sizes.take_packed(xml)
        yield from _vtu_pieces(xml)
    elif name in _REPAIRS and (name == "vtk" or not text.is_binary(data)):  # Binary VTK has headings of text.
        yield _REPAIRS[name](data, notes)
    else:
        yield data


def _inlined(data: bytes) -> bytes:
    """Moves raw appended arrays into their own elements, as base64. meshio would exchange some arrays for others."""
    start = re.search(rb"""<AppendedData\s+encoding=["']raw["']\s*>\s*_""", data)
    if start is None:
        return data
    root = ElementTree.fromstring(data[: start.start()] + b"</VTKFile>")
    appended = data[start.end() : data.rindex(b"</AppendedData>")]
    size = 8 if root.get("header_type") == "UInt64" else 4
    order: Literal["big", "little"] = "big" if root.get("byte_order") == "BigEndian" else "little"
    arrays = [element for element in root.iter() if element.get("format") == "appended"]
    stops = dict(pairwise([*sorted({int(array.attrib["offset"]) for array in arrays}), len(appended)]))
    for array in arrays:
        offset = int(array.attrib.pop("offset"))
        raw = appended[offset : stops[offset]]
        # A compressed array has the count of its blocks, two sizes, and the size of each block, encoded apart.
        header = size * (3 + int.from_bytes(raw[:size], order)) if root.get("compressor") else 0
        array.text = (base64.b64encode(raw[:header]) + base64.b64encode(raw[header:])).decode()
        array.set("format", "binary")
    return ElementTree.tostring(root)


def _vtu_pieces(data: bytes) -> Iterator[bytes]:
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


def _legacy_vtk(data: bytes, notes: list[str]) -> bytes:
    """meshio wants a last line end. In version 5.1 it takes an int for 8 bytes, and lacks the other old types."""
    if re.match(rb"# vtk DataFile Version 5\.1", data):
        heading = rb"(?m)^((?:(?:SCALARS|VECTORS|TENSORS) \S+|[!-~]+ \d+ \d+) )(%s)\b" % b"|".join(_VTK_INTEGERS)
        data = re.sub(heading, lambda found: found[1] + b"vtktype" + _VTK_INTEGERS[found[2]], data)
    return data + b"\n"


def _medit(data: bytes, notes: list[str]) -> bytes:
    """meshio rounds version 1 to single precision, wants each count on a line of its own, and stops at new keywords."""
    before, *parts = re.split(rb"(?m)^[ \t]*([A-Z][A-Za-z]{2}\w*)", re.sub(rb"#.*", b"", data))
    if before.strip() or parts[:1] != [b"MeshVersionFormatted"]:
        return data
    if parts[::2].count(b"Vertices") > 1:
        raise ValueError("it has Vertices twice")
    kept = [b"MeshVersionFormatted 2"]
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        shape = re.sub(rb"[PQ]\d$", b"", keyword)
        if shape not in (b"Dimension", b"Vertices", *_MEDIT_CORNERS):
            if keyword.startswith((b"Polygon", b"Polyhedr")) or not _corners_come_first(keyword, body):
                raise ValueError(f"its section {keyword.decode()} cannot be read")
            continue
        count, rows = [*body.split(maxsplit=1), b""][:2]
        width = len(rows.partition(b"\n")[0].split())
        corners = _MEDIT_CORNERS.get(shape)
        if shape == b"Vertices" and b"Dimension" not in kept:
            kept += [b"Dimension", b"%d" % (width - 1)]
        if corners and width > corners + 1 and len(rows.split()) == int(count) * width:
            rows = b" ".join(np.array(rows.split()).reshape(-1, width)[:, [*range(corners), -1]].ravel())
            if shape != b"Edges":
                notes.append(f"used only the corners of {int(count)} {keyword.decode()}")
        kept += [shape, count, rows]
    return b"\n".join([*kept, b"End\n"])


def _corners_come_first(keyword: bytes, body: bytes) -> bool:
    """A section such as TrianglesP2Ordering has a count, and then the barycentric coordinates of each node."""
    ordering = re.fullmatch(rb"(\w+?)[PQ]\dOrdering", keyword)
    if ordering is None or ordering[1] == b"Edges":
        return True
    if ordering[1] not in (b"Triangles", b"Tetrahedra"):
        return False
    corners = _MEDIT_CORNERS[ordering[1]]
    leading = body.split()[1 : 1 + corners**2]
    return len(leading) == corners**2 and leading.count(b"0") == corners * (corners - 1)


def _permas(data: bytes, notes: list[str]) -> bytes:
    """meshio skips a keyword that is indented, and ends a list of nodes at a comment."""
    return re.sub(rb"(?m)^[ \t]*!.*\n|^[ \t]+", b"", data)


def _stl(data: bytes, notes: list[str]) -> bytes:
    """meshio stumbles over blank lines and capitals."""
    return re.sub(rb"\n\s*", b"\n", data.lower()).lstrip()


def _su2(data: bytes, notes: list[str]) -> bytes:
    """meshio skips a keyword that has blanks before its equals sign."""
    return re.sub(rb"[ \t]+=", b"=", data)


_REPAIRS: dict[str, Callable[[bytes, list[str]], bytes]] = {
    "medit": _medit,
    "permas": _permas,
    "stl": _stl,
    "su2": _su2,
    "vtk": _legacy_vtk,
}
