"""What a mesh file holds, whatever its format."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..selection import Groups

CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}
DIMENSIONS |= dict.fromkeys(["tetra", "pyramid", "wedge", "hexahedron", "polyhedron"], 3)
SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}


class Block(NamedTuple):
    shape: str  # a key of DIMENSIONS
    nodes: np.ndarray  # a row for each cell, with its corners first, as places in the points


class Contents(NamedTuple):
    points: np.ndarray
    blocks: Sequence[Block]
    fields: Mapping[str, np.ndarray] = MappingProxyType({})  # a value, or a row of values, for each point
    notes: Sequence[str] = ()
    groups: Groups = MappingProxyType({})  # with the cells counted through all blocks


def join(parts: Sequence[Contents]) -> Contents:
    """One after the other, with the fields that all of them have."""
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
    groups = gathered(
        (key, first + cells) for part, first in zip(parts, firsts, strict=False) for key, cells in part.groups.items()
    )
    return Contents(np.concatenate([part.points for part in parts]), blocks, fields, list(notes), groups)


def gathered(members: Iterable[tuple[str | int, np.ndarray]]) -> Groups:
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


def whole(values: np.ndarray, what: str) -> np.ndarray:
    """As integers, which many formats keep among their floats."""
    if not (good := (values > -(2.0**53)) & (values < 2.0**53) & (np.floor(values) == values)).all():
        raise ValueError(f"{what} must be whole numbers, but one is {values[~good][0]}")
    return values.astype(np.int64)


class Labels:
    """Maps the numbers that a file gives its nodes, in any order and with any gaps, to their places."""

    def __init__(self, labels: np.ndarray) -> None:
        labels = whole(labels, "the numbers of nodes")
        self._places = np.argsort(labels, kind="stable")
        self._sorted = np.append(labels[self._places], np.iinfo(np.int64).max)
        if (repeated := self._sorted[1:] == self._sorted[:-1]).any():
            raise ValueError(f"node {self._sorted[repeated.argmax()]} is defined twice")

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        labels = whole(labels, "the numbers of nodes")
        found = np.searchsorted(self._sorted, labels)
        if (missing := self._sorted[found] != labels).any():
            raise ValueError(f"node {labels[missing][0]} is used, but not defined")
        return self._places[found]
