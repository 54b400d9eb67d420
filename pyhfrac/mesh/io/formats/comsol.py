"""COMSOL's `.mphtxt`.

After a header, a Mesh object has its version, its dimension, its points, and then for each type of cell: the type's
name, the nodes of a cell, the count of cells, those, and their domains. Old versions add parameters of the geometry
before the domains. Version 8 has a geometric model before the points, and numbers those from 0. A name stands after
its length, as in "3 tri".
"""

import re

import numpy as np

from . import text
from .contents import CORNERS, Block, Contents, Labels, by_tag, joined_groups
from .text import Line

_SHAPES = {"vtx": "vertex", "edg": "line", "tri": "triangle", "quad": "quad", "tet": "tetra"}
_SHAPES |= {"pyr": "pyramid", "prism": "wedge", "hex": "hexahedron"}
_RINGS = {"quad": (0,), "pyramid": (0,), "hexahedron": (0, 4)}  # From there on, four corners stand row by row.
_NAME = re.compile(r"\d+\s+([A-Za-z]\w*)")
_FIRST_PLAIN_VERSION = 4  # without the parameters
_FIRST_VERSION_WITH_MODEL = 8


def read(data: bytes) -> Contents:
    lines = text.lines(data.replace(b"\0", b"").decode(errors="replace").encode())  # Labels are padded with zeros.
    starts = [k for k, line in enumerate(lines) if re.fullmatch(r"4\s+Mesh", line.text)]
    if len(starts) != 1:
        found = f"{len(starts)} meshes" if starts else "no Mesh object, and may be a geometry"
        raise ValueError(f"the file has {found}; export one mesh from COMSOL")
    place = starts[0] + 1
    version, dim, count, lowest = (text.counts(line, 1)[0] for line in text.section(lines, place, 4, "counts"))
    if version < _FIRST_VERSION_WITH_MODEL:
        place += 4
    else:
        place, count = _points_after_model(lines, place + 3)
        lowest = 0
    points = text.table(text.section(lines, place, count, "points"), min(dim, 4))
    labels = Labels(np.arange(lowest, lowest + count))
    place += count
    type_count = text.counts(text.section(lines, place, 1, "counts")[0], 1)[0]
    blocks = []
    members: list[tuple[int, np.ndarray]] = []
    first = 0
    for _ in range(type_count):
        place = _next_name(lines, place + 1)
        block = _block(lines, place, labels)
        place += 2 + len(block.nodes)
        if version >= _FIRST_PLAIN_VERSION:
            domains = text.integers(text.counted(lines, place + 1, "domains"), 1)[:, 0]
            if len(domains) not in (0, len(block.nodes)):
                raise lines[place + 1].error(f"expected the domains of {len(block.nodes)} cells, not {len(domains)}")
            members += by_tag(domains, first + np.arange(len(domains)))
        blocks.append(block)
        first += len(block.nodes)
    return Contents(points, blocks, groups=joined_groups(members))


def _points_after_model(lines: list[Line], start: int) -> tuple[int, int]:
    """The place of the first point, and their count. The model has tables of any length, but the points end at the
    count of types, and so their own count is the first line that tells its distance from there."""
    end = _next_name(lines, start) - 1
    for place in range(start + 1, end):
        if lines[place - 1].text == str(end - place):
            return place, end - place
    raise lines[end].error("no line before this one has the count of the points")


def _next_name(lines: list[Line], start: int) -> int:
    for place in range(start, len(lines)):
        if _NAME.fullmatch(lines[place].text):
            return place
    raise lines[-1].error("the file ends before all its types of cells; is it truncated?")


def _block(lines: list[Line], place: int, labels: Labels) -> Block:
    name = lines[place].text.split()[1]
    shape = _SHAPES.get(name.removesuffix("2"))
    if shape is None:
        raise lines[place].error(f"the type of cell {name!r} is not known")
    width = text.counts(text.section(lines, place + 1, 1, "counts")[0], 1)[0]
    rows = text.counted(lines, place + 2, "cells")
    if not rows:
        return Block(shape, np.empty((0, 0), int))
    nodes = labels(text.table(rows, width))
    for first in _RINGS.get(shape, ()) if width >= CORNERS[shape] else ():
        nodes[:, [first + 2, first + 3]] = nodes[:, [first + 3, first + 2]]
    return Block(shape, nodes)
