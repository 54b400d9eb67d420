"""The physical groups of a Gmsh file. In version 2 a cell's tag is that of its group. In version 4 it is that of a
geometric entity, which lies in any number of groups. Each dimension has its own tags."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...selection import Groups
from .contents import joined_groups
from .gmsh_sections import Section


class Tagged(NamedTuple):
    dim: int
    tag: int
    cells: np.ndarray


def physical_groups(found: Mapping[str, list[Section]], tagged: list[Tagged], *, by_entity: bool) -> Groups:
    names = dict(item for section in found["PhysicalNames"] for item in _names(section))
    entities = dict(item for section in found["Entities"] + found["PartitionedEntities"] for item in _entities(section))
    return joined_groups(
        (key, cells)
        for dim, tag, cells in tagged
        for number in map(abs, entities.get((dim, tag), []) if by_entity else [tag])  # A sign is an orientation.
        for key in (number, names.get((dim, number)))
        if key
    )


def _names(section: Section) -> Iterator[tuple[tuple[int, int], str]]:
    for _ in range(section.count_line()):
        line = re.fullmatch(r'([0-3])\s+([0-9]{1,18})\s+"(.*)"', section.line())
        if not line:
            raise section.mismatch()
        yield (int(line[1]), int(line[2])), line[3]


def _entities(section: Section) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """An entity has a tag, a point or a box, its groups, and its boundary. A partition's piece names its parent too.

    From version 4.2 on, the dimension and the tag of each entity that is embedded in it follow.
    """

    def counted(width: int = 1) -> list[int]:
        return section.integers("int", width * section.integers("size", 1)[0])

    partitioned = section.name == "PartitionedEntities"
    if partitioned:
        section.take("size", 1)
        counted(2)  # ghosts
    for dim, count in enumerate(section.integers("size", 4)):
        for _ in range(count):
            (tag,) = section.integers("int", 1)
            if partitioned:
                section.take("int", 2)
                counted()
            section.take("double", 6 if dim or section.version == 4.0 else 3)
            yield (dim, tag), counted()
            if dim:
                counted()
            if dim and section.version >= 4.2:
                counted(2)
