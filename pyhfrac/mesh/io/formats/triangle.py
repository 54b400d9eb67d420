"""The `.node` and `.ele` files of Triangle and TetGen.

Each has a header and then a line for each item, which starts with its number, from 0 or from 1:

    .node:  vertices, dimension, attributes, markers;    number, coordinates, attributes, marker
    .ele:   cells, nodes of a cell, attributes;          number, nodes, attributes
"""

from collections.abc import Sequence
from pathlib import Path

from . import text
from .contents import SIMPLICES, Block, Contents, Labels

_WIDTHS = {2: (3, 6), 3: (3, 4, 6, 10)}


def read(path: Path) -> Contents:
    # The file that was named is read first, so that its own faults are reported.
    parts = {path.suffix.lower(): _items(path)}
    (missing,) = {".node", ".ele"} - set(parts)
    parts[missing] = _items(_beside(path, missing))

    header, rows = parts[".node"]
    _, dim, attributes = [*text.counts(header, 2), 0][:3]
    if dim not in _WIDTHS:
        raise header.error(f"the dimension must be 2 or 3, not {dim}")
    nodes = text.table(rows, 1 + dim + attributes)
    fields = {f"attribute{k}": values for k, values in enumerate(nodes[:, 1 + dim :].T, 1)}

    header, rows = parts[".ele"]
    width = text.counts(header, 2)[1]
    if width not in _WIDTHS[dim]:
        raise header.error(f"a cell in {dim}D cannot have {width} nodes")
    cells = Labels(nodes[:, 0])(text.table(rows, 1 + width)[:, 1:])
    return Contents(nodes[:, 1 : 1 + dim], [Block(SIMPLICES[2 if width in (3, 6) else 3], cells)], fields)


def _beside(path: Path, suffix: str) -> Path:
    for candidate in suffix, suffix.upper(), suffix.title():
        if path.with_suffix(candidate).is_file():
            return path.with_suffix(candidate)
    raise ValueError(f"needs {path.stem}{suffix} beside it, since a mesh has both its .node and its .ele file")


def _items(path: Path) -> tuple[text.Line, Sequence[text.Line]]:
    lines = text.lines(text.load(path), path.name)
    count = text.counts(lines[0], 2)[0] if lines else 0
    if count == 0:
        raise ValueError(f"{path.name} is empty")
    return lines[0], text.section(lines, 1, count, "lines", last=True)
