"""Abaqus input files: nodes and elements, flat or in parts, which an assembly moves into place.

meshio knows few of the element types, and keeps only the last block of nodes.
"""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from . import ledger, systems, text
from .contents import Block, Contents, Labels, join
from .text import Line

_DEEPEST_INCLUDE = 5  # as in Abaqus
_LARGEST = 1e50  # coordinate that can be moved without overflow
_FAMILIES = {  # the name of a type starts with its family and its number of nodes
    "CPEG|CPE|CPS|CAX|CGAX|DCAX|ACAX|(?:DC|DCC|AC|EMC)2D|(?:M|SFM|R)3D|STRI|DS|S": {
        **dict.fromkeys([3, 6], "triangle"),
        **dict.fromkeys([4, 8, 9], "quad"),
    },
    "(?:C|DC|DCC|AC|EC|EMC|Q)3D|SC": {
        **dict.fromkeys([4, 10], "tetra"),
        **dict.fromkeys([6, 15], "wedge"),
        **dict.fromkeys([8, 20, 27], "hexahedron"),
        5: "pyramid",
    },
    "(?:T|RB)[23]D|R2D|(?:DC|DCC|AC)1D": dict.fromkeys([2, 3], "line"),
}
_NO_CELLS = "MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|HEATCAP|GAP|JOINT"
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_FROM_RESULTS = {"IMPORT", "IMPERFECTION", "SYMMETRICMODELGENERATION"}  # These take or move nodes by another analysis.
# The keywords that shape the mesh, with their parameters. Abaqus takes any start of a name that is unique.
_KEYWORDS = {
    "NODE": ("INPUT", "NSET", "SYSTEM"),
    "ELEMENT": ("INPUT", "ELSET", "TYPE", "SOLIDELEMENTNUMBERING"),
    "INCLUDE": ("INPUT", "PASSWORD"),
    "PART": ("NAME",),
    "INSTANCE": ("NAME", "PART"),
    "SYSTEM": (),
    "ENDPART": (),
    "ENDINSTANCE": (),
}
_SHORTEST_KEYWORD = 3


class _Card(NamedTuple):
    line: Line
    keyword: str
    options: dict[str, str]
    data: list[Line]


def read(path: Path, data: bytes) -> Contents:
    model: list[_Card] = []
    parts: dict[str, list[_Card]] = {}
    instances: list[list[_Card]] = []
    scope = model
    for card in _cards(path, data):
        if card.keyword == "PART":
            scope = parts.setdefault(card.options.get("NAME", "").upper(), [])
        elif card.keyword == "INSTANCE":
            scope = [card]
            instances.append(scope)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            scope = model
        elif card.keyword in _FROM_RESULTS or (card.keyword in _GENERATORS and card.data):
            raise card.line.error(f"*{card.keyword} is not supported; save the file with all nodes and elements listed")
        else:
            scope.append(card)
    if scope is not model:
        raise ValueError("a *Part or *Instance has no end; is the file truncated?")
    if not instances:
        return join([_mesh(cards) for cards in (*parts.values(), model)])
    return _assembly(model, parts, instances)


def _assembly(model: list[_Card], parts: dict[str, list[_Card]], instances: list[list[_Card]]) -> Contents:
    """Each instance of a part in its place, and then what the model has outside its parts."""
    mesh_of_part = cache(lambda name: _mesh(parts[name]))
    placed = []
    unused = set(parts)
    for instance, *cards in instances:
        name = instance.options.get("PART", "").upper()
        if name not in parts:
            raise instance.line.error(f"the part {name!r} is not defined")
        unused.discard(name)
        part = _mesh([*parts[name], *cards]) if cards else mesh_of_part(name)
        ledger.take(part.points.nbytes + sum(nodes.nbytes for _, nodes in part.blocks))
        placed.append(part._replace(points=_moved(part.points, instance.data)))
    result = join([*placed, _mesh(model)])
    notes = [f"left out the part {name}, which has no instance" for name in sorted(unused)]
    return result._replace(notes=[*result.notes, *notes])


def _cards(path: Path, data: bytes) -> list[_Card]:
    cards: list[_Card] = []
    for item in _items(path, data, 0):
        if isinstance(item, _Card):
            cards.append(item)
        elif cards:
            cards[-1].data.append(item)
    if not cards:
        raise ValueError("not an Abaqus file: no line starts with a keyword, such as *Node")
    return cards


def _items(path: Path, data: bytes, depth: int) -> Iterator[_Card | Line]:
    """Keywords and lines of data, with other files in the place of the lines that include them."""
    lines = text.lines(data, path.name if depth else "", None)
    lines = [line for line in reversed(lines) if not line.text.startswith("**")]
    while lines:
        line = lines.pop()
        if not line.text.startswith("*"):
            yield line
            continue
        while line.text.endswith(",") and lines and re.match("[A-Za-z]", lines[-1].text):
            line = line._replace(text=line.text + lines.pop().text)
        card = _card(line)
        if card.keyword != "INCLUDE":
            yield card
        if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.options:
            if depth == _DEEPEST_INCLUDE:
                raise line.error(f"files include each other more than {_DEEPEST_INCLUDE} deep")
            included = text.find_included(path, card.options["INPUT"])
            if included is None:
                raise line.error(f"the included file {card.options['INPUT']!r} does not exist")
            yield from _items(included, text.load(included), depth + 1)


