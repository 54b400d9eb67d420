"""Kratos's `.mdpa`: blocks from `Begin Name` to `End Name`, of numbered nodes, elements, conditions and geometries.

The name of a block of cells ends in the dimension of space and the count of nodes, as in Element2D3N or Triangle3D3.
"""

import re
from collections.abc import Iterator

import numpy as np

from . import text
from .contents import Block, Contents, Labels
from .text import Line

_BY_NAME = {"Point": "vertex", "Line|Truss|Beam|Cable": "line", "Triangle": "triangle", "Quadrilateral": "quad"}
_BY_NAME |= {"Tetra": "tetra", "Prism": "wedge", "Pyramid": "pyramid", "Hexa": "hexahedron"}
_BY_SIZE = {  # for cells of each dimension
    1: {1: "vertex", 2: "line", 3: "line"},
    2: {1: "vertex", 2: "line", 3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    3: {1: "vertex", 2: "line", 3: "triangle", 4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid"},
}
_BY_SIZE[3] |= {6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}


def read(data: bytes) -> Contents:
    found = list(_sections(text.lines(data, comment="//")))
    nodes = text.table([line for _, kind, body in found if kind == "Nodes" for line in body], 4)
    labels = Labels(nodes[:, 0])
    blocks = []
    for head, kind, body in found:
        if kind != "Nodes" and body:
            leading = 1 if kind == "Geometries" else 2  # a number, and a property
            width = len(body[0].text.split())
            uneven = [line for line in body if len(line.text.split()) != width]
            if uneven:
                raise uneven[0].error(f"expected {width} numbers, as in the first line of this block")
            blocks.append(Block(_shape(head, kind, width - leading), labels(text.table(body, width)[:, leading:])))
    return Contents(nodes[:, 1:], _without_repeats(blocks))


def _sections(lines: list[Line]) -> Iterator[tuple[Line, str, list[Line]]]:
    """The head, the kind and the body of each block of nodes or cells."""
    remaining = iter(lines)
    for head in remaining:
        if found := re.match(r"Begin\s+(Nodes|Elements|Conditions|Geometries)\b", head.text):
            body = []
            for line in remaining:
                if line.text.split() == ["End", found[1]]:
                    break
                body.append(line)
            else:
                raise head.error(f"the block has no End {found[1]}; is the file truncated?")
            yield head, found[1], body


def _shape(head: Line, kind: str, size: int) -> str:
    name = head.text.split()[-1]
    for start, shape in _BY_NAME.items():
        if re.match(start, name):
            return shape
    space = re.search(r"([23])D", name)
    dim = int(space[1]) if space else 3
    if kind == "Conditions":
        dim -= 1
    elif re.search("Shell|Membrane|Surface", name):
        dim = 2
    if size not in _BY_SIZE[dim]:
        raise head.error(f"{name} with {size} nodes is no kind of cell that is known")
    return _BY_SIZE[dim][size]


def _without_repeats(blocks: list[Block]) -> list[Block]:
    """A file may list the same cells as geometries and as elements."""
    kept: list[Block] = []
    for block in blocks:
        if not any(np.array_equal(block.nodes, other.nodes) for other in kept):
            kept.append(block)
    return kept
