"""Netgen's `.vol`, and its neutral format.

A `.vol` has sections of a keyword, a count, and a line for each item. Those that are not read here hold names,
colours, boundary data, or the curvature of cells. The neutral format has counts alone: of the points, of the cells
and of the boundary facets. A cell's line there starts with its subdomain. Both number the points from 1.
"""

import re
from collections.abc import Sequence

import numpy as np

from . import text
from .contents import DIMENSIONS, Contents, Labels, groups_by_tag, runs, whole
from .text import Line

_SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 12: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys([7, 8, 20], "hexahedron")
_KNOWN = re.compile(r"points|volumeelements|surfaceelements(gi|uv)?|edgesegments(gi[23]?)?|materials|dimension")
_PART_OF_THE_MESH = re.compile(r"(volume|surface)elements\w*|edgesegments\w*")

Cell = tuple[str, list[int], int]  # a shape, its nodes, and its subdomain


def read(data: bytes) -> Contents:
    sections = _sections(text.lines(data))
    points = text.table(_items(sections, "points"), 3)
    cells = [_cell(line, _SOLIDS, count_at=1, tag_at=0) for line in _items(sections, "volumeelements")]
    for shape, nodes, _ in cells:
        if shape == "tetra":  # Netgen's are oriented the other way round.
            nodes[1:3] = nodes[2], nodes[1]
    for keyword in "surfaceelements", "surfaceelementsgi", "surfaceelementsuv":
        cells += [_cell(line, _SURFACES, count_at=4, tag_at=1) for line in _items(sections, keyword)]
    if not cells:
        cells = _segments(sections)
    dimension = text.counts(sections["dimension"][0], 1)[0] if sections.get("dimension") else 3
    contents = _contents(points[:, :dimension], cells)
    groups = dict(contents.groups)
    if cells and DIMENSIONS[cells[0][0]] == dimension:
        for line in _items(sections, "materials"):
            number, _, name = " ".join(line.text.split()).partition(" ")
            if name and number.isdecimal() and int(number) in groups:
                groups[name] = np.union1d(groups.get(name, groups[int(number)]), groups[int(number)])
    return contents._replace(groups=groups)


def recognizes_neutral(data: bytes) -> bool:
    return bool(re.match(rb"\s*\d+[ \t]*\n", data)) and not text.is_binary(data)


def read_neutral(data: bytes) -> Contents:
    lines = text.lines(data)
    rows = text.counted(lines, 0, "points")
    dim = len(rows[0].text.split()) if rows else 0
    if dim not in (2, 3):
        raise lines[0].error("a point of Netgen's neutral format has two or three coordinates")
    volume = text.counted(lines, 1 + len(rows), "cells")
    shapes = _SURFACES if dim == 2 else _SOLIDS
    rest = 2 + len(rows) + len(volume)
    boundary = text.counted(lines, rest, "boundary facets") if rest < len(lines) else []
    if dim == 3 and not volume:
        volume = boundary
        shapes = _SURFACES
    cells = []
    for line in volume:
        tag, *nodes = text.counts(line, 1)
        cells.append((_shape(shapes, len(nodes), line), nodes, tag))
    return _contents(text.table(rows, dim), cells)


def _sections(lines: list[Line]) -> dict[str, list[Line]]:
    if not lines or lines[0].text != "mesh3d":
        raise ValueError("a Netgen file starts with the word mesh3d")
    sections: dict[str, list[Line]] = {}
    body: list[Line] = []
    for line in lines:
        if line.text == "endmesh":  # The geometry may follow.
            break
        if not line.text[0].isalpha():
            body.append(line)
            continue
        if _PART_OF_THE_MESH.fullmatch(line.text) and not _KNOWN.fullmatch(line.text):
            raise line.error(f"the section {line.text} is not known")
        if line.text in sections and _KNOWN.fullmatch(line.text):
            raise line.error(f"the section {line.text} stands twice")
        if line.text.split() != ["surf1", "surf2", "p1", "p2"]:  # An old version writes this heading bare.
            body = sections[line.text] = []
    return sections


def _items(sections: dict[str, list[Line]], keyword: str) -> Sequence[Line]:
    if keyword not in sections:
        return []
    if not sections[keyword]:
        raise ValueError(f"the section {keyword} has no count; is the file truncated?")
    return text.counted(sections[keyword], 0, keyword, last=True)


def _segments(sections: dict[str, list[Line]]) -> list[Cell]:
    cells = []
    for keyword in "edgesegments", "edgesegmentsgi", "edgesegmentsgi2":
        for tag, _, a, b in text.integers(_items(sections, keyword), 4).tolist():
            cells.append(("line", [a, b], tag))
    for row in text.table(_items(sections, "edgesegmentsgi3"), 7):
        a, b, tag = whole(row[[0, 1, 6]], "the points of segments").tolist()
        cells.append(("line", [a, b], tag + 1))
    return cells


def _cell(line: Line, shapes: dict[int, str], *, count_at: int, tag_at: int) -> Cell:
    """The nodes follow their count, and parameters of the geometry may follow them."""
    words = line.text.split()
    head = text.counts(line._replace(text=" ".join(words[: count_at + 1])), count_at + 1)
    size = head[count_at] or 3
    shape = _shape(shapes, size, line)
    return shape, text.counts(line._replace(text=" ".join(words[count_at + 1 :][:size])), size), head[tag_at]


def _shape(shapes: dict[int, str], size: int, line: Line) -> str:
    if size not in shapes:
        raise line.error(f"no cell of Netgen's has {size} nodes here")
    return shapes[size]


def _contents(points: np.ndarray, cells: list[Cell]) -> Contents:
    blocks = runs([(shape, nodes) for shape, nodes, _ in cells], Labels(np.arange(1, len(points) + 1)))
    return Contents(points, blocks, groups=groups_by_tag([tag for _, _, tag in cells]))