def _card(line: Line) -> _Card:
    """The keyword of a line and its options, with their names in full, in capitals and without blanks."""
    keyword, *words = line.text[1:].split(",")
    keyword = "".join(keyword.upper().split())
    if len(keyword) >= _SHORTEST_KEYWORD:
        keyword = _completed(keyword, (*_KEYWORDS, *_GENERATORS, *_FROM_RESULTS))
    known = _KEYWORDS.get(keyword, ())
    options = {}
    for name, _, value in (word.partition("=") for word in words if word.strip()):
        name = _completed("".join(name.upper().split()), known)
        if keyword in ("NODE", "ELEMENT") and name not in known:
            raise line.error(f"the parameter {name} of *{keyword} is not supported")
        options[name] = value.strip().strip('"')
    return _Card(line, keyword, options, [])


def _completed(start: str, names: tuple[str, ...]) -> str:
    matches = [name for name in names if name.startswith(start)]
    return matches[0] if len(matches) == 1 else start


def _numbers(line: Line) -> list[float]:
    """The fields of a line of data, where a blank one is zero."""
    return [text.number(word, line) if word.strip() else 0.0 for word in line.text.rstrip(", \t").split(",")]


def _mesh(cards: list[_Card]) -> Contents:
    tables = [np.empty((0, 4))]
    elements = []
    notes = []
    system: list[Line] = []
    for card in cards:
        if card.keyword == "SYSTEM":
            system = card.data
        elif card.keyword == "NODE":
            kind = card.options.get("SYSTEM", "R").upper()
            if kind not in ("R", "C"):
                raise card.line.error("nodes must be given in rectangular or in cylindrical coordinates")
            tables.append(np.array([[*_numbers(line), 0, 0, 0][:4] for line in card.data], float).reshape(-1, 4))
            tables[-1][:, 1:] = systems.GLOBAL._replace(kind=kind).to_global(tables[-1][:, 1:])
            if system:
                tables[-1][:, 1:] = _to_global(tables[-1][:, 1:], system)
        elif card.keyword == "ELEMENT":
            name = card.options.get("TYPE", "").upper()
            if re.match(_NO_CELLS, name):
                notes.append(f"left out the elements of type {name}, which are no cells")
            else:
                elements.append(_elements(card, name))
    nodes = np.concatenate(tables)
    latest = len(nodes) - 1 - np.unique(nodes[::-1, 0], return_index=True)[1]
    if len(latest) < len(nodes):
        notes.append(f"{len(nodes) - len(latest)} nodes are defined again, and the last definition counts")
        nodes = nodes[np.sort(latest)]
    labels = Labels(nodes[:, 0])
    return Contents(nodes[:, 1:], [Block(shape, labels(numbers)) for shape, numbers in elements], notes=notes)


def _kind(name: str, line: Line) -> tuple[str, int]:
    if beam := re.match("(?:B|PIPE)[23]([123])", name):
        return "line", 3 if beam[1] == "2" else 2
    for family, shapes in _FAMILIES.items():
        if found := re.match(f"(?:{family})({'|'.join(map(str, shapes))})", name):
            return shapes[int(found[1])], int(found[1])
    raise line.error(f"the element type {name!r} is not known")


def _elements(card: _Card, name: str) -> tuple[str, np.ndarray]:
    shape, size = _kind(name, card.line)
    rows = []
    row = []
    for line in card.data:
        row += _numbers(line)
        if len(row) > size:
            # One more number orients a beam, or is a reference node.
            if len(row) > size + 2:
                raise line.error(f"an element of type {name} has {size} nodes, not {len(row) - 1}")
            rows.append(row[1 : 1 + size])
            row = []
        elif line is card.data[-1] or not (line.text.endswith(",") or size > 8):
            raise line.error(f"an element of type {name} has {size} nodes, not {len(row) - 1}")
    nodes = np.array(rows).reshape(-1, size)
    if (shape, size) == ("line", 3):
        # The middle node stands second.
        nodes = nodes[:, [0, 2, 1]]
    return shape, nodes


def _placement(line: Line, points: np.ndarray) -> np.ndarray:
    values = np.array(_numbers(line))
    if not (np.abs(np.append(values, points)) < _LARGEST).all():
        raise line.error(f"these numbers, and the nodes that they move, must be below {_LARGEST:g}")
    return values


def _to_global(points: np.ndarray, data: list[Line]) -> np.ndarray:
    """*System gives its origin a, then perhaps a point b on its x axis, and perhaps c in its xy plane. Without c, its
    z axis is the global one."""
    first = _placement(data[0], points)
    a, b = np.append(first, np.zeros(6))[:6].reshape(2, 3)
    if len(first) <= 3:
        return a + points
    z = np.cross(b - a, np.append(_placement(data[1], points), [0, 0])[:3] - a) if data[1:] else np.eye(3)[2]
    y = np.cross(z, b - a)
    return a + points @ systems.unit_axes([np.cross(y, z), y, z], data[0])


def _moved(points: np.ndarray, data: list[Line]) -> np.ndarray:
    """A line of three numbers translates. One of seven then rotates, about the axis from a to b, by degrees."""
    for line in data:
        values = _placement(line, points)
        if len(values) <= 3:
            points = points + np.pad(values, (0, 3 - len(values)))
        elif len(values) == 7 and np.linalg.norm(values[3:6] - values[:3]):
            axis = values[3:6] - values[:3]
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * values[6], degrees=True)
            points = values[:3] + (points - values[:3]) @ turn.as_matrix().T
        else:
            raise line.error("expected a translation (three numbers), or an axis and an angle (seven)")
    return points
