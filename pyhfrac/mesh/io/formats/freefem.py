"""FreeFEM's `.msh`, which has nothing in common with Gmsh's.

A header counts the vertices, the cells and the boundary facets. Each then has a line: a vertex its coordinates and a
label, a cell or facet its vertices, from 1, and a label. The lengths of those lines tell the dimensions.
"""

import re

import numpy as np

from . import text
from .contents import SIMPLICES, Block, Contents, Labels


def recognizes(data: bytes) -> bool:
    return bool(re.match(rb"\s*\d+[ \t]+\d+\s", data))


def read(data: bytes) -> Contents:
    lines = text.lines(data)
    vertex_count, cell_count = text.counts(lines[0], 2)[:2]
    vertices = text.section(lines, 1, vertex_count, "vertices")
    cells = text.section(lines, 1 + vertex_count, cell_count, "cells")
    if not vertices or not cells:
        raise ValueError("the file has no cells")
    space, corners = (len(part[0].text.split()) - 1 for part in (vertices, cells))
    if space not in (2, 3):
        raise vertices[0].error("a vertex of a FreeFEM mesh has two or three coordinates, and a label")
    if not 2 <= corners <= space + 1:
        raise cells[0].error(f"a cell of this FreeFEM mesh must have 2 to {space + 1} vertices, and a label")
    rest = lines[1 + vertex_count + cell_count :]
    if rest and len(rest[0].text.split()) > corners:
        raise rest[0].error(f"the header announces {cell_count} cells, but more follow")
    nodes = Labels(np.arange(1, vertex_count + 1))(text.table(cells, corners + 1)[:, :-1])
    return Contents(text.table(vertices, space + 1)[:, :-1], [Block(SIMPLICES[corners - 1], nodes)])
