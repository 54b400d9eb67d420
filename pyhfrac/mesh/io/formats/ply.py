"""The polygon file format, `.ply`, as text or binary.

A header lists the elements, each with its count and its properties, which are numbers or lists of numbers. Vertices
have x, y and perhaps z, and their other numbers are fields. Cells are the faces, the strips, or the edges.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from . import text
from .contents import Block, Contents, Labels, runs, strip_windows

_TYPES = {"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I", "float": "f", "double": "d"}
_TYPES |= {"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"}
_TYPES |= {"int64": "q", "uint64": "Q", "float32": "f", "float64": "d"}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_TRUNCATED = "the file does not hold what its header announces; is it truncated?"

Columns = dict[str, list]  # for each property, its number or its list of numbers in each item


class _Property(NamedTuple):
    name: str
    type: str
    count_type: str | None  # if it is a list


class _Element(NamedTuple):
    name: str
    size: int
    properties: list[_Property]


def read(data: bytes) -> Contents:
    end = re.search(rb"end_header[ \t]*\r?\n", data)
    if not data.startswith(b"ply") or end is None:
        raise ValueError("a PLY file starts with the word ply, and has an end_header")
    order, elements = _header(text.lines(data[: end.start()].decode("latin-1").encode(), comment=None))
    numbers = _Numbers(data[end.end() :], order)
    tables = {element.name: numbers.columns(element) for element in elements}
    numbers.close()
    types = {part.name: part for element in elements if element.name == "vertex" for part in element.properties}
    with np.errstate(all="ignore"):
        fields = {
            name: np.array(values, np.float32 if types[name].type == "f" else float)
            for name, values in tables.get("vertex", {}).items()
            if types[name].count_type is None
        }
    if "x" not in fields or "y" not in fields:
        raise ValueError("the file has no vertices with the properties x and y")
    points = np.column_stack([fields.pop(axis) for axis in "xyz" if axis in fields])
    return Contents(points, list(_blocks(tables, Labels(np.arange(len(points))))), fields)


def _header(lines: list[text.Line]) -> tuple[str, list[_Element]]:
    """The byte order, which is empty for text, and the elements."""
    order = None
    elements: list[_Element] = []
    for line in lines[1:]:
        match line.text.split():
            case ["format", kind, _] if kind in _ORDERS:
                order = _ORDERS[kind]
            case ["element", name, size] if name not in (element.name for element in elements):
                elements.append(_Element(name, text.counts(line._replace(text=size), 1)[0], []))
            case ["property", "list", count, kind, name] if elements and count in _TYPES and kind in _TYPES:
                elements[-1].properties.append(_Property(name, _TYPES[kind], _TYPES[count]))
            case ["property", kind, name] if elements and kind in _TYPES:
                elements[-1].properties.append(_Property(name, _TYPES[kind], None))
            case ["comment" | "obj_info", *_]:
                pass
            case _:
                raise line.error(f"the header cannot have {line.text[:40]!r}")
    if order is None:
        raise ValueError("the header has no format")
    return order, elements


class _Numbers:
    """The body of the file, as a stream."""

    def __init__(self, body: bytes, order: str) -> None:
        self._order = order
        self._body = body
        self._place = 0
        self._words = [] if order else [text.number(w, line) for line in text.lines(body) for w in line.text.split()]

    def columns(self, element: _Element) -> Columns:
        columns: Columns = {part.name: [] for part in element.properties}
        if len(columns) != len(element.properties):
            raise ValueError(f"the element {element.name} has a property twice")
        for _ in range(element.size if columns else 0):
            for part in element.properties:
                if part.count_type is None:
                    columns[part.name] += self._take(part.type, 1)
                else:
                    columns[part.name].append(self._take(part.type, self._take(part.count_type, 1)[0]))
        return columns

    def close(self) -> None:
        if self._body[self._place :].strip() if self._order else self._words[self._place :]:
            raise ValueError("the file holds more than its header announces")

    def _take(self, kind: str, count: float) -> list[float]:
        start = self._place
        size, end = (struct.calcsize(f"={kind}"), len(self._body)) if self._order else (1, len(self._words))
        if not 0 <= count * size <= end - start or count % 1:
            raise ValueError(_TRUNCATED)
        self._place += int(count) * size
        if self._order:
            return list(struct.unpack_from(f"{self._order}{int(count)}{kind}", self._body, start))
        return self._words[start : self._place]


def _blocks(tables: dict[str, Columns], labels: Labels) -> Iterator[Block]:
    for name, columns in tables.items():
        lists = columns.get("vertex_indices", columns.get("vertex_index"))
        if name == "edge" and "vertex1" in columns and "vertex2" in columns and _are_numbers(columns):
            yield Block("line", labels(np.array([columns["vertex1"], columns["vertex2"]], float).T))
        elif lists is None and (name not in ("face", "tristrips") or not any(columns.values())):
            continue  # Materials, cameras and the like have no vertices.
        elif lists is None or not all(isinstance(nodes, list) for nodes in lists):
            raise ValueError(f"the element {name} has no list vertex_indices")
        elif name == "face":
            yield from runs([({1: "vertex", 2: "line"}.get(len(nodes), "polygon"), nodes) for nodes in lists], labels)
        elif name == "tristrips":
            rows, proper = strip_windows(np.array([[node for strip in lists for node in (*strip, -1)]], float), 3)
            yield Block("triangle", labels(rows[proper & (rows != -1).all(axis=1)]))  # A strip ends at −1.
        elif lists:
            raise ValueError(f"the element {name} has vertices, but is no kind of cell that is known")


def _are_numbers(columns: Columns) -> bool:
    return not any(isinstance(values[0], list) for values in (columns["vertex1"], columns["vertex2"]) if values)
