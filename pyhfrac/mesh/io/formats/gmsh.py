"""Gmsh's `.msh`, versions 2 and 4, as text or binary.

meshio fails on these files if only some blocks are tagged, or if nodes are parametric, and it assigns the values of a
field by their order rather than by their nodes. Here $Nodes and $Elements give the mesh, $NodeData the
fields, and `gmsh_groups.py` the physical groups.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from .contents import CORNERS, DIMENSIONS, Block, Contents, Labels, by_tag, whole
from .gmsh_groups import Tagged, physical_groups
from .gmsh_sections import Section, sections

_HEADER = re.compile(rb"^\s{0,9}\$MeshFormat\s", re.MULTILINE)
# The number of nodes of the types that meshio's table lacks, most of which have none within their faces.
_FURTHER_TYPES = {
    "triangle": {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    "quad": {39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    "tetra": {137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58},
}

Elements = tuple[str, np.ndarray, Iterable[tuple[int, np.ndarray]]]  # a shape, rows of nodes, and the rows of each tag


def recognizes(data: bytes) -> bool:
    return bool(_HEADER.search(data))


def read(data: bytes) -> Contents:
    found = defaultdict(list)
    for section in sections(data):
        found[section.name].append(section)
    found["Nodes"] += found["ParametricNodes"]
    if not found["Nodes"] or not found["Elements"]:
        raise ValueError(f"the file has no ${'Elements' if found['Nodes'] else 'Nodes'} section")
    notes: list[str] = []
    old = found["Nodes"][0].version == 2
    nodes = [part for section in found["Nodes"] for part in (_nodes_2 if old else _nodes_4)(section)]
    tags, points = (np.concatenate(column) for column in zip((np.empty(0), np.empty((0, 3))), *nodes, strict=True))
    labels = Labels(tags)
    blocks = []
    tagged = []
    count = 0
    for section in found["Elements"]:
        for shape, rows, members in _elements_2(section, notes) if old else _elements_4(section):
            # Gmsh lists the last two edges of a quadratic tetrahedron in the other order than VTK.
            is_swapped = shape == "tetra" and rows.shape[1] == 10
            blocks.append(Block(shape, labels(rows[:, [*range(8), 9, 8]] if is_swapped else rows)))
            tagged += [Tagged(DIMENSIONS[shape], tag, count + cells) for tag, cells in members]
            count += len(rows)
    fields: dict[str, np.ndarray] = {}
    for section in found["NodeData"]:
        try:
            _add_field(section, labels, len(points), fields)
        except ValueError as error:  # The mesh is still good.
            notes.append(f"left out a field that cannot be read ({error})")
    try:
        groups = physical_groups(found, tagged, by_entity=not old)
    except ValueError as error:
        groups = {}
        notes.append(f"left out the physical groups, which cannot be read ({error})")
    return Contents(points, blocks, fields, notes, groups)


def _kind(code: int) -> tuple[str, int]:
    """The shape of an element, and its number of nodes."""
    for shape, sizes in _FURTHER_TYPES.items():
        if code in sizes:
            return shape, sizes[code]
    if code not in gmsh_to_meshio_type:
        raise ValueError(f"the file has elements of Gmsh's type {code}, which cannot be used")
    name = gmsh_to_meshio_type[code]
    shape = name.rstrip("0123456789")
    return shape, int(name.removeprefix(shape) or CORNERS[shape])


def _nodes_2(section: Section) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    count = section.count_line()
    if section.name == "Nodes":
        yield section.tagged(count, 3)
    else:
        for _ in range(count):  # Each has the dimension and the tag of its entity, and its parameters on that.
            yield section.tagged(1, 3)
            dim, _ = section.integers("int", 2)
            section.take("double", dim if dim in (1, 2) else 0)
    section.close()


def _blocks_4(section: Section) -> Iterator[tuple[int, int, int, int]]:
    """The dimension and the tag of each block's entity, a number that tells its kind, and its count of items."""
    for _ in range(section.integers("size", 2 if section.version == 4.0 else 4)[0]):
        dim, entity, kind = section.integers("int", 3)
        if section.version == 4.0:
            dim, entity = entity, dim
        yield dim, entity, kind, section.integers("size", 1)[0]
    section.close()


def _nodes_4(section: Section) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for dim, _, parametric, count in _blocks_4(section):
        width = 3 + (min(max(dim, 0), 3) if parametric else 0)
        if section.version == 4.0:
            tags, rows = section.tagged(count, width)
        else:
            tags = section.take("size", count)
            rows = section.take("double", count * width).reshape(count, width)
        yield tags, rows[:, :3]


def _elements_4(section: Section) -> Iterator[Elements]:
    for _, entity, code, count in _blocks_4(section):
        shape, size = _kind(code)
        rows = section.take("int" if section.version == 4.0 else "size", count * (1 + size)).reshape(count, 1 + size)
        yield shape, rows[:, 1:], [(entity, np.arange(count))]


def _elements_2(section: Section, notes: list[str]) -> Iterator[Elements]:
    """The elements of each type, in version 2.

    A row has the element's number, its type, a count of tags, those, and the nodes. In a binary file the type and the
    count stand before a run of rows instead.
    """
    left = section.count_line()
    values = whole(section.rest("int"), "the entries of $Elements")
    view = values.data
    place = 0
    first_tag = 1 if section.binary else 3
    kinds = {}
    starts = defaultdict[int, list[int]](list)
    groups = defaultdict[int, list[int]](list)
    while left > 0 and place + 3 < len(values):
        if section.binary:
            code = view[place]
            run = view[place + 1]
            tags = view[place + 2]
            place += 3
        else:
            code = view[place + 1]
            run = 1
            tags = view[place + 2]
        if code not in kinds:
            kinds[code] = _kind(code)
        width = first_tag + tags + kinds[code][1]
        end = place + run * width
        if run < 0 or tags < 0 or end > len(values):
            break
        starts[code] += range(place + first_tag + tags, end, width)
        groups[code] += view[place + first_tag : end : width] if tags else [0] * run
        place = end
        left -= run
    if left or place != len(values):
        raise section.mismatch()
    repeats = 0
    for code, (shape, size) in kinds.items():
        rows = values[np.array(starts[code], np.int64)[:, None] + np.arange(size)]
        kept = np.ones(len(rows), bool)
        kept[1:] = (rows[1:] != rows[:-1]).any(axis=1) | (np.diff(groups[code]) == 0)
        repeats += int(np.count_nonzero(~kept))
        yield shape, rows[kept], by_tag(np.array(groups[code], np.int64), np.cumsum(kept) - 1)
    if repeats:
        notes.append(f"{repeats} cells stand in the file again for a further physical group, and count once")


def _add_field(section: Section, labels: Labels, size: int, fields: dict[str, np.ndarray]) -> None:
    """Reads one $NodeData. A later time step replaces an earlier one, and a node without a value has NaN."""
    names, _, integers = ([section.line() for _ in range(section.count_line())] for _ in range(3))
    if not names or len(integers) < 3 or not 0 < int(integers[1]) <= 9:
        raise section.mismatch()
    name = names[0].strip('"')
    components = int(integers[1])
    tags, values = section.tagged(int(integers[2]), components)
    places = labels(tags)
    if name not in fields or fields[name].shape[1] != components:
        fields[name] = np.full((size, components), np.nan)
    fields[name][places] = values
