"""The XML of legacy DOLFIN: a mesh of intervals, triangles or tetrahedra, whose items each carry their index."""

from xml.etree import ElementTree

import numpy as np

from . import text
from .contents import Block, Contents, Labels

_CELLS = {"interval": ("line", 2), "triangle": ("triangle", 3), "tetrahedron": ("tetra", 4)}


def read(data: bytes) -> Contents:
    try:
        meshes = list(ElementTree.fromstring(text.undeclared(data)).iter("mesh"))
    except ElementTree.ParseError as error:
        raise ValueError(f"not DOLFIN's XML, or a damaged file ({error})") from error
    if len(meshes) != 1:
        raise ValueError(f"the file has {len(meshes)} meshes in DOLFIN's XML, where one is needed")
    (mesh,) = meshes
    kind = mesh.get("celltype", "")
    if kind not in _CELLS or mesh.get("dim") not in ("1", "2", "3"):
        raise ValueError(f"a mesh of the cell type {kind!r} and the dimension {mesh.get('dim')} cannot be read")
    shape, corners = _CELLS[kind]
    points = _table(mesh, "vertices", "vertex", list("xyz"[: int(mesh.attrib["dim"])]))
    cells = _table(mesh, "cells", kind, [f"v{k}" for k in range(corners)])
    return Contents(points, [Block(shape, Labels(np.arange(len(points)))(cells))])


def _table(mesh: ElementTree.Element, section: str, tag: str, names: list[str]) -> np.ndarray:
    """A row for each item, in the order of their indices."""
    parent = mesh.find(section)
    if parent is None or parent.get("size", "").strip() != str(len(parent)) or any(item.tag != tag for item in parent):
        raise ValueError(f"<{section}> must hold as many <{tag}> as its size announces")
    try:
        rows = np.array([[item.attrib[name] for name in ("index", *names)] for item in parent], float)
    except (KeyError, ValueError) as error:
        raise ValueError(f"each <{tag}> needs numbers for index, {', '.join(names)} ({error})") from error
    rows = rows.reshape(-1, 1 + len(names))
    order = rows[:, 0].argsort()
    if not np.array_equal(rows[order, 0], np.arange(len(rows))):
        raise ValueError(f"the indices in <{section}> must run from 0 to {len(rows) - 1}")
    return rows[order, 1:]
