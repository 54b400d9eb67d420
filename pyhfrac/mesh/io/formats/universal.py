"""I-DEAS universal files, `.unv`, as from Salome and Gmsh.

Each dataset stands between two lines of "-1", and starts with its number: 2411 for nodes, 2412 for elements, 2420 for
systems of coordinates, and 2467 or 2477 for groups. The others hold units, materials, loads and results.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ...selection import Groups
from . import text
from .contents import CORNERS, Contents, Labels, joined_groups, runs
from .text import Line

_NODES = "2411", "781"
_GROUPS = "2467", "2477", "2452", "2435"
_OLD_MESH = "15", "71", "780"
_ELEMENT_IN_GROUP = 8
# The shape of each type of element, and the places of its corners. Nodes of a higher order stand between those.
_TYPES: dict[int, tuple[str, Sequence[int]]] = {
    **dict.fromkeys([11, 21, 22, 23, 24, 31, 32], ("line", (0, -1))),
    **dict.fromkeys([41, 51, 61, 74, 81, 91], ("triangle", (0, 1, 2))),
    **dict.fromkeys([42, 52, 62, 72, 82, 92], ("triangle", (0, 2, 4))),
    **dict.fromkeys([43, 53, 63, 73, 93], ("triangle", (0, 3, 6))),
    **dict.fromkeys([44, 54, 64, 71, 84, 94], ("quad", (0, 1, 2, 3))),
    **dict.fromkeys([45, 55, 65, 75, 85, 95], ("quad", (0, 2, 4, 6))),
    **dict.fromkeys([46, 56, 66, 76, 96], ("quad", (0, 3, 6, 9))),
    111: ("tetra", (0, 1, 2, 3)),
    118: ("tetra", (0, 2, 4, 9)),
    **dict.fromkeys([101, 112], ("wedge", range(6))),
    102: ("wedge", range(0, 12, 2)),
    103: ("wedge", range(0, 18, 3)),
    113: ("wedge", (0, 2, 4, 9, 11, 13)),
    114: ("wedge", (0, 3, 6, 15, 18, 21)),
    **dict.fromkeys([104, 115], ("hexahedron", range(8))),
    105: ("hexahedron", range(0, 16, 2)),
    106: ("hexahedron", range(0, 24, 3)),
    116: ("hexahedron", (0, 2, 4, 6, 12, 14, 16, 18)),
    117: ("hexahedron", (0, 3, 6, 9, 20, 23, 26, 29)),
    **dict.fromkeys([119, 312], ("pyramid", range(5))),
}
_PARABOLIC_PYRAMID = ("pyramid", (0, 2, 4, 6, 12))  # Writers give it several types, but always 13 nodes.
_NO_CELLS = range(121, 202)  # rigid bars, springs, dampers, gaps, masses and contact segments
_BEAMS = range(11, 33)  # which have a line for their orientation and section


def read(data: bytes) -> Contents:
    datasets = _datasets(text.lines(data, comment=None))
    old = [number for number in _OLD_MESH if number in datasets]
    if old:
        raise ValueError(f"the dataset {old[0]} is of an old version; save nodes as 2411 and elements as 2412")
    nodes = [line for number in _NODES for body in datasets[number] for line in body]
    if not nodes or len(nodes) % 2:
        raise ValueError("the file has no complete dataset 2411 of nodes")
    numbers, owners = text.integers(nodes[::2], 2).T
    for body in datasets["2420"]:
        _require_global_systems(body, set(owners.tolist()))
    notes: list[str] = []
    elements = [element for body in datasets["2412"] for element in _elements(body, notes)]
    blocks = runs([(shape, nodes) for _, shape, nodes in elements], Labels(numbers))
    places = {number: k for k, (number, _, _) in enumerate(elements)}
    try:
        groups = _groups([body for number in _GROUPS for body in datasets[number]], places)
    except ValueError as error:  # The mesh is still good.
        groups = {}
        notes.append(f"left out the groups, which cannot be read ({error})")
    return Contents(text.table(nodes[1::2], 3), blocks, notes=list(dict.fromkeys(notes)), groups=groups)


def _datasets(lines: list[Line]) -> defaultdict[str, list[list[Line]]]:
    marks = [k for k, line in enumerate(lines) if line.text == "-1"]
    if not marks:
        raise ValueError("not a universal file: no line has -1 alone")
    if len(marks) % 2 or marks[-1] != len(lines) - 1:
        raise lines[-1].error("the last dataset has no end; is the file truncated?")
    datasets = defaultdict(list)
    for start, stop in zip(marks[::2], marks[1::2], strict=True):
        datasets[lines[start + 1].text.split()[0]].append(lines[start + 2 : stop])
    return datasets


def _require_global_systems(body: list[Line], used: set[int]) -> None:
    """A system is a line of its number, kind and colour, a name, and four rows: its axes and its origin.

    Programs disagree on whether nodes are given in their system or in the global one. So only where that makes no
    difference can they be read.
    """
    rows = [line for line in body if len(line.text.split()) == 3 and line.text[0] in "+-.0123456789"]
    for start in range(0, len(rows), 5):
        head, *matrix = text.section(rows, start, 5, "lines of a system")
        number, kind, _ = text.counts(head, 3)
        if number in used and (kind != 0 or not np.array_equal(text.table(matrix, 3), np.eye(4, 3))):
            raise head.error(f"nodes refer to the local system {number}; export them in global Cartesian coordinates")


def _elements(body: list[Line], notes: list[str]) -> Iterator[tuple[int, str, list[int]]]:
    """The number of each, its shape, and its nodes with the corners first."""
    lines = iter(body)
    for head in lines:
        number, kind, _, _, _, size = text.counts(head, 6)[:6]
        if kind in _BEAMS:
            next(lines, None)
        nodes: list[int] = []
        while len(nodes) < size and (line := next(lines, None)):
            nodes += text.counts(line, 1)
        if kind in _NO_CELLS:
            notes.append(f"left out the elements of type {kind}, which are no cells")
            continue
        if kind not in _TYPES:
            raise head.error(f"the element type {kind} is not known")
        shape, corners = _PARABOLIC_PYRAMID if size == 13 else _TYPES[kind]
        if len(nodes) != size or size < max(CORNERS[shape], 1 + max(corners)):
            raise head.error(f"an element of type {kind} cannot have {len(nodes)} nodes")
        places = [place % size for place in corners]
        yield number, shape, [nodes[k] for k in places] + [nodes[k] for k in range(size) if k not in places]


def _groups(bodies: list[list[Line]], places: dict[int, int]) -> Groups:
    """A group has a line that ends with its size, a name, and four numbers for each member: its kind, its number, …"""
    members: list[tuple[str | int, np.ndarray]] = []
    for body in bodies:
        start = 0
        while start < len(body):
            head, name = text.section(body, start, 2, "lines of a group")
            number, *_, size = text.counts(head, 8)
            rows = text.section(body, start + 2, (size + 1) // 2, "lines of members")
            entries = [entry for line in rows for entry in text.counts(line, 4)]
            pairs = zip(entries[::4], entries[1::4], strict=False)
            cells = [places[member] for kind, member in pairs if kind == _ELEMENT_IN_GROUP and member in places]
            members += [(key, np.array(cells, np.int64)) for key in (number, name.text)]
            start += 2 + len(rows)
    return joined_groups(members)
