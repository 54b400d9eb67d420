"""What a mesh file holds, whatever its format."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...curves.boundary import Boundary
from ...curves.patches import Patches
from ...selection import Groups, inherited

CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}
DIMENSIONS |= dict.fromkeys(["tetra", "pyramid", "wedge", "hexahedron", "polyhedron"], 3)
SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
TAGS = ("gmsh:physical", "CellEntityIds", "medit:ref")  # where files keep the numbers of physical groups

# VTK's flags for a cell that another piece owns, that has been refined, or that is hidden; and for a hidden point.
GHOSTS = "vtkGhostType"
_ABSENT_CELL = 1 | 8 | 32
_ABSENT_POINT = 2


class Block(NamedTuple):
    shape: str  # a key of DIMENSIONS
    nodes: np.ndarray  # a row for each cell, with its corners first, as places in the points


class Contents(NamedTuple):
    points: np.ndarray
    blocks: Sequence[Block]
    fields: Mapping[str, np.ndarray] = MappingProxyType({})  # a value, or a row of values, for each point
    notes: Sequence[str] = ()
    groups: Groups = MappingProxyType({})  # with the cells counted through all blocks
    uncut: Sequence[Block] = ()  # the solids of higher order, as they were before they were cut into tetrahedra
    patches: Patches | None = None  # of a script's geometry, in the coordinates of the points
    boundary: Boundary | None = None  # as `Mesh.save` has kept it, in the mesh's own coordinates


def join(parts: Sequence[Contents]) -> Contents:
    """The parts one after the other, with the fields that all of them have."""
    starts = np.cumsum([0, *(len(part.points) for part in parts)])
    blocks = [
        Block(shape, nodes.astype(np.int64) + start)
        for part, start in zip(parts, starts, strict=False)
        for shape, nodes in part.blocks
    ]
    names = [name for name in parts[0].fields if all(name in part.fields for part in parts)]
    fields = {name: np.concatenate([part.fields[name] for part in parts]) for name in names}
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    firsts = np.cumsum([0, *(sum(len(block.nodes) for block in part.blocks) for part in parts)])
    groups = joined_groups(
        (key, first + cells) for part, first in zip(parts, firsts, strict=False) for key, cells in part.groups.items()
    )
    return Contents(np.concatenate([part.points for part in parts]), blocks, fields, list(notes), groups)


def joined_groups(members: Iterable[tuple[str | int, np.ndarray]]) -> Groups:
    """Groups from their parts."""
    parts = defaultdict(list)
    for key, cells in members:
        parts[key].append(cells)
    return {key: np.unique(np.concatenate(cells)) for key, cells in parts.items()}


def by_tag(tags: np.ndarray, cells: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct tag, with the cells that have it."""
    order = np.argsort(tags, kind="stable")
    distinct, starts = np.unique(tags[order], return_index=True)
    return zip(distinct.tolist(), np.split(cells[order], starts)[1:], strict=True)


def groups_by_tag(tags: ArrayLike) -> Groups:
    """The groups of cells that have the same number."""
    numbers = np.asarray(tags, np.int64)
    return joined_groups(by_tag(numbers, np.arange(len(numbers))))


def tag_groups(cell_fields: Mapping[str, np.ndarray]) -> Groups:
    """The groups from the first field of the cells that is known to hold the numbers of groups."""
    for name in TAGS:
        tags = cell_fields.get(name)
        if tags is not None and tags.dtype.kind in "iu" and tags.size == len(tags):
            return groups_by_tag(tags.ravel())
    return {}


def without_ghosts(contents: Contents, cell_fields: Mapping[str, np.ndarray]) -> Contents:
    """Drops the cells that VTK marks as no part of this piece. Parallel codes write a layer of them."""
    sizes = [len(block.nodes) for block in contents.blocks]
    absent = cell_fields.get(GHOSTS, np.zeros(sum(sizes))).ravel().astype(int) & _ABSENT_CELL > 0
    hidden = np.ravel(contents.fields.get(GHOSTS, [])).astype(int) & _ABSENT_POINT > 0
    if hidden.any():
        absent |= np.concatenate([hidden.take(nodes, mode="clip").any(axis=1) for _, nodes in contents.blocks])
    return (
        without_cells(contents, absent, f"left out {absent.sum()} ghost or hidden cells") if absent.any() else contents
    )


def without_cells(contents: Contents, absent: np.ndarray, note: str) -> Contents:
    """Drops the cells that a mask marks, which counts through all blocks."""
    sizes = [len(block.nodes) for block in contents.blocks]
    parts = zip(contents.blocks, np.split(absent, np.cumsum(sizes)), strict=False)
    return contents._replace(
        blocks=[Block(shape, nodes[~left_out]) for (shape, nodes), left_out in parts],
        notes=[*contents.notes, note],
        groups=inherited(contents.groups, np.flatnonzero(~absent)),
    )


def strip_windows(strips: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each `width` successive nodes of each row, and whether they are a cell: a strip turns by naming a node twice."""
    count = max(0, strips.shape[1] - width + 1)
    rows = strips[:, np.arange(count)[:, None] + np.arange(width)].reshape(-1, width)
    return rows, np.count_nonzero(np.diff(np.sort(rows)), axis=1) == width - 1


def whole(values: np.ndarray, what: str) -> np.ndarray:
    """The values as integers, which many formats keep among their floats."""
    good = (values > -(2.0**53)) & (values < 2.0**53) & (np.floor(values) == values)
    if not good.all():
        raise ValueError(f"{what} must be whole numbers, but one is {values[~good][0]}")
    return values.astype(np.int64)


class Labels:
    """Maps the numbers that a file gives its nodes, in any order and with any gaps, to their places."""

    def __init__(self, labels: np.ndarray) -> None:
        labels = whole(labels, "the numbers of nodes")
        self._places = np.argsort(labels, kind="stable")
        self._sorted = np.append(labels[self._places], np.iinfo(np.int64).max)
        repeated = self._sorted[1:] == self._sorted[:-1]
        if repeated.any():
            raise ValueError(f"node {self._sorted[repeated.argmax()]} is defined twice")

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        labels = whole(labels, "the numbers of nodes")
        count = len(self._places)
        if count and self._sorted[count - 1] - self._sorted[0] == count - 1:
            # Without gaps in the numbers, no search is needed.
            found = labels - self._sorted[0]
            missing = (found < 0) | (found >= count)
        else:
            found = np.searchsorted(self._sorted, labels)
            missing = self._sorted[found] != labels
        if missing.any():
            raise ValueError(f"node {labels[missing][0]} is used, but not defined")
        return self._places[found]


def runs(cells: Iterable[tuple[str, Sequence[float]]], labels: Labels) -> list[Block]:
    """Blocks from single cells, each a shape and the file's numbers of its nodes. The cells keep their order."""
    return [
        Block(shape, labels(np.array([nodes for _, nodes in run], float)))
        for (shape, _), run in groupby(cells, lambda cell: (cell[0], len(cell[1])))
    ]
